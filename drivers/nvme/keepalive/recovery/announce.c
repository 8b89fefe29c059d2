// SPDX-License-Identifier: GPL-2.0
/*
 * Tells the user about a recovery wait, through kernel log lines, uevents and values for sysfs.
 *
 * A wait normally gets two lines: "association lost", which says how long the commands will be held
 * at most, and "wait over". If the wait outlasts the end that the kernel log has named,
 * nka_recovery_correct_log() prints the reason and the new end. Nothing here decides when a wait
 * ends. Every function runs under nka_lock.
 */
#include <trace/events/nvme_keepalive.h>

#include "announce.h"
#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "wait_length.h"

/*
 * How long an association usually stays in NKA_ASSOC_CLOSING. An association stays in that state
 * until all its packets have left the host, including the TCP reset that closes each connection. So
 * the work item often has to check the sockets two or three times.
 */
#define USUAL_CLOSE_MS		50

static u64 ms_until(ktime_t deadline, ktime_t now)
{
	return DIV_ROUND_UP_ULL(max(deadline - now, 0LL), NSEC_PER_MSEC);
}

/*
 * Returns the name of the setting or field that has determined the wait's quiesce time. The name
 * goes into the "association lost" line of the kernel log.
 */
static const char *quiesce_origin_str(const struct nka_assoc *assoc)
{
	const struct nka_wait *wait = &assoc->fsm.wait;
	u32 fallback_ms = assoc->quiesce.fallback_ms;

	if (wait->quiesce_ms > nka_cqt_or_fallback_ms(&assoc->params, fallback_ms))
		return "quiesce_min_ms";
	if (wait->quiesce_known && assoc->params.id_ctrl.cqt_ms)
		return "CQT";
	return wait->quiesce_ms > fallback_ms ? "the longest CQT seen," : "quiesce_fallback_ms";
}

/**
 * nka_recovery_set_logged_end() - record the end of the wait that the kernel log has named
 * @assoc: the waiting association
 * @end: the latest time at which the wait ends, according to the line that is being printed
 *
 * If the wait lasts beyond @end, nka_recovery_correct_log() prints a correction.
 *
 * Context: Any context. The caller holds nka_lock.
 */
void nka_recovery_set_logged_end(struct nka_assoc *assoc, ktime_t end)
{
	lockdep_assert_held(&nka_lock);
	assoc->recovery.logged_end = end;
	assoc->recovery.logged_timed_ms = nka_timed_wait_ms(&assoc->fsm.wait);
}

static ktime_t expected_end(const struct nka_wait *wait, ktime_t now)
{
	return max3(nka_wait_timed_end(wait), nka_wait_deadline(wait), now);
}

/*
 * Returns the end of the wait that the kernel log should name. The deadline can still move later
 * while the connections are closing, so add USUAL_CLOSE_MS in that state. An ordinary wait then
 * ends within the named time, and the kernel log needs no correction.
 */
static ktime_t end_to_announce(const struct nka_assoc_fsm *fsm, ktime_t now)
{
	ktime_t end = expected_end(&fsm->wait, now);

	return fsm->state == NKA_ASSOC_CLOSING ? ktime_add_ms(end, USUAL_CLOSE_MS) : end;
}

/*
 * Prints the "association lost" line and sends the "wait" uevent. Both give a length for the wait.
 * In the log line, the length counts from when the first command was held, as it does in the later
 * "wait over" line. In the uevent, the length counts from @now.
 */
