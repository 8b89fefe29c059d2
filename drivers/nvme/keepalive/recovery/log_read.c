// SPDX-License-Identifier: GPL-2.0
/*
 * Reads a source's two logs: when a notice has come, when a newer association needs
 * them clean (see log_entries.c), and by polling. Reading removes entries, so there is
 * one reader, and reads take turns.
 */
#include <linux/slab.h>

#include <trace/events/nvme_keepalive.h>

#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "hooks/aer.h"
#include "log_entries.h"
#include "log_read.h"

#define QUICK_POLL_MS	10U
#define SLOW_POLL_MS	1000
#define IDLE_POLL_MS	30000
/* Between any two polls on this host */
#define POLL_SPACING_MS	5
/* Between two teardowns that one page causes */
#define PAGE_PAUSE_US	400

static nka_done_fn ccr_log_read, lhc_log_read;

static const struct log_reader {
	enum nka_admin_cmd_id cmd;
	nka_done_fn *done;
} readers[NKA_LOG_COUNT] = {
	[NKA_LOG_CCR] = { NKA_CMD_CCR_LOG, ccr_log_read },
	[NKA_LOG_LHC] = { NKA_CMD_LHC_LOG, lhc_log_read },
};

static ktime_t next_free_turn;

static struct nka_log_read *reading_in(struct nka_assoc *source, enum nka_log_id id,
				      struct nka_admin_cmd *cmd)
{
	return &source->as_source.logs[id].reads[nka_admin_cmd_is_spare(cmd, readers[id].cmd)];
}

static void note_error(struct nka_assoc *source, enum nka_log_id id, int status)
{
	struct nka_source_log *log = &source->as_source.logs[id];

	if (status == NVME_SC_INVALID_OPCODE || status == NVME_SC_INVALID_FIELD ||
	    status == NVME_SC_INVALID_LOG_PAGE)
		log->support = NKA_SUPPORT_NO;
	if (status < 0)
		nka_backoff_failed(&log->backoff, ktime_get());
	else if (nka_log_read_failed(log))
		nka_warn(source->ctrl, "cannot read the %s log: %s (status 0x%03x)",
			 nka_log_pages[id].name, nka_status_str(status), status);
}

static void log_read(struct nka_assoc *source, enum nka_log_id id, struct nka_admin_cmd *cmd,
		     int status)
{
	struct nka_source_log *log = &source->as_source.logs[id];

	log->awaited = false;
	/* A notice is cleared only by a read that succeeds. */
	if (cmd->since > log->read_needed_since && (!status || (status > 0 && !log->masks))) {
		log->read_needed_since = 0;
		log->masks = false;
	}
	if (status) {
		trace_nvme_keepalive_log(source->ctrl->instance, nka_log_pages[id].lid, status, -EIO);
		note_error(source, id, status);
		return;
	}
	swap(reading_in(source, id, cmd)->page, cmd->command.buffer);
}

static void ccr_log_read(struct nka_assoc *source, struct nka_admin_cmd *cmd, int status, u32 dw0)
{
	log_read(source, NKA_LOG_CCR, cmd, status);
}

static void lhc_log_read(struct nka_assoc *source, struct nka_admin_cmd *cmd, int status, u32 dw0)
{
	log_read(source, NKA_LOG_LHC, cmd, status);
}

static void log_list_read(struct nka_assoc *source, struct nka_admin_cmd *cmd, int status, u32 dw0)
{
	struct nka_source_log *log = &source->as_source.logs[NKA_LOG_LHC];

	log->awaited = false;
	if (status) {
		note_error(source, NKA_LOG_LHC, status);
		return;
	}
	log->support = nka_log_listed(cmd->command.buffer, NKA_LID_LHC) ? NKA_SUPPORT_YES :
									   NKA_SUPPORT_NO;
	log->backoff = (struct nka_backoff) {};
}

static void read_log(struct nka_assoc *source, enum nka_log_id id, struct nka_admin_cmd *cmd,
		     ktime_t now)
{
	bool list = id == NKA_LOG_LHC && nka_source_offers_lhc(source) == NKA_SUPPORT_ASK;
	struct nka_source_log *log = &source->as_source.logs[id];
	u8 lid = list ? NKA_LID_LIST : nka_log_pages[id].lid;
	struct nka_admin_request *command = nka_admin_cmd_queue(cmd, nvme_admin_get_log_page,
						     list ? log_list_read : readers[id].done, now);

	command->bytes = list ? NKA_LOG_LIST_BYTES : NKA_PAGE_BYTES;
	command->sqe.common.cdw10 = cpu_to_le32(nka_encode_get_log(lid, command->bytes));
	/* A timeout would take down a path that is otherwise healthy. */
	command->timeout_ms = NKA_NO_TIMEOUT;
	*reading_in(source, id, cmd) = (struct nka_log_read) { .clean_at = log->clean_at };
	log->awaited = true;
	nka_backoff_sent(&log->backoff, now);
}

/* It will be read at once, whatever the settings. */
void nka_log_request_read(struct nka_assoc *source, enum nka_log_id id)
{
	source->as_source.logs[id].read_needed_since = ktime_get();
	nka_ctrl_kick(source->ctrl);
}

/* Each try waits for as long as all those before it took. */
static ktime_t owed_at(const struct nka_source_log *log)
{
	s64 tried_ms = ktime_ms_delta(log->asked_at, log->read_needed_since);

	if (!log->read_needed_since)
		return KTIME_MAX;
	if (log->asked_at <= log->read_needed_since)
		return log->read_needed_since;
	return log->asked_at + ms_to_ktime(clamp_t(s64, tried_ms, QUICK_POLL_MS, SLOW_POLL_MS));
}

