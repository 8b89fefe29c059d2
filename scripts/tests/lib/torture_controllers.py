# SPDX-License-Identifier: GPL-2.0
"""The torture's controllers: each has its own KATT and CQT, and some treat the module badly."""

import math

from guest import pdu
from guest.subsystem import LOSS_LOG, RESET_LOG, SUPPORTED_LOGS

from .bad_controllers import (TIMER_EXPIRED, answers, delays, fails, identifies_as, is_get_kato,
                              is_modules_identify, is_reset, is_set_kato, really_holds,
                              sets_notices, swallows)
from .checks import is_keep_alive

# The minimum is more than any rounding gives, so that one answer reveals it.
GRANULARITIES, MINIMUM = [1, 1, 2], 5
CQTS_MS = [50, 200, 1500]


def is_fast_recovery(command):
    return is_reset(command) or sets_notices(command) or (
        command.is_admin(pdu.GET_LOG) and
        command.dword(10) & 0xff in (SUPPORTED_LOGS, RESET_LOG, LOSS_LOG))


ANY = [fails, fails, delays(0.3), delays(4), swallows]
# What can befall each command, and how much less often than the association's temper says
MISHAPS = [
    (is_get_kato, ANY + [answers(result=lie) for lie in (0, 1, 500, 0xfffffffe)], 1),
    (is_modules_identify, ANY + [identifies_as(cntlid=999, cqt=1), identifies_as(size=100)], 1),
    (is_set_kato, ANY, 0.3),
    (is_fast_recovery, [fails, fails, fails, swallows], 0.3),
    (is_keep_alive, [fails] * 7 + [answers(TIMER_EXPIRED)], 0.1),
]


class Unruly:
    def __init__(self, paths, dice, tally):
        self.paths, self.dice, self.tally = paths, dice, tally
        self.behaves = True
        self.tempers = {}
        self.holds = {}
        minimum = dice.choice([0, 0, MINIMUM])
        for path in paths:
            step = dice.choice(GRANULARITIES)
            path.identify["kas"] = 10 * step
            self.holds[path] = self.rounding(step, minimum)
            really_holds(path, self.holds[path])
            path.rules.insert(0, self.treat)

    @staticmethod
    def rounding(step, minimum):
        """What it gives stays as it is, since the judge reads KATO from rewritten commands too."""
        return lambda ms: minimum if ms <= 1000 * minimum else math.ceil(ms / 1000 / step) * step

    def meet(self, association):
        """The first path has the longest CQT."""
        self.tempers[association] = self.dice.choice([0, 0, 0.5, 1])
        association.identify["cqt"] = (max(CQTS_MS) if association.path is self.paths[0] else
                                       self.dice.choice(CQTS_MS))

    def treat(self, command):
        association = command.connection.association
        if association not in self.tempers:
            self.meet(association)
        if self.behaves or command.connection.qid:
            return False
        for matches, mishaps, share in MISHAPS:
            if matches(command) and self.dice.random() < share * self.tempers[association]:
                self.tally["commands mistreated"] += 1
                return self.dice.choice(mishaps)(command)
        return False
