# SPDX-License-Identifier: GPL-2.0
"""Reads each controller's state from sysfs, and computes how long a write can stall."""

from __future__ import annotations

import os
from typing import Any, Iterator, NamedTuple

from .output import complain
from .sysfs import CLASS, MODULE, NOT_LOADED, entries, has_gone, read, read_if_there

REMOVED = MODULE / "removed"
DEFAULT_IO_TIMEOUT = "/sys/module/nvme_core/parameters/io_timeout"
DISCOVERY_NQN = "nqn.2014-08.org.nvmexpress.discovery"

WORDS = ["mode", "active_mode", "state", "recovery", "last_loss", "last_recovery", "last_source"]
NUMBERS = ["enable", "tbkas", "kato_ms", "katt_ms", "cqt_ms", "quiesce_fallback_ms",
           "held_commands", "recovery_remaining_ms"]
FAILED_CHECKS = {
    "cannot_send": "the module's own commands cannot be sent",
    "completions_unseen": "its commands complete without passing the module's hook",
    "states_unseen": "its state changes without passing the module's hook",
    "sockets_unseen": "the module has not found all of its sockets",
}

Controller = dict[str, Any]


class Finding(NamedTuple):
    """The result of examining one controller. ctrl is None if the module's files were not read."""

    name: str
    ctrl: Controller | None
    problem: str = ""
    unprotected: bool = False


def is_discovery(name: str) -> bool:
    """Check the NQN as well as the type, because controllers before NVMe 1.4 report no type."""
    return (read_if_there(f"{CLASS}/{name}/cntrltype") == "discovery" or
            read_if_there(f"{CLASS}/{name}/subsysnqn") == DISCOVERY_NQN)


def is_live(ctrl: Controller) -> bool:
    return read_if_there(f"{CLASS}/{ctrl['name']}/state") == "live"


def limit_s(ctrl: Controller, name: str) -> int | None:
    """Return fast_io_fail_tmo or ctrl_loss_tmo in seconds, or None if that limit is off."""
    text = read_if_there(f"{CLASS}/{ctrl['name']}/{name}") or ""
    return int(text) if text.isdigit() else None


def switched_off(ctrl: Controller) -> list[str]:
    """Return the names of the settings whose values keep the module from holding writes."""
    return [name for name, off in (("enable", 0), ("recovery", "off")) if ctrl[name] == off]


def io_timeout_ms(folder: str) -> int:
    """Return the longest io_timeout of a controller's namespaces, or else nvme-core's default."""
    timeouts = [int(text) for name in entries(folder) if name.startswith("nvme")
                if (text := read_if_there(f"{folder}/{name}/queue/io_timeout"))]
    return max(timeouts) if timeouts else 1000 * int(read(DEFAULT_IO_TIMEOUT))


def timeout_ms(ctrl: Controller) -> int:
    """Return the timeout from which the host takes its send period and its deadline."""
    if (ctrl["detect"] == "kato" or ctrl["discovery"]) and ctrl["kato_ms"]:
        return int(min(ctrl["katt_ms"], max(ctrl["kato_ms"], 100)))
    return int(ctrl["katt_ms"])


def checks_per_timeout(ctrl: Controller) -> int:
    return 4 if ctrl["active_mode"] == "traffic" else 2


def period_us(ctrl: Controller) -> int:
    """Return the send period: how often the host sends a Keep Alive, or checks for traffic."""
    return 1000 * timeout_ms(ctrl) // checks_per_timeout(ctrl)


def quiesce_ms(ctrl: Controller) -> int:
    return int(max(ctrl["cqt_ms"] or ctrl["quiesce_fallback_ms"], ctrl["quiesce_min_ms"]))


def quiesce_is_known(ctrl: Controller) -> bool:
    """Return whether the quiesce time is more than an estimate.

    The time is known if the controller reports a CQT. It is also known if quiesce_fallback_ms is
    not 0 and quiesce_min_ms is at least as high, which is how an administrator vouches for the
    fallback.
    """
    return bool(ctrl["cqt_ms"] or 0 < ctrl["quiesce_fallback_ms"] <= ctrl["quiesce_min_ms"])


def wait_is_in_doubt(ctrl: Controller) -> bool:
    return ctrl["self_check"] in FAILED_CHECKS or "unproven" in ctrl["recovery_methods"]


def longest_wait_ms(ctrl: Controller) -> int:
    """Return wait_ms plus proof_delay_ms, since a proof can come just before a timed wait ends."""
    return int(ctrl["wait_ms"] + ctrl["proof_delay_ms"])


