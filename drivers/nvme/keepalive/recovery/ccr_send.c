// SPDX-License-Identifier: GPL-2.0
/*
 * Chooses a source for each impacted association, and sends a Cross-Controller Reset command to
 * that source.
 */

/**
 * DOC: Sending a Cross-Controller Reset
 *
 * A Cross-Controller Reset (CCR) command asks a working controller, the *source*, to reset a
 * controller of the same subsystem that the host has lost, the *impacted* controller (sections
 * 5.4.3 and 9.6.2.2). A successful reset proves that the impacted controller has stopped, and ends
 * its recovery wait. The timed wait keeps running meanwhile, so a reset that fails costs no time.
 *
 * An *operation* is a reset that a source has been asked for and whose result is not yet known. A
 * source runs no more operations at once than its Cross-Controller Reset Limit (CCRL).
 *
 * 1. Once an association is waiting, its work item calls choose_source(). protocol/ccr.c ranks the
 *    candidates, and decides when a further source may be asked.
 * 2. queue_ccr_cmd() queues the command on the chosen source's admin queue.
 * 3. If the reset has succeeded at once, ccr_cmd_done() reports the proof. If the reset is still
 *    running, its result appears in the source's CCR log page, and log_entries.c finds the result
 *    there.
 *
 * If no source can be asked in step 1, the impacted association gets NKA_ROLE_CCR_PENDING and does
 * not poll for a source. Instead, each source that has room takes associations from the list for
 * that role, in send_pending_ccrs(). A subsystem can have a thousand associations, so
 * choose_source() and send_pending_ccrs() each stop after NKA_LOOK_AHEAD candidates.
 *
 * Every function here runs under nka_lock.
 */
#include <trace/events/nvme_keepalive.h>

#include "ccr_send.h"
#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "log_read.h"
#include "new_instance.h"

/*
 * During an orderly reset or delete, the controller gets this long to confirm by itself that it has
 * stopped. Only then is a Cross-Controller Reset sent for that controller.
 */
#define CONFIRM_GRACE_MS	25

/*
 * Returns the struct nka_source_reset that goes with @cmd, which is the entry NKA_CMD_CCR or
 * NKA_CMD_CCR_SPARE of nka_ctrl.admin_cmds.
 */
static struct nka_source_reset *reset_state_of(struct nka_assoc *source, struct nka_admin_cmd *cmd)
{
	return &source->as_source.resets[nka_admin_cmd_is_spare(cmd, NKA_CMD_CCR)];
}

/*
 * Handles the completion of a Cross-Controller Reset command. A negative @status means that the
 * command was lost or never sent. The impacted association may have been freed meanwhile.
 */
static void ccr_cmd_done(struct nka_assoc *source, struct nka_admin_cmd *cmd, int status, u32 dw0)
{
	struct nka_source_reset *reset = reset_state_of(source, cmd);
	struct nka_assoc *impacted = nka_subsys_find(source->member.subsys, reset->impacted);
	enum nka_method proof = NKA_METHOD_NONE;

	trace_nvme_keepalive_ccr_reply(source->ctrl->instance, reset->impacted.id, status, dw0);
	reset->impacted.id = 0;
	source->as_source.ccr_ended_at = ktime_get();
	if (status >= 0)
		source->ctrl->stats[NKA_STAT_CCR_SENT]++;
	if (status == NKA_SC_CCR_LOG_FULL || status == NKA_SC_CCR_LIMIT) {
		source->as_source.ccr_no_room = true;
		/*
		 * Read the CCR log page. That removes the entries of finished resets, which makes
		 * room, and shows how many resets still run.
		 */
		nka_log_request_read(source, NKA_LOG_CCR);
	} else if (status > 0 && status != NKA_SC_CCR_IN_PROGRESS) {
		nka_warn(source->ctrl, "Cross-Controller Reset failed with %s (status 0x%03x)",
			 nka_status_str(status), status);
	}
	if (status == NVME_SC_INVALID_OPCODE)
		source->as_source.logs[NKA_LOG_CCR].support = NKA_SUPPORT_NO;
	if (!impacted)
		return;

	if (status < 0)
		nka_ccr_no_completion(&impacted->ccr_send.ccr, source->id, ktime_get());
	else
		proof = nka_ccr_completed(&impacted->ccr_send.ccr, source->id, status, dw0,
					  ktime_get());
	if (proof)
		nka_recovery_proof(impacted, proof, source->ctrl->instance);
	nka_ctrl_kick(impacted->ctrl);
}

