// SPDX-License-Identifier: GPL-2.0
/*
 * Fast recovery: asks the surviving controllers of a subsystem for proof about
 * a lost one. The timed wait runs on regardless, and only proof changes it.
 * The logs are polled: an uncleared notice would hold back nvme-core's own.
 */
#include <trace/events/nvme_keepalive.h>

#include "assoc.h"
#include "family.h"
#include "report.h"
#include "rescue.h"

#define SOURCELESS_POLL_MS	100
/* For the logs to name a source before one is chosen. */
#define LHC_HEAD_START_MS	5
/* For an ordinary reset or delete to be confirmed by the controller itself. */
#define CONFIRM_GRACE_MS	25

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

		if (!nka_assoc_working(source) || !nka_source_offers_ccr(source))
			nka_ccr_source_lost(ccr, ccr->attempts[i].source);
	}
}

static struct nka_source_reset *reset_in(struct nka_assoc *source, struct nka_slot *slot)
{
	return &source->source.resets[nka_slot_is_spare(slot, NKA_SLOT_CCR)];
}

static void reset_completed(struct nka_assoc *source, struct nka_slot *slot, int status, u32 dw0)
{
	struct nka_source_reset *reset = reset_in(source, slot);
	struct nka_assoc *lost = find_kin(source, reset->target);
	enum nka_method proof;

	trace_nvme_keepalive_ccr_reply(source->ctrl->instance, reset->target, status, dw0);
	reset->target = 0;
	source->source.ccr_ended_at = ktime_get();
	if (status >= 0)
		source->ctrl->stats[NKA_STAT_CCR_SENT]++;
	if (status == NKA_SC_CCR_LOG_FULL || status == NKA_SC_CCR_LIMIT)
		source->source.ccr_crowded = true;
	else if (status > 0 && status != NKA_SC_CCR_IN_PROGRESS)
		nka_warn(source->ctrl, "Cross-Controller Reset failed with %s (status 0x%03x)",
			 nka_status_words(status), status);
	if (status == NVME_SC_INVALID_OPCODE)
		source->source.logs[NKA_LOG_CCR].support = NKA_SUPPORT_NO;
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
	struct nka_ccr_dwords dwords = nka_encode_ccr(&lost->facts.identity.instance);
	struct nka_slot *slot = nka_slot_get_or_spare(source, NKA_SLOT_CCR, now);
	struct nka_command *command = nka_slot_queue(slot, NKA_OPCODE_CCR, reset_completed, now);

	command->sqe.common.cdw10 = cpu_to_le32(dwords.cdw10);
	command->sqe.common.cdw12 = cpu_to_le32(dwords.cdw12);
	command->sqe.common.cdw13 = cpu_to_le32(dwords.cdw13);
	command->timeout_ms = NKA_NO_TIMEOUT;
	reset_in(source, slot)->target = lost->id;
	reset_in(source, slot)->instance = lost->facts.identity.instance;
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
	return ours < source->facts.identity.ccrl;
}

static bool log_says_full(const struct nka_assoc *source)
{
	return source->source.ccr_crowded ||
	       source->source.ccr_running >= source->facts.identity.ccrl;
}

static void read_logs(struct nka_assoc *source, struct nka_assoc *lost, ktime_t now)
{
	if (!lost->life.wait.noticed_by)
		nka_source_read(source, NKA_LOG_LHC, now);
	if (nka_ccr_awaits_log(&lost->rescue.ccr, source->id) || log_says_full(source))
		nka_source_read(source, NKA_LOG_CCR, now);
}

/*
 * If so, a result for @lost would pass for one about the other. Answers can be
 * late, so the host cannot tell which of the two is the successor.
 */
static bool has_namesake(struct nka_assoc *lost)
{
	const struct nka_instance *instance = &lost->facts.identity.instance;
	struct nka_assoc *other;

	for_each_kin(other, lost)
		if (other != lost &&
		    (other->life.state < NKA_LIFE_CLOSED || nka_life_waiting(&other->life)) &&
		    nka_instance_is(&other->facts.identity.instance, instance->cntlid,
				    instance->ciu))
			return true;
	return false;
}

static unsigned int rank(struct nka_assoc *source, struct nka_assoc *lost, ktime_t now)
{
	if (!nka_source_offers_ccr(source) || log_says_full(source) ||
	    !nka_slot_get_or_spare(source, NKA_SLOT_CCR, now))
		return 0;
	return nka_ccr_rank(&lost->rescue.ccr, source->id, source->facts.identity.instance.cntlid,
			    now);
}

ktime_t nka_rescue_poll(struct nka_assoc *lost, ktime_t now)
{
	bool asked_for = lost->life.loss == NKA_LOSS_RESET || lost->life.loss == NKA_LOSS_DELETE;
	ktime_t not_before = lost->life.lost_at + ms_to_ktime(CONFIRM_GRACE_MS);
	bool any_source = false, any_lhc = false;
	struct nka_assoc *source, *best = NULL;
	unsigned int best_rank = 0;

	if (!nka_life_waiting(&lost->life) || !nka_instance_known(&lost->facts.identity.instance) ||
	    !nka_wants_fast_recovery(lost->ctrl) || !lost->ctrl->family)
		return KTIME_MAX;
	if (asked_for && nka_life_severing(&lost->life) && now < not_before)
		return not_before;
	if (!lost->rescue.since)
		lost->rescue.since = now;

	forget_lost_sources(lost);
	for_each_kin(source, lost) {
		unsigned int source_rank;

		if (!nka_is_source_for(source, lost))
			continue;
		any_source = true;
		any_lhc |= nka_source_offers_lhc(source) != NKA_SUPPORT_NO;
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
	if (best && !has_namesake(lost))
		send_reset(best, lost, now);
	return now + ms_to_ktime(any_source ? NKA_LOG_POLL_MS : SOURCELESS_POLL_MS);
}

/* The methods that a loss could use now, one bit for each enum nka_method. */
unsigned long nka_rescue_methods(struct nka_ctrl *ctrl)
{
	unsigned long methods = 0;
	struct nka_assoc *source;

	if (!ctrl->assoc || !ctrl->family)
		return 0;
	for_each_kin(source, ctrl->assoc) {
		if (!nka_is_source_for(source, ctrl->assoc))
			continue;
		if (nka_source_offers_ccr(source))
			methods |= BIT(NKA_METHOD_CCR);
		if (nka_source_offers_lhc(source) == NKA_SUPPORT_YES)
			methods |= BIT(NKA_METHOD_LHC);
	}
	return methods;
}
