# SPDX-License-Identifier: GPL-2.0
"""The fault that recovery is for: write A is delayed, and lands after a newer write B."""

from . import pdu
from .controller import last_execution, restarts
from .host import Disk
from .relay import Association, Command, Path
from .rig import Rig
from .system import Job, now, sleep, wait_for

MARGIN = 0.02
FOR_EVER = 1e6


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


class DelayedWrite:
    """As StaleWrite, but nothing keeps the real target alive: its own timer decides."""

    def __init__(self, rig: Rig, disk: Disk, path: Path) -> None:
        self.rig, self.association = rig, path.current
        rig.medium.write(0, b"0")
        path.once(lambda command: command.is_io(pdu.WRITE), Command.keep)
        self.writer = Job(self._write, disk)
        wait_for(self.association.keeps_something, step=0.001)

    def _write(self, disk: Disk) -> None:
        for fill in (b"A", b"B"):
            disk.write(0, fill)

    def land(self) -> bytes:
        """Offers A to the target right after B. Returns what is then on the medium."""
        self.writer.result()
        self.association.deliver()
        sleep(0.05 * self.rig.slack)
        self.association.end_target_side()
        return self.rig.medium.read(0)[:1]
