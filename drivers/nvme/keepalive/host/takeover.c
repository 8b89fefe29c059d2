// SPDX-License-Identifier: GPL-2.0
/*
 * Silences nvme-core's own sender. Its work item keeps ticking and sends
 * nothing, so nvme-core starts and stops it as always, and it is in the right
 * state whenever keep-alive is handed back.
 */
#include "ftrace.h"
#include "shadow.h"
#include "takeover.h"

static struct nvme_ctrl *sender_ctrl(struct work_struct *work)
{
	return container_of(to_delayed_work(work), struct nvme_ctrl, ka_work);
}

bool nka_taken_over(struct nka_shadow *shadow)
{
	return READ_ONCE(shadow->silenced);
}

static bool is_silenced(void *work, unsigned long caller)
{
	struct nka_shadow *shadow;
	bool silenced;

	rcu_read_lock_sched_notrace();
	shadow = nka_shadow_find(sender_ctrl(work));
	silenced = shadow && READ_ONCE(shadow->silenced);
	rcu_read_unlock_sched_notrace();
	return silenced;
}

static void tick_silently(struct work_struct *work)
{
	struct nvme_ctrl *ctrl = sender_ctrl(work);
	unsigned long kato = READ_ONCE(ctrl->kato);

	if (kato)
		queue_delayed_work(nvme_wq, &ctrl->ka_work, kato * HZ / 4);
	nka_hook_leave();
}

int nka_hook_core_sender(struct nvme_ctrl *ctrl)
{
	return nka_hooks_add(&(struct nka_hook) {
		.name = "nvme_keep_alive_work",
		.function = ctrl->ka_work.work.func,
		.wrapper = tick_silently,
		.applies = is_silenced,
	}, 1);
}

void nka_take_over(struct nka_shadow *shadow)
{
	if (shadow->silenced)
		return;
	WRITE_ONCE(shadow->silenced, true);
	/* nvme-core may have a Keep Alive in flight. */
	nka_traffic_stamp_all(shadow);
}

/* nvme-core sends at once if the controller is live, and otherwise at its next tick. */
void nka_hand_back(struct nka_shadow *shadow)
{
	struct nvme_ctrl *ctrl = shadow->ctrl;
	unsigned long flags;

	if (!shadow->silenced)
		return;
	WRITE_ONCE(shadow->silenced, false);

	/* Holding the state, so that a teardown's cancel comes afterwards. */
	spin_lock_irqsave(&ctrl->lock, flags);
	if (ctrl->state == NVME_CTRL_LIVE && ctrl->kato) {
		ctrl->comp_seen = false;
		mod_delayed_work(nvme_wq, &ctrl->ka_work, 0);
	}
	spin_unlock_irqrestore(&ctrl->lock, flags);
}

/*
 * A reconnect or a Set Features can restart the work item after a delete has
 * stopped it. Linux 6.1 relies on its Keep Alive then failing, and frees it.
 */
void nka_stop_core_sender(struct nka_shadow *shadow)
{
	if (nka_ctrl_deleting(shadow->ctrl))
		cancel_delayed_work_sync(&shadow->ctrl->ka_work);
}

/* The timeout that nvme-core goes by, since it counts in seconds. */
u32 nka_core_kato_ms(u32 kato_ms)
{
	return roundup(min_t(u32, kato_ms, rounddown(U32_MAX, MSEC_PER_SEC)), MSEC_PER_SEC);
}

/*
 * For the next Connect, and for nvme-core's sender.
 * Never 0: nvme-core would take that to mean there is no work item to cancel.
 */
void nka_core_store_kato(struct nka_shadow *shadow, u32 kato_ms)
{
	if (kato_ms)
		WRITE_ONCE(shadow->ctrl->kato, nka_core_kato_ms(kato_ms) / MSEC_PER_SEC);
}
