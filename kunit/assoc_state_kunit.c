// SPDX-License-Identifier: GPL-2.0
/*
 * Tests protocol/assoc_state.c. Applies every event in every state that an association can reach.
 * A struct world pairs the state machine with the truth: how long the controller can really still
 * execute commands.
 *
 * Time moves in steps of KATT. The current time is always 0, so time passes by moving each
 * timestamp into the past. A timestamp stops moving once its age no longer matters. That keeps
 * the number of states finite.
 */
#include <linux/jhash.h>
#include <linux/vmalloc.h>

#include "common.h"
#include "model.h"
#include "protocol/assoc_state.h"

#define KATT_MS		1000
#define KATT		MS(KATT_MS)
#define QUIESCE		KATT
#define MAX_HELD	2
#define MAX_STATES	65536

struct world {
	struct nka_assoc_fsm fsm;
	ktime_t runs_until;	/* the controller can execute commands until this time */
	unsigned int held;
	bool enabled;
	bool disabled;
	bool noticed;		/* the controller has noticed the loss, and fetches no commands */
	bool ended;
	bool closed;
};

enum move {
	CC_ENABLE, CC_DISABLE, READY, HALTED, LIVE, LOSS, SILENCE, COMMAND_LOST, KERNEL_ADMIN_LOST,
	ANSWERED, NOTICED, RESET_BY_SIBLING, REPLACED, ENDED, CLOSED, TICK, SUBMIT, TIME_PASSES,
	MOVES
};

static const struct nka_event events[] = {
	[CC_ENABLE] = { NKA_EVENT_CC_ENABLE },
	[CC_DISABLE] = { NKA_EVENT_CC_DISABLE },
	[READY] = { NKA_EVENT_READY },
	[HALTED] = { NKA_EVENT_HALTED },
	[LIVE] = { NKA_EVENT_LIVE },
	[LOSS] = { NKA_EVENT_LOSS, NKA_LOSS_REPORTED },
	[SILENCE] = { NKA_EVENT_SILENCE, NKA_LOSS_REPORTED },
	[COMMAND_LOST] = { NKA_EVENT_COMMAND_LOST, NKA_LOSS_REPORTED },
	[KERNEL_ADMIN_LOST] = { NKA_EVENT_KERNEL_ADMIN_LOST, NKA_LOSS_REPORTED },
	[ANSWERED] = { NKA_EVENT_ANSWERED },
	[NOTICED] = { NKA_EVENT_PROOF, .method = NKA_METHOD_LHC },
	[RESET_BY_SIBLING] = { NKA_EVENT_PROOF, .method = NKA_METHOD_CCR },
	[REPLACED] = { NKA_EVENT_PROOF, .method = NKA_METHOD_NEW_INSTANCE },
	[ENDED] = { NKA_EVENT_ENDED },
	[CLOSED] = { NKA_EVENT_CLOSED },
	[TICK] = { NKA_EVENT_TICK },
};

/*
 * A command reaches the controller at @when; extend world->runs_until accordingly. Assume the
 * worst case, in which an interval of the controller's keep-alive timer begins at that moment.
 */
static void arrive(struct world *world, ktime_t when)
{
	bool traffic_based = world->fsm.wait.traffic_based;
	struct model model = model_activate(traffic_based, KATT, when);

	model_fetch(&model, !traffic_based, when);
	if (!world->noticed)
		world->runs_until = max(world->runs_until, model_timeout(&model) + QUIESCE);
}

static void stop_by(struct world *world, ktime_t when)
{
	world->runs_until = min(world->runs_until, when);
	world->noticed = true;
}

static void submit(struct world *world)
{
	world->fsm.wait.last_command = 0;
	world->fsm.wait.last_restart = 0;
	arrive(world, KATT);
}

static void age(ktime_t *moment, int steps_remembered)
{
	*moment = max(*moment - KATT, -steps_remembered * KATT);
}

