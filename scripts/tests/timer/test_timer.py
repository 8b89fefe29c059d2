# SPDX-License-Identifier: GPL-2.0
"""When Keep Alives are sent, and when their absence is a timeout."""

import os
import re

from guest import host, pdu
from guest.cases import WITH_RT, case
from guest.system import MS, Trace, Uevents, now, run, sleep, sleep_until, wait_for

from ..lib.bad_controllers import TIMER_EXPIRED, always, is_get_kato
from ..lib.checks import (NO_TBKAS, TOOL, between, check_period, equal, gaps, is_keep_alive,
                          reconnected, start, start_reading)
from ..lib.setups import load_helper

BY_DEFAULT = ("6.12", "6.12-rt")


@case({"command": (NO_TBKAS, "auto", "command", 1), "traffic": ({}, "auto", "traffic", 0.5),
       "command_by_choice": ({}, "command", "command", 1),
       "traffic_unavailable": (NO_TBKAS, "traffic", "command", 1)}, WITH_RT,
      by_default={"traffic": ("6.12", "debug", "6.12-rt")})
def period(rig, row):
    identify, mode, active_mode, seconds = row
    path, ctrl = start(rig, 2, f"mode={mode}", **identify)
    rig.figure("worst error, ms", check_period(rig, path.current, seconds, 8) / MS)
    equal((ctrl["active_mode"], ctrl["state"], ctrl["katt_ms"]), (active_mode, "running", "2000"))
    equal(ctrl.number("stats/sent"), len(path.current.keep_alives()))
    equal(rig.log.lines("nvme0: keepalive"), [])


@case(kernels=("6.1", "6.12"))
def stock_period_is_not_exact(rig):
    path = rig.path(**NO_TBKAS)
    rig.connect(path, 2)
    sleep(6)
    assert max(gaps(path.current.keep_alives())) > 1 + 10 * MS


@case(["traffic", "command"], WITH_RT)
def steady_io(rig, mode):
    path, ctrl = start(rig, 2, f"mode={mode}")
    start_reading(rig, path, ctrl.disk())
    if mode == "command":
        check_period(rig, path.current, 1)
        return
    since = now()
    sleep(6)
    equal(path.current.keep_alives(since), [])
    assert ctrl.number("stats/skipped") >= 11
    assert ctrl.live()


@case(kernels=WITH_RT)
def one_read_then_idle(rig):
    path, ctrl = start(rig, 2)
    disk = ctrl.disk()
    since = path.next_keep_alive().time
    for offset in (0.002 * rig.slack, 0.05, 0.125, 0.25, 0.375, 0.45):
        check = path.next_keep_alive().time + 0.5
        sleep_until(check + offset)
        disk.read()
        between(path.next_keep_alive().time - check, 1, 1 + 2 * rig.slack * MS)
    assert max(gaps([c for c in path.commands if c.time >= since])) <= 1 + (rig.slack - 1) * MS


@case()
def old_command_finishing_is_not_traffic(rig):
    path, ctrl = start(rig, 2)
    disk = ctrl.disk()
    path.once(lambda c: c.is_io(pdu.READ), lambda c: c.delay_reply(0.7))
    since = path.next_keep_alive().time
    disk.read()
    sleep(1.5)
    assert max(gaps(path.current.keep_alives(since))) <= 0.5 + rig.slack * MS


@case(kernels=WITH_RT)
def slow_replies(rig):
    path, ctrl = start(rig, 8, **NO_TBKAS)
    delays = [1, 3.9, 6]
    path.rules.append(lambda c: is_keep_alive(c) and delays and c.delay_reply(delays.pop(0)))
    sent = wait_for(lambda: path.current.keep_alives()[3:] and path.current.keep_alives(), 30, 0.5)
    for gap, expected in zip(gaps(sent), [4, 4, 6]):
        between(gap, expected - MS, expected + 2 * rig.slack * MS)
    assert all(0 < a.answered_at <= b.time for a, b in zip(sent, sent[1:])), "two in flight"
    equal(len(rig.log.lines("slow reply: a Keep Alive took 600. ms")), 1)
    equal(len(rig.log.lines("slow reply")), 1)
    between(ctrl.number("stats/rtt_max_us") / 1e6, 6, 6.02)
    equal(len(path.associations), 1)


@case()
def error_status(rig):
    path, ctrl = start(rig, 2, **NO_TBKAS)
    path.once(is_keep_alive, lambda command: command.answer(0x006))
    sleep(1.5)
    between(gaps(path.current.keep_alives())[0], 0.25 - MS, 0.25 + rig.slack * MS)
    rig.log.expect("Keep Alive failed with Internal Error")
    check_period(rig, path.current, 1)
    equal((ctrl["stats/failed"], len(path.associations)), ("1", 1))


