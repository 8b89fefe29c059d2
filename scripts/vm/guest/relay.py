# SPDX-License-Identifier: GPL-2.0
"""A PDU-aware relay between the NVMe/TCP host and the kernel's target.

    host --- Path (a port) --- Association --- Connection (a queue) --- target

It records every command with the kernel's time of arrival, and injects faults. The Connects
of target_query belong to no association, so a Path keeps them apart, as its questions.
"""

import socket
import struct
from typing import Callable

from . import pdu
from .loop import Loop
from .pdu import number
from .system import now, wait_for
from .tap import (ACCEPT_BYTES, FIN, RST, SO_DETACH_FILTER, SO_TIMESTAMPNS, Tap, receive,
                  set_filter, unread_bytes)

LINGER_STEP = 0.3
SEND_QUEUE_STEP = 0.05
OWN_CID = 0xfffe
TBKAS = 0x40
# The Identify data that all command sets share, and a bit of its NSFEAT
ANY_NAMESPACE, NO_WRITE_CACHE = 8, 0x20
# In Identify Namespace; the shift is that of the first format
NGUID, LBA_SHIFT = 104, 130

# Identify Controller fields that can be rewritten: offset and size
IDENTIFY_FIELDS = {"mn": (24, 40), "fr": (64, 8), "mdts": (77, 1), "cntlid": (78, 2),
                   "oaes": (92, 4), "ctratt": (96, 4), "ciu": (135, 1), "cirn": (136, 8),
                   "oacs": (256, 2), "lpa": (261, 1), "kas": (320, 2), "anatt": (342, 1),
                   "domain": (356, 2), "cqt": (386, 2), "ccrl": (1807, 1)}


class Command:
    def __init__(self, connection: "Connection", capsule: bytearray, arrived: float) -> None:
        self.connection = connection
        self.capsule = capsule
        self.forwarded = capsule    # what the target gets
        self.time = arrived
        self.first_sent = connection.first_transmission() or arrived
        self.opcode = capsule[8]
        self.cid = number(capsule, 10, 2)
        self.reached = False    # the controller, be it the target or a rule that answers
        self.status = 0         # if a rule has answered
        self.answered_at = 0.0
        self.reply_delay = 0.0
        self.on_reply: Callable[[int, int], None] | None = None     # instead of the host

    def dword(self, index: int) -> int:
        return number(self.capsule, 8 + 4 * index, 4)

    @property
    def connect_data(self) -> bytearray:
        return self.capsule[self.capsule[3]:]

    def is_admin(self, opcode: int) -> bool:
        return self.connection.qid == 0 and self.opcode == opcode

    def is_io(self, opcode: int) -> bool:
        return self.connection.qid != 0 and self.opcode == opcode

    def is_fabrics(self, kind: int) -> bool:
        return self.opcode == pdu.FABRICS and self.capsule[12] == kind

    def is_feature(self, opcode: int, feature: int) -> bool:
        return self.is_admin(opcode) and self.dword(10) & 0xff == feature

    def is_kato(self, opcode: int) -> bool:
        return self.is_feature(opcode, pdu.KATO_FEATURE)

    def answer(self, status: int = 0, result: int = 0, data: bytes = b"") -> bool:
        """Answers in the target's place. Like the methods below, this can end a Rule."""
        self.reached, self.status, self.answered_at = True, status, now()
        self.connection.to_host((pdu.data(self.cid, data) if data else b"") +
                                pdu.response(self.connection.qid, self.cid, status, result))
        return True

    def keep(self) -> bool:
        """Delays this and all that follows on its connection, until deliver()."""
        self.connection.kept = [self.capsule]
        return True

    def delay_reply(self, seconds: float) -> bool:
        self.reply_delay = seconds
        return False


# Sees each command, and returns True if the target is not to get it.
Rule = Callable[[Command], object]


