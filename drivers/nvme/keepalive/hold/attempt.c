// SPDX-License-Identifier: GPL-2.0
/*
 * One attempt at a held command: sends it down one path, and takes the outcome back.
 *
 * An attempt either clones the command's bios, or requeues a held request in place. A clone
 * goes straight to the path's own disk with REQ_FAILFAST_DRIVER, so nvme-core neither fails
 * it over nor queues it. A request in place has NKA_REQ_RESENT, which the hooks look for.
 */
#include <linux/delay.h>
#include <linux/sizes.h>

#include "attempt.h"
#include "bios.h"
#include "host/admin_submit.h"
#include "ns_head.h"
#include "paths.h"

#define RESERVED_CLONES		64
#define DRAIN_LIMIT_MS		1000
#define TRIES_AS_A_WHOLE	20
/* nvme-core's default for max_retries */
#define MAX_ERRORS		5

static struct bio_set clone_set;

static void begin_attempt(struct nka_record *record, const struct nka_path *path)
{
	guard(nka_hold)();
	list_del_init(&record->node);
	refcount_inc(&path->shadow->users);
	atomic_inc(&path->shadow->nr_attempts);
	record->shadow = path->shadow;
	record->generation = path->generation;
	record->attempt_status = BLK_STS_OK;
	record->attempt_counts = false;
}

static void leave_path(struct nka_record *record)
{
	lockdep_assert_held(&nka_hold_lock);
	record->failures += record->attempt_counts;
	if (record->attempt_status == BLK_STS_TRANSPORT) {
		WRITE_ONCE(record->shadow->path_error_at, jiffies);
		/* After a loss, the wait is pause enough. */
		record->queue->bounced |= !record->wait;
	}
	record->queue->congested |= record->attempt_status == BLK_STS_AGAIN;
	atomic_dec(&record->shadow->nr_attempts);
	nka_shadow_put(record->shadow);
	record->shadow = NULL;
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
		record->next_sector = record->attempt_end_sector;
		record->queue->succeeded = true;
		if (!record->next_bio)
			return true;
	}
	record->times_no_room += status == BLK_STS_AGAIN;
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

/*
 * The block layer does not split a bio with REQ_NOWAIT, but fails it just as if there were no
 * tag. So if that error persists, a bio goes in pieces that fit any path. Returns where the
 * next piece begins within the bio, or 0 if @clone has all the rest.
 */
static sector_t trim_to_next_piece(struct nka_record *record, struct bio *clone)
{
	unsigned int piece = max_t(unsigned int, bdev_logical_block_size(clone->bi_bdev),
				   SZ_4K) >> SECTOR_SHIFT;
	sector_t start = record->next_sector, whole = bio_sectors(clone), count;

	if (record->times_no_room < TRIES_AS_A_WHOLE || !bio_has_data(clone) ||
	    clone->bi_opf & NKA_REQ_ATOMIC)
		return 0;
	/* Aligned, so that it crosses no boundary either */
	count = min(whole - start, piece - ((clone->bi_iter.bi_sector + start) & (piece - 1)));
	bio_trim(clone, start, count);
	return start + count < whole ? start + count : 0;
}

/**
 * nka_attempt_with_clones() - write the bios of a held command that are yet to be written
 * @record: not to be used afterwards
 * @path: where to
 * @may_block: wait for memory and tags. Otherwise one clone is tried, which needs one tag.
 *
 * Context: may sleep.
 */
void nka_attempt_with_clones(struct nka_record *record, const struct nka_path *path,
			     bool may_block)
{
	blk_status_t status = may_block ? BLK_STS_TRANSPORT : BLK_STS_AGAIN;
	struct bio *bio = record->next_bio;
	sector_t next_sector = 0;
	struct bio *clone;

	atomic_set(&record->clones, 1);
	begin_attempt(record, path);
	do {
		clone = alloc_clone(record, bio, path->disk, may_block);
		if (!clone)
			break;
		if (!may_block)
			next_sector = trim_to_next_piece(record, clone);
		if (!next_sector)
			bio = bio->bi_next;
		status = BLK_STS_OK;
		atomic_inc(&record->clones);
		submit_bio_noacct(clone);
	} while (bio && may_block && nka_path_still_ready(path));

	record->attempt_end = bio;
	record->attempt_end_sector = next_sector;
	put_clone_count(record, status);
}

/* The request is about to complete for good, as it would have without the module. */
static void let_request_go(struct nka_record *record)
{
	struct nka_retry_queue *queue = record->queue;
	struct request *rq = record->rq;

	rq->end_io = record->saved_end_io;
	nvme_req(rq)->flags &= ~NKA_REQ_RESENT;
	leave_path(record);
	nka_record_retire(record);
	nka_retry_queue_put(queue);
}

