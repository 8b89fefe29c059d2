// SPDX-License-Identifier: GPL-2.0
/**
 * DOC: Following associations
 *
 * An association lasts from the Connect command on the admin queue until the transport has torn its
 * queues down. nvme-core announces neither moment, so this file infers both moments by wrapping
 * functions that every fabrics transport calls. Those functions are exported and are called from
 * another module, so the calls that matter cannot have been inlined past the hook.
 *
 * The usual sequence is:
 *
 * 1. nvmf_connect_admin_queue() opens the association.
 * 2. nvmf_connect_io_queue() adds each I/O queue's socket to the association, on TCP.
 * 3. nvme_change_ctrl_state() to NVME_CTRL_LIVE makes the association live.
 * 4. nvme_change_ctrl_state() to NVME_CTRL_RESETTING begins a teardown. If the caller is blk-mq's
 *    timeout work, the loss is reported as an I/O timeout.
 * 5. The teardown is known to be over when the transport asks for NVME_CTRL_CONNECTING, calls
 *    nvmf_should_reconnect(), or calls nvme_remove_admin_tag_set(). The first of these calls ends
 *    the association, and the later calls find no association open.
 *
 * association.c opens and ends associations under the mutex shadow->lock, so the wrappers may
 * sleep. But the wrapper of nvme_change_ctrl_state() sleeps only if the new state is
 * NVME_CTRL_CONNECTING or NVME_CTRL_LIVE. For other states it must not sleep, because error
 * recovery can ask for NVME_CTRL_RESETTING from an interrupt.
 */
#include "hold/attempt.h"
#include "hold/hold.h"
#include "hooks.h"
#include "host/ftrace.h"
#include "host/shadow.h"
#include "host/sockets.h"

static void end_association_of(struct nvme_ctrl *ctrl)
{
	struct nka_shadow *shadow = nka_shadow_get(ctrl);

	if (shadow)
		nka_association_end(shadow);
	nka_shadow_put(shadow);
}

/*
 * Opens an association before its Connect is sent. If there is no memory for the association, the
 * Connect fails without being sent; a reconnect then tries again later. Failing is better than
 * running the association unprotected.
 */
static int wrap_nvmf_connect_admin_queue(struct nvme_ctrl *ctrl)
{
	int err = nka_watch_nvme_class(ctrl->device);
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

/*
 * Reports an I/O timeout if a transport's timeout handler has just put the controller into
 * NVME_CTRL_RESETTING. That is the case if the current work item is a queue's timeout_work.
 *
 * This also records when the timed-out request was submitted. The submission time is derived from
 * rq->deadline, which blk-mq overwrites as soon as the handler returns BLK_EH_RESET_TIMER.
 */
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

/*
 * Called just before the controller enters NVME_CTRL_LIVE. After a reconnect, an NSID may name
 * another namespace, so a retry whose path was verified before the reconnect must not be sent. The
 * hook on __nvme_check_ready() refuses such a retry, but transports do not call that function once
 * the controller is live. So wait here for those retries to be refused and to come back to hold/.
 */
static void prepare_to_go_live(struct nvme_ctrl *ctrl)
{
	struct nka_shadow *shadow = nka_shadow_get(ctrl);

	if (!shadow)
		return;
	if (READ_ONCE(ctrl->state) == NVME_CTRL_CONNECTING) {
		nka_shadow_namespaces_may_change(shadow);
		nka_attempts_drain(shadow);
	}
	WRITE_ONCE(shadow->live_seen, true);
	/* Write live_seen before the state. Pairs with smp_rmb() in nka_shadow_live_unseen(). */
	smp_wmb();
	nka_shadow_put(shadow);
}

static bool wrap_nvme_change_ctrl_state(struct nvme_ctrl *ctrl, enum nvme_ctrl_state state)
{
	struct nka_shadow *shadow;
	bool changed;

	/*
	 * A transport asks for NVME_CTRL_CONNECTING after each teardown, so the association is over
	 * even if the change is then refused. The exception is firmware activation, which passes
	 * through that state without ending the association.
	 */
	if (state == NVME_CTRL_CONNECTING && current_work() != &ctrl->fw_act_work)
		end_association_of(ctrl);
	if (state == NVME_CTRL_LIVE)
		prepare_to_go_live(ctrl);

	changed = nvme_change_ctrl_state(ctrl, state);
	/*
	 * Make sure that attach.c watches for controllers, in case this controller's Connect
	 * bypassed wrap_nvmf_connect_admin_queue(). If the call fails, the controller gets no
	 * shadow, and "nvme-keepalive check" reports it as unprotected.
	 */
	if (changed && state == NVME_CTRL_LIVE && ctrl->opts)
		nka_watch_nvme_class(ctrl->device);

	/*
	 * Look the shadow up only after the change of state, because the controller may have been
	 * attached meanwhile. See the barrier in attach_ctrl().
	 */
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

/*
 * Runs only for a controller whose Keep Alive Timeout (KATO) is 0. When such a discovery controller
 * has reconnected, nvme_start_ctrl() sets ctrl->kato to a default without telling the controller.
 * Report that change through the ->core_kato_chosen() callback, so that the module sends the Keep
 * Alives that nvme-core would now send.
 */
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

/*
 * Ends any association that is still open. This matters when a reconnect has failed: the controller
 * stays in NVME_CTRL_CONNECTING, so the transport's call of nvmf_should_reconnect() is the only
 * sign that the new association is over.
 */
#ifdef NKA_HAVE_SHOULD_RECONNECT_STATUS
static bool wrap_nvmf_should_reconnect(struct nvme_ctrl *ctrl, int status)
{
	bool again = nvmf_should_reconnect(ctrl, status);
#else
static bool wrap_nvmf_should_reconnect(struct nvme_ctrl *ctrl)
{
	bool again = nvmf_should_reconnect(ctrl);
#endif

	end_association_of(ctrl);
	nka_hook_leave();
	return again;
}

static void wrap_nvme_remove_admin_tag_set(struct nvme_ctrl *ctrl)
{
	end_association_of(ctrl);
	nvme_remove_admin_tag_set(ctrl);
	nka_hook_leave();
}

/* Keeps host/disconnect.c from walking the I/O tag set once it is being freed. */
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

/* These redeclarations stop the build if a wrapper's type differs from its original's. */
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
