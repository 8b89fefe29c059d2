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
Defaults = Kernels | dict[str, Kernels] | None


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
         by_default: Defaults = None, repeats: tuple[str, ...] = (),
         real_time: bool = False, patches_code: bool = False, guest: str = "",
         limit: int = 600) -> Callable[[Body], Body]:
    """With each, there is a case NAME.KEY for every key, and the body also gets its value.

    The case can run on kernels, and a default run uses those in by_default. That is a tuple for
    all variants, or a dict with a tuple for some of the keys. The rest follow usual_kernels().

    make torture takes two kinds of repeat over from a default run. The first kind is what repeats
    names: a variant as "KEY", a kernel as "KERNEL", or a single run as "KEY on KERNEL". The second
    is 6.1's run of a variant that also runs on 6.12, unless kept_on_6_1() has the variant.
    """
    def declare(body: Body) -> Body:
        variants = {key: key for key in each} if isinstance(each, list) else each
        bodies: dict[str, Body] = {"": body}
        if variants:
            bodies = {key: functools.partial(call_with, body, value)
                      for key, value in variants.items()}
        chosen = dict.fromkeys(bodies, by_default) if isinstance(by_default, tuple) else by_default
        for key in chosen or {}:
            assert key in bodies, f"{body.__name__} has no variant {key}"
        for word in repeats:
            assert any(word in run_names(key, kernel) for key in bodies for kernel in kernels), \
                f"{body.__name__} has no run called {word}"
        kept = kept_on_6_1(body.__module__, next(iter(bodies)), by_default)
        for key, call in bodies.items():
            name = f"{body.__name__}.{key}" if variants else body.__name__
            default = (chosen or {}).get(key, usual_kernels(body.__module__, kernels))
            assert name not in CASES, f"two cases are called {name}"
            assert set(default) <= set(kernels), f"{name} cannot run on all of {default}"
            repeated = tuple(kernel for kernel in default
                             if run_names(key, kernel).intersection(repeats) or
                             (kernel == "6.1" and "6.12" in default and key not in kept))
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


def run_names(key: str, kernel: str) -> set[str]:
    """The ways in which repeats can name one variant's run on one kernel."""
    return {key, kernel, f"{key} on {kernel}"}


def kept_on_6_1(module: str, first: str, by_default: Defaults) -> set[str]:
    """The variants that a default run plays on 6.1 as well as on 6.12.

    They are the first variant, and those that a dict by_default names. A file that sets
    REPEATS_ON_6_1 keeps the first variant only of a case that has a tuple by_default.
    """
    named = set(by_default) if isinstance(by_default, dict) else set()
    whole_file = getattr(sys.modules[module], "REPEATS_ON_6_1", False)
    return named if whole_file and not isinstance(by_default, tuple) else {first, *named}


def call_with(body: Body, value: Any, rig: Any) -> None:
    body(rig, value)


def discover(modules: list[str]) -> list[Case]:
    for module in modules:
        importlib.import_module(module)
    return [found for found in CASES.values() if found.module in modules]
