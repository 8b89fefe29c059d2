# SPDX-License-Identifier: GPL-2.0
"""Declares the tests of a real host, which run in the order of their declaration."""

from typing import Callable, NamedTuple

from .testbed import Testbed

Body = Callable[[Testbed], None]


class Skip(Exception):
    """The text says why."""


class Step(NamedTuple):
    name: str
    body: Body
    changes_the_system: bool


STEPS: list[Step] = []


def step(body: Body) -> Body:
    """A test that leaves the installed system as it was, and so can be left out."""
    STEPS.append(Step(body.__name__, body, False))
    return body


def change(body: Body) -> Body:
    """A test that installs or removes something, which the later ones rely on."""
    STEPS.append(Step(body.__name__, body, True))
    return body