static void pass_time(struct world *world)
{
	struct nka_assoc_fsm *fsm = &world->fsm;

	age(&world->runs_until, 0);
	age(&fsm->wait.last_command, 4);
	age(&fsm->wait.last_restart, 4);
	age(&fsm->heard_at, 1);
	if (world->closed)
		age(&fsm->wait.last_transmit, 3);
	if (fsm->loss)
		age(&fsm->lost_at, 2);
	if (fsm->wait.noticed_by)
		age(&fsm->wait.noticed_at, 1);
	/*
	 * Until the connections are closed, let a command reach the controller at every step. The
	 * host can retransmit a command until then, however long ago it was submitted.
	 */
	if (!world->closed)
		arrive(world, 0);
}

/*
 * Update @world with what @move really does to the controller and the connections; report() then
 * tells the state machine. Returns false if @move is impossible now.
 */
static bool happen(struct world *world, enum move move)
{
	bool talks = move <= LIVE || move == SUBMIT;

	if (talks && world->ended)
		return false;
	switch (move) {
	case CC_ENABLE:
	case LIVE:
		world->enabled = true;
		break;
	case CC_DISABLE:
		world->disabled |= world->enabled;
		break;
	case READY:
		world->enabled = true;
		if (world->disabled)
			world->fsm.heard_at = 0;
		break;
	case HALTED:
		if (world->disabled)
			stop_by(world, 0);
		break;
	case COMMAND_LOST:
	case KERNEL_ADMIN_LOST:
		return world->held < MAX_HELD;
	case ANSWERED:
		return world->held && world->held--;
	case NOTICED:
		stop_by(world, QUIESCE);
		break;
	case RESET_BY_SIBLING:
	case REPLACED:
		stop_by(world, 0);
		break;
	case ENDED:
		world->ended = true;
		break;
	case CLOSED:
		world->closed |= world->ended;
		break;
	case SUBMIT:
		submit(world);
		break;
	case TIME_PASSES:
		pass_time(world);
		break;
	default:
		break;
	}
	return true;
}

/*
 * Pass @move to the state machine. Returns NULL, or a description of a rule that the state
 * machine has broken.
 */
static const char *report(struct world *world, enum move move, unsigned int *actions)
{
	struct nka_assoc_fsm *fsm = &world->fsm;
	enum nka_assoc_state before = fsm->state;
	bool was_live = fsm->reached == NKA_ASSOC_LIVE;
	bool waited = nka_fsm_waiting(fsm);

	*actions = move <= TICK ? nka_fsm_step(fsm, events[move], 0) : 0;
	world->held += !!(*actions & NKA_DO_HOLD);
	if (*actions & NKA_DO_RELEASE) {
		if (!waited)
			return "released twice";
		if (world->held && world->runs_until > 0)
			return "released early";
		if (world->held && !world->closed && !fsm->wait.stopped_by)
			return "a wait ran out while the host could transmit";
		world->held = 0;
	}
	if (move == COMMAND_LOST && !(*actions & NKA_DO_HOLD))
		return "a lost command was not held";
	if (move == KERNEL_ADMIN_LOST && !!(*actions & NKA_DO_HOLD) != was_live)
		return "set-up was kept waiting, or a later command was not";
	if (!!(*actions & NKA_DO_BEGIN_WAIT) != (!waited && nka_fsm_waiting(fsm)))
		return "a wait began unsaid, or twice";
	if (fsm->held != world->held || (fsm->held && !nka_fsm_waiting(fsm)))
		return "a held command was forgotten";
	if (fsm->state < before)
		return "the state went backwards";
	if (nka_fsm_working(fsm) && (fsm->loss || world->ended || world->disabled))
		return "it would go on sending";
	return NULL;
}

/*
 * Check that the wait ends even in the worst case, where the controller stays silent and the
 * teardown makes no progress until it is forced. Returns a description of what went wrong, or
 * NULL.
 */
