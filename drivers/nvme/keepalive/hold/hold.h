/* SPDX-License-Identifier: GPL-2.0 */
/* What the rest of the module calls to hold lost commands and to release them. See hold.c. */
#ifndef NKA_HOLD_HOLD_H
#define NKA_HOLD_HOLD_H

#include <linux/types.h>

#include "protocol/retry_class.h"

struct nka_held_list;
struct nka_shadow;
struct request;
struct request_queue;

/**
 * struct nka_lost_cmd - a command that was sent and got no answer, and may have to be held
 * @rq: the command's request
 * @class: whether the command may be repeated after the recovery wait
 * @kernel_admin: it is an admin command that came from the kernel, not from user space
 * @as_request: the bios cannot be taken off @rq, so the request itself has to be held
 */
struct nka_lost_cmd {
	struct request *rq;
	enum nka_retry_class class;
	bool kernel_admin;
	bool as_request;
};

/* Setup and teardown. These functions may sleep. */
struct nka_held_list *nka_held_alloc(void);
int nka_holds_init(void);
void nka_holds_await_retries(void);
void nka_holds_exit(void);

/* For ctrl/ and recovery/. A struct nka_held_list has the lost commands of one association. */
void nka_held_put(struct nka_held_list *held);
void nka_held_add(struct nka_held_list *held, const struct nka_lost_cmd *lost);
bool nka_held_remove(struct nka_held_list *held, struct request *rq, bool *may_complete);
void nka_held_missed_a_path(struct nka_held_list *held, bool own_controller);
void nka_held_release(struct nka_held_list *held);
bool nka_hold_may_need_request(struct request *rq);
bool nka_holds_close(u64 checked_at_ns);

/* For hooks/ */
bool nka_hold_if_overlapping(struct nka_shadow *shadow, struct request *rq);
void nka_hold_if_rest_of_write(struct request *rq);
void nka_hold_note_timeout(void);
unsigned int nka_held_idle_on(struct request_queue *q);

#endif
