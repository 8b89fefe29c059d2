/* SPDX-License-Identifier: GPL-2.0 */
/* The states, events and actions of an association. assoc_state.c explains the sequence. */
#ifndef NKA_PROTOCOL_ASSOC_STATE_H
#define NKA_PROTOCOL_ASSOC_STATE_H

#include <linux/bits.h>

#include "wait.h"

/**
 * enum nka_assoc_state - the state of an association
 * @NKA_ASSOC_OPENED: the Connect of the admin queue has begun the association
 * @NKA_ASSOC_ENABLING: the controller has accepted CC.EN
 * @NKA_ASSOC_ENABLED: the controller is ready, so its keep-alive timer runs
 * @NKA_ASSOC_LIVE: the host has finished setting the controller up
 * @NKA_ASSOC_DISABLING: the controller has accepted a reset or shutdown, and there is no loss
 * @NKA_ASSOC_LOST: the host has given the association up and is tearing it down, but the
 *	controller may still confirm a reset
 * @NKA_ASSOC_DISCONNECTING: the teardown is being forced, without waiting for the controller
 * @NKA_ASSOC_CLOSING: no command is in flight, and the caller is closing the connections
 * @NKA_ASSOC_CLOSED: the connections are closed, and no packet can be transmitted
 *
 * An association only moves down this list, and can skip states. The code compares states by
 * their order.
 */
enum nka_assoc_state {
	NKA_ASSOC_OPENED,
	NKA_ASSOC_ENABLING,
	NKA_ASSOC_ENABLED,
	NKA_ASSOC_LIVE,
	NKA_ASSOC_DISABLING,
	NKA_ASSOC_LOST,
	NKA_ASSOC_DISCONNECTING,
	NKA_ASSOC_CLOSING,
	NKA_ASSOC_CLOSED,
};

/**
 * enum nka_hold_state - the progress of the wait for an association's lost commands
 * @NKA_HOLD_NONE: no command has been held
 * @NKA_HOLD_BEGUN: commands are held, and the wait has not been announced yet
 * @NKA_HOLD_ANNOUNCED: the wait has been announced in the kernel log
 * @NKA_HOLD_OVERDUE: the kernel log has also said that the connections are slow to close
 * @NKA_HOLD_OVER: the held commands have been released. Another lost command begins a new wait.
 */
enum nka_hold_state {
	NKA_HOLD_NONE,
	NKA_HOLD_BEGUN,
	NKA_HOLD_ANNOUNCED,
	NKA_HOLD_OVERDUE,
	NKA_HOLD_OVER,
};

/* Why the host has given an association up. */
enum nka_loss {
	NKA_LOSS_NONE,
	NKA_LOSS_TRANSPORT,
	NKA_LOSS_IO_TIMEOUT,
	NKA_LOSS_RESET,
	NKA_LOSS_DELETE,
	NKA_LOSS_KEEPALIVE,
	NKA_LOSS_REPORTED,	/* a proof came before the host itself noticed the loss */
};

/**
 * enum nka_event_type - what can happen to an association
 * @NKA_EVENT_CC_ENABLE: the controller has accepted a write to CC that sets EN
 * @NKA_EVENT_CC_DISABLE: the controller has accepted a write to CC that has EN clear (a reset) or
 *	SHN set (a shutdown)
 * @NKA_EVENT_READY: a read of CSTS shows that the controller is running
 * @NKA_EVENT_HALTED: a read of CSTS shows that the controller is not ready, or has shut down
 * @NKA_EVENT_LIVE: nvme-core has finished setting the controller up
 * @NKA_EVENT_LOSS: communication is lost (section 9.6.1)
 * @NKA_EVENT_SILENCE: communication is lost, and the teardown is to be forced at once because the
 *	controller is not expected to answer
 * @NKA_EVENT_COMMAND_LOST: a command that needs the recovery wait has ended without a completion
 *	from the controller
 * @NKA_EVENT_KERNEL_ADMIN_LOST: like %NKA_EVENT_COMMAND_LOST, but for an admin command that the
 *	kernel itself has sent. Such a command is held only if the controller has gone live,
 *	because the set-up may be waiting for the command.
 * @NKA_EVENT_ANSWERED: the completion of a held command has arrived after all
 * @NKA_EVENT_PROOF: something outside the association proves that the controller has noticed the
 *	loss, or has stopped
 * @NKA_EVENT_ENDED: no command is in flight, and none can be submitted
 * @NKA_EVENT_CLOSED: no packet can be transmitted any more
 * @NKA_EVENT_TICK: time has passed, or something else has changed that may make an action due
 * @NKA_EVENT_COUNT: the number of event types
 */
enum nka_event_type {
	NKA_EVENT_CC_ENABLE,
	NKA_EVENT_CC_DISABLE,
	NKA_EVENT_READY,
	NKA_EVENT_HALTED,
	NKA_EVENT_LIVE,
	NKA_EVENT_LOSS,
	NKA_EVENT_SILENCE,
	NKA_EVENT_COMMAND_LOST,
	NKA_EVENT_KERNEL_ADMIN_LOST,
	NKA_EVENT_ANSWERED,
	NKA_EVENT_PROOF,
	NKA_EVENT_ENDED,
	NKA_EVENT_CLOSED,
	NKA_EVENT_TICK,
	NKA_EVENT_COUNT
};

