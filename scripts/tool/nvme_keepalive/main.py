# SPDX-License-Identifier: GPL-2.0
"""Show what the nvme-keepalive module is doing, and whether it is enough."""

from __future__ import annotations

import argparse
import os
import re
import signal
from importlib import import_module
from typing import Any

from .output import complain
from .sysfs import LOAD_IT, MODULE, NOT_LOADED

# A command is the function of the same name in the module of the same name, except for these.
MODULE_OF_COMMAND = {"disable": "enable", "refresh": "enable"}
LONGEST_LIMIT = 86400
SETTLE_TIMEOUT_MS = 120000
UNITS_MS = {**dict.fromkeys(["ms", "msec"], 1),
            **dict.fromkeys(["", "s", "sec", "second", "seconds"], 1000),
            **dict.fromkeys(["m", "min", "minute", "minutes"], 60000),
            **dict.fromkeys(["h", "hr", "hour", "hours"], 3600000)}
SPAN_PART = re.compile(r"([0-9]{1,12}(?:\.[0-9]+)?|\.[0-9]+)(?![0-9.]) *([a-z]*) *")


def controller_name(text: str) -> str:
    if not re.fullmatch(r"nvme[0-9]+", name := os.path.basename(text.rstrip("/"))):
        raise argparse.ArgumentTypeError(f"{text!r} is not a controller, such as /dev/nvme0")
    return name


def kernel_release(text: str) -> str:
    if not re.fullmatch(r"[0-9][\w.+~-]*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a kernel release, as uname -r prints")
    return text


def time_span_ms(text: str) -> int:
    """Parse a time span in systemd's syntax, such as 90, 90s, 1.5min or "1min 30s"."""
    typed = text.strip().lower()
    parts = SPAN_PART.findall(typed)
    if (not parts or SPAN_PART.sub("", typed) or any(unit not in UNITS_MS for _, unit in parts) or
            not all(unit for _, unit in parts[:-1])):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time in seconds, such as 30 or 2min")
    return round(sum(float(number) * UNITS_MS[unit] for number, unit in parts))


def duration_ms(text: str) -> int:
    try:
        if 1000 <= (span_ms := time_span_ms(text)) <= 1000 * LONGEST_LIMIT:
            return span_ms
    except argparse.ArgumentTypeError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not from 1 to {LONGEST_LIMIT} seconds")


def timeout_ms(text: str) -> int | None:
    return None if text.strip().lower() == "infinity" else time_span_ms(text)


def parse(version: str) -> dict[str, Any]:
    def add(name: str, text: str, *formats: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=text, description=text)
        if formats:
            command.add_argument("-o", "--output-format", type=str.lower, default="normal",
                                 choices=["normal", *formats])
        command.set_defaults(command=name)
        return command

    def with_devices(command: argparse.ArgumentParser) -> argparse.ArgumentParser:
        command.add_argument("names", metavar="device", nargs="*", type=controller_name,
                             help="such as /dev/nvme0; by default, all")
        return command

    parser = argparse.ArgumentParser(prog="nvme-keepalive", description=__doc__)
    parser.add_argument("--version", action="version", version=f"%(prog)s {version}")
    commands = parser.add_subparsers(title="commands")
    with_devices(add("status", "list the controllers (the default)", "json", "prometheus"))
    with_devices(add("watch", "print losses and recoveries as they happen", "json"))
    with_devices(add("check", "name each hazard on this host, and its remedy", "json"))

    command = add("probe", "measure when a controller times out; this takes its path down", "json")
    command.add_argument("name", metavar="device", type=controller_name, help="such as /dev/nvme0")
    command.add_argument("-y", "--yes", action="store_true", help="do not ask first")
    command.add_argument("--limit", dest="limit_ms", metavar="SECONDS", type=duration_ms,
                         help="how long to wait for an expiry; by default twice the timed wait")

    command = with_devices(add("settle", "return when no recovery wait is in progress"))
    command.add_argument("-t", "--timeout", dest="timeout_ms", metavar="SECONDS", type=timeout_ms,
                         default=SETTLE_TIMEOUT_MS,
                         help="give up after that long: by default 120; 0 only looks, and "
                              "infinity never gives up")
    command.add_argument("--previous-boot", action="store_true",
                         help="also wait out the writes that the previous boot may have left in "
                              "the fabric")
    command.add_argument("--previous-wait", dest="at_least_ms", metavar="SECONDS",
                         type=duration_ms, default=0,
                         help="the same, if the previous boot's wait_ms was as long as that")

    command = add("enable", "load the module at every boot, before the first write")
    command.add_argument("--now", action="store_true", help="also load it now")
    add("disable", "undo enable; the module stays loaded until the next boot")
    command = add("refresh", "bring a kernel's initramfs up to date; installers call this")
    command.add_argument("release", type=kernel_release, help="as uname -r prints it")
    default = {"command": "status", "names": [], "output_format": "normal"}
    return vars(parser.parse_args()) or default


def needs_module(command: str, arguments: dict[str, Any]) -> bool:
    """Return whether the command should refuse to run without the module.

    Prometheus output is exempt, so that an alert can fire because the module is missing.
    """
    return command in ("status", "watch", "probe") and arguments["output_format"] != "prometheus"


def main(version: str) -> int:
    arguments = parse(version)
    command = arguments.pop("command")
    # Import only this command, because imports take most of the tool's time.
    module = import_module(f".{MODULE_OF_COMMAND.get(command, command)}", __package__)
    if "names" in arguments:
        arguments["names"] = list(dict.fromkeys(arguments["names"]))
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    if command != "probe":
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    if command in ("status", "check"):
        arguments["version"] = version
    if needs_module(command, arguments) and not MODULE.exists():
        complain(f"{NOT_LOADED}; try: {LOAD_IT}")
        return 1
    try:
        return int(getattr(module, command)(**arguments))
    except OSError as error:
        complain(str(error))
        return 1
