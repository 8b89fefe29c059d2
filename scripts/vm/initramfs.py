# SPDX-License-Identifier: GPL-2.0
"""Packs the guest's files into cpio archives."""

import compileall
import functools
import hashlib
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Callable

from kernels import GuestKernel, decompress
from userland import PYTHON_LIBRARY, Userland, output

TOP = Path(__file__).resolve().parents[2]
BUILD = TOP / "build"
LINKS = {"bin": "usr/bin", "sbin": "usr/bin", "lib": "usr/lib", "lib64": "usr/lib64",
         "usr/bin/sh": "busybox", "usr/bin/systemd-udevd": "udevadm",
         **{f"usr/bin/{name}": "kmod"
            for name in ("modprobe", "insmod", "rmmod", "depmod", "modinfo")}}
PYTHON_UNUSED = shutil.ignore_patterns(
    "__pycache__", "test", "config-*", "lib2to3", "pydoc_data", "distutils", "email", "xml*",
    "asyncio", "unittest", "multiprocessing", "_test*", "_ssl*", "_sqlite*", "_codecs_*",
    "_hashlib*", "_curses*", "_dbm*", "nis*", "sitecustomize.py", "*-packages", "*tkinter*")
KERNEL_MODULES = ["configfs", "brd", "dummy", "nvme", "nvme-tcp", "nvme-rdma", "nvme-fc",
                  "nvme-loop", "nvme-fcloop", "nvmet-tcp", "nvmet-rdma", "nvmet-fc", "rdma_rxe",
                  "dm-multipath", "dm-round-robin", "dm-delay", "crc32c_generic",
                  "crc32_generic", "hmac", "sha256_generic", "loop", "null_blk", "ext4", "xfs",
                  "raid1", "dm-log-writes", "sch_netem", "sch_prio", "sch_tbf", "cls_u32",
                  "kunit", "mq-deadline", "crypto-crc32c", "crypto-crc32", "crypto-sha256",
                  "dm-crypt", "crypto_null", "dm-thin-pool", "tls", "gcm", "ghash-generic",
                  "ctr", "crypto-aes"]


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


def fill_userland(source: Userland, root: Path) -> None:
    for folder in ("usr/bin", "usr/lib", "usr/lib64", "busybox", "dev", "proc", "sys", "tmp",
                   "run", "etc/udev/rules.d", "etc/modprobe.d"):
        (root / folder).mkdir(parents=True)
    for link, to in LINKS.items():
        (root / link).symlink_to(to)
    for applet in output("busybox", "--list").split():
        (root / "busybox" / applet).symlink_to("/usr/bin/busybox")

    library = PYTHON_LIBRARY.relative_to("/")
    python = root / library
    shutil.copytree(source.root / library, python, ignore=PYTHON_UNUSED)
    compileall.compile_dir(python, quiet=2, legacy=True, ddir=str(PYTHON_LIBRARY))
    for text in list(python.rglob("*.py")):
        text.unlink()

    for name, program in source.programs.items():
        copy(program, root / "usr/bin" / name)
    extensions = [source.root / file.relative_to(root) for file in python.rglob("*.so")]
    for place, needed in source.libraries(*source.programs.values(), *extensions).items():
        copy(needed, root / place.relative_to("/"))


def userland(architecture: str) -> bytes:
    source = Userland(architecture)
    return cached(f"userland-{architecture}", list(source.programs.values()),
                  functools.partial(fill_userland, source))


def module_bytes(module: Path) -> bytes:
    return decompress(module.read_bytes())


def binutil(kernel: GuestKernel, name: str) -> str:
    native = kernel.architecture.name == os.uname().machine
    return name if native else f"{kernel.architecture.name}-linux-gnu-{name}"


def slim_down(kernel: GuestKernel, modules: list[Path]) -> None:
    """Drop what makes modules slow to load: the signature, and the symbols for function padding.

    For each of a module's functions, ftrace searches the module's whole symbol table. Debug
    information goes too, because it can make the modules too large for a guest's memory.
    """
    output(binutil(kernel, "strip"), "--strip-debug", "--wildcard", "--strip-symbol=__pfx_*",
           *modules)


def strip_variable_names(kernel: GuestKernel, module: Path) -> None:
    """Shorten the symbol table further. A stack trace needs only the names of functions."""
    functions = re.findall(r" t (\S+)", output(binutil(kernel, "nm"), module))
    output(binutil(kernel, "strip"), "--strip-unneeded",
           *(f"--keep-symbol={name}" for name in functions), module)


def fill_modules(kernel: GuestKernel, root: Path) -> None:
    folder = root / "usr/lib/modules" / kernel.release
    folder.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch:
        source = kernel.module_root(Path(scratch))
        plan = output("modprobe", "-C", os.devnull, "-d", source, "-S", kernel.release,
                      "--show-depends", "-a", *KERNEL_MODULES)
        for module in map(Path, set(re.findall(r"^insmod (\S+)", plan, re.MULTILINE))):
            (folder / f"{module.name.split('.')[0]}.ko").write_bytes(module_bytes(module))
        for listing in (source / "lib/modules" / kernel.release).glob("modules.builtin*"):
            copy(listing, folder / listing.name)
    slim_down(kernel, list(folder.glob("*.ko")))
    (root / "lib").symlink_to("usr/lib")
    output("depmod", "-b", root, kernel.release)
    (root / "lib").unlink()
    (root / "config.json").write_text(json.dumps(kernel.config))


def kernel_modules(kernel: GuestKernel) -> bytes:
    return cached(f"modules-{kernel.name}", [kernel.image(), kernel.kdir / "Module.symvers"],
                  functools.partial(fill_modules, kernel))


def project(kernel: GuestKernel) -> bytes:
    """The module, and what drives and checks it."""
    def fill(root: Path) -> None:
        shutil.copytree(TOP / "scripts", root / "scripts",
                        ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copytree(TOP / "Documentation/ABI", root / "Documentation/ABI")
        compileall.compile_dir(root / "scripts", quiet=2, ddir="/scripts")
        copy(TOP / "scripts/vm/guest/init", root / "init")
        for module in (BUILD / kernel.name).rglob("*.ko"):
            copy(module, root / module.name)
        slim_down(kernel, list(root.glob("*.ko")))
        strip_variable_names(kernel, root / "nvme-keepalive.ko")
    return pack(fill)


def files(contents: dict[str, bytes]) -> bytes:
    def fill(root: Path) -> None:
        for name, data in contents.items():
            (root / name).write_bytes(data)
    return pack(fill)
