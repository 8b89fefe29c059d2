// SPDX-License-Identifier: GPL-2.0
/**
 * DOC: Holding and retrying
 *
 * A write that a teardown cancels may still be executed by the old controller. So it must be
 * neither retried nor reported until the association's wait is over. The module owns such a
 * write from the cancel until it has completed or failed. nvme-core never chooses its path again.
 *
 * Three objects take part. A &struct nka_held_list is one association's wait. A &struct nka_record
 * is one held command. A &struct nka_retry_queue has the records of one disk, and the work
 * items that retry them. An ordinary write takes these steps:
 *
 * 1. The transport cancels the request. The hook on nvme_complete_rq() offers it to the driver,
 *    which calls nka_held_add().
 * 2. nka_hold_bios() takes the bios off the request and gives them a record. The empty request
 *    ends at once, which frees its tag and lets its queue be frozen or removed.
 * 3. During the wait, the record's extent is in overlap.c's tree. A write that succeeds over it
 *    gets a record too, from nka_hold_if_overlapping(), and waits behind it.
 * 4. The driver calls nka_held_release(), and each record moves to its retry queue.
 * 5. nka_resubmit_decide() looks for a path that names the same namespace (ns_verify.c). While
 *    there is no path, nvme-core decides whether the write waits or fails (no_path.c).
 * 6. nka_resubmit_writes() sends clones of the bios down that path (attempt.c). If a clone is
 *    lost, nka_held_add() puts the record in that association's wait, and step 4 follows. After
 *    a path error, step 5 follows.
 * 7. When the clones have succeeded, nka_record_finish() ends the original bios, and the records
 *    behind this one go on to step 5.
 *
 * Some commands cannot give up their request: passthrough, dm-multipath's requests, writes to a
 * zone, and whatever is lost on the loop transport. Their record keeps the request, in the idle
 * state. It is sent again in place if its own path is ready, and otherwise by clones of its bios.
 *
 * nka_hold_lock guards the records, the queues and the lists. It nests inside the driver's lock
 * and inside a multipath device's requeue_lock. No bio or request is ended under it. A record
 * belongs to its wait, to its attempt in flight, or else to its queue's work items.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/delay.h>
#include <linux/slab.h>

#include "attempt.h"
#include "backlog.h"
#include "bios.h"
#include "hold.h"
#include "no_path.h"
#include "ns_head.h"
#include "ns_verify.h"
#include "removed_paths.h"
#include "resubmit.h"
#include "retry_count.h"

#define UNLOAD_POLL_MS	20

struct nka_held_list {
	struct kref ref;		/* the driver's, and one while the work item is due */
	struct work_struct work;	/* moves @released to the retry queues */
	struct nka_wait_list wait;
	struct list_head released;
	bool missed_own;		/* its own controller has worked since the loss */
	bool missed_any;		/* any of the subsystem's has */
};

static void free_held(struct kref *ref)
{
	kfree(container_of(ref, struct nka_held_list, ref));
}

void nka_held_put(struct nka_held_list *held)
{
	kref_put(&held->ref, free_held);
}

/**
 * nka_held_add() - hold a lost command until nka_held_release()
 * @held: its association's
 * @lost: the command
 *
 * The request of an attempt stays with the caller, for nka_attempt_completing(). So does a
 * request that has given up its bios.
 *
 * Context: any, under the driver's lock. Cannot fail.
 */
void nka_held_add(struct nka_held_list *held, const struct nka_lost_cmd *lost)
{
	struct request *rq = lost->rq;
	struct nka_record *record = nka_record_of_attempt(rq);

	if (lost->as_request) {
		/* On the loop transport even a clone has to stay. It will end as a path error. */
		if (record)
			nka_attempt_completing(rq);
		nka_hold_request(rq, lost->class, &held->wait);
	} else if (record) {
		guard(nka_hold)();
		record->wait = &held->wait;
		record->missed_a_path = false;
		nka_record_mark_lost(record);
		list_move_tail(&record->node, &held->wait.records);
	} else {
		nka_hold_bios(rq, lost->class, &held->wait);
	}
}

/**
 * nka_held_remove() - a held request has been answered after all
 * @held: an association of the request's controller
 * @rq: the request
 * @may_complete: set if @rq is no longer held. Behind another record, it is written again instead.
 *
 * Context: any, under the driver's lock.
 * Return: whether @rq was waiting for @held.
 */
