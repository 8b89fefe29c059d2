/* SPDX-License-Identifier: GPL-2.0 */
/* The Cross-Controller Reset (CCR) of one lost controller. ccr.c explains the terms. */
#ifndef NKA_PROTOCOL_CCR_H
#define NKA_PROTOCOL_CCR_H

#include <linux/ktime.h>

#include "wait.h"
#include "wire_format.h"

/* How many different sources are asked to reset one impacted controller */
#define NKA_CCR_MAX_SOURCES		8
/* After this many failures, a source is not asked about that impacted controller again. */
#define NKA_CCR_MAX_FAILURES		3
/* How long the host waits for a source's result before it asks another source as well */
#define NKA_CCR_SECOND_SOURCE_MS	500
/* The pause after a failure before the same source is asked again */
#define NKA_CCR_BACKOFF_MS		50
/* nka_ccr_route_score() returns less than this. */
#define NKA_CCR_ROUTE_SCORES		16

/**
 * enum nka_ccr_attempt_state - how far one source has got with resetting the impacted controller
 * @NKA_CCR_ATTEMPT_IDLE: nothing is under way, and the source may be asked again after a pause
 * @NKA_CCR_ATTEMPT_SENT: the CCR command is in flight
 * @NKA_CCR_ATTEMPT_RUNNING: the command has completed, and the result will be in the log page
 * @NKA_CCR_ATTEMPT_SPENT: the source is never asked about this controller again
 */
enum nka_ccr_attempt_state {
	NKA_CCR_ATTEMPT_IDLE,
	NKA_CCR_ATTEMPT_SENT,
	NKA_CCR_ATTEMPT_RUNNING,
	NKA_CCR_ATTEMPT_SPENT,
};

/**
 * struct nka_ccr_attempt - the CCR commands sent to one source for one impacted controller
 * @source: the ID of the source's association
 * @state: the progress of the latest command
 * @failures: how many of the commands have failed
 * @since: when @state was entered; unused in %NKA_CCR_ATTEMPT_SPENT
 */
struct nka_ccr_attempt {
	u32 source;
	enum nka_ccr_attempt_state state : 8;
	u8 failures;
	ktime_t since;
};

/**
 * struct nka_ccr - Cross-Controller Reset Recovery of one impacted controller (section 9.6.2.2)
 * @attempts: one entry for each source that has been asked
 * @nr_attempts: how many entries of @attempts are in use
 * @reporter: the source whose Lost Host Communication log page has named the impacted controller,
 *	or 0. The caller sets this field.
 * @hint: where to retry, according to the last failed entry in a CCR log page
 * @failed: a CCR log page has shown a failed entry, so @hint and @alternate are valid
 * @alternate: the ID of the controller on which the last failed entry suggests a retry
 *
 * All zeroes is the initial state. A source is identified by the ID of its association, which is
 * never 0. So a controller that reconnects counts as a new source. That is intended, because the
 * controller's CCR log page does not survive a reset.
 */
struct nka_ccr {
	struct nka_ccr_attempt attempts[NKA_CCR_MAX_SOURCES];
	unsigned int nr_attempts;
	u32 reporter;
	enum nka_ccr_retry hint;
	bool failed;
	u16 alternate;
};

/**
 * struct nka_route - the two ends of the path to a controller
 * @host_port: identifies the host's port; 0 if the host cannot tell which port is used
 * @address: identifies the subsystem's transport address
 * @service: identifies the subsystem's transport service ID, such as a TCP port
 *
 * The values mean nothing by themselves, and are only compared for equality.
 */
struct nka_route {
	u32 host_port;
	u32 address;
	u32 service;
};

unsigned int nka_ccr_rank(const struct nka_ccr *ccr, u32 source, u16 cntlid, ktime_t now);
unsigned int nka_ccr_route_score(const struct nka_route *source, const struct nka_route *impacted,
				 bool same_domain);
bool nka_ccr_wants_a_source(const struct nka_ccr *ccr, ktime_t now);
ktime_t nka_ccr_next(const struct nka_ccr *ccr, ktime_t now);
void nka_ccr_sent(struct nka_ccr *ccr, u32 source, ktime_t now);
enum nka_method nka_ccr_completed(struct nka_ccr *ccr, u32 source, u16 status, u32 dw0,
				  ktime_t now);
bool nka_ccr_awaits_log(const struct nka_ccr *ccr, u32 source);
enum nka_method nka_ccr_logged(struct nka_ccr *ccr, u32 source,
			       const struct nka_instance *impacted, const u8 *page, int entries,
			       ktime_t read_at, ktime_t now);
void nka_ccr_source_lost(struct nka_ccr *ccr, u32 source);
void nka_ccr_no_completion(struct nka_ccr *ccr, u32 source, ktime_t now);
unsigned int nka_ccr_operations(const u8 *page, int entries);

#endif
