// SPDX-License-Identifier: GPL-2.0
/* Linux 6.12 polls for passthrough by request, and 6.1 by bio. */
#include <linux/blk-mq.h>

static_assert(!__same_type(blk_rq_poll, void));
