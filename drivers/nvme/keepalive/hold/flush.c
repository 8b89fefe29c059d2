// SPDX-License-Identifier: GPL-2.0
/* Has a failed Flush sent again, where native multipath would otherwise report it as done. */

/**
 * DOC: Failing a Flush over
 *
 * A Flush changes no data, so it is never held. But the stock driver loses a Flush that meets a
 * path error under native multipath. nvme_failover_req() moves a request's bios to another path,
 * and ends the request as a success. A Flush request has no bios: the block layer makes one Flush
 * for all the requests that need it, its "waiters". So nothing is sent again, and the waiters go on
 * as if the Flush had succeeded.
 *
 * Just before nvme-core would fail a Flush over, this file therefore takes two steps:
 *
 * 1. requeue_flush_waiters() moves the waiters' bios to the multipath device, which submits them
 *    again. That makes a new Flush on whichever path it chooses.
 * 2. The waiters, which are now empty, are made to end with an error.
 *
 * Locking: none. The list of a running Flush's waiters changes only when that Flush ends, and the
 * caller is about to end the Flush itself.
 */
#include <linux/hash.h>

#include "bios.h"
#include "flush.h"
#include "host/admin_submit.h"
#include "host/compat.h"
#include "host/traffic.h"
#include "ns_head.h"

#ifdef NKA_HAVE_FLUSH_LIST
#define waiter_node flush.list
#else
#define waiter_node queuelist
#endif

#define STREAK_HASH_BITS	8

/**
 * struct failover_streak - an unbroken series of path errors on the Flushes of a multipath device
 * @head: the multipath device. The pointer is only compared, so it has no reference.
 * @first: when the first error of the series came, in jiffies
 * @last: when the latest error came, in jiffies; 0 if there is no series
 *
 * The table is indexed by a hash of @head. A collision only makes a series start again.
 */
static struct failover_streak {
	const struct gendisk *head;
	unsigned long first;
	unsigned long last;
} streaks[1 << STREAK_HASH_BITS];

/**
 * nka_is_flush() - check whether a request is the block layer's own Flush request
 * @rq: the request
 *
 * Context: Any context.
 * Return: true if @rq is the flush_rq of a struct blk_flush_queue.
 */
bool nka_is_flush(struct request *rq)
{
	return req_op(rq) == REQ_OP_FLUSH && rq->rq_flags & RQF_FLUSH_SEQ;
}

/*
 * Returns the flush queue that owns the Flush @rq. That is not always rq->mq_hctx->fq. A Flush
 * copies mq_hctx from the first request that waits for it. If that request is polled, mq_hctx is a
 * poll queue, but the Flush comes from the flush queue of another hardware queue.
 */
static struct blk_flush_queue *flush_queue_of(struct request *rq)
{
	struct blk_mq_hw_ctx *hctx;
	unsigned long i;

	queue_for_each_hw_ctx(rq->q, hctx, i)
		if (hctx->fq->flush_rq == rq)
			return hctx->fq;
	return rq->mq_hctx->fq;
}

/*
 * Makes the requests that wait for @flush end with an error when @flush completes, so that the
 * block layer does not go on to send them as writes. The error does not reach their bios, which
 * requeue_flush_waiters() has already taken.
 */
static void fail_flush_waiters(struct request *flush)
{
	/*
	 * If the controller sent the error, leave the status for nvme_failover_req() to act on.
	 * That function ends the Flush as a success, so fail the waiting requests through the flush
	 * queue's rq_status.
	 */
	if (nka_request_status(flush) > 0) {
		flush_queue_of(flush)->rq_status = BLK_STS_IOERR;
		return;
	}
	/*
	 * The error is the host's own, so make the Flush itself fail. rq_status is not reliable
	 * here: some kernels overwrite rq_status if the Flush ends while the code that cancels it
	 * still has a reference to the request.
	 */
	nvme_req(flush)->status = NVME_SC_HOST_PATH_ERROR | NKA_STATUS_DO_NOT_RETRY;
	flush->rq_flags |= RQF_QUIET;
}

