# SPDX-License-Identifier: GPL-2.0
"""The two notices of fast recovery, beside nvme-core's own, and what is polled instead."""

from guest import host, pdu
from guest.cases import STOCK, case
from guest.aen import BOTH_NOTICES, LOSS_NOTICE, RESET_NOTICE
from guest.subsystem import CORE_NOTICES, LOSS_LOG, RESET_LOG, Outcome, Subsystem
from guest.system import MS, TRACING, Trace, now, read, run, sleep, wait_for, write

from ..lib.bad_controllers import always, answers, fails, is_loss_log, sets_notices, swallows
from ..lib.checks import between, equal, gaps, reconnected
from ..lib.setups import CQT, K, connect_paths, emulate, holding, lose

BY_DEFAULT = ("6.12",)
NOBODY = 0xee   # a CIU


def events_of(played, path):
    return played.controllers[path.current].events


def configured(played, path, value):
    wait_for(lambda: events_of(played, path).configuration == value, 5, MS)
    sleep(0.1)


def configure(ctrl, value):
    run("nvme", "set-feature", ctrl.device, "-f", pdu.EVENTS_FEATURE, "-v", value)


def reads(played, lid, since):
    return [c for c in played.log_reads if c.dword(10) & 0xff == lid and c.time >= since]


def check_reported_at_once(rig, played, ctrl):
    lost = rig.paths[0].current
    logged = played.report_loss(lost, rig.paths[1].current)
    wait_for(lambda: lost.host_closed_at, 1)
    rig.figure("closed after the loss was logged, ms", (lost.host_closed_at - logged) / MS)
    between(lost.host_closed_at - logged, 0, 10 * rig.slack * MS)
    equal(ctrl["last_loss"], "reported")


def check_core_hears_within(rig, ctrl, seconds):
    """Of a change of ANA state, which only a notice or a new read of its log reveals."""
    [file] = ctrl.folder.glob("nvme*n1/ana_state")
    state = "optimized" if read(file) != "optimized" else "non-optimized"
    write(rig.tcp_port / "ana_groups/1/ana_state", state)
    wait_for(lambda: read(file) == state, seconds, MS)


@case(["loaded_first", "loaded_later", "reconnected", "enabled_again", "reloaded"],
      by_default={"loaded_later": ("6.12", "debug")})
def reported_loss_takes_an_idle_path_down(rig, how):
    played = Subsystem([rig.path(), rig.path()])
    ctrls = connect_paths(rig, 2, protect=how != "loaded_later")
    if how == "reconnected":
        ctrls[1].reset()
    elif how == "enabled_again":
        for value in (0, 1):
            ctrls[1]["enable"] = value
            sleep(0.1)
    elif how == "reloaded":
        host.unload()
    if not host.loaded():
        host.load()
    configured(played, rig.paths[1], CORE_NOTICES | BOTH_NOTICES)
    trace = Trace("notice")
    check_reported_at_once(rig, played, ctrls[0])
    equal([(event.ctrl, event.fields["lid"]) for event in trace.events()], [("nvme1", "0x1f")])
    check_core_hears_within(rig, ctrls[1], 0.05 * rig.slack)
    equal(rig.log.lines("async event result"), [])
    equal(events_of(played, rig.paths[1]).second_requests, 0)


@case()
def loss_that_is_logged_as_the_notice_is_turned_on(rig):
    played, ctrls = emulate(rig)
    first, path = rig.paths
    ctrls[1]["recovery"] = "timed"
    configured(played, path, CORE_NOTICES)
    always(path, sets_notices, lambda c: not played.report_loss(first.current, path.current))
    ctrls[1]["recovery"] = "auto"
    wait_for(lambda: ctrls[0]["last_loss"] == "reported", 0.1 * rig.slack)


@case()
def full_loss_log_is_read_to_its_end(rig):
    played, ctrls = emulate(rig)
    played.controllers[rig.paths[1].current].losses = {1000 + n: (1, 9) for n in range(510)}
    check_reported_at_once(rig, played, ctrls[0])


@case()
def page_with_several_losses(rig):
    played, ctrls = emulate(rig, 4)
    *lost, witness = (path.current for path in rig.paths)
    with rig.loop.lock:
        for association in lost:
            association.path.refuse = True
            logged = played.report_loss(association, witness, notice=association is lost[-1])
    for association in lost:
        wait_for(lambda: association.host_closed_at, 1)
        between(association.host_closed_at - logged, 0, 10 * rig.slack * MS)
    equal([ctrl["last_loss"] for ctrl in ctrls], ["reported"] * 3 + ["none"])


@case()
def logged_result_is_not_polled_for(rig):
    played, ctrls = emulate(rig)
    played.default = Outcome(0.3)
    rig.paths[0].refuse = True
    stale = lose(rig, ctrls[0])
    equal(stale.land(K, CQT), b"B")
    between(stale.retried_at - played.result_at, 0, 2 * rig.slack * MS)
    assert len(reads(played, RESET_LOG, stale.lost_at)) <= 2
    assert len(reads(played, LOSS_LOG, stale.lost_at)) <= 1


