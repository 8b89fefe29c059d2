/* SPDX-License-Identifier: GPL-2.0 */
/* The states and decisions of a target query. query_rules.c explains the terms. */
#ifndef NKA_PROTOCOL_QUERY_RULES_H
#define NKA_PROTOCOL_QUERY_RULES_H

#include <linux/ktime.h>

#include "query_pdu.h"

/*
 * The time between two target queries about a lost controller, if KATT is at most 5 s. The first
 * three queries come sooner; see nka_query_next(). The host also waits this long for one port's
 * answer before it asks the other ports.
 */
#define NKA_QUERY_PERIOD_MS	245U

/**
 * enum nka_query_state - which question one port is asked next about one controller
 * @NKA_QUERY_DISTRUSTED: no question; the port is not used for this controller
 * @NKA_QUERY_TEST_EXISTS: test the port by asking about the controller while it is healthy, and
 *	expect "exists"
 * @NKA_QUERY_TEST_GONE: test the controller's own port (the port through which it was connected)
 *	by asking about an unused CNTLID, and expect "gone"
 * @NKA_QUERY_RETEST: ask the own port about the controller again, because a survivor's port has
 *	answered "gone" although the controller seemed healthy
 * @NKA_QUERY_TRUSTED: the port has passed its tests; ask it about the controller after a loss
 * @NKA_QUERY_BEFORE: a survivor's port has answered "gone" for the lost controller; ask that port
 *	about the survivor, and expect "exists"
 * @NKA_QUERY_CONFIRM: ask that port about the lost controller again, and expect "gone"
 * @NKA_QUERY_AFTER: ask that port about the survivor again; "exists" ends the wait
 * @NKA_QUERY_STATE_COUNT: the number of states
 */
enum nka_query_state {
	NKA_QUERY_DISTRUSTED,
	NKA_QUERY_TEST_EXISTS,
	NKA_QUERY_TEST_GONE,
	NKA_QUERY_RETEST,
	NKA_QUERY_TRUSTED,
	NKA_QUERY_BEFORE,
	NKA_QUERY_CONFIRM,
	NKA_QUERY_AFTER,
	NKA_QUERY_STATE_COUNT
};

/**
 * enum nka_refusal - why the module does not query the target about a controller
 * @NKA_REFUSAL_NONE: nothing prevents a query
 * @NKA_REFUSAL_NO_ANSWER: the controller's own port (the port through which it was connected) has
 *	not answered its test so far
 * @NKA_REFUSAL_TLS: the association uses TLS
 * @NKA_REFUSAL_NO_SOCKET: the module cannot find the association's sockets
 * @NKA_REFUSAL_OTHER_NQN: the subsystem's NQN is not the NQN that the host connected to, or is the
 *	well-known discovery NQN
 * @NKA_REFUSAL_OLD_SPDK: the firmware revision names an SPDK release that a query can crash
 * @NKA_REFUSAL_WRONG_ANSWER: the own port has failed a test, by giving an unexpected answer other
 *	than "gone"
 * @NKA_REFUSAL_HEALTHY_DENIED: the own port has answered "gone" for the healthy controller
 * @NKA_REFUSAL_SURVIVOR_DENIED: a survivor's port has answered "gone" for that survivor
 * @NKA_REFUSAL_UNKNOWN_SPDK: the target answers as SPDK does, and its release is not known to be
 *	safe
 * @NKA_REFUSAL_ACCEPTED: the target has accepted a Connect that it has to reject
 * @NKA_REFUSAL_TWO_MACHINES: two ports disagree about a healthy controller
 * @NKA_REFUSAL_COUNT: the number of reasons
 *
 * %NKA_REFUSAL_UNKNOWN_SPDK and the reasons listed after it apply to every controller of the
 * subsystem. The other reasons apply to one association.
 */
