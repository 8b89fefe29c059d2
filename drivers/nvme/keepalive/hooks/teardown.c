// SPDX-License-Identifier: GPL-2.0
/**
 * DOC: Keeping teardown safe
 *
 * A teardown is what a transport does in a reset, an error recovery or a delete. For each queue it
 * usually takes these steps: it quiesces the queue, waits for the queue's timeout handler, stops
 * the connection, and cancels the requests that are still in flight. A delete also removes the
 * namespaces.
 *
 * That code does not expect what the module adds: requests that stay held, admin commands that
 * nvme-core has not sent, and aborts. An abort is a call of blk_abort_request() in
 * host/disconnect.c, which runs the timeout handler early. These wrappers keep a teardown from
 * crashing or hanging because of them:
 *
 * - nvme_cancel_tagset() and nvme_cancel_admin_tagset() first wait for any timeout handler that an
 *   abort has started, so that no request is completed twice.
 * - nvme_remove_namespaces() first clears two obstacles on which a delete could hang.
 * - __nvme_check_ready() refuses every request once host/disconnect.c has blocked submission. It
 *   also refuses a retry whose namespace has to be verified again.
 * - del_gendisk() keeps a reference to the disk of a removed path, which held bios may still use.
 *
 * The wrapper of __nvme_check_ready() runs in ->queue_rq(), and must not sleep. The others may
 * sleep. The two that cancel take shadow->lock for a moment, which makes them wait for a step of
 * nka_disconnect() that is under way. Later steps abort nothing on a quiesced queue.
 */
#include "hold/attempt.h"
#include "hold/removed_paths.h"
#include "hooks.h"
#include "host/ftrace.h"
#include "host/shadow.h"

/*
 * The transport has already waited for the timeout handlers, but an abort by the module may have
 * started one since. That handler and the cancel could both complete the same request. So if the
 * module has aborted anything, wait for the handlers again.
 */
static void wrap_nvme_cancel_tagset(struct nvme_ctrl *ctrl)
{
	struct nka_shadow *shadow = nka_shadow_get(ctrl);

	if (shadow && nka_disconnect_aborted(shadow))
		nvme_sync_io_queues(ctrl);
	nka_shadow_put(shadow);
	nvme_cancel_tagset(ctrl);
	nka_hook_leave();
}

static void cancel_admin_requests(struct nvme_ctrl *ctrl)
{
	struct nka_shadow *shadow = nka_shadow_get(ctrl);

	/*
	 * Wait for the timeout handlers again, for the reason given at wrap_nvme_cancel_tagset().
	 */
	if (shadow && nka_disconnect_aborted(shadow)) {
		blk_sync_queue(ctrl->admin_q);
		blk_sync_queue(ctrl->fabrics_q);
	}
	/*
	 * The loop target answers even a cancelled request, and the module frees its own requests
	 * as soon as they complete. So let the target answer them rather than cancel them. That
	 * adds no delay, because the teardown waits for the target next anyway.
	 */
	if (shadow && shadow->transport->shares_requests)
		nka_await_own_commands(shadow);
	nka_shadow_put(shadow);
	nvme_cancel_admin_tagset(ctrl);
}

static void wrap_nvme_cancel_admin_tagset(struct nvme_ctrl *ctrl)
{
	/*
	 * Skip the cancel if the tag set has been freed. When a delete overtakes a reset, nvme-loop
	 * cancels a second time, after it has freed the tag set, and Linux 6.18 crashes on that.
	 * The module makes this race more likely, because it starts resets and prolongs them.
	 */
	if (ctrl->admin_tagset && ctrl->admin_tagset->tags)
		cancel_admin_requests(ctrl);
	nka_hook_leave();
}

static void wrap_nvme_remove_namespaces(struct nvme_ctrl *ctrl)
{
	if (ctrl->opts && nka_ctrl_deleting(ctrl)) {
		/*
		 * A reconnect that the delete has overtaken leaves the queues quiesced. On Linux
		 * 6.1 the removal would then hang, waiting for a scan whose commands are stuck in
		 * those queues.
		 */
		nvme_unquiesce_admin_queue(ctrl);
		nvme_unquiesce_io_queues(ctrl);
		/*
		 * Wait for a passthrough command such as Format NVM, which holds subsys->lock while
		 * it keeps the namespaces frozen. At its end it unfreezes only the namespaces that
		 * are still on the controller's list, and nvme_remove_namespaces() empties that
		 * list. Removing a namespace needs subsys->lock anyway, so this adds no delay.
		 */
		if (ctrl->subsys) {
			mutex_lock(&ctrl->subsys->lock);
			mutex_unlock(&ctrl->subsys->lock);
		}
	}
	nvme_remove_namespaces(ctrl);
	nka_hook_leave();
}

/*
 * Returns whether @rq must not be sent. No request may be sent once nka_disconnect() has blocked
 * submission. Nor may a retry whose namespace was verified before a reconnect or a notice of
 * changed namespaces. A reset can leave such a retry queued, and the reconnect would send it to an
 * NSID that may now name another namespace.
 */
static bool must_refuse(struct nvme_ctrl *ctrl, struct request *rq)
{
	struct nka_shadow *shadow = nka_shadow_get(ctrl);
	bool refuse = shadow &&
		      (nka_submission_blocked(shadow) || nka_attempt_is_stale(shadow, rq));

	nka_shadow_put(shadow);
	return refuse;
}

#ifdef NKA_HAVE_CHECK_READY_STATE
static bool wrap___nvme_check_ready(struct nvme_ctrl *ctrl, struct request *rq, bool queue_live,
				    enum nvme_ctrl_state state)
{
	bool ready = !must_refuse(ctrl, rq) && __nvme_check_ready(ctrl, rq, queue_live, state);
#else
static bool wrap___nvme_check_ready(struct nvme_ctrl *ctrl, struct request *rq, bool queue_live)
{
	bool ready = !must_refuse(ctrl, rq) && __nvme_check_ready(ctrl, rq, queue_live);
#endif

	nka_hook_leave();
	return ready;
}

/*
 * Returns whether the disk is one path of a native multipath device, on a fabrics controller. Such
 * paths are the only fabrics disks that have GENHD_FL_HIDDEN.
 */
static bool is_fabrics_path(void *argument, unsigned long caller)
{
	struct gendisk *disk = argument;

	return disk->flags & GENHD_FL_HIDDEN && nka_is_fabrics_set(disk->queue->tag_set);
}

static void wrap_del_gendisk(struct gendisk *disk)
{
	struct nvme_ns *ns = disk->private_data;

	del_gendisk(disk);
	nka_keep_removed_path(disk, ns->head->disk);
	nka_hook_leave();
}

/* These redeclarations stop the build if a wrapper's type differs from its original's. */
static typeof(nvme_cancel_tagset) wrap_nvme_cancel_tagset;
static typeof(nvme_cancel_admin_tagset) wrap_nvme_cancel_admin_tagset;
static typeof(nvme_remove_namespaces) wrap_nvme_remove_namespaces;
static typeof(__nvme_check_ready) wrap___nvme_check_ready;
static typeof(del_gendisk) wrap_del_gendisk;

int nka_hook_teardown(void)
{
	static const struct nka_hook hooks[] = {
		NKA_WRAP(nvme_cancel_tagset),
		NKA_WRAP(nvme_cancel_admin_tagset),
		NKA_WRAP(nvme_remove_namespaces),
		NKA_WRAP(__nvme_check_ready),
		{ "del_gendisk", del_gendisk, wrap_del_gendisk, is_fabrics_path },
	};

	return nka_hooks_add(hooks, ARRAY_SIZE(hooks));
}
