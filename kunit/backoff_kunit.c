// SPDX-License-Identifier: GPL-2.0
/* Tests protocol/backoff.c: when a command is repeated. */
#include "common.h"
#include "protocol/backoff.h"

static void failures_back_off_without_end(struct kunit *test)
{
	static const u32 pauses_ms[] = {
		100, 200, 400, 800, 1600, 3200, 6400, 12800, 25600, 30000, 30000
	};
	struct nka_backoff backoff = {};
	ktime_t now = 0;
	int i;

	for (i = 0; i < ARRAY_SIZE(pauses_ms); i++) {
		nka_backoff_sent(&backoff, now);
		nka_backoff_failed(&backoff, now + MS(5));
		KUNIT_EXPECT_TRUE(test, nka_backoff_has_failed(&backoff, now + MS(5)));
		KUNIT_EXPECT_EQ(test, backoff.due - now, MS(5 + pauses_ms[i]));
		now = backoff.due;
	}
}

static void an_answer_gets_a_second(struct kunit *test)
{
	struct nka_backoff backoff = {};

	KUNIT_EXPECT_FALSE(test, nka_backoff_has_failed(&backoff, MS(7000)));
	nka_backoff_sent(&backoff, MS(7000));
	KUNIT_EXPECT_FALSE(test, nka_backoff_has_failed(&backoff, MS(8000) - 1));
	KUNIT_EXPECT_TRUE(test, nka_backoff_has_failed(&backoff, MS(8000)));
}

static struct kunit_case cases[] = {
	KUNIT_CASE(failures_back_off_without_end),
	KUNIT_CASE(an_answer_gets_a_second),
	{}
};

static struct kunit_suite suite = { .name = "nvme_keepalive_backoff", .test_cases = cases };
kunit_test_suite(suite);
