// SPDX-License-Identifier: GPL-2.0
/* Sends one attempt at a held command down one path, and processes the outcome. */

/**
 * DOC: Attempts
 *
 * A held command must be retried only on a path whose namespace has been verified, and a retry that
 * is lost must wait again. If nvme-core handled a path error on the retry, it would resend the
 * command at once, on a path of its own choice. So each try, called an "attempt", goes to one path,
 * and its outcome comes back to this file. There are two kinds of attempt:
 *
 * - With clones. Clones of the command's bios are submitted straight to the path's own disk. They
 *   have REQ_FAILFAST_DRIVER, so nvme-core neither fails them over nor queues them.
 * - In place. If the request itself is held, it is requeued on the path where it has its tag. The
 *   request gets the flag NKA_REQ_RESENT, by which the hooks recognise it.
 *
 * An attempt takes these steps:
 *
 * 1. resubmit.c calls nka_attempt_with_clones() or nka_attempt_in_place(). begin_attempt() notes
 *    the path's controller and its ns_generation in the record.
 * 2. If the controller reconnects before a request of the attempt is sent, the verification is out
 *    of date. nka_attempt_is_stale() then has the request refused.
 * 3. The hooks pass each request of the attempt to nka_attempt_completing(), or to
 *    nka_attempt_refused() if it was not sent. A lost request goes through nka_held_add() first. An
 *    error in Asymmetric Namespace Access (ANA) counts as a path error.
 * 4. When the last clone has ended, the command completes if all its bios have been written.
 *    Otherwise the record returns to its retry queue, for another attempt or to be failed. A
 *    request that was sent in place is held again after a path error. It is also held again after a
 *    retryable error, if a newer write is held behind it. In every other case the request goes on
 *    to nvme-core.
 *
 * Locking: attempts start in the retry queue's work items, and end in any context. While
 * record->shadow is set, the attempt owns the record, and nka_record_schedule() leaves it alone.
 * The start and the end of an attempt take nka_hold_lock, but nothing is submitted or completed
 * under that lock. record->clones is atomic, and whoever drops it to 0 ends the attempt.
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
/* After this many attempts have ended with BLK_STS_AGAIN, trim_to_next_piece() cuts bios up. */
#define MAX_UNSPLIT_TRIES	20
/*
 * must_retry_ahead_of_newer() allows no further retry once record->failures is above this value,
 * which is nvme-core's default max_retries.
 */
#define MAX_ERRORS		5

static struct bio_set clone_set;

/* Takes @record off its retry queue's list. Until the attempt ends, the attempt owns @record. */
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

/*
 * Ends the attempt of @record, and drops the reference to record->shadow. If the attempt has
 * failed, first notes the failure in the record, its retry queue and that shadow.
 */
static void account_attempt_end(struct nka_record *record)
{
	lockdep_assert_held(&nka_hold_lock);
	record->failures += record->attempt_counts;
	if (record->attempt_status == BLK_STS_TRANSPORT) {
		WRITE_ONCE(record->shadow->path_error_at, jiffies);
		/*
		 * Make the retry queue pause before its next attempt, unless this attempt was lost.
		 * A lost attempt is already delayed by its new recovery wait.
		 */
		record->queue->path_error |= !record->wait;
	}
	record->queue->congested |= record->attempt_status == BLK_STS_AGAIN;
	atomic_dec(&record->shadow->nr_attempts);
	nka_shadow_put(record->shadow);
	record->shadow = NULL;
}

/*
 * Whether @status is an error that fails the command. A path error or a lack of tags is not such an
 * error, and leads to another attempt.
 */
static bool is_final_error(blk_status_t status)
{
	return status && status != BLK_STS_TRANSPORT && status != BLK_STS_AGAIN;
}

/*
 * Ends an attempt whose last clone has ended. Returns true if all of the record's bios have now
 * been written. Otherwise returns false, and the record goes back to its retry queue. If a clone
 * was lost, the record first sits out the new recovery wait.
 */
static bool end_attempt_with_clones(struct nka_record *record)
{
	blk_status_t status = record->attempt_status;

	guard(nka_hold)();
	account_attempt_end(record);
	if (!status) {
		record->next_bio = record->attempt_end;
		record->next_sector = record->attempt_end_sector;
		record->queue->succeeded = true;
		if (!record->next_bio)
			return true;
	}
	record->nr_would_block += status == BLK_STS_AGAIN;
	if (is_final_error(status))
		record->error = status;
	nka_record_schedule(record);
	return false;
}

