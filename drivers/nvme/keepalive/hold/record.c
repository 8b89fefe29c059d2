// SPDX-License-Identifier: GPL-2.0
/* Allocates, schedules and frees the records of held commands, and their retry queues. */

/**
 * DOC: Records and retry queues
 *
 * A held command can outlive its request, its association and its controller, so its state cannot
 * be kept in any of them. That state is in a record (&struct nka_record). The records that are
 * meant for one disk share a retry queue (&struct nka_retry_queue). The retry queue has a reference
 * to the disk, and contains the work items that retry the records. Both objects are allocated in
 * the completion path, which cannot sleep. backlog.c deals with a failed allocation.
 *
 * A record takes these steps:
 *
 * 1. nka_record_alloc() allocates the record, and the retry queue if the disk has none.
 *    nka_record_start() enters the record's sectors in the interval tree of overlap.c.
 * 2. The record waits until its recovery wait is over, and until the older records that overlap it
 *    have ended.
 * 3. nka_record_schedule() makes the record "due": it puts the record on queue->writes or
 *    queue->others, for resubmit.c to decide on. Each attempt takes the record off that list, and
 *    an attempt that does not finish the command leads back to step 2 or 3.
 * 4. nka_record_retire() takes the sectors out of that interval tree, and the command is completed
 *    or failed. nka_record_finish() does both.
 * 5. If nka_record_orders_writes() was true for the record, the record stays on the list
 *    "remembered" for at least REMEMBER_JIFFIES, so that overlap.c can check the writes that are
 *    still in flight against its sectors. Any other record is freed at once, and so is every record
 *    that has from_reserve set.
 *
 * A retry queue is freed by its own work item, once it has no users and no Identify in flight.
 *
 * Locking: nka_hold_lock protects both hash tables, the counters, the remembered list, and the
 * lists and counts of each retry queue. Bios and requests are completed, and a disk's reference is
 * dropped, only after that lock has been released.
 */
#include <linux/hashtable.h>
#include <linux/mempool.h>
#include <linux/slab.h>

#include "bios.h"
#include "host/admin_submit.h"
#include "iostat.h"
#include "ns_head.h"
#include "record.h"

#define RESERVED_RECORDS	64
#define RESERVED_QUEUES		8
/*
 * The least time for which a record's sectors are remembered after its command has ended. Once the
 * sectors are forgotten, a write that has been in flight since before the command ended is written
 * again whatever its sectors are, if it is safe to repeat. So a shorter time causes more needless
 * writes.
 */
#define REMEMBER_JIFFIES	(30 * HZ)
#define NO_WAIT			(GFP_ATOMIC | __GFP_NOWARN)

struct workqueue_struct *nka_hold_wq, *nka_submit_wq;

static DEFINE_HASHTABLE(queues, 8);
static DEFINE_HASHTABLE(records_by_request, 10);
static unsigned int nr_queues, nr_lost_records;
static LIST_HEAD(remembered);
static mempool_t record_pool, queue_pool;
static work_func_t decide_fn, submit_fn;

struct nka_retry_queue *nka_retry_queue_find(const struct gendisk *disk)
{
	struct nka_retry_queue *queue;

	lockdep_assert_held(&nka_hold_lock);
	hash_for_each_possible(queues, queue, node, (unsigned long)disk)
		if (queue->disk == disk)
			return queue;
	return NULL;
}

bool nka_retry_queues_exist(void)
{
	lockdep_assert_held(&nka_hold_lock);
	return nr_queues;
}

/* Makes queue->work run as soon as possible. */
void nka_retry_queue_kick(struct nka_retry_queue *queue)
{
	lockdep_assert_held(&nka_hold_lock);
	mod_delayed_work(nka_hold_wq, &queue->work, 0);
}

/*
 * Drops one of queue->users. If that was the last user, kicks queue->work, which frees the queue.
 * The queue cannot be freed here, because dropping the reference to the disk can sleep.
 */
void nka_retry_queue_put(struct nka_retry_queue *queue)
{
	lockdep_assert_held(&nka_hold_lock);
	if (!--queue->users)
		nka_retry_queue_kick(queue);
}

