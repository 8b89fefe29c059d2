/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_DRIVER_SOURCE_H
#define NKA_DRIVER_SOURCE_H

#include "protocol/inquiry.h"

#define NKA_LOG_POLL_MS		10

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

/**
 * struct nka_source_log - one of a source's logs
 * @clean_at: it held nothing then about any association identified by then; 0 if unknown
 * @clean_when_asked: @clean_at when the read in the slot, and in its spare, was queued
 * @asked_at: when the last read was queued
 * @answered_at: when the last page came
 * @inquiry: paces the reads that move @clean_at
 * @support: as far as commands have shown
 * @complained: since the last good read
 * @awaited: no read has ended since @asked_at
 */
struct nka_source_log {
	ktime_t clean_at;
	ktime_t clean_when_asked[2];
	ktime_t asked_at;
	ktime_t answered_at;
	struct nka_inquiry inquiry;
	enum nka_support support;
	bool complained;
	bool awaited;
};

/* The Cross-Controller Reset command in NKA_SLOT_CCR, or in its spare */
struct nka_source_reset {
	u32 target;			/* the association that it is about; 0 once it has ended */
	struct nka_instance instance;
};

/* rescue.c writes what concerns the Cross-Controller Reset command. */
struct nka_source {
	struct nka_source_log logs[NKA_LOG_COUNT];
	bool introduced;		/* its kin have been told of its instance */
	bool ccr_crowded;		/* it refused a command for lack of room */
	unsigned int ccr_running;	/* by the last log */
	struct nka_source_reset resets[2];
	ktime_t ccr_ended_at;		/* when one of those last ended */
};

bool nka_wants_fast_recovery(const struct nka_ctrl *ctrl);
bool nka_is_source_for(struct nka_assoc *source, struct nka_assoc *other);
bool nka_source_offers_ccr(const struct nka_assoc *source);
enum nka_support nka_source_offers_lhc(const struct nka_assoc *source);

void nka_source_opened(struct nka_assoc *source, bool adopted);
bool nka_source_read(struct nka_assoc *source, enum nka_log_id id, ktime_t now);
ktime_t nka_source_poll(struct nka_ctrl *ctrl, ktime_t now);

#endif
