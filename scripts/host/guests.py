# SPDX-License-Identifier: GPL-2.0
"""A QEMU guest that runs in real time. Its only network is Unix sockets to the other guest."""

import base64
import re
import socket
import subprocess
import time
from pathlib import Path
from typing import Callable, Iterable

from machine import has_kvm

QUICK_BOOT = "console=ttyS0 loglevel=7 nokaslr mitigations=off cryptomgr.notests panic=-1"
KERNEL_TROUBLE = re.compile(r"^.*(BUG:|WARNING: CPU|Oops|Kernel panic).*$", re.MULTILINE)
PATIENCE = 900


def wait_until(condition: Callable[[], object], what: str, seconds: float = PATIENCE) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"after {seconds:.0f} s, still waiting for {what}"
        time.sleep(0.2)


class Guest:
    def __init__(self, folder: Path, name: str, kernel: Path, initramfs: Path, arguments: str,
                 disks: Iterable[Path], links: Iterable[int]) -> None:
        self.prefix = folder / name
        self.log = folder / f"{name}.log"
        self.log.touch()
        self.log_start = self.log.stat().st_size
        self.started_at = time.monotonic()
        listens = name == "target"
        words: list[str | Path] = [
            "qemu-system-x86_64", "-accel", "kvm" if has_kvm("x86_64") else "tcg", "-m", "1024",
            "-nodefaults", "-nic", "none", "-display", "none", "-no-reboot", "-kernel", kernel,
            "-initrd", initramfs, "-append", f"{QUICK_BOOT} {arguments}",
            "-device", "virtio-rng-pci",
            "-chardev", f"file,id=log,path={self.log},append=on", "-serial", "chardev:log",
            "-serial", f"unix:{self.prefix}.agent,server=on,wait=off",
            "-monitor", f"unix:{self.prefix}.monitor,server=on,wait=off"]
        for disk in disks:
            words += ["-drive", f"file={disk},format=raw,if=virtio,cache=unsafe,file.locking=off"]
        for link in links:
            words += ["-netdev", f"stream,id=link{link},server={'on' if listens else 'off'},"
                                 f"addr.type=unix,addr.path={folder}/link{link}",
                      "-device", f"virtio-net-pci,id=nic{link},netdev=link{link},romfile=,"
                                 f"mac=52:54:00:00:0{link}:0{1 if listens else 2}"]
        self.qemu = subprocess.Popen(words, stdin=subprocess.DEVNULL)

    def console(self) -> str:
        return self.log.read_bytes()[self.log_start:].decode(errors="replace")

    def await_console(self, text: str, since: int = 0, seconds: float = PATIENCE) -> None:
        wait_until(lambda: text in self.console()[since:] or self.qemu.poll() is not None,
                   f"{text!r} on the console", seconds)
        assert text in self.console()[since:], f"the guest ended before it printed {text!r}"

    def exchange(self, channel: str, text: str, reply: str, seconds: float) -> re.Match[str]:
        """Send text to the agent or the monitor, and read until the pattern `reply` matches."""
        with socket.socket(socket.AF_UNIX) as link:
            link.settimeout(seconds)
            link.connect(f"{self.prefix}.{channel}")
            link.sendall(text.encode())
            heard = b""
            while not (found := re.search(reply, heard.decode(errors="replace"), re.DOTALL)):
                more = link.recv(1 << 16)
                assert more, "the guest has ended"
                heard += more
            return found

    def attempt(self, command: str, seconds: float = PATIENCE) -> tuple[int, str]:
        """Runs a command through files/usr/local/sbin/agent, and returns its status and output."""
        tag = time.monotonic_ns()
        line = f"{tag} {base64.b64encode(command.encode()).decode()}\n"
        found = self.exchange("agent", line, rf"@@{tag}\n(.*)@@{tag} (\d+)\n", seconds)
        return int(found[2]), found[1].strip()

    def sh(self, command: str) -> str:
        status, output = self.attempt(command)
        assert not status, f"{command}\nexited with {status}:\n{output}"
        return output

    def monitor(self, command: str) -> None:
        said = self.exchange("monitor", command + "\n", r"\(qemu\) [^\n]*\n(.*)\(qemu\) ", 60)[1]
        assert not said.strip(), said

    def power_off(self) -> None:
        """Kill QEMU, so that the guest sends nothing more, as in a power failure."""
        self.qemu.kill()
        self.qemu.wait()

    def kernel_trouble(self) -> str | None:
        found = KERNEL_TROUBLE.search(self.console())
        return found[0] if found else None