static bool has_operation(const struct nka_source *source, u32 id)
{
	int i;

	for (i = 0; i < source->nr_operations; i++)
		if (source->operations[i].id == id)
			return true;
	return false;
}

/*
 * Asks @source to reset the controller of @impacted. rank_source() must have returned a nonzero
 * score for the two, which ensures that @source has room for the command.
 */
static void queue_ccr_cmd(struct nka_assoc *source, struct nka_assoc *impacted, ktime_t now)
{
	const struct nka_instance *instance = &impacted->params.id_ctrl.instance;
	struct nka_admin_cmd *cmd = nka_admin_cmd_get_or_spare(source, NKA_CMD_CCR, now);
	struct nka_admin_request *command =
		nka_admin_cmd_queue(cmd, NKA_OPCODE_CCR, ccr_cmd_done, now);
	struct nka_assoc_ref ref = { impacted->id, instance->cntlid };
	struct nka_ccr_dwords dwords = nka_encode_ccr(instance);

	command->sqe.common.cdw10 = cpu_to_le32(dwords.cdw10);
	command->sqe.common.cdw12 = cpu_to_le32(dwords.cdw12);
	command->sqe.common.cdw13 = cpu_to_le32(dwords.cdw13);
	command->timeout_ms = NKA_NO_TIMEOUT;
	*reset_state_of(source, cmd) = (struct nka_source_reset) { ref, instance->ciu };
	if (!has_operation(&source->as_source, impacted->id))
		source->as_source.operations[source->as_source.nr_operations++] = ref;

	nka_ccr_sent(&impacted->ccr_send.ccr, source->id, now);
	nka_set_role(impacted, NKA_ROLE_CCR_PENDING, false);
	nka_role_move_tail(source, NKA_ROLE_SOURCE);
	trace_nvme_keepalive_ccr_send(impacted->ctrl->instance, impacted->id, NKA_METHOD_CCR,
				      source->ctrl->instance);
}

/*
 * source->as_source.operations[] lists the resets that @source has been asked for. This function
 * removes each reset whose result is no longer awaited.
 *
 * If @source can no longer serve as a source of resets, all its resets are given up, because their
 * results can be read only through @source. The work item of each impacted association is then
 * queued, so that it looks for another source.
 */
static void prune_operations(struct nka_assoc *source)
{
	bool gone = !nka_is_source(source) || !nka_source_offers_ccr(source);
	struct nka_assoc_ref *operations = source->as_source.operations;
	int i, kept = 0;

	for (i = 0; i < source->as_source.nr_operations; i++) {
		struct nka_assoc *impacted = nka_subsys_find(source->member.subsys, operations[i]);

		if (!impacted || !nka_fsm_waiting(&impacted->fsm))
			continue;
		if (gone) {
			nka_ccr_source_lost(&impacted->ccr_send.ccr, source->id);
			nka_ctrl_kick(impacted->ctrl);
		}
		if (nka_ccr_awaits_log(&impacted->ccr_send.ccr, source->id))
			operations[kept++] = operations[i];
	}
	source->as_source.nr_operations = kept;
}

/*
 * Returns whether @source can take another Cross-Controller Reset command now. nka_source_is_full()
 * goes by the last read of the log page, which may not show the latest resets yet. So the limit is
 * also applied to nr_operations, the module's own count of the resets whose results it awaits from
 * @source.
 */
static bool source_has_room(struct nka_assoc *source, ktime_t now)
{
	unsigned int limit = min_t(unsigned int, source->params.id_ctrl.ccrl, NKA_MAX_OPERATIONS);

	return nka_source_offers_ccr(source) && !nka_source_is_full(source) &&
	       source->as_source.nr_operations < limit &&
	       nka_admin_cmd_get_or_spare(source, NKA_CMD_CCR, now);
}

/*
 * Returns whether another association has the same controller ID and Controller Instance Uniquifier
 * (CIU) as @impacted, and is still open or waiting. The host then resets neither controller. A log
 * entry holds only those two values, so the result of resetting one controller could be taken as a
 * proof about the other. Nor can the host tell which controller is newer, because answers to
 * Identify can be delayed.
 */
