// SPDX-License-Identifier: GPL-2.0
/* Until Linux 6.6, a request that waits for a flush has a list head for the purpose. */
#include <linux/blk-mq.h>

static_assert(sizeof_field(struct request, flush.list));
