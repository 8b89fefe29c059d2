// SPDX-License-Identifier: GPL-2.0
/* Since Linux 6.14, blk_mq_freeze_queue() is inline and calls blk_mq_freeze_queue_nomemsave(). */
#include <linux/blk-mq.h>

static_assert(!__same_type(blk_mq_freeze_queue_nomemsave, void));