class Connection:
    def __init__(self, path: "Path", host: socket.socket) -> None:
        self.path = path
        self.loop = path.loop
        self.host = host
        self.source, self.host_port = host.getpeername()[:2]
        self.host_closed_at = 0.0
        self.target = socket.create_connection(path.target)
        self.association: Association | None = None
        self.qid: int = 0
        self.digest = False
        self.kept: list[bytearray] | None = None
        self.keep_data = False
        self.dropping = False
        self.taken = 0      # bytes of the host's stream, in whole PDUs
        self.sent_after: list[tuple[int, float]] = []   # the stream up to here, after this time
        self.pending: dict[int, Command] = {}
        self.streams = {host: bytearray(), self.target: bytearray()}
        for sock in (host, self.target):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.loop.watch(host, lambda: self._receive(host))
        self.loop.watch(self.target, lambda: self._receive(self.target))

    @property
    def deaf(self) -> bool:
        return bool(self.association and self.association.deaf)

    @property
    def mute(self) -> bool:
        return bool(self.association and self.association.mute)

    def to_host(self, data: bytes | bytearray) -> None:
        if not self.mute:
            send(self.host, data)

    def drop_packets(self) -> None:
        """Before TCP sees them, so that the host has to send them again."""
        if self.host.fileno() >= 0:
            set_filter(self.host, (ACCEPT_BYTES, 0, 0, 0))
            self.dropping = True
            self._watch_send_queue(now())

    def pass_packets(self) -> None:
        if self.host.fileno() >= 0:
            self.host.setsockopt(socket.SOL_SOCKET, SO_DETACH_FILTER, 0)
        self.dropping = False

    def _watch_send_queue(self, since: float) -> None:
        moment = now()
        self.sent_after.append((self.taken + len(self.streams[self.host]) +
                                unread_bytes(self.host_port, self.path.port), since))
        if self.dropping:
            self.loop.at(moment + SEND_QUEUE_STEP, lambda: self._watch_send_queue(moment))

    def first_transmission(self) -> float:
        """When the host gave TCP the PDU that is being read, if packets were being dropped."""
        return next((since for end, since in self.sent_after if self.taken < end), 0.0)

    def _receive(self, sock: socket.socket) -> None:
        try:
            data, arrived = receive(sock)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if not data:
            self._closed(sock)
            return
        self.streams[sock] += data
        while unit := pdu.take_pdu(self.streams[sock]):
            if sock is self.host:
                self._from_host(unit, arrived)
                self.taken += len(unit)
            else:
                self._from_target(unit)

    def _closed(self, sock: socket.socket) -> None:
        if sock is self.host:
            self.host_closed_at = now()
        if sock is self.host and self.association and (self.mute or self.association.lingers):
            self.loop.watch_for_reset(sock, self._was_reset)
        else:
            self.loop.close(sock)
        if sock is self.host and self.association:
            self.association.note_host_close(self.path.tap.first(self.host_port, FIN | RST))
        if not self.mute and self.kept is None:
            self.loop.close(self.target if sock is self.host else self.host)

    def _was_reset(self) -> None:
        assert self.association
        self.association.note_host_reset(self.path.tap.first(self.host_port, RST))

    def _from_host(self, unit: bytearray, arrived: float) -> None:
        if unit[0] == pdu.CAPSULE_COMMAND:
            command = Command(self, unit, arrived)
            if command.is_fabrics(pdu.CONNECT):
                self.qid = number(unit, 8 + 42, 2)
                self.association = self.path.join(self, command.connect_data)
            assert self.association
            is_question = self.qid == pdu.QUERY_QID
            self.association.commands.append(command)
            (self.path.questions if is_question else self.path.commands).append(command)
            self.pending[command.cid] = command
            rules = self.path.question_rules if is_question else self.path.rules
            if not self.deaf and self.kept is None and any(rule(command) for rule in list(rules)):
                return
            command.reached = not self.deaf and self.kept is None
            unit = command.forwarded
        elif unit[0] == pdu.H2C_DATA and self.keep_data and self.kept is None:
            self.kept = []
        if self.kept is not None:
            self.kept.append(unit)
        elif not self.deaf:
            send(self.target, unit)

    def _from_target(self, unit: bytearray) -> None:
        command = None
        if unit[0] == pdu.IC_RESPONSE:
            self.digest = bool(unit[11] & pdu.HEADER_DIGEST)
        elif unit[0] in (pdu.CAPSULE_RESPONSE, pdu.C2H_DATA):
            command = self.pending.get(number(unit, 8 if unit[0] == pdu.C2H_DATA else 20, 2))
        if unit[0] == pdu.CAPSULE_RESPONSE and number(unit, 20, 2) == OWN_CID:
            return
        if not command or not self.association:
            self.to_host(unit)
            return

        if command.on_reply and unit[0] == pdu.CAPSULE_RESPONSE:
            command.on_reply(number(unit, 22, 2) >> 1, number(unit, 8, 4))
            return
        if unit[0] == pdu.C2H_DATA:
            if command.is_admin(pdu.IDENTIFY) and command.dword(10) & 0xff == 1:
                self.association.rewrite_identify(unit)
            elif command.is_admin(pdu.IDENTIFY) and command.dword(10) & 0xff == ANY_NAMESPACE:
                # A newer target admits that a RAM disk has none, and would get no Flush.
                unit[unit[3]] &= ~NO_WRITE_CACHE
            elif command.is_admin(pdu.IDENTIFY) and command.dword(10) & 0xff == 0:
                at = unit[3] + LBA_SHIFT
                unit[at] = self.association.path.lba_shift or unit[at]
                if self.path.nguid:
                    unit[unit[3] + NGUID:unit[3] + NGUID + 16] = self.path.nguid
        elif command.is_fabrics(pdu.CONNECT) and self.qid == 0:
            self.association.cntlid = number(unit, 8, 2)

        def forward() -> None:
            assert command
            if unit[0] == pdu.CAPSULE_RESPONSE and not self.mute:
                command.answered_at = now()
            self.to_host(unit)

        if command.reply_delay:
            self.loop.at(command.time + command.reply_delay, forward)
        else:
            forward()


