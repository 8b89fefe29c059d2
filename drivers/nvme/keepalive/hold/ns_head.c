// SPDX-License-Identifier: GPL-2.0
/*
 * Access to a namespace's struct nvme_ns_head: its paths, their Asymmetric Namespace Access (ANA)
 * states, and the bios that its native multipath device has queued. Without CONFIG_NVME_MULTIPATH,
 * most of these functions are stubs.
 */
#include "host/shadow.h"
#include "ns_head.h"

/*
 * Whether @disk is a native multipath device, rather than the disk of one controller's namespace.
 */
bool nka_disk_is_head(struct gendisk *disk)
{
	return !queue_is_mq(disk->queue);
}

/**
 * nka_disk_enter() - keep a disk's private data from being freed, until nka_disk_exit()
 * @disk: a multipath device, or the disk of one controller's namespace. The caller has a reference
 *     to it.
 *
 * Context: Any context.
 * Return: the namespace's head. NULL if @disk is dead, or if its queue is frozen and has no users
 * left; the caller then does not call nka_disk_exit().
 */
struct nvme_ns_head *nka_disk_enter(struct gendisk *disk)
{
	if (!percpu_ref_tryget(&disk->queue->q_usage_counter))
		return NULL;
	if (test_bit(GD_DEAD, &disk->state)) {
		nka_disk_exit(disk);
		return NULL;
	}
	if (nka_disk_is_head(disk))
		return disk->private_data;
	return ((struct nvme_ns *)disk->private_data)->head;
}

void nka_disk_exit(struct gendisk *disk)
{
	percpu_ref_put(&disk->queue->q_usage_counter);
}

#ifdef CONFIG_NVME_MULTIPATH

/* Returns the native multipath device through which @rq was submitted, or NULL if there is none. */
struct gendisk *nka_head_disk(struct request *rq)
{
	struct nvme_ns *ns = rq->q->queuedata;

	return ns && rq->cmd_flags & REQ_NVME_MPATH ? ns->head->disk : NULL;
}

bool nka_ana_optimized(struct nvme_ns *ns)
{
	return READ_ONCE(ns->ana_state) == NVME_ANA_OPTIMIZED;
}

bool nka_ana_accessible(struct nvme_ns *ns)
{
	return nka_ana_optimized(ns) || READ_ONCE(ns->ana_state) == NVME_ANA_NONOPTIMIZED;
}

/*
 * Makes nvme-core read the ANA log page again. nvme_failover_req() does that after an ANA error,
 * but the module's attempts never reach nvme_failover_req().
 */
void nka_ana_reread(struct nvme_ns *ns)
{
	if (ns->ctrl->ana_log_buf)
		nka_queue_if_live(ns->ctrl, &ns->ctrl->ana_work);
}

/*
 * Has the multipath device of @rq submit @bios again, as nvme_failover_req() does with a request's
 * own bios. @rq only identifies the device.
 */
void nka_head_requeue(struct request *rq, struct bio_list *bios)
{
	struct nvme_ns *ns = rq->q->queuedata;
	struct nvme_ns_head *head = ns->head;
	unsigned long flags;
	struct bio *bio;

	bio_list_for_each(bio, bios)
		bio_set_dev(bio, head->disk->part0);
	spin_lock_irqsave(&head->requeue_lock, flags);
	bio_list_merge(&head->requeue_list, bios);
	spin_unlock_irqrestore(&head->requeue_lock, flags);
	kblockd_schedule_work(&head->requeue_work);
}

/* Calls @fn for each path of @head, under head->srcu. @fn may sleep. */
void nka_head_visit_paths(struct nvme_ns_head *head, void (*fn)(struct nvme_ns *, void *),
			  void *data)
{
	int index = srcu_read_lock(&head->srcu);
	struct nvme_ns *ns;

	list_for_each_entry_srcu(ns, &head->list, siblings, srcu_read_lock_held(&head->srcu))
		fn(ns, data);
	srcu_read_unlock(&head->srcu, index);
}

/*
 * Goes through the bios that nvme-core has queued on head->requeue_list, and moves to @bios those
 * for which @wanted returns true. @wanted runs under head->requeue_lock.
 */
void nka_head_take_queued(struct nvme_ns_head *head, bool (*wanted)(struct bio *, void *),
			  void *data, struct bio_list *bios)
{
	struct bio_list queued;
	unsigned long flags;
	struct bio *bio;

	spin_lock_irqsave(&head->requeue_lock, flags);
	queued = head->requeue_list;
	bio_list_init(&head->requeue_list);
	while ((bio = bio_list_pop(&queued)))
		bio_list_add(wanted(bio, data) ? bios : &head->requeue_list, bio);
	spin_unlock_irqrestore(&head->requeue_lock, flags);
}

/*
 * Sets *@any_usable if @ns can take I/O. Restarts the fast_io_fail_tmo of its controller if a
 * reconnect may be waiting for ana_lock: see nka_head_kick_blocked_io().
 */
static void check_blocked_path(struct nvme_ns *ns, void *any_usable)
{
	struct nvme_ctrl *ctrl = ns->ctrl;

	*(bool *)any_usable |= READ_ONCE(ctrl->state) == NVME_CTRL_LIVE && nka_ana_accessible(ns);
	if (mutex_is_locked(&ctrl->ana_lock) && delayed_work_pending(&ctrl->failfast_work))
		nka_restart_fast_io_fail_tmo(ctrl);
}

/*
 * A passthrough ioctl on the multipath device keeps head->srcu read-locked for as long as its
 * request is held. This function works around two effects of that:
 *
 * - When a path becomes usable, nvme_mpath_set_live() calls synchronize_srcu() before it restarts
 *   the queued I/O. So this function restarts that I/O.
 * - nvme_mpath_set_live() waits with ctrl->ana_lock held, which blocks the next reconnect of that
 *   controller. So this function keeps fast_io_fail_tmo from running out on that reconnect.
 */
void nka_head_kick_blocked_io(struct nvme_ns_head *head)
{
	bool any_usable = false;

	if (!head->disk)
		return;
	nka_head_visit_paths(head, check_blocked_path, &any_usable);
	/*
	 * Read requeue_list without its lock. This function is called repeatedly, so the next call
	 * finds any bio that this call misses.
	 */
	if (any_usable && !data_race(bio_list_empty(&head->requeue_list)))
		kblockd_schedule_work(&head->requeue_work);
}

#else

struct gendisk *nka_head_disk(struct request *rq)
{
	return NULL;
}

bool nka_ana_optimized(struct nvme_ns *ns)
{
	return true;
}

bool nka_ana_accessible(struct nvme_ns *ns)
{
	return true;
}

void nka_ana_reread(struct nvme_ns *ns)
{
}

void nka_head_requeue(struct request *rq, struct bio_list *bios)
{
}

void nka_head_visit_paths(struct nvme_ns_head *head, void (*fn)(struct nvme_ns *, void *),
			  void *data)
{
}

void nka_head_take_queued(struct nvme_ns_head *head, bool (*wanted)(struct bio *, void *),
			  void *data, struct bio_list *bios)
{
}

void nka_head_kick_blocked_io(struct nvme_ns_head *head)
{
}

#endif
