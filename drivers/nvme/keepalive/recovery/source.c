// SPDX-License-Identifier: GPL-2.0
/* Which associations are sources of proof, and which can be its subjects. */
#include "ctrl/assoc.h"
#include "source.h"

const struct nka_log_kind nka_log_pages[NKA_LOG_COUNT] = {
	[NKA_LOG_CCR] = { "Cross-Controller Reset", NKA_LID_CCR, NKA_NOTICE_CCR },
	[NKA_LOG_LHC] = { "Lost Host Communication", NKA_LID_LHC, NKA_NOTICE_LHC },
};

bool nka_wants_fast_recovery(const struct nka_ctrl *ctrl)
{
	return ctrl->settings[NKA_SETTING_RECOVERY] == NKA_RECOVERY_AUTO;
}

bool nka_can_be_impacted(const struct nka_assoc *assoc)
{
	return assoc->member.subsys && nka_instance_known(&assoc->params.id_ctrl.instance) &&
	       nka_wants_fast_recovery(assoc->ctrl);
}

bool nka_needs_proof(struct nka_assoc *lost)
{
	return nka_fsm_waiting(&lost->fsm) && !lost->fsm.wait.stopped_by && nka_can_be_impacted(lost);
}

bool nka_source_offers_ccr(const struct nka_assoc *source)
{
	return source->params.id_ctrl.ccrl &&
	       source->as_source.logs[NKA_LOG_CCR].support != NKA_SUPPORT_NO;
}

enum nka_support nka_source_offers_lhc(const struct nka_assoc *source)
{
	enum nka_support shown = source->as_source.logs[NKA_LOG_LHC].support;
	const struct nka_id_ctrl *id_ctrl = &source->params.id_ctrl;

	if (shown != NKA_SUPPORT_ASK)
		return shown;
	if (id_ctrl->notices & NKA_NOTICE_LHC)
		return NKA_SUPPORT_YES;
	return id_ctrl->lists_logs ? NKA_SUPPORT_ASK : NKA_SUPPORT_NO;
}

bool nka_source_may_have(const struct nka_assoc *source, enum nka_log_id id)
{
	return id == NKA_LOG_CCR ? nka_source_offers_ccr(source) :
				   nka_source_offers_lhc(source) != NKA_SUPPORT_NO;
}

bool nka_is_source(const struct nka_assoc *source)
{
	return nka_assoc_usable(source) && source->member.subsys && source->params.identified &&
	       nka_wants_fast_recovery(source->ctrl) &&
	       (nka_source_may_have(source, NKA_LOG_CCR) ||
		nka_source_may_have(source, NKA_LOG_LHC));
}

bool nka_is_source_for(const struct nka_assoc *source, const struct nka_assoc *other)
{
	return nka_is_source(source) && nka_can_be_impacted(other) &&
	       source->member.cntlid != other->member.cntlid;
}

bool nka_source_is_full(const struct nka_assoc *source)
{
	return source->as_source.ccr_crowded ||
	       source->as_source.ccr_running >= source->params.id_ctrl.ccrl;
}

/* From its work item. Roles only say who has work to do; no proof rests on them. */
void nka_update_roles(struct nka_assoc *assoc)
{
	struct nka_subsys *subsys = assoc->member.subsys;
	bool waiting = nka_fsm_waiting(&assoc->fsm);
	bool impacted = nka_can_be_impacted(assoc) && (waiting || nka_assoc_usable(assoc));
	bool unreported = impacted && waiting && !assoc->fsm.wait.noticed_by;
	bool kick_node;

	if (!subsys)
		return;
	/* From the second on, every source has one other than itself to speak of. */
	kick_node = nka_set_role(assoc, NKA_ROLE_IDENTIFIED, impacted) && impacted &&
	       subsys->counts[NKA_ROLE_IDENTIFIED] <= 2;
	if (impacted && assoc->params.identified_at > subsys->newest_at) {
		subsys->newest_at = assoc->params.identified_at;
		kick_node = true;
	}
	if (nka_set_role(assoc, NKA_ROLE_UNREPORTED, unreported) && unreported)
		kick_node |= subsys->counts[NKA_ROLE_UNREPORTED] == 1;
	nka_set_role(assoc, NKA_ROLE_SOURCE, nka_is_source(assoc));
	if (kick_node)
		nka_subsys_kick_sources(subsys);
	nka_subsys_kick_next_source(assoc);
}
