/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_PROTOCOL_CCR_H
#define NKA_PROTOCOL_CCR_H

#include <linux/ktime.h>

#include "wait.h"
#include "wire_format.h"

#define NKA_CCR_MAX_SOURCES	8
#define NKA_CCR_MAX_FAILURES	3	/* on one source */
#define NKA_CCR_SECOND_SOURCE_MS	500	/* before a second source is asked as well */
#define NKA_CCR_BACKOFF_MS	50	/* before the same source is asked again */
#define NKA_CCR_ROUTE_SCORES		16

enum nka_ccr_attempt_state {
	NKA_CCR_ATTEMPT_IDLE,
	NKA_CCR_ATTEMPT_SENT,	/* the command is in flight */
	NKA_CCR_ATTEMPT_RUNNING,	/* the result will be in the log */
	NKA_CCR_ATTEMPT_SPENT,
};

struct nka_ccr_attempt {
	u32 source;
	enum nka_ccr_attempt_state state : 8;
	u8 failures;
	ktime_t since;
};

/**
 * struct nka_ccr - Cross-Controller Reset Recovery of one instance (section 9.6.2.2)
 * @attempts: one for each source that has been asked
 * @nr_attempts: how many
 * @reporter: the source whose Lost Host Communication log named the instance
 * @hint: what the last failure said about retrying
 * @failed: there has been a failure, so @hint is valid
 * @alternate: the controller ID that it suggested
 *
 * All zeroes is the initial state. A source is a number other than 0 that
 * stands for one association, since its log does not survive a reset.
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
 * struct nka_route - the way to a controller, as numbers that are only compared
 * @host_port: the host's end; 0 if the host cannot tell
 * @address: the subsystem's transport address
 * @service: its service ID, such as a TCP port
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
void nka_ccr_not_sent(struct nka_ccr *ccr, u32 source, ktime_t now);
unsigned int nka_ccr_operations(const u8 *page, int entries);

#endif
