# SPDX-License-Identifier: GPL-2.0
"""Bounds a controller's latest expiry from a few timed ones, and picks the phase to try next.

A controller may look at its timer only now and then. Its association then ends at the first look
after the deadline, so an expiry takes from the deadline to the deadline plus one period. Neither
is known beforehand. Documentation/probe.md explains the two arguments that bound their sum.
"""

from __future__ import annotations

from math import ceil, inf
from typing import NamedTuple

# How far the moments at which associations end may stray from a grid
JITTER_MS = 30
# Any moments fit a grid that is finer than this.
FINEST_MS = 3 * JITTER_MS
# How far to one side of a look a trial puts the deadline
AIM_MS = 45
# A bound this close to an expiry that was seen is worth no further trial.
TIGHT_MS = 110
# The chance of a coincidence that either argument accepts
RISK = 0.001
# Ends on a grid do not show that the deadline is constant. Timestamps in whole seconds move it by
# this much with the phase, and so does a second stage that runs once a second.
GRID_MARGIN_MS = 1000


class Expiry(NamedTuple):
    """Moments are in ms on the host's monotonic clock."""

    after_ms: int               # from the last command that can have counted
    ended_at: float
    connected_at: float | None  # not known of an association that is older than the probe


class Grid(NamedTuple):
    """The sparsest evenly spaced looks that explain when every association ended."""

    from_connect: bool      # otherwise they run on, whatever the association
    look_at: float
    period_ms: float        # infinite until two different looks have been seen
    chance: float           # that looks at random phases would fit as well


class Bound(NamedTuple):
    latest_ms: int
    look_period_ms: int | None  # None if the bound comes from the expiries' being alike
    settled: bool               # another trial would not improve it by much


class Aim(NamedTuple):
    """A trial whose last Keep Alive comes ahead_ms before a look."""

    grid: Grid
    ahead_ms: float

    def moment(self, earliest: float, connected_at: float | None) -> float | None:
        """None if that phase cannot be had in this association."""
        origin = connected_at if self.grid.from_connect else 0
        if origin is None:
            return None
        moment, period = origin + self.grid.look_at - self.ahead_ms, self.grid.period_ms
        if period == inf:
            return moment if moment >= earliest else None
        return earliest + (moment - earliest) % period


def extremes(expiries: list[Expiry]) -> tuple[int, int]:
    return min(each.after_ms for each in expiries), max(each.after_ms for each in expiries)


def fit(expiries: list[Expiry], from_connect: bool) -> Grid | None:
    ends = sorted(each.ended_at - origin for each in expiries
                  if (origin := each.connected_at if from_connect else 0) is not None)
    span = ends[-1] - ends[0] if ends else 0
    if span <= JITTER_MS:
        return Grid(from_connect, ends[0] if ends else -inf, inf, 1)
    shortest, longest = extremes(expiries)
    # Expiries cannot differ by more than one period.
    for count in range(1, int(span / max(longest - shortest - JITTER_MS, FINEST_MS)) + 1):
        period = span / count
        errors = [(end - ends[0] + period / 2) % period for end in ends]
        if (misfit := max(errors) - min(errors)) <= JITTER_MS:
            # Two of the ends define the grid, and every sparser grid had its chance too.
            chance = (count + len(ends)) * ((misfit + 2) / period) ** (len(ends) - 2)
            return Grid(from_connect, ends[-1], period, min(chance, 1))
    return None


def grids(expiries: list[Expiry]) -> list[Grid]:
    return [grid for from_connect in (True, False) if (grid := fit(expiries, from_connect))]


def unexplored_ms(expiries: list[Expiry], grid: Grid) -> float:
    """The deadline is no later than the shortest expiry, and a look follows within one period."""
    shortest, longest = extremes(expiries)
    return max(shortest + grid.period_ms - longest, 0)


def without_a_break(expiries: list[Expiry]) -> list[Expiry]:
    """One short expiry among others that are alike was a connection that broke."""
    first, *rest = sorted(expiries, key=lambda each: each.after_ms)
    if len(rest) < 3:
        return expiries
    shortest, longest = extremes(rest)
    stands_out = longest - shortest <= JITTER_MS and first.after_ms < shortest - TIGHT_MS
    return rest if stands_out else expiries


def bound_by_likeness(expiries: list[Expiry], enough_ms: int) -> Bound | None:
    kept = without_a_break(expiries)
    if len(kept) < 3:
        return None
    shortest, longest = extremes(kept)
    # Of n values drawn evenly from a range, the greatest falls short of the range's end by more
    # than c times their spread with a probability of (1 + c) ** (1 - n).
    risk = RISK if kept is expiries else RISK / len(expiries)
    margin = (longest - shortest + 1) * (risk ** (-1 / (len(kept) - 1)) - 1)
    if grid := fit(kept, from_connect=True):
        margin = max(margin, unexplored_ms(kept, grid))
    # A wide spread may come from a period that the random phases did not span.
    if margin > max(TIGHT_MS, longest / 8):
        return None
    # Where the margin alone would call for a longer wait, another trial can shrink it.
    settled = longest + margin <= enough_ms or (margin <= TIGHT_MS and longest >= enough_ms)
    return Bound(longest + ceil(margin), None, settled)


def bound_by_grid(expiries: list[Expiry]) -> Bound | None:
    found = grids(expiries)
    if not any(grid.chance <= RISK for grid in found):
        return None
    # Regular reconnects can make one kind of grid look like a finer one of the other kind.
    sparsest = max(found, key=lambda grid: grid.period_ms)
    if (margin := unexplored_ms(expiries, sparsest)) == inf:
        return None
    return Bound(extremes(expiries)[1] + ceil(margin) + JITTER_MS + GRID_MARGIN_MS,
                 round(sparsest.period_ms), margin <= TIGHT_MS)


def bound(expiries: list[Expiry], enough_ms: int) -> Bound | None:
    """None if a later expiry cannot be ruled out. A bound up to enough_ms need not be tight."""
    alike = bound_by_likeness(expiries, enough_ms)
    if alike and alike.settled:
        return alike
    return bound_by_grid(expiries) or alike


def next_aim(expiries: list[Expiry], katt_ms: int) -> Aim | None:
    """None asks for a random phase."""
    expiries = without_a_break(expiries)
    if len(expiries) < 2 or sum(each.connected_at is not None for each in expiries) < 2:
        return None
    found = [grid for grid in grids(expiries) if unexplored_ms(expiries, grid) > TIGHT_MS]
    if not found:
        return None
    shortest, longest = extremes(expiries)
    if longest - shortest <= JITTER_MS:
        # An exact timer then ends between two looks of that grid, which refutes the grid.
        return Aim(found[0], shortest - AIM_MS) if found[0].from_connect else None
    grid = min(found, key=lambda grid: grid.chance)
    # The deadline is between these two. Try each side of where it should be, or else halve.
    low, high = max(longest - grid.period_ms, 0), shortest
    likely = [deadline + side for deadline in (katt_ms, 2 * katt_ms) for side in (-AIM_MS, AIM_MS)]
    return Aim(grid, next((ahead for ahead in likely if low + JITTER_MS < ahead < high - JITTER_MS),
                          (low + high) / 2))
