// SPDX-License-Identifier: GPL-2.0
/* Holds the commands of a lost association until its wait is over (section 9.6). */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/wait_bit.h>

#include <trace/events/nvme_keepalive.h>

#include "ctrl.h"
#include "report.h"

static atomic_t recoveries;

/* The link speaks only of the newest association. Older ones keep what they had. */
void nka_recovery_refresh(struct nka_assoc *assoc)
{
	struct nka_ctrl *ctrl = assoc->ctrl;
	struct nka_wait *wait = &assoc->wait;

	wait->ended = assoc->ended || assoc->drained;
	if (assoc != ctrl->assoc)
		return;

	wait->katt_ms = nka_katt_longest_ms(&assoc->katt);
	/* Section 3.9.2: an unconfirmed reset has stopped the timer, and perhaps nothing else. */
	wait->timer_runs = nka_katt_runs(&assoc->katt) && !assoc->disabled;
	wait->last_command = nka_link_last_command(ctrl->link);
	wait->last_restart = assoc->disabled ? wait->last_command :
					       nka_link_last_restart(ctrl->link);
	if (assoc->identified) {
		wait->traffic_based = assoc->identity.tbkas;
		wait->quiesce_ms = assoc->identity.cqt_ms ?: assoc->fallback_ms;
	} else {
		wait->traffic_based = true;
		wait->quiesce_ms = max_t(u32, ctrl->cqt_ms, assoc->fallback_ms);
	}
}

static bool protects(struct nka_assoc *assoc)
{
	struct nka_ctrl *ctrl = assoc->ctrl;

	/* A recovery that has begun is finished whatever the settings have become. */
	return assoc->recovering ||
	       (!ctrl->gone && ctrl->settings[NKA_SETTING_ENABLE] &&
		ctrl->settings[NKA_SETTING_RECOVERY] != NKA_RECOVERY_OFF);
}

bool nka_recovery_hold(void *owner, struct request *rq, enum nka_retry_class class)
{
	struct nka_ctrl *ctrl = owner;
	struct nka_assoc *assoc;

	guard(nka)();
	assoc = ctrl->assoc;
	if (!assoc || !protects(assoc))
		return false;

	nka_held_add(&assoc->held, rq, class);
	ctrl->stats[NKA_STAT_COMMANDS_HELD]++;
	if (!assoc->recovering) {
		nka_assoc_lose(assoc, nka_link_loss(ctrl->link), false);
		assoc->recovering = true;
		assoc->held_since = ktime_get();
		atomic_inc(&recoveries);
		nka_ctrl_kick(ctrl);
	}
	/* Something was in flight after all. */
	assoc->drained = false;
	trace_nvme_keepalive_hold(ctrl->instance, assoc->id, assoc->held.count, class);
	return true;
}

void nka_recovery_answered(void *owner, struct request *rq)
{
	struct nka_ctrl *ctrl = owner;
	struct nka_assoc *assoc;

	guard(nka)();
	list_for_each_entry(assoc, &ctrl->assocs, sibling)
		nka_held_remove(&assoc->held, rq);
	nka_ctrl_kick(ctrl);
}

/**
 * nka_recovery_proof() - there is evidence about a controller's state
 * @assoc: the association that it concerns
 * @method: the evidence
 * @source: the instance number of the controller that gave it, or -1
 */
void nka_recovery_proof(struct nka_assoc *assoc, enum nka_method method, int source)
{
	struct nka_wait *wait = &assoc->wait;
	bool first;

	if (method == NKA_METHOD_CCR || method == NKA_METHOD_CONFIRMED)
		first = nka_wait_stopped(wait, method);
	else
		first = !wait->stopped_by && nka_wait_noticed(wait, method, ktime_get());
	if (!first)
		return;

	assoc->source = source;
	trace_nvme_keepalive_proof(assoc->ctrl->instance, assoc->id, method, source);
	/* Whatever the proof, the controller will take no part in the teardown. */
	if (method != NKA_METHOD_CONFIRMED)
		nka_assoc_lose(assoc, NKA_LOSS_REPORTED, true);
	nka_ctrl_kick(assoc->ctrl);
}

