# SPDX-License-Identifier: GPL-2.0
"""Runs the probe's series of trials against timers that exist only as arithmetic. Times are ms."""

import sys
from math import ceil
from pathlib import Path
from typing import NamedTuple

sys.path.append(str(Path(__file__).resolve().parents[2] / "tool"))

FROM_CONNECT, FREE, ANYWHERE = "from_connect", "free", "anywhere"


class Timer(NamedTuple):
    katt: int
    deadline: float
    period: float
    looks: str      # ANYWHERE gives each association a phase of its own
    traffic_based: bool
    stamp: int = 0      # the unit of its timestamps: it expires once now - last > deadline
    reaper: int = 0     # the period of a free-running second stage, which ends the association

    @property
    def worst(self):
        return self.deadline + self.period + self.stamp + self.reaper


class SimulatedProber:
    """Stands in for Prober. What it measures is up to two ticks of 4 ms short."""

    def __init__(self, timer, rng):
        self.timer, self.rng, self.katt_ms = timer, rng, timer.katt
        self.now, self.losses, self.connected_at = rng.uniform(1e5, 1e6), 0, None
        self.look = rng.uniform(0, timer.period)
        self.reconnect = rng.choice([20, 1000, 1024, 10000])

    def end(self, kept_alive_at):
        due, period = kept_alive_at + self.timer.deadline, self.timer.period
        if stamp := self.timer.stamp:
            due += stamp - kept_alive_at % stamp
        seen = self.look + ceil((due - self.look) / period) * period if period else due
        return seen + -seen % self.timer.reaper if self.timer.reaper else seen

    def silent(self):
        return self.busy(None, 0, 0)[0]

    def busy(self, aim, traffic_ms, shortest_ms):
        from nvme_keepalive.probe_bounds import Expiry

        earliest = self.now + 2000
        began = (aim and aim.moment(earliest, self.connected_at) or
                 earliest + self.rng.uniform(0, self.katt_ms)) + self.rng.uniform(0, 2)
        under_traffic = not self.timer.traffic_based and self.end(began) < began + traffic_ms
        began += 0 if under_traffic else traffic_ms
        after_ms = round(self.end(began) - began - self.rng.uniform(0, 8))
        expiry = Expiry(after_ms, began + after_ms, self.connected_at)

        self.losses += 1
        self.now = self.end(began) + self.reconnect + self.rng.uniform(0, 5)
        self.connected_at = self.now + self.rng.uniform(0, 8)
        self.look = {FROM_CONNECT: self.now, FREE: self.look,
                     ANYWHERE: self.rng.uniform(0, self.timer.period)}[self.timer.looks]
        return expiry, under_traffic


def simulate(timer, rng, quiesce_min_ms=0, **changes):
    """Returns the verdict, and the controller. That has a CQT of 200 ms unless it is changed."""
    from nvme_keepalive.probe_series import Series
    from nvme_keepalive.probe_result import enough_ms, judge

    ctrl = {"katt_ms": timer.katt, "kato_ms": timer.katt, "tbkas": int(timer.traffic_based),
            "cqt_ms": 200, "recovery": "auto", "recovery_methods": ["timed"],
            "active_mode": "command", "detect": "katt", "name": "nvme0", "discovery": False,
            "quiesce_fallback_ms": 10000, "quiesce_min_ms": quiesce_min_ms} | changes
    ctrl["wait_ms"] = ((2 + ctrl["tbkas"]) * timer.katt +
                       max(ctrl["cqt_ms"] or ctrl["quiesce_fallback_ms"], quiesce_min_ms))
    measured = Series(SimulatedProber(timer, rng), enough_ms(ctrl), ctrl["tbkas"]).measure()
    return judge(ctrl, measured, 0), ctrl


def simulate_in_words(timer, rng, **changes):
    from nvme_keepalive.probe_report import report

    verdict, ctrl = simulate(timer, rng, **changes)
    return "\n".join(report(ctrl, verdict))
