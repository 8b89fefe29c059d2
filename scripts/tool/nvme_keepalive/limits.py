# SPDX-License-Identifier: GPL-2.0
"""Hazards of a wait that lasts longer than one of the kernel's time limits."""

from __future__ import annotations

from typing import Iterator

from .advice import FOLDER, Hazard, Remedy, write
from .controllers import Controller, limit_s, longest_wait_ms
from .disks import disks_of
from .output import seconds
from .sysfs import read_if_there
from .tuning import limit_above_the_wait, shorter_waits

# The most that a target query can add to a wait
PROLONG_LIMIT_MS = 90000
DEFAULT_IO_TIMEOUT_MS = 30000
HUNG_TASK_TIMEOUT = "/proc/sys/kernel/hung_task_timeout_secs"
OUTCOMES = {"fast_io_fail_tmo": "a lost write fails only when the wait is over",
            "ctrl_loss_tmo": "the controller can be removed during the wait, and with the last "
                             "path a held write fails"}


def of_reconnecting(ctrl: Controller) -> Iterator[Hazard]:
    """Yield a hazard for fast_io_fail_tmo and for ctrl_loss_tmo, if the wait can outlast them."""
    wait_ms = longest_wait_ms(ctrl)
    for name, outcome in OUTCOMES.items():
        limit = limit_s(ctrl, name)
        if limit is not None and wait_ms > 1000 * limit:
            yield Hazard(name,
                         f"the wait of {seconds(wait_ms)} is longer than {name}, "
                         f"{seconds(1000 * limit)}: {outcome}",
                         [limit_above_the_wait(ctrl, name),
                          *shorter_waits(ctrl, wait_ms - 1000 * limit)],
                         {"wait_ms": wait_ms, name: limit})


class HungTasks:
    """Compares each controller's worst stall with hung_task_timeout_secs.

    That limit is host-wide, so the value that a remedy offers is high enough for every controller.
    """

    def __init__(self, controllers: list[Controller]) -> None:
        self.limit_ms = 1000 * int(read_if_there(HUNG_TASK_TIMEOUT) or 0)
        self.panics = read_if_there("/proc/sys/kernel/hung_task_panic") not in (None, "0")
        self.enough_s = max(map(self.stall_ms, controllers), default=0) // 1000 + 1

    def stall_ms(self, ctrl: Controller) -> int:
        # Count the time that a target query can add only if a hung task panics the kernel. Only a
        # write that is stuck below the target waits that long, and such a write deserves a report.
        prolonged = self.panics and "gone" in ctrl["recovery_methods"]
        return int(ctrl["io_timeout_ms"] + longest_wait_ms(ctrl) + PROLONG_LIMIT_MS * prolonged)

    def remedies(self, ctrl: Controller) -> Iterator[Remedy]:
        # The stall has to end before the limit, not at it.
        excess_ms = self.stall_ms(ctrl) - self.limit_ms + 1
        io_timeout_ms = (ctrl["io_timeout_ms"] - excess_ms) // 1000 * 1000
        if io_timeout_ms >= DEFAULT_IO_TIMEOUT_MS and disks_of(ctrl["name"]):
            yield Remedy(write(io_timeout_ms, f"{FOLDER}/nvme*/queue/io_timeout"),
                         f"a command that takes more than {seconds(io_timeout_ms)} then takes the "
                         "path down; a new namespace still starts with nvme_core.io_timeout")
        yield Remedy(write(self.enough_s, HUNG_TASK_TIMEOUT),
                     "a task that hangs anywhere on this host goes unnoticed for "
                     f"{seconds(1000 * self.enough_s)}")
        yield from shorter_waits(ctrl, excess_ms)

    def hazards(self, ctrl: Controller) -> Iterator[Hazard]:
        wait_ms, stall_ms = longest_wait_ms(ctrl), self.stall_ms(ctrl)
        if self.limit_ms and stall_ms >= self.limit_ms:
            yield Hazard("hung_task",
                         f"with io_timeout {seconds(ctrl['io_timeout_ms'])} and the wait of "
                         f"{seconds(wait_ms)} a write can stall for {seconds(stall_ms)}, and after "
                         f"{seconds(self.limit_ms)} the kernel " +
                         ("panics; a reboot does not wait" if self.panics else
                          "reports a hung task"),
                         list(self.remedies(ctrl)),
                         {"wait_ms": wait_ms, "worst_stall_ms": stall_ms,
                          "io_timeout_ms": ctrl["io_timeout_ms"],
                          "hung_task_timeout_secs": self.limit_ms // 1000},
                         endangers_data=self.panics)
