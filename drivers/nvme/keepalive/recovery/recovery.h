/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_RECOVERY_RECOVERY_H
#define NKA_RECOVERY_RECOVERY_H

#include "announce.h"
#include "protocol/assoc_state.h"
#include "wait_length.h"

struct nka_assoc;
struct nka_ctrl;
struct nka_lost_cmd;
struct request;

struct nka_recovery_state {
	ktime_t held_since;
	ktime_t logged_end;	/* when the log has last said that the wait ends; 0 if it has not */
	u64 logged_terms_ms;	/* the length of a timed wait, as the log has last explained it */
	bool logged_queued;	/* the log has said that the host still has packets */
	int source;		/* the nvmeN that gave the proof, or -1; valid with a proof */
	bool committed;		/* see nka_recovery_commit() */
};

bool nka_recovery_hold(struct nka_assoc *assoc, const struct nka_lost_cmd *lost);
bool nka_recovery_commit(struct nka_ctrl *ctrl);
bool nka_recovery_answered(struct nka_ctrl *ctrl, struct request *rq);
void nka_recovery_note(struct nka_assoc *assoc, struct nka_event event, int source);
void nka_recovery_ended(struct nka_assoc *assoc);
unsigned int nka_recovery_tick(struct nka_assoc *assoc);
int nka_recovery_confirm_loss(struct nka_ctrl *ctrl);

/* Without the lock; both sleep. */
bool nka_recovery_close(void);
void nka_recovery_await_all(void);

static inline void nka_recovery_proof(struct nka_assoc *assoc, enum nka_method method, int source)
{
	nka_recovery_note(assoc, (struct nka_event) { NKA_EVENT_PROOF, .method = method }, source);
}

#endif
