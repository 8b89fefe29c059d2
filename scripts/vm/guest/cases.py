# SPDX-License-Identifier: GPL-2.0
"""Declares cases. The host imports the same files to learn what there is to run."""

import functools
import importlib
import sys
from typing import Any, Callable, NamedTuple

HOST = "host"
ALONE = "a guest of its own"
STOCK = ("6.1", "6.12")
KERNELS = (*STOCK, "debug")
WITH_RT = (*KERNELS, "6.12-rt")
# The debug kernel is slow, so a default run gives it only the cases that ask for it.
BY_DEFAULT = (*STOCK, "6.12-rt")

Body = Callable[..., None]
Kernels = tuple[str, ...]


class Case(NamedTuple):
    name: str
    module: str
    body: Callable[[Any], None]
    kernels: Kernels    # of the project's own. Without "debug", any with checkers skips it.
    by_default: Kernels  # those of them that run it when no test and no kernel is named
    repeats_on: Kernels  # those on which it only repeats another case, and is left to make torture
    real_time: bool     # several CPUs and a real clock, for races; otherwise virtual time
    patches_code: bool  # over and over, while other CPUs run it
    guest: str          # cases that leave something behind name a guest to share, in order
    limit: int          # seconds on the guest's clock, after which it counts as hung


CASES: dict[str, Case] = {}


def case(each: dict[str, Any] | list[str] | None = None, kernels: Kernels = KERNELS, *,
         by_default: Kernels | dict[str, Kernels] | None = None, repeats: tuple[str, ...] = (),
         real_time: bool = False, patches_code: bool = False, guest: str = "",
         limit: int = 600) -> Callable[[Body], Body]:
    """With each, there is a case NAME.KEY for every key, and the body also gets its value.

    The case can run on kernels, and a default run uses those in by_default. That is a tuple for
    all variants, or a dict with a tuple for some of the keys. The rest follow usual_kernels().

    make torture takes two kinds of repeat over from a default run. The first kind is the variants
    whose keys are in repeats. The second is 6.1's run of a variant that also runs on 6.12, except
    for the first variant and any that the dict by_default names.
    """
    def declare(body: Body) -> Body:
        variants = {key: key for key in each} if isinstance(each, list) else each
        bodies: dict[str, Body] = {"": body}
        if variants:
            bodies = {key: functools.partial(call_with, body, value)
                      for key, value in variants.items()}
        chosen = dict.fromkeys(bodies, by_default) if isinstance(by_default, tuple) else by_default
        for key in [*(chosen or {}), *repeats]:
            assert key in bodies, f"{body.__name__} has no variant {key}"
        kept_on_6_1 = {next(iter(bodies)), *(by_default if isinstance(by_default, dict) else ())}
        for key, call in bodies.items():
            name = f"{body.__name__}.{key}" if variants else body.__name__
            default = (chosen or {}).get(key, usual_kernels(body.__module__, kernels))
            assert name not in CASES, f"two cases are called {name}"
            assert set(default) <= set(kernels), f"{name} cannot run on all of {default}"
            repeated = default if key in repeats else repeat_of_6_12(default, key in kept_on_6_1)
            CASES[name] = Case(name, body.__module__, call, kernels,
                               tuple(kernel for kernel in default if kernel not in repeated),
                               repeated, real_time, patches_code,
                               name if guest == ALONE else guest, limit)
        return body
    return declare


def usual_kernels(module: str, kernels: Kernels) -> Kernels:
    """A file may have a BY_DEFAULT of its own. A case that can run on none takes its first."""
    usual = getattr(sys.modules[module], "BY_DEFAULT", BY_DEFAULT)
    return tuple(kernel for kernel in kernels if kernel in usual) or kernels[:1]


def repeat_of_6_12(default: Kernels, kept: bool) -> Kernels:
    """The run on 6.1 only repeats the run on 6.12, unless the variant is to be kept there."""
    return ("6.1",) if set(STOCK) <= set(default) and not kept else ()


def call_with(body: Body, value: Any, rig: Any) -> None:
    body(rig, value)


def discover(modules: list[str]) -> list[Case]:
    for module in modules:
        importlib.import_module(module)
    return [found for found in CASES.values() if found.module in modules]