/*
 * Merges @status into record->attempt_status, and decrements record->clones. The attempt ends when
 * that count reaches 0.
 */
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

	/*
	 * If the path's disk is being removed, the block layer fails the clone with BLK_STS_IOERR.
	 * Treat that as a path error, so that another path is tried.
	 */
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
	/*
	 * Clear REQ_PREFLUSH, because that Flush need not be repeated. The block layer sent the
	 * data of the original bio only after the Flush had succeeded.
	 */
	clone->bi_opf &= ~(REQ_PREFLUSH | REQ_FAILFAST_MASK | REQ_NVME_MPATH | REQ_POLLED |
			   REQ_NOWAIT);
	/*
	 * REQ_FAILFAST_DRIVER keeps nvme-core from retrying the clone after a path error.
	 * REQ_NOMERGE keeps the clones of different records out of one request. REQ_SYNC with
	 * REQ_IDLE exempts a write from writeback throttling (blk-wbt).
	 */
	clone->bi_opf |= REQ_FAILFAST_DRIVER | REQ_NOMERGE | REQ_SYNC | REQ_IDLE;
	if (!may_block)
		clone->bi_opf |= REQ_NOWAIT;
	/*
	 * The original bio has already been through partition remapping, cgroup statistics and
	 * io.max throttling. Keep the block layer from repeating those three steps for the clone.
	 */
	bio_set_flag(clone, BIO_REMAPPED);
	bio_set_flag(clone, BIO_CGROUP_ACCT);
	bio_set_flag(clone, BIO_BPS_THROTTLED);
	return clone;
}

/*
 * Trims a REQ_NOWAIT clone to a piece that fits any path, if the whole bio seems to be too large.
 *
 * The block layer does not split a REQ_NOWAIT bio that exceeds the queue's limits. It fails the bio
 * with BLK_STS_AGAIN, just as if there were no free tag. So after MAX_UNSPLIT_TRIES such failures,
 * each attempt writes only 4 KiB, or one logical block if that is larger. An atomic write and a bio
 * without data are never trimmed.
 *
 * Returns the offset in sectors of the next piece within the original bio, or 0 if @clone reaches
 * the end of that bio.
 */
static sector_t trim_to_next_piece(struct nka_record *record, struct bio *clone)
{
	unsigned int piece = max_t(unsigned int, bdev_logical_block_size(clone->bi_bdev),
				   SZ_4K) >> SECTOR_SHIFT;
	sector_t start = record->next_sector, whole = bio_sectors(clone), count;

	if (record->nr_would_block < MAX_UNSPLIT_TRIES || !bio_has_data(clone) ||
	    clone->bi_opf & NKA_REQ_ATOMIC)
		return 0;
	/* End the piece at a multiple of its size, so that it crosses no chunk boundary either. */
	count = min(whole - start, piece - ((clone->bi_iter.bi_sector + start) & (piece - 1)));
	bio_trim(clone, start, count);
	return start + count < whole ? start + count : 0;
}

/**
 * nka_attempt_with_clones() - clone a record's unwritten bios, and send the clones down a path
 * @record: a record whose recovery wait is over, and which overlaps no older record. The attempt
 *     may end and free @record at any time, so the caller must not use it afterwards.
 * @path: the verified path to send the clones down
 * @may_block: if true, wait for memory and tags, and send clones for as long as @path stays ready.
 *     If false, try a single clone with REQ_NOWAIT, which needs only one tag.
 *
 * Context: A work item of the record's retry queue. May sleep. Takes nka_hold_lock.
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

/*
 * Gives up the record of a request that nka_attempt_in_place() has requeued. From here on, the
 * kernel deals with the request's outcome as it would without the module. The caller holds
 * nka_hold_lock.
 */
static void retire_resent_request(struct nka_record *record)
{
	struct nka_retry_queue *queue = record->queue;
	struct request *rq = record->rq;

	rq->end_io = record->saved_end_io;
	nvme_req(rq)->flags &= ~NKA_REQ_RESENT;
	account_attempt_end(record);
	nka_record_retire(record);
	nka_retry_queue_put(queue);
}

/*
 * nka_attempt_in_place() installs this function as rq->end_io. It runs only if ->queue_rq() returns
 * an error, because blk-mq then ends the request, and none of the module's hooks sees that. In
 * every other case, resent_request_completing() has restored the original rq->end_io first.
 */
