// SPDX-License-Identifier: GPL-2.0
/*
 * One attempt at a held command: sends it down one path, and takes the outcome back.
 *
 * An attempt either clones the command's bios, or requeues a held request in place. A clone
 * goes straight to the path's own disk with REQ_FAILFAST_DRIVER, so nvme-core neither fails
 * it over nor queues it. A request in place has NKA_REQ_RESENT, which the hooks look for.
 */
#include <linux/delay.h>

#include "attempt.h"
#include "bridge/admin.h"
#include "head.h"
#include "paths.h"

#define RESERVED_CLONES		64
#define DRAIN_LIMIT_MS		1000

static struct bio_set clone_set;
/* bio_chain_endio(), which is not exported */
static bio_end_io_t *chain_end_io;

static void begin_attempt(struct nka_record *record, const struct nka_path *path)
{
	guard(nka_hold)();
	list_del_init(&record->node);
	refcount_inc(&path->link->users);
	atomic_inc(&path->link->nr_attempts);
	record->link = path->link;
	record->generation = path->generation;
	record->attempt_status = BLK_STS_OK;
	record->attempt_counts = false;
}

static void leave_path(struct nka_record *record)
{
	lockdep_assert_held(&nka_hold_lock);
	record->failures += record->attempt_counts;
	if (record->attempt_status == BLK_STS_TRANSPORT) {
		WRITE_ONCE(record->link->path_error_at, jiffies);
		/* After a loss, the wait is pause enough. */
		record->queue->bounced |= !record->wait;
	}
	record->queue->congested |= record->attempt_status == BLK_STS_AGAIN;
	atomic_dec(&record->link->nr_attempts);
	nka_link_put(record->link);
	record->link = NULL;
}

static bool is_final_error(blk_status_t status)
{
	return status && status != BLK_STS_TRANSPORT && status != BLK_STS_AGAIN;
}

/* Returns whether all of the record's bios have now been written. */
static bool end_attempt_with_clones(struct nka_record *record)
{
	blk_status_t status = record->attempt_status;

	guard(nka_hold)();
	leave_path(record);
	if (!status) {
		record->next_bio = record->attempt_end;
		record->queue->succeeded = true;
		if (!record->next_bio)
			return true;
	}
	if (is_final_error(status))
		record->error = status;
	nka_record_schedule(record);
	return false;
}

static void put_clone_count(struct nka_record *record, blk_status_t status)
{
	if (status) {
		guard(nka_hold)();
		if (!is_final_error(record->attempt_status))
			record->attempt_status = status;
	}
	if (atomic_dec_and_test(&record->clones) && end_attempt_with_clones(record))
		nka_record_finish(record, BLK_STS_OK);
}

static void clone_end_io(struct bio *clone)
{
	struct nka_record *record = clone->bi_private;
	struct gendisk *disk = clone->bi_bdev->bd_disk;
	blk_status_t status = clone->bi_status;

	/* The block layer fails a bio for a path that is being removed with a plain I/O error. */
	if (status && (!get_capacity(disk) || test_bit(GD_DEAD, &disk->state)))
		status = BLK_STS_TRANSPORT;
	bio_put(clone);
	put_clone_count(record, status);
}

static struct bio *alloc_clone(struct nka_record *record, struct bio *bio, struct gendisk *disk,
			       bool may_block)
{
	struct bio *clone = bio_alloc_clone(disk->part0, bio,
					    may_block ? GFP_NOIO : GFP_NOWAIT | __GFP_NOWARN,
					    &clone_set);

	if (!clone)
		return NULL;
	clone->bi_private = record;
	clone->bi_end_io = clone_end_io;
	/* The block layer sent the data only after the Flush before it had succeeded. */
	clone->bi_opf &= ~(REQ_PREFLUSH | REQ_FAILFAST_MASK | REQ_NVME_MPATH | REQ_POLLED |
			   REQ_NOWAIT);
	/* REQ_NOMERGE keeps a request to one record. The last two exempt it from blk-wbt. */
	clone->bi_opf |= REQ_FAILFAST_DRIVER | REQ_NOMERGE | REQ_SYNC | REQ_IDLE;
	if (!may_block)
		clone->bi_opf |= REQ_NOWAIT;
	/* The original has been through partition remapping, cgroup statistics and io.max. */
	bio_set_flag(clone, BIO_REMAPPED);
	bio_set_flag(clone, BIO_CGROUP_ACCT);
	bio_set_flag(clone, BIO_BPS_THROTTLED);
	return clone;
}

