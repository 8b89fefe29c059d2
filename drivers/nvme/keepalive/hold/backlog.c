// SPDX-License-Identifier: GPL-2.0
/**
 * DOC: Holding without memory
 *
 * The completion hook cannot wait for memory, and must not fail. A command that gets no
 * record there goes to the backlog, where it is linked through its own bios or request.
 * So does any later command that overlaps an entry of the backlog, which keeps their order.
 *
 * An entry has no room to name its association. So the backlog stays as it is until the
 * waits of all the associations that have added to it are over. Then backlog_work gives each
 * entry a record, in order, from the mempools if need be. Such a record is free again as soon
 * as its retry has completed, so the backlog drains even if no allocation ever succeeds.
 *
 * nka_hold_lock guards the backlog. Only backlog_work takes bios out of it.
 */
#include "attempt.h"
#include "backlog.h"
#include "bios.h"
#include "host/admin_submit.h"
#include "ns_head.h"

#define BACKLOG_POLL_MS	5

/* Each bio names the disk that its retry is meant for, and has a reference to that disk. */
static struct bio_list backlog_bios = BIO_EMPTY_LIST;
static LIST_HEAD(backlog_requests);
static unsigned int nr_backlog_entries, nr_backlog_waits;

bool nka_backlog_is_empty(void)
{
	return !nr_backlog_entries;
}

static bool sectors_overlap(struct nka_sectors a, struct nka_sectors b)
{
	return max(a.start, b.start) < min(a.start + a.count, b.start + b.count);
}

/* A clone's sectors are held by the record that it was made for. */
static struct nka_sectors sectors_to_hold(struct request *rq)
{
	return nka_record_of_clone(rq) ? (struct nka_sectors) {} : nka_request_sectors(rq);
}

/* In whichever namespace: the disk of a bio may have gone, and with it the NSID. */
static bool backlog_bios_overlap(struct nka_sectors sectors)
{
	struct bio *bio;

	bio_list_for_each(bio, &backlog_bios)
		if (sectors_overlap(sectors, nka_bios_sectors_at_risk(bio, bio)))
			return true;
	return false;
}

bool nka_backlog_overlaps(struct nka_sectors sectors)
{
	struct request *rq;

	lockdep_assert_held(&nka_hold_lock);
	list_for_each_entry(rq, &backlog_requests, queuelist)
		if (sectors_overlap(sectors, sectors_to_hold(rq)))
			return true;
	return backlog_bios_overlap(sectors);
}

static void count_backlog_exit(void)
{
	nr_backlog_entries--;
	nka_overlap_put();
}

/* Returns whether @rq was in the backlog. */
bool nka_backlog_remove(struct request *rq)
{
	struct request *each;

	list_for_each_entry(each, &backlog_requests, queuelist) {
		if (each == rq) {
			list_del_init(&rq->queuelist);
			count_backlog_exit();
			return true;
		}
	}
	return false;
}

/* A request of passthrough or dm-multipath can be sent again only on its own path. */
static struct gendisk *retry_disk(struct request *rq)
{
	if (!rq->q->queuedata)
		return NULL;
	return (blk_rq_is_passthrough(rq) ? NULL : nka_head_disk(rq)) ?: rq->q->disk;
}

/* From the request's flags, and the status with which it has just completed. */
static enum nka_disposition disposition_of(struct request *rq)
{
	u16 status = nvme_req(rq)->status;

	if (status & NKA_STATUS_DO_NOT_RETRY || nka_record_of_clone(rq))
		return NKA_FAIL;
	if (blk_rq_is_passthrough(rq))
		return status ? NKA_FAIL : NKA_RETRY_ONCE;
	if (!nka_fails_fast(rq))
		return NKA_RETRY;
	/* dm-multipath sets REQ_FAILFAST_TRANSPORT alone, and md sets REQ_FAILFAST_DEV too. */
	if (!status || (!nka_head_disk(rq) &&
			(rq->cmd_flags & REQ_FAILFAST_MASK) == REQ_FAILFAST_TRANSPORT))
		return NKA_RETRY_ONCE;
	return NKA_FAIL_FAST;
}

