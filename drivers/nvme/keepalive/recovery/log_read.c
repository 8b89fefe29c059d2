// SPDX-License-Identifier: GPL-2.0
/* Decides when to read a source's two log pages, and sends the Get Log Page commands. */

/**
 * DOC: Reading the log pages
 *
 * A source is a working controller that can report on an impacted (lost) controller of its
 * subsystem, through its Cross-Controller Reset (CCR) and Lost Host Communication (LHC) log pages.
 * Reading a page removes entries from that page. So no other file of the module reads these pages,
 * and the data of each read is used for all impacted associations.
 *
 * A page is read for three reasons:
 *
 * - A *requested* read follows nka_log_request_read(), for example because the controller has sent
 *   the page's notice. (A notice is an asynchronous event that says that the page has changed.)
 * - A *cleaning* read follows the arrival of a new association in the subsystem. The read checks
 *   that the page has no old entry with that association's CNTLID and CIU. Only then are entries
 *   about that association trusted; see log_entries.c.
 * - A *poll* finds changes for which no notice comes. The polls of all controllers on the host take
 *   turns, POLL_SPACING_MS apart.
 *
 * The usual sequence is:
 *
 * 1. nka_logs_run() queues a Get Log Page command when a read is due.
 * 2. log_read_done() keeps the data in &struct nka_log_read.
 * 3. nka_logs_process_pages() passes the data to log_entries.c and frees it. No other read
 *    of that page is queued until then.
 *
 * The commands have no timeout, because a timeout would make nvme-core reset a controller that
 * otherwise works. If a read gets no answer within NKA_ANSWER_TIMEOUT_MS, the next read uses a
 * spare admin command, so two reads of one page can be in flight.
 *
 * Steps 1 and 3 run in the source's work item, and step 2 in the command's completion. Everything
 * runs under nka_lock, except that step 3 takes the lock only for short periods.
 */
#include <linux/slab.h>

#include <trace/events/nvme_keepalive.h>

#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "hooks/aer.h"
#include "log_entries.h"
#include "log_read.h"

/* The intervals at which a log page is polled; poll_due() chooses among them */
#define QUICK_POLL_MS	10U
#define SLOW_POLL_MS	1000
#define IDLE_POLL_MS	30000
/* The least time between two polls, over all controllers of this host */
#define POLL_SPACING_MS	5
/* The pause after a log entry has started a teardown, before the page's next entry is processed */
#define PAGE_PAUSE_US	400

static nka_done_fn ccr_log_read_done, lhc_log_read_done;

static const struct log_reader {
	enum nka_admin_cmd_id cmd;
	nka_done_fn *done;
} readers[NKA_LOG_COUNT] = {
	[NKA_LOG_CCR] = { NKA_CMD_CCR_LOG, ccr_log_read_done },
	[NKA_LOG_LHC] = { NKA_CMD_LHC_LOG, lhc_log_read_done },
};

/*
 * The polls of all controllers are sent at least POLL_SPACING_MS apart. This is the earliest time
 * that reserve_poll_turn() has not yet given to a poll.
 */
static ktime_t next_free_turn;

/*
 * Returns the struct nka_log_read that goes with @cmd. Each log page has two entries in
 * nka_ctrl.admin_cmds, a main entry and a spare, and @cmd is one of the two.
 */
static struct nka_log_read *read_state_of(struct nka_assoc *source, enum nka_log_id id,
					  struct nka_admin_cmd *cmd)
{
	return &source->as_source.logs[id].reads[nka_admin_cmd_is_spare(cmd, readers[id].cmd)];
}

static void handle_read_error(struct nka_assoc *source, enum nka_log_id id, int status)
{
	struct nka_source_log *log = &source->as_source.logs[id];

	if (status == NVME_SC_INVALID_OPCODE || status == NVME_SC_INVALID_FIELD ||
	    status == NVME_SC_INVALID_LOG_PAGE)
		log->support = NKA_SUPPORT_NO;
	/* A negative status means that the command was lost or not sent, which needs no warning. */
	if (status < 0)
		nka_backoff_failed(&log->backoff, ktime_get());
	else if (nka_log_read_failed(log))
		nka_warn(source->ctrl, "cannot read the %s log: %s (status 0x%03x)",
			 nka_log_pages[id].name, nka_status_str(status), status);
}

