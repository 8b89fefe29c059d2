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
#include "new_instance.h"

/* For an ordinary reset or delete to be confirmed by the controller itself. */
#define CONFIRM_GRACE_MS	25

static struct nka_source_reset *reset_in(struct nka_assoc *source, struct nka_admin_cmd *cmd)
{
	return &source->as_source.resets[nka_admin_cmd_is_spare(cmd, NKA_CMD_CCR)];
}

static void reset_completed(struct nka_assoc *source, struct nka_admin_cmd *cmd, int status, u32 dw0)
{
	struct nka_source_reset *reset = reset_in(source, cmd);
	struct nka_assoc *lost = nka_subsys_find(source->member.subsys, reset->target);
	enum nka_method proof = NKA_METHOD_NONE;

	trace_nvme_keepalive_ccr_reply(source->ctrl->instance, reset->target.id, status, dw0);
	reset->target.id = 0;
	source->as_source.ccr_ended_at = ktime_get();
	if (status >= 0)
		source->ctrl->stats[NKA_STAT_CCR_SENT]++;
	if (status == NKA_SC_CCR_LOG_FULL || status == NKA_SC_CCR_LIMIT) {
		source->as_source.ccr_crowded = true;
		nka_log_request_read(source, NKA_LOG_CCR);
	} else if (status > 0 && status != NKA_SC_CCR_IN_PROGRESS) {
		nka_warn(source->ctrl, "Cross-Controller Reset failed with %s (status 0x%03x)",
			 nka_status_str(status), status);
	}
	if (status == NVME_SC_INVALID_OPCODE)
		source->as_source.logs[NKA_LOG_CCR].support = NKA_SUPPORT_NO;
	if (!lost)
		return;

	if (status < 0)
		nka_ccr_not_sent(&lost->ccr_send.ccr, source->id, ktime_get());
	else
		proof = nka_ccr_completed(&lost->ccr_send.ccr, source->id, status, dw0, ktime_get());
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
	const struct nka_instance *instance = &lost->params.id_ctrl.instance;
	struct nka_admin_cmd *cmd = nka_admin_cmd_get_or_spare(source, NKA_CMD_CCR, now);
	struct nka_admin_request *command = nka_admin_cmd_queue(cmd, NKA_OPCODE_CCR, reset_completed, now);
	struct nka_assoc_ref target = { lost->id, instance->cntlid };
	struct nka_ccr_dwords dwords = nka_encode_ccr(instance);

	command->sqe.common.cdw10 = cpu_to_le32(dwords.cdw10);
	command->sqe.common.cdw12 = cpu_to_le32(dwords.cdw12);
	command->sqe.common.cdw13 = cpu_to_le32(dwords.cdw13);
	command->timeout_ms = NKA_NO_TIMEOUT;
	*reset_in(source, cmd) = (struct nka_source_reset) { target, instance->ciu };
	if (!has_operation(&source->as_source, lost->id))
		source->as_source.operations[source->as_source.nr_operations++] = target;

	nka_ccr_sent(&lost->ccr_send.ccr, source->id, now);
	nka_set_role(lost, NKA_ROLE_CCR_PENDING, false);
	nka_role_move_tail(source, NKA_ROLE_SOURCE);
	trace_nvme_keepalive_ccr_send(lost->ctrl->instance, lost->id, NKA_METHOD_CCR,
				      source->ctrl->instance);
}

/* Forgets those that are over. A source's log does not survive its association. */
static void review_operations(struct nka_assoc *source)
{
	bool gone = !nka_is_source(source) || !nka_source_offers_ccr(source);
	struct nka_assoc_ref *operations = source->as_source.operations;
	int i, kept = 0;

	for (i = 0; i < source->as_source.nr_operations; i++) {
		struct nka_assoc *lost = nka_subsys_find(source->member.subsys, operations[i]);

		if (!lost || !nka_fsm_waiting(&lost->fsm))
			continue;
		if (gone) {
			nka_ccr_source_lost(&lost->ccr_send.ccr, source->id);
			nka_ctrl_kick(lost->ctrl);
		}
		if (nka_ccr_awaits_log(&lost->ccr_send.ccr, source->id))
			operations[kept++] = operations[i];
	}
	source->as_source.nr_operations = kept;
}

/* The log may not show the latest operations yet, so ours are counted too. */
static bool has_room(struct nka_assoc *source, ktime_t now)
{
	unsigned int limit = min_t(unsigned int, source->params.id_ctrl.ccrl, NKA_MAX_OPERATIONS);

	return nka_source_offers_ccr(source) && !nka_source_is_full(source) &&
	       source->as_source.nr_operations < limit &&
	       nka_admin_cmd_get_or_spare(source, NKA_CMD_CCR, now);
}

/*
 * If so, a result for @lost would pass for one about the other. Answers can be
 * late, so the host cannot tell which of the two is the successor.
 */
static bool has_duplicate_cntlid_and_ciu(struct nka_assoc *lost)
{
	const struct nka_instance *instance = &lost->params.id_ctrl.instance;
	struct nka_assoc *other;

	for (other = nka_first_with_cntlid(lost->member.subsys, instance->cntlid); other;
	     other = nka_next_with_cntlid(other))
		if (other != lost &&
		    (other->fsm.state < NKA_ASSOC_CLOSED || nka_fsm_waiting(&other->fsm)) &&
		    nka_instance_is(&other->params.id_ctrl.instance, instance->cntlid,
				    instance->ciu))
			return true;
	return false;
}