static void *alloc_zeroed(mempool_t *pool, size_t bytes, bool from_reserve)
{
	void *object = from_reserve ? mempool_alloc(pool, NO_WAIT) : kmalloc(bytes, NO_WAIT);

	return object ? memset(object, 0, bytes) : NULL;
}

static struct nka_retry_queue *create_retry_queue(struct gendisk *disk, struct nvme_ns_head *head,
						  bool from_reserve)
{
	struct nka_retry_queue *queue = alloc_zeroed(&queue_pool, sizeof(*queue), from_reserve);

	if (!queue)
		return NULL;
	if (disk) {
		get_device(disk_to_dev(disk));
		queue->disk = disk;
		queue->nsid = head->ns_id;
		queue->ids = head->ids;
		queue->base = nka_overlap_base(head);
	}
	queue->created = jiffies;
	queue->first_submitted = ULONG_MAX;
	INIT_DELAYED_WORK(&queue->work, decide_fn);
	INIT_WORK(&queue->submit_work, submit_fn);
	INIT_LIST_HEAD(&queue->writes);
	INIT_LIST_HEAD(&queue->others);
	INIT_LIST_HEAD(&queue->checks);
	hash_add(queues, &queue->node, (unsigned long)disk);
	nr_queues++;
	return queue;
}

/*
 * Frees @queue if it has no users and queue->checks is empty. Returns true if @queue was freed.
 * Only queue->work may call this.
 */
bool nka_retry_queue_free_if_unused(struct nka_retry_queue *queue)
{
	scoped_guard(nka_hold) {
		if (queue->users || !list_empty(&queue->checks))
			return false;
		hash_del(&queue->node);
		/* The last nka_retry_queue_put() may have queued this running work item again. */
		cancel_delayed_work(&queue->work);
	}
	if (queue->disk)
		put_device(disk_to_dev(queue->disk));
	mempool_free(queue, &queue_pool);
	nka_hold_locked(nr_queues--);
	return true;
}

/**
 * nka_record_alloc() - allocate a record, and a retry queue for its disk if there is none
 * @disk: the disk that the retry is meant for, or NULL for an admin command
 * @head: the namespace of @disk
 * @from_reserve: allow the use of the mempools. Set this only for a command whose recovery wait is
 *     over, so that the memory soon returns to the mempools.
 *
 * Context: The caller holds nka_hold_lock, and keeps it until it has called nka_record_start().
 * Return: the record, or NULL if there is no memory.
 */
struct nka_record *nka_record_alloc(struct gendisk *disk, struct nvme_ns_head *head,
				    bool from_reserve)
{
	struct nka_record *record = alloc_zeroed(&record_pool, sizeof(*record), from_reserve);

	lockdep_assert_held(&nka_hold_lock);
	if (!record)
		return NULL;
	record->queue = nka_retry_queue_find(disk) ?: create_retry_queue(disk, head, from_reserve);
	if (!record->queue) {
		mempool_free(record, &record_pool);
		return NULL;
	}
	record->queue->users++;
	INIT_LIST_HEAD(&record->node);
	record->from_reserve = from_reserve;
	record->held_at = jiffies;
	return record;
}

static bool is_passthrough(const struct nka_record *record)
{
	return record->rq && blk_rq_is_passthrough(record->rq);
}

/*
 * Adds @change to queue->nr_unsplittable if record->rq is a passthrough or dm-multipath request.
 * nka_held_idle_on() reports that count. @change is 1 when record->rq is held in MQ_RQ_IDLE, and -1
 * when record->rq is about to be sent again or completed.
 */
void nka_record_count_idle(struct nka_record *record, int change)
{
	lockdep_assert_held(&nka_hold_lock);
	if (is_passthrough(record) || nka_is_dm_request(record->rq))
		record->queue->nr_unsplittable += change;
}

/*
 * Notes that the command, or an attempt at it, was sent and got no answer. backlog.c also calls
 * this for any other command that is held with an error status, and for every bio that moves from
 * the backlog to a record.
 */
