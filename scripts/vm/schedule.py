# SPDX-License-Identifier: GPL-2.0
"""Picks cases by name, and spreads them over guests and CPUs."""

import fnmatch
import os
import sys
import tempfile
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, Callable

from guest.cases import HOST, STOCK, WITH_RT, Case, discover
from guest.system import Skip
from initramfs import TOP
from machine import SILENCE_LIMIT, Machine, Report, Result

CASES_PER_GUEST = 450
# Not the lowest priority, or a guest could starve for longer than SILENCE_LIMIT.
BACKGROUND_NICE = 10
SLOWEST_FIRST = ["debug", "6.12", "6.1", "6.12-rt", HOST]


def guests(cases: list[Case], kernel: str) -> list[list[Case]]:
    """Shares one kernel's cases out among guests."""
    groups = []
    for real_time in (True, False):
        shared = [case for case in cases if not case.guest and case.real_time == real_time]
        count = -(-len(shared) // CASES_PER_GUEST)
        groups += [shared[first::count] for first in range(count)]
    # A boot is dear, and what the last cases of a guest leave behind troubles nobody. But
    # lockdep, which any other kernel may have, finds a cycle between the loop and RDMA targets.
    with_room = list(groups) if kernel in STOCK else []
    for name in dict.fromkeys(case.guest for case in cases if case.guest):
        named = [case for case in cases if case.guest == name]
        fitting = [group for group in with_room if group[0].real_time == named[0].real_time]
        if fitting and name != named[0].name and not named[0].patches_code:
            with_room.remove(fitting[-1])
            fitting[-1].extend(named)
        else:
            groups.append(named)
    return sorted(groups, key=len, reverse=True)


def runs_on(case: Case, kernel: str, by_default: bool = False) -> bool:
    """The project's own kernels share the work. Any other runs it all, and skips what it must."""
    if kernel not in (*WITH_RT, HOST):
        return HOST not in case.kernels
    return kernel in (case.by_default if by_default else case.kernels)


def run_on_host(case: Case, report: Report) -> None:
    """For what needs no module loaded. The body gets a scratch folder instead of a rig."""
    result, started = Result(HOST, case.name, True), time.monotonic()
    try:
        with tempfile.TemporaryDirectory() as scratch:
            case.body(Path(scratch))
    except Skip as reason:
        result.skipped = str(reason)
    except (Exception, SystemExit):
        result.passed, result.notes = False, traceback.format_exc().splitlines()
    result.seconds = time.monotonic() - started
    report(result)


def run_cases(cases: list[Case], kernels: list[str], options: dict[str, Any], report: Report,
              silence_limit: float = SILENCE_LIMIT, by_default: bool = False) -> None:
    def run_in_guest(kernel: str, group: list[Case]) -> None:
        Machine.built(kernel).run(group, options, report, silence_limit)

    work: list[Callable[[], None]] = []
    real_time_work: list[Callable[[], None]] = []
    for kernel in kernels or SLOWEST_FIRST:
        wanted = [case for case in cases if runs_on(case, kernel, by_default)]
        if kernel == HOST:
            work += [partial(run_on_host, case, report) for case in wanted]
        elif wanted:
            for group in guests(wanted, kernel):
                jobs = real_time_work if group[0].real_time else work
                jobs.append(partial(run_in_guest, kernel, group))
    # A guest in real time needs CPUs at once, but often sleeps. Nothing else minds a delay, so the
    # other work runs at a low priority, and uses the time that is left.
    cpus = len(os.sched_getaffinity(0))
    with (ThreadPoolExecutor(max(1, cpus // 2)) as urgent,
          ThreadPoolExecutor(cpus, initializer=os.nice, initargs=(BACKGROUND_NICE,)) as patient):
        started = [urgent.submit(job) for job in real_time_work]
        for done in started + [patient.submit(job) for job in work]:
            done.result()


def select(package: str, prefix: str, patterns: list[str]) -> list[Case]:
    files = sorted((TOP / "scripts" / package).rglob(f"{prefix}*.py"), key=lambda file: file.name)
    cases = discover([".".join(file.relative_to(TOP / "scripts").with_suffix("").parts)
                      for file in files])

    def matches(case: Case, pattern: str) -> bool:
        *folders, file = case.module.split(".")[1:]
        names = (case.name, case.name.split(".")[0], file, *(f"{name}/" for name in folders))
        return any(fnmatch.fnmatch(name, pattern) for name in names)

    for pattern in patterns:
        if not any(matches(case, pattern) for case in cases):
            sys.exit(f"no test is called {pattern}")
    return [case for case in cases
            if not patterns or any(matches(case, pattern) for pattern in patterns)]
