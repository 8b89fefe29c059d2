# SPDX-License-Identifier: GPL-2.0
"""Reads configuration folders by the rules that udev and modprobe have in common."""

from __future__ import annotations

import re
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Iterator

from .output import complain
from .sysfs import entries

# In order of priority: a file overrides a file of the same name under any later prefix.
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
    """Return the files that are not overridden, in the order that udev and modprobe read them."""
    files = {name: Path(prefix, folder, name) for prefix in reversed(PREFIXES)
             for name in names_in(Path(prefix, folder)) if name.endswith(suffix)}
    return [files[name] for name in sorted(files)]


def lines(file: Path) -> Iterator[str]:
    """Yield a file's lines, without comments and with continued lines joined.

    An unreadable file yields nothing.
    """
    with suppress(OSError):
        text = re.sub(r"(?m)^[ \t]*#.*\n?", "", file.read_text(errors="replace"))
        yield from filter(None, map(str.strip, text.replace("\\\n", "").splitlines()))


def modprobe_files_with(pattern: str) -> list[Path]:
    return [file for file in in_force("modprobe.d", ".conf")
            if any(re.match(pattern, line) for line in lines(file))]


def files_with_a_softdep() -> list[Path]:
    """Return the modprobe.d files that make this module a soft dependency.

    Such a line is a hazard, because modprobe -r also unloads a module's soft dependencies, even if
    something else needs them.
    """
    return modprobe_files_with(rf"softdep\s+\S+\s.*\s{OUR_MODULE}(\s|$)")
