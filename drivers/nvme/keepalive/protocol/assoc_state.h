/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_PROTOCOL_ASSOC_STATE_H
#define NKA_PROTOCOL_ASSOC_STATE_H

#include <linux/bits.h>

#include "wait.h"

/* An association only ever moves down this list. */
enum nka_assoc_state {
	NKA_ASSOC_OPENED,	/* by a Connect */
	NKA_ASSOC_ENABLING,	/* the controller has accepted CC.EN */
	NKA_ASSOC_ENABLED,	/* it is ready, and its timer runs */
	NKA_ASSOC_LIVE,		/* the host has finished setting it up */
	NKA_ASSOC_DISABLING,	/* it has accepted a reset or shutdown, and nothing is lost */
	NKA_ASSOC_LOST,		/* given up, but the controller may still confirm a reset */
	NKA_ASSOC_DISCONNECTING,	/* being torn down without the controller */
	NKA_ASSOC_CLOSING,	/* nothing is in flight; the caller closes the connections */
	NKA_ASSOC_CLOSED,	/* nothing can be transmitted either */
};

/* What has been done about its lost commands. */
enum nka_hold_state {
	NKA_HOLD_NONE,
	NKA_HOLD_BEGUN,
	NKA_HOLD_ANNOUNCED,
	NKA_HOLD_OVERDUE,	/* and said to be waiting for the connections to close */
	NKA_HOLD_OVER,
};

enum nka_loss {
	NKA_LOSS_NONE,
	NKA_LOSS_TRANSPORT,
	NKA_LOSS_IO_TIMEOUT,
	NKA_LOSS_RESET,
	NKA_LOSS_DELETE,
	NKA_LOSS_KEEPALIVE,
	NKA_LOSS_REPORTED,	/* by another controller's log */
};

enum nka_event_type {
	NKA_EVENT_CC_ENABLE,	/* the controller accepted CC.EN */
	NKA_EVENT_CC_DISABLE,	/* it accepted CC without EN, or with SHN */
	NKA_EVENT_READY,	/* CSTS shows it running */
	NKA_EVENT_HALTED,	/* CSTS shows it not ready, or shut down */
	NKA_EVENT_LIVE,
	NKA_EVENT_LOSS,		/* section 9.6.1; takes a loss */
	NKA_EVENT_SILENCE,	/* the same, and the controller is not worth waiting for */
	NKA_EVENT_COMMAND_LOST,	/* one that must wait got no answer; takes a loss */
	NKA_EVENT_KERNEL_ADMIN_LOST, /* the same, for a command that set-up may be waiting for */
	NKA_EVENT_ANSWERED,	/* a held command was answered after all */
	NKA_EVENT_PROOF,	/* from elsewhere; takes a method */
	NKA_EVENT_ENDED,	/* nothing is in flight or can be submitted */
	NKA_EVENT_CLOSED,	/* nothing can be transmitted */
	NKA_EVENT_TICK,		/* time has passed, or anything else has changed */
	NKA_EVENT_COUNT
};

struct nka_event {
	enum nka_event_type type;
	enum nka_loss loss;
	enum nka_method method;
};

/* What the caller has to do. Those from NKA_DO_DISCONNECT on answer only a tick. */
enum nka_action {
	NKA_DO_NOTE_ENABLED	= BIT(0),
	NKA_DO_NOTE_DISABLED	= BIT(1),
	NKA_DO_NOTE_PROOF	= BIT(2),
	NKA_DO_NOTE_LOSS	= BIT(3),
	NKA_DO_BEGIN_WAIT	= BIT(4),
	NKA_DO_HOLD		= BIT(5),	/* the command that the event is about */
	NKA_DO_DISCONNECT		= BIT(6),	/* start a teardown if none is under way */
	NKA_DO_FORCE		= BIT(7),	/* and wait for no answer; leads to ENDED */
	NKA_DO_ANNOUNCE_WAIT	= BIT(8),
	NKA_DO_ANNOUNCE_OVERDUE	= BIT(9),
	NKA_DO_ANNOUNCE_RELEASE	= BIT(10),
	NKA_DO_RELEASE		= BIT(11),	/* all that is held */
};

/**
 * struct nka_assoc_fsm - one association, from its Connect until nothing sent on it can execute
 * @state: where it is
 * @reached: the furthest that its set-up got, at most NKA_ASSOC_LIVE
 * @disabled: the controller has accepted a reset or shutdown, which stops its timer
 * @loss: the first reason for giving it up
 * @lost_at: when that was
 * @heard_at: the controller's last answer; the caller keeps it up to date
 * @hold: what has been done about lost commands
 * @held: how many are being held
 * @released_by: what ended the last wait
 * @wait: the deadline; the caller keeps its fields down to last_restart up to date
 *
 * All zeroes is the initial state.
 */
struct nka_assoc_fsm {
	enum nka_assoc_state state;
	enum nka_assoc_state reached;
	bool disabled;
	enum nka_loss loss;
	ktime_t lost_at;
	ktime_t heard_at;
	enum nka_hold_state hold;
	unsigned int held;
	enum nka_method released_by;
	struct nka_wait wait;
};

/* Whether commands may be sent on it. */
static inline bool nka_fsm_working(const struct nka_assoc_fsm *fsm)
{
	return fsm->state == NKA_ASSOC_ENABLED || fsm->state == NKA_ASSOC_LIVE;
}

static inline bool nka_fsm_disconnecting(const struct nka_assoc_fsm *fsm)
{
	return fsm->state == NKA_ASSOC_LOST || fsm->state == NKA_ASSOC_DISCONNECTING;
}

static inline bool nka_fsm_waiting(const struct nka_assoc_fsm *fsm)
{
	return fsm->hold != NKA_HOLD_NONE && fsm->hold != NKA_HOLD_OVER;
}

unsigned int nka_fsm_step(struct nka_assoc_fsm *fsm, struct nka_event event, ktime_t now);
ktime_t nka_fsm_next(const struct nka_assoc_fsm *fsm, ktime_t now);

#endif
