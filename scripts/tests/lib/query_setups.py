# SPDX-License-Identifier: GPL-2.0
"""Set-ups for target_query, and ports that mislead."""

from typing import NamedTuple

from guest import pdu
from guest.system import sleep

from .setups import connect_paths

# The status and dword 0 of each answer
GONE, EXISTS, SPDK_EXISTS = (0x182, 0x10010), (0x182, 42), (0x101, 0)
UNUSED_CNTLID = 0xffef


def text_field(text, size=8):
    """For Path.identify."""
    return int.from_bytes(text.encode().ljust(size), "little")


def enable_query(rig, ctrls):
    """Returns once the ports have been tested."""
    for ctrl in ctrls:
        ctrl["target_query"] = 1
    sleep(0.1 * rig.slack)
    return ctrls


def can_query(ctrl):
    return "gone" in ctrl["recovery_methods"].split()


def connect_queried(rig, count, **how):
    ctrls = enable_query(rig, connect_paths(rig, count, **how))
    assert all(map(can_query, ctrls))
    return ctrls


def cntlid_in(question):
    return pdu.number(question.connect_data, 16, 2)


def questions(rig, since=0):
    return sorted((question for path in rig.paths for question in path.questions
                   if question.time >= since), key=lambda question: question.time)


def say(question, answer):
    return question.answer(*answer)


def is_known_on(path, cntlid):
    return any(association.cntlid == cntlid and association.connections[0].target.fileno() >= 0
               for association in path.associations)


def divide_into_nodes(*nodes):
    """Each node is a list of paths, and knows only the controllers that came through them."""
    for node in nodes:
        for path in node:
            path.question_rules.append(lambda question, node=node: not any(
                is_known_on(each, cntlid_in(question)) for each in node) and say(question, GONE))


class Layout(NamedTuple):
    """For seeded schedules of faults."""

    queried: slice      # the paths that have target_query
    second_node: bool   # behind the last path

    def apply(self, paths):
        """Returns the paths that are to have target_query."""
        if self.second_node:
            divide_into_nodes(paths[:-1], paths[-1:])
        return paths[self.queried]


ALL, NONE, ALL_BUT_THE_LAST = slice(None), slice(0), slice(-1)
LAYOUTS = [Layout(ALL, False), Layout(NONE, False), Layout(ALL, True), Layout(ALL, False),
           Layout(ALL_BUT_THE_LAST, True), Layout(NONE, False)]


def reused_cntlids(paths):
    """How many associations got the CNTLID of an earlier association."""
    given = [association.cntlid for path in paths for association in path.associations
             if association.cntlid > 0]
    return len(given) - len(set(given))


def answer_as_spdk(path):
    def translate(question):
        question.on_reply = lambda status, result: say(
            question, SPDK_EXISTS if (status & 0x7ff, result) == EXISTS else (status, result))
    path.question_rules.append(translate)
