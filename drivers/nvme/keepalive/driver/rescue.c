// SPDX-License-Identifier: GPL-2.0
/*
 * Fast recovery: asks the surviving controllers of a subsystem for proof about
 * a lost one. The timed wait runs on regardless, and only proof changes it.
 *
 * Reading either log removes entries, so each source has one read of each in
 * flight, and what it brings is shown to every association of the subsystem.
 * The logs are polled: an uncleared notice would hold back nvme-core's own.
 */
#include <trace/events/nvme_keepalive.h>

#include "assoc.h"
#include "family.h"
#include "report.h"
#include "rescue.h"

#define POLL_MS			10
#define SOURCELESS_POLL_MS	100
/* For the logs to name a source before one is chosen. */
#define LHC_HEAD_START_MS	5
/* For an ordinary reset or delete to be confirmed by the controller itself. */
#define CONFIRM_GRACE_MS	25

static bool wants_fast_recovery(const struct nka_ctrl *ctrl)
{
	return ctrl->settings[NKA_SETTING_RECOVERY] == NKA_RECOVERY_AUTO;
}

/* For the family of a controller that has one. */
#define for_each_kin(each, assoc) list_for_each_entry(each, &(assoc)->ctrl->family->assocs, kin)

static bool can_speak_for(struct nka_assoc *source, struct nka_assoc *other)
{
	const struct nka_instance *instance = &other->setup.identity.instance;

	return source->setup.identity.instance.cntlid != instance->cntlid &&
	       nka_instance_known(instance) && wants_fast_recovery(other->ctrl);
}

static bool is_source_for(struct nka_assoc *source, struct nka_assoc *lost)
{
	return nka_assoc_usable(source) && source->setup.identified &&
	       wants_fast_recovery(source->ctrl) && can_speak_for(source, lost);
}

static bool offers_ccr(const struct nka_assoc *source)
{
	return source->setup.identity.ccrl && !source->rescue.ccr_unsupported;
}

static enum nka_support offers_lhc(const struct nka_assoc *source)
{
	const struct nka_identity *identity = &source->setup.identity;

	if (source->rescue.lhc != NKA_SUPPORT_ASK)
		return source->rescue.lhc;
	if (identity->lhc_notices)
		return NKA_SUPPORT_YES;
	return identity->lists_logs ? NKA_SUPPORT_ASK : NKA_SUPPORT_NO;
}

static bool means_unsupported(int status)
{
	return status == NVME_SC_INVALID_OPCODE || status == NVME_SC_INVALID_FIELD ||
	       status == NVME_SC_INVALID_LOG_PAGE;
}

/* The number of entries, or a negative number if there is no log to believe. */
static int check_log(struct nka_assoc *source, struct nka_slot *slot, int status, const char *name)
{
	int entries = status ? -EIO : nka_log_entries(slot->command.buffer);

	trace_nvme_keepalive_log(source->ctrl->instance, slot->command.sqe.get_log_page.lid, status,
				 entries);
	if (status > 0)
		nka_warn(source->ctrl, "cannot read the %s log: %s (status 0x%03x)", name,
			 nka_status_words(status), status);
	else if (entries == -EBADMSG)
		nka_warn(source->ctrl, "ignoring a malformed %s log", name);
	return entries;
}

static void ccr_log_read(struct nka_assoc *source, struct nka_slot *slot, int status, u32 dw0)
{
	int entries = check_log(source, slot, status, "Cross-Controller Reset");
	struct nka_assoc *lost;
	enum nka_method proof;

	if (means_unsupported(status))
		source->rescue.ccr_unsupported = true;
	if (entries < 0)
		return;

	source->rescue.ccr_running = nka_ccr_operations(slot->command.buffer, entries);
	source->rescue.ccr_crowded = false;
	for_each_kin(lost, source) {
		proof = nka_ccr_logged(&lost->rescue.ccr, source->id,
				       &lost->setup.identity.instance, slot->command.buffer,
				       entries, slot->since, ktime_get());
		if (proof)
			nka_recovery_proof(lost, proof, source->ctrl->instance);
	}
}