/* Reached only if ->queue_rq() returns an error: blk-mq then ends the request past every hook. */
#ifdef NKA_HAVE_END_IO_BATCH
static enum rq_end_io_ret resent_request_end_io(struct request *rq, blk_status_t error,
						const struct io_comp_batch *batch)
{
	nka_hold_locked(let_request_go(nka_record_of_request(rq)));
	return rq->end_io ? rq->end_io(rq, error, batch) : RQ_END_IO_FREE;
}
#else
static enum rq_end_io_ret resent_request_end_io(struct request *rq, blk_status_t error)
{
	nka_hold_locked(let_request_go(nka_record_of_request(rq)));
	return rq->end_io ? rq->end_io(rq, error) : RQ_END_IO_FREE;
}
#endif

/* The request keeps its tag, and its place ahead of the next write to its zone. */
void nka_attempt_in_place(struct nka_record *record, const struct nka_path *path)
{
	struct request *rq = record->rq;
	struct request_queue *q = rq->q;

	begin_attempt(record, path);
	nka_hold_locked(nka_record_count_idle(record, -1));
	nka_request_end_idle(rq);
	nvme_req(rq)->flags = (nvme_req(rq)->flags & ~NVME_REQ_CANCELLED) | NKA_REQ_RESENT;
	record->saved_end_io = rq->end_io;
	rq->end_io = resent_request_end_io;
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
	bio = nka_bio_chain_root(bio);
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
	record->rq->end_io = record->saved_end_io;
	nka_request_make_idle(record->rq);
	nka_record_count_idle(record, 1);
	record->attempt_status = BLK_STS_TRANSPORT;
	leave_path(record);
	nka_record_schedule(record);
}

/* nvme-core or dm-multipath would retry it by itself, after the newer write has been let go. */
static bool must_retry_ahead_of_newer(struct nka_record *record, struct request *rq)
{
	u16 status = nvme_req(rq)->status;

	return status && !(status & NKA_STATUS_DO_NOT_RETRY) && !blk_rq_is_passthrough(rq) &&
	       record->failures <= MAX_ERRORS && nka_extent_next_behind(&record->extent, NULL);
}

static bool request_completing(struct request *rq)
{
	struct nka_record *record = nka_hold_locked(nka_record_of_request(rq));
	bool again = met_path_error(record, rq);

	guard(nka_hold)();
	if (!again && must_retry_ahead_of_newer(record, rq)) {
		record->attempt_counts = true;
		again = true;
	}
	if (again || record->wait) {
		/* It was lost, but is not to be retried. */
		if (!again)
			record->error = BLK_STS_IOERR;
		hold_request_again(record);
		return true;
	}
	record->queue->succeeded |= !nvme_req(rq)->status;
	let_request_go(record);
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

/* The same for an attempt that a transport is about to fail without having sent it. */
bool nka_attempt_refused(struct request *rq)
{
	if (nka_record_of_clone(rq)) {
		rq->cmd_flags |= REQ_FAILFAST_DRIVER;
		rq->rq_flags |= RQF_QUIET;
		return false;
	}
	nvme_req(rq)->status = NVME_SC_HOST_PATH_ERROR;
	return request_completing(rq);
}

/* Whether @rq is an attempt whose path was verified before a reconnect or a notice. */
bool nka_attempt_is_stale(struct nka_shadow *shadow, struct request *rq)
{
	struct nka_record *record = nka_record_of_attempt(rq);

	return record && record->generation != READ_ONCE(shadow->ns_generation);
}

/*
 * Just before a reconnect goes live. A reset leaves unsent requests queued, and a bio can wait
 * outside the reconnect's freeze. Once the controller is live, nothing would refuse them.
 */
void nka_attempts_drain(struct nka_shadow *shadow)
{
	unsigned long deadline = jiffies + msecs_to_jiffies(DRAIN_LIMIT_MS);

	if (!atomic_read(&shadow->nr_attempts))
		return;
	/* The loop transport would do this only after it has gone live. */
	nvme_unquiesce_io_queues(shadow->ctrl);
	while (atomic_read(&shadow->nr_attempts) && time_before(jiffies, deadline))
		usleep_range(500, 1000);
}

/* Call nka_attempts_exit() even if this fails. */
int nka_attempts_init(void)
{
	return bioset_init(&clone_set, RESERVED_CLONES, 0, 0);
}

void nka_attempts_exit(void)
{
	bioset_exit(&clone_set);
}
