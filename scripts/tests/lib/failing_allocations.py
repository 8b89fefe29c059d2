# SPDX-License-Identifier: GPL-2.0
"""Makes the module's allocations fail."""

import re
from pathlib import Path

from guest.kernel import need_option
from guest.system import read, write

FAILSLAB = Path("/sys/kernel/debug/failslab")


def extent(function, module=""):
    symbols = sorted((int(address, 16), name) for address, name in
                     re.findall(rf"(\w+) [tT] (\S+){module}\n", read("/proc/kallsyms") + "\n"))
    index = [name for _, name in symbols].index(function)
    return hex(symbols[index][0]), hex(symbols[index + 1][0])


def fail_allocations_in(rig, function, times, percent=100):
    """With None for the function, anywhere in the module."""
    need_option("FAILSLAB", "FAULT_INJECTION_STACKTRACE_FILTER")
    if function:
        start, end = extent(function, r"\t\[nvme_keepalive\]")
    else:
        own = re.findall(r"(\w+) [tT] \S+\t\[nvme_keepalive\]", read("/proc/kallsyms"))
        start, end = "0x" + min(own), "0x" + max(own)
    # NVMe/TCP can send from within the module's submit_bio(), and stalls if that finds no memory.
    spared = (0, 0) if function else extent("tcp_sendmsg_locked")
    for name, value in {"require-start": start, "require-end": end, "ignore-gfp-wait": "N",
                        "reject-start": spared[0], "reject-end": spared[1],
                        "verbose": 0, "times": times, "probability": percent}.items():
        write(FAILSLAB / name, value)
    rig.before_delete.callback(write, FAILSLAB / "probability", 0)
