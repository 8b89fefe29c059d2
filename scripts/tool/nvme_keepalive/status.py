# SPDX-License-Identifier: GPL-2.0
"""The status command."""

from __future__ import annotations

import json
from typing import Iterator

from .controllers import Controller, removed_controllers, survey
from .output import seconds

LABELS = ["transport", "subsysnqn", "active_mode", "state", "last_loss", "last_recovery"]
# Prometheus name, where the value is, and help
METRICS = [
    ("katt_seconds", "katt_ms", "The timeout that the controller holds."),
    ("held_commands", "held_commands", "Commands being held now."),
    ("recovery_remaining_seconds", "recovery_remaining_ms", "Time left of the wait."),
    ("dead_path_stall_seconds", "dead_path_stall_ms", "Longest write stall if the path dies."),
    ("worst_stall_seconds", "worst_stall_ms", "Longest write stall from any one loss."),
    ("rtt_last_seconds", "rtt_last_us", "Round trip of the last Keep Alive."),
    ("rtt_max_seconds", "rtt_max_us", "Longest round trip of a Keep Alive."),
    ("lateness_max_seconds", "lateness_max_us", "Longest delay in sending a Keep Alive."),
    ("sent_total", "sent", "Keep Alives sent."),
    ("skipped_total", "skipped", "Keep Alives that traffic made unnecessary."),
    ("failed_total", "failed", "Keep Alives that failed or could not be submitted."),
    ("timeouts_total", "timeouts", "Keep Alive timeouts."),
    ("commands_held_total", "commands_held", "Commands that have been held."),
    ("ccr_sent_total", "ccr_sent", "Cross-Controller Resets sent through this controller."),
    ("queries_total", "queries", "Questions to the target about this controller."),
    ("queries_unanswered_total", "queries_unanswered", "Those that got no usable answer."),
]
REMOVED_METRICS = [
    ("removed_held_commands", "held_commands", "Commands still held for a removed controller."),
    ("removed_remaining_seconds", "recovery_remaining_ms", "Time left of their wait."),
]


def table(controllers: list[Controller]) -> Iterator[str]:
    rows = [["Device", "Transport", "Mode", "KATT", "State", "RTT last/max", "Last loss",
             "Recovery", "Dead path", "Worst stall"]]
    for ctrl in controllers:
        last, longest = (ctrl["stats"][name] / 1000 for name in ("rtt_last_us", "rtt_max_us"))
        rows.append([ctrl["name"], ctrl["transport"], ctrl["active_mode"],
                     seconds(ctrl["katt_ms"]), ctrl["state"], f"{last:.1f}/{longest:.1f} ms",
                     ctrl["last_loss"], ",".join(ctrl["recovery_methods"]) or "none",
                     seconds(ctrl["dead_path_stall_ms"]), seconds(ctrl["worst_stall_ms"])])
    widths = [max(map(len, column)) for column in zip(*rows)]
    rows.insert(1, ["-" * width for width in widths])
    for row in rows:
        yield " ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip()


def metric(name: str, text: str, samples: list[tuple[dict[str, str], float]]) -> Iterator[str]:
    escapes = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})
    yield f"# HELP nvme_keepalive_{name} {text}"
    yield f"# TYPE nvme_keepalive_{name} {'counter' if name.endswith('_total') else 'gauge'}"
    for labels, value in samples:
        pairs = ",".join(f'{key}="{word.translate(escapes)}"' for key, word in labels.items())
        yield f"nvme_keepalive_{name}{{{pairs}}} {value}"


def in_base_units(key: str, value: int) -> float:
    unit = {"_ms": 1e3, "_us": 1e6}.get(key[-3:])
    return value / unit if unit else value


def prometheus(controllers: list[Controller], removed: list[Controller]) -> Iterator[str]:
    flat = [({"device": ctrl["name"]}, ctrl | ctrl["stats"]) for ctrl in controllers]
    yield from metric("info", "The controller, in its labels.",
                      [(device | {name: ctrl[name] for name in LABELS}, 1)
                       for device, ctrl in flat])
    yield from metric("recovery_method", "A method that a loss could use now.",
                      [(device | {"method": method}, 1)
                       for device, ctrl in flat for method in ctrl["recovery_methods"]])
    yield from metric("recoveries_total", "Waits, by what ended them.",
                      [(device | {"method": name.removeprefix("recoveries_")}, count)
                       for device, ctrl in flat for name, count in ctrl["stats"].items()
                       if name.startswith("recoveries_")])
    for name, key, text in METRICS:
        yield from metric(name, text, [(device, in_base_units(key, ctrl[key]))
                                       for device, ctrl in flat if ctrl.get(key) is not None])
    for name, key, text in REMOVED_METRICS:
        yield from metric(name, text, [({"device": ctrl["name"],
                                         "association": str(ctrl["association"])},
                                        in_base_units(key, ctrl[key])) for ctrl in removed])


def status(names: list[str], output_format: str, version: str) -> int:
    controllers, complete = survey(names)
    removed = removed_controllers(names)
    if output_format == "json":
        print(json.dumps({"controllers": controllers, "removed": removed}, indent=2))
    elif output_format == "prometheus":
        print("\n".join(prometheus(controllers, removed)))
    else:
        if controllers:
            print("\n".join(table(controllers)))
        elif complete and not names:
            print("No fabrics controllers are connected.")
        for ctrl in removed:
            print(f"{ctrl['name']} has been removed; still holding {ctrl['held_commands']} "
                  f"command(s) for up to {seconds(ctrl['recovery_remaining_ms'])}")
    return 0 if complete else 1
