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
#include "recovery.h"

/* How much later than it really was an answer, or a broken connection, can seem to be */
#define ANSWER_BLUR_NS		(3 * TICK_NSEC)
#define TEARDOWN_BLUR_NS	(250 * NSEC_PER_MSEC)

static atomic_t recoveries;
static bool closed;	/* for unloading: nothing more is held */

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
	nka_refresh_wait(assoc);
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

/* Lets time pass. Returns the actions, of which it leaves the teardown's to the caller. */
unsigned int nka_recovery_tick(struct nka_assoc *assoc)
{
	unsigned int held = assoc->fsm.held, actions;

	if (assoc->fsm.loss)
		nka_refresh_wait(assoc);
	actions = nka_assoc_step(assoc, (struct nka_event) { NKA_EVENT_TICK });

	if (actions & NKA_DO_ANNOUNCE_WAIT)
		nka_announce_wait(assoc, held, ktime_get());
	if (actions & NKA_DO_ANNOUNCE_OVERDUE)
		nka_announce_queued_packets(assoc);
	if (actions & NKA_DO_ANNOUNCE_RELEASE)
		nka_announce_release(assoc, held, ktime_get());
	if (actions & NKA_DO_RELEASE) {
		nka_held_release(assoc->held);
		if (atomic_dec_and_test(&recoveries))
			wake_up_var(&recoveries);
	}
	return actions;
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
