// SPDX-License-Identifier: GPL-2.0
/* The per-controller work item, which carries out whatever events and timers have made due. */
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
 * DOC: The controller's work item
 *
 * Events reach the module in any context, often in an interrupt, where it cannot submit a
 * command or close a socket. So an event only changes state under nka_lock, and queues the
 * controller's work item with nka_ctrl_kick(). The controller's hrtimer queues the same work
 * item when a deadline comes. The work item is not told why it runs. It examines the whole
 * controller each time, so an extra run is harmless.
 *
 * One run of nka_ctrl_work() has three phases:
 *
 * 1. Without nka_lock, it closes the sockets of the associations that have ended.
 * 2. Under nka_lock, run_due_work() calls the nka_*_run() function of each part of the module:
 *    the self-check, the Keep Alive timer, the recovery waits and so on. Each function does what
 *    is due. A function that depends on time returns the time at which it next has to run. The
 *    hrtimer is set to the earliest such time. Whatever cannot be done under a spinlock is noted
 *    in a struct deferred_work.
 * 3. Without nka_lock, the work item does the deferred work. It submits admin commands, starts or
 *    forces a disconnect, processes log pages, allocates the state for target_query and frees
 *    associations. Finally it wakes the tasks that sleep on nka_ctrl.changed.
 *
 * A work item never runs concurrently with itself, and nothing else frees a controller's
 * associations while its work item can run. The work item can therefore keep pointers to the
 * associations while it drops nka_lock.
 */

/**
 * struct deferred_work - work that was decided on under nka_lock, but has to be done without it
 * @shadow: the controller's shadow. It stays valid for this run, because nka_ctrl_keep_or_free()
 *	flushes the work item before the shadow is freed.
 * @to_submit: bitmap of the entries of nka_ctrl.admin_cmds to submit
 * @to_disconnect: the newest association if it has to be disconnected, or NULL
 * @force: disconnect @to_disconnect without waiting for any answer from the controller
 * @to_read: the newest association if it has log pages waiting to be processed, or NULL
 * @to_query: the newest association if its struct nka_query has to be allocated, or NULL
 * @to_free: the associations to free
 */
struct deferred_work {
	struct nka_shadow *shadow;
	unsigned long to_submit;
	struct nka_assoc *to_disconnect;
	bool force;
	struct nka_assoc *to_read;
	struct nka_assoc *to_query;
	struct list_head to_free;
};

static void notify_state_change(struct nka_ctrl *ctrl)
{
	enum nka_state state = nka_ctrl_state(ctrl);

	if (state == ctrl->state)
		return;
	ctrl->state = state;
	trace_nvme_keepalive_state(ctrl->instance, state);
	nka_sysfs_notify_state(ctrl);
}

/*
 * Do what is due for the recovery of one association, and remove the association if it is neither
 * its controller's newest nor in a recovery wait. Return when the work item next has to run for
 * this association, or KTIME_MAX.
 */
static ktime_t run_assoc(struct nka_assoc *assoc, struct deferred_work *deferred, ktime_t now)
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

static void run_due_work(struct nka_ctrl *ctrl, struct deferred_work *deferred)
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
	list_for_each_entry_safe(assoc, following, &ctrl->assocs, ctrl_node)
		next = min(next, run_assoc(assoc, deferred, now));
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
		notify_state_change(ctrl);
	if (ctrl->attach_state == NKA_CTRL_REMOVED && !nka_ctrl_recovering(ctrl))
		nka_removed_ctrl_finished(ctrl);

	if (next == KTIME_MAX)
		hrtimer_try_to_cancel(&ctrl->hrtimer);
	else
		hrtimer_start(&ctrl->hrtimer, next, HRTIMER_MODE_ABS_HARD);
}

/*
 * Close the sockets of each association that has ended, so that TCP cannot retransmit the
 * association's commands. A timed wait cannot end until the sockets are closed (section 9.6.2.1,
 * step 1).
 *
 * Closing sleeps, so nka_lock is dropped in the middle of the list walk. That is safe because no
 * other code removes an association from the list until this work item has been stopped for good.
 */
static void close_connections(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc;

	spin_lock_irq(&nka_lock);
	list_for_each_entry(assoc, &ctrl->assocs, ctrl_node) {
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

static void nka_ctrl_work(struct work_struct *work)
{
	struct nka_ctrl *ctrl = container_of(work, struct nka_ctrl, work);
	struct deferred_work deferred = { .to_free = LIST_HEAD_INIT(deferred.to_free) };
	unsigned int id;

	close_connections(ctrl);

	spin_lock_irq(&nka_lock);
	if (ctrl->attach_state != NKA_CTRL_DEAD)
		run_due_work(ctrl, &deferred);
	spin_unlock_irq(&nka_lock);

	for_each_set_bit(id, &deferred.to_submit, NKA_CMD_COUNT)
		nka_admin_cmd_submit(&ctrl->admin_cmds[id]);
	if (deferred.to_disconnect &&
	    nka_disconnect(deferred.shadow, deferred.to_disconnect->id, deferred.force))
		nka_locked(nka_assoc_step(deferred.to_disconnect,
					  (struct nka_event) { NKA_EVENT_ENDED }));
	if (deferred.to_read)
		nka_logs_process_pages(deferred.to_read);
	if (deferred.to_query)
		nka_query_create(deferred.to_query);
	nka_assocs_free(&deferred.to_free);
	wake_up_all(&ctrl->changed);
}

static enum hrtimer_restart nka_ctrl_hrtimer_expired(struct hrtimer *hrtimer)
{
	nka_ctrl_queue(container_of(hrtimer, struct nka_ctrl, hrtimer));
	return HRTIMER_NORESTART;
}

/**
 * nka_work_init() - initialize a new controller's work item, hrtimer and wait queue
 * @ctrl: the controller
 *
 * Context: Needs no lock, since nothing else can see @ctrl yet.
 */
void nka_work_init(struct nka_ctrl *ctrl)
{
	INIT_WORK(&ctrl->work, nka_ctrl_work);
	nka_hrtimer_setup(&ctrl->hrtimer, nka_ctrl_hrtimer_expired);
	init_waitqueue_head(&ctrl->changed);
}
