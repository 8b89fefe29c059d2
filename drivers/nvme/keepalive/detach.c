// SPDX-License-Identifier: GPL-2.0
/*
 * Lets go of a controller, because nvme-core is deleting it or because the module is being
 * unloaded.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/delay.h>

#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "detach.h"
#include "host/ctrl_info.h"
#include "host/takeover.h"

/**
 * DOC: Detaching from a controller
 *
 * The module cannot simply drop a controller. The module's admin commands may be in flight, and
 * their completions would call into the module. The module may also have left the controller in a
 * state that nvme-core cannot handle alone. The Keep Alive Timeout (KATO) may include a fraction
 * of a second, or Asynchronous Event Notifications (AENs) may be enabled that nvme-core would
 * never clear.
 *
 * A detach therefore has three steps:
 *
 * 1. The controller enters NKA_CTRL_DETACHING. Its work item stops sending Keep Alives, hands
 *    keep-alive back to nvme-core, rounds KATO up and disables the module's AENs. Lost commands
 *    are still held.
 * 2. advance_detach() is polled until that clean-up is done, no admin command of the module's is
 *    in flight, and no lost association is still being disconnected. For an unload, the
 *    controller's recovery waits have to be over as well. If the clean-up has not finished after
 *    a grace period, the module resets the association. The reset cancels the module's admin
 *    commands, and makes the clean-up unnecessary.
 * 3. The controller enters NKA_CTRL_DETACHED, and the module sends nothing more to it.
 *    removed_ctrl.c then frees the struct nka_ctrl, or keeps it until its recovery waits are
 *    over.
 *
 * nka_ctrl_detach_sync() takes one controller as far as NKA_CTRL_DETACHED. For an unload,
 * nka_prepare_to_unload() first takes all controllers through the first two steps in parallel.
 *
 * nka_lock protects the list attached_ctrls and the counter nr_unprotected.
 */

/*
 * A detach gives the module's last admin commands a grace period to finish, and then resets the
 * association. The grace period is KATT, clamped to this range.
 */
#define MIN_GRACE_MS	1000U
#define MAX_GRACE_MS	60000U
#define POLL_MS		20

/* All controllers in NKA_CTRL_ATTACHED or NKA_CTRL_DETACHING. */
static LIST_HEAD(attached_ctrls);
/* How many controllers with I/O queues the unload has handed back to nvme-core. */
static unsigned int nr_unprotected;

/**
 * nka_ctrl_mark_attached() - put a newly set up controller into service
 * @ctrl: the controller. Its work item can be kicked from now on.
 *
 * Context: The caller holds nka_lock.
 */
void nka_ctrl_mark_attached(struct nka_ctrl *ctrl)
{
	lockdep_assert_held(&nka_lock);
	ctrl->attach_state = NKA_CTRL_ATTACHED;
	list_add_tail(&ctrl->attached_node, &attached_ctrls);
}

static bool admin_cleanup_pending(struct nka_ctrl *ctrl)
{
	return nka_admin_cmds_busy(ctrl) || nka_kato_needs_rounding(ctrl) ||
	       nka_aen_needs_disabling(ctrl);
}

/*
 * If the module's admin commands are still unanswered or failing when the detach's grace period
 * is over, force a teardown of the association. This is done at most once for each detach. Writes
 * that the teardown cancels are held as after any other loss, because the controller is still in
 * NKA_CTRL_DETACHING.
 */
static void reset_if_cleanup_is_stuck(struct nka_ctrl *ctrl)
{
	u32 grace_ms = clamp(ctrl->assoc ? nka_katt_ms(&ctrl->assoc->params.katt) : 0,
			     MIN_GRACE_MS, MAX_GRACE_MS);

	if (!admin_cleanup_pending(ctrl) ||
	    ktime_ms_delta(ktime_get(), ctrl->detaching_since) < grace_ms)
		return;
	ctrl->detaching_since = KTIME_MAX;
	nka_printk(ctrl, KERN_WARNING,
		   "an admin command is still %s after %u ms; resetting in order to unload",
		   nka_admin_cmds_busy(ctrl) ? "unanswered" : "failing", grace_ms);
	nka_assoc_lose(ctrl->assoc, NKA_LOSS_IO_TIMEOUT, true);
}