/* Whether nvme_decide_disposition() will choose FAILOVER for @rq, provided @rq has retries left. */
static bool will_fail_over(struct request *rq)
{
	u16 status = nvme_req(rq)->status;

	if (!status || !nka_head_disk(rq) || nka_fails_fast(rq) ||
	    status & NKA_STATUS_DO_NOT_RETRY || nka_request_status(rq) == NVME_SC_AUTH_REQUIRED)
		return false;
	return nka_is_path_error(status) || blk_queue_dying(rq->q);
}

/**
 * nka_flush_limit_failovers() - fail a Flush if its device's Flushes have failed for too long
 * @flush: a Flush that is about to go to nvme_complete_rq(), with or without an error
 *
 * Each failover makes a new Flush request, so no retry count limits the failovers. Instead, this
 * function sets Do Not Retry on @flush once the multipath device's Flushes have met only path
 * errors for the queue's I/O timeout. The count towards that timeout starts again after a Flush
 * succeeds, or if @flush was submitted more than a second after the previous error.
 *
 * Context: Any context. Call this before nka_flush_fail_over().
 */
void nka_flush_limit_failovers(struct request *flush)
{
	struct gendisk *head = nka_head_disk(flush);
	struct failover_streak *streak = &streaks[hash_ptr(head, STREAK_HASH_BITS)];
	unsigned long last = READ_ONCE(streak->head) == head ? READ_ONCE(streak->last) : 0;

	if (!nvme_req(flush)->status && last)
		WRITE_ONCE(streak->last, 0);
	if (!will_fail_over(flush))
		return;

	if (!last || time_after(nka_submitted_jiffy(flush), last + HZ))
		WRITE_ONCE(streak->first, jiffies);
	WRITE_ONCE(streak->head, head);
	WRITE_ONCE(streak->last, jiffies ?: 1);
	if (time_after(jiffies, READ_ONCE(streak->first) + flush->q->rq_timeout))
		nvme_req(flush)->status |= NKA_STATUS_DO_NOT_RETRY;
}

/* Moves the bios of the requests that wait for @flush to the multipath device's requeue list. */
static void requeue_flush_waiters(struct request *flush)
{
	struct blk_flush_queue *fq = flush_queue_of(flush);
	struct bio_list bios = BIO_EMPTY_LIST;
	struct request *waiter;

	list_for_each_entry(waiter, &fq->flush_queue[fq->flush_running_idx], waiter_node)
		if (nka_bios_can_take(waiter))
			nka_bios_take(waiter, &bios);
	nka_head_requeue(flush, &bios);
}

/**
 * nka_flush_fail_over() - if nvme-core will fail a Flush over, resubmit the bios that wait for it
 * @flush: a Flush that is about to go to nvme_complete_rq()
 *
 * Context: Any context.
 */
void nka_flush_fail_over(struct request *flush)
{
	if (!will_fail_over(flush))
		return;
	requeue_flush_waiters(flush);
	fail_flush_waiters(flush);
}

/**
 * nka_flush_fail_over_unsent() - resubmit the bios that wait for a Flush that cannot be sent
 * @flush: a Flush that a transport is about to fail without having sent it
 *
 * This does nothing unless native multipath would fail @flush over.
 *
 * Once the bios have been taken, @flush has to end with an error instead of being failed over.
 * Setting Do Not Retry would not work, because nvme-core has yet to write the status. So this
 * function sets REQ_FAILFAST_DEV.
 *
 * Context: Any context.
 */
void nka_flush_fail_over_unsent(struct request *flush)
{
	if (!nka_head_disk(flush) || nka_fails_fast(flush))
		return;
	requeue_flush_waiters(flush);
	flush->cmd_flags |= REQ_FAILFAST_DEV;
	flush->rq_flags |= RQF_QUIET;
}
