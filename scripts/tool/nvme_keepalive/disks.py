# SPDX-License-Identifier: GPL-2.0
"""Finds a controller's block devices, their other paths, and what is stacked on them."""

from __future__ import annotations

import errno
import fcntl
import os
import re
import stat
import struct
from array import array
from contextlib import suppress
from pathlib import Path
from typing import Iterator

from .sysfs import BLOCK, CLASS, entries, read, read_if_there

# With native multipath, nvme0c1n2 is a path to nvme0n2.
PATH = re.compile(r"(nvme\d+)(?:c\d+)?(n\d+)")
SWAPS = Path("/proc/swaps")
# NVME_IOCTL_IO_CMD, and the opcode of Read
IO_IOCTL, READ = 0xc0484e43, 0x02
DM_TABLE_STATUS, DM_HEADER_BYTES, DM_BYTES = 0xc138fd0c, 312, 1 << 14
# The masks of an NVMe status and of its Status Code Type, and the type Path Related Status
STATUS, STATUS_TYPE, PATH_RELATED = 0x7ff, 0x700, 0x300
# These statuses also make a path unusable: Internal Error, Invalid Namespace, Access Denied and
# Namespace Not Ready.
UNUSABLE = 0x006, 0x00b, 0x286, 0x082


def disk_of(path: str) -> str | None:
    """Return the disk that a path leads to, or None if the name is not an NVMe path or disk."""
    found = PATH.fullmatch(path)
    return found[1] + found[2] if found else None


def disks_of(controller: str) -> list[str]:
    return [disk for name in entries(f"{CLASS}/{controller}") if (disk := disk_of(name))]


def with_partitions(device: str) -> list[str]:
    return [device, *(name for name in entries(f"{BLOCK}/{device}") if name.startswith(device))]


def stack(device: str) -> Iterator[str]:
    """Yield the device, its partitions, and every device that is stacked on them."""
    for part in with_partitions(device):
        yield part
        for holder in entries(f"{BLOCK}/{part}/holders"):
            yield from stack(holder)


def number(folder: str) -> int | None:
    """Return the device number in a sysfs folder's dev file, or None if there is no such file."""
    text = read_if_there(f"{folder}/dev")
    return os.makedev(*map(int, text.split(":"))) if text else None


def is_dm_multipath(device: str) -> bool:
    """Recognise a dm-multipath device by multipathd's UUID prefix, or by being request-based.

    No other device-mapper target is request-based.
    """
    uuid = read_if_there(f"{BLOCK}/{device}/dm/uuid")
    return uuid is not None and (uuid.startswith("mpath-") or (BLOCK / device / "mq").exists())


def failfast_arrays(device: str) -> list[str]:
    """Return the md arrays in which the device is a leg with the failfast flag."""
    return [holder for holder in entries(f"{BLOCK}/{device}/holders")
            if "failfast" in (read_if_there(f"{BLOCK}/{holder}/md/dev-{device}/state") or "")]


def device_under(file: Path) -> int:
    """Return the number of the block device that the file is, or that the file is stored on.

    If the file is in a folder that this user may not enter, assume that it is on the same device as
    that folder.
    """
    try:
        found = file.stat()
    except PermissionError:
        if file == file.parent:
            raise
        return device_under(file.parent)
    return found.st_rdev if stat.S_ISBLK(found.st_mode) else found.st_dev


def swap_file(area: str) -> Path:
    """Decode a name from /proc/swaps, which escapes white space and backslashes in octal."""
    return Path(re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), area))


def swap_areas() -> dict[int, str]:
    """Return the names of the swap areas, keyed by the number of the device that each is on."""
    areas = {}
    for line in SWAPS.read_bytes().split(b"\n")[1:-1] if SWAPS.exists() else []:
        name = os.fsdecode(line.partition(b" ")[0])
        with suppress(OSError):
            areas[device_under(swap_file(name))] = name
    return areas


