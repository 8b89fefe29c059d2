/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOLD_HOLD_H
#define NKA_HOLD_HOLD_H

#include <linux/types.h>

#include "protocol/retry_class.h"

struct nka_held_list;
struct nka_shadow;
struct request;
struct request_queue;

/**
 * struct nka_lost_cmd - a command that got no answer, and must wait
 * @rq: its request
 * @class: whether it may be repeated afterwards
 * @kernel_admin: the kernel sent it to the admin queue
 * @as_request: there are no bios to take, so the request itself has to stay
 */
struct nka_lost_cmd {
	struct request *rq;
	enum nka_retry_class class;
	bool kernel_admin;
	bool as_request;
};

/* For the driver. One struct nka_held_list keeps the lost commands of one association. */
struct nka_held_list *nka_held_alloc(void);
int nka_holds_init(void);
void nka_holds_await_retries(void);
void nka_holds_exit(void);

/* These run in any context. */
void nka_held_put(struct nka_held_list *held);
void nka_held_add(struct nka_held_list *held, const struct nka_lost_cmd *lost);
bool nka_held_remove(struct nka_held_list *held, struct request *rq, bool *may_complete);
void nka_held_missed_a_path(struct nka_held_list *held, bool own_controller);
void nka_held_release(struct nka_held_list *held);
bool nka_hold_may_need_request(struct request *rq);
bool nka_holds_close(u64 checked_at_ns);

/* For the hooks, in any context */
bool nka_hold_if_overlapping(struct nka_shadow *shadow, struct request *rq);
void nka_hold_if_rest_of_write(struct request *rq);
void nka_hold_note_timeout(void);
unsigned int nka_held_idle_on(struct request_queue *q);

#endif
