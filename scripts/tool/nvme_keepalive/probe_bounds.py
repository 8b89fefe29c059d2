# SPDX-License-Identifier: GPL-2.0
"""Bounds a controller's latest expiry from a few measured expiries, and aims the next trial.

A controller may check its Keep Alive Timer only at intervals. Each check is called a look, and
evenly spaced looks form a grid. The association ends at the first look after the deadline, so an
expiry takes between the deadline and the deadline plus one period of the grid. Where the last Keep
Alive falls between two looks is the trial's phase.

Neither the deadline nor the period is known beforehand. Documentation/probe.md explains the two
arguments, by grid and by similar expiries, that bound their sum.
"""

from __future__ import annotations

from math import ceil, inf
from typing import NamedTuple

# The ends of associations fit a grid if their offsets from its looks differ by at most this.
JITTER_MS = 30
# Finer grids are not tried, because any set of times would fit them.
FINEST_MS = 3 * JITTER_MS
# An aimed trial puts the deadline this far before or after a look.
AIM_MS = 45
# A bound this close to a measured expiry is not worth another trial.
TIGHT_MS = 110
# An argument is accepted only if the chance that it holds by coincidence is at most this.
RISK = 0.001
# This is added to a bound by grid, because ends that fit a grid do not prove that the deadline is
# constant. The deadline moves by this much with the phase if the controller keeps timestamps in
# whole seconds, or closes associations in a second stage that runs once a second.
GRID_MARGIN_MS = 1000


class Expiry(NamedTuple):
    """One measured expiry. ended_at and connected_at are in ms on the host's monotonic clock."""

    after_ms: int               # since the last command that can have restarted the timer
    ended_at: float
    connected_at: float | None  # None if unknown, as for an association older than the probe


class Grid(NamedTuple):
    """The sparsest evenly spaced looks that explain when every association ended."""

    from_connect: bool      # looks count from each Connect; otherwise from the host's clock
    look_at: float          # the time of one look, counted from that origin
    period_ms: float        # infinite until two different looks have been seen
    chance: float           # the probability that looks at random phases would fit as well


class Bound(NamedTuple):
    """An upper bound on the time that an expiry can take."""

    latest_ms: int
    look_period_ms: int | None  # the grid's period; None for a bound by similar expiries
    settled: bool               # another trial would not improve the bound by much


class Aim(NamedTuple):
    """A trial whose last Keep Alive comes ahead_ms before a look."""

    grid: Grid
    ahead_ms: float

    def moment(self, earliest: float, connected_at: float | None) -> float | None:
        """Return when to send the last Keep Alive, which is no sooner than `earliest`.

        Returns None if this association cannot give the wanted phase.
        """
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
    """Return the sparsest grid that fits the ends of the associations, or None if none fits."""
    ends = sorted(each.ended_at - origin for each in expiries
                  if (origin := each.connected_at if from_connect else 0) is not None)
    span = ends[-1] - ends[0] if ends else 0
    if span <= JITTER_MS:
        return Grid(from_connect, ends[0] if ends else -inf, inf, 1)
    shortest, longest = extremes(expiries)
    # Try ever finer grids. Expiries cannot differ by more than one period, so their spread limits
    # how fine the grid can be.
    for count in range(1, int(span / max(longest - shortest - JITTER_MS, FINEST_MS)) + 1):
        period = span / count
        errors = [(end - ends[0] + period / 2) % period for end in ends]
        if (misfit := max(errors) - min(errors)) <= JITTER_MS:
            # Two of the ends define the grid, so only the others are evidence. The first factor
            # allows for the sparser grids, each of which also had a chance to fit.
            chance = (count + len(ends)) * ((misfit + 2) / period) ** (len(ends) - 2)
            return Grid(from_connect, ends[-1], period, min(chance, 1))
    return None


def grids(expiries: list[Expiry]) -> list[Grid]:
    return [grid for from_connect in (True, False) if (grid := fit(expiries, from_connect))]


