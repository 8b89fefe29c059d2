#!/usr/bin/python3 -B
# SPDX-License-Identifier: GPL-2.0
"""Check that each source file of the module uses only the files that Kbuild lists before it."""

import argparse
import os
import subprocess
import sys
from pathlib import Path
from typing import Iterator

# main.c defines the trace events, and any file may fire them.
TRACE_SYMBOLS = ("__tracepoint_", "__traceiter_", "__SCT__tp_func_", "__SCK__tp_func_")


def symbols(file: Path, which: str) -> list[str]:
    return subprocess.run(["nm", "--extern-only", "--just-symbols", which, file], check=True,
                          stdout=subprocess.PIPE, text=True).stdout.split()


def violations(objects: list[Path]) -> Iterator[str]:
    top = os.path.commonpath(objects)
    sources = [file.relative_to(top).with_suffix(".c") for file in objects]
    defined_in = {symbol: place for place, file in enumerate(objects)
                  for symbol in symbols(file, "--defined-only")
                  if not symbol.startswith(TRACE_SYMBOLS)}
    for place, file in enumerate(objects):
        for symbol in symbols(file, "--undefined-only"):
            if defined_in.get(symbol, place) > place:
                yield (f"{sources[place]} uses {symbol} of {sources[defined_in[symbol]]}, "
                       "which Kbuild lists later")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path, help="the folder in which the module has been built")
    build = parser.parse_args().build.resolve()
    # kbuild writes the module's objects to this file, in the order of Kbuild.
    objects = [build / name for name in (build / "nvme-keepalive.mod").read_text().split()]
    found = list(violations(objects))
    for line in found:
        print(line)
    return bool(found)


if __name__ == "__main__":
    sys.exit(main())
