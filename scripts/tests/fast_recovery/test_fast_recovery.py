# SPDX-License-Identifier: GPL-2.0
"""Cross-Controller Reset and the Lost Host Communication log, against the emulated subsystem."""

import random

from guest import host, pdu, subsystem
from guest.cases import STOCK, case
from guest.stale_write import StaleWrite
from guest.subsystem import (ALTERNATE, ANYWHERE, ELSEWHERE, FAILED, LOSS_LOG, OUTCOMES, RESET_LOG,
                             Outcome, Subsystem, log_page, reset_entry)
from guest.system import MS, Job, Trace, Uevents, now, sleep, sleep_until, wait_for, write

from ..lib.bad_controllers import is_loss_log
from ..lib.checks import between, equal, is_write, reconnected
from ..lib.setups import CQT, IOPOLICY, K, check_timed, emulate, holding, lose

BY_DEFAULT = ("6.12",)
FAILS = Outcome(0.02, FAILED, False, False, stops=False)


def sources(rig, played):
    return [rig.paths.index(command.connection.path) for command in played.resets]


def check_undisturbed(rig, *indices):
    for index in indices:
        equal(len(rig.paths[index].associations), 1)
        assert not rig.paths[index].current.first_host_close


@case(by_default=("6.12", "debug"))
def immediate_reset(rig):
    uevents = Uevents()
    played, ctrls = emulate(rig)
    equal(ctrls[0]["recovery_methods"], "timed ccr lhc")
    equal(played.resets, [])
    trace = Trace("ccr_send", "ccr_reply", "proof", "release")
    stale = lose(rig, ctrls[0])
    equal(stale.land(K, CQT), b"B")
    rig.figure("write completed after the loss, ms", (stale.a_done_at - stale.lost_at) / MS)
    assert played.result_at < stale.retried_at
    assert stale.a_done_at < stale.lost_at + 50 * rig.slack * MS
    equal((len(played.resets), played.mismatches), (1, 0))
    equal([ctrls[0][name] for name in ("last_recovery", "last_source", "stats/recoveries_ccr")] +
          [ctrls[1]["stats/ccr_sent"]], ["ccr", "nvme1", "1", "1"])
    rig.log.expect(r"wait over \(ccr\).* succeeded through nvme1")
    equal([event.name for event in trace.events()], ["ccr_send", "ccr_reply", "proof", "release"])
    equal(trace.events("release")[0].fields["source"], "1")
    equal(uevents.named("released")[0]["NVME_KEEPALIVE_SOURCE"], "nvme1")
    check_undisturbed(rig, 1)


@case(OUTCOMES)
def outcome(rig, row):
    played, ctrls = emulate(rig)
    played.default = row
    rig.paths[0].refuse = True
    stale = lose(rig, ctrls[0])
    if not row.stops:
        check_timed(rig, ctrls[0], stale)
    else:
        equal(stale.land(K, CQT), b"B")
        quiesce = CQT if row.result == FAILED else 0
        rig.figure("write completed after the result and any CQT, ms",
                   (stale.a_done_at - played.result_at - quiesce) / MS)
        assert stale.retried_at >= played.result_at + quiesce
        assert stale.a_done_at <= played.result_at + quiesce + 20 * rig.slack * MS
        equal(ctrls[0]["last_recovery"], "ccr_initiated" if quiesce else "ccr")
    equal((len(played.resets), played.mismatches), (1, 0))
    check_undisturbed(rig, 1)


@case()
def identity_is_read_for_each_association(rig):
    played, ctrls = emulate(rig)
    write(IOPOLICY, "round-robin")
    for count in (2, 3, 4):
        stale = StaleWrite(rig, ctrls[0].disk(), block=count)
        index = rig.paths.index(stale.association.path)
        associations = len(rig.paths[index].associations)
        stale.association.cut_host_side()
        equal(stale.land(K, CQT), b"B")
        reconnected(rig.paths[index], ctrls[index], associations + 1)
    equal((len(played.resets), played.mismatches), (3, 0))


@case()
def stale_identity_is_not_used(rig):
    played, ctrls = emulate(rig)
    rig.paths[0].identify = {"ciu": 0, "cirn": 0}
    ctrls[0].reset()
    ctrls[1].reset()
    stale = lose(rig, ctrls[0])
    assert stale.association.path is rig.paths[0]
    check_timed(rig, ctrls[0], stale)
    equal(played.resets, [])