static const char *run_down(struct world world)
{
	unsigned int actions;
	const char *fault;
	int steps = 0;

	while (nka_fsm_waiting(&world.fsm)) {
		enum move move = TIME_PASSES;

		fault = report(&world, TICK, &actions);
		if (fault || actions & NKA_DO_RELEASE)
			return fault;
		if (++steps > 8 || nka_fsm_next(&world.fsm, 0) == NEVER)
			return "never released";
		if (actions & NKA_DO_FORCE)
			move = ENDED;
		else if (world.fsm.state == NKA_ASSOC_CLOSING)
			move = CLOSED;
		happen(&world, move);
		report(&world, move, &actions);
	}
	return NULL;
}

struct walk {
	struct world worlds[MAX_STATES];
	u32 index[2 * MAX_STATES];	/* hash table: 1 + an index into worlds[], or 0 if free */
	u32 count;
};

/* Normalize the fields that can no longer matter, so that equivalent states compare equal. */
static void forget(struct world *world)
{
	struct nka_assoc_fsm *fsm = &world->fsm;

	if (fsm->released_by)
		fsm->released_by = NKA_METHOD_TIMED;
	if (fsm->state > NKA_ASSOC_LOST || !fsm->disabled)
		fsm->heard_at = -KATT;
	if (fsm->state == NKA_ASSOC_CLOSED)
		fsm->lost_at = fsm->loss ? -2 * KATT : 0;
	if (fsm->wait.stopped_by) {
		fsm->wait = (struct nka_wait) {
			KATT_MS, KATT_MS, fsm->wait.traffic_based,
			.stopped_by = NKA_METHOD_CCR,
		};
	}
}

static bool remember(struct walk *walk, const struct world *world)
{
	u32 at = jhash(world, sizeof(*world), 0);

	for (; walk->index[at %= ARRAY_SIZE(walk->index)]; at++)
		if (!memcmp(&walk->worlds[walk->index[at] - 1], world, sizeof(*world)))
			return true;
	if (walk->count == MAX_STATES)
		return false;
	memcpy(&walk->worlds[walk->count], world, sizeof(*world));
	walk->index[at] = ++walk->count;
	return true;
}

static void free_walk(void *walk)
{
	vfree(walk);
}

static const struct mode {
	const char *desc;
	bool traffic_based;
} modes[] = { { "command based" }, { "traffic based", true } };

KUNIT_ARRAY_PARAM_DESC(mode, modes, desc);

static void nothing_is_released_early_twice_or_never(struct kunit *test)
{
	const struct mode *mode = test->param_value;
	struct walk *walk = vzalloc(sizeof(*walk));
	unsigned long states_seen = 0, actions_seen = 0;
	struct world world;
	u32 done;

	KUNIT_ASSERT_NOT_NULL(test, walk);
	KUNIT_ASSERT_EQ(test, kunit_add_action_or_reset(test, free_walk, walk), 0);
	memset(&world, 0, sizeof(world));
	world.fsm.wait = (struct nka_wait) { KATT_MS, KATT_MS, mode->traffic_based, true, true };
	submit(&world);
	remember(walk, &world);

	for (done = 0; done < walk->count; done++) {
		const char *fault = run_down(walk->worlds[done]);
		unsigned int actions;
		enum move move;

		for (move = 0; move < MOVES && !fault; move++) {
			memcpy(&world, &walk->worlds[done], sizeof(world));
			if (!happen(&world, move))
				continue;
			fault = report(&world, move, &actions);
			states_seen |= BIT(world.fsm.state);
			actions_seen |= actions;
			forget(&world);
			if (memcmp(&world, &walk->worlds[done], sizeof(world)) &&
			    !remember(walk, &world))
				fault = "too many states";
		}
		KUNIT_ASSERT_NULL_MSG(test, fault, "%s, from state %d by move %d", fault,
				      walk->worlds[done].fsm.state, (int)move - 1);
		cond_resched();
	}
	kunit_info(test, "%u states", walk->count);
	KUNIT_EXPECT_EQ(test, states_seen, BIT(NKA_ASSOC_CLOSED + 1) - 1);
	KUNIT_EXPECT_EQ(test, actions_seen, 2UL * NKA_DO_RELEASE - 1);
}

