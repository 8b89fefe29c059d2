/* SPDX-License-Identifier: GPL-2.0 */
/* Private to hold/. hold.c explains how these structures work together. */
#ifndef NKA_HOLD_RECORD_H
#define NKA_HOLD_RECORD_H

#include "host/shadow.h"
#include "overlap.h"

struct nka_wait_list;

/* What becomes of a command once its wait is over */
enum nka_disposition {
	NKA_RETRY,		/* for as long as nvme-core would */
	NKA_RETRY_ONCE,		/* if its own path is ready; otherwise as NKA_FAIL_FAST */
	NKA_FAIL_FAST,		/* fails, unless its submitter's retry could overwrite newer data */
	NKA_FAIL,
};

/**
 * struct nka_path - a path that has been found to name the right namespace
 * @disk: one controller's namespace, with a reference
 * @shadow: that controller, with a reference
 * @generation: shadow->ns_generation at the time
 * @expires: when the path has to be looked at again, in jiffies
 */
struct nka_path {
	struct gendisk *disk;
	struct nka_shadow *shadow;
	u32 generation;
	unsigned long expires;
};

/**
 * struct nka_test_read - the read with which no_path.c asks nvme-core for its policy
 * @bio: the read
 * @vec: its buffer
 * @in_flight: nvme-core has @bio
 * @failed: nvme-core has failed @bio, and that answer still stands
 * @failure_seen: and the queue's records have been failed accordingly
 * @not_before: when @bio may be sent again, in jiffies
 */
struct nka_test_read {
	struct bio bio;
	struct bio_vec vec;
	bool in_flight;
	bool failed;
	bool failure_seen;
	unsigned long not_before;
};

/* The records of one disk. It exists from the first until the last has ended. */
struct nka_retry_queue {
	/* Constant */
	struct gendisk *disk;		/* with a reference; NULL for admin commands */
	u32 nsid;
	struct nvme_ns_ids ids;
	u64 base;			/* nka_overlap_base() */
	unsigned long created;
	struct delayed_work work;	/* decides, and never waits for I/O */
	struct work_struct submit_work;	/* submits @writes, and may wait for a tag */

	/* Under nka_hold_lock */
	struct hlist_node node;
	unsigned int users;		/* records, the test read and submit_work */
	unsigned int nr_fail_fast;	/* records of bios with NKA_FAIL_FAST */
	unsigned int nr_passthrough;	/* records of passthrough requests */
	unsigned int nr_unsplittable;	/* idle requests of passthrough and dm-multipath */
	unsigned long first_submitted;	/* the jiffy in which its oldest command was submitted */
	struct list_head writes;	/* due: bios with NKA_RETRY, which all fare alike */
	struct list_head others;	/* due: every other record */
	bool new_record_due;
	bool succeeded;			/* an attempt has, since @work last ran */
	bool bounced;			/* an attempt has come back with a path error */
	bool congested;			/* or for want of a tag */
	bool submitting;		/* submit_work has @path */
	struct nka_test_read test_read;

	/* Only for @work */
	struct nka_path path;
	struct list_head checks;	/* ns_verify.c's */
	unsigned int nr_failed_checks;
	unsigned long path_seen_at;	/* when a path was last live and accessible */
	unsigned long active_at;	/* when there was last reason to expect a path soon */
	unsigned long admin_timeout;	/* the longest of the paths that this run has seen, or 0 */
	unsigned long stalled_at;	/* the last run, if a live path took no command; or 0 */
	unsigned long stalled_for;	/* the sum of such time since the last success */
};

