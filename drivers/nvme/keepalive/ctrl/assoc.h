/* SPDX-License-Identifier: GPL-2.0 */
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

/* One association, from its Connect until nothing sent on it can execute. */
struct nka_assoc {
	struct list_head sibling;	/* in ctrl->assocs */
	struct nka_ctrl *ctrl;
	u32 id;
	ktime_t connect_sent_at;	/* or earlier; 0 if it was adopted */
	struct nka_quiesce quiesce;	/* when it was lost */
	enum nka_check check;		/* selfcheck.c's verdict */
	bool came_back_seen;		/* admin_cmd.c: a command has, through the hook */
	bool came_back_unseen;		/* and one has gone past it */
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
	struct nka_query *query;	/* with target_query, from when it is live */
};

static inline bool nka_assoc_working(const struct nka_assoc *assoc)
{
	return assoc && nka_fsm_working(&assoc->fsm);
}

/* Whether the module may send commands on it. */
static inline bool nka_assoc_usable(const struct nka_assoc *assoc)
{
	return nka_assoc_working(assoc) && nka_ctrl_in_charge(assoc->ctrl);
}

void nka_assoc_add(struct nka_assoc *assoc);
void nka_assoc_remove(struct nka_assoc *assoc, struct list_head *to_free);
unsigned int nka_assoc_step(struct nka_assoc *assoc, struct nka_event event);
void nka_assoc_lose(struct nka_assoc *assoc, enum nka_loss loss, bool silent);
bool nka_ctrl_recovering(struct nka_ctrl *ctrl);
enum nka_state nka_ctrl_state(struct nka_ctrl *ctrl);

/* Without the lock; both may sleep. */
struct nka_assoc *nka_assoc_alloc(struct nka_ctrl *ctrl, const struct nka_new_assoc *opening);
void nka_assocs_free(struct list_head *to_free);

#endif
