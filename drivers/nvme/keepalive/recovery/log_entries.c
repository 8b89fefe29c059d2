// SPDX-License-Identifier: GPL-2.0
/*
 * What a page of a source's log proves. It can have 511 entries, so the lock is
 * taken for one at a time.
 *
 * An entry has neither a time nor a CIRN, and both CNTLID and CIU recur. So it
 * counts only if the log was without it at some moment after the association was
 * identified. A new controller's logs are empty; older ones are read to make them so.
 */
#include <trace/events/nvme_keepalive.h>

#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "log_entries.h"

/* Just before its Connect, unless it is adopted. */
void nka_log_entries_opened(struct nka_assoc *source, bool adopted)
{
	int id;

	for (id = 0; id < NKA_LOG_COUNT && !adopted; id++)
		source->as_source.logs[id].clean_at = ktime_get();
}

/* Returns whether this is the first of a run of failures, and so worth a line. */
bool nka_log_read_failed(struct nka_source_log *log)
{
	bool first = !log->complained;

	nka_backoff_failed(&log->backoff, ktime_get());
	log->complained = true;
	return first;
}

/* Whether an entry that names @other, in a log that was clean then, has to be about it. */
static bool is_clean_for(const struct nka_assoc *other, ktime_t clean_at)
{
	return other->params.identified_at < clean_at;
}

static bool has_name(const struct nka_assoc *assoc, struct nka_instance_name name)
{
	return nka_instance_is(&assoc->params.id_ctrl.instance, name.cntlid, name.ciu);
}

/* The association for which an old entry of that name could pass in a later read, or NULL. */
static struct nka_assoc *misled_by(struct nka_assoc *source, enum nka_log_id id,
				   struct nka_instance_name name)
{
	struct nka_assoc *other;

	for (other = nka_first_with_cntlid(source->member.subsys, name.cntlid); other;
	     other = nka_next_with_cntlid(other))
		if (other != source && has_name(other, name) &&
		    !is_clean_for(other, source->as_source.logs[id].clean_at))
			break;
	return other;
}

static bool reset_may_mislead(struct nka_assoc *source, const struct nka_source_reset *reset)
{
	struct nka_instance_name name = { reset->target.cntlid, reset->ciu };

	return reset->target.id && misled_by(source, NKA_LOG_CCR, name);
}

/* Such a reset has yet to make its entry. */
static bool overtook_a_reset(struct nka_assoc *source, ktime_t asked_at)
{
	return asked_at < source->as_source.ccr_ended_at ||
	       reset_may_mislead(source, &source->as_source.resets[0]) ||
	       reset_may_mislead(source, &source->as_source.resets[1]);
}

static bool may_be_old(struct nka_assoc *source, enum nka_log_id id, struct nka_instance_name name)
{
	struct nka_assoc *other = misled_by(source, id, name);

	if (other && nka_log_read_failed(&source->as_source.logs[id]))
		nka_warn(source->ctrl, "ignoring an entry of the %s log that may be older than the association of %s",
			 nka_log_pages[id].name, other->ctrl->name);
	return other;
}

static void note_clean(struct nka_assoc *source, enum nka_log_id id, ktime_t asked_at)
{
	struct nka_source_log *log = &source->as_source.logs[id];

	if (log->complained)
		nka_warn(source->ctrl, "the %s log is in order again", nka_log_pages[id].name);
	log->complained = false;
	if (id == NKA_LOG_CCR && overtook_a_reset(source, asked_at)) {
		nka_backoff_failed(&log->backoff, ktime_get());
		return;
	}
	log->clean_at = asked_at;
	log->backoff = (struct nka_backoff) {};
}

/* Of two reads that overlap, the later page can be the older one. */
static bool is_the_latest(struct nka_source_log *log, ktime_t asked_at)
{
	guard(nka)();

	if (asked_at < log->answered_at)
		return false;
	log->answered_at = ktime_get();
	return true;
}

