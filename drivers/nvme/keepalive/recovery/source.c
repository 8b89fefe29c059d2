// SPDX-License-Identifier: GPL-2.0
/* Which associations are sources of proof, and which can be its subjects. */
#include "ctrl/assoc.h"
#include "source.h"

const struct nka_log_kind nka_logs[NKA_LOG_COUNT] = {
	[NKA_LOG_CCR] = { "Cross-Controller Reset", NKA_LID_CCR, NKA_NOTICE_CCR },
	[NKA_LOG_LHC] = { "Lost Host Communication", NKA_LID_LHC, NKA_NOTICE_LHC },
};

bool nka_wants_fast_recovery(const struct nka_ctrl *ctrl)
{
	return ctrl->settings[NKA_SETTING_RECOVERY] == NKA_RECOVERY_AUTO;
}

bool nka_is_subject(const struct nka_assoc *assoc)
{
	return assoc->kin.family && nka_instance_known(&assoc->facts.identity.instance) &&
	       nka_wants_fast_recovery(assoc->ctrl);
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
	if (identity->notices & NKA_NOTICE_LHC)
		return NKA_SUPPORT_YES;
	return identity->lists_logs ? NKA_SUPPORT_ASK : NKA_SUPPORT_NO;
}

bool nka_source_may_have(const struct nka_assoc *source, enum nka_log_id id)
{
	return id == NKA_LOG_CCR ? nka_source_offers_ccr(source) :
				   nka_source_offers_lhc(source) != NKA_SUPPORT_NO;
}

bool nka_is_source(const struct nka_assoc *source)
{
	return nka_assoc_usable(source) && source->kin.family && source->facts.identified &&
	       nka_wants_fast_recovery(source->ctrl) &&
	       (nka_source_may_have(source, NKA_LOG_CCR) ||
		nka_source_may_have(source, NKA_LOG_LHC));
}

bool nka_is_source_for(const struct nka_assoc *source, const struct nka_assoc *other)
{
	return nka_is_source(source) && nka_is_subject(other) &&
	       source->kin.cntlid != other->kin.cntlid;
}

bool nka_source_is_full(const struct nka_assoc *source)
{
	return source->source.ccr_crowded ||
	       source->source.ccr_running >= source->facts.identity.ccrl;
}

/* From its work item. Roles only say who has work to do; no proof rests on them. */
void nka_update_roles(struct nka_assoc *assoc)
{
	struct nka_family *family = assoc->kin.family;
	bool waiting = nka_life_waiting(&assoc->life);
	bool subject = nka_is_subject(assoc) && (waiting || nka_assoc_usable(assoc));
	bool unreported = subject && waiting && !assoc->life.wait.noticed_by;
	bool news;

	if (!family)
		return;
	/* From the second on, every source has one other than itself to speak of. */
	news = nka_set_role(assoc, NKA_ROLE_SUBJECT, subject) && subject &&
	       family->counts[NKA_ROLE_SUBJECT] <= 2;
	if (subject && assoc->facts.identified_at > family->newest_at) {
		family->newest_at = assoc->facts.identified_at;
		news = true;
	}
	if (nka_set_role(assoc, NKA_ROLE_UNREPORTED, unreported) && unreported)
		news |= family->counts[NKA_ROLE_UNREPORTED] == 1;
	nka_set_role(assoc, NKA_ROLE_SOURCE, nka_is_source(assoc));
	if (news)
		nka_family_tell_sources(family);
	nka_family_pass_news_on(assoc);
}
