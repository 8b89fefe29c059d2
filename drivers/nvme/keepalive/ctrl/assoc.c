// SPDX-License-Identifier: GPL-2.0
/* A controller's associations. protocol/assoc_state.c decides what becomes of each. */
#include <linux/slab.h>

#include <trace/events/nvme_keepalive.h>

#include "assoc.h"
#include "hold/hold.h"
#include "host/sockets.h"
#include "host/traffic.h"
#include "messages.h"

struct nka_assoc *nka_assoc_alloc(struct nka_ctrl *ctrl, const struct nka_new_assoc *opening)
{
	struct nka_assoc *assoc = kmem_cache_zalloc(nka_assoc_cache, GFP_NOIO);

	if (!assoc)
		return NULL;
	assoc->held = nka_held_alloc();
	if (!assoc->held) {
		kmem_cache_free(nka_assoc_cache, assoc);
		return NULL;
	}
	assoc->ctrl = ctrl;
	assoc->id = opening->id;
	assoc->connect_sent_at = opening->adopted ? 0 : ktime_get();
	assoc->sockets = opening->sockets;
	assoc->route = opening->route;
	return assoc;
}

/* As the newest. */
void nka_assoc_add(struct nka_assoc *assoc)
{
	struct nka_ctrl *ctrl = assoc->ctrl;

	ctrl->assoc = assoc;
	list_add_tail(&assoc->sibling, &ctrl->assocs);
	nka_subsys_join(assoc, ctrl->subsys);
	nka_subsys_set_connecting(assoc, true);
	trace_nvme_keepalive_opened(ctrl->instance, assoc->id);
	nka_ctrl_kick(ctrl);
}

void nka_assoc_remove(struct nka_assoc *assoc, struct list_head *to_free)
{
	if (assoc->ctrl->assoc == assoc)
		assoc->ctrl->assoc = NULL;
	nka_subsys_set_connecting(assoc, false);
	nka_subsys_leave(assoc);
	list_move(&assoc->sibling, to_free);
}

static void free_pages_of(struct nka_source_log *log)
{
	kfree(log->reads[0].page);
	kfree(log->reads[1].page);
}

void nka_assocs_free(struct list_head *to_free)
{
	struct nka_assoc *assoc, *following;

	list_for_each_entry_safe(assoc, following, to_free, sibling) {
		free_pages_of(&assoc->as_source.logs[NKA_LOG_CCR]);
		free_pages_of(&assoc->as_source.logs[NKA_LOG_LHC]);
		nka_sockets_free(assoc->sockets);
		nka_held_put(assoc->held);
		kmem_cache_free(nka_assoc_cache, assoc);
	}
}

static void note_loss(struct nka_assoc *assoc)
{
	struct nka_ctrl *ctrl = assoc->ctrl;

	assoc->quiesce = nka_settings_quiesce(ctrl->settings);
	ctrl->last_loss = assoc->fsm.loss;
	trace_nvme_keepalive_loss(ctrl->instance, assoc->id, ctrl->last_loss);
	nka_uevent(ctrl, "NVME_KEEPALIVE=loss NVME_KEEPALIVE_LOSS=%s",
		   nka_loss_str(ctrl->last_loss));
}

/* Returns the actions. Those that concern the wait or the teardown are left to the caller. */
unsigned int nka_assoc_step(struct nka_assoc *assoc, struct nka_event event)
{
	enum nka_assoc_state before = assoc->fsm.state;
	/* The last packet is still on its way to the wire. */
	ktime_t now = ktime_get() + (event.type == NKA_EVENT_CLOSED ? NKA_SEND_ALLOWANCE_NS : 0);
	unsigned int actions = nka_fsm_step(&assoc->fsm, event, now);
	struct nka_ctrl *ctrl = assoc->ctrl;

	nka_set_role(assoc, NKA_ROLE_WAITING, nka_fsm_waiting(&assoc->fsm));
	if (assoc->fsm.reached == NKA_ASSOC_LIVE || assoc->fsm.state >= NKA_ASSOC_CLOSING)
		nka_subsys_set_connecting(assoc, false);
	if (actions & NKA_DO_NOTE_ENABLED)
		trace_nvme_keepalive_enabled(ctrl->instance, assoc->id);
	if (actions & NKA_DO_NOTE_DISABLED)
		trace_nvme_keepalive_disabled(ctrl->instance, assoc->id);
	if (actions & NKA_DO_NOTE_LOSS)
		note_loss(assoc);
	if (event.type != NKA_EVENT_TICK && (assoc->fsm.state != before || actions & ~NKA_DO_HOLD))
		nka_ctrl_kick(ctrl);
	return actions;
}

/**
 * nka_assoc_lose() - give an association up
 * @assoc: the association. It sends nothing more, and is brought to an end.
 * @loss: why; the first reason stands
 * @silent: do not wait for the controller to take part in the teardown
 */
void nka_assoc_lose(struct nka_assoc *assoc, enum nka_loss loss, bool silent)
{
	nka_assoc_step(assoc, (struct nka_event) {
		.type = silent ? NKA_EVENT_SILENCE : NKA_EVENT_LOSS,
		.loss = loss,
	});
}

bool nka_ctrl_recovering(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc;

	list_for_each_entry(assoc, &ctrl->assocs, sibling)
		if (nka_fsm_waiting(&assoc->fsm))
			return true;
	return false;
}

enum nka_state nka_ctrl_state(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc = ctrl->assoc;

	if (nka_ctrl_recovering(ctrl))
		return NKA_STATE_RECOVERING;
	if (!nka_ctrl_in_charge(ctrl))
		return NKA_STATE_DISABLED;
	if (!assoc || assoc->fsm.reached < NKA_ASSOC_ENABLED ||
	    assoc->fsm.state >= NKA_ASSOC_CLOSING)
		return NKA_STATE_DISCONNECTED;
	if (!nka_assoc_working(assoc))
		return NKA_STATE_DISCONNECTING;
	if (assoc->check > NKA_CHECK_PASSED)
		return NKA_STATE_UNPROTECTED;
	if (nka_ctrl_withholds(ctrl))
		return NKA_STATE_WITHHOLDING;
	if (nka_timer_failing(&assoc->keepalive.timer))
		return NKA_STATE_FAILING;
	return nka_katt_ms(&assoc->params.katt) ? NKA_STATE_RUNNING : NKA_STATE_TIMER_OFF;
}
