#!/usr/bin/python3 -B
# SPDX-License-Identifier: GPL-2.0
"""Measure the module beside the stock driver, in virtual time, and print a Markdown table."""

import argparse
import sys
from pathlib import Path


def main() -> None:
    scripts = Path(__file__).resolve().parents[1]
    sys.path[:1] = [str(scripts / "vm"), str(scripts)]
    from guest.cases import STOCK
    from machine import Result
    from schedule import run_cases, select

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="benchmarks; wildcards work")
    parser.add_argument("-k", "--kernel", choices=STOCK, default=STOCK[-1])
    args = parser.parse_args()
    cases = select("bench", "measures", args.names)
    results: dict[str, Result] = {}

    def collect(result: Result) -> None:
        result.exit_if_failed()
        results[result.name] = result
        print(f"{len(results)}/{len(cases)} {result.name}", file=sys.stderr, flush=True)

    run_cases(cases, [args.kernel], {}, collect)
    print(f"\n| Linux {args.kernel} | Stock | Module |\n|---|--:|--:|")
    for case in cases:
        for what, (stock, module) in results[case.name].figures:
            print(f"| {what} | {stock} | {module} |")


if __name__ == "__main__":
    main()
