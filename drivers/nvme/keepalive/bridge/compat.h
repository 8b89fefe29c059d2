/* SPDX-License-Identifier: GPL-2.0 */
/* Differences between kernels, as scripts/build/probes found them. */
#ifndef NKA_BRIDGE_COMPAT_H
#define NKA_BRIDGE_COMPAT_H

#include <linux/ftrace.h>

#include "generated/features.h"
#include "generated/nvme-core.h"

#ifndef NKA_HAVE_UNQUIESCE_ADMIN_QUEUE
#define nvme_unquiesce_admin_queue nvme_start_admin_queue
#define nvme_unquiesce_io_queues nvme_start_queues
#endif

/* Linux 6.2 added both accessors. Before it, only x86 passed arguments this way. */
#ifndef ftrace_regs_get_argument
#define ftrace_regs_get_argument(fregs, n) regs_get_kernel_argument(&(fregs)->regs, n)
#define ftrace_regs_set_instruction_pointer ftrace_instruction_pointer_set
#endif

static inline int nka_map_buffer(struct request *rq, void *buffer, unsigned int bytes, gfp_t gfp)
{
#ifdef NKA_HAVE_MAP_KERN_WITHOUT_QUEUE
	return blk_rq_map_kern(rq, buffer, bytes, gfp);
#else
	return blk_rq_map_kern(rq->q, rq, buffer, bytes, gfp);
#endif
}

#endif
