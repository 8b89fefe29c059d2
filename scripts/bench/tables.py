# SPDX-License-Identifier: GPL-2.0
"""How a benchmark hands in its results: as cells of tables."""

from typing import Any

from guest.rig import Rig

IO, NOTICING, STALLS = "Instructions per 4 KiB I/O", "Noticing a loss", "Write stall after a cut"
RELEASES, HALF_LOST = "Ending a wait", "1,024 controllers, half lost"
GROWTH = "Cost of attached controllers"
MANY_HELD = "Instructions, by number of held writes"
QUERIED_CUT, QUERIED_LOSSES = "Write stall with `target_query`", "Other losses, worst of 8"
FLAPPING, MANY_QUERIED = "Rate of `fsync` on ext4", "Controllers lost on one port"
ORDER = [IO, NOTICING, STALLS, RELEASES, QUERIED_CUT, QUERIED_LOSSES, FLAPPING, MANY_QUERIED,
         MANY_HELD, HALF_LOST, GROWTH]
PLOT = "The module's CPU while half of the controllers wait, %"

Value = float | dict[str, Any] | None


def instructions(window: int, per: float) -> Value:
    return {"windows": [window], "per": per}


def longest_with_interrupts_off(*windows: int) -> Value:
    return {"windows": windows}


def cell(rig: Rig, table: str, row: str, column: str, value: Value | str, digits: int = 2) -> None:
    if value is not None:
        rig.figure("cell", [table, row, column, value, digits])


def compare(rig: Rig, table: str, row: str, stock: Value, module: Value, digits: int = 2,
            target: str = "") -> None:
    cell(rig, table, row, "Stock", stock, digits)
    cell(rig, table, row, "Module", module, digits)
    cell(rig, table, row, "Goal", target or None)
