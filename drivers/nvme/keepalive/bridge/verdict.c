// SPDX-License-Identifier: GPL-2.0
/*
 * Whether a command whose wait is over is sent now, later or never. Left to nvme-core,
 * it would take the first path to come back, before anybody has checked that its NSID
 * still names the same namespace.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include "compat.h"
#include "identity.h"
#include "verdict.h"

#define SOON_MS		5
#define AWAY_MS		100
/* Beyond admin_timeout, which ends a scan that is merely unanswered */
#define SCAN_GRACE_S	10

static bool unloading;

/* From now on, what has no path is left to nvme-core. */
void nka_stop_awaiting_paths(void)
{
	WRITE_ONCE(unloading, true);
	nka_identities_limit_progress();
}

/* The stock driver's retry would have used it, so fast_io_fail_tmo must not fail this one. */
void nka_judge_missed_a_path(struct nka_judge *judge, bool own_controller)
{
	WRITE_ONCE(judge->missed_any, true);
	if (own_controller)
		WRITE_ONCE(judge->missed_own, true);
}

/* A scan may rightly be long, or be stuck behind a request that is still held. */
void nka_judge_begin_round(struct nka_judge *judge, bool scans_may_be_stuck)
{
	unsigned int progress = nka_identities_progress();
	unsigned long now = jiffies;

	if (judge->scan_progress != progress || scans_may_be_stuck ||
	    !(judge->met_scan || judge->met_freeze))
		judge->scan_deadline = now + (READ_ONCE(admin_timeout) + SCAN_GRACE_S) * HZ;
	/* A scan freezes queues itself, so that only stops the clock. */
	else if (!judge->met_scan)
		judge->scan_deadline += now - judge->round_began;
	judge->round_began = now;
	judge->scan_progress = progress;
	judge->met_scan = false;
	judge->met_freeze = false;
	judge->next_ms = 0;
}

enum nka_verdict nka_give_up(struct gendisk *disk, const char *why)
{
	pr_warn_ratelimited("%s: failing a held command: %s\n", disk->disk_name, why);
	return NKA_FAIL;
}

static enum nka_verdict later(struct nka_judge *judge, unsigned int ms)
{
	judge->next_ms = min_not_zero(judge->next_ms, ms);
	return NKA_LATER;
}

/* Often at first: the proof that ended the wait may have come from a reconnect under way. */
static enum nka_verdict await_a_path(struct nka_judge *judge)
{
	ktime_t now = ktime_get();

	judge->away_since = judge->away_since ?: now;
	return later(judge, clamp_t(s64, ktime_ms_delta(now, judge->away_since) / 4, SOON_MS,
				    AWAY_MS));
}

enum nka_verdict nka_judge_disk(struct nka_judge *judge, struct gendisk *disk, enum nka_reach reach)
{
	bool one_path = queue_is_mq(disk->queue);

	switch (reach) {
	case NKA_REACH_GONE:
		return nka_give_up(disk, "the namespace has gone");
	case NKA_REACH_GIVEN_UP:
		if (!(one_path ? READ_ONCE(judge->missed_own) : READ_ONCE(judge->missed_any)))
			return nka_give_up(disk, "fast_io_fail_tmo has run out");
		fallthrough;
	case NKA_REACH_AWAY:
		return READ_ONCE(unloading) ? NKA_SEND : await_a_path(judge);
	case NKA_REACH_UNCHECKED:
		judge->met_scan = true;
		nka_judge_missed_a_path(judge, one_path);
		/* Identify may keep failing, or the scan wait for a filesystem, and so for us. */
		if (time_after(jiffies, judge->scan_deadline))
			return nka_give_up(disk, "no scan confirms that the namespace is the same");
		return later(judge, SOON_MS);
	case NKA_REACH_FROZEN:
		judge->met_freeze = true;
		return later(judge, SOON_MS);
	default:
		return NKA_SEND;
	}
}
