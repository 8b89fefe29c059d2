# SPDX-License-Identifier: GPL-2.0
"""What the guest's kernel can do. Cases ask this, and never for its name."""

import functools
import json
from contextlib import contextmanager
from pathlib import Path
from typing import Callable, Iterator

from .system import TRACING, Skip, attempt, read, run, write

CHECKERS = ["KASAN", "PROVE_LOCKING", "DEBUG_KMEMLEAK"]


@functools.cache
def config() -> dict[str, str]:
    return dict(json.loads(read("/config.json")))


def need_option(*names: str) -> None:
    for name in names:
        if name not in config():
            raise Skip(f"this kernel lacks CONFIG_{name}")


def need_unloadable(name: str) -> None:
    need_option(name)
    if config()[name] != "m":
        raise Skip(f"CONFIG_{name} is built in, and this needs it as a module")


def need_module(name: str, *parameters: str) -> None:
    if attempt("modprobe", name, *parameters).returncode:
        raise Skip(f"this kernel has no {name}")


@functools.cache
def has_symbol(name: str) -> bool:
    """For symbols of the kernel itself, because the answer is kept."""
    return not attempt("grep", "-qwF", name, "/proc/kallsyms").returncode


def freeze_function() -> str:
    """The one that a scan calls, and the module hooks."""
    newer = "blk_mq_freeze_queue_nomemsave"
    return newer if has_symbol(newer) else "blk_mq_freeze_queue"


@contextmanager
def calls_to(function: str) -> Iterator[Callable[[], int]]:
    """Gives a function that counts the calls so far."""
    need_option("KPROBE_EVENTS")
    write(TRACING / "kprobe_events", f"p:counted {function}")
    write(TRACING / "events/kprobes/enable", 1)
    try:
        yield lambda: int(read(TRACING / "kprobe_profile").split()[1])
    finally:
        write(TRACING / "events/kprobes/enable", 0)
        write(TRACING / "kprobe_events", "")


def calls(module: str, function: str) -> bool:
    file = Path(run("modprobe", "--show-depends", module).split()[-1])
    return f"\0{function}\0".encode() in file.read_bytes()


def is_debug_kernel() -> bool:
    return any(name in config() for name in CHECKERS)
