// SPDX-License-Identifier: GPL-2.0
/* Lets go of a controller, because it has been removed or the module is being unloaded. */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/delay.h>

#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "detach.h"
#include "host/ctrl_info.h"
#include "host/takeover.h"

#define MIN_GRACE_MS	1000U
#define MAX_GRACE_MS	60000U
#define POLL_MS		20

static LIST_HEAD(present);
/* Controllers with data that the unload has handed back to nvme-core */
static unsigned int nr_unprotected;

void nka_ctrl_mark_attached(struct nka_ctrl *ctrl)
{
	ctrl->attach_state = NKA_CTRL_ATTACHED;
	list_add_tail(&ctrl->present, &present);
}

static bool commands_remain(struct nka_ctrl *ctrl)
{
	return nka_admin_cmds_busy(ctrl) || nka_kato_needs_rounding(ctrl) || nka_aen_needs_disabling(ctrl);
}

/* Commands are still held meanwhile, so even the reset that this may cause is safe. */
static void take_commands_back(struct nka_ctrl *ctrl)
{
	u32 grace_ms = clamp(ctrl->assoc ? nka_katt_ms(&ctrl->assoc->params.katt) : 0,
			     MIN_GRACE_MS, MAX_GRACE_MS);

	if (!commands_remain(ctrl) || ktime_ms_delta(ktime_get(), ctrl->detaching_since) < grace_ms)
		return;
	ctrl->detaching_since = KTIME_MAX;
	nka_printk(ctrl, KERN_WARNING,
		"an admin command is still %s after %u ms; resetting in order to unload",
		nka_admin_cmds_busy(ctrl) ? "unanswered" : "failing", grace_ms);
	nka_assoc_lose(ctrl->assoc, NKA_LOSS_IO_TIMEOUT, true);
}

/* Takes the next step, and returns whether nothing is left to wait for. */
static bool wind_down(struct nka_ctrl *ctrl, bool removed)
{
	if (ctrl->attach_state == NKA_CTRL_ATTACHED) {
		ctrl->attach_state = NKA_CTRL_DETACHING;
		ctrl->detaching_since = ktime_get();
		nka_ctrl_kick(ctrl);
	}
	/* This makes the teardown one to wait for, and to hurry if the controller is silent. */
	if (nka_recovery_commit(ctrl) && !ctrl->assoc->fsm.loss)
		nka_assoc_lose(ctrl->assoc, nka_shadow_loss(ctrl->shadow), false);
	take_commands_back(ctrl);
	return !commands_remain(ctrl) && (removed || !nka_ctrl_recovering(ctrl)) &&
	       !(ctrl->assoc && nka_fsm_disconnecting(&ctrl->assoc->fsm));
}

static bool try_to_leave(struct nka_ctrl *ctrl, bool removed)
{
	guard(nka)();

	if (!wind_down(ctrl, removed))
		return false;
	nka_hand_back(ctrl->shadow);
	if (!removed && nka_shadow_carries_data(ctrl->shadow))
		nr_unprotected++;
	ctrl->attach_state = NKA_CTRL_DETACHED;
	list_del_init(&ctrl->present);
	wake_up_all(&ctrl->changed);
	return true;
}

void nka_ctrl_begin_detach(struct nka_ctrl *ctrl, bool removed)
{
	while (!wait_event_idle_timeout(ctrl->changed, try_to_leave(ctrl, removed),
					msecs_to_jiffies(POLL_MS)))
		;
}

/* With the lock for one at a time. */
static bool wind_all_down(void)
{
	bool done = true;
	LIST_HEAD(left);

	spin_lock_irq(&nka_lock);
	list_splice_init(&present, &left);
	while (!list_empty(&left)) {
		done &= wind_down(list_first_entry(&left, struct nka_ctrl, present), false);
		list_move_tail(left.next, &present);
		spin_unlock_irq(&nka_lock);
		cond_resched();
		spin_lock_irq(&nka_lock);
	}
	spin_unlock_irq(&nka_lock);
	return done;
}

/*
 * The bridge lets go of controllers under the mutex of their class, which every
 * connect and delete needs. So whatever takes time is done first, for all at once.
 */
void nka_prepare_to_unload(void)
{
	while (!wind_all_down())
		msleep(POLL_MS);
}

/* Once every controller has left. The unload may be a side effect of removing a transport. */
void nka_warn_of_unprotected(void)
{
	if (nr_unprotected)
		pr_warn("unloaded: %u fabrics controller%s now NOT protected; a lost write will be retried without a recovery wait\n",
			nr_unprotected, nr_unprotected == 1 ? " is" : "s are");
}
