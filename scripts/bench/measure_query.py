# SPDX-License-Identifier: GPL-2.0
"""What a loss costs with target_query, against the kernel's own target."""

import os
import re
import resource
import threading
from typing import Callable

from guest import host, pdu
from guest.cases import ALONE, STOCK, case
from guest.host import BLOCK, Ctrl
from guest.kernel import need_module
from guest.relay import Association, Command
from guest.rig import Rig
from guest.stale_write import DelayedWrite, serve_with_a_slow_way
from guest.system import MS, TRACING, Job, Trace, now, read, run, sleep, wait_for, write
from guest.target import MEDIUM, TARGET_LOG_LINE

from .counting import Counter, busy_ns
from .measure_delays import DEFAULT_KATO, without_and_with
from .quiet import connect_quietly
from .tables import FLAPPING, MANY_QUERIED, QUERIED_CUT, QUERIED_LOSSES, cell, compare, instructions

Fault = Callable[[Association], float]

PHASES = 8
STUCK = 8
COMMIT_PAUSE, FLAPPING_SECONDS = 0.1, 120
SETTLING, WINDOW = 2, 4


def is_write(command: Command) -> bool:
    return command.is_io(pdu.WRITE)


def enable_query(ctrls: list[Ctrl]) -> None:
    for ctrl in ctrls:
        ctrl["target_query"] = 1
    for ctrl in ctrls:
        wait_for(lambda: "gone" in ctrl["recovery_methods"])
    sleep(0.5)


def connect(rig: Rig, paths: int, query: bool = True) -> list[Ctrl]:
    """Each path leads to a port of its own. I/O takes the first path while that lives."""
    while len(rig.paths) < paths:
        rig.path_with_own_port()
    ctrls = [rig.connect(path, DEFAULT_KATO) for path in rig.paths]
    for ctrl in ctrls:
        ctrl.disk()
    if query and host.loaded():
        enable_query(ctrls)
    return ctrls


def lose_a_write(rig: Rig, paths: int, fault: Fault, phase: int, stuck: float = 0) -> float:
    """At that phase of the target's timer. Returns how long the write stalled."""
    disk = connect(rig, paths)[0].disk()
    rig.paths[0].next_keep_alive()
    sleep(phase * 0.1537)
    delayed = DelayedWrite(rig, disk, rig.paths[0], stuck)
    lost_at = fault(delayed.association)
    assert delayed.land() == b"B"
    return delayed.acknowledged_at - lost_at


@case({"two_paths": 2, "one_path": 1}, STOCK)
def queried_cut(rig: Rig, paths: int) -> None:
    def stall(phase: int) -> float:
        seconds = lose_a_write(rig, paths, Association.cut, phase)
        rig.delete_controllers()
        return seconds / MS

    stock, module = without_and_with(rig, lambda: max(map(stall, range(PHASES))))
    what, target = {2: ("Two paths", 25), 1: ("One path that reconnects after 1 s", 100)}[paths]
    compare(rig, QUERIED_CUT, f"{what}, worst of 8, ms", stock, module, 1, f"stock + {target}")


@case({"half_open": ("Only the host sees the cut", Association.cut_host_side, 0),
       "silence": ("Silence", Association.silence, 0),
       "stuck": (f"A cut, with the write stuck in the target's backing device for {STUCK} s",
                 Association.cut, STUCK)}, STOCK)
def queried_loss(rig: Rig, row: tuple[str, Fault, int]) -> None:
    what, fault, stuck = row
    if stuck:
        serve_with_a_slow_way(rig, stuck)
    write(TRACING / "kprobe_events", "p:freed nvmet_ctrl_free")
    rig.undo.callback(write, TRACING / "kprobe_events", "")
    rig.set(TRACING / "events/kprobes/freed/enable", 1)
    host.load()
    logged_before: list[int] = []

    def count_and_lose(association: Association) -> float:
        logged_before.append(len(rig.log.lines(TARGET_LOG_LINE)))
        association.path.refuse = True
        return fault(association)

    def measure(phase: int) -> tuple[float, float, int]:
        trace = Trace("release")
        stall = lose_a_write(rig, 2, count_and_lose, phase, stuck)
        [release] = trace.events()
        assert release.fields["method"] == "gone"
        freed_at = max(moment for moment in map(float, re.findall(
            r"([\d.]+): freed:", read(TRACING / "trace"))) if moment <= release.time)
        lines = len(rig.log.lines(TARGET_LOG_LINE)) - logged_before[-1]
        rig.delete_controllers()
        rig.paths[0].refuse = False
        sleep(0.5)
        return stall, (release.time - freed_at) / MS, lines

    stalls, delays, lines = zip(*map(measure, range(PHASES)))
    cell(rig, QUERIED_LOSSES, what, "Write stall, s", max(stalls), 1)
    cell(rig, QUERIED_LOSSES, what,
         "From the target's freeing the controller until the release, ms (goal 250)",
         max(delays), 0)
    cell(rig, QUERIED_LOSSES, what, "Lines in the target's log (goal 49)", max(lines), 0)