@case({"zero_ciu": {"ciu": 0}, "zero_cirn": {"cirn": 0}, "no_features": {"ccrl": 0, "oaes": 0x900}})
def no_commands_for(rig, identify):
    played, ctrls = emulate(rig, identify=identify)
    equal(ctrls[0]["recovery_methods"], "timed")
    check_timed(rig, ctrls[0], lose(rig, ctrls[0]))
    equal((played.resets, played.log_reads), ([], []))


@case({"lost": 0, "source": 1})
def recovery_timed_on(rig, index):
    played, ctrls = emulate(rig)
    ctrls[index]["recovery"] = "timed"
    sleep(0.1)
    played.log_reads.clear()
    rig.paths[0].refuse = index == 1
    check_timed(rig, ctrls[0], lose(rig, ctrls[0]))
    equal((played.resets, played.log_reads), ([], []))


@case(["host", "subsystem"])
def no_source_from_another(rig, what):
    paths = [rig.path(), rig.path()]
    played = Subsystem(paths)
    # It shares a hash bucket with the first subsystem, so only the names tell them apart.
    other = "nqn.2026-12.invalid.nvme-keepalive:other249"
    host.load()
    ctrl = rig.connect(paths[0], K)
    if what == "host":
        rig.connect(paths[1], K, hostnqn=other, hostid="5d1c1bd0-6c53-4a0e-9d55-000000000002")
    else:
        rig.target.subsystem(other, "/dev/ram1")
        rig.target.export(rig.tcp_port, other)
        # So that the controller IDs differ.
        rig.connect(None, K, nqn=other)
        rig.connect(paths[1], K, nqn=other)
    paths[0].refuse = True
    stale = lose(rig, ctrl)
    sleep(3)
    equal((played.resets, played.log_reads, ctrl["held_commands"]), ([], [], "1"))
    paths[0].refuse = False
    equal(stale.land(K, CQT), b"B")


@case({"alternate": ([FAILS._replace(retry=ALTERNATE, alternate=4)], [1, 3]),
       "elsewhere": ([FAILS._replace(retry=ELSEWHERE)] * 2, [1, 2, 3]),
       "anywhere": ([FAILS._replace(retry=ANYWHERE)] * 3, [1, 2, 3, 1]),
       "unsupported": ([Outcome(status=0x001)], [1, 2]),
       "invalid_field": ([Outcome(status=0x002)], [1, 2]),
       "hangs": ([Outcome(600, stops=False, completion_delay=600)], [1, 2]),
       "never_finishes": ([Outcome(600, stops=False)], [1, 2])})
def next_source(rig, row):
    played, ctrls = emulate(rig, 4)
    played.script, expected = list(row[0]), row[1]
    rig.paths[0].refuse = True
    stale = lose(rig, ctrls[0])
    equal(stale.land(K, CQT), b"B")
    equal((sources(rig, played), ctrls[0]["last_source"]), (expected, f"nvme{expected[-1]}"))
    # Longer than the admin timeout, which a hung command must not set off.
    sleep(70 if row[0][0].completion_delay else 1)
    check_undisturbed(rig, 1, 2, 3)


@case({"nowhere": (FAILS, 1), "absent_alternate": (FAILS._replace(retry=ALTERNATE, alternate=9), 1),
       "failures_are_bounded": (FAILS._replace(retry=ANYWHERE), 6),
       "log_stays_full": (Outcome(status=subsystem.LOG_FULL), 6),
       "limit_stays_exceeded": (Outcome(status=subsystem.OVER_LIMIT), 6),
       "initiated_but_not_validated": (FAILS._replace(initiated=True), 1),
       "reserved_status": (Outcome(0.02, 7, stops=False), 6)}, STOCK)
def falls_back(rig, row):
    played, ctrls = emulate(rig, 3)
    played.default = row[0]
    rig.paths[0].refuse = True
    check_timed(rig, ctrls[0], lose(rig, ctrls[0]))
    equal(len(played.resets), row[1])
    check_undisturbed(rig, 1, 2)


@case({"in_progress": Outcome(0.1, status=subsystem.ALREADY_RUNNING),
       "log_full": Outcome(status=subsystem.LOG_FULL),
       "limit": Outcome(status=subsystem.OVER_LIMIT),
       "log_before_completion": Outcome(0.02, completion_delay=0.4)})
def command_status(rig, first):
    played, ctrls = emulate(rig)
    played.script = [first]
    stale = lose(rig, ctrls[0])
    equal(stale.land(K, CQT), b"B")
    equal((ctrls[0]["last_recovery"], len(played.resets)), ("ccr", 1 + (first.after is None)))
    assert stale.retried_at < played.result_at + 20 * rig.slack * MS