static struct nka_record *alloc_record_for(struct request *rq, bool from_reserve)
{
	struct nvme_ns *ns = rq->q->queuedata;
	struct nka_record *record = nka_record_alloc(retry_disk(rq), ns ? ns->head : NULL,
						     from_reserve);

	if (!record)
		return NULL;
	if (nvme_req(rq)->status) {
		nka_record_mark_lost(record);
		record->failures = nvme_req(rq)->retries + 1;
	} else {
		record->succeeded_once = true;
	}
	return record;
}

static void start_in_wait(struct nka_record *record, struct nka_sectors sectors,
			  struct request *rq, struct nka_wait_list *wait)
{
	/* A request that was never sent has no deadline. */
	nka_record_start(record, sectors, READ_ONCE(rq->deadline) ? nka_submitted_jiffy(rq) : 0);
	record->wait = wait;
	if (wait)
		list_add_tail(&record->node, &wait->records);
	nka_record_schedule(record);
}

/*
 * Returns false if there is no request, or if the first has to stay for now. The two lists have
 * no common order. A request that was lost counts as older than any bio, and one that succeeded
 * as newer. Requests go first where they can, since a bio's disk can be frozen for their sake.
 */
static bool record_backlog_request(void)
{
	struct nka_record *record;
	struct request *rq;

	guard(nka_hold)();
	rq = list_first_entry_or_null(&backlog_requests, struct request, queuelist);
	if (!rq || nr_backlog_waits ||
	    (!nvme_req(rq)->status && backlog_bios_overlap(sectors_to_hold(rq))))
		return false;
	record = alloc_record_for(rq, true);
	if (!record)
		return false;
	record->rq = rq;
	record->disposition = disposition_of(rq);
	list_del_init(&rq->queuelist);
	start_in_wait(record, sectors_to_hold(rq), rq, NULL);
	count_backlog_exit();
	return true;
}

/* Returns whether @bio, the first in the backlog, now has a record. */
static bool give_bio_a_record(struct bio *bio, struct nvme_ns_head *head)
{
	struct nka_record *record;

	guard(nka_hold)();
	record = nr_backlog_waits ? NULL : nka_record_alloc(bio->bi_bdev->bd_disk, head, true);
	if (!record)
		return false;
	bio_list_add(&record->bios, bio_list_pop(&backlog_bios));
	record->disposition = bio->bi_opf & REQ_FAILFAST_MASK ? NKA_RETRY_ONCE : NKA_RETRY;
	record->error = bio->bi_status;
	record->failures = 1;
	/* The bio does not tell whether it was lost or has succeeded, so allow for both. */
	nka_record_mark_lost(record);
	record->succeeded_once = true;
	nka_record_start(record, nka_bios_sectors_at_risk(bio, bio), 0);
	nka_record_schedule(record);
	return true;
}

/* Returns false if there is no bio, or if the first has to stay for now. */
static bool record_backlog_bio(void)
{
	struct bio *bio = nka_hold_locked(nr_backlog_waits ? NULL : bio_list_peek(&backlog_bios));
	struct nvme_ns_head *head;
	struct gendisk *disk;
	bool done;

	if (!bio)
		return false;
	disk = bio->bi_bdev->bd_disk;
	head = nka_disk_enter(disk);
	if (head) {
		done = give_bio_a_record(bio, head);
		nka_disk_exit(disk);
	} else {
		done = test_bit(GD_DEAD, &disk->state) &&
		       nka_hold_locked(!nr_backlog_waits && bio_list_pop(&backlog_bios));
		if (done)
			bio_io_error(bio);
	}
	if (!done)
		return false;
	put_device(disk_to_dev(disk));
	nka_hold_locked(count_backlog_exit());
	return true;
}

