/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_RECOVERY_SOURCE_H
#define NKA_RECOVERY_SOURCE_H

#include "ctrl/subsys.h"
#include "protocol/backoff.h"
#include "protocol/wire_format.h"

/* However many more its CCRL allows */
#define NKA_MAX_OPERATIONS	8

struct nka_assoc;
struct nka_ctrl;

enum nka_support {
	NKA_SUPPORT_ASK,
	NKA_SUPPORT_NO,
	NKA_SUPPORT_YES,
};

enum nka_log_id {
	NKA_LOG_CCR,
	NKA_LOG_LHC,
	NKA_LOG_COUNT
};

extern const struct nka_log_kind {
	const char *name;
	u8 lid;
	u32 notice;
} nka_log_pages[NKA_LOG_COUNT];

/**
 * struct nka_log_read - one read of a log
 * @page: what it has brought, until the work item has gone through it
 * @clean_at: the log's, when the read was queued
 * @next_entry: where to go on with the page
 */
struct nka_log_read {
	void *page;
	ktime_t clean_at;
	int next_entry;
};

/**
 * struct nka_source_log - one of a source's logs
 * @clean_at: it held nothing then about any association identified by then; 0 if unknown
 * @reads: for its slot and the spare
 * @resume_at: when to go on with their pages
 * @asked_at: when the last read was queued
 * @answered_at: when the last good page came
 * @read_needed_since: it has to be read, by a command queued after this; or 0
 * @turn: when it may be polled, if it has queued up for that
 * @backoff: paces the reads that move @clean_at
 * @support: as far as commands have shown
 * @complained: since the last good read
 * @awaited: no read has ended since @asked_at
 * @announced: the controller gives notice of each change
 * @masks: it has done so, and holds all other notices back until the log is read
 */
struct nka_source_log {
	ktime_t clean_at;
	struct nka_log_read reads[2];
	ktime_t resume_at;
	ktime_t asked_at;
	ktime_t answered_at;
	ktime_t read_needed_since;
	ktime_t turn;
	struct nka_backoff backoff;
	enum nka_support support;
	bool complained;
	bool awaited;
	bool announced;
	bool masks;
};

/* The Cross-Controller Reset command in NKA_CMD_CCR, or in its spare */
struct nka_source_reset {
	struct nka_assoc_ref target;	/* its id is 0 once the command has ended */
	u8 ciu;
};

/* log_read.c writes what concerns the logs, and ccr_send.c what concerns the command. */
struct nka_source {
	struct nka_source_log logs[NKA_LOG_COUNT];
	bool ccr_crowded;		/* it refused a command for lack of room */
	u8 nr_operations;
	u16 ccr_running;		/* by the last log */
	struct nka_assoc_ref operations[NKA_MAX_OPERATIONS];	/* whose results it may log */
	struct nka_source_reset resets[2];
	ktime_t ccr_ended_at;		/* when one of those last ended */
};

bool nka_wants_fast_recovery(const struct nka_ctrl *ctrl);
bool nka_can_be_impacted(const struct nka_assoc *assoc);
bool nka_needs_proof(struct nka_assoc *lost);
bool nka_is_source(const struct nka_assoc *source);
bool nka_is_source_for(const struct nka_assoc *source, const struct nka_assoc *other);
bool nka_source_offers_ccr(const struct nka_assoc *source);
enum nka_support nka_source_offers_lhc(const struct nka_assoc *source);
bool nka_source_may_have(const struct nka_assoc *source, enum nka_log_id id);
bool nka_source_is_full(const struct nka_assoc *source);
void nka_update_roles(struct nka_assoc *assoc);

#endif
