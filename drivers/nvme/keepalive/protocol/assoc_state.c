// SPDX-License-Identifier: GPL-2.0
/*
 * An association's life, and the wait that can follow it: sections 3.4.5, 9.6.1
 * and 9.6.2. Callers report events, do what comes back, and tick at nka_life_next().
 * Documentation/architecture.md draws the states.
 */
#include <linux/minmax.h>

#include "assoc_state.h"

/* How often a teardown is pushed on. */
#define SEVER_POLL_MS	20

static void advance(struct nka_life *life, enum nka_life_state state)
{
	life->state = max(life->state, state);
}

static unsigned int set_up(struct nka_life *life, enum nka_life_state state)
{
	bool enables = life->reached < NKA_LIFE_ENABLED && state >= NKA_LIFE_ENABLED;

	life->reached = max(life->reached, state);
	advance(life, state);
	return enables ? NKA_DO_NOTE_ENABLED : 0;
}

static unsigned int disable(struct nka_life *life)
{
	/* Before CC.EN, the host is only preparing the register. */
	if (life->reached < NKA_LIFE_ENABLING)
		return 0;
	life->disabled = true;
	advance(life, NKA_LIFE_DISABLING);
	return NKA_DO_NOTE_DISABLED;
}

static unsigned int lose(struct nka_life *life, enum nka_loss loss, enum nka_life_state state,
			 ktime_t now)
{
	advance(life, state);
	if (life->loss)
		return 0;
	life->loss = loss;
	life->lost_at = now;
	return NKA_DO_NOTE_LOSS;
}

static unsigned int hold(struct nka_life *life, enum nka_loss loss, ktime_t now)
{
	unsigned int actions = lose(life, loss, NKA_LIFE_LOST, now) | NKA_DO_HOLD;

	life->held++;
	if (nka_life_waiting(life))
		return actions;
	life->hold = NKA_HOLD_BEGUN;
	return actions | NKA_DO_BEGIN_WAIT;
}

static unsigned int prove(struct nka_life *life, enum nka_method method, ktime_t now)
{
	struct nka_wait *wait = &life->wait;
	bool first;

	if (method == NKA_METHOD_CCR || method == NKA_METHOD_NEW_INSTANCE ||
	    method == NKA_METHOD_GONE)
		first = nka_wait_stopped(wait, method, now);
	else
		first = !wait->stopped_by && nka_wait_noticed(wait, method, now);
	if (!first)
		return 0;
	/* Whatever the proof, the controller will take no part in the teardown. */
	return NKA_DO_NOTE_PROOF | lose(life, NKA_LOSS_REPORTED, NKA_LIFE_SEVERING, now);
}

/* A teardown gets KATT, and longer only for as long as the controller works on a reset. */
static bool out_of_patience(const struct nka_life *life, ktime_t now)
{
	ktime_t since = life->disabled ? max(life->lost_at, life->heard_at) : life->lost_at;

	return now >= since + ms_to_ktime(life->wait.katt_ms);
}

static unsigned int push_teardown(struct nka_life *life, ktime_t now)
{
	if (life->state == NKA_LIFE_LOST && out_of_patience(life, now))
		advance(life, NKA_LIFE_SEVERING);

	switch (life->state) {
	case NKA_LIFE_LOST:
		return NKA_DO_SEVER;
	case NKA_LIFE_SEVERING:
		return NKA_DO_SEVER | NKA_DO_FORCE;
	default:
		return 0;
	}
}

static enum nka_method wait_ended_by(const struct nka_life *life, ktime_t now)
{
	if (!life->held)
		return NKA_METHOD_ANSWERED;
	if (life->state == NKA_LIFE_CLOSED || life->wait.stopped_by)
		return nka_wait_poll(&life->wait, now);
	return NKA_METHOD_NONE;
}

