// SPDX-License-Identifier: GPL-2.0
/* Decides when the host sends a Keep Alive, and when an unanswered Keep Alive is a timeout. */

/**
 * DOC: The Keep Alive send timer
 *
 * A controller ends the association if it does not hear from the host for the Keep Alive Timeout
 * Total (KATT). The host runs a send timer to prevent that, in one of two modes:
 *
 * - Command Based (section 3.9.3.2): the timer expires every KATT/2, and the host then sends a
 *   Keep Alive. This mode works with every controller.
 * - Traffic Based (section 3.9.4.2): the timer expires every KATT/4. The host skips the Keep
 *   Alive if some command was both submitted and completed during that period. This mode needs a
 *   controller that counts every command as a sign of life (TBKAS in Identify Controller).
 *
 * In both modes, a Keep Alive that does not complete within KATT of being sent is a timeout,
 * whatever other commands have completed meanwhile. Each period counts from the previous expiry,
 * but the timer does not expire again while a Keep Alive is in flight.
 *
 * The caller starts the timer with nka_timer_enable(), and calls nka_timer_run() at the time that
 * nka_timer_next() gives. After NKA_TIMER_SEND it submits a Keep Alive, and reports the outcome
 * with nka_timer_answered() or nka_timer_not_sent().
 *
 * The specification leaves two cases open:
 *
 * - A Keep Alive completes with an error. Such a Keep Alive has not restarted the controller's
 *   timer. So the host tries again early, at intervals of KATT/8, up to EARLY_TRIES times.
 * - A Keep Alive cannot be submitted. The host tries again every NKA_SEND_RETRY_MS, and declares
 *   a timeout once the Keep Alive has been overdue for KATT.
 *
 * This file reads no clock and takes no lock. Its caller, timer/send.c, holds nka_lock.
 */
#include <linux/limits.h>
#include <linux/minmax.h>

#include "send_timer.h"

/*
 * How many times a Keep Alive that has completed with an error is retried early, at intervals of
 * KATT/8. In Command Based mode the first Keep Alive is sent at KATT/2, so three retries fit
 * before the controller times out at KATT.
 */
#define EARLY_TRIES	3

/**
 * nka_timer_period_ns() - get the normal period of the send timer
 * @katt_ms: the controller's timeout
 * @traffic_based: true for Traffic Based mode, false for Command Based mode
 *
 * Context: Any context.
 * Return: KATT/4 in Traffic Based mode and KATT/2 in Command Based mode, in nanoseconds.
 */
s64 nka_timer_period_ns(u32 katt_ms, bool traffic_based)
{
	s64 katt_ns = (s64)katt_ms * NSEC_PER_MSEC;

	return traffic_based ? katt_ns / 4 : katt_ns / 2;
}

/* Arm the timer to expire one period after its last expiry, but no earlier than @now. */
static void start_period(struct nka_timer *timer, ktime_t now)
{
	s64 period_ns = nka_timer_period_ns(timer->config.send_ms, timer->config.traffic_based);

	if (timer->retrying)
		period_ns = (s64)timer->config.send_ms * NSEC_PER_MSEC / 8;
	timer->state = NKA_TIMER_RUNNING;
	timer->due = max(now, timer->last_expired + period_ns);
}

/**
 * nka_timer_enable() - start the send timer, because the controller's timer is running
 * @timer: the send timer; its previous state is discarded
 * @config: the timeouts, which must not be 0, and the mode
 * @since: the earliest moment at which the controller may have last started its timer. The first
 *	period counts from this moment.
 * @now: the current time
 *
 * Context: Any context. The caller serializes access to @timer.
 */
void nka_timer_enable(struct nka_timer *timer, struct nka_timer_config config, ktime_t since,
		      ktime_t now)
{
	*timer = (struct nka_timer) { .config = config, .last_expired = since };
	start_period(timer, now);
}

/**
 * nka_timer_disable() - stop the send timer
 * @timer: the send timer
 *
 * A Keep Alive that is in flight no longer times out in nka_timer_run().
 *
 * Context: Any context. The caller serializes access to @timer.
 */
void nka_timer_disable(struct nka_timer *timer)
{
	timer->state = NKA_TIMER_OFF;
}

/**
 * nka_timer_retune() - apply a new KATT or mode to an enabled send timer
 * @timer: the send timer
 * @config: the new timeouts and mode
 * @now: the current time
 *
 * In %NKA_TIMER_RUNNING, the timer gets the new period, counted from its last expiry.
 *
 * Otherwise a Keep Alive is in flight or waiting to be submitted, and keeps its deadline. There
 * are two exceptions. If KATT was unconfirmed when the Keep Alive was sent, the deadline is
 * extended so that the Keep Alive gets the whole new KATT. If the deadline is more than the new
 * KATT after @now, the deadline is brought forward to @now plus the new KATT.
 *
 * Context: Any context. The caller serializes access to @timer.
 */