@case({"with_notices": (True, 1), "without": (False, 0.01)}, STOCK)
def polls_during_a_wait(rig, row):
    played, ctrls = emulate(rig, ccrl=0, notices=row[0])
    rig.paths[0].refuse = True
    stale = lose(rig, ctrls[0])
    sleep(4)
    seen = gaps(reads(played, LOSS_LOG, stale.lost_at))
    assert len(seen) >= 2
    for gap in seen:
        between(gap, row[1] - MS, row[1] + MS)
    logged = played.report_loss(stale.association, rig.paths[1].current, notice=False)
    stale.writer.result()
    between(stale.retried_at - logged, CQT, CQT + row[1] + 5 * MS)


@case({"with_notices": (True, 30), "without": (False, 1)}, STOCK)
def polls_while_idle(rig, row):
    played, _ = emulate(rig, notices=row[0])
    since = now()
    sleep(3.5 * row[1])
    seen = gaps([c for c in reads(played, LOSS_LOG, since) if c.connection.path is rig.paths[1]])
    assert len(seen) >= 2
    for gap in seen:
        between(gap, row[1] - 20 * MS, row[1] + 20 * MS)
    equal(bool(reads(played, RESET_LOG, since)), row[0])


@case(kernels=STOCK)
def many_sources_share_the_polls(rig):
    played, ctrls = emulate(rig, 9, ccrl=0, notices=False)
    rig.paths[0].refuse = True
    stale = lose(rig, ctrls[0])
    sleep(2)
    polls = reads(played, LOSS_LOG, now() - 1)
    between(len(polls), 190, 201)
    equal({poll.connection.path for poll in polls}, set(rig.paths[1:]))
    stale.writer.result()


@case()
def lone_controller_is_left_alone(rig):
    played, _ = emulate(rig, 1)
    sleep(60)
    equal((played.log_reads, events_of(played, rig.paths[0]).configuration), ([], CORE_NOTICES))


@case(kernels=STOCK)
def no_work_where_no_source_can_help(rig):
    _, ctrls = emulate(rig, ccrl=0, loss_log=False)
    rig.paths[0].refuse = True
    stale = lose(rig, ctrls[0])
    holding(ctrls[0])
    trace = Trace("send")
    rig.set(TRACING / "events/timer/hrtimer_expire_entry/enable", 1)
    sleep(3)
    between(read(TRACING / "trace").count("function=nka_ctrl_hrtimer_expired"), 1,
            len(trace.events()))
    stale.writer.result()


LEAVE = {"disabled": lambda ctrl: ctrl.__setitem__("enable", 0),
         "timed": lambda ctrl: ctrl.__setitem__("recovery", "timed"),
         "unloaded": lambda ctrl: host.unload()}


@case(LEAVE, by_default={"unloaded": ("6.12", "debug")})
def configuration_is_given_back(rig, leave):
    """A loss is logged just as the notices are turned off."""
    played, ctrls = emulate(rig)
    first, path = rig.paths
    events = events_of(played, path)
    always(path, lambda c: c.is_feature(pdu.SET_FEATURES, pdu.EVENTS_FEATURE),
           lambda c: not played.report_loss(first.current, path.current, NOBODY))
    leave(ctrls[1])
    sleep(0.1 * host.loaded())
    equal((events.configuration, len(events.sent), events.masked_by), (CORE_NOTICES, 1, 0))
    check_core_hears_within(rig, ctrls[1], 0.05 * rig.slack)
    equal((rig.log.lines("async event result| keepalive: "), len(path.associations)), ([], 1))


@case(kernels=STOCK)
def unload_tries_again_to_turn_the_notices_off(rig):
    played, _ = emulate(rig)
    path, tries = rig.paths[1], []
    always(path, lambda c: c.is_feature(pdu.SET_FEATURES, pdu.EVENTS_FEATURE),
           lambda c: not tries.append(c) and len(tries) < 3 and fails(c))
    host.unload()
    equal(len(tries), 3)
    equal((events_of(played, path).configuration, len(path.associations)), (CORE_NOTICES, 1))


@case({"afresh": 0, "read_and_written_back": BOTH_NOTICES})
def users_configuration_is_kept(rig, passed_on):
    played, ctrls = emulate(rig)
    configure(ctrls[1], 0x100 | passed_on)
    configured(played, rig.paths[1], 0x100 | BOTH_NOTICES)
    check_reported_at_once(rig, played, ctrls[0])
    host.unload()
    equal(events_of(played, rig.paths[1]).configuration, 0x100)


@case()
def notice_that_was_on_before_stays_on(rig):
    played = Subsystem([rig.path(), rig.path()])
    ctrls = connect_paths(rig, 2, protect=False)
    configure(ctrls[1], 0x100 | LOSS_NOTICE)
    host.load()
    configured(played, rig.paths[1], 0x100 | BOTH_NOTICES)
    ctrls[1]["enable"] = 0
    configured(played, rig.paths[1], 0x100 | LOSS_NOTICE)
    since = played.report_loss(rig.paths[0].current, rig.paths[1].current, NOBODY)
    rig.log.expect("nvme1: async event result 001ff502")
    equal(reads(played, LOSS_LOG, since), [])


