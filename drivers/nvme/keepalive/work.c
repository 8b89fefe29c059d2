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
 * @link: stays until the work item has finished
 * @to_submit: one bit for each slot
 * @to_sever: the newest association, if it has to be ended
 * @force: without waiting for the controller
 * @to_read: the newest association, if pages of its logs have come
 * @to_query: the newest association, if it needs its struct nka_query
 * @to_free: associations
 */
struct chores {
	struct nka_link *link;
	unsigned long to_submit;
	struct nka_assoc *to_sever;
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

static ktime_t poll_assoc(struct nka_assoc *assoc, struct chores *chores, ktime_t now)
{
	unsigned int actions = nka_recovery_tick(assoc);
	ktime_t next;

	nka_update_roles(assoc);
	next = nka_rescue_poll(assoc, now);
	next = min(next, nka_query_poll(assoc, now));
	next = min(next, nka_recovery_poll_log(assoc, now));
	if (assoc != assoc->ctrl->assoc && !nka_life_waiting(&assoc->life)) {
		nka_query_free(assoc);
		nka_assoc_remove(assoc, &chores->to_free);
		return KTIME_MAX;
	}
	if (actions & NKA_DO_SEVER && assoc->ctrl->presence < NKA_CTRL_LEFT) {
		chores->to_sever = assoc;
		chores->force = actions & NKA_DO_FORCE;
	}
	return min(nka_life_next(&assoc->life, now), next);
}

static void decide(struct nka_ctrl *ctrl, struct chores *chores)
{
	ktime_t now = ktime_get(), next = KTIME_MAX;
	struct nka_assoc *assoc, *following;

	if (ctrl->presence < NKA_CTRL_LEFT) {
		nka_selfcheck_poll(ctrl);
		next = nka_withhold_poll(ctrl, now);
		next = min(next, nka_setup_poll(ctrl, now));
		next = min(next, nka_facts_poll(ctrl, now));
		next = min(next, nka_keepalive_poll(ctrl, now));
	}
	list_for_each_entry_safe(assoc, following, &ctrl->assocs, sibling)
		next = min(next, poll_assoc(assoc, chores, now));
	if (ctrl->presence < NKA_CTRL_LEFT) {
		next = min(next, nka_listen_poll(ctrl, now));
		next = min(next, nka_logs_poll(ctrl, now));
	}
	next = min(next, nka_slots_poll(ctrl, &chores->to_submit, now));
	chores->link = ctrl->link;
	if (ctrl->assoc && nka_logs_have_pages(ctrl->assoc, now))
		chores->to_read = ctrl->assoc;
	if (nka_query_needs_creating(ctrl->assoc))
		chores->to_query = ctrl->assoc;

	if (ctrl->presence < NKA_CTRL_LEFT)
		notify_state(ctrl);
	if (ctrl->presence == NKA_CTRL_ORPHANED && !nka_ctrl_recovering(ctrl))
		nka_orphan_finished(ctrl);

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

		if (assoc->life.state != NKA_LIFE_CLOSING)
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
	struct chores chores = { .to_free = LIST_HEAD_INIT(chores.to_free) };
	unsigned int id;

	close_connections(ctrl);

	spin_lock_irq(&nka_lock);
	if (ctrl->presence != NKA_CTRL_DEAD)
		decide(ctrl, &chores);
	spin_unlock_irq(&nka_lock);

	for_each_set_bit(id, &chores.to_submit, NKA_SLOT_COUNT)
		nka_slot_submit(&ctrl->slots[id]);
	if (chores.to_sever && nka_link_sever(chores.link, chores.to_sever->id, chores.force))
		nka_locked(nka_assoc_step(chores.to_sever, (struct nka_event) { NKA_EVENT_ENDED }));
	if (chores.to_read)
		nka_logs_use_pages(chores.to_read);
	if (chores.to_query)
		nka_query_create(chores.to_query);
	nka_assocs_free(&chores.to_free);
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
