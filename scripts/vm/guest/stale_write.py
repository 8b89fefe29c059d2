# SPDX-License-Identifier: GPL-2.0
"""The fault that recovery is for: write A is delayed, and lands after a newer write B."""

import struct

from . import pdu
from .timer_model import last_execution, restarts
from .host import Disk
from .kernel import need_module
from .relay import Association, Command, Path
from .rig import Rig
from .system import Job, now, sleep, sleep_until, wait_for
from .target import MEDIUM

MARGIN = 0.02
FOR_EVER = 1e6
HALF = 16384    # of the namespace, in sectors


def earliest_release(association: Association, katt: float, quiesce: float) -> float:
    """Section 9.6.2.1, from what was on the wire. It judges punctuality, and lands nothing."""
    # Until it closes a connection, the host may send on it again.
    soonest = max(association.host_reset_at, association.host_closed_at) - katt
    if association.traffic_based:
        return max(association.commands[-1].time, soonest) + 3 * katt + quiesce
    restart = next(filter(restarts, reversed(association.commands)))
    return max(restart.time, soonest) + 2 * katt + quiesce


class StaleWrite:
    """Writes A, which the relay keeps, and once that is acknowledged writes B over it."""

    def __init__(self, rig: Rig, disk: Disk, block: int = 0, blocks: int = 1,
                 paths: list[Path] | None = None) -> None:
        self.rig = rig
        self.block = block
        self.a_done_at = 0.0
        self.seen: list[Command] = []
        rig.medium.write(block, b"0", blocks)
        for path in paths or rig.paths:
            path.rules.insert(0, lambda command: self._watch(command, blocks))
        self.writer = Job(self._write, disk, blocks)
        wait_for(lambda: self.seen and self.association.keeps_something(), step=0.001)
        self.association.linger()

    def _watch(self, command: Command, blocks: int) -> bool:
        if not command.is_io(pdu.WRITE) or command.dword(10) != self.block * 8:
            return False
        self.seen.append(command)
        if len(self.seen) > 1:
            return False
        # Data that does not fit in the capsule is kept by itself, after the target asks for it.
        command.connection.keep_data = blocks > 4
        return blocks <= 4 and command.keep()

    def _write(self, disk: Disk, blocks: int) -> None:
        disk.write(self.block, b"A", blocks)
        self.a_done_at = now()
        disk.write(self.block, b"B", blocks)

    @property
    def association(self) -> Association:
        assert self.seen[0].connection.association
        return self.seen[0].connection.association

    @property
    def retried_at(self) -> float:
        return self.seen[1].time

    def land(self, katt: float = FOR_EVER, quiesce: float = 0) -> bytes:
        """Lets A land right after B or, failing that, at the last moment at which the model
        of the controller can execute it. Returns what is then on the medium."""
        while katt and not self.writer.finished_at:
            left = last_execution(self.association, lambda kato: katt, quiesce) - MARGIN - now()
            if left <= 0:
                break
            self.writer.thread.join(min(left, 0.5))
        self.association.deliver()
        sleep(MARGIN / 2)
        self.association.end_target_side()
        self.writer.result()
        return self.rig.medium.read(self.block)[:1]


def serve_with_a_slow_way(rig: Rig, seconds: float) -> None:
    """The namespace's second half leads to its first, and takes that long for a write."""
    need_module("dm-delay")
    rig.serve(device=rig.target.device_mapper(
        "slow", f"0 {HALF} linear {MEDIUM} 0\n"
                f"{HALF} {HALF} delay {MEDIUM} 0 0 {MEDIUM} 0 {seconds * 1000:.0f}"))


def take_the_slow_way(command: Command) -> None:
    command.forwarded = bytearray(command.capsule)
    struct.pack_into("<Q", command.forwarded, 8 + 40, HALF)


class DelayedWrite:
    """As StaleWrite, but nothing keeps the real target alive: its own timer decides. A stays in
    the relay or, after serve_with_a_slow_way(), is stuck below the target for that many seconds."""

    def __init__(self, rig: Rig, disk: Disk, path: Path, stuck: float = 0) -> None:
        def is_write(command: Command) -> bool:
            return command.is_io(pdu.WRITE)

        self.rig, self.association, self.stuck = rig, path.current, stuck
        self.acknowledged_at = 0.0
        rig.medium.write(0, b"0")
        seen = len(self.association.commands)
        path.once(is_write, take_the_slow_way if stuck else Command.keep)
        self.writer = Job(self._write, disk)
        wait_for(lambda: any(map(is_write, self.association.commands[seen:])), step=0.001)
        self.sent_at = now()
        # Until the target has passed it on
        sleep(0.005)

    def _write(self, disk: Disk) -> None:
        disk.write(0, b"A")
        self.acknowledged_at = now()
        disk.write(0, b"B")

    def land(self) -> bytes:
        """Gives A every chance to land after B. Returns what is then on the medium."""
        self.writer.result(200)
        self.association.deliver()
        # dm-delay's timer can be an eighth late.
        sleep_until(max(now() + 0.05 * self.rig.slack, self.sent_at + 1.2 * self.stuck))
        self.association.end_target_side()
        return self.rig.medium.read(0)[:1]