#define TEARDOWN	(NKA_DO_DISCONNECT | NKA_DO_FORCE)
#define ANNOUNCED	(NKA_DO_ANNOUNCE_RELEASE | NKA_DO_RELEASE)

/*
 * Each row is a sequence of moves, and the actions that the last move has to return. The rows
 * check that the state machine neither waits longer nor announces more than it has to. The test
 * above, which visits every state, checks only that nothing is released early, twice or never.
 */
static const struct story {
	const char *desc;
	enum move moves[10];
	unsigned int last_actions;
} stories[] = {
	{ "a teardown gets its chance", { LIVE, LOSS, TICK }, NKA_DO_DISCONNECT },
	{ "for one KATT", { LIVE, LOSS, TIME_PASSES, TICK }, TEARDOWN },
	{ "and longer while a reset is being answered",
		{ LIVE, LOSS, CC_DISABLE, TIME_PASSES, READY, TICK }, NKA_DO_DISCONNECT },
	{ "a silent controller gets none", { LIVE, SILENCE, TICK }, TEARDOWN },
	{ "an orderly reset is no loss", { LIVE, CC_DISABLE, HALTED, TICK }, 0 },
	{ "a confirmation releases at once, with one line",
		{ LIVE, COMMAND_LOST, CC_DISABLE, HALTED, TICK }, NKA_DO_DISCONNECT | ANNOUNCED },
	{ "a sibling's reset does too, with both",
		{ LIVE, COMMAND_LOST, RESET_BY_SIBLING, TICK },
		TEARDOWN | NKA_DO_ANNOUNCE_WAIT | ANNOUNCED },
	{ "so does a new instance", { LIVE, COMMAND_LOST, ENDED, CLOSED, TICK, REPLACED, TICK },
		ANNOUNCED },
	{ "later cancels follow quietly",
		{ LIVE, COMMAND_LOST, RESET_BY_SIBLING, TICK, COMMAND_LOST, TICK },
		TEARDOWN | NKA_DO_RELEASE },
	{ "an answer ends the wait", { LIVE, COMMAND_LOST, ANSWERED, TICK },
		NKA_DO_DISCONNECT | ANNOUNCED },
	{ "a wait is announced once", { LIVE, COMMAND_LOST, ENDED, TICK, CLOSED, TICK }, 0 },
	{ "2 x KATT and the quiesce time are enough",
		{ LIVE, COMMAND_LOST, ENDED, CLOSED, TICK, TIME_PASSES, TIME_PASSES, TIME_PASSES,
		  TICK }, ANNOUNCED },
};

KUNIT_ARRAY_PARAM_DESC(story, stories, desc);

static void ends_as_told(struct kunit *test)
{
	struct world world = { .fsm.wait = { KATT_MS, KATT_MS } };
	const struct story *story = test->param_value;
	const enum move *move;
	unsigned int actions;

	for (move = story->moves; *move; move++) {
		KUNIT_ASSERT_TRUE(test, happen(&world, *move));
		KUNIT_ASSERT_NULL(test, report(&world, *move, &actions));
	}
	KUNIT_EXPECT_EQ(test, actions, story->last_actions);
}

static struct kunit_case cases[] = {
	KUNIT_CASE_PARAM(ends_as_told, story_gen_params),
	KUNIT_CASE_PARAM_ATTR(nothing_is_released_early_twice_or_never, mode_gen_params,
			      { .speed = KUNIT_SPEED_SLOW }),
	{}
};

static struct kunit_suite suite = { .name = "nvme_keepalive_assoc_state", .test_cases = cases };
kunit_test_suite(suite);
