# SPDX-License-Identifier: GPL-2.0
"""Unpacks kernel images and compressed modules, and finds an image's BTF and build ID."""

from __future__ import annotations

import lzma
import re
import struct
import zlib

from btf import BuildError, run_tool

ELF = b"\x7fELF"
BTF_HEADER = re.compile(b"\x9f\xeb\x01\x00")
BUILD_ID_NOTE = struct.pack("<III4s", 4, 20, 3, b"GNU")
# These programs fail on the length field that follows a kernel's payload, but unpack the payload
# all the same. So decompress() ignores their exit status.
UNPACKERS = {b"\x28\xb5\x2f\xfd": "zstd", b"\x02\x21\x4c\x18": "lz4", b"\x89LZO": "lzop",
             b"BZh": "bzip2"}


def decompress(data: bytes) -> bytes:
    if data.startswith((b"\xfd7zXZ", b"\x5d\0\0")):
        return lzma.LZMADecompressor().decompress(data)
    if data.startswith(b"\x1f\x8b"):
        return zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(data)
    for magic, tool in UNPACKERS.items():
        if data.startswith(magic):
            return run_tool(tool, "-dc", stdin=data, check=False)
    return data


def unpack_kernel(image: bytes) -> bytes:
    """Return the kernel inside a boot image: an ELF file on x86, and a plain Image on arm64."""
    if image[0x202:0x206] == b"HdrS":
        # This is a bzImage. The kernel's Documentation/arch/x86/boot.rst describes its header.
        offset, length = struct.unpack_from("<II", image, 0x248)
        image = image[(image[0x1f1] + 1) * 512 + offset:][:length]
    elif image[:2] == b"MZ" and image[4:8] == b"zimg":
        # This is an EFI zboot image: a program that decompresses the kernel.
        offset, length = struct.unpack_from("<II", image, 8)
        image = image[offset:][:length]
    return decompress(image)


def btf_extent(image: bytes) -> slice:
    """Return where the kernel's BTF is in a plain Image.

    An Image has no section table, so search for BTF headers. Take the largest match, because BPF
    programs in the Image have their own, much smaller BTF.
    """
    found = []
    for match in BTF_HEADER.finditer(image, 0, len(image) - 24):
        header, types_at, types, strings_at, strings = struct.unpack_from("<5I", image, match.end())
        end = match.start() + header + strings_at + strings
        if 24 <= header <= 64 and not types_at and types <= strings_at and end <= len(image):
            if image[end - strings] == 0 == image[end - 1]:
                found.append(slice(match.start(), end))
    if not found:
        raise BuildError("the kernel's image has no BTF, or an unknown format")
    return max(found, key=lambda extent: int(extent.stop - extent.start))


def image_build_id(image: bytes) -> bytes:
    """Return a plain Image's build ID, from the last build ID note before the BTF.

    The kernel's notes are linked just before its BTF. The vDSO's notes come much earlier.
    """
    at = image.rfind(BUILD_ID_NOTE, 0, btf_extent(image).start)
    if at < 0:
        raise BuildError("the kernel's image has no build ID")
    return image[at + len(BUILD_ID_NOTE):][:20]
