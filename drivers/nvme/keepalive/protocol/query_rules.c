// SPDX-License-Identifier: GPL-2.0
/* Decides what the answer to a target query proves, and when to ask again. */

/**
 * DOC: Querying the target
 *
 * Linux's target and SPDK free a controller only after its last command has completed. So if the
 * target no longer has a lost controller, the recovery wait can end at once. To find out, the
 * host sends a "question": an I/O queue's Connect that names the controller ID (CNTLID) and an
 * impossible queue ID. The Connect always fails, and its status gives the answer, "exists" or
 * "gone" (query_pdu.c).
 *
 * A question goes to a port of the target. A controller's "own port" is the port through which it
 * was connected. A "survivor" is a healthy controller of the same subsystem that is connected over
 * another pair of host and target addresses. The survivor's port can be asked even if the lost
 * controller's path is down.
 *
 * Any machine that has never heard of the controller also answers "gone". So each port has to
 * pass a test while the controller is healthy. In addition, "gone" from a survivor's port counts
 * only if that port answers "exists" for the survivor just before and just after. For each
 * controller, each port has an &enum nka_query_state that selects the port's next question::
 *
 *   own port:         TEST_EXISTS -> TEST_GONE -> TRUSTED -> wait ends
 *   survivor's port:  TEST_EXISTS -> TRUSTED -> BEFORE -> CONFIRM -> AFTER -> wait ends
 *
 * A survivor's port skips TEST_GONE. The same port is the survivor's own port, and has already
 * passed TEST_GONE in that role.
 *
 * A "sequence" is a run of questions to one port whose answers count only together. There are two
 * sequences: TEST_EXISTS and TEST_GONE at the own port, and BEFORE, CONFIRM and AFTER at a
 * survivor's port.
 *
 * A wrong answer from any port of the subsystem can mean that addresses have moved to another
 * machine. So after a wrong answer, every earlier test is "outdated" and no longer counts. For a
 * healthy controller, the tests are repeated.
 *
 * For a lost controller, the tests cannot be repeated. Its own port then has to answer "exists"
 * once more before a "gone" from that port counts. If "gone" comes first, that port is not asked
 * again. "Gone" from a survivor's port still counts, because BEFORE and AFTER test the survivor's
 * port anew.
 *
 * The code in query/ asks the question that nka_query_cntlid() selects, passes the answer to
 * nka_query_step(), and carries out the action that is returned. This file keeps no state, reads
 * no clock and takes no lock.
 */
#include <linux/minmax.h>

#include "query_rules.h"

/*
 * SPDK names its releases by year and month, so 2405 stands for 24.05. An SPDK release older than
 * FIRST_SAFE_SPDK can crash when it gets a target query. A firmware revision below FIRST_SPDK is
 * assumed not to be SPDK's.
 */
#define FIRST_SAFE_SPDK		2405
#define FIRST_SPDK		1601

/* The highest valid controller ID */
#define LAST_CNTLID		0xffef

/*
 * The longest time between two target queries about a lost controller. An answer of "exists" can
 * prolong a wait by up to NKA_PROLONG_LIMIT_MS. This period is shorter, so that the target is
 * asked again before the wait reaches that limit.
 */
#define MAX_PERIOD_MS		60000U

/*
 * The rate limit for questions to one port of a target, as a token bucket. A question about a
 * lost controller costs PORT_COST_MS if the answer is "exists" or proves nothing. An idle port
 * saves up credit for at most PORT_BURST questions. See nka_port_charge().
 */
#define PORT_COST_MS		50
#define PORT_BURST		8

/**
 * nka_release_is_old_spdk() - check for an SPDK release that a target query could crash
 * @release: the firmware revision as a number, such as 2405 for "24.05"
 *
 * Context: Any context.
 * Return: true if the target must never be queried, not even to test its port.
 */
bool nka_release_is_old_spdk(u16 release)
{
	return release >= FIRST_SPDK && release < FIRST_SAFE_SPDK;
}

/**
 * nka_query_cntlid() - get the controller ID that the next question names
 * @state: the port's state, which selects the question
 * @controller: the CNTLID of the controller that the query is about
 * @survivor: the CNTLID of the survivor, if the port is a survivor's
 *
 * Context: Any context.
 * Return: the CNTLID to put in the Connect.
 */
u16 nka_query_cntlid(enum nka_query_state state, u16 controller, u16 survivor)
{
	switch (state) {
	case NKA_QUERY_TEST_GONE:
		/*
		 * This test expects the answer "gone", so name a controller that is unlikely to
		 * exist. The CNTLID still has to be in the valid range. Otherwise the target
		 * could reject the CNTLID without looking it up.
		 */
		return controller == LAST_CNTLID ? LAST_CNTLID - 1 : LAST_CNTLID;
	case NKA_QUERY_BEFORE:
	case NKA_QUERY_AFTER:
		return survivor;
	default:
		return controller;
	}
}

static struct nka_query_step next_step(enum nka_query_state state, enum nka_query_action action)
{
	return (struct nka_query_step) { action, state };
}

