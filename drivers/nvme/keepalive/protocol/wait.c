// SPDX-License-Identifier: GPL-2.0
/*
 * When a lost controller can no longer execute anything: section 9.6.2.1.
 * The longest wait, 4 x 2^32 ms, is far from overflowing a ktime_t.
 */
#include <linux/minmax.h>

#include "wait.h"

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
ktime_t nka_wait_deadline(const struct nka_wait *wait)
{
	return (cut_short(wait) ? wait->noticed_at : timed_out_by(wait)) +
	       ms_to_ktime(wait->quiesce_ms);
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

/* No quiesce time follows these. Returns whether this is the first such proof. */
bool nka_wait_stopped(struct nka_wait *wait, enum nka_method method)
{
	if (wait->stopped_by)
		return false;
	wait->stopped_by = method;
	return true;
}

/* What has ended the wait, or NKA_METHOD_NONE while it lasts. Only a stop counts before step 1. */
enum nka_method nka_wait_poll(const struct nka_wait *wait, ktime_t now)
{
	if (wait->stopped_by)
		return wait->stopped_by;
	if (now < nka_wait_deadline(wait))
		return NKA_METHOD_NONE;
	if (!wait->quiesce_known)
		return NKA_METHOD_UNPROVEN;
	if (cut_short(wait))
		return wait->noticed_by;
	return wait->timeout_known ? NKA_METHOD_TIMED : NKA_METHOD_UNPROVEN;
}
