/* SPDX-License-Identifier: GPL-2.0 */
/* struct nka_assoc, the module's object for one association between the host and a controller. */
#ifndef NKA_CTRL_ASSOC_H
#define NKA_CTRL_ASSOC_H

#include "ctrl.h"
#include "hooks/init.h"
#include "read_params.h"
#include "recovery/aen.h"
#include "recovery/ccr_send.h"
#include "recovery/recovery.h"
#include "recovery/source.h"
#include "subsys.h"
#include "timer/send.h"
#include "timer/set_kato.h"

struct nka_query;

/**
 * struct nka_assoc - one association, from its Connect until no command sent on it can execute
 * @ctrl_node: entry in @ctrl->assocs
 * @ctrl: the controller
 * @id: a number, never 0, that is unique among the associations of all controllers
 * @connect_sent_at: a time just before the admin queue's Connect was sent. It is 0 if the
 *	association was already running when the module attached to the controller.
 * @quiesce: the controller's quiesce settings, copied when the association was lost
 * @check: the result of the self-check; see selfcheck.c
 * @completion_hook_seen: one of the module's admin commands has completed through the hook on
 *	nvme_complete_rq()
 * @completion_hook_missed: one of the module's admin commands has completed without passing that
 *	hook
 * @fsm: the state machine; see protocol/assoc_state.c
 * @sockets: the association's TCP sockets, which have to be closed before a timed wait can end
 * @held: the lost commands that are held until the recovery wait is over
 * @member: the association's place in its struct nka_subsys
 * @params: KATT and the Identify Controller data; see read_params.c
 * @keepalive: the Keep Alive send timer; see timer/send.c
 * @kato: changes of KATO; see timer/set_kato.c
 * @route: the host port and the subsystem port, for choosing the source of a Cross-Controller
 *	Reset
 * @recovery: the state of the recovery wait; see recovery/recovery.c
 * @as_source: state for the association's use as a source of proof about other controllers; see
 *	recovery/source.c
 * @aen: which Asynchronous Event Notifications the module has enabled; see recovery/aen.c
 * @ccr_send: the progress of any Cross-Controller Reset of this association's controller
 * @query: state for the target query, or NULL. The state exists only while target_query is on, and
 *	is created only after the association has gone live.
 */
struct nka_assoc {
	struct list_head ctrl_node;
	struct nka_ctrl *ctrl;
	u32 id;
	ktime_t connect_sent_at;
	struct nka_quiesce quiesce;
	enum nka_check check;
	bool completion_hook_seen;
	bool completion_hook_missed;
	struct nka_assoc_fsm fsm;
	struct nka_sockets *sockets;
	struct nka_held_list *held;

	struct nka_subsys_member member;
	struct nka_ctrl_params params;
	struct nka_keepalive keepalive;
	struct nka_kato kato;
	struct nka_route route;
	struct nka_recovery_state recovery;
	struct nka_source as_source;
	struct nka_aen aen;
	struct nka_ccr_send ccr_send;
	struct nka_query *query;
};

/**
 * nka_assoc_working() - test whether an association can carry admin commands
 * @assoc: the association, or NULL
 *
 * Context: The caller holds nka_lock.
 * Return: true if the controller has become ready on @assoc, and @assoc has been neither lost
 * nor shut down since.
 */
static inline bool nka_assoc_working(const struct nka_assoc *assoc)
{
	lockdep_assert_held(&nka_lock);
	return assoc && nka_fsm_working(&assoc->fsm);
}

/**
 * nka_assoc_usable() - test whether the module may send its regular commands on an association
 * @assoc: the association, or NULL
 *
 * Context: The caller holds nka_lock.
 * Return: true if @assoc can carry admin commands (nka_assoc_working()), and the module is enabled
 * on the controller and is not detaching (nka_ctrl_in_charge()).
 */
static inline bool nka_assoc_usable(const struct nka_assoc *assoc)
{
	lockdep_assert_held(&nka_lock);
	return nka_assoc_working(assoc) && nka_ctrl_in_charge(assoc->ctrl);
}

void nka_assoc_add(struct nka_assoc *assoc);
void nka_assoc_remove(struct nka_assoc *assoc, struct list_head *to_free);
unsigned int nka_assoc_step(struct nka_assoc *assoc, struct nka_event event);
void nka_assoc_lose(struct nka_assoc *assoc, enum nka_loss loss, bool silent);
bool nka_ctrl_recovering(struct nka_ctrl *ctrl);
enum nka_state nka_ctrl_state(struct nka_ctrl *ctrl);

struct nka_assoc *nka_assoc_alloc(struct nka_ctrl *ctrl, const struct nka_new_assoc *opening);
void nka_assocs_free(struct list_head *to_free);

#endif
