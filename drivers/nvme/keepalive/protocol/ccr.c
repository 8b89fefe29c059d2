// SPDX-License-Identifier: GPL-2.0
/* Decides which controller to ask for a Cross-Controller Reset, and what the results prove. */

/**
 * DOC: Cross-Controller Reset
 *
 * A Cross-Controller Reset (CCR) asks a working controller, the "source", to reset another
 * controller of the same subsystem, the "impacted" controller, which the host has lost
 * (sections 5.4.3, 8.3.3 and 9.6.2.2). Success proves that the impacted controller has stopped,
 * so its held commands need not sit out the timed wait.
 *
 * A &struct nka_ccr follows the recovery of one impacted controller. For each source that has
 * been asked, it has one &struct nka_ccr_attempt, which this file calls an "attempt". The usual
 * sequence is:
 *
 * - The caller picks the source with the best nka_ccr_rank(), breaks ties with
 *   nka_ccr_route_score(), sends the CCR command and calls nka_ccr_sent().
 * - nka_ccr_completed() gets the completion. A successful completion can report that the reset is
 *   already done. Otherwise the source has started an operation, and the result will appear in
 *   the source's CCR log page.
 * - nka_ccr_logged() gets each read of that log page, until the entry shows success or failure. A
 *   failed entry includes a hint about which source to try next.
 *
 * The log page can show the result before the command's completion arrives, so both orders are
 * accepted. If a source takes longer than NKA_CCR_SECOND_SOURCE_MS, the host goes on waiting for
 * that source and asks another source as well.
 *
 * This file never ends a wait itself. It returns the proof as an &enum nka_method, and the caller
 * reports that to the impacted controller's state machine. It reads no clock and takes no lock;
 * the callers in recovery/ hold nka_lock while they use a &struct nka_ccr.
 */
#include <linux/minmax.h>

#include "ccr.h"

static int attempt_index(const struct nka_ccr *ccr, u32 source)
{
	int i;

	for (i = 0; i < ccr->nr_attempts; i++)
		if (ccr->attempts[i].source == source)
			return i;
	return -1;
}

static bool is_under_way(const struct nka_ccr_attempt *attempt)
{
	return attempt->state == NKA_CCR_ATTEMPT_SENT || attempt->state == NKA_CCR_ATTEMPT_RUNNING;
}

static struct nka_ccr_attempt *find_attempt_under_way(struct nka_ccr *ccr, u32 source)
{
	int i = attempt_index(ccr, source);

	return i >= 0 && is_under_way(&ccr->attempts[i]) ? &ccr->attempts[i] : NULL;
}

static void set_attempt_state(struct nka_ccr_attempt *attempt, enum nka_ccr_attempt_state state,
			      ktime_t now)
{
	attempt->state = state;
	attempt->since = now;
}

/*
 * Count a failed CCR. The source is not asked again if @final is true, or if the source has now
 * failed NKA_CCR_MAX_FAILURES times.
 */
static void count_failure(struct nka_ccr_attempt *attempt, bool final, ktime_t now)
{
	if (++attempt->failures >= NKA_CCR_MAX_FAILURES)
		final = true;
	set_attempt_state(attempt, final ? NKA_CCR_ATTEMPT_SPENT : NKA_CCR_ATTEMPT_IDLE, now);
}

/*
 * A CCR log page entry for a failed reset can name an alternate controller to retry on. If the
 * last such entry did so, only that controller may be asked.
 */
static bool retry_hint_allows(const struct nka_ccr *ccr, u16 cntlid)
{
	return !ccr->failed || ccr->hint != NKA_CCR_RETRY_ALTERNATE || ccr->alternate == cntlid;
}

/*
 * @attempt tracks the CCR commands to one source. Return the time until which @attempt holds back
 * the next CCR command. If a CCR is still under way at the source, no other source is asked until
 * then. In NKA_CCR_ATTEMPT_IDLE, the same source is not asked again until then. In
 * NKA_CCR_ATTEMPT_SPENT, nothing is held back.
 */
static ktime_t attempt_pause_end(const struct nka_ccr_attempt *attempt)
{
	if (attempt->state == NKA_CCR_ATTEMPT_SPENT)
		return 0;
	return attempt->since +
	       ms_to_ktime(is_under_way(attempt) ? NKA_CCR_SECOND_SOURCE_MS : NKA_CCR_BACKOFF_MS);
}

