// SPDX-License-Identifier: GPL-2.0
/* Decides whether a command whose recovery wait is over is sent now, sent later or failed. */

/**
 * DOC: Resubmitting
 *
 * When a command's recovery wait is over, there may be no path for it: the paths may be
 * reconnecting, frozen, or not yet verified. The command should then wait or fail as it would on
 * the stock driver. The code that decides this must never block, because a free tag or the end of a
 * queue freeze can depend on a held request that only this code can send or fail.
 *
 * So each retry queue has two work items. queue->work decides, and never waits for a tag, a freeze
 * or a controller. queue->submit_work may wait for tags. It submits the "ordinary" writes: those
 * that are held as bios and are not fail-fast. One run of queue->work is a "round", and takes these
 * steps:
 *
 * 1. nka_kick_blocked_io() deals with other I/O that the held commands have left stuck.
 * 2. begin_round() collects the outcomes of attempts since the last round. After a path error or a
 *    lack of tags, the round skips steps 3 and 4, and the next round follows in SHORT_POLL_MS.
 * 3. decide_on_others() takes held requests, fail-fast writes and commands that must fail, one at a
 *    time. It starts attempts that do not block.
 * 4. decide_on_writes() chooses one path for all ordinary writes, and starts queue->submit_work.
 * 5. If a command is still waiting for a path, the round schedules the next round.
 *
 * While no path is live, nvme-core decides whether an ordinary write waits or fails (no_path.c). A
 * "stall" is a wait that no timeout of nvme-core would end: for example, a path is live, but does
 * not confirm its namespace or has no free tag. A stalled command fails once the queue's stalls add
 * up to more than stall_limit().
 *
 * Locking: neither work item holds nka_hold_lock while it chooses a path, submits or completes.
 * Both take the lock to use queue->writes, queue->others and the flags that attempts set. While
 * queue->submitting is set, queue->submit_work owns queue->path, and queue->work leaves
 * queue->writes alone.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include "attempt.h"
#include "blocked_io.h"
#include "fail_fast.h"
#include "max_retries.h"
#include "no_path.h"
#include "ns_head.h"
#include "ns_verify.h"
#include "paths.h"
#include "resubmit.h"

/*
 * Delays until the next run of queue->work. SHORT_POLL_MS is for an obstacle that passes quickly,
 * such as a lack of tags. BLOCKED_IO_MS applies while nka_kick_blocked_io() has to be repeated.
 * NO_PATH_MS applies while there is no usable path, or a request waits behind an older record.
 */
#define SHORT_POLL_MS			5
#define BLOCKED_IO_MS		20
#define NO_PATH_MS		100
/*
 * A stall (see note_stall()) may last this many seconds longer than the admin timeout. An Identify
 * that gets no answer therefore times out before the command that waits for it is failed.
 */
#define STALL_GRACE_S		10
/*
 * A request that is held behind an older record is failed once it has blocked a queue freeze for
 * this long. A rescan's freeze that need not wait for the request (hooks/freeze.c) is over sooner.
 */
#define DRAIN_TIMEOUT_JIFFIES	HZ

/**
 * struct retry_round - the state of one run of queue->work
 * @queue: the retry queue
 * @next_ms: the delay until the next round, or 0 if no round follows until nka_retry_queue_kick()
 *     is called
 * @stalled: note_stall() has been called in this round
 * @asked_core: a command had no path, so nka_core_fails_io() has been called in this round
 * @ask_core_again: a command had no path, and no path was reconnecting either. If
 *     nka_core_fails_io() has reported a failure, the next round must not reuse that answer.
 */
struct retry_round {
	struct nka_retry_queue *queue;
	unsigned int next_ms;
	bool stalled;
	bool asked_core;
	bool ask_core_again;
};

/* Asks for another round (a run of queue->work) in at most @ms milliseconds. */
static void request_next_round(struct retry_round *round, unsigned int ms)
{
	round->next_ms = min_not_zero(round->next_ms, ms);
}

static void fail_held_command(struct nka_record *record, const char *why)
{
	pr_warn_ratelimited("%s: failing a held command: %s\n", record->queue->disk->disk_name,
			    why);
	nka_record_finish(record, BLK_STS_IOERR);
}

/*
 * Whether the command has failed more often than nvme-core's max_retries allows. There is no limit
 * under native multipath, because the stock driver has none there: each failover makes a new
 * request, whose retry count starts at 0.
 */
static bool out_of_retries(struct nka_record *record)
{
	return !nka_disk_is_head(record->queue->disk) && nka_max_retries_exceeded(record->failures);
}

/*
 * Returns for how many jiffies @queue may be stalled. If the current run of queue->work has
 * examined no path, as when the disk is frozen, nvme-core's admin_timeout parameter replaces the
 * paths' own timeouts.
 */
