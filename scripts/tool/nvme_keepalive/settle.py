# SPDX-License-Identifier: GPL-2.0
"""The settle command, which returns when no wait is in progress."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Iterator

from .controllers import is_discovery, removed_controllers
from .output import complain, seconds
from .sysfs import entries, read_if_there

# Controllers are listed from here, because a deleted controller disappears from /sys/class/nvme
# before its wait appears under removed/.
FABRICS = Path("/sys/class/nvme-fabrics/ctl")
POLL_SECONDS = 0.1


def controller_names(names: list[str]) -> list[str]:
    return [name for name in entries(FABRICS)
            if name.startswith("nvme") and (not names or name in names)]


def module_file(name: str, file: str) -> str | None:
    return read_if_there(FABRICS / name / "keepalive" / file)


def waits_in_progress(names: list[str]) -> Iterator[str]:
    """Yield a description of each wait that is in progress, or may be about to begin.

    Read the removed controllers last, so that a controller that is removed meanwhile is not missed.
    """
    for name in controller_names(names):
        state = module_file(name, "state")
        if state == "recovering":
            yield f"{name} is holding commands"
        elif state == "disconnecting":
            yield f"{name} is ending its association, after which it may hold commands"
    for ctrl in removed_controllers(names):
        yield f"{ctrl['name']} has been removed, and is holding commands"


def previous_boot_waits(names: list[str], at_least_ms: int) -> Iterator[str]:
    """Yield each reason why a write from the previous boot might still land.

    The previous boot sent its last command before this boot's clock started, so the wait counts
    from uptime 0. Nothing records the previous boot's wait_ms, so use that of the present
    controllers, or at_least_ms if that is longer.
    """
    uptime_ms = 1000 * time.clock_gettime(time.CLOCK_BOOTTIME)
    waits_ms = {name: int(module_file(name, "wait_ms") or 0)
                for name in controller_names(names) if not is_discovery(name)}
    if (longest_ms := max([at_least_ms, *waits_ms.values()])) > uptime_ms:
        yield f"a write of the previous boot can land until {seconds(longest_ms)} after boot"
    if at_least_ms:
        return
    if not waits_ms:
        yield "no controller is connected, so the previous boot's wait is not known"
    for name, wait_ms in waits_ms.items():
        if not wait_ms:
            yield f"the module has no wait_ms for {name}, so the previous boot's is not known"
        elif module_file(name, "katt_ms") == "0":
            yield f"the timer of {name} is off, so the previous boot's association may be alive"


def settle(names: list[str], timeout_ms: int | None, previous_boot: bool, at_least_ms: int) -> int:
    known = {*controller_names(names), *(ctrl["name"] for ctrl in removed_controllers(names))}
    for name in names:
        if name not in known:
            complain(f"{name}: no such fabrics controller, so no wait is in progress on it")
    for name in controller_names(names):
        if not is_discovery(name) and (module_file(name, "enable") != "1" or
                                       module_file(name, "recovery") == "off"):
            complain(f"{name} is NOT protected, so it never waits, and a lost write can still land")
    began, announced = time.monotonic(), set()
    while True:
        reasons = list(waits_in_progress(names))
        if previous_boot or at_least_ms:
            earlier = list(previous_boot_waits(names, at_least_ms))
            # Print each reason once, so that a boot that is held up here shows why.
            for reason in earlier:
                if reason not in announced and timeout_ms != 0:
                    complain(f"waiting: {reason}")
                    announced.add(reason)
            reasons += earlier
        if not reasons:
            return 0
        if timeout_ms is not None and time.monotonic() >= began + timeout_ms / 1000:
            complain(f"timed out: {'; '.join(reasons)}")
            return 1
        time.sleep(POLL_SECONDS)
