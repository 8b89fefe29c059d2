// SPDX-License-Identifier: GPL-2.0
/* A controller's life, and the work item that does everything for it. */
#include <linux/fs.h>
#include <linux/slab.h>

#include <trace/events/nvme_keepalive.h>

#include "ctrl.h"
#include "report.h"

#define MIN_UNLOAD_GRACE_MS	1000U
#define MAX_UNLOAD_GRACE_MS	60000U

DEFINE_SPINLOCK(nka_lock);

static struct workqueue_struct *ctrl_wq;

void nka_ctrl_kick(struct nka_ctrl *ctrl)
{
	lockdep_assert_held(&nka_lock);
	if (!ctrl->gone)
		queue_work(ctrl_wq, &ctrl->work);
}

static enum hrtimer_restart time_is_up(struct hrtimer *hrtimer)
{
	queue_work(ctrl_wq, &container_of(hrtimer, struct nka_ctrl, hrtimer)->work);
	return HRTIMER_NORESTART;
}

enum nka_state nka_ctrl_state(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc = ctrl->assoc;

	if (nka_ctrl_recovering(ctrl))
		return NKA_STATE_RECOVERING;
	if (!nka_ctrl_in_charge(ctrl))
		return NKA_STATE_DISABLED;
	if (!assoc || !assoc->enabled || assoc->ended)
		return NKA_STATE_DISCONNECTED;
	if (!nka_assoc_usable(assoc))
		return NKA_STATE_DISCONNECTING;
	return nka_katt_ms(&assoc->katt) ? NKA_STATE_RUNNING : NKA_STATE_TIMER_OFF;
}

static void notify_state(struct nka_ctrl *ctrl)
{
	enum nka_state state = nka_ctrl_state(ctrl);

	if (state == ctrl->state)
		return;
	ctrl->state = state;
	trace_nvme_keepalive_state(ctrl->instance, state);
	if (ctrl->state_file)
		sysfs_notify_dirent(ctrl->state_file);
}

static void decide(struct nka_ctrl *ctrl, unsigned long *to_submit, struct list_head *released)
{
	ktime_t now = ktime_get();
	ktime_t next = nka_keepalive_poll(ctrl, now);
	struct nka_assoc *assoc, *following;

	nka_setup_poll(ctrl, now);
	list_for_each_entry_safe(assoc, following, &ctrl->assocs, sibling) {
		next = min(next, nka_assoc_poll(assoc, now));
		next = min(next, nka_recovery_poll(assoc, released, now));
		next = min(next, nka_rescue_poll(assoc, now));
		if (assoc != ctrl->assoc && !assoc->recovering)
			nka_assoc_free(assoc);
	}
	next = min(next, nka_slots_poll(ctrl, to_submit, now));
	notify_state(ctrl);

	if (next == KTIME_MAX)
		hrtimer_try_to_cancel(&ctrl->hrtimer);
	else
		hrtimer_start(&ctrl->hrtimer, next, HRTIMER_MODE_ABS_HARD);
}

static void run(struct work_struct *work)
{
	struct nka_ctrl *ctrl = container_of(work, struct nka_ctrl, work);
	unsigned long to_submit = 0;
	LIST_HEAD(released);
	unsigned int id;

	nka_assoc_sever(ctrl);

	spin_lock_irq(&nka_lock);
	if (!ctrl->gone)
		decide(ctrl, &to_submit, &released);
	spin_unlock_irq(&nka_lock);

	for_each_set_bit(id, &to_submit, NKA_SLOT_COUNT)
		nka_slot_submit(&ctrl->slots[id]);
	nka_held_release(&released);
	wake_up_all(&ctrl->changed);
}