/**
 * nka_ccr_wants_a_source() - check whether it is worth looking for a source now
 * @ccr: the recovery of the impacted controller
 * @now: the current time
 *
 * Context: Any context. The caller serializes access to @ccr.
 * Return: false if no source may be asked now, so that nka_ccr_rank() is sure to be 0. There are
 * three such cases: (1) a CCR has been under way for less than NKA_CCR_SECOND_SOURCE_MS; (2)
 * NKA_CCR_MAX_SOURCES sources have been asked, and none of them is in %NKA_CCR_ATTEMPT_IDLE; (3)
 * the log page entry of a failed CCR has advised against any retry.
 */
bool nka_ccr_wants_a_source(const struct nka_ccr *ccr, ktime_t now)
{
	bool room = ccr->nr_attempts < NKA_CCR_MAX_SOURCES;
	int i;

	for (i = 0; i < ccr->nr_attempts; i++) {
		if (is_under_way(&ccr->attempts[i]) && now < attempt_pause_end(&ccr->attempts[i]))
			return false;
		room |= ccr->attempts[i].state == NKA_CCR_ATTEMPT_IDLE;
	}
	return room && !(ccr->failed && ccr->hint == NKA_CCR_RETRY_NOWHERE);
}

/**
 * nka_ccr_next() - get the time at which to look for a source again
 * @ccr: the recovery of the impacted controller
 * @now: the current time
 *
 * Context: Any context. The caller serializes access to @ccr.
 * Return: the next time at which a pause (NKA_CCR_SECOND_SOURCE_MS or NKA_CCR_BACKOFF_MS) ends,
 * or %KTIME_MAX if no pause is running. At that time the result of nka_ccr_rank() can change
 * although nothing else has happened.
 */
ktime_t nka_ccr_next(const struct nka_ccr *ccr, ktime_t now)
{
	ktime_t next = KTIME_MAX;
	int i;

	for (i = 0; i < ccr->nr_attempts; i++)
		if (attempt_pause_end(&ccr->attempts[i]) > now)
			next = min(next, attempt_pause_end(&ccr->attempts[i]));
	return next;
}

/**
 * nka_ccr_route_score() - rate a source by its route, to choose between sources of equal rank
 * @source: the route to the candidate source, that is, its host port and its subsystem port
 * @impacted: the route to the impacted controller
 * @same_domain: the two controllers are in the same domain
 *
 * Section 5.4.3 prefers a source in the same domain that uses another host port and another
 * subsystem port. In this score, being in the same domain counts for more than both kinds of port
 * together.
 *
 * Context: Any context.
 * Return: a score below NKA_CCR_ROUTE_SCORES; the higher, the better.
 */
unsigned int nka_ccr_route_score(const struct nka_route *source, const struct nka_route *impacted,
				 bool same_domain)
{
	bool other_host_port = source->host_port && impacted->host_port &&
			       source->host_port != impacted->host_port;
	bool other_address = source->address != impacted->address;
	/*
	 * A different address scores 3 in all. A different service ID (such as a TCP port) at the
	 * same address scores only 1, because two ports at one address are likely to share a
	 * cable.
	 */
	bool other_port = other_address || source->service != impacted->service;

	return 8 * same_domain + 2 * other_address + other_port + 3 * other_host_port;
}

/**
 * nka_ccr_rank() - rate a source for the next CCR command
 * @ccr: the recovery of the impacted controller
 * @source: the ID of the candidate's association
 * @cntlid: the candidate's controller ID
 * @now: the current time
 *
 * Context: Any context. The caller serializes access to @ccr.
 * Return: 0 if @source must not be asked now, 1 if it may be asked again, 2 if it has not been
 * asked yet, and 3 if it has not been asked yet and its Lost Host Communication log page has
 * named the impacted controller. The highest rank is the best.
 */
