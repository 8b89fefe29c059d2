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

void nka_ctrl_arrive(struct nka_ctrl *ctrl)
{
	ctrl->presence = NKA_CTRL_PRESENT;
	list_add_tail(&ctrl->present, &present);
}

static bool commands_remain(struct nka_ctrl *ctrl)
{
	return nka_slots_busy(ctrl) || nka_setup_owes_rounding(ctrl) || nka_listen_owes(ctrl);
}

/* Commands are still held meanwhile, so even the reset that this may cause is safe. */
static void take_commands_back(struct nka_ctrl *ctrl)
{
	u32 grace_ms = clamp(ctrl->assoc ? nka_katt_ms(&ctrl->assoc->facts.katt) : 0,
			     MIN_GRACE_MS, MAX_GRACE_MS);

	if (!commands_remain(ctrl) || ktime_ms_delta(ktime_get(), ctrl->leaving_since) < grace_ms)
		return;
	ctrl->leaving_since = KTIME_MAX;
	nka_log(ctrl, KERN_WARNING,
		"an admin command is still %s after %u ms; resetting in order to unload",
		nka_slots_busy(ctrl) ? "unanswered" : "failing", grace_ms);
	nka_assoc_lose(ctrl->assoc, NKA_LOSS_IO_TIMEOUT, true);
}

/* Takes the next step, and returns whether nothing is left to wait for. */
static bool wind_down(struct nka_ctrl *ctrl, bool removed)
{
	if (ctrl->presence == NKA_CTRL_PRESENT) {
		ctrl->presence = NKA_CTRL_LEAVING;
		ctrl->leaving_since = ktime_get();
		nka_ctrl_kick(ctrl);
	}
	/* This makes the teardown one to wait for, and to hurry if the controller is silent. */
	if (nka_recovery_commit(ctrl) && !ctrl->assoc->life.loss)
		nka_assoc_lose(ctrl->assoc, nka_link_loss(ctrl->link), false);
	take_commands_back(ctrl);
	return !commands_remain(ctrl) && (removed || !nka_ctrl_recovering(ctrl)) &&
	       !(ctrl->assoc && nka_life_severing(&ctrl->assoc->life));
}

static bool try_to_leave(struct nka_ctrl *ctrl, bool removed)
{
	guard(nka)();

	if (!wind_down(ctrl, removed))
		return false;
	nka_link_hand_back(ctrl->link);
	if (!removed && nka_link_carries_data(ctrl->link))
		nr_unprotected++;
	ctrl->presence = NKA_CTRL_LEFT;
	list_del_init(&ctrl->present);
	wake_up_all(&ctrl->changed);
	return true;
}

void nka_ctrl_leave(struct nka_ctrl *ctrl, bool removed)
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
