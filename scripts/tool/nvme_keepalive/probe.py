# SPDX-License-Identifier: GPL-2.0
"""The probe command: checks that probing is safe, asks the user, and runs the measurement."""

from __future__ import annotations

import fcntl
import json
import os
import sys
from contextlib import suppress
from time import monotonic

from . import disks
from .controllers import Controller, describe, survey
from .output import complain, seconds
from .probe_report import report
from .probe_series import Series
from .sysfs import CLASS, has_gone, read
from .probe_trials import MOST_LOSSES, Inconclusive, Prober
from .probe_result import Verdict, enough_ms, judge

INCONCLUSIVE, INTERRUPTED = 3, 130
TERMS = ["katt_ms", "tbkas", "cqt_ms"]
SETTINGS = ["enable", "mode", "detect", "recovery", "kato_ms", "quiesce_fallback_ms",
            "quiesce_min_ms"]


def sole_use(name: str) -> str | None:
    """Return a reason not to probe if the controller is the only path to a disk that is in use."""
    for disk in disks.disks_of(name):
        if not disks.has_another_path(disk, name) and (user := disks.user_of(disk)):
            return f"it is the only live path to {disk}, which is in use by {user}"
    return None


def objection(ctrl: Controller) -> str | None:
    """Return the reason why the controller cannot be probed, or None if it can be."""
    folder = CLASS / ctrl["name"]
    if not (folder / "keepalive/probe").exists():
        return "the module that is loaded is too old; reload it"
    if not ctrl["enable"]:
        return "enable is 0"
    if ctrl["transport"] == "loop":
        return "the loop transport shows no expiry: its target deletes the controller instead"
    if read(folder / "state") != "live":
        return "it is not connected"
    if not ctrl["katt_ms"]:
        return "its timer is off; write a timeout to kato_ms"
    if read(folder / "ctrl_loss_tmo") == "0":
        return "ctrl_loss_tmo is 0, so it would not come back"
    return sole_use(ctrl["name"])


def agrees(name: str, limit_ms: int, yes: bool) -> bool:
    print(f"This takes the path {name} down at most {MOST_LOSSES} times, usually 4 to 7. Each time "
          f"it withholds\nKeep Alives until the controller ends the association, or has outlasted "
          f"{seconds(limit_ms)} of silence.\nI/O on the path meanwhile can stall.", file=sys.stderr)
    if not yes:
        print("Go on? [y/N] ", end="", file=sys.stderr, flush=True)
    return yes or sys.stdin.readline().strip().lower() in ("y", "yes")


class Watcher:
    """Shows progress, and stops the probe if the path becomes the only one to a disk in use."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.shown, self.shown_at, self.checked_at = "", 0.0, 0.0
        self.in_place = sys.stderr.isatty()

    def tick(self, what: str, elapsed_ms: int, limit_ms: int) -> None:
        """Act as Prober's on_tick(). A limit_ms of 0 forces the check, and prints nothing."""
        if not limit_ms or monotonic() >= self.checked_at + 0.25:
            # Check only a live path. While the path is down, the probe can do no further harm.
            if read(CLASS / self.name / "state") == "live" and (reason := sole_use(self.name)):
                raise Inconclusive(f"called off: {reason}")
            self.checked_at = monotonic()
        if limit_ms and (what != self.shown or
                         monotonic() >= self.shown_at + (1 if self.in_place else 5)):
            self.shown, self.shown_at = what, monotonic()
            line = f"{self.name}: {what}: {elapsed_ms // 1000} s of at most {limit_ms // 1000}"
            print(f"\r{line}\x1b[K" if self.in_place else line, file=sys.stderr, flush=True,
                  end="" if self.in_place else "\n")

    def close(self) -> None:
        if self.in_place:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def check_unchanged(before: Controller, is_back: bool) -> None:
    """Raise Inconclusive if a setting or a controller parameter differs from `before`."""
    after = describe(before["name"])
    # Compare the controller's parameters only once the new association has confirmed them. Until
    # then they are a guess.
    confirmed = is_back and after["recovery_methods"][:1] == ["timed"]
    for key in SETTINGS + ([*TERMS, "wait_ms"] if confirmed else []):
        if after[key] != before[key]:
            raise Inconclusive(f"{key} changed meanwhile")


def measure(ctrl: Controller, device: int, limit_ms: int) -> Verdict:
    def tick(what: str, elapsed_ms: int, of_ms: int) -> None:
        # of_ms is 0 just before each trial. Check then, so that the path is not taken down for a
        # result that would be discarded.
        if not of_ms:
            check_unchanged(ctrl, False)
        watcher.tick(what, elapsed_ms, of_ms)

    watcher = Watcher(ctrl["name"])
    prober = Prober(ctrl, device, limit_ms, tick)
    try:
        measured = Series(prober, enough_ms(ctrl), bool(ctrl["tbkas"])).measure()
        is_back = False
        with suppress(Inconclusive):
            is_back = prober.await_path()
        watcher.close()
        if not is_back:
            complain(f"{ctrl['name']}: the path has not come back yet")
        check_unchanged(ctrl, is_back)
        return judge(ctrl, measured, limit_ms)
    except OSError as error:
        if not has_gone(error):
            raise
        raise Inconclusive("the controller or the module has gone") from None
    finally:
        watcher.close()


def conclude(ctrl: Controller, device: int, limit_ms: int, output_format: str) -> int:
    """Measure, print the result, and return the exit status."""
    terms = {key: ctrl[key] for key in ("name", *TERMS, "wait_ms")}
    try:
        verdict = measure(ctrl, device, limit_ms)
    except Inconclusive as reason:
        print(json.dumps(terms | {"conclusive": False, "reason": str(reason)}, indent=2)
              if output_format == "json" else f"{ctrl['name']}: inconclusive: {reason}")
        return INCONCLUSIVE
    print(json.dumps(terms | {"conclusive": True} | verdict, indent=2)
          if output_format == "json" else "\n".join(report(ctrl, verdict)))
    return int(not verdict["covered"])


def refuse(name: str, reason: str) -> int:
    complain(f"{name}: not probed: {reason}")
    return 1


def probe(name: str, output_format: str, yes: bool, limit_ms: int | None) -> int:
    found, complete = survey([name])
    if not complete:
        return 1
    if not found:
        return refuse(name, "it has been removed")
    if os.geteuid():
        return refuse(name, "that takes root")
    [ctrl] = found
    limit_ms = limit_ms or 2 * int(ctrl["wait_ms"])
    if reason := objection(ctrl):
        return refuse(name, reason)
    if limit_ms < 3 * ctrl["katt_ms"]:
        return refuse(name, f"--limit must be at least 3 x KATT, {seconds(3 * ctrl['katt_ms'])}")
    try:
        with open(f"/dev/{name}", "rb", buffering=0) as device:
            fcntl.flock(device, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not agrees(name, limit_ms, yes):
                return refuse(name, "you have not agreed; --yes does")
            return conclude(ctrl, device.fileno(), limit_ms, output_format)
    except BlockingIOError:
        return refuse(name, "another probe of it is running")
    except KeyboardInterrupt:
        complain("interrupted; Keep Alives go on")
        return INTERRUPTED
