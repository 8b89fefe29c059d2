// SPDX-License-Identifier: GPL-2.0
/* An association's life: opened, enabled, perhaps lost, and ended. */
#include <linux/slab.h>

#include <trace/events/nvme_keepalive.h>

#include "ctrl.h"
#include "report.h"

#define SEVER_POLL_MS	20
/* nvme-core's default KATO, to wait by if the timer has been off all along. */
#define DEFAULT_KATO_MS	5000

LIST_HEAD(nka_assocs);

int nka_assoc_opened(void *owner, u32 id, u32 kato_ms, bool adopted)
{
	struct nka_assoc *assoc = kzalloc(sizeof(*assoc), GFP_NOIO);
	struct nka_ctrl *ctrl = owner;

	if (!assoc)
		return -ENOMEM;
	assoc->ctrl = ctrl;
	assoc->id = id;
	assoc->source = -1;
	INIT_LIST_HEAD(&assoc->held.requests);
	/* Some controllers count from Connect, however long authentication takes. */
	assoc->timer_since = adopted ? NKA_LONG_AGO : ktime_get();
	nka_katt_accepted(&assoc->katt, kato_ms);

	guard(nka)();
	if (!kato_ms)
		assoc->katt.earlier_ms = ctrl->assoc ? nka_katt_longest_ms(&ctrl->assoc->katt) :
						       DEFAULT_KATO_MS;
	if (!ctrl->kato_ms)
		ctrl->kato_ms = kato_ms;
	else if (ctrl->kato_ms != kato_ms)
		assoc->kato_to_set = ctrl->kato_ms;

	ctrl->assoc = assoc;
	list_add_tail(&assoc->sibling, &ctrl->assocs);
	list_add_tail(&assoc->node, &nka_assocs);
	if (nka_ctrl_in_charge(ctrl))
		nka_link_take_over(ctrl->link);
	trace_nvme_keepalive_opened(ctrl->instance, id);
	nka_ctrl_kick(ctrl);
	return 0;
}

static void enable(struct nka_ctrl *ctrl)
{
	if (!ctrl->assoc->enabled)
		trace_nvme_keepalive_enabled(ctrl->instance, ctrl->assoc->id);
	ctrl->assoc->enabled = true;
	nka_ctrl_kick(ctrl);
}

void nka_assoc_enabled(void *owner)
{
	struct nka_ctrl *ctrl = owner;

	guard(nka)();
	if (ctrl->assoc)
		enable(ctrl);
}

void nka_assoc_live(void *owner)
{
	struct nka_ctrl *ctrl = owner;

	guard(nka)();
	ctrl->assoc->live = true;
	enable(ctrl);
}

void nka_assoc_disabled(void *owner)
{
	struct nka_ctrl *ctrl = owner;

	guard(nka)();
	if (!ctrl->assoc)
		return;
	ctrl->assoc->disabled = true;
	trace_nvme_keepalive_disabled(ctrl->instance, ctrl->assoc->id);
	nka_ctrl_kick(ctrl);
}

/**
 * nka_assoc_lose() - give an association up
 * @assoc: the association. It sends nothing more, and is brought to an end.
 * @loss: why; the first reason stands
 * @silent: do not wait for the controller to take part in the teardown
 */
void nka_assoc_lose(struct nka_assoc *assoc, enum nka_loss loss, bool silent)
{
	struct nka_ctrl *ctrl = assoc->ctrl;

	if (assoc->loss && (assoc->silent || !silent))
		return;
	assoc->silent = silent;
	nka_ctrl_kick(ctrl);
	if (assoc->loss)
		return;

	assoc->loss = loss;
	assoc->lost_at = ktime_get();
	assoc->fallback_ms = ctrl->settings[NKA_SETTING_QUIESCE_FALLBACK_MS];
	ctrl->last_loss = loss;
	trace_nvme_keepalive_loss(ctrl->instance, assoc->id, loss);
	nka_rescue_source_lost(assoc);
}

bool nka_assoc_ended(void *owner)
{
	struct nka_ctrl *ctrl = owner;
	struct nka_assoc *assoc;

	guard(nka)();
	assoc = ctrl->assoc;
	if (nka_assoc_usable(assoc) && assoc->live)
		nka_assoc_lose(assoc, nka_link_loss(ctrl->link), false);
	assoc->ended = true;
	nka_recovery_refresh(assoc);
	nka_rescue_source_lost(assoc);
	nka_link_store_kato(ctrl->link, ctrl->kato_ms);
	trace_nvme_keepalive_ended(ctrl->instance, assoc->id);
	nka_ctrl_kick(ctrl);
	return nka_slots_busy(ctrl);
}

/* A reset may yet be confirmed, so it is hurried only after KATT without a word. */
static bool out_of_patience(struct nka_assoc *assoc)
{
	ktime_t quiet_since = max(assoc->lost_at, nka_link_last_heard(assoc->ctrl->link));

	return assoc->silent ||
	       ktime_get() >= quiet_since + ms_to_ktime(nka_katt_longest_ms(&assoc->katt));
}

/* Section 9.6.2.1 step 1. Called by the work item, which alone frees associations. */
void nka_assoc_sever(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc;
	bool needed, force, drained;

	spin_lock_irq(&nka_lock);
	assoc = ctrl->assoc;
	needed = nka_assoc_severing(assoc) && !ctrl->gone;
	force = needed && out_of_patience(assoc);
	spin_unlock_irq(&nka_lock);
	if (!needed)
		return;

	drained = nka_link_sever(ctrl->link, assoc->id, force);

	guard(nka)();
	assoc->drained = drained;
}

ktime_t nka_assoc_poll(struct nka_assoc *assoc, ktime_t now)
{
	if (assoc->loss && !assoc->loss_reported) {
		assoc->loss_reported = true;
		nka_uevent(assoc->ctrl, "NVME_KEEPALIVE=loss NVME_KEEPALIVE_LOSS=%s",
			   nka_loss_word(assoc->loss));
	}
	return nka_assoc_severing(assoc) ? now + ms_to_ktime(SEVER_POLL_MS) : KTIME_MAX;
}

void nka_assoc_free(struct nka_assoc *assoc)
{
	list_del(&assoc->sibling);
	list_del(&assoc->node);
	nka_rescue_source_lost(assoc);
	kfree(assoc);
}