/* 0 if @source must not be asked about @lost now; otherwise, the higher the better. */
static unsigned int rank(struct nka_assoc *source, struct nka_assoc *lost, ktime_t now)
{
	bool same_domain = source->params.id_ctrl.domain == lost->params.id_ctrl.domain;
	unsigned int rank;

	if (!nka_is_source_for(source, lost) || !has_room(source, now))
		return 0;
	rank = nka_ccr_rank(&lost->ccr_send.ccr, source->id, source->member.cntlid, now);
	if (!rank)
		return 0;
	return rank * NKA_CCR_ROUTE_SCORES + nka_ccr_route_score(&source->route, &lost->route, same_domain);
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

	for (source = nka_first_with_cntlid(lost->member.subsys, cntlid); source;
	     source = nka_next_with_cntlid(source))
		consider(best, source, lost, now);
}

static struct nka_assoc *choose_source(struct nka_assoc *lost, ktime_t now)
{
	const struct nka_ccr *ccr = &lost->ccr_send.ccr;
	struct nka_subsys *subsys = lost->member.subsys;
	unsigned int left = NKA_LOOK_AHEAD;
	struct choice best = {};
	struct nka_assoc *source;

	list_for_each_entry(source, &subsys->roles[NKA_ROLE_SOURCE], member.roles[NKA_ROLE_SOURCE]) {
		consider(&best, source, lost, now);
		if (!--left)
			break;
	}
	if (!left && ccr->reporter)
		consider_named(&best, lost->ccr_send.reporter_cntlid, lost, now);
	if (!left && ccr->failed)
		consider_named(&best, ccr->alternate, lost, now);
	return best.source;
}

static ktime_t seek_source(struct nka_assoc *lost, ktime_t now)
{
	bool asked_for = lost->fsm.loss == NKA_LOSS_RESET || lost->fsm.loss == NKA_LOSS_DELETE;
	ktime_t not_before = lost->fsm.lost_at + ms_to_ktime(CONFIRM_GRACE_MS);
	struct nka_subsys *subsys = lost->member.subsys;
	struct nka_assoc *source;

	if (!nka_needs_proof(lost) || !nka_ccr_wants_a_source(&lost->ccr_send.ccr, now)) {
		nka_set_role(lost, NKA_ROLE_CCR_PENDING, false);
		return nka_needs_proof(lost) ? nka_ccr_next(&lost->ccr_send.ccr, now) : KTIME_MAX;
	}
	if (asked_for && nka_fsm_disconnecting(&lost->fsm) && now < not_before)
		return not_before;

	source = choose_source(lost, now);
	if (source && !has_duplicate_cntlid_and_ciu(lost))
		send_reset(source, lost, now);
	else if (nka_set_role(lost, NKA_ROLE_CCR_PENDING, true) && subsys->counts[NKA_ROLE_CCR_PENDING] == 1)
		nka_subsys_kick_sources(subsys);
	return nka_ccr_next(&lost->ccr_send.ccr, now);
}

static void send_pending_ccrs(struct nka_assoc *source, ktime_t now)
{
	struct nka_subsys *subsys = source->member.subsys;
	unsigned int left = min_t(unsigned int, subsys->counts[NKA_ROLE_CCR_PENDING], NKA_LOOK_AHEAD);

	while (left-- && has_room(source, now)) {
		struct nka_assoc *lost = list_first_entry(&subsys->roles[NKA_ROLE_CCR_PENDING],
							  struct nka_assoc,
							  member.roles[NKA_ROLE_CCR_PENDING]);

		nka_role_move_tail(lost, NKA_ROLE_CCR_PENDING);
		if (nka_needs_proof(lost) && rank(source, lost, now) && !has_duplicate_cntlid_and_ciu(lost)) {
			send_reset(source, lost, now);
			nka_ctrl_kick(lost->ctrl);
		}
	}
}

/* For any association, as a source and as one that may be lost. */
ktime_t nka_ccr_send_run(struct nka_assoc *assoc, ktime_t now)
{
	if (!assoc->member.subsys)
		return KTIME_MAX;
	if (assoc->member.subsys->counts[NKA_ROLE_WAITING] && nka_can_be_impacted(assoc))
		nka_compare_instances(assoc);
	review_operations(assoc);
	if (nka_has_role(assoc, NKA_ROLE_SOURCE))
		send_pending_ccrs(assoc, now);
	return seek_source(assoc, now);
}

/* The methods that a loss could use now, one bit for each enum nka_method. */
unsigned long nka_fast_recovery_methods(struct nka_ctrl *ctrl)
{
	struct nka_subsys *subsys = ctrl->assoc ? ctrl->assoc->member.subsys : NULL;
	unsigned int left = NKA_LOOK_AHEAD;
	unsigned long methods = 0;
	struct nka_assoc *source;

	if (!subsys)
		return 0;
	list_for_each_entry(source, &subsys->roles[NKA_ROLE_SOURCE], member.roles[NKA_ROLE_SOURCE]) {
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