static u64 stall_limit(const struct nka_retry_queue *queue)
{
	return (queue->admin_timeout ?: (u64)READ_ONCE(admin_timeout) * HZ) + STALL_GRACE_S * HZ;
}

/*
 * Notes a "stall", and asks for another run of queue->work. A stall means that a command is making
 * no progress, and that no timeout of nvme-core would end its wait. Returns NULL until the queue's
 * stalls add up to more than stall_limit(). Once they do, returns the reason for failing the
 * command, for the kernel log.
 */
static const char *note_stall(struct retry_round *round, enum nka_path_state state)
{
	struct nka_retry_queue *queue = round->queue;

	round->stalled = true;
	request_next_round(round, state <= NKA_PATH_UNVERIFIED ? NO_PATH_MS : SHORT_POLL_MS);
	if (queue->stalled_for <= stall_limit(queue))
		return NULL;
	if (state == NKA_PATH_UNVERIFIED || state == NKA_PATH_VERIFYING)
		return "no path confirms that the namespace is the same";
	return "no path has taken it in time";
}

/*
 * Decides on commands with the disposition NKA_RETRY when no path is ready. @state is the state of
 * the best path. Returns NULL if the commands go on waiting, and otherwise the reason for failing
 * them, for the kernel log.
 */
static const char *reason_to_fail(struct retry_round *round, enum nka_path_state state)
{
	struct nka_retry_queue *queue = round->queue;
	unsigned int idle_ms = jiffies_to_msecs(jiffies - queue->active_at);

	if (state == NKA_PATH_GONE)
		return "the namespace has gone";
	if (state > NKA_PATH_RECONNECTING) {
		queue->path_seen_at = jiffies;
		return note_stall(round, state);
	}

	round->asked_core = true;
	round->ask_core_again |= state == NKA_PATH_NONE;
	/*
	 * Look for a path often at first, and then less often. A path may be about to go live,
	 * because a reconnect can be what gave the proof that ended the recovery wait.
	 */
	request_next_round(round, clamp_t(unsigned int, idle_ms / 4, SHORT_POLL_MS, NO_PATH_MS));
	return nka_core_fails_io(queue) ? "it has no path, and nvme-core fails such I/O" : NULL;
}

/*
 * Whether @record goes on waiting although reason_to_fail() has given a reason to fail it.
 *
 * If a path has worked since the loss, the stock driver would have completed the write on that
 * path. The same goes for a write that has already succeeded once. An error now would be caused by
 * the module alone, so such a write waits for as long as any path is reconnecting.
 */
static bool waits_for_reconnect(struct nka_record *record, enum nka_path_state state)
{
	return state == NKA_PATH_RECONNECTING &&
	       (record->succeeded_once || record->missed_a_path ||
		record->queue->path_seen_at > record->lost_at);
}

/*
 * The function of queue->submit_work. Sends the records on queue->writes down queue->path, and may
 * sleep waiting for tags. Stops when the list is empty, the path is no longer ready or an attempt
 * has met a path error, and then lets queue->work decide again.
 */
void nka_resubmit_writes(struct work_struct *work)
{
	struct nka_retry_queue *queue = container_of(work, struct nka_retry_queue, submit_work);
	struct nka_record *record;

	while (nka_path_still_ready(&queue->path)) {
		scoped_guard(nka_hold)
			record = queue->path_error ? NULL :
				 list_first_entry_or_null(&queue->writes, struct nka_record, node);
		if (!record)
			break;
		if (out_of_retries(record))
			fail_held_command(record, "max_retries has been reached");
		else
			nka_attempt_with_clones(record, &queue->path, true);
		cond_resched();
	}
	nka_path_put(&queue->path);

	guard(nka_hold)();
	queue->submitting = false;
	nka_retry_queue_kick(queue);
	nka_retry_queue_put(queue);
}

/*
 * Moves the records on @list to the caller's private list @due. Only queue->work removes a record
 * from @due, so queue->work can walk @due without nka_hold_lock.
 */
static void take_due_records(struct list_head *list, struct list_head *due)
{
	guard(nka_hold)();
	list_splice_init(list, due);
}

static void return_due_records(struct list_head *due, struct list_head *list)
{
	guard(nka_hold)();
	list_splice(due, list);
}

/*
 * Chooses one path for all the records on queue->writes, and starts queue->submit_work. If no path
 * is ready, the records go on waiting or are failed.
 */