def stalls(ctrl: Controller) -> Controller:
    """Return how long a write can stall: the time to detect the loss, plus the wait.

    dead_path_stall_ms is for a path that falls silent, and worst_stall_ms for a loss that only
    io_timeout detects. Both are None if no write would be held, or if KATT is not known.
    """
    timeout, io_timeout = timeout_ms(ctrl), ctrl["io_timeout_ms"]
    if not timeout or not ctrl["recovery_methods"] or ctrl["discovery"]:
        return {"dead_path_stall_ms": None, "worst_stall_ms": None}
    wait = longest_wait_ms(ctrl)
    # The wait counts from the last command if the controller is Traffic Based or the wait is
    # unproven. Otherwise it counts from the Keep Alive that went unanswered.
    from_any_command = ctrl["tbkas"] or "unproven" in ctrl["recovery_methods"]
    until_it_starts = timeout * 3 // 2 if from_any_command else timeout // 2
    return {"dead_path_stall_ms": min(until_it_starts, io_timeout) + wait,
            "worst_stall_ms": io_timeout + wait}


def newer_files(ours: str, ctrl: Controller) -> Controller:
    """Read the sysfs files that an older module lacks, with a substitute for each missing file.

    After a package upgrade, the older module can still be loaded.
    """
    wait = ((3 if ctrl["tbkas"] else 2) * ctrl["katt_ms"] +
            (ctrl["cqt_ms"] or ctrl["quiesce_fallback_ms"]))
    target_query = read_if_there(f"{ours}/target_query")
    return {"wait_ms": int(read_if_there(f"{ours}/wait_ms") or wait),
            "self_check": read_if_there(f"{ours}/self_check"),
            "detect": read_if_there(f"{ours}/detect") or "katt",
            "quiesce_min_ms": int(read_if_there(f"{ours}/quiesce_min_ms") or 0),
            "proof_delay_ms": int(read_if_there(f"{ours}/proof_delay_ms") or 0),
            "target_query": int(target_query) if target_query else None}


def describe(name: str) -> Controller:
    """Read all that the tool uses of one controller that the module is attached to."""
    folder, ours = f"{CLASS}/{name}", f"{CLASS}/{name}/keepalive"
    ctrl: Controller = {"name": name}
    ctrl |= {file: read(f"{folder}/{file}") for file in ("transport", "address", "subsysnqn")}
    ctrl["discovery"] = is_discovery(name)
    ctrl |= {file: read(f"{ours}/{file}") for file in WORDS}
    ctrl |= {file: int(read(f"{ours}/{file}")) for file in NUMBERS}
    ctrl["recovery_methods"] = [word for word in read(f"{ours}/recovery_methods").split()
                                if word != "none"]
    ctrl |= newer_files(ours, ctrl)
    ctrl["io_timeout_ms"] = io_timeout_ms(folder)
    ctrl["stats"] = {file: int(read(f"{ours}/stats/{file}"))
                     for file in sorted(os.listdir(f"{ours}/stats")) if file != "clear"}
    return ctrl | stalls(ctrl)


def removed_controllers(names: list[str]) -> list[Controller]:
    """Return the controllers that have been deleted, but whose commands are still held."""
    found = []
    for folder in sorted(REMOVED.glob("nvme*"), key=lambda folder: int(folder.suffix[1:])):
        ctrl: Controller = {"name": folder.stem, "association": int(folder.suffix[1:])}
        try:
            ctrl |= {name: read(folder / name) for name in ("transport", "subsysnqn", "last_loss")}
            ctrl |= {key: int(read(folder / key))
                     for key in ("held_commands", "recovery_remaining_ms")}
        except OSError as error:
            if not has_gone(error):
                raise
            continue
        if ctrl["held_commands"] and (not names or ctrl["name"] in names):
            found.append(ctrl)
    return found


def examine(name: str) -> Finding | None:
    """Read one controller and note any problem. Return None if it is not a fabrics controller."""
    folder = CLASS / name
    if (folder / "keepalive").exists():
        try:
            ctrl = describe(name)
        except OSError as error:
            if not has_gone(error):
                raise
        else:
            reason = FAILED_CHECKS.get(ctrl["self_check"], "")
            return Finding(name, ctrl, reason, bool(reason))
    elif (folder / "hostnqn").exists():
        reason = "the module is not attached to it" if MODULE.exists() else NOT_LOADED
        return Finding(name, None, reason, True)
    elif folder.exists():
        return None
    return Finding(name, None, "went away while it was being read")


def findings(names: list[str]) -> Iterator[Finding]:
    """Examine the named controllers, or every fabrics controller if `names` is empty."""
    present = entries(CLASS)
    for name in names or present:
        if name not in present:
            if not removed_controllers([name]):
                yield Finding(name, None, "no such controller")
        elif finding := examine(name):
            yield finding
        elif names:
            yield Finding(name, None, "not a fabrics controller")


def report(found: list[Finding]) -> tuple[list[Controller], bool]:
    """Print each finding's problem to stderr.

    Returns the controllers that could be read, and whether no finding had a problem.
    """
    for name, _, problem, unprotected in found:
        if unprotected:
            complain(f"{name}: NOT protected: {problem}" + "; see dmesg" * (problem != NOT_LOADED))
        elif problem:
            complain(f"{name}: {problem}")
    return [each.ctrl for each in found if each.ctrl], not any(each.problem for each in found)


def survey(names: list[str]) -> tuple[list[Controller], bool]:
    """Examine the controllers and print their problems. Returns the same as report()."""
    return report(list(findings(names)))
