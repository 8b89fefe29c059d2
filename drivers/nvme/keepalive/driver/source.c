// SPDX-License-Identifier: GPL-2.0
/*
 * A controller as a source of proof about its kin: reads its two logs. Reading
 * removes entries, so reads take turns, and what one brings is shown to every
 * association of the family.
 *
 * An entry has neither a time nor a CIRN, and both CNTLID and CIU recur. So it
 * counts only if the log was without it at some moment after the association was
 * identified. A new controller's logs are empty; older ones are read to make them so.
 */
#include <trace/events/nvme_keepalive.h>

#include "assoc.h"
#include "family.h"
#include "report.h"
#include "source.h"

static nka_done_fn ccr_log_read, lhc_log_read;

static const struct log_kind {
	const char *name;
	u8 lid;
	enum nka_slot_id slot;
	nka_done_fn *done;
	bool (*names)(const u8 *page, int entries, const struct nka_instance *instance);
} kinds[NKA_LOG_COUNT] = {
	[NKA_LOG_CCR] = { "Cross-Controller Reset", NKA_LID_CCR, NKA_SLOT_CCR_LOG, ccr_log_read,
			  nka_ccr_names },
	[NKA_LOG_LHC] = { "Lost Host Communication", NKA_LID_LHC, NKA_SLOT_LHC_LOG, lhc_log_read,
			  nka_lhc_names },
};

bool nka_wants_fast_recovery(const struct nka_ctrl *ctrl)
{
	return ctrl->settings[NKA_SETTING_RECOVERY] == NKA_RECOVERY_AUTO;
}

static bool can_speak_for(struct nka_assoc *source, struct nka_assoc *other)
{
	const struct nka_instance *instance = &other->facts.identity.instance;

	return source->facts.identity.instance.cntlid != instance->cntlid &&
	       nka_instance_known(instance) && nka_wants_fast_recovery(other->ctrl);
}

bool nka_is_source_for(struct nka_assoc *source, struct nka_assoc *other)
{
	return nka_assoc_usable(source) && source->facts.identified &&
	       nka_wants_fast_recovery(source->ctrl) && can_speak_for(source, other);
}

bool nka_source_offers_ccr(const struct nka_assoc *source)
{
	return source->facts.identity.ccrl &&
	       source->source.logs[NKA_LOG_CCR].support != NKA_SUPPORT_NO;
}

enum nka_support nka_source_offers_lhc(const struct nka_assoc *source)
{
	enum nka_support shown = source->source.logs[NKA_LOG_LHC].support;
	const struct nka_identity *identity = &source->facts.identity;

	if (shown != NKA_SUPPORT_ASK)
		return shown;
	if (identity->lhc_notices)
		return NKA_SUPPORT_YES;
	return identity->lists_logs ? NKA_SUPPORT_ASK : NKA_SUPPORT_NO;
}

static bool may_have(const struct nka_assoc *source, enum nka_log_id id)
{
	return id == NKA_LOG_CCR ? nka_source_offers_ccr(source) :
				   nka_source_offers_lhc(source) != NKA_SUPPORT_NO;
}

/* Just before its Connect, unless it is adopted. */
void nka_source_opened(struct nka_assoc *source, bool adopted)
{
	int id;

	for (id = 0; id < NKA_LOG_COUNT && !adopted; id++)
		source->source.logs[id].clean_at = ktime_get();
}

/* Whether an entry that names @other, in a read that is queued now, has to be about it. */
static bool is_clean_for(struct nka_assoc *source, enum nka_log_id id, struct nka_assoc *other)
{
	return other->facts.identified_at < source->source.logs[id].clean_at;
}

static ktime_t *clean_when_asked(struct nka_assoc *source, enum nka_log_id id,
				 struct nka_slot *slot)
{
	return &source->source.logs[id].clean_when_asked[nka_slot_is_spare(slot, kinds[id].slot)];
}

/* The same for the page in @slot, which can be older than one that came before it. */
static bool was_clean_for(struct nka_assoc *source, enum nka_log_id id, struct nka_slot *slot,
			  struct nka_assoc *other)
{
	return other->facts.identified_at < *clean_when_asked(source, id, slot);
}

/* Returns whether this is the first of a run of failures, and so worth a line. */
static bool note_failure(struct nka_source_log *log)
{
	bool first = !log->complained;

	nka_inquiry_failed(&log->inquiry, ktime_get());
	log->complained = true;
	return first;
}