static void log_read_done(struct nka_assoc *source, enum nka_log_id id, struct nka_admin_cmd *cmd,
			  int status)
{
	struct nka_source_log *log = &source->as_source.logs[id];

	log->outstanding = false;
	/*
	 * If nka_log_request_read() has asked for a read, and this read was queued after that call,
	 * clear the request. Any answer from the controller is enough, even an error. The exception
	 * is a request that a notice has caused (masks_notices). Only a successful read clears the
	 * notice in the controller, so that request stays until a read succeeds.
	 */
	if (cmd->since > log->read_needed_since &&
	    (!status || (status > 0 && !log->masks_notices))) {
		log->read_needed_since = 0;
		log->masks_notices = false;
	}
	if (status) {
		trace_nvme_keepalive_log(source->ctrl->instance, nka_log_pages[id].lid, status,
					 -EIO);
		handle_read_error(source, id, status);
		return;
	}
	/* Take over the buffer. Otherwise admin_cmd.c would free it when this callback returns. */
	swap(read_state_of(source, id, cmd)->page, cmd->command.buffer);
}

static void ccr_log_read_done(struct nka_assoc *source, struct nka_admin_cmd *cmd, int status,
			      u32 dw0)
{
	log_read_done(source, NKA_LOG_CCR, cmd, status);
}

static void lhc_log_read_done(struct nka_assoc *source, struct nka_admin_cmd *cmd, int status,
			      u32 dw0)
{
	log_read_done(source, NKA_LOG_LHC, cmd, status);
}

/* The Supported Log Pages page has been read, to learn whether @source has the LHC log page. */
static void log_list_read_done(struct nka_assoc *source, struct nka_admin_cmd *cmd, int status,
			       u32 dw0)
{
	struct nka_source_log *log = &source->as_source.logs[NKA_LOG_LHC];

	log->outstanding = false;
	if (status) {
		handle_read_error(source, NKA_LOG_LHC, status);
		return;
	}
	log->support = nka_log_listed(cmd->command.buffer, NKA_LID_LHC) ? NKA_SUPPORT_YES :
									   NKA_SUPPORT_NO;
	log->backoff = (struct nka_backoff) {};
}

/*
 * Queues a Get Log Page for page @id. If it is not yet known whether the controller has the Lost
 * Host Communication page, the command reads the Supported Log Pages page instead.
 */
static void queue_log_read(struct nka_assoc *source, enum nka_log_id id, struct nka_admin_cmd *cmd,
			   ktime_t now)
{
	bool list = id == NKA_LOG_LHC && nka_source_offers_lhc(source) == NKA_SUPPORT_UNKNOWN;
	struct nka_source_log *log = &source->as_source.logs[id];
	u8 lid = list ? NKA_LID_LIST : nka_log_pages[id].lid;
	struct nka_admin_request *command =
		nka_admin_cmd_queue(cmd, nvme_admin_get_log_page,
				    list ? log_list_read_done : readers[id].done, now);

	command->bytes = list ? NKA_LOG_LIST_BYTES : NKA_PAGE_BYTES;
	command->sqe.common.cdw10 = cpu_to_le32(nka_encode_get_log(lid, command->bytes));
	/* If this command timed out, nvme-core would reset a controller that otherwise works. */
	command->timeout_ms = NKA_NO_TIMEOUT;
	*read_state_of(source, id, cmd) = (struct nka_log_read) { .clean_at = log->clean_at };
	log->outstanding = true;
	nka_backoff_sent(&log->backoff, now);
}

/*
 * Makes the source's work item read log page @id at once, even if fast recovery has been turned
 * off. The caller holds nka_lock.
 */
void nka_log_request_read(struct nka_assoc *source, enum nka_log_id id)
{
	source->as_source.logs[id].read_needed_since = ktime_get();
	nka_ctrl_kick(source->ctrl);
}

/*
 * Returns when the read that nka_log_request_read() asked for is due, or KTIME_MAX if there is no
 * request. The first try is due at once. Each further try follows a pause that equals the time from
 * the request to the previous try. So the pauses double, from QUICK_POLL_MS up to SLOW_POLL_MS.
 */
static ktime_t requested_read_due(const struct nka_source_log *log)
{
	s64 tried_ms = ktime_ms_delta(log->asked_at, log->read_needed_since);

	if (!log->read_needed_since)
		return KTIME_MAX;
	if (log->asked_at <= log->read_needed_since)
		return log->read_needed_since;
	return log->asked_at + ms_to_ktime(clamp_t(s64, tried_ms, QUICK_POLL_MS, SLOW_POLL_MS));
}

/* Returns whether log page @id of @source could give a proof about some other association. */
static bool log_is_useful(struct nka_assoc *source, enum nka_log_id id)
{
	unsigned int nr_identified = source->member.subsys->counts[NKA_ROLE_IDENTIFIED];

	return nka_is_source(source) && nka_source_may_have_log(source, id) &&
	       nr_identified > nka_has_role(source, NKA_ROLE_IDENTIFIED);
}