@case(by_default=("6.12", "debug"))
def source_dies_midway(rig):
    played, ctrls = emulate(rig, 3)
    played.script = [Outcome(600, stops=False)]
    stale = lose(rig, ctrls[0])
    wait_for(lambda: played.resets, step=0.005)
    died = rig.paths[1].current.cut()
    equal(stale.land(K, CQT), b"B")
    equal(sources(rig, played), [1, 2])
    assert stale.retried_at < died + 100 * rig.slack * MS


@case()
def reset_of_a_source_with_a_log_unread(rig):
    """As reset_stuck_behind_held_passthrough, beside a command that has no timeout."""
    rig.set_io_timeout(2)
    played, ctrls = emulate(rig, ccrl=0)
    disk, source = ctrls[0].disk(), rig.paths[1]
    source.rules.insert(0, is_loss_log)
    rig.paths[0].refuse = True
    stale = lose(rig, ctrls[0])
    holding(ctrls[0])
    source.once(is_write, lambda command: command.keep())
    writer = Job(host.passthru, disk.device, host.IO_IOCTL, host.passthru_command(pdu.WRITE, 1, 8))
    sleep(0.1)
    write(rig.tcp_port / "ana_groups/1/ana_state", "non-optimized")
    sleep(0.1)
    reset = Job(ctrls[1].reset)
    writer.join(3 + 5 * K + CQT)
    reset.result()
    stale.writer.result()


@case()
def several_paths_at_once_within_ccrl(rig):
    played, ctrls = emulate(rig, 4, ccrl=2)
    played.default = Outcome(0.1)
    # So that the host has to count for itself
    played.log_delay = 0.06
    write(IOPOLICY, "round-robin")
    disk = ctrls[0].disk()
    stales = [StaleWrite(rig, disk, 8 * index) for index in range(3)]
    equal(len({stale.association for stale in stales}), 3)
    with rig.loop.lock:
        for stale in stales:
            stale.association.path.refuse = True
            lost_at = stale.association.cut_host_side()
    equal([stale.land(K, CQT) for stale in stales], [b"B"] * 3)
    equal((len(played.resets), played.over_limit, played.mismatches), (3, 0, 0))
    assert played.resets[2].time > played.resets[0].time + 0.1
    assert max(stale.retried_at for stale in stales) < lost_at + 0.5 * rig.slack


@case({"with_notices": True, "without": False})
def source_that_is_busy_with_others_is_asked_later(rig, notices):
    played, ctrls = emulate(rig, ccrl=1, notices=notices)
    source = played.controllers[rig.paths[1].current]
    source.operations[99] = 1, None
    rig.paths[0].refuse = True
    stale = lose(rig, ctrls[0])
    sleep(0.3)
    with rig.loop.lock:
        source.operations[99] = 1, Outcome(0)
        source.events.log_changed(RESET_LOG)
        room_at = now()
    equal(stale.land(K, CQT), b"B")
    equal((len(played.resets), played.over_limit), (2, 1))
    between(stale.retried_at - room_at, 0, 20 * rig.slack * MS)


@case()
def own_new_association_is_a_source(rig):
    played, [ctrl] = emulate(rig, 1)
    stale = lose(rig, ctrl)
    equal(stale.land(K, CQT), b"B")
    equal((ctrl["last_recovery"], ctrl["last_source"]), ("ccr", "nvme0"))
    assert stale.retried_at < stale.lost_at + 2


@case()
def ordinary_reset_sends_no_command(rig):
    played, ctrls = emulate(rig)
    rig.paths[0].once(is_write, lambda command: command.delay_reply(5))
    writer = Job(ctrls[0].disk().write, 0, b"A")
    sleep(0.05)
    ctrls[0].reset()
    writer.result(1)
    equal((ctrls[0]["last_recovery"], played.resets), ("confirmed", []))