void nka_recovery_stopped(void *owner)
{
	struct nka_ctrl *ctrl = owner;

	guard(nka)();
	if (ctrl->assoc)
		nka_recovery_proof(ctrl->assoc, NKA_METHOD_CONFIRMED, -1);
}

int nka_recovery_confirm_loss(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc;

	if (!nka_ctrl_recovering(ctrl)) {
		dev_warn_ratelimited(ctrl->dev,
				     "keepalive: confirm_loss: refused: no recovery is in progress\n");
		return -ESRCH;
	}
	list_for_each_entry(assoc, &ctrl->assocs, sibling)
		if (assoc->recovering)
			nka_recovery_proof(assoc, NKA_METHOD_FABRIC, -1);
	return 0;
}

static u64 remaining_ms(struct nka_assoc *assoc, ktime_t now)
{
	return DIV_ROUND_UP_ULL(max(nka_wait_deadline(&assoc->wait) - now, 0LL), NSEC_PER_MSEC);
}

static void report_wait(struct nka_assoc *assoc, ktime_t now)
{
	const struct nka_wait *wait = &assoc->wait;
	s64 origin_ms = max(ktime_ms_delta(now, nka_wait_origin(wait)), 0LL);
	const char *loss = nka_loss_word(assoc->loss);
	struct nka_ctrl *ctrl = assoc->ctrl;
	u64 wait_ms = remaining_ms(assoc, now);

	assoc->wait_reported = true;
	trace_nvme_keepalive_wait(ctrl->instance, assoc->id, assoc->held.count, wait, now);
	nka_log(ctrl, KERN_WARNING,
		"association lost (%s); holding %u command%s for up to %llu ms: %u x KATT %u ms from the last %s %lld ms ago, plus %s %u ms%s",
		loss, assoc->held.count, assoc->held.count == 1 ? "" : "s", wait_ms,
		nka_wait_factor(wait), wait->katt_ms,
		wait->traffic_based ? "command" : "Keep Alive", origin_ms,
		assoc->identity.cqt_ms ? "CQT" : "quiesce_fallback_ms", wait->quiesce_ms,
		wait->timer_runs ? "" : " (unproven: the controller's timer may be off)");
	nka_uevent(ctrl,
		   "NVME_KEEPALIVE=wait NVME_KEEPALIVE_LOSS=%s NVME_KEEPALIVE_HELD=%u NVME_KEEPALIVE_WAIT_MS=%llu",
		   loss, assoc->held.count, wait_ms);
}

static const char *const reasons[NKA_METHOD_COUNT] = {
	[NKA_METHOD_TIMED] = "the controller has timed out and quiesced",
	[NKA_METHOD_UNPROVEN] = "nothing shows that the controller has stopped",
	[NKA_METHOD_CCR_INITIATED] = "quiesced after a Cross-Controller Reset was begun through",
	[NKA_METHOD_LHC] = "quiesced after the loss appeared in the log of",
	[NKA_METHOD_FABRIC] = "quiesced after confirm_loss",
	[NKA_METHOD_CCR] = "Cross-Controller Reset succeeded through",
	[NKA_METHOD_CONFIRMED] = "the controller confirmed its reset or shutdown",
	[NKA_METHOD_ANSWERED] = "the controller answered them all",
};

