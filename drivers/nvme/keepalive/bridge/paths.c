// SPDX-License-Identifier: GPL-2.0
/* The paths to a namespace, and the multipath device above them: its head. */
#include "link.h"
#include "paths.h"
#include "sameness.h"

static enum nka_reach path_reach(struct nvme_ns *ns, bool accessible)
{
	struct nvme_ctrl *ctrl = ns->ctrl;

	/* A removal begins with this, and may then wait for the very bios that are held. */
	if (!get_capacity(ns->disk) || nka_ctrl_deleting(ctrl))
		return NKA_REACH_GONE;
	if (READ_ONCE(ctrl->state) != NVME_CTRL_LIVE)
		return test_bit(NVME_CTRL_FAILFAST_EXPIRED, &ctrl->flags) ? NKA_REACH_GIVEN_UP :
									    NKA_REACH_AWAY;
	if (!accessible)
		return NKA_REACH_AWAY;
	return nka_identity_is_confirmed(ns) ? NKA_REACH_READY : NKA_REACH_UNCHECKED;
}

static bool reconnect_is_draining(struct nvme_ctrl *ctrl)
{
	struct nka_link *link = nka_link_get(ctrl);
	bool draining = link && READ_ONCE(link->draining);

	nka_link_put(link);
	return draining;
}

/* Whether nvme-core or the block layer is waiting for the request, and will go on waiting. */
bool nka_path_is_draining(struct request *rq)
{
	struct nvme_ctrl *ctrl = nvme_req(rq)->ctrl;

	return reconnect_is_draining(ctrl) || (percpu_ref_is_dying(&rq->q->q_usage_counter) &&
					       READ_ONCE(ctrl->state) != NVME_CTRL_CONNECTING);
}

/* Gives a reconnect that held requests have kept waiting its fast_io_fail_tmo anew. */
void nka_fail_fast_restart(struct nvme_ctrl *ctrl)
{
	unsigned long flags;

	/* Holding the state, so that nvme-core's cancel comes afterwards. */
	spin_lock_irqsave(&ctrl->lock, flags);
	if (ctrl->state == NVME_CTRL_CONNECTING && ctrl->opts && ctrl->opts->fast_io_fail_tmo >= 0)
		mod_delayed_work(system_wq, &ctrl->failfast_work,
				 (unsigned long)max(ctrl->opts->fast_io_fail_tmo, 1) * HZ);
	spin_unlock_irqrestore(&ctrl->lock, flags);
}

/* Keeps the disk's private data from being freed, until percpu_ref_put(). */
static bool pin(struct gendisk *disk)
{
	if (!percpu_ref_tryget(&disk->queue->q_usage_counter))
		return false;
	if (!test_bit(GD_DEAD, &disk->state))
		return true;
	percpu_ref_put(&disk->queue->q_usage_counter);
	return false;
}

#ifdef CONFIG_NVME_MULTIPATH

static bool is_accessible(struct nvme_ns *ns)
{
	enum nvme_ana_state state = READ_ONCE(ns->ana_state);

	return state == NVME_ANA_OPTIMIZED || state == NVME_ANA_NONOPTIMIZED;
}

/* Its removal may wait for what is held, but begins by taking it off the subsystem's list. */
static bool queues_without_a_path(struct nvme_ns_head *head)
{
#ifdef NKA_HAVE_DELAYED_REMOVAL
	/* An unusable format leaves no capacity, but the paths stay, so no removal follows. */
	return READ_ONCE(head->delayed_removal_secs) && !list_empty(&head->entry) &&
	       get_capacity(head->disk);
#else
	return false;
#endif
}

static enum nka_reach head_reach(struct nvme_ns_head *head)
{
	enum nka_reach reach = queues_without_a_path(head) ? NKA_REACH_AWAY : NKA_REACH_GONE;
	int index = srcu_read_lock(&head->srcu);
	struct nvme_ns *ns;

	list_for_each_entry_srcu(ns, &head->list, siblings, srcu_read_lock_held(&head->srcu))
		reach = max(reach, path_reach(ns, is_accessible(ns)));
	srcu_read_unlock(&head->srcu, index);
	return reach;
}

/* A path that is ready, with a reference, or NULL. @disk's own choice might be another. */
struct block_device *nka_head_get_ready_path(struct gendisk *disk)
{
	struct nvme_ns_head *head = disk->private_data;
	struct block_device *path = NULL;
	struct nvme_ns *ns;
	int index;

	if (queue_is_mq(disk->queue) || !pin(disk))
		return NULL;
	index = srcu_read_lock(&head->srcu);
	list_for_each_entry_srcu(ns, &head->list, siblings, srcu_read_lock_held(&head->srcu))
		if ((!path || READ_ONCE(ns->ana_state) == NVME_ANA_OPTIMIZED) &&
		    path_reach(ns, is_accessible(ns)) == NKA_REACH_READY)
			path = ns->disk->part0;
	if (path)
		get_device(&path->bd_device);
	srcu_read_unlock(&head->srcu, index);
	percpu_ref_put(&disk->queue->q_usage_counter);
	return path;
}

/* The multipath device that the request's bios came through, or NULL. */
struct gendisk *nka_head_disk(struct request *rq)
{
	struct nvme_ns *ns = rq->q->queuedata;

	return ns && rq->cmd_flags & REQ_NVME_MPATH ? ns->head->disk : NULL;
}

/* As a failover of @rq would, for bios that are not its own. */
void nka_head_requeue(struct request *rq, struct bio_list *bios)
{
	struct nvme_ns *ns = rq->q->queuedata;
	struct nvme_ns_head *head = ns->head;
	unsigned long flags;

	spin_lock_irqsave(&head->requeue_lock, flags);
	bio_list_merge(&head->requeue_list, bios);
	spin_unlock_irqrestore(&head->requeue_lock, flags);
	kblockd_schedule_work(&head->requeue_work);
}

