// SPDX-License-Identifier: GPL-2.0
/* The state machine of an association, from its Connect to the end of its recovery wait. */

/**
 * DOC: The association state machine
 *
 * An association is the host's connection to one controller, from the Connect of the admin queue
 * until the teardown; a reconnect begins a new association. When an association is lost, the
 * commands that were in flight may still execute, so some of them have to be held
 * (sections 3.4.5, 9.6.1 and 9.6.2). This state machine decides when an association counts as
 * lost, how hard to push its teardown, and when its held commands may be released.
 *
 * The caller passes each event to nka_fsm_step(), and carries out the actions that the function
 * returns. A "tick", NKA_EVENT_TICK, says that time has passed. Only a tick starts a teardown or
 * releases commands, so the caller sends a tick after any change, and again at the time that
 * nka_fsm_next() gives.
 *
 * Two states are tracked, and Documentation/design.md has a table of each. &enum nka_assoc_state
 * follows the association itself, and only moves forward. &enum nka_hold_state follows its held
 * commands. A typical loss goes like this:
 *
 * - The transport cancels a write. NKA_EVENT_COMMAND_LOST moves the association to
 *   NKA_ASSOC_LOST, holds the write and begins the wait.
 * - Ticks ask for a teardown. If the teardown takes longer than the controller's Keep Alive
 *   Timeout Total (KATT), the state becomes NKA_ASSOC_DISCONNECTING, and ticks ask for the
 *   teardown to be forced.
 * - NKA_EVENT_ENDED says that the teardown is complete (NKA_ASSOC_CLOSING), and NKA_EVENT_CLOSED
 *   says that no packet can be transmitted any more (NKA_ASSOC_CLOSED).
 * - The first tick after the deadline that wait.c computes returns NKA_DO_RELEASE.
 *
 * A wait normally ends only in NKA_ASSOC_CLOSED. There are two exceptions, in which it can end in
 * an earlier state: the controller is proved to have stopped, or every held command has completed
 * after all.
 *
 * This file reads no clock and takes no lock. The module's callers hold nka_lock.
 */
#include <linux/minmax.h>

#include "assoc_state.h"

/* How often NKA_EVENT_TICK is due during a teardown, and while the connections are closing. */
#define TEARDOWN_INTERVAL_MS	20

static void advance_state(struct nka_assoc_fsm *fsm, enum nka_assoc_state state)
{
	fsm->state = max(fsm->state, state);
}

/*
 * The set-up of the controller has got as far as @state. Record that in fsm->reached even if the
 * association has already been lost, in which case fsm->state does not change.
 */
static unsigned int advance_setup(struct nka_assoc_fsm *fsm, enum nka_assoc_state state)
{
	bool enables = fsm->reached < NKA_ASSOC_ENABLED && state >= NKA_ASSOC_ENABLED;

	fsm->reached = max(fsm->reached, state);
	advance_state(fsm, state);
	return enables ? NKA_DO_NOTE_ENABLED : 0;
}

static unsigned int mark_disabled(struct nka_assoc_fsm *fsm)
{
	/*
	 * Ignore the event if the host has not set CC.EN yet. Until then, a write to CC with EN
	 * clear is not a reset: the host is just setting the other fields of CC.
	 */
	if (fsm->reached < NKA_ASSOC_ENABLING)
		return 0;
	fsm->disabled = true;
	advance_state(fsm, NKA_ASSOC_DISABLING);
	return NKA_DO_NOTE_DISABLED;
}

/* Advance to @state. Only the first loss of an association is recorded and reported. */
static unsigned int mark_lost(struct nka_assoc_fsm *fsm, enum nka_loss loss,
			      enum nka_assoc_state state, ktime_t now)
{
	advance_state(fsm, state);
	if (fsm->loss)
		return 0;
	fsm->loss = loss;
	fsm->lost_at = now;
	return NKA_DO_NOTE_LOSS;
}

static unsigned int hold_lost_command(struct nka_assoc_fsm *fsm, enum nka_loss loss, ktime_t now)
{
	unsigned int actions = mark_lost(fsm, loss, NKA_ASSOC_LOST, now) | NKA_DO_HOLD;

	fsm->held++;
	if (nka_fsm_waiting(fsm))
		return actions;
	fsm->hold = NKA_HOLD_BEGUN;
	return actions | NKA_DO_BEGIN_WAIT;
}

