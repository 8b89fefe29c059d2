# SPDX-License-Identifier: GPL-2.0
"""The probe command: what it refuses, asks and prints."""

from __future__ import annotations

import fcntl
import json
import os
import sys
from contextlib import suppress
from time import monotonic
from typing import Iterator

from . import disks
from .controllers import Controller, describe, survey
from .output import complain, seconds
from .sysfs import CLASS, has_gone, read
from .trials import Inconclusive, Prober
from .verdict import Verdict, judge, may_use_the_estimate

INCONCLUSIVE, INTERRUPTED = 3, 130
TERMS = ["katt_ms", "tbkas", "cqt_ms"]
SETTINGS = ["enable", "mode", "detect", "recovery", "kato_ms", "quiesce_fallback_ms",
            "quiesce_min_ms"]
TIMINGS = {"in_time": "in time", "late": "LATE", "early": "EARLY"}
TBKAS = {(True, True): "truthful: other commands kept the association alive",
         (False, False): "truthful: other commands did not keep the association alive",
         (True, False): "UNTRUE: it is set, but other commands did not keep the association alive",
         (False, True): "UNTRUE: it is clear, but other commands kept the association alive"}


def sole_use(name: str) -> str | None:
    for disk in disks.disks_of(name):
        if not disks.has_another_path(disk, name) and (user := disks.user_of(disk)):
            return f"it is the only live path to {disk}, which is in use by {user}"
    return None


def objection(ctrl: Controller) -> str | None:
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
    print(f"This takes the path {name} down at least twice: it withholds Keep Alives for up to "
          f"{seconds(limit_ms)}\nat a time, until the controller ends the association. "
          "I/O on the path meanwhile can stall.", file=sys.stderr)
    if not yes:
        print("Go on? [y/N] ", end="", file=sys.stderr, flush=True)
    return yes or sys.stdin.readline().strip().lower() in ("y", "yes")


class Watcher:
    """Shows progress, and calls the probe off if the path has come to be needed."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.shown, self.shown_at, self.checked_at = "", 0.0, 0.0
        self.in_place = sys.stderr.isatty()

    def tick(self, what: str, elapsed_ms: int, limit_ms: int) -> None:
        if not limit_ms or monotonic() >= self.checked_at + 0.25:
            # While it is down, nothing more is at stake.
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


def changes(before: Controller, is_back: bool) -> list[str]:
    after = describe(before["name"])
    # Until the new association has confirmed them, its terms are a guess.
    confirmed = is_back and after["recovery_methods"][:1] == ["timed"]
    return [key for key in SETTINGS + ([*TERMS, "wait_ms"] if confirmed else [])
            if after[key] != before[key]]


def measure(ctrl: Controller, device: int, limit_ms: int) -> Verdict:
    watcher = Watcher(ctrl["name"])
    prober = Prober(ctrl, device, limit_ms, watcher.tick)
    try:
        measured = prober.measure()
        is_back = False
        with suppress(Inconclusive):
            is_back = prober.await_path()
        watcher.close()
        if not is_back:
            complain(f"{ctrl['name']}: the path has not come back yet")
        if changed := changes(ctrl, is_back):
            raise Inconclusive(f"{changed[0]} changed meanwhile")
        return judge(ctrl, measured, limit_ms)
    except OSError as error:
        if not has_gone(error):
            raise
        raise Inconclusive("the controller or the module has gone") from None
    finally:
        watcher.close()


def wait_in_words(ctrl: Controller, verdict: Verdict) -> str:
    wait, needed = seconds(ctrl["wait_ms"]), seconds(verdict["needed_ms"])
    if not ctrl["recovery_methods"]:
        return "NOT covered: there is no wait"
    if verdict["timing"] == "never":
        return (f"{wait} is NOT known to cover it. No setting helps unless it does expire: "
                "try a longer --limit")
    if not verdict["covered"]:
        return f"{wait} does NOT cover it; with the fabric and quiescing, it takes {needed}"
    spare = seconds(ctrl["wait_ms"] - verdict["needed_ms"])
    return f"{wait} covers it" + (f", and leaves {spare} to quiesce in"
                                  if may_use_the_estimate(ctrl, verdict) else "")


def report(ctrl: Controller, verdict: Verdict) -> Iterator[str]:
    allowed = " to ".join(map(seconds, dict.fromkeys(verdict["window_ms"])))
    yield (f"{ctrl['name']}: KATT {seconds(ctrl['katt_ms'])}, "
           f"{'traffic' if ctrl['tbkas'] else 'command'} based by its own account")
    if verdict["timing"] == "never":
        yield (f"Expiry: NONE within {seconds(verdict['limit_ms'])}; "
               f"the specification allows {allowed}")
    else:
        yield (f"Expiry: after {' and '.join(map(seconds, verdict['expiries_ms']))}; "
               f"the specification allows {allowed}: {TIMINGS[verdict['timing']]}")
    yield "TBKAS:  " + TBKAS.get((bool(ctrl["tbkas"]), verdict["traffic_based"]),
                                 "cannot be told without an expiry")
    yield f"Wait:   {wait_in_words(ctrl, verdict)}"
    for remedy in verdict["remedies"]:
        yield (f"Remedy: echo {remedy['value']} > {CLASS}/{ctrl['name']}/keepalive/"
               f"{remedy['setting']}  # {remedy['why']}")


def conclude(ctrl: Controller, device: int, limit_ms: int, output_format: str) -> int:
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
