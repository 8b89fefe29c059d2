// SPDX-License-Identifier: GPL-2.0
/*
 * Tests protocol/query_rules.c: what each answer to a target query proves in each state, and when
 * the next question is due.
 */
#include "common.h"
#include "protocol/query_rules.h"

#define STEP(what, next)	{ NKA_QUERY_##what, NKA_QUERY_##next }
#define REFUSE(why)		{ NKA_QUERY_REFUSE, NKA_QUERY_DISTRUSTED, NKA_REFUSAL_##why }
#define LATER(next)		STEP(ASK_LATER, next)
#define DISCARD(next)		STEP(ASK_AFTER_CONNECT, next)

/*
 * Each array in a row gives the expected step for four answers, in this order: no answer, an
 * unrelated status, "gone" and "exists". connecting[] applies if one of the host's associations
 * was connecting during the question, and quiet[] applies otherwise.
 */
static const struct state_row {
	const char *desc;
	enum nka_query_state state;
	bool own_port;
	struct nka_query_step quiet[4];
	struct nka_query_step connecting[4];
} state_rows[] = {
	{ "own port, test of exists", NKA_QUERY_TEST_EXISTS, true,
		{ LATER(TEST_EXISTS), REFUSE(WRONG_ANSWER), REFUSE(HEALTHY_DENIED),
		  STEP(ASK_NOW, TEST_GONE) },
		{ LATER(TEST_EXISTS), DISCARD(TEST_EXISTS), DISCARD(TEST_EXISTS),
		  DISCARD(TEST_EXISTS) } },
	{ "own port, test of gone", NKA_QUERY_TEST_GONE, true,
		{ LATER(TEST_GONE), REFUSE(WRONG_ANSWER), STEP(TEST_OVER, TRUSTED),
		  REFUSE(WRONG_ANSWER) },
		{ LATER(TEST_GONE), DISCARD(TEST_GONE), DISCARD(TEST_GONE), DISCARD(TEST_GONE) } },
	{ "own port, retest", NKA_QUERY_RETEST, true,
		{ LATER(RETEST), REFUSE(WRONG_ANSWER), REFUSE(HEALTHY_DENIED),
		  REFUSE(TWO_MACHINES) },
		{ LATER(RETEST), DISCARD(RETEST), DISCARD(RETEST), DISCARD(RETEST) } },
	{ "own port, after a loss", NKA_QUERY_TRUSTED, true,
		{ LATER(TRUSTED), LATER(TRUSTED), STEP(END_WAIT, TRUSTED), STEP(PROLONG, TRUSTED) },
		{ LATER(TRUSTED), LATER(TRUSTED), DISCARD(TRUSTED), STEP(PROLONG, TRUSTED) } },
	{ "other port, test", NKA_QUERY_TEST_EXISTS, false,
		{ LATER(TEST_EXISTS), STEP(TEST_OVER, DISTRUSTED),
		  STEP(RETEST_OWN_PORT, DISTRUSTED), STEP(TEST_OVER, TRUSTED) },
		{ LATER(TEST_EXISTS), DISCARD(TEST_EXISTS), DISCARD(TEST_EXISTS),
		  DISCARD(TEST_EXISTS) } },
	{ "other port, after a loss", NKA_QUERY_TRUSTED, false,
		{ LATER(TRUSTED), LATER(TRUSTED), STEP(ASK_NOW, BEFORE), STEP(PROLONG, TRUSTED) },
		{ LATER(TRUSTED), LATER(TRUSTED), DISCARD(TRUSTED), STEP(PROLONG, TRUSTED) } },
	{ "survivor before", NKA_QUERY_BEFORE, false,
		{ LATER(TRUSTED), LATER(TRUSTED), REFUSE(SURVIVOR_DENIED), STEP(ASK_NOW, CONFIRM) },
		{ LATER(TRUSTED), LATER(TRUSTED), REFUSE(SURVIVOR_DENIED), DISCARD(TRUSTED) } },
	{ "between the two", NKA_QUERY_CONFIRM, false,
		{ LATER(TRUSTED), LATER(TRUSTED), STEP(ASK_NOW, AFTER), STEP(PROLONG, TRUSTED) },
		{ LATER(TRUSTED), LATER(TRUSTED), DISCARD(TRUSTED), STEP(PROLONG, TRUSTED) } },
	{ "survivor after", NKA_QUERY_AFTER, false,
		{ LATER(TRUSTED), LATER(TRUSTED), REFUSE(SURVIVOR_DENIED),
		  STEP(END_WAIT, TRUSTED) },
		{ LATER(TRUSTED), LATER(TRUSTED), REFUSE(SURVIVOR_DENIED), DISCARD(TRUSTED) } },
	{ "distrusted", NKA_QUERY_DISTRUSTED, false,
		{ [0 ... 3] = STEP(TEST_OVER, DISTRUSTED) },
		{ [0 ... 3] = STEP(TEST_OVER, DISTRUSTED) } },
};