static unsigned int record_proof(struct nka_assoc_fsm *fsm, enum nka_method method, ktime_t now)
{
	struct nka_wait *wait = &fsm->wait;
	bool first;

	if (nka_methods[method].proof == NKA_PROOF_STOPPED)
		first = nka_wait_stopped(wait, method, now);
	else
		first = !wait->stopped_by && nka_wait_noticed(wait, method, now);
	if (!first)
		return 0;
	/*
	 * A controller that has stopped, or has noticed the loss, will not answer during the
	 * teardown. So skip NKA_ASSOC_LOST, and force the teardown at once.
	 */
	return NKA_DO_NOTE_PROOF | mark_lost(fsm, NKA_LOSS_REPORTED, NKA_ASSOC_DISCONNECTING, now);
}

/*
 * Return true if an orderly teardown has taken too long, and has to be forced. The teardown is
 * allowed one KATT, counted from the time of the loss.
 *
 * If the controller has accepted a reset or shutdown, the KATT counts afresh from each later
 * completion from the controller. A controller that still answers may yet confirm the reset.
 */
static bool teardown_timed_out(const struct nka_assoc_fsm *fsm, ktime_t now)
{
	ktime_t since = fsm->disabled ? max(fsm->lost_at, fsm->heard_at) : fsm->lost_at;

	return now >= since + ms_to_ktime(fsm->wait.katt_ms);
}

static unsigned int teardown_actions(struct nka_assoc_fsm *fsm, ktime_t now)
{
	if (fsm->state == NKA_ASSOC_LOST && teardown_timed_out(fsm, now))
		advance_state(fsm, NKA_ASSOC_DISCONNECTING);

	switch (fsm->state) {
	case NKA_ASSOC_LOST:
		return NKA_DO_DISCONNECT;
	case NKA_ASSOC_DISCONNECTING:
		return NKA_DO_DISCONNECT | NKA_DO_FORCE;
	default:
		return 0;
	}
}

/*
 * Return the method that has ended the wait, or NKA_METHOD_NONE.
 *
 * Before NKA_ASSOC_CLOSED the deadline is ignored, because the host can still transmit a command
 * to the controller. The exception is a controller that is proved to have stopped.
 */
static enum nka_method wait_ended_by(const struct nka_assoc_fsm *fsm, ktime_t now)
{
	if (!fsm->held)
		return NKA_METHOD_ANSWERED;
	if (fsm->state == NKA_ASSOC_CLOSED || fsm->wait.stopped_by)
		return nka_wait_run(&fsm->wait, now);
	return NKA_METHOD_NONE;
}

static unsigned int release_held_commands(struct nka_assoc_fsm *fsm, enum nka_method method)
{
	unsigned int actions = NKA_DO_RELEASE;

	/*
	 * A proof that the controller has stopped can arrive before the teardown has cancelled
	 * every command. Each later cancel then begins a new wait, which ends at the next tick.
	 * Announce only the first release, not the releases of those later commands.
	 */
	if (!fsm->released_by || !fsm->wait.stopped_by) {
		actions |= NKA_DO_ANNOUNCE_RELEASE;
		if (fsm->hold == NKA_HOLD_BEGUN && !nka_methods[method].routine)
			actions |= NKA_DO_ANNOUNCE_WAIT;
	}
	fsm->hold = NKA_HOLD_OVER;
	fsm->held = 0;
	fsm->released_by = method;
	return actions;
}

