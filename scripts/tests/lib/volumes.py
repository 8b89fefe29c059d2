# SPDX-License-Identifier: GPL-2.0
"""Volumes for the target to serve, and the filesystems on them."""

import os
import struct
from pathlib import Path

from guest.host import BLOCK
from guest.kernel import has_symbol, need_module, need_option
from guest.system import Skip, attempt, read, run, wait_for, write

ZONED_FAILOVER = ("6.1",)   # the one of the project's kernels on which it is safe
CGROUPS = Path("/sys/fs/cgroup")
MOUNT = Path("/tmp/mounted")
MEGABYTES = {"ext4": 32, "xfs": 320}
MKFS = {"ext4": ("mke2fs", "-qF", "-t", "ext4", "-b", BLOCK, "-O", "has_journal,extent",
                 "-E", "lazy_itable_init=0"),
        "xfs": ("mkfs.xfs", "-qf")}
FSCK = {"ext4": ("e2fsck", "-fn"), "xfs": ("xfs_repair", "-nf")}
LOGGED_DISCARD, LOGGED_MARK = 4, 8


def add_namespace(rig, ctrl, *_):
    rig.target.namespace(2, "/dev/ram1")
    ctrl.disk(2)


def make_mirror(device, *flags_and_legs):
    """With its metadata at the end, a block of the array is the same block of each leg."""
    os.environ["MDADM_NO_UDEV"] = "1"
    run("mdadm", "--create", device, "--run", "--level=1", "--raid-devices=2", "--metadata=1.0",
        "--assume-clean", *flags_and_legs)


def cgroup(rig, name, controller):
    need_option({"io": "BLK_CGROUP", "memory": "MEMCG"}[controller])
    attempt("mount", "-t", "cgroup2", "none", CGROUPS)
    write(CGROUPS / "cgroup.subtree_control", f"+{controller}")
    group = CGROUPS / name
    group.mkdir()
    rig.undo.callback(group.rmdir)
    return group


class Volume:
    """A sparse file, and a loop device on it."""

    def __init__(self, rig, name, megabytes, kind=None):
        need_module("loop")
        self.file = Path(f"/tmp/{name}.img")
        self.kind = kind
        self.file.touch()
        os.truncate(self.file, megabytes << 20)
        rig.undo.callback(self.file.unlink)
        if kind:
            # Older kernels need this, and cannot load it by themselves in a guest.
            attempt("modprobe", "crc32c_generic")
            need_module(kind)
            run(*MKFS[kind], self.file)
        self.device = run("losetup", "-f").strip()
        run("losetup", self.device, self.file)
        rig.undo.callback(attempt, "losetup", "-d", self.device)

    def check(self):
        run(*FSCK[self.kind], self.file)


def filesystem(rig, kind):
    return Volume(rig, kind, MEGABYTES[kind], kind)


def mount(rig, kind, device):
    MOUNT.mkdir(exist_ok=True)
    run("mount", "-t", kind, device, MOUNT)
    rig.undo.callback(attempt, "umount", MOUNT)


def unmount():
    run("umount", MOUNT)


def commit(name="log", data=b"x" * BLOCK, mode="ab", sync=os.fsync):
    with open(MOUNT / name, mode, buffering=0) as file:
        file.write(data)
        sync(file.fileno())


def extents(path):
    """The parts of a sparse file that are not all zeroes."""
    zeroes, found = bytes(1 << 16), []
    with open(path, "rb", buffering=0) as file:
        try:
            while True:
                offset = file.seek(file.tell(), os.SEEK_DATA)
                if (data := file.read(len(zeroes))) != zeroes:
                    found.append((offset, data))
        except OSError:
            return found


class VolatileCache:
    """A filesystem behind dm-log-writes, which logs a write only once it would survive a power cut:
    after a Flush, or with FUA."""

    def __init__(self, rig, kind):
        need_module("dm-log-writes")
        self.rig, self.kind = rig, kind
        self.volume, self.log = filesystem(rig, kind), Volume(rig, "log", 256)
        self.fresh = extents(self.volume.file)
        self.device = rig.target.device_mapper(
            "cache", f"0 {MEGABYTES[kind] << 11} log-writes {self.volume.device} {self.log.device}")
        self.marks = 0

    def mark(self):
        """Names this moment, for cut_power()."""
        self.marks += 1
        run("dmsetup", "message", "cache", 0, "mark", self.marks)
        return self.marks

    def _writes_before(self, mark):
        with open(self.log.file, "rb") as log:
            entries, sector_bytes = struct.unpack("<16xQI", log.read(28))
            log.seek(sector_bytes)
            writes = []
            for _ in range(entries):
                header = log.read(sector_bytes)
                sector, sectors, flags, length = struct.unpack_from("<4Q", header)
                if flags & LOGGED_MARK and header[32:32 + length] == b"%d" % mark:
                    return [*self.fresh, *writes]
                if not flags & LOGGED_DISCARD:
                    writes.append((sector * sector_bytes, log.read(sectors * sector_bytes)))

    def cut_power(self, mark):
        """Returns the files that survive a power cut at that moment. fsck has to be content."""
        survivor = Volume(self.rig, f"survivor{mark}", MEGABYTES[self.kind])
        with open(survivor.file, "r+b", buffering=0) as file:
            for offset, data in wait_for(lambda: self._writes_before(mark)):
                os.pwrite(file.fileno(), data, offset)
        mount(self.rig, self.kind, survivor.device)
        files = {file.name: file.read_bytes() for file in MOUNT.iterdir() if file.is_file()}
        unmount()
        run(*FSCK[self.kind], survivor.file)
        run("losetup", "-d", survivor.device)
        os.truncate(survivor.file, 0)
        return files


def partition(rig, count):
    """Gives the RAM disk partitions of 4 MiB, from its block 256 on."""
    entries = b"".join(struct.pack("<4xB3xII", 0x83, 2048 + 8192 * n, 8192) for n in range(count))
    rig.medium.write(0, (bytes(446) + entries.ljust(64, b"\0") + b"\x55\xaa").ljust(BLOCK, b"\0"))
    rig.undo.callback(rig.medium.write, 0, b"\0", 256 + 1024 * count)


def need_zoned_failover():
    if has_symbol("blk_zone_plug_bio"):
        raise Skip("with zone write plugs, the stock driver can lock up after a zoned failover")


def zoned_volume(rig, name):
    """Returns its device."""
    need_option("BLK_DEV_ZONED")
    need_module("null_blk", "nr_devices=0")
    medium = Path("/sys/kernel/config/nullb") / name
    medium.mkdir()
    rig.undo.callback(medium.rmdir)
    for key, value in {"size": 16, "zone_size": 4, "zoned": 1, "memory_backed": 1,
                       "blocksize": BLOCK, "power": 1}.items():
        write(medium / key, value)
    return next(device for device in (f"/dev/{name}", "/dev/nullb" + read(medium / "index"))
                if os.path.exists(device))
