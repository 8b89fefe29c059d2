/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_BRIDGE_VERDICT_H
#define NKA_BRIDGE_VERDICT_H

#include "paths.h"

enum nka_verdict {
	NKA_SEND,
	NKA_FAIL,
	NKA_LATER,
};

/**
 * struct nka_judge - decides on one association's commands, once their wait is over
 * @missed_own: their own controller has worked since the loss
 * @missed_any: any of the subsystem's has
 * @next_ms: when to ask again, or 0
 * @away_since: when a command first found no path, or 0
 * @met_scan: in this round, a command has had to wait for a scan
 * @met_freeze: or for a frozen queue
 * @round_began: in ticks
 * @scan_deadline: when such a command fails, in ticks
 * @scan_progress: nka_identities_progress() at the start of this round
 */
struct nka_judge {
	bool missed_own;
	bool missed_any;
	unsigned int next_ms;
	ktime_t away_since;
	bool met_scan;
	bool met_freeze;
	unsigned long round_began;
	unsigned long scan_deadline;
	unsigned int scan_progress;
};

/* One caller at a time */
void nka_judge_begin_round(struct nka_judge *judge, bool scans_may_be_stuck);
enum nka_verdict nka_judge_disk(struct nka_judge *judge, struct gendisk *disk,
				enum nka_reach reach);

/* Any context */
void nka_judge_missed_a_path(struct nka_judge *judge, bool own_controller);
enum nka_verdict nka_give_up(struct gendisk *disk, const char *why);
void nka_stop_awaiting_paths(void);

#endif
