// SPDX-License-Identifier: GPL-2.0
/*
 * Holds the commands of a lost association until its wait is over (section 9.6).
 * They come from hooks/complete.c, and hold/hold.c keeps and retries them.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/wait_bit.h>

#include <trace/events/nvme_keepalive.h>

#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "hold/hold.h"
#include "host/ctrl_info.h"
#include "host/sockets.h"
#include "host/traffic.h"
#include "recovery.h"

/* How much later than it really was an answer, or a broken connection, can seem to be */
#define ANSWER_BLUR_NS		(3 * TICK_NSEC)
#define TEARDOWN_BLUR_NS	(250 * NSEC_PER_MSEC)
/* The reset of a connection is itself a packet, so a close often takes another poll or two. */
#define USUAL_CLOSE_MS		50

static atomic_t recoveries;
static bool closed;	/* for unloading: nothing more is held */

/* Why the controller may not time out when expected, or NULL. */
static const char *why_timeout_unproven(const struct nka_assoc *assoc)
{
	const struct nka_katt *katt = &assoc->params.katt;

	if (!nka_sockets_all_found(assoc->sockets))
		return "the module cannot find its sockets";
	/* Section 3.9.2: an unconfirmed reset has stopped the timer, and perhaps nothing else. */
	if (!nka_katt_runs(katt) || assoc->fsm.disabled)
		return "the controller's timer may be off";
	if (!nka_katt_certain(katt))
		return "KATT is unconfirmed";
	return NULL;
}

/* Why the timed wait is only a guess, or NULL. */
const char *nka_recovery_why_unproven(const struct nka_assoc *assoc)
{
	return why_timeout_unproven(assoc) ?:
	       nka_params_cqt_confirmed(&assoc->params) ? NULL : "CQT is unconfirmed";
}

static u32 quiesce_ms(const struct nka_ctrl_params *params, u32 fallback_ms)
{
	if (nka_params_cqt_confirmed(params))
		return params->id_ctrl.cqt_ms ?: fallback_ms;
	return max_t(u32, params->longest_cqt_ms, fallback_ms);
}

static void set_terms(struct nka_wait *wait, const struct nka_assoc *assoc,
		      struct nka_quiesce quiesce)
{
	const struct nka_ctrl_params *params = &assoc->params;

	wait->katt_ms = nka_katt_longest_ms(&params->katt);
	wait->timeout_known = !why_timeout_unproven(assoc);
	wait->quiesce_known = nka_params_cqt_confirmed(params);
	wait->traffic_based = !params->identified || params->id_ctrl.tbkas;
	wait->quiesce_ms = max(quiesce_ms(params, quiesce.fallback_ms), quiesce.min_ms);
	wait->proof_delay_ms = quiesce.proof_delay_ms;
}

static u64 terms_ms(const struct nka_wait *wait)
{
	return (u64)nka_wait_factor(wait) * wait->katt_ms + wait->quiesce_ms;
}

/* The length of the timed wait that a loss would get now. */
u64 nka_recovery_wait_ms(const struct nka_assoc *assoc)
{
	struct nka_wait wait = {};

	set_terms(&wait, assoc, nka_settings_quiesce(assoc->ctrl->settings));
	return terms_ms(&wait);
}

static void refresh(struct nka_assoc *assoc)
{
	struct nka_ctrl *ctrl = assoc->ctrl;
	struct nka_assoc_fsm *fsm = &assoc->fsm;
	struct nka_wait *wait = &fsm->wait;

	/* What other associations learn can still lengthen a guess. */
	set_terms(wait, assoc, assoc->quiesce);
	/* The shadow speaks only of the newest association. */
	if (assoc != ctrl->assoc || !ctrl->shadow)
		return;

	fsm->heard_at = nka_traffic_last_heard(ctrl->shadow);
	wait->last_command = nka_traffic_last_command(ctrl->shadow);
	/* With its timer stopped, the last Keep Alive says nothing. */
	wait->last_restart = fsm->disabled ? wait->last_command :
					      nka_traffic_last_restart(ctrl->shadow);
}

static bool protects(struct nka_assoc *assoc)
{
	struct nka_ctrl *ctrl = assoc->ctrl;

	/* A recovery that has begun is finished whatever the settings have become. */
	if (nka_fsm_waiting(&assoc->fsm))
		return true;
	if (closed || ctrl->attach_state >= NKA_CTRL_DETACHED)
		return false;
	return assoc->recovery.committed ||
	       (ctrl->settings[NKA_SETTING_ENABLE] &&
		ctrl->settings[NKA_SETTING_RECOVERY] != NKA_RECOVERY_OFF);
}

