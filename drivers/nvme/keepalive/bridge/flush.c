// SPDX-License-Identifier: GPL-2.0
/*
 * A Flush has no bio. The block layer makes one for all the requests that are
 * waiting for it, and theirs are the bios to take.
 *
 * Their list changes only as the Flush ends, so whoever is about to end it needs no lock.
 */
#include "admin.h"
#include "bios.h"
#include "flush.h"
#include "link.h"
#include "paths.h"

#define STATUS_TYPE_MASK	0x700
#define STATUS_TYPE_PATH	0x300

#ifdef NKA_HAVE_FLUSH_LIST
#define waiter_node flush.list
#else
#define waiter_node queuelist
#endif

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

/* Begins with NULL for @previous, and ends with it. */
struct request *nka_flush_next_waiter(struct request *flush, struct request *previous)
{
	struct blk_flush_queue *fq = flush_queue_of(flush);
	struct list_head *running = &fq->flush_queue[fq->flush_running_idx];
	struct list_head *next = previous ? previous->waiter_node.next : running->next;

	return next == running ? NULL : list_entry(next, struct request, waiter_node);
}

bool nka_flush_can_take(struct request *flush)
{
	struct request *waiter = NULL;

	nka_for_each_flush_waiter(waiter, flush)
		if (!nka_bios_can_take(waiter))
			return false;
	return true;
}

/* However the Flush is completed, they end with an error rather than go on to their data. */
void nka_flush_end_waiters(struct request *flush)
{
	flush_queue_of(flush)->rq_status = BLK_STS_IOERR;
}

/* What nvme-core is about to decide. */
static bool will_fail_over(struct nka_link *link, struct request *rq)
{
	u16 status = nvme_req(rq)->status;

	if (!status || !nka_head_disk(rq) || blk_noretry_request(rq) ||
	    status & NKA_STATUS_DO_NOT_RETRY || nka_rounds_used_up(link, nvme_req(rq)->retries))
		return false;
	return (status & STATUS_TYPE_MASK) == STATUS_TYPE_PATH || blk_queue_dying(rq->q);
}

/*
 * Native multipath fails a request over by moving its bios, and then ends it as
 * a success. For a Flush that would report data as safe, so move the waiters' bios.
 */
void nka_flush_fail_over(struct nka_link *link, struct request *flush)
{
	struct bio_list bios = BIO_EMPTY_LIST;
	struct request *waiter = NULL;

	if (!will_fail_over(link, flush))
		return;
	nka_for_each_flush_waiter(waiter, flush)
		if (nka_bios_can_take(waiter))
			nka_bios_take(waiter, &bios);
	nka_flush_end_waiters(flush);
	nka_head_requeue(flush, &bios);
}
