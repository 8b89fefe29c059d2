/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_BRIDGE_FLUSH_H
#define NKA_BRIDGE_FLUSH_H

#include <linux/types.h>

struct request;

/* Any context, while @flush has not yet been completed */
bool nka_is_flush(struct request *rq);
struct request *nka_flush_next_waiter(struct request *flush, struct request *previous);
bool nka_flush_can_take(struct request *flush);
void nka_flush_end_waiters(struct request *flush);
void nka_flush_limit_failovers(struct request *flush);
void nka_flush_fail_over(struct request *flush);
void nka_flush_fail_over_unsent(struct request *flush);

#endif
