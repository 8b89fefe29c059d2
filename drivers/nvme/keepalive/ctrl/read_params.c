// SPDX-License-Identifier: GPL-2.0
/*
 * Finds out what a wait rests on, with Get Features and Identify, and asks until
 * the answers can be believed. Meanwhile the worst that the family has seen stands in.
 */
#include <trace/events/nvme_keepalive.h>

#include "assoc.h"
#include "host/ctrl_info.h"
#include "host/takeover.h"
#include "messages.h"
#include "read_params.h"

/* nvme-core's default KATO, to wait by if the timer has been off all along. */
#define DEFAULT_KATO_MS		5000
/* More than common rounding */
#define NOTABLE_RAISE_MS	1000
#define REASON_BYTES		96

static void learn_from(struct nka_facts *facts, const struct nka_facts *other)
{
	facts->katt.raised_ms = max(facts->katt.raised_ms, other->katt.raised_ms);
	facts->longest_cqt_ms = max(facts->longest_cqt_ms, other->longest_cqt_ms);
}

/* Goes through the members only for a value that is worse than all before it. */
static void share_with(struct nka_family *family, struct nka_facts *facts)
{
	struct nka_assoc *other;

	facts->katt.raised_ms = max(facts->katt.raised_ms, family->raised_ms);
	facts->longest_cqt_ms = max(facts->longest_cqt_ms, family->longest_cqt_ms);
	if (facts->katt.raised_ms == family->raised_ms &&
	    facts->longest_cqt_ms == family->longest_cqt_ms)
		return;
	family->raised_ms = facts->katt.raised_ms;
	family->longest_cqt_ms = facts->longest_cqt_ms;
	list_for_each_entry(other, &family->roles[NKA_ROLE_MEMBER], kin.roles[NKA_ROLE_MEMBER])
		learn_from(&other->facts, facts);
}

/* Also with those that are already waiting. */
static void share(struct nka_assoc *assoc)
{
	struct nka_assoc *other;

	if (assoc->kin.family)
		share_with(assoc->kin.family, &assoc->facts);
	list_for_each_entry(other, &assoc->ctrl->assocs, sibling)
		learn_from(&other->facts, &assoc->facts);
}

/* Before it becomes the newest association. */
void nka_facts_opened(struct nka_assoc *assoc, u32 kato_ms)
{
	struct nka_assoc *earlier = assoc->ctrl->assoc;
	struct nka_facts *facts = &assoc->facts;

	nka_katt_accepted(&facts->katt, kato_ms);
	if (!earlier) {
		facts->katt.earlier_ms = kato_ms ? 0 : DEFAULT_KATO_MS;
		return;
	}
	facts->katt.earlier_ms = nka_katt_longest_ms(&earlier->facts.katt);
	facts->earlier_cirn = earlier->facts.identity.instance.cirn ?: earlier->facts.earlier_cirn;
	learn_from(facts, &earlier->facts);
}

static bool contradicts_core(const struct nka_facts *facts, const struct nka_identity *identity)
{
	return facts->core_known &&
	       (identity->kas != facts->katt.core_kas || identity->tbkas != facts->core_tbkas);
}

void nka_facts_live(struct nka_assoc *assoc)
{
	struct nka_facts *facts = &assoc->facts;

	facts->core_known = true;
	facts->katt.core_kas = nka_link_kas(assoc->ctrl->link);
	facts->core_tbkas = nka_link_tbkas(assoc->ctrl->link);
	if (facts->identified && contradicts_core(facts, &facts->identity)) {
		facts->identified = false;
		facts->identity = (struct nka_identity) {};
	}
	share(assoc);
}

void nka_facts_kato_accepted(struct nka_assoc *assoc, u32 kato_ms)
{
	struct nka_facts *facts = &assoc->facts;

	nka_katt_accepted(&facts->katt, kato_ms);
	facts->kato_set_at = ktime_get();
	facts->read_back = false;
	facts->inquiries[NKA_FACT_KATT] = (struct nka_inquiry) {};
}

static bool is_settled(const struct nka_facts *facts, enum nka_fact fact)
{
	if (fact == NKA_FACT_KATT)
		return nka_katt_confirmed(&facts->katt);
	return facts->identified && !facts->cirn_repeated;
}

