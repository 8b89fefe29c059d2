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
 * Returns whether fast recovery can apply to @assoc if it is lost. Fast recovery tells the
 * instances of a controller apart by their Controller Instance Uniquifier (CIU) and Controller
 * Instance Random Number (CIRN), so Identify Controller must have reported both.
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
 * Returns whether @source has the Lost Host Communication log page. What a Get Log Page has shown
 * counts first. Otherwise, a controller that offers the page's notice has the page. Without the
 * notice, the result is NKA_SUPPORT_UNKNOWN if the controller has a Supported Log Pages page, which
 * log_read.c then reads to find out.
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

/* Returns whether @source can serve as a source now. nka_is_source_for() also checks for whom. */
bool nka_is_source(const struct nka_assoc *source)
{
	return nka_assoc_usable(source) && source->member.subsys && source->params.identified &&
	       nka_wants_fast_recovery(source->ctrl) &&
	       (nka_source_may_have_log(source, NKA_LOG_CCR) ||
		nka_source_may_have_log(source, NKA_LOG_LHC));
}

/*
 * Returns whether @source can give a proof about @impacted. An association with the same controller
 * ID is no source for @impacted; new_instance.c handles that case.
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
 * log pages, their work items are kicked. The lists can lag behind the real state. That is safe,
 * because they only decide which work items run: no proof depends on them.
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
	 * A source starts to read its log pages once an association other than itself has
	 * NKA_ROLE_IDENTIFIED. Once two associations have the role, that is true for every source,
	 * so a third needs no kick.
	 */
	kick_sources = nka_set_role(assoc, NKA_ROLE_IDENTIFIED, eligible) && eligible &&
		       subsys->counts[NKA_ROLE_IDENTIFIED] <= 2;
	/* Sources have to check their log pages for old entries that match a new association. */
	if (eligible && assoc->params.identified_at > subsys->last_identified_at) {
		subsys->last_identified_at = assoc->params.identified_at;
		kick_sources = true;
	}
	/*
	 * Sources poll their Lost Host Communication log pages faster while any loss is unreported.
	 */
	if (nka_set_role(assoc, NKA_ROLE_UNREPORTED, unreported) && unreported)
		kick_sources |= subsys->counts[NKA_ROLE_UNREPORTED] == 1;
	nka_set_role(assoc, NKA_ROLE_SOURCE, nka_is_source(assoc));
	if (kick_sources)
		nka_subsys_kick_sources(subsys);
	nka_subsys_kick_next_source(assoc);
}
