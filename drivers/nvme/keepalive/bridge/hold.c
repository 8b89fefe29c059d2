// SPDX-License-Identifier: GPL-2.0
/*
 * Holds lost commands, and sends them again once the driver releases them.
 *
 * What is held is the data. The bios are taken off the request, which ends at
 * once and frees its tag and its queue. Only what has no bios to take stays as
 * a request. Both are linked through their own fields, so holding cannot fail.
 */
#include <linux/delay.h>
#include <linux/slab.h>
#include <linux/wait_bit.h>

#include "admin.h"
#include "bios.h"
#include "flush.h"
#include "hold.h"
#include "link.h"
#include "verdict.h"

/* During the wait, for what needs tend() */
#define TEND_MS		20

/**
 * struct load - lost commands. Each bio comes with a reference to its block device.
 * @failing: bios that are not to be repeated, with their status set
 * @eldest: those that have been retried most often; see rounds.c
 * @others: the other bios to retry
 * @rounds: how often @eldest will have been retried
 * @requests: what has no bios to take
 */
struct load {
	struct bio_list failing;
	struct bio_list eldest;
	struct bio_list others;
	unsigned int rounds;
	struct list_head requests;
};

struct nka_held {
	struct kref ref;		/* the driver's, and one while the work item is due */
	struct delayed_work work;
	const struct nvme_ctrl *ctrl;	/* only to find the link by, as it may be gone */
	struct list_head node;		/* in pinning, from its first request on */
	struct load load;
	bool released;
	bool handing_back;		/* the work item has taken requests out of the load */
	struct nka_judge judge;
};

/* Guards each load and its flags, and nests inside the driver's lock. */
static DEFINE_SPINLOCK(held_lock);
static LIST_HEAD(pinning);

static struct workqueue_struct *retry_wq;
static atomic_t nr_alive;
static atomic_t nr_due;		/* work items that are queued or running */

static void free_held(struct kref *ref)
{
	struct nka_held *held = container_of(ref, struct nka_held, ref);
	unsigned long flags;

	spin_lock_irqsave(&held_lock, flags);
	list_del(&held->node);
	spin_unlock_irqrestore(&held_lock, flags);
	kfree(held);
	if (atomic_dec_and_test(&nr_alive))
		wake_up_var(&nr_alive);
}

void nka_held_put(struct nka_held *held)
{
	kref_put(&held->ref, free_held);
}

/* The caller has a reference of its own. */
static void run_after(struct nka_held *held, unsigned int ms)
{
	kref_get(&held->ref);
	atomic_inc(&nr_due);
	if (ms ? !queue_delayed_work(retry_wq, &held->work, msecs_to_jiffies(ms)) :
		 mod_delayed_work(retry_wq, &held->work, 0)) {
		atomic_dec(&nr_due);
		nka_held_put(held);
	}
}

static void add_retries(struct load *load, struct bio_list *bios, unsigned int rounds)
{
	if (rounds > load->rounds) {
		bio_list_merge(&load->others, &load->eldest);
		bio_list_init(&load->eldest);
		load->rounds = rounds;
	}
	bio_list_merge(rounds && rounds == load->rounds ? &load->eldest : &load->others, bios);
}

static void take_with_references(struct request *rq, struct bio_list *bios)
{
	struct bio_list taken = BIO_EMPTY_LIST;
	struct bio *bio;

	nka_bios_take(rq, &taken);
	bio_list_for_each(bio, &taken)
		get_device(&bio->bi_bdev->bd_device);
	bio_list_merge(bios, &taken);
}

