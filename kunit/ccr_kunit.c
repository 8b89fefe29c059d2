// SPDX-License-Identifier: GPL-2.0
/* Tests protocol/ccr.c. In these tests, a source's association ID is also its controller ID. */
#include "common.h"
#include "protocol/ccr.h"

#define SUCCEEDED	"\x09\0\x56\0\xff\xff\x01\x03"
#define INITIATED	"\x09\0\x56\0\xff\xff\x02\x03"
#define RUNNING		"\x09\0\x56\0\xff\xff\x00\x03"
#define FAILED_ANYWHERE	"\x09\0\x56\0\xff\xff\x02\x0c"

static const struct nka_instance impacted = { .cntlid = 9, .ciu = 0x56, .cirn = 1 };

static enum nka_method show_log(struct nka_ccr *ccr, u32 source, const char *entry, ktime_t at)
{
	u8 page[16] = {};

	if (entry)
		memcpy(page + 8, entry, 8);
	return nka_ccr_logged(ccr, source, &impacted, page, !!entry, at, at);
}

/* Return a mask of the sources that may be asked now; bits 0 to 2 stand for sources 1 to 3. */
static unsigned int askable(const struct nka_ccr *ccr, ktime_t now)
{
	unsigned int source, sources = 0;

	for (source = 1; source <= 3; source++)
		if (nka_ccr_rank(ccr, source, source, now))
			sources |= BIT(source - 1);
	return sources;
}

/*
 * In each row, source 1 is sent a Cross-Controller Reset, which completes with the row's status
 * and dw0. Unless that completion is already a proof, a CCR log page with the row's entry is read
 * next. "proof" is the expected proof, and "askable" is the expected result of askable()
 * afterwards.
 */
static const struct answer_row {
	const char *desc;
	const char *entry;
	unsigned int askable;
	enum nka_method proof;
	u16 status;
	u32 dw0;
} answer_rows[] = {
	{ "immediate success", .proof = NKA_METHOD_CCR, .dw0 = 1 },
	{ "V and CLRI without IRS", RUNNING, .dw0 = 6 },
	{ "IRS with an error status", .askable = 0x6, .status = 0x002, .dw0 = 1 },
	{ "already in progress", RUNNING, .status = 0x13f },
	{ "already in progress, then done", SUCCEEDED, 0x6, NKA_METHOD_CCR, 0x13f },
	{ "log full", .askable = 0x7, .status = 0x140 },
	{ "over the limit", .askable = 0x7, .status = 0x141 },
	{ "success", SUCCEEDED, 0x6, NKA_METHOD_CCR },
	{ "success without V", "\x09\0\x56\0\xff\xff\x01\x00", 0x6, NKA_METHOD_CCR },
	{ "failed with CLRI", INITIATED, 0, NKA_METHOD_CCR_INITIATED },
	{ "failed with V only", "\x09\0\x56\0\xff\xff\x02\x01" },
	{ "CLRI without V", "\x09\0\x56\0\xff\xff\x02\x02" },
	{ "retry on the alternate", "\x09\0\x56\0\x03\0\x02\x04", 0x4 },
	{ "retry elsewhere", "\x09\0\x56\0\xff\xff\x02\x08", 0x6 },
	{ "retry anywhere", FAILED_ANYWHERE, 0x7 },
	{ "success for another controller", "\x09\x01\x56\0\xff\xff\x01\x03", 0x7 },
	{ "success for another instance", "\x09\0\x55\0\xff\xff\x01\x03", 0x7 },
	{ "another instance is in the way", "\x09\0\x55\0\xff\xff\x00\x00", .status = 0x13f },
	{ "a reserved result", "\x09\0\x56\0\xff\xff\x03\x03", 0x7 },
	{ "the entry has vanished", NULL, 0x7 },
};

KUNIT_ARRAY_PARAM_DESC(answer, answer_rows, desc);

static void answers(struct kunit *test)
{
	const struct answer_row *row = test->param_value;
	struct nka_ccr ccr = {};
	enum nka_method proof;

	nka_ccr_sent(&ccr, 1, 0);
	proof = nka_ccr_completed(&ccr, 1, row->status, row->dw0, MS(1)) ?:
		show_log(&ccr, 1, row->entry, MS(2));
	KUNIT_EXPECT_EQ(test, proof, row->proof);
	KUNIT_EXPECT_EQ(test, askable(&ccr, MS(100)), row->askable);
}

