# SPDX-License-Identifier: GPL-2.0
"""The check command, which lists this host's hazards and their remedies."""

from __future__ import annotations

import json
import textwrap

from .advice import Hazard, Remedy
from .controllers import findings, is_discovery
from .hazards import Host, not_loaded, not_working, of_the_versions
from .next_boot import of_the_next_boot
from .output import complain
from .suggestions import Suggestion, suggestions
from .sysfs import CLASS, MODULE
from .udev_rules import Rules
from .versions import versions

Found = list[tuple[str, Hazard]]
Suggested = list[tuple[str, Suggestion]]
RULES_FILE = "/etc/udev/rules.d/71-nvme-keepalive.rules"


def look(names: list[str], version: str) -> tuple[Found, Suggested, int, bool]:
    """Examine the named controllers, or all controllers and the next boot if `names` is empty.

    Returns the hazards (those that endanger data first), the suggestions, the number of fabrics
    controllers, and whether every controller could be read. Each hazard comes with its controller's
    name, or with "" if the hazard is the host's.
    """
    examined = list(findings(names))
    host, count, complete = Host([each.ctrl for each in examined if each.ctrl]), 0, True
    found = [("", hazard) for hazard in of_the_versions(versions(version))]
    rules = Rules()
    suggested: Suggested = []
    for finding in examined:
        name, ctrl, problem, is_unprotected = finding
        count += bool(ctrl or is_unprotected)
        if is_unprotected and not is_discovery(name):
            found.append((name, not_working(finding)))
        elif problem and not is_unprotected:
            complain(f"{name}: {problem}")
            complete = False
        if ctrl:
            found += [(name, hazard) for hazard in [*host.hazards(ctrl), *rules.hazards(name)]]
            suggested += [(name, suggestion) for suggestion in suggestions(ctrl)]
    if not MODULE.exists() and not found:
        found.append(("", not_loaded()))
    if not names:
        found += [("", hazard) for hazard in of_the_next_boot()]
    return sorted(found, key=lambda pair: not pair[1].endangers_data), suggested, count, complete


def print_grouped(found: Found) -> None:
    """Print each distinct hazard once, under the names of all the controllers that have it."""
    groups: dict[tuple[bool, str, tuple[Remedy, ...]], list[str]] = {}
    for name, hazard in found:
        text = hazard.endangers_data, hazard.problem, tuple(hazard.alternatives)
        groups.setdefault(text, []).append(name)
    for (endangers_data, problem, alternatives), names in groups.items():
        print(textwrap.fill(" ".join(dict.fromkeys(names)) or "this host", 100,
                            initial_indent="DANGER: " if endangers_data else "warning: ",
                            subsequent_indent="  "))
        print(f"  {problem}")
        for index, (remedy, cost) in enumerate(alternatives):
            print(f"  {'or' if index else 'remedy'}: {remedy}\n    cost: {cost}")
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


def as_json(name: str, hazard: Hazard) -> dict[str, object]:
    return {"name": name or None, "kind": hazard.kind, "problem": hazard.problem,
            "remedy": "; or ".join(each.remedy for each in hazard.alternatives),
            "cost": "; or ".join(each.cost for each in hazard.alternatives),
            "alternatives": [each._asdict() for each in hazard.alternatives],
            "figures": hazard.figures, "endangers_data": hazard.endangers_data}


def check(names: list[str], output_format: str, version: str) -> int:
    found, suggested, count, complete = look(names, version)
    if output_format == "json":
        print(json.dumps({"checked": count, "hazards": [as_json(*pair) for pair in found],
                          "suggestions": [{"name": name, **suggestion._asdict()}
                                          for name, suggestion in suggested]}, indent=2))
    elif found or complete:
        if not found:
            print(f"No hazards in {count} fabrics controller(s).")
        print_grouped(found)
        print_suggestions(suggested)
    return int(not complete or any(hazard.endangers_data for _, hazard in found))
