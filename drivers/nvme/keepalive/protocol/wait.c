// SPDX-License-Identifier: GPL-2.0
/*
 * Computes when a lost controller can no longer execute any command, which is when the recovery
 * wait ends.
 */

/**
 * DOC: The recovery wait
 *
 * After the host has lost contact with a controller, that controller may still execute the commands
 * that it has received. A write must not be retried until the controller has stopped, or the
 * original could land on top of newer data. Time-Based Recovery (section 9.6.2.1) has three steps:
 *
 * - Step 1: the host ends the association and closes its connections.
 * - Step 2: the host waits until the controller must have noticed the loss. With KATT (Keep Alive
 *   Timeout Total) as the controller's timeout, that is 2 x KATT after the last Keep Alive for a
 *   Command Based controller, and 3 x KATT after the last command for a Traffic Based controller.
 * - Step 3: the host waits for the quiesce time, in which the controller stops its commands. That
 *   is the Command Quiesce Time (CQT) from Identify Controller, or a configured substitute.
 *
 * Steps 2 and 3 together are the "timed wait". Three kinds of information can change its end:
 *
 * - A proof that the controller has noticed the loss ends step 2 early, and step 3 follows. See
 *   nka_wait_noticed().
 * - A proof that the controller has stopped replaces both steps, and only proof_delay_ms follows.
 *   See nka_wait_stopped().
 * - A target query (query_rules.c) can answer "exists": the target still has the controller. That
 *   prolongs the wait by up to NKA_PROLONG_LIMIT_MS. See nka_wait_exists().
 *
 * method_list.h lists the ways in which a wait can end. assoc_state.c reports the proofs, and
 * calls nka_wait_run() to learn whether the wait is over. No deadline is stored: it is computed
 * from &struct nka_wait each time, so a longer KATT or CQT also lengthens a wait that has begun.
 * The longest timed wait, 4 x 2^32 ms, is far from overflowing a ktime_t.
 *
 * This file reads no clock and takes no lock. The module's callers hold nka_lock.
 */
#include <linux/minmax.h>

#include "backoff.h"
#include "wait.h"

const struct nka_method_info nka_methods[NKA_METHOD_COUNT] = {
	[NKA_METHOD_NONE] = { "none" },
#define NKA_METHOD(constant, ...) \
	[constant] = { __VA_ARGS__ },
#include "method_list.h"
#undef NKA_METHOD
};

/**
 * nka_wait_factor() - get the length of step 2 of the wait, in multiples of KATT
 * @wait: the association's wait
 *
 * Context: Any context. The caller serializes access to @wait.
 * Return: 3 for a Traffic Based controller, and 2 for a Command Based controller.
 */
unsigned int nka_wait_factor(const struct nka_wait *wait)
{
	return wait->traffic_based ? 3 : 2;
}

/**
 * nka_wait_last_submitted() - get the last submission that counts as a sign of life
 * @wait: the association's wait
 *
 * Context: Any context. The caller serializes access to @wait.
 * Return: the time of the last command of any kind for a Traffic Based controller. For a Command
 * Based controller, the time of the last command that restarts its timer.
 */
ktime_t nka_wait_last_submitted(const struct nka_wait *wait)
{
	return wait->traffic_based ? wait->last_command : wait->last_restart;
}

/**
 * nka_wait_origin() - get the time from which the timed wait counts
 * @wait: the association's wait
 *
 * nka_wait_factor() includes one KATT for a command to reach the controller. But TCP can
 * retransmit a command until its socket is closed, which may be more than KATT after the
 * submission.
 *
 * Context: Any context. The caller serializes access to @wait.
 * Return: the later of two times: the last submission, and KATT before the host could last
 * transmit.
 */
ktime_t nka_wait_origin(const struct nka_wait *wait)
{
	return max(nka_wait_last_submitted(wait), wait->last_transmit - ms_to_ktime(wait->katt_ms));
}