/*
 * Before a setting changes, or the module lets the controller go. A loss counts from when
 * nvme-core leaves the live state, which can be long before a command is cancelled. Returns
 * whether such a loss has begun; its commands will then be held whatever follows.
 */
bool nka_recovery_commit(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc = ctrl->assoc;

	if (!assoc || !ctrl->shadow || assoc->fsm.reached < NKA_ASSOC_LIVE ||
	    assoc->fsm.state >= NKA_ASSOC_CLOSING)
		return false;
	if (assoc->fsm.state > NKA_ASSOC_LIVE || nka_shadow_teardown_begun(ctrl->shadow))
		assoc->recovery.committed = protects(assoc);
	return assoc->recovery.committed;
}

/* Returns whether the command is now held. */
bool nka_recovery_hold(struct nka_assoc *assoc, const struct nka_lost_cmd *lost)
{
	struct nka_ctrl *ctrl = assoc->ctrl;
	unsigned int actions;

	if (!protects(assoc))
		return false;
	actions = nka_assoc_step(assoc, (struct nka_event) {
		.type = lost->kernel_admin ? NKA_EVENT_KERNEL_ADMIN_LOST : NKA_EVENT_COMMAND_LOST,
		.loss = nka_shadow_loss(ctrl->shadow),
	});
	if (!(actions & NKA_DO_HOLD))
		return false;

	if (actions & NKA_DO_BEGIN_WAIT) {
		assoc->recovery.held_since = ktime_get();
		assoc->recovery.logged_end = 0;
		atomic_inc(&recoveries);
	}
	nka_held_add(assoc->held, lost);
	ctrl->stats[NKA_STAT_COMMANDS_HELD]++;
	trace_nvme_keepalive_hold(ctrl->instance, assoc->id, assoc->fsm.held, lost->class);
	return true;
}

/* Returns whether the request is no longer held. */
bool nka_recovery_answered(struct nka_ctrl *ctrl, struct request *rq)
{
	struct nka_assoc *assoc;
	bool may_complete = false;

	list_for_each_entry(assoc, &ctrl->assocs, sibling)
		if (nka_held_remove(assoc->held, rq, &may_complete) && assoc->fsm.held)
			nka_assoc_step(assoc, (struct nka_event) { NKA_EVENT_ANSWERED });
	nka_ctrl_kick(ctrl);
	return may_complete;
}

/**
 * nka_recovery_note() - there is evidence about a controller's state
 * @assoc: the association that it concerns
 * @event: the evidence
 * @source: the instance number of the controller that gave it, or -1
 */
void nka_recovery_note(struct nka_assoc *assoc, struct nka_event event, int source)
{
	const struct nka_wait *wait = &assoc->fsm.wait;

	if (!(nka_assoc_step(assoc, event) & NKA_DO_NOTE_PROOF))
		return;
	assoc->recovery.source = source;
	trace_nvme_keepalive_proof(assoc->ctrl->instance, assoc->id,
				   wait->stopped_by ?: wait->noticed_by, source);
}

int nka_recovery_confirm_loss(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc;

	if (!nka_ctrl_recovering(ctrl)) {
		nka_warn(ctrl, "confirm_loss: refused: no recovery is in progress");
		return -ESRCH;
	}
	list_for_each_entry(assoc, &ctrl->assocs, sibling)
		if (nka_fsm_waiting(&assoc->fsm))
			nka_recovery_proof(assoc, NKA_METHOD_FABRIC, -1);
	return 0;
}

/* A moment at which it must still have been working. */
static ktime_t worked_until(const struct nka_assoc_fsm *fsm)
{
	ktime_t heard = fsm->heard_at - ANSWER_BLUR_NS;

	if (fsm->loss == NKA_LOSS_KEEPALIVE || fsm->loss == NKA_LOSS_IO_TIMEOUT ||
	    fsm->loss == NKA_LOSS_REPORTED)
		return heard;
	return max(heard, (fsm->loss ? fsm->lost_at : ktime_get()) - TEARDOWN_BLUR_NS);
}

