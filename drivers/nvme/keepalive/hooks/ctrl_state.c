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
	struct nka_link *link = nka_link_get(ctrl);

	if (link)
		nka_association_end(link);
	nka_link_put(link);
}

/* Without memory a Connect fails and is retried, rather than go unprotected. */
static int wrap_nvmf_connect_admin_queue(struct nvme_ctrl *ctrl)
{
	int err = nka_attach_follow(ctrl->device);
	struct nka_link *link = nka_link_get(ctrl);

	if (link)
		err = nka_association_open(link);
	nka_link_put(link);
	if (!err)
		err = nvmf_connect_admin_queue(ctrl);
	nka_hook_leave();
	return err;
}

static int wrap_nvmf_connect_io_queue(struct nvme_ctrl *ctrl, u16 qid)
{
	struct nka_link *link = nka_link_get(ctrl);
	int err = 0;

	if (link && link->transport->retransmits) {
		mutex_lock(&link->lock);
		if (link->sockets)
			err = nka_sockets_add(link->sockets, ctrl->connect_q, qid - 1);
		mutex_unlock(&link->lock);
	}
	nka_link_put(link);
	if (!err)
		err = nvmf_connect_io_queue(ctrl, qid);
	nka_hook_leave();
	return err;
}

static bool note_if_timed_out(struct request *rq, void *link)
{
	if (rq->rq_flags & RQF_TIMED_OUT)
		nka_traffic_before_rearm(link, rq);
	return true;
}

/* A transport's timeout handler starts its error recovery, then has the timeout restarted. */
static void check_for_io_timeout(struct nka_link *link)
{
	struct work_struct *work = current_work();
	struct request_queue *q;

	if (!work || work->func != link->ctrl->admin_q->timeout_work.func)
		return;
	q = container_of(work, struct request_queue, timeout_work);
	blk_mq_tagset_busy_iter(q->tag_set, note_if_timed_out, link);
	nka_hold_note_timeout();
	nka_ops->io_timed_out(link->owner);
}

static void before_live(struct nvme_ctrl *ctrl)
{
	struct nka_link *link = nka_link_get(ctrl);

	if (!link)
		return;
	if (READ_ONCE(ctrl->state) == NVME_CTRL_CONNECTING) {
		nka_link_namespaces_may_change(link);
		nka_attempts_drain(link);
	}
	WRITE_ONCE(link->live_seen, true);
	/* Before the state; pairs with nka_link_live_unseen(). */
	smp_wmb();
	nka_link_put(link);
}

static bool wrap_nvme_change_ctrl_state(struct nvme_ctrl *ctrl, enum nvme_ctrl_state state)
{
	struct nka_link *link;
	bool changed;

	/* Transports try this after every teardown. Firmware activation does without one. */
	if (state == NVME_CTRL_CONNECTING && current_work() != &ctrl->fw_act_work)
		ended(ctrl);
	if (state == NVME_CTRL_LIVE)
		before_live(ctrl);

	changed = nvme_change_ctrl_state(ctrl, state);
	/* In case its Connect went past the hook. Without a link, the tool reports it. */
	if (changed && state == NVME_CTRL_LIVE && ctrl->opts)
		nka_attach_follow(ctrl->device);

	/* Only now, since the controller may have been attached meanwhile. */
	link = changed ? nka_link_get(ctrl) : NULL;
	if (link && state == NVME_CTRL_LIVE)
		nka_association_adopt(link);
	if (link && state == NVME_CTRL_RESETTING && READ_ONCE(link->association))
		check_for_io_timeout(link);
	nka_link_put(link);
	nka_hook_leave();
	return changed;
}

static bool has_no_kato(void *ctrl, unsigned long caller)
{
	struct nka_link *link;
	bool none;

	rcu_read_lock_sched_notrace();
	link = nka_link_find(ctrl);
	none = link && !READ_ONCE(link->ctrl->kato);
	rcu_read_unlock_sched_notrace();
	return none;
}

/* After a reconnect, this gives a discovery controller a KATO, and does not tell the controller. */
static void wrap_nvme_start_ctrl(struct nvme_ctrl *ctrl)
{
	struct nka_link *link;

	nvme_start_ctrl(ctrl);
	link = nka_link_get(ctrl);
	if (link)
		nka_ops->core_kato_chosen(link->owner);
	nka_link_put(link);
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
	struct nka_link *link = nka_link_get(ctrl);

	if (link) {
		mutex_lock(&link->lock);
		link->io_tags_usable = false;
		mutex_unlock(&link->lock);
		nka_link_put(link);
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

int nka_hook_lifecycle(void)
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
