# SPDX-License-Identifier: GPL-2.0
"""Detects a path that is lost repeatedly, using counters that have no timestamps."""

from __future__ import annotations

from typing import Iterator

from . import disks
from .advice import FOLDER, Hazard, Remedy, and_clear, ending_the_association, write
from .controllers import Controller, examine, longest_wait_ms, period_us
from .output import seconds, shell_word

# A path is lost often if it has had SEVERAL losses, and averages less than CALM_MS between them.
SEVERAL, CALM_MS = 4, 10 * 60 * 1000
# This many losses are a hazard however old they are, because a long calm period would hide recent
# losses in the average.
MANY = 20
# These waits do not count as losses. The controller was still answering, as it is when an operator
# resets it.
NO_FAULT = "recoveries_confirmed", "recoveries_answered"


def losses(ctrl: Controller) -> int:
    """Return a lower bound on the number of losses: the larger of the waits and the timeouts.

    The two counts cannot be added, because a timeout that catches a write is in both.
    """
    waits = sum(count for name, count in ctrl["stats"].items()
                if name.startswith("recoveries_") and name not in NO_FAULT)
    return int(max(waits + bool(ctrl["held_commands"]), ctrl["stats"]["timeouts"]))


def connected_ms(ctrl: Controller) -> int:
    """Estimate for how long the path has been connected since the counters were cleared.

    Each send period adds one to sent or to skipped. stats/clear zeroes those two counters together
    with the counts of losses.
    """
    return int(ctrl["stats"]["sent"] + ctrl["stats"]["skipped"]) * period_us(ctrl) // 1000


def is_lost_often(ctrl: Controller) -> bool:
    count = losses(ctrl)
    return count >= MANY or (count >= SEVERAL and 0 < period_us(ctrl) and
                             connected_ms(ctrl) < count * CALM_MS)


def is_steady(name: str) -> bool:
    finding = examine(name)
    return bool(finding and finding.ctrl and not is_lost_often(finding.ctrl))


def can_be_spared(name: str) -> bool:
    """Return whether each of the controller's disks has another path that is not lost often."""
    return all(any(map(is_steady, disks.other_native_paths(disk, name)))
               for disk in disks.disks_of(name))


def of_the_path(ctrl: Controller) -> Iterator[Hazard]:
    """Yield a hazard if the controller's path is lost often."""
    if not is_lost_often(ctrl):
        return
    remedies = [and_clear("repair the link or the target's port (dmesg has each loss)")]
    if can_be_spared(ctrl["name"]):
        remedies.append(ending_the_association(ctrl, Remedy(
            write(1, f"{FOLDER}/delete_controller"),
            "one path fewer, until something connects it again")))
    count, wait_ms = losses(ctrl), longest_wait_ms(ctrl)
    span = (f"in about {seconds(round(connected_ms(ctrl), -3))} of being connected"
            if period_us(ctrl) else "since the counters were cleared")
    yield Hazard("repeated_losses",
                 f"the {ctrl['transport']} path {shell_word(ctrl['address'])} has been lost "
                 f"{count} times {span} (last_loss: {ctrl['last_loss']}); each loss can stall a "
                 f"write, and whatever waits for that write, for {seconds(wait_ms)}",
                 remedies, {"losses": count, "connected_ms": connected_ms(ctrl),
                            "wait_ms": wait_ms, "address": ctrl["address"]})
