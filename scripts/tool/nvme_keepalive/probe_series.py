# SPDX-License-Identifier: GPL-2.0
"""Decides which trials a probe runs, and when it has seen enough."""

from __future__ import annotations

from typing import NamedTuple

from .probe_bounds import Bound, Expiry, bound, extremes, next_aim
from .probe_trials import ERROR_MS, MOST_LOSSES, Inconclusive, Prober


class Measured(NamedTuple):
    expiries_ms: list[int]
    never: bool                     # an association outlasted the limit
    traffic_based: bool | None      # None if no expiry was seen
    bound: Bound | None             # None if a later expiry cannot be ruled out
    losses: int


def intervals(tbkas: bool, traffic_based: bool | None) -> int:
    """Return the factor, 1 or 2, by which the measured bound has to be multiplied.

    A controller that sets TBKAS but ignores the probe's admin commands may count only I/O as
    traffic. The probe has then never timed an expiry after traffic, when the timer can run twice.
    """
    return 2 if tbkas and not traffic_based else 1


class Series:
    def __init__(self, prober: Prober, enough_ms: int, tbkas: bool = False) -> None:
        """No trial is spent on tightening a bound of up to enough_ms, as no advice would change."""
        self.prober, self.enough_ms, self.katt_ms = prober, enough_ms, prober.katt_ms
        self.tbkas = tbkas
        self.first: list[Expiry] = []   # the first expiry, after only a Keep Alive
        self.later: list[Expiry] = []   # expiries in the silence after another command
        self.under_traffic: list[Expiry] = []   # expiries despite traffic
        # For how long an association last survived on traffic alone. Each such survival empties
        # under_traffic.
        self.outlasted_ms = 0

    @property
    def expiries(self) -> list[Expiry]:
        return self.first + self.later + self.under_traffic

    @property
    def traffic_based(self) -> bool:
        """Whether other commands keep the association alive.

        One end under traffic does not refute that, because it can be a broken connection.
        """
        return bool(self.outlasted_ms) and len(self.under_traffic) < 2

    @property
    def comparable(self) -> list[Expiry]:
        """The expiries from which the bound is computed.

        For a Traffic Based controller these are only the expiries in `later`, because its timer may
        run longer after another command than after a Keep Alive.
        """
        return self.later if self.traffic_based else self.expiries

    @property
    def outlasts_traffic(self) -> bool:
        """Whether an association has survived on traffic for longer than any expiry took.

        A shorter survival proves nothing: the controller may not have looked at its timer yet.
        """
        return self.outlasted_ms > extremes(self.expiries)[1] + ERROR_MS

    def first_expiry(self) -> Expiry | None:
        """Time an expiry in silence. Return None if the association outlasts the limit.

        An early expiry is measured again. A broken connection looks like an early expiry, but does
        not recur after the same time.
        """
        first = self.prober.silent()
        if first is None or first.after_ms >= self.katt_ms - ERROR_MS:
            return first
        second = self.prober.silent()
        if second is None or (abs(second.after_ms - first.after_ms) >
                              max(ERROR_MS, first.after_ms // 8)):
            raise Inconclusive("the association ended early once, and then not at the same time")
        return second

    def another_trial(self) -> bool:
        """Run and record one more trial. Return whether the association ended within the limit."""
        shortest, longest = extremes(self.expiries)
        traffic_ms = 0 if self.outlasts_traffic else max(self.katt_ms, longest) * 5 // 2
        aim = next_aim(self.comparable, self.katt_ms)
        expiry, under_traffic = self.prober.busy(aim, traffic_ms, min(self.katt_ms, shortest))
        if traffic_ms and not under_traffic:
            # The association survived the traffic. Forget the earlier ends under traffic, which may
            # not have been expiries.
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