void nka_record_mark_lost(struct nka_record *record)
{
	lockdep_assert_held(&nka_hold_lock);
	nr_lost_records += !record->lost;
	record->lost = true;
	record->orders_writes = true;
	record->lost_at = jiffies;
}

/*
 * Updates record->orders_writes, and returns it. The flag means that a newer write that succeeds on
 * the sectors of @record has to be held behind @record. Once set, the flag stays set. It is always
 * set for a lost command.
 *
 * A command that was not lost has a record only because it overlaps an older record. Such a record
 * gets the flag if it is still behind an older record while any lost command is held, because it
 * may then stay for a whole recovery wait.
 *
 * Otherwise the record is delayed by only a few round trips, like a slow write on the stock driver,
 * and does not get the flag. If it did, then on a block that always has several writes in flight,
 * each write would be held behind the previous write and sent twice, without end.
 */
bool nka_record_orders_writes(struct nka_record *record)
{
	lockdep_assert_held(&nka_hold_lock);
	record->orders_writes |= record->extent.nr_ahead && nr_lost_records;
	return record->orders_writes;
}

/*
 * Enters a new record in the interval tree of overlap.c, behind the held records that overlap
 * @sectors. The caller has set record->disposition, and either record->bios or an idle record->rq.
 * @submitted is the jiffy in which the command was submitted, or 0 if that is not known.
 */
void nka_record_start(struct nka_record *record, struct nka_sectors sectors,
		      unsigned long submitted)
{
	struct nka_retry_queue *queue = record->queue;

	lockdep_assert_held(&nka_hold_lock);
	WRITE_ONCE(queue->first_submitted, min(queue->first_submitted, submitted));
	nka_extent_hold(&record->extent, queue->base, sectors);
	record->submitted_at = submitted;
	/*
	 * Update record->orders_writes now. The flag depends on the older records ahead of @record,
	 * and those may have ended by the time that a newer write is checked.
	 */
	nka_record_orders_writes(record);
	if (record->rq) {
		record->next_bio = record->rq->bio;
		hash_add(records_by_request, &record->by_request, (unsigned long)record->rq);
		nka_record_count_idle(record, 1);
	} else {
		record->next_bio = record->bios.head;
		nka_iostat_start(queue->disk);
	}

	/*
	 * A held passthrough request or a held fail-fast bio can leave other I/O stuck. Start
	 * queue->work now, so that it calls nka_kick_blocked_io() throughout the recovery wait.
	 */
	if (is_passthrough(record) && !queue->nr_passthrough++)
		nka_retry_queue_kick(queue);
	if (!record->rq && record->disposition == NKA_FAIL_FAST && !queue->nr_fail_fast++)
		nka_retry_queue_kick(queue);
}

/*
 * Makes @record due: puts it on a list of its retry queue, and kicks queue->work. Does nothing if
 * the record is in a recovery wait, has an attempt in flight, or is behind an older record.
 *
 * The exception is a record that holds a request. Such a record becomes due even behind an older
 * record, so that wait_behind_older_record() can fail the request if the request is blocking a
 * queue freeze.
 */
void nka_record_schedule(struct nka_record *record)
{
	struct nka_retry_queue *queue = record->queue;
	bool plain_write = !record->rq && record->disposition == NKA_RETRY && !record->error;

	lockdep_assert_held(&nka_hold_lock);
	if (record->wait || record->shadow || (record->extent.nr_ahead && !record->rq))
		return;
	if (list_empty(&record->node))
		list_add_tail(&record->node, plain_write ? &queue->writes : &queue->others);
	queue->new_record_due = true;
	nka_retry_queue_kick(queue);
}

struct nka_record *nka_record_of_request(const struct request *rq)
{
	struct nka_record *record;

	lockdep_assert_held(&nka_hold_lock);
	hash_for_each_possible(records_by_request, record, by_request, (unsigned long)rq)
		if (record->rq == rq)
			return record;
	return NULL;
}

