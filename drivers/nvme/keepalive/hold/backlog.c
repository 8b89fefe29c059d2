// SPDX-License-Identifier: GPL-2.0
/* Begins to hold a command: gives it a record, or puts it in a backlog if there is no memory. */

/**
 * DOC: Holding without memory
 *
 * The completion hook cannot wait for memory, yet it must hold every lost write. So a command for
 * which no record can be allocated goes to the "backlog": two global lists that need no memory,
 * because they link the command's own bios or request.
 *
 * 1. nka_hold_bios() or nka_hold_request() tries to allocate a record, and puts the command in the
 *    backlog if that fails. A later command that overlaps an entry of the backlog goes there too,
 *    so that it stays behind that entry.
 * 2. An entry has no room to name its association. So no entry leaves until the recovery wait is
 *    over for every association that has added an entry. nr_backlog_waits counts those
 *    associations.
 * 3. backlog_work then gives each entry a record, in order, from the mempools if necessary. If the
 *    mempools are empty, it tries again every BACKLOG_POLL_MS.
 * 4. Such a record is freed as soon as its command has ended, and its memory can then serve the
 *    next entry. So the backlog drains even if no allocation ever succeeds.
 *
 * Locking: nka_hold_lock protects the lists and their counters. Only backlog_work takes bios out of
 * the backlog, so the first bio stays first while backlog_work drops the lock.
 */
#include "attempt.h"
#include "backlog.h"
#include "bios.h"
#include "host/admin_submit.h"
#include "ns_head.h"

#define BACKLOG_POLL_MS	5

/*
 * The bi_bdev of each bio on this list is the disk that its retry is meant for. The backlog has one
 * reference to that disk for each bio.
 */
static struct bio_list backlog_bios = BIO_EMPTY_LIST;
static LIST_HEAD(backlog_requests);
/*
 * nr_backlog_entries counts the bios and requests in the backlog. nr_backlog_waits counts the
 * recovery waits that have put a command in the backlog and are not over yet.
 */
static unsigned int nr_backlog_entries, nr_backlog_waits;

bool nka_backlog_is_empty(void)
{
	lockdep_assert_held(&nka_hold_lock);
	return !nr_backlog_entries;
}

static bool sectors_overlap(struct nka_sectors a, struct nka_sectors b)
{
	return max(a.start, b.start) < min(a.start + a.count, b.start + b.count);
}

/*
 * Returns the sectors that overlap.c has to track if @rq itself is held. The range is empty if @rq
 * carries a clone of a held bio, because the record of that bio already covers the sectors.
 */
static struct nka_sectors sectors_to_hold(struct request *rq)
{
	return nka_record_of_clone(rq) ? (struct nka_sectors) {} : nka_request_sectors(rq);
}

/*
 * Whether a bio in the backlog overlaps @sectors. Only sector numbers are compared, whatever the
 * namespace, because a bio's disk may have been removed, and then the bio's NSID cannot be found.
 */
static bool backlog_bios_overlap(struct nka_sectors sectors)
{
	struct bio *bio;

	bio_list_for_each(bio, &backlog_bios)
		if (sectors_overlap(sectors, nka_bios_sectors_at_risk(bio, bio)))
			return true;
	return false;
}

/* Whether any request or bio in the backlog, of any namespace, overlaps @sectors. */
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

/* Takes @rq out of the backlog. Returns false if @rq was not there. */
bool nka_backlog_remove(struct request *rq)
{
	struct request *each;

	lockdep_assert_held(&nka_hold_lock);
	list_for_each_entry(each, &backlog_requests, queuelist) {
		if (each == rq) {
			list_del_init(&rq->queuelist);
			count_backlog_exit();
			return true;
		}
	}
	return false;
}

/*
 * Returns the disk that a retry of @rq is meant for, or NULL for an admin command. That is the
 * multipath device if @rq came through one, and otherwise rq->q->disk. Passthrough always gets
 * rq->q->disk, because the only way to send it again is to requeue the same request.
 */
static struct gendisk *retry_disk(struct request *rq)
{
	if (!rq->q->queuedata)
		return NULL;
	return (blk_rq_is_passthrough(rq) ? NULL : nka_head_disk(rq)) ?: rq->q->disk;
}

/*
 * Chooses what becomes of @rq after its wait, from its flags and its NVMe status. A status of 0
 * means that @rq succeeded, and is held because it overlaps an older write.
 */
static enum nka_disposition disposition_of(struct request *rq)
{
	u16 status = nvme_req(rq)->status;