def count_commits(rig: Rig, query: bool, fault: Fault, period: int) -> int:
    """The fault waits for a write on the first path, so each loss has a write in flight."""
    disk, path = connect(rig, 2, query)[0].disk(), rig.paths[0]
    write("/sys/class/nvme-subsystem/nvme-subsys0/iopolicy", "round-robin")
    run("mke2fs", "-qF", "-t", "ext4", "-b", BLOCK, "-O", "has_journal,extent", disk.device)
    os.makedirs("/tmp/mounted", exist_ok=True)
    run("mount", "-t", "ext4", disk.device, "/tmp/mounted")

    def strike_the_next_write() -> None:
        path.rules.clear()
        path.once(is_write, lambda _: fault(path.current))

    began, commits = now(), 0
    for moment in range(1, FLAPPING_SECONDS, period):
        rig.loop.at(began + moment, strike_the_next_write)
    while now() < began + FLAPPING_SECONDS:
        with open("/tmp/mounted/log", "ab", buffering=0) as file:
            file.write(bytes(128))
            os.fsync(file.fileno())
        commits += now() < began + FLAPPING_SECONDS
        sleep(COMMIT_PAUSE)
    run("umount", "/tmp/mounted")
    path.rules.clear()
    rig.delete_controllers()
    return commits


@case({"cut": ("is cut every 10 s", Association.cut, 10, "90"),
       "silence": ("falls silent every 30 s", Association.silence, 30, None)}, STOCK)
def flapping_path(rig: Rig, row: tuple[str, Fault, int, str | None]) -> None:
    what, fault, period, target = row
    need_module("ext4")
    stock = count_commits(rig, False, fault, period)
    host.load()
    what = f"One of two paths {what}, % of the stock driver's rate"
    for column, query in (("Timed wait", False), ("`target_query`", True)):
        cell(rig, FLAPPING, what, column, 100 * count_commits(rig, query, fault, period) / stock, 1)
    cell(rig, FLAPPING, what, "Goal", target)


@case({str(count): count for count in (64, 128, 256, 512)}, STOCK, guest=ALONE, limit=3000)
def many_queried(rig: Rig, count: int) -> None:
    """Each subsystem's other path leads straight to the target, and the relay's port is closed,
    so the relay adds nothing to the cost."""
    rig.left_running = True
    resource.setrlimit(resource.RLIMIT_NOFILE, (20000, 20000))
    threading.stack_size(256 << 10)
    host.load()
    dying, lost, survivors = rig.path(), [], []
    for index in range(count):
        nqn = f"nqn.2026-12.invalid.nvme-keepalive:s{index}"
        rig.target.subsystem(nqn, MEDIUM)
        rig.target.export(rig.tcp_port, nqn)
        lost.append(connect_quietly(dying, nqn))
        lost[-1].disk()
        survivors.append(connect_quietly(None, nqn))
    enable_query(lost + survivors)
    sleep(count * 0.01)
    dying.rules.append(is_write)
    writers = [Job(ctrl.disk().write, 0, b"A") for ctrl in lost]
    wait_for(lambda: sum(map(is_write, dying.commands)) == count, step=0.1)
    for ctrl in lost:
        assert not host.pass_kato_through(ctrl.device, 1000 * DEFAULT_KATO)

    rig.loop.close(dying.listener)
    for association in dying.associations:
        association.cut_host_side()
    rig.loop.close(dying.tap.raw)
    sleep(SETTLING)
    # The target's timers start again, so that it keeps every controller throughout the window.
    for association in dying.associations:
        assert association.keep_target_alive()
    sleep(0.3)
    with Counter(rig).window() as waiting:
        first, second = busy_ns(), busy_ns()
        sleep(WINDOW)
        # Less the cost of reading it
        busy = busy_ns() - second - (second - first)
    assert not any(writer.finished_at for writer in writers)

    began = now()
    for association in dying.associations:
        association.end_target_side()
    for writer in writers:
        writer.result()
    took = max(writer.finished_at for writer in writers) - began
    assert {ctrl["last_recovery"] for ctrl in lost} == {"gone"}

    for what, value, digits, target in (
            ("CPU in the module during the waits, %", instructions(waiting, WINDOW * 1e7), 3, ""),
            ("CPU in the whole guest during the waits, target included, %",
             busy / WINDOW / 1e7, 2, "1"),
            ("From the target's seeing the cuts until the last retry completes, ms",
             took / MS, 0, ""),
            ("Time until the last retry completes, per lost controller, ms",
             took / MS / count, 2, "no growth")):
        cell(rig, MANY_QUERIED, what, str(count), value, digits)
        cell(rig, MANY_QUERIED, what, "Goal", target or None)
