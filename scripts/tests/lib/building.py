# SPDX-License-Identifier: GPL-2.0
"""What the tests of the build share. They run on the host, and load nothing."""

import functools
import os
import shutil
import subprocess
from pathlib import Path

from guest.cases import HOST

TOP = Path(__file__).resolve().parents[3]
PATH = "/usr/bin:/usr/sbin:/bin:/sbin"
SOURCES = ["Makefile", "Kbuild", "drivers", "include", "scripts"]

on_host = {"kernels": (HOST,)}


def shell(*command, path=PATH, cwd=None):
    environment = {name: value for name, value in os.environ.items() if "MAKE" not in name}
    return subprocess.run([str(word) for word in command], env=environment | {"PATH": path},
                          cwd=cwd, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)


def succeeds(*command, **options):
    done = shell(*command, **options)
    assert done.returncode == 0, done.stdout
    return done.stdout


@functools.cache
def kdir(kernel="6.12"):
    return Path(succeeds(TOP / "scripts/vm/kernel.sh", kernel).splitlines()[-1], "build").resolve()


def checkout(scratch):
    return shutil.copytree(TOP, scratch / "tree", ignore=lambda folder, names:
                           ["build", ".git", "generated"] if Path(folder) == TOP else [])


def lasting_checkout(name):
    """A checkout under build/ that keeps its objects, so that a later run rebuilds little."""
    tree = TOP / "build/checkouts" / name
    tree.mkdir(parents=True, exist_ok=True)
    succeeds("cp", "-rsf", *(TOP / part for part in SOURCES), tree)
    succeeds("find", tree, "-xtype", "l", "-delete")
    return tree


def stops_with(text, done):
    assert done.returncode and f"cannot build: {text}" in done.stdout, done.stdout[-2000:]


def with_program(scratch, name, script):
    program = scratch / name
    program.write_text(f"#!/bin/sh\n{script}\n")
    program.chmod(0o755)
    return f"{scratch}:{PATH}"
