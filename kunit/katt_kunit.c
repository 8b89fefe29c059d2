// SPDX-License-Identifier: GPL-2.0
/* Tests protocol/katt.c: which timeouts the host uses, given what the controller has reported. */
#include "common.h"
#include "protocol/katt.h"

#define HOUR	3600000

enum event { END, ACCEPTED, UNANSWERED, REPORTED, PENDING, KAS, SIBLING_RAISED };
enum standing { CONFIRMED, GUESSED, OFF };

/* Every row starts from a Connect with a KATO of 2000 ms. */
static const struct katt_row {
	const char *desc;
	u32 send_by;
	u32 time_out_by;
	u32 wait_by;
	enum standing standing;
	struct step {
		enum event event;
		u32 value;
	} steps[6];
} katt_rows[] = {
	{ "as asked, until read back", 2000, 2000, 2000, GUESSED },
	{ "granted", 2000, 2000, 2000, CONFIRMED, { { KAS, 10 }, { REPORTED, 2000 } } },
	{ "KAS lengthens a guess, but not the period", 2000, 2100, 2100, GUESSED, { { KAS, 7 } } },
	{ "KAS outlasts a change", 6400, 7000, 7000, GUESSED, { { KAS, 7 }, { ACCEPTED, 6301 } } },
	{ "a KAS of an hour", 2000, HOUR, HOUR, GUESSED, { { KAS, 36000 } } },
	{ "a longer KAS is no timer", 2000, 2000, 2000, OFF,
		{ { KAS, 36001 }, { REPORTED, 2000 } } },
	{ "unless as much was asked for", 6553500, 6553500, 6553500, CONFIRMED,
		{ { KAS, U16_MAX }, { ACCEPTED, 6553500 }, { REPORTED, 6553500 } } },
	{ "rounding saturates", U32_MAX, U32_MAX, U32_MAX, GUESSED, { { ACCEPTED, U32_MAX - 1 } } },
	{ "raised", 5000, 5000, 5000, CONFIRMED, { { REPORTED, 5000 } } },
	{ "raised to an hour", HOUR, HOUR, HOUR, CONFIRMED, { { REPORTED, HOUR } } },
	{ "raised beyond it", 2000, 2000, 2000, OFF, { { REPORTED, HOUR + 1 } } },
	{ "rounded beyond it", HOUR + 1000, HOUR + 1000, HOUR + 1000, CONFIRMED,
		{ { KAS, 10 }, { ACCEPTED, HOUR + 1 }, { REPORTED, HOUR + 1000 } } },
	{ "zero unasked", 2000, 2000, 2000, OFF, { { REPORTED, 0 } } },
	{ "all ones asked for", U32_MAX, U32_MAX, U32_MAX, CONFIRMED,
		{ { ACCEPTED, U32_MAX }, { REPORTED, U32_MAX } } },
	{ "lowered, which is forbidden", 1999, 2000, 2000, GUESSED, { { REPORTED, 1999 } } },
	{ "lowered to the least possible", 100, 2000, 2000, GUESSED, { { REPORTED, 100 } } },
	{ "lowered too far to send by", 2000, 2000, 2000, GUESSED, { { REPORTED, 99 } } },
	{ "not rounded, which is forbidden", 2000, 2000, 10000, GUESSED,
		{ { REPORTED, 2000 }, { KAS, 100 } } },
	{ "too short, though asked for", 100, 100, 2000, GUESSED,
		{ { ACCEPTED, 1 }, { REPORTED, 1 } } },
	{ "a good answer follows a bad one", 2000, 2000, 2000, CONFIRMED,
		{ { REPORTED, 0 }, { REPORTED, 2000 } } },
	{ "a shorter answer follows a good one", 2000, 5000, 5000, GUESSED,
		{ { REPORTED, 5000 }, { REPORTED, 2000 } } },
	{ "and a longer one", 2000, 5000, 5000, GUESSED,
		{ { REPORTED, 2000 }, { REPORTED, 5000 } } },
	{ "a decrease in flight is sent by", 500, 2000, 2000, CONFIRMED,
		{ { REPORTED, 2000 }, { PENDING, 450 } } },
	{ "an increase in flight is not", 2000, 2000, 2000, GUESSED, { { PENDING, 9000 } } },
	{ "a decrease is only sent by until read back", 1000, 2000, 2000, GUESSED,
		{ { ACCEPTED, 1000 } } },
	{ "and then it counts", 1000, 1000, 1000, CONFIRMED,
		{ { ACCEPTED, 1000 }, { REPORTED, 1000 } } },
	{ "a minimum is remembered", 1000, 5000, 5000, GUESSED,
		{ { REPORTED, 5000 }, { ACCEPTED, 3000 }, { REPORTED, 3000 },
		  { ACCEPTED, 1000 } } },
	{ "what was asked for is no minimum", 1000, 3000, 3000, GUESSED,
		{ { ACCEPTED, 9000 }, { REPORTED, 9000 }, { ACCEPTED, 3000 }, { REPORTED, 3000 },
		  { ACCEPTED, 1000 } } },
	{ "a sibling's minimum", 2000, 7000, 7000, GUESSED, { { SIBLING_RAISED, 7000 } } },
	{ "yields to an answer", 2000, 2000, 2000, CONFIRMED,
		{ { SIBLING_RAISED, 7000 }, { REPORTED, 2000 } } },
	{ "off waits by the last timeout", 0, 0, 2000, OFF, { { ACCEPTED, 0 }, { REPORTED, 0 } } },
	{ "off twice", 0, 0, 2000, OFF,
		{ { ACCEPTED, 0 }, { REPORTED, 0 }, { ACCEPTED, 0 }, { REPORTED, 0 } } },
	{ "off, but the controller keeps a timer", 9000, 9000, 9000, CONFIRMED,
		{ { ACCEPTED, 0 }, { REPORTED, 9000 } } },
	{ "off and on again", 3000, 3000, 3000, CONFIRMED,
		{ { ACCEPTED, 0 }, { ACCEPTED, 3000 }, { REPORTED, 3000 } } },
	{ "an unanswered increase counts", 2000, 2000, 9100, GUESSED,
		{ { REPORTED, 2000 }, { UNANSWERED, 9001 }, { UNANSWERED, 3000 } } },
	{ "an unanswered decrease does not", 2000, 2000, 2000, GUESSED, { { UNANSWERED, 500 } } },
	{ "an unanswered zero", 2000, 2000, 2000, OFF, { { UNANSWERED, 0 } } },
};

