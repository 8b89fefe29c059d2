#!/usr/bin/python3 -B
# SPDX-License-Identifier: GPL-2.0
"""Measure the module beside the stock driver, in virtual time, and print Markdown tables."""

import argparse
import subprocess
import sys
from pathlib import Path


def build_counter(scripts: Path) -> Path:
    plugin = scripts.parent / "build/counter.so"
    plugin.parent.mkdir(exist_ok=True)
    subprocess.run(["gcc", "-O2", "-Wall", "-Werror", "-shared", "-fPIC", "-o", plugin,
                    scripts / "bench/counter.c"], check=True)
    return plugin


def main() -> None:
    scripts = Path(__file__).resolve().parents[1]
    sys.path[:1] = [str(scripts / "vm"), str(scripts)]
    from bench.report import Report
    from bench.tables import PLOT
    from guest.cases import STOCK
    from machine import Result
    from schedule import run_cases, select

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="benchmarks; wildcards work")
    parser.add_argument("-k", "--kernel", choices=STOCK, default=STOCK[-1])
    args = parser.parse_args()
    cases = select("bench", "measure_", args.names)
    results: dict[str, Result] = {}

    def collect(result: Result) -> None:
        results[result.name] = result
        print(f"{len(results)}/{len(cases)} {result.name} ({result.seconds:.0f} s)",
              file=sys.stderr, flush=True)

    run_cases(cases, [args.kernel], {"plugin": str(build_counter(scripts))}, collect)
    report = Report()
    for case in cases:
        if results[case.name].passed:
            report.add(results[case.name].figures)
    print(f"\nLinux {args.kernel}", *report.markdown(), sep="\n")
    if report.profiles:
        print("\nThe functions behind the counts:\n", *report.profiles, sep="\n- ")
    if PLOT in report.tables:
        picture = scripts.parent / "build/scale.png"
        report.plot(picture)
        print(f"\nThe plot of cost against the number of controllers is in {picture}")
    for result in results.values():
        result.exit_if_failed()


if __name__ == "__main__":
    main()
