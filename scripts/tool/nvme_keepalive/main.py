# SPDX-License-Identifier: GPL-2.0
"""Show what the nvme-keepalive module is doing, and whether it is enough."""

from __future__ import annotations

import argparse
import os
import re
import signal
from typing import Any, Callable

from .check import check
from .output import complain
from .probe import probe
from .status import status
from .sysfs import LOAD_IT, MODULE, NOT_LOADED
from .watch import watch

LONGEST_LIMIT = 86400


def controller_name(text: str) -> str:
    if not re.fullmatch(r"nvme[0-9]+", name := os.path.basename(text.rstrip("/"))):
        raise argparse.ArgumentTypeError(f"{text!r} is not a controller, such as /dev/nvme0")
    return name


def duration_ms(text: str) -> int:
    found = re.fullmatch(r"([0-9]+(?:\.[0-9]+)?) ?s?", text.strip().lower())
    if not found or not 1 <= float(found[1]) <= LONGEST_LIMIT:
        raise argparse.ArgumentTypeError(f"{text!r} is not from 1 to {LONGEST_LIMIT} seconds")
    return round(float(found[1]) * 1000)


def parse(version: str) -> dict[str, Any]:
    def add(run: Callable[..., int], text: str, *formats: str) -> argparse.ArgumentParser:
        command = commands.add_parser(run.__name__, help=text, description=text)
        command.add_argument("-o", "--output-format", type=str.lower, default="normal",
                             choices=["normal", "json", *formats])
        command.set_defaults(run=run)
        return command

    parser = argparse.ArgumentParser(prog="nvme-keepalive", description=__doc__)
    parser.add_argument("--version", action="version", version=f"%(prog)s {version}")
    commands = parser.add_subparsers(title="commands")
    for command in (add(status, "list the controllers (the default)", "prometheus"),
                    add(watch, "print losses and recoveries as they happen"),
                    add(check, "name each hazard on this host, and its remedy")):
        command.add_argument("names", metavar="device", nargs="*", type=controller_name,
                             help="such as /dev/nvme0; by default, all")
    command = add(probe, "measure when a controller times out; this takes its path down")
    command.add_argument("name", metavar="device", type=controller_name, help="such as /dev/nvme0")
    command.add_argument("-y", "--yes", action="store_true", help="do not ask first")
    command.add_argument("--limit", dest="limit_ms", metavar="SECONDS", type=duration_ms,
                         help="how long to wait for an expiry; by default twice the timed wait")
    return vars(parser.parse_args()) or {"run": status, "names": [], "output_format": "normal"}


def needs_module(run: Callable[..., int], arguments: dict[str, Any]) -> bool:
    """An alert must be able to fire because the module is missing."""
    return run is not check and arguments.get("output_format") != "prometheus"


def main(version: str) -> int:
    arguments = parse(version)
    run = arguments.pop("run")
    if "names" in arguments:
        arguments["names"] = list(dict.fromkeys(arguments["names"]))
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    if run is not probe:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    if run in (status, check):
        arguments["version"] = version
    if needs_module(run, arguments) and not MODULE.exists():
        complain(f"{NOT_LOADED}; try: {LOAD_IT}")
        return 1
    try:
        return int(run(**arguments))
    except OSError as error:
        complain(str(error))
        return 1
