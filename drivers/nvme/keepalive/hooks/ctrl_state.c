// SPDX-License-Identifier: GPL-2.0
/*
 * Follows associations by wrapping what the transports call in nvme-core. All
 * these functions are exported and called from another module, so the calls
 * that matter cannot have been inlined.
 */
#include "association.h"
#include "attach.h"
#include "ctrl_state.h"
#include "hold/attempt.h"
#include "hold/hold.h"
#include "host/ftrace.h"
#include "host/shadow.h"
#include "host/sockets.h"

static void ended(struct nvme_ctrl *ctrl)
{
	struct nka_shadow *shadow = nka_shadow_get(ctrl);

	if (shadow)
		nka_association_end(shadow);
	nka_shadow_put(shadow);
}

/* Without memory a Connect fails and is retried, rather than go unprotected. */
static int wrap_nvmf_connect_admin_queue(struct nvme_ctrl *ctrl)
{
	int err = nka_attach_follow(ctrl->device);
	struct nka_shadow *shadow = nka_shadow_get(ctrl);

	if (shadow)
		err = nka_association_open(shadow);
	nka_shadow_put(shadow);
	if (!err)
		err = nvmf_connect_admin_queue(ctrl);
	nka_hook_leave();
	return err;
}

static int wrap_nvmf_connect_io_queue(struct nvme_ctrl *ctrl, u16 qid)
{
	struct nka_shadow *shadow = nka_shadow_get(ctrl);
	int err = 0;

	if (shadow && shadow->transport->retransmits) {
		mutex_lock(&shadow->lock);
		if (shadow->sockets)
			err = nka_sockets_add(shadow->sockets, ctrl->connect_q, qid - 1);
		mutex_unlock(&shadow->lock);
	}
	nka_shadow_put(shadow);
	if (!err)
		err = nvmf_connect_io_queue(ctrl, qid);
	nka_hook_leave();
	return err;
}

static bool note_if_timed_out(struct request *rq, void *shadow)
{
	if (rq->rq_flags & RQF_TIMED_OUT)
		nka_traffic_before_rearm(shadow, rq);
	return true;
}

/* A transport's timeout handler starts its error recovery, then has the timeout restarted. */
static void check_for_io_timeout(struct nka_shadow *shadow)
{
	struct work_struct *work = current_work();
	struct request_queue *q;

	if (!work || work->func != shadow->ctrl->admin_q->timeout_work.func)
		return;
	q = container_of(work, struct request_queue, timeout_work);
	blk_mq_tagset_busy_iter(q->tag_set, note_if_timed_out, shadow);
	nka_hold_note_timeout();
	nka_ops->io_timed_out(shadow->owner);
}

static void before_live(struct nvme_ctrl *ctrl)
{
	struct nka_shadow *shadow = nka_shadow_get(ctrl);

	if (!shadow)
		return;
	if (READ_ONCE(ctrl->state) == NVME_CTRL_CONNECTING) {
		nka_shadow_namespaces_may_change(shadow);
		nka_attempts_drain(shadow);
	}
	WRITE_ONCE(shadow->live_seen, true);
	/* Before the state; pairs with nka_shadow_live_unseen(). */
	smp_wmb();
	nka_shadow_put(shadow);
}

static bool wrap_nvme_change_ctrl_state(struct nvme_ctrl *ctrl, enum nvme_ctrl_state state)
{
	struct nka_shadow *shadow;
	bool changed;

	/* Transports try this after every teardown. Firmware activation does without one. */
	if (state == NVME_CTRL_CONNECTING && current_work() != &ctrl->fw_act_work)
		ended(ctrl);
	if (state == NVME_CTRL_LIVE)
		before_live(ctrl);

	changed = nvme_change_ctrl_state(ctrl, state);
	/* In case its Connect went past the hook. Without a shadow, the tool reports it. */
	if (changed && state == NVME_CTRL_LIVE && ctrl->opts)
		nka_attach_follow(ctrl->device);

	/* Only now, since the controller may have been attached meanwhile. */
	shadow = changed ? nka_shadow_get(ctrl) : NULL;
	if (shadow && state == NVME_CTRL_LIVE)
		nka_association_adopt(shadow);
	if (shadow && state == NVME_CTRL_RESETTING && READ_ONCE(shadow->association))
		check_for_io_timeout(shadow);
	nka_shadow_put(shadow);
	nka_hook_leave();
	return changed;
}