/**
 * nka_attempt_with_clones() - write the bios of a held command that are yet to be written
 * @record: not to be used afterwards
 * @path: where to
 * @may_block: wait for memory and tags. Otherwise one bio is tried, which needs only one tag.
 *
 * Context: may sleep.
 */
void nka_attempt_with_clones(struct nka_record *record, const struct nka_path *path,
			     bool may_block)
{
	struct bio *bio = record->next_bio;
	struct bio *clone;

	atomic_set(&record->clones, 1);
	begin_attempt(record, path);
	do {
		clone = alloc_clone(record, bio, path->disk, may_block);
		if (!clone)
			break;
		atomic_inc(&record->clones);
		submit_bio_noacct(clone);
		bio = bio->bi_next;
	} while (bio && may_block && nka_path_still_ready(path));

	record->attempt_end = bio;
	put_clone_count(record, bio == record->next_bio ? BLK_STS_AGAIN : BLK_STS_OK);
}

/* The request keeps its tag, and its place ahead of the next write to its zone. */
void nka_attempt_in_place(struct nka_record *record, const struct nka_path *path)
{
	struct request *rq = record->rq;
	struct request_queue *q = rq->q;

	begin_attempt(record, path);
	nka_hold_locked(nka_record_count_idle(record, -1));
	nka_request_end_idle(rq);
	nvme_req(rq)->flags = (nvme_req(rq)->flags & ~NVME_REQ_CANCELLED) | NKA_REQ_RESENT;
	nvme_cleanup_cmd(rq);
	/* blk_mq_requeue_request() uses the queue after the request may have completed. */
	percpu_ref_get(&q->q_usage_counter);
	blk_mq_requeue_request(rq, true);
	percpu_ref_put(&q->q_usage_counter);
}

/* The record of which @rq carries a clone, or a part that was split off a clone; or NULL. */
struct nka_record *nka_record_of_clone(struct request *rq)
{
	struct bio *bio = rq->bio;

	if (blk_rq_is_passthrough(rq) || !bio || !(bio->bi_opf & REQ_FAILFAST_DRIVER))
		return NULL;
	while (bio->bi_end_io == chain_end_io)
		bio = bio->bi_private;
	return bio->bi_end_io == clone_end_io ? bio->bi_private : NULL;
}

/* The record of the attempt that @rq is part of, or NULL. */
struct nka_record *nka_record_of_attempt(struct request *rq)
{
	if (nvme_req(rq)->flags & NKA_REQ_RESENT)
		return nka_hold_locked(nka_record_of_request(rq));
	return nka_record_of_clone(rq);
}

/* Whether another attempt, perhaps on another path, may succeed. */
static bool met_path_error(struct nka_record *record, struct request *rq)
{
	u16 status = nvme_req(rq)->status;
	int code = nka_request_status(rq);

	if (!status || status & NKA_STATUS_DO_NOT_RETRY ||
	    !(nka_is_path_error(status) || blk_queue_dying(rq->q)))
		return false;
	if (code != NKA_STATUS_REFUSED)
		WRITE_ONCE(record->attempt_counts, true);
	if (code >= NVME_SC_ANA_PERSISTENT_LOSS && code <= NVME_SC_ANA_TRANSITION)
		nka_ana_reread(rq->q->queuedata);
	return true;
}

