// SPDX-License-Identifier: GPL-2.0
/*
 * Runs the host's send timer and recovery wait against the controller model in model.c, over a
 * simulated network with seeded random delays.
 */
#include "common.h"
#include "model.h"
#include "protocol/send_timer.h"
#include "protocol/wait.h"

#define SEEDS	500

enum { KEEP_ALIVE, IO };

struct run {
	struct rnd_state rng;
	struct nka_timer timer;
	struct nka_wait wait;
	struct model model;
	s64 delay_limit;
	ktime_t now;
	ktime_t window;
	bool traffic;
	ktime_t next_io;
	struct flight {
		ktime_t sent;
		ktime_t fetched;
		ktime_t answered;
	} flights[2];
	unsigned int skips;
};

static const struct pairing {
	const char *desc;
	bool host_traffic_based;
	bool controller_traffic_based;
} pairings[] = {
	{ "both command based" },
	{ "only the controller traffic based", false, true },
	{ "both traffic based", true, true },
};

KUNIT_ARRAY_PARAM_DESC(pairing, pairings, desc);

/*
 * Return a random time below @limit. To stress the boundaries, half of the results are one of the
 * two extremes, 1 ns or @limit - 1.
 */
static s64 span(struct run *run, s64 limit)
{
	u32 dice = random_below(&run->rng, 2000);

	if (dice >= 1000)
		return dice % 2 ? limit - 1 : 1;
	return limit / 1000 * dice + 1;
}

static void begin(struct run *run, const struct pairing *pairing, int seed)
{
	*run = (struct run) { .flights = { { 0, NEVER, NEVER }, { 0, NEVER, NEVER } } };
	prandom_seed_state(&run->rng, seed);
	run->wait.katt_ms = 100 * (1 + random_below(&run->rng, 1200));
	run->wait.quiesce_ms = 1 + random_below(&run->rng, U16_MAX);
	run->wait.traffic_based = pairing->controller_traffic_based;
	run->model = model_activate(run->wait.traffic_based, MS(run->wait.katt_ms), 0);
	/*
	 * In half of the runs the one-way delay stays below KATT/2, which is the limit that
	 * keep-alive tolerates. In the other half the limit is KATT/16, so that I/O completes
	 * within a period of the send timer and Keep Alives are skipped.
	 */
	run->delay_limit = run->model.katt / (random_below(&run->rng, 2) ? 2 : 16);
	nka_timer_enable(&run->timer,
			 confirmed_config(run->wait.katt_ms, pairing->host_traffic_based), 0, 0);
}

static void submit(struct run *run, int kind)
{
	struct flight *flight = &run->flights[kind];

	flight->sent = run->now;
	flight->fetched = run->now + span(run, run->delay_limit);
	run->wait.last_command = run->now;
	if (kind == KEEP_ALIVE)
		run->wait.last_restart = run->now;
	else
		run->next_io = NEVER;
}

static void open_window(struct run *run)
{
	run->window = run->now;
	run->traffic = false;
}

static void carry(struct kunit *test, struct run *run, int kind)
{
	struct flight *flight = &run->flights[kind];

	if (run->now == flight->fetched) {
		KUNIT_ASSERT_TRUE(test, model_fetch(&run->model, kind == KEEP_ALIVE, run->now));
		flight->fetched = NEVER;
		flight->answered = run->now + span(run, run->delay_limit);
	}
	if (run->now != flight->answered)
		return;
	flight->answered = NEVER;
	if (kind == KEEP_ALIVE) {
		nka_timer_answered(&run->timer, true, run->now);
		open_window(run);
	} else {
		run->traffic |= flight->sent >= run->window;
		run->next_io = run->now + span(run, run->model.katt);
	}
}

static enum nka_timer_action run_host_timer(struct run *run)
{
	enum nka_timer_action action = nka_timer_run(&run->timer, run->traffic, run->now);

	if (action == NKA_TIMER_SEND)
		submit(run, KEEP_ALIVE);
	if (action == NKA_TIMER_SKIP) {
		run->skips++;
		open_window(run);
	}
	return action;
}

static void run_healthy(struct kunit *test, struct run *run, int events)
{
	const struct flight *flights = run->flights;
	int kind;

	while (events--) {
		run->now = min(nka_timer_next(&run->timer), run->next_io);
		for (kind = KEEP_ALIVE; kind <= IO; kind++)
			run->now = min3(run->now, flights[kind].fetched, flights[kind].answered);
		carry(test, run, KEEP_ALIVE);
		carry(test, run, IO);
		if (run->now == run->next_io)
			submit(run, IO);
		KUNIT_ASSERT_NE(test, run_host_timer(run), NKA_TIMER_TIMEOUT);
	}
}

static void neither_side_times_out(struct kunit *test)
{
	const struct pairing *pairing = test->param_value;
	unsigned int skips = 0;
	struct run run;
	int seed;

	for (seed = 0; seed < SEEDS; seed++) {
		begin(&run, pairing, seed);
		run_healthy(test, &run, 200);
		skips += run.skips;
	}
	KUNIT_EXPECT_EQ(test, skips > SEEDS, pairing->host_traffic_based);
}

