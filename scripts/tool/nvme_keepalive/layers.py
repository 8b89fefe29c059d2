# SPDX-License-Identifier: GPL-2.0
"""Hazards of the layers on a controller's namespaces that a wait harms: swap, md, dm-multipath."""

from __future__ import annotations

from typing import Iterator

from . import disks
from .advice import Hazard, Remedy, run, steps, write
from .controllers import Controller, limit_s, longest_wait_ms
from .output import seconds, shell_word
from .sysfs import BLOCK
from .tuning import limit_above_the_wait


def swap(area: str, wait_ms: int) -> Hazard:
    return Hazard("swap",
                  f"swap on {ascii(area)}: memory whose page-out is lost stays in use until the "
                  f"wait is over ({seconds(wait_ms)})",
                  [Remedy(steps("add swap on a local disk",
                                run(f"sudo swapoff {shell_word(str(disks.swap_file(area)))}")),
                          "space on that disk, and the time to read the swapped pages back")],
                  {"swap": area, "wait_ms": wait_ms})


def failfast_leg(ctrl: Controller, array: str, leg: str) -> Iterator[Hazard]:
    """Yield a hazard for an md failfast leg, unless it follows Documentation/limitations.md."""
    wait_ms = longest_wait_ms(ctrl)
    remedies = [Remedy(write("-failfast", f"{BLOCK}/{array}/md/dev-{leg}/state"),
                       "with no path, the array stalls until nvme-core fails the leg's I/O")]
    if not leg.startswith("nvme"):
        also = "meanwhile other fail-fast I/O to the partition below the leg can fail"
    elif limit_s(ctrl, "fast_io_fail_tmo") is None:
        also = "without fast_io_fail_tmo, md's flushes wait for a path until ctrl_loss_tmo"
        remedy, cost = limit_above_the_wait(ctrl, "fast_io_fail_tmo")
        remedies.insert(0, Remedy(remedy, f"{cost}; a lost write still stalls the array for "
                                          f"{seconds(wait_ms)}"))
    else:
        return
    yield Hazard("md_failfast",
                 f"{leg} is a failfast leg of {array}, which hears of a lost write only when the "
                 f"wait is over ({seconds(wait_ms)}); {also}",
                 remedies, {"array": array, "leg": leg, "wait_ms": wait_ms})


def dm_multipath(device: str, wait_ms: int) -> Hazard:
    return Hazard("dm_multipath",
                  f"dm-multipath device {device}: its lost writes keep their tags, and delay a "
                  f"delete, until the wait is over ({seconds(wait_ms)})",
                  [Remedy(steps("remove the map", "boot with nvme_core.multipath=Y"),
                          "a reboot, and the disks get other names")],
                  {"map": device, "wait_ms": wait_ms})


class Layers:
    """Finds the hazards of stacked devices, and reads a disk that controllers share only once."""

    def __init__(self) -> None:
        self.swap = disks.swap_areas()
        self.stacks: dict[str, list[tuple[str, str | None, list[str], bool]]] = {}

    def stack(self, disk: str) -> list[tuple[str, str | None, list[str], bool]]:
        """Return a tuple for the disk, and for each device that is stacked on the disk.

        A tuple has the device's name, its swap area, the md arrays in which it is a failfast leg,
        and whether it is a dm-multipath device.
        """
        if disk not in self.stacks:
            self.stacks[disk] = [
                (device,
                 self.swap.get(disks.number(f"{BLOCK}/{device}") or 0) if self.swap else None,
                 disks.failfast_arrays(device),
                 device.startswith("dm-") and disks.is_dm_multipath(device))
                for device in dict.fromkeys(disks.stack(disk))]
        return self.stacks[disk]

    def hazards(self, ctrl: Controller) -> Iterator[Hazard]:
        for disk in disks.disks_of(ctrl["name"]):
            for device, area, arrays, is_dm_multipath in self.stack(disk):
                if area:
                    yield swap(area, longest_wait_ms(ctrl))
                for array in arrays:
                    yield from failfast_leg(ctrl, array, device)
                if is_dm_multipath:
                    yield dm_multipath(device, longest_wait_ms(ctrl))