static void note_error(struct nka_assoc *source, enum nka_log_id id, int status)
{
	struct nka_source_log *log = &source->source.logs[id];

	if (status == NVME_SC_INVALID_OPCODE || status == NVME_SC_INVALID_FIELD ||
	    status == NVME_SC_INVALID_LOG_PAGE)
		log->support = NKA_SUPPORT_NO;
	if (status < 0)
		nka_inquiry_failed(&log->inquiry, ktime_get());
	else if (note_failure(log))
		nka_warn(source->ctrl, "cannot read the %s log: %s (status 0x%03x)",
			 kinds[id].name, nka_status_words(status), status);
}

/* The number of entries, or a negative number if there is no log to believe. */
static int check_log(struct nka_assoc *source, enum nka_log_id id, struct nka_slot *slot,
		     int status)
{
	int entries = status ? -EIO : nka_log_entries(slot->command.buffer);
	struct nka_source_log *log = &source->source.logs[id];

	trace_nvme_keepalive_log(source->ctrl->instance, kinds[id].lid, status, entries);
	log->awaited = false;
	if (status)
		note_error(source, id, status);
	else if (entries < 0 && note_failure(log))
		nka_warn(source->ctrl, "ignoring a malformed %s log", kinds[id].name);
	return entries;
}

/* Whether a reset in flight may yet make an entry that would pass for one about a newer kin. */
static bool reset_may_mislead(struct nka_assoc *source, const struct nka_source_reset *reset)
{
	struct nka_assoc *other;

	if (!reset->target)
		return false;
	for_each_kin(other, source)
		if (!is_clean_for(source, NKA_LOG_CCR, other) &&
		    nka_instance_is(&other->facts.identity.instance, reset->instance.cntlid,
				    reset->instance.ciu))
			return true;
	return false;
}

static bool overtook_a_reset(struct nka_assoc *source, struct nka_slot *slot)
{
	return slot->since < source->source.ccr_ended_at ||
	       reset_may_mislead(source, &source->source.resets[0]) ||
	       reset_may_mislead(source, &source->source.resets[1]);
}

/* After the page has been used. An old entry has to be seen gone, in case reading leaves it. */
static void note_age(struct nka_assoc *source, enum nka_log_id id, struct nka_slot *slot,
		     int entries)
{
	struct nka_source_log *log = &source->source.logs[id];
	struct nka_assoc *other;

	/* Of two reads that overlap, the later page can be the older one. */
	if (slot->since < log->answered_at)
		return;
	log->answered_at = ktime_get();

	for_each_kin(other, source) {
		if (other == source || is_clean_for(source, id, other) ||
		    !kinds[id].names(slot->command.buffer, entries,
				     &other->facts.identity.instance))
			continue;
		if (note_failure(log))
			nka_warn(source->ctrl, "ignoring an entry of the %s log that may be older than the association of %s",
				 kinds[id].name, other->ctrl->name);
		return;
	}

	if (log->complained)
		nka_warn(source->ctrl, "the %s log is in order again", kinds[id].name);
	log->complained = false;
	/* A reset that the read overtook has yet to make its entry. */
	if (id == NKA_LOG_CCR && overtook_a_reset(source, slot)) {
		nka_inquiry_failed(&log->inquiry, ktime_get());
		return;
	}
	log->clean_at = slot->since;
	log->inquiry = (struct nka_inquiry) {};
}

static void ccr_log_read(struct nka_assoc *source, struct nka_slot *slot, int status, u32 dw0)
{
	int entries = check_log(source, NKA_LOG_CCR, slot, status);
	const u8 *page = slot->command.buffer;
	struct nka_assoc *lost;
	enum nka_method proof;

	if (entries < 0)
		return;

	source->source.ccr_running = nka_ccr_operations(page, entries);
	source->source.ccr_crowded = false;
	for_each_kin(lost, source) {
		if (!was_clean_for(source, NKA_LOG_CCR, slot, lost))
			continue;
		proof = nka_ccr_logged(&lost->rescue.ccr, source->id,
				       &lost->facts.identity.instance, page, entries, slot->since,
				       ktime_get());
		if (proof)
			nka_recovery_proof(lost, proof, source->ctrl->instance);
	}
	note_age(source, NKA_LOG_CCR, slot, entries);
}