enum nka_refusal {
	NKA_REFUSAL_NONE,
	NKA_REFUSAL_NO_ANSWER,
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

/**
 * enum nka_query_action - what the caller of nka_query_step() has to do about an answer
 * @NKA_QUERY_ASK_LATER: the answer proves nothing; ask again when the next question is due
 * @NKA_QUERY_ASK_AFTER_CONNECT: discard the answer, and ask again when none of the host's
 *	associations with the subsystem is connecting
 * @NKA_QUERY_ASK_NOW: the answer is not enough by itself; ask again at once, with the question that
 *	the new state selects
 * @NKA_QUERY_TEST_OVER: the port's tests are over, and the new state says whether it is trusted
 * @NKA_QUERY_RETEST_OWN_PORT: set the state of the controller's own port (the port through which
 *	it was connected) to %NKA_QUERY_RETEST
 * @NKA_QUERY_PROLONG: the lost controller still exists; prolong its wait
 * @NKA_QUERY_GIVE_UP_PORT: do not ask this port about this controller again. Its "gone" proves
 *	nothing, because some port has given a wrong answer since this port was tested.
 * @NKA_QUERY_END_WAIT: the lost controller is gone; end its wait
 * @NKA_QUERY_REFUSE: ask no port about this controller again
 */
enum nka_query_action {
	NKA_QUERY_ASK_LATER,
	NKA_QUERY_ASK_AFTER_CONNECT,
	NKA_QUERY_ASK_NOW,
	NKA_QUERY_TEST_OVER,
	NKA_QUERY_RETEST_OWN_PORT,
	NKA_QUERY_PROLONG,
	NKA_QUERY_GIVE_UP_PORT,
	NKA_QUERY_END_WAIT,
	NKA_QUERY_REFUSE,
};

/**
 * struct nka_query_context - the circumstances of an answer
 * @own_port: the answer came from the port through which the controller was connected, not from a
 *	survivor's port
 * @connecting: one of the host's associations with the subsystem has been connecting at any moment
 *	since the question was sent. Some questions count only together, as a "sequence" (see the
 *	DOC block in query_rules.c). For such a question, @connecting covers the whole period since
 *	the first question of the sequence was sent.
 * @cntlid_shared: another of the host's associations, which is not lost, has the controller's
 *	CNTLID
 * @test_outdated: some port of the subsystem has given a wrong answer since this port last showed
 *	that it knows the controller
 * @release: the firmware revision of the target behind this port, as a number such as 2405 for
 *	"24.05"; see &struct nka_id_ctrl
 */
struct nka_query_context {
	bool own_port;
	bool connecting;
	bool cntlid_shared;
	bool test_outdated;
	u16 release;
};

/**
 * struct nka_query_step - the decision of nka_query_step()
 * @action: what the caller has to do
 * @state: the port's next state
 * @refusal: the reason, if @action is %NKA_QUERY_REFUSE
 */
struct nka_query_step {
	enum nka_query_action action;
	enum nka_query_state state;
	enum nka_refusal refusal;
};

/**
 * nka_query_is_test() - check whether a question tests a port while the controller is healthy
 * @state: the port's state
 *
 * Context: Any context.
 * Return: true for %NKA_QUERY_TEST_EXISTS, %NKA_QUERY_TEST_GONE and %NKA_QUERY_RETEST.
 */
static inline bool nka_query_is_test(enum nka_query_state state)
{
	return state > NKA_QUERY_DISTRUSTED && state < NKA_QUERY_TRUSTED;
}

/**
 * nka_query_is_check() - check whether a question verifies a "gone" from a survivor's port
 * @state: the port's state
 *
 * Context: Any context.
 * Return: true for %NKA_QUERY_BEFORE, %NKA_QUERY_CONFIRM and %NKA_QUERY_AFTER.
 */
static inline bool nka_query_is_check(enum nka_query_state state)
{
	return state == NKA_QUERY_BEFORE || state == NKA_QUERY_CONFIRM || state == NKA_QUERY_AFTER;
}

/**
 * nka_refusal_is_for_subsystem() - check how widely a reason for not querying applies
 * @refusal: the reason
 *
 * Context: Any context.
 * Return: true if @refusal applies to the whole subsystem, and false if it applies to only one
 * association.
 */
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
