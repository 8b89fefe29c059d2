# SPDX-License-Identifier: GPL-2.0
"""The status command."""

from __future__ import annotations

import json
import sys
from typing import Iterator

from .controllers import Controller, findings, removed_controllers, report
from .metrics import prometheus
from .output import complain, seconds
from .sysfs import LOAD_IT, MODULE, NOT_LOADED
from .versions import versions


def recovery(ctrl: Controller) -> str:
    return "discovery" if ctrl["discovery"] else ",".join(ctrl["recovery_methods"]) or "none"


def table(controllers: list[Controller]) -> Iterator[str]:
    rows = [["Device", "Transport", "Mode", "KATT", "State", "RTT last/max", "Last loss",
             "Recovery", "Dead path", "Worst stall"]]
    for ctrl in controllers:
        last, longest = (ctrl["stats"][name] / 1000 for name in ("rtt_last_us", "rtt_max_us"))
        rows.append([ctrl["name"], ctrl["transport"], ctrl["active_mode"],
                     seconds(ctrl["katt_ms"]), ctrl["state"], f"{last:.1f}/{longest:.1f} ms",
                     ctrl["last_loss"], recovery(ctrl),
                     seconds(ctrl["dead_path_stall_ms"]), seconds(ctrl["worst_stall_ms"])])
    widths = [max(map(len, column)) for column in zip(*rows)]
    rows.insert(1, ["-" * width for width in widths])
    for row in rows:
        yield " ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip()


def status(names: list[str], output_format: str, version: str) -> int:
    found, release = list(findings(names)), versions(version)
    controllers, complete = report(found)
    removed = removed_controllers(names)
    if not MODULE.exists():
        complain(f"{NOT_LOADED}; try: {LOAD_IT}")
        complete = False
    if mismatch := release.mismatch():
        complain(mismatch)
    if output_format == "json":
        print(json.dumps({"controllers": controllers, "removed": removed, **release._asdict()},
                         indent=2))
    elif output_format == "prometheus":
        # The format is UTF-8, whatever the locale is.
        text = "".join(f"{line}\n" for line in prometheus(found, removed, release))
        sys.stdout.buffer.write(text.encode())
    else:
        if controllers:
            print("\n".join(table(controllers)))
        elif complete and not names:
            print("No fabrics controllers are connected.")
        for ctrl in removed:
            print(f"{ctrl['name']} has been removed; still holding {ctrl['held_commands']} "
                  f"command(s) for up to {seconds(ctrl['recovery_remaining_ms'])}")
    return 0 if complete else 1