/**
 * struct nka_event - an event for nka_fsm_step()
 * @type: what has happened
 * @loss: the reason for the loss, with %NKA_EVENT_LOSS, %NKA_EVENT_SILENCE,
 *	%NKA_EVENT_COMMAND_LOST and %NKA_EVENT_KERNEL_ADMIN_LOST
 * @method: the kind of proof, with %NKA_EVENT_PROOF
 */
struct nka_event {
	enum nka_event_type type;
	enum nka_loss loss;
	enum nka_method method;
};

/**
 * enum nka_action - what the caller of nka_fsm_step() has to do
 * @NKA_DO_NOTE_ENABLED: take note that the controller has become ready
 * @NKA_DO_NOTE_DISABLED: take note that the controller has accepted a reset or shutdown
 * @NKA_DO_NOTE_PROOF: take note that the event has been recorded as a proof
 * @NKA_DO_NOTE_LOSS: take note that the association is now lost; returned only once
 * @NKA_DO_BEGIN_WAIT: a wait begins with the command that is now held
 * @NKA_DO_HOLD: hold the command that the event is about
 * @NKA_DO_DISCONNECT: start a teardown, unless a teardown is already under way
 * @NKA_DO_FORCE: do not let the teardown wait for any answer from the controller, so that the
 *	teardown is sure to finish (%NKA_EVENT_ENDED)
 * @NKA_DO_ANNOUNCE_WAIT: tell the user that commands are held, and for how long
 * @NKA_DO_ANNOUNCE_OVERDUE: tell the user that the connections are still not closed, 2 x KATT
 *	after the loss
 * @NKA_DO_ANNOUNCE_RELEASE: tell the user that the wait is over
 * @NKA_DO_RELEASE: release all held commands
 *
 * %NKA_DO_DISCONNECT and the actions listed after it are returned only for %NKA_EVENT_TICK.
 */
enum nka_action {
	NKA_DO_NOTE_ENABLED	= BIT(0),
	NKA_DO_NOTE_DISABLED	= BIT(1),
	NKA_DO_NOTE_PROOF	= BIT(2),
	NKA_DO_NOTE_LOSS	= BIT(3),
	NKA_DO_BEGIN_WAIT	= BIT(4),
	NKA_DO_HOLD		= BIT(5),
	NKA_DO_DISCONNECT	= BIT(6),
	NKA_DO_FORCE		= BIT(7),
	NKA_DO_ANNOUNCE_WAIT	= BIT(8),
	NKA_DO_ANNOUNCE_OVERDUE	= BIT(9),
	NKA_DO_ANNOUNCE_RELEASE	= BIT(10),
	NKA_DO_RELEASE		= BIT(11),
};

/**
 * struct nka_assoc_fsm - one association, from its Connect until nothing sent on it can execute
 * @state: the current state
 * @reached: the furthest state that the set-up has reached, at most %NKA_ASSOC_LIVE
 * @disabled: the controller has accepted a reset or shutdown, which stops its keep-alive timer
 * @loss: the first reason for giving the association up, or %NKA_LOSS_NONE
 * @lost_at: when @loss was recorded
 * @heard_at: when the controller last completed a command; the caller keeps this up to date
 * @hold: the progress of the wait for the held commands
 * @held: how many commands are held
 * @released_by: the method that ended the last wait
 * @wait: the values from which the wait's deadline is computed. The caller keeps the first fields
 *	of &struct nka_wait up to date, from katt_ms to last_restart.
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

/**
 * nka_fsm_working() - check whether the module may send commands on the association
 * @fsm: the association's state machine
 *
 * Context: Any context. The caller serializes access to @fsm.
 * Return: true if the controller is ready, and the association is neither lost nor being ended.
 */
static inline bool nka_fsm_working(const struct nka_assoc_fsm *fsm)
{
	return fsm->state == NKA_ASSOC_ENABLED || fsm->state == NKA_ASSOC_LIVE;
}

/**
 * nka_fsm_disconnecting() - check whether a lost association is still being torn down
 * @fsm: the association's state machine
 *
 * Context: Any context. The caller serializes access to @fsm.
 * Return: true from the loss until %NKA_EVENT_ENDED.
 */
static inline bool nka_fsm_disconnecting(const struct nka_assoc_fsm *fsm)
{
	return fsm->state == NKA_ASSOC_LOST || fsm->state == NKA_ASSOC_DISCONNECTING;
}

/**
 * nka_fsm_waiting() - check whether the association's recovery wait is in progress
 * @fsm: the association's state machine
 *
 * Context: Any context. The caller serializes access to @fsm.
 * Return: true from %NKA_DO_BEGIN_WAIT until %NKA_DO_RELEASE.
 */
static inline bool nka_fsm_waiting(const struct nka_assoc_fsm *fsm)
{
	return fsm->hold != NKA_HOLD_NONE && fsm->hold != NKA_HOLD_OVER;
}

unsigned int nka_fsm_step(struct nka_assoc_fsm *fsm, struct nka_event event, ktime_t now);
ktime_t nka_fsm_next(const struct nka_assoc_fsm *fsm, ktime_t now);

#endif
