// SPDX-License-Identifier: GPL-2.0
/*
 * nvme-core's teardown and reconnect expect neither held requests nor the
 * module's own commands. These wrappers keep them safe and finite beside both.
 */
#include "hook.h"
#include "link.h"

/*
 * Teardown quiesces a queue and waits for its timeout handler before it cancels.
 * An abort of ours that slipped in between would complete a request twice.
 */
static void wrap_nvme_cancel_tagset(struct nvme_ctrl *ctrl)
{
	struct nka_link *link = nka_link_get(ctrl);

	if (link && nka_link_aborted(link))
		nvme_sync_io_queues(ctrl);
	nka_link_put(link);
	nvme_cancel_tagset(ctrl);
	nka_hook_leave();
}

static void wrap_nvme_cancel_admin_tagset(struct nvme_ctrl *ctrl)
{
	struct nka_link *link = nka_link_get(ctrl);

	if (link && nka_link_aborted(link)) {
		blk_sync_queue(ctrl->admin_q);
		blk_sync_queue(ctrl->fabrics_q);
	}
	/* The loop target would answer a freed request, and is waited for next anyway. */
	if (link && ctrl->admin_tagset && !nka_link_can_time_out(link))
		nka_link_await_own_commands(link);
	nka_link_put(link);
	nvme_cancel_admin_tagset(ctrl);
	nka_hook_leave();
}

/*
 * A reconnect waits for the old requests for io_timeout, then fails. Held
 * requests must not use up ctrl_loss_tmo that way, so their time comes first.
 */
static void await_release(struct nvme_ctrl *ctrl)
{
	struct nka_link *link = nka_link_get(ctrl);

	if (link)
		nka_ops->await_release(link->owner);
	nka_link_put(link);
}

#ifdef NKA_HAVE_WAIT_FREEZE_OWN_TIMEOUT
static int wrap_nvme_wait_freeze_timeout(struct nvme_ctrl *ctrl)
{
	int left;

	await_release(ctrl);
	left = nvme_wait_freeze_timeout(ctrl);
#else
static int wrap_nvme_wait_freeze_timeout(struct nvme_ctrl *ctrl, long timeout)
{
	int left;

	await_release(ctrl);
	left = nvme_wait_freeze_timeout(ctrl, timeout);
#endif
	nka_hook_leave();
	return left;
}

/*
 * A delete that overtakes a reset or a reconnect finds the queues quiesced, and
 * Linux 6.1 would wait for them for ever. A wait leaves many seconds for that.
 */
static void wrap_nvme_remove_namespaces(struct nvme_ctrl *ctrl)
{
	if (ctrl->opts && nka_ctrl_deleting(ctrl)) {
		nvme_unquiesce_admin_queue(ctrl);
		nvme_unquiesce_io_queues(ctrl);
	}
	nvme_remove_namespaces(ctrl);
	nka_hook_leave();
}

/*
 * A teardown that waits for one namespace's held request would let the others'
 * I/O go on, and each command would start the wait over.
 */
static bool io_is_barred(struct nvme_ctrl *ctrl, struct request *rq)
{
	struct nka_link *link = nka_link_get(ctrl);
	bool barred = link && READ_ONCE(link->io_barred) && rq->q->queuedata;

	nka_link_put(link);
	return barred;
}

#ifdef NKA_HAVE_CHECK_READY_STATE
static bool wrap___nvme_check_ready(struct nvme_ctrl *ctrl, struct request *rq, bool queue_live,
				    enum nvme_ctrl_state state)
{
	bool ready = !io_is_barred(ctrl, rq) && __nvme_check_ready(ctrl, rq, queue_live, state);
#else
static bool wrap___nvme_check_ready(struct nvme_ctrl *ctrl, struct request *rq, bool queue_live)
{
	bool ready = !io_is_barred(ctrl, rq) && __nvme_check_ready(ctrl, rq, queue_live);
#endif

	nka_hook_leave();
	return ready;
}

/* A change in the type of one of these must stop the build. */
static typeof(nvme_cancel_tagset) wrap_nvme_cancel_tagset;
static typeof(nvme_cancel_admin_tagset) wrap_nvme_cancel_admin_tagset;
static typeof(nvme_wait_freeze_timeout) wrap_nvme_wait_freeze_timeout;
static typeof(nvme_remove_namespaces) wrap_nvme_remove_namespaces;
static typeof(__nvme_check_ready) wrap___nvme_check_ready;

int nka_hook_teardown(void)
{
	static const struct nka_hook hooks[] = {
		NKA_WRAP(nvme_cancel_tagset),
		NKA_WRAP(nvme_cancel_admin_tagset),
		NKA_WRAP(nvme_wait_freeze_timeout),
		NKA_WRAP(nvme_remove_namespaces),
		NKA_WRAP(__nvme_check_ready),
	};

	return nka_hooks_add(hooks, ARRAY_SIZE(hooks));
}
