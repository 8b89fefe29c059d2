// SPDX-License-Identifier: GPL-2.0
/*
 * When a lost controller can no longer execute anything: section 9.6.2.1.
 * The longest wait, 4 x 2^32 ms, is far from overflowing a ktime_t.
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

unsigned int nka_wait_factor(const struct nka_wait *wait)
{
	return wait->traffic_based ? 3 : 2;
}

/* The last submission that could have kept the controller's timer going. */
ktime_t nka_wait_last_submitted(const struct nka_wait *wait)
{
	return wait->traffic_based ? wait->last_command : wait->last_restart;
}

/* The factors allow a command one KATT on its way, and the host may retransmit for longer. */
ktime_t nka_wait_origin(const struct nka_wait *wait)
{
	return max(nka_wait_last_submitted(wait), wait->last_transmit - ms_to_ktime(wait->katt_ms));
}

static ktime_t timed_out_by(const struct nka_wait *wait)
{
	return nka_wait_origin(wait) + ms_to_ktime((u64)nka_wait_factor(wait) * wait->katt_ms);
}

static bool cut_short(const struct nka_wait *wait)
{
	return wait->noticed_by && wait->noticed_at < timed_out_by(wait);
}

/* The end of step 3, as things stand. */
ktime_t nka_wait_timed_end(const struct nka_wait *wait)
{
	return (cut_short(wait) ? wait->noticed_at : timed_out_by(wait)) +
	       ms_to_ktime(wait->quiesce_ms);
}

/*
 * Whether a query can still change the wait. Linux's target and SPDK confirm a reset while
 * a write is stuck below them, so that is the one proof of a stop which a query overrides.
 */
bool nka_wait_heeds_query(const struct nka_wait *wait)
{
	return !wait->stopped_by || wait->stopped_by == NKA_METHOD_CONFIRMED;
}

/* Whether the target has had the controller for longer than the timed wait allows. */
bool nka_wait_outlived(const struct nka_wait *wait)
{
	return !wait->stopped_by && wait->exists_at && wait->exists_at >= nka_wait_timed_end(wait);
}

/* Whether the time that a confirmed reset allows for an answer is running. */
bool nka_wait_checks_reset(const struct nka_wait *wait, ktime_t now)
{
	return wait->stopped_by == NKA_METHOD_CONFIRMED &&
	       now < ktime_add_ms(wait->stopped_at, NKA_ANSWER_TIMEOUT_MS);
}

static ktime_t end_after_stop(const struct nka_wait *wait)
{
	bool awaits_answer = wait->queried && nka_wait_heeds_query(wait);

	return ktime_add_ms(wait->stopped_at,
			    max(wait->proof_delay_ms, awaits_answer ? NKA_ANSWER_TIMEOUT_MS : 0));
}

/*
 * An "exists" cancels a confirmed reset, but not that reset's proof_delay_ms. Otherwise the
 * answer could end the wait sooner than no answer would.
 */
static ktime_t end_after_exists(const struct nka_wait *wait, ktime_t prolonged_to)
{
	ktime_t timed_end = nka_wait_timed_end(wait);
	ktime_t end = clamp(prolonged_to, timed_end, ktime_add_ms(timed_end, NKA_PROLONG_LIMIT_MS));

	if (!wait->stopped_at)
		return end;
	return max(end, ktime_add_ms(wait->stopped_at, wait->proof_delay_ms));
}

/* When the wait ends if the target goes on saying "exists". */
ktime_t nka_wait_limit(const struct nka_wait *wait)
{
	return end_after_exists(wait, KTIME_MAX);
}

/* When the wait ends, as things stand. */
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

/* Steps 2c to 2e. Returns whether this is the first such proof. */
bool nka_wait_noticed(struct nka_wait *wait, enum nka_method method, ktime_t now)
{
	if (wait->noticed_by)
		return false;
	wait->noticed_by = method;
	wait->noticed_at = now;
	return true;
}

/* No quiesce time follows these. Returns whether the wait now goes by this proof. */
bool nka_wait_stopped(struct nka_wait *wait, enum nka_method method, ktime_t now)
{
	if (method == NKA_METHOD_GONE ? !nka_wait_heeds_query(wait) : wait->stopped_by)
		return false;
	wait->stopped_by = method;
	wait->stopped_at = now;
	return true;
}

/* The target has the controller at @seen_at or later, and will be asked again. */
void nka_wait_exists(struct nka_wait *wait, ktime_t seen_at, ktime_t recheck_by)
{
	if (!nka_wait_heeds_query(wait))
		return;
	wait->stopped_by = NKA_METHOD_NONE;
	wait->exists_at = max(wait->exists_at, seen_at);
	wait->recheck_by = max(wait->recheck_by, recheck_by);
}

/* What has ended the wait, or NKA_METHOD_NONE while it lasts. Only a stop counts before step 1. */
enum nka_method nka_wait_run(const struct nka_wait *wait, ktime_t now)
{
	if (now < nka_wait_deadline(wait))
		return NKA_METHOD_NONE;
	if (wait->stopped_by)
		return wait->stopped_by;
	if (!wait->quiesce_known || nka_wait_outlived(wait))
		return NKA_METHOD_UNPROVEN;
	if (cut_short(wait))
		return wait->noticed_by;
	return wait->timeout_known ? NKA_METHOD_TIMED : NKA_METHOD_UNPROVEN;
}