static void count_held_request(struct request *rq, int change)
{
	struct nka_shadow *shadow = nka_shadow_get(nvme_req(rq)->ctrl);

	if (shadow && !nka_is_admin(shadow, rq))
		atomic_add(change, &shadow->nr_held_requests);
	nka_shadow_put(shadow);
}

/*
 * Marks @rq as held, and sets its state to MQ_RQ_IDLE. A transport's teardown does not wait for an
 * idle request, and the block layer does not time it out.
 */
void nka_request_make_idle(struct request *rq)
{
	struct bio *bio;

	/*
	 * Keep bio_poll() from polling for these bios, because the teardown frees the transport's
	 * queue. If the request is sent again, the block layer sets bi_cookie again.
	 */
	__rq_for_each_bio(bio, rq)
		if (bio->bi_opf & REQ_POLLED)
			WRITE_ONCE(bio->bi_cookie, BLK_QC_T_NONE);
	nvme_req(rq)->flags = (nvme_req(rq)->flags & ~NKA_REQ_RESENT) | NKA_REQ_HELD;
	count_held_request(rq, 1);
	WRITE_ONCE(rq->state, MQ_RQ_IDLE);
}

/*
 * Clears the flag NKA_REQ_HELD that nka_request_make_idle() set. Call this just before @rq is
 * completed or requeued.
 */
void nka_request_end_idle(struct request *rq)
{
	nvme_req(rq)->flags &= ~NKA_REQ_HELD;
	count_held_request(rq, -1);
}

static void forget_record(struct nka_record *record)
{
	nka_extent_forget(&record->extent);
	list_del(&record->node);
	mempool_free(record, &record_pool);
}

/*
 * Frees the oldest record on the list "remembered", if its command ended at least REMEMBER_JIFFIES
 * ago or if @even_if_recent is set. Returns whether a record was freed.
 */
static bool forget_oldest_record(bool even_if_recent)
{
	struct nka_record *record;

	guard(nka_hold)();
	record = list_first_entry_or_null(&remembered, struct nka_record, node);
	if (!record || (!even_if_recent &&
			time_before(jiffies, record->extent.ended.jiffy + REMEMBER_JIFFIES)))
		return false;
	forget_record(record);
	return true;
}

static void forget_old_records(struct work_struct *work)
{
	while (forget_oldest_record(false))
		cond_resched();
	if (!nka_hold_locked(list_empty(&remembered)))
		queue_delayed_work(nka_hold_wq, to_delayed_work(work), REMEMBER_JIFFIES);
}

static DECLARE_DELAYED_WORK(forget_work, forget_old_records);

static void schedule_unblocked(struct nka_extent *extent)
{
	nka_record_schedule(nka_record_of_extent(extent));
}

/**
 * nka_record_retire() - give a record up, just before its command is completed or failed
 * @record: the record, which the caller must not use afterwards
 *
 * The records that waited only for @record are passed to nka_record_schedule(). If
 * record->orders_writes is set, @record is kept for a while, so that writes that are still in
 * flight can be checked against its sectors. Otherwise, or if record->from_reserve is set, @record
 * is freed at once.
 *
 * Context: The caller holds nka_hold_lock, and has to call nka_retry_queue_put() for the record's
 * queue afterwards.
 */
void nka_record_retire(struct nka_record *record)
{
	struct nka_retry_queue *queue = record->queue;

	lockdep_assert_held(&nka_hold_lock);
	if (record->rq)
		hash_del(&record->by_request);
	queue->nr_passthrough -= is_passthrough(record);
	queue->nr_fail_fast -= !record->rq && record->disposition == NKA_FAIL_FAST;
	nka_extent_end(&record->extent, schedule_unblocked);
	nr_lost_records -= record->lost;

	if (!record->orders_writes) {
		list_del(&record->node);
		mempool_free(record, &record_pool);
		return;
	}
	nka_extent_remember(&record->extent);
	list_move_tail(&record->node, &remembered);
	if (record->from_reserve)
		forget_record(record);
	else
		queue_delayed_work(nka_hold_wq, &forget_work, REMEMBER_JIFFIES);
}

