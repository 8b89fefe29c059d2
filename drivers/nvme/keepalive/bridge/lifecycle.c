// SPDX-License-Identifier: GPL-2.0
/*
 * Follows associations by wrapping what the transports call in nvme-core. All
 * these functions are exported and called from another module, so the calls
 * that matter cannot have been inlined.
 */
#include "hook.h"
#include "link.h"

const struct nka_bridge_ops *nka_ops;

static atomic_t last_association;
static work_func_t block_timeout_work;

/* A kernel with more states ends associations in ways that this file does not know. */
#pragma GCC diagnostic error "-Wswitch"

bool nka_ctrl_deleting(struct nvme_ctrl *ctrl)
{
	enum nvme_ctrl_state state = READ_ONCE(ctrl->state);

	switch (state) {
	case NVME_CTRL_DELETING:
	case NVME_CTRL_DELETING_NOIO:
	case NVME_CTRL_DEAD:
		return true;
	case NVME_CTRL_NEW:
	case NVME_CTRL_LIVE:
	case NVME_CTRL_RESETTING:
	case NVME_CTRL_CONNECTING:
		break;
	}
	return false;
}

/* Why the association is going, as far as nvme-core's state shows. */
enum nka_loss nka_link_loss(struct nka_link *link)
{
	if (READ_ONCE(link->io_timed_out))
		return NKA_LOSS_IO_TIMEOUT;
	if (nka_ctrl_deleting(link->ctrl))
		return NKA_LOSS_DELETE;
	return work_busy(&link->ctrl->reset_work) ? NKA_LOSS_RESET : NKA_LOSS_TRANSPORT;
}

static void end_association(struct nka_link *link)
{
	lockdep_assert_held(&link->lock);
	/*
	 * A reset or a failed connect leaves the admin queue quiesced, and a command
	 * of ours in it would hold up a delete or an unload. Error recovery does the same.
	 */
	if (link->association && nka_ops->ended(link->owner))
		nvme_unquiesce_admin_queue(link->ctrl);
	link->association = 0;
}

static int open_association(struct nka_link *link, bool adopted)
{
	u32 kato_ms = min_t(u64, (u64)link->ctrl->kato * MSEC_PER_SEC, U32_MAX);
	u32 association = atomic_inc_return(&last_association);
	int err;

	end_association(link);
	err = nka_ops->opened(link->owner, association, kato_ms, adopted);
	if (err)
		return err;

	WRITE_ONCE(block_timeout_work, link->ctrl->admin_q->timeout_work.func);
	WRITE_ONCE(link->rearmed, NULL);
	WRITE_ONCE(link->io_timed_out, false);
	WRITE_ONCE(link->enabling, adopted);
	WRITE_ONCE(link->disabling, false);
	WRITE_ONCE(link->live, adopted);
	WRITE_ONCE(link->io_barred, false);
	link->aborted = false;
	nka_link_stamp_all(link);
	link->association = association;
	return 0;
}

/* Catches up with a live controller, also one whose Connect came before the module. */
void nka_link_adopt(struct nka_link *link)
{
	mutex_lock(&link->lock);
	if (READ_ONCE(link->ctrl->state) == NVME_CTRL_LIVE) {
		link->io_tags_usable = true;
		WRITE_ONCE(link->live, true);
		if (link->association || !open_association(link, true))
			nka_ops->live(link->owner);
		else
			dev_err(link->ctrl->device,
				"keepalive: out of memory: NOT protected until the next reset\n");
	}
	mutex_unlock(&link->lock);
}

static void ended(struct nvme_ctrl *ctrl)
{
	struct nka_link *link = nka_link_get(ctrl);

	if (!link)
		return;
	nka_link_await_stragglers(link);
	mutex_lock(&link->lock);
	end_association(link);
	mutex_unlock(&link->lock);
	nka_link_put(link);
}

/* Without memory the Connect fails and is retried, rather than go unprotected. */
static int wrap_nvmf_connect_admin_queue(struct nvme_ctrl *ctrl)
{
	int err = nka_links_follow(ctrl->device);
	struct nka_link *link = nka_link_get(ctrl);

	if (link) {
		mutex_lock(&link->lock);
		link->io_tags_usable |= !ctrl->tagset;
		err = open_association(link, false);
		mutex_unlock(&link->lock);
		nka_link_put(link);
	}
	if (!err)
		err = nvmf_connect_admin_queue(ctrl);
	nka_hook_leave();
	return err;
}