void nka_announce_wait(struct nka_assoc *assoc, unsigned int held, ktime_t now)
{
	const struct nka_wait *wait = &assoc->fsm.wait;
	s64 origin_ms = max(ktime_ms_delta(now, nka_wait_origin(wait)), 0LL);
	bool late_close = nka_wait_origin(wait) != nka_wait_last_submitted(wait);
	const char *loss = nka_loss_str(assoc->fsm.loss);
	const char *why_unproven = nka_recovery_why_unproven(assoc);
	struct nka_ctrl *ctrl = assoc->ctrl;
	ktime_t end = end_to_announce(&assoc->fsm, now);
	u64 wait_ms = ms_until(end, assoc->recovery.held_since);
	s64 held_ms = ktime_ms_delta(now, assoc->recovery.held_since);
	char so_far[40] = "";

	if (held_ms > USUAL_CLOSE_MS)
		snprintf(so_far, sizeof(so_far), " (%lld ms so far)", held_ms);
	nka_recovery_set_logged_end(assoc, end);
	trace_nvme_keepalive_wait(ctrl->instance, assoc->id, held, wait, now);
	nka_printk(ctrl, KERN_WARNING,
		   "association lost (%s); holding %u command%s for up to %llu ms%s: %u x KATT %u ms from %s %lld ms ago, plus %s %u ms%s%s%s",
		   loss, held, held == 1 ? "" : "s", wait_ms, so_far,
		   nka_wait_factor(wait), wait->katt_ms,
		   late_close ? "KATT before the close," :
		   wait->traffic_based ? "the last command" : "the last Keep Alive", origin_ms,
		   quiesce_origin_str(assoc), wait->quiesce_ms,
		   why_unproven ? " (unproven: " : "", why_unproven ?: "", why_unproven ? ")" : "");
	nka_uevent(ctrl,
		   "NVME_KEEPALIVE=wait NVME_KEEPALIVE_LOSS=%s NVME_KEEPALIVE_HELD=%u NVME_KEEPALIVE_WAIT_MS=%llu",
		   loss, held, ms_until(expected_end(wait, now), now));
}

/*
 * Warns that the wait goes on because packets of @assoc are still queued in the host. Each
 * association gets this warning only once.
 */
void nka_announce_queued_packets(struct nka_assoc *assoc)
{
	if (assoc->recovery.logged_queued)
		return;
	assoc->recovery.logged_queued = true;
	nka_printk(assoc->ctrl, KERN_WARNING,
		   "packets of the lost association are still queued in the host; waiting longer");
}

/*
 * Returns a phrase that says why the wait has outlasted the end that the kernel log has named. Sets
 * @end to the latest time at which the wait is now expected to end.
 */
static const char *reason_for_growth(const struct nka_assoc *assoc, ktime_t *end)
{
	const struct nka_wait *wait = &assoc->fsm.wait;

	*end = nka_wait_deadline(wait);
	if (wait->stopped_by && *end == ktime_add_ms(wait->stopped_at, wait->proof_delay_ms))
		return "proof_delay_ms follows a late proof";
	if (wait->stopped_by)
		return "the target is being asked about a confirmed reset";
	if (*end > nka_wait_timed_end(wait)) {
		*end = nka_wait_limit(wait);
		return "the target still had the lost controller";
	}
	if (nka_timed_wait_ms(wait) > assoc->recovery.logged_timed_ms)
		return "another association has shown a longer KATT or CQT";
	if (nka_wait_origin(wait) != nka_wait_last_submitted(wait))
		return "the connections closed late";
	return "the timed wait applies";
}

/**
 * nka_recovery_correct_log() - tell the kernel log if a wait lasts longer than was announced
 * @assoc: any association
 * @now: the current time
 *
 * A deadline can move many times, and a proof can still end the wait early. So nothing is printed
 * until the wait has actually reached the end that the kernel log last named.
 *
 * Context: The controller's work item, under nka_lock.
 * Return: when to call this function again, or KTIME_MAX if no call is due.
 */
ktime_t nka_recovery_correct_log(struct nka_assoc *assoc, ktime_t now)
{
	const struct nka_assoc_fsm *fsm = &assoc->fsm;
	const char *reason;
	ktime_t end;

	lockdep_assert_held(&nka_lock);
	if (!nka_fsm_waiting(fsm) || !assoc->recovery.logged_end)
		return KTIME_MAX;
	if (now < assoc->recovery.logged_end)
		return assoc->recovery.logged_end;
	/*
	 * Until the connections are closed, a timed wait has no final deadline. So only warn that
	 * packets are still queued, and do not name a new end.
	 */
	if (fsm->state != NKA_ASSOC_CLOSED && !fsm->wait.stopped_by) {
		nka_announce_queued_packets(assoc);
		return KTIME_MAX;
	}
	/*
	 * Print nothing if the deadline has passed, because the next nka_recovery_tick() will
	 * release the commands. The deadline can have passed after the last call of that function,
	 * for example because a proof has just come.
	 */
	if (nka_wait_deadline(&fsm->wait) <= ktime_get())
		return KTIME_MAX;

	reason = reason_for_growth(assoc, &end);
	nka_recovery_set_logged_end(assoc, end);
	nka_printk(assoc->ctrl, KERN_WARNING,
		   "the wait has grown: %s; holding %u command%s for up to %llu ms in all", reason,
		   fsm->held, fsm->held == 1 ? "" : "s", ms_until(end, assoc->recovery.held_since));
	return end;
}