@case()
def users_command_that_crosses_the_modules_wins(rig):
    played, ctrls = emulate(rig)
    path, late = rig.paths[1], []
    ctrls[1]["enable"] = 0
    configured(played, path, CORE_NOTICES)
    always(path, lambda c: sets_notices(c) and not late, lambda c: not late.append(c))
    ctrls[1]["enable"] = 1
    wait_for(lambda: late)
    configure(ctrls[1], 0x100)
    with rig.loop.lock:
        events_of(played, path).configuration = late[0].dword(11)
        late[0].answer()
    configured(played, path, 0x100 | BOTH_NOTICES)


@case({"fails_once": (fails, 1, 0.05), "fails": (fails, 999, 1.05), "lost": (swallows, 999, 1.05)},
      STOCK)
def unreadable_log_holds_no_change_back(rig, row):
    action, times, limit = row
    played, ctrls = emulate(rig)
    path, seen = rig.paths[1], []
    always(path, lambda c: is_loss_log(c) and len(seen) < times and not seen.append(c), action)
    played.report_loss(rig.paths[0].current, path.current, NOBODY)
    for _ in range(3):
        check_core_hears_within(rig, ctrls[1], limit)
        sleep(3)
    equal(len(path.associations), 1)
    host.unload()
    wait_for(ctrls[1].live)
    equal(len(rig.log.lines("resetting in order to unload")), int(times > 1))
    equal((events_of(played, path).configuration, events_of(played, path).masked_by),
          (CORE_NOTICES, 0))


@case()
def no_notice_for_a_log_that_has_never_been_read(rig):
    played = Subsystem([rig.path(), rig.path()])
    readable = always(rig.paths[1], is_loss_log, fails)
    connect_paths(rig, 2)
    configured(played, rig.paths[1], CORE_NOTICES | RESET_NOTICE)
    readable()
    configured(played, rig.paths[1], CORE_NOTICES | BOTH_NOTICES)


@case(LEAVE, STOCK)
def notice_that_cannot_be_turned_on_does_not_delay_leaving(rig, leave):
    """The other one is on, and the next try is further away than an unload waits."""
    played = Subsystem([rig.path(), rig.path()])
    path, tries = rig.paths[1], []
    readable = always(path, is_loss_log, fails)
    always(path, lambda c: sets_notices(c) and c.dword(11) & LOSS_NOTICE and not tries.append(c),
           fails)
    ctrls = connect_paths(rig, 2)
    configured(played, path, CORE_NOTICES | RESET_NOTICE)
    readable()
    wait_for(lambda: len(tries) == 8, 20)
    leave(ctrls[1])
    sleep(0.1)
    equal(rig.log.lines("resetting in order to unload"), [])
    equal((events_of(played, path).configuration, len(path.associations)), (CORE_NOTICES, 1))


@case({"refused": (answers(0x02), 1), "failed": (fails, 5), "lost": (swallows, 1)}, STOCK)
def logs_are_polled_without_their_notices(rig, row):
    played = Subsystem([rig.path(), rig.path()], ccrl=0)
    path = rig.paths[1]
    always(path, sets_notices, row[0])
    ctrls = connect_paths(rig, 2)
    rig.paths[0].refuse = True
    stale = lose(rig, ctrls[0])
    sleep(1.5)
    logged = played.report_loss(stale.association, path.current)
    stale.writer.result()
    between(stale.retried_at - logged, CQT, CQT + 20 * MS)
    equal((sum(map(sets_notices, path.commands)), len(path.associations)), (row[1], 1))
    equal(len(rig.log.lines("cannot turn fast recovery's notices on")), int(row[0] != swallows))


@case(kernels=STOCK)
def logs_are_polled_once_the_event_request_has_failed(rig):
    played, ctrls = emulate(rig, ccrl=0)
    with rig.loop.lock:
        events = events_of(played, rig.paths[1])
        events.request.answer(0x105)
        events.request = None
    rig.paths[0].refuse = True
    stale = lose(rig, ctrls[0])
    sleep(0.3)
    logged = played.report_loss(stale.association, rig.paths[1].current)
    stale.writer.result()
    between(stale.retried_at - logged, CQT, CQT + 20 * MS)


@case()
def event_request_for_a_controller_without_other_notices(rig):
    """nvme-core sends none then. After a reload the module cannot know of its own."""
    played, ctrls = emulate(rig, identify={"oaes": BOTH_NOTICES})
    path = rig.paths[1]
    check_reported_at_once(rig, played, ctrls[0])
    reconnected(rig.paths[0], ctrls[0])
    host.unload()
    equal(events_of(played, path).configuration, 0)
    host.load()
    sleep(1)
    equal((events_of(played, path).configuration, events_of(played, path).second_requests), (0, 0))
    played.report_loss(rig.paths[0].current, path.current)
    wait_for(lambda: ctrls[0]["last_loss"] == "reported", 1.1)
