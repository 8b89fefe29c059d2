// SPDX-License-Identifier: GPL-2.0
/* Tests protocol/wait.c: when the recovery wait ends, and by which method. */
#include "common.h"
#include "protocol/wait.h"

/* KATT 5 s, CQT 300 ms; the last Keep Alive at 1 s and the last command at 2 s */
static const struct nka_wait lost = {
	.katt_ms = 5000,
	.quiesce_ms = 300,
	.last_restart = MS(1000),
	.last_command = MS(2000),
	.last_transmit = MS(2500),
};

static const struct wait_row {
	const char *desc;
	s64 ends;
	enum nka_method method;
	struct notice {
		enum nka_method method;
		s64 at;
	} notices[3];
	bool traffic_based;
	bool timer_off;
	bool cqt_guessed;
} wait_rows[] = {
	{ "2 x KATT from the last Keep Alive", MS(11300), NKA_METHOD_TIMED },
	{ "3 x KATT from the last command", MS(17300), NKA_METHOD_TIMED, .traffic_based = true },
	{ "no timer, no proof", MS(11300), NKA_METHOD_UNPROVEN, .timer_off = true },
	{ "no CQT, no proof", MS(11300), NKA_METHOD_UNPROVEN, .cqt_guessed = true },
	{ "nor with a notice", MS(3300), NKA_METHOD_UNPROVEN, { { NKA_METHOD_FABRIC, MS(3000) } },
		.cqt_guessed = true },
	{ "step 2c", MS(3300), NKA_METHOD_CCR_INITIATED,
		{ { NKA_METHOD_CCR_INITIATED, MS(3000) } } },
	{ "step 2d", MS(3300), NKA_METHOD_LHC, { { NKA_METHOD_LHC, MS(3000) } } },
	{ "step 2e", MS(3300), NKA_METHOD_FABRIC, { { NKA_METHOD_FABRIC, MS(3000) } } },
	{ "a notice needs no timer", MS(3300), NKA_METHOD_LHC, { { NKA_METHOD_LHC, MS(3000) } },
		.timer_off = true },
	{ "a second notice restarts nothing", MS(3300), NKA_METHOD_LHC,
		{ { NKA_METHOD_LHC, MS(3000) }, { NKA_METHOD_FABRIC, MS(3200) } } },
	{ "a notice just in time", MS(11300) - 1, NKA_METHOD_LHC,
		{ { NKA_METHOD_LHC, MS(11000) - 1 } } },
	{ "a notice at the timeout", MS(11300), NKA_METHOD_TIMED,
		{ { NKA_METHOD_LHC, MS(11000) } } },
	{ "a late notice does not lengthen the wait", MS(11300), NKA_METHOD_TIMED,
		{ { NKA_METHOD_LHC, MS(11200) } } },
};

KUNIT_ARRAY_PARAM_DESC(wait, wait_rows, desc);

static struct nka_wait wait_of(struct kunit *test, const struct wait_row *row)
{
	struct nka_wait wait = lost;
	const struct notice *notice;

	wait.traffic_based = row->traffic_based;
	wait.timeout_known = !row->timer_off;
	wait.quiesce_known = !row->cqt_guessed;
	for (notice = row->notices; notice->method; notice++)
		KUNIT_EXPECT_EQ(test, nka_wait_noticed(&wait, notice->method, notice->at),
				notice == row->notices);
	return wait;
}

static void ends_on_the_nanosecond(struct kunit *test)
{
	const struct wait_row *row = test->param_value;
	struct nka_wait wait = wait_of(test, row);

	KUNIT_EXPECT_EQ(test, nka_wait_deadline(&wait), row->ends);
	KUNIT_EXPECT_EQ(test, nka_wait_run(&wait, row->ends - 1), NKA_METHOD_NONE);
	KUNIT_EXPECT_EQ(test, nka_wait_run(&wait, row->ends), row->method);
}

static void counts_from_katt_before_a_late_close(struct kunit *test)
{
	struct nka_wait wait = lost;

	wait.last_transmit = MS(6000);
	KUNIT_EXPECT_EQ(test, nka_wait_deadline(&wait), MS(11300));
	wait.last_transmit++;
	KUNIT_EXPECT_EQ(test, nka_wait_deadline(&wait), MS(11300) + 1);
}

static void a_stop_ends_it_at_once(struct kunit *test)
{
	struct nka_wait wait = wait_of(test, test->param_value);

	KUNIT_EXPECT_TRUE(test, nka_wait_stopped(&wait, NKA_METHOD_CCR, MS(3001)));
	KUNIT_EXPECT_FALSE(test, nka_wait_stopped(&wait, NKA_METHOD_CONFIRMED, MS(3002)));
	KUNIT_EXPECT_EQ(test, nka_wait_run(&wait, MS(3001)), NKA_METHOD_CCR);
}

static void proof_delay_follows_a_stop(struct kunit *test)
{
	struct nka_wait wait = wait_of(test, test->param_value);

	/* proof_delay_ms is waited out even if it ends after the timed wait. */
	wait.proof_delay_ms = 20000;
	nka_wait_stopped(&wait, NKA_METHOD_GONE, MS(3000));
	KUNIT_EXPECT_FALSE(test, nka_wait_stopped(&wait, NKA_METHOD_GONE, MS(4000)));
	nka_wait_exists(&wait, MS(22000), MS(24000));
	KUNIT_EXPECT_EQ(test, nka_wait_run(&wait, MS(23000) - 1), NKA_METHOD_NONE);
	KUNIT_EXPECT_EQ(test, nka_wait_run(&wait, MS(23000)), NKA_METHOD_GONE);
}

