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
	enum nka_slot_id slot;
	nka_done_fn *done;
} readers[NKA_LOG_COUNT] = {
	[NKA_LOG_CCR] = { NKA_SLOT_CCR_LOG, ccr_log_read },
	[NKA_LOG_LHC] = { NKA_SLOT_LHC_LOG, lhc_log_read },
};

static ktime_t next_free_turn;

static struct nka_reading *reading_in(struct nka_assoc *source, enum nka_log_id id,
				      struct nka_slot *slot)
{
	return &source->source.logs[id].readings[nka_slot_is_spare(slot, readers[id].slot)];
}

static void note_error(struct nka_assoc *source, enum nka_log_id id, int status)
{
	struct nka_source_log *log = &source->source.logs[id];

	if (status == NVME_SC_INVALID_OPCODE || status == NVME_SC_INVALID_FIELD ||
	    status == NVME_SC_INVALID_LOG_PAGE)
		log->support = NKA_SUPPORT_NO;
	if (status < 0)
		nka_inquiry_failed(&log->inquiry, ktime_get());
	else if (nka_log_failed(log))
		nka_warn(source->ctrl, "cannot read the %s log: %s (status 0x%03x)",
			 nka_logs[id].name, nka_status_words(status), status);
}

static void log_read(struct nka_assoc *source, enum nka_log_id id, struct nka_slot *slot,
		     int status)
{
	struct nka_source_log *log = &source->source.logs[id];

	log->awaited = false;
	/* A notice is cleared only by a read that succeeds. */
	if (slot->since > log->owed_since && (!status || (status > 0 && !log->masks))) {
		log->owed_since = 0;
		log->masks = false;
	}
	if (status) {
		trace_nvme_keepalive_log(source->ctrl->instance, nka_logs[id].lid, status, -EIO);
		note_error(source, id, status);
		return;
	}
	swap(reading_in(source, id, slot)->page, slot->command.buffer);
}

static void ccr_log_read(struct nka_assoc *source, struct nka_slot *slot, int status, u32 dw0)
{
	log_read(source, NKA_LOG_CCR, slot, status);
}

static void lhc_log_read(struct nka_assoc *source, struct nka_slot *slot, int status, u32 dw0)
{
	log_read(source, NKA_LOG_LHC, slot, status);
}

static void log_list_read(struct nka_assoc *source, struct nka_slot *slot, int status, u32 dw0)
{
	struct nka_source_log *log = &source->source.logs[NKA_LOG_LHC];

	log->awaited = false;
	if (status) {
		note_error(source, NKA_LOG_LHC, status);
		return;
	}
	log->support = nka_log_listed(slot->command.buffer, NKA_LID_LHC) ? NKA_SUPPORT_YES :
									   NKA_SUPPORT_NO;
	log->inquiry = (struct nka_inquiry) {};
}

static void read_log(struct nka_assoc *source, enum nka_log_id id, struct nka_slot *slot,
		     ktime_t now)
{
	bool list = id == NKA_LOG_LHC && nka_source_offers_lhc(source) == NKA_SUPPORT_ASK;
	struct nka_source_log *log = &source->source.logs[id];
	u8 lid = list ? NKA_LID_LIST : nka_logs[id].lid;
	struct nka_command *command = nka_slot_queue(slot, nvme_admin_get_log_page,
						     list ? log_list_read : readers[id].done, now);

	command->bytes = list ? NKA_LOG_LIST_BYTES : NKA_PAGE_BYTES;
	command->sqe.common.cdw10 = cpu_to_le32(nka_encode_get_log(lid, command->bytes));
	/* A timeout would take down a path that is otherwise healthy. */
	command->timeout_ms = NKA_NO_TIMEOUT;
	*reading_in(source, id, slot) = (struct nka_reading) { .clean_at = log->clean_at };
	log->awaited = true;
	nka_inquiry_asked(&log->inquiry, now);
}

/* It will be read at once, whatever the settings. */
void nka_log_owe(struct nka_assoc *source, enum nka_log_id id)
{
	source->source.logs[id].owed_since = ktime_get();
	nka_ctrl_kick(source->ctrl);
}

/* Each try waits for as long as all those before it took. */
static ktime_t owed_at(const struct nka_source_log *log)
{
	s64 tried_ms = ktime_ms_delta(log->asked_at, log->owed_since);

	if (!log->owed_since)
		return KTIME_MAX;
	if (log->asked_at <= log->owed_since)
		return log->owed_since;
	return log->asked_at + ms_to_ktime(clamp_t(s64, tried_ms, QUICK_POLL_MS, SLOW_POLL_MS));
}

static bool is_of_use(struct nka_assoc *source, enum nka_log_id id)
{
	unsigned int subjects = source->kin.family->counts[NKA_ROLE_SUBJECT];

	return nka_is_source(source) && nka_source_may_have(source, id) &&
	       subjects > nka_has_role(source, NKA_ROLE_SUBJECT);
}

