# SPDX-License-Identifier: GPL-2.0
"""nvme-keepalive probe against controllers whose expiry depends on the phase of a Keep Alive."""

import itertools
import random
import re

from guest import host
from guest.cases import HOST, case
from guest.system import now, run, sleep

from ..lib.checks import NO_TBKAS, between, equal, tool, tool_json
from ..lib.coarse_timer import TickingTimer, lose_at_the_worst_phase
from ..lib.simulated_probe import ANYWHERE, FREE, FROM_CONNECT, Timer, simulate, simulate_in_words

# With this KATT, a Keep Alive 2 s after Connect is close to the best phase.
K = 2.4
ONLY_6_12 = ("6.12",)


def connect(rig, identify, *timer):
    """The controller stops at once, and the wait allows it little more."""
    host.load("quiesce_fallback_ms=100")
    path = rig.path(kas=1, **identify)
    ticking = TickingTimer(path, K, *timer)
    return ticking, rig.connect(path, 2)


def lose(rig, ticking, ctrl):
    sleep(0.5)
    return lose_at_the_worst_phase(rig, ticking.path, ctrl, K, ticking.deadline, ticking.period,
                                   ticking.looks[ticking.path.current])


def since_boot():
    return 0


# What Identify says; the deadline, the period of the looks, and what they count from
TIMERS = {"once_per_katt": (NO_TBKAS, K, K, now),
          "free_running": (NO_TBKAS, K, 1.3, since_boot),
          "traffic_based": ({}, 2 * K, 1.7, now)}


@case(TIMERS, ONLY_6_12)
def remedy_covers_a_ticking_timer(rig, row):
    ticking, ctrl = connect(rig, *row)
    equal(lose(rig, ticking, ctrl), b"A")

    before = len(ticking.path.associations)
    done = tool("probe", "nvme0", "-y")
    rig.figure("said", done.stdout)
    losses = len(ticking.path.associations) - before
    for remedy in re.findall(r"^Remedy: (.*)", done.stdout, re.M):
        run("sh", "-c", remedy)
    equal(lose(rig, ticking, ctrl), b"B")
    assert done.returncode == 1 and "does NOT cover it" in done.stdout, done
    assert f"waits {ctrl.number('wait_ms') / 1000:g} s instead of" in done.stdout, done
    between(losses, 3, int(re.search(r"at most (\d+) times", done.stderr)[1]))
    worst = float(re.search(r"Worst:  at most ([\d.]+) s", done.stdout)[1])
    between(worst - ticking.deadline - ticking.period, 1, 1.3)

    # probe_bounds_simulated_timers probes every kind again, at far less cost.
    if row is TIMERS["once_per_katt"]:
        result, status = tool_json("probe", "nvme0", "-y")
        equal((result["covered"], result["remedies"], status), (True, [], 0))
        between(result["look_period_ms"] / 1000 - ticking.period, -0.03, 0.03)


@case(kernels=ONLY_6_12)
def looks_without_a_pattern_are_not_called_covered(rig):
    """Not even by a wait that is far longer than any expiry that the probe sees."""
    rng = random.Random(1)
    ticking, ctrl = connect(rig, NO_TBKAS, K, K, lambda: rng.uniform(0, K))
    ctrl["quiesce_min_ms"] = 20000
    done = tool("probe", "nvme0", "-y")
    rig.figure("said", done.stdout)
    assert done.returncode == 1 and "Worst:  NOT known" in done.stdout, done
    assert "covers it" not in done.stdout and "Remedy" not in done.stdout, done
    assert f"at most {len(ticking.path.associations) - 1} times" in done.stderr, done


@case(kernels=(HOST,))
def probe_says_why_an_expiry_beyond_the_window_is_in_time(scratch):
    said = simulate_in_words(Timer(4000, 8210, 0, FREE, True), random.Random(1))
    assert re.search(r"allows 4 s to 8 s: in time\n +0\.2\d* s over counts as in time, because "
                     r"a coarse timer can add an eighth, here 1 s", said), said


@case([FROM_CONNECT, FREE, ANYWHERE], (HOST,))
def probe_bounds_simulated_timers(scratch, looks):
    """Deadlines and periods are in units of KATT. A period of 0 is an exact timer."""
    rng = random.Random(1)
    for katt, deadline, period, traffic_based in itertools.product(
            (1000, 2400, 5000, 10000), (1, 1.37, 2), (0, 0.25, 0.7, 1, 2, 3), (False, True)):
        timer = Timer(katt, deadline * katt, period * katt, looks, traffic_based)
        verdict, _ = simulate(timer, rng)
        if verdict["worst_expiry_ms"] is None:
            assert looks == ANYWHERE and period and not verdict["covered"], (timer, verdict)
            continue
        # The simulated measurement is up to 8 ms short.
        assert verdict["worst_expiry_ms"] >= timer.worst - 8, (timer, verdict)
        equal(verdict["traffic_based"], traffic_based)
        for remedy in verdict["remedies"]:
            again, ctrl = simulate(timer, rng, remedy["value"])
            assert ctrl["wait_ms"] >= katt + timer.worst + 200, (timer, verdict)
            # Looks without a pattern are bounded only if the expiries happen to be alike.
            assert again["covered"] or (looks == ANYWHERE and period), (timer, again)


@case({"whole_seconds": {"stamp": 1000}, "reaper": {"reaper": 1000}}, (HOST,))
def probe_bounds_a_deadline_that_varies(scratch, quirk):
    """Every association ends on a grid, but the shortest expiry does not show the deadline."""
    rng, bounded = random.Random(1), 0
    for katt, period in [(2000, 2000), (5000, 1000), (5000, 5000), (10000, 10000)] * 20:
        timer = Timer(katt, katt, period, FROM_CONNECT, False, **quirk)
        verdict, _ = simulate(timer, rng)
        assert not verdict["covered"], (timer, verdict)
        if verdict["worst_expiry_ms"]:
            bounded += 1
            assert verdict["worst_expiry_ms"] >= timer.worst - 8, (timer, verdict)
    between(bounded, 60, 80)


@case(kernels=(HOST,))
def margin_of_a_grid_comes_only_out_of_an_estimate(scratch):
    """The timer is that of Linux's target at KATT 3 s."""
    timer = Timer(3000, 6110, 256, FREE, True)
    for seed in range(20):
        estimated, stated = (simulate(timer, random.Random(seed), floor, cqt_ms=0)[0]
                             for floor in (0, 10000))
        equal((estimated["covered"], stated["covered"]), (True, False))
        assert simulate(timer, random.Random(seed), stated["remedies"][0]["value"],
                        cqt_ms=0)[0]["covered"]


@case({"punctual": (5000, True), "late": (7000, False)}, (HOST,))
def bound_is_doubled_if_only_io_may_count_as_traffic(scratch, row):
    interval, covered = row
    timer = Timer(5000, interval, 0, FREE, False)
    for seed in range(20):
        verdict, _ = simulate(timer, random.Random(seed), tbkas=1)
        equal(verdict["covered"], covered)
        between(verdict["worst_expiry_ms"], 2 * interval - 16, 2 * interval + 300)
        for remedy in verdict["remedies"]:
            assert simulate(timer, random.Random(-1), remedy["value"], tbkas=1)[0]["covered"]
    assert "the bound is doubled" in simulate_in_words(timer, random.Random(1), tbkas=1)