/* The transport has torn it down. The shadow is about to speak of the next one. */
void nka_recovery_ended(struct nka_assoc *assoc)
{
	struct nka_subsys *subsys = assoc->member.subsys;
	struct nka_assoc *other;
	ktime_t until;

	nka_assoc_step(assoc, (struct nka_event) { NKA_EVENT_ENDED });
	refresh(assoc);
	if (!subsys || assoc->fsm.reached < NKA_ASSOC_LIVE)
		return;
	until = worked_until(&assoc->fsm);
	list_for_each_entry(other, &subsys->roles[NKA_ROLE_WAITING], member.roles[NKA_ROLE_WAITING]) {
		/* They are in the order in which they began. */
		if (other->recovery.held_since >= until)
			break;
		if (other != assoc)
			nka_held_missed_a_path(other->held, other->ctrl == assoc->ctrl);
	}
}

static u64 ms_until(ktime_t deadline, ktime_t now)
{
	return DIV_ROUND_UP_ULL(max(deadline - now, 0LL), NSEC_PER_MSEC);
}

static const char *quiesce_name(const struct nka_assoc *assoc)
{
	const struct nka_wait *wait = &assoc->fsm.wait;
	u32 fallback_ms = assoc->quiesce.fallback_ms;

	if (wait->quiesce_ms > quiesce_ms(&assoc->params, fallback_ms))
		return "quiesce_min_ms";
	if (wait->quiesce_known && assoc->params.id_ctrl.cqt_ms)
		return "CQT";
	return wait->quiesce_ms > fallback_ms ? "the longest CQT seen," : "quiesce_fallback_ms";
}

/* The log has named @end. nka_recovery_correct_log() corrects the log if the wait lasts longer. */
void nka_recovery_logged_end(struct nka_assoc *assoc, ktime_t end)
{
	assoc->recovery.logged_end = end;
	assoc->recovery.logged_terms_ms = terms_ms(&assoc->fsm.wait);
}

static ktime_t expected_end(const struct nka_wait *wait, ktime_t now)
{
	return max3(nka_wait_timed_end(wait), nka_wait_deadline(wait), now);
}

static ktime_t end_to_announce(const struct nka_assoc_fsm *fsm, ktime_t now)
{
	ktime_t end = expected_end(&fsm->wait, now);

	return fsm->state == NKA_ASSOC_CLOSING ? ktime_add_ms(end, USUAL_CLOSE_MS) : end;
}

/* Like the line at the release, the log counts from the first held command; the uevent from now. */
static void announce_wait(struct nka_assoc *assoc, unsigned int held, ktime_t now)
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
	nka_recovery_logged_end(assoc, end);
	trace_nvme_keepalive_wait(ctrl->instance, assoc->id, held, wait, now);
	nka_printk(ctrl, KERN_WARNING,
		"association lost (%s); holding %u command%s for up to %llu ms%s: %u x KATT %u ms from %s %lld ms ago, plus %s %u ms%s%s%s",
		loss, held, held == 1 ? "" : "s", wait_ms, so_far,
		nka_wait_factor(wait), wait->katt_ms,
		late_close ? "KATT before the close," :
		wait->traffic_based ? "the last command" : "the last Keep Alive", origin_ms,
		quiesce_name(assoc), wait->quiesce_ms,
		why_unproven ? " (unproven: " : "", why_unproven ?: "", why_unproven ? ")" : "");
	nka_uevent(ctrl,
		   "NVME_KEEPALIVE=wait NVME_KEEPALIVE_LOSS=%s NVME_KEEPALIVE_HELD=%u NVME_KEEPALIVE_WAIT_MS=%llu",
		   loss, held, ms_until(expected_end(wait, now), now));
}

static void announce_queued_packets(struct nka_assoc *assoc)
{
	if (assoc->recovery.logged_queued)
		return;
	assoc->recovery.logged_queued = true;
	nka_printk(assoc->ctrl, KERN_WARNING,
		"packets of the lost association are still queued in the host; waiting longer");
}

/* Returns why the wait lasts beyond what the log has said, and sets @end to its new limit. */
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
	if (terms_ms(wait) > assoc->recovery.logged_terms_ms)
		return "another association has shown a longer KATT or CQT";
	if (nka_wait_origin(wait) != nka_wait_last_submitted(wait))
		return "the connections closed late";
	return "the timed wait applies";
}

/*
 * Keeps the log true. A deadline can move many times, and a proof can still end the wait early,
 * so nothing is said until the wait has reached the end that the log has named.
 */
