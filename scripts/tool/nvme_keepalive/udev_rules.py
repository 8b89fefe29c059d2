# SPDX-License-Identifier: GPL-2.0
"""Finds udev rules that the module's uevents trigger, and that change a controller's timeouts."""

from __future__ import annotations

import re
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Iterator

from . import config_files
from .advice import Hazard, Remedy, run
from .sysfs import CLASS, read_if_there

EARLY, LATE = "00-nvme-keepalive.rules", "99z-nvme-keepalive.rules"
SAVED = "ENV{.NVME_KEEPALIVE_CTRL_LOSS_TMO}"
EVENT = "ENV{NVME_KEEPALIVE}"
TIMEOUTS = ["ctrl_loss_tmo", "fast_io_fail_tmo", "reconnect_delay"]
TERM = re.compile(r'(\w+(?:\{[^}]*\})?)\s*([=!+:-]?=)\s*"([^"]*)"')
INSTALL_OURS = Remedy(f"install the package, or {run('sudo make install-hooks')} in the source",
                      "two more udev rules, which put the operator's value back")
EXEMPT_OUR_EVENTS = Remedy(f'add {EVENT}=="" to that rule, in /etc/udev/rules.d',
                           "a copy there hides later versions of a package's file")

Term = tuple[str, str, str]


def fact(key: str, name: str) -> str | None:
    """Return the value that a udev key has during the module's uevents, or None if unknown."""
    if key == "ENV{NVME_TRTYPE}":
        key = "ATTR{transport}"
    if key.startswith("ATTR{"):
        try:
            return read_if_there(f"{CLASS}/{name}/{key[5:-1]}")
        except OSError:
            return None
    # "loss" stands for any of the module's uevents. NVME_EVENT and NVME_AEN are empty, because only
    # nvme-core's own uevents set them.
    return {"ACTION": "change", "SUBSYSTEM": "nvme", "KERNEL": name, EVENT: "loss",
            "ENV{NVME_EVENT}": "", "ENV{NVME_AEN}": ""}.get(key)


def holds(term: Term, name: str) -> bool | None:
    """Return whether a rule's term matches the module's uevents, or None if that is unknown."""
    key, operator, patterns = term
    if key == "SUBSYSTEMS" and operator == "==":
        return any(fnmatchcase(subsystem, each) for each in patterns.split("|")
                   for subsystem in ("nvme", "nvme-fabrics"))
    if (value := fact(key, name)) is None:
        return None
    return any(fnmatchcase(value, each) for each in patterns.split("|")) == (operator == "==")


def unintended_writes(file: Path, name: str) -> Iterator[tuple[str, str]]:
    """Yield (timeout, value) for each write that the module's uevents trigger by accident.

    A rule that tests NVME_KEEPALIVE is deliberate, and is left out. A term that cannot be evaluated
    is assumed to match, except that a GOTO is followed only if every term is known to match.
    """
    skip_to = None
    for line in config_files.lines(file):
        terms: list[Term] = TERM.findall(line)
        assigned = {key: value for key, operator, value in terms if operator not in ("==", "!=")}
        matches = [term for term in terms if term[1] in ("==", "!=")]
        if skip_to and assigned.get("LABEL") != skip_to:
            continue
        results = [holds(term, name) for term in matches]
        skip_to = assigned.get("GOTO") if all(results) else None
        if False not in results and not any(key == EVENT for key, _, _ in matches):
            for timeout in TIMEOUTS:
                if (value := assigned.get(f"ATTR{{{timeout}}}")) is not None:
                    yield timeout, value
                elif timeout in assigned.get("RUN", ""):
                    yield timeout, "a program's value"


def is_undone_by_mistake(file: Path) -> bool:
    """Return whether the file deliberately turns ctrl_loss_tmo off at the module's uevents.

    99z-nvme-keepalive.rules undoes such a write, because it cannot tell a deliberate write from an
    accidental one. A rule avoids that by clearing the saved value.
    """
    rules = list(config_files.lines(file))
    jumps_by_event = any(EVENT in rule and "GOTO" in rule for rule in rules)
    return any(re.search(r'ATTR\{ctrl_loss_tmo\}\s*=\s*"-', rule) and SAVED not in rule and
               (jumps_by_event or EVENT in rule) and f'{EVENT}==""' not in rule for rule in rules)


class Rules:
    def __init__(self) -> None:
        files = config_files.in_force("udev/rules.d", ".rules")
        self.files = [file for file in files
                      if any(timeout in line for line in config_files.lines(file)
                             for timeout in TIMEOUTS)]
        self.has_ours = {EARLY, LATE} <= {file.name for file in self.files}

    def hazards(self, name: str) -> Iterator[Hazard]:
        for file in self.files:
            if file.name in (EARLY, LATE):
                continue
            is_between_ours = self.has_ours and EARLY < file.name < LATE
            if is_between_ours and is_undone_by_mistake(file):
                yield Hazard("udev_rule", f"{file} turns ctrl_loss_tmo off at the module's "
                             f"uevents, and {LATE} undoes that",
                             [Remedy(f'add {SAVED}="" to that rule',
                                     "that rule then overrides an operator's ctrl_loss_tmo")])
            for timeout, value in dict.fromkeys(unintended_writes(file, name)):
                can_be_undone = timeout == "ctrl_loss_tmo" and value.startswith("-")
                if not (can_be_undone and is_between_ours):
                    yield Hazard("udev_rule", f"{file} writes {ascii(value)} to {timeout} at each "
                                 "of the module's uevents, over what an operator has set",
                                 [INSTALL_OURS if can_be_undone and not self.has_ours
                                  else EXEMPT_OUR_EVENTS])