/*
 * Completes a held request through nvme-core. rq->state stays MQ_RQ_IDLE, because otherwise a
 * teardown on Linux 6.1 could cancel the request while it is completing.
 */
static void complete_held_request(struct request *rq, bool failed)
{
	struct nvme_request *req = nvme_req(rq);
	struct request_queue *q = rq->q;

	if (!failed)
		req->status = 0;
	else if (!req->status)
		req->status = NVME_SC_HOST_PATH_ERROR;
	/* Forbid a retry by nvme-core, which would use a path whose namespace is not verified. */
	if (failed && !nka_fails_fast(rq))
		req->status |= NKA_STATUS_DO_NOT_RETRY;

	nka_request_end_idle(rq);
	/*
	 * Hold a reference to @q, so that the namespace cannot be removed meanwhile. nvme-core
	 * still uses the namespace after it has freed the request.
	 */
	percpu_ref_get(&q->q_usage_counter);
	nvme_complete_rq(rq);
	percpu_ref_put(&q->q_usage_counter);
}

/**
 * nka_record_finish() - complete or fail a held command
 * @record: a record that is not in a recovery wait and has no attempt in flight. The caller must
 *     not use it afterwards.
 * @status: BLK_STS_OK, or the error for the record's bios. A held request that fails keeps its own
 *     NVMe status, or gets Host Pathing Error if it has none.
 *
 * Context: Any context. Takes nka_hold_lock.
 */
void nka_record_finish(struct nka_record *record, blk_status_t status)
{
	struct nka_retry_queue *queue = record->queue;
	unsigned long held_at = record->held_at;
	struct bio_list bios = record->bios;
	struct request *rq = record->rq;
	struct bio *bio;

	scoped_guard(nka_hold) {
		if (rq)
			nka_record_count_idle(record, -1);
		queue->succeeded |= !status;
		nka_record_retire(record);
	}

	if (rq)
		complete_held_request(rq, status);
	else
		nka_iostat_end(queue->disk, &bios, held_at);
	while ((bio = bio_list_pop(&bios))) {
		/*
		 * Never store BLK_STS_OK: if this bio was split, bi_status may already have the
		 * error of another part.
		 */
		if (status)
			bio->bi_status = status;
		bio_endio(bio);
	}
	/*
	 * Drop the reference to the retry queue only after bio_endio(), which can touch queue->disk
	 * and the disks of removed paths (removed_paths.c). The retry queue keeps all those disks
	 * allocated.
	 */
	nka_hold_locked(nka_retry_queue_put(queue));
}

/*
 * @decide and @submit become the functions of each retry queue's work and submit_work. Call
 * nka_records_exit() even if this fails.
 */
int nka_records_init(work_func_t decide, work_func_t submit)
{
	const unsigned int flags = WQ_UNBOUND | WQ_HIGHPRI | WQ_MEM_RECLAIM;

	decide_fn = decide;
	submit_fn = submit;
	/*
	 * Use two workqueues, so that each has its own rescuer thread under memory pressure. A
	 * submit_work can sleep waiting for a tag that only a work item on nka_hold_wq will free.
	 */
	nka_hold_wq = alloc_workqueue("nvme-keepalive-hold", flags, 0);
	nka_submit_wq = alloc_workqueue("nvme-keepalive-retry", flags, 0);
	if (!nka_hold_wq || !nka_submit_wq)
		return -ENOMEM;
	return mempool_init_kmalloc_pool(&record_pool, RESERVED_RECORDS,
					 sizeof(struct nka_record)) ?:
	       mempool_init_kmalloc_pool(&queue_pool, RESERVED_QUEUES,
					 sizeof(struct nka_retry_queue));
}

/* Call this only when no retry queue is left. */
void nka_records_exit(void)
{
	cancel_delayed_work_sync(&forget_work);
	while (forget_oldest_record(true))
		cond_resched();
	if (nka_submit_wq)
		destroy_workqueue(nka_submit_wq);
	if (nka_hold_wq)
		destroy_workqueue(nka_hold_wq);
	mempool_exit(&queue_pool);
	mempool_exit(&record_pool);
}
