# SPDX-License-Identifier: GPL-2.0
"""Find and unpack the binaries that belong to a kernel build directory."""

from __future__ import annotations

import os
import re
from pathlib import Path

from btf import BuildError, run_tool
from images import ELF, btf_extent, decompress, image_build_id, unpack_kernel

RUNNING_BTF = Path("/sys/kernel/btf/vmlinux")


def elf_build_id(elf: Path) -> bytes:
    notes = run_tool("readelf", "--notes", str(elf)).decode(errors="replace")
    if not (found := re.search(r": ([0-9a-f]{32,})$", notes, re.MULTILINE)):
        raise BuildError(f"{elf.name} has no build ID")
    return bytes.fromhex(found[1])


class Kernel:
    def __init__(self, kdir: Path, release: str) -> None:
        self.kdir = kdir.resolve()
        self.release = release
        settings = (self.kdir / "include/config/auto.conf").read_text()
        self.config = dict(re.findall(r"^CONFIG_(\w+)=(.*)$", settings, re.MULTILINE))
        # Look for the kernel's files under every ancestor of kdir that has this release's modules.
        # If the headers were unpacked under some directory, the kernel is under that directory too.
        self.roots = [root for root in self.kdir.parents
                      if (root / "lib/modules" / release).is_dir()]

    def lacks(self, options: list[str]) -> str:
        return ", ".join(f"CONFIG_{name}" for name in options if name not in self.config)

    def module(self, name: str, scratch: Path) -> Path | None:
        """Unpack a module's ELF file into `scratch`. Return None if the module is built in."""
        if self.config[name.upper().replace("-", "_")] == "y":
            return None
        found = list(self.kdir.glob(f"drivers/nvme/host/{name}.ko"))
        for root in self.roots:
            for folder in ("updates", "extra", "kernel/drivers/nvme"):
                found += (root / "lib/modules" / self.release / folder).rglob(f"{name}.ko*")
        if not found:
            raise BuildError(f"{name}.ko of kernel {self.release} is not installed or not built")
        return written(scratch / f"{name}.ko", decompress(found[0].read_bytes()))

    def image(self) -> Path:
        """Find the kernel image that a boot loader would start."""
        found = [self.kdir / "arch/x86/boot/bzImage", self.kdir / "arch/arm64/boot/Image"]
        for root in self.roots:
            for name in ("vmlinuz", "Image"):
                found += [root / f"boot/{name}-{self.release}",
                          root / "lib/modules" / self.release / name]
        for file in found:
            if os.access(file, os.R_OK):
                return file
        raise BuildError(f"vmlinuz-{self.release} is not installed or not readable")

    def vmlinux(self) -> bytes:
        built = self.kdir / "vmlinux"
        return built.read_bytes() if built.exists() else unpack_kernel(self.image().read_bytes())

    def btf(self, scratch: Path) -> Path:
        """Return a file from which bpftool can read the BTF of vmlinux."""
        try:
            kernel = self.vmlinux()
        except BuildError:
            if os.uname().release == self.release and RUNNING_BTF.exists():
                return RUNNING_BTF
            raise
        return written(scratch / "vmlinux",
                       kernel if kernel.startswith(ELF) else kernel[btf_extent(kernel)])

    def build_id(self, scratch: Path) -> bytes:
        kernel = self.vmlinux()
        if kernel.startswith(ELF):
            return elf_build_id(written(scratch / "vmlinux", kernel))
        return image_build_id(kernel)


def written(file: Path, data: bytes) -> Path:
    file.write_bytes(data)
    return file