/* From @rq, the lost request or one that waited for it. They fare as nvme-core would have it. */
static void take_bios(struct nka_held *held, const struct nka_lost *lost, struct request *rq)
{
	/* A failover starts the count anew, on the stock driver too. */
	bool counted = !nka_head_disk(rq);
	unsigned int rounds = nvme_req(lost->rq)->retries +
			      (counted ? nka_rounds_of(lost->link, rq) : 0);
	u16 status = nvme_req(lost->rq)->status;
	bool path_error = (status & NKA_STATUS_CODE_MASK) == NVME_SC_HOST_PATH_ERROR;
	bool fails = lost->class != NKA_RETRY_DELAYED || status & NKA_STATUS_DO_NOT_RETRY ||
		     nka_fails_fast(rq);
	struct bio_list bios = BIO_EMPTY_LIST;
	unsigned long flags;
	struct bio *bio;

	take_with_references(rq, &bios);
	if (fails)
		bio_list_for_each(bio, &bios)
			bio->bi_status = path_error ? BLK_STS_TRANSPORT : BLK_STS_IOERR;

	spin_lock_irqsave(&held_lock, flags);
	held->released = false;
	if (fails)
		bio_list_merge(&held->load.failing, &bios);
	else
		add_retries(&held->load, &bios, counted ? rounds + 1 : 0);
	spin_unlock_irqrestore(&held_lock, flags);
	if (fails)
		run_after(held, TEND_MS);
}

static void keep_request(struct nka_held *held, const struct nka_lost *lost)
{
	struct request *rq = lost->rq;
	unsigned long flags;
	struct bio *bio;

	/* Teardown frees the queue that it would be polled on. A retry sets this again. */
	__rq_for_each_bio(bio, rq)
		if (bio->bi_opf & REQ_POLLED)
			WRITE_ONCE(bio->bi_cookie, BLK_QC_T_NONE);
	if (lost->class == NKA_RETRY_STATE_DEPENDENT)
		nvme_req(rq)->status |= NKA_STATUS_DO_NOT_RETRY;

	spin_lock_irqsave(&held_lock, flags);
	held->released = false;
	list_move_tail(&held->node, &pinning);
	list_add_tail(&rq->queuelist, &held->load.requests);
	/* Teardown does not wait for an idle request, and it cannot time out. */
	WRITE_ONCE(rq->state, MQ_RQ_IDLE);
	spin_unlock_irqrestore(&held_lock, flags);
	run_after(held, TEND_MS);
}

/* Unless it stays as a request, the caller goes on to complete what is left of it. */
void nka_held_add(struct nka_held *held, const struct nka_lost *lost)
{
	struct request *rq = lost->rq, *waiter = NULL;

	nvme_req(rq)->flags |= NKA_REQ_HELD;
	if (lost->as_request) {
		keep_request(held, lost);
		return;
	}

	if (nka_is_flush(rq)) {
		while ((waiter = nka_flush_next_waiter(rq, waiter)))
			take_bios(held, lost, waiter);
		nka_flush_end_waiters(rq);
	} else {
		take_bios(held, lost, rq);
		/* There is nothing left for nvme-core to retry or report. */
		nvme_req(rq)->status = 0;
	}
}

/* Returns whether @rq was among these. */
bool nka_held_remove(struct nka_held *held, struct request *rq)
{
	struct request *each;
	unsigned long flags;
	bool found = false;

	spin_lock_irqsave(&held_lock, flags);
	list_for_each_entry(each, &held->load.requests, queuelist)
		found |= each == rq;
	if (found) {
		list_del_init(&rq->queuelist);
		nvme_req(rq)->flags &= ~NKA_REQ_HELD;
	}
	spin_unlock_irqrestore(&held_lock, flags);
	return found;
}

/* Another association worked during the wait, and is gone. */
void nka_held_missed_a_path(struct nka_held *held, bool own_controller)
{
	nka_judge_missed_a_path(&held->judge, own_controller);
}

/* The wait is over. The rest is up to the work item, since submitting can block. */
void nka_held_release(struct nka_held *held)
{
	unsigned long flags;

	spin_lock_irqsave(&held_lock, flags);
	held->released = true;
	spin_unlock_irqrestore(&held_lock, flags);
	run_after(held, 0);
}

/* Whether any request of @set is being held. */
bool nka_held_pins(struct blk_mq_tag_set *set)
{
	struct nka_held *held;
	struct request *rq;
	unsigned long flags;
	bool pins = false;

	spin_lock_irqsave(&held_lock, flags);
	list_for_each_entry(held, &pinning, node) {
		pins |= held->handing_back && set->driver_data == held->ctrl;
		list_for_each_entry(rq, &held->load.requests, queuelist)
			pins |= rq->q->tag_set == set;
	}
	spin_unlock_irqrestore(&held_lock, flags);
	return pins;
}

