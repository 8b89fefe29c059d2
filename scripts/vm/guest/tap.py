# SPDX-License-Identifier: GPL-2.0
"""When the host closed its connections, by the kernel's time on the packets themselves.

The relay's thread hears of a close only once the host's teardown lets it run.
"""

import ctypes
import re
import socket
import struct
import time

from .loop import Loop
from .pdu import number
from .system import now, read

SO_ATTACH_FILTER, SO_DETACH_FILTER, SO_TIMESTAMPNS = 26, 27, 35
FIN, SYN, RST = 1, 2, 4
CLOCK_OFFSET = time.time() - now()
# Classic BPF
LOAD_BYTE, LOAD_HALF, IF_EQUAL, IF_ANY_BIT, ACCEPT_BYTES = 0x30, 0x28, 0x15, 0x45, 0x06
# In an IPv4 packet without options
SOURCE_PORT, DESTINATION_PORT, FLAGS = 20, 22, 33


def receive(sock: socket.socket) -> tuple[bytes, float]:
    """Also returns when it arrived. The socket needs SO_TIMESTAMPNS."""
    data, stamps, _, _ = sock.recvmsg(1 << 16, 64, socket.MSG_DONTWAIT)
    for _, _, stamp in stamps:
        return data, number(stamp, 0, 8) + number(stamp, 8, 8) / 1e9 - CLOCK_OFFSET
    return data, now()


def unread_bytes(source: int, destination: int) -> int:
    """Between two ports of this machine: not yet acknowledged, or not yet read."""
    # A line has the local address, the remote address, the state, and then both queues.
    table = read("/proc/net/tcp")
    unacknowledged = re.findall(rf":{source:04X} \w+:{destination:04X} \w+ (\w+):", table)
    unread = re.findall(rf":{destination:04X} \w+:{source:04X} \w+ \w+:(\w+)", table)
    return sum(int(count, 16) for count in unacknowledged + unread)


def set_filter(sock: socket.socket, *program: tuple[int, int, int, int]) -> None:
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
    sock.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER,
                    struct.pack("HP", len(program), ctypes.addressof(code)))


class Tap:
    def __init__(self, loop: Loop, port: int) -> None:
        self.seen: dict[int, list[tuple[int, float]]] = {}     # by source port: flags, time
        self.raw = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_TCP)
        self.raw.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        set_filter(self.raw,
                   (LOAD_HALF, 0, 0, DESTINATION_PORT), (IF_EQUAL, 0, 3, port),
                   (LOAD_BYTE, 0, 0, FLAGS), (IF_ANY_BIT, 0, 1, FIN | SYN | RST),
                   (ACCEPT_BYTES, 0, 0, FLAGS + 1), (ACCEPT_BYTES, 0, 0, 0))
        loop.watch(self.raw, self._drain)

    def _drain(self) -> None:
        while self.raw.fileno() >= 0:
            try:
                packet, arrived = receive(self.raw)
            except BlockingIOError:
                return
            if len(packet) != FLAGS + 1:    # from before the filter
                continue
            [source] = struct.unpack_from("!H", packet, SOURCE_PORT)
            if packet[FLAGS] & SYN:
                self.seen[source] = []
            self.seen.setdefault(source, []).append((packet[FLAGS], arrived))

    def saw(self, source: int, flags: int) -> bool:
        self._drain()
        return any(seen & flags for seen, _ in self.seen.get(source, []))

    def first(self, source: int, flags: int) -> float:
        """A packet that overflowed the tap counts as arriving now, which only asks for more."""
        self._drain()
        return next((moment for seen, moment in self.seen.get(source, []) if seen & flags), now())