static void a_dead_peer_is_noticed_in_time(struct kunit *test)
{
	struct run run;
	int seed, timer_runs;
	ktime_t died;

	for (seed = 0; seed < SEEDS; seed++) {
		begin(&run, test->param_value, seed);
		run_healthy(test, &run, 1 + seed % 60);
		died = run.now;
		KUNIT_ASSERT_LE(test, model_timeout(&run.model) - died,
				run.model.katt * (run.model.traffic_based ? 2 : 1));
		timer_runs = 0;
		do {
			KUNIT_ASSERT_LT(test, timer_runs++, 3);
			run.now = nka_timer_next(&run.timer);
			KUNIT_ASSERT_LE(test, run.now - died, run.model.katt * 3 / 2);
		} while (run_host_timer(&run) != NKA_TIMER_TIMEOUT);
	}
}

/*
 * After a loss, deliver the commands that are still on their way to the controller. Each arrives
 * up to KATT after it was sent, which is the delay that section 9.6.2.1 allows for.
 */
static void deliver_late(struct run *run)
{
	int kind, first;

	for (kind = KEEP_ALIVE; kind <= IO; kind++)
		if (run->flights[kind].fetched != NEVER)
			run->flights[kind].fetched =
				max(run->now, run->flights[kind].sent + span(run, run->model.katt));
	first = run->flights[IO].fetched < run->flights[KEEP_ALIVE].fetched ? IO : KEEP_ALIVE;
	model_fetch(&run->model, first == KEEP_ALIVE, run->flights[first].fetched);
	model_fetch(&run->model, first != KEEP_ALIVE, run->flights[!first].fetched);
}

static void never_released_while_the_model_can_execute(struct kunit *test)
{
	bool close_call = false;
	ktime_t stopped;
	struct run run;
	int seed;

	for (seed = 0; seed < 4 * SEEDS; seed++) {
		begin(&run, test->param_value, seed);
		run_healthy(test, &run, 1 + seed % 60);
		run.wait.last_transmit = run.now;
		deliver_late(&run);
		stopped = model_timeout(&run.model) + MS(run.wait.quiesce_ms);
		KUNIT_ASSERT_EQ_MSG(test, nka_wait_run(&run.wait, stopped - 1), NKA_METHOD_NONE,
				    "seed %d", seed);
		close_call |= nka_wait_deadline(&run.wait) - stopped < run.model.katt / 2;
	}
	/*
	 * In at least one run, the controller must have stopped less than KATT/2 before the
	 * wait's deadline. Otherwise this test would also pass with a wait that is too short.
	 */
	KUNIT_EXPECT_TRUE(test, close_call);
}

static void detection_takes_the_full_two_katt(struct kunit *test)
{
	struct model model = model_activate(true, MS(1000), 0);
	struct nka_wait wait = { .katt_ms = 1000, .quiesce_ms = 7, .traffic_based = true };

	/*
	 * Two commands are submitted at time 0. The first arrives at once. The second arrives
	 * KATT later, just as the controller's timer begins its second interval. That is the
	 * worst case: the controller times out only at 3 x KATT.
	 */
	KUNIT_ASSERT_TRUE(test, model_fetch(&model, false, 1));
	KUNIT_ASSERT_TRUE(test, model_fetch(&model, false, MS(1000)));
	KUNIT_EXPECT_EQ(test, model_timeout(&model), MS(3000));
	KUNIT_EXPECT_EQ(test, nka_wait_deadline(&wait), model_timeout(&model) + MS(7));
}

static void the_model_does_time_out(struct kunit *test)
{
	struct model model = model_activate(false, MS(1000), 0);

	KUNIT_EXPECT_TRUE(test, model_fetch(&model, true, MS(500)));
	KUNIT_EXPECT_TRUE(test, model_fetch(&model, false, MS(1499)));
	KUNIT_EXPECT_FALSE(test, model_fetch(&model, true, MS(1500)));

	model = model_activate(true, MS(1000), 0);
	KUNIT_EXPECT_TRUE(test, model_fetch(&model, false, MS(1)));
	KUNIT_EXPECT_FALSE(test, model_fetch(&model, false, MS(2000)));
}

static struct kunit_case cases[] = {
	KUNIT_CASE(the_model_does_time_out),
	KUNIT_CASE_PARAM(neither_side_times_out, pairing_gen_params),
	KUNIT_CASE_PARAM(a_dead_peer_is_noticed_in_time, pairing_gen_params),
	KUNIT_CASE_PARAM(never_released_while_the_model_can_execute, pairing_gen_params),
	KUNIT_CASE(detection_takes_the_full_two_katt),
	{}
};

static struct kunit_suite suite = { .name = "nvme_keepalive_model", .test_cases = cases };
kunit_test_suite(suite);