/* How many of the queue's references belong to held requests that no new limit can affect. */
unsigned long nka_held_idle_on(struct request_queue *q)
{
	unsigned long flags, count = 0;
	struct nka_held *held;
	struct request *rq;

	spin_lock_irqsave(&held_lock, flags);
	list_for_each_entry(held, &pinning, node)
		list_for_each_entry(rq, &held->load.requests, queuelist)
			count += rq->q == q && (blk_rq_is_passthrough(rq) || nka_is_clone(rq));
	spin_unlock_irqrestore(&held_lock, flags);
	return count;
}

/* Past the multipath device, which could pick a path that is yet to be checked. */
static bool send_on_a_ready_path(struct bio *bio)
{
	struct block_device *path = nka_head_get_ready_path(bio->bi_bdev->bd_disk);

	if (!path)
		return false;
	bio_set_dev(bio, path);
	bio->bi_opf |= REQ_NVME_MPATH;
	submit_bio_noacct(bio);
	put_device(&path->bd_device);
	return true;
}

/* Returns false if @bio has to wait. */
static bool retry_bio(struct nka_held *held, struct bio *bio)
{
	struct gendisk *disk = bio->bi_bdev->bd_disk;
	enum nka_reach reach = nka_disk_reach(disk);

	if (reach == NKA_REACH_UNCHECKED && send_on_a_ready_path(bio))
		return true;
	switch (nka_judge_disk(&held->judge, disk, reach)) {
	case NKA_SEND:
		submit_bio_noacct(bio);
		return true;
	case NKA_FAIL:
		bio_io_error(bio);
		return true;
	default:
		return false;
	}
}

/* Leaves in @bios those that have to wait. */
static void retry_bios(struct nka_held *held, struct bio_list *bios)
{
	struct bio_list due = *bios;
	struct gendisk *away = NULL;
	struct blk_plug plug;
	struct bio *bio;

	bio_list_init(bios);
	blk_start_plug(&plug);
	while ((bio = bio_list_pop(&due))) {
		struct block_device *bdev = bio->bi_bdev;

		if (bdev->bd_disk == away || !retry_bio(held, bio)) {
			away = bdev->bd_disk;
			bio_list_add(bios, bio);
			continue;
		}
		put_device(&bdev->bd_device);
		cond_resched();
	}
	blk_finish_plug(&plug);
}

static void fail_unsent(struct bio_list *bios)
{
	struct bio *bio;

	while ((bio = bio_list_pop(bios))) {
		bio->bi_status = BLK_STS_TRANSPORT;
		bio_endio(bio);
	}
}

/*
 * A multipath device queues even fail-fast bios while it has no path. On the stock
 * driver, md would have learnt of the loss from the one that is held, and sent no more.
 */
static void take_fail_fast_behind(const struct bio_list *lost, struct bio_list *unsent)
{
	struct gendisk *done = NULL;
	struct bio *bio;

	bio_list_for_each(bio, lost) {
		if (bio->bi_opf & REQ_FAILFAST_TRANSPORT && bio->bi_bdev->bd_disk != done) {
			done = bio->bi_bdev->bd_disk;
			nka_head_take_fail_fast(done, lost, unsent);
		}
	}
}

static void fail_bios(struct bio_list *bios)
{
	struct bio_list unsent = BIO_EMPTY_LIST;
	struct bio *bio;

	take_fail_fast_behind(bios, &unsent);
	while ((bio = bio_list_pop(bios))) {
		struct block_device *bdev = bio->bi_bdev;

		bio_endio(bio);
		put_device(&bdev->bd_device);
	}
	fail_unsent(&unsent);
}

