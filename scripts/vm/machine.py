# SPDX-License-Identifier: GPL-2.0
"""Boots guests, and turns what they say into results."""

import json
import os
import re
import signal
import subprocess
import tempfile
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Callable

import initramfs
from guest.cases import STOCK, Case
from guest.system import KERNEL_TROUBLE
from initramfs import TOP
from kernels import GuestKernel

VIRTUAL_TIME = ["-accel", "tcg", "-icount", "shift=0,sleep=off", "-rtc", "clock=vm", "-smp", "1"]
COMMAND_LINE = ("loglevel=1 oops=panic panic=-1 nokaslr mitigations=off cryptomgr.notests "
                "log_buf_len=4M brd.rd_nr=2 brd.rd_size=16384 kunit.enable=1 rdinit=/init")
# Tests save time with these, while benchmarks keep the distribution's defaults. With norandmaps,
# every process has its libraries at addresses that QEMU has already translated. thash_entries
# shortens the table that each read of /proc/net/tcp walks.
FOR_SPEED = "norandmaps init_on_alloc=0 psi=0 audit=0 thash_entries=256"
PCIE_DISK = ["-blockdev", "null-co,node-name=nothing,size=67108864",
             "-device", "nvme,drive=nothing,serial=pcie"]
SILENCE_LIMIT = 900


@dataclass
class Result:
    kernel: str
    name: str
    passed: bool
    skipped: str = ""
    seconds: float = 0
    notes: list[str] = field(default_factory=list)
    figures: list[tuple[str, Any]] = field(default_factory=list)

    def exit_if_failed(self) -> None:
        if not self.passed:
            raise SystemExit("\n".join([f"{self.name} failed on {self.kernel}:", *self.notes]))


Report = Callable[[Result], None]


class Transcript:
    """Reads one guest's KTAP. Whatever is missing from it is a failure."""

    def __init__(self, kernel: str, expected: list[str], report: Report) -> None:
        self.kernel = kernel
        self.expected = list(expected)
        self.report = report
        self.notes: list[str] = []
        self.figures: list[tuple[str, Any]] = []
        self.verdict = "none"
        self.booted = False
        self.since = time.monotonic()

    def feed(self, line: str) -> None:
        if line.startswith("# figure "):
            name, value = json.loads(line.removeprefix("# figure "))
            self.figures.append((name, value))
        elif line.startswith("# verdict: "):
            self.verdict = line.removeprefix("# verdict: ")
        elif line.startswith("KTAP"):
            self.booted, self.since = True, time.monotonic()
        elif line.startswith("# "):
            self.notes.append(line[2:])
        elif found := re.fullmatch(r"(not )?ok \d+ (\S+)(?: # SKIP (.+))?", line):
            self.expected.remove(found[2])
            self.report(Result(self.kernel, found[2], not found[1], found[3] or "",
                               time.monotonic() - self.since, self.notes, self.figures))
            self.notes, self.figures, self.since = [], [], time.monotonic()

    def report_if_new(self, result: Result) -> None:
        """A result from a second boot."""
        if result.name in self.expected or not result.passed:
            self.report(result)

    def finish(self, console: list[str]) -> list[str]:
        """Returns the cases that a crash or a hang has kept from running."""
        if self.verdict == "clean" and not went_down_cleanly("\n".join(console)):
            self.verdict = "clean, but the guest did not go down cleanly"
        if self.verdict != "clean":
            self.report(Result(self.kernel, "verdict", False,
                               notes=[f"verdict: {self.verdict}", *self.notes, *console]))
        blamed = self.expected
        if self.booted and self.verdict in ("none", "hung"):
            # A case that hangs has reported itself.
            blamed = self.expected[:1] if self.verdict == "none" else []
        for name in blamed:
            self.report(Result(self.kernel, name, False, notes=["the guest gave no result"]))
        return self.expected[len(blamed):]


def went_down_cleanly(console: str) -> bool:
    return "reboot: Restarting system" in console and not re.search(KERNEL_TROUBLE, console)


def emulator_fault(console: str, status: int) -> str:
    """What QEMU 7.2 does wrong, with a thread for each CPU, while the kernel patches its code."""
    if status == -signal.SIGSEGV:
        return "QEMU itself crashed"
    trap = re.search(r"int3: 0000 \[#1\].*?Code: [^<]*(\w\w) <", console, re.DOTALL)
    if trap and trap[1] != "cc" and not re.search(KERNEL_TROUBLE, console[:trap.start() - 6]):
        return "QEMU ran a breakpoint that the kernel had removed"
    return ""


def has_kvm(architecture: str) -> bool:
    """Some cloud machines have a /dev/kvm without the hardware, and it boots no ordinary kernel."""
    return (architecture == os.uname().machine and os.access("/dev/kvm", os.R_OK | os.W_OK) and
            bool({"vmx", "svm"} & set(Path("/proc/cpuinfo").read_text().split())))


