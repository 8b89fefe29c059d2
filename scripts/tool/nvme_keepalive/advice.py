# SPDX-License-Identifier: GPL-2.0
"""The Hazard and Remedy types, and helpers that word every remedy in the same way."""

from __future__ import annotations

from typing import Any, NamedTuple

from .controllers import Controller, wait_is_in_doubt
from .sysfs import CLASS

# Remedies say nvmeN instead of a controller's name. Controllers with the same hazard then have the
# same text, and check prints that text once.
FOLDER = f"{CLASS}/nvmeN"
FREE = "none on this host"


class Remedy(NamedTuple):
    """One way to end a hazard, and its cost. Each remedy is enough without the others."""

    remedy: str
    cost: str


class Hazard(NamedTuple):
    """Something that makes this host unsafe or slow, with the remedies to choose from."""

    kind: str
    problem: str
    alternatives: list[Remedy]
    figures: dict[str, Any] = {}
    endangers_data: bool = False


def write(value: object, file: str) -> str:
    """Word a write to a file. A relative name is in the controller's keepalive directory."""
    return f"write {value} to {file}"


def run(command: str) -> str:
    return f"run `{command}`"


def steps(*each: str) -> str:
    return ", then ".join(each)


def and_clear(first: str) -> Remedy:
    """Return the remedy `first`, followed by clearing the counters.

    This is for a hazard that is read from the counters, which would otherwise go on showing it.
    """
    return Remedy(steps(first, write(1, "stats/clear")), "the controller's counters restart at 0")


def ending_the_association(ctrl: Controller, remedy: Remedy) -> Remedy:
    """Add a precaution to a remedy that ends the association, if the wait cannot be trusted.

    Ending the association cancels the writes in flight. They are safe to retry only after a wait
    that can be trusted, so otherwise the user is told to stop writing first.
    """
    if ctrl["discovery"] or not wait_is_in_doubt(ctrl):
        return remedy
    return Remedy(steps("stop all writes on this path and let those in flight finish",
                        remedy.remedy),
                  f"{remedy.cost}; data can be lost if a write is still in flight, because it may "
                  "be retried before the controller has stopped")


def and_reset(ctrl: Controller, first: str) -> Remedy:
    """Return the remedy `first`, followed by a controller reset.

    This is for a hazard that the module tests for only once in each association.
    """
    return ending_the_association(ctrl, Remedy(
        steps(first, write(1, f"{FOLDER}/reset_controller")),
        "the path is down while it reconnects, and its commands in flight are cancelled"))


def pick(ctrl: Controller, *names: str) -> dict[str, Any]:
    return {name: ctrl[name] for name in names}