/* An error would make dm-multipath fail a path that has long been back. Once is enough. */
static bool retry_clone(struct request *rq)
{
	struct nvme_request *req = nvme_req(rq);

	if (req->retries || req->status & NKA_STATUS_DO_NOT_RETRY ||
	    nka_disk_reach(rq->q->disk) != NKA_REACH_READY)
		return false;
	req->retries++;
	nvme_cleanup_cmd(rq);
	blk_mq_requeue_request(rq, true);
	return true;
}

/* They stay idle. A teardown on Linux 6.1 could otherwise cancel one as it completes. */
static void hand_back(struct request *rq)
{
	struct request_queue *q = rq->q;

	list_del_init(&rq->queuelist);
	nvme_req(rq)->flags &= ~NKA_REQ_HELD;
	if (nka_is_flush(rq))
		nka_flush_fail_over(rq);

	/* nvme-core uses the namespace after the request, which a delete may wait for. */
	percpu_ref_get(&q->q_usage_counter);
	if (!nka_is_clone(rq) || !retry_clone(rq))
		nvme_complete_rq(rq);
	percpu_ref_put(&q->q_usage_counter);
}

static bool has_a_ready_path(struct gendisk *head)
{
	struct block_device *path = nka_head_get_ready_path(head);

	if (path)
		put_device(&path->bd_device);
	return path;
}

/* Returns false if @rq has to stay. Its bios may go to @bios instead. */
static bool retry_request(struct nka_held *held, struct request *rq, struct bio_list *bios)
{
	struct gendisk *head = nka_head_disk(rq), *disk = head ?: rq->q->disk;
	bool fails_over = head && rq->bio;
	enum nka_verdict verdict;
	enum nka_reach own;
	bool can_pass;

	/* Only those that nvme-core will retry have to wait for a path. */
	if (nka_fails_fast(rq) || blk_rq_is_passthrough(rq) ||
	    nvme_req(rq)->status & NKA_STATUS_DO_NOT_RETRY)
		return true;
	/* On the stock driver each loss is a failover, which starts the count anew. */
	if (fails_over)
		nvme_req(rq)->retries = 0;
	own = nka_request_reach(rq);
	/* With no path error it is retried in place, ahead of the next write to its zone. */
	if (fails_over && own == NKA_REACH_READY) {
		nvme_req(rq)->status = NVME_SC_ABORT_QUEUE;
		return true;
	}

	verdict = nka_judge_disk(&held->judge, disk, head ? nka_disk_reach(head) : own);
	if (verdict == NKA_FAIL)
		nvme_req(rq)->status |= NKA_STATUS_DO_NOT_RETRY;
	if (verdict != NKA_LATER)
		return true;
	can_pass = fails_over && own == NKA_REACH_UNCHECKED && has_a_ready_path(head);
	if (!can_pass && (!head || !nka_path_is_draining(rq)))
		return false;
	/* The request has to go. A failover would leave its bios to the first path to come. */
	if (fails_over) {
		take_with_references(rq, bios);
		nvme_req(rq)->status = 0;
	}
	return true;
}

static void retry_requests(struct nka_held *held, struct load *load)
{
	struct request *rq, *next;

	list_for_each_entry_safe(rq, next, &load->requests, queuelist) {
		if (retry_request(held, rq, &load->others))
			hand_back(rq);
		cond_resched();
	}

	/* Now, since bios can block on a reconnect, which has to know of these. */
	spin_lock_irq(&held_lock);
	list_splice_init(&load->requests, &held->load.requests);
	held->handing_back = false;
	spin_unlock_irq(&held_lock);
}

static void move_load(struct load *to, struct load *from)
{
	bio_list_merge(&to->failing, &from->failing);
	add_retries(to, &from->eldest, from->rounds);
	add_retries(to, &from->others, 0);
	list_splice_tail(&from->requests, &to->requests);
	*from = (struct load) { .requests = LIST_HEAD_INIT(from->requests) };
}

static void give_up_on_the_eldest(struct load *load)
{
	struct bio *bio;

	bio_list_for_each(bio, &load->eldest) {
		nka_give_up(bio->bi_bdev->bd_disk, "max_retries has been reached");
		bio->bi_status = BLK_STS_IOERR;
	}
	bio_list_merge(&load->failing, &load->eldest);
	bio_list_init(&load->eldest);
}

