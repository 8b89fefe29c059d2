/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The structures that the files of hold/ share. The DOC: blocks in hold.c and record.c explain how
 * they work together.
 */
#ifndef NKA_HOLD_RECORD_H
#define NKA_HOLD_RECORD_H

#include "host/shadow.h"
#include "overlap.h"

struct nka_wait_list;

/**
 * enum nka_disposition - what becomes of a held command once its recovery wait is over
 * @NKA_RETRY: the command is retried for as long as nvme-core would retry it
 * @NKA_RETRY_ONCE: the command is sent once more, if the disk that it was submitted to has a path
 *     ready. Otherwise it is treated as NKA_FAIL_FAST.
 * @NKA_FAIL_FAST: the command fails with a path error. The exception is a write that has a newer
 *     write held behind it, which the module retries: see fail_fast.c.
 * @NKA_FAIL: the command fails, and is never retried
 */
enum nka_disposition {
	NKA_RETRY,
	NKA_RETRY_ONCE,
	NKA_FAIL_FAST,
	NKA_FAIL,
};

/**
 * struct nka_path - a path on which the NSID has been verified to name the right namespace
 * @disk: the disk of one controller's namespace, with a reference
 * @shadow: the shadow of that controller, with a reference
 * @generation: shadow->ns_generation when the path was verified
 * @expires: when the path has to be verified again, in jiffies
 */
struct nka_path {
	struct gendisk *disk;
	struct nka_shadow *shadow;
	u32 generation;
	unsigned long expires;
};

/**
 * struct nka_test_read - the read by which no_path.c learns whether nvme-core queues or fails I/O
 * @bio: the read
 * @vec: the only segment of @bio
 * @in_flight: @bio has been submitted, and has not ended
 * @failed: nvme-core has failed @bio, and nka_core_answer_expire() has not yet discarded that
 *     result
 * @failure_seen: nka_core_fails_io() has returned true for this failure at least once
 * @not_before: the earliest time at which @bio may be sent again, in jiffies; 0 for any time
 */
struct nka_test_read {
	struct bio bio;
	struct bio_vec vec;
	bool in_flight;
	bool failed;
	bool failure_seen;
	unsigned long not_before;
};

/**
 * struct nka_retry_queue - the records of one disk, and the work items that retry them
 * @disk: the disk that the retries are meant for, with a reference; NULL for admin commands
 * @nsid: the NSID of @disk
 * @ids: the namespace's identifiers, as nvme-core knew them when the queue was created
 * @base: the namespace's offset in the overlap trees, from nka_overlap_base()
 * @created: when the queue was created, in jiffies
 * @work: runs nka_resubmit_decide(), which never waits for I/O
 * @submit_work: runs nka_resubmit_writes(), which submits @writes and may wait for a tag
 * @node: in the hash table that nka_retry_queue_find() searches
 * @users: a reference count: one for each record, one while @test_read is in flight, and one while
 *     @submitting is set
 * @nr_fail_fast: how many records hold bios and have the disposition NKA_FAIL_FAST
 * @nr_passthrough: how many records hold a passthrough request
 * @nr_unsplittable: how many records hold a passthrough or dm-multipath request that is not in
 *     flight. The block layer never splits such a request.
 * @first_submitted: the earliest record->submitted_at of all the records that the queue has had
 * @writes: the due records that hold bios, have the disposition NKA_RETRY and have met no error
 *	that fails the command (is_final_error()). One choice of path serves all of them.
 * @others: all other due records, for each of which @work makes a separate decision
 * @new_record_due: a record has become due since @work last ran
 * @succeeded: an attempt has succeeded since @work last ran
 * @path_error: an attempt has ended with a path error since @work last ran. An attempt that was
 *     lost, and so is in a new recovery wait, does not count.
 * @congested: an attempt has ended with BLK_STS_AGAIN (no tag or memory) since @work last ran
 * @submitting: @submit_work is queued or running, and owns @path
 * @test_read: the read with which no_path.c asks nvme-core whether to wait for a path
 * @path: the path that @work has chosen for @submit_work
 * @checks: the Identify commands of ns_verify.c and their results, each a struct ns_check
 * @nr_failed_checks: how many of those Identify commands have given no usable answer
 * @path_seen_at: when @work last found a path that was live and accessible, in jiffies
 * @active_at: when a record last became due or @test_read last ended without failing, in jiffies.
 *     The longer ago that was, the less often @work looks for a path.
 * @admin_timeout: the longest admin timeout, in jiffies, of the paths that the current run of @work
 *     has examined; 0 if it has examined none
 * @stalled_at: when @work last ran, in jiffies, if the queue is stalled; otherwise 0
 * @stalled_for: the total time, in jiffies, for which the queue has been stalled. It returns to 0
 *     when an attempt succeeds, or when no command is waiting for a path.
 *
 * A record is "due" when its recovery wait is over and @work has to decide on it: see
 * nka_record_schedule(). The queue is "stalled" while a command makes no progress and no timeout of
 * nvme-core would end that: see note_stall().
 *
 * The queue is created with the disk's first record, and freed after the last record has ended.
 */
struct nka_retry_queue {
	/* Set when the queue is created */
	struct gendisk *disk;
	u32 nsid;
	struct nvme_ns_ids ids;
	u64 base;
	unsigned long created;
	struct delayed_work work;
	struct work_struct submit_work;