static void only_a_source_that_was_asked_is_believed(struct kunit *test)
{
	struct nka_ccr ccr = {};

	nka_ccr_sent(&ccr, 1, 0);
	KUNIT_EXPECT_EQ(test, show_log(&ccr, 2, SUCCEEDED, 1), NKA_METHOD_NONE);
	KUNIT_EXPECT_EQ(test, nka_ccr_completed(&ccr, 2, 0, 1, 1), NKA_METHOD_NONE);
	nka_ccr_no_completion(&ccr, 1, 2);
	KUNIT_EXPECT_EQ(test, show_log(&ccr, 1, SUCCEEDED, 3), NKA_METHOD_NONE);
}

static void a_read_older_than_the_command_loses_nothing(struct kunit *test)
{
	struct nka_ccr ccr = {};

	nka_ccr_sent(&ccr, 1, MS(1));
	show_log(&ccr, 1, NULL, MS(2));
	nka_ccr_completed(&ccr, 1, 0, 0, MS(3));
	show_log(&ccr, 1, NULL, MS(3));
	KUNIT_EXPECT_TRUE(test, nka_ccr_awaits_log(&ccr, 1));
}

static void patience_and_backoff(struct kunit *test)
{
	struct nka_ccr ccr = {};

	nka_ccr_sent(&ccr, 1, 0);
	KUNIT_EXPECT_EQ(test, askable(&ccr, MS(500) - 1), 0);
	KUNIT_EXPECT_EQ(test, askable(&ccr, MS(500)), 0x6);
	nka_ccr_no_completion(&ccr, 1, MS(600));
	KUNIT_EXPECT_EQ(test, askable(&ccr, MS(650) - 1), 0x6);
	KUNIT_EXPECT_EQ(test, askable(&ccr, MS(650)), 0x7);
	nka_ccr_sent(&ccr, 1, MS(650));
	nka_ccr_source_lost(&ccr, 1);
	KUNIT_EXPECT_EQ(test, askable(&ccr, MS(700)), 0x6);
}

static void reporter_first_and_a_retry_last(struct kunit *test)
{
	struct nka_ccr ccr = { .reporter = 3 };

	nka_ccr_sent(&ccr, 1, 0);
	show_log(&ccr, 1, FAILED_ANYWHERE, 0);
	KUNIT_EXPECT_GT(test, nka_ccr_rank(&ccr, 3, 3, MS(99)), nka_ccr_rank(&ccr, 2, 2, MS(99)));
	KUNIT_EXPECT_GT(test, nka_ccr_rank(&ccr, 2, 2, MS(99)), nka_ccr_rank(&ccr, 1, 1, MS(99)));
}

static void attempts_are_bounded(struct kunit *test)
{
	struct nka_ccr ccr = {};
	int round, sent = 0;

	for (round = 0; round < 200; round++) {
		u32 source = round % 20 + 1;

		if (!nka_ccr_rank(&ccr, source, source, MS(10) * round))
			continue;
		nka_ccr_sent(&ccr, source, MS(10) * round);
		show_log(&ccr, source, FAILED_ANYWHERE, MS(10) * round);
		sent++;
	}
	KUNIT_EXPECT_EQ(test, sent, 8 * 3);
}

static void refusals_for_lack_of_room_are_bounded(struct kunit *test)
{
	struct nka_ccr ccr = {};
	int round, sent = 0;

	for (round = 0; round < 200; round++) {
		if (!nka_ccr_rank(&ccr, 1, 1, MS(50) * round))
			continue;
		nka_ccr_sent(&ccr, 1, MS(50) * round);
		nka_ccr_completed(&ccr, 1, 0x140 + round % 2, 0, MS(50) * round);
		sent++;
	}
	KUNIT_EXPECT_EQ(test, sent, 3);
}

static void next_is_when_a_rank_changes(struct kunit *test)
{
	struct nka_ccr ccr = {};

	KUNIT_EXPECT_EQ(test, nka_ccr_next(&ccr, 0), KTIME_MAX);
	nka_ccr_sent(&ccr, 1, MS(1));
	KUNIT_EXPECT_EQ(test, nka_ccr_next(&ccr, MS(1)), MS(501));
	KUNIT_EXPECT_EQ(test, nka_ccr_next(&ccr, MS(501)), KTIME_MAX);
	nka_ccr_sent(&ccr, 2, MS(501));
	nka_ccr_no_completion(&ccr, 1, MS(600));
	KUNIT_EXPECT_EQ(test, nka_ccr_next(&ccr, MS(600)), MS(650));
	KUNIT_EXPECT_EQ(test, nka_ccr_next(&ccr, MS(650)), MS(1001));
}

