// SPDX-License-Identifier: GPL-2.0
/*
 * Fast recovery: has a surviving controller of the subsystem reset a lost one, or
 * sees that another instance has replaced it. The timed wait runs on regardless, and
 * only proof changes it. A lost association that finds no source does not look again:
 * it becomes a seeker, and a source takes it up once it has room.
 */
#include <trace/events/nvme_keepalive.h>

#include "ccr_send.h"
#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "log_read.h"

/* For an ordinary reset or delete to be confirmed by the controller itself. */
#define CONFIRM_GRACE_MS	25

static struct nka_source_reset *reset_in(struct nka_assoc *source, struct nka_slot *slot)
{
	return &source->source.resets[nka_slot_is_spare(slot, NKA_SLOT_CCR)];
}

static void reset_completed(struct nka_assoc *source, struct nka_slot *slot, int status, u32 dw0)
{
	struct nka_source_reset *reset = reset_in(source, slot);
	struct nka_assoc *lost = nka_family_find(source->kin.family, reset->target);
	enum nka_method proof = NKA_METHOD_NONE;

	trace_nvme_keepalive_ccr_reply(source->ctrl->instance, reset->target.id, status, dw0);
	reset->target.id = 0;
	source->source.ccr_ended_at = ktime_get();
	if (status >= 0)
		source->ctrl->stats[NKA_STAT_CCR_SENT]++;
	if (status == NKA_SC_CCR_LOG_FULL || status == NKA_SC_CCR_LIMIT) {
		source->source.ccr_crowded = true;
		nka_log_owe(source, NKA_LOG_CCR);
	} else if (status > 0 && status != NKA_SC_CCR_IN_PROGRESS) {
		nka_warn(source->ctrl, "Cross-Controller Reset failed with %s (status 0x%03x)",
			 nka_status_words(status), status);
	}
	if (status == NVME_SC_INVALID_OPCODE)
		source->source.logs[NKA_LOG_CCR].support = NKA_SUPPORT_NO;
	if (!lost)
		return;

	if (status < 0)
		nka_ccr_not_sent(&lost->rescue.ccr, source->id, ktime_get());
	else
		proof = nka_ccr_completed(&lost->rescue.ccr, source->id, status, dw0, ktime_get());
	if (proof)
		nka_recovery_proof(lost, proof, source->ctrl->instance);
	nka_ctrl_kick(lost->ctrl);
}

static bool has_operation(const struct nka_source *source, u32 id)
{
	int i;

	for (i = 0; i < source->nr_operations; i++)
		if (source->operations[i].id == id)
			return true;
	return false;
}

static void send_reset(struct nka_assoc *source, struct nka_assoc *lost, ktime_t now)
{
	const struct nka_instance *instance = &lost->facts.identity.instance;
	struct nka_slot *slot = nka_slot_get_or_spare(source, NKA_SLOT_CCR, now);
	struct nka_command *command = nka_slot_queue(slot, NKA_OPCODE_CCR, reset_completed, now);
	struct nka_kin_ref target = { lost->id, instance->cntlid };
	struct nka_ccr_dwords dwords = nka_encode_ccr(instance);

	command->sqe.common.cdw10 = cpu_to_le32(dwords.cdw10);
	command->sqe.common.cdw12 = cpu_to_le32(dwords.cdw12);
	command->sqe.common.cdw13 = cpu_to_le32(dwords.cdw13);
	command->timeout_ms = NKA_NO_TIMEOUT;
	*reset_in(source, slot) = (struct nka_source_reset) { target, instance->ciu };
	if (!has_operation(&source->source, lost->id))
		source->source.operations[source->source.nr_operations++] = target;

	nka_ccr_sent(&lost->rescue.ccr, source->id, now);
	nka_set_role(lost, NKA_ROLE_SEEKER, false);
	nka_move_to_the_end(source, NKA_ROLE_SOURCE);
	trace_nvme_keepalive_ccr_send(lost->ctrl->instance, lost->id, NKA_METHOD_CCR,
				      source->ctrl->instance);
}

