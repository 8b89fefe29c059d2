# SPDX-License-Identifier: GPL-2.0
"""Makes relay paths act as a subsystem with Cross-Controller Reset, both logs and their notices.

The formats are written out here, apart from the module's, so that a mistake in
one of the two shows.
"""

import itertools
import random
import struct
from typing import NamedTuple

from . import pdu
from .aen import LOSS_NOTICE, RESET_NOTICE, Events
from .relay import Association, Command, Path
from .system import now

CROSS_CONTROLLER_RESET = 0x38
SUPPORTED_LOGS, RESET_LOG, LOSS_LOG = 0x00, 0x1e, 0x1f
INVALID_FIELD, ALREADY_RUNNING, LOG_FULL, OVER_LIMIT = 0x002, 0x13f, 0x140, 0x141
IN_PROGRESS, SUCCESS, FAILED = 0, 1, 2
NOWHERE, ALTERNATE, ELSEWHERE, ANYWHERE = range(4)
CORE_NOTICES, LISTS_LOGS, RETAIN_EVENT = 0x900, 0x27, 0x8000


class Outcome(NamedTuple):
    """How the subsystem handles one command. By default it resets at once."""

    after: float | None = None      # None: in the completion. Otherwise in the log, this late.
    result: int = SUCCESS
    validated: bool = True
    initiated: bool = True
    stops: bool = True              # the impacted association really ends
    retry: int = NOWHERE
    alternate: int = 0xffff
    status: int = 0                 # refuse the command with this instead
    completion_delay: float = 0


# Section 8.3.3.1, in its order
OUTCOMES = {
    "known_to_have_stopped": Outcome(0.05, SUCCESS, False, False),
    "state_unknown": Outcome(0.05, FAILED, False, False, stops=False, retry=ELSEWHERE),
    "not_authorized": Outcome(0.05, FAILED, False, False, stops=False),
    "instance_is_gone": Outcome(0.05, SUCCESS, False, False),
    "cannot_start": Outcome(0.05, FAILED, True, False, stops=False),
    "finished": Outcome(0.05),
    "progress_unseen": Outcome(0.05, FAILED, True, True),
}


class Controller:
    def __init__(self, association: Association) -> None:
        self.association = association
        self.events = Events()
        self.operations: dict[int, tuple[int, Outcome | None]] = {}     # by ICID: CIU, result
        self.losses: dict[int, tuple[int, int]] = {}                    # by CNTLID: count, CIU

    def running(self) -> int:
        return sum(outcome is None for _, outcome in self.operations.values())


def log_page(entries: list[bytes]) -> bytes:
    return (struct.pack("<H6x", len(entries)) + b"".join(entries)).ljust(4096, b"\0")


def reset_entry(icid: int, ciu: int, outcome: Outcome | None) -> bytes:
    if outcome is None:
        # The undefined fields are filled with what would do most harm.
        return struct.pack("<HBxHBB", icid, ciu, 0, IN_PROGRESS, 0x03)
    return struct.pack("<HBxHBB", icid, ciu, outcome.alternate, outcome.result,
                       outcome.validated + 2 * outcome.initiated + 4 * outcome.retry)


