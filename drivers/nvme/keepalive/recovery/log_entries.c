// SPDX-License-Identifier: GPL-2.0
/* Turns the entries of a source's log pages into proofs, and rejects entries that may be old. */

/**
 * DOC: Trusting a log entry
 *
 * A source is a working controller that reports on an impacted (lost) controller of the same
 * subsystem. Its Cross-Controller Reset (CCR) log page holds the results of resets, and its Lost
 * Host Communication (LHC) log page lists the controllers that have lost contact with the host. An
 * entry in either page can shorten the impacted association's recovery wait.
 *
 * An entry names a controller only by its controller ID (CNTLID) and its 8-bit Controller Instance
 * Uniquifier (CIU), and has no timestamp. Both values are reused. So an old entry about an earlier
 * controller can look like an entry about a current association, and trusting it would release
 * writes that can still execute.
 *
 * An association is *identified* once its Identify Controller has been answered. The module trusts
 * an entry about an association only if the entry is known to be newer than that answer to
 * Identify. So the module must first have seen the log page without such an entry, at some time
 * after the association was identified. The page is then *clean* for that association. Each page
 * has a timestamp, &nka_source_log.clean_at, and is clean for every association that was identified
 * before clean_at.
 *
 * 1. A new controller's log pages are empty, so clean_at starts as the time of the source's
 *    Connect. clean_at starts as 0 if the source was connected before the module was loaded.
 * 2. When a newer association is identified, log_read.c reads the page, which also removes the
 *    page's finished entries.
 * 3. nka_log_process_page() takes a proof from an entry only if the page was already clean for the
 *    association that the entry names.
 * 4. An entry may instead name an association for which the page is not yet clean. The page is then
 *    read again later. If there is no such entry, clean_at advances to the time at which the read
 *    was queued.
 *
 * The source's work item calls nka_log_process_page() without nka_lock. A page can have 511
 * entries, so the lock is taken for one entry or one CCR operation at a time.
 */
#include <trace/events/nvme_keepalive.h>

#include "ctrl/assoc.h"
#include "ctrl/messages.h"
#include "log_entries.h"

/**
 * nka_log_entries_opened() - set up the log page state of a new association
 * @source: the association, whose Connect is about to be sent unless it is @adopted
 * @adopted: the association was connected before the module attached to its controller
 *
 * Sets each log page's clean_at to the current time, so that its entries are trusted for every
 * association whose Identify has been answered so far. That is safe because a new controller's log
 * pages are empty, and so hold no old entries. If @source is @adopted, nothing is known about its
 * log pages, so clean_at stays 0 and no entry is trusted yet.
 *
 * Context: Any context. The caller holds nka_lock.
 */
void nka_log_entries_opened(struct nka_assoc *source, bool adopted)
{
	int id;

	lockdep_assert_held(&nka_lock);
	for (id = 0; id < NKA_LOG_COUNT && !adopted; id++)
		source->as_source.logs[id].clean_at = ktime_get();
}

/*
 * Records that a read of @log has failed or was unusable, and delays the next read. Returns true
 * for the first failure since the last good read, so that the caller warns only once. The caller
 * holds nka_lock.
 */
bool nka_log_read_failed(struct nka_source_log *log)
{
	bool first = !log->warned;

	nka_backoff_failed(&log->backoff, ktime_get());
	log->warned = true;
	return first;
}

/*
 * Returns whether a log entry with the CNTLID and CIU of @impacted is sure to be about @impacted,
 * and not about an earlier controller with the same two values. @clean_at is the last time at which
 * the log page was known to hold no such old entry. That knowledge covers @impacted only if the
 * Identify of @impacted had been answered before @clean_at.
 */
static bool log_is_clean_for(const struct nka_assoc *impacted, ktime_t clean_at)
{
	return impacted->params.identified_at < clean_at;
}

static bool has_cntlid_and_ciu(const struct nka_assoc *assoc, struct nka_instance_name name)
{
	return nka_instance_is(&assoc->params.id_ctrl.instance, name.cntlid, name.ciu);
}

/*
 * A log entry with the CNTLID and CIU in @name may be old, and yet look as if it were about a
 * current association. Returns such an association, or NULL if there is none. The association has
 * that CNTLID and CIU, and its Identify was not answered before clean_at. (clean_at is the last
 * time at which log page @id of @source was known to hold no misleading old entry.)
 *
 * If there is such an association, clean_at must not advance while the page holds the entry.
 * Otherwise a later read would take the entry as a proof about that association.
 */
static struct nka_assoc *old_entry_could_match(struct nka_assoc *source, enum nka_log_id id,
					       struct nka_instance_name name)
{
	struct nka_assoc *impacted;

