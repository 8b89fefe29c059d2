/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_HOST_DISCONNECT_H
#define NKA_HOST_DISCONNECT_H

#include <linux/types.h>

struct nka_shadow;
struct request;

/**
 * struct nka_disconnect - what has been done to end the open association
 * @begun: the driver has asked for it
 * @aborted: a timeout has been set off
 * @blocked: no more commands are sent
 * @blocked_gp_cookie: the grace period after which no submitter can have missed the bar
 */
struct nka_disconnect {
	bool begun;
	bool aborted;
	bool blocked;
	unsigned long blocked_gp_cookie;
};

/* For the driver. May sleep. */
bool nka_disconnect(struct nka_shadow *shadow, u32 association, bool force);

/* For the bridge */
void nka_disconnect_reset(struct nka_shadow *shadow);
bool nka_disconnect_begun(struct nka_shadow *shadow);
bool nka_submission_blocked(struct nka_shadow *shadow);
bool nka_disconnect_aborted(struct nka_shadow *shadow);
bool nka_shadow_any_io(struct nka_shadow *shadow, bool (*matches)(struct request *rq));
void nka_await_own_commands(struct nka_shadow *shadow);
void nka_await_aborts(struct nka_shadow *shadow);

#endif
