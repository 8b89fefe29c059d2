/* SPDX-License-Identifier: GPL-2.0 */
/* Differences between kernels, as scripts/build/features found them. */
#ifndef NKA_HOST_COMPAT_H
#define NKA_HOST_COMPAT_H

#include <linux/ftrace.h>
#include <linux/module.h>

#include "generated/features.h"
#include "generated/nvme-core.h"

#ifndef NKA_HAVE_UNQUIESCE_ADMIN_QUEUE
#define nvme_unquiesce_admin_queue nvme_start_admin_queue
#define nvme_unquiesce_io_queues nvme_start_queues
#endif

/* In jiffies */
static inline unsigned long nka_admin_timeout(const struct nvme_ctrl *ctrl)
{
#ifdef NKA_HAVE_CTRL_ADMIN_TIMEOUT
	return READ_ONCE(ctrl->admin_timeout);
#else
	return (unsigned long)READ_ONCE(admin_timeout) * HZ;
#endif
}

/* within_module() looks at seven regions where there are that many, at 25 instructions each. */
#ifdef for_each_mod_mem_type
#define nka_is_own_text(address) within_module_mem_type(address, THIS_MODULE, MOD_TEXT)
#else
#define nka_is_own_text(address) within_module_core(address, THIS_MODULE)
#endif

#ifdef REQ_ATOMIC
#define NKA_REQ_ATOMIC REQ_ATOMIC
#else
#define NKA_REQ_ATOMIC 0
#endif

/* Before there were accessors, only x86 passed arguments this way. */
#ifndef NKA_HAVE_FTRACE_ACCESSORS
#define ftrace_regs_get_argument(fregs, n) regs_get_kernel_argument(&(fregs)->regs, n)
#define ftrace_regs_set_instruction_pointer ftrace_instruction_pointer_set
#endif

#endif
