# SPDX-License-Identifier: GPL-2.0
"""One emulated controller's asynchronous events (section 5.2.2), merged with the real target's."""

from . import pdu
from .relay import Command

RESET_NOTICE, LOSS_NOTICE = 1 << 20, 1 << 21
BOTH_NOTICES = RESET_NOTICE | LOSS_NOTICE
NOTICE = 2
# By log: the bit that enables its notice, and the completion
EMULATED = {0x1e: (RESET_NOTICE, 0x1ef402), 0x1f: (LOSS_NOTICE, 0x1ff502)}


class Events:
    def __init__(self) -> None:
        self.configuration = 0
        self.request: Command | None = None
        self.target_has_request = False
        self.pending: list[int] = []
        self.masked_by = 0      # the log that has to be read before any further notice
        self.sent: list[int] = []
        self.second_requests = 0

    def intercept(self, command: Command) -> bool:
        if command.is_admin(pdu.EVENT_REQUEST):
            return self._take_request(command)
        if command.is_feature(pdu.GET_FEATURES, pdu.EVENTS_FEATURE):
            assert command.connection.association
            command.connection.association.keep_target_alive()
            return command.answer(result=self.configuration)
        if command.is_feature(pdu.SET_FEATURES, pdu.EVENTS_FEATURE):
            self.configuration = command.dword(11)
            command.forwarded = command.capsule.copy()
            command.forwarded[52:56] = (self.configuration & ~BOTH_NOTICES).to_bytes(4, "little")
        return False

    def log_changed(self, lid: int) -> None:
        bit, event = EMULATED[lid]
        if self.configuration & bit and event not in self.pending:
            self.pending.append(event)
            self.deliver()

    def log_cleared(self, lid: int) -> None:
        """The caller delivers afterwards."""
        self.pending = [event for event in self.pending if event != EMULATED[lid][1]]
        if self.masked_by == lid:
            self.masked_by = 0

    def deliver(self) -> None:
        due = [event for event in self.pending if not (self.masked_by and event & 7 == NOTICE)]
        if not self.request or not due:
            return
        self.pending.remove(due[0])
        self.sent.append(due[0])
        if due[0] >> 16 in EMULATED:
            self.masked_by = due[0] >> 16
        request, self.request = self.request, None
        request.answer(result=due[0])

    def _take_request(self, command: Command) -> bool:
        self.second_requests += bool(self.request)
        self.request, command.on_reply = command, self._from_target
        swallowed, self.target_has_request = self.target_has_request, True
        self.deliver()
        return swallowed

    def _from_target(self, status: int, result: int) -> None:
        self.target_has_request = False
        if not status:
            self.pending.append(result)
            self.deliver()
