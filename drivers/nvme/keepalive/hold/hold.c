// SPDX-License-Identifier: GPL-2.0
/* The interface of hold/ to the rest of the module: holds lost commands, and releases them. */

/**
 * DOC: Holding and retrying
 *
 * When a transport tears an association down, it cancels the writes in flight. The old controller
 * may still execute such a "lost" write. If the write were retried or reported at once, newer data
 * could be written to the same blocks, and the lost write could then overwrite it. So the module
 * holds the write until the association's recovery wait is over. The module owns the write from the
 * cancel until it has completed or failed, and nvme-core never chooses its path again.
 *
 * Three objects take part. A &struct nka_held_list has the lost commands of one association. A
 * &struct nka_record is one held command. A &struct nka_retry_queue has the records of one disk,
 * and the work items that retry them. An "attempt" is one try at sending a held command again. An
 * ordinary write takes these steps:
 *
 * 1. The transport cancels the request. The hook on nvme_complete_rq() offers the request to
 *    nka_recovery_hold(), which calls nka_held_add().
 * 2. nka_hold_bios() takes the bios off the request and gives them a record. The empty request ends
 *    at once, which frees its tag and lets its queue be frozen or removed.
 * 3. During the wait, overlap.c tracks the record's sectors. If a newer write to those sectors
 *    succeeds, nka_hold_if_overlapping() gives the newer write a record too, which waits behind the
 *    older record.
 * 4. When the wait is over, recovery/recovery.c calls nka_held_release(), and each record moves to
 *    its retry queue.
 * 5. nka_resubmit_decide() looks for a path on which the namespace ID (NSID) still names the same
 *    namespace (ns_verify.c). While there is no path, nvme-core decides whether the write waits or
 *    fails (no_path.c).
 * 6. nka_resubmit_writes() sends clones of the bios down that path (attempt.c). If a clone is lost,
 *    nka_held_add() puts the record in the wait of the clone's association, and step 4 follows.
 *    After any other path error, step 5 follows.
 * 7. When the clones have succeeded, nka_record_finish() ends the original bios. The records that
 *    waited behind this record go on to step 5.
 *
 * Some commands cannot give up their request: passthrough, the requests of dm-multipath, writes to
 * a zone, and whatever is lost on the loop transport. Their record keeps the request itself, in the
 * state MQ_RQ_IDLE. If such a command is retried on the path where its request has a tag, the
 * request is requeued. On any other path, clones of its bios are sent.
 *
 * Locking: nka_hold_lock protects the records, the retry queues and the held lists. It is taken
 * with interrupts disabled, and nests inside nka_lock and inside a multipath device's requeue_lock.
 * No bio or request is ended under nka_hold_lock. The work items of a retry queue act on a record
 * only while the record is in no recovery wait and has no attempt in flight.
 *
 * Documentation/design.md shows how hold/ fits into the rest of the module.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/delay.h>
#include <linux/slab.h>

#include "attempt.h"
#include "backlog.h"
#include "bios.h"
#include "hold.h"
#include "lock.h"
#include "max_retries.h"
#include "no_path.h"
#include "ns_head.h"
#include "ns_verify.h"
#include "removed_paths.h"
#include "resubmit.h"

#define UNLOAD_POLL_MS	20

/**
 * struct nka_held_list - the lost commands of one association
 * @ref: one reference for the struct nka_assoc, and one while @work is queued or running
 * @work: moves the records on @released to their retry queues
 * @wait: the commands whose recovery wait is not over
 * @released: records whose wait is over, and which @work has not yet moved
 * @missed_own: another association of the same controller was working at some time after the loss,
 *     and has since ended; see nka_held_missed_a_path()
 * @missed_any: like @missed_own, but for an association of any controller of the subsystem
 */
struct nka_held_list {
	struct kref ref;
	struct work_struct work;
	struct nka_wait_list wait;
	struct list_head released;
	bool missed_own;
	bool missed_any;
};

static void free_held_list(struct kref *ref)
{
	kfree(container_of(ref, struct nka_held_list, ref));
}

/**
 * nka_held_put() - drop a reference to a held list, and free the list with its last reference
 * @held: the list, from nka_held_alloc()
 *
 * Context: Any context.
 */
void nka_held_put(struct nka_held_list *held)
{
	kref_put(&held->ref, free_held_list);
}

