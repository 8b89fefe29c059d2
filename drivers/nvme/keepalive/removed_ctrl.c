// SPDX-License-Identifier: GPL-2.0
/* Frees a controller that has gone, or keeps it as an orphan until its waits are over. */
#include <linux/slab.h>
#include <linux/wait_bit.h>

#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "query/schedule.h"
#include "removed_ctrl.h"
#include "sysfs.h"

static LIST_HEAD(finished);
static atomic_t nr_removed_ctrls;

static void free_ctrl(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc, *following;
	LIST_HEAD(to_free);

	nka_sysfs_remove(ctrl);
	hrtimer_cancel(&ctrl->hrtimer);
	cancel_work_sync(&ctrl->work);

	spin_lock_irq(&nka_lock);
	list_for_each_entry_safe(assoc, following, &ctrl->assocs, sibling) {
		nka_query_free(assoc);
		nka_assoc_remove(assoc, &to_free);
	}
	spin_unlock_irq(&nka_lock);
	nka_assocs_free(&to_free);
	nka_subsys_put(ctrl->subsys);
	nka_subsys_put(ctrl->subsys_in_connect);
	kmem_cache_free(nka_ctrl_cache, ctrl);
}

static struct nka_ctrl *next_finished(void)
{
	struct nka_ctrl *ctrl;

	guard(nka)();
	ctrl = list_first_entry_or_null(&finished, struct nka_ctrl, removed_node);
	if (ctrl)
		list_del(&ctrl->removed_node);
	return ctrl;
}

static void reap(struct work_struct *work)
{
	struct nka_ctrl *ctrl;

	while ((ctrl = next_finished())) {
		free_ctrl(ctrl);
		if (atomic_dec_and_test(&nr_removed_ctrls))
			wake_up_var(&nr_removed_ctrls);
	}
}

static DECLARE_WORK(reap_work, reap);

/* From its own work item, which cannot wait for itself. */
void nka_removed_ctrl_finished(struct nka_ctrl *ctrl)
{
	ctrl->attach_state = NKA_CTRL_DEAD;
	list_add_tail(&ctrl->removed_node, &finished);
	queue_work(system_long_wq, &reap_work);
}

/* Once nothing can be held for it any more. Its shadow and its device are gone on return. */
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

void nka_removed_ctrls_await(void)
{
	/* In steps, so that a long wait does not look like a hung task. */
	while (!wait_var_event_timeout(&nr_removed_ctrls, !atomic_read(&nr_removed_ctrls), HZ))
		;
	flush_work(&reap_work);
}