/* The time by which the controller's keep-alive timer must have expired (steps 2a and 2b). */
static ktime_t latest_ctrl_timeout(const struct nka_wait *wait)
{
	return nka_wait_origin(wait) + ms_to_ktime((u64)nka_wait_factor(wait) * wait->katt_ms);
}

static bool noticed_before_timeout(const struct nka_wait *wait)
{
	return wait->noticed_by && wait->noticed_at < latest_ctrl_timeout(wait);
}

/**
 * nka_wait_timed_end() - get the end of the timed wait, including the quiesce time
 * @wait: the association's wait
 *
 * A proof that the controller has noticed the loss is taken into account. A proof that it has
 * stopped is not, and neither are target queries; nka_wait_deadline() adds those.
 *
 * Context: Any context. The caller serializes access to @wait.
 * Return: the end of step 3, by what is known so far.
 */
ktime_t nka_wait_timed_end(const struct nka_wait *wait)
{
	return (noticed_before_timeout(wait) ? wait->noticed_at : latest_ctrl_timeout(wait)) +
	       ms_to_ktime(wait->quiesce_ms);
}

/**
 * nka_wait_heeds_query() - check whether the answer to a target query can still change the wait
 * @wait: the association's wait
 *
 * A proof that the controller has stopped is normally final. The exception is a reset or shutdown
 * that the controller has confirmed, because Linux's target and SPDK confirm a reset even while a
 * write is stuck in their backing device.
 *
 * Context: Any context. The caller serializes access to @wait.
 * Return: true if there is no proof of a stop, or only %NKA_METHOD_CONFIRMED.
 */
bool nka_wait_heeds_query(const struct nka_wait *wait)
{
	return !wait->stopped_by || wait->stopped_by == NKA_METHOD_CONFIRMED;
}

/**
 * nka_wait_outlived() - check whether the controller has outlived the timed wait
 * @wait: the association's wait
 *
 * Context: Any context. The caller serializes access to @wait.
 * Return: true if the target still had the controller at or after nka_wait_timed_end(), and
 * nothing has since proved that the controller has stopped.
 */
bool nka_wait_outlived(const struct nka_wait *wait)
{
	return !wait->stopped_by && wait->exists_at && wait->exists_at >= nka_wait_timed_end(wait);
}

/**
 * nka_wait_checks_reset() - check whether a query can still contradict a confirmed reset in time
 * @wait: the association's wait
 * @now: the current time
 *
 * When the target is queried, a reset or shutdown that the controller has confirmed ends the wait
 * only after NKA_ANSWER_TIMEOUT_MS. That gives the target time to answer "exists".
 *
 * Context: Any context. The caller serializes access to @wait.
 * Return: true during that time.
 */
bool nka_wait_checks_reset(const struct nka_wait *wait, ktime_t now)
{
	return wait->stopped_by == NKA_METHOD_CONFIRMED &&
	       now < ktime_add_ms(wait->stopped_at, NKA_ANSWER_TIMEOUT_MS);
}

/*
 * The end of the wait after a proof that the controller has stopped: proof_delay_ms later. If a
 * target query can still contradict the proof, also leave time for the query's answer.
 */
static ktime_t end_after_stop(const struct nka_wait *wait)
{
	bool awaits_answer = wait->queried && nka_wait_heeds_query(wait);

	return ktime_add_ms(wait->stopped_at,
			    max(wait->proof_delay_ms, awaits_answer ? NKA_ANSWER_TIMEOUT_MS : 0));
}

/*
 * The end of the wait after the target has answered "exists": @prolonged_to, but no earlier than
 * the timed wait, and at most NKA_PROLONG_LIMIT_MS later.
 *
 * If "exists" has cancelled a confirmed reset, the proof_delay_ms after that reset is still
 * waited out. Otherwise, with a long proof_delay_ms, "exists" would end the wait sooner than no
 * answer would.
 */
