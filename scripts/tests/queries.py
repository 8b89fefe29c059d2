# SPDX-License-Identifier: GPL-2.0
"""Set-ups for target_query: a write that is stuck below the target, and ports that mislead."""

import struct

from guest import pdu, relay
from guest.kernel import need_module
from guest.system import Job, now, sleep, sleep_until, wait_for
from guest.target import MEDIUM

from .checks import is_write
from .recovery import connect_paths

# The status and dword 0 of each answer
GONE, EXISTS, SPDK_EXISTS = (0x182, 0x10010), (0x182, 42), (0x101, 0)
TARGET_LOG_LINE = "nvmet: (invalid queue id|could not find controller)"
HALF = 16384    # sectors. The namespace's second half is a slow way to its first.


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


def lead_to_a_second_node(path):
    """The port knows the controllers that were connected through it, and no others."""
    path.question_rules.append(lambda question: not is_known_on(path, cntlid_in(question)) and
                               say(question, GONE))


def answer_as_spdk(path):
    def translate(question):
        question.on_reply = lambda status, result: say(
            question, SPDK_EXISTS if (status & 0x7ff, result) == EXISTS else (status, result))
    path.question_rules.append(translate)


def serve_with_a_slow_way(rig, seconds):
    need_module("dm-delay")
    rig.serve(device=rig.target.device_mapper(
        "slow", f"0 {HALF} linear {MEDIUM} 0\n"
                f"{HALF} {HALF} delay {MEDIUM} 0 0 {MEDIUM} 0 {seconds * 1000:.0f}"))


def take_the_slow_way(command):
    command.forwarded = bytearray(command.capsule)
    struct.pack_into("<Q", command.forwarded, 8 + 40, HALF)


class LostWrite:
    """Writes A, and B over it once A is acknowledged. The first A stays in the relay or, after
    serve_with_a_slow_way(), for that many seconds below the target."""

    def __init__(self, rig, disk, path, stuck=0):
        self.rig, self.association, self.stuck = rig, path.current, stuck
        self.acknowledged_at = 0.0
        rig.medium.write(0, b"0")
        seen = len(self.association.commands)
        path.once(is_write, take_the_slow_way if stuck else relay.Command.keep)
        self.writer = Job(self._write, disk)
        wait_for(lambda: any(map(is_write, self.association.commands[seen:])), step=0.001)
        self.sent_at = now()
        sleep(0.005)

    def _write(self, disk):
        disk.write(0, b"A")
        self.acknowledged_at = now()
        disk.write(0, b"B")

    def land(self):
        """Gives the first A every chance to land after B. Returns what the medium then holds."""
        self.writer.result(200)
        self.association.deliver()
        # dm-delay's timer can be an eighth late.
        sleep_until(max(now() + 0.05 * self.rig.slack, self.sent_at + 1.2 * self.stuck))
        self.association.end_target_side()
        return self.rig.medium.read(0)[:1]