@case({"by_notice_bit": {}, "by_log_list": {"oaes": 0x900, "lpa": 0x27}})
def loss_log(rig, identify):
    played, ctrls = emulate(rig, ccrl=0, identify=identify)
    # A reconnect would bring a proof of its own at about the same time.
    rig.paths[0].refuse = True
    stale = lose(rig, ctrls[0])
    sleep(0.3)
    played.report_loss(stale.association, rig.paths[1].current,
                       ciu=stale.association.identify["ciu"] ^ 1)
    sleep(0.5)
    equal(ctrls[0]["held_commands"], "1")
    logged = played.report_loss(stale.association, rig.paths[1].current,
                                ciu=stale.association.identify["ciu"])
    sleep_until(logged + CQT - 0.03)
    equal(stale.land(0, 0), b"B")
    assert stale.association.delivered_at
    between(stale.retried_at - logged, CQT, CQT + 20 * rig.slack * MS)
    equal((ctrls[0]["last_recovery"], ctrls[0]["last_source"], played.resets), ("lhc", "nvme1", []))


@case({"near": (4, 2), "far_down": (20, 19)})
def loss_log_steers_the_source(rig, row):
    count, reporter = row
    played, ctrls = emulate(rig, count)
    stale = StaleWrite(rig, ctrls[0].disk())
    played.report_loss(stale.association, rig.paths[reporter].current,
                       ciu=stale.association.identify["ciu"])
    equal(stale.land(K, CQT), b"B")
    equal((sources(rig, played), ctrls[0]["last_recovery"]), ([reporter], "ccr"))


@case({"domain": ({"domain": 2}, {}, {}), "subsystem_port": ({}, {"address": "127.0.0.2"}, {}),
       "host_port": ({}, {}, {"host_traddr": "127.0.0.2"})})
def independent_source_is_preferred(rig, row):
    """Section 5.4.3. Otherwise the oldest would be asked."""
    worse, better, options = row
    played = Subsystem([rig.path(), rig.path(**worse), rig.path(**better)])
    host.load()
    ctrl = rig.connect(rig.paths[0], K)
    ctrl.disk()
    rig.connect(rig.paths[1], K)
    rig.connect(rig.paths[2], K, **options)
    equal(lose(rig, ctrl).land(K, CQT), b"B")
    equal(sources(rig, played), [2])


@case()
def loss_log_declares_a_live_controller_lost(rig):
    played, ctrls = emulate(rig, 3, ccrl=0)
    stale = StaleWrite(rig, ctrls[0].disk())
    rig.paths[0].refuse = rig.paths[1].refuse = True
    unnoticed = rig.paths[1].current
    for association in (stale.association, unnoticed):
        logged = played.report_loss(association, rig.paths[2].current)
    stale.association.cut_host_side()
    wait_for(lambda: unnoticed.host_closed_at)
    assert unnoticed.host_closed_at < logged + 0.1 * rig.slack
    equal(stale.land(K, CQT), b"B")
    equal((ctrls[1]["last_loss"], ctrls[0]["last_recovery"]), ("reported", "lhc"))
    rig.log.expect("nvme1: keepalive: nvme2 reports that this controller has lost contact")
    check_undisturbed(rig, 2)


@case(["count_too_high", "beyond_the_count", "random", "names_the_reader", "error"], STOCK)
def garbage_logs(rig, kind):
    played, ctrls = emulate(rig)
    played.default = Outcome(600, stops=False)
    lost, reader = (path.current for path in rig.paths)
    named = reader if kind == "names_the_reader" else lost
    ciu = named.identify["ciu"]
    pages = {RESET_LOG: log_page([reset_entry(named.cntlid, ciu, Outcome(0))]),
             LOSS_LOG: log_page([bytes([named.cntlid, 0, 1, ciu, 0, 0, 0, 0])])}
    count = {"count_too_high": b"\x00\x02", "beyond_the_count": b"\0\0"}.get(kind, b"\1\0")
    played.fixed_pages = {lid: random.Random(lid).randbytes(4096) if kind == "random" else
                          count + page[2:] for lid, page in pages.items()}
    if kind == "error":
        rig.paths[1].rules.insert(0, lambda c: c.is_admin(pdu.GET_LOG) and c.answer(0x109))
    rig.paths[0].refuse = True
    check_timed(rig, ctrls[0], lose(rig, ctrls[0]))
    assert len(rig.log.lines("nvme1: keepalive")) <= 20
    check_undisturbed(rig, 1)


@case()
def unload_with_a_hung_reset(rig):
    played, ctrls = emulate(rig)
    played.default = Outcome(600, stops=False, completion_delay=600)
    rig.paths[0].refuse = True
    stale = lose(rig, ctrls[0])
    holding(ctrls[0])
    unloading = Job(host.unload)
    equal(stale.land(K, CQT), b"B")
    unloading.result(10)
    rig.log.expect("resetting in order to unload")
    wait_for(ctrls[1].live)
