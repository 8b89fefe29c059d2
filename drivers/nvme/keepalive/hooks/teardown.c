// SPDX-License-Identifier: GPL-2.0
/**
 * DOC: Keeping teardown safe
 *
 * A teardown is what a transport does in a reset, an error recovery or a delete. For each queue,
 * the transport usually quiesces the queue, waits for the queue's timeout handler, stops the
 * connection, and cancels the requests that are still in flight. A delete also removes the
 * namespaces.
 *
 * The teardown code does not expect three things that the module adds: requests that stay held, the
 * module's own admin commands, and aborts. An abort is a call of blk_abort_request() in
 * host/disconnect.c, which runs the timeout handler early. The wrappers of the following functions
 * keep a teardown from crashing or hanging because of those additions:
 *
 * - nvme_cancel_tagset() and nvme_cancel_admin_tagset() first wait for any timeout handler that an
 *   abort has started, so that no request is completed twice.
 * - nvme_remove_namespaces() first unquiesces the queues, and waits for any passthrough command
 *   that has frozen the namespaces. A delete could otherwise hang.
 * - __nvme_check_ready() refuses every request once host/disconnect.c has blocked submission or
 *   aborted a request. It also refuses a retry whose namespace has to be verified again.
 * - del_gendisk() keeps a reference to the disk of a removed path, which held bios may still use.
 *
 * The wrapper of __nvme_check_ready() runs in ->queue_rq(), and must not sleep. The other wrappers
 * may sleep. The wrappers of the two cancel functions take shadow->lock for a moment, and so wait
 * for any call of nka_disconnect() that is under way. Later calls of nka_disconnect() do no harm,
 * because they abort nothing on a quiesced queue.
 */
#include "hold/attempt.h"
#include "hold/removed_paths.h"
#include "hooks.h"
#include "host/ftrace.h"
#include "host/shadow.h"

/*
 * If the module has aborted any request with blk_abort_request(), waits for the timeout handlers
 * before the cancel. The transport has already waited for them once, but the abort may have started
 * a handler since then. That handler and the cancel could both complete the same request.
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
	 * An abort by the module may have started a timeout handler, which could complete a request
	 * at the same time as the cancel. So wait for the handlers.
	 */
	if (shadow && nka_disconnect_aborted(shadow)) {
		blk_sync_queue(ctrl->admin_q);
		blk_sync_queue(ctrl->fabrics_q);
	}
	/*
	 * On the loop transport, wait for the target to answer the module's own commands, so that
	 * they are not cancelled. The target would answer even a cancelled request, which the
	 * module would have freed by then. Waiting adds no delay, because the teardown waits for
	 * the target next anyway.
	 */
	if (shadow && shadow->transport->shares_requests)
		nka_await_own_commands(shadow);
	nka_shadow_put(shadow);
	nvme_cancel_admin_tagset(ctrl);
}

static void wrap_nvme_cancel_admin_tagset(struct nvme_ctrl *ctrl)
{
	/*
	 * Skip the cancel if the tag set has been freed. If a delete begins during a reset,
	 * nvme-loop cancels a second time after it has freed the tag set, and Linux 6.18 then
	 * crashes. The module makes this race more likely, because it starts resets and prolongs
	 * them.
	 */
	if (ctrl->admin_tagset && ctrl->admin_tagset->tags)
		cancel_admin_requests(ctrl);
	nka_hook_leave();
}

static void wrap_nvme_remove_namespaces(struct nvme_ctrl *ctrl)
{
	if (ctrl->opts && nka_ctrl_deleting(ctrl)) {
		/*
		 * Unquiesce the queues, which stay quiesced if the delete has interrupted a
		 * reconnect. On Linux 6.1, nvme_remove_namespaces() would otherwise hang, waiting
		 * for a scan whose commands are stuck in those queues.
		 */
		nvme_unquiesce_admin_queue(ctrl);
		nvme_unquiesce_io_queues(ctrl);
		/*
		 * Wait for any passthrough command, such as Format NVM, that has frozen the
		 * namespaces; it holds subsys->lock until it ends. Such a command unfreezes only
		 * the namespaces that are still on the controller's list. nvme_remove_namespaces()
		 * empties that list, so the namespaces would stay frozen. Waiting adds no delay,
		 * because removing a namespace needs subsys->lock anyway.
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
 * nvme-core requeues a refused request unless the request has REQ_FAILFAST_DRIVER, and the commands
 * of in-band authentication lack that flag. A connect would wait for such a command for ever.
 */
static void fail_rather_than_requeue_fabrics_command(struct nvme_ctrl *ctrl, struct request *rq)
{
	if (rq->q == ctrl->fabrics_q || rq->q == ctrl->connect_q)
		rq->cmd_flags |= REQ_FAILFAST_DRIVER;
}

/*
 * Returns true if @rq must not be sent, and then also prepares @rq for the refusal. There are two
 * cases:
 *
 * - nka_disconnect() has blocked all submission on the controller, or has aborted a request.
 * - @rq retries a held command, and the controller has reconnected or announced changed namespaces
 *   since the retry's namespace was verified. A reset can leave such a retry queued, and the
 *   reconnect would send the retry to an NSID that may now name another namespace.
 */
static bool must_refuse(struct nvme_ctrl *ctrl, struct request *rq)
{
	struct nka_shadow *shadow = nka_shadow_get(ctrl);
	bool refuse = shadow &&
		      (nka_submission_blocked(shadow) || nka_attempt_is_stale(shadow, rq));

	nka_shadow_put(shadow);
	if (refuse)
		fail_rather_than_requeue_fabrics_command(ctrl, rq);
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
 * Returns true if the disk belongs to a fabrics controller and has GENHD_FL_HIDDEN, as each path of
 * a native multipath device does. nvme-core also hides the disk of a namespace that it cannot
 * support. Such a disk matches too, which only delays its freeing.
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