/*
 * Returns when to read the page in order to check it for old entries, or KTIME_MAX if no such read
 * is needed. Until that check, entries about a new association are not trusted (see log_entries.c).
 * A read is needed if the page has never been read. It is also needed if an association's Identify
 * has been answered since the last successful check, whose time is log->clean_at.
 *
 * Each new association makes every source read its pages. To limit that load, the least time
 * between these reads grows with the number of associations in the subsystem.
 */
static ktime_t cleaning_read_due(struct nka_assoc *source, enum nka_log_id id)
{
	const struct nka_source_log *log = &source->as_source.logs[id];
	struct nka_subsys *subsys = source->member.subsys;

	if (!log->answered_at)
		return log->backoff.due;
	if (log->clean_at > subsys->last_identified_at)
		return KTIME_MAX;
	return max(log->backoff.due,
		   log->asked_at +
		   ms_to_ktime(QUICK_POLL_MS) * subsys->counts[NKA_ROLE_IDENTIFIED]);
}

/*
 * Returns whether a recovery wait in progress could gain from a change in log page @id. The LHC
 * page may report a loss that no source has reported yet. The CCR page may give the result of a
 * reset, or show that @source, which was at its limit of resets, now has room for a reset that is
 * waiting for a source.
 */
static bool wait_needs_log(struct nka_assoc *source, enum nka_log_id id)
{
	const unsigned int *counts = source->member.subsys->counts;

	if (id == NKA_LOG_LHC)
		return counts[NKA_ROLE_UNREPORTED];
	return source->as_source.nr_operations ||
	       (counts[NKA_ROLE_CCR_PENDING] && nka_source_is_full(source));
}

/*
 * Returns when the page is next due to be polled, or KTIME_MAX. A page whose notice is enabled is
 * polled much less often, and only in case a notice is missed.
 */
static ktime_t poll_due(struct nka_assoc *source, enum nka_log_id id, bool useful)
{
	const struct nka_source_log *log = &source->as_source.logs[id];

	if (useful && wait_needs_log(source, id))
		return log->asked_at + ms_to_ktime(log->notice_on ? SLOW_POLL_MS : QUICK_POLL_MS);
	/*
	 * No recovery wait needs the page, so do not poll it while "nvme-keepalive probe" withholds
	 * Keep Alives to measure the controller's timeout. The poll would count as traffic, and
	 * could restart the controller's timer.
	 */
	if (nka_ctrl_withholds(source->ctrl))
		return KTIME_MAX;
	if (log->notice_on)
		return log->asked_at + ms_to_ktime(IDLE_POLL_MS);
	if (useful && id == NKA_LOG_LHC)
		return max(log->asked_at + ms_to_ktime(SLOW_POLL_MS), log->backoff.due);
	return KTIME_MAX;
}

/*
 * Reserves a time slot for the next poll of @log. All controllers of the host share one series of
 * slots, POLL_SPACING_MS apart. The spacing caps the total rate of polls, however many controllers
 * there are.
 *
 * If @due is still in the future, reserves nothing and returns @due. Otherwise returns the time of
 * the slot. If @log has a slot already, @log keeps that slot.
 */
static ktime_t reserve_poll_turn(struct nka_source_log *log, ktime_t due, ktime_t now)
{
	if (now < due)
		return due;
	if (!log->poll_turn) {
		log->poll_turn = max(now, next_free_turn);
		next_free_turn = log->poll_turn + ms_to_ktime(POLL_SPACING_MS);
	}
	return log->poll_turn;
}

static ktime_t next_read_due(struct nka_assoc *source, enum nka_log_id id, ktime_t now)
{
	struct nka_source_log *log = &source->as_source.logs[id];
	bool useful = log_is_useful(source, id);

	return min3(requested_read_due(log), useful ? cleaning_read_due(source, id) : KTIME_MAX,
		    reserve_poll_turn(log, poll_due(source, id, useful), now));
}

/* Returns when to process the data of a completed read, or KTIME_MAX if no data is waiting. */
static ktime_t page_due(const struct nka_source_log *log)
{
	return log->reads[0].page || log->reads[1].page ? log->resume_at : KTIME_MAX;
}

