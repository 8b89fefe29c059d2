// SPDX-License-Identifier: GPL-2.0
/*
 * Creates and frees a controller's associations, and passes events to the state machine of each.
 * The state machine itself is in protocol/assoc_state.c.
 */
#include <linux/slab.h>

#include <trace/events/nvme_keepalive.h>

#include "assoc.h"
#include "hold/hold.h"
#include "host/sockets.h"
#include "host/traffic.h"
#include "messages.h"

/**
 * nka_assoc_alloc() - allocate an association
 * @ctrl: the controller
 * @opening: the description of the new association. On success, the association takes over
 *	@opening->sockets.
 *
 * Context: May sleep. The caller must not hold nka_lock.
 * Return: the association, which is not yet on any list, or NULL if there is no memory.
 */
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

/**
 * nka_assoc_add() - make an association the newest of its controller
 * @assoc: an association from nka_assoc_alloc()
 *
 * Context: The caller holds nka_lock.
 */
void nka_assoc_add(struct nka_assoc *assoc)
{
	struct nka_ctrl *ctrl = assoc->ctrl;

	lockdep_assert_held(&nka_lock);
	ctrl->assoc = assoc;
	list_add_tail(&assoc->ctrl_node, &ctrl->assocs);
	nka_subsys_join(assoc, ctrl->subsys);
	nka_subsys_set_connecting(assoc, true);
	trace_nvme_keepalive_opened(ctrl->instance, assoc->id);
	nka_ctrl_kick(ctrl);
}

/**
 * nka_assoc_remove() - unlink an association from its controller and its subsystem
 * @assoc: the association
 * @to_free: the list to put @assoc on. The caller passes the list to nka_assocs_free() after
 *	unlocking.
 *
 * Context: The caller holds nka_lock.
 */
void nka_assoc_remove(struct nka_assoc *assoc, struct list_head *to_free)
{
	lockdep_assert_held(&nka_lock);
	if (assoc->ctrl->assoc == assoc)
		assoc->ctrl->assoc = NULL;
	nka_subsys_set_connecting(assoc, false);
	nka_subsys_leave(assoc);
	list_move(&assoc->ctrl_node, to_free);
}

static void free_log_pages(struct nka_source_log *log)
{
	kfree(log->reads[0].page);
	kfree(log->reads[1].page);
}

/**
 * nka_assocs_free() - free the associations that nka_assoc_remove() has put on a list
 * @to_free: the list, which is not valid afterwards
 *
 * Context: May sleep. The caller must not hold nka_lock.
 */
void nka_assocs_free(struct list_head *to_free)
{
	struct nka_assoc *assoc, *next;

	list_for_each_entry_safe(assoc, next, to_free, ctrl_node) {
		free_log_pages(&assoc->as_source.logs[NKA_LOG_CCR]);
		free_log_pages(&assoc->as_source.logs[NKA_LOG_LHC]);
		nka_sockets_free(assoc->sockets);
		nka_held_put(assoc->held);
		kmem_cache_free(nka_assoc_cache, assoc);
	}
}

static void record_assoc_loss(struct nka_assoc *assoc)
{
	struct nka_ctrl *ctrl = assoc->ctrl;

	assoc->quiesce = nka_settings_quiesce(ctrl->settings);
	ctrl->last_loss = assoc->fsm.loss;
	trace_nvme_keepalive_loss(ctrl->instance, assoc->id, ctrl->last_loss);
	nka_uevent(ctrl, "NVME_KEEPALIVE=loss NVME_KEEPALIVE_LOSS=%s",
		   nka_loss_str(ctrl->last_loss));
}

/**
 * nka_assoc_step() - pass an event to an association's state machine
 * @assoc: the association
 * @event: what has happened
 *
 * This function also records in the subsystem whether @assoc is waiting or connecting. If the event
 * is the association's loss, the function copies the quiesce settings and sends the "loss" uevent.
 * It queues the controller's work item if the event has left something to do.
 *
 * Context: The caller holds nka_lock.
 * Return: the set of &enum nka_action that the state machine asks for. The caller has to carry
 * out the actions that concern the recovery wait or the teardown.
 */
unsigned int nka_assoc_step(struct nka_assoc *assoc, struct nka_event event)
{
	enum nka_assoc_state before = assoc->fsm.state;
	/*
	 * Give NKA_EVENT_CLOSED a time that is NKA_SEND_ALLOWANCE_NS in the future. The recovery
	 * wait depends on the time of the last transmission, and the last packet may still be on
	 * its way to the wire when the sockets are reported closed.
	 */
	ktime_t now = ktime_get() + (event.type == NKA_EVENT_CLOSED ? NKA_SEND_ALLOWANCE_NS : 0);
	unsigned int actions = nka_fsm_step(&assoc->fsm, event, now);
	struct nka_ctrl *ctrl = assoc->ctrl;

	lockdep_assert_held(&nka_lock);
	nka_set_role(assoc, NKA_ROLE_WAITING, nka_fsm_waiting(&assoc->fsm));
	if (assoc->fsm.reached == NKA_ASSOC_LIVE || assoc->fsm.state >= NKA_ASSOC_CLOSING)
		nka_subsys_set_connecting(assoc, false);
	if (actions & NKA_DO_NOTE_ENABLED)
		trace_nvme_keepalive_enabled(ctrl->instance, assoc->id);
	if (actions & NKA_DO_NOTE_DISABLED)
		trace_nvme_keepalive_disabled(ctrl->instance, assoc->id);
	if (actions & NKA_DO_NOTE_LOSS)
		record_assoc_loss(assoc);
	if (event.type != NKA_EVENT_TICK && (assoc->fsm.state != before || actions & ~NKA_DO_HOLD))
		nka_ctrl_kick(ctrl);
	return actions;
}

/**
 * nka_assoc_lose() - declare an association lost
 * @assoc: the association. The module stops sending on it, and the work item disconnects it.
 * @loss: the reason. If @assoc is already lost, the earlier reason is kept.
 * @silent: true if the controller is not expected to answer. The teardown is then forced at once,
 *	without waiting for any answer.
 *
 * Context: The caller holds nka_lock.
 */
void nka_assoc_lose(struct nka_assoc *assoc, enum nka_loss loss, bool silent)
{
	lockdep_assert_held(&nka_lock);
	nka_assoc_step(assoc, (struct nka_event) {
		.type = silent ? NKA_EVENT_SILENCE : NKA_EVENT_LOSS,
		.loss = loss,
	});
}

/**
 * nka_ctrl_recovering() - test whether a controller has a recovery wait in progress
 * @ctrl: the controller
 *
 * Context: The caller holds nka_lock.
 * Return: true if any association of @ctrl is waiting.
 */
bool nka_ctrl_recovering(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc;

	lockdep_assert_held(&nka_lock);
	list_for_each_entry(assoc, &ctrl->assocs, ctrl_node)
		if (nka_fsm_waiting(&assoc->fsm))
			return true;
	return false;
}

/**
 * nka_ctrl_state() - work out the value of a controller's sysfs file "state"
 * @ctrl: the controller
 *
 * Context: The caller holds nka_lock.
 * Return: the state.
 */
enum nka_state nka_ctrl_state(struct nka_ctrl *ctrl)
{
	struct nka_assoc *assoc = ctrl->assoc;

	lockdep_assert_held(&nka_lock);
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
