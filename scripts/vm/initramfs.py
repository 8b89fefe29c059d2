# SPDX-License-Identifier: GPL-2.0
"""Packs the guest's files, from this machine's own programs, into cpio archives."""

import compileall
import functools
import hashlib
import lzma
import os
import re
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import Callable

TOP = Path(__file__).resolve().parents[2]
BUILD = TOP / "build"
SEARCH_PATH = "/usr/bin:/usr/sbin:/bin:/sbin"
PROGRAMS = ["busybox", "python3", "nvme", "fio", "kmod", "dmsetup", "rdma", "udevadm",
            "mke2fs", "e2fsck", "mkfs.xfs", "xfs_repair", "mdadm", "tc"]
UNPACKED = {"mdadm": "sbin/mdadm"}
LINKS = {"bin": "usr/bin", "sbin": "usr/bin", "lib": "usr/lib", "lib64": "usr/lib64",
         "usr/bin/sh": "busybox", "usr/bin/systemd-udevd": "udevadm",
         **{f"usr/bin/{name}": "kmod" for name in ("modprobe", "insmod", "rmmod", "depmod")}}
PYTHON_UNUSED = shutil.ignore_patterns(
    "__pycache__", "test", "config-*", "lib2to3", "pydoc_data", "distutils", "email", "xml*",
    "asyncio", "unittest", "multiprocessing", "_test*", "_ssl*", "_sqlite*", "_codecs_*",
    "_hashlib*", "_curses*", "_dbm*", "nis*", "sitecustomize.py")
KERNEL_MODULES = ["configfs", "brd", "dummy", "nvme", "nvme-tcp", "nvme-rdma", "nvme-fc",
                  "nvme-loop", "nvme-fcloop", "nvmet-tcp", "nvmet-rdma", "nvmet-fc", "rdma_rxe",
                  "dm-multipath", "dm-round-robin", "dm-delay", "crc32c_generic",
                  "crc32_generic", "hmac", "sha256_generic", "loop", "null_blk", "ext4", "xfs",
                  "raid1", "dm-log-writes", "sch_netem", "sch_prio", "sch_tbf", "cls_u32"]


def output(*command: str | Path) -> str:
    return subprocess.run(command, capture_output=True, text=True,
                          env={"PATH": SEARCH_PATH}).stdout


@functools.cache
def program(name: str) -> Path:
    if name in UNPACKED:
        folder = subprocess.check_output([TOP / "scripts/vm/package.sh", name], text=True)
        return Path(folder.strip(), UNPACKED[name])
    if not (found := shutil.which(name, path=SEARCH_PATH)):
        raise SystemExit(f"the program {name} is not installed")
    return Path(found)


def copy(source: Path, destination: Path) -> None:
    destination.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(source, destination)


def pack(fill: Callable[[Path], None]) -> bytes:
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        fill(root)
        names = "\n".join(str(path.relative_to(root)) for path in sorted(root.rglob("*")))
        return subprocess.run(["cpio", "-o", "-H", "newc", "-R", "0:0", "--quiet"], cwd=root,
                              input=names.encode(), stdout=subprocess.PIPE, check=True).stdout


def cached(name: str, inputs: list[Path], fill: Callable[[Path], None]) -> bytes:
    stamps = [(str(path.resolve()), path.stat().st_mtime) for path in [*inputs, Path(__file__)]]
    archive = BUILD / "vm" / f"{name}-{hashlib.sha256(repr(stamps).encode()).hexdigest()[:12]}"
    if not archive.exists():
        archive.parent.mkdir(parents=True, exist_ok=True)
        for stale in archive.parent.glob(f"{name}-{'?' * 12}"):
            stale.unlink()
        archive.with_name("partial").write_bytes(pack(fill))
        archive.with_name("partial").rename(archive)
    return archive.read_bytes()


def fill_userland(root: Path) -> None:
    for folder in ("usr/bin", "usr/lib", "usr/lib64", "busybox", "dev", "proc", "sys", "tmp",
                   "run", "etc/udev/rules.d", "etc/modprobe.d"):
        (root / folder).mkdir(parents=True)
    for link, to in LINKS.items():
        (root / link).symlink_to(to)
    for applet in output(program("busybox"), "--list").split():
        (root / "busybox" / applet).symlink_to("/usr/bin/busybox")

    library = Path(sysconfig.get_path("stdlib"))
    python = root / library.relative_to("/")
    shutil.copytree(library, python, ignore=PYTHON_UNUSED)
    compileall.compile_dir(python, quiet=2, legacy=True, ddir=str(library))
    for source in list(python.rglob("*.py")):
        source.unlink()

    for name in PROGRAMS:
        copy(program(name), root / "usr/bin" / name)
    needs = output("ldd", *map(program, PROGRAMS), *python.rglob("*.so"))
    for needed in set(re.findall(r"(/\S+) \(0x", needs)):
        copy(Path(needed), root / needed[1:])


def userland() -> bytes:
    return cached("userland", [program(name) for name in PROGRAMS], fill_userland)


def module_bytes(module: Path) -> bytes:
    return lzma.decompress(module.read_bytes()) if module.suffix == ".xz" else module.read_bytes()


def kernel_modules(name: str, kernel: Path) -> bytes:
    [installed] = (kernel / "lib/modules").iterdir()

    def fill(root: Path) -> None:
        folder = root / "usr/lib/modules" / installed.name
        folder.mkdir(parents=True)
        plan = output("modprobe", "-C", os.devnull, "-d", kernel, "-S", installed.name,
                      "--show-depends", "-a", *KERNEL_MODULES)
        for module in map(Path, set(re.findall(r"^insmod (\S+)", plan, re.MULTILINE))):
            (folder / module.name.removesuffix(".xz")).write_bytes(module_bytes(module))
        for listing in installed.glob("modules.builtin*"):
            copy(listing, folder / listing.name)
        (root / "lib").symlink_to("usr/lib")
        output("depmod", "-b", root, installed.name)
        (root / "lib").unlink()

    return cached(f"modules-{name}", [kernel / "vmlinuz"], fill)


def project(build: Path) -> bytes:
    """The module, and what drives and checks it."""
    def fill(root: Path) -> None:
        shutil.copytree(TOP / "scripts", root / "scripts",
                        ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copytree(TOP / "Documentation/ABI", root / "Documentation/ABI")
        compileall.compile_dir(root / "scripts", quiet=2, ddir="/scripts")
        copy(TOP / "scripts/vm/guest/init", root / "init")
        for module in build.rglob("*.ko"):
            copy(module, root / module.name)
    return pack(fill)


def files(contents: dict[str, bytes]) -> bytes:
    def fill(root: Path) -> None:
        for name, data in contents.items():
            (root / name).write_bytes(data)
    return pack(fill)
