// SPDX-License-Identifier: GPL-2.0
/* Tests protocol/send_timer.c: when Keep Alives are sent, skipped and timed out. */
#include "common.h"
#include "protocol/send_timer.h"

enum event {
	END,
	QUIET,		/* runs the timer, and expects nothing to happen */
	SEND,
	SEND_BUSY,	/* expects a send although there was traffic */
	SKIP,
	TIMEOUT,
	TIMEOUT_BUSY,
	SUCCESS,
	FAILURE,
	NO_TAG,
	DISABLE,
	RETUNE,
	GUESS,		/* KATT becomes unconfirmed: between 2 s and the step's katt_ms */
	SWITCH_MODE,
};

/* In every row, the send timer is enabled at time 0 with a KATT of 8 s. */
static const struct timer_row {
	const char *desc;
	bool traffic_based;
	s64 since;
	s64 first;
	struct step {
		enum event event;
		s64 at;
		s64 next;
		u32 katt_ms;
	} steps[6];
} timer_rows[] = {
	{ "command based sends at KATT/2", .first = MS(4000), .steps = {
		{ QUIET, MS(4000) - 1, MS(4000) }, { SEND, MS(4000), MS(12000) } } },
	{ "traffic based checks at KATT/4", true, .first = MS(2000), .steps = {
		{ QUIET, MS(2000) - 1, MS(2000) }, { SEND, MS(2000), MS(10000) } } },
	{ "time before enabling counts", .since = MS(-3000), .first = MS(1000) },
	{ "overdue when enabled", .since = KTIME_MIN / 2, .first = 0 },
	{ "the period runs from the expiry, not the reply", .first = MS(4000), .steps = {
		{ SEND, MS(4000), MS(12000) }, { SUCCESS, MS(7900), MS(8000) } } },
	{ "a late expiry moves the period", .first = MS(4000), .steps = {
		{ SEND, MS(4500), MS(12500) }, { SUCCESS, MS(4600), MS(8500) } } },
	{ "one in flight, and the next at once after a slow reply", .first = MS(4000), .steps = {
		{ SEND, MS(4000), MS(12000) }, { QUIET, MS(8000), MS(12000) },
		{ SUCCESS, MS(10000), MS(10000) }, { SEND, MS(10000), MS(18000) } } },
	{ "timeout at KATT exactly, once", .first = MS(4000), .steps = {
		{ SEND, MS(4000), MS(12000) }, { QUIET, MS(12000) - 1, MS(12000) },
		{ TIMEOUT, MS(12000), NEVER }, { QUIET, NEVER, NEVER } } },
	{ "a reply after the timeout revives nothing", .first = MS(4000), .steps = {
		{ SEND, MS(4000), MS(12000) }, { TIMEOUT, MS(12000), NEVER },
		{ SUCCESS, MS(12001), NEVER }, { NO_TAG, MS(12001), NEVER } } },
	{ "a reply that nothing awaits is ignored", .first = MS(4000), .steps = {
		{ FAILURE, MS(10), MS(4000) }, { NO_TAG, MS(10), MS(4000) } } },
	{ "command based ignores traffic", .first = MS(4000), .steps = {
		{ SEND_BUSY, MS(4000), MS(12000) } } },
	{ "traffic skips one check only", true, .first = MS(2000), .steps = {
		{ SKIP, MS(2000), MS(4000) }, { SKIP, MS(4100), MS(6100) },
		{ SEND, MS(6100), MS(14100) } } },
	{ "traffic does not excuse a missing reply", true, .first = MS(2000), .steps = {
		{ SEND, MS(2000), MS(10000) }, { TIMEOUT_BUSY, MS(10000), NEVER } } },
	{ "an error is retried after KATT/8", .first = MS(4000), .steps = {
		{ SEND, MS(4000), MS(12000) }, { FAILURE, MS(4001), MS(5000) },
		{ SEND, MS(5000), MS(13000) }, { SUCCESS, MS(5001), MS(9000) } } },
	{ "traffic after an error restores the period", true, .first = MS(2000), .steps = {
		{ SEND, MS(2000), MS(10000) }, { FAILURE, MS(2001), MS(3000) },
		{ SKIP, MS(3000), MS(5000) } } },
	{ "no tag: retried, with a full KATT for the reply", .first = MS(4000), .steps = {
		{ SEND, MS(4000), MS(12000) }, { NO_TAG, MS(4000), MS(4010) },
		{ SEND, MS(4010), MS(12010) }, { SUCCESS, MS(4011), MS(8000) } } },
	{ "no tag for KATT is a timeout", .first = MS(4000), .steps = {
		{ SEND, MS(4000), MS(12000) }, { NO_TAG, MS(4000), MS(4010) },
		{ SEND, MS(11995), MS(19995) }, { NO_TAG, MS(11995), MS(12000) },
		{ TIMEOUT, MS(12000), NEVER } } },
	{ "disabled while running", .first = MS(4000), .steps = {
		{ DISABLE, MS(1), NEVER }, { QUIET, MS(4000), NEVER },
		{ RETUNE, MS(5000), NEVER, 2000 } } },
	{ "disabled in flight", .first = MS(4000), .steps = {
		{ SEND, MS(4000), MS(12000) }, { DISABLE, MS(4001), NEVER },
		{ SUCCESS, MS(4002), NEVER }, { QUIET, MS(12000), NEVER } } },
	{ "a longer KATT counts from the last expiry", .first = MS(4000), .steps = {
		{ RETUNE, MS(3000), MS(10000), 20000 } } },
	{ "a shorter KATT can be due at once", .first = MS(4000), .steps = {
		{ RETUNE, MS(3000), MS(3000), 2000 }, { SEND, MS(3000), MS(5000) } } },
	{ "a longer KATT in flight waits for the reply", .first = MS(4000), .steps = {
		{ SEND, MS(4000), MS(12000) }, { RETUNE, MS(5000), MS(12000), 20000 },
		{ SUCCESS, MS(6000), MS(14000) } } },
	{ "a shorter KATT in flight counts from the change", .first = MS(4000), .steps = {
		{ SEND, MS(4000), MS(12000) }, { RETUNE, MS(7000), MS(9000), 2000 } } },
	{ "a guess sends by the least, and times out by the most", .first = MS(4000), .steps = {
		{ GUESS, 0, MS(1000), 8000 }, { SEND, MS(1000), MS(9000) },
		{ FAILURE, MS(1001), MS(1250) } } },
	{ "a guess that was too short is put right in flight", .first = MS(4000), .steps = {
		{ GUESS, 0, MS(1000), 2000 }, { SEND, MS(1000), MS(3000) },
		{ RETUNE, MS(1500), MS(11000), 10000 } } },
	{ "and while there is no tag", .first = MS(4000), .steps = {
		{ GUESS, 0, MS(1000), 2000 }, { SEND, MS(1000), MS(3000) },
		{ NO_TAG, MS(1000), MS(1010) }, { RETUNE, MS(1005), MS(1010), 10000 },
		{ SEND, MS(10999), MS(20999) } } },
	{ "a change of mode", .first = MS(4000), .steps = {
		{ SWITCH_MODE, MS(1000), MS(2000) }, { SKIP, MS(2000), MS(4000) },
		{ SWITCH_MODE, MS(3000), MS(6000) } } },
	{ "no rounding to milliseconds", true, .first = MS(2000), .steps = {
		{ RETUNE, 0, 25250000, 101 } } },
	{ "the largest KATT", .first = MS(4000), .steps = {
		{ RETUNE, 0, MS(U32_MAX) / 2, U32_MAX }, { SEND, MS(U32_MAX), MS(U32_MAX) * 2 } } },
};

