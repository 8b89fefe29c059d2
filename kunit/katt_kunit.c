// SPDX-License-Identifier: GPL-2.0
#include "common.h"
#include "protocol/katt.h"

enum event { END, ACCEPTED, UNANSWERED, BELIEVED, DOUBTED, UNREADABLE };

/* Every row starts from a Connect with 2000 ms. */
static const struct katt_row {
	const char *desc;
	u32 katt_ms;
	u32 longest_ms;
	bool runs;
	struct step {
		enum event event;
		u32 ms;
	} steps[5];
	u16 kas;
} katt_rows[] = {
	{ "as asked, until read back", 2000, 2000, true },
	{ "rounded up to KAS", 2100, 2100, true, { { UNREADABLE } }, .kas = 7 },
	{ "a multiple of KAS stays", 2000, 2000, true, .kas = 10 },
	{ "the largest KAS", 6553500, 6553500, true, .kas = U16_MAX },
	{ "KAS outlasts a change", 7000, 7000, true, { { ACCEPTED, 6301 } }, .kas = 7 },
	{ "rounding saturates", U32_MAX, U32_MAX, true, { { ACCEPTED, U32_MAX - 1 } } },
	{ "raised by the controller", 5000, 5000, true, { { BELIEVED, 5000 } } },
	{ "lowered by the controller", 1500, 1500, true, { { BELIEVED, 1500 } }, .kas = 10 },
	{ "the shortest believable", 100, 100, true, { { BELIEVED, 100 } } },
	{ "too short to believe", 2000, 2000, true, { { DOUBTED, 99 } } },
	{ "too short, though asked for", 100, 100, true, { { ACCEPTED, 1 }, { BELIEVED, 1 } } },
	{ "zero unasked", 2000, 2000, false, { { DOUBTED, 0 } } },
	{ "all ones unasked", 2000, 2000, false, { { DOUBTED, U32_MAX } } },
	{ "all ones asked for", U32_MAX, U32_MAX, true,
		{ { ACCEPTED, U32_MAX }, { BELIEVED, U32_MAX } } },
	{ "a shorter one is not waited by until read back", 1000, 2000, true,
		{ { ACCEPTED, 1000 } } },
	{ "and then it is", 1000, 1000, true, { { ACCEPTED, 1000 }, { BELIEVED, 1000 } } },
	{ "also if it cannot be read", 1000, 1000, true, { { ACCEPTED, 1000 }, { UNREADABLE } } },
	{ "a change forgets the old report", 3000, 5000, true,
		{ { BELIEVED, 5000 }, { ACCEPTED, 3000 } } },
	{ "off waits by the last timeout", 0, 2000, false, { { ACCEPTED, 0 }, { BELIEVED, 0 } } },
	{ "off twice", 0, 2000, false,
		{ { ACCEPTED, 0 }, { BELIEVED, 0 }, { ACCEPTED, 0 }, { BELIEVED, 0 } } },
	{ "off and on again", 3000, 3000, true, { { ACCEPTED, 0 }, { ACCEPTED, 3000 } } },
	{ "an unanswered increase counts", 2000, 9100, true,
		{ { UNANSWERED, 9001 }, { UNANSWERED, 3000 } } },
	{ "an unanswered decrease does not", 2000, 2000, true, { { UNANSWERED, 500 } } },
	{ "an unanswered zero", 2000, 2000, false, { { UNANSWERED, 0 } } },
};

KUNIT_ARRAY_PARAM_DESC(katt, katt_rows, desc);

static void timeout_in_force(struct kunit *test)
{
	const struct katt_row *row = test->param_value;
	struct nka_katt katt = { .kas = row->kas };
	const struct step *step;

	nka_katt_accepted(&katt, 2000);
	for (step = row->steps; step->event; step++) {
		if (step->event == ACCEPTED)
			nka_katt_accepted(&katt, step->ms);
		else if (step->event == UNANSWERED)
			nka_katt_unanswered(&katt, step->ms);
		else if (step->event == UNREADABLE)
			nka_katt_unreadable(&katt);
		else
			KUNIT_EXPECT_EQ(test, nka_katt_reported(&katt, step->ms),
					step->event == BELIEVED);
	}
	KUNIT_EXPECT_EQ(test, nka_katt_ms(&katt), row->katt_ms);
	KUNIT_EXPECT_EQ(test, nka_katt_longest_ms(&katt), row->longest_ms);
	KUNIT_EXPECT_EQ(test, nka_katt_runs(&katt), row->runs);
}

static struct kunit_case cases[] = {
	KUNIT_CASE_PARAM(timeout_in_force, katt_gen_params),
	{}
};

static struct kunit_suite suite = { .name = "nvme_keepalive_katt", .test_cases = cases };
kunit_test_suite(suite);
