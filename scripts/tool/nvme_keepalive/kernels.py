# SPDX-License-Identifier: GPL-2.0
"""Inspects the installed kernels: each kernel's copy of the module, and its initramfs."""

from __future__ import annotations

import os
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

from . import config_files, programs
from .sysfs import entries

MODULES = Path("/lib/modules")
BOOT = Path("/boot")
# This file alone enables the module at boot. The initramfs hooks test for the file, and copy it
# into the image.
LOAD_AT_BOOT = Path("/etc/modules-load.d/nvme-keepalive.conf")
DECOMPRESSORS = {".xz": "xz", ".zst": "zstd", ".gz": "gzip"}
BUILD_ID_NOTE = re.compile(rb"\x04\0\0\0\x14\0\0\0\x03\0\0\0GNU\0(.{20})", re.DOTALL)


class Contents(NamedTuple):
    """Whether an initramfs contains the module, and whether it also loads the module."""

    has_module: bool
    loads_module: bool


class Kernel(NamedTuple):
    release: str

    def modinfo(self, module: str, field: str) -> str:
        found = programs.output("modinfo", "-k", self.release, "-F", field, module)
        return os.fsdecode(found or b"").strip()

    def module_file(self, module: str = "nvme_keepalive") -> Path | None:
        """Return the file that modprobe would load, or None for a missing or built-in module."""
        name = self.modinfo(module, "filename")
        return Path(name) if name.startswith("/") else None

    def module_is_for_another_core(self) -> bool:
        """Return whether the module was built for another build of nvme-core than this kernel's.

        Returns False if the build IDs cannot be compared, as when nvme-core is built in.
        """
        wanted = self.modinfo("nvme_keepalive", "nvme_core_build_id")
        if not wanted or not (core := self.module_file("nvme_core")):
            return False
        program = DECOMPRESSORS.get(core.suffix)
        elf = programs.output(program, "-dcf", core) if program else core.read_bytes()
        found = BUILD_ID_NOTE.search(elf or b"")
        return found is not None and found[1].hex() != wanted

    def initramfs(self) -> Path | None:
        """Find the initramfs under the name that Debian, Enterprise Linux or SUSE gives it."""
        files = (BOOT / name.format(self.release)
                 for name in ("initrd.img-{}", "initramfs-{}.img", "initrd-{}"))
        return next((file for file in files if os.path.isfile(file)), None)

    def initramfs_contents(self) -> Contents | None:
        """List the initramfs. Return None if there is no image, or it cannot be read."""
        image = self.initramfs()
        if not image or not os.access(image, os.R_OK):
            return None
        listing = programs.output("lsinitramfs", image) or programs.output("lsinitrd", image)
        if not listing:
            return None
        has_module = b"/nvme-keepalive.ko" in listing
        return Contents(has_module, has_module and os.fsencode(LOAD_AT_BOOT)[1:] in listing)

    def initramfs_modprobe_lines(self) -> list[str] | None:
        """Return the modprobe.d lines in the initramfs, or None if it cannot be unpacked."""
        image = self.initramfs()
        if not image:
            return None
        with tempfile.TemporaryDirectory() as folder:
            if (programs.output("unmkinitramfs", image, folder) is None and
                    programs.output("lsinitrd", "--unpack", image, cwd=folder) is None):
                return None
            return [line for file in Path(folder).glob("**/modprobe.d/*.conf")
                    for line in config_files.lines(file)]

    def rebuild_initramfs(self) -> bool:
        if programs.is_installed("update-initramfs"):
            return programs.succeeds("update-initramfs", "-u", "-k", self.release)
        image = self.initramfs()
        return image is not None and programs.succeeds("dracut", "--force", "--quiet", image,
                                                       self.release)


def version_key(release: str) -> tuple[list[int], bool, list[int]]:
    """Return a key that sorts kernel releases from oldest to newest.

    6.13.0-rc7 comes before 6.13.0, and 5.14.0-427.el9 before 5.14.0-427.3.1.el9_4.
    """
    upstream, _, rest = release.partition("-")
    build = re.match(r"(?:rc)?([0-9.-]*)", rest)
    return (numbers(upstream.partition("+")[0]), not rest.startswith("rc"),
            numbers(build[1] if build else ""))


def numbers(text: str) -> list[int]:
    return [int(number) for number in re.findall("[0-9]+", text)]


def can_read_boot() -> bool:
    return os.access(BOOT, os.X_OK) or not os.path.exists(BOOT)


def is_installed(release: str) -> bool:
    """Look for the kernel itself, because a removed kernel can leave its module folder behind."""
    signs = [BOOT / f"vmlinuz-{release}" if can_read_boot() else MODULES / release / "kernel",
             MODULES / release / "vmlinuz"]
    return release == os.uname().release or any(map(os.path.exists, signs))


def installed_kernels() -> list[Kernel]:
    """Return the installed kernels, oldest first."""
    return [Kernel(release) for release in sorted(entries(MODULES), key=version_key)
            if is_installed(release)]


def likely_next_kernels() -> list[Kernel]:
    """Return the running kernel, and every flavour of the newest kernel.

    This is a guess: only the boot loader knows which kernel will boot next.
    """
    kernels = installed_kernels()
    return [kernel for kernel in kernels if kernel.release == os.uname().release or
            version_key(kernel.release) == version_key(kernels[-1].release)]
