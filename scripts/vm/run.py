#!/usr/bin/python3 -B
# SPDX-License-Identifier: GPL-2.0
"""Run the tests in virtual machines."""

import argparse
import sys
import threading
from pathlib import Path

from guest.cases import HOST, WITH_RT, Case
from initramfs import TOP
from machine import SILENCE_LIMIT, Result
from schedule import run_cases, runs_on, select

ARM64 = "6.12-arm64"
OWN_KERNELS = (*WITH_RT, ARM64, HOST)


def listing(case: Case, kernels: list[str], by_default: bool) -> str:
    """Where the case would run with these arguments, and where else -k can send it."""
    runs = [kernel for kernel in kernels or (*WITH_RT, HOST) if runs_on(case, kernel, by_default)]
    others = [kernel for kernel in OWN_KERNELS if runs_on(case, kernel) and kernel not in runs]
    on_request = f"; on request: {', '.join(others)}" if others else ""
    return f"{case.name} ({', '.join(runs) or 'not run'}{on_request})"


def for_torture(cases: list[Case]) -> list[Case]:
    """The stress tests, each in a guest of its own, and the repeats that make test leaves out."""
    stress = [case for case in cases if case.module.endswith(".test_stress")]
    return [*(case._replace(guest=case.name) for case in stress),
            *(case._replace(kernels=case.repeats_on) for case in cases
              if case.repeats_on and case not in stress)]


class Tally:
    def __init__(self, verbose: bool) -> None:
        self.verbose = verbose
        self.lock = threading.Lock()
        self.results: list[Result] = []

    def report(self, result: Result) -> None:
        word = "FAIL" if not result.passed else "skip" if result.skipped else "ok"
        lines = [f"{word:4} {result.kernel:7} {result.name} "
                 f"({result.skipped or f'{result.seconds:.1f} s'})"]
        if self.verbose or not result.passed:
            lines += [f"       {name}: {value}" for name, value in result.figures]
        if not result.passed:
            lines += [f"       {note}" for note in result.notes]
        with self.lock:
            self.results.append(result)
            print("\n".join(lines), flush=True)

    def close(self) -> int:
        failed = [result for result in self.results if not result.passed]
        skipped = sum(result.passed and bool(result.skipped) for result in self.results)
        passed = len(self.results) - len(failed) - skipped
        for result in failed:
            print(f"failed: {result.kernel} {result.name}")
        if skipped:
            print(f"{skipped} skipped")
        print(f"{passed} passed, {len(failed)} failed")
        return 1 if failed or not passed else 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*",
                        help="tests, test files or folders such as hold/; wildcards work")
    parser.add_argument("-k", "--kernel", action="append", default=[], choices=OWN_KERNELS)
    parser.add_argument("--kdir", type=lambda text: str(Path(text).expanduser().resolve()),
                        action="append", dest="kernel", metavar="DIR",
                        help="a kernel that you have built, or the headers of an installed one")
    parser.add_argument("-v", "--verbose", action="store_true", help="show what tests measured")
    parser.add_argument("--list", action="store_true",
                        help="run nothing, but show where each test would run, and where it could")
    parser.add_argument("--torture", action="store_true",
                        help="the long versions of the stress tests, and repeats of other tests")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--module", help="test this file instead of a fresh build")
    args = parser.parse_args()

    sys.path.insert(0, str(TOP / "scripts"))
    cases = select("tests", "test_", args.names)
    if args.torture:
        cases = for_torture(cases)
        if not cases:
            sys.exit("none of these tests is a stress test or has a repeat")
    by_default = not (args.names or args.kernel or args.torture)
    if args.list:
        print("\n".join(listing(case, args.kernel, by_default) for case in cases))
        return 0

    tally = Tally(args.verbose or args.torture)
    if args.torture:
        print(f"seed {args.seed}", flush=True)
    options = {"torture": args.torture, "seed": args.seed, "module": args.module}
    run_cases(cases, args.kernel, options, tally.report, SILENCE_LIMIT * (8 if args.torture else 1),
              by_default)
    return tally.close()


if __name__ == "__main__":
    sys.exit(main())