	for (impacted = nka_first_with_cntlid(source->member.subsys, name.cntlid); impacted;
	     impacted = nka_next_with_cntlid(impacted))
		if (impacted != source && has_cntlid_and_ciu(impacted, name) &&
		    !log_is_clean_for(impacted, source->as_source.logs[id].clean_at))
			break;
	return impacted;
}

/*
 * Returns whether the Cross-Controller Reset command @reset is still in flight, and its future log
 * entry could be mistaken for an entry about a newer association with the same CNTLID and CIU.
 */
static bool ccr_in_flight_could_match(struct nka_assoc *source,
				      const struct nka_source_reset *reset)
{
	struct nka_instance_name name = { reset->impacted.cntlid, reset->ciu };

	return reset->impacted.id && old_entry_could_match(source, NKA_LOG_CCR, name);
}

/*
 * Returns whether a read of the CCR log page may have missed an entry, because the read ran before
 * a Cross-Controller Reset command created that entry. Such a read does not show that the page is
 * free of misleading entries. The read was queued at @asked_at.
 *
 * There are two cases. Some reset command has completed since @asked_at. Or a reset command is
 * still in flight, and its entry could be mistaken for an entry about a newer association.
 */
static bool read_overtook_ccr(struct nka_assoc *source, ktime_t asked_at)
{
	return asked_at < source->as_source.ccr_ended_at ||
	       ccr_in_flight_could_match(source, &source->as_source.resets[0]) ||
	       ccr_in_flight_could_match(source, &source->as_source.resets[1]);
}

/*
 * Checks whether the log entry with @name may be about an earlier controller, although a current
 * association has the same CNTLID and CIU. If so, counts the read as failed, so that the page is
 * read again later, and warns once. Returns true in that case, and the caller must then not advance
 * the page's clean_at (see the DOC block above).
 */
static bool entry_may_be_old(struct nka_assoc *source, enum nka_log_id id,
			     struct nka_instance_name name)
{
	struct nka_assoc *impacted = old_entry_could_match(source, id, name);

	if (impacted && nka_log_read_failed(&source->as_source.logs[id]))
		nka_warn(source->ctrl,
			 "ignoring an entry of the %s log that may be older than the association of %s",
			 nka_log_pages[id].name, impacted->ctrl->name);
	return impacted;
}

/*
 * The read that was queued at @asked_at has found no old entry that could be mistaken for an entry
 * about a current association. Set the page's clean_at to @asked_at, so that entries are trusted
 * from now on for every association whose Identify was answered before @asked_at.
 *
 * The exception is a read of the CCR log page that may have missed the entry of a recent
 * Cross-Controller Reset. Then leave clean_at alone, and have the page read again later.
 */
static void mark_log_clean(struct nka_assoc *source, enum nka_log_id id, ktime_t asked_at)
{
	struct nka_source_log *log = &source->as_source.logs[id];

	if (log->warned)
		nka_warn(source->ctrl, "the %s log is in order again", nka_log_pages[id].name);
	log->warned = false;
	if (id == NKA_LOG_CCR && read_overtook_ccr(source, asked_at)) {
		nka_backoff_failed(&log->backoff, ktime_get());
		return;
	}
	log->clean_at = asked_at;
	log->backoff = (struct nka_backoff) {};
}

/*
 * Accepts the data of the read that was queued at @asked_at as the latest contents of @log: sets
 * log->answered_at and returns true.
 *
 * If another read's data has been accepted since @asked_at, changes nothing and returns false. The
 * two reads then overlapped, so this data may be the older although it arrived last. It must not be
 * used to conclude that the page is free of old entries.
 */
static bool accept_page_if_latest(struct nka_source_log *log, ktime_t asked_at)
{
	guard(nka)();

	if (asked_at < log->answered_at)
		return false;
	log->answered_at = ktime_get();
	return true;
}

/*
 * Checks @page for an old entry that could be mistaken for an entry about a current association. If
 * there is none, advances the log's clean_at, so that later entries about the current associations
 * are trusted.
 *
 * If there is such an entry, clean_at advances only when a later read shows that the entry has
 * gone. Reading the page should have removed the entry, but the module does not rely on that.
 */
static void update_clean_at(struct nka_assoc *source, enum nka_log_id id, const u8 *page,
			    int entries, ktime_t asked_at)
{
	if (!accept_page_if_latest(&source->as_source.logs[id], asked_at))
		return;
	while (entries--) {
		struct nka_instance_name name = id == NKA_LOG_CCR ? nka_ccr_name(page, entries) :
								    nka_lhc_name(page, entries);

		if (nka_locked(entry_may_be_old(source, id, name)))
			return;
	}
	guard(nka)();
	mark_log_clean(source, id, asked_at);
}

/*
 * Looks in the CCR log page for the result of one reset that @source has been asked for. @operation
 * is the reset's index in source->as_source.operations[].
 */