/* Once, however many tries and associations it takes. */
static void say_unconfirmed(struct nka_assoc *assoc, enum nka_fact fact, const char *reason)
{
	const struct nka_facts *facts = &assoc->facts;
	struct nka_ctrl *ctrl = assoc->ctrl;

	/* Without a timeout, a discovery controller need not have the feature. */
	if (ctrl->said_unconfirmed[fact] || (fact == NKA_FACT_KATT && !facts->katt.asked_ms))
		return;
	ctrl->said_unconfirmed[fact] = true;
	if (fact == NKA_FACT_KATT)
		nka_log(ctrl, KERN_WARNING,
			"KATT is unconfirmed: %s; waits are going by the %u ms that it may be",
			reason, nka_katt_longest_ms(&facts->katt));
	else if (facts->identified)
		nka_log(ctrl, KERN_WARNING, "the instance is unconfirmed: %s; no fast recovery",
			reason);
	else
		nka_log(ctrl, KERN_WARNING,
			"mode, CQT and instance are unconfirmed: %s; assuming the longest recovery",
			reason);
}

static void say_settled(struct nka_assoc *assoc, enum nka_fact fact)
{
	const struct nka_facts *facts = &assoc->facts;
	struct nka_ctrl *ctrl = assoc->ctrl;

	ctrl->said_unconfirmed[fact] = false;
	if (fact == NKA_FACT_KATT)
		nka_log(ctrl, KERN_INFO, "KATT is now confirmed: %u ms", nka_katt_ms(&facts->katt));
	else
		nka_log(ctrl, KERN_INFO,
			"mode, CQT and instance are now confirmed: %s based, CQT %u ms",
			facts->identity.tbkas ? "traffic" : "command", facts->identity.cqt_ms);
}

static void try_later(struct nka_assoc *assoc, enum nka_fact fact, const char *reason)
{
	if (is_settled(&assoc->facts, fact))
		return;
	nka_inquiry_failed(&assoc->facts.inquiries[fact], ktime_get());
	if (nka_assoc_usable(assoc))
		say_unconfirmed(assoc, fact, reason);
}

static void command_failed(struct nka_assoc *assoc, enum nka_fact fact, const char *name,
			   int status)
{
	char reason[REASON_BYTES];

	if (status > 0)
		snprintf(reason, sizeof(reason), "%s failed with %s (status 0x%03x)", name,
			 nka_status_words(status), status);
	else
		snprintf(reason, sizeof(reason), "no memory or no free request for %s", name);
	try_later(assoc, fact, reason);
}

static void say_raised(struct nka_ctrl *ctrl, const struct nka_katt *katt)
{
	u32 katt_ms = nka_katt_ms(katt);

	if (ctrl->said_raised || !katt->asked_ms || katt_ms != katt->reported_ms ||
	    katt_ms <= (u64)katt->asked_ms + NOTABLE_RAISE_MS)
		return;
	/* Its timeouts go by KATO, and it has no writes to wait for. */
	if (nka_link_is_discovery(ctrl->link))
		return;
	ctrl->said_raised = true;
	nka_log(ctrl, KERN_WARNING,
		"the controller raised KATO %u ms to KATT %u ms; waits go by KATT, and so do timeouts unless detect=kato",
		katt->asked_ms, katt_ms);
}

static void katt_reported(struct nka_assoc *assoc, u32 katt_ms)
{
	struct nka_katt *katt = &assoc->facts.katt;
	char reason[REASON_BYTES];

	nka_katt_reported(katt, katt_ms);
	share(assoc);
	say_raised(assoc->ctrl, katt);
	if (nka_katt_confirmed(katt))
		return;
	snprintf(reason, sizeof(reason),
		 "the controller reports an impossible %u ms for KATO %u ms and KAS %u",
		 katt_ms, katt->asked_ms, max(katt->kas, katt->core_kas));
	try_later(assoc, NKA_FACT_KATT, reason);
}

static void katt_read(struct nka_assoc *assoc, struct nka_slot *slot, int status, u32 dw0)
{
	struct nka_facts *facts = &assoc->facts;
	struct nka_ctrl *ctrl = assoc->ctrl;

	/* It may be about the timeout before. */
	if (slot->since < facts->kato_set_at)
		return;

	if (status)
		command_failed(assoc, NKA_FACT_KATT, "Get Features", status);
	else
		katt_reported(assoc, dw0);
	if (status < 0)
		return;
	facts->read_back = true;
	nka_link_store_kato(ctrl->link, ctrl->kato_ms);
	trace_nvme_keepalive_katt(ctrl->instance, facts->katt.asked_ms, nka_katt_ms(&facts->katt));
}