def send(sock: socket.socket, data: bytes | bytearray) -> bool:
    try:
        sock.sendall(data)
    except OSError:
        return False
    return True


class Association:
    def __init__(self, path: "Path", subsystem: bytes, host: bytes) -> None:
        self.path = path
        self.loop = path.loop
        self.subsystem = subsystem
        self.host = host
        self.cntlid: int = -1
        self.identify: dict[str, int] = {}
        self.connections: list[Connection] = []
        self.commands: list[Command] = []
        self.deaf: bool = False
        self.mute: bool = False
        self.lingers: bool = False
        self.host_closes: list[float] = []
        self.host_closed_at = 0.0
        self.host_reset_at = 0.0
        self.delivered_at = 0.0

    @property
    def first_host_close(self) -> float:
        return min(self.host_closes, default=0.0)

    @property
    def traffic_based(self) -> bool:
        return bool((self.identify | self.path.identify).get("ctratt", TBKAS) & TBKAS)

    def rewrite_identify(self, unit: bytearray) -> None:
        for name, value in (self.identify | self.path.identify).items():
            offset, size = IDENTIFY_FIELDS[name]
            unit[unit[3] + offset:unit[3] + offset + size] = value.to_bytes(size, "little")

    def note_host_close(self, moment: float) -> None:
        self.host_closes.append(moment)
        if self.lingers:
            self.silence()
        if self.host_is_gone():
            self.host_closed_at = max(self.host_closes)

    def note_host_reset(self, moment: float) -> None:
        """A FIN only says that it has no more to send. From now on it cannot retransmit either."""
        self.host_reset_at = max(self.host_reset_at, moment)

    def host_is_gone(self) -> bool:
        return all(connection.host.fileno() < 0 for connection in self.connections)

    def keep_alives(self, since: float = 0) -> list[Command]:
        return [c for c in self.commands if c.is_admin(pdu.KEEP_ALIVE) and c.time >= since]

    def keeps_something(self) -> bool:
        return any(connection.kept for connection in self.connections)

    def silence(self, replies_only: bool = False) -> float:
        """Swallows everything from now on, closes included. Returns the time."""
        with self.loop.lock:
            self.mute = True
            self.deaf = not replies_only
            return now()

    def cut_host_side(self) -> float:
        """What a firewall's reset does: the target notices nothing."""
        with self.loop.lock:
            moment = self.silence()
            for connection in self.connections:
                if connection.host.fileno() >= 0:
                    connection.host.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER,
                                               struct.pack("ii", 1, 0))
                self.loop.close(connection.host)
            return moment

    def end_target_side(self) -> None:
        """The controller is gone, and with it whatever was still on its way there."""
        with self.loop.lock:
            self.silence()
            for connection in self.connections:
                connection.kept = None
                self.loop.close(connection.target)

    def cut(self) -> float:
        with self.loop.lock:
            moment = self.cut_host_side()
            self.end_target_side()
            return moment

    def keep_target_alive(self) -> bool:
        admin = self.connections[0]
        return send(admin.target, pdu.keep_alive(OWN_CID, admin.digest))

    def linger(self) -> None:
        """Hides the host's close from the target and keeps it alive, until end_target_side()."""
        self.lingers = True
        if not self.deaf or self.keep_target_alive():
            self.loop.at(now() + LINGER_STEP, self.linger)

    def deliver(self) -> None:
        with self.loop.lock:
            for connection in self.connections:
                kept, connection.kept, connection.keep_data = connection.kept, None, False
                if kept and send(connection.target, b"".join(kept)):
                    self.delivered_at = now()


