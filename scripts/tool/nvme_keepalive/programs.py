# SPDX-License-Identifier: GPL-2.0
"""Runs the distribution's programs, most of which are not in an ordinary user's PATH."""

from __future__ import annotations

import os
import shutil
import subprocess
from pathlib import Path


def environment() -> dict[str, str]:
    return os.environ | {"PATH": f"{os.environ.get('PATH') or os.defpath}:/usr/sbin:/sbin"}


def is_installed(program: str) -> bool:
    return bool(shutil.which(program, path=environment()["PATH"]))


def output(program: str, *arguments: str | Path, cwd: str | None = None) -> bytes | None:
    """Run a program and return its standard output, or None if it is missing or fails."""
    if not is_installed(program):
        return None
    done = subprocess.run([program, *arguments], env=environment(), stdin=subprocess.DEVNULL,
                          capture_output=True, cwd=cwd)
    return None if done.returncode else done.stdout


def succeeds(program: str, *arguments: str | Path) -> bool:
    """Run a program with its output shown to the user, and return whether it succeeded."""
    return is_installed(program) and not subprocess.run([program, *arguments],
                                                        env=environment()).returncode
