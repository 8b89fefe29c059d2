// SPDX-License-Identifier: GPL-2.0
/*
 * Which source to ask for a Cross-Controller Reset, and what its answers prove:
 * sections 5.4.3, 8.3.3 and 9.6.2.2. Answers may come in any order. This never
 * ends a wait by itself: it returns the proof, or NKA_METHOD_NONE.
 */
#include <linux/minmax.h>

#include "ccr.h"

static int index_of(const struct nka_ccr *ccr, u32 source)
{
	int i;

	for (i = 0; i < ccr->nr_attempts; i++)
		if (ccr->attempts[i].source == source)
			return i;
	return -1;
}

static bool under_way(const struct nka_ccr_attempt *attempt)
{
	return attempt->state == NKA_CCR_ATTEMPT_SENT || attempt->state == NKA_CCR_ATTEMPT_RUNNING;
}

static struct nka_ccr_attempt *attempt_under_way(struct nka_ccr *ccr, u32 source)
{
	int i = index_of(ccr, source);

	return i >= 0 && under_way(&ccr->attempts[i]) ? &ccr->attempts[i] : NULL;
}

static void enter(struct nka_ccr_attempt *attempt, enum nka_ccr_attempt_state state, ktime_t now)
{
	attempt->state = state;
	attempt->since = now;
}

static void count_failure(struct nka_ccr_attempt *attempt, bool final, ktime_t now)
{
	if (++attempt->failures >= NKA_CCR_MAX_FAILURES)
		final = true;
	enter(attempt, final ? NKA_CCR_ATTEMPT_SPENT : NKA_CCR_ATTEMPT_IDLE, now);
}

static bool hint_allows(const struct nka_ccr *ccr, u16 cntlid)
{
	return !ccr->failed || ccr->hint != NKA_CCR_RETRY_ALTERNATE || ccr->alternate == cntlid;
}

/* When the attempt stops holding other sources back, or its own source may be asked again. */
static ktime_t pause_end(const struct nka_ccr_attempt *attempt)
{
	if (attempt->state == NKA_CCR_ATTEMPT_SPENT)
		return 0;
	return attempt->since +
	       ms_to_ktime(under_way(attempt) ? NKA_CCR_SECOND_SOURCE_MS : NKA_CCR_BACKOFF_MS);
}

/* Whether any source at all could have a rank. */
bool nka_ccr_wants_a_source(const struct nka_ccr *ccr, ktime_t now)
{
	bool room = ccr->nr_attempts < NKA_CCR_MAX_SOURCES;
	int i;

	for (i = 0; i < ccr->nr_attempts; i++) {
		if (under_way(&ccr->attempts[i]) && now < pause_end(&ccr->attempts[i]))
			return false;
		room |= ccr->attempts[i].state == NKA_CCR_ATTEMPT_IDLE;
	}
	return room && !(ccr->failed && ccr->hint == NKA_CCR_RETRY_NOWHERE);
}

/* When a rank next changes by itself. */
ktime_t nka_ccr_next(const struct nka_ccr *ccr, ktime_t now)
{
	ktime_t next = KTIME_MAX;
	int i;

	for (i = 0; i < ccr->nr_attempts; i++)
		if (pause_end(&ccr->attempts[i]) > now)
			next = min(next, pause_end(&ccr->attempts[i]));
	return next;
}

/* Section 5.4.3: which of two sources of one rank is the better. Less than NKA_CCR_ROUTE_SCORES. */
unsigned int nka_ccr_route_score(const struct nka_route *source, const struct nka_route *impacted,
			   bool same_domain)
{
	bool other_host_port = source->host_port && impacted->host_port &&
			       source->host_port != impacted->host_port;
	bool other_address = source->address != impacted->address;
	/* Two ports at one address are likely to share their cable. */
	bool other_port = other_address || source->service != impacted->service;

	return 8 * same_domain + 2 * other_address + other_port + 3 * other_host_port;
}

/**
 * nka_ccr_rank() - how good a source is for the next command
 * @ccr: the recovery
 * @source: the candidate
 * @cntlid: its controller ID
 * @now: the time
 *
 * Return: 0 if it must not be asked now; otherwise, the higher the better.
 */
unsigned int nka_ccr_rank(const struct nka_ccr *ccr, u32 source, u16 cntlid, ktime_t now)
{
	int i = index_of(ccr, source);

	if (!hint_allows(ccr, cntlid) || !nka_ccr_wants_a_source(ccr, now))
		return 0;
	if (i < 0) {
		if (ccr->nr_attempts == NKA_CCR_MAX_SOURCES)
			return 0;
		return source == ccr->reporter ? 3 : 2;
	}
	return ccr->attempts[i].state == NKA_CCR_ATTEMPT_IDLE && now >= pause_end(&ccr->attempts[i]);
}