/* Forgets those that are over. A source's log does not survive its association. */
static void review_operations(struct nka_assoc *source)
{
	bool gone = !nka_is_source(source) || !nka_source_offers_ccr(source);
	struct nka_kin_ref *operations = source->source.operations;
	int i, kept = 0;

	for (i = 0; i < source->source.nr_operations; i++) {
		struct nka_assoc *lost = nka_family_find(source->kin.family, operations[i]);

		if (!lost || !nka_life_waiting(&lost->life))
			continue;
		if (gone) {
			nka_ccr_source_lost(&lost->rescue.ccr, source->id);
			nka_ctrl_kick(lost->ctrl);
		}
		if (nka_ccr_awaits_log(&lost->rescue.ccr, source->id))
			operations[kept++] = operations[i];
	}
	source->source.nr_operations = kept;
}

/* The log may not show the latest operations yet, so ours are counted too. */
static bool has_room(struct nka_assoc *source, ktime_t now)
{
	unsigned int limit = min_t(unsigned int, source->facts.identity.ccrl, NKA_MAX_OPERATIONS);

	return nka_source_offers_ccr(source) && !nka_source_is_full(source) &&
	       source->source.nr_operations < limit &&
	       nka_slot_get_or_spare(source, NKA_SLOT_CCR, now);
}

/*
 * If so, a result for @lost would pass for one about the other. Answers can be
 * late, so the host cannot tell which of the two is the successor.
 */
static bool has_namesake(struct nka_assoc *lost)
{
	const struct nka_instance *instance = &lost->facts.identity.instance;
	struct nka_assoc *other;

	for (other = nka_first_kin(lost->kin.family, instance->cntlid); other;
	     other = nka_next_kin(other))
		if (other != lost &&
		    (other->life.state < NKA_LIFE_CLOSED || nka_life_waiting(&other->life)) &&
		    nka_instance_is(&other->facts.identity.instance, instance->cntlid,
				    instance->ciu))
			return true;
	return false;
}

static bool needs_proof(struct nka_assoc *lost)
{
	return nka_life_waiting(&lost->life) && !lost->life.wait.stopped_by && nka_is_subject(lost);
}

/* 0 if @source must not be asked about @lost now; otherwise, the higher the better. */
static unsigned int rank(struct nka_assoc *source, struct nka_assoc *lost, ktime_t now)
{
	bool same_domain = source->facts.identity.domain == lost->facts.identity.domain;
	unsigned int rank;

	if (!nka_is_source_for(source, lost) || !has_room(source, now))
		return 0;
	rank = nka_ccr_rank(&lost->rescue.ccr, source->id, source->kin.cntlid, now);
	if (!rank)
		return 0;
	return rank * NKA_CCR_MERITS + nka_ccr_merit(&source->route, &lost->route, same_domain);
}

struct choice {
	struct nka_assoc *source;
	unsigned int rank;
};

static void consider(struct choice *best, struct nka_assoc *source, struct nka_assoc *lost,
		     ktime_t now)
{
	struct choice this = { source, rank(source, lost, now) };

	if (this.rank > best->rank)
		*best = this;
}

/* One that the subsystem has named, in case it is further down the list */
static void consider_named(struct choice *best, u16 cntlid, struct nka_assoc *lost, ktime_t now)
{
	struct nka_assoc *source;

	for (source = nka_first_kin(lost->kin.family, cntlid); source;
	     source = nka_next_kin(source))
		consider(best, source, lost, now);
}

static struct nka_assoc *choose_source(struct nka_assoc *lost, ktime_t now)
{
	const struct nka_ccr *ccr = &lost->rescue.ccr;
	struct nka_family *family = lost->kin.family;
	unsigned int left = NKA_LOOK_AHEAD;
	struct choice best = {};
	struct nka_assoc *source;

	list_for_each_entry(source, &family->roles[NKA_ROLE_SOURCE], kin.roles[NKA_ROLE_SOURCE]) {
		consider(&best, source, lost, now);
		if (!--left)
			break;
	}
	if (!left && ccr->reporter)
		consider_named(&best, lost->rescue.reporter_cntlid, lost, now);
	if (!left && ccr->failed)
		consider_named(&best, ccr->alternate, lost, now);
	return best.source;
}