unsigned int nka_ccr_rank(const struct nka_ccr *ccr, u32 source, u16 cntlid, ktime_t now)
{
	int i = attempt_index(ccr, source);

	if (!retry_hint_allows(ccr, cntlid) || !nka_ccr_wants_a_source(ccr, now))
		return 0;
	if (i < 0) {
		if (ccr->nr_attempts == NKA_CCR_MAX_SOURCES)
			return 0;
		return source == ccr->reporter ? 3 : 2;
	}
	return ccr->attempts[i].state == NKA_CCR_ATTEMPT_IDLE &&
	       now >= attempt_pause_end(&ccr->attempts[i]);
}

/**
 * nka_ccr_sent() - record that a CCR command is being sent to a source
 * @ccr: the recovery of the impacted controller
 * @source: the ID of the source's association. nka_ccr_rank() must have returned more than 0 for
 *	this source, which ensures that ccr->attempts has room for it.
 * @now: the current time
 *
 * Context: Any context. The caller serializes access to @ccr.
 */
void nka_ccr_sent(struct nka_ccr *ccr, u32 source, ktime_t now)
{
	int i = attempt_index(ccr, source);

	if (i < 0)
		i = ccr->nr_attempts++;
	ccr->attempts[i].source = source;
	set_attempt_state(&ccr->attempts[i], NKA_CCR_ATTEMPT_SENT, now);
}

/**
 * nka_ccr_no_completion() - record that a CCR command has ended without the source's completion
 * @ccr: the recovery of the impacted controller
 * @source: the ID of the source's association
 * @now: the current time
 *
 * This does not count as a failure. The source may be asked again after NKA_CCR_BACKOFF_MS.
 *
 * Context: Any context. The caller serializes access to @ccr.
 */
void nka_ccr_no_completion(struct nka_ccr *ccr, u32 source, ktime_t now)
{
	struct nka_ccr_attempt *attempt = find_attempt_under_way(ccr, source);

	if (attempt)
		set_attempt_state(attempt, NKA_CCR_ATTEMPT_IDLE, now);
}

/**
 * nka_ccr_completed() - process the completion of a CCR command
 * @ccr: the recovery of the impacted controller
 * @source: the ID of the source's association
 * @status: the completion's status code type and status code
 * @dw0: dword 0 of the completion
 * @now: the current time
 *
 * Context: Any context. The caller serializes access to @ccr.
 * Return: %NKA_METHOD_CCR if the completion reports that the reset has already succeeded, and
 * otherwise %NKA_METHOD_NONE.
 */
enum nka_method nka_ccr_completed(struct nka_ccr *ccr, u32 source, u16 status, u32 dw0,
				  ktime_t now)
{
	struct nka_ccr_attempt *attempt = find_attempt_under_way(ccr, source);

	if (attempt_index(ccr, source) >= 0 && !status && nka_ccr_immediate(dw0))
		return NKA_METHOD_CCR;
	/*
	 * Ignore the completion if the CCR is no longer under way. That happens if the log page
	 * showed the result before the completion arrived.
	 */
	if (!attempt)
		return NKA_METHOD_NONE;

	switch (status) {
	case 0:
	case NKA_SC_CCR_IN_PROGRESS:
		set_attempt_state(attempt, NKA_CCR_ATTEMPT_RUNNING, now);
		break;
	case NKA_SC_CCR_LOG_FULL:
	case NKA_SC_CCR_LIMIT:
		/*
		 * The source has no room for this reset now, and has not started it. The source
		 * may be asked again later, because room will appear: each read of its CCR log
		 * page frees entries, and its other resets will finish.
		 */
		count_failure(attempt, false, now);
		break;
	default:
		count_failure(attempt, true, now);
	}
	return NKA_METHOD_NONE;
}

/**
 * nka_ccr_awaits_log() - check whether a result is still expected in a source's CCR log page
 * @ccr: the recovery of the impacted controller
 * @source: the ID of the source's association
 *
 * Context: Any context. The caller serializes access to @ccr.
 * Return: true if @source has been sent a CCR command whose result is not known yet.
 */
bool nka_ccr_awaits_log(const struct nka_ccr *ccr, u32 source)
{
	int i = attempt_index(ccr, source);

	return i >= 0 && is_under_way(&ccr->attempts[i]);
}