	if (status & NKA_STATUS_DO_NOT_RETRY || nka_record_of_clone(rq))
		return NKA_FAIL;
	if (blk_rq_is_passthrough(rq))
		return status ? NKA_FAIL : NKA_RETRY_ONCE;
	if (!nka_fails_fast(rq))
		return NKA_RETRY;
	/*
	 * A fail-fast write gets one retry if it has already succeeded. It also gets one retry if
	 * it comes from dm-multipath, unless it came through a native multipath device. The flags
	 * identify dm-multipath: it sets only REQ_FAILFAST_TRANSPORT, whereas md also sets
	 * REQ_FAILFAST_DEV.
	 */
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

/*
 * Starts @record, the new record of @rq, and puts it in the recovery wait @wait. If @wait is NULL,
 * the record can go to its retry queue at once.
 */
static void start_record(struct nka_record *record, struct nka_sectors sectors,
			 struct request *rq, struct nka_wait_list *wait)
{
	/* The submission time comes from rq->deadline, which is 0 if @rq was never sent. */
	nka_record_start(record, sectors, READ_ONCE(rq->deadline) ? nka_submitted_jiffy(rq) : 0);
	record->wait = wait;
	if (wait)
		list_add_tail(&record->node, &wait->records);
	nka_record_schedule(record);
}

/*
 * Gives the first request in the backlog a record. Returns false if there is no request, or if the
 * first request has to stay for now.
 *
 * The backlog does not know the order between its requests and its bios. A request that was lost
 * counts as older than every bio. A request that succeeded counts as newer, so it stays as long as
 * a bio in the backlog overlaps it.
 *
 * Apart from that case, requests leave before bios, because a held request can keep a bio's disk
 * frozen. nka_disk_enter() can fail on a frozen disk, and the bio then cannot get a record.
 */
static bool dequeue_backlog_request(void)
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
	start_record(record, sectors_to_hold(rq), rq, NULL);
	count_backlog_exit();
	return true;
}

/* Moves @bio, the first bio in the backlog, to a new record. Returns false if it has to stay. */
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
	/* The backlog does not know whether the bio was lost or succeeded, so allow for both. */
	nka_record_mark_lost(record);
	record->succeeded_once = true;
	nka_record_start(record, nka_bios_sectors_at_risk(bio, bio), 0);
	nka_record_schedule(record);
	return true;
}

/*
 * Gives the first bio in the backlog a record, or fails that bio if its disk is dead. Returns false
 * if there is no bio, or if the first bio has to stay for now.
 */
static bool dequeue_backlog_bio(void)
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
	while (dequeue_backlog_request() || dequeue_backlog_bio())
		cond_resched();
	if (nka_hold_locked(nr_backlog_entries && !nr_backlog_waits))
		queue_delayed_work(nka_hold_wq, to_delayed_work(work),
				   msecs_to_jiffies(BACKLOG_POLL_MS));
}

static DECLARE_DELAYED_WORK(backlog_work, drain_backlog);

/*
 * Notes that @wait is over. Starts to drain the backlog if @wait was the last recovery wait with a
 * command in the backlog.
 */
void nka_backlog_release(struct nka_wait_list *wait)
{
	lockdep_assert_held(&nka_hold_lock);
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

/*
 * Gives one record to @bios, which were taken off @rq and are consecutive on the disk. Puts them in
 * the backlog instead if there is no memory, or if they overlap an entry of the backlog.
 */
static void hold_consecutive_bios(struct request *rq, struct bio_list *bios,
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
		start_record(record, sectors, rq, wait);
		return;
	}
	while ((bio = bio_list_pop(bios))) {
		/*
		 * Set bi_bdev directly. bio_set_dev() looks up the bio's cgroup, and that can take
		 * the request queue's lock inside nka_hold_lock.
		 */
		bio->bi_bdev = disk->part0;
		get_device(disk_to_dev(disk));
		if (disposition == NKA_FAIL)
			bio->bi_status = BLK_STS_IOERR;
		bio_list_add(&backlog_bios, bio);
		count_backlog_entry(wait);
	}
}

/* Takes the bios off @rq and holds them. The caller then completes @rq, which is empty. */
void nka_hold_bios(struct request *rq, enum nka_retry_class class, struct nka_wait_list *wait)
{
	enum nka_disposition disposition = class == NKA_RETRY_DELAYED ? disposition_of(rq) :
									NKA_FAIL;
	struct bio_list bios = BIO_EMPTY_LIST;

	nka_bios_take(rq, &bios);
	/* The bios of a discard need not be adjacent, so hold each of them separately. */
	while (req_op(rq) == REQ_OP_DISCARD && bios.head != bios.tail) {
		struct bio_list one = BIO_EMPTY_LIST;

		bio_list_add(&one, bio_list_pop(&bios));
		hold_consecutive_bios(rq, &one, disposition, wait);
	}
	hold_consecutive_bios(rq, &bios, disposition, wait);
	/* Let the empty request succeed, so that nvme-core neither retries it nor logs an error. */
	nvme_req(rq)->status = 0;
}

/* Holds @rq itself, as an idle request. The caller must not touch @rq afterwards. */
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
		start_record(record, sectors, rq, wait);
		return;
	}
	list_add_tail(&rq->queuelist, &backlog_requests);
	count_backlog_entry(wait);
}