static bool has_duplicate_cntlid_and_ciu(struct nka_assoc *impacted)
{
	const struct nka_instance *instance = &impacted->params.id_ctrl.instance;
	struct nka_assoc *other;

	for (other = nka_first_with_cntlid(impacted->member.subsys, instance->cntlid); other;
	     other = nka_next_with_cntlid(other))
		if (other != impacted &&
		    (other->fsm.state < NKA_ASSOC_CLOSED || nka_fsm_waiting(&other->fsm)) &&
		    nka_instance_is(&other->params.id_ctrl.instance, instance->cntlid,
				    instance->ciu))
			return true;
	return false;
}

/*
 * Returns 0 if @source must not be asked to reset @impacted now. Otherwise returns a score, which
 * is higher for a better source. nka_ccr_rank() counts first. Among sources of equal rank,
 * nka_ccr_route_score() prefers a source in the same domain that uses other ports than @impacted.
 */
static unsigned int rank_source(struct nka_assoc *source, struct nka_assoc *impacted, ktime_t now)
{
	bool same_domain = source->params.id_ctrl.domain == impacted->params.id_ctrl.domain;
	unsigned int rank;

	if (!nka_is_source_for(source, impacted) || !source_has_room(source, now))
		return 0;
	rank = nka_ccr_rank(&impacted->ccr_send.ccr, source->id, source->member.cntlid, now);
	if (!rank)
		return 0;
	return rank * NKA_CCR_ROUTE_SCORES +
	       nka_ccr_route_score(&source->route, &impacted->route, same_domain);
}

struct source_choice {
	struct nka_assoc *source;
	unsigned int rank;
};

static void consider_source(struct source_choice *best, struct nka_assoc *source,
			    struct nka_assoc *impacted, ktime_t now)
{
	struct source_choice this = { source, rank_source(source, impacted, now) };

	if (this.rank > best->rank)
		*best = this;
}

/* Calls consider_source() for each association whose controller ID is @cntlid. */
static void consider_cntlid(struct source_choice *best, u16 cntlid, struct nka_assoc *impacted,
			    ktime_t now)
{
	struct nka_assoc *source;

	for (source = nka_first_with_cntlid(impacted->member.subsys, cntlid); source;
	     source = nka_next_with_cntlid(source))
		consider_source(best, source, impacted, now);
}

/*
 * Returns the best source for resetting @impacted, or NULL. Only the first NKA_LOOK_AHEAD sources
 * in the list are ranked. A source moves to the tail when it is used, so the sources at the head
 * have been idle longest.
 */
static struct nka_assoc *choose_source(struct nka_assoc *impacted, ktime_t now)
{
	const struct nka_ccr *ccr = &impacted->ccr_send.ccr;
	struct nka_subsys *subsys = impacted->member.subsys;
	unsigned int left = NKA_LOOK_AHEAD;
	struct source_choice best = {};
	struct nka_assoc *source;

	list_for_each_entry(source, &subsys->roles[NKA_ROLE_SOURCE],
			    member.roles[NKA_ROLE_SOURCE]) {
		consider_source(&best, source, impacted, now);
		if (!--left)
			break;
	}
	/*
	 * If the search stopped at its limit, it may have missed two preferred sources, so look
	 * those up by controller ID. One is the source whose Lost Host Communication log page
	 * reported the loss. The other is the controller that a failed reset has named as the
	 * alternative.
	 */
	if (!left && ccr->reporter)
		consider_cntlid(&best, impacted->ccr_send.reporter_cntlid, impacted, now);
	if (!left && ccr->failed)
		consider_cntlid(&best, ccr->alternate, impacted, now);
	return best.source;
}

/*
 * If @impacted needs a Cross-Controller Reset now, sends the command through the best source. If
 * that is not possible, gives @impacted NKA_ROLE_CCR_PENDING, so that send_pending_ccrs() finds it
 * later. Returns when to run again, or KTIME_MAX.
 */
