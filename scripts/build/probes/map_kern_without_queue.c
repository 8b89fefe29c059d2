// SPDX-License-Identifier: GPL-2.0
/* Linux 6.16 dropped the queue argument. */
#include <linux/blk-mq.h>

static_assert(__same_type(&blk_rq_map_kern,
			  int (*)(struct request *, void *, unsigned int, gfp_t)));