/* Every newcomer makes every source read, so a large family takes it more slowly. */
static ktime_t cleaning_at(struct nka_assoc *source, enum nka_log_id id)
{
	const struct nka_source_log *log = &source->source.logs[id];
	struct nka_family *family = source->kin.family;

	if (!log->answered_at)
		return log->inquiry.due;
	if (log->clean_at > family->newest_at)
		return KTIME_MAX;
	return max(log->inquiry.due,
		   log->asked_at + ms_to_ktime(QUICK_POLL_MS) * family->counts[NKA_ROLE_SUBJECT]);
}

static bool is_awaited(struct nka_assoc *source, enum nka_log_id id)
{
	const unsigned int *counts = source->kin.family->counts;

	if (id == NKA_LOG_LHC)
		return counts[NKA_ROLE_UNREPORTED];
	return source->source.nr_operations ||
	       (counts[NKA_ROLE_SEEKER] && nka_source_is_full(source));
}

/* A log with a notice is polled only in case one is missed. */
static ktime_t poll_at(struct nka_assoc *source, enum nka_log_id id, bool of_use)
{
	const struct nka_source_log *log = &source->source.logs[id];

	if (of_use && is_awaited(source, id))
		return log->asked_at + ms_to_ktime(log->announced ? SLOW_POLL_MS : QUICK_POLL_MS);
	if (nka_ctrl_withholds(source->ctrl))
		return KTIME_MAX;
	if (log->announced)
		return log->asked_at + ms_to_ktime(IDLE_POLL_MS);
	if (of_use && id == NKA_LOG_LHC)
		return max(log->asked_at + ms_to_ktime(SLOW_POLL_MS), log->inquiry.due);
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
	struct nka_source_log *log = &source->source.logs[id];
	bool of_use = is_of_use(source, id);

	return min3(owed_at(log), of_use ? cleaning_at(source, id) : KTIME_MAX,
		    turn_to_poll(log, poll_at(source, id, of_use), now));
}

/* When to go through a page that has come, or KTIME_MAX. */
static ktime_t page_due(const struct nka_source_log *log)
{
	return log->readings[0].page || log->readings[1].page ? log->resume_at : KTIME_MAX;
}

static ktime_t poll_log(struct nka_assoc *source, enum nka_log_id id, ktime_t now)
{
	struct nka_source_log *log = &source->source.logs[id];
	ktime_t due = log->asked_at + ms_to_ktime(NKA_PATIENCE_MS);
	struct nka_slot *slot;

	if (page_due(log) != KTIME_MAX)
		return page_due(log) > now ? page_due(log) : KTIME_MAX;
	if (log->awaited && now < due)
		return due;
	due = read_at(source, id, now);
	if (now < due)
		return due;

	if (log->awaited && nka_log_failed(log))
		nka_warn(source->ctrl, "cannot read the %s log: no answer", nka_logs[id].name);
	/* Section 5.2.2: nvme-core's own notices are masked meanwhile. */
	if (log->masks && (log->awaited || log->asked_at > log->owed_since))
		nka_link_look_for_changes(source->ctrl->link);
	slot = nka_slot_get_or_spare(source, readers[id].slot, now);
	if (slot)
		read_log(source, id, slot, now);
	else
		nka_inquiry_failed(&log->inquiry, now);
	log->asked_at = now;
	/* One that is still to come is kept, or the queue could grow without end. */
	if (log->turn <= now)
		log->turn = 0;
	return now + ms_to_ktime(log->awaited ? NKA_PATIENCE_MS : QUICK_POLL_MS);
}

ktime_t nka_logs_poll(struct nka_ctrl *ctrl, ktime_t now)
{
	struct nka_assoc *source = ctrl->assoc;

	if (!nka_assoc_working(source) || !source->kin.family)
		return KTIME_MAX;
	return min(poll_log(source, NKA_LOG_CCR, now), poll_log(source, NKA_LOG_LHC, now));
}

bool nka_logs_have_pages(struct nka_assoc *source, ktime_t now)
{
	return page_due(&source->source.logs[NKA_LOG_CCR]) <= now ||
	       page_due(&source->source.logs[NKA_LOG_LHC]) <= now;
}

/* Only the work item queues commands, so the slot still tells when this one was. */
static void use_page(struct nka_assoc *source, enum nka_log_id id, bool spare)
{
	struct nka_reading *reading = &source->source.logs[id].readings[spare];
	struct nka_slot *slot = &source->ctrl->slots[readers[id].slot + spare];
	void *page = nka_locked(reading->page);

	if (!page)
		return;
	if (!nka_evidence_weigh(source, id, reading, slot->since)) {
		source->source.logs[id].resume_at = ktime_add_us(ktime_get(), PAGE_PAUSE_US);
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