static void decide_on_writes(struct retry_round *round)
{
	struct nka_retry_queue *queue = round->queue;
	struct nka_record *record, *next;
	enum nka_path_state state;
	const char *why;
	LIST_HEAD(due);

	if (nka_hold_locked(queue->submitting || list_empty(&queue->writes)))
		return;
	state = nka_path_choose(queue, queue->disk, NULL, &queue->path);
	if (state == NKA_PATH_READY) {
		queue->path_seen_at = jiffies;
		guard(nka_hold)();
		queue->submitting = true;
		queue->users++;
		queue_work(nka_submit_wq, &queue->submit_work);
		return;
	}
	/*
	 * Wait for the freeze without the time limit of note_stall(). The freeze will end, because
	 * held bios do not block it.
	 */
	if (state == NKA_PATH_FROZEN) {
		request_next_round(round, SHORT_POLL_MS);
		return;
	}

	why = reason_to_fail(round, state);
	if (!why)
		return;
	take_due_records(&queue->writes, &due);
	list_for_each_entry_safe(record, next, &due, node) {
		if (!waits_for_reconnect(record, state))
			fail_held_command(record, why);
		cond_resched();
	}
	return_due_records(&due, &queue->writes);
}

/*
 * Starts an attempt on @path, which is ready, and does not wait for a tag. If the attempt needs a
 * new tag and another attempt has just got none, @record is left for a later run of queue->work.
 * Always drops the references of @path.
 *
 * Returns NULL, or the reason for failing the command if the queue has exceeded stall_limit().
 */
static const char *send_nonblocking(struct retry_round *round, struct nka_record *record,
				    struct nka_path *path)
{
	struct nka_retry_queue *queue = round->queue;
	const char *why = NULL;

	queue->path_seen_at = jiffies;
	if (record->rq && record->rq->q == path->disk->queue) {
		nka_attempt_in_place(record, path);
	} else {
		/*
		 * The clone may get no tag, time after time. So let this time count towards
		 * stall_limit(). An attempt that succeeds resets the count.
		 */
		why = note_stall(round, NKA_PATH_READY);
		if (!why && !nka_hold_locked(queue->congested))
			nka_attempt_with_clones(record, path, false);
	}
	nka_path_put(path);
	return why;
}

/*
 * Decides on a held request with the disposition NKA_RETRY: a write to a zone, or a write on the
 * loop transport. The path on which the request has its tag is preferred. The other paths of the
 * multipath device are considered only if that path is neither ready nor NKA_PATH_VERIFYING.
 */
static void retry_request(struct retry_round *round, struct nka_record *record)
{
	struct nka_retry_queue *queue = round->queue;
	enum nka_path_state own, state;
	struct nka_path path;
	const char *why;

	if (out_of_retries(record)) {
		fail_held_command(record, "max_retries has been reached");
		return;
	}
	own = nka_path_of_request(queue, record->rq, &path);
	state = own;
	if (own < NKA_PATH_VERIFYING && nka_disk_is_head(queue->disk))
		state = max(own, nka_path_choose(queue, queue->disk, record->rq->q->disk, &path));

	why = state == NKA_PATH_READY ? send_nonblocking(round, record, &path) :
					reason_to_fail(round, state);
	if (why && !waits_for_reconnect(record, state))
		fail_held_command(record, why);
}

/*
 * Decides on a command with the disposition NKA_RETRY_ONCE or NKA_FAIL_FAST. Its submitter wants a
 * path error rather than a wait for a path. So the command fails, with two exceptions. With
 * NKA_RETRY_ONCE, it gets one retry if the disk that it was submitted to has a path ready. With
 * either disposition, fail_fast.c looks for a path if a newer write is held behind the command.
 */
static void retry_or_fail_fast(struct retry_round *round, struct nka_record *record)
{
	struct nka_retry_queue *queue = round->queue;
	enum nka_path_state state = NKA_PATH_GONE;
	struct nka_path path;
	const char *why;

	/*
	 * Retry once on the disk that the command was submitted to. The disk's path may have
	 * reconnected during the wait, and an error would make dm-multipath mark a working path as
	 * failed.
	 */
	if (record->disposition == NKA_RETRY_ONCE && record->failures <= 1)
		state = record->rq ? nka_path_of_request(queue, record->rq, &path) :
				     nka_path_choose(queue, queue->disk, NULL, &path);
	if (state < NKA_PATH_VERIFYING)
		state = out_of_retries(record) ? NKA_PATH_GONE :
						 nka_path_ahead_of_newer(record, &path);
	if (state == NKA_PATH_GONE) {
		nka_record_finish(record, BLK_STS_TRANSPORT);
		return;
	}

	why = state == NKA_PATH_READY ? send_nonblocking(round, record, &path) :
					note_stall(round, state);
	if (why)
		fail_held_command(record, why);
}

