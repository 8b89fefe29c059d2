# SPDX-License-Identifier: GPL-2.0
"""The installed kernels: the module that each has, and its initramfs."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import NamedTuple

from . import programs
from .sysfs import entries

MODULES = Path("/lib/modules")
BOOT = Path("/boot")
# The one file that enables the module. The initramfs hooks look for it, and copy it.
LOAD_AT_BOOT = Path("/etc/modules-load.d/nvme-keepalive.conf")
DECOMPRESSORS = {".xz": "xz", ".zst": "zstd", ".gz": "gzip"}
BUILD_ID_NOTE = re.compile(rb"\x04\0\0\0\x14\0\0\0\x03\0\0\0GNU\0(.{20})", re.DOTALL)


class Contents(NamedTuple):
    has_module: bool
    loads_module: bool


class Kernel(NamedTuple):
    release: str

    def modinfo(self, module: str, field: str) -> str:
        found = programs.output("modinfo", "-k", self.release, "-F", field, module)
        return os.fsdecode(found or b"").strip()

    def module_file(self, module: str = "nvme_keepalive") -> Path | None:
        """The file that modprobe would load."""
        name = self.modinfo(module, "filename")
        return Path(name) if name.startswith("/") else None

    def module_is_for_another_core(self) -> bool:
        """False if that cannot be told, as when nvme-core is built into the kernel."""
        wanted = self.modinfo("nvme_keepalive", "nvme_core_build_id")
        if not wanted or not (core := self.module_file("nvme_core")):
            return False
        program = DECOMPRESSORS.get(core.suffix)
        elf = programs.output(program, "-dcf", core) if program else core.read_bytes()
        found = BUILD_ID_NOTE.search(elf or b"")
        return found is not None and found[1].hex() != wanted

    def initramfs(self) -> Path | None:
        """As Debian, Enterprise Linux and SUSE name it."""
        files = (BOOT / name.format(self.release)
                 for name in ("initrd.img-{}", "initramfs-{}.img", "initrd-{}"))
        return next((file for file in files if os.path.isfile(file)), None)

    def initramfs_contents(self) -> Contents | None:
        """None if there is no initramfs, or it cannot be read."""
        image = self.initramfs()
        if not image or not os.access(image, os.R_OK):
            return None
        listing = programs.output("lsinitramfs", image) or programs.output("lsinitrd", image)
        if not listing:
            return None
        has_module = b"/nvme-keepalive.ko" in listing
        return Contents(has_module, has_module and os.fsencode(LOAD_AT_BOOT)[1:] in listing)

    def rebuild_initramfs(self) -> bool:
        if programs.is_installed("update-initramfs"):
            return programs.succeeds("update-initramfs", "-u", "-k", self.release)
        image = self.initramfs()
        return image is not None and programs.succeeds("dracut", "--force", "--quiet", image,
                                                       self.release)


def version_key(release: str) -> list[int]:
    return [int(number) for number in re.findall("[0-9]+", release)]


def installed_kernels() -> list[Kernel]:
    """Oldest first. A removed kernel can leave its folder of modules behind."""
    return [Kernel(release) for release in sorted(entries(MODULES), key=version_key)
            if os.path.exists(BOOT / f"vmlinuz-{release}") or
            os.path.exists(MODULES / release / "vmlinuz") or release == os.uname().release]


def likely_next_kernels() -> list[Kernel]:
    """The running one and the newest. Which of them is the default is the boot loader's secret."""
    kernels = installed_kernels()
    return [kernel for kernel in kernels
            if kernel.release == os.uname().release or kernel == kernels[-1]]