static bool fails_fast_beside(struct bio *bio, const struct bio_list *lost)
{
	struct block_device *partition = bio->bi_bdev;
	sector_t start = get_start_sect(partition);
	struct bio *each;

	if (!(bio->bi_opf & REQ_FAILFAST_TRANSPORT))
		return false;
	bio_list_for_each(each, lost)
		if (each->bi_opf & REQ_FAILFAST_TRANSPORT &&
		    each->bi_bdev->bd_disk == partition->bd_disk &&
		    each->bi_iter.bi_sector - start < bdev_nr_sectors(partition))
			return true;
	return false;
}

/* Adds to @bios those that wait for a path, but fail fast like one of @lost in their partition. */
void nka_head_take_fail_fast(struct gendisk *disk, const struct bio_list *lost,
			     struct bio_list *bios)
{
	struct nvme_ns_head *head = disk->private_data;
	struct bio_list waiting;
	unsigned long flags;
	struct bio *bio;

	if (queue_is_mq(disk->queue) || !pin(disk))
		return;
	spin_lock_irqsave(&head->requeue_lock, flags);
	waiting = head->requeue_list;
	bio_list_init(&head->requeue_list);
	while ((bio = bio_list_pop(&waiting)))
		bio_list_add(fails_fast_beside(bio, lost) ? bios : &head->requeue_list, bio);
	spin_unlock_irqrestore(&head->requeue_lock, flags);
	percpu_ref_put(&disk->queue->q_usage_counter);
}

/*
 * Passthrough keeps the head's SRCU read lock for as long as it is held. A path
 * that becomes usable waits for that under its ANA lock, before it restarts I/O,
 * and its next reconnect waits for the ANA lock. Returns whether there is a head.
 */
bool nka_head_unstick(struct request *rq)
{
	struct nvme_ns *ns = rq->q->queuedata;
	struct nvme_ns_head *head;
	bool usable = false;
	int index;

	if (!ns || !ns->head->disk || !blk_rq_is_passthrough(rq))
		return false;
	head = ns->head;
	index = srcu_read_lock(&head->srcu);
	list_for_each_entry_srcu(ns, &head->list, siblings, srcu_read_lock_held(&head->srcu)) {
		struct nvme_ctrl *ctrl = ns->ctrl;

		usable |= READ_ONCE(ctrl->state) == NVME_CTRL_LIVE && is_accessible(ns);
		if (mutex_is_locked(&ctrl->ana_lock) && delayed_work_pending(&ctrl->failfast_work))
			nka_fail_fast_restart(ctrl);
	}
	srcu_read_unlock(&head->srcu, index);
	/* A bio that this misses is seen the next time. */
	if (usable && !data_race(bio_list_empty(&head->requeue_list)))
		kblockd_schedule_work(&head->requeue_work);
	return true;
}

#else

static bool is_accessible(struct nvme_ns *ns)
{
	return true;
}

static enum nka_reach head_reach(struct nvme_ns_head *head)
{
	return NKA_REACH_GONE;
}

struct block_device *nka_head_get_ready_path(struct gendisk *disk)
{
	return NULL;
}

struct gendisk *nka_head_disk(struct request *rq)
{
	return NULL;
}

void nka_head_requeue(struct request *rq, struct bio_list *bios)
{
}

void nka_head_take_fail_fast(struct gendisk *disk, const struct bio_list *lost,
			     struct bio_list *bios)
{
}

bool nka_head_unstick(struct request *rq)
{
	return false;
}

#endif

/* @disk is a head, or else one controller's namespace. */
enum nka_reach nka_disk_reach(struct gendisk *disk)
{
	enum nka_reach reach;

	if (!pin(disk))
		return test_bit(GD_DEAD, &disk->state) ? NKA_REACH_GONE : NKA_REACH_FROZEN;
	reach = queue_is_mq(disk->queue) ? path_reach(disk->private_data, true) :
					   head_reach(disk->private_data);
	percpu_ref_put(&disk->queue->q_usage_counter);
	return reach;
}

static enum nka_reach reach_without_asking(struct request *rq)
{
	enum nka_reach reach = nka_disk_reach(rq->q->disk);
	struct nvme_ns *ns = rq->q->queuedata;
	bool can_fail_over = nka_head_disk(rq);

	/* The path's own disk knows nothing of ANA. */
	if (can_fail_over && !is_accessible(ns))
		return min(reach, NKA_REACH_AWAY);
	/* A path that is still connecting could refuse it, and it would fail over unchecked. */
	if (reach == NKA_REACH_AWAY && !can_fail_over && reconnect_is_draining(ns->ctrl))
		return NKA_REACH_UNCHECKED;
	return reach;
}

/* Of the path that a held request took. A scan may be waiting for it, so this asks instead. */
enum nka_reach nka_request_reach(struct request *rq)
{
	enum nka_reach reach = reach_without_asking(rq);

	if (reach != NKA_REACH_UNCHECKED)
		return reach;

	switch (nka_sameness_ask(rq->q->queuedata, nka_head_disk(rq))) {
	case NKA_SAME:
		/* The path may have gone while the answer was on its way. */
		reach = reach_without_asking(rq);
		return reach == NKA_REACH_UNCHECKED ? NKA_REACH_READY : reach;
	case NKA_DIFFERENT:
		return NKA_REACH_GONE;
	default:
		return NKA_REACH_UNCHECKED;
	}
}
