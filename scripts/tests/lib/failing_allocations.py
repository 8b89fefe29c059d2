# SPDX-License-Identifier: GPL-2.0
"""Makes the module's allocations fail."""

import re
from pathlib import Path

from guest.kernel import need_option
from guest.system import run, write

FAILSLAB = Path("/sys/kernel/debug/failslab")


def kernel_extent(function):
    """Where the function and the next symbol begin. The kernel lists its own symbols in order."""
    lines = run("grep", "-m1", "-A1", f" [tT] {function}$", "/proc/kallsyms").splitlines()
    start, end = ("0x" + line.split()[0] for line in lines)
    assert start < end, lines
    return start, end


def module_extent(function):
    """The same for a function of the module or, with None, for all of the module's code."""
    lines = run("grep", "-F", "[nvme_keepalive]", "/proc/kallsyms")
    symbols = sorted(re.findall(r"^(\w+) [tT] (\S+)", lines, re.MULTILINE))
    first = [name for _, name in symbols].index(function) if function else 0
    return "0x" + symbols[first][0], "0x" + symbols[first + 1 if function else -1][0]


def fail_allocations_in(rig, function, times, percent=100):
    """With None for the function, anywhere in the module."""
    need_option("FAILSLAB", "FAULT_INJECTION_STACKTRACE_FILTER")
    start, end = module_extent(function)
    # NVMe/TCP can send from within the module's submit_bio(), and stalls if that finds no memory.
    spared = (0, 0) if function else kernel_extent("tcp_sendmsg_locked")
    for name, value in {"require-start": start, "require-end": end, "ignore-gfp-wait": "N",
                        "reject-start": spared[0], "reject-end": spared[1],
                        "verbose": 0, "times": times, "probability": percent}.items():
        write(FAILSLAB / name, value)
    rig.before_delete.callback(write, FAILSLAB / "probability", 0)
