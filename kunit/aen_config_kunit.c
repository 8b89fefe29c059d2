// SPDX-License-Identifier: GPL-2.0
/*
 * Tests protocol/aen_config.c. Plays every short sequence of moves by the module, the controller
 * and another writer of the Asynchronous Event Configuration.
 */
#include "common.h"
#include "protocol/aen_config.h"

#define OURS		0x300000
#define LENGTH		6

enum move { TOGGLE, SEND, EXECUTE, ANSWER, REFUSE, USER_SETS, USER_WRITES_BACK, MOVES };

struct world {
	struct nka_aen_config config;
	u32 wanted;
	u32 feature;		/* the feature's value in the controller */
	u32 users;		/* the value that the feature would have without the module */
	bool same_again;	/* the other writer always sets the same value, like nvme-core */
	enum nka_aen_config_step in_flight;
	u32 value;
	bool executed;
};

static void send(struct world *world)
{
	world->in_flight = nka_aen_config_next(&world->config, world->wanted);
	world->executed = false;
	if (world->in_flight == NKA_AEN_CONFIG_WRITE)
		world->value = nka_aen_config_write(&world->config, world->wanted);
}

static void execute(struct world *world)
{
	world->executed = true;
	if (world->in_flight == NKA_AEN_CONFIG_WRITE)
		world->feature = world->value;
	else
		world->value = world->feature;
}

static void answer(struct world *world)
{
	if (world->in_flight == NKA_AEN_CONFIG_WRITE)
		nka_aen_config_written(&world->config, world->executed);
	else if (world->executed)
		nka_aen_config_read(&world->config, world->value);
	world->in_flight = NKA_AEN_CONFIG_NOTHING;
}

static void play(struct world *world, enum move move)
{
	bool unexecuted = world->in_flight && !world->executed;

	if (move == TOGGLE)
		world->wanted ^= OURS;
	if (move == SEND && !world->in_flight)
		send(world);
	if (move == EXECUTE && unexecuted)
		execute(world);
	if ((move == ANSWER && world->in_flight && world->executed) ||
	    (move == REFUSE && unexecuted))
		answer(world);
	if (move == USER_SETS || move == USER_WRITES_BACK) {
		world->users += !world->same_again;
		world->feature = world->users | (move == USER_SETS ? 0 : world->feature & OURS);
		nka_aen_config_set_by_another(&world->config, world->feature);
	}
}

/*
 * Let the module send commands until it has no more to send. Returns the feature's final value,
 * or U32_MAX if the module does not stop.
 */
static u32 settle(struct world *world, u32 wanted)
{
	int commands;

	world->wanted = wanted;
	for (commands = 0; commands < 4; commands++) {
		play(world, EXECUTE);
		play(world, ANSWER);
		play(world, SEND);
		if (!world->in_flight)
			return world->feature;
	}
	return U32_MAX;
}

static void the_users_bits_survive_and_ours_come_and_go(struct kunit *test)
{
	u32 sequence, rest, count = 4 * int_pow(MOVES, LENGTH);
	int i;

	for (sequence = 0; sequence < count; sequence++) {
		struct world world = { .wanted = OURS, .feature = 0x900, .users = 0x900 };
		struct world leaving;

		world.same_again = sequence & 2;
		/*
		 * Half of the sequences begin in a state where the module has set its bits in the
		 * controller, and now wants to clear them.
		 */
		if (sequence % 2) {
			settle(&world, OURS);
			play(&world, TOGGLE);
		}
		for (i = 0, rest = sequence / 4; i < LENGTH; i++, rest /= MOVES)
			play(&world, rest % MOVES);
		leaving = world;
		if (settle(&leaving, 0) != world.users || leaving.config.added ||
		    settle(&world, OURS) != (world.users | OURS) ||
		    settle(&world, 0) != world.users) {
			KUNIT_FAIL(test, "sequence %u", sequence);
			return;
		}
	}
}

static void nothing_is_sent_unless_a_notice_is_wanted(struct kunit *test)
{
	struct nka_aen_config config = {};

	KUNIT_EXPECT_EQ(test, nka_aen_config_next(&config, 0), NKA_AEN_CONFIG_NOTHING);
	nka_aen_config_set_by_another(&config, 0x900);
	KUNIT_EXPECT_EQ(test, nka_aen_config_next(&config, 0), NKA_AEN_CONFIG_NOTHING);
}

static void a_notice_that_was_on_before_stays_on(struct kunit *test)
{
	struct world world = { .feature = 0x200100 };

	KUNIT_EXPECT_EQ(test, settle(&world, OURS), 0x300100);
	KUNIT_EXPECT_EQ(test, settle(&world, 0), 0x200100);
}

static struct kunit_case cases[] = {
	KUNIT_CASE(the_users_bits_survive_and_ours_come_and_go),
	KUNIT_CASE(nothing_is_sent_unless_a_notice_is_wanted),
	KUNIT_CASE(a_notice_that_was_on_before_stays_on),
	{}
};

static struct kunit_suite suite = { .name = "nvme_keepalive_aen_config", .test_cases = cases };
kunit_test_suite(suite);