/**
 * struct nka_record - one held command, from the hold until it has completed or failed
 * @queue: its disk's
 * @node: on the list of @wait, on a list of @queue, or among the remembered records
 * @extent: its sectors
 * @bios: its data, if it has given up its request; they are consecutive on the disk
 * @rq: or else its request
 * @by_request: finds the record from @rq
 * @wait: the wait that it is in, or NULL
 * @shadow: where its attempt in flight went, with a reference; or NULL
 * @generation: shadow->ns_generation as that path was verified
 * @next_bio: the first bio that is yet to be written
 * @next_sector: how much of @next_bio has been written, if it goes in pieces
 * @attempt_end: what @next_bio becomes if the attempt in flight succeeds
 * @attempt_end_sector: the same for @next_sector
 * @times_no_room: how often a clone could not be sent without blocking
 * @saved_end_io: rq->end_io, while @rq is in flight again
 * @clones: the clones in flight, plus one while more may follow
 * @attempt_status: the attempt's worst outcome so far
 * @attempt_counts: the attempt was sent and has failed, so it adds to @failures
 * @disposition: what becomes of the command
 * @error: an attempt has met this error, and there will be no other; or 0
 * @failures: how often it has been sent in vain
 * @lost: it has been lost, as opposed to held only behind another record
 * @orders_writes: a write that succeeds over it is held too; see nka_record_orders_writes()
 * @succeeded_once: it succeeded over a held write, or came through the backlog and may have
 * @missed_a_path: a path has worked since the loss, and the stock driver would have used it
 * @from_reserve: its memory is from the mempool, and has to go back at once
 * @submitted_at: when it was submitted, in jiffies; 0 if that is not known
 * @held_at: when it was first held, in jiffies
 * @lost_at: when it was last lost
 * @drained_since: since when a queue freeze has been waiting for @rq, or 0
 */
struct nka_record {
	struct nka_retry_queue *queue;
	struct list_head node;
	struct nka_extent extent;
	struct bio_list bios;
	struct request *rq;
	struct hlist_node by_request;
	struct nka_wait_list *wait;
	struct nka_shadow *shadow;
	u32 generation;
	struct bio *next_bio;
	sector_t next_sector;
	struct bio *attempt_end;
	sector_t attempt_end_sector;
	unsigned int times_no_room;
	rq_end_io_fn *saved_end_io;
	atomic_t clones;
	blk_status_t attempt_status;
	bool attempt_counts;
	enum nka_disposition disposition;
	blk_status_t error;
	unsigned int failures;
	bool lost;
	bool orders_writes;
	bool succeeded_once;
	bool missed_a_path;
	bool from_reserve;
	unsigned long submitted_at;
	unsigned long held_at;
	unsigned long lost_at;
	unsigned long drained_since;
};

extern spinlock_t nka_hold_lock;
extern struct workqueue_struct *nka_hold_wq, *nka_submit_wq;

/* guard(nka_hold)() holds the lock to the end of the scope, hidden from sparse. */
DEFINE_LOCK_GUARD_0(nka_hold,
		    spin_lock_irqsave(&nka_hold_lock, _T->flags); __release(&nka_hold_lock),
		    __acquire(&nka_hold_lock); spin_unlock_irqrestore(&nka_hold_lock, _T->flags),
		    unsigned long flags)

#define nka_hold_locked(expression) ({ guard(nka_hold)(); (expression); })

static inline struct nka_record *nka_record_of_extent(struct nka_extent *extent)
{
	return container_of(extent, struct nka_record, extent);
}

/* The caller holds nka_hold_lock. */
struct nka_retry_queue *nka_retry_queue_find(const struct gendisk *disk);
void nka_retry_queue_kick(struct nka_retry_queue *queue);
void nka_retry_queue_put(struct nka_retry_queue *queue);
bool nka_retry_queues_exist(void);

struct nka_record *nka_record_alloc(struct gendisk *disk, struct nvme_ns_head *head,
				    bool from_reserve);
void nka_record_start(struct nka_record *record, struct nka_sectors sectors,
		      unsigned long submitted);
void nka_record_mark_lost(struct nka_record *record);
bool nka_record_orders_writes(struct nka_record *record);
void nka_record_schedule(struct nka_record *record);
void nka_record_count_idle(struct nka_record *record, int change);
struct nka_record *nka_record_of_request(const struct request *rq);
void nka_record_retire(struct nka_record *record);

/* Without the lock, in any context */
void nka_request_make_idle(struct request *rq);
void nka_request_end_idle(struct request *rq);
void nka_record_finish(struct nka_record *record, blk_status_t status);

/* May sleep. */
bool nka_retry_queue_free_if_unused(struct nka_retry_queue *queue);
int nka_records_init(work_func_t decide, work_func_t submit);
void nka_records_exit(void);

#endif
