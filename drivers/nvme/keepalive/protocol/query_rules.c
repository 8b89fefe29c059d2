// SPDX-License-Identifier: GPL-2.0
/**
 * DOC: Querying the target
 *
 * Linux's target and SPDK free a controller only after its last command has completed.
 * An I/O queue's Connect that names the controller and an impossible queue always fails,
 * and its status says whether the controller still exists. This file decides what such an
 * answer proves, and when to ask again.
 *
 * Any machine that has never heard of the controller also answers "gone". So a port has to
 * pass a test while the controller is healthy, and a survivor's port has to show just before
 * and after its answer that it still leads to the survivor:
 *
 *   own port:      TEST_EXISTS -> TEST_GONE -> TRUSTED -> gone
 *   another port:  TEST_EXISTS -> TRUSTED -> BEFORE -> CONFIRM -> AFTER -> gone
 *
 * Another port needs no TEST_GONE, having passed it as the survivor's own port.
 *
 * A wrong answer from any port of the subsystem can mean that addresses have moved to another
 * machine, so it outdates every earlier test. The tests of healthy controllers are repeated.
 * For a lost controller, "gone" from the own port then counts only after a new "exists";
 * without that, the port is given up. "Gone" from a survivor's port still counts, since
 * BEFORE and AFTER test that port anew.
 */
#include <linux/minmax.h>

#include "query_rules.h"

/* SPDK's releases are named by year and month. Before this one, a question can crash it. */
#define FIRST_SAFE_SPDK		2405
#define FIRST_SPDK		1601

#define LAST_CNTLID		0xffef

/* Below NKA_PROLONG_LIMIT_MS, so that a wait cannot reach that limit between two questions */
#define MAX_PERIOD_MS		60000U

/* A target spends this long on each answer that ends no wait, as far as pacing goes. */
#define PORT_COST_MS		50
#define PORT_BURST		8

/* Whether a firmware revision alone shows that not even a test is safe. */
bool nka_release_is_old_spdk(u16 release)
{
	return release >= FIRST_SPDK && release < FIRST_SAFE_SPDK;
}

/* The CNTLID that the question of @state names. */
u16 nka_query_cntlid(enum nka_query_state state, u16 controller, u16 survivor)
{
	switch (state) {
	case NKA_QUERY_TEST_GONE:
		/* A valid one, so that the target has to look for it */
		return controller == LAST_CNTLID ? LAST_CNTLID - 1 : LAST_CNTLID;
	case NKA_QUERY_BEFORE:
	case NKA_QUERY_AFTER:
		return survivor;
	default:
		return controller;
	}
}

static struct nka_query_step go_to(enum nka_query_state state, enum nka_query_action action)
{
	return (struct nka_query_step) { action, state };
}

static struct nka_query_step refuse_query(enum nka_refusal refusal)
{
	return (struct nka_query_step) { NKA_QUERY_REFUSE, NKA_QUERY_DISTRUSTED, refusal };
}

static struct nka_query_step test_other_port(enum nka_answer answer)
{
	if (answer == NKA_ANSWER_EXISTS)
		return go_to(NKA_QUERY_TRUSTED, NKA_QUERY_TEST_OVER);
	/* Either this is another machine, or the host has yet to notice a loss. */
	if (answer == NKA_ANSWER_GONE)
		return go_to(NKA_QUERY_DISTRUSTED, NKA_QUERY_RETEST_OWN_PORT);
	return go_to(NKA_QUERY_DISTRUSTED, NKA_QUERY_TEST_OVER);
}

static struct nka_query_step test_own_port(enum nka_query_state state, enum nka_answer answer)
{
	if (state == NKA_QUERY_TEST_EXISTS && answer == NKA_ANSWER_EXISTS)
		return go_to(NKA_QUERY_TEST_GONE, NKA_QUERY_ASK_NOW);
	if (state == NKA_QUERY_TEST_GONE && answer == NKA_ANSWER_GONE)
		return go_to(NKA_QUERY_TRUSTED, NKA_QUERY_TEST_OVER);
	if (state == NKA_QUERY_RETEST && answer == NKA_ANSWER_EXISTS)
		return refuse_query(NKA_REFUSAL_TWO_MACHINES);
	if (answer == NKA_ANSWER_GONE)
		return refuse_query(NKA_REFUSAL_HEALTHY_DENIED);
	return refuse_query(NKA_REFUSAL_WRONG_ANSWER);
}