/* Released requests do not count for each other, or none of them would ever be given up. */
static bool scans_may_be_stuck(const struct load *load)
{
	struct nka_held *held;
	bool stuck = false;

	spin_lock_irq(&held_lock);
	list_for_each_entry(held, &pinning, node)
		stuck |= !list_empty(&held->load.requests) &&
			 (!held->released || list_empty(&load->requests));
	spin_unlock_irq(&held_lock);
	return stuck;
}

static void retry(struct nka_held *held, struct load *load)
{
	u64 from_ns;

	nka_judge_begin_round(&held->judge, scans_may_be_stuck(load));
	retry_requests(held, load);
	if (!nka_rounds_allow(load->rounds))
		nka_rounds_read_limit();
	if (!nka_rounds_allow(load->rounds))
		give_up_on_the_eldest(load);
	fail_bios(&load->failing);
	retry_bios(held, &load->others);
	if (bio_list_empty(&load->eldest))
		return;
	from_ns = ktime_get_ns();
	nka_rounds_note(held->ctrl, load->rounds, from_ns, U64_MAX);
	retry_bios(held, &load->eldest);
	nka_rounds_note(held->ctrl, load->rounds, from_ns, ktime_get_ns());
}

/* During the wait, keeps other I/O from being stuck behind it. Returns whether to go on. */
static bool tend(struct load *load, struct bio_list *unsent)
{
	struct request_queue *done = NULL;
	struct request *rq;

	take_fail_fast_behind(&load->failing, unsent);
	list_for_each_entry(rq, &load->requests, queuelist)
		if (rq->q != done && nka_head_unstick(rq))
			done = rq->q;
	return done || !bio_list_empty(&load->failing);
}

static void run(struct work_struct *work)
{
	struct nka_held *held = container_of(to_delayed_work(work), struct nka_held, work);
	struct load due = { .requests = LIST_HEAD_INIT(due.requests) };
	struct bio_list unsent = BIO_EMPTY_LIST;
	bool tending = false;

	spin_lock_irq(&held_lock);
	if (held->released)
		move_load(&due, &held->load);
	else
		tending = tend(&held->load, &unsent);
	held->handing_back = !list_empty(&due.requests);
	spin_unlock_irq(&held_lock);

	fail_unsent(&unsent);
	retry(held, &due);

	spin_lock_irq(&held_lock);
	move_load(&held->load, &due);
	spin_unlock_irq(&held_lock);
	if (tending || held->judge.next_ms)
		run_after(held, tending ? TEND_MS : held->judge.next_ms);
	atomic_dec(&nr_due);
	nka_held_put(held);
}

/* May sleep. */
struct nka_held *nka_held_alloc(struct nka_link *link)
{
	struct nka_held *held = kzalloc(sizeof(*held), GFP_NOIO);

	if (!held)
		return NULL;
	kref_init(&held->ref);
	INIT_DELAYED_WORK(&held->work, run);
	INIT_LIST_HEAD(&held->node);
	INIT_LIST_HEAD(&held->load.requests);
	held->ctrl = link->ctrl;
	atomic_inc(&nr_alive);
	return held;
}

int nka_holds_init(void)
{
	retry_wq = alloc_workqueue("nvme-keepalive-retry", WQ_UNBOUND | WQ_HIGHPRI | WQ_MEM_RECLAIM,
				   0);
	return retry_wq ? 0 : -ENOMEM;
}

/* True at least while any released command is yet to be sent or failed. */
bool nka_holds_busy(void)
{
	return atomic_read(&nr_due);
}

/* Before the links go: without them, no namespace can be identified. */
void nka_holds_await_retries(void)
{
	nka_stop_awaiting_paths();
	while (nka_holds_busy())
		msleep(TEND_MS);
}

/* Once every wait is over. */
void nka_holds_exit(void)
{
	/* In steps, so that a long wait does not look like a hung task. */
	while (!wait_var_event_timeout(&nr_alive, !atomic_read(&nr_alive), HZ))
		;
	destroy_workqueue(retry_wq);
}
