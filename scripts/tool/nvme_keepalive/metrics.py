# SPDX-License-Identifier: GPL-2.0
"""The status in Prometheus' text format. Documentation/monitoring.md lists the metrics."""

from __future__ import annotations

from typing import Iterable, Iterator

from .controllers import Controller, Finding, is_discovery, switched_off
from .sysfs import CLASS, MODULE, read_if_there
from .versions import Versions

Sample = tuple[dict[str, str], float]

ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})
INFO_LABELS = ["transport", "subsysnqn", "active_mode", "state", "last_loss", "last_recovery"]
# Each row has the metric's name, the key of its value in the controller or its stats, and the help
# text.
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
    ("queries_unanswered_total", "queries_unanswered", "Questions that got no usable answer."),
]
REMOVED_METRICS = [
    ("removed_held_commands", "held_commands", "Commands still held for a removed controller."),
    ("removed_remaining_seconds", "recovery_remaining_ms", "Time left of such a wait."),
]
# Each row has the name of the sysfs file and of its metric, the label, the file's possible values,
# and the help text.
STATE_SETS = [
    ("state", "state", "running failing unprotected withholding timer_off disconnecting "
                       "disconnected recovering disabled", "1 for what the module is doing."),
    ("active_mode", "mode", "command traffic", "1 for the keep-alive mode that the host uses."),
    ("last_loss", "reason", "none keepalive transport io_timeout reset delete reported",
     "1 for the reason of the last loss."),
    ("last_recovery", "method", "none timed unproven confirmed answered fabric new_instance gone "
                                "ccr ccr_initiated lhc", "1 for what ended the last wait."),
]


def metric(name: str, text: str, samples: Iterable[Sample]) -> Iterator[str]:
    yield f"# HELP nvme_keepalive_{name} {text}"
    yield f"# TYPE nvme_keepalive_{name} {'counter' if name.endswith('_total') else 'gauge'}"
    for labels, value in samples:
        pairs = ",".join(f'{key}="{word.translate(ESCAPES)}"' for key, word in labels.items())
        yield f"nvme_keepalive_{name}{'{' + pairs + '}' if pairs else ''} {value}"


def in_base_units(key: str, value: int) -> float:
    unit = {"_ms": 1e3, "_us": 1e6}.get(key[-3:])
    return value / unit if unit else value


def identity(name: str) -> dict[str, str]:
    return {"device": name, **{file: read_if_there(f"{CLASS}/{name}/{file}") or ""
                               for file in ("transport", "subsysnqn")}}


def of_the_host(found: list[Finding], versions: Versions) -> Iterator[str]:
    """Yield the metrics that are available even if the module is not loaded."""
    fabrics = [each for each in found if each.ctrl or each.unprotected]
    yield from metric("module_loaded", "1 if the module is loaded.", [({}, int(MODULE.exists()))])
    yield from metric("version_info", "The versions of the tool and of the loaded module.",
                      [({name: text or "" for name, text in versions._asdict().items()}, 1)])
    yield from metric("controller_info", "What does not change about a fabrics controller.",
                      [(identity(each.name), 1) for each in fabrics])
    yield from metric("unprotected", "1 if a lost write would be retried without a wait.",
                      [({"device": name}, int(unprotected or bool(ctrl and switched_off(ctrl))))
                       for name, ctrl, _, unprotected in fabrics if not is_discovery(name)])


def of_the_controllers(controllers: list[Controller]) -> Iterator[str]:
    flat = [({"device": ctrl["name"]}, ctrl | ctrl["stats"]) for ctrl in controllers]
    yield from metric("info", "The controller, in labels that change. Prefer controller_info.",
                      [(device | {name: ctrl[name] for name in INFO_LABELS}, 1)
                       for device, ctrl in flat])
    for name, label, words, text in STATE_SETS:
        # Include the present value, because a newer module can report one that is not listed.
        yield from metric(name, text, [(device | {label: word}, int(word == ctrl[name]))
                                       for device, ctrl in flat
                                       for word in dict.fromkeys([*words.split(), ctrl[name]])])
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


def prometheus(found: list[Finding], removed: list[Controller],
               versions: Versions) -> Iterator[str]:
    yield from of_the_host(found, versions)
    yield from of_the_controllers([each.ctrl for each in found if each.ctrl])
    for name, key, text in REMOVED_METRICS:
        yield from metric(name, text, [({"device": ctrl["name"],
                                         "association": str(ctrl["association"])},
                                        in_base_units(key, ctrl[key])) for ctrl in removed])