static unsigned int wait_actions(struct nka_assoc_fsm *fsm, ktime_t now)
{
	enum nka_method method;

	if (!nka_fsm_waiting(fsm))
		return 0;
	method = wait_ended_by(fsm, now);
	if (method)
		return release_held_commands(fsm, method);
	/*
	 * Do not announce the wait before NKA_ASSOC_CLOSING, in which nothing more can be
	 * submitted. The announcement gives the length of the wait. That length counts from the
	 * last submission, whose time is not known any earlier.
	 */
	if (fsm->hold == NKA_HOLD_BEGUN && fsm->state >= NKA_ASSOC_CLOSING) {
		fsm->hold = NKA_HOLD_ANNOUNCED;
		return NKA_DO_ANNOUNCE_WAIT;
	}
	if (fsm->hold == NKA_HOLD_ANNOUNCED && fsm->state == NKA_ASSOC_CLOSING &&
	    now >= fsm->lost_at + 2 * ms_to_ktime(fsm->wait.katt_ms)) {
		fsm->hold = NKA_HOLD_OVERDUE;
		return NKA_DO_ANNOUNCE_OVERDUE;
	}
	return 0;
}

/**
 * nka_fsm_step() - apply an event to an association's state machine
 * @fsm: the association's state machine
 * @event: what has happened
 * @now: the current time
 *
 * Context: Any context. The caller serializes access to @fsm.
 * Return: the &enum nka_action bits that the caller has to carry out.
 */
unsigned int nka_fsm_step(struct nka_assoc_fsm *fsm, struct nka_event event, ktime_t now)
{
	if (fsm->state != NKA_ASSOC_CLOSED)
		fsm->wait.last_transmit = now;

	switch (event.type) {
	case NKA_EVENT_CC_ENABLE:
		return advance_setup(fsm, NKA_ASSOC_ENABLING);
	case NKA_EVENT_CC_DISABLE:
		return mark_disabled(fsm);
	case NKA_EVENT_READY:
		return fsm->disabled ? 0 : advance_setup(fsm, NKA_ASSOC_ENABLED);
	case NKA_EVENT_HALTED:
		if (fsm->disabled && nka_wait_stopped(&fsm->wait, NKA_METHOD_CONFIRMED, now))
			return NKA_DO_NOTE_PROOF;
		break;
	case NKA_EVENT_LIVE:
		return advance_setup(fsm, NKA_ASSOC_LIVE);
	case NKA_EVENT_LOSS:
		return mark_lost(fsm, event.loss, NKA_ASSOC_LOST, now);
	case NKA_EVENT_SILENCE:
		return mark_lost(fsm, event.loss, NKA_ASSOC_DISCONNECTING, now);
	case NKA_EVENT_COMMAND_LOST:
		return hold_lost_command(fsm, event.loss, now);
	case NKA_EVENT_KERNEL_ADMIN_LOST:
		/*
		 * Hold an admin command of the kernel's own only if the controller has gone live.
		 * During set-up, holding the command would deadlock. The task that is connecting
		 * sleeps until its command completes. A held command completes only after the
		 * association has ended, and during set-up only that same task can end the
		 * association.
		 */
		return fsm->reached == NKA_ASSOC_LIVE ? hold_lost_command(fsm, event.loss, now) : 0;
	case NKA_EVENT_ANSWERED:
		fsm->held--;
		break;
	case NKA_EVENT_PROOF:
		return record_proof(fsm, event.method, now);
	case NKA_EVENT_ENDED:
		advance_state(fsm, NKA_ASSOC_CLOSING);
		break;
	case NKA_EVENT_CLOSED:
		if (fsm->state == NKA_ASSOC_CLOSING)
			advance_state(fsm, NKA_ASSOC_CLOSED);
		break;
	default:
		return teardown_actions(fsm, now) | wait_actions(fsm, now);
	}
	return 0;
}

/**
 * nka_fsm_next() - get the time of the next NKA_EVENT_TICK
 * @fsm: the association's state machine, which has just been given an NKA_EVENT_TICK
 * @now: the time of that tick
 *
 * Context: Any context. The caller serializes access to @fsm.
 * Return: the time at which the next tick is due, or %KTIME_MAX if no tick is needed until some
 * other event happens.
 */
ktime_t nka_fsm_next(const struct nka_assoc_fsm *fsm, ktime_t now)
{
	if (nka_fsm_disconnecting(fsm) || fsm->state == NKA_ASSOC_CLOSING)
		return now + ms_to_ktime(TEARDOWN_INTERVAL_MS);
	return nka_fsm_waiting(fsm) ? nka_wait_deadline(&fsm->wait) : KTIME_MAX;
}
