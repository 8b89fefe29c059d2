# SPDX-License-Identifier: GPL-2.0
"""Reads configuration folders in the way that udev and modprobe share."""

from __future__ import annotations

import re
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Iterator

from .output import complain
from .sysfs import entries

# A file hides those of the same name in the folders after its own.
PREFIXES = ["/etc", "/run", "/usr/local/lib", "/usr/lib", "/lib"]
OUR_MODULE = "nvme[-_]keepalive"

complain_once = lru_cache(complain)


def names_in(folder: Path) -> list[str]:
    try:
        return entries(folder)
    except OSError as error:
        complain_once(f"{folder} is not checked: {error.strerror}")
        return []


def in_force(folder: str, suffix: str) -> list[Path]:
    """In the order in which they are read."""
    files = {name: Path(prefix, folder, name) for prefix in reversed(PREFIXES)
             for name in names_in(Path(prefix, folder)) if name.endswith(suffix)}
    return [files[name] for name in sorted(files)]


def lines(file: Path) -> Iterator[str]:
    """Without comments, and with continued lines joined. An unreadable file has none."""
    with suppress(OSError):
        text = re.sub(r"(?m)^[ \t]*#.*\n?", "", file.read_text(errors="replace"))
        yield from filter(None, map(str.strip, text.replace("\\\n", "").splitlines()))


def modprobe_files_with(pattern: str) -> list[Path]:
    return [file for file in in_force("modprobe.d", ".conf")
            if any(re.match(pattern, line) for line in lines(file))]


def files_with_a_softdep() -> list[Path]:
    """modprobe -r unloads the soft dependencies of a module too, whoever else needs them."""
    return modprobe_files_with(rf"softdep\s+\S+\s.*\s{OUR_MODULE}(\s|$)")