static struct nka_query_step refuse_query(enum nka_refusal refusal)
{
	return (struct nka_query_step) { NKA_QUERY_REFUSE, NKA_QUERY_DISTRUSTED, refusal };
}

/*
 * A survivor's port has been tested by asking it about the controller while that controller is
 * still healthy. Process the answer, which should be "exists".
 */
static struct nka_query_step test_other_port(enum nka_answer answer)
{
	if (answer == NKA_ANSWER_EXISTS)
		return next_step(NKA_QUERY_TRUSTED, NKA_QUERY_TEST_OVER);
	/*
	 * The survivor's port has answered "gone" for a controller that seems healthy. Either the
	 * port belongs to another machine, or the controller is lost and the host has not noticed
	 * yet. To find out which, ask again at the port through which the controller was
	 * connected (its "own port").
	 */
	if (answer == NKA_ANSWER_GONE)
		return next_step(NKA_QUERY_DISTRUSTED, NKA_QUERY_RETEST_OWN_PORT);
	return next_step(NKA_QUERY_DISTRUSTED, NKA_QUERY_TEST_OVER);
}

static struct nka_query_step test_own_port(enum nka_query_state state, enum nka_answer answer)
{
	if (state == NKA_QUERY_TEST_EXISTS && answer == NKA_ANSWER_EXISTS)
		return next_step(NKA_QUERY_TEST_GONE, NKA_QUERY_ASK_NOW);
	if (state == NKA_QUERY_TEST_GONE && answer == NKA_ANSWER_GONE)
		return next_step(NKA_QUERY_TRUSTED, NKA_QUERY_TEST_OVER);
	if (state == NKA_QUERY_RETEST && answer == NKA_ANSWER_EXISTS)
		return refuse_query(NKA_REFUSAL_TWO_MACHINES);
	if (answer == NKA_ANSWER_GONE)
		return refuse_query(NKA_REFUSAL_HEALTHY_DENIED);
	return refuse_query(NKA_REFUSAL_WRONG_ANSWER);
}

static struct nka_query_step step_test(enum nka_query_state state, enum nka_answer answer,
				       const struct nka_query_context *context)
{
	/*
	 * Repeat the test later if there was no answer. Do the same if another of the host's
	 * associations has the same CNTLID, because "exists" could then refer to that
	 * association's controller.
	 */
	if (answer == NKA_ANSWER_NONE || context->cntlid_shared)
		return next_step(state, NKA_QUERY_ASK_LATER);
	if (context->connecting)
		return next_step(state, NKA_QUERY_ASK_AFTER_CONNECT);
	return context->own_port ? test_own_port(state, answer) : test_other_port(answer);
}

/* Process the answer to a question about the lost controller (NKA_QUERY_TRUSTED or _CONFIRM). */
static struct nka_query_step step_lost(enum nka_query_state state, enum nka_answer answer,
				       const struct nka_query_context *context)
{
	if (answer == NKA_ANSWER_EXISTS && !context->cntlid_shared)
		return next_step(NKA_QUERY_TRUSTED, NKA_QUERY_PROLONG);
	if (answer != NKA_ANSWER_GONE)
		return next_step(NKA_QUERY_TRUSTED, NKA_QUERY_ASK_LATER);
	if (context->own_port && context->test_outdated)
		return next_step(NKA_QUERY_TRUSTED, NKA_QUERY_GIVE_UP_PORT);
	if (context->connecting)
		return next_step(NKA_QUERY_TRUSTED, NKA_QUERY_ASK_AFTER_CONNECT);
	if (context->own_port)
		return next_step(NKA_QUERY_TRUSTED, NKA_QUERY_END_WAIT);
	return next_step(state == NKA_QUERY_TRUSTED ? NKA_QUERY_BEFORE : NKA_QUERY_AFTER,
			 NKA_QUERY_ASK_NOW);
}

/* Process the answer to a question about the survivor (NKA_QUERY_BEFORE or _AFTER). */
static struct nka_query_step step_survivor(enum nka_query_state state, enum nka_answer answer,
					   const struct nka_query_context *context)
{
	/*
	 * The survivor's port has answered "gone" for the survivor itself, which is healthy. So
	 * the port's address may have moved to another machine. The lost controller's address may
	 * have moved too, so stop asking any port about the lost controller.
	 */
	if (answer == NKA_ANSWER_GONE)
		return refuse_query(NKA_REFUSAL_SURVIVOR_DENIED);
	if (answer != NKA_ANSWER_EXISTS)
		return next_step(NKA_QUERY_TRUSTED, NKA_QUERY_ASK_LATER);
	/*
	 * Discard "exists" if the host was setting up a new association with the subsystem at any
	 * moment since the question of NKA_QUERY_BEFORE was sent. If the port now belongs to
	 * another machine, that machine could have given the survivor's CNTLID to the new
	 * association. "Exists" would then be about the new association, not about the survivor.
	 */
	if (context->connecting)
		return next_step(NKA_QUERY_TRUSTED, NKA_QUERY_ASK_AFTER_CONNECT);
	if (state == NKA_QUERY_BEFORE)
		return next_step(NKA_QUERY_CONFIRM, NKA_QUERY_ASK_NOW);
	return next_step(NKA_QUERY_TRUSTED, NKA_QUERY_END_WAIT);
}

