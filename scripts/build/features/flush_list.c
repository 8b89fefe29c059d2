// SPDX-License-Identifier: GPL-2.0
/* Until Linux 6.6, a request that waits for a flush is linked through rq->flush.list. */
#include <linux/blk-mq.h>

static_assert(sizeof_field(struct request, flush.list));
