// SPDX-License-Identifier: GPL-2.0
/**
 * DOC: Taking keep-alive over from nvme-core
 *
 * nvme-core sends its Keep Alive commands from nvme_keep_alive_work(), the function of the delayed
 * work item ctrl->ka_work. While the module sends a controller's Keep Alives, nvme-core must send
 * none. Cancelling the work item would not do, for two reasons. nvme-core starts the work item
 * again on each reconnect. And to hand keep-alive back, the module would have to know whether the
 * work item ought to be running at that moment.
 *
 * So the module hooks nvme_keep_alive_work() instead. While shadow->taken_over is set, the work
 * item runs requeue_ka_work_only(), which sends nothing and queues the work item again. nvme-core
 * starts and stops the work item as it always does, so clearing the flag is enough to let nvme-core
 * send Keep Alives again.
 *
 * nka_take_over() is called when an association opens or the module is enabled for a controller.
 * nka_hand_back() is called when the module is disabled or detaches. Meanwhile
 * nka_core_store_kato() keeps nvme-core's copy of the Keep Alive Timeout (KATO) up to date.
 *
 * nka_lock serialises the changes of shadow->taken_over. The hooks read the flag without a lock.
 */
#include "ftrace.h"
#include "lock.h"
#include "shadow.h"
#include "takeover.h"

static struct nvme_ctrl *ctrl_of_ka_work(struct work_struct *work)
{
	return container_of(to_delayed_work(work), struct nvme_ctrl, ka_work);
}

/**
 * nka_taken_over() - test whether the module has taken a controller's keep-alive over
 * @shadow: the controller
 *
 * Context: Any context.
 * Return: true between nka_take_over() and nka_hand_back().
 */
bool nka_taken_over(struct nka_shadow *shadow)
{
	return READ_ONCE(shadow->taken_over);
}

static bool ka_work_is_taken_over(void *work, unsigned long caller)
{
	struct nka_shadow *shadow;
	bool taken_over;

	rcu_read_lock_sched_notrace();
	shadow = nka_shadow_find(ctrl_of_ka_work(work));
	taken_over = shadow && READ_ONCE(shadow->taken_over);
	rcu_read_unlock_sched_notrace();
	return taken_over;
}

/*
 * Runs in place of nvme_keep_alive_work(). It sends nothing, and only queues the work item again to
 * run after KATO/4. That is the shorter of the two periods that nvme-core uses.
 */
static void requeue_ka_work_only(struct work_struct *work)
{
	struct nvme_ctrl *ctrl = ctrl_of_ka_work(work);
	unsigned long kato = READ_ONCE(ctrl->kato);

	if (kato)
		queue_delayed_work(nvme_wq, &ctrl->ka_work, kato * HZ / 4);
	nka_hook_leave();
}

/**
 * nka_hook_keep_alive_work() - hook nvme_keep_alive_work(), unless that is already done
 * @ctrl: any controller. nvme_keep_alive_work() is static, so its address is taken from
 *	@ctrl->ka_work.
 *
 * Context: May sleep. Calls must not run concurrently with nka_hooks_add().
 * Return: 0 or a negative errno.
 */
int nka_hook_keep_alive_work(struct nvme_ctrl *ctrl)
{
	return nka_hooks_add(&(struct nka_hook) {
		.name = "nvme_keep_alive_work",
		.function = ctrl->ka_work.work.func,
		.wrapper = requeue_ka_work_only,
		.applies = ka_work_is_taken_over,
	}, 1);
}

/**
 * nka_take_over() - stop nvme-core from sending a controller's Keep Alives
 * @shadow: the controller; nothing happens if it is already taken over
 *
 * Context: Any context. The caller holds nka_lock.
 */
void nka_take_over(struct nka_shadow *shadow)
{
	lockdep_assert_held(&nka_lock);
	if (shadow->taken_over)
		return;
	WRITE_ONCE(shadow->taken_over, true);
	/* nvme-core may have a Keep Alive in flight, so assume that one was sent just now. */
	nka_traffic_stamp_all(shadow);
}

/**
 * nka_hand_back() - let nvme-core send a controller's Keep Alives again
 * @shadow: the controller; nothing happens unless it is taken over
 *
 * If the controller is live and ctrl->kato is not 0, nvme-core sends a Keep Alive at once.
 * Otherwise nvme-core resumes when ctrl->ka_work next runs.
 *
 * Context: Any context. The caller holds nka_lock. Takes ctrl->lock.
 */
void nka_hand_back(struct nka_shadow *shadow)
{
	struct nvme_ctrl *ctrl = shadow->ctrl;
	unsigned long flags;

	lockdep_assert_held(&nka_lock);
	if (!shadow->taken_over)
		return;
	WRITE_ONCE(shadow->taken_over, false);

	/*
	 * A teardown cancels ka_work after it changes the state. Holding ctrl->lock ensures that
	 * such a cancel comes after the work item is queued here. comp_seen is cleared so that
	 * nvme-core does not skip this Keep Alive because of earlier traffic.
	 */
	spin_lock_irqsave(&ctrl->lock, flags);
	if (ctrl->state == NVME_CTRL_LIVE && ctrl->kato) {
		ctrl->comp_seen = false;
		mod_delayed_work(nvme_wq, &ctrl->ka_work, 0);
	}
	spin_unlock_irqrestore(&ctrl->lock, flags);
}

/**
 * nka_stop_keep_alive_work() - cancel ctrl->ka_work for good, if the controller is being deleted
 * @shadow: the controller
 *
 * A reconnect or a Set Features can restart the work item after a delete has stopped it. Linux 6.1
 * does not cancel the work item again before it frees the controller. It relies on the next Keep
 * Alive to fail, because a failed Keep Alive does not queue the work item again. But
 * requeue_ka_work_only() never fails, so the work item would still be queued when the controller is
 * freed.
 *
 * Context: May sleep.
 */
void nka_stop_keep_alive_work(struct nka_shadow *shadow)
{
	if (nka_ctrl_deleting(shadow->ctrl))
		cancel_delayed_work_sync(&shadow->ctrl->ka_work);
}

/**
 * nka_core_kato_ms() - round a KATO to the whole seconds in which nvme-core counts
 * @kato_ms: the KATO in milliseconds
 *
 * Context: Any context.
 * Return: @kato_ms rounded up to a multiple of 1000, or rounded down if rounding up would overflow
 *	a u32.
 */
u32 nka_core_kato_ms(u32 kato_ms)
{
	return roundup(min_t(u32, kato_ms, rounddown(U32_MAX, MSEC_PER_SEC)), MSEC_PER_SEC);
}

/**
 * nka_core_store_kato() - set ctrl->kato, for the next Connect and for nvme_keep_alive_work()
 * @shadow: the controller
 * @kato_ms: the KATO in milliseconds, which is rounded by nka_core_kato_ms()
 *
 * A @kato_ms of 0 is ignored. With ctrl->kato at 0, nvme_stop_keep_alive() would assume that the
 * work item is not queued, and would not cancel it.
 *
 * Context: Any context. The caller holds nka_lock.
 */
void nka_core_store_kato(struct nka_shadow *shadow, u32 kato_ms)
{
	lockdep_assert_held(&nka_lock);
	if (kato_ms)
		WRITE_ONCE(shadow->ctrl->kato, nka_core_kato_ms(kato_ms) / MSEC_PER_SEC);
}