/* Returns why it does not settle the matter, or NULL. */
static const char *take_identity(struct nka_assoc *assoc, struct nka_identity identity,
				 ktime_t asked_at)
{
	struct nka_facts *facts = &assoc->facts;
	struct nka_ctrl *ctrl = assoc->ctrl;

	if (identity.instance.cntlid != nka_link_cntlid(ctrl->link))
		return "Identify gives another controller's ID";
	facts->katt.kas = identity.kas;
	if (contradicts_core(facts, &identity))
		return "Identify contradicts what nvme-core was told";

	ctrl->cqt_ms = identity.cqt_ms;
	trace_nvme_keepalive_identity(ctrl->instance, assoc->id, &identity);
	facts->identified = true;
	facts->identify_asked_at = asked_at;
	facts->identified_at = ktime_get();
	facts->identity = identity;
	facts->like_cores_last = identity.kas == nka_link_kas(ctrl->link) &&
				 identity.tbkas == nka_link_tbkas(ctrl->link);
	nka_family_index(assoc);

	/* Figure 328: every Connect makes a new one. Resetting the old instance would "succeed". */
	facts->cirn_repeated = facts->earlier_cirn && identity.instance.cirn == facts->earlier_cirn;
	if (!facts->cirn_repeated)
		return NULL;
	facts->identity.instance = (struct nka_instance) { .cntlid = identity.instance.cntlid };
	return "Identify repeats an earlier association's CIRN";
}

/* One of two answers is false, and a third would not show which. */
static void compare_cqt(struct nka_assoc *assoc, const struct nka_identity *identity)
{
	struct nka_facts *facts = &assoc->facts;

	if (!nka_facts_cqt_confirmed(facts) || identity->cqt_ms == facts->identity.cqt_ms ||
	    identity->instance.cntlid != facts->identity.instance.cntlid ||
	    contradicts_core(facts, identity))
		return;
	facts->cqt_disputed = true;
	nka_log(assoc->ctrl, KERN_WARNING,
		"CQT is unconfirmed: Identify gives both %u and %u ms; assuming the longest",
		facts->identity.cqt_ms, identity->cqt_ms);
}

static void identify_read(struct nka_assoc *assoc, struct nka_slot *slot, int status, u32 dw0)
{
	struct nka_facts *facts = &assoc->facts;
	struct nka_identity identity;

	if (status) {
		command_failed(assoc, NKA_FACT_IDENTITY, "Identify", status);
		return;
	}
	identity = nka_decode_identify(slot->command.buffer);
	facts->longest_cqt_ms = max(facts->longest_cqt_ms, identity.cqt_ms);
	share(assoc);
	compare_cqt(assoc, &identity);
	if (!is_settled(facts, NKA_FACT_IDENTITY))
		try_later(assoc, NKA_FACT_IDENTITY, take_identity(assoc, identity, slot->since));
}

static bool ask(struct nka_assoc *assoc, enum nka_fact fact, ktime_t now)
{
	struct nka_command *command;
	struct nka_slot *slot;

	if (fact == NKA_FACT_KATT) {
		slot = nka_slot_get_or_spare(assoc, NKA_SLOT_KATT, now);
		if (!slot || assoc->facts.katt.pending_ms)
			return false;
		command = nka_slot_queue(slot, nvme_admin_get_features, katt_read, now);
		command->sqe.features.fid = cpu_to_le32(NVME_FEAT_KATO);
	} else {
		slot = nka_slot_get_or_spare(assoc, NKA_SLOT_IDENTIFY, now);
		if (!slot)
			return false;
		command = nka_slot_queue(slot, nvme_admin_identify, identify_read, now);
		command->sqe.identify.cns = NVME_ID_CNS_CTRL;
		command->bytes = NKA_PAGE_BYTES;
	}
	/* A timeout would take down a path that works on the stock driver. */
	command->timeout_ms = NKA_NO_TIMEOUT;
	return true;
}

static ktime_t pursue(struct nka_assoc *assoc, enum nka_fact fact, ktime_t now)
{
	struct nka_inquiry *inquiry = &assoc->facts.inquiries[fact];

	if (is_settled(&assoc->facts, fact)) {
		/* Until the controller is live, nvme-core's Identify can still contradict it. */
		if (assoc->ctrl->said_unconfirmed[fact] && assoc->facts.core_known)
			say_settled(assoc, fact);
		*inquiry = (struct nka_inquiry) {};
		return KTIME_MAX;
	}
	if (now < inquiry->due)
		return inquiry->due;
	if (nka_inquiry_in_vain(inquiry, now))
		say_unconfirmed(assoc, fact, fact == NKA_FACT_KATT ? "no answer to Get Features" :
								     "no answer to Identify");
	if (!ask(assoc, fact, now))
		return KTIME_MAX;
	nka_inquiry_asked(inquiry, now);
	return inquiry->due;
}

ktime_t nka_facts_poll(struct nka_ctrl *ctrl, ktime_t now)
{
	ktime_t next;

	if (!nka_assoc_usable(ctrl->assoc) || nka_ctrl_withholds(ctrl))
		return KTIME_MAX;
	next = pursue(ctrl->assoc, NKA_FACT_KATT, now);
	return min(next, pursue(ctrl->assoc, NKA_FACT_IDENTITY, now));
}
