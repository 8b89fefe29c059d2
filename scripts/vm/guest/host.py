# SPDX-License-Identifier: GPL-2.0
"""The host's side: the module, its controllers and their disks."""

import ctypes
import fcntl
import mmap
import os
import re
import struct
from contextlib import suppress
from pathlib import Path

from . import pdu
from .system import read, wait_for, write
from .target import HOST_ID, HOST_NQN, NQN

MODULE = "/nvme-keepalive.ko"
CLASS = Path("/sys/class/nvme")
LIBC = ctypes.CDLL(None, use_errno=True)
BLOCK = 4096
ADMIN_IOCTL, IO_IOCTL = 0xc0484e41, 0xc0484e43


def check_call(result: int, name: str) -> None:
    if result:
        raise RuntimeError(f"{name} failed: {os.strerror(ctypes.get_errno())}")


def load(*parameters: str) -> None:
    """Loads as insmod does, without the time that it takes to start."""
    image = Path(MODULE).read_bytes()
    check_call(LIBC.init_module(image, ctypes.c_ulong(len(image)), " ".join(parameters).encode()),
               "init_module")


def unload() -> None:
    check_call(LIBC.delete_module(b"nvme_keepalive", os.O_NONBLOCK), "delete_module")


def loaded() -> bool:
    return os.path.exists("/sys/module/nvme_keepalive")


def passthru_command(opcode: int, nsid: int = 0, cdw10: int = 0, cdw11: int = 0,
                     flags: int = 0) -> bytearray:
    """struct nvme_passthru_cmd, which struct nvme_uring_cmd matches."""
    return bytearray(struct.pack("<BBxxI32xII24x", opcode, flags, nsid, cdw10, cdw11))


def passthru(device: str, request: int, command: bytearray) -> int:
    """Returns the NVMe status."""
    with open(device, "rb", buffering=0) as file:
        return fcntl.ioctl(file, request, command, True)


def pass_kato_through(device: str, kato_ms: int) -> int:
    """Sets the timeout as nvme-cli would. Returns the NVMe status."""
    return passthru(device, ADMIN_IOCTL,
                    passthru_command(pdu.SET_FEATURES, 0, pdu.KATO_FEATURE, kato_ms))


class Ctrl:
    """ctrl["state"] reads, and ctrl["mode"] = ... writes, a file under keepalive/."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.folder = CLASS / name
        self.device = f"/dev/{name}"

    def __getitem__(self, file: str) -> str:
        return read(self.folder / "keepalive" / file)

    def __setitem__(self, file: str, value: object) -> None:
        write(self.folder / "keepalive" / file, value)

    def number(self, file: str) -> int:
        return int(self[file])

    def exists(self) -> bool:
        return self.folder.exists()

    def attached(self) -> bool:
        return (self.folder / "keepalive").exists()

    def live(self) -> bool:
        return read(self.folder / "state") == "live"

    def reset(self) -> None:
        write(self.folder / "reset_controller", 1)

    def delete(self) -> None:
        write(self.folder / "delete_controller", 1)

    def disk(self, nsid: int = 1) -> "Disk":
        """Its namespace: the multipath device, if there is one."""
        def find() -> str | None:
            for name in os.listdir(self.folder):
                found = re.fullmatch(r"(nvme\d+)(?:c\d+)?(n\d+)", name)
                # Linux 6.12 scans in parallel, and numbers the disks as they come.
                with suppress(OSError):
                    if found and int(read(self.folder / name / "nsid")) == nsid:
                        device = f"/dev/{found[1]}{found[2]}"
                        return device if os.path.exists(device) else None
            return None
        disk = Disk(str(wait_for(find)))
        wait_for(disk.readable)
        return disk


def controllers() -> list[Ctrl]:
    names = os.listdir(CLASS) if CLASS.exists() else []
    return [Ctrl(name) for name in sorted(names, key=lambda name: int(name[4:]))]


def connect(*flags: str, **options: object) -> Ctrl:
    """Connects as nvme-cli does, without the time that it takes to start."""
    options = {"nqn": NQN, "hostnqn": HOST_NQN, "hostid": HOST_ID, "nr_io_queues": 1,
               "reconnect_delay": 1} | options
    words = [*flags, *(f"{name}={value}" for name, value in options.items()
                       if value is not None)]
    with open("/dev/nvme-fabrics", "r+b", buffering=0) as fabrics:
        fabrics.write(",".join(words).encode())
        return Ctrl("nvme" + re.findall(r"instance=(\d+)", fabrics.read(256).decode())[0])


class Disk:
    """Direct I/O, in blocks."""

    def __init__(self, device: str) -> None:
        self.device = device

    def open(self) -> int:
        return os.open(self.device, os.O_RDWR | os.O_DIRECT)

    def write(self, block: int, fill: bytes, blocks: int = 1) -> None:
        descriptor = self.open()
        try:
            with mmap.mmap(-1, blocks * BLOCK) as buffer:
                buffer.write(fill * (blocks * BLOCK // len(fill)))
                os.pwrite(descriptor, buffer, block * BLOCK)
        finally:
            os.close(descriptor)

    def read(self, block: int = 0) -> bytes:
        descriptor = self.open()
        try:
            with mmap.mmap(-1, BLOCK) as buffer:
                os.preadv(descriptor, [buffer], block * BLOCK)
                return buffer.read()
        finally:
            os.close(descriptor)

    def sync(self) -> None:
        with open(self.device, "r+b", buffering=0) as file:
            os.fsync(file.fileno())

    def readable(self) -> bool:
        try:
            return bool(self.read())
        except OSError:
            return False