class Path:
    def __init__(self, loop: Loop, target: tuple[str, int], address: str = "127.0.0.1",
                 port: int = 0) -> None:
        self.loop = loop
        self.target = target
        self.rules: list[Rule] = []
        self.question_rules: list[Rule] = []
        self.identify: dict[str, int] = {}
        self.lba_shift = 0
        self.nguid = b""
        self.refuse = False
        self.on_association: Callable[[Association], None] = lambda association: None
        self.associations: list[Association] = []
        self.commands: list[Command] = []
        self.questions: list[Command] = []
        # Returns True if it takes a new connection away from the relay.
        self.intercept: Callable[[socket.socket], object] = lambda sock: False
        self.address = address
        family, _, _, _, bound = socket.getaddrinfo(address.encode(), port,
                                                    flags=socket.AI_NUMERICHOST)[0]
        self.listener = socket.create_server(bound, family=family, backlog=512)
        self.listener.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        self.port = self.listener.getsockname()[1]
        self.tap = Tap(loop, self.port)
        loop.watch(self.listener, self._accept)

    @property
    def current(self) -> Association:
        return self.associations[-1]

    def close(self) -> None:
        """For a case that makes many paths: every tap is offered every packet of the guest."""
        with self.loop.lock:
            for association in self.associations:
                association.cut()
            self.loop.close(self.listener)
            self.loop.close(self.tap.raw)

    def _accept(self) -> None:
        host, _ = self.listener.accept()
        if self.refuse:
            host.close()
        elif not self.intercept(host):
            self.relay(host)

    def relay(self, host: socket.socket) -> None:
        try:
            Connection(self, host)
        except OSError:
            # The host has closed already, or the target is restarting.
            host.close()

    def join(self, connection: Connection, connect_data: bytearray) -> Association:
        subsystem, host = (bytes(connect_data[at:at + 256]).rstrip(b"\0") for at in (256, 512))
        if connection.qid == 0:
            association = Association(self, subsystem, host)
            self.associations.append(association)
            self.on_association(association)
        elif connection.qid == pdu.QUERY_QID:
            association = Association(self, subsystem, host)
        else:
            association = next(a for a in reversed(self.associations) if
                               (a.subsystem, a.cntlid) == (subsystem, number(connect_data, 16, 2)))
        association.connections.append(connection)
        return association

    def once(self, matches: Rule, action: Rule) -> None:
        def rule(command: Command) -> object:
            if not matches(command):
                return False
            self.rules.remove(rule)
            return action(command)
        self.rules.append(rule)

    def next_keep_alive(self, timeout: float = 70) -> Command:
        """Waits for one more, and returns it up to 20 ms later."""
        seen: list[Command] = []
        self.once(lambda command: command.is_admin(pdu.KEEP_ALIVE), seen.append)
        return wait_for(lambda: seen, timeout)[0]
