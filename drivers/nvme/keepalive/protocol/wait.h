/* SPDX-License-Identifier: GPL-2.0 */
/* The recovery wait of a lost association. wait.c explains its steps. */
#ifndef NKA_PROTOCOL_WAIT_H
#define NKA_PROTOCOL_WAIT_H

#include <linux/ktime.h>

/* A target that still has the lost controller can prolong the timed wait by at most this much. */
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
	NKA_PROOF_NONE,		/* this method is not reported by NKA_EVENT_PROOF */
	NKA_PROOF_NOTICED,	/* it has noticed the loss; the quiesce time must still pass */
	NKA_PROOF_STOPPED,	/* it has stopped; only proof_delay_ms must still pass */
};

/**
 * struct nka_method_info - one row of method_list.h
 * @name: the method's name in sysfs, the kernel log, uevents and trace events
 * @proof: what the method shows about the lost controller
 * @routine: true if this method is how the wait of an orderly reset or delete normally ends. The
 *	release is then logged at KERN_INFO. If the warning about the wait has not been logged
 *	yet, that warning is left out.
 * @reason: the explanation in the kernel log line "wait over". If another controller gave the
 *	proof, that controller's name follows.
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
 * @katt_ms: the longest keep-alive timeout that the controller may be using
 * @quiesce_ms: the quiesce time: the controller's CQT, or the configured substitute
 * @traffic_based: the controller is, or may be, Traffic Based. The host's own mode is irrelevant.
 * @timeout_known: the controller's timer is known to run, with @katt_ms as its timeout
 * @quiesce_known: the controller has confirmed its CQT, even if that CQT is 0
 * @queried: the target will be asked whether it still has the controller
 * @proof_delay_ms: how long to wait after a proof that the controller has stopped
 * @last_command: when the host last submitted any command
 * @last_restart: when the host last submitted a command that restarts a Command Based timer: a
 *	Keep Alive, a Set Features for KATO, or the command that enabled the controller
 * @last_transmit: the last time at which the host could transmit. nka_fsm_step() advances it
 *	until the connections are closed.
 * @noticed_by: the first proof that the controller has noticed the loss, or %NKA_METHOD_NONE
 * @noticed_at: when @noticed_by arrived
 * @stopped_by: the proof that the controller has stopped, or %NKA_METHOD_NONE
 * @stopped_at: when @stopped_by arrived. It stays set if nka_wait_exists() clears @stopped_by.
 * @exists_at: when a target query last showed that the controller exists, or 0
 * @recheck_by: when the answer to the next target query will be overdue
 *
 * wait.c never writes the fields from @katt_ms to @last_transmit. Its callers have to keep those
 * fields up to date.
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
