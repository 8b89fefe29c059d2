// SPDX-License-Identifier: GPL-2.0
/* Linux 6.12 waits for the submitters of a whole tag set. Linux 6.1 waits for those of a queue. */
#include <linux/blk-mq.h>

static_assert(__same_type(blk_mq_wait_quiesce_done, void (struct blk_mq_tag_set *)));
