# SPDX-License-Identifier: GPL-2.0
"""Decorators that register the tests of make host-test. Tests run in order of registration."""

from typing import Callable, NamedTuple

from .testbed import Testbed

Body = Callable[[Testbed], None]


class Skip(Exception):
    """Skips a test. The message says why."""


class Step(NamedTuple):
    name: str
    body: Body
    changes_the_system: bool


STEPS: list[Step] = []


def step(body: Body) -> Body:
    """Register a test that later tests do not rely on, so that a run can leave it out."""
    STEPS.append(Step(body.__name__, body, False))
    return body


def change(body: Body) -> Body:
    """Register a test that installs or removes something that later tests rely on."""
    STEPS.append(Step(body.__name__, body, True))
    return body