static void exists_holds_the_wait_for_the_next_answer(struct kunit *test)
{
	const struct wait_row *row = test->param_value;
	struct nka_wait wait = wait_of(test, row);

	nka_wait_exists(&wait, MS(2600), MS(3000));
	KUNIT_EXPECT_EQ(test, nka_wait_deadline(&wait), row->ends);
	nka_wait_exists(&wait, row->ends - 1, row->ends + MS(1000));
	KUNIT_EXPECT_EQ(test, nka_wait_run(&wait, row->ends + MS(1000) - 1), NKA_METHOD_NONE);
	KUNIT_EXPECT_EQ(test, nka_wait_run(&wait, row->ends + MS(1000)), row->method);
}

static void exists_after_the_timed_wait_holds_it_to_the_limit(struct kunit *test)
{
	const struct wait_row *row = test->param_value;
	struct nka_wait wait = wait_of(test, row);
	ktime_t limit = row->ends + MS(90000);

	nka_wait_exists(&wait, row->ends, row->ends + MS(1000));
	KUNIT_EXPECT_EQ(test, nka_wait_run(&wait, limit - 1), NKA_METHOD_NONE);
	nka_wait_exists(&wait, limit - 1, limit + MS(1000));
	KUNIT_EXPECT_EQ(test, nka_wait_run(&wait, limit), NKA_METHOD_UNPROVEN);
	KUNIT_EXPECT_TRUE(test, nka_wait_stopped(&wait, NKA_METHOD_GONE, row->ends + 1));
	KUNIT_EXPECT_EQ(test, nka_wait_run(&wait, row->ends + 1), NKA_METHOD_GONE);
}

static void a_query_checks_a_confirmed_reset(struct kunit *test)
{
	struct nka_wait confirmed = lost, wait;

	confirmed.queried = true;
	KUNIT_EXPECT_FALSE(test, nka_wait_checks_reset(&confirmed, 0));
	nka_wait_stopped(&confirmed, NKA_METHOD_CONFIRMED, MS(3000));
	KUNIT_EXPECT_TRUE(test, nka_wait_checks_reset(&confirmed, MS(4000) - 1));
	KUNIT_EXPECT_FALSE(test, nka_wait_checks_reset(&confirmed, MS(4000)));
	KUNIT_EXPECT_EQ(test, nka_wait_run(&confirmed, MS(4000) - 1), NKA_METHOD_NONE);
	KUNIT_EXPECT_EQ(test, nka_wait_run(&confirmed, MS(4000)), NKA_METHOD_CONFIRMED);

	wait = confirmed;
	KUNIT_EXPECT_TRUE(test, nka_wait_stopped(&wait, NKA_METHOD_GONE, MS(3020)));
	KUNIT_EXPECT_EQ(test, nka_wait_run(&wait, MS(3020)), NKA_METHOD_GONE);
	wait = confirmed;
	nka_wait_exists(&wait, MS(3020), MS(4060));
	KUNIT_EXPECT_EQ(test, nka_wait_deadline(&wait), MS(11300));
}

static void exists_keeps_the_proof_delay_of_a_reset(struct kunit *test)
{
	struct nka_wait wait = lost;

	wait.queried = true;
	wait.proof_delay_ms = 200000;
	nka_wait_stopped(&wait, NKA_METHOD_CONFIRMED, MS(3000));
	nka_wait_exists(&wait, MS(3020), MS(4060));
	KUNIT_EXPECT_EQ(test, nka_wait_deadline(&wait), MS(203000));
	nka_wait_exists(&wait, MS(20000), MS(21000));
	KUNIT_EXPECT_EQ(test, nka_wait_deadline(&wait), MS(203000));
}

/* With the largest KATT, 3 x KATT in milliseconds does not fit in 32 bits. */
static void largest_values_do_not_overflow(struct kunit *test)
{
	struct nka_wait wait = lost;

	wait.traffic_based = true;
	wait.katt_ms = U32_MAX;
	wait.quiesce_ms = U32_MAX;
	KUNIT_EXPECT_EQ(test, nka_wait_deadline(&wait), MS(2000) + 4 * MS(U32_MAX));
}

static struct kunit_case cases[] = {
	KUNIT_CASE_PARAM(ends_on_the_nanosecond, wait_gen_params),
	KUNIT_CASE(counts_from_katt_before_a_late_close),
	KUNIT_CASE_PARAM(a_stop_ends_it_at_once, wait_gen_params),
	KUNIT_CASE_PARAM(proof_delay_follows_a_stop, wait_gen_params),
	KUNIT_CASE_PARAM(exists_holds_the_wait_for_the_next_answer, wait_gen_params),
	KUNIT_CASE_PARAM(exists_after_the_timed_wait_holds_it_to_the_limit, wait_gen_params),
	KUNIT_CASE(a_query_checks_a_confirmed_reset),
	KUNIT_CASE(exists_keeps_the_proof_delay_of_a_reset),
	KUNIT_CASE(largest_values_do_not_overflow),
	{}
};

static struct kunit_suite suite = { .name = "nvme_keepalive_wait", .test_cases = cases };
kunit_test_suite(suite);
