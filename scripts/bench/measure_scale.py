# SPDX-License-Identifier: GPL-2.0
"""One of two ports dies, with a command in flight on each of its controllers."""

import re
import resource
import threading
from typing import NamedTuple

from guest import host, pdu
from guest.cases import ALONE, STOCK, case
from guest.host import Ctrl
from guest.relay import Command
from guest.rig import Rig
from guest.subsystem import LOSS_LOG, OUTCOMES, Subsystem
from guest.system import MS, TRACING, Job, now, read, sleep, sleep_until, wait_for, write
from guest.target import MEDIUM

from .counting import Counter
from .quiet import connect_quietly
from .tables import HALF_LOST, PLOT, cell, instructions, longest_with_interrupts_off

MOST = 1024
KATO = 5
CQT_MS = 10000
SETTLING, WINDOW = 3, 5
WRITE_CACHE = 0x06


class Shape(NamedTuple):
    column: str
    protect: bool = True
    logs: bool = False
    notices: bool = True
    one_subsystem: bool = False
    sizes: tuple[int, ...] = (MOST,)


SHAPES = {"stock": Shape("Stock", protect=False),
          "timed": Shape("No logs", sizes=(100, 256, 512, MOST)),
          "notices": Shape("Notices", logs=True, sizes=(100, 256, 512, MOST)),
          "polled": Shape("Polled", logs=True, notices=False, sizes=(100, 256, MOST)),
          "one_subsystem": Shape("One subsystem", logs=True, one_subsystem=True)}


def is_in_flight(command: Command) -> bool:
    return command.is_io(pdu.WRITE) or command.is_feature(pdu.SET_FEATURES, WRITE_CACHE)