ktime_t nka_recovery_correct_log(struct nka_assoc *assoc, ktime_t now)
{
	const struct nka_assoc_fsm *fsm = &assoc->fsm;
	const char *reason;
	ktime_t end;

	if (!nka_fsm_waiting(fsm) || !assoc->recovery.logged_end)
		return KTIME_MAX;
	if (now < assoc->recovery.logged_end)
		return assoc->recovery.logged_end;
	/* No end can be named before the close. */
	if (fsm->state != NKA_ASSOC_CLOSED && !fsm->wait.stopped_by) {
		announce_queued_packets(assoc);
		return KTIME_MAX;
	}
	/* A proof has come since the last tick, and the next tick releases the commands. */
	if (nka_wait_deadline(&fsm->wait) <= ktime_get())
		return KTIME_MAX;

	reason = reason_for_growth(assoc, &end);
	nka_recovery_logged_end(assoc, end);
	nka_printk(assoc->ctrl, KERN_WARNING,
		"the wait has grown: %s; holding %u command%s for up to %llu ms in all", reason,
		fsm->held, fsm->held == 1 ? "" : "s", ms_until(end, assoc->recovery.held_since));
	return end;
}

static void announce_release(struct nka_assoc *assoc, unsigned int held, ktime_t now)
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
		nka_method_str(method), waited_ms, nka_methods[method].reason, *source ? " " : "", source,
		held, held == 1 ? "" : "s");
	nka_uevent(ctrl,
		   "NVME_KEEPALIVE=released NVME_KEEPALIVE_METHOD=%s NVME_KEEPALIVE_SOURCE=%s NVME_KEEPALIVE_HELD=%u NVME_KEEPALIVE_WAIT_MS=%lld",
		   nka_method_str(method), *source ? source : "none", held, waited_ms);
}

/* Lets time pass. Returns the actions, of which it leaves the teardown's to the caller. */
unsigned int nka_recovery_tick(struct nka_assoc *assoc)
{
	unsigned int held = assoc->fsm.held, actions;

	if (assoc->fsm.loss)
		refresh(assoc);
	actions = nka_assoc_step(assoc, (struct nka_event) { NKA_EVENT_TICK });

	if (actions & NKA_DO_ANNOUNCE_WAIT)
		announce_wait(assoc, held, ktime_get());
	if (actions & NKA_DO_ANNOUNCE_OVERDUE)
		announce_queued_packets(assoc);
	if (actions & NKA_DO_ANNOUNCE_RELEASE)
		announce_release(assoc, held, ktime_get());
	if (actions & NKA_DO_RELEASE) {
		nka_held_release(assoc->held);
		if (atomic_dec_and_test(&recoveries))
			wake_up_var(&recoveries);
	}
	return actions;
}

/* At least 1 while anything is held: until an association is closed, its deadline can move. */
u64 nka_recovery_remaining_ms(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc;
	u64 longest = 0;

	list_for_each_entry(assoc, &ctrl->assocs, sibling) {
		if (!nka_fsm_waiting(&assoc->fsm))
			continue;
		refresh(assoc);
		longest = max3(longest, ms_until(nka_wait_deadline(&assoc->fsm.wait), ktime_get()),
			       1ULL);
	}
	return longest;
}

unsigned int nka_recovery_held(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc;
	unsigned int held = 0;

	list_for_each_entry(assoc, &ctrl->assocs, sibling)
		held += assoc->fsm.held;
	return held;
}

/* The controller has been removed while it waits. */
void nka_recovery_announce_removal(struct nka_ctrl *ctrl)
{
	u64 remaining_ms = nka_recovery_remaining_ms(ctrl);
	ktime_t end = ktime_add_ms(ktime_get(), remaining_ms);
	unsigned int held = nka_recovery_held(ctrl);
	struct nka_assoc *assoc;

	nka_printk(ctrl, KERN_WARNING, "still holding %u command%s for up to %llu ms", held,
		held == 1 ? "" : "s", remaining_ms);
	/* After a proof, this can be sooner than the end that the log has named before. */
	list_for_each_entry(assoc, &ctrl->assocs, sibling)
		assoc->recovery.logged_end = min(assoc->recovery.logged_end, end);
}

static bool nka_recovery_any(void)
{
	return atomic_read(&recoveries);
}

/* For unloading. If nothing is held, nothing will be from now on, and this returns true. */
bool nka_recovery_close(void)
{
	u64 checked_at_ns = ktime_get_ns();

	if (nka_any_io(nka_hold_may_need_request))
		return false;
	guard(nka)();
	closed = !nka_recovery_any() && nka_holds_close(checked_at_ns);
	return closed;
}

/* Before unloading, while every controller can still serve as a source. */
void nka_recovery_await_all(void)
{
	if (nka_recovery_any())
		pr_info("unloading once the recoveries in progress are over\n");
	/* In steps, so that a long wait does not look like a hung task. */
	while (!wait_var_event_timeout(&recoveries, !nka_recovery_any(), HZ))
		;
}
