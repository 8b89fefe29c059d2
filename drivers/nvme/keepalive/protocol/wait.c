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
 * - Step 2: the host waits until the controller must have noticed the loss. The controller's
 *   timeout is KATT (Keep Alive Timeout Total). For a Command Based controller, step 2 ends
 *   2 x KATT after the last Keep Alive. For a Traffic Based controller, it ends 3 x KATT after
 *   the last command.
 * - Step 3: the host waits for the quiesce time, in which the controller stops its commands. That
 *   is the Command Quiesce Time (CQT) from Identify Controller, or a configured substitute.
 *
 * Steps 2 and 3 together are the "timed wait". Three kinds of information can move the end of the
 * wait:
 *
 * - A proof that the controller has noticed the loss ends step 2 early, and step 3 follows. See
 *   nka_wait_noticed().
 * - A proof that the controller has stopped replaces both steps, and only proof_delay_ms follows.
 *   See nka_wait_stopped().
 * - A target query (query_rules.c) can answer "exists": the target still has the controller. That
 *   prolongs the wait by up to NKA_PROLONG_LIMIT_MS. See nka_wait_exists().
 *
 * method_list.h lists the ways in which a wait can end. assoc_state.c reports the proofs, and
 * calls nka_wait_run() to learn whether the wait is over. The deadline is not stored. It is
 * computed from &struct nka_wait each time, so a longer KATT or CQT also lengthens a wait that
 * has begun. The longest timed wait, 4 x 2^32 ms, is far from overflowing a ktime_t.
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
 * nka_wait_factor() - get the length of the timed wait, without the quiesce time, in KATTs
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
 * nka_wait_last_submitted() - get the time of the last command that counts for keep-alive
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
 * The wait normally counts from the last submission, and allows that command one KATT to reach
 * the controller. But TCP can retransmit a command until the socket is closed. If the close comes
 * more than KATT after the submission, the wait therefore counts from KATT before the close.
 *
 * Context: Any context. The caller serializes access to @wait.
 * Return: the later of two times: the last submission, and KATT before the host could last
 * transmit.
 */
ktime_t nka_wait_origin(const struct nka_wait *wait)
{
	return max(nka_wait_last_submitted(wait), wait->last_transmit - ms_to_ktime(wait->katt_ms));
}

/*
 * Return the time by which the controller's keep-alive timer must have expired (section 9.6.2.1,
 * steps 2a and 2b).
 */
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
 * A proof that the controller has noticed the loss brings this time forward. This function
 * ignores a proof that the controller has stopped, and ignores target queries.
 * nka_wait_deadline() takes both into account.
 *
 * Context: Any context. The caller serializes access to @wait.
 * Return: the time at which the quiesce time ends, by what is known so far.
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
 * that the controller itself has confirmed (%NKA_METHOD_CONFIRMED). A target query can overrule
 * that proof, because Linux's target and SPDK confirm a reset even while a write is stuck in
 * their backing device.
 *
 * Context: Any context. The caller serializes access to @wait.
 * Return: true if nothing has proved that the controller has stopped, or if the only such proof
 * is %NKA_METHOD_CONFIRMED.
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
 * Return: true if a target query found that the target still had the controller at or after
 * nka_wait_timed_end(), and nothing has since proved that the controller has stopped.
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
 * A reset or shutdown that the controller has confirmed normally ends the wait. With
 * target_query, the wait goes on for at least NKA_ANSWER_TIMEOUT_MS after the confirmation. That
 * gives the target time to answer that the controller still exists.
 *
 * Context: Any context. The caller serializes access to @wait.
 * Return: true if the proof is a confirmed reset or shutdown, and is less than
 * NKA_ANSWER_TIMEOUT_MS old.
 */
bool nka_wait_checks_reset(const struct nka_wait *wait, ktime_t now)
{
	return wait->stopped_by == NKA_METHOD_CONFIRMED &&
	       now < ktime_add_ms(wait->stopped_at, NKA_ANSWER_TIMEOUT_MS);
}

/*
 * Return when the wait ends, given a proof that the controller has stopped. That is normally
 * proof_delay_ms after the proof. If a target query can still contradict the proof, the delay is
 * at least NKA_ANSWER_TIMEOUT_MS, so that the query's answer can arrive.
 */
static ktime_t end_after_stop(const struct nka_wait *wait)
{
	bool awaits_answer = wait->queried && nka_wait_heeds_query(wait);

	return ktime_add_ms(wait->stopped_at,
			    max(wait->proof_delay_ms, awaits_answer ? NKA_ANSWER_TIMEOUT_MS : 0));
}

/*
 * Return when the wait ends, given that a target query has answered "exists". The result is
 * @prolonged_to, clamped between the end of the timed wait and NKA_PROLONG_LIMIT_MS after that
 * end.
 *
 * If the controller had confirmed a reset before "exists" overruled that proof, the wait also
 * lasts until proof_delay_ms after the confirmation. Without this rule and with a long
 * proof_delay_ms, a target that answers "exists" would get a shorter wait than a target that does
 * not answer at all.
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
 * Record a proof that the controller has noticed the loss (section 9.6.2.1, steps 2c to 2e). Only
 * the first such proof is kept. Return true if this call recorded the proof.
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
 * Record a proof that the controller has stopped, after which no quiesce time is needed. Only the
 * first such proof is kept, except that NKA_METHOD_GONE replaces NKA_METHOD_CONFIRMED. Return
 * true if this call recorded the proof.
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
 * @recheck_by: when the answer to the next query will be overdue. The wait lasts at least until
 *	then, but not beyond nka_wait_limit().
 *
 * If the controller has confirmed a reset or shutdown, that no longer counts as a proof. After
 * any other proof that the controller has stopped, the call does nothing.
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
 * Return the method that has ended the wait, or NKA_METHOD_NONE while the wait lasts. The caller
 * must not call this function before the association's connections are closed, unless the
 * controller is proved to have stopped (wait->stopped_by).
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
