# SPDX-License-Identifier: GPL-2.0
"""Where the kernel's files are, and how they are read and written."""

from __future__ import annotations

import errno
import os
from pathlib import Path

MODULE = Path("/sys/module/nvme_keepalive")
CLASS = Path("/sys/class/nvme")
BLOCK = Path("/sys/class/block")
NOT_LOADED = "the module is not loaded"
LOAD_IT = "sudo modprobe nvme-keepalive"


def has_gone(error: OSError) -> bool:
    return error.errno in (errno.ENOENT, errno.ENODEV)


def read(path: Path | str) -> str:
    """Read a small file with os.read(), because Python's buffered I/O costs several times more."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        return os.read(descriptor, 1 << 16).decode(errors="replace").strip()
    finally:
        os.close(descriptor)


def write(path: Path | str, text: str) -> None:
    descriptor = os.open(path, os.O_WRONLY)
    try:
        os.write(descriptor, text.encode())
    finally:
        os.close(descriptor)


def read_if_there(path: Path | str) -> str | None:
    try:
        return read(path)
    except OSError as error:
        if not has_gone(error):
            raise
        return None


def entries(folder: Path | str) -> list[str]:
    """List a folder, with nvme2 before nvme10. A missing folder gives an empty list."""
    try:
        return sorted(os.listdir(folder), key=lambda name: (len(name), name))
    except OSError as error:
        if not has_gone(error):
            raise
        return []
