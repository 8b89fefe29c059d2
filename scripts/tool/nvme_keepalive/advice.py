# SPDX-License-Identifier: GPL-2.0
"""A hazard, its remedies, and the words in which all remedies are given."""

from __future__ import annotations

from typing import Any, NamedTuple

from .controllers import Controller, wait_is_in_doubt
from .sysfs import CLASS

# With nvmeN for the name, controllers that share a hazard share its text too.
FOLDER = f"{CLASS}/nvmeN"
FREE = "none on this host"


class Remedy(NamedTuple):
    """Each one ends its hazard by itself."""

    remedy: str
    cost: str


class Hazard(NamedTuple):
    kind: str
    problem: str
    alternatives: list[Remedy]
    figures: dict[str, Any] = {}
    endangers_data: bool = False


def write(value: object, file: str) -> str:
    """A relative name is a file in the controller's keepalive directory."""
    return f"write {value} to {file}"


def run(command: str) -> str:
    return f"run `{command}`"


def steps(*each: str) -> str:
    return ", then ".join(each)


def and_clear(first: str) -> Remedy:
    """For a hazard that is read from counters, which would go on showing it."""
    return Remedy(steps(first, write(1, "stats/clear")), "the controller's counters restart at 0")


def ending_the_association(ctrl: Controller, remedy: Remedy) -> Remedy:
    """The writes that this cancels are safe only behind a wait that can be trusted."""
    if ctrl["discovery"] or not wait_is_in_doubt(ctrl):
        return remedy
    return Remedy(steps("stop all writes on this path and let those in flight finish",
                        remedy.remedy),
                  f"{remedy.cost}; data can be lost if a write is still in flight, because it may "
                  "be retried before the controller has stopped")


def and_reset(ctrl: Controller, first: str) -> Remedy:
    """For what the module finds out once in each association."""
    return ending_the_association(ctrl, Remedy(
        steps(first, write(1, f"{FOLDER}/reset_controller")),
        "the path is down while it reconnects, and its commands in flight are cancelled"))


def pick(ctrl: Controller, *names: str) -> dict[str, Any]:
    return {name: ctrl[name] for name in names}
