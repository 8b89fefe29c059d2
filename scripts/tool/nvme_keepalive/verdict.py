# SPDX-License-Identifier: GPL-2.0
"""Compares what a probe has measured with the specification, and with the wait."""

from __future__ import annotations

from typing import Any, Iterator

from .controllers import Controller, timeout_ms
from .trials import ERROR_MS, Measured

Verdict = dict[str, Any]


def timing(measured: Measured, earliest_ms: int, latest_ms: int) -> str:
    if measured.never:
        return "never"
    # Linux's timers, for one, round a long delay up by as much as an eighth.
    if max(measured.expiries_ms) > latest_ms + max(ERROR_MS, latest_ms // 8):
        return "late"
    return "early" if min(measured.expiries_ms) < earliest_ms - ERROR_MS else "in_time"


def noticed_ms(ctrl: Controller, expiry_ms: int, traffic_based: bool) -> int:
    """Step 2 of section 9.6.2.1, for the timer that the controller really has."""
    katt_ms: int = ctrl["katt_ms"]
    by_the_book_ms = (2 if traffic_based else 1) * katt_ms
    if expiry_ms <= by_the_book_ms + ERROR_MS:
        expiry_ms = by_the_book_ms
    # Such a wait counts from the last Keep Alive, and commands can follow that for KATT.
    head_start_ms = katt_ms if traffic_based and not ctrl["tbkas"] else 0
    return head_start_ms + katt_ms + expiry_ms


def time_to_stop_ms(ctrl: Controller) -> int:
    return int(ctrl["cqt_ms"] or ctrl["quiesce_fallback_ms"])


def may_use_the_estimate(ctrl: Controller, verdict: Verdict) -> bool:
    """Without a CQT, only a coarse timer's slack may come out of the estimate of it."""
    hides_tbkas = verdict["traffic_based"] and not ctrl["tbkas"]
    return not ctrl["cqt_ms"] and verdict["timing"] != "late" and not hides_tbkas


def needed_ms(ctrl: Controller, verdict: Verdict) -> int:
    return (noticed_ms(ctrl, verdict["expiry_ms"], verdict["traffic_based"]) +
            (0 if may_use_the_estimate(ctrl, verdict) else time_to_stop_ms(ctrl)))


def remedies(ctrl: Controller, verdict: Verdict) -> Iterator[tuple[str, object, str]]:
    if ctrl["recovery"] == "off":
        yield "recovery", "auto", "to wait at all"
    if verdict["timing"] != "never" and verdict["needed_ms"] > ctrl["wait_ms"]:
        late_ms = (noticed_ms(ctrl, verdict["expiry_ms"], verdict["traffic_based"]) -
                   (3 if ctrl["tbkas"] else 2) * ctrl["katt_ms"])
        wanted_ms = late_ms + ERROR_MS + time_to_stop_ms(ctrl)
        yield "quiesce_min_ms", -(-wanted_ms // 1000) * 1000, "to cover that expiry"
    if ctrl["active_mode"] == "traffic" and verdict["traffic_based"] is False:
        yield "mode", "command", "or the association will expire under load"
    # Not another KATO: the timer may not follow it, but the send period and the wait would.
    if verdict["timing"] == "early" and 0 < ctrl["kato_ms"] < timeout_ms(ctrl):
        yield "detect", "kato", "or a short pause will cost the association"


def judge(ctrl: Controller, measured: Measured, limit_ms: int) -> Verdict:
    window = [ctrl["katt_ms"], (2 if ctrl["tbkas"] else 1) * ctrl["katt_ms"]]
    expiry_ms = None if measured.never else max(measured.expiries_ms)
    verdict: Verdict = {
        "timing": timing(measured, *window),
        "expiry_ms": expiry_ms,
        "expiries_ms": measured.expiries_ms,
        "window_ms": window,
        "limit_ms": limit_ms,
        "traffic_based": measured.traffic_based,
        "tbkas_truthful": (None if measured.traffic_based is None else
                           measured.traffic_based == bool(ctrl["tbkas"])),
    }
    verdict["needed_ms"] = None if expiry_ms is None else needed_ms(ctrl, verdict)
    verdict["covered"] = (expiry_ms is not None and bool(ctrl["recovery_methods"]) and
                          verdict["needed_ms"] <= ctrl["wait_ms"])
    verdict["remedies"] = [{"setting": setting, "value": value, "why": why}
                           for setting, value, why in remedies(ctrl, verdict)]
    return verdict
