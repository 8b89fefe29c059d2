# SPDX-License-Identifier: GPL-2.0
"""Formats a probe's result as text."""

from __future__ import annotations

from typing import Iterator

from .controllers import Controller
from .probe_bounds import GRID_MARGIN_MS
from .output import seconds
from .probe_series import intervals
from .sysfs import CLASS
from .probe_trials import ERROR_MS
from .probe_result import Verdict, may_use_the_estimate, needed_ms

TIMINGS = {"in_time": "in time", "late": "LATE", "early": "EARLY"}
TBKAS = {(True, True): "truthful: other commands kept the association alive",
         (False, False): "truthful: other commands did not keep the association alive",
         (True, False): "UNTRUE: it is set, but other commands did not keep the association alive",
         (False, True): "UNTRUE: it is clear, but other commands kept the association alive"}


def why_in_time(verdict: Verdict) -> Iterator[str]:
    """Explain why expiries outside the specification's window still count as in time."""
    earliest_ms, latest_ms = verdict["window_ms"]
    error = f"the measurement can be off by {seconds(ERROR_MS)}"
    if (over_ms := verdict["expiry_ms"] - latest_ms) > 0:
        yield f"{seconds(over_ms)} over counts as in time, because " + (
            error if over_ms <= ERROR_MS else
            f"a coarse timer can add an eighth, here {seconds(verdict['tolerance_ms'])}")
    if (under_ms := earliest_ms - min(verdict["expiries_ms"])) > 0:
        yield f"{seconds(under_ms)} under counts as in time, because {error}"


def worst_in_words(verdict: Verdict) -> str:
    if verdict["worst_expiry_ms"] is None:
        return "NOT known: the expiries vary, and the probe found no pattern that bounds them"
    worst = f"at most {seconds(verdict['worst_expiry_ms'])}"
    if verdict["look_period_ms"] is None:
        return f"{worst}: the phase of the last Keep Alive makes little difference"
    return (f"{worst}: the controller looks at its timer every "
            f"{seconds(verdict['look_period_ms'])}, and {seconds(GRID_MARGIN_MS)} is a margin")


def wait_in_words(ctrl: Controller, verdict: Verdict) -> str:
    wait, needed = seconds(ctrl["wait_ms"]), seconds(verdict["needed_ms"])
    if not ctrl["recovery_methods"]:
        return "NOT covered: there is no wait"
    if verdict["timing"] == "never":
        return (f"{wait} is NOT known to cover it. No setting helps unless it does expire: "
                "try a longer --limit")
    if verdict["worst_expiry_ms"] is None:
        least = seconds(needed_ms(ctrl, verdict, verdict["expiry_ms"]))
        return (f"{wait} is NOT known to cover it, nor is any other wait. The expiries that were "
                f"seen take {least}. Probe again, or ask the vendor for the latest expiry")
    if not verdict["covered"]:
        can_be_set = any(each["setting"] == "quiesce_min_ms" for each in verdict["remedies"])
        return (f"{wait} does NOT cover it; with the fabric and quiescing, it takes {needed}" +
                ("" if can_be_set else ", which is more than quiesce_min_ms can give"))
    if may_use_the_estimate(ctrl, verdict, verdict["worst_expiry_ms"]):
        spare = seconds(ctrl["wait_ms"] - verdict["needed_ms"])
        return f"{wait} covers it, and leaves {spare} to quiesce in"
    return f"{wait} covers it"


def report(ctrl: Controller, verdict: Verdict) -> Iterator[str]:
    allowed = " to ".join(map(seconds, dict.fromkeys(verdict["window_ms"])))
    yield (f"{ctrl['name']}: KATT {seconds(ctrl['katt_ms'])}, "
           f"{'traffic' if ctrl['tbkas'] else 'command'} based by its own account")
    if verdict["timing"] == "never":
        yield (f"Expiry: NONE within {seconds(verdict['limit_ms'])}; "
               f"the specification allows {allowed}")
    else:
        yield (f"Expiry: after {', '.join(map(seconds, verdict['expiries_ms']))}; "
               f"the specification allows {allowed}: {TIMINGS[verdict['timing']]}")
        if verdict["timing"] == "in_time":
            yield from (f"        {line}" for line in why_in_time(verdict))
        yield f"Worst:  {worst_in_words(verdict)}"
        if verdict["worst_expiry_ms"] and intervals(ctrl["tbkas"], verdict["traffic_based"]) > 1:
            yield "        the bound is doubled, because I/O may count as traffic and was not tried"
    yield "TBKAS:  " + TBKAS.get((bool(ctrl["tbkas"]), verdict["traffic_based"]),
                                 "cannot be told without an expiry")
    yield f"Wait:   {wait_in_words(ctrl, verdict)}"
    for remedy in verdict["remedies"]:
        yield (f"Remedy: echo {remedy['value']} > {CLASS}/{ctrl['name']}/keepalive/"
               f"{remedy['setting']}  # {remedy['why']}")
        yield f"Cost:   {remedy['cost']}"