KUNIT_ARRAY_PARAM_DESC(katt, katt_rows, desc);

static void apply(struct nka_katt *katt, const struct step *step)
{
	if (step->event == ACCEPTED)
		nka_katt_accepted(katt, step->value);
	else if (step->event == UNANSWERED)
		nka_katt_unanswered(katt, step->value);
	else if (step->event == REPORTED)
		nka_katt_reported(katt, step->value);
	else if (step->event == PENDING)
		katt->pending_ms = step->value;
	else if (step->event == KAS)
		katt->kas = step->value;
	else
		katt->raised_ms = step->value;
}

static enum standing standing_of(const struct nka_katt *katt)
{
	if (!nka_katt_runs(katt))
		return OFF;
	return nka_katt_certain(katt) ? CONFIRMED : GUESSED;
}

static void timeout_in_force(struct kunit *test)
{
	const struct katt_row *row = test->param_value;
	struct nka_katt katt = {};
	const struct step *step;

	nka_katt_accepted(&katt, 2000);
	for (step = row->steps; step->event; step++)
		apply(&katt, step);
	KUNIT_EXPECT_EQ(test, nka_katt_shortest_ms(&katt), row->send_by);
	KUNIT_EXPECT_EQ(test, nka_katt_ms(&katt), row->time_out_by);
	KUNIT_EXPECT_EQ(test, nka_katt_longest_ms(&katt), row->wait_by);
	KUNIT_EXPECT_EQ(test, standing_of(&katt), row->standing);
}

static void capped_by_kato(struct kunit *test)
{
	static const struct { u32 kato_ms, katt_ms, capped_ms; } caps[] = {
		{ 1000, 10000, 1000 }, { 1550, 2000, 1550 }, { 2000, 500, 500 }, { 1, 10000, 100 },
		{ 0, 120000, 120000 }, { 2000, 0, 0 },
	};
	int i;

	for (i = 0; i < ARRAY_SIZE(caps); i++) {
		struct nka_katt katt = {};

		nka_katt_accepted(&katt, caps[i].kato_ms);
		KUNIT_EXPECT_EQ(test, nka_katt_capped_ms(&katt, caps[i].katt_ms),
				caps[i].capped_ms);
	}
}

/* Return the KATT that a controller uses when it is asked for @kato_ms (section 3.9.1). */
static u32 held_for(u32 kato_ms, u32 step_ms, u32 minimum_ms)
{
	return max(roundup(kato_ms, step_ms), minimum_ms);
}

/*
 * Once the controller has reported its KATT truthfully, the real KATT must stay between
 * nka_katt_shortest_ms() and nka_katt_longest_ms(). That has to hold even if KATO changes
 * afterwards, and even if later reports are missing or invalid.
 */
static void the_real_timeout_stays_in_range(struct kunit *test)
{
	struct rnd_state rng;
	int seed, turn;

	for (seed = 0; seed < 2000; seed++) {
		u32 step_ms, minimum_ms, asked_ms = 2000, real_ms;
		struct nka_katt katt = {};

		prandom_seed_state(&rng, seed);
		katt.kas = 1 + random_below(&rng, 30);
		step_ms = katt.kas * 100;
		minimum_ms = step_ms * random_below(&rng, 8);
		nka_katt_accepted(&katt, asked_ms);
		nka_katt_reported(&katt, held_for(asked_ms, step_ms, minimum_ms));

		for (turn = 0; turn < 12; turn++) {
			u32 dice = random_below(&rng, 4);

			if (dice == 0) {
				asked_ms = 100 + random_below(&rng, 20000);
				nka_katt_accepted(&katt, asked_ms);
			}
			real_ms = held_for(asked_ms, step_ms, minimum_ms);
			if (dice == 1)
				nka_katt_reported(&katt, real_ms);
			if (dice == 2)
				nka_katt_reported(&katt,
						  random_below(&rng, roundup(asked_ms, step_ms)));
			if (dice == 3)
				nka_katt_reported(&katt, U32_MAX - random_below(&rng, 1000));
			KUNIT_ASSERT_LE_MSG(test, nka_katt_shortest_ms(&katt), real_ms, "%d", seed);
			KUNIT_ASSERT_GE_MSG(test, nka_katt_longest_ms(&katt), real_ms, "%d", seed);
			if (nka_katt_confirmed(&katt))
				KUNIT_ASSERT_EQ_MSG(test, nka_katt_ms(&katt), real_ms, "%d", seed);
		}
	}
}

static struct kunit_case cases[] = {
	KUNIT_CASE_PARAM(timeout_in_force, katt_gen_params),
	KUNIT_CASE(capped_by_kato),
	KUNIT_CASE(the_real_timeout_stays_in_range),
	{}
};

static struct kunit_suite suite = { .name = "nvme_keepalive_katt", .test_cases = cases };
kunit_test_suite(suite);
