# SPDX-License-Identifier: GPL-2.0
"""The relay's thread: sockets and timers, under one lock that scenarios take too."""

import heapq
import itertools
import os
import select
import socket
import threading
from contextlib import suppress
from typing import Callable

from .system import Job, now

Action = Callable[[], object]


class Loop:
    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.epoll = select.epoll()
        self.readers: dict[int, tuple[socket.socket, Action]] = {}
        self.timers: list[tuple[float, int, Action]] = []
        self.order = itertools.count()
        self.bell, clapper = socket.socketpair()
        self.watch(clapper, lambda: clapper.recv(4096))
        self.running = True
        self.job = Job(self._run)

    def watch(self, sock: socket.socket, action: Action) -> None:
        with self.lock:
            self.readers[sock.fileno()] = sock, action
            self.epoll.register(sock, select.EPOLLIN)

    def watch_for_reset(self, sock: socket.socket, action: Action) -> None:
        """Closes a socket at its end of file, yet keeps its connection until the peer's RST."""
        def was_reset() -> None:
            self.close(kept)
            action()

        with self.lock:
            kept = sock.dup()
            self.epoll.unregister(sock)
            self.close(sock)
            self.watch(kept, was_reset)
            self.epoll.modify(kept, 0)

    def close(self, sock: socket.socket) -> None:
        with self.lock:
            self.readers.pop(sock.fileno(), None)
            sock.close()

    def at(self, moment: float, action: Action) -> None:
        with self.lock:
            heapq.heappush(self.timers, (moment, next(self.order), action))
        self._wake()

    def stop(self) -> None:
        """Closes every socket, and raises whatever went wrong in the thread."""
        self.running = False
        self._wake()
        self.job.join()
        for sock, _ in self.readers.values():
            sock.close()
        self.epoll.close()
        self.bell.close()
        self.job.result()

    def _wake(self) -> None:
        with suppress(BlockingIOError):
            self.bell.send(b"!", socket.MSG_DONTWAIT)

    def _run(self) -> None:
        # Ahead of fio and nvme-cli, whose start-up would otherwise show as delay.
        os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), -15)
        while self.running:
            # epoll's own timeout counts whole milliseconds, and select() may add 0.1%.
            if self.timers:
                select.select([self.epoll], [], [], max(0.0, self.timers[0][0] - now()) * 0.99)
            ready = self.epoll.poll(0 if self.timers else -1)
            with self.lock:
                for descriptor, _ in ready:
                    if descriptor in self.readers:
                        self.readers[descriptor][1]()
                while self.timers and self.timers[0][0] <= now():
                    heapq.heappop(self.timers)[2]()
