// SPDX-License-Identifier: GPL-2.0
/*
 * Decides which associations can take part in fast recovery, and in which role.
 *
 * An impacted association is one that has been lost. A source is a working association of the same
 * subsystem and host whose controller can prove that the impacted controller has stopped or has
 * noticed the loss. The source does that through a Cross-Controller Reset (CCR), or through its
 * Lost Host Communication (LHC) log page. Every function here runs under nka_lock.
 */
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

/*
 * Returns whether fast recovery can apply to @assoc if it is lost. That needs a subsystem,
 * recovery=auto, and a Controller Instance Uniquifier (CIU) and Controller Instance Random Number
 * (CIRN) from Identify Controller. Fast recovery tells the instances of a controller apart by those
 * two values.
 */
bool nka_can_be_impacted(const struct nka_assoc *assoc)
{
	return assoc->member.subsys && nka_instance_known(&assoc->params.id_ctrl.instance) &&
	       nka_wants_fast_recovery(assoc->ctrl);
}

/* Returns whether @impacted is in a wait that fast recovery could still end early. */
bool nka_needs_proof(struct nka_assoc *impacted)
{
	return nka_fsm_waiting(&impacted->fsm) && !impacted->fsm.wait.stopped_by &&
	       nka_can_be_impacted(impacted);
}

/*
 * Returns whether @source supports Cross-Controller Reset: its limit on simultaneous resets (CCRL)
 * is not 0, and it has rejected neither the command nor the log page as unsupported.
 */
bool nka_source_offers_ccr(const struct nka_assoc *source)
{
	return source->params.id_ctrl.ccrl &&
	       source->as_source.logs[NKA_LOG_CCR].support != NKA_SUPPORT_NO;
}

/*
 * Returns whether @source has the Lost Host Communication log page. If the answer to a Get Log Page
 * has settled the question, that answer is returned. Otherwise, a controller that offers the page's
 * notice is taken to have the page. For a controller without the notice, the result is
 * NKA_SUPPORT_UNKNOWN if the controller has the Supported Log Pages log page; log_read.c then reads
 * that list to find out. In the remaining case the result is NKA_SUPPORT_NO.
 */
enum nka_support nka_source_offers_lhc(const struct nka_assoc *source)
{
	enum nka_support shown = source->as_source.logs[NKA_LOG_LHC].support;
	const struct nka_id_ctrl *id_ctrl = &source->params.id_ctrl;

	if (shown != NKA_SUPPORT_UNKNOWN)
		return shown;
	if (id_ctrl->notices & NKA_NOTICE_LHC)
		return NKA_SUPPORT_YES;
	return id_ctrl->lists_logs ? NKA_SUPPORT_UNKNOWN : NKA_SUPPORT_NO;
}

/* Returns true unless @source is known to lack the log page @id. */
bool nka_source_may_have_log(const struct nka_assoc *source, enum nka_log_id id)
{
	return id == NKA_LOG_CCR ? nka_source_offers_ccr(source) :
				   nka_source_offers_lhc(source) != NKA_SUPPORT_NO;
}

/*
 * Returns whether @source can serve as a source now. nka_is_source_for() checks in addition that
 * @source can give a proof about one particular association.
 */
bool nka_is_source(const struct nka_assoc *source)
{
	return nka_assoc_usable(source) && source->member.subsys && source->params.identified &&
	       nka_wants_fast_recovery(source->ctrl) &&
	       (nka_source_may_have_log(source, NKA_LOG_CCR) ||
		nka_source_may_have_log(source, NKA_LOG_LHC));
}

/*
 * Returns whether @source can give a proof about @impacted. It cannot if both have the same
 * controller ID. new_instance.c handles that case.
 */
bool nka_is_source_for(const struct nka_assoc *source, const struct nka_assoc *impacted)
{
	return nka_is_source(source) && nka_can_be_impacted(impacted) &&
	       source->member.cntlid != impacted->member.cntlid;
}

/*
 * Returns whether @source can start no more Cross-Controller Resets: either it has refused a reset
 * for lack of room, or its log page last showed as many running as its limit (CCRL) allows.
 */
bool nka_source_is_full(const struct nka_assoc *source)
{
	return source->as_source.ccr_no_room ||
	       source->as_source.ccr_running >= source->params.id_ctrl.ccrl;
}

/**
 * nka_update_roles() - update an association's fast recovery roles in its subsystem
 * @assoc: any association
 *
 * Puts @assoc on, or takes it off, the subsystem's lists for NKA_ROLE_IDENTIFIED,
 * NKA_ROLE_UNREPORTED and NKA_ROLE_SOURCE. If the change gives the sources a reason to read their
 * log pages, the sources' work items are queued.
 *
 * The lists can lag behind the real state. That is safe, because the lists only decide which work
 * is done and when. Whether a proof is valid never depends on them.
 *
 * Context: The work item of @assoc's controller, under nka_lock.
 */
void nka_update_roles(struct nka_assoc *assoc)
{
	struct nka_subsys *subsys = assoc->member.subsys;
	bool waiting = nka_fsm_waiting(&assoc->fsm);
	bool eligible = nka_can_be_impacted(assoc) && (waiting || nka_assoc_usable(assoc));
	bool unreported = eligible && waiting && !assoc->fsm.wait.noticed_by;
	bool kick_sources;

	lockdep_assert_held(&nka_lock);
	if (!subsys)
		return;
	/*
	 * Wake the sources only for the first two associations that get NKA_ROLE_IDENTIFIED. A
	 * source reads its log pages as long as some association other than itself has that role.
	 * With two such associations, every source is reading already.
	 */
	kick_sources = nka_set_role(assoc, NKA_ROLE_IDENTIFIED, eligible) && eligible &&
		       subsys->counts[NKA_ROLE_IDENTIFIED] <= 2;
	/*
	 * If the Identify of @assoc has just been answered, make the sources read their log pages.
	 * They have to check for old entries with the same CNTLID and CIU as @assoc; see
	 * log_entries.c.
	 */
	if (eligible && assoc->params.identified_at > subsys->last_identified_at) {
		subsys->last_identified_at = assoc->params.identified_at;
		kick_sources = true;
	}
	/*
	 * Wake the sources when the first association gets NKA_ROLE_UNREPORTED. They poll their
	 * Lost Host Communication log pages faster while any waiting association's controller is
	 * not yet known to have noticed its loss.
	 */
	if (nka_set_role(assoc, NKA_ROLE_UNREPORTED, unreported) && unreported)
		kick_sources |= subsys->counts[NKA_ROLE_UNREPORTED] == 1;
	nka_set_role(assoc, NKA_ROLE_SOURCE, nka_is_source(assoc));
	if (kick_sources)
		nka_subsys_kick_sources(subsys);
	nka_subsys_kick_next_source(assoc);
}