static void route_scores_in_order(struct kunit *test)
{
	static const struct {
		struct nka_route route;
		bool same_domain;
	} best_first[] = {
		{ { 2, 2, 1 }, true }, { { 2, 1, 2 }, true }, { { 1, 2, 1 }, true },
		{ { 0, 1, 2 }, true }, { { 1, 1, 1 }, true }, { { 2, 2, 2 }, false },
	};
	const struct nka_route lost = { 1, 1, 1 };
	unsigned int i, score, above = NKA_CCR_ROUTE_SCORES;

	for (i = 0; i < ARRAY_SIZE(best_first); i++, above = score) {
		score = nka_ccr_route_score(&best_first[i].route, &lost, best_first[i].same_domain);
		KUNIT_EXPECT_LT_MSG(test, score, above, "row %u", i);
	}
}

/* The results that can arrive, in any order, once sources 1 and 2 have both been asked */
enum arrival { ACCEPTED_1, INITIATED_1, LOST_1, ACCEPTED_2, SUCCEEDED_2, LOSS_LOGGED, ARRIVALS };

static enum nka_method arrive(struct nka_ccr *ccr, enum arrival arrival, ktime_t now)
{
	switch (arrival) {
	case ACCEPTED_1:
	case ACCEPTED_2:
		return nka_ccr_completed(ccr, arrival == ACCEPTED_1 ? 1 : 2, 0, 0, now);
	case INITIATED_1:
		return show_log(ccr, 1, INITIATED, now);
	case SUCCEEDED_2:
		return show_log(ccr, 2, SUCCEEDED, now);
	case LOST_1:
		nka_ccr_source_lost(ccr, 1);
		return NKA_METHOD_NONE;
	default:
		return NKA_METHOD_LHC;
	}
}

static void play_ordering(struct kunit *test, int ordering)
{
	struct nka_wait wait = { .katt_ms = 5000, .quiesce_ms = 300 };
	enum arrival left[] = { 0, 1, 2, 3, 4, 5 };
	ktime_t now = 0, deadline = MS(10300);
	struct nka_ccr ccr = {};
	unsigned int seen = 0;
	int count;

	nka_ccr_sent(&ccr, 1, now);
	nka_ccr_sent(&ccr, 2, now);
	for (count = ARRIVALS; count; ordering /= count--) {
		enum arrival arrival = left[ordering % count];
		enum nka_method proof;

		left[ordering % count] = left[count - 1];
		now += MS(1);
		proof = arrive(&ccr, arrival, now);
		if (proof == NKA_METHOD_CCR)
			nka_wait_stopped(&wait, proof, now);
		else if (proof)
			nka_wait_noticed(&wait, proof, now);

		seen |= BIT(arrival);
		if (arrival == LOSS_LOGGED || (arrival == INITIATED_1 && !(seen & BIT(LOST_1))))
			deadline = min(deadline, now + MS(300));
		if (arrival == SUCCEEDED_2)
			deadline = now;
		KUNIT_ASSERT_EQ(test, nka_wait_deadline(&wait), deadline);
		KUNIT_ASSERT_EQ(test, nka_wait_run(&wait, now),
				seen & BIT(SUCCEEDED_2) ? NKA_METHOD_CCR : NKA_METHOD_NONE);
	}
	KUNIT_ASSERT_FALSE(test, nka_ccr_awaits_log(&ccr, 1));
	KUNIT_ASSERT_FALSE(test, nka_ccr_awaits_log(&ccr, 2));
}

static void every_ordering_of_results(struct kunit *test)
{
	int ordering;

	for (ordering = 0; ordering < 6 * 5 * 4 * 3 * 2; ordering++)
		play_ordering(test, ordering);
}

static struct kunit_case cases[] = {
	KUNIT_CASE_PARAM(answers, answer_gen_params),
	KUNIT_CASE(only_a_source_that_was_asked_is_believed),
	KUNIT_CASE(a_read_older_than_the_command_loses_nothing),
	KUNIT_CASE(patience_and_backoff),
	KUNIT_CASE(reporter_first_and_a_retry_last),
	KUNIT_CASE(attempts_are_bounded),
	KUNIT_CASE(refusals_for_lack_of_room_are_bounded),
	KUNIT_CASE(next_is_when_a_rank_changes),
	KUNIT_CASE(route_scores_in_order),
	KUNIT_CASE(every_ordering_of_results),
	{}
};

static struct kunit_suite suite = { .name = "nvme_keepalive_ccr", .test_cases = cases };
kunit_test_suite(suite);