static void lhc_log_read(struct nka_assoc *source, struct nka_slot *slot, int status, u32 dw0)
{
	int entries = check_log(source, NKA_LOG_LHC, slot, status);
	struct nka_assoc *other;

	if (entries < 0)
		return;

	for_each_kin(other, source) {
		if (!can_speak_for(source, other) ||
		    !was_clean_for(source, NKA_LOG_LHC, slot, other) ||
		    !nka_lhc_names(slot->command.buffer, entries, &other->facts.identity.instance))
			continue;
		if (nka_assoc_usable(other))
			nka_log(other->ctrl, KERN_ERR,
				"nvme%d reports that this controller has lost contact with the host; disconnecting",
				source->ctrl->instance);
		else if (!other->life.loss)
			continue;
		other->rescue.ccr.reporter = source->id;
		nka_recovery_proof(other, NKA_METHOD_LHC, source->ctrl->instance);
	}
	note_age(source, NKA_LOG_LHC, slot, entries);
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

/* Returns whether a command has been queued. One in flight gets NKA_PATIENCE_MS. */
bool nka_source_read(struct nka_assoc *source, enum nka_log_id id, ktime_t now)
{
	bool list = id == NKA_LOG_LHC && nka_source_offers_lhc(source) == NKA_SUPPORT_ASK;
	struct nka_slot *slot = nka_slot_get_or_spare(source, kinds[id].slot, now);
	struct nka_source_log *log = &source->source.logs[id];
	u32 pause_ms = log->awaited ? NKA_PATIENCE_MS : NKA_LOG_POLL_MS;
	u8 lid = list ? NKA_LID_LIST : kinds[id].lid;
	struct nka_command *command;

	if (!may_have(source, id) || !slot || now < log->asked_at + ms_to_ktime(pause_ms))
		return false;
	command = nka_slot_queue(slot, nvme_admin_get_log_page,
				 list ? log_list_read : kinds[id].done, now);
	command->bytes = list ? NKA_LOG_LIST_BYTES : NKA_PAGE_BYTES;
	command->sqe.common.cdw10 = cpu_to_le32(nka_encode_get_log(lid, command->bytes));
	/* A timeout would take down a path that is otherwise healthy. */
	command->timeout_ms = NKA_NO_TIMEOUT;
	*clean_when_asked(source, id, slot) = log->clean_at;
	log->asked_at = now;
	log->awaited = true;
	nka_inquiry_asked(&log->inquiry, now);
	return true;
}

static bool needs_cleaning(struct nka_assoc *source, enum nka_log_id id)
{
	struct nka_assoc *other;

	if (!may_have(source, id))
		return false;
	for_each_kin(other, source)
		if (!is_clean_for(source, id, other) && nka_is_source_for(source, other) &&
		    (nka_assoc_working(other) || nka_life_waiting(&other->life)))
			return true;
	return false;
}

static ktime_t clean(struct nka_assoc *source, enum nka_log_id id, ktime_t now)
{
	struct nka_source_log *log = &source->source.logs[id];

	if (!needs_cleaning(source, id))
		return KTIME_MAX;
	if (now < log->inquiry.due)
		return log->inquiry.due;
	if (log->awaited && !log->complained) {
		log->complained = true;
		nka_warn(source->ctrl, "cannot read the %s log: no answer", kinds[id].name);
	}
	if (nka_source_read(source, id, now))
		return log->inquiry.due;
	return now + ms_to_ktime(log->awaited ? NKA_PATIENCE_MS : NKA_LOG_POLL_MS);
}

ktime_t nka_source_poll(struct nka_ctrl *ctrl, ktime_t now)
{
	struct nka_assoc *assoc = ctrl->assoc, *other;
	bool needs_sources;

	if (!nka_assoc_usable(assoc) || !ctrl->family)
		return KTIME_MAX;
	needs_sources = nka_instance_known(&assoc->facts.identity.instance) &&
			nka_wants_fast_recovery(ctrl);
	if (needs_sources && !assoc->source.introduced) {
		for_each_kin(other, assoc)
			nka_ctrl_kick(other->ctrl);
	}
	assoc->source.introduced = needs_sources;
	return min(clean(assoc, NKA_LOG_CCR, now), clean(assoc, NKA_LOG_LHC, now));
}
