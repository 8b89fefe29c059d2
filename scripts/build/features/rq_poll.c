// SPDX-License-Identifier: GPL-2.0
/* Linux 6.12 polls for a passthrough command with blk_rq_poll(). Linux 6.1 polls by bio. */
#include <linux/blk-mq.h>

static_assert(!__same_type(blk_rq_poll, void));
