// SPDX-License-Identifier: GPL-2.0
/*
 * Frees a struct nka_ctrl after the module has detached from its controller. The target can still
 * execute a lost write after the host has deleted the controller, so a recovery wait has to go on
 * after the deletion. If a wait is in progress, the structure is therefore kept as a "removed
 * controller" until its last wait is over.
 */
#include <linux/slab.h>
#include <linux/wait_bit.h>

#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "query/schedule.h"
#include "removed_ctrl.h"
#include "sysfs.h"

/* Removed controllers whose waits are over, for free_work to free. Protected by nka_lock. */
static LIST_HEAD(ctrls_to_free);
static atomic_t nr_removed_ctrls;

static void free_ctrl(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc, *next;
	LIST_HEAD(to_free);

	nka_sysfs_remove(ctrl);
	hrtimer_cancel(&ctrl->hrtimer);
	cancel_work_sync(&ctrl->work);

	spin_lock_irq(&nka_lock);
	list_for_each_entry_safe(assoc, next, &ctrl->assocs, ctrl_node) {
		nka_query_free(assoc);
		nka_assoc_remove(assoc, &to_free);
	}
	spin_unlock_irq(&nka_lock);
	nka_assocs_free(&to_free);
	nka_subsys_put(ctrl->subsys);
	nka_subsys_put(ctrl->subsys_in_connect);
	kmem_cache_free(nka_ctrl_cache, ctrl);
}

static struct nka_ctrl *dequeue_ctrl_to_free(void)
{
	struct nka_ctrl *ctrl;

	guard(nka)();
	ctrl = list_first_entry_or_null(&ctrls_to_free, struct nka_ctrl, removed_node);
	if (ctrl)
		list_del(&ctrl->removed_node);
	return ctrl;
}

static void free_removed_ctrls_work(struct work_struct *work)
{
	struct nka_ctrl *ctrl;

	while ((ctrl = dequeue_ctrl_to_free())) {
		free_ctrl(ctrl);
		if (atomic_dec_and_test(&nr_removed_ctrls))
			wake_up_var(&nr_removed_ctrls);
	}
}

static DECLARE_WORK(free_work, free_removed_ctrls_work);

/**
 * nka_removed_ctrl_finished() - have a removed controller freed, now that its waits are over
 * @ctrl: the controller
 *
 * The caller is the controller's own work item. That work item cannot free @ctrl, because freeing
 * includes waiting for the work item to finish. So a separate work item, free_work, frees @ctrl.
 *
 * Context: The caller holds nka_lock.
 */
void nka_removed_ctrl_finished(struct nka_ctrl *ctrl)
{
	lockdep_assert_held(&nka_lock);
	ctrl->attach_state = NKA_CTRL_DEAD;
	list_add_tail(&ctrl->removed_node, &ctrls_to_free);
	queue_work(system_long_wq, &free_work);
}

/**
 * nka_ctrl_keep_or_free() - free a detached controller, or keep it until its waits are over
 * @ctrl: a controller in NKA_CTRL_DETACHED, so that no new recovery wait can begin on it
 *
 * When this function returns, nothing uses the controller's shadow or its struct device any
 * more, and the caller may free them.
 *
 * Context: Sleeps. The caller must not hold nka_lock.
 */
void nka_ctrl_keep_or_free(struct nka_ctrl *ctrl)
{
	bool waiting = nka_locked(nka_ctrl_recovering(ctrl));

	if (waiting)
		nka_sysfs_move_to_removed(ctrl);
	else
		nka_sysfs_remove(ctrl);

	spin_lock_irq(&nka_lock);
	ctrl->shadow = NULL;
	ctrl->dev = NULL;
	if (!waiting)
		ctrl->attach_state = NKA_CTRL_DEAD;
	spin_unlock_irq(&nka_lock);
	flush_work(&ctrl->work);
	nka_messages_flush();
	if (!waiting) {
		free_ctrl(ctrl);
		return;
	}

	guard(nka)();
	atomic_inc(&nr_removed_ctrls);
	ctrl->attach_state = NKA_CTRL_REMOVED;
	if (nka_ctrl_recovering(ctrl))
		nka_recovery_announce_removal(ctrl);
	nka_ctrl_kick(ctrl);
}

/**
 * nka_removed_ctrls_await() - wait until every removed controller has been freed
 *
 * Context: Module unload or a failed load. Sleeps.
 */
void nka_removed_ctrls_await(void)
{
	/*
	 * Wake up every second, so that the hung task detector does not report a long recovery
	 * wait.
	 */
	while (!wait_var_event_timeout(&nr_removed_ctrls, !atomic_read(&nr_removed_ctrls), HZ))
		;
	flush_work(&free_work);
}
