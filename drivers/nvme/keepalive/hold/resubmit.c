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
 * or a controller. queue->submit_work submits the ordinary writes, and may wait for tags. One run
 * of queue->work is a "round", and takes these steps:
 *
 * 1. nka_kick_blocked_io() deals with other I/O that the held commands have left stuck.
 * 2. begin_round() collects the outcomes of attempts since the last round. After a path error or a
 *    lack of tags, the round skips steps 3 and 4, and the next follows in SHORT_POLL_MS.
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
#include "no_path.h"
#include "ns_head.h"
#include "ns_verify.h"
#include "paths.h"
#include "resubmit.h"
#include "retry_count.h"

/*
 * Delays until the next round: for an obstacle that passes quickly, while nka_kick_blocked_io() has
 * to be repeated, and while there is no usable path.
 */
#define SHORT_POLL_MS			5
#define BLOCKED_IO_MS		20
#define NO_PATH_MS		100
/*
 * A stall may last this much longer than the admin timeout. That leaves time for the admin timeout
 * to end an Identify that is merely unanswered.
 */
#define STALL_GRACE_S		10
/*
 * How long a freeze may wait for a request that is held behind an older record, before that request
 * is failed. This is longer than a rescan's freeze takes to pass held requests.
 */
#define DRAIN_TIMEOUT_JIFFIES	HZ

/**
 * struct retry_round - the state of one run of queue->work
 * @queue: the retry queue
 * @next_ms: the delay until the next round, or 0 if the next round needs a kick
 * @stalled: note_stall() has been called in this round
 * @asked_core: a command had no path, so nka_core_fails_io() has been called in this round
 * @ask_core_again: in such a case no path was reconnecting either, so a failure of the test read
 *     counts only for this round
 */
struct retry_round {
	struct nka_retry_queue *queue;
	unsigned int next_ms;
	bool stalled;
	bool asked_core;
	bool ask_core_again;
};

/* Asks for another round in at most @ms milliseconds. */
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
 * Returns for how many jiffies @queue may be stalled. If this round has examined no path, as when
 * the disk is frozen, nvme-core's admin_timeout parameter replaces the paths' own timeouts.
 */
static u64 stall_limit(const struct nka_retry_queue *queue)
{
	return (queue->admin_timeout ?: (u64)READ_ONCE(admin_timeout) * HZ) + STALL_GRACE_S * HZ;
}

/*
 * Notes that a command is making no progress, in a case where no timeout of nvme-core would end its
 * wait, and asks for another round. Returns NULL while the queue is within stall_limit(), and after
 * that the reason for failing the command, for the kernel log.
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
	 * Look for a path often at first, and then less often. The proof that ended the recovery
	 * wait may have come from a reconnect, whose path is about to go live.
	 */
	request_next_round(round, clamp_t(unsigned int, idle_ms / 4, SHORT_POLL_MS, NO_PATH_MS));
	return nka_core_fails_io(queue) ? "it has no path, and nvme-core fails such I/O" : NULL;
}

/*
 * Whether @record goes on waiting although reason_to_fail() has given a reason to fail it.
 *
 * If a path has worked since the loss, the stock driver would have completed the write on that
 * path. An error now would be caused by the module's wait alone. So such a write waits for as long
 * as any path is reconnecting.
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

/* Chooses one path for all of queue->writes and starts submit_work, or lets them wait or fail. */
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
	/* Do not count this as a stall. A freeze does not wait for held bios, so it will end. */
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
 * Starts an attempt on @path, which is ready, without waiting for a tag, and drops the references
 * of @path. Returns NULL, or the reason for failing the command if it has been stalled too long.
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
		/* The clone may get no tag, so count a stall until an attempt has succeeded. */
		why = note_stall(round, NKA_PATH_READY);
		if (!why && !nka_hold_locked(queue->congested))
			nka_attempt_with_clones(record, path, false);
	}
	nka_path_put(path);
	return why;
}

/*
 * Decides on a held request with the disposition NKA_RETRY: a write to a zone, or any write on the
 * loop transport. The request's own path is preferred. If that path is neither ready nor about to
 * be, the other paths of the multipath device are considered.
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
 * path error rather than a wait for a path. So the command fails, unless it can have its one retry
 * on its own path, or a newer write is held behind it (see fail_fast.c).
 */
static void retry_or_fail_fast(struct retry_round *round, struct nka_record *record)
{
	struct nka_retry_queue *queue = round->queue;
	enum nka_path_state state = NKA_PATH_GONE;
	struct nka_path path;
	const char *why;

	/*
	 * Try the command's own path once. That path may have reconnected during the wait, and an
	 * error would make dm-multipath mark a working path as failed.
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
 * Lets a held request wait for the older record that it overlaps. Fails the request if a freeze has
 * been waiting for it for DRAIN_TIMEOUT_JIFFIES. The older record may need the frozen queue for its
 * own retry, and then neither of them could ever go on.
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
 * Updates the stall time, and reads and clears the flags that have been set since the last round.
 * Returns false if this round must start no attempt: an attempt has met a path error, or has got no
 * tag while no other attempt succeeded.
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
		 * Look for a path often again if a record has become due, or if the test read has
		 * just ended without failing, which suggests that a path is about to be usable.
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
	 * A failure of the test read that an earlier round has used is out of date for a record
	 * that has only now become due. Discard it, so that nvme-core is asked again.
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
	 * Do this first, so that md's queued fail-fast I/O fails no later than the held write,
	 * whose error md may get in this round.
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
		 * Discard a failure of the test read, unless it was used while a path is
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
