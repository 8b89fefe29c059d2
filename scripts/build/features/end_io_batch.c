// SPDX-License-Identifier: GPL-2.0
/* After Linux 6.18, a request's end_io also gets the completion batch. */
#include <linux/blk-mq.h>

static_assert(__same_type(rq_end_io_fn *,
			  enum rq_end_io_ret (*)(struct request *, blk_status_t,
						 const struct io_comp_batch *)));
