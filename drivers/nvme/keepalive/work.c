// SPDX-License-Identifier: GPL-2.0
/* The work item that does everything for a controller. */
#include <trace/events/nvme_keepalive.h>

#include "ctrl/assoc.h"
#include "ctrl/selfcheck.h"
#include "host/ctrl_info.h"
#include "host/disconnect.h"
#include "host/sockets.h"
#include "query/schedule.h"
#include "recovery/log_read.h"
#include "removed_ctrl.h"
#include "sysfs.h"
#include "work.h"

/**
 * struct chores - what has been decided under the lock, and may sleep
 * @shadow: stays until the work item has finished
 * @to_submit: one bit for each slot
 * @to_disconnect: the newest association, if it has to be ended
 * @force: without waiting for the controller
 * @to_read: the newest association, if pages of its logs have come
 * @to_query: the newest association, if it needs its struct nka_query
 * @to_free: associations
 */
struct deferred {
	struct nka_shadow *shadow;
	unsigned long to_submit;
	struct nka_assoc *to_disconnect;
	bool force;
	struct nka_assoc *to_read;
	struct nka_assoc *to_query;
	struct list_head to_free;
};

static void notify_state(struct nka_ctrl *ctrl)
{
	enum nka_state state = nka_ctrl_state(ctrl);

	if (state == ctrl->state)
		return;
	ctrl->state = state;
	trace_nvme_keepalive_state(ctrl->instance, state);
	nka_sysfs_notify_state(ctrl);
}

static ktime_t poll_assoc(struct nka_assoc *assoc, struct deferred *deferred, ktime_t now)
{
	unsigned int actions = nka_recovery_tick(assoc);
	ktime_t next;

	nka_update_roles(assoc);
	next = nka_ccr_send_run(assoc, now);
	next = min(next, nka_query_run(assoc, now));
	next = min(next, nka_recovery_correct_log(assoc, now));
	if (assoc != assoc->ctrl->assoc && !nka_fsm_waiting(&assoc->fsm)) {
		nka_query_free(assoc);
		nka_assoc_remove(assoc, &deferred->to_free);
		return KTIME_MAX;
	}
	if (actions & NKA_DO_DISCONNECT && assoc->ctrl->attach_state < NKA_CTRL_DETACHED) {
		deferred->to_disconnect = assoc;
		deferred->force = actions & NKA_DO_FORCE;
	}
	return min(nka_fsm_next(&assoc->fsm, now), next);
}

static void decide(struct nka_ctrl *ctrl, struct deferred *deferred)
{
	ktime_t now = ktime_get(), next = KTIME_MAX;
	struct nka_assoc *assoc, *following;

	if (ctrl->attach_state < NKA_CTRL_DETACHED) {
		nka_selfcheck_run(ctrl);
		next = nka_withhold_run(ctrl, now);
		next = min(next, nka_kato_run(ctrl, now));
		next = min(next, nka_params_run(ctrl, now));
		next = min(next, nka_keepalive_run(ctrl, now));
	}
	list_for_each_entry_safe(assoc, following, &ctrl->assocs, sibling)
		next = min(next, poll_assoc(assoc, deferred, now));
	if (ctrl->attach_state < NKA_CTRL_DETACHED) {
		next = min(next, nka_aen_run(ctrl, now));
		next = min(next, nka_logs_run(ctrl, now));
	}
	next = min(next, nka_admin_cmds_run(ctrl, &deferred->to_submit, now));
	deferred->shadow = ctrl->shadow;
	if (ctrl->assoc && nka_logs_have_pages(ctrl->assoc, now))
		deferred->to_read = ctrl->assoc;
	if (nka_query_needs_creating(ctrl->assoc))
		deferred->to_query = ctrl->assoc;

	if (ctrl->attach_state < NKA_CTRL_DETACHED)
		notify_state(ctrl);
	if (ctrl->attach_state == NKA_CTRL_REMOVED && !nka_ctrl_recovering(ctrl))
		nka_removed_ctrl_finished(ctrl);

	if (next == KTIME_MAX)
		hrtimer_try_to_cancel(&ctrl->hrtimer);
	else
		hrtimer_start(&ctrl->hrtimer, next, HRTIMER_MODE_ABS_HARD);
}

/* Section 9.6.2.1 step 1. Only this work item frees an association while it may run. */
static void close_connections(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc;

	spin_lock_irq(&nka_lock);
	list_for_each_entry(assoc, &ctrl->assocs, sibling) {
		bool closed;

		if (assoc->fsm.state != NKA_ASSOC_CLOSING)
			continue;
		spin_unlock_irq(&nka_lock);
		closed = nka_sockets_close(assoc->sockets);
		spin_lock_irq(&nka_lock);
		if (closed)
			nka_assoc_step(assoc, (struct nka_event) { NKA_EVENT_CLOSED });
	}
	spin_unlock_irq(&nka_lock);
}

static void run(struct work_struct *work)
{
	struct nka_ctrl *ctrl = container_of(work, struct nka_ctrl, work);
	struct deferred deferred = { .to_free = LIST_HEAD_INIT(deferred.to_free) };
	unsigned int id;

	close_connections(ctrl);

	spin_lock_irq(&nka_lock);
	if (ctrl->attach_state != NKA_CTRL_DEAD)
		decide(ctrl, &deferred);
	spin_unlock_irq(&nka_lock);

	for_each_set_bit(id, &deferred.to_submit, NKA_CMD_COUNT)
		nka_admin_cmd_submit(&ctrl->admin_cmds[id]);
	if (deferred.to_disconnect && nka_disconnect(deferred.shadow, deferred.to_disconnect->id, deferred.force))
		nka_locked(nka_assoc_step(deferred.to_disconnect, (struct nka_event) { NKA_EVENT_ENDED }));
	if (deferred.to_read)
		nka_logs_use_pages(deferred.to_read);
	if (deferred.to_query)
		nka_query_create(deferred.to_query);
	nka_assocs_free(&deferred.to_free);
	wake_up_all(&ctrl->changed);
}

static enum hrtimer_restart time_is_up(struct hrtimer *hrtimer)
{
	nka_ctrl_queue(container_of(hrtimer, struct nka_ctrl, hrtimer));
	return HRTIMER_NORESTART;
}

void nka_work_init(struct nka_ctrl *ctrl)
{
	INIT_WORK(&ctrl->work, run);
	nka_hrtimer_setup(&ctrl->hrtimer, time_is_up);
	init_waitqueue_head(&ctrl->changed);
}