static enum nka_method record_failed_entry(struct nka_ccr *ccr, struct nka_ccr_attempt *attempt,
					   const struct nka_ccr_entry *entry, ktime_t now)
{
	ccr->failed = true;
	ccr->hint = entry->retry;
	ccr->alternate = entry->acid;
	count_failure(attempt, entry->retry == NKA_CCR_RETRY_ELSEWHERE, now);

	/*
	 * The CCR has failed. But if it did initiate a Controller Level Reset (the CLRI flag),
	 * that proves that the impacted controller has noticed the loss. Figure 305 allows CLRI
	 * only together with the Validated flag (V), so an entry with CLRI alone proves nothing.
	 */
	return entry->validated && entry->reset_initiated ? NKA_METHOD_CCR_INITIATED :
							    NKA_METHOD_NONE;
}

/**
 * nka_ccr_logged() - process a source's CCR log page, and record any result that it has
 * @ccr: the recovery of the impacted controller
 * @source: the ID of the association from which the log page was read
 * @impacted: the controller instance that is being reset
 * @page: the log page
 * @entries: the number of entries, from nka_log_entries(); not negative
 * @read_at: when the Get Log Page was queued
 * @now: the current time
 *
 * The log page is ignored unless @source has been sent a CCR for @impacted and the result is
 * still outstanding. Only a source that was asked to reset this instance is believed.
 *
 * Context: Any context. The caller serializes access to @ccr.
 * Return: %NKA_METHOD_CCR if the reset has succeeded, %NKA_METHOD_CCR_INITIATED if the CCR has
 * failed but did initiate the reset, and otherwise %NKA_METHOD_NONE.
 */
enum nka_method nka_ccr_logged(struct nka_ccr *ccr, u32 source,
			       const struct nka_instance *impacted, const u8 *page, int entries,
			       ktime_t read_at, ktime_t now)
{
	struct nka_ccr_attempt *attempt = find_attempt_under_way(ccr, source);
	int i;

	if (!attempt)
		return NKA_METHOD_NONE;

	for (i = 0; i < entries; i++) {
		struct nka_ccr_entry entry = nka_decode_ccr(page, i);

		if (entry.icid != impacted->cntlid)
			continue;
		/*
		 * If the source is still resetting a controller with this CNTLID, keep waiting,
		 * even if the entry's CIU is not that of @impacted. The source has to finish the
		 * reset of an older instance before it can start the reset of @impacted.
		 */
		if (entry.status == NKA_CCR_IN_PROGRESS)
			return NKA_METHOD_NONE;
		if (entry.ciu != impacted->ciu)
			continue;
		if (entry.status == NKA_CCR_SUCCESS) {
			set_attempt_state(attempt, NKA_CCR_ATTEMPT_SPENT, now);
			return NKA_METHOD_CCR;
		}
		if (entry.status == NKA_CCR_FAILED)
			return record_failed_entry(ccr, attempt, &entry, now);
	}

	/*
	 * The log page was read after the CCR command completed, yet it has no result for
	 * @impacted. Either another reader has removed the entry, or the source never started an
	 * operation. Count a failure, so that the command can be sent again.
	 */
	if (attempt->state == NKA_CCR_ATTEMPT_RUNNING && read_at > attempt->since)
		count_failure(attempt, false, now);
	return NKA_METHOD_NONE;
}

/**
 * nka_ccr_source_lost() - stop using a source, and stop waiting for its result
 * @ccr: the recovery of the impacted controller
 * @source: the ID of the source's association
 *
 * Context: Any context. The caller serializes access to @ccr.
 */
void nka_ccr_source_lost(struct nka_ccr *ccr, u32 source)
{
	int i = attempt_index(ccr, source);

	if (i >= 0)
		ccr->attempts[i].state = NKA_CCR_ATTEMPT_SPENT;
}

/**
 * nka_ccr_operations() - count the operations in progress in a CCR log page
 * @page: the log page
 * @entries: the number of entries, from nka_log_entries(); not negative
 *
 * Context: Any context.
 * Return: how many operations count against the source's Cross-Controller Reset Limit (CCRL).
 */
unsigned int nka_ccr_operations(const u8 *page, int entries)
{
	unsigned int running = 0;

	while (entries--)
		running += nka_decode_ccr(page, entries).status == NKA_CCR_IN_PROGRESS;
	return running;
}