#ifdef NKA_HAVE_END_IO_BATCH
static enum rq_end_io_ret resent_request_end_io(struct request *rq, blk_status_t error,
						const struct io_comp_batch *batch)
{
	nka_hold_locked(retire_resent_request(nka_record_of_request(rq)));
	return rq->end_io ? rq->end_io(rq, error, batch) : RQ_END_IO_FREE;
}
#else
static enum rq_end_io_ret resent_request_end_io(struct request *rq, blk_status_t error)
{
	nka_hold_locked(retire_resent_request(nka_record_of_request(rq)));
	return rq->end_io ? rq->end_io(rq, error) : RQ_END_IO_FREE;
}
#endif

/*
 * Sends a held request again by requeueing it. @path is the path on which the request has its tag.
 * The request keeps that tag. On a zoned namespace, it also stays ahead of the next write to the
 * zone.
 *
 * The recovery wait of @record must be over, and @record must overlap no older record. The caller
 * must not use @record afterwards.
 */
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
	/*
	 * Hold a reference to @q. The request can complete as soon as it has been requeued, and
	 * blk_mq_requeue_request() still uses @q after that point.
	 */
	percpu_ref_get(&q->q_usage_counter);
	blk_mq_requeue_request(rq, true);
	percpu_ref_put(&q->q_usage_counter);
}

/*
 * If @rq carries a clone from alloc_clone(), or a bio that was split off such a clone, returns the
 * record for which the clone was made. Otherwise returns NULL. Runs in any context.
 */
struct nka_record *nka_record_of_clone(struct request *rq)
{
	struct bio *bio = rq->bio;

	if (blk_rq_is_passthrough(rq) || !bio || !(bio->bi_opf & REQ_FAILFAST_DRIVER))
		return NULL;
	bio = nka_bio_chain_root(bio);
	return bio->bi_end_io == clone_end_io ? bio->bi_private : NULL;
}

/**
 * nka_record_of_attempt() - find the held command that a request is retrying
 * @rq: any request of a fabrics controller
 *
 * Context: Any context. May take nka_hold_lock.
 * Return: the record, if nka_attempt_in_place() has requeued @rq, or if @rq carries a bio that
 * nka_attempt_with_clones() has sent; otherwise NULL.
 */
struct nka_record *nka_record_of_attempt(struct request *rq)
{
	if (nvme_req(rq)->flags & NKA_REQ_RESENT)
		return nka_hold_locked(nka_record_of_request(rq));
	return nka_record_of_clone(rq);
}

/*
 * Checks @rq for a path error, and acts on such an error. The error counts towards
 * record->failures, unless @rq was never sent. An ANA error also makes nvme-core read the ANA log
 * page again. Any error on a dying queue is taken as a path error, but an error with Do Not Retry
 * never is.
 *
 * Returns true after a path error, which means that another attempt may succeed.
 */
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

/*
 * Prepares @rq, which carries a cloned bio of @record, for nvme_complete_rq(). A path error is
 * changed to Host Pathing Error, because only that NVMe status reaches clone_end_io() as
 * BLK_STS_TRANSPORT.
 */
static void clone_completing(struct nka_record *record, struct request *rq)
{
	if (met_path_error(record, rq)) {
		nvme_req(rq)->status = NVME_SC_HOST_PATH_ERROR;
		rq->cmd_flags |= REQ_FAILFAST_DRIVER;
		rq->rq_flags |= RQF_QUIET;
	} else {
		/* If there is another kind of error, let nvme-core retry on this path as usual. */
		rq->cmd_flags &= ~REQ_FAILFAST_DRIVER;
	}
}

/*
 * Ends a failed attempt that nka_attempt_in_place() began. The request is held in MQ_RQ_IDLE again,
 * until resubmit.c retries or fails it.
 */
static void hold_request_again(struct nka_record *record)
{
	record->rq->end_io = record->saved_end_io;
	nka_request_make_idle(record->rq);
	nka_record_count_idle(record, 1);
	record->attempt_status = BLK_STS_TRANSPORT;
	account_attempt_end(record);
	nka_record_schedule(record);
}

/*
 * Whether the module itself has to retry @rq, because @rq has a retryable error and a newer write
 * is held behind it. If @rq completed now, the newer write would be released. nvme-core or
 * dm-multipath would then retry @rq, and could overwrite the newer data.
 *
 * The module does not retry passthrough in this way, nor a command that has failed more than
 * MAX_ERRORS times.
 */
