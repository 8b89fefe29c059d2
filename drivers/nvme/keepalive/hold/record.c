// SPDX-License-Identifier: GPL-2.0
/* The memory and the lifetimes of records and of retry queues. */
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
/* How long an extent is remembered after its retry. Any time is safe; see overlap.c. */
#define REMEMBER_JIFFIES	(30 * HZ)
#define NO_WAIT			(GFP_ATOMIC | __GFP_NOWARN)

DEFINE_SPINLOCK(nka_hold_lock);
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
	return nr_queues;
}

void nka_retry_queue_kick(struct nka_retry_queue *queue)
{
	lockdep_assert_held(&nka_hold_lock);
	mod_delayed_work(nka_hold_wq, &queue->work, 0);
}

/* The queue's own work item frees it, because dropping the disk can sleep. */
void nka_retry_queue_put(struct nka_retry_queue *queue)
{
	if (!--queue->users)
		nka_retry_queue_kick(queue);
}

static void *alloc_zeroed(mempool_t *pool, size_t bytes, bool from_reserve)
{
	void *object = from_reserve ? mempool_alloc(pool, NO_WAIT) : kmalloc(bytes, NO_WAIT);

	return object ? memset(object, 0, bytes) : NULL;
}

static struct nka_retry_queue *create_queue(struct gendisk *disk, struct nvme_ns_head *head,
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

/* From queue->work. Returns whether @queue has been freed. */
bool nka_retry_queue_free_if_unused(struct nka_retry_queue *queue)
{
	scoped_guard(nka_hold) {
		if (queue->users || !list_empty(&queue->checks))
			return false;
		hash_del(&queue->node);
		/* The last user may have queued the work item again. */
		cancel_delayed_work(&queue->work);
	}
	if (queue->disk)
		put_device(disk_to_dev(queue->disk));
	mempool_free(queue, &queue_pool);
	nka_hold_locked(nr_queues--);
	return true;
}

/**
 * nka_record_alloc() - allocate a record, and its disk's retry queue if there is none
 * @disk: the disk that the retry is meant for, or NULL for an admin command
 * @head: @disk's namespace
 * @from_reserve: the mempools may be used. Only a command whose wait is over may use them.
 *
 * Context: the caller holds nka_hold_lock, and keeps it until nka_record_start().
 * Return: the record, or NULL if there is no memory.
 */
struct nka_record *nka_record_alloc(struct gendisk *disk, struct nvme_ns_head *head,
				    bool from_reserve)
{
	struct nka_record *record = alloc_zeroed(&record_pool, sizeof(*record), from_reserve);

	if (!record)
		return NULL;
	record->queue = nka_retry_queue_find(disk) ?: create_queue(disk, head, from_reserve);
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

/* As the record's request becomes idle (1), or stops being idle (-1). See nka_held_idle_on(). */
void nka_record_count_idle(struct nka_record *record, int change)
{
	if (is_passthrough(record) || nka_is_dm_request(record->rq))
		record->queue->nr_unsplittable += change;
}

void nka_record_mark_lost(struct nka_record *record)
{
	nr_lost_records += !record->lost;
	record->lost = true;
	record->orders_writes = true;
	record->lost_at = jiffies;
}

/*
 * Whether a write that succeeds over the record has to be held. That is so for a lost command.
 *
 * A write that is behind others while any lost command is held can be there for a whole wait, so
 * later writes are ordered behind it in turn. Otherwise it is delayed only by a few round trips,
 * like a slow write on the stock driver, and orders nothing. If it did, a block that always has
 * several writes in flight would be written twice for ever.
 */
bool nka_record_orders_writes(struct nka_record *record)
{
	record->orders_writes |= record->extent.nr_ahead && nr_lost_records;
	return record->orders_writes;
}

/* Once the caller has set @disposition, and @bios or an idle @rq. */
void nka_record_start(struct nka_record *record, struct nka_sectors sectors,
		      unsigned long submitted)
{
	struct nka_retry_queue *queue = record->queue;

	WRITE_ONCE(queue->first_submitted, min(queue->first_submitted, submitted));
	nka_extent_hold(&record->extent, queue->base, sectors);
	record->submitted_at = submitted;
	/* Now, since the records ahead may have ended by the time that anybody asks. */
	nka_record_orders_writes(record);
	if (record->rq) {
		record->next_bio = record->rq->bio;
		hash_add(records_by_request, &record->by_request, (unsigned long)record->rq);
		nka_record_count_idle(record, 1);
	} else {
		record->next_bio = record->bios.head;
		nka_iostat_start(queue->disk);
	}

	/* Other I/O can get stuck behind these two kinds, so queue->work runs during the wait. */
	if (is_passthrough(record) && !queue->nr_passthrough++)
		nka_retry_queue_kick(queue);
	if (!record->rq && record->disposition == NKA_FAIL_FAST && !queue->nr_fail_fast++)
		nka_retry_queue_kick(queue);
}

/*
 * Hands the record to its queue's work item, unless it still waits for something. A request
 * is handed over even while another record is ahead of it, because a freeze may need it back.
 */
void nka_record_schedule(struct nka_record *record)
{
	struct nka_retry_queue *queue = record->queue;
	bool plain_write = !record->rq && record->disposition == NKA_RETRY && !record->error;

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

/* Teardown does not wait for an idle request, and an idle request cannot time out. */
void nka_request_make_idle(struct request *rq)
{
	struct bio *bio;

	/* Teardown frees the queue that it would be polled on. A retry sets the cookie again. */
	__rq_for_each_bio(bio, rq)
		if (bio->bi_opf & REQ_POLLED)
			WRITE_ONCE(bio->bi_cookie, BLK_QC_T_NONE);
	nvme_req(rq)->flags = (nvme_req(rq)->flags & ~NKA_REQ_RESENT) | NKA_REQ_HELD;
	count_held_request(rq, 1);
	WRITE_ONCE(rq->state, MQ_RQ_IDLE);
}

/* Just before the request is completed or requeued. */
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

/* Returns whether there was a record to forget. */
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
 * nka_record_retire() - give a record up, just before its command's submitter is told
 * @record: not to be used afterwards
 *
 * Context: the caller holds nka_hold_lock, and still owes nka_retry_queue_put().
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

/* The request stays idle. A teardown on Linux 6.1 could otherwise cancel it as it completes. */
static void complete_request(struct request *rq, bool failed)
{
	struct nvme_request *req = nvme_req(rq);
	struct request_queue *q = rq->q;

	if (!failed)
		req->status = 0;
	else if (!req->status)
		req->status = NVME_SC_HOST_PATH_ERROR;
	/* A retry by nvme-core would take a path that nobody has verified. */
	if (failed && !nka_fails_fast(rq))
		req->status |= NKA_STATUS_DO_NOT_RETRY;

	nka_request_end_idle(rq);
	/* nvme-core uses the namespace after it has freed the request. */
	percpu_ref_get(&q->q_usage_counter);
	nvme_complete_rq(rq);
	percpu_ref_put(&q->q_usage_counter);
}

/**
 * nka_record_finish() - complete or fail a held command
 * @record: neither in a wait nor in flight; not to be used afterwards
 * @status: for its bios. A request that fails keeps the NVMe status that it has.
 *
 * Context: any.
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
		complete_request(rq, status);
	else
		nka_iostat_end(queue->disk, &bios, held_at);
	while ((bio = bio_list_pop(&bios))) {
		/* The parent of a split may already have its child's error. */
		if (status)
			bio->bi_status = status;
		bio_endio(bio);
	}
	/* Only now: the queue keeps every disk that bio_endio() can touch. */
	nka_hold_locked(nka_retry_queue_put(queue));
}

/* Call nka_records_exit() even if this fails. */
int nka_records_init(work_func_t decide, work_func_t submit)
{
	const unsigned int flags = WQ_UNBOUND | WQ_HIGHPRI | WQ_MEM_RECLAIM;

	decide_fn = decide;
	submit_fn = submit;
	/* Two rescuers: a submit_work can wait for a tag that only another work item frees. */
	nka_hold_wq = alloc_workqueue("nvme-keepalive-hold", flags, 0);
	nka_submit_wq = alloc_workqueue("nvme-keepalive-retry", flags, 0);
	if (!nka_hold_wq || !nka_submit_wq)
		return -ENOMEM;
	return mempool_init_kmalloc_pool(&record_pool, RESERVED_RECORDS,
					 sizeof(struct nka_record)) ?:
	       mempool_init_kmalloc_pool(&queue_pool, RESERVED_QUEUES,
					 sizeof(struct nka_retry_queue));
}

/* Once no retry queue is left. */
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