KUNIT_ARRAY_PARAM_DESC(timer, timer_rows, desc);

static void apply(struct kunit *test, struct nka_timer *timer, const struct step *step)
{
	static const enum nka_timer_action actions[] = {
		[QUIET] = NKA_TIMER_NOTHING, [SKIP] = NKA_TIMER_SKIP,
		[SEND] = NKA_TIMER_SEND, [SEND_BUSY] = NKA_TIMER_SEND,
		[TIMEOUT] = NKA_TIMER_TIMEOUT, [TIMEOUT_BUSY] = NKA_TIMER_TIMEOUT,
	};
	bool traffic_based = timer->config.traffic_based;
	enum event event = step->event;
	bool traffic = event == SKIP || event == SEND_BUSY || event == TIMEOUT_BUSY;

	if (event == SUCCESS || event == FAILURE)
		nka_timer_answered(timer, event == SUCCESS, step->at);
	else if (event == NO_TAG)
		nka_timer_not_sent(timer);
	else if (event == DISABLE)
		nka_timer_disable(timer);
	else if (event == RETUNE)
		nka_timer_retune(timer, confirmed_config(step->katt_ms, traffic_based), step->at);
	else if (event == GUESS)
		nka_timer_retune(timer,
				 (struct nka_timer_config) { 2000, step->katt_ms, .guessed = true },
				 step->at);
	else if (event == SWITCH_MODE)
		nka_timer_retune(timer, confirmed_config(timer->config.katt_ms, !traffic_based),
				 step->at);
	else
		KUNIT_EXPECT_EQ(test, nka_timer_run(timer, traffic, step->at), actions[event]);
}

static void transitions(struct kunit *test)
{
	const struct timer_row *row = test->param_value;
	const struct step *step;
	struct nka_timer timer;

	nka_timer_enable(&timer, confirmed_config(8000, row->traffic_based), row->since, 0);
	KUNIT_EXPECT_EQ(test, nka_timer_next(&timer), row->first);
	for (step = row->steps; step->event; step++) {
		apply(test, &timer, step);
		KUNIT_EXPECT_EQ_MSG(test, nka_timer_next(&timer), step->next, "after step %td",
				    step - row->steps);
	}
}

static void endless_errors_return_to_the_period(struct kunit *test)
{
	struct nka_timer timer;
	ktime_t now;
	int errors;

	nka_timer_enable(&timer, confirmed_config(8000, false), 0, 0);
	for (errors = 1; errors <= 300; errors++) {
		now = nka_timer_next(&timer);
		KUNIT_ASSERT_EQ(test, nka_timer_run(&timer, false, now), NKA_TIMER_SEND);
		nka_timer_answered(&timer, false, now);
		KUNIT_ASSERT_EQ(test, nka_timer_next(&timer) - now, MS(errors > 3 ? 4000 : 1000));
		KUNIT_ASSERT_EQ(test, nka_timer_failing(&timer), errors > 3);
	}
	now = nka_timer_next(&timer);
	nka_timer_run(&timer, false, now);
	nka_timer_answered(&timer, true, now);
	KUNIT_EXPECT_FALSE(test, nka_timer_failing(&timer));
}

static struct kunit_case cases[] = {
	KUNIT_CASE_PARAM(transitions, timer_gen_params),
	KUNIT_CASE(endless_errors_return_to_the_period),
	{}
};

static struct kunit_suite suite = { .name = "nvme_keepalive_send_timer", .test_cases = cases };
kunit_test_suite(suite);
