# SPDX-License-Identifier: GPL-2.0
"""The guest's side of counting instructions. counter.c counts, and report.py adds up."""

import ctypes
import mmap
import re
from contextlib import contextmanager
from typing import Iterator

from guest.rig import Rig
from guest.system import read

START, STOP = (b"\x0f\x1f\x80NKA" + mark + b"\xc3" for mark in (b"1", b"2"))
OWNERS = ("[nvme_keepalive]", "[__builtin__ftrace]")
LONGEST_FUNCTION = 4096


def busy_ns() -> int:
    """Of the whole guest. In virtual time, a nanosecond that is not idle is one instruction."""
    timers = read("/proc/timer_list")
    [moment] = re.findall(r"now at (\d+)", timers)
    return int(moment) - sum(map(int, re.findall(r"_sleeptime *: (\d+)", timers)))


def own_functions() -> list[tuple[int, int, str]]:
    """Start, end and name. The trampolines through which ftrace calls the module are its own."""
    found = sorted((int(address, 16), name, owner) for address, name, owner in
                   re.findall(r"^(\w+) [tT] (\S+)\t(\S+)$", read("/proc/kallsyms"), re.M))
    ends = [address for address, _, _ in found[1:]] + [1 << 64]
    return [(start, min(end, start + LONGEST_FUNCTION), name)
            for (start, name, owner), end in zip(found, ends) if owner in OWNERS]


def execute(code: bytes) -> None:
    page = mmap.mmap(-1, mmap.PAGESIZE, prot=mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC)
    page.write(code)
    ctypes.CFUNCTYPE(None)(ctypes.addressof(ctypes.c_char.from_buffer(page)))()


class Counter:
    """For the module as it is loaded and hooked now."""

    def __init__(self, rig: Rig) -> None:
        self.rig = rig
        self.functions = own_functions()

    @contextmanager
    def window(self) -> Iterator[int]:
        """Gives the number by which a cell refers to the count."""
        number = sum(name == "functions" for name, _ in self.rig.figures)
        self.rig.figure("functions", self.functions)
        execute(START)
        yield number
        execute(STOP)