static struct nka_query_step step_test(enum nka_query_state state, enum nka_answer answer,
				       const struct nka_query_context *context)
{
	/* "Exists" could be about the other association. */
	if (answer == NKA_ANSWER_NONE || context->cntlid_shared)
		return go_to(state, NKA_QUERY_ASK_LATER);
	if (context->connecting)
		return go_to(state, NKA_QUERY_ASK_AFTER_CONNECT);
	return context->own_port ? test_own_port(state, answer) : test_other_port(answer);
}

static struct nka_query_step step_lost(enum nka_query_state state, enum nka_answer answer,
				       const struct nka_query_context *context)
{
	if (answer == NKA_ANSWER_EXISTS && !context->cntlid_shared)
		return go_to(NKA_QUERY_TRUSTED, NKA_QUERY_PROLONG);
	if (answer != NKA_ANSWER_GONE)
		return go_to(NKA_QUERY_TRUSTED, NKA_QUERY_ASK_LATER);
	if (context->own_port && context->test_outdated)
		return go_to(NKA_QUERY_TRUSTED, NKA_QUERY_GIVE_UP_PORT);
	if (context->connecting)
		return go_to(NKA_QUERY_TRUSTED, NKA_QUERY_ASK_AFTER_CONNECT);
	if (context->own_port)
		return go_to(NKA_QUERY_TRUSTED, NKA_QUERY_END_WAIT);
	return go_to(state == NKA_QUERY_TRUSTED ? NKA_QUERY_BEFORE : NKA_QUERY_AFTER,
		     NKA_QUERY_ASK_NOW);
}

static struct nka_query_step step_survivor(enum nka_query_state state, enum nka_answer answer,
					   const struct nka_query_context *context)
{
	/* If this address has moved to another machine, so may the lost controller's own. */
	if (answer == NKA_ANSWER_GONE)
		return refuse_query(NKA_REFUSAL_SURVIVOR_DENIED);
	if (answer != NKA_ANSWER_EXISTS)
		return go_to(NKA_QUERY_TRUSTED, NKA_QUERY_ASK_LATER);
	/* Another machine could have given the new association the survivor's CNTLID. */
	if (context->connecting)
		return go_to(NKA_QUERY_TRUSTED, NKA_QUERY_ASK_AFTER_CONNECT);
	if (state == NKA_QUERY_BEFORE)
		return go_to(NKA_QUERY_CONFIRM, NKA_QUERY_ASK_NOW);
	return go_to(NKA_QUERY_TRUSTED, NKA_QUERY_END_WAIT);
}

/**
 * nka_query_step() - decide what an answer proves
 * @state: the port's state, which chose the question
 * @answer: the port's answer
 * @context: its circumstances
 *
 * The caller passes %NKA_ANSWER_NONE for a test whose controller has been lost meanwhile,
 * and for any answer from the port of a survivor that has been lost meanwhile.
 *
 * Return: the port's next state, and what to do.
 */
struct nka_query_step nka_query_step(enum nka_query_state state, enum nka_answer answer,
				     const struct nka_query_context *context)
{
	/* Closing that connection ends the association, and so would every further test. */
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
		return go_to(NKA_QUERY_DISTRUSTED, NKA_QUERY_TEST_OVER);
	}
}

/**
 * nka_query_next() - when to ask about a lost controller
 * @began: when its association ended
 * @asked_at: when the last question was due, or @began
 * @katt_ms: the controller's timeout
 *
 * Each question is a line in the target's log. A target that has seen the connections close
 * frees the controller within a few RCU grace periods, and the first questions are for that
 * case. Otherwise it takes up to 2 x KATT, over which the rest are spread. Linux's target
 * times that on the timer wheel, which can make a long KATT up to an eighth longer.
 *
 * Return: the time of the next question.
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

/*
 * Limits the questions that a port gets in vain, however many controllers wait on it.
 * Returns when it may next be asked about a lost controller; @free_at was that time so far.
 * Questions that are exempt from the limit use up the burst, but do not run up a debt.
 */
ktime_t nka_port_charge(ktime_t free_at, ktime_t now)
{
	return clamp(free_at, now - nka_port_delay(PORT_BURST), now) + nka_port_delay(1);
}

/* How long that many questions take at the limited rate. */
ktime_t nka_port_delay(unsigned int questions)
{
	return ms_to_ktime((u64)questions * PORT_COST_MS);
}
