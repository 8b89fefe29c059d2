/* SPDX-License-Identifier: GPL-2.0 */
/* Ending an association, and finding out what is still in flight on it. */
#ifndef NKA_HOST_DISCONNECT_H
#define NKA_HOST_DISCONNECT_H

#include <linux/types.h>

struct nka_shadow;
struct request;

/**
 * struct nka_disconnect - what has been done to end the newest association
 * @begun: nka_disconnect() has been called
 * @aborted: blk_abort_request() has been called for at least one request. The hook on
 *	__nvme_check_ready() then refuses every request, as it does for @blocked.
 * @blocked: the hook on __nvme_check_ready() refuses every request
 * @blocked_gp_cookie: the RCU grace period that began when @blocked was set
 */
struct nka_disconnect {
	bool begun;
	bool aborted;
	bool blocked;
	unsigned long blocked_gp_cookie;
};

bool nka_disconnect(struct nka_shadow *shadow, u32 association, bool force);

/* For hooks/ */
void nka_disconnect_init(struct nka_shadow *shadow);
bool nka_disconnect_begun(struct nka_shadow *shadow);
bool nka_submission_blocked(struct nka_shadow *shadow);
bool nka_disconnect_aborted(struct nka_shadow *shadow);
bool nka_shadow_any_io(struct nka_shadow *shadow, bool (*matches)(struct request *rq));
void nka_await_own_commands(struct nka_shadow *shadow);
void nka_await_aborts(struct nka_shadow *shadow);

#endif
