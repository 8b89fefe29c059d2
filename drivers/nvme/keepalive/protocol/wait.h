/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_PROTOCOL_WAIT_H
#define NKA_PROTOCOL_WAIT_H

#include <linux/ktime.h>

/* How far beyond the timed wait a target can prolong it, by still having the controller */
#define NKA_PROLONG_LIMIT_MS	90000

/* The ways in which a wait can end; method_list.h lists them. */
enum nka_method {
	NKA_METHOD_NONE,
#define NKA_METHOD(constant, ...) constant,
#include "method_list.h"
#undef NKA_METHOD
	NKA_METHOD_COUNT
};

/* What an NKA_EVENT_PROOF with a given method shows about the lost controller */
enum nka_proof {
	NKA_PROOF_NONE,		/* the method never comes as NKA_EVENT_PROOF */
	NKA_PROOF_NOTICED,	/* it has noticed the loss: the quiesce time is still to pass */
	NKA_PROOF_STOPPED,	/* it has stopped: only proof_delay_ms is still to pass */
};

/**
 * struct nka_method_info - one row of method_list.h
 * @name: the method's name in sysfs, the log, uevents and trace events
 * @proof: what the method shows about the lost controller
 * @routine: an orderly reset or delete ends this way, so the log does not warn of the wait
 * @reason: the explanation in the log line "wait over". If another controller gave the proof,
 *	that controller's name follows.
 */
struct nka_method_info {
	const char *name;
	enum nka_proof proof;
	bool routine;
	const char *reason;
};

extern const struct nka_method_info nka_methods[NKA_METHOD_COUNT];

/**
 * struct nka_wait - Time-Based Recovery (section 9.6.2.1) of one association
 * @katt_ms: the controller's timeout
 * @quiesce_ms: its CQT, or the substitute
 * @traffic_based: the controller's mode, whatever the host's was
 * @timeout_known: the controller is known to time out, and by @katt_ms
 * @quiesce_known: it has said what its CQT is, be it 0
 * @queried: the target will be asked whether it still has the controller
 * @proof_delay_ms: how long to wait after a proof that the controller has stopped
 * @last_command: when the host last submitted anything
 * @last_restart: when it last submitted something that restarts a Command
 *	Based timer: a Keep Alive, a new KATO, or the enabling itself
 * @last_transmit: when the host could last transmit; step 1 makes it final
 * @noticed_by: the first proof that the controller noticed the loss
 * @noticed_at: when that proof came
 * @stopped_by: the first proof that the controller has stopped
 * @stopped_at: when that proof came; it stays if an "exists" clears @stopped_by
 * @exists_at: when the target was last seen to have the controller, or 0
 * @recheck_by: when the answer to the next question will be overdue
 *
 * The caller keeps the fields down to @last_transmit up to date.
 */
struct nka_wait {
	u32 katt_ms;
	u32 quiesce_ms;
	bool traffic_based;
	bool timeout_known;
	bool quiesce_known;
	bool queried;
	u32 proof_delay_ms;
	ktime_t last_command;
	ktime_t last_restart;
	ktime_t last_transmit;
	enum nka_method noticed_by;
	ktime_t noticed_at;
	enum nka_method stopped_by;
	ktime_t stopped_at;
	ktime_t exists_at;
	ktime_t recheck_by;
};

unsigned int nka_wait_factor(const struct nka_wait *wait);
ktime_t nka_wait_last_submitted(const struct nka_wait *wait);
ktime_t nka_wait_origin(const struct nka_wait *wait);
ktime_t nka_wait_timed_end(const struct nka_wait *wait);
bool nka_wait_heeds_query(const struct nka_wait *wait);
bool nka_wait_outlived(const struct nka_wait *wait);
bool nka_wait_checks_reset(const struct nka_wait *wait, ktime_t now);
ktime_t nka_wait_limit(const struct nka_wait *wait);
ktime_t nka_wait_deadline(const struct nka_wait *wait);
bool nka_wait_noticed(struct nka_wait *wait, enum nka_method method, ktime_t now);
bool nka_wait_stopped(struct nka_wait *wait, enum nka_method method, ktime_t now);
void nka_wait_exists(struct nka_wait *wait, ktime_t seen_at, ktime_t recheck_by);
enum nka_method nka_wait_run(const struct nka_wait *wait, ktime_t now);

#endif
