/* SPDX-License-Identifier: GPL-2.0 */
/* Makes native multipath send a failed Flush again. See flush.c. */
#ifndef NKA_HOLD_FLUSH_H
#define NKA_HOLD_FLUSH_H

#include <linux/types.h>

struct request;

bool nka_is_flush(struct request *rq);
void nka_flush_limit_failovers(struct request *flush);
void nka_flush_fail_over(struct request *flush);
void nka_flush_fail_over_unsent(struct request *flush);

#endif
