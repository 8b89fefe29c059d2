/* SPDX-License-Identifier: GPL-2.0 */
/* The interface of recovery.c. It also includes the headers of wait_length.c and announce.c. */
#ifndef NKA_RECOVERY_RECOVERY_H
#define NKA_RECOVERY_RECOVERY_H

#include "announce.h"
#include "lock.h"
#include "protocol/assoc_state.h"
#include "wait_length.h"

struct nka_assoc;
struct nka_ctrl;
struct nka_lost_cmd;
struct request;

/**
 * struct nka_recovery_state - what recovery.c and announce.c keep about one association's wait
 * @held_since: when the first command of the wait was held
 * @logged_end: when the wait will end according to the last line in the kernel log, or 0 if no line
 *	has given an end yet
 * @logged_timed_ms: nka_timed_wait_ms() at the time when @logged_end was set
 * @logged_queued: the kernel log has warned that packets are still queued in the host
 * @source: N of the controller nvmeN that gave the proof, or -1; valid only once there is a proof
 * @committed: lost commands are held whatever the settings become; see nka_recovery_commit()
 */
struct nka_recovery_state {
	ktime_t held_since;
	ktime_t logged_end;
	u64 logged_timed_ms;
	bool logged_queued;
	int source;
	bool committed;
};

bool nka_recovery_hold(struct nka_assoc *assoc, const struct nka_lost_cmd *lost);
bool nka_recovery_commit(struct nka_ctrl *ctrl);
bool nka_recovery_answered(struct nka_ctrl *ctrl, struct request *rq);
void nka_recovery_event(struct nka_assoc *assoc, struct nka_event event, int source);
void nka_recovery_ended(struct nka_assoc *assoc);
unsigned int nka_recovery_tick(struct nka_assoc *assoc);
int nka_recovery_confirm_loss(struct nka_ctrl *ctrl);

bool nka_recovery_close(void);
void nka_recovery_await_all(void);

/**
 * nka_recovery_proof() - report a proof that can shorten an association's wait
 * @assoc: the impacted association. If its teardown has not begun, the proof starts the teardown.
 * @method: the kind of proof
 * @source: N of the controller nvmeN that gave the proof, or -1 if no controller did
 *
 * Context: Any context. The caller holds nka_lock.
 */
static inline void nka_recovery_proof(struct nka_assoc *assoc, enum nka_method method, int source)
{
	lockdep_assert_held(&nka_lock);
	nka_recovery_event(assoc, (struct nka_event) { NKA_EVENT_PROOF, .method = method }, source);
}

#endif