	/* Protected by nka_hold_lock */
	struct hlist_node node;
	unsigned int users;
	unsigned int nr_fail_fast;
	unsigned int nr_passthrough;
	unsigned int nr_unsplittable;
	unsigned long first_submitted;
	struct list_head writes;
	struct list_head others;
	bool new_record_due;
	bool succeeded;
	bool path_error;
	bool congested;
	bool submitting;
	struct nka_test_read test_read;

	/* Used only by @work, except that @submit_work owns @path while @submitting is set */
	struct nka_path path;
	struct list_head checks;
	unsigned int nr_failed_checks;
	unsigned long path_seen_at;
	unsigned long active_at;
	unsigned long admin_timeout;
	unsigned long stalled_at;
	unsigned long stalled_for;
};

/**
 * struct nka_record - one held command, from the hold until it has completed or failed
 * @queue: the retry queue of the disk that the retry is meant for
 * @node: on wait->records, on the released list of a &struct nka_held_list, or on a list of @queue.
 *     After the command has ended, on the list "remembered" in record.c.
 * @extent: the sectors that the command can change, and its place among overlapping commands
 * @bios: the command's bios, if they were taken off the request. They are consecutive on the disk.
 * @rq: the command's request, if the request itself is held; otherwise NULL
 * @by_request: in the hash table that nka_record_of_request() searches, if @rq is set
 * @wait: the recovery wait that the command is in, or NULL
 * @shadow: the controller of the attempt in flight, with a reference; NULL if there is no attempt
 * @generation: shadow->ns_generation when the path of that attempt was verified
 * @next_bio: the first bio that has not been written yet
 * @next_sector: how many sectors of @next_bio have been written, if trim_to_next_piece() is cutting
 *     that bio into pieces
 * @attempt_end: the value that @next_bio gets if the attempt in flight succeeds
 * @attempt_end_sector: the value that @next_sector gets if the attempt in flight succeeds
 * @nr_would_block: how many attempts have ended with BLK_STS_AGAIN
 * @saved_end_io: the original rq->end_io, while @rq is in flight again
 * @clones: the number of clones in flight, plus one while more may be submitted
 * @attempt_status: the outcome of the current attempt so far. An error that fails the command
 *	(is_final_error()) is never replaced.
 * @attempt_counts: the current attempt was sent and has failed, so it adds one to @failures
 * @disposition: what becomes of the command after its wait
 * @error: if not 0, the command gets no further attempt, and fails with this error
 * @failures: how often the command has been sent without success, including before the hold
 * @lost: the command counts as lost (see nka_record_mark_lost()), and is not just held behind an
 *     older record
 * @orders_writes: newer writes to the same sectors are held too; see nka_record_orders_writes()
 * @succeeded_once: the command succeeded, and is held because it overlaps an older write. Also set
 *     for every bio from the backlog (backlog.c), because such a bio may have succeeded.
 * @missed_a_path: a path has worked since the loss, and the stock driver would have used it
 * @from_reserve: the record was allocated with mempool_alloc(), so it is freed as soon as the
 *     command ends, to refill the mempool
 * @submitted_at: when the command was submitted, in jiffies; 0 if that is not known
 * @held_at: when the record was allocated, in jiffies
 * @lost_at: when the command or an attempt at it was last lost, in jiffies
 * @drained_since: when a queue freeze was first seen waiting for @rq, in jiffies; 0 if no freeze is
 *     waiting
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
	unsigned int nr_would_block;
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

extern struct workqueue_struct *nka_hold_wq, *nka_submit_wq;

/*
 * guard(nka_hold)() holds nka_hold_lock, with interrupts disabled, to the end of the scope.
 * __release() and __acquire() hide the lock from sparse, which cannot see the unlock.
 */
DEFINE_LOCK_GUARD_0(nka_hold,
		    spin_lock_irqsave(&nka_hold_lock, _T->flags); __release(&nka_hold_lock),
		    __acquire(&nka_hold_lock); spin_unlock_irqrestore(&nka_hold_lock, _T->flags),
		    unsigned long flags)

/* Evaluates @expression with nka_hold_lock held, and yields its value. */
#define nka_hold_locked(expression) ({ guard(nka_hold)(); (expression); })

static inline struct nka_record *nka_record_of_extent(struct nka_extent *extent)
{
	return container_of(extent, struct nka_record, extent);
}

/* The caller of these functions holds nka_hold_lock. */
struct nka_retry_queue *nka_retry_queue_find(const struct gendisk *disk);
void nka_retry_queue_kick(struct nka_retry_queue *queue);
void nka_retry_queue_put(struct nka_retry_queue *queue);
bool nka_retry_queues_exist(void);

/* The caller of these functions holds nka_hold_lock too. */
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

/* These functions run in any context. nka_record_finish() takes nka_hold_lock itself. */
void nka_request_make_idle(struct request *rq);
void nka_request_end_idle(struct request *rq);
void nka_record_finish(struct nka_record *record, blk_status_t status);

/* These functions may sleep. */
bool nka_retry_queue_free_if_unused(struct nka_retry_queue *queue);
int nka_records_init(work_func_t decide, work_func_t submit);
void nka_records_exit(void);

#endif