/**
 * nka_held_add() - hold a lost command until nka_held_release()
 * @held: the held list of the association that lost the command
 * @lost: the command
 *
 * If @lost->as_request is set, the request itself is held, and the caller must not touch it again.
 * Otherwise the caller keeps the request. If the request is part of an attempt, the caller then has
 * to pass it to nka_attempt_completing(). If not, its bios have been taken, and the caller has to
 * complete the empty request.
 *
 * This function cannot fail, even when there is no memory.
 *
 * Context: Any context. The caller holds nka_lock. Takes nka_hold_lock.
 */
void nka_held_add(struct nka_held_list *held, const struct nka_lost_cmd *lost)
{
	struct request *rq = lost->rq;
	struct nka_record *record = nka_record_of_attempt(rq);

	lockdep_assert_held(&nka_lock);
	if (lost->as_request) {
		/*
		 * If @record is set, @rq carries a bio that an attempt has cloned. Even such a
		 * request has to be held itself on the loop transport, or if it writes to a zone.
		 * nka_attempt_completing() prepares that request to end with a path error after the
		 * wait, so that @record gets another attempt.
		 */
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
 * nka_held_remove() - take a held request out of its wait, because it was answered after all
 * @held: the held list of one association of the request's controller
 * @rq: the request
 * @may_complete: set to true if @rq is no longer held, and otherwise left unchanged
 *
 * If the record of @rq is behind an older held write to the same sectors, @rq leaves the wait but
 * stays held. @rq is then written again after the older write, or failed if it cannot be retried.
 *
 * Context: Any context. The caller holds nka_lock. Takes nka_hold_lock.
 * Return: true if @rq was waiting in @held.
 */
bool nka_held_remove(struct nka_held_list *held, struct request *rq, bool *may_complete)
{
	struct nka_retry_queue *queue;
	struct nka_record *record;

	lockdep_assert_held(&nka_lock);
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

/**
 * nka_held_missed_a_path() - note that another association worked during the wait, and has ended
 * @held: the held list of the association that is waiting
 * @own_controller: both associations belong to the same controller
 *
 * The stock driver would have retried the held commands on the association that worked. So if those
 * commands have no path after the wait, they wait for a reconnect rather than fail: see
 * waits_for_reconnect().
 *
 * Context: Any context. Takes nka_hold_lock.
 */
void nka_held_missed_a_path(struct nka_held_list *held, bool own_controller)
{
	guard(nka_hold)();
	held->missed_any = true;
	held->missed_own |= own_controller;
}

/* Moves the first record of held->released to its retry queue. Returns false if there is none. */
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

/**
 * nka_held_release() - end the recovery wait, so that the held commands are retried or failed
 * @held: the held list of the association whose wait is over
 *
 * A work item moves the records to their retry queues one at a time, so that interrupts are not
 * disabled for long.
 *
 * Context: Any context. Takes nka_hold_lock.
 */
void nka_held_release(struct nka_held_list *held)
{
	guard(nka_hold)();
	list_splice_tail_init(&held->wait.records, &held->released);
	nka_backlog_release(&held->wait);
	kref_get(&held->ref);
	if (!queue_work(nka_hold_wq, &held->work))
		nka_held_put(held);
}

/**
 * nka_held_alloc() - allocate an empty held list for a new association
 *
 * Context: Process context. May sleep.
 * Return: the list, which the caller gives up with nka_held_put(), or NULL if there is no memory.
 */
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

/*
 * Whether the data that @rq has written can still be overwritten by a held write, or may already
 * have been overwritten by a retry that ended while @rq was in flight. For a discard of several
 * ranges, @sectors includes the gaps between the ranges, so each range is checked separately.
 */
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
 * @shadow: the shadow of the request's controller
 * @rq: a request that has succeeded, and is not part of an attempt
 *
 * If an older held write can overwrite the data of @rq, or if its retry may already have done so,
 * @rq is held too, and is written again after the older write.
 *
 * A command that is not safe to repeat is reported as failed instead of being written again. If the
 * module cannot tell whether such a command overlaps the older write, the command is not held.
 *
 * Context: Any context. Takes nka_hold_lock.
 * Return: true if the request itself is now held, and must not be touched. false if the caller has
 * to complete the request, which is empty if its bios are now held.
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
 * @rq: a request that the transport is about to fail unsent. If its bios are held, @rq is left
 *     empty.
 *
 * An error on one part of a split write fails the whole write, even if the retries of the held
 * parts succeed. dm-multipath would then repeat the whole write, and overwrite the data of any
 * newer write that was held behind those parts.
 *
 * Context: Any context. Takes nka_hold_lock.
 */
void nka_hold_if_rest_of_write(struct request *rq)
{
	struct nvme_ns *ns = rq->q->queuedata;

	if (!ns || !nka_fails_fast(rq) || !op_is_write(req_op(rq)) || !nka_bios_can_take(rq))
		return;
	if (!nka_hold_locked(nka_extent_find(nka_overlap_base(ns->head), nka_request_sectors(rq),
					     extent_is_of_the_same_write, rq)))
		return;
	/*
	 * nka_hold_bios() reads the status and the retry count. nvme-core may not have prepared
	 * this request yet, so both fields can still have the values of a previous command.
	 */
	nvme_req(rq)->status = NVME_SC_HOST_PATH_ERROR;
	nvme_req(rq)->retries = 0;
	rq->rq_flags |= RQF_QUIET;
	nka_hold_bios(rq, NKA_RETRY_DELAYED, NULL);
}

/**
 * nka_hold_note_timeout() - note that a request has timed out, and is about to get a new deadline
 *
 * The new deadline makes the request look newly submitted, and the controller may still answer it
 * before the teardown. If the request is a write, this call makes sure that it is still checked for
 * overlaps with the retries that ended while it was in flight.
 *
 * Context: Any context. Takes nka_hold_lock.
 */
void nka_hold_note_timeout(void)
{
	nka_hold_locked(nka_overlap_watch_timed_out());
}

/**
 * nka_held_idle_on() - count the held requests that a rescan's queue freeze need not wait for
 * @q: the request queue that is being frozen
 *
 * A rescan freezes @q to change its limits. The new limits cannot affect a held passthrough or
 * dm-multipath request, because the block layer never splits such a request.
 *
 * Context: Any context. Takes nka_hold_lock.
 * Return: the number of such requests on @q that are not in flight. Each of them has a reference to
 * q->q_usage_counter.
 */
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

/**
 * nka_hold_may_need_request() - check whether a request in flight may have to be written again
 * @rq: the request
 *
 * The module must not unload while such a request exists, because a retry may have overwritten the
 * request's data.
 *
 * Context: Any context. Takes nka_hold_lock.
 * Return: true if @rq is a write that may have been submitted before the latest retry ended.
 */
bool nka_hold_may_need_request(struct request *rq)
{
	return op_is_write(req_op(rq)) && nka_hold_locked(nka_predates_a_retry(rq));
}

/**
 * nka_holds_close() - stop holding overlapping writes, so that the module can unload
 * @checked_at_ns: ktime_get_ns() from just before the caller found nka_hold_may_need_request() to
 *     be false for every request in flight
 *
 * Context: Any context. Takes nka_hold_lock.
 * Return: true if nothing is held, and no write will be held for an overlap from now on. false if
 * something is held or a retry has ended since @checked_at_ns; the caller then tries again.
 */
bool nka_holds_close(u64 checked_at_ns)
{
	guard(nka_hold)();
	return !anything_is_held() && nka_overlap_close(checked_at_ns);
}

/**
 * nka_holds_await_retries() - wait until every held command has completed or failed
 *
 * This waits even for a write that has no path. Such a write cannot be handed back to nvme-core,
 * which would neither verify the namespace on the next path (ns_verify.c) nor keep the disks that
 * the write's bios refer to (removed_paths.c).
 *
 * Context: Process context. Sleeps, with no time limit.
 */
void nka_holds_await_retries(void)
{
	unsigned int polls = 0;

	while (nka_hold_locked(anything_is_held())) {
		if (++polls == MSEC_PER_SEC / UNLOAD_POLL_MS)
			pr_info("unloading once every held command has completed or failed\n");
		msleep(UNLOAD_POLL_MS);
	}
}

/**
 * nka_holds_exit() - wait until nothing is held, and free the resources of hold/
 *
 * Context: Process context, while no hook is installed. May sleep.
 */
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

/**
 * nka_holds_init() - allocate the workqueues and the memory reserves of hold/
 *
 * Context: Process context, before the hooks are installed. May sleep.
 * Return: 0, or a negative errno, in which case nothing stays allocated.
 */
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