bool nka_held_remove(struct nka_held_list *held, struct request *rq, bool *may_complete)
{
	struct nka_retry_queue *queue;
	struct nka_record *record;

	guard(nka_hold)();
	record = nka_record_of_request(rq);
	if (!record) {
		if (!held->wait.in_backlog || !nka_backlog_remove(rq))
			return false;
		nka_request_end_idle(rq);
		*may_complete = true;
		return true;
	}
	if (record->wait != &held->wait)
		return false;

	record->wait = NULL;
	list_del_init(&record->node);
	if (record->extent.nr_ahead) {
		nka_record_schedule(record);
		return true;
	}
	queue = record->queue;
	nka_record_count_idle(record, -1);
	nka_request_end_idle(rq);
	nka_record_retire(record);
	nka_retry_queue_put(queue);
	*may_complete = true;
	return true;
}

/* Another association worked during the wait, and is gone. */
void nka_held_missed_a_path(struct nka_held_list *held, bool own_controller)
{
	guard(nka_hold)();
	held->missed_any = true;
	held->missed_own |= own_controller;
}

/* Returns whether there was a record to move. */
static bool schedule_one_released(struct nka_held_list *held)
{
	struct nka_record *record;
	struct gendisk *disk;

	guard(nka_hold)();
	record = list_first_entry_or_null(&held->released, struct nka_record, node);
	if (!record)
		return false;
	disk = record->queue->disk;
	record->missed_a_path |= disk && nka_disk_is_head(disk) ? held->missed_any :
								  held->missed_own;
	record->wait = NULL;
	list_del_init(&record->node);
	nka_record_schedule(record);
	return true;
}

static void schedule_released_records(struct work_struct *work)
{
	struct nka_held_list *held = container_of(work, struct nka_held_list, work);

	while (schedule_one_released(held))
		cond_resched();
	nka_held_put(held);
}

/* The wait is over. A work item does the rest, so that interrupts are not off for long. */
void nka_held_release(struct nka_held_list *held)
{
	guard(nka_hold)();
	list_splice_tail_init(&held->wait.records, &held->released);
	nka_backlog_release(&held->wait);
	kref_get(&held->ref);
	if (!queue_work(nka_hold_wq, &held->work))
		nka_held_put(held);
}

/* May sleep. */
struct nka_held_list *nka_held_alloc(void)
{
	struct nka_held_list *held = kzalloc(sizeof(*held), GFP_NOIO);

	if (!held)
		return NULL;
	kref_init(&held->ref);
	INIT_WORK(&held->work, schedule_released_records);
	INIT_LIST_HEAD(&held->wait.records);
	INIT_LIST_HEAD(&held->released);
	return held;
}

static bool extent_orders_writes(struct nka_extent *extent, void *unused)
{
	return nka_record_orders_writes(nka_record_of_extent(extent));
}

static bool sectors_are_at_risk(u64 base, struct nka_sectors sectors, struct request *rq)
{
	guard(nka_hold)();
	return nka_extent_find(base, sectors, extent_orders_writes, NULL) ||
	       nka_backlog_overlaps(sectors) || nka_overlaps_retried(base, sectors, rq);
}

/* Whether a held write, or a retry that has just ended, can overwrite what @rq has written. */
static bool request_is_at_risk(struct request *rq, struct nka_sectors sectors)
{
	u64 base = nka_overlap_base(((struct nvme_ns *)rq->q->queuedata)->head);
	struct bio *bio;

	if (req_op(rq) != REQ_OP_DISCARD)
		return sectors_are_at_risk(base, sectors, rq);
	__rq_for_each_bio(bio, rq)
		if (sectors_are_at_risk(base, nka_bio_sectors(bio), rq))
			return true;
	return false;
}

/**
 * nka_hold_if_overlapping() - keep a write from completing until no held write can overwrite it
 * @shadow: its controller
 * @rq: a request that has succeeded, and is not an attempt of the module's
 *
 * A command that is not safe to repeat is reported as failed instead, but only if it is known
 * to overlap.
 *
 * Context: any.
 * Return: true if the request itself is now held, and must not be touched.
 */
