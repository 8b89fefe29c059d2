#!/usr/bin/python3 -B
# SPDX-License-Identifier: GPL-2.0
"""Show the module at work on a stock kernel, and draw what happened."""

import argparse
import sys
from pathlib import Path
from typing import Any


def main() -> None:
    scripts = Path(__file__).resolve().parents[1]
    sys.path[:1] = [str(scripts / "vm"), str(scripts)]
    from demo.timeline import draw
    from guest.cases import STOCK, discover
    from machine import Machine, Result

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-k", "--kernel", choices=STOCK, default=STOCK[-1])
    kernel = parser.parse_args().kernel
    timelines: dict[str, Any] = {}

    def show(scene: Result) -> None:
        scene.exit_if_failed()
        title = scene.name.replace("_", " ").capitalize()
        print(f"\n=== {title} ===\n")
        for kind, value in scene.figures:
            if kind == "say":
                print(value, flush=True)
            else:
                timelines[title] = value

    print(f"Building for Debian's {kernel} kernel, and booting it in virtual time.", flush=True)
    Machine(kernel).run(discover(["demo.scenes"]), {}, show)
    picture = scripts.parent / "build/timeline.png"
    draw(timelines, picture)
    print(f"\nThe timeline of these runs is in {picture}")


if __name__ == "__main__":
    main()