static bool has_no_kato(void *ctrl, unsigned long caller)
{
	struct nka_shadow *shadow;
	bool none;

	rcu_read_lock_sched_notrace();
	shadow = nka_shadow_find(ctrl);
	none = shadow && !READ_ONCE(shadow->ctrl->kato);
	rcu_read_unlock_sched_notrace();
	return none;
}

/* After a reconnect, this gives a discovery controller a KATO, and does not tell the controller. */
static void wrap_nvme_start_ctrl(struct nvme_ctrl *ctrl)
{
	struct nka_shadow *shadow;

	nvme_start_ctrl(ctrl);
	shadow = nka_shadow_get(ctrl);
	if (shadow)
		nka_ops->core_kato_chosen(shadow->owner);
	nka_shadow_put(shadow);
	nka_hook_leave();
}

/* The only sign that an attempt to reconnect has failed. */
#ifdef NKA_HAVE_SHOULD_RECONNECT_STATUS
static bool wrap_nvmf_should_reconnect(struct nvme_ctrl *ctrl, int status)
{
	bool again = nvmf_should_reconnect(ctrl, status);
#else
static bool wrap_nvmf_should_reconnect(struct nvme_ctrl *ctrl)
{
	bool again = nvmf_should_reconnect(ctrl);
#endif

	ended(ctrl);
	nka_hook_leave();
	return again;
}

static void wrap_nvme_remove_admin_tag_set(struct nvme_ctrl *ctrl)
{
	ended(ctrl);
	nvme_remove_admin_tag_set(ctrl);
	nka_hook_leave();
}

static void wrap_nvme_remove_io_tag_set(struct nvme_ctrl *ctrl)
{
	struct nka_shadow *shadow = nka_shadow_get(ctrl);

	if (shadow) {
		mutex_lock(&shadow->lock);
		shadow->io_tags_usable = false;
		mutex_unlock(&shadow->lock);
		nka_shadow_put(shadow);
	}
	nvme_remove_io_tag_set(ctrl);
	nka_hook_leave();
}

/* A change in the type of one of these must stop the build. */
static typeof(nvmf_connect_admin_queue) wrap_nvmf_connect_admin_queue;
static typeof(nvmf_connect_io_queue) wrap_nvmf_connect_io_queue;
static typeof(nvme_change_ctrl_state) wrap_nvme_change_ctrl_state;
static typeof(nvme_start_ctrl) wrap_nvme_start_ctrl;
static typeof(nvmf_should_reconnect) wrap_nvmf_should_reconnect;
static typeof(nvme_remove_admin_tag_set) wrap_nvme_remove_admin_tag_set;
static typeof(nvme_remove_io_tag_set) wrap_nvme_remove_io_tag_set;

int nka_hook_ctrl_state(void)
{
	static const struct nka_hook hooks[] = {
		NKA_WRAP(nvmf_connect_admin_queue),
		NKA_WRAP(nvmf_connect_io_queue),
		NKA_WRAP(nvme_change_ctrl_state),
		{ "nvme_start_ctrl", nvme_start_ctrl, wrap_nvme_start_ctrl, has_no_kato },
		NKA_WRAP(nvmf_should_reconnect),
		NKA_WRAP(nvme_remove_admin_tag_set),
		NKA_WRAP(nvme_remove_io_tag_set),
	};

	return nka_hooks_add(hooks, ARRAY_SIZE(hooks));
}
