// SPDX-License-Identifier: GPL-2.0
/*
 * Decides whether a command whose wait is over is sent now, later or never.
 *
 * queue->work decides, and never waits for a tag, a freeze or a controller. It has to keep
 * running, because what a submitter waits for can be a request that is held. So the ordinary
 * writes, which may have to wait for tags, are submitted by queue->submit_work.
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

#define SOON_MS			5
#define BLOCKED_IO_MS		20
#define NO_PATH_MS		100
/* Beyond admin_timeout, which ends an Identify that is merely unanswered */
#define STALL_GRACE_S		10
/* Longer than a scan's freeze takes to pass a held request */
#define DRAIN_PATIENCE_JIFFIES	HZ

/**
 * struct retry_round - one run of queue->work
 * @queue: the queue
 * @next_ms: when to run again, or 0
 * @stalled: a path is live, but a command could not be sent down it
 * @asked_core: a command has had no path
 * @ask_core_again: and none was reconnecting, so nvme-core's answer serves only this round
 */
struct retry_round {
	struct nka_retry_queue *queue;
	unsigned int next_ms;
	bool stalled;
	bool asked_core;
	bool ask_core_again;
};

static void run_again(struct retry_round *round, unsigned int ms)
{
	round->next_ms = min_not_zero(round->next_ms, ms);
}

static void give_up(struct nka_record *record, const char *why)
{
	pr_warn_ratelimited("%s: failing a held command: %s\n", record->queue->disk->disk_name,
			    why);
	nka_record_finish(record, BLK_STS_IOERR);
}

/* A failover starts the count anew, so the stock driver has no limit under native multipath. */
static bool out_of_retries(struct nka_record *record)
{
	return !nka_disk_is_head(record->queue->disk) && nka_max_retries_exceeded(record->failures);
}

/* In jiffies. The module parameter stands in while a freeze hides the paths. */
static u64 stall_limit(const struct nka_retry_queue *queue)
{
	return (queue->admin_timeout ?: (u64)READ_ONCE(admin_timeout) * HZ) + STALL_GRACE_S * HZ;
}

/* A command cannot be sent, and nvme-core sets no limit. Returns why to give up, or NULL. */
static const char *note_stall(struct retry_round *round, enum nka_path_state state)
{
	struct nka_retry_queue *queue = round->queue;

	round->stalled = true;
	run_again(round, state <= NKA_PATH_UNVERIFIED ? NO_PATH_MS : SOON_MS);
	if (queue->stalled_for <= stall_limit(queue))
		return NULL;
	if (state == NKA_PATH_UNVERIFIED || state == NKA_PATH_VERIFYING)
		return "no path confirms that the namespace is the same";
	return "no path has taken it in time";
}

/*
 * What a @state other than NKA_PATH_READY means for commands that nvme-core would retry.
 * Returns why they fail, or NULL if they wait.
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
	/* Often at first: the proof that ended the wait may have come from a reconnect. */
	run_again(round, clamp_t(unsigned int, idle_ms / 4, SOON_MS, NO_PATH_MS));
	return nka_core_fails_io(queue) ? "it has no path, and nvme-core fails such I/O" : NULL;
}

/*
 * If a path has worked since the loss, the stock driver's retry would have succeeded on it.
 * Failing the write now would be the module's doing, so it waits while a path reconnects.
 */
static bool is_spared(struct nka_record *record, enum nka_path_state state)
{
	return state == NKA_PATH_RECONNECTING &&
	       (record->succeeded_once || record->missed_a_path ||
		record->queue->path_seen_at > record->lost_at);
}

