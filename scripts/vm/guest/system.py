# SPDX-License-Identifier: GPL-2.0
"""The guest's clock, processes, kernel log, trace buffer and uevents."""

import os
import re
import socket
import subprocess
import threading
import time
from pathlib import Path
from typing import Any, Callable, NamedTuple, TypeVar

T = TypeVar("T")
MS = 0.001
NETLINK_KOBJECT_UEVENT = 15
SO_RCVBUFFORCE = 33
TRACING = Path("/sys/kernel/tracing")
KERNEL_TROUBLE = (r"WARNING:|BUG[: ]|Oops|UBSAN|ODEBUG|Call Trace:|blocked for more than|"
                  r"detected stall|refcount_t:|circular locking|suspicious RCU")
# The kernel follows this with a stack trace, even if a test has made the allocation fail.
NO_CACHE = r"kmem_cache_create\w*\(nka_\w+\) failed with error -12$"

now = time.monotonic
sleep = time.sleep


class Skip(Exception):
    """The case cannot run on this kernel. The text says why."""


def sleep_until(moment: float) -> None:
    sleep(max(0.0, moment - now()))


def wait_for(condition: Callable[[], T], timeout: float = 30, step: float = 0.02) -> T:
    deadline = now() + timeout
    while not (result := condition()):
        if now() > deadline:
            raise TimeoutError(f"still waiting after {timeout} s")
        sleep(step)
    return result


def attempt(*command: object) -> "subprocess.CompletedProcess[str]":
    return subprocess.run([str(word) for word in command], text=True, errors="replace",
                          stdout=subprocess.PIPE, stderr=subprocess.STDOUT)


def run(*command: object) -> str:
    done = attempt(*command)
    if done.returncode:
        raise RuntimeError(f"{command} exited with {done.returncode}: {done.stdout}")
    return done.stdout


def read(path: str | Path) -> str:
    with open(path, "rb", buffering=0) as file:
        return file.read().decode().strip()


def write(path: str | Path, value: object) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_TRUNC)
    data = value if isinstance(value, bytes) else str(value).encode()
    try:
        # tracefs takes a list one word at a time.
        while data := data[os.write(descriptor, data):]:
            pass
    finally:
        os.close(descriptor)


class Job:
    """A call that runs beside the scenario, and when it finished."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self.finished_at = 0.0
        self.value: Any = None
        self.error: Exception | None = None
        self.thread = threading.Thread(target=self._run, args=(function, args), daemon=True)
        self.thread.start()

    def _run(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        try:
            self.value = function(*args)
        except Exception as error:
            self.error = error
        self.finished_at = now()

    def join(self, timeout: float = 120) -> "Job":
        self.thread.join(timeout)
        if self.thread.is_alive():
            raise TimeoutError(f"a job is still running after {timeout} s")
        return self

    def result(self, timeout: float = 120) -> Any:
        if error := self.join(timeout).error:
            raise error
        return self.value


class KernelLog:
    """What the kernel has logged since this object was made."""

    def __init__(self, from_boot: bool = False) -> None:
        self.file = open("/dev/kmsg", "rb", buffering=0)
        os.set_blocking(self.file.fileno(), False)
        if not from_boot:
            self.file.seek(0, os.SEEK_END)
        self.seen: list[str] = []
        self.trace_is_due = False

    def add(self, seconds: float, text: str) -> None:
        if re.search(NO_CACHE, text):
            self.trace_is_due = True
        elif self.trace_is_due and text == "Call Trace:":
            self.trace_is_due, text = False, "Trace of that failure:"
        self.seen.append(f"[{seconds:10.3f}] {text}")

    def lines(self, pattern: str = "") -> list[str]:
        while True:
            try:
                record = self.file.read(8192)
            except BrokenPipeError:
                continue
            if not record:
                return [line for line in self.seen if re.search(pattern, line)]
            head, _, text = record.decode(errors="replace").partition(";")
            self.add(int(head.split(",")[2]) / 1e6, text.split("\n")[0])

    def expect(self, pattern: str) -> list[str]:
        return wait_for(lambda: self.lines(pattern), 2)


class Event(NamedTuple):
    time: float
    name: str
    ctrl: str
    fields: dict[str, str]


class Trace:
    """The module's trace events, on the same clock as now()."""

    def __init__(self, *names: str) -> None:
        write(TRACING / "trace_clock", "mono")
        write(TRACING / "trace", "")
        for name in [f"nvme_keepalive_{name}" for name in names] or ["."]:
            write(TRACING / "events/nvme_keepalive" / name / "enable", 1)

    def events(self, name: str = "") -> list[Event]:
        found = re.findall(r"([\d.]+): nvme_keepalive_(\w+): (nvme\d+): (.*)",
                           read(TRACING / "trace"))
        return [Event(float(moment), event, ctrl, dict(re.findall(r"(\w+)=(\S+)", rest)))
                for moment, event, ctrl, rest in found if name in ("", event)]


class Uevents:
    """The module's uevents since this object was made."""

    def __init__(self) -> None:
        self.socket = socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK,
                                    NETLINK_KOBJECT_UEVENT)
        self.socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 22)
        self.socket.bind((0, 1))
        self.seen: list[dict[str, str]] = []

    def named(self, name: str) -> list[dict[str, str]]:
        try:
            while True:
                self.seen.append(dict(re.findall(r"(\w+)=([^\0]*)",
                                                 self.socket.recv(8192).decode())))
        except BlockingIOError:
            return [event for event in self.seen if event.get("NVME_KEEPALIVE") == name]
