#!/usr/bin/python3 -B
# SPDX-License-Identifier: GPL-2.0
"""Take a Debian host through the life of the package, against a target in a second guest."""

import argparse
import fnmatch
import importlib
import os
import shutil
import signal
import sys
import tempfile
import time
import traceback
from pathlib import Path

TOP = Path(__file__).resolve().parents[2]
sys.path[:0] = [str(TOP / "scripts"), str(TOP / "scripts/vm")]

from host.steps import STEPS, Skip, Step  # noqa: E402
from host.testbed import Testbed  # noqa: E402

LOGS = TOP / "build/host-test"


def chosen_steps(patterns: list[str]) -> list[Step]:
    """Return the matching tests, and the earlier steps that change the installed system."""
    wanted = [step for step in STEPS
              if any(fnmatch.fnmatch(step.name, pattern) for pattern in patterns or ["*"])]
    if not wanted:
        sys.exit(f"no test is called {' or '.join(patterns)}")
    return [step for step in STEPS[:STEPS.index(wanted[-1]) + 1]
            if step in wanted or step.changes_the_system]


def run_steps(testbed: Testbed, steps: list[Step]) -> int:
    passed = failed = 0
    for number, step in enumerate(steps, 1):
        print(f"[{number}/{len(steps)}] {step.name} ...", flush=True)
        began = time.monotonic()
        try:
            step.body(testbed)
            assert not any(guest.kernel_trouble() for guest in testbed.guests.values())
        except Skip as reason:
            print(f"skip {step.name} ({reason})", flush=True)
        except Exception:
            failed += 1
            print(f"FAIL {step.name}\n{traceback.format_exc()}", flush=True)
            if step.changes_the_system:
                print(f"The other {len(steps) - number} tests build on that, and were not run.")
                break
            if host := testbed.guests.pop("host", None):
                host.power_off()
        else:
            passed += 1
            print(f"ok   {step.name} ({time.monotonic() - began:.0f} s)", flush=True)
    print(f"The consoles are in {LOGS}.\n{passed} passed, {failed} failed")
    return 1 if failed or not passed else 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("package", type=Path, help="the .deb to test")
    parser.add_argument("rpm", type=Path, help="the RPM to test")
    parser.add_argument("names", nargs="*", help="tests; wildcards work")
    args = parser.parse_args()
    importlib.import_module("tests.host.life_of_the_package")
    steps = chosen_steps(args.names)
    if os.geteuid():
        os.execvp("sudo", ["sudo", *sys.argv])

    os.environ["PATH"] = "/usr/bin:/usr/sbin:/bin:/sbin"
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    LOGS.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="nvme-keepalive.", dir="/var/tmp") as scratch:
        testbed = Testbed(Path(scratch), args.package.resolve(), args.rpm.resolve())
        try:
            testbed.system.create()
            return run_steps(testbed, steps)
        finally:
            for guest in testbed.guests.values():
                guest.power_off()
            owner = TOP.stat()
            for file in [LOGS, *(shutil.copy(log, LOGS) for log in Path(scratch).glob("*.log"))]:
                os.chown(file, owner.st_uid, owner.st_gid)


if __name__ == "__main__":
    sys.exit(main())