bool nka_hold_if_overlapping(struct nka_shadow *shadow, struct request *rq)
{
	struct nka_sectors sectors = nka_request_sectors(rq);
	enum nka_retry_class class;
	bool repeatable;

	if (!sectors.count)
		return false;
	class = nka_request_class(shadow, rq);
	repeatable = class == NKA_RETRY_DELAYED;
	if (!repeatable && sectors.guessed)
		return false;
	if (!request_is_at_risk(rq, sectors) &&
	    !(repeatable && nka_hold_locked(nka_predates_forgotten(rq))))
		return false;

	if (nka_bios_can_take(rq)) {
		nka_hold_bios(rq, class, NULL);
		return false;
	}
	nka_hold_request(rq, class, NULL);
	return true;
}

static bool extent_is_of_the_same_write(struct nka_extent *extent, void *request)
{
	struct request *rq = request;

	return nka_bios_share_a_write(&nka_record_of_extent(extent)->bios,
				      &(struct bio_list) { rq->bio, rq->biotail });
}

/**
 * nka_hold_if_rest_of_write() - hold an unsent part of a fail-fast write, if another part is held
 * @rq: a request that the transport is about to refuse. It is left empty if it is held.
 *
 * Its error would fail the whole write, however the held parts fare. dm-multipath would then
 * repeat the write after the newer writes that were held behind it.
 *
 * Context: any.
 */
void nka_hold_if_rest_of_write(struct request *rq)
{
	struct nvme_ns *ns = rq->q->queuedata;

	if (!ns || !nka_fails_fast(rq) || !op_is_write(req_op(rq)) || !nka_bios_can_take(rq))
		return;
	if (!nka_hold_locked(nka_extent_find(nka_overlap_base(ns->head), nka_request_sectors(rq),
					     extent_is_of_the_same_write, rq)))
		return;
	/* nvme-core has not yet prepared the request, so these are a previous command's. */
	nvme_req(rq)->status = NVME_SC_HOST_PATH_ERROR;
	nvme_req(rq)->retries = 0;
	rq->rq_flags |= RQF_QUIET;
	nka_hold_bios(rq, NKA_RETRY_DELAYED, NULL);
}

/* A request has timed out, and may yet be answered before the teardown. */
void nka_hold_note_timeout(void)
{
	nka_hold_locked(nka_overlap_watch_timed_out());
}

/* How many references to @q belong to idle requests that no new queue limit can affect. */
unsigned int nka_held_idle_on(struct request_queue *q)
{
	struct nka_retry_queue *queue;

	guard(nka_hold)();
	queue = q->disk ? nka_retry_queue_find(q->disk) : NULL;
	return queue ? queue->nr_unsplittable : 0;
}

static bool anything_is_held(void)
{
	return nka_retry_queues_exist() || !nka_backlog_is_empty();
}

/* Whether @rq, which is in flight, may yet have to be written again because of a past retry. */
bool nka_hold_may_need_request(struct request *rq)
{
	return op_is_write(req_op(rq)) && nka_hold_locked(nka_predates_a_retry(rq));
}

/**
 * nka_holds_close() - stop holding, in order to unload
 * @checked_at_ns: since then, nka_hold_may_need_request() has been false of every request
 *
 * Context: any.
 * Return: true if nothing is held, and no write will be taken from now on.
 */
bool nka_holds_close(u64 checked_at_ns)
{
	guard(nka_hold)();
	return !anything_is_held() && nka_overlap_close(checked_at_ns);
}

/* A write without a path stays: nvme-core would neither verify its next path nor keep its disks. */
void nka_holds_await_retries(void)
{
	unsigned int polls = 0;

	while (nka_hold_locked(anything_is_held())) {
		if (++polls == MSEC_PER_SEC / UNLOAD_POLL_MS)
			pr_info("unloading once every held command has completed or failed\n");
		msleep(UNLOAD_POLL_MS);
	}
}

/* Once the hooks have gone. */
void nka_holds_exit(void)
{
	nka_holds_await_retries();
	nka_removed_paths_exit();
	nka_backlog_exit();
	nka_records_exit();
	nka_attempts_exit();
	nka_no_path_exit();
	nka_ns_verify_exit();
}

int nka_holds_init(void)
{
	int err = nka_records_init(nka_resubmit_decide, nka_resubmit_writes) ?:
		  nka_ns_verify_init() ?: nka_no_path_init() ?: nka_attempts_init();

	nka_bios_init();
	if (err)
		nka_holds_exit();
	else
		nka_max_retries_read();
	return err;
}