/*
 * Begin to detach from @ctrl, or check on a detach that has begun. Return true if nothing is left
 * to wait for. @removed is true if nvme-core is deleting the controller. In that case the detach
 * does not wait for the controller's recovery waits, which go on in removed_ctrl.c.
 */
static bool advance_detach(struct nka_ctrl *ctrl, bool removed)
{
	if (ctrl->attach_state == NKA_CTRL_ATTACHED) {
		ctrl->attach_state = NKA_CTRL_DETACHING;
		ctrl->detaching_since = ktime_get();
		nka_ctrl_kick(ctrl);
	}
	/*
	 * nka_recovery_commit() returns true if nvme-core has begun a teardown, and the module is
	 * going to hold the commands that the teardown cancels. In that case declare the
	 * association lost now, even if no command has been cancelled yet. The detach then waits
	 * for the teardown, and the work item forces the teardown if the controller does not
	 * answer.
	 */
	if (nka_recovery_commit(ctrl) && !ctrl->assoc->fsm.loss)
		nka_assoc_lose(ctrl->assoc, nka_shadow_loss(ctrl->shadow), false);
	reset_if_cleanup_is_stuck(ctrl);
	return !admin_cleanup_pending(ctrl) && (removed || !nka_ctrl_recovering(ctrl)) &&
	       !(ctrl->assoc && nka_fsm_disconnecting(&ctrl->assoc->fsm));
}

static bool try_finish_detach(struct nka_ctrl *ctrl, bool removed)
{
	guard(nka)();

	if (!advance_detach(ctrl, removed))
		return false;
	nka_hand_back(ctrl->shadow);
	if (!removed && nka_shadow_carries_data(ctrl->shadow))
		nr_unprotected++;
	ctrl->attach_state = NKA_CTRL_DETACHED;
	list_del_init(&ctrl->attached_node);
	wake_up_all(&ctrl->changed);
	return true;
}

/**
 * nka_ctrl_detach_sync() - take a controller to NKA_CTRL_DETACHED, sleeping for as long as needed
 * @ctrl: the controller
 * @removed: true if nvme-core is deleting the controller, false if the module is being unloaded
 *
 * Context: Sleeps. The caller must not hold nka_lock.
 */
void nka_ctrl_detach_sync(struct nka_ctrl *ctrl, bool removed)
{
	while (!wait_event_idle_timeout(ctrl->changed, try_finish_detach(ctrl, removed),
					msecs_to_jiffies(POLL_MS)))
		;
}

/*
 * Call advance_detach() for every attached controller, and return true if all are ready to be
 * detached. nka_lock is dropped after each controller, since there can be very many.
 */
static bool advance_all_detaches(void)
{
	bool done = true;
	LIST_HEAD(unvisited);

	spin_lock_irq(&nka_lock);
	list_splice_init(&attached_ctrls, &unvisited);
	while (!list_empty(&unvisited)) {
		done &= advance_detach(list_first_entry(&unvisited, struct nka_ctrl, attached_node),
				       false);
		list_move_tail(unvisited.next, &attached_ctrls);
		spin_unlock_irq(&nka_lock);
		cond_resched();
		spin_lock_irq(&nka_lock);
	}
	spin_unlock_irq(&nka_lock);
	return done;
}

/**
 * nka_prepare_to_unload() - do the slow part of detaching, for all controllers in parallel
 *
 * nka_host_detach() later detaches the controllers one by one, from class_interface_unregister().
 * Throughout that time the mutex of the nvme device class is held, and no other controller can be
 * created or deleted. To keep that time short, everything slow is done here first.
 *
 * Context: Sleeps. The caller must not hold nka_lock.
 */
void nka_prepare_to_unload(void)
{
	while (!advance_all_detaches())
		msleep(POLL_MS);
}

/**
 * nka_warn_of_unprotected() - log how many controllers the unload has left without protection
 *
 * The warning is needed because the user may not have meant to unload this module. Removing a
 * transport's module can unload this module as a side effect.
 *
 * Context: Module unload, after every controller has been detached.
 */
void nka_warn_of_unprotected(void)
{
	if (nr_unprotected)
		pr_warn("unloaded: %u fabrics controller%s now NOT protected; a lost write will be retried without a recovery wait\n",
			nr_unprotected, nr_unprotected == 1 ? " is" : "s are");
}
