# SPDX-License-Identifier: GPL-2.0
"""Decides which trials a probe runs, and when it has seen enough."""

from __future__ import annotations

from typing import NamedTuple

from .probe_bounds import Bound, Expiry, bound, extremes, next_aim
from .probe_trials import ERROR_MS, MOST_LOSSES, Inconclusive, Prober


class Measured(NamedTuple):
    expiries_ms: list[int]
    never: bool                     # it once outlasted the limit
    traffic_based: bool | None      # None if it does not expire anyway
    bound: Bound | None             # None if a later expiry cannot be ruled out
    losses: int


def intervals(tbkas: bool, traffic_based: bool | None) -> int:
    """A controller that sets TBKAS but ignores the probe's commands may count only I/O. It was
    then never timed after traffic, when its timer can run twice."""
    return 2 if tbkas and not traffic_based else 1


class Series:
    def __init__(self, prober: Prober, enough_ms: int, tbkas: bool = False) -> None:
        """A bound up to enough_ms changes no advice, so no trial is spent on tightening it."""
        self.prober, self.enough_ms, self.katt_ms = prober, enough_ms, prober.katt_ms
        self.tbkas = tbkas
        self.first: list[Expiry] = []   # after a Keep Alive alone
        self.later: list[Expiry] = []
        self.under_traffic: list[Expiry] = []   # since it last outlasted traffic
        self.outlasted_ms = 0

    @property
    def expiries(self) -> list[Expiry]:
        return self.first + self.later + self.under_traffic

    @property
    def traffic_based(self) -> bool:
        """One end under traffic can be a connection that broke."""
        return bool(self.outlasted_ms) and len(self.under_traffic) < 2

    @property
    def comparable(self) -> list[Expiry]:
        """A traffic based timer may run longer after another command than after a Keep Alive."""
        return self.later if self.traffic_based else self.expiries

    @property
    def outlasts_traffic(self) -> bool:
        """For longer than any expiry, so that it cannot have been between two looks."""
        return self.outlasted_ms > extremes(self.expiries)[1] + ERROR_MS

    def first_expiry(self) -> Expiry | None:
        """A connection that breaks looks like an early expiry, but not twice at the same time."""
        first = self.prober.silent()
        if first is None or first.after_ms >= self.katt_ms - ERROR_MS:
            return first
        second = self.prober.silent()
        if second is None or (abs(second.after_ms - first.after_ms) >
                              max(ERROR_MS, first.after_ms // 8)):
            raise Inconclusive("the association ended early once, and then not at the same time")
        return second

    def another_trial(self) -> bool:
        """Returns whether the association ended within the limit."""
        shortest, longest = extremes(self.expiries)
        traffic_ms = 0 if self.outlasts_traffic else max(self.katt_ms, longest) * 5 // 2
        aim = next_aim(self.comparable, self.katt_ms)
        expiry, under_traffic = self.prober.busy(aim, traffic_ms, min(self.katt_ms, shortest))
        if traffic_ms and not under_traffic:
            # What ended it under traffic before need not have been its timer.
            self.outlasted_ms, self.under_traffic = traffic_ms, []
        if expiry is None:
            return False
        first_ms = self.first[0].after_ms
        if expiry.after_ms < min(first_ms, self.katt_ms) - max(ERROR_MS, first_ms // 8):
            raise Inconclusive("the association ended early once, and at no other time")
        (self.under_traffic if under_traffic else self.later).append(expiry)
        return True

    def result(self, never: bool, found: Bound | None = None) -> Measured:
        expiries = sorted(self.expiries, key=lambda each: each.ended_at)
        if found and extremes(expiries)[1] > found.latest_ms:
            found = None
        return Measured([each.after_ms for each in expiries], never,
                        self.traffic_based if expiries else None, found, self.prober.losses)

    def measure(self) -> Measured:
        if not (first := self.first_expiry()):
            return self.result(never=True)
        self.first = [first]
        found = None
        while self.prober.losses < MOST_LOSSES:
            if not self.another_trial():
                return self.result(never=True)
            found = bound(self.comparable,
                          self.enough_ms // intervals(self.tbkas, self.traffic_based))
            if found and found.settled and (self.outlasts_traffic or len(self.under_traffic) > 1):
                break
        return self.result(False, found)