KUNIT_ARRAY_PARAM_DESC(state, state_rows, desc);

static void expect_step(struct kunit *test, enum nka_answer answer,
			struct nka_query_context context, struct nka_query_step expected)
{
	const struct state_row *row = test->param_value;
	struct nka_query_step step;

	context.own_port = row->own_port;
	step = nka_query_step(row->state, answer, &context);
	KUNIT_EXPECT_EQ_MSG(test, step.action, expected.action, "answer %d", answer);
	KUNIT_EXPECT_EQ_MSG(test, step.state, expected.state, "answer %d", answer);
	KUNIT_EXPECT_EQ_MSG(test, step.refusal, expected.refusal, "answer %d", answer);
}

static void each_answer(struct kunit *test)
{
	const struct state_row *row = test->param_value;
	enum nka_answer answer;

	for (answer = NKA_ANSWER_NONE; answer <= NKA_ANSWER_EXISTS; answer++) {
		expect_step(test, answer, (struct nka_query_context) {}, row->quiet[answer]);
		expect_step(test, answer, (struct nka_query_context) { .connecting = true },
			    row->connecting[answer]);
	}
	expect_step(test, NKA_ANSWER_ACCEPTED, (struct nka_query_context) {},
		    (struct nka_query_step)REFUSE(ACCEPTED));
}

static void spdk_is_believed_from_24_05(struct kunit *test)
{
	const struct state_row *row = test->param_value;
	struct nka_query_step refusal = REFUSE(UNKNOWN_SPDK);

	expect_step(test, NKA_ANSWER_EXISTS_SPDK, (struct nka_query_context) {}, refusal);
	expect_step(test, NKA_ANSWER_EXISTS_SPDK,
		    (struct nka_query_context) { .release = 2401, .connecting = true }, refusal);
	expect_step(test, NKA_ANSWER_EXISTS_SPDK, (struct nka_query_context) { .release = 2405 },
		    row->quiet[NKA_ANSWER_EXISTS]);
}

static void exists_may_be_about_another_association(struct kunit *test)
{
	const struct state_row *row = test->param_value;
	struct nka_query_step step = row->quiet[NKA_ANSWER_EXISTS];

	if (nka_query_is_test(row->state) || step.action == NKA_QUERY_PROLONG)
		step = row->quiet[NKA_ANSWER_NONE];
	expect_step(test, NKA_ANSWER_EXISTS, (struct nka_query_context) { .cntlid_shared = true },
		    step);
}

static void outdated_test_voids_only_an_unchecked_gone(struct kunit *test)
{
	const struct nka_query_context outdated = { .test_outdated = true };
	const struct state_row *row = test->param_value;
	struct nka_query_step step = row->quiet[NKA_ANSWER_GONE];

	if (step.action == NKA_QUERY_END_WAIT)
		step.action = NKA_QUERY_GIVE_UP_PORT;
	expect_step(test, NKA_ANSWER_GONE, outdated, step);
	expect_step(test, NKA_ANSWER_EXISTS, outdated, row->quiet[NKA_ANSWER_EXISTS]);
}

static void every_state_has_a_row(struct kunit *test)
{
	unsigned long seen = 0;
	int i;

	for (i = 0; i < ARRAY_SIZE(state_rows); i++)
		seen |= BIT(state_rows[i].state);
	KUNIT_EXPECT_EQ(test, seen, BIT(NKA_QUERY_STATE_COUNT) - 1);
}

