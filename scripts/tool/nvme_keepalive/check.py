# SPDX-License-Identifier: GPL-2.0
"""The check command."""

from __future__ import annotations

import json
import textwrap

from .controllers import findings
from .hazards import Hazard, Host, is_discovery, unprotected
from .output import complain
from .suggestions import Suggestion, suggestions
from .sysfs import CLASS, LOAD_IT, MODULE, NOT_LOADED

Found = list[tuple[str, Hazard]]
Suggested = list[tuple[str, Suggestion]]
RULES_FILE = "/etc/udev/rules.d/71-nvme-keepalive.rules"


def look(names: list[str]) -> tuple[Found, Suggested, int, bool]:
    """Also returns how many controllers there are, and whether all could be read."""
    host, found, count, complete = Host(), [], 0, True
    suggested: Suggested = []
    for name, ctrl, problem, is_unprotected in findings(names):
        count += bool(ctrl or is_unprotected)
        if is_unprotected and not is_discovery(name):
            found.append((name, unprotected(problem, "see dmesg") if MODULE.exists() else
                          unprotected(NOT_LOADED, LOAD_IT)))
        elif problem and not is_unprotected:
            complain(f"{name}: {problem}")
            complete = False
        if ctrl:
            found += [(name, hazard) for hazard in host.hazards(ctrl)]
            suggested += [(name, suggestion) for suggestion in suggestions(ctrl)]
    if not MODULE.exists() and not found:
        found.append(("", unprotected(NOT_LOADED, LOAD_IT)))
    return sorted(found, key=lambda pair: not pair[1].endangers_data), suggested, count, complete


def print_grouped(found: Found) -> None:
    groups: dict[tuple[bool, str, str], list[str]] = {}
    for name, hazard in found:
        groups.setdefault((hazard.endangers_data, hazard.problem, hazard.remedy), []).append(name)
    for (endangers_data, problem, remedy), names in groups.items():
        print(textwrap.fill(" ".join(dict.fromkeys(names)) or "this host", 100,
                            initial_indent="DANGER: " if endangers_data else "warning: ",
                            subsequent_indent="  "))
        print(f"  {problem}\n  remedy: {remedy}")
    if any(name for name, _ in found):
        print(f"The module's settings are files in {CLASS}/nvmeN/keepalive/.")


def print_suggestions(suggested: Suggested) -> None:
    groups: dict[Suggestion, list[str]] = {}
    for name, suggestion in suggested:
        groups.setdefault(suggestion, []).append(name)
    for suggestion, names in groups.items():
        print(textwrap.fill(" ".join(names), 100, initial_indent="note: ", subsequent_indent="  "))
        for text in (suggestion.reason,
                     f"by writing 1 to {suggestion.kind}, you assert that {suggestion.assertion}"):
            print(textwrap.fill(text, 100, initial_indent="  ", subsequent_indent="  "))
        if suggestion.udev_rule:
            print(f"  to make it last, add this line to {RULES_FILE}:\n  {suggestion.udev_rule}")


def as_json(pairs: Found | Suggested) -> list[dict[str, object]]:
    return [{"name": name or None, **entry._asdict()} for name, entry in pairs]


def check(names: list[str], output_format: str, version: str) -> int:
    found, suggested, count, complete = look(names)
    if output_format == "json":
        print(json.dumps({"checked": count, "hazards": as_json(found),
                          "suggestions": as_json(suggested)}, indent=2))
    elif found or complete:
        if not found:
            print(f"No hazards in {count} fabrics controller(s).")
        print_grouped(found)
        print_suggestions(suggested)
    return int(not complete or any(hazard.endangers_data for _, hazard in found))