static bool must_retry_ahead_of_newer(struct nka_record *record, struct request *rq)
{
	u16 status = nvme_req(rq)->status;

	return status && !(status & NKA_STATUS_DO_NOT_RETRY) && !blk_rq_is_passthrough(rq) &&
	       record->failures <= MAX_ERRORS && nka_extent_next_behind(&record->extent, NULL);
}

/*
 * Processes the outcome of a request that nka_attempt_in_place() has requeued. Returns true if @rq
 * is held again.
 */
static bool resent_request_completing(struct request *rq)
{
	struct nka_record *record = nka_hold_locked(nka_record_of_request(rq));
	bool again = met_path_error(record, rq);

	guard(nka_hold)();
	if (!again && must_retry_ahead_of_newer(record, rq)) {
		record->attempt_counts = true;
		again = true;
	}
	if (again || record->wait) {
		/*
		 * If @again is false here, the attempt was lost and is in a new recovery wait, but
		 * its status forbids a retry. Fail the command once that wait is over.
		 */
		if (!again)
			record->error = BLK_STS_IOERR;
		hold_request_again(record);
		return true;
	}
	record->queue->succeeded |= !nvme_req(rq)->status;
	retire_resent_request(record);
	return false;
}

/**
 * nka_attempt_completing() - process the outcome of an attempt, before nvme_complete_rq() sees it
 * @rq: a request for which nka_record_of_attempt() finds a record. If @rq was lost and has to wait,
 *     the caller has already passed it to nka_held_add().
 *
 * Context: Any context. May take nka_hold_lock.
 * Return: true if @rq is held again, and must not be touched. false if the caller has to pass @rq
 * on to nvme_complete_rq().
 */
bool nka_attempt_completing(struct request *rq)
{
	struct nka_record *record = nka_record_of_clone(rq);

	if (!record)
		return resent_request_completing(rq);
	clone_completing(record, rq);
	return false;
}

/**
 * nka_attempt_refused() - process an attempt that a transport is about to fail without sending it
 * @rq: a request for which nka_record_of_attempt() finds a record
 *
 * Context: Any context. May take nka_hold_lock.
 * Return: true if @rq is held again, and must not be touched. false if the caller has to let
 * nvme-core fail @rq.
 */
bool nka_attempt_refused(struct request *rq)
{
	if (nka_record_of_clone(rq)) {
		rq->cmd_flags |= REQ_FAILFAST_DRIVER;
		rq->rq_flags |= RQF_QUIET;
		return false;
	}
	nvme_req(rq)->status = NVME_SC_HOST_PATH_ERROR;
	return resent_request_completing(rq);
}

/**
 * nka_attempt_is_stale() - check whether a request is an attempt that must no longer be sent
 * @shadow: the shadow of the request's controller
 * @rq: a request that the transport is about to send
 *
 * Context: Any context. May take nka_hold_lock.
 * Return: true if @rq is part of an attempt whose path was verified before the controller's latest
 * reconnect or notice of changed namespaces. The NSID may now name another volume.
 */
bool nka_attempt_is_stale(struct nka_shadow *shadow, struct request *rq)
{
	struct nka_record *record = nka_record_of_attempt(rq);

	return record && record->generation != READ_ONCE(shadow->ns_generation);
}

/**
 * nka_attempts_drain() - wait until a reconnecting controller has no attempt left in its queues
 * @shadow: the shadow of a controller that is about to go from CONNECTING to LIVE
 *
 * An attempt from before the reconnect may still be unsent: a reset leaves unsent requests queued,
 * and a bio can be waiting to enter a queue that the reconnect has frozen. The hook on
 * __nvme_check_ready() refuses such an attempt, because the NSID may now name another volume. But
 * transports do not call that function once the controller is live, so the attempts have to be
 * refused before then.
 *
 * Context: Process context. Sleeps for up to DRAIN_LIMIT_MS.
 */
void nka_attempts_drain(struct nka_shadow *shadow)
{
	unsigned long deadline = jiffies + msecs_to_jiffies(DRAIN_LIMIT_MS);

	if (!atomic_read(&shadow->nr_attempts))
		return;
	/*
	 * An attempt can be refused only when its queue dispatches it, so unquiesce the queues. The
	 * loop transport would do that only after the controller has gone live.
	 */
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