/* An old entry has to be seen gone, in case reading leaves it. */
static void note_age(struct nka_assoc *source, enum nka_log_id id, const u8 *page, int entries,
		     ktime_t asked_at)
{
	if (!is_the_latest(&source->as_source.logs[id], asked_at))
		return;
	while (entries--) {
		struct nka_instance_name name = id == NKA_LOG_CCR ? nka_ccr_name(page, entries) :
							   nka_lhc_name(page, entries);

		if (nka_locked(may_be_old(source, id, name)))
			return;
	}
	guard(nka)();
	note_clean(source, id, asked_at);
}

static void take_result(struct nka_assoc *source, unsigned int operation,
			const struct nka_log_read *reading, int entries, ktime_t asked_at)
{
	struct nka_assoc *lost;
	enum nka_method proof;

	guard(nka)();
	if (operation >= source->as_source.nr_operations)
		return;
	lost = nka_subsys_find(source->member.subsys, source->as_source.operations[operation]);
	if (!lost || !is_clean_for(lost, reading->clean_at))
		return;
	proof = nka_ccr_logged(&lost->ccr_send.ccr, source->id, &lost->params.id_ctrl.instance,
			       reading->page, entries, asked_at, ktime_get());
	if (proof)
		nka_recovery_proof(lost, proof, source->ctrl->instance);
	if (!nka_ccr_awaits_log(&lost->ccr_send.ccr, source->id))
		nka_ctrl_kick(lost->ctrl);
}

static void take_results(struct nka_assoc *source, const struct nka_log_read *reading, int entries,
			 ktime_t asked_at)
{
	unsigned int operation, running = nka_ccr_operations(reading->page, entries);

	for (operation = 0; operation < NKA_MAX_OPERATIONS; operation++)
		take_result(source, operation, reading, entries, asked_at);
	guard(nka)();
	source->as_source.ccr_running = running;
	source->as_source.ccr_crowded = false;
}

/* Returns whether that has begun a teardown. */
static bool take_loss(struct nka_assoc *source, struct nka_instance_name name, ktime_t clean_at)
{
	bool tears_down = false;
	struct nka_assoc *other;

	guard(nka)();
	for (other = nka_first_with_cntlid(source->member.subsys, name.cntlid); other;
	     other = nka_next_with_cntlid(other)) {
		if (!has_name(other, name) || !is_clean_for(other, clean_at) ||
		    !nka_is_source_for(source, other))
			continue;
		tears_down |= nka_assoc_usable(other);
		if (nka_assoc_usable(other))
			nka_printk(other->ctrl, KERN_ERR,
				"nvme%d reports that this controller has lost contact with the host; disconnecting",
				source->ctrl->instance);
		else if (!other->fsm.loss)
			continue;
		other->ccr_send.ccr.reporter = source->id;
		other->ccr_send.reporter_cntlid = source->member.cntlid;
		nka_recovery_proof(other, NKA_METHOD_LHC, source->ctrl->instance);
	}
	return tears_down;
}

/* Stops after each teardown. Hundreds at once would make the survivors' Keep Alives late. */
static bool take_losses(struct nka_assoc *source, struct nka_log_read *reading, int entries)
{
	while (reading->next_entry < entries)
		if (take_loss(source, nka_lhc_name(reading->page, reading->next_entry++),
			      reading->clean_at))
			break;
	return reading->next_entry == entries;
}

/* Returns false if it has to be called again for the rest of the page. */
bool nka_log_process_page(struct nka_assoc *source, enum nka_log_id id, struct nka_log_read *reading,
			ktime_t asked_at)
{
	int entries = nka_log_entries(reading->page);

	if (!reading->next_entry)
		trace_nvme_keepalive_log(source->ctrl->instance, nka_log_pages[id].lid, 0, entries);
	if (entries < 0) {
		guard(nka)();
		if (nka_log_read_failed(&source->as_source.logs[id]))
			nka_warn(source->ctrl, "ignoring a malformed %s log", nka_log_pages[id].name);
		return true;
	}

	if (id == NKA_LOG_CCR)
		take_results(source, reading, entries, asked_at);
	else if (!take_losses(source, reading, entries))
		return false;
	note_age(source, id, reading->page, entries, asked_at);
	return true;
}