static void lhc_log_read(struct nka_assoc *source, struct nka_slot *slot, int status, u32 dw0)
{
	int entries = check_log(source, slot, status, "Lost Host Communication");
	struct nka_assoc *other;

	if (means_unsupported(status))
		source->rescue.lhc = NKA_SUPPORT_NO;
	if (entries <= 0)
		return;

	for_each_kin(other, source) {
		if (!can_speak_for(source, other) ||
		    !nka_lhc_names(slot->command.buffer, entries, &other->setup.identity.instance))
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
}

static void log_list_read(struct nka_assoc *source, struct nka_slot *slot, int status, u32 dw0)
{
	if (status >= 0)
		source->rescue.lhc = !status && nka_log_listed(slot->command.buffer, NKA_LID_LHC) ?
				     NKA_SUPPORT_YES : NKA_SUPPORT_NO;
}

static void read_log(struct nka_assoc *source, enum nka_slot_id id, u8 lid, nka_done_fn *done,
		     ktime_t now)
{
	struct nka_slot *slot = nka_slot_get(source, id, now);
	struct nka_command *command;

	if (!slot || now < slot->since + ms_to_ktime(POLL_MS))
		return;
	command = nka_slot_queue(slot, nvme_admin_get_log_page, done, now);
	command->bytes = lid == NKA_LID_LIST ? NKA_LOG_LIST_BYTES : NKA_PAGE_BYTES;
	command->sqe.common.cdw10 = cpu_to_le32(nka_encode_get_log(lid, command->bytes));
	/* A timeout would take down a path that is otherwise healthy. */
	command->timeout_ms = NKA_NO_TIMEOUT;
}

static struct nka_assoc *find_kin(struct nka_assoc *of, u32 id)
{
	struct nka_assoc *assoc;

	for_each_kin(assoc, of)
		if (assoc->id == id)
			return assoc;
	return NULL;
}

/* A source's log does not survive its association. */
static void forget_lost_sources(struct nka_assoc *lost)
{
	struct nka_ccr *ccr = &lost->rescue.ccr;
	unsigned int i;

	for (i = 0; i < ccr->nr_attempts; i++) {
		struct nka_assoc *source = find_kin(lost, ccr->attempts[i].source);

		if (!nka_assoc_working(source) || !offers_ccr(source))
			nka_ccr_source_lost(ccr, ccr->attempts[i].source);
	}
}

static void reset_completed(struct nka_assoc *source, struct nka_slot *slot, int status, u32 dw0)
{
	struct nka_assoc *lost = find_kin(source, source->rescue.ccr_target);
	enum nka_method proof;

	trace_nvme_keepalive_ccr_reply(source->ctrl->instance, source->rescue.ccr_target, status,
				       dw0);
	if (status >= 0)
		source->ctrl->stats[NKA_STAT_CCR_SENT]++;
	if (status == NKA_SC_CCR_LOG_FULL || status == NKA_SC_CCR_LIMIT)
		source->rescue.ccr_crowded = true;
	else if (status > 0 && status != NKA_SC_CCR_IN_PROGRESS)
		nka_warn(source->ctrl, "Cross-Controller Reset failed with %s (status 0x%03x)",
			 nka_status_words(status), status);
	if (status == NVME_SC_INVALID_OPCODE)
		source->rescue.ccr_unsupported = true;
	if (!lost)
		return;

	if (status < 0) {
		nka_ccr_not_sent(&lost->rescue.ccr, source->id, ktime_get());
		return;
	}
	proof = nka_ccr_completed(&lost->rescue.ccr, source->id, status, dw0, ktime_get());
	if (proof)
		nka_recovery_proof(lost, proof, source->ctrl->instance);
	nka_ctrl_kick(lost->ctrl);
}

static void send_reset(struct nka_assoc *source, struct nka_assoc *lost, ktime_t now)
{
	struct nka_ccr_dwords dwords = nka_encode_ccr(&lost->setup.identity.instance);
	struct nka_slot *slot = nka_slot_get(source, NKA_SLOT_CCR, now);
	struct nka_command *command = nka_slot_queue(slot, NKA_OPCODE_CCR, reset_completed, now);

	command->sqe.common.cdw10 = cpu_to_le32(dwords.cdw10);
	command->sqe.common.cdw12 = cpu_to_le32(dwords.cdw12);
	command->sqe.common.cdw13 = cpu_to_le32(dwords.cdw13);
	command->timeout_ms = NKA_NO_TIMEOUT;
	source->rescue.ccr_target = lost->id;
	nka_ccr_sent(&lost->rescue.ccr, source->id, now);
	trace_nvme_keepalive_ccr_send(lost->ctrl->instance, lost->id, NKA_METHOD_CCR,
				      source->ctrl->instance);
}

/* The log may not show the latest operations yet, so ours are counted too. */
static bool within_limit(struct nka_assoc *source)
{
	unsigned int ours = 0;
	struct nka_assoc *lost;

	for_each_kin(lost, source)
		ours += nka_life_waiting(&lost->life) &&
			nka_ccr_awaits_log(&lost->rescue.ccr, source->id);
	return ours < source->setup.identity.ccrl;
}

static bool log_says_full(const struct nka_assoc *source)
{
	return source->rescue.ccr_crowded ||
	       source->rescue.ccr_running >= source->setup.identity.ccrl;
}

static void read_logs(struct nka_assoc *source, struct nka_assoc *lost, ktime_t now)
{
	if (offers_lhc(source) == NKA_SUPPORT_ASK)
		read_log(source, NKA_SLOT_LHC_LOG, NKA_LID_LIST, log_list_read, now);
	else if (offers_lhc(source) == NKA_SUPPORT_YES && !lost->life.wait.noticed_by)
		read_log(source, NKA_SLOT_LHC_LOG, NKA_LID_LHC, lhc_log_read, now);

	if (offers_ccr(source) &&
	    (nka_ccr_awaits_log(&lost->rescue.ccr, source->id) || log_says_full(source)))
		read_log(source, NKA_SLOT_CCR_LOG, NKA_LID_CCR, ccr_log_read, now);
}

static unsigned int rank(struct nka_assoc *source, struct nka_assoc *lost, ktime_t now)
{
	if (!offers_ccr(source) || log_says_full(source) ||
	    !nka_slot_get(source, NKA_SLOT_CCR, now))
		return 0;
	return nka_ccr_rank(&lost->rescue.ccr, source->id, source->setup.identity.instance.cntlid,
			    now);
}

ktime_t nka_rescue_poll(struct nka_assoc *lost, ktime_t now)
{
	bool asked_for = lost->life.loss == NKA_LOSS_RESET || lost->life.loss == NKA_LOSS_DELETE;
	ktime_t not_before = lost->life.lost_at + ms_to_ktime(CONFIRM_GRACE_MS);
	bool any_source = false, any_lhc = false;
	struct nka_assoc *source, *best = NULL;
	unsigned int best_rank = 0;

	if (!nka_life_waiting(&lost->life) || !nka_instance_known(&lost->setup.identity.instance) ||
	    !wants_fast_recovery(lost->ctrl) || !lost->ctrl->family)
		return KTIME_MAX;
	if (asked_for && nka_life_severing(&lost->life) && now < not_before)
		return not_before;
	if (!lost->rescue.since)
		lost->rescue.since = now;

	forget_lost_sources(lost);
	for_each_kin(source, lost) {
		unsigned int source_rank;

		if (!is_source_for(source, lost))
			continue;
		any_source = true;
		any_lhc |= offers_lhc(source) != NKA_SUPPORT_NO;
		read_logs(source, lost, now);
		source_rank = rank(source, lost, now);
		if (source_rank > best_rank && within_limit(source)) {
			best = source;
			best_rank = source_rank;
		}
	}

	not_before = lost->rescue.since + ms_to_ktime(LHC_HEAD_START_MS);
	if (best && any_lhc && !lost->rescue.ccr.reporter && now < not_before)
		return not_before;
	if (best)
		send_reset(best, lost, now);
	return now + ms_to_ktime(any_source ? POLL_MS : SOURCELESS_POLL_MS);
}

/* The methods that a loss could use now, one bit for each enum nka_method. */
unsigned long nka_rescue_methods(struct nka_ctrl *ctrl)
{
	unsigned long methods = 0;
	struct nka_assoc *source;

	if (!ctrl->assoc || !ctrl->family)
		return 0;
	for_each_kin(source, ctrl->assoc) {
		if (!is_source_for(source, ctrl->assoc))
			continue;
		if (offers_ccr(source))
			methods |= BIT(NKA_METHOD_CCR);
		if (offers_lhc(source) == NKA_SUPPORT_YES)
			methods |= BIT(NKA_METHOD_LHC);
	}
	return methods;
}