class Hosts:
    """Each subsystem has a controller on either port, or there is one subsystem for them all."""

    def __init__(self, rig: Rig, shape: Shape, total: int) -> None:
        self.rig, self.shape = rig, shape
        self.dying = rig.path(cqt=CQT_MS)
        self.other = rig.path(cqt=CQT_MS) if shape.logs else None
        self.played = Subsystem(rig.paths, ccrl=4 * shape.logs, loss_log=shape.logs,
                                notices=shape.logs and shape.notices)
        self.played.default = OUTCOMES["not_authorized"]
        self.lost: list[Ctrl] = []
        self.survivors: list[Ctrl] = []
        for index in range(total // 2):
            if not index or not shape.one_subsystem:
                nqn = f"nqn.2026-12.invalid.nvme-keepalive:s{index}"
                rig.target.subsystem(nqn, None if shape.one_subsystem else MEDIUM)
                rig.target.export(rig.tcp_port, nqn)
            self.lost.append(connect_quietly(self.dying, nqn))
            if not shape.one_subsystem:
                self.lost[-1].disk()
            self.survivors.append(connect_quietly(self.other, nqn))
        # Until every log has been read since the last connect
        sleep(15)
        # Evenly over the send period, or the result depends on where in it the loss falls.
        began = now()
        for index, pair in enumerate(zip(self.survivors, self.lost)):
            sleep_until(began + index * KATO / 4 / len(self.lost))
            for ctrl in pair:
                assert not host.pass_kato_through(ctrl.device, 1000 * KATO)

    def start_commands(self) -> list[Job]:
        self.dying.rules.insert(0, is_in_flight)
        command = host.passthru_command(pdu.SET_FEATURES, 0, WRITE_CACHE)
        jobs = [Job(host.passthru, ctrl.device, host.ADMIN_IOCTL, command.copy())
                if self.shape.one_subsystem else Job(ctrl.disk().write, 0, b"A")
                for ctrl in self.lost]
        wait_for(lambda: sum(map(is_in_flight, self.dying.commands)) == len(jobs), step=0.5)
        return jobs

    def lose_half(self) -> None:
        """One subsystem reports them all in one page. Otherwise the connections are cut."""
        self.dying.refuse = True
        with self.rig.loop.lock:
            if self.shape.one_subsystem and self.other:
                for association in self.dying.associations[1:]:
                    self.played.report_loss(association, self.other.current, notice=False)
                self.played.controllers[self.other.current].events.log_changed(LOSS_LOG)
        for association in self.dying.associations[:1 if self.shape.one_subsystem else None]:
            association.cut()


def idle_seconds() -> float:
    """Beside held writes it counts as iowait. The list of timers is too long to read here."""
    return sum(map(int, read("/proc/stat").split()[4:6])) / 100


def send_lateness_p99(survivors: list[Ctrl], since: float, until: float) -> float:
    """From nvme-core's own trace event: how far each gap was beyond a multiple of KATT/4."""
    sends: dict[str, list[float]] = {ctrl.name: [] for ctrl in survivors}
    for moment, name in re.findall(r"([\d.]+): nvme_setup_cmd: (nvme\d+)", read(TRACING / "trace")):
        sends.get(name, []).append(float(moment))
    period = KATO / 4
    gaps = [later - earlier for times in sends.values() for earlier, later in zip(times, times[1:])
            if since <= later <= until]
    late = sorted(gap - round(gap / period) * period for gap in gaps)
    return late[len(late) * 99 // 100] / MS


def false_timeouts(rig: Rig, survivors: list[Ctrl]) -> int:
    troubled = re.findall(r"nvme (nvme\d+): .*(?:timeout|error recovery|resetting)",
                          "\n".join(rig.log.lines()))
    return sum(ctrl.name in troubled or not ctrl.live() for ctrl in survivors)


@case({f"{name}_{total}": (shape, total) for name, shape in SHAPES.items()
       for total in reversed(shape.sizes)}, STOCK, guest=ALONE, limit=3000)
def half_lost(rig: Rig, row: tuple[Shape, int]) -> None:
    shape, total = row
    rig.left_running = True
    resource.setrlimit(resource.RLIMIT_NOFILE, (20000, 20000))
    threading.stack_size(256 << 10)
    if shape.protect:
        host.load()
    hosts = Hosts(rig, shape, total)
    counter = Counter(rig)
    jobs = hosts.start_commands()
    write(TRACING / "buffer_size_kb", 8192)
    write(TRACING / "trace_clock", "mono")
    write(TRACING / "events/nvme/nvme_setup_cmd/filter", f"opcode == {pdu.KEEP_ALIVE}")
    write(TRACING / "events/nvme/nvme_setup_cmd/enable", 1)
    sleep(KATO / 4)

    with counter.window() as losing:
        hosts.lose_half()
        sleep(SETTLING)
    began, idle = now(), idle_seconds()
    with counter.window() as waiting:
        sleep(WINDOW)
    busy = 1 - (idle_seconds() - idle) / (now() - began)
    assert sum(not job.finished_at for job in jobs) == len(jobs) * shape.protect
    with counter.window() as releasing:
        for job in jobs:
            assert not job.join().error or shape.one_subsystem
    write(TRACING / "tracing_on", 0)

    own = instructions(waiting, WINDOW * 1e9 / 100) if shape.protect else None
    if len(shape.sizes) > 1:
        cell(rig, PLOT, shape.column, str(total), own, 4)
    if total < MOST:
        return
    hold = longest_with_interrupts_off(losing, waiting, releasing) if shape.protect else None
    for what, value, digits, target in (
            ("CPU in the module during the waits, %", own, 3, "0.5"),
            ("CPU in the whole guest during the waits, %",
             None if shape.logs else 100 * busy, 1, None),
            ("Keep Alive lateness during the waits, p99, ms",
             send_lateness_p99(hosts.survivors, began, began + WINDOW), 2, "1"),
            ("Keep Alive lateness from the loss until the last retry, p99, ms",
             send_lateness_p99(hosts.survivors, 0, now()), 2, "1"),
            ("False timeouts of healthy controllers", false_timeouts(rig, hosts.survivors), 0, "0"),
            ("Longest stretch with interrupts off, instructions", hold, 0, "50,000")):
        cell(rig, HALF_LOST, what, shape.column, value, digits)
        cell(rig, HALF_LOST, what, "Goal", target)
