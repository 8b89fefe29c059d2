/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Hides differences between kernel versions. NKA_HAVE_FOO is defined if the feature test
 * scripts/build/features/foo.c compiles against the kernel that the module is being built for.
 */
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

/**
 * nka_admin_timeout() - get nvme-core's timeout for a controller's admin commands
 * @ctrl: the controller
 *
 * Context: Any context.
 * Return: the timeout in jiffies. Some kernels keep that timeout for each controller; on the others
 *	it is nvme-core's admin_timeout parameter.
 */
static inline unsigned long nka_admin_timeout(const struct nvme_ctrl *ctrl)
{
#ifdef NKA_HAVE_CTRL_ADMIN_TIMEOUT
	return READ_ONCE(ctrl->admin_timeout);
#else
	return (unsigned long)READ_ONCE(admin_timeout) * HZ;
#endif
}

/*
 * nka_is_own_text() tests whether an address is in this module's code. It avoids within_module(),
 * which on newer kernels checks all seven memory regions of a module, at 25 instructions each.
 */
#ifdef for_each_mod_mem_type
#define nka_is_own_text(address) within_module_mem_type(address, THIS_MODULE, MOD_TEXT)
#else
#define nka_is_own_text(address) within_module_core(address, THIS_MODULE)
#endif

/* The block layer's flag for atomic writes, or 0 on a kernel that has no such writes */
#ifdef REQ_ATOMIC
#define NKA_REQ_ATOMIC REQ_ATOMIC
#else
#define NKA_REQ_ATOMIC 0
#endif

/*
 * Older kernels lack the ftrace_regs accessors. These fallbacks need to work only on x86, because
 * arm64, the other supported architecture, does not pass a function's arguments in struct
 * ftrace_regs on those kernels.
 */
#ifndef NKA_HAVE_FTRACE_ACCESSORS
#define ftrace_regs_get_argument(fregs, n) regs_get_kernel_argument(&(fregs)->regs, n)
#define ftrace_regs_set_instruction_pointer ftrace_instruction_pointer_set
#endif

#endif