/* @source must have had a rank. */
void nka_ccr_sent(struct nka_ccr *ccr, u32 source, ktime_t now)
{
	int i = index_of(ccr, source);

	if (i < 0)
		i = ccr->nr_attempts++;
	ccr->attempts[i].source = source;
	enter(&ccr->attempts[i], NKA_CCR_ATTEMPT_SENT, now);
}

void nka_ccr_not_sent(struct nka_ccr *ccr, u32 source, ktime_t now)
{
	struct nka_ccr_attempt *attempt = attempt_under_way(ccr, source);

	if (attempt)
		enter(attempt, NKA_CCR_ATTEMPT_IDLE, now);
}

enum nka_method nka_ccr_completed(struct nka_ccr *ccr, u32 source, u16 status, u32 dw0,
				  ktime_t now)
{
	struct nka_ccr_attempt *attempt = attempt_under_way(ccr, source);

	if (index_of(ccr, source) >= 0 && !status && nka_ccr_immediate(dw0))
		return NKA_METHOD_CCR;
	/* The log may have given the result already. */
	if (!attempt)
		return NKA_METHOD_NONE;

	switch (status) {
	case 0:
	case NKA_SC_CCR_IN_PROGRESS:
		enter(attempt, NKA_CCR_ATTEMPT_RUNNING, now);
		break;
	case NKA_SC_CCR_LOG_FULL:
	case NKA_SC_CCR_LIMIT:
		/* Nothing was started, and reading the log or waiting makes room. */
		count_failure(attempt, false, now);
		break;
	default:
		count_failure(attempt, true, now);
	}
	return NKA_METHOD_NONE;
}

bool nka_ccr_awaits_log(const struct nka_ccr *ccr, u32 source)
{
	int i = index_of(ccr, source);

	return i >= 0 && under_way(&ccr->attempts[i]);
}

static enum nka_method failed(struct nka_ccr *ccr, struct nka_ccr_attempt *attempt,
			      const struct nka_ccr_entry *entry, ktime_t now)
{
	ccr->failed = true;
	ccr->hint = entry->retry;
	ccr->alternate = entry->acid;
	count_failure(attempt, entry->retry == NKA_CCR_RETRY_ELSEWHERE, now);

	/* Figure 305 does not allow CLRI without V, so that proves nothing. */
	return entry->validated && entry->reset_initiated ? NKA_METHOD_CCR_INITIATED :
							    NKA_METHOD_NONE;
}

/**
 * nka_ccr_logged() - a source's Cross-Controller Reset log has been read
 * @ccr: the recovery
 * @source: whose log it is
 * @impacted: the instance being recovered
 * @page: the log
 * @entries: what nka_log_entries() made of it, not negative
 * @read_at: when the read was submitted
 * @now: the time
 *
 * Only a source that was asked about this instance is believed.
 *
 * Return: the proof that the log holds, if any.
 */
enum nka_method nka_ccr_logged(struct nka_ccr *ccr, u32 source,
			       const struct nka_instance *impacted, const u8 *page, int entries,
			       ktime_t read_at, ktime_t now)
{
	struct nka_ccr_attempt *attempt = attempt_under_way(ccr, source);
	int i;

	if (!attempt)
		return NKA_METHOD_NONE;

	for (i = 0; i < entries; i++) {
		struct nka_ccr_entry entry = nka_decode_ccr(page, i);

		if (entry.icid != impacted->cntlid)
			continue;
		/* If for an older instance, it is what keeps ours from starting. */
		if (entry.status == NKA_CCR_IN_PROGRESS)
			return NKA_METHOD_NONE;
		if (entry.ciu != impacted->ciu)
			continue;
		if (entry.status == NKA_CCR_SUCCESS) {
			enter(attempt, NKA_CCR_ATTEMPT_SPENT, now);
			return NKA_METHOD_CCR;
		}
		if (entry.status == NKA_CCR_FAILED)
			return failed(ccr, attempt, &entry, now);
	}

	/* Somebody else's read took the result, or there never was an operation. */
	if (attempt->state == NKA_CCR_ATTEMPT_RUNNING && read_at > attempt->since)
		count_failure(attempt, false, now);
	return NKA_METHOD_NONE;
}

void nka_ccr_source_lost(struct nka_ccr *ccr, u32 source)
{
	int i = index_of(ccr, source);

	if (i >= 0)
		ccr->attempts[i].state = NKA_CCR_ATTEMPT_SPENT;
}

/* How many of a log's entries count against the source's CCRL. */
unsigned int nka_ccr_operations(const u8 *page, int entries)
{
	unsigned int running = 0;

	while (entries--)
		running += nka_decode_ccr(page, entries).status == NKA_CCR_IN_PROGRESS;
	return running;
}
