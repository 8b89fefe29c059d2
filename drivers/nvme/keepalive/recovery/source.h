/* SPDX-License-Identifier: GPL-2.0 */
/* The state that an association keeps as a source for fast recovery; source.c explains the term. */
#ifndef NKA_RECOVERY_SOURCE_H
#define NKA_RECOVERY_SOURCE_H

#include "ctrl/subsys.h"
#include "protocol/backoff.h"
#include "protocol/wire_format.h"

/* The most Cross-Controller Resets that one source runs at once, even if its CCRL allows more */
#define NKA_MAX_OPERATIONS	8

struct nka_assoc;
struct nka_ctrl;

/* Whether a controller is known to support a log page */
enum nka_support {
	NKA_SUPPORT_UNKNOWN,
	NKA_SUPPORT_NO,
	NKA_SUPPORT_YES,
};

/* A source's two log pages: Cross-Controller Reset (CCR) and Lost Host Communication (LHC) */
enum nka_log_id {
	NKA_LOG_CCR,
	NKA_LOG_LHC,
	NKA_LOG_COUNT
};

/* For each log page: its name in messages, its Log Page Identifier, and its notice's bit */
extern const struct nka_log_kind {
	const char *name;
	u8 lid;
	u32 notice;
} nka_log_pages[NKA_LOG_COUNT];

/**
 * struct nka_log_read - one Get Log Page command for a source's log page, and its result
 * @page: the data that was read, until the work item has processed and freed it; otherwise NULL
 * @clean_at: an entry in @page is trusted only if it is about an association whose Identify was
 *	answered before this time. This is a copy of &nka_source_log.clean_at, made when the command
 *	was queued, because another read can advance the original meanwhile.
 * @next_entry: the index of the first entry in @page that has not been processed
 */
struct nka_log_read {
	void *page;
	ktime_t clean_at;
	int next_entry;
};

/**
 * struct nka_source_log - the state of one of a source's two log pages
 * @clean_at: the last time at which the page was known to hold no old entry that could be mistaken
 *	for an entry about a current association. An entry is trusted only if it is about an
 *	association whose Identify was answered before this time. If this is 0, no entry is trusted.
 *	See the DOC block in log_entries.c.
 * @reads: up to two reads of the page. Index 0 goes with the page's main entry in
 *	nka_ctrl.admin_cmds, and index 1 with the spare entry, which is used if the first read
 *	hangs.
 * @resume_at: the earliest time at which to go on with a partly processed page in @reads
 * @asked_at: when the last read was queued, or was due but found no free admin command
 * @answered_at: when the data of a read was last accepted, or 0 if that has never happened. Data is
 *	accepted if it is well formed, and if no other data was accepted while the read was in
 *	flight.
 * @read_needed_since: when nka_log_request_read() asked for a read, or 0 if no request is pending.
 *	Only a read that is queued after this time satisfies the request.
 * @poll_turn: the time at which the next poll may be sent, or 0 if no time is reserved.
 *	reserve_poll_turn() hands out these times, to space out the polls of all controllers.
 * @backoff: delays the next read after a read has failed, or has been unable to advance @clean_at.
 *	It does not delay a requested read, or a poll that a recovery wait needs.
 * @support: whether the controller has the page, as far as its answers to commands have shown
 * @warned: a failure has been reported in the kernel log since the last good read
 * @outstanding: a read has been queued, and no read has completed since
 * @notice_on: the page's notice is enabled, so the controller reports each change
 * @masks_notices: the page's notice has arrived, and the controller sends no other notice until the
 *	page has been read
 */
struct nka_source_log {
	ktime_t clean_at;
	struct nka_log_read reads[2];
	ktime_t resume_at;
	ktime_t asked_at;
	ktime_t answered_at;
	ktime_t read_needed_since;
	ktime_t poll_turn;
	struct nka_backoff backoff;
	enum nka_support support;
	bool warned;
	bool outstanding;
	bool notice_on;
	bool masks_notices;
};

/**
 * struct nka_source_reset - a Cross-Controller Reset command that a source has in flight
 * @impacted: the association whose controller is to be reset. @impacted.id is 0 if no command is in
 *	flight.
 * @ciu: that controller's Controller Instance Uniquifier
 */
struct nka_source_reset {
	struct nka_assoc_ref impacted;
	u8 ciu;
};

/**
 * struct nka_source - what an association keeps in order to serve as a source
 * @logs: the source's two log pages, by &enum nka_log_id
 * @ccr_no_room: the source has refused a Cross-Controller Reset (CCR) for lack of room, and its CCR
 *	log page has not been read since
 * @nr_operations: the number of entries in @operations
 * @ccr_running: how many resets were in progress when the source's CCR log page was last read
 * @operations: the impacted associations that the source has been asked to reset, and whose results
 *	may still appear in the source's CCR log page
 * @resets: the CCR commands in flight. Index 0 goes with the entry NKA_CMD_CCR of
 *	nka_ctrl.admin_cmds, and index 1 with NKA_CMD_CCR_SPARE.
 * @ccr_ended_at: when a command in @resets last completed
 */
struct nka_source {
	struct nka_source_log logs[NKA_LOG_COUNT];
	bool ccr_no_room;
	u8 nr_operations;
	u16 ccr_running;
	struct nka_assoc_ref operations[NKA_MAX_OPERATIONS];
	struct nka_source_reset resets[2];
	ktime_t ccr_ended_at;
};

bool nka_wants_fast_recovery(const struct nka_ctrl *ctrl);
bool nka_can_be_impacted(const struct nka_assoc *assoc);
bool nka_needs_proof(struct nka_assoc *impacted);
bool nka_is_source(const struct nka_assoc *source);
bool nka_is_source_for(const struct nka_assoc *source, const struct nka_assoc *impacted);
bool nka_source_offers_ccr(const struct nka_assoc *source);
enum nka_support nka_source_offers_lhc(const struct nka_assoc *source);
bool nka_source_may_have_log(const struct nka_assoc *source, enum nka_log_id id);
bool nka_source_is_full(const struct nka_assoc *source);
void nka_update_roles(struct nka_assoc *assoc);

#endif