/*
 * Lets a held request wait for the older record that it overlaps. But fails the request once it has
 * blocked a queue freeze for DRAIN_TIMEOUT_JIFFIES, to avoid a deadlock: the freeze waits for the
 * request, the request waits for the older record, and the older record may need the frozen queue
 * for its own retry.
 */
static void wait_behind_older_record(struct retry_round *round, struct nka_record *record)
{
	request_next_round(round, NO_PATH_MS);
	if (!nka_request_is_being_drained(record->rq))
		record->drained_since = 0;
	else if (!record->drained_since)
		record->drained_since = jiffies;
	else if (time_after(jiffies, record->drained_since + DRAIN_TIMEOUT_JIFFIES))
		fail_held_command(record,
				  "it overlaps a held write, and its queue has to be drained");
}

/* Decides on each record of queue->others. Records that go on waiting return to that list. */
static void decide_on_others(struct retry_round *round)
{
	struct nka_retry_queue *queue = round->queue;
	struct nka_record *record, *next;
	LIST_HEAD(due);

	take_due_records(&queue->others, &due);
	list_for_each_entry_safe(record, next, &due, node) {
		if (record->error || record->disposition == NKA_FAIL)
			nka_record_finish(record, record->error ?: BLK_STS_IOERR);
		else if (nka_hold_locked(record->extent.nr_ahead))
			wait_behind_older_record(round, record);
		else if (record->disposition == NKA_RETRY)
			retry_request(round, record);
		else
			retry_or_fail_fast(round, record);
		cond_resched();
	}
	return_due_records(&due, &queue->others);
}

/*
 * Updates queue->stalled_for, and reads and clears the flags that have been set since the last
 * round (run of queue->work). Returns false if this round must start no attempt. That is so after
 * an attempt has met a path error. It is also so after an attempt has got no tag, unless another
 * attempt has succeeded.
 */
static bool begin_round(struct nka_retry_queue *queue)
{
	bool pause, new_record_due;

	queue->admin_timeout = 0;
	if (queue->stalled_at) {
		queue->stalled_for += jiffies - queue->stalled_at;
		queue->stalled_at = jiffies;
	}
	scoped_guard(nka_hold) {
		if (queue->succeeded)
			queue->stalled_for = 0;
		/*
		 * Setting queue->active_at makes reason_to_fail() poll for a path at its fastest
		 * rate again. Do so if a record has just joined queue->writes or queue->others.
		 * Also do so if the test read of no_path.c has just ended without failing, which
		 * suggests that a path is about to be usable.
		 */
		if (queue->new_record_due || time_before(jiffies, queue->test_read.not_before))
			queue->active_at = jiffies;
		new_record_due = queue->new_record_due;
		pause = queue->path_error || (queue->congested && !queue->succeeded);
		queue->new_record_due = false;
		queue->succeeded = false;
		queue->path_error = false;
		queue->congested = false;
	}
	/*
	 * A record has just joined the queue's lists, and must not be failed on an old answer from
	 * nka_core_fails_io(). So discard a failure that an earlier round has already seen, and
	 * nvme-core will be asked again.
	 */
	if (new_record_due)
		nka_core_answer_expire(queue, false);
	return !pause;
}

/* The function of queue->work. Runs one round, and frees the queue if it is no longer used. */
void nka_resubmit_decide(struct work_struct *work)
{
	struct nka_retry_queue *queue =
		container_of(to_delayed_work(work), struct nka_retry_queue, work);
	struct retry_round round = { .queue = queue };

	/*
	 * This round may fail a held write of md's. Call nka_kick_blocked_io() first, so that the
	 * fail-fast I/O that md has queued in the multipath device fails no later than that write.
	 */
	if (nka_kick_blocked_io(queue))
		request_next_round(&round, BLOCKED_IO_MS);

	nka_ns_verify_prune(queue);
	if (begin_round(queue)) {
		decide_on_others(&round);
		decide_on_writes(&round);
		queue->stalled_at = round.stalled ? jiffies : 0;
		if (!round.stalled && !round.next_ms)
			queue->stalled_for = 0;
		/*
		 * Discard the answer of nka_core_fails_io(), so that its next call sends a new test
		 * read. But keep the answer if this round used it only while a path was
		 * reconnecting. Writes that wait for that reconnect would otherwise send one test
		 * read after another, and the kernel logs each read that fails.
		 */
		if (round.ask_core_again || !round.asked_core)
			nka_core_answer_expire(queue, !round.asked_core);
	} else {
		request_next_round(&round, SHORT_POLL_MS);
	}

	if (!nka_retry_queue_free_if_unused(queue) && round.next_ms)
		queue_delayed_work(nka_hold_wq, &queue->work, msecs_to_jiffies(round.next_ms));
}
