# SPDX-License-Identifier: GPL-2.0
"""The guest's half of the demo. Each scene reports what to print, and what to draw."""

from guest import host
from guest.cases import STOCK, case
from guest.relay import Path
from guest.rig import Rig
from guest.stale_write import DelayedWrite, StaleWrite, serve_with_a_slow_way
from guest.subsystem import Subsystem
from guest.system import MS, Trace, now, run, sleep, sleep_until, wait_for

KATO, CQT_MS, WRITE_DELAY, HISTORY, FUTURE = 2, 1000, 1.5, 2, 8.3
STUCK = 10 * MS


def say(rig: Rig, text: str) -> None:
    rig.figure("say", text)


def shell(rig: Rig, command: str) -> None:
    output = run("sh", "-c", f"PATH=$PATH:/scripts/tool; {command}")
    say(rig, f"# {command}\n{output}".rstrip())


def show_wire(rig: Rig, path: Path, seconds: int) -> None:
    since = now()
    sleep(seconds)
    sent = [command.time for command in path.current.keep_alives(since)]
    gaps = ", ".join(f"{(later - earlier) / MS:.1f}" for earlier, later in zip(sent, sent[1:]))
    say(rig, f"On the wire in {seconds} s: {len(sent)} Keep Alives" +
        (f", {gaps} ms apart" if gaps else ""))


def show_log(rig: Rig) -> None:
    sleep(0.1)
    say(rig, "\n".join(["dmesg:", *rig.log.lines("nvme.: keepalive")]))


@case(kernels=STOCK)
def both_modes_and_a_timeout(rig: Rig) -> None:
    knobs = "/sys/class/nvme/nvme0/keepalive"
    path = rig.path()
    disk = rig.connect(path, KATO).disk()
    shell(rig, "uname -r")
    shell(rig, f"insmod {host.MODULE}")
    sleep(1)
    shell(rig, "nvme-keepalive status")
    shell(rig, "nvme-keepalive check")
    say(rig, "\nTraffic based, idle:")
    show_wire(rig, path, 2)

    say(rig, "\nTraffic based, under load:")
    reader = rig.start("sh", "-c", f"while dd if={disk.device} of=/dev/null bs=4k count=1 "
                                   "iflag=direct 2>&-; do sleep 0.1; done")
    sleep(1)
    show_wire(rig, path, 2)

    say(rig, "\nCommand based, under the same load:")
    shell(rig, f"echo command > {knobs}/mode")
    show_wire(rig, path, 4)
    shell(rig, f"echo 4000 > {knobs}/kato_ms")
    show_wire(rig, path, 8)
    reader.kill()

    say(rig, "\nThe path falls silent:")
    path.current.silence()
    wait_for(lambda: len(path.associations) == 2)
    show_log(rig)

    say(rig, "\nDoes the target time out when it should?")
    sleep(1)
    shell(rig, "nvme-keepalive probe /dev/nvme0 --yes")


def report(rig: Rig, trace: Trace | None, lost: float, a_done_at: float, b_done_at: float,
           landed_at: float) -> None:
    medium = rig.medium.read(0)[:1].decode()
    say(rig, f"A completes on the other path after {(a_done_at - lost) / MS:.1f} ms, "
             "and B is written over it.")
    if trace:
        show_log(rig)
    say(rig, f"The block now reads {medium}: " +
        ("correct." if medium == "B" else "the acknowledged write B has been LOST."))

    events = {event.name: event for event in trace.events()} if trace else {}
    rig.figure("timeline", {
        "keep_alives": [[c.time - lost for a in path.associations
                         for c in a.keep_alives(lost - HISTORY)] for path in rig.paths],
        "b_written": b_done_at - lost,
        "medium": medium,
        "landed": landed_at - lost if landed_at else None,
        **{name: event.fields | {"time": event.time - lost} for name, event in events.items()}})


def delayed_write(rig: Rig, protect: bool, fast: bool) -> None:
    paths = [rig.path(cqt=CQT_MS), rig.path(cqt=CQT_MS)]
    if fast:
        Subsystem(paths, CQT_MS, loss_log=False)
    if protect:
        host.load()
    trace = Trace("wait", "release") if protect else None
    disk = [rig.connect(path, KATO).disk() for path in paths][0]
    sleep(HISTORY + 1)

    stale = StaleWrite(rig, disk)
    lost = stale.association.cut_host_side()
    sleep_until(lost + WRITE_DELAY)
    stale.land(0, 0)
    sleep_until(lost + FUTURE)

    say(rig, f"Write A is delayed in the fabric for {WRITE_DELAY} s, and its path is cut.")
    report(rig, trace, lost, stale.a_done_at, stale.writer.finished_at,
           stale.association.delivered_at)


@case(kernels=STOCK)
def stock_kernel(rig: Rig) -> None:
    delayed_write(rig, protect=False, fast=False)


@case(kernels=STOCK)
def timed_recovery(rig: Rig) -> None:
    delayed_write(rig, protect=True, fast=False)


@case(kernels=STOCK)
def fast_recovery(rig: Rig) -> None:
    say(rig, "The relay now emulates a subsystem with Cross-Controller Reset.")
    delayed_write(rig, protect=True, fast=True)


@case(kernels=STOCK)
def querying_the_target(rig: Rig) -> None:
    say(rig, "Nothing is emulated now: this is the kernel's own target, and it sees the cut.")
    say(rig, f"Write A is on its way to the target's disk for {STUCK / MS:.0f} ms, "
             "and its path is cut meanwhile.")
    serve_with_a_slow_way(rig, STUCK)
    paths = [rig.path(), rig.path()]
    disk = [rig.connect(path, KATO).disk() for path in paths][0]
    delayed = DelayedWrite(rig, disk, paths[0], STUCK)
    delayed.association.cut()
    say(rig, "On the stock kernel, B is written over A and the block then reads "
             f"{delayed.land().decode()}. With the module:")
    rig.delete_controllers()

    host.load()
    trace = Trace("wait", "release")
    disk = [rig.connect(path, KATO).disk() for path in paths][0]
    shell(rig, "echo 1 | tee /sys/class/nvme/*/keepalive/target_query")
    sleep(HISTORY + 1)
    delayed = DelayedWrite(rig, disk, paths[0], STUCK)
    lost = delayed.association.cut()
    delayed.land()
    sleep_until(lost + FUTURE)
    report(rig, trace, lost, delayed.acknowledged_at, delayed.writer.finished_at, 0)
