// SPDX-License-Identifier: GPL-2.0
/*
 * nvme-core's teardown expects neither held requests nor the module's own commands
 * and aborts. These wrappers keep it safe and finite beside them.
 */
#include "hold/attempt.h"
#include "hold/removed_paths.h"
#include "host/ftrace.h"
#include "host/shadow.h"
#include "teardown.h"

/*
 * Teardown quiesces a queue and waits for its timeout handler before it cancels.
 * An abort of ours that slipped in between would complete a request twice.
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

	if (shadow && nka_disconnect_aborted(shadow)) {
		blk_sync_queue(ctrl->admin_q);
		blk_sync_queue(ctrl->fabrics_q);
	}
	/* Such a target would answer a freed request, and is waited for next anyway. */
	if (shadow && shadow->transport->shares_requests)
		nka_await_own_commands(shadow);
	nka_shadow_put(shadow);
	nvme_cancel_admin_tagset(ctrl);
}

static void wrap_nvme_cancel_admin_tagset(struct nvme_ctrl *ctrl)
{
	/*
	 * Loop cancels again, on a tag set that it has freed, if a delete overtakes a reset.
	 * Linux 6.18 crashes on that, and the module both starts resets and prolongs them.
	 */
	if (ctrl->admin_tagset && ctrl->admin_tagset->tags)
		cancel_admin_requests(ctrl);
	nka_hook_leave();
}

static void wrap_nvme_remove_namespaces(struct nvme_ctrl *ctrl)
{
	if (ctrl->opts && nka_ctrl_deleting(ctrl)) {
		/* A reconnect that was overtaken leaves them quiesced, and Linux 6.1 would hang. */
		nvme_unquiesce_admin_queue(ctrl);
		nvme_unquiesce_io_queues(ctrl);
		/*
		 * A Format holds this lock, and thaws only the namespaces that are still
		 * on the controller's list. Removing one would wait for the lock anyway.
		 */
		if (ctrl->subsys) {
			mutex_lock(&ctrl->subsys->lock);
			mutex_unlock(&ctrl->subsys->lock);
		}
	}
	nvme_remove_namespaces(ctrl);
	nka_hook_leave();
}

/* A reconnect sends what a reset has left queued, before anything has verified its namespace. */
static bool must_refuse(struct nvme_ctrl *ctrl, struct request *rq)
{
	struct nka_shadow *shadow = nka_shadow_get(ctrl);
	bool refuse = shadow && (nka_submission_blocked(shadow) || nka_attempt_is_stale(shadow, rq));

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

/* A path of a multipath device is the only kind of fabrics disk that is hidden. */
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

/* A change in the type of one of these must stop the build. */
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