def real_time(cases: list[Case], kvm: bool) -> list[str]:
    # With a thread for each CPU, QEMU 7.2 can run a breakpoint that the kernel has since removed.
    threads = "single" if any(case.patches_code for case in cases) else "multi"
    return ["-accel", "kvm" if kvm else f"tcg,thread={threads}", "-smp", "3,sockets=3"]


class Machine:
    """One kernel, with the module built for it."""

    lock = threading.Lock()
    known: dict[str, "Machine"] = {}

    @classmethod
    def built(cls, name: str) -> "Machine":
        with cls.lock:
            if name not in cls.known:
                cls.known[name] = cls(name)
            return cls.known[name]

    def __init__(self, name: str) -> None:
        kernel = GuestKernel(name)
        kernel.check()
        self.name, self.architecture = kernel.name, kernel.architecture
        self.kvm = has_kvm(self.architecture.name)
        # With lint's flags, its objects serve again.
        flags = ["--kdir", str(kernel.kdir), "--quick", "NKA_TESTS=m", *["W=1"] * (name in STOCK)]
        if subprocess.run([TOP / "scripts/vm/build.sh", self.name, *flags]).returncode:
            raise SystemExit(f"cannot build for kernel {self.name}")
        # A driver that is built in would take the name nvme0 in every case.
        self.disks = PCIE_DISK if kernel.config.get("BLK_DEV_NVME") == "m" else []
        self.image = kernel.bootable()
        self.archives = [initramfs.userland(self.architecture.name),
                         initramfs.kernel_modules(kernel), initramfs.project(kernel)]

    def command(self, cases: list[Case], scratch: Path, plugin: str) -> list[str]:
        clock = real_time(cases, self.kvm) if cases[0].real_time else VIRTUAL_TIME
        quick_boot = "" if cases[0].real_time else self.architecture.quick_boot
        shortcuts = "" if plugin else f"{quick_boot} {FOR_SPEED}"
        return [f"qemu-system-{self.architecture.name}", "-nodefaults", "-nic", "none",
                "-display", "none", "-no-reboot", "-m", "1536", *clock,
                *["-plugin", plugin] * bool(plugin), "-serial", f"file:{scratch}/console",
                "-chardev", "stdio,id=results", *self.architecture.machine, *self.disks,
                "-kernel", f"{scratch}/kernel", "-initrd", f"{scratch}/initramfs",
                "-append", f"{self.architecture.parameters} {shortcuts} {COMMAND_LINE}"]

    def run(self, cases: list[Case], options: dict[str, Any], report: Report,
            silence_limit: float = SILENCE_LIMIT, repeats: int = 1) -> None:
        names = [case.name for case in cases]
        plan = {"modules": sorted({case.module for case in cases}), "cases": names,
                "options": options, "port": self.architecture.results_port}
        extras = {"plan.json": json.dumps(plan).encode()}
        if module := options.get("module"):
            extras["nvme-keepalive.ko"] = initramfs.module_bytes(Path(module))
        transcript = Transcript(self.name, names, report)
        with tempfile.TemporaryDirectory() as scratch:
            image, console = Path(scratch, "initramfs"), Path(scratch, "console")
            image.write_bytes(b"".join([*self.archives, initramfs.files(extras)]))
            Path(scratch, "kernel").write_bytes(self.image)
            console.touch()
            command = self.command(cases, Path(scratch), options.get("plugin", ""))
            with subprocess.Popen(command, text=True, errors="replace", stdin=subprocess.DEVNULL,
                                  stdout=subprocess.PIPE) as qemu:
                try:
                    listen(qemu, transcript, silence_limit)
                finally:
                    qemu.kill()
            text = console.read_text(errors="replace")
        fault = cases[0].real_time and not self.kvm and emulator_fault(text, qemu.returncode)
        if fault and repeats:
            print(f"note {self.name:7} {fault}; booting again", flush=True)
            # For all of them, since the verdict on leaks and warnings has to cover them all.
            self.run(cases, options, transcript.report_if_new, silence_limit, repeats - 1)
            return
        lines = text.splitlines()[-80:]
        if qemu.returncode not in (0, -signal.SIGKILL):
            lines.append(f"QEMU itself ended with status {qemu.returncode}")
        if left := transcript.finish(lines):
            self.run([case for case in cases if case.name in left], options, report, silence_limit,
                     repeats)


def listen(qemu: "subprocess.Popen[str]", transcript: Transcript, silence_limit: float) -> None:
    assert qemu.stdout
    while True:
        watchdog = threading.Timer(silence_limit, qemu.kill)
        watchdog.daemon = True
        watchdog.start()
        line = qemu.stdout.readline()
        watchdog.cancel()
        if not line:
            return
        transcript.feed(line.rstrip())
