/* SPDX-License-Identifier: GPL-2.0 */
#ifndef NKA_PROTOCOL_QUERY_RULES_H
#define NKA_PROTOCOL_QUERY_RULES_H

#include <linux/ktime.h>

#include "query_pdu.h"

/* The longest pause between two questions about a lost controller, up to a KATT of 5 s */
#define NKA_QUERY_PERIOD_MS	245U

/* What one port is asked next about one controller */
enum nka_query_state {
	NKA_QUERY_DISTRUSTED,	/* nothing */
	NKA_QUERY_TEST_EXISTS,	/* the healthy controller, which has to exist */
	NKA_QUERY_TEST_GONE,	/* an unused CNTLID, which has to be gone; own port only */
	NKA_QUERY_RETEST,	/* the controller, which another port denies; own port only */
	NKA_QUERY_TRUSTED,	/* the controller, once it has been lost */
	NKA_QUERY_BEFORE,	/* the survivor, whose port has just said "gone" */
	NKA_QUERY_CONFIRM,	/* the lost controller again */
	NKA_QUERY_AFTER,	/* the survivor again */
	NKA_QUERY_STATE_COUNT
};

/* Why the target is not queried. The last three hold for the whole subsystem. */
enum nka_refusal {
	NKA_REFUSAL_NONE,
	NKA_REFUSAL_NO_ANSWER,		/* so far */
	NKA_REFUSAL_TLS,
	NKA_REFUSAL_NO_SOCKET,
	NKA_REFUSAL_OTHER_NQN,
	NKA_REFUSAL_OLD_SPDK,
	NKA_REFUSAL_WRONG_ANSWER,
	NKA_REFUSAL_HEALTHY_DENIED,
	NKA_REFUSAL_SURVIVOR_DENIED,
	NKA_REFUSAL_UNKNOWN_SPDK,
	NKA_REFUSAL_ACCEPTED,
	NKA_REFUSAL_TWO_MACHINES,
	NKA_REFUSAL_COUNT
};

/* What the caller has to do about an answer */
enum nka_query_action {
	NKA_QUERY_ASK_LATER,		/* the answer says nothing */
	NKA_QUERY_ASK_AFTER_CONNECT,	/* it is discarded; ask when nothing is connecting */
	NKA_QUERY_ASK_NOW,		/* the next question belongs with this one */
	NKA_QUERY_TEST_OVER,		/* the port is now trusted or distrusted */
	NKA_QUERY_RETEST_OWN_PORT,	/* put the controller's own port in NKA_QUERY_RETEST */
	NKA_QUERY_PROLONG,		/* the lost controller exists */
	NKA_QUERY_GIVE_UP_PORT,		/* this port's "gone" proves nothing; ask it no more */
	NKA_QUERY_END_WAIT,		/* the lost controller is gone */
	NKA_QUERY_REFUSE,		/* ask no port again, and go by the timed wait */
};

/**
 * struct nka_query_context - the circumstances of an answer
 * @own_port: it came from the controller's own port, not from another path's
 * @connecting: one of the host's associations with the subsystem has been connecting since
 *	the question was sent, or since the first of the questions that belong together
 * @cntlid_shared: another of the host's working associations has the controller's CNTLID
 * @test_outdated: some port of the subsystem has given a wrong answer since this port last
 *	showed that it knows the controller
 * @release: the firmware revision behind that port, as in &struct nka_id_ctrl
 */
struct nka_query_context {
	bool own_port;
	bool connecting;
	bool cntlid_shared;
	bool test_outdated;
	u16 release;
};

/* @refusal goes with NKA_QUERY_REFUSE. */
struct nka_query_step {
	enum nka_query_action action;
	enum nka_query_state state;
	enum nka_refusal refusal;
};

static inline bool nka_query_is_test(enum nka_query_state state)
{
	return state > NKA_QUERY_DISTRUSTED && state < NKA_QUERY_TRUSTED;
}

/* Whether the question is one of the three that check a "gone" from a survivor's port. */
static inline bool nka_query_is_check(enum nka_query_state state)
{
	return state == NKA_QUERY_BEFORE || state == NKA_QUERY_CONFIRM || state == NKA_QUERY_AFTER;
}

static inline bool nka_refusal_is_for_subsystem(enum nka_refusal refusal)
{
	return refusal >= NKA_REFUSAL_UNKNOWN_SPDK;
}

bool nka_release_is_old_spdk(u16 release);
u16 nka_query_cntlid(enum nka_query_state state, u16 controller, u16 survivor);
struct nka_query_step nka_query_step(enum nka_query_state state, enum nka_answer answer,
				     const struct nka_query_context *context);
ktime_t nka_query_next(ktime_t began, ktime_t asked_at, u32 katt_ms);

ktime_t nka_port_charge(ktime_t free_at, ktime_t now);
ktime_t nka_port_delay(unsigned int questions);

#endif
