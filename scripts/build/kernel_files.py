# SPDX-License-Identifier: GPL-2.0
"""Find and unpack the binaries that belong to a kernel build directory."""

import lzma
import os
import re
import struct
import zlib
from pathlib import Path

from btf import BuildError, run_tool


def decompress(data: bytes) -> bytes:
    if data.startswith(b"\xfd7zXZ"):
        return lzma.LZMADecompressor().decompress(data)
    if data.startswith(b"\x1f\x8b"):
        return zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(data)
    if data.startswith(b"\x28\xb5\x2f\xfd"):
        # zstd objects to the length that follows a kernel's payload, but unpacks it.
        return run_tool("zstd", "-dc", stdin=data, check=False)
    return data


def bzimage_payload(image: bytes) -> bytes:
    """See Documentation/arch/x86/boot.rst."""
    if image[0x202:0x206] != b"HdrS":
        return image
    offset, length = struct.unpack_from("<II", image, 0x248)
    start = (image[0x1f1] + 1) * 512 + offset
    return image[start:start + length]


def build_id(elf: Path) -> bytes:
    notes = run_tool("readelf", "--notes", str(elf)).decode(errors="replace")
    if not (found := re.search(r": ([0-9a-f]{32,})$", notes, re.MULTILINE)):
        raise BuildError(f"{elf.name} has no build ID")
    return bytes.fromhex(found[1])


class Kernel:
    def __init__(self, kdir: Path, release: str, scratch: Path) -> None:
        self.kdir = kdir.resolve()
        self.release = release
        self.scratch = scratch
        settings = (self.kdir / "include/config/auto.conf").read_text()
        self.config = dict(re.findall(r"^CONFIG_(\w+)=(.*)$", settings, re.MULTILINE))
        # Headers unpacked below some directory have their kernel below it too.
        self.roots = [root for root in self.kdir.parents
                      if (root / "lib/modules" / release).is_dir()]

    def unpacked(self, name: str, data: bytes) -> Path:
        path = self.scratch / name
        path.write_bytes(decompress(data))
        return path

    def module(self, name: str) -> Path | None:
        """The module's ELF file, or None if it is built in."""
        if self.config[name.upper().replace("-", "_")] == "y":
            return None
        found = list(self.kdir.glob(f"drivers/nvme/host/{name}.ko"))
        for root in self.roots:
            for folder in ("updates", "extra", "kernel/drivers/nvme"):
                found += (root / "lib/modules" / self.release / folder).rglob(f"{name}.ko*")
        if not found:
            raise BuildError(f"{name}.ko of kernel {self.release} is not installed or not built")
        return self.unpacked(f"{name}.ko", found[0].read_bytes())

    def vmlinux(self) -> Path:
        if (self.kdir / "vmlinux").exists():
            return self.kdir / "vmlinux"
        for root in self.roots:
            for name in (f"boot/vmlinuz-{self.release}", f"lib/modules/{self.release}/vmlinuz"):
                if os.access(root / name, os.R_OK):
                    return self.unpacked("vmlinux", bzimage_payload((root / name).read_bytes()))
        running = Path("/sys/kernel/btf/vmlinux")
        if os.uname().release == self.release and running.exists():
            return running
        raise BuildError(f"vmlinuz-{self.release} is not installed or not readable")
