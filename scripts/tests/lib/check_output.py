# SPDX-License-Identifier: GPL-2.0
"""Reads the text of nvme-keepalive check, and does what it says."""

import glob
import io
import json
import os
import re
from contextlib import redirect_stdout
from typing import NamedTuple

from tool.nvme_keepalive.check import check
from guest.system import run, sleep, write

from .checks import equal

FROM_SOURCE = "@VERSION@"
# The guest is root already. Its shell would prefer its own modprobe to kmod's.
SUDO = ('sudo() { name=$1; shift; [ -x /usr/bin/$name ] && name=/usr/bin/$name; $name "$@"; }; ')
BLOCK = re.compile(r"^(?:DANGER|warning): (.*)\n  (.*)\n((?:  \w+: .*\n    cost: .+\n)+)", re.M)


class Advice(NamedTuple):
    names: list[str]
    problem: str
    remedies: list[str]
    costs: list[str]
    figures: dict


def checked(output_format, version=FROM_SOURCE):
    """The output and the exit status. Starting Python anew would take most of a test's time."""
    with redirect_stdout(io.StringIO()) as output:
        code = check([], output_format, version)
    return output.getvalue(), code


def of_this_boot(json_text):
    """The guests load the module by hand, so their next boot is always unprotected."""
    return [hazard for hazard in json.loads(json_text)["hazards"] if hazard["kind"] != "next_boot"]


def hazards(version=FROM_SOURCE):
    return of_this_boot(checked("json", version)[0])


def kinds(version=FROM_SOURCE):
    return {hazard["kind"] for hazard in hazards(version)}


def timeless(problem):
    """Without the time connected, which grows between two runs of the tool."""
    return re.sub(r"in about .*? of being connected", "", problem)


def all_advice(kind, version=FROM_SOURCE):
    """As the text gives it. JSON has to say the same."""
    text, given = checked("normal", version)[0], []
    assert not re.search(r"\de[+-]\d", text), text
    for hazard in hazards(version):
        remedies, costs = ([each[key] for each in hazard["alternatives"]]
                           for key in ("remedy", "cost"))
        equal((hazard["remedy"], hazard["cost"]), ("; or ".join(remedies), "; or ".join(costs)))
        [names] = [names for names, problem, lines in BLOCK.findall(text)
                   if (hazard["name"] or "this host") in names and
                   timeless(problem) == timeless(hazard["problem"]) and
                   re.findall(r"  \w+: (.*)\n    cost: (.+)", lines) == list(zip(remedies, costs))]
        if hazard["kind"] == kind:
            given.append(Advice(names.split(), hazard["problem"], remedies, costs,
                                hazard["figures"]))
    assert given, f"no {kind} in {text}"
    return given


def advice(kind, version=FROM_SOURCE):
    return all_advice(kind, version)[0]


def follow(remedy, names, by_hand):
    """by_hand has, for the first words of each other step, what does it.

    That may return words to replace in the later steps."""
    words = {}
    for step in remedy.split(", then "):
        if found := re.fullmatch(r"write (\S+) to (\S+)", step):
            pattern = os.path.join("/sys/class/nvme/nvmeN/keepalive", found[2])
            files = {file for name in names for file in glob.glob(pattern.replace("nvmeN", name))}
            assert files, f"there is no {pattern}"
            for file in files:
                write(file, words.get(found[1], found[1]))
        elif found := re.fullmatch(r"run `([^`]*)`", step):
            run("sh", "-c", SUDO + found[1])
        else:
            actions = [action for start, action in by_hand.items() if step.startswith(start)]
            equal((step, len(actions)), (step, 1))
            words = result if isinstance(result := actions[0](), dict) else words
    sleep(0.3)