def serves_io(disk: str) -> bool:
    """Read one block, and return whether the status shows that the path is usable.

    The read is a passthrough command, so that it is neither retried nor queued until a reconnect.
    """
    try:
        block = array("B", bytes(int(read(BLOCK / disk / "queue/logical_block_size"))))
        command = bytearray(struct.pack("<B3xI16xQ4xI32x", READ, int(read(BLOCK / disk / "nsid")),
                                        *block.buffer_info()))
        with open(f"/dev/{disk}", "rb", buffering=0) as device:
            status = fcntl.ioctl(device, IO_IOCTL, command) & STATUS
    except OSError:
        return False
    return status & STATUS_TYPE != PATH_RELATED and status not in UNUSABLE


def can_take_over(path: str, controller: str) -> bool:
    """Return whether `path` belongs to another controller, and could carry I/O now."""
    folder = (BLOCK / path).resolve()
    owner = folder.parent
    # Without native multipath there is no ana_state, so try a read. Do so only on a fabrics path,
    # because only a fabric checks a read's length.
    must_be_tried = disk_of(path) == path and (owner / "hostnqn").exists()
    return (owner.name != controller and read_if_there(owner / "state") == "live" and
            read_if_there(folder / "ana_state") in (None, "optimized", "non-optimized") and
            read_if_there(owner / "keepalive/probe/outcome") != "withholding" and
            (not must_be_tried or serves_io(path)))


def other_native_paths(disk: str, controller: str) -> list[str]:
    """Return the controllers to which native multipath could fail over. This sends no command."""
    return [(BLOCK / path).resolve().parent.name for path in entries(BLOCK)
            if path != disk and disk_of(path) == disk and can_take_over(path, controller)]


def active_paths(device: str) -> list[str]:
    """Return the paths that a dm-multipath device has not failed.

    This uses the DM_TABLE_STATUS ioctl, because nothing else shows which paths have failed.
    """
    try:
        request = bytearray(struct.pack("<I8xII20xQ", 4, DM_BYTES, DM_HEADER_BYTES,
                                        number(f"{BLOCK}/{device}") or 0).ljust(DM_BYTES, b"\0"))
        with open("/dev/mapper/control", "rb", buffering=0) as control:
            fcntl.ioctl(control, DM_TABLE_STATUS, request)
    except OSError:
        return []
    active = re.findall(r"(\d+:\d+) A ", request[DM_HEADER_BYTES:].decode(errors="replace"))
    return [path for path in entries(BLOCK / device / "slaves")
            if read_if_there(BLOCK / path / "dev") in active]


def has_another_path(disk: str, controller: str) -> bool:
    """Return whether native multipath or dm-multipath can reach the disk without `controller`."""
    equals = {disk, *(other for holder in entries(BLOCK / disk / "holders")
                      if is_dm_multipath(holder) for other in active_paths(holder))}
    return any(can_take_over(path, controller) for path in entries(BLOCK)
               if disk_of(path) in equals)


def open_devices() -> Iterator[tuple[str, str]]:
    """Yield (user, file) for each loop device's backing file, and each open file under /dev."""
    for loop in entries(BLOCK):
        if loop.startswith("loop") and (file := read_if_there(BLOCK / loop / "loop/backing_file")):
            yield loop, file
    for process in filter(str.isdigit, entries("/proc")):
        with suppress(OSError):
            for descriptor in os.listdir(f"/proc/{process}/fd"):
                with suppress(OSError):
                    # Yield only files under /dev. The caller's stat() of any other file could hang
                    # on that file's filesystem.
                    if os.readlink(file := f"/proc/{process}/fd/{descriptor}").startswith("/dev/"):
                        yield f"process {process}", file


def user_of(disk: str) -> str | None:
    """Describe who is using the disk, or return None if nobody is found to be using it."""
    try:
        os.close(os.open(f"/dev/{disk}", os.O_RDONLY | os.O_EXCL))
    except OSError as error:
        if error.errno == errno.EBUSY:
            return "a filesystem, swap or another block device"
        return f"whom is not known ({error.strerror})"
    nodes = {(stat.S_IFCHR, number(f"{CLASS}-generic/{disk.replace('nvme', 'ng')}")),
             *((stat.S_IFBLK, number(f"{BLOCK}/{part}")) for part in with_partitions(disk))}
    for user, file in open_devices():
        with suppress(OSError):
            node = os.stat(file) if file.startswith(("/dev/", "/proc/")) else None
            if node and (stat.S_IFMT(node.st_mode), node.st_rdev) in nodes:
                return user
    return None
