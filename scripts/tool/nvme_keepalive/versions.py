# SPDX-License-Identifier: GPL-2.0
"""Whether the tool and the loaded module are of the same release."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

from .sysfs import MODULE, read_if_there

KBUILD = Path(__file__).resolve().parent / "../../../Kbuild"


class Versions(NamedTuple):
    """A version is None if it is unknown, or if the module is not loaded."""

    tool_version: str | None
    module_version: str | None

    def mismatch(self) -> str | None:
        if None in self or self.tool_version == self.module_version:
            return None
        return (f"the tool is version {self.tool_version}, but the loaded module is version "
                f"{self.module_version}, so figures and advice may not fit the module")


def versions(tool_version: str) -> Versions:
    """Return the versions of the tool and of the loaded module.

    Only installation replaces the tool's version placeholder. In the source tree, read the tool's
    version from Kbuild.
    """
    module_version = read_if_there(MODULE / "version")
    if not tool_version.startswith("@"):
        return Versions(tool_version, module_version)
    found = re.search(r"^nka-version := (\S+)", read_if_there(KBUILD) or "", re.MULTILINE)
    return Versions(found[1] if found else None, module_version)