/*
 * Prints the "wait over" line, sends the "released" uevent, and records for sysfs how the wait
 * ended.
 */
void nka_announce_release(struct nka_assoc *assoc, unsigned int held, ktime_t now)
{
	const struct nka_wait *wait = &assoc->fsm.wait;
	enum nka_method method = assoc->fsm.released_by;
	bool proven = method == wait->stopped_by || method == wait->noticed_by;
	s64 waited_ms = ktime_ms_delta(now, assoc->recovery.held_since);
	struct nka_ctrl *ctrl = assoc->ctrl;
	char source[16] = "";

	ctrl->last_recovery = method;
	ctrl->last_source = proven ? assoc->recovery.source : -1;
	ctrl->stats[NKA_STAT_RECOVERIES + method]++;
	if (ctrl->last_source >= 0)
		snprintf(source, sizeof(source), "nvme%d", ctrl->last_source);

	trace_nvme_keepalive_release(ctrl->instance, assoc->id, held, method, ctrl->last_source);
	nka_printk(ctrl, nka_methods[method].routine ? KERN_INFO : KERN_WARNING,
		   "wait over (%s) after %lld ms: %s%s%s; releasing %u command%s",
		   nka_method_str(method), waited_ms, nka_methods[method].reason,
		   *source ? " " : "", source, held, held == 1 ? "" : "s");
	nka_uevent(ctrl,
		   "NVME_KEEPALIVE=released NVME_KEEPALIVE_METHOD=%s NVME_KEEPALIVE_SOURCE=%s NVME_KEEPALIVE_HELD=%u NVME_KEEPALIVE_WAIT_MS=%lld",
		   nka_method_str(method), *source ? source : "none", held, waited_ms);
}

/**
 * nka_recovery_remaining_ms() - the time until all of a controller's waits are expected to be over
 * @ctrl: the controller
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: the time in milliseconds, or 0 if no association of @ctrl is waiting. During a wait the
 * result is at least 1, even past the deadline, because the deadline can still move until the
 * association's connections are closed.
 */
u64 nka_recovery_remaining_ms(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc;
	u64 longest = 0;

	lockdep_assert_held(&nka_lock);
	list_for_each_entry(assoc, &ctrl->assocs, ctrl_node) {
		if (!nka_fsm_waiting(&assoc->fsm))
			continue;
		nka_refresh_wait(assoc);
		longest = max3(longest, ms_until(nka_wait_deadline(&assoc->fsm.wait), ktime_get()),
			       1ULL);
	}
	return longest;
}

/**
 * nka_recovery_held() - count the commands that are waiting for a controller's recovery
 * @ctrl: the controller
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: the number of held commands, over all associations of @ctrl.
 */
unsigned int nka_recovery_held(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc;
	unsigned int held = 0;

	lockdep_assert_held(&nka_lock);
	list_for_each_entry(assoc, &ctrl->assocs, ctrl_node)
		held += assoc->fsm.held;
	return held;
}

/**
 * nka_recovery_announce_removal() - tell the kernel log that a wait outlives its controller
 * @ctrl: a controller that nvme-core has removed while it still has held commands
 *
 * Context: Any context. The caller holds nka_lock.
 */
void nka_recovery_announce_removal(struct nka_ctrl *ctrl)
{
	u64 remaining_ms = nka_recovery_remaining_ms(ctrl);
	ktime_t end = ktime_add_ms(ktime_get(), remaining_ms);
	unsigned int held = nka_recovery_held(ctrl);
	struct nka_assoc *assoc;

	lockdep_assert_held(&nka_lock);
	nka_printk(ctrl, KERN_WARNING, "still holding %u command%s for up to %llu ms", held,
		   held == 1 ? "" : "s", remaining_ms);
	/*
	 * The line just printed names an end for the waits. After a proof, that end can be sooner
	 * than the end which an earlier line named. Record the sooner of the two, so that
	 * nka_recovery_correct_log() prints a correction if a wait lasts longer.
	 */
	list_for_each_entry(assoc, &ctrl->assocs, ctrl_node)
		assoc->recovery.logged_end = min(assoc->recovery.logged_end, end);
}