static void whom_each_question_names(struct kunit *test)
{
	static const u16 named[NKA_QUERY_STATE_COUNT] = { 7, 7, 0xffef, 7, 7, 9, 7, 9 };
	enum nka_query_state state;

	for (state = 0; state < NKA_QUERY_STATE_COUNT; state++)
		KUNIT_EXPECT_EQ(test, nka_query_cntlid(state, 7, 9), named[state]);
	KUNIT_EXPECT_EQ(test, nka_query_cntlid(NKA_QUERY_TEST_GONE, 0xffef, 9), 0xffee);
}

static void old_releases(struct kunit *test)
{
	KUNIT_EXPECT_FALSE(test, nka_release_is_old_spdk(0));
	KUNIT_EXPECT_TRUE(test, nka_release_is_old_spdk(1601));
	KUNIT_EXPECT_TRUE(test, nka_release_is_old_spdk(2401));
	KUNIT_EXPECT_FALSE(test, nka_release_is_old_spdk(2405));
}

/*
 * Count the questions that are asked until the target frees the controller, which it does after
 * 2 x KATT. Linux's target rounds that time up: by 5% at a KATT of 5 s, and by an eighth at most.
 * The total includes three more questions, which verify a "gone" from a survivor's port.
 */
static void fewer_than_50_questions_for_a_loss(struct kunit *test)
{
	static const u32 katts_ms[] = { 100, 1000, 5000, 5001, 20000, 120000, 1080000 };
	int i, count;

	for (i = 0; i < ARRAY_SIZE(katts_ms); i++) {
		ktime_t began = MS(777), at = nka_query_next(began, began, katts_ms[i]), last;
		ktime_t freed = MS(katts_ms[i]) / 100 * (katts_ms[i] == 5000 ? 210 : 225);

		KUNIT_EXPECT_EQ(test, at - began, MS(13));
		for (count = 1; at - began < freed; count++) {
			last = at;
			at = nka_query_next(began, last, katts_ms[i]);
			KUNIT_ASSERT_GT(test, at, last);
			if (katts_ms[i] <= 5000)
				KUNIT_EXPECT_LT(test, at - last, MS(250));
			else
				KUNIT_EXPECT_LE(test, at - last, MS(katts_ms[i]) / 18);
		}
		KUNIT_EXPECT_LT(test, count + 3, 50);
	}
	KUNIT_EXPECT_EQ(test, nka_query_next(0, MS(60), U32_MAX), MS(60 + 60000));
}

static void a_port_gets_a_burst_and_then_20_a_second(struct kunit *test)
{
	ktime_t now = MS(100000), free_at = 0;
	int count;

	for (count = 0; free_at <= now; count++)
		free_at = nka_port_charge(free_at, now);
	KUNIT_EXPECT_EQ(test, count, 9);
	for (count = 0; count < 20; count++)
		free_at = nka_port_charge(free_at, free_at);
	KUNIT_EXPECT_EQ(test, free_at - now, MS(1050));

	/*
	 * Urgent questions are charged without waiting for the rate limit. However many there
	 * are, the next ordinary question has to wait only 50 ms.
	 */
	now = free_at;
	for (count = 0; count < 1000; count++)
		free_at = nka_port_charge(free_at, now);
	KUNIT_EXPECT_EQ(test, free_at - now, MS(50));
}

static struct kunit_case cases[] = {
	KUNIT_CASE_PARAM(each_answer, state_gen_params),
	KUNIT_CASE_PARAM(spdk_is_believed_from_24_05, state_gen_params),
	KUNIT_CASE_PARAM(exists_may_be_about_another_association, state_gen_params),
	KUNIT_CASE_PARAM(outdated_test_voids_only_an_unchecked_gone, state_gen_params),
	KUNIT_CASE(every_state_has_a_row),
	KUNIT_CASE(whom_each_question_names),
	KUNIT_CASE(old_releases),
	KUNIT_CASE(fewer_than_50_questions_for_a_loss),
	KUNIT_CASE(a_port_gets_a_burst_and_then_20_a_second),
	{}
};

static struct kunit_suite suite = { .name = "nvme_keepalive_query_rules", .test_cases = cases };
kunit_test_suite(suite);