def unexplored_ms(expiries: list[Expiry], grid: Grid) -> float:
    """Return by how much an expiry on this grid could exceed the longest measured expiry.

    The deadline is no later than the shortest expiry, and a look follows within one period.
    """
    shortest, longest = extremes(expiries)
    return max(shortest + grid.period_ms - longest, 0)


def without_a_break(expiries: list[Expiry]) -> list[Expiry]:
    """Drop one short expiry if three or more others are alike: it was a broken connection."""
    first, *rest = sorted(expiries, key=lambda each: each.after_ms)
    if len(rest) < 3:
        return expiries
    shortest, longest = extremes(rest)
    stands_out = longest - shortest <= JITTER_MS and first.after_ms < shortest - TIGHT_MS
    return rest if stands_out else expiries


def bound_by_similar_expiries(expiries: list[Expiry], enough_ms: int) -> Bound | None:
    """Bound expiries that hardly differ by the longest one plus a margin, or else return None."""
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
    # Give no bound if the margin is large. A wide spread may come from a period that the random
    # phases did not span.
    if margin > max(TIGHT_MS, longest / 8):
        return None
    # If only the margin takes the bound above enough_ms, the bound is not settled: another trial
    # can shrink the margin, and so avoid a longer wait.
    settled = longest + margin <= enough_ms or (margin <= TIGHT_MS and longest >= enough_ms)
    return Bound(longest + ceil(margin), None, settled)


def bound_by_grid(expiries: list[Expiry]) -> Bound | None:
    """Bound the expiries by the shortest one plus a grid's period and a margin, or return None."""
    found = grids(expiries)
    if not any(grid.chance <= RISK for grid in found):
        return None
    # Use the sparser grid. With regular reconnects, a grid from Connect can look like a finer grid
    # on the host's clock, and the other way round.
    sparsest = max(found, key=lambda grid: grid.period_ms)
    if (margin := unexplored_ms(expiries, sparsest)) == inf:
        return None
    return Bound(extremes(expiries)[1] + ceil(margin) + JITTER_MS + GRID_MARGIN_MS,
                 round(sparsest.period_ms), margin <= TIGHT_MS)


def bound(expiries: list[Expiry], enough_ms: int) -> Bound | None:
    """Return a bound on the expiry, or None if a later expiry cannot be ruled out.

    A bound of up to enough_ms need not be tight.
    """
    alike = bound_by_similar_expiries(expiries, enough_ms)
    if alike and alike.settled:
        return alike
    return bound_by_grid(expiries) or alike


def next_aim(expiries: list[Expiry], katt_ms: int) -> Aim | None:
    """Choose the phase of the next trial. None means a random phase."""
    expiries = without_a_break(expiries)
    if len(expiries) < 2 or sum(each.connected_at is not None for each in expiries) < 2:
        return None
    found = [grid for grid in grids(expiries) if unexplored_ms(expiries, grid) > TIGHT_MS]
    if not found:
        return None
    shortest, longest = extremes(expiries)
    if longest - shortest <= JITTER_MS:
        # The expiries are alike, so the timer may be exact. Aim the deadline just after a look. An
        # exact timer then expires between two looks, which refutes the grid.
        return Aim(found[0], shortest - AIM_MS) if found[0].from_connect else None
    grid = min(found, key=lambda grid: grid.chance)
    # The deadline is between low and high. Try each side of KATT and of 2 x KATT, where the
    # specification puts the deadline. If none of those is in the range, bisect the range.
    low, high = max(longest - grid.period_ms, 0), shortest
    likely = [deadline + side for deadline in (katt_ms, 2 * katt_ms) for side in (-AIM_MS, AIM_MS)]
    return Aim(grid, next((ahead for ahead in likely if low + JITTER_MS < ahead < high - JITTER_MS),
                          (low + high) / 2))