static ktime_t end_after_exists(const struct nka_wait *wait, ktime_t prolonged_to)
{
	ktime_t timed_end = nka_wait_timed_end(wait);
	ktime_t end = clamp(prolonged_to, timed_end, ktime_add_ms(timed_end, NKA_PROLONG_LIMIT_MS));

	if (!wait->stopped_at)
		return end;
	return max(end, ktime_add_ms(wait->stopped_at, wait->proof_delay_ms));
}

/**
 * nka_wait_limit() - get the latest time to which target queries can prolong the wait
 * @wait: the association's wait
 *
 * Context: Any context. The caller serializes access to @wait.
 * Return: the time at which the wait ends if the target keeps answering "exists".
 */
ktime_t nka_wait_limit(const struct nka_wait *wait)
{
	return end_after_exists(wait, KTIME_MAX);
}

/**
 * nka_wait_deadline() - get the end of the wait, with all proofs and target queries so far
 * @wait: the association's wait
 *
 * Context: Any context. The caller serializes access to @wait.
 * Return: the time at which the wait ends unless something more is learnt.
 */
ktime_t nka_wait_deadline(const struct nka_wait *wait)
{
	if (wait->stopped_by)
		return end_after_stop(wait);
	if (!wait->exists_at)
		return nka_wait_timed_end(wait);
	if (nka_wait_outlived(wait))
		return nka_wait_limit(wait);
	return end_after_exists(wait, wait->recheck_by);
}

/*
 * Record a proof that the controller has noticed the loss (section 9.6.2.1, steps 2c to 2e).
 * Returns false, and changes nothing, if there already is such a proof.
 */
bool nka_wait_noticed(struct nka_wait *wait, enum nka_method method, ktime_t now)
{
	if (wait->noticed_by)
		return false;
	wait->noticed_by = method;
	wait->noticed_at = now;
	return true;
}

/*
 * Record a proof that the controller has stopped, after which no quiesce time is needed. The
 * first such proof stands, except that NKA_METHOD_GONE replaces NKA_METHOD_CONFIRMED. Returns
 * whether @method was recorded.
 */
bool nka_wait_stopped(struct nka_wait *wait, enum nka_method method, ktime_t now)
{
	if (method == NKA_METHOD_GONE ? !nka_wait_heeds_query(wait) : wait->stopped_by)
		return false;
	wait->stopped_by = method;
	wait->stopped_at = now;
	return true;
}

/**
 * nka_wait_exists() - record that a target query has found the lost controller to exist
 * @wait: the association's wait
 * @seen_at: when the query was sent; the controller existed at that time or later
 * @recheck_by: when the answer to the next query will be overdue. The wait lasts until then,
 *	within nka_wait_limit().
 *
 * This cancels a reset or shutdown that the controller has confirmed. After any other proof that
 * the controller has stopped, the call does nothing.
 *
 * Context: Any context. The caller serializes access to @wait.
 */
void nka_wait_exists(struct nka_wait *wait, ktime_t seen_at, ktime_t recheck_by)
{
	if (!nka_wait_heeds_query(wait))
		return;
	wait->stopped_by = NKA_METHOD_NONE;
	wait->exists_at = max(wait->exists_at, seen_at);
	wait->recheck_by = max(wait->recheck_by, recheck_by);
}

/*
 * Return the method that has ended the wait, or NKA_METHOD_NONE while the wait lasts. Until the
 * association's connections are closed (step 1), call this only if wait->stopped_by is set.
 */
enum nka_method nka_wait_run(const struct nka_wait *wait, ktime_t now)
{
	if (now < nka_wait_deadline(wait))
		return NKA_METHOD_NONE;
	if (wait->stopped_by)
		return wait->stopped_by;
	if (!wait->quiesce_known || nka_wait_outlived(wait))
		return NKA_METHOD_UNPROVEN;
	if (noticed_before_timeout(wait))
		return wait->noticed_by;
	return wait->timeout_known ? NKA_METHOD_TIMED : NKA_METHOD_UNPROVEN;
}
