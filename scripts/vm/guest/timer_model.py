# SPDX-License-Identifier: GPL-2.0
"""A controller's Keep Alive Timer (sections 3.9.3.1 and 3.9.4.1), run on what the relay saw.

It knows nothing of how long a host waits.
"""

from typing import Callable, NamedTuple

from . import pdu
from .relay import Association, Command

INSTANT = 1e-6
# From KATO in ms to KATT in seconds
Holds = Callable[[int], float]


def kato_in(command: Command) -> int | None:
    if command.is_fabrics(pdu.CONNECT) and not command.connection.qid:
        return command.dword(12)
    return command.dword(11) if command.is_kato(pdu.SET_FEATURES) else None


def restarts(command: Command) -> bool:
    enables = command.is_fabrics(pdu.PROPERTY_SET) and command.dword(12) & 0xc001 == 1
    return not command.status and (enables or command.is_admin(pdu.KEEP_ALIVE) or
                                   kato_in(command) is not None)


class Timer(NamedTuple):
    holds: Holds
    traffic_based: bool
    katt: float = 0
    began: float = 0        # the present interval
    busy: bool = False      # a command has been fetched in it

    @property
    def expiry(self) -> float:
        end = self.began + self.katt
        return end + self.katt if self.busy else end

    def fetch(self, command: Command, moment: float) -> "Timer":
        if restarts(command):
            kato = kato_in(command)
            return self._replace(katt=self.katt if kato is None else self.holds(kato),
                                 began=moment, busy=False)
        if not self.traffic_based or command.opcode == pdu.FABRICS:
            return self
        return self._replace(began=moment - (moment - self.began) % self.katt, busy=True)


def drag_out(timer: Timer, arrivals: list[tuple[Command, float]]) -> float:
    """Each command comes as late as it may, if that is in time. The rest can get lost."""
    latest = timer.expiry
    for command, limit in arrivals:
        moment = min(limit, timer.expiry - INSTANT)
        if moment >= max(command.time, timer.began):
            timer = timer.fetch(command, moment)
            latest = max(latest, timer.expiry)
    return latest


def last_execution(association: Association, holds: Holds, quiesce: float) -> float:
    """The last moment at which the controller can execute anything, on the worst fabric."""
    timer = Timer(holds, association.traffic_based)
    commands = list(association.commands)
    for command in commands:
        if command.reached or not timer.katt:
            timer = timer.fetch(command, command.time)

    # The fabric can take KATT from a command's first transmission, and the host can repeat the
    # command until it has closed.
    closed = max(association.host_reset_at, association.host_closed_at)
    late = [(c, max(c.first_sent + timer.katt, closed)) for c in commands if not c.reached]
    # Queues are independent, so a Keep Alive can also open an interval just before the rest.
    rest = [each for each in late if not restarts(each[0])]
    first = [(c, min(limit, rest[-1][1])) for c, limit in late if rest and restarts(c)]
    return max(drag_out(timer, late), drag_out(timer, first + rest)) + quiesce