static void process_ccr_result(struct nka_assoc *source, unsigned int operation,
			       const struct nka_log_read *reading, int entries, ktime_t asked_at)
{
	struct nka_assoc *impacted;
	enum nka_method proof;

	guard(nka)();
	if (operation >= source->as_source.nr_operations)
		return;
	impacted = nka_subsys_find(source->member.subsys, source->as_source.operations[operation]);
	if (!impacted || !log_is_clean_for(impacted, reading->clean_at))
		return;
	proof = nka_ccr_logged(&impacted->ccr_send.ccr, source->id,
			       &impacted->params.id_ctrl.instance,
			       reading->page, entries, asked_at, ktime_get());
	if (proof)
		nka_recovery_proof(impacted, proof, source->ctrl->instance);
	/* If the reset is over, queue the work item of @impacted, which may try another source. */
	if (!nka_ccr_awaits_log(&impacted->ccr_send.ccr, source->id))
		nka_ctrl_kick(impacted->ctrl);
}

static void process_ccr_page(struct nka_assoc *source, const struct nka_log_read *reading,
			     int entries, ktime_t asked_at)
{
	unsigned int operation, running = nka_ccr_operations(reading->page, entries);

	for (operation = 0; operation < NKA_MAX_OPERATIONS; operation++)
		process_ccr_result(source, operation, reading, entries, asked_at);
	guard(nka)();
	source->as_source.ccr_running = running;
	source->as_source.ccr_no_room = false;
}

/*
 * Handles one entry of the Lost Host Communication log page. The entry proves that the controller
 * @name has noticed a loss, provided that the controller's Identify was answered before @clean_at.
 * Otherwise the entry may be about an earlier controller, and is ignored. If the host still regards
 * that controller's association as working, the proof also starts the association's teardown.
 * Returns whether a teardown was started.
 */
static bool process_lhc_entry(struct nka_assoc *source, struct nka_instance_name name,
			      ktime_t clean_at)
{
	bool tears_down = false;
	struct nka_assoc *impacted;

	guard(nka)();
	for (impacted = nka_first_with_cntlid(source->member.subsys, name.cntlid); impacted;
	     impacted = nka_next_with_cntlid(impacted)) {
		if (!has_cntlid_and_ciu(impacted, name) || !log_is_clean_for(impacted, clean_at) ||
		    !nka_is_source_for(source, impacted))
			continue;
		tears_down |= nka_assoc_usable(impacted);
		if (nka_assoc_usable(impacted))
			nka_printk(impacted->ctrl, KERN_ERR,
				   "nvme%d reports that this controller has lost contact with the host; disconnecting",
				   source->ctrl->instance);
		else if (!impacted->fsm.loss)
			continue;
		impacted->ccr_send.ccr.reporter = source->id;
		impacted->ccr_send.reporter_cntlid = source->member.cntlid;
		nka_recovery_proof(impacted, NKA_METHOD_LHC, source->ctrl->instance);
	}
	return tears_down;
}

/*
 * Processes the entries from reading->next_entry on, and stops after an entry that starts a
 * teardown. The caller then pauses, because hundreds of teardowns at once would delay the Keep
 * Alive commands of the controllers that still work. Returns true if no entry is left.
 */
static bool process_lhc_page(struct nka_assoc *source, struct nka_log_read *reading, int entries)
{
	while (reading->next_entry < entries)
		if (process_lhc_entry(source, nka_lhc_name(reading->page, reading->next_entry++),
				      reading->clean_at))
			break;
	return reading->next_entry == entries;
}

/**
 * nka_log_process_page() - take the proofs from a log page that has been read
 * @source: the association on which the page was read
 * @id: which of the two log pages it is
 * @reading: the read and its data. The caller frees the data once the page is finished.
 * @asked_at: when the read was queued
 *
 * Context: The source's work item, without nka_lock.
 * Return: true if the page is finished, or false if the caller has to call again for the rest.
 */
bool nka_log_process_page(struct nka_assoc *source, enum nka_log_id id,
			  struct nka_log_read *reading, ktime_t asked_at)
{
	int entries = nka_log_entries(reading->page);

	if (!reading->next_entry)
		trace_nvme_keepalive_log(source->ctrl->instance, nka_log_pages[id].lid, 0, entries);
	if (entries < 0) {
		guard(nka)();
		if (nka_log_read_failed(&source->as_source.logs[id]))
			nka_warn(source->ctrl, "ignoring a malformed %s log",
				 nka_log_pages[id].name);
		return true;
	}

	if (id == NKA_LOG_CCR)
		process_ccr_page(source, reading, entries, asked_at);
	else if (!process_lhc_page(source, reading, entries))
		return false;
	update_clean_at(source, id, reading->page, entries, asked_at);
	return true;
}