@case()
def endless_errors_neither_flood_nor_stop(rig):
    path, ctrl = start(rig, 1, **NO_TBKAS)
    stop = always(path, is_keep_alive,
                  lambda command: path.current.keep_target_alive() and command.answer(0x002))
    sleep(1)
    for gap in gaps(path.current.keep_alives()[:4]):
        between(gap, 0.125 - MS, 0.125 + rig.slack * MS)
    check_period(rig, path.current, 0.5, 20)
    equal((ctrl["state"], len(rig.log.lines("Keep Alive failed"))), ("failing", 4))
    assert " failing " in run(TOOL, "status")
    stop()
    rig.log.expect("Keep Alives succeed again")
    equal((ctrl["state"], len(path.associations)), ("running", 1))


@case({"keep_alive": is_keep_alive, "read_back": is_get_kato})
def timer_expired_is_a_loss(rig, matches):
    path, ctrl = start(rig, 2, "enable=0")
    association, answered = path.current, []
    path.once(matches, lambda c: answered.append(c) or c.answer(TIMER_EXPIRED | pdu.DO_NOT_RETRY))
    ctrl["enable"] = 1
    reconnected(path, ctrl)
    between(association.first_host_close - answered[0].time, 0, 0.05 * rig.slack)
    equal((ctrl["last_loss"], ctrl["stats/timeouts"]), ("keepalive", "1"))
    rig.log.expect("answers with Keep Alive Timer Expired")


@case()
def command_for_an_old_association_harms_no_new_one(rig):
    """It is held up between the work item's decision and its submission."""
    path, ctrl = start(rig, 20)
    load_helper(rig, "meddler", "park=1", "resume=1", "function=nka_admin_cmd_submit")
    trace = Trace("send")
    wait_for(trace.events, 20, 1)
    equal(path.current.keep_alives(), [])
    ctrl.reset()
    run("rmmod", "meddler")
    sleep(6)
    equal((len(path.associations), ctrl["last_loss"]), (2, "none"))


@case({"idle": (False, False), "under_load": (True, False), "replies_only": (False, True),
       "replies_only_under_load": (True, True)}, WITH_RT,
      by_default={"idle": ("6.12", "debug", "6.12-rt")})
def silence(rig, row):
    load, replies_only = row
    uevents = Uevents()
    path, ctrl = start(rig, 2)
    trace = Trace("timeout")
    association = path.current
    if load:
        start_reading(rig, path, ctrl.disk())
    sleep(1.3)
    died = association.silence(replies_only)
    wait_for(lambda: association.host_closed_at)

    deadline = association.keep_alives(died)[0].time + 2
    rig.figure("closed after the deadline, ms", (association.host_closed_at - deadline) / MS)
    [declared] = trace.events()
    assert declared.time - died <= 3 + rig.slack * MS
    assert association.first_host_close >= deadline
    # The transport's own teardown is slower on PREEMPT_RT.
    allowance = 100 if "PREEMPT_RT" in os.uname().version else 20 * rig.slack
    between(association.host_closed_at, deadline, deadline + allowance * MS)

    [line] = rig.log.expect("keepalive: timeout")
    assert re.search(r"nvme0: keepalive: timeout \(traffic mode, KATT 2000 ms\): Keep Alive "
                     r"sent 200\d ms ago, (on time|\d ms late); controller last heard \d{4} ms ago",
                     line), line
    check = reconnected(path, ctrl)
    equal((ctrl["last_loss"], ctrl["stats/timeouts"]), ("keepalive", "1"))
    equal([event["NVME_KEEPALIVE_KATT_MS"] for event in uevents.named("timeout")], ["2000"])
    if not load:
        check_period(rig, check, 0.5)


@case()
def reply_just_in_time(rig):
    path, ctrl = start(rig, 2, **NO_TBKAS)
    path.once(is_keep_alive, lambda command: command.delay_reply(2 - 2 * rig.slack * MS))
    sleep(6)
    equal((len(path.associations), ctrl["stats/timeouts"]), (1, "0"))


@case()
def reply_just_too_late_still_disconnects(rig):
    path, ctrl = start(rig, 2, **NO_TBKAS)
    path.once(is_keep_alive, lambda command: command.delay_reply(2 + rig.slack * MS / 2))
    check_period(rig, reconnected(path, ctrl), 1)
    equal(ctrl["stats/timeouts"], "1")


@case()
def each_controller_keeps_its_own_period(rig):
    host.load()
    paths = [rig.path(), rig.path(**NO_TBKAS), rig.path()]
    rig.connect(paths[0], 2)
    rig.connect(paths[1], 3)
    discovery = rig.connect(paths[2], 4, nqn="nqn.2014-08.org.nvmexpress.discovery")
    equal(discovery["katt_ms"], "4000")
    for path, seconds in zip(paths, [0.5, 1.5, 2]):
        check_period(rig, path.current, seconds)
    equal([len(path.associations) for path in paths], [1, 1, 1])
