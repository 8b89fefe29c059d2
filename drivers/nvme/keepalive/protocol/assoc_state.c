// SPDX-License-Identifier: GPL-2.0
/*
 * An association's life, and the wait that can follow it: sections 3.4.5, 9.6.1
 * and 9.6.2. Callers report events, do what comes back, and tick at nka_fsm_next().
 * Documentation/architecture.md draws the states.
 */
#include <linux/minmax.h>

#include "assoc_state.h"

/* How often a teardown is pushed on. */
#define DISCONNECT_POLL_MS	20

static void advance(struct nka_assoc_fsm *fsm, enum nka_assoc_state state)
{
	fsm->state = max(fsm->state, state);
}

static unsigned int set_up(struct nka_assoc_fsm *fsm, enum nka_assoc_state state)
{
	bool enables = fsm->reached < NKA_ASSOC_ENABLED && state >= NKA_ASSOC_ENABLED;

	fsm->reached = max(fsm->reached, state);
	advance(fsm, state);
	return enables ? NKA_DO_NOTE_ENABLED : 0;
}

static unsigned int disable(struct nka_assoc_fsm *fsm)
{
	/* Before CC.EN, the host is only preparing the register. */
	if (fsm->reached < NKA_ASSOC_ENABLING)
		return 0;
	fsm->disabled = true;
	advance(fsm, NKA_ASSOC_DISABLING);
	return NKA_DO_NOTE_DISABLED;
}

static unsigned int lose(struct nka_assoc_fsm *fsm, enum nka_loss loss, enum nka_assoc_state state,
			 ktime_t now)
{
	advance(fsm, state);
	if (fsm->loss)
		return 0;
	fsm->loss = loss;
	fsm->lost_at = now;
	return NKA_DO_NOTE_LOSS;
}

static unsigned int hold(struct nka_assoc_fsm *fsm, enum nka_loss loss, ktime_t now)
{
	unsigned int actions = lose(fsm, loss, NKA_ASSOC_LOST, now) | NKA_DO_HOLD;

	fsm->held++;
	if (nka_fsm_waiting(fsm))
		return actions;
	fsm->hold = NKA_HOLD_BEGUN;
	return actions | NKA_DO_BEGIN_WAIT;
}

static unsigned int prove(struct nka_assoc_fsm *fsm, enum nka_method method, ktime_t now)
{
	struct nka_wait *wait = &fsm->wait;
	bool first;

	if (nka_methods[method].proof == NKA_PROOF_STOPPED)
		first = nka_wait_stopped(wait, method, now);
	else
		first = !wait->stopped_by && nka_wait_noticed(wait, method, now);
	if (!first)
		return 0;
	/* Whatever the proof, the controller will take no part in the teardown. */
	return NKA_DO_NOTE_PROOF | lose(fsm, NKA_LOSS_REPORTED, NKA_ASSOC_DISCONNECTING, now);
}

/* A teardown gets KATT, and longer only for as long as the controller works on a reset. */
static bool out_of_patience(const struct nka_assoc_fsm *fsm, ktime_t now)
{
	ktime_t since = fsm->disabled ? max(fsm->lost_at, fsm->heard_at) : fsm->lost_at;

	return now >= since + ms_to_ktime(fsm->wait.katt_ms);
}

static unsigned int push_teardown(struct nka_assoc_fsm *fsm, ktime_t now)
{
	if (fsm->state == NKA_ASSOC_LOST && out_of_patience(fsm, now))
		advance(fsm, NKA_ASSOC_DISCONNECTING);

	switch (fsm->state) {
	case NKA_ASSOC_LOST:
		return NKA_DO_DISCONNECT;
	case NKA_ASSOC_DISCONNECTING:
		return NKA_DO_DISCONNECT | NKA_DO_FORCE;
	default:
		return 0;
	}
}

static enum nka_method wait_ended_by(const struct nka_assoc_fsm *fsm, ktime_t now)
{
	if (!fsm->held)
		return NKA_METHOD_ANSWERED;
	if (fsm->state == NKA_ASSOC_CLOSED || fsm->wait.stopped_by)
		return nka_wait_run(&fsm->wait, now);
	return NKA_METHOD_NONE;
}

static unsigned int release(struct nka_assoc_fsm *fsm, enum nka_method method)
{
	unsigned int actions = NKA_DO_RELEASE;

	/* A proof can come before teardown has cancelled everything. The rest follow quietly. */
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

static unsigned int tick_wait(struct nka_assoc_fsm *fsm, ktime_t now)
{
	enum nka_method method;

	if (!nka_fsm_waiting(fsm))
		return 0;
	method = wait_ended_by(fsm, now);
	if (method)
		return release(fsm, method);
	/* Until the association has ended, the last command is not known. */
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
 * nka_fsm_step() - something has happened to an association
 * @fsm: the association
 * @event: what has happened
 * @now: the time
 *
 * Return: a set of &enum nka_action.
 */
unsigned int nka_fsm_step(struct nka_assoc_fsm *fsm, struct nka_event event, ktime_t now)
{
	if (fsm->state != NKA_ASSOC_CLOSED)
		fsm->wait.last_transmit = now;

	switch (event.type) {
	case NKA_EVENT_CC_ENABLE:
		return set_up(fsm, NKA_ASSOC_ENABLING);
	case NKA_EVENT_CC_DISABLE:
		return disable(fsm);
	case NKA_EVENT_READY:
		return fsm->disabled ? 0 : set_up(fsm, NKA_ASSOC_ENABLED);
	case NKA_EVENT_HALTED:
		if (fsm->disabled && nka_wait_stopped(&fsm->wait, NKA_METHOD_CONFIRMED, now))
			return NKA_DO_NOTE_PROOF;
		break;
	case NKA_EVENT_LIVE:
		return set_up(fsm, NKA_ASSOC_LIVE);
	case NKA_EVENT_LOSS:
		return lose(fsm, event.loss, NKA_ASSOC_LOST, now);
	case NKA_EVENT_SILENCE:
		return lose(fsm, event.loss, NKA_ASSOC_DISCONNECTING, now);
	case NKA_EVENT_COMMAND_LOST:
		return hold(fsm, event.loss, now);
	case NKA_EVENT_KERNEL_ADMIN_LOST:
		/* Whoever is connecting waits for it, and nobody else can end the association. */
		return fsm->reached == NKA_ASSOC_LIVE ? hold(fsm, event.loss, now) : 0;
	case NKA_EVENT_ANSWERED:
		fsm->held--;
		break;
	case NKA_EVENT_PROOF:
		return prove(fsm, event.method, now);
	case NKA_EVENT_ENDED:
		advance(fsm, NKA_ASSOC_CLOSING);
		break;
	case NKA_EVENT_CLOSED:
		if (fsm->state == NKA_ASSOC_CLOSING)
			advance(fsm, NKA_ASSOC_CLOSED);
		break;
	default:
		return push_teardown(fsm, now) | tick_wait(fsm, now);
	}
	return 0;
}

/* When to tick again, after a tick at @now. */
ktime_t nka_fsm_next(const struct nka_assoc_fsm *fsm, ktime_t now)
{
	if (nka_fsm_disconnecting(fsm) || fsm->state == NKA_ASSOC_CLOSING)
		return now + ms_to_ktime(DISCONNECT_POLL_MS);
	return nka_fsm_waiting(fsm) ? nka_wait_deadline(&fsm->wait) : KTIME_MAX;
}
