// SPDX-License-Identifier: GPL-2.0
/*
 * Parks a request between the transport's completion and nvme-core's. All that
 * this needs is in the request itself, so it cannot fail.
 */
#include "hook.h"
#include "link.h"

#define STATUS_DO_NOT_RETRY	0x4000

void nka_held_add(struct nka_held *held, struct request *rq, enum nka_retry_class class)
{
	struct bio *bio;

	/* Teardown frees the queue that it would be polled on. A retry sets this again. */
	__rq_for_each_bio(bio, rq)
		if (bio->bi_opf & REQ_POLLED)
			WRITE_ONCE(bio->bi_cookie, BLK_QC_T_NONE);
	if (class == NKA_RETRY_STATE_DEPENDENT)
		nvme_req(rq)->status |= STATUS_DO_NOT_RETRY;
	nvme_req(rq)->flags |= NKA_REQ_HELD;
	list_add_tail(&rq->queuelist, &held->requests);
	held->count++;
	/* Teardown does not wait for an idle request, and it cannot time out. */
	WRITE_ONCE(rq->state, MQ_RQ_IDLE);
}

/* Does nothing unless @rq is among these. */
void nka_held_remove(struct nka_held *held, struct request *rq)
{
	struct request *each;

	list_for_each_entry(each, &held->requests, queuelist) {
		if (each != rq)
			continue;
		held->count--;
		list_del_init(&rq->queuelist);
		nvme_req(rq)->flags &= ~NKA_REQ_HELD;
		return;
	}
}

/* Moves the requests to @batch, for nka_held_release() outside the caller's lock. */
void nka_held_take(struct nka_held *held, struct list_head *batch)
{
	struct request *rq;

	list_for_each_entry(rq, &held->requests, queuelist)
		nvme_req(rq)->flags &= ~NKA_REQ_HELD;
	list_splice_tail_init(&held->requests, batch);
	held->count = 0;
}

/* They stay idle. A teardown on Linux 6.1 could otherwise cancel one as it completes. */
void nka_held_release(struct list_head *batch)
{
	struct request *rq, *next;

	list_for_each_entry_safe(rq, next, batch, queuelist) {
		struct request_queue *q = rq->q;

		list_del_init(&rq->queuelist);
		/* nvme-core uses the namespace after the request, which a delete may wait for. */
		percpu_ref_get(&q->q_usage_counter);
		nvme_complete_rq(rq);
		percpu_ref_put(&q->q_usage_counter);
		cond_resched();
	}
}

#ifdef NKA_HAVE_RQ_POLL
static int poll_nothing(struct request *rq, struct io_comp_batch *batch, unsigned int flags)
{
	nka_hook_leave();
	return 0;
}

static typeof(blk_rq_poll) poll_nothing;

/* io_uring polls for passthrough by the request, not by its bio. */
void notrace nka_polling(unsigned long ip, unsigned long caller, struct ftrace_ops *ops,
			 struct ftrace_regs *fregs)
{
	struct request *rq = (struct request *)ftrace_regs_get_argument(fregs, 0);

	/* Idle rather than held, which also covers the moment of release. */
	if (blk_mq_rq_state(rq) != MQ_RQ_IDLE ||
	    rq->q->tag_set->cmd_size < sizeof(struct nvme_request))
		return;
	preempt_disable_notrace();
	if (nka_link_find(nvme_req(rq)->ctrl))
		nka_hook_redirect(fregs, caller, poll_nothing);
	preempt_enable_notrace();
}
#endif
