# SPDX-License-Identifier: GPL-2.0
"""Declares cases. The host imports the same files to learn what there is to run."""

import functools
import importlib
from typing import Any, Callable, NamedTuple

HOST = "host"
ALONE = "a guest of its own"
STOCK = ("6.1", "6.12")
KERNELS = (*STOCK, "debug")
WITH_RT = (*KERNELS, "6.12-rt")

Body = Callable[..., None]


class Case(NamedTuple):
    name: str
    module: str
    body: Callable[[Any], None]
    kernels: tuple[str, ...]    # of the project's own. Without "debug", any with checkers skips it.
    real_time: bool     # several CPUs and a real clock, for races; otherwise virtual time
    patches_code: bool  # over and over, while other CPUs run it
    guest: str          # cases that leave something behind name a guest to share, in order
    limit: int          # seconds on the guest's clock, after which it counts as hung


CASES: dict[str, Case] = {}


def case(each: dict[str, Any] | list[str] | None = None, kernels: tuple[str, ...] = KERNELS,
         real_time: bool = False, patches_code: bool = False, guest: str = "",
         limit: int = 600) -> Callable[[Body], Body]:
    """With each, there is a case NAME.KEY for every key, and the body also gets its value."""
    def declare(body: Body) -> Body:
        variants = {key: key for key in each} if isinstance(each, list) else each
        bodies: dict[str, Body] = {body.__name__: body}
        if variants:
            bodies = {f"{body.__name__}.{key}": functools.partial(call_with, body, value)
                      for key, value in variants.items()}
        for name, call in bodies.items():
            assert name not in CASES, f"two cases are called {name}"
            CASES[name] = Case(name, body.__module__, call, kernels, real_time, patches_code,
                               name if guest == ALONE else guest, limit)
        return body
    return declare


def call_with(body: Body, value: Any, rig: Any) -> None:
    body(rig, value)


def discover(modules: list[str]) -> list[Case]:
    for module in modules:
        importlib.import_module(module)
    return [found for found in CASES.values() if found.module in modules]