/* Of the NVMe statuses, only Host Pathing Error reaches clone_end_io() as BLK_STS_TRANSPORT. */
static void clone_completing(struct nka_record *record, struct request *rq)
{
	if (met_path_error(record, rq)) {
		nvme_req(rq)->status = NVME_SC_HOST_PATH_ERROR;
		rq->cmd_flags |= REQ_FAILFAST_DRIVER;
		rq->rq_flags |= RQF_QUIET;
	} else {
		/* After any other error, nvme-core may retry on this path as it always does. */
		rq->cmd_flags &= ~REQ_FAILFAST_DRIVER;
	}
}

static void hold_request_again(struct nka_record *record)
{
	nka_request_make_idle(record->rq);
	nka_record_count_idle(record, 1);
	record->attempt_status = BLK_STS_TRANSPORT;
	leave_path(record);
	nka_record_schedule(record);
}

static bool request_completing(struct request *rq)
{
	struct nka_record *record = nka_hold_locked(nka_record_of_request(rq));
	struct nka_retry_queue *queue = record->queue;
	bool path_error = met_path_error(record, rq);

	guard(nka_hold)();
	if (path_error || record->wait) {
		if (!path_error)
			record->error = BLK_STS_IOERR;
		hold_request_again(record);
		return true;
	}
	nvme_req(rq)->flags &= ~NKA_REQ_RESENT;
	queue->succeeded |= !nvme_req(rq)->status;
	leave_path(record);
	nka_record_retire(record);
	nka_retry_queue_put(queue);
	return false;
}

/**
 * nka_attempt_completing() - take the outcome of an attempt, before nvme_complete_rq() does
 * @rq: part of an attempt. If it was lost and has to wait, it has been through nka_held_add().
 *
 * Context: any.
 * Return: true if @rq is held again, and must not be touched.
 */
bool nka_attempt_completing(struct request *rq)
{
	struct nka_record *record = nka_record_of_clone(rq);

	if (!record)
		return request_completing(rq);
	clone_completing(record, rq);
	return false;
}

/* The same for any request that a transport is about to fail without having sent it. */
bool nka_attempt_refused(struct request *rq)
{
	if (nka_record_of_clone(rq)) {
		rq->cmd_flags |= REQ_FAILFAST_DRIVER;
		rq->rq_flags |= RQF_QUIET;
		return false;
	}
	if (!(nvme_req(rq)->flags & NKA_REQ_RESENT))
		return false;
	nvme_req(rq)->status = NVME_SC_HOST_PATH_ERROR;
	return request_completing(rq);
}

/* Whether @rq is an attempt whose path was verified before a reconnect or a notice. */
bool nka_attempt_is_stale(struct nka_link *link, struct request *rq)
{
	struct nka_record *record = nka_record_of_attempt(rq);

	return record && record->generation != READ_ONCE(link->ns_generation);
}

/*
 * Just before a reconnect goes live. A reset leaves unsent requests queued, and a bio can wait
 * outside the reconnect's freeze. Once the controller is live, nothing would refuse them.
 */
void nka_attempts_drain(struct nka_link *link)
{
	unsigned long deadline = jiffies + msecs_to_jiffies(DRAIN_LIMIT_MS);

	if (!atomic_read(&link->nr_attempts))
		return;
	/* The loop transport would do this only after it has gone live. */
	nvme_unquiesce_io_queues(link->ctrl);
	while (atomic_read(&link->nr_attempts) && time_before(jiffies, deadline))
		usleep_range(500, 1000);
}

/* Call nka_attempts_exit() even if this fails. */
int nka_attempts_init(void)
{
	struct bio parent, child;

	bio_init(&parent, NULL, NULL, 0, REQ_OP_WRITE);
	bio_init(&child, NULL, NULL, 0, REQ_OP_WRITE);
	bio_chain(&child, &parent);
	chain_end_io = child.bi_end_io;
	return bioset_init(&clone_set, RESERVED_CLONES, 0, 0);
}

void nka_attempts_exit(void)
{
	bioset_exit(&clone_set);
}