static ktime_t seek_source(struct nka_assoc *lost, ktime_t now)
{
	bool asked_for = lost->life.loss == NKA_LOSS_RESET || lost->life.loss == NKA_LOSS_DELETE;
	ktime_t not_before = lost->life.lost_at + ms_to_ktime(CONFIRM_GRACE_MS);
	struct nka_family *family = lost->kin.family;
	struct nka_assoc *source;

	if (!needs_proof(lost) || !nka_ccr_wants_a_source(&lost->rescue.ccr, now)) {
		nka_set_role(lost, NKA_ROLE_SEEKER, false);
		return needs_proof(lost) ? nka_ccr_next(&lost->rescue.ccr, now) : KTIME_MAX;
	}
	if (asked_for && nka_life_severing(&lost->life) && now < not_before)
		return not_before;

	source = choose_source(lost, now);
	if (source && !has_namesake(lost))
		send_reset(source, lost, now);
	else if (nka_set_role(lost, NKA_ROLE_SEEKER, true) && family->counts[NKA_ROLE_SEEKER] == 1)
		nka_family_tell_sources(family);
	return nka_ccr_next(&lost->rescue.ccr, now);
}

static void serve_seekers(struct nka_assoc *source, ktime_t now)
{
	struct nka_family *family = source->kin.family;
	unsigned int left = min_t(unsigned int, family->counts[NKA_ROLE_SEEKER], NKA_LOOK_AHEAD);

	while (left-- && has_room(source, now)) {
		struct nka_assoc *lost = list_first_entry(&family->roles[NKA_ROLE_SEEKER],
							  struct nka_assoc,
							  kin.roles[NKA_ROLE_SEEKER]);

		nka_move_to_the_end(lost, NKA_ROLE_SEEKER);
		if (needs_proof(lost) && rank(source, lost, now) && !has_namesake(lost)) {
			send_reset(source, lost, now);
			nka_ctrl_kick(lost->ctrl);
		}
	}
}

/*
 * Section 8.3.3. @later is known to be the later only if it was asked after the other
 * had answered, and is believed only if its Identify agrees with nvme-core's.
 */
static void end_if_replaced(struct nka_assoc *lost, struct nka_assoc *later)
{
	if (needs_proof(lost) && nka_is_subject(later) &&
	    (later->facts.core_known || later->facts.like_cores_last) &&
	    later->facts.identify_asked_at > lost->facts.identified_at &&
	    nka_instance_replaces(&later->facts.identity.instance, &lost->facts.identity.instance))
		nka_recovery_proof(lost, NKA_METHOD_NEW_INSTANCE, later->ctrl->instance);
}

static void compare_instances(struct nka_assoc *assoc)
{
	struct nka_assoc *other;

	for (other = nka_first_kin(assoc->kin.family, assoc->kin.cntlid); other;
	     other = nka_next_kin(other)) {
		end_if_replaced(assoc, other);
		end_if_replaced(other, assoc);
	}
}

/* For any association, as a source and as one that may be lost. */
ktime_t nka_rescue_poll(struct nka_assoc *assoc, ktime_t now)
{
	if (!assoc->kin.family)
		return KTIME_MAX;
	if (assoc->kin.family->counts[NKA_ROLE_WAITING] && nka_is_subject(assoc))
		compare_instances(assoc);
	review_operations(assoc);
	if (nka_has_role(assoc, NKA_ROLE_SOURCE))
		serve_seekers(assoc, now);
	return seek_source(assoc, now);
}

/* The methods that a loss could use now, one bit for each enum nka_method. */
unsigned long nka_rescue_methods(struct nka_ctrl *ctrl)
{
	struct nka_family *family = ctrl->assoc ? ctrl->assoc->kin.family : NULL;
	unsigned int left = NKA_LOOK_AHEAD;
	unsigned long methods = 0;
	struct nka_assoc *source;

	if (!family)
		return 0;
	list_for_each_entry(source, &family->roles[NKA_ROLE_SOURCE], kin.roles[NKA_ROLE_SOURCE]) {
		if (!left--)
			break;
		if (!nka_is_source_for(source, ctrl->assoc))
			continue;
		if (nka_source_offers_ccr(source))
			methods |= BIT(NKA_METHOD_CCR);
		if (nka_source_offers_lhc(source) == NKA_SUPPORT_YES)
			methods |= BIT(NKA_METHOD_LHC);
	}
	return methods;
}