static bool is_of_use(struct nka_assoc *source, enum nka_log_id id)
{
	unsigned int nr_identified = source->member.subsys->counts[NKA_ROLE_IDENTIFIED];

	return nka_is_source(source) && nka_source_may_have(source, id) &&
	       nr_identified > nka_has_role(source, NKA_ROLE_IDENTIFIED);
}

/* Every newcomer makes every source read, so a large family takes it more slowly. */
static ktime_t cleaning_at(struct nka_assoc *source, enum nka_log_id id)
{
	const struct nka_source_log *log = &source->as_source.logs[id];
	struct nka_subsys *subsys = source->member.subsys;

	if (!log->answered_at)
		return log->backoff.due;
	if (log->clean_at > subsys->newest_at)
		return KTIME_MAX;
	return max(log->backoff.due,
		   log->asked_at + ms_to_ktime(QUICK_POLL_MS) * subsys->counts[NKA_ROLE_IDENTIFIED]);
}

static bool is_awaited(struct nka_assoc *source, enum nka_log_id id)
{
	const unsigned int *counts = source->member.subsys->counts;

	if (id == NKA_LOG_LHC)
		return counts[NKA_ROLE_UNREPORTED];
	return source->as_source.nr_operations ||
	       (counts[NKA_ROLE_CCR_PENDING] && nka_source_is_full(source));
}

/* A log with a notice is polled only in case one is missed. */
static ktime_t poll_at(struct nka_assoc *source, enum nka_log_id id, bool of_use)
{
	const struct nka_source_log *log = &source->as_source.logs[id];

	if (of_use && is_awaited(source, id))
		return log->asked_at + ms_to_ktime(log->announced ? SLOW_POLL_MS : QUICK_POLL_MS);
	if (nka_ctrl_withholds(source->ctrl))
		return KTIME_MAX;
	if (log->announced)
		return log->asked_at + ms_to_ktime(IDLE_POLL_MS);
	if (of_use && id == NKA_LOG_LHC)
		return max(log->asked_at + ms_to_ktime(SLOW_POLL_MS), log->backoff.due);
	return KTIME_MAX;
}

/* So that polling costs no more for a thousand controllers than for a few. */
static ktime_t turn_to_poll(struct nka_source_log *log, ktime_t due, ktime_t now)
{
	if (now < due)
		return due;
	if (!log->turn) {
		log->turn = max(now, next_free_turn);
		next_free_turn = log->turn + ms_to_ktime(POLL_SPACING_MS);
	}
	return log->turn;
}

static ktime_t read_at(struct nka_assoc *source, enum nka_log_id id, ktime_t now)
{
	struct nka_source_log *log = &source->as_source.logs[id];
	bool of_use = is_of_use(source, id);

	return min3(owed_at(log), of_use ? cleaning_at(source, id) : KTIME_MAX,
		    turn_to_poll(log, poll_at(source, id, of_use), now));
}

/* When to go through a page that has come, or KTIME_MAX. */
static ktime_t page_due(const struct nka_source_log *log)
{
	return log->reads[0].page || log->reads[1].page ? log->resume_at : KTIME_MAX;
}

static ktime_t poll_log(struct nka_assoc *source, enum nka_log_id id, ktime_t now)
{
	struct nka_source_log *log = &source->as_source.logs[id];
	ktime_t due = log->asked_at + ms_to_ktime(NKA_ANSWER_TIMEOUT_MS);
	struct nka_admin_cmd *cmd;

	if (page_due(log) != KTIME_MAX)
		return page_due(log) > now ? page_due(log) : KTIME_MAX;
	if (log->awaited && now < due)
		return due;
	due = read_at(source, id, now);
	if (now < due)
		return due;

	if (log->awaited && nka_log_read_failed(log))
		nka_warn(source->ctrl, "cannot read the %s log: no answer", nka_log_pages[id].name);
	/* Section 5.2.2: nvme-core's own notices are masked meanwhile. */
	if (log->masks && (log->awaited || log->asked_at > log->read_needed_since))
		nka_aer_check_for_changes(source->ctrl->shadow);
	cmd = nka_admin_cmd_get_or_spare(source, readers[id].cmd, now);
	if (cmd)
		read_log(source, id, cmd, now);
	else
		nka_backoff_failed(&log->backoff, now);
	log->asked_at = now;
	/* One that is still to come is kept, or the queue could grow without end. */
	if (log->turn <= now)
		log->turn = 0;
	return now + ms_to_ktime(log->awaited ? NKA_ANSWER_TIMEOUT_MS : QUICK_POLL_MS);
}

ktime_t nka_logs_run(struct nka_ctrl *ctrl, ktime_t now)
{
	struct nka_assoc *source = ctrl->assoc;

	if (!nka_assoc_working(source) || !source->member.subsys)
		return KTIME_MAX;
	return min(poll_log(source, NKA_LOG_CCR, now), poll_log(source, NKA_LOG_LHC, now));
}

bool nka_logs_have_pages(struct nka_assoc *source, ktime_t now)
{
	return page_due(&source->as_source.logs[NKA_LOG_CCR]) <= now ||
	       page_due(&source->as_source.logs[NKA_LOG_LHC]) <= now;
}

/* Only the work item queues commands, so the slot still tells when this one was. */
static void use_page(struct nka_assoc *source, enum nka_log_id id, bool spare)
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

void nka_logs_use_pages(struct nka_assoc *source)
{
	int id;

	for (id = 0; id < NKA_LOG_COUNT; id++) {
		use_page(source, id, false);
		use_page(source, id, true);
	}
	guard(nka)();
	nka_ctrl_kick(source->ctrl);
}