/* Queues a read of log page @id if one is due. Returns when to run again, or KTIME_MAX. */
static ktime_t run_log_reader(struct nka_assoc *source, enum nka_log_id id, ktime_t now)
{
	struct nka_source_log *log = &source->as_source.logs[id];
	ktime_t due = log->asked_at + ms_to_ktime(NKA_ANSWER_TIMEOUT_MS);
	struct nka_admin_cmd *cmd;

	/*
	 * Queue no read while the data of an earlier read has not been processed. If the processing
	 * is due later, return the time at which it is due. If the processing is due now, no timer
	 * is needed: nka_logs_process_pages() processes the data in this run of the work item, and
	 * then queues the work item again.
	 */
	if (page_due(log) != KTIME_MAX)
		return page_due(log) > now ? page_due(log) : KTIME_MAX;
	if (log->outstanding && now < due)
		return due;
	due = next_read_due(source, id, now);
	if (now < due)
		return due;

	if (log->outstanding && nka_log_read_failed(log))
		nka_warn(source->ctrl, "cannot read the %s log: no answer", nka_log_pages[id].name);
	/*
	 * If the page's notice has arrived and an earlier read has failed to clear that notice,
	 * make nvme-core rescan the namespaces and read the ANA log page. nvme-core may have missed
	 * a change, because the controller masks all other notices until this notice is cleared
	 * (section 5.2.2).
	 */
	if (log->masks_notices && (log->outstanding || log->asked_at > log->read_needed_since))
		nka_aer_check_for_changes(source->ctrl->shadow);
	cmd = nka_admin_cmd_get_or_spare(source, readers[id].cmd, now);
	if (cmd)
		queue_log_read(source, id, cmd, now);
	else
		nka_backoff_failed(&log->backoff, now);
	log->asked_at = now;
	/*
	 * Give up the time slot that reserve_poll_turn() has reserved, but only if the slot's time
	 * has come. A read that is not a poll can be sent before the slot. If such a read gave the
	 * slot up, the next poll would reserve a further slot, and next_free_turn could move into
	 * the future without limit.
	 */
	if (log->poll_turn <= now)
		log->poll_turn = 0;
	return now + ms_to_ktime(log->outstanding ? NKA_ANSWER_TIMEOUT_MS : QUICK_POLL_MS);
}

/**
 * nka_logs_run() - queue the reads of a controller's log pages that are due
 * @ctrl: the controller
 * @now: the current time
 *
 * Context: The controller's work item, under nka_lock.
 * Return: when to call this function again, or KTIME_MAX if no call is due.
 */
ktime_t nka_logs_run(struct nka_ctrl *ctrl, ktime_t now)
{
	struct nka_assoc *source = ctrl->assoc;

	lockdep_assert_held(&nka_lock);
	if (!nka_assoc_working(source) || !source->member.subsys)
		return KTIME_MAX;
	return min(run_log_reader(source, NKA_LOG_CCR, now),
		   run_log_reader(source, NKA_LOG_LHC, now));
}

/**
 * nka_logs_have_pages() - check whether nka_logs_process_pages() has work to do
 * @source: a controller's newest association
 * @now: the current time
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: true if a log page has been read and is due to be processed.
 */
bool nka_logs_have_pages(struct nka_assoc *source, ktime_t now)
{
	lockdep_assert_held(&nka_lock);
	return page_due(&source->as_source.logs[NKA_LOG_CCR]) <= now ||
	       page_due(&source->as_source.logs[NKA_LOG_LHC]) <= now;
}

/*
 * Processes the data of one completed read, if there is any. Frees the data once all its entries
 * have been processed.
 *
 * cmd->since still holds the time at which that read was queued, and can be read without nka_lock.
 * That is because only this work item queues a new read on @cmd, and it does not do so while the
 * data is waiting.
 */
static void process_and_free_page(struct nka_assoc *source, enum nka_log_id id, bool spare)
{
	struct nka_log_read *reading = &source->as_source.logs[id].reads[spare];
	struct nka_admin_cmd *cmd = &source->ctrl->admin_cmds[readers[id].cmd + spare];
	void *page = nka_locked(reading->page);

	if (!page)
		return;
	if (!nka_log_process_page(source, id, reading, cmd->since)) {
		source->as_source.logs[id].resume_at = ktime_add_us(ktime_get(), PAGE_PAUSE_US);
		return;
	}
	nka_locked(reading->page = NULL);
	kfree(page);
}

/**
 * nka_logs_process_pages() - process the log pages that have been read from a source
 * @source: a controller's newest association
 *
 * Context: The work item of @source's controller, without nka_lock.
 */
void nka_logs_process_pages(struct nka_assoc *source)
{
	int id;

	for (id = 0; id < NKA_LOG_COUNT; id++) {
		process_and_free_page(source, id, false);
		process_and_free_page(source, id, true);
	}
	guard(nka)();
	nka_ctrl_kick(source->ctrl);
}