class Subsystem:
    def __init__(self, paths: list[Path], cqt: int = 200, ccrl: int = 4,
                 loss_log: bool = True, notices: bool = True, seed: int = 0) -> None:
        self.loop = paths[0].loop
        self.random = random.Random(seed)
        self.uniquifiers = itertools.cycle(range(1, 256))
        self.identify = {"cqt": cqt, "ccrl": ccrl, "oaes": CORE_NOTICES}
        if notices:
            self.identify["oaes"] |= RESET_NOTICE | loss_log * LOSS_NOTICE
        elif loss_log:
            self.identify["lpa"] = LISTS_LOGS
        self.controllers: dict[Association, Controller] = {}
        self.by_cirn: dict[int, Association] = {}
        self.script: list[Outcome] = []     # for the next commands; then the default
        self.default = Outcome()
        self.fixed_pages: dict[int, bytes] = {}
        self.log_delay = 0.0
        self.resets: list[Command] = []
        self.log_reads: list[Command] = []
        self.mismatches = 0
        self.over_limit = 0
        self.result_at = 0.0
        for path in paths:
            path.on_association = self._enable
            path.rules.append(self._intercept)

    def _enable(self, association: Association) -> None:
        # Far from any CNTLID, so that mixing up the two cannot go unnoticed.
        ciu = (next(self.uniquifiers) + 99) % 255 + 1
        association.identify = self.identify | {"ciu": ciu,
                                                "cirn": self.random.getrandbits(64) | 1}
        self.controllers[association] = Controller(association)
        self.by_cirn[association.identify["cirn"]] = association

    def report_loss(self, lost: Association, to: Association, ciu: int | None = None,
                    notice: bool = True) -> float:
        """The subsystem notices a loss: the controller stops, and another logs it."""
        with self.loop.lock:
            if ciu is None:
                lost.end_target_side()
            losses = self.controllers[to].losses
            count = losses.pop(lost.cntlid, (0, 0))[0]
            losses[lost.cntlid] = count + 1, lost.identify["ciu"] if ciu is None else ciu
            logged = now()
            if notice:
                self.controllers[to].events.log_changed(LOSS_LOG)
            return logged

    def _intercept(self, command: Command) -> bool:
        assert command.connection.association
        source = self.controllers[command.connection.association]
        if command.is_admin(CROSS_CONTROLLER_RESET):
            self.resets.append(command)
            self._reset(source, command)
            return True
        lid = command.dword(10) & 0xff
        if command.is_admin(pdu.GET_LOG) and lid in (SUPPORTED_LOGS, RESET_LOG, LOSS_LOG):
            self.log_reads.append(command)
            # To the host this is traffic, so it has to be to the target too.
            source.association.keep_target_alive()
            page = self.fixed_pages.get(lid) or self._read_log(source, lid, command.dword(10))
            data = page[:((command.dword(10) >> 16) + 1) * 4]
            if self.log_delay:
                self.loop.at(now() + self.log_delay, lambda: command.answer(data=data))
            else:
                command.answer(data=data)
            if lid != SUPPORTED_LOGS and not command.dword(10) & RETAIN_EVENT:
                source.events.log_cleared(lid)
                source.events.deliver()
            return True
        return source.events.intercept(command)

    def _read_log(self, source: Controller, lid: int, cdw10: int) -> bytes:
        if lid == SUPPORTED_LOGS:
            return struct.pack("<256I", *(n in (0, RESET_LOG, LOSS_LOG) for n in range(256)))
        if lid == LOSS_LOG:
            entries = [struct.pack("<HBB4x", cntlid, *rest)
                       for cntlid, rest in source.losses.items()]
            if not cdw10 & RETAIN_EVENT:
                source.losses.clear()
            return log_page(entries)
        entries = [reset_entry(icid, *rest) for icid, rest in source.operations.items()]
        if cdw10 & 0x100:
            source.operations = {icid: rest for icid, rest in source.operations.items()
                                 if rest[1] is None}
        return log_page(entries)

    def _refusal(self, source: Controller, icid: int) -> int:
        if icid == source.association.cntlid:
            return INVALID_FIELD
        if icid in source.operations and source.operations[icid][1] is None:
            return ALREADY_RUNNING
        if source.running() >= source.association.identify["ccrl"]:
            self.over_limit += 1
            return OVER_LIMIT
        return 0

    def _reset(self, source: Controller, command: Command) -> None:
        icid, ciu, cirn = struct.unpack_from("<HBx4xQ", command.capsule, 8 + 40)
        if refusal := self._refusal(source, icid):
            command.answer(refusal)
            return
        outcome = self.script.pop(0) if self.script else self.default
        impacted = self.by_cirn.get(cirn)
        if not impacted or ((impacted.host, impacted.cntlid, impacted.identify["ciu"]) !=
                            (source.association.host, icid, ciu)):
            impacted = None
            # The trap of section 8.3.3.1: success, with nothing reset.
            self.mismatches += 1
            outcome = Outcome(outcome.after, SUCCESS, False, False)

        def finish() -> None:
            if impacted and outcome.stops:
                impacted.end_target_side()
            self.result_at = now()
            if outcome.after is not None:
                source.operations[icid] = ciu, outcome
                source.events.log_changed(RESET_LOG)

        status, result = outcome.status, 0
        if outcome.after is not None:
            source.operations[icid] = ciu, None
            self.loop.at(now() + outcome.after, finish)
            result = 0x6    # undefined while bit 0 is clear
        elif not status:
            finish()
            result = 1 + 2 * outcome.validated + 4 * outcome.initiated
        self.loop.at(now() + outcome.completion_delay, lambda: command.answer(status, result))
