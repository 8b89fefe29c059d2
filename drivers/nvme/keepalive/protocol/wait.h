/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_PROTOCOL_WAIT_H
#define NKA_PROTOCOL_WAIT_H

#include <linux/ktime.h>

/* What ends a wait. */
enum nka_method {
	NKA_METHOD_NONE,
	NKA_METHOD_TIMED,		/* steps 2a and 2b */
	NKA_METHOD_UNPROVEN,		/* the time has passed, but it was a guess */
	NKA_METHOD_CCR_INITIATED,	/* step 2c */
	NKA_METHOD_LHC,			/* step 2d */
	NKA_METHOD_FABRIC,		/* step 2e */
	NKA_METHOD_CCR,			/* section 9.6.2.2 */
	NKA_METHOD_CONFIRMED,		/* section 3.4.5: reset or shutdown read back */
	NKA_METHOD_ANSWERED,		/* section 3.4.5: every completion did arrive */
	NKA_METHOD_NEW_INSTANCE,	/* section 8.3.3: its CNTLID names another instance */
	NKA_METHOD_COUNT
};

/* Whether it is how an orderly reset or delete ends. */
static inline bool nka_method_is_routine(enum nka_method method)
{
	return method == NKA_METHOD_CONFIRMED || method == NKA_METHOD_ANSWERED;
}

/**
 * struct nka_wait - Time-Based Recovery (section 9.6.2.1) of one association
 * @katt_ms: the controller's timeout
 * @quiesce_ms: its CQT, or the substitute
 * @traffic_based: the controller's mode, whatever the host's was
 * @timeout_known: the controller is known to time out, and by @katt_ms
 * @quiesce_known: it has said what its CQT is, be it 0
 * @last_command: when the host last submitted anything
 * @last_restart: when it last submitted something that restarts a Command
 *	Based timer: a Keep Alive, a new KATO, or the enabling itself
 * @last_transmit: when the host could last transmit; step 1 makes it final
 * @noticed_by: the first proof that the controller noticed the loss
 * @noticed_at: when that proof came
 * @stopped_by: the first proof that the controller has stopped
 *
 * The caller keeps the fields down to @last_transmit up to date.
 */
struct nka_wait {
	u32 katt_ms;
	u32 quiesce_ms;
	bool traffic_based;
	bool timeout_known;
	bool quiesce_known;
	ktime_t last_command;
	ktime_t last_restart;
	ktime_t last_transmit;
	enum nka_method noticed_by;
	ktime_t noticed_at;
	enum nka_method stopped_by;
};

unsigned int nka_wait_factor(const struct nka_wait *wait);
ktime_t nka_wait_last_submitted(const struct nka_wait *wait);
ktime_t nka_wait_origin(const struct nka_wait *wait);
ktime_t nka_wait_deadline(const struct nka_wait *wait);
bool nka_wait_noticed(struct nka_wait *wait, enum nka_method method, ktime_t now);
bool nka_wait_stopped(struct nka_wait *wait, enum nka_method method);
enum nka_method nka_wait_poll(const struct nka_wait *wait, ktime_t now);

#endif
