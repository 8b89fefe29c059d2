// SPDX-License-Identifier: GPL-2.0
/*
 * Sends a Flush again that native multipath would report as done.
 *
 * A Flush changes no data, so it is never held. But nvme_failover_req() moves a request's
 * bios to another path and ends the request as a success, and a Flush has no bio: the block
 * layer makes one Flush for all the requests that wait for it. So this file moves their bios.
 *
 * The list of waiters changes only as the Flush ends, so whoever is about to end it needs no lock.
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

#define RUN_HASH_BITS		8

/* Path errors on Flushes, in ticks, by multipath device. A collision only starts a run anew. */
static struct run {
	const struct gendisk *head;	/* only compared */
	unsigned long first;
	unsigned long last;	/* 0 if there is no run */
} runs[1 << RUN_HASH_BITS];

bool nka_is_flush(struct request *rq)
{
	return req_op(rq) == REQ_OP_FLUSH && rq->rq_flags & RQF_FLUSH_SEQ;
}

/* It borrows its first waiter's hardware queue, which for a polled one is not its owner. */
static struct blk_flush_queue *flush_queue_of(struct request *rq)
{
	struct blk_mq_hw_ctx *hctx;
	unsigned long i;

	queue_for_each_hw_ctx(rq->q, hctx, i)
		if (hctx->fq->flush_rq == rq)
			return hctx->fq;
	return rq->mq_hctx->fq;
}

/* Makes the waiters end with an error as the Flush completes, rather than go on to their data. */
static void end_waiters(struct request *flush)
{
	/* nvme-core has to see the controller's error, and then ends the Flush as a success. */
	if (nka_request_status(flush) > 0) {
		flush_queue_of(flush)->rq_status = BLK_STS_IOERR;
		return;
	}
	/* Some kernels would overwrite that field while a cancel refers to the request. */
	nvme_req(flush)->status = NVME_SC_HOST_PATH_ERROR | NKA_STATUS_DO_NOT_RETRY;
	flush->rq_flags |= RQF_QUIET;
}

/* What nvme-core is about to decide, if retries are left. */
static bool will_fail_over(struct request *rq)
{
	u16 status = nvme_req(rq)->status;

	if (!status || !nka_head_disk(rq) || nka_fails_fast(rq) ||
	    status & NKA_STATUS_DO_NOT_RETRY || nka_request_status(rq) == NVME_SC_AUTH_REQUIRED)
		return false;
	return nka_is_path_error(status) || blk_queue_dying(rq->q);
}

/*
 * Each failover makes a new Flush, so no count bounds them. This fails one once its
 * namespace's Flushes have followed each other for io_timeout, and none has succeeded.
 */
void nka_flush_limit_failovers(struct request *flush)
{
	struct gendisk *head = nka_head_disk(flush);
	struct run *run = &runs[hash_ptr(head, RUN_HASH_BITS)];
	unsigned long last = READ_ONCE(run->head) == head ? READ_ONCE(run->last) : 0;

	if (!nvme_req(flush)->status && last)
		WRITE_ONCE(run->last, 0);
	if (!will_fail_over(flush))
		return;

	if (!last || time_after(nka_submitted_jiffy(flush), last + HZ))
		WRITE_ONCE(run->first, jiffies);
	WRITE_ONCE(run->head, head);
	WRITE_ONCE(run->last, jiffies ?: 1);
	if (time_after(jiffies, READ_ONCE(run->first) + flush->q->rq_timeout))
		nvme_req(flush)->status |= NKA_STATUS_DO_NOT_RETRY;
}

static void requeue_waiters(struct request *flush)
{
	struct blk_flush_queue *fq = flush_queue_of(flush);
	struct bio_list bios = BIO_EMPTY_LIST;
	struct request *waiter;

	list_for_each_entry(waiter, &fq->flush_queue[fq->flush_running_idx], waiter_node)
		if (nka_bios_can_take(waiter))
			nka_bios_take(waiter, &bios);
	nka_head_requeue(flush, &bios);
}

/* Just before nvme-core completes a Flush that was sent. */
void nka_flush_fail_over(struct request *flush)
{
	if (!will_fail_over(flush))
		return;
	requeue_waiters(flush);
	end_waiters(flush);
}

/* The same just before nvme-core refuses it. That sets the status, so a flag makes it fail. */
void nka_flush_fail_over_unsent(struct request *flush)
{
	if (!nka_head_disk(flush) || nka_fails_fast(flush))
		return;
	requeue_waiters(flush);
	flush->cmd_flags |= REQ_FAILFAST_DEV;
	flush->rq_flags |= RQF_QUIET;
}
