# SPDX-License-Identifier: GPL-2.0
"""Runs the cases in /plan.json, and writes KTAP to the second serial port."""

import functools
import gc
import json
import os
import re
import sys
import threading
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any

from .cases import CASES, Case, discover
from .kernel import is_debug_kernel
from .rig import Rig, load_nvme
from .system import KERNEL_TROUBLE, KernelLog, Skip, read, run, sleep, write

KMEMLEAK = "/sys/kernel/debug/kmemleak"
KMEMLEAK_MIN_AGE = 5
# Linux 6.12 keeps the name of a slab cache that a test has kept out of sysfs.
KERNELS_OWN_LEAK = r"kobject_init_and_add\S+\s+sysfs_slab_add"
LOG_LINES = 120


@functools.cache
def plan() -> dict[str, Any]:
    return dict(json.loads(read("/plan.json")))


def say(line: str) -> None:
    with open(plan()["port"], "w") as port:
        print(line, file=port)


def comment(text: str) -> None:
    say("\n".join(f"# {line}" for line in text.splitlines()))


def report_hang(number: int, case: Case, log: KernelLog) -> None:
    comment(f"still running after {case.limit} s")
    for frame in sys._current_frames().values():
        comment("".join(traceback.format_stack(frame, 4)))
    for task in Path("/proc").glob("[0-9]*/task/*"):
        with suppress(OSError):
            if re.search(r"nvme|nka_|blk_", stack := read(task / "stack")):
                comment(f"{read(task / 'comm')}:\n{stack}")
    comment("\n".join(log.lines()[-LOG_LINES:]))
    say(f"not ok {number} {case.name}\n# verdict: hung")
    run("reboot", "-fn")


def run_body(case: Case, rig: Rig) -> None:
    if is_debug_kernel() and "debug" not in case.kernels:
        raise Skip("it needs a kernel without KASAN, lockdep and kmemleak")
    case.body(rig)


def run_case(number: int, case: Case, options: dict[str, Any]) -> None:
    rig = Rig(options)
    watchdog = threading.Timer(case.limit, report_hang, (number, case, rig.log))
    watchdog.start()
    problems, directive = [], ""
    for step in (functools.partial(run_body, case, rig), functools.partial(rig.close)):
        try:
            step()
        except Skip as reason:
            directive = f" # SKIP {reason}"
        except Exception:
            problems.append(traceback.format_exc(-4))
    watchdog.cancel()

    for figure in rig.figures:
        comment("figure " + json.dumps(figure))
    lines = rig.log.lines()
    if trouble := rig.log.lines(KERNEL_TROUBLE):
        problems.append("the kernel complained")
        lines = lines[max(0, lines.index(trouble[0]) - 20):][:LOG_LINES]
    if problems:
        comment("\n".join(problems + lines[-LOG_LINES:]))
    say(f"not ok {number} {case.name}" if problems else f"ok {number} {case.name}{directive}")


def leaks() -> str:
    if not os.path.exists(KMEMLEAK):
        return ""
    # An object is reported only once it is old, and unchanged between two scans.
    sleep(KMEMLEAK_MIN_AGE)
    write(KMEMLEAK, "scan")
    write(KMEMLEAK, "scan")
    return "".join(leak for leak in re.split(r"(?=unreferenced object)", read(KMEMLEAK))
                   if not re.search(KERNELS_OWN_LEAK, leak))


def main() -> None:
    log = KernelLog(from_boot=True)
    discover(plan()["modules"])
    # The relay shares the interpreter, and neither of these may hold it up.
    sys.setswitchinterval(0.0002)
    gc.freeze()
    os.environ["DM_DISABLE_UDEV"] = "1"
    run("modprobe", "brd")
    load_nvme()

    say(f"KTAP version 1\n1..{len(plan()['cases'])}")
    for number, name in enumerate(plan()["cases"], 1):
        run_case(number, CASES[name], plan()["options"])
    # Last, so that nothing found late can follow a clean verdict.
    trouble = "\n".join([leaks(), *log.lines(KERNEL_TROUBLE)]).strip()
    comment(trouble[:8000])
    say("# verdict: " + ("warnings or leaks" if trouble else "clean"))


if __name__ == "__main__":
    main()
