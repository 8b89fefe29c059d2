# SPDX-License-Identifier: GPL-2.0
"""Compares what a probe has measured with the specification, and with the wait."""

from __future__ import annotations

from typing import Any, Iterator, NamedTuple

from .controllers import Controller, quiesce_is_known, timeout_ms
from .probe_bounds import GRID_MARGIN_MS
from .output import seconds
from .probe_series import Measured, intervals
from .probe_trials import ERROR_MS

Verdict = dict[str, Any]
LONGEST_QUIESCE_MS = 3600000


class Remedy(NamedTuple):
    setting: str
    value: object
    why: str
    cost: str


def allowed_ms(ctrl: Controller) -> int:
    """Return the latest expiry that the specification allows."""
    return int((2 if ctrl["tbkas"] else 1) * ctrl["katt_ms"])


def tolerance_ms(ctrl: Controller) -> int:
    """Return how far beyond allowed_ms() an expiry still counts as in time.

    A coarse timer, such as Linux's, rounds a long delay up by as much as an eighth.
    """
    return max(ERROR_MS, allowed_ms(ctrl) // 8)


def enough_ms(ctrl: Controller) -> int:
    """Return the latest expiry that is in time and calls for no longer wait."""
    reserved_ms = time_to_stop_ms(ctrl) if quiesce_is_known(ctrl) else 0
    covered_ms = max(int(ctrl["wait_ms"] - ctrl["katt_ms"] - reserved_ms),
                     allowed_ms(ctrl) + ERROR_MS)
    return min(allowed_ms(ctrl) + tolerance_ms(ctrl), covered_ms)


def timing(ctrl: Controller, measured: Measured) -> str:
    if measured.never:
        return "never"
    if max(measured.expiries_ms) > allowed_ms(ctrl) + tolerance_ms(ctrl):
        return "late"
    return "early" if min(measured.expiries_ms) < ctrl["katt_ms"] - ERROR_MS else "in_time"


def noticed_ms(ctrl: Controller, expiry_ms: int, traffic_based: bool) -> int:
    """Return how long after the start of a wait the controller's timer has certainly expired.

    This is step 2 of section 9.6.2.1, with the measured expiry in place of the specified expiry:
    KATT for the fabric's delay, plus the expiry.
    """
    katt_ms: int = ctrl["katt_ms"]
    by_the_book_ms = (2 if traffic_based or ctrl["tbkas"] else 1) * katt_ms
    if expiry_ms <= by_the_book_ms + ERROR_MS:
        expiry_ms = by_the_book_ms
    # If TBKAS is clear but traffic restarts the timer, add KATT. The wait then counts from the last
    # Keep Alive, and other commands can follow that Keep Alive for KATT.
    head_start_ms = katt_ms if traffic_based and not ctrl["tbkas"] else 0
    return head_start_ms + katt_ms + expiry_ms


def time_to_stop_ms(ctrl: Controller) -> int:
    return int(ctrl["cqt_ms"] or ctrl["quiesce_fallback_ms"])


def may_use_the_estimate(ctrl: Controller, verdict: Verdict, expiry_ms: int) -> bool:
    """Return whether the expiry's lateness may be taken out of the quiesce time.

    That is allowed only if the quiesce time is an estimate, and the lateness is no more than a
    coarse timer's slack plus a grid's margin. It is never allowed for a controller that is Traffic
    Based without setting TBKAS.
    """
    hides_tbkas = verdict["traffic_based"] and not ctrl["tbkas"]
    margin_ms = GRID_MARGIN_MS if verdict["look_period_ms"] else 0
    return (not quiesce_is_known(ctrl) and not hides_tbkas and
            expiry_ms <= allowed_ms(ctrl) + tolerance_ms(ctrl) + margin_ms)


def needed_ms(ctrl: Controller, verdict: Verdict, expiry_ms: int) -> int:
    """Return the shortest wait that covers an expiry after expiry_ms."""
    return (noticed_ms(ctrl, expiry_ms, verdict["traffic_based"]) +
            (0 if may_use_the_estimate(ctrl, verdict, expiry_ms) else time_to_stop_ms(ctrl)))


def longer_wait(ctrl: Controller, verdict: Verdict) -> Iterator[Remedy]:
    """Yield the quiesce_min_ms that covers the worst expiry, unless it is above the maximum."""
    timer_ms = allowed_ms(ctrl) + ctrl["katt_ms"]
    worst_ms = verdict["worst_expiry_ms"]
    # Leave room for the next probe. It can measure a later expiry, and its bound can be as far
    # above that expiry as this probe's bound is.
    times = intervals(ctrl["tbkas"], verdict["traffic_based"])
    spare_ms = max(times * ERROR_MS, worst_ms - times * verdict["expiry_ms"])
    late_ms = noticed_ms(ctrl, worst_ms + spare_ms, verdict["traffic_based"]) - timer_ms
    value = -(-(late_ms + time_to_stop_ms(ctrl)) // 1000) * 1000
    if value <= LONGEST_QUIESCE_MS:
        yield Remedy("quiesce_min_ms", value, "to cover the latest expiry",
                     f"a write that is lost on this path waits {seconds(timer_ms + value)} "
                     f"instead of {seconds(ctrl['wait_ms'])}")


def remedies(ctrl: Controller, verdict: Verdict) -> Iterator[Remedy]:
    if ctrl["recovery"] == "off":
        yield Remedy("recovery", "auto", "to wait at all",
                     f"a write that is lost on this path waits {seconds(ctrl['wait_ms'])} "
                     "instead of being retried at once")
    if verdict["needed_ms"] is not None and verdict["needed_ms"] > ctrl["wait_ms"]:
        yield from longer_wait(ctrl, verdict)
    if ctrl["active_mode"] == "traffic" and verdict["traffic_based"] is False:
        yield Remedy("mode", "command", "or the association will expire under load",
                     f"a Keep Alive every {seconds(timeout_ms(ctrl) // 2)}, also under load")
    # For an early timer, advise detect=kato and not another KATO. The controller's timer may ignore
    # a new KATO, while the send period and the wait would follow it.
    if verdict["timing"] == "early" and 0 < ctrl["kato_ms"] < timeout_ms(ctrl):
        yield Remedy("detect", "kato", "or a short pause will cost the association",
                     "the host gives the path up when a Keep Alive goes unanswered for "
                     f"{seconds(timeout_ms(ctrl | {'detect': 'kato'}))} instead of "
                     f"{seconds(timeout_ms(ctrl))}, and a write in flight then waits "
                     f"{seconds(ctrl['wait_ms'])}")


def judge(ctrl: Controller, measured: Measured, limit_ms: int) -> Verdict:
    """Build the probe's result, which is both the JSON output and the input of the text report."""
    bound, times = measured.bound, intervals(ctrl["tbkas"], measured.traffic_based)
    verdict: Verdict = {
        "timing": timing(ctrl, measured),
        "expiry_ms": None if measured.never else max(measured.expiries_ms),
        "expiries_ms": measured.expiries_ms,
        "worst_expiry_ms": times * bound.latest_ms if bound else None,
        "look_period_ms": bound.look_period_ms if bound else None,
        "window_ms": [ctrl["katt_ms"], allowed_ms(ctrl)],
        "tolerance_ms": tolerance_ms(ctrl),
        "limit_ms": limit_ms,
        "losses": measured.losses,
        "traffic_based": measured.traffic_based,
        "tbkas_truthful": (None if measured.traffic_based is None else
                           measured.traffic_based == bool(ctrl["tbkas"])),
    }
    verdict["needed_ms"] = needed_ms(ctrl, verdict, verdict["worst_expiry_ms"]) if bound else None
    verdict["covered"] = (bound is not None and bool(ctrl["recovery_methods"]) and
                          verdict["needed_ms"] <= ctrl["wait_ms"])
    verdict["remedies"] = [remedy._asdict() for remedy in remedies(ctrl, verdict)]
    return verdict