static void drain_backlog(struct work_struct *work)
{
	while (record_backlog_request() || record_backlog_bio())
		cond_resched();
	if (nka_hold_locked(nr_backlog_entries && !nr_backlog_waits))
		queue_delayed_work(nka_hold_wq, to_delayed_work(work),
				   msecs_to_jiffies(BACKLOG_POLL_MS));
}

static DECLARE_DELAYED_WORK(backlog_work, drain_backlog);

/* @wait is over. */
void nka_backlog_release(struct nka_wait_list *wait)
{
	if (wait->in_backlog && !--nr_backlog_waits)
		mod_delayed_work(nka_hold_wq, &backlog_work, 0);
	wait->in_backlog = false;
}

void nka_backlog_exit(void)
{
	cancel_delayed_work_sync(&backlog_work);
}

static void count_backlog_entry(struct nka_wait_list *wait)
{
	nr_backlog_entries++;
	nka_overlap_get();
	if (wait && !wait->in_backlog) {
		wait->in_backlog = true;
		nr_backlog_waits++;
	}
	if (!nr_backlog_waits)
		mod_delayed_work(nka_hold_wq, &backlog_work, 0);
}

/* @bios were taken from @rq, and are consecutive. */
static void intake_extent(struct request *rq, struct bio_list *bios,
			  enum nka_disposition disposition, struct nka_wait_list *wait)
{
	struct nka_sectors sectors = nka_bios_sectors_at_risk(bios->head, bios->tail);
	struct gendisk *disk = retry_disk(rq);
	struct nka_record *record;
	struct bio *bio;

	guard(nka_hold)();
	record = nka_backlog_overlaps(sectors) ? NULL : alloc_record_for(rq, false);
	if (record) {
		record->bios = *bios;
		record->disposition = disposition;
		start_in_wait(record, sectors, rq, wait);
		return;
	}
	while ((bio = bio_list_pop(bios))) {
		/* Not bio_set_dev(), which would take the queue's lock for the cgroup. */
		bio->bi_bdev = disk->part0;
		get_device(disk_to_dev(disk));
		if (disposition == NKA_FAIL)
			bio->bi_status = BLK_STS_IOERR;
		bio_list_add(&backlog_bios, bio);
		count_backlog_entry(wait);
	}
}

/* Takes the bios. The caller goes on to complete the request, which is now empty. */
void nka_hold_bios(struct request *rq, enum nka_retry_class class, struct nka_wait_list *wait)
{
	enum nka_disposition disposition = class == NKA_RETRY_DELAYED ? disposition_of(rq) :
									NKA_FAIL;
	struct bio_list bios = BIO_EMPTY_LIST;

	nka_bios_take(rq, &bios);
	/* The ranges of a discard need not be adjacent. */
	while (req_op(rq) == REQ_OP_DISCARD && bios.head != bios.tail) {
		struct bio_list one = BIO_EMPTY_LIST;

		bio_list_add(&one, bio_list_pop(&bios));
		intake_extent(rq, &one, disposition, wait);
	}
	intake_extent(rq, &bios, disposition, wait);
	/* There is nothing left for nvme-core to retry or report. */
	nvme_req(rq)->status = 0;
}

/* Takes the request itself, which the caller must not touch afterwards. */
void nka_hold_request(struct request *rq, enum nka_retry_class class,
			struct nka_wait_list *wait)
{
	struct nka_sectors sectors = sectors_to_hold(rq);
	struct nvme_request *req = nvme_req(rq);
	struct nka_record *record;

	if (class == NKA_RETRY_STATE_DEPENDENT)
		req->status = (req->status ?: NVME_SC_HOST_PATH_ERROR) | NKA_STATUS_DO_NOT_RETRY;
	nka_request_make_idle(rq);

	guard(nka_hold)();
	record = nka_backlog_overlaps(sectors) ? NULL : alloc_record_for(rq, false);
	if (record) {
		record->rq = rq;
		record->disposition = disposition_of(rq);
		start_in_wait(record, sectors, rq, wait);
		return;
	}
	list_add_tail(&rq->queuelist, &backlog_requests);
	count_backlog_entry(wait);
}