static unsigned int release(struct nka_life *life, enum nka_method method)
{
	unsigned int actions = NKA_DO_RELEASE;

	/* A proof can come before teardown has cancelled everything. The rest follow quietly. */
	if (!life->released_by || !life->wait.stopped_by) {
		actions |= NKA_DO_ANNOUNCE_RELEASE;
		if (life->hold == NKA_HOLD_BEGUN && !nka_method_is_routine(method))
			actions |= NKA_DO_ANNOUNCE_WAIT;
	}
	life->hold = NKA_HOLD_OVER;
	life->held = 0;
	life->released_by = method;
	return actions;
}

static unsigned int tick_wait(struct nka_life *life, ktime_t now)
{
	enum nka_method method;

	if (!nka_life_waiting(life))
		return 0;
	method = wait_ended_by(life, now);
	if (method)
		return release(life, method);
	/* Until the association has ended, the last command is not known. */
	if (life->hold == NKA_HOLD_BEGUN && life->state >= NKA_LIFE_CLOSING) {
		life->hold = NKA_HOLD_ANNOUNCED;
		return NKA_DO_ANNOUNCE_WAIT;
	}
	if (life->hold == NKA_HOLD_ANNOUNCED && life->state == NKA_LIFE_CLOSING &&
	    now >= life->lost_at + 2 * ms_to_ktime(life->wait.katt_ms)) {
		life->hold = NKA_HOLD_OVERDUE;
		return NKA_DO_ANNOUNCE_OVERDUE;
	}
	return 0;
}

/**
 * nka_life_step() - something has happened to an association
 * @life: the association
 * @event: what has happened
 * @now: the time
 *
 * Return: a set of &enum nka_action.
 */
unsigned int nka_life_step(struct nka_life *life, struct nka_event event, ktime_t now)
{
	if (life->state != NKA_LIFE_CLOSED)
		life->wait.last_transmit = now;

	switch (event.type) {
	case NKA_EVENT_CC_ENABLE:
		return set_up(life, NKA_LIFE_ENABLING);
	case NKA_EVENT_CC_DISABLE:
		return disable(life);
	case NKA_EVENT_READY:
		return life->disabled ? 0 : set_up(life, NKA_LIFE_ENABLED);
	case NKA_EVENT_HALTED:
		if (life->disabled && nka_wait_stopped(&life->wait, NKA_METHOD_CONFIRMED, now))
			return NKA_DO_NOTE_PROOF;
		break;
	case NKA_EVENT_LIVE:
		return set_up(life, NKA_LIFE_LIVE);
	case NKA_EVENT_LOSS:
		return lose(life, event.loss, NKA_LIFE_LOST, now);
	case NKA_EVENT_SILENCE:
		return lose(life, event.loss, NKA_LIFE_SEVERING, now);
	case NKA_EVENT_COMMAND_LOST:
		return hold(life, event.loss, now);
	case NKA_EVENT_KERNEL_ADMIN_LOST:
		/* Whoever is connecting waits for it, and nobody else can end the association. */
		return life->reached == NKA_LIFE_LIVE ? hold(life, event.loss, now) : 0;
	case NKA_EVENT_ANSWERED:
		life->held--;
		break;
	case NKA_EVENT_PROOF:
		return prove(life, event.method, now);
	case NKA_EVENT_ENDED:
		advance(life, NKA_LIFE_CLOSING);
		break;
	case NKA_EVENT_CLOSED:
		if (life->state == NKA_LIFE_CLOSING)
			advance(life, NKA_LIFE_CLOSED);
		break;
	default:
		return push_teardown(life, now) | tick_wait(life, now);
	}
	return 0;
}

/* When to tick again, after a tick at @now. */
ktime_t nka_life_next(const struct nka_life *life, ktime_t now)
{
	if (nka_life_severing(life) || life->state == NKA_LIFE_CLOSING)
		return now + ms_to_ktime(SEVER_POLL_MS);
	return nka_life_waiting(life) ? nka_wait_deadline(&life->wait) : KTIME_MAX;
}