/* queue->submit_work */
void nka_resubmit_writes(struct work_struct *work)
{
	struct nka_retry_queue *queue = container_of(work, struct nka_retry_queue, submit_work);
	struct nka_record *record;

	while (nka_path_still_ready(&queue->path)) {
		scoped_guard(nka_hold)
			record = queue->bounced ? NULL :
				 list_first_entry_or_null(&queue->writes, struct nka_record, node);
		if (!record)
			break;
		if (out_of_retries(record))
			give_up(record, "max_retries has been reached");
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

/* Only queue->work takes a record off @due, so it can walk that list without the lock. */
static void take_due(struct list_head *list, struct list_head *due)
{
	guard(nka_hold)();
	list_splice_init(list, due);
}

static void put_back(struct list_head *due, struct list_head *list)
{
	guard(nka_hold)();
	list_splice(due, list);
}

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
	/* A freeze does not wait for bios, so it ends by itself. */
	if (state == NKA_PATH_FROZEN) {
		run_again(round, SOON_MS);
		return;
	}

	why = reason_to_fail(round, state);
	if (!why)
		return;
	take_due(&queue->writes, &due);
	list_for_each_entry_safe(record, next, &due, node) {
		if (!is_spared(record, state))
			give_up(record, why);
		cond_resched();
	}
	put_back(&due, &queue->writes);
}

/* Down a ready @path, without blocking. Returns why to give up instead, or NULL. */
static const char *send_now(struct retry_round *round, struct nka_record *record,
			    struct nka_path *path)
{
	struct nka_retry_queue *queue = round->queue;
	const char *why = NULL;

	queue->path_seen_at = jiffies;
	if (record->rq && record->rq->q == path->disk->queue) {
		nka_attempt_in_place(record, path);
	} else {
		/* This counts as a stall until an attempt succeeds, since it may get no tag. */
		why = note_stall(round, NKA_PATH_READY);
		if (!why && !nka_hold_locked(queue->congested))
			nka_attempt_with_clones(record, path, false);
	}
	nka_path_put(path);
	return why;
}

/* A write to a zone, or any write on the loop transport, that nvme-core would retry. */
static void retry_request(struct retry_round *round, struct nka_record *record)
{
	struct nka_retry_queue *queue = round->queue;
	enum nka_path_state own, state;
	struct nka_path path;
	const char *why;

	if (out_of_retries(record)) {
		give_up(record, "max_retries has been reached");
		return;
	}
	own = nka_path_of_request(queue, record->rq, &path);
	state = own;
	if (own < NKA_PATH_VERIFYING && nka_disk_is_head(queue->disk))
		state = max(own, nka_path_choose(queue, queue->disk, record->rq->q->disk, &path));

	why = state == NKA_PATH_READY ? send_now(round, record, &path) :
					reason_to_fail(round, state);
	if (why && !is_spared(record, state))
		give_up(record, why);
}

/* Its submitter would rather hear of a path error than wait for a path. */
static void retry_or_fail_fast(struct retry_round *round, struct nka_record *record)
{
	struct nka_retry_queue *queue = round->queue;
	enum nka_path_state state = NKA_PATH_GONE;
	struct nka_path path;
	const char *why;

	/* An error would make dm-multipath fail a path that has long been back. */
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

	why = state == NKA_PATH_READY ? send_now(round, record, &path) : note_stall(round, state);
	if (why)
		give_up(record, why);
}

/* The record ahead may need the very queue whose freeze is waiting for this request. */
static void wait_behind_another(struct retry_round *round, struct nka_record *record)
{
	run_again(round, NO_PATH_MS);
	if (!nka_request_is_being_drained(record->rq))
		record->drained_since = 0;
	else if (!record->drained_since)
		record->drained_since = jiffies;
	else if (time_after(jiffies, record->drained_since + DRAIN_PATIENCE_JIFFIES))
		give_up(record, "it overlaps a held write, and its queue has to be drained");
}

static void decide_on_others(struct retry_round *round)
{
	struct nka_retry_queue *queue = round->queue;
	struct nka_record *record, *next;
	LIST_HEAD(due);

	take_due(&queue->others, &due);
	list_for_each_entry_safe(record, next, &due, node) {
		if (record->error || record->disposition == NKA_FAIL)
			nka_record_finish(record, record->error ?: BLK_STS_IOERR);
		else if (nka_hold_locked(record->extent.nr_ahead))
			wait_behind_another(round, record);
		else if (record->disposition == NKA_RETRY)
			retry_request(round, record);
		else
			retry_or_fail_fast(round, record);
		cond_resched();
	}
	put_back(&due, &queue->others);
}

/* Takes in what has happened since the last round. Returns false if attempts have to pause. */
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
		/* A test read that has just succeeded shows that a path is about to be usable. */
		if (queue->new_record_due || time_before(jiffies, queue->test_read.not_before))
			queue->active_at = jiffies;
		new_record_due = queue->new_record_due;
		pause = queue->bounced || (queue->congested && !queue->succeeded);
		queue->new_record_due = false;
		queue->succeeded = false;
		queue->bounced = false;
		queue->congested = false;
	}
	/* nvme-core's answer from before the record was due says nothing about it. */
	if (new_record_due)
		nka_core_answer_expire(queue, false);
	return !pause;
}

/* queue->work */
void nka_resubmit_decide(struct work_struct *work)
{
	struct nka_retry_queue *queue =
		container_of(to_delayed_work(work), struct nka_retry_queue, work);
	struct retry_round round = { .queue = queue };

	/* First, so that md's other I/O fails no later than the write that md is told of. */
	if (nka_kick_blocked_io(queue))
		run_again(&round, BLOCKED_IO_MS);

	nka_ns_verify_prune(queue);
	if (begin_round(queue)) {
		decide_on_others(&round);
		decide_on_writes(&round);
		queue->stalled_at = round.stalled ? jiffies : 0;
		if (!round.stalled && !round.next_ms)
			queue->stalled_for = 0;
		/* Spared writes would otherwise ask over and over, and each failure is logged. */
		if (round.ask_core_again || !round.asked_core)
			nka_core_answer_expire(queue, !round.asked_core);
	} else {
		run_again(&round, SOON_MS);
	}

	if (!nka_retry_queue_free_if_unused(queue) && round.next_ms)
		queue_delayed_work(nka_hold_wq, &queue->work, msecs_to_jiffies(round.next_ms));
}