void nka_timer_retune(struct nka_timer *timer, struct nka_timer_config config, ktime_t now)
{
	ktime_t since = timer->state == NKA_TIMER_AWAITING ? timer->sent : timer->last_expired;
	ktime_t katt = ms_to_ktime(config.katt_ms);

	timer->config = config;
	if (timer->state == NKA_TIMER_RUNNING) {
		start_period(timer, now);
		return;
	}
	if (timer->sent_unconfirmed)
		timer->deadline = max(timer->deadline, since + katt);
	timer->deadline = min(timer->deadline, now + katt);
}

/**
 * nka_timer_answered() - report the completion of the Keep Alive, and start the next period
 * @timer: the send timer; nothing happens unless it is in %NKA_TIMER_AWAITING
 * @success: false if the Keep Alive completed with an error status
 * @now: the current time
 *
 * Context: Any context. The caller serializes access to @timer.
 */
void nka_timer_answered(struct nka_timer *timer, bool success, ktime_t now)
{
	if (timer->state != NKA_TIMER_AWAITING)
		return;
	timer->errors = success ? 0 : min(timer->errors + 1, U8_MAX);
	timer->retrying = !success && timer->errors <= EARLY_TRIES;
	start_period(timer, now);
}

/**
 * nka_timer_failing() - check whether the controller keeps failing Keep Alives
 * @timer: the send timer
 *
 * Context: Any context. The caller serializes access to @timer.
 * Return: true if the timer is enabled, a Keep Alive and all its early retries have completed
 * with an error, and no Keep Alive has succeeded since.
 */
bool nka_timer_failing(const struct nka_timer *timer)
{
	return timer->state != NKA_TIMER_OFF && timer->errors > EARLY_TRIES;
}

/**
 * nka_timer_not_sent() - report that the Keep Alive could not be submitted
 * @timer: the send timer; nothing happens unless it is in %NKA_TIMER_AWAITING
 *
 * nka_timer_run() asks for the Keep Alive again after NKA_SEND_RETRY_MS. Until the Keep Alive is
 * submitted, its timeout counts from when it first became due, not from the latest try. Otherwise
 * repeated failures would postpone the timeout for ever.
 *
 * Context: Any context. The caller serializes access to @timer.
 */
void nka_timer_not_sent(struct nka_timer *timer)
{
	if (timer->state != NKA_TIMER_AWAITING)
		return;
	timer->state = NKA_TIMER_BLOCKED;
	timer->deadline = timer->last_expired + ms_to_ktime(timer->config.katt_ms);
}

/**
 * nka_timer_next() - get the time at which nka_timer_run() next has something to do
 * @timer: the send timer
 *
 * Context: Any context. The caller serializes access to @timer.
 * Return: when to call nka_timer_run(), or %KTIME_MAX if the timer is off.
 */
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
 * nka_timer_run() - advance the send timer to the current time
 * @timer: the send timer
 * @traffic: true if some command was both submitted and completed since the caller began to watch
 *	for traffic. The caller begins afresh at nka_timer_enable(), at nka_timer_answered(), and
 *	each time that this function returns %NKA_TIMER_SKIP.
 * @now: the current time
 *
 * Context: Any context. The caller serializes access to @timer.
 * Return: what the caller has to do. After %NKA_TIMER_TIMEOUT the timer is off.
 */
enum nka_timer_action nka_timer_run(struct nka_timer *timer, bool traffic, ktime_t now)
{
	if (timer->state == NKA_TIMER_OFF || now < nka_timer_next(timer))
		return NKA_TIMER_NOTHING;

	if (timer->state == NKA_TIMER_RUNNING) {
		timer->last_expired = now;
		if (timer->config.traffic_based && traffic) {
			timer->retrying = false;
			start_period(timer, now);
			return NKA_TIMER_SKIP;
		}
	} else if (now >= timer->deadline) {
		timer->state = NKA_TIMER_OFF;
		return NKA_TIMER_TIMEOUT;
	}

	timer->state = NKA_TIMER_AWAITING;
	timer->sent = now;
	timer->sent_unconfirmed = timer->config.guessed;
	timer->deadline = now + ms_to_ktime(timer->config.katt_ms);
	return NKA_TIMER_SEND;
}
