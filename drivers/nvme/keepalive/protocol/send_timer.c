// SPDX-License-Identifier: GPL-2.0
/*
 * The host's send timer: sections 3.9.3.2 (Command Based) and 3.9.4.2 (Traffic
 * Based). Callers report events, and call nka_timer_run() at nka_timer_next().
 *
 * The specification leaves two cases open. An error status did not restart the
 * controller's timer, so the next few tries come early, after KATT/8. A Keep Alive
 * that cannot be submitted is retried, and is a timeout after KATT.
 */
#include <linux/limits.h>
#include <linux/minmax.h>

#include "send_timer.h"

/* As many as fit between KATT/2 and KATT. */
#define EARLY_TRIES	3

s64 nka_timer_period_ns(u32 katt_ms, bool traffic_based)
{
	s64 katt_ns = (s64)katt_ms * NSEC_PER_MSEC;

	return traffic_based ? katt_ns / 4 : katt_ns / 2;
}

static void start(struct nka_timer *timer, ktime_t now)
{
	s64 period_ns = nka_timer_period_ns(timer->config.send_ms, timer->config.traffic_based);

	if (timer->retrying)
		period_ns = (s64)timer->config.send_ms * NSEC_PER_MSEC / 8;
	timer->state = NKA_TIMER_RUNNING;
	timer->due = max(now, timer->last_expired + period_ns);
}

/**
 * nka_timer_enable() - the controller's timer has been activated
 * @timer: the timer
 * @config: with a timeout that is not 0
 * @since: the earliest moment from which the controller may be counting
 * @now: the time
 */
void nka_timer_enable(struct nka_timer *timer, struct nka_timer_config config, ktime_t since, ktime_t now)
{
	*timer = (struct nka_timer) { .config = config, .last_expired = since };
	start(timer, now);
}

void nka_timer_disable(struct nka_timer *timer)
{
	timer->state = NKA_TIMER_OFF;
}

/* A new KATT or mode restarts a running timer from its last expiry. */
void nka_timer_retune(struct nka_timer *timer, struct nka_timer_config config, ktime_t now)
{
	ktime_t since = timer->state == NKA_TIMER_AWAITING ? timer->sent : timer->last_expired;
	ktime_t katt = ms_to_ktime(config.katt_ms);

	timer->config = config;
	if (timer->state == NKA_TIMER_RUNNING) {
		start(timer, now);
		return;
	}
	if (timer->sent_on_a_guess)
		timer->deadline = max(timer->deadline, since + katt);
	timer->deadline = min(timer->deadline, now + katt);
}

void nka_timer_answered(struct nka_timer *timer, bool success, ktime_t now)
{
	if (timer->state != NKA_TIMER_AWAITING)
		return;
	timer->errors = success ? 0 : min(timer->errors + 1, U8_MAX);
	timer->retrying = !success && timer->errors <= EARLY_TRIES;
	start(timer, now);
}

/* Whether the early tries have failed too, and none has succeeded since. */
bool nka_timer_failing(const struct nka_timer *timer)
{
	return timer->state != NKA_TIMER_OFF && timer->errors > EARLY_TRIES;
}

void nka_timer_not_sent(struct nka_timer *timer)
{
	if (timer->state != NKA_TIMER_AWAITING)
		return;
	timer->state = NKA_TIMER_BLOCKED;
	timer->deadline = timer->last_expired + ms_to_ktime(timer->config.katt_ms);
}

ktime_t nka_timer_next(const struct nka_timer *timer)
{
	switch (timer->state) {
	case NKA_TIMER_RUNNING:
		return timer->due;
	case NKA_TIMER_BLOCKED:
		return min(timer->deadline, timer->sent + ms_to_ktime(NKA_SEND_RETRY_MS));
	case NKA_TIMER_AWAITING:
		return timer->deadline;
	default:
		return KTIME_MAX;
	}
}

/**
 * nka_timer_run() - let time pass
 * @timer: the timer
 * @traffic: a command was both submitted and completed since the timer was
 *	last started, that is, enabled, answered or skipped
 * @now: the time
 *
 * Return: what the host has to do. A timeout turns the timer off.
 */
enum nka_timer_action nka_timer_run(struct nka_timer *timer, bool traffic, ktime_t now)
{
	if (timer->state == NKA_TIMER_OFF || now < nka_timer_next(timer))
		return NKA_TIMER_NOTHING;

	if (timer->state == NKA_TIMER_RUNNING) {
		timer->last_expired = now;
		if (timer->config.traffic_based && traffic) {
			timer->retrying = false;
			start(timer, now);
			return NKA_TIMER_SKIP;
		}
	} else if (now >= timer->deadline) {
		timer->state = NKA_TIMER_OFF;
		return NKA_TIMER_TIMEOUT;
	}

	timer->state = NKA_TIMER_AWAITING;
	timer->sent = now;
	timer->sent_on_a_guess = timer->config.guessed;
	timer->deadline = now + ms_to_ktime(timer->config.katt_ms);
	return NKA_TIMER_SEND;
}