/**
 * nka_query_step() - decide what an answer proves
 * @state: the port's state, which selected the question
 * @answer: the port's answer
 * @context: the circumstances of the answer
 *
 * The caller passes %NKA_ANSWER_NONE instead of the real answer in two cases. Either the question
 * tested a port with a healthy controller, and that controller has since been lost. Or the
 * question went to a survivor's port, and the survivor has since been lost.
 *
 * The exception is an answer which shows that the target is unsafe to query at all
 * (%NKA_REFUSAL_ACCEPTED or %NKA_REFUSAL_UNKNOWN_SPDK). The caller may always pass such an
 * answer.
 *
 * Context: Any context.
 * Return: the port's next state, and what the caller has to do.
 */
struct nka_query_step nka_query_step(enum nka_query_state state, enum nka_answer answer,
				     const struct nka_query_context *context)
{
	/*
	 * Stop querying a target that accepts the query's Connect, which it should have rejected.
	 * Such a target has added the query's connection to an existing association, and closing
	 * the connection ends that association. Each further question could end one more
	 * association.
	 */
	if (answer == NKA_ANSWER_ACCEPTED)
		return refuse_query(NKA_REFUSAL_ACCEPTED);
	if (answer == NKA_ANSWER_EXISTS_SPDK) {
		if (context->release < FIRST_SAFE_SPDK)
			return refuse_query(NKA_REFUSAL_UNKNOWN_SPDK);
		answer = NKA_ANSWER_EXISTS;
	}

	switch (state) {
	case NKA_QUERY_TEST_EXISTS:
	case NKA_QUERY_TEST_GONE:
	case NKA_QUERY_RETEST:
		return step_test(state, answer, context);
	case NKA_QUERY_TRUSTED:
	case NKA_QUERY_CONFIRM:
		return step_lost(state, answer, context);
	case NKA_QUERY_BEFORE:
	case NKA_QUERY_AFTER:
		return step_survivor(state, answer, context);
	default:
		return next_step(NKA_QUERY_DISTRUSTED, NKA_QUERY_TEST_OVER);
	}
}

/**
 * nka_query_next() - get the time of the next question about a lost controller
 * @began: when the questions began, after the association had ended
 * @asked_at: when the last question was asked, or @began if there has been none
 * @katt_ms: the controller's keep-alive timeout
 *
 * Each question adds a line to the target's log, so questions are kept few. A target that has
 * seen the connections close frees the controller within a few RCU grace periods, and three early
 * questions cover that case.
 *
 * Otherwise the target takes up to 2 x KATT to time out. Linux's target can take up to an eighth
 * longer, because it uses the timer wheel. The later questions are evenly spaced. Above a KATT of
 * 5 s their period grows with KATT, up to MAX_PERIOD_MS, so that about 40 questions cover the time
 * that the target takes to time out.
 *
 * Context: Any context.
 * Return: the time at which the next question is due.
 */
ktime_t nka_query_next(ktime_t began, ktime_t asked_at, u32 katt_ms)
{
	static const u8 early_ms[] = { 13, 20, 60 };
	u32 period_ms = katt_ms <= 5000 ? NKA_QUERY_PERIOD_MS : min(katt_ms / 18, MAX_PERIOD_MS);
	int i;

	for (i = 0; i < ARRAY_SIZE(early_ms); i++)
		if (asked_at < ktime_add_ms(began, early_ms[i]))
			return ktime_add_ms(began, early_ms[i]);
	return ktime_add_ms(asked_at, period_ms);
}

/**
 * nka_port_charge() - count a question against a port's rate limit
 * @free_at: the result of the previous call for this port, or 0
 * @now: the current time
 *
 * The caller calls this function after a question about a lost controller, if the answer was
 * "exists" or proved nothing. That limits the load on a port, however many lost controllers are
 * asked about there.
 *
 * Urgent questions do not wait for the limit, so @now can be earlier than @free_at. Such a
 * question uses up any credit that the port has saved, but runs up no debt: the result is never
 * more than PORT_COST_MS after @now.
 *
 * Context: Any context.
 * Return: the earliest time at which the port may next be asked about a lost controller.
 */
ktime_t nka_port_charge(ktime_t free_at, ktime_t now)
{
	return clamp(free_at, now - nka_port_delay(PORT_BURST), now) + nka_port_delay(1);
}

/**
 * nka_port_delay() - get the time that a number of questions take at a port's limited rate
 * @questions: the number of questions
 *
 * Context: Any context.
 * Return: PORT_COST_MS for each question, as a ktime_t.
 */
ktime_t nka_port_delay(unsigned int questions)
{
	return ms_to_ktime((u64)questions * PORT_COST_MS);
}