static ktime_t send_ccr_or_mark_pending(struct nka_assoc *impacted, ktime_t now)
{
	bool orderly = impacted->fsm.loss == NKA_LOSS_RESET ||
		       impacted->fsm.loss == NKA_LOSS_DELETE;
	ktime_t not_before = impacted->fsm.lost_at + ms_to_ktime(CONFIRM_GRACE_MS);
	struct nka_subsys *subsys = impacted->member.subsys;
	struct nka_assoc *source;

	if (!nka_needs_proof(impacted) || !nka_ccr_wants_a_source(&impacted->ccr_send.ccr, now)) {
		nka_set_role(impacted, NKA_ROLE_CCR_PENDING, false);
		return nka_needs_proof(impacted) ? nka_ccr_next(&impacted->ccr_send.ccr, now) :
						   KTIME_MAX;
	}
	if (orderly && nka_fsm_disconnecting(&impacted->fsm) && now < not_before)
		return not_before;

	source = choose_source(impacted, now);
	if (source && !has_duplicate_cntlid_and_ciu(impacted))
		queue_ccr_cmd(source, impacted, now);
	else if (nka_set_role(impacted, NKA_ROLE_CCR_PENDING, true) &&
		 subsys->counts[NKA_ROLE_CCR_PENDING] == 1)
		nka_subsys_kick_sources(subsys);
	return nka_ccr_next(&impacted->ccr_send.ccr, now);
}

/*
 * Asks @source to reset the impacted controllers that have found no source so far, for as long as
 * @source has room for more resets. Each association that is looked at moves to the tail of the
 * NKA_ROLE_CCR_PENDING list, so that every association gets a turn.
 */
static void send_pending_ccrs(struct nka_assoc *source, ktime_t now)
{
	struct nka_subsys *subsys = source->member.subsys;
	unsigned int left = min_t(unsigned int, subsys->counts[NKA_ROLE_CCR_PENDING],
				  NKA_LOOK_AHEAD);

	while (left-- && source_has_room(source, now)) {
		struct nka_assoc *impacted = list_first_entry(&subsys->roles[NKA_ROLE_CCR_PENDING],
							      struct nka_assoc,
							      member.roles[NKA_ROLE_CCR_PENDING]);

		nka_role_move_tail(impacted, NKA_ROLE_CCR_PENDING);
		if (nka_needs_proof(impacted) && rank_source(source, impacted, now) &&
		    !has_duplicate_cntlid_and_ciu(impacted)) {
			queue_ccr_cmd(source, impacted, now);
			nka_ctrl_kick(impacted->ctrl);
		}
	}
}

/**
 * nka_ccr_send_run() - do an association's part in Cross-Controller Resets
 * @assoc: any association; it may be a source, or impacted, or neither
 * @now: the current time
 *
 * Also checks whether a new instance has replaced an impacted controller. If so, that proof ends
 * the wait, and no reset is needed.
 *
 * Context: The work item of @assoc's controller, under nka_lock.
 * Return: when to call this function again, or KTIME_MAX if no call is due.
 */
ktime_t nka_ccr_send_run(struct nka_assoc *assoc, ktime_t now)
{
	lockdep_assert_held(&nka_lock);
	if (!assoc->member.subsys)
		return KTIME_MAX;
	if (assoc->member.subsys->counts[NKA_ROLE_WAITING] && nka_can_be_impacted(assoc))
		nka_compare_instances(assoc);
	prune_operations(assoc);
	if (nka_has_role(assoc, NKA_ROLE_SOURCE))
		send_pending_ccrs(assoc, now);
	return send_ccr_or_mark_pending(assoc, now);
}

/**
 * nka_fast_recovery_methods() - find which proofs the sources could give if @ctrl were lost now
 * @ctrl: the controller
 *
 * Only the subsystem's first NKA_LOOK_AHEAD sources are looked at.
 *
 * Context: Any context. The caller holds nka_lock.
 * Return: a mask that can have BIT(NKA_METHOD_CCR) and BIT(NKA_METHOD_LHC).
 */
unsigned long nka_fast_recovery_methods(struct nka_ctrl *ctrl)
{
	struct nka_subsys *subsys = ctrl->assoc ? ctrl->assoc->member.subsys : NULL;
	unsigned int left = NKA_LOOK_AHEAD;
	unsigned long methods = 0;
	struct nka_assoc *source;

	lockdep_assert_held(&nka_lock);
	if (!subsys)
		return 0;
	list_for_each_entry(source, &subsys->roles[NKA_ROLE_SOURCE],
			    member.roles[NKA_ROLE_SOURCE]) {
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