static bool note_if_timed_out(struct request *rq, void *link)
{
	if (rq->rq_flags & RQF_TIMED_OUT)
		nka_link_before_rearm(link, rq);
	return true;
}

/* A transport's timeout handler starts its error recovery, then has the timeout restarted. */
static void check_for_io_timeout(struct nka_link *link)
{
	struct work_struct *work = current_work();
	struct request_queue *q;

	if (!work || work->func != READ_ONCE(block_timeout_work) ||
	    READ_ONCE(link->ctrl->state) != NVME_CTRL_LIVE)
		return;
	WRITE_ONCE(link->io_timed_out, true);
	q = container_of(work, struct request_queue, timeout_work);
	blk_mq_tagset_busy_iter(q->tag_set, note_if_timed_out, link);
}

static bool wrap_nvme_change_ctrl_state(struct nvme_ctrl *ctrl, enum nvme_ctrl_state state)
{
	struct nka_link *link = nka_link_get(ctrl);
	bool changed;

	if (link && state == NVME_CTRL_RESETTING)
		check_for_io_timeout(link);

	/* Transports try this after every teardown. Firmware activation does without one. */
	if (state == NVME_CTRL_CONNECTING && current_work() != &ctrl->fw_act_work)
		ended(ctrl);

	changed = nvme_change_ctrl_state(ctrl, state);

	/* Again, since the controller may have been attached meanwhile. */
	link = link ?: nka_link_get(ctrl);
	if (link && changed && state == NVME_CTRL_LIVE)
		nka_link_adopt(link);
	nka_link_put(link);
	nka_hook_leave();
	return changed;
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

/* Only a request that was sent has a deadline, but a retry still has its old one. */
static blk_status_t wrap_nvme_fail_nonready_command(struct nvme_ctrl *ctrl, struct request *rq)
{
	blk_status_t status;

	if (ctrl->opts)
		WRITE_ONCE(rq->deadline, 0);
	status = nvme_fail_nonready_command(ctrl, rq);
	nka_hook_leave();
	return status;
}

/* nvme-core answers an event with a new Asynchronous Event Request, which has no request. */
static void wrap_nvme_complete_async_event(struct nvme_ctrl *ctrl, __le16 status,
					   union nvme_result *result)
{
	struct nka_link *link = le16_to_cpu(status) >> 1 ? NULL : nka_link_get(ctrl);

	if (link)
		nka_stamp_advance(&link->submitted, jiffies + 1);
	nka_link_put(link);
	nvme_complete_async_event(ctrl, status, result);
	nka_hook_leave();
}

/* A change in the type of one of these must stop the build. */
static typeof(nvmf_connect_admin_queue) wrap_nvmf_connect_admin_queue;
static typeof(nvme_change_ctrl_state) wrap_nvme_change_ctrl_state;
static typeof(nvmf_should_reconnect) wrap_nvmf_should_reconnect;
static typeof(nvme_remove_admin_tag_set) wrap_nvme_remove_admin_tag_set;
static typeof(nvme_remove_io_tag_set) wrap_nvme_remove_io_tag_set;
static typeof(nvme_fail_nonready_command) wrap_nvme_fail_nonready_command;

static const struct nka_hook lifecycle_hooks[] = {
	NKA_WRAP(nvmf_connect_admin_queue),
	NKA_WRAP(nvme_change_ctrl_state),
	NKA_WRAP(nvmf_should_reconnect),
	NKA_WRAP(nvme_remove_admin_tag_set),
	NKA_WRAP(nvme_remove_io_tag_set),
	NKA_WRAP(nvme_fail_nonready_command),
	NKA_WRAP(nvme_complete_async_event),
};

int nka_bridge_init(const struct nka_bridge_ops *ops)
{
	int err = nka_check_build();

	if (err)
		return err;
	nka_ops = ops;

	/* Even with no controller yet: a hook that cannot be had must fail the load. */
	err = nka_watch_get();
	if (!err) {
		err = nka_hooks_add(lifecycle_hooks, ARRAY_SIZE(lifecycle_hooks)) ?:
		      nka_hook_teardown() ?: nka_hooks_start() ?: nka_links_init();
		nka_watch_put();
	}
	if (err)
		nka_bridge_exit();
	return err;
}

void nka_bridge_exit(void)
{
	nka_links_exit();
	nka_watch_exit();
	nka_hooks_remove();
}