void *nka_ctrl_attach(struct nka_link *link, struct device *dev)
{
	struct nka_ctrl *ctrl = kzalloc(sizeof(*ctrl), GFP_KERNEL);
	int err;

	if (!ctrl)
		return ERR_PTR(-ENOMEM);
	ctrl->link = link;
	ctrl->dev = dev;
	ctrl->instance = MINOR(dev->devt);
	ctrl->last_source = -1;
	INIT_LIST_HEAD(&ctrl->assocs);
	INIT_WORK(&ctrl->work, run);
	nka_hrtimer_setup(&ctrl->hrtimer, time_is_up);
	init_waitqueue_head(&ctrl->changed);
	mutex_init(&ctrl->kato_writer);
	ratelimit_default_init(&ctrl->warnings);
	nka_settings_default(ctrl->settings);

	/* A sysfs write must not start anything that a failure below would have to stop. */
	ctrl->gone = true;
	err = nka_sysfs_add(ctrl);
	if (err)
		return ERR_PTR(err);

	guard(nka)();
	ctrl->gone = false;
	trace_nvme_keepalive_attach(ctrl->instance, 0);
	nka_uevent(ctrl, "NVME_KEEPALIVE=attached");
	nka_ctrl_kick(ctrl);
	return ctrl;
}

static bool commands_remain(struct nka_ctrl *ctrl)
{
	return nka_slots_busy(ctrl) || nka_setup_owes_rounding(ctrl);
}

static bool try_to_go(struct nka_ctrl *ctrl)
{
	guard(nka)();

	if (commands_remain(ctrl) || nka_ctrl_recovering(ctrl) ||
	    (nka_assoc_severing(ctrl->assoc) && !ctrl->assoc->drained))
		return false;
	nka_link_hand_back(ctrl->link);
	ctrl->gone = true;
	wake_up_all(&ctrl->changed);
	return true;
}

/* Commands are still held meanwhile, so even the reset that this may cause is safe. */
void nka_ctrl_drain(void *owner)
{
	struct nka_ctrl *ctrl = owner;
	u32 grace_ms;

	spin_lock_irq(&nka_lock);
	ctrl->leaving = true;
	grace_ms = clamp(ctrl->assoc ? nka_katt_ms(&ctrl->assoc->katt) : 0,
			 MIN_UNLOAD_GRACE_MS, MAX_UNLOAD_GRACE_MS);
	nka_ctrl_kick(ctrl);
	spin_unlock_irq(&nka_lock);

	if (!wait_event_idle_timeout(ctrl->changed, !nka_locked(commands_remain(ctrl)),
				     msecs_to_jiffies(grace_ms))) {
		guard(nka)();
		nka_log(ctrl, KERN_WARNING,
			"an admin command is still unanswered after %u ms; resetting in order to unload",
			grace_ms);
		nka_assoc_lose(ctrl->assoc, NKA_LOSS_IO_TIMEOUT, true);
	}
	wait_event_idle(ctrl->changed, try_to_go(ctrl));

	hrtimer_cancel(&ctrl->hrtimer);
	/* Not cancelled: it may be releasing requests, or about to wake a sysfs writer. */
	flush_work(&ctrl->work);
}

void nka_ctrl_detach(void *owner)
{
	struct nka_ctrl *ctrl = owner;
	struct nka_assoc *assoc, *following;

	spin_lock_irq(&nka_lock);
	list_for_each_entry_safe(assoc, following, &ctrl->assocs, sibling)
		nka_assoc_free(assoc);
	ctrl->assoc = NULL;
	spin_unlock_irq(&nka_lock);

	trace_nvme_keepalive_detach(ctrl->instance, 0);
	nka_sysfs_remove(ctrl);
	nka_reports_flush();
}

int nka_ctrls_init(void)
{
	/* Unbound, so that a CPU hog cannot keep a Keep Alive waiting. */
	ctrl_wq = alloc_workqueue("nvme-keepalive", WQ_UNBOUND | WQ_HIGHPRI | WQ_MEM_RECLAIM, 0);
	return ctrl_wq ? 0 : -ENOMEM;
}

void nka_ctrls_exit(void)
{
	destroy_workqueue(ctrl_wq);
}