static void report_release(struct nka_assoc *assoc, enum nka_method method, ktime_t now)
{
	bool proven = method == assoc->wait.stopped_by || method == assoc->wait.noticed_by;
	bool routine = method == NKA_METHOD_CONFIRMED || method == NKA_METHOD_ANSWERED;
	s64 waited_ms = ktime_ms_delta(now, assoc->held_since);
	struct nka_ctrl *ctrl = assoc->ctrl;
	char source[16] = "";

	if (!assoc->wait_reported && !routine)
		report_wait(assoc, now);

	ctrl->last_recovery = method;
	ctrl->last_source = proven ? assoc->source : -1;
	ctrl->stats[NKA_STAT_RECOVERIES + method]++;
	if (ctrl->last_source >= 0)
		snprintf(source, sizeof(source), "nvme%d", ctrl->last_source);

	trace_nvme_keepalive_release(ctrl->instance, assoc->id, assoc->held.count, method,
				     ctrl->last_source);
	nka_log(ctrl, routine ? KERN_INFO : KERN_WARNING,
		"wait over (%s) after %lld ms: %s%s%s; releasing %u command%s",
		nka_method_word(method), waited_ms, reasons[method], *source ? " " : "", source,
		assoc->held.count, assoc->held.count == 1 ? "" : "s");
	nka_uevent(ctrl,
		   "NVME_KEEPALIVE=released NVME_KEEPALIVE_METHOD=%s NVME_KEEPALIVE_SOURCE=%s NVME_KEEPALIVE_HELD=%u NVME_KEEPALIVE_WAIT_MS=%lld",
		   nka_method_word(method), *source ? source : "none", assoc->held.count,
		   waited_ms);
}

ktime_t nka_recovery_poll(struct nka_assoc *assoc, struct list_head *released, ktime_t now)
{
	enum nka_method method;

	if (!assoc->recovering)
		return KTIME_MAX;
	nka_recovery_refresh(assoc);
	method = assoc->held.count ? nka_wait_poll(&assoc->wait, now) : NKA_METHOD_ANSWERED;

	if (!method) {
		if (!assoc->wait.ended)
			return KTIME_MAX;
		if (!assoc->wait_reported)
			report_wait(assoc, now);
		return nka_wait_deadline(&assoc->wait);
	}

	/* A proof can come before teardown has cancelled everything. The rest follow quietly. */
	if (!assoc->concluded || !assoc->wait.stopped_by)
		report_release(assoc, method, now);
	nka_held_take(&assoc->held, released);
	assoc->recovering = false;
	assoc->wait_reported = false;
	assoc->concluded = true;
	if (atomic_dec_and_test(&recoveries))
		wake_up_var(&recoveries);
	return KTIME_MAX;
}

bool nka_ctrl_recovering(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc;

	list_for_each_entry(assoc, &ctrl->assocs, sibling)
		if (assoc->recovering)
			return true;
	return false;
}

/* At least 1 while anything is held: until an association ends, its deadline can move. */
u64 nka_recovery_remaining_ms(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc;
	u64 longest = 0;

	list_for_each_entry(assoc, &ctrl->assocs, sibling) {
		if (!assoc->recovering)
			continue;
		nka_recovery_refresh(assoc);
		longest = max3(longest, remaining_ms(assoc, ktime_get()), 1ULL);
	}
	return longest;
}

unsigned int nka_recovery_held(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc;
	unsigned int held = 0;

	list_for_each_entry(assoc, &ctrl->assocs, sibling)
		held += assoc->held.count;
	return held;
}

static bool ended_assoc_holds(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc;

	guard(nka)();
	list_for_each_entry(assoc, &ctrl->assocs, sibling)
		if (assoc->recovering && assoc->ended)
			return true;
	return false;
}

void nka_recovery_await_release(void *owner)
{
	struct nka_ctrl *ctrl = owner;

	wait_event_idle(ctrl->changed, !ended_assoc_holds(ctrl));
}

/* Before unloading, while every controller can still serve as a source. */
void nka_recovery_await_all(void)
{
	if (atomic_read(&recoveries))
		pr_info("unloading once the recoveries in progress are over\n");
	/* In steps, so that a long wait does not look like a hung task. */
	while (!wait_var_event_timeout(&recoveries, !atomic_read(&recoveries), HZ))
		;
}
