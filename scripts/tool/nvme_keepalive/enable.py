# SPDX-License-Identifier: GPL-2.0
"""The enable, disable and refresh commands, which decide whether a boot loads the module."""

from __future__ import annotations

import os
import re

from . import config_files, programs
from .kernels import LOAD_AT_BOOT, Kernel, installed_kernels
from .next_boot import is_enabled, of_the_next_boot
from .output import complain

CONTENT = """# Written by "nvme-keepalive enable", and removed by "nvme-keepalive disable".
# While this file exists, the initramfs loads the module too.
nvme_keepalive
"""
LONE_SOFTDEP = re.compile(rb"(?m)^[ \t]*softdep[ \t]+\S+[ \t]+(pre|post):[ \t]+"
                          rb"nvme[-_]keepalive[ \t]*$")


def is_root() -> bool:
    if os.geteuid():
        complain("that takes root")
    return not os.geteuid()


def rebuild(kernels: list[Kernel]) -> bool:
    """Rebuild each kernel's initramfs, and return whether every rebuild succeeded.

    Carry on after a failure, so that one broken kernel does not leave the other images stale.
    """
    complete = True
    for kernel in kernels:
        if image := kernel.initramfs():
            print(f"Rebuilding {image}", flush=True)
            if not kernel.rebuild_initramfs():
                complain(f"could not rebuild {image}; that takes update-initramfs or dracut")
                complete = False
    return complete


def has_a_copy(kernel: Kernel) -> bool:
    """Return whether the kernel's initramfs contains the module.

    A softdep puts the module there even without the enable command. If the image cannot be listed,
    go by whether the module is enabled.
    """
    contents = kernel.initramfs_contents()
    return contents.has_module if contents else is_enabled()


def comment_out_softdeps() -> None:
    """Comment out the softdep lines under /etc that name this module as their only dependency.

    A line that also names other dependencies is left to the administrator.
    """
    for file in config_files.files_with_a_softdep():
        text, count = LONE_SOFTDEP.subn(rb"#\g<0>", file.read_bytes())
        if count and file.parts[1] == "etc":
            file.write_bytes(text)
            print(f"Commented out {count} softdep line(s) in {file}, with which modprobe -r of a "
                  "transport would unload the module.")


def what_a_boot_does(kernel: Kernel) -> str:
    if not kernel.module_file():
        return "NOT protected, because the module is not installed for this kernel"
    if not kernel.initramfs():
        return ("systemd loads the module. No initramfs was found in /boot; if there is one "
                "elsewhere, rebuild it yourself")
    return "the initramfs loads the module"


def enable(now: bool) -> int:
    if not is_root():
        return 1
    kernels = [kernel for kernel in installed_kernels() if kernel.module_file()]
    if not kernels:
        complain("the module is not installed for any kernel; install the kernel's headers and "
                 "the module first")
        return 1
    LOAD_AT_BOOT.parent.mkdir(exist_ok=True)
    # Remove the file first: if it has been masked, it is a link to /dev/null.
    LOAD_AT_BOOT.unlink(missing_ok=True)
    LOAD_AT_BOOT.write_text(CONTENT)
    LOAD_AT_BOOT.chmod(0o644)
    comment_out_softdeps()
    complete = rebuild(kernels)
    if now and not programs.succeeds("modprobe", "nvme_keepalive"):
        complain("could not load the module now; see dmesg")
        complete = False
    for hazard in of_the_next_boot():
        complain(f"enabled, but {hazard.problem}; nvme-keepalive check has the remedy")
        complete = False
    if complete:
        for kernel in installed_kernels():
            print(f"{kernel.release}: {what_a_boot_does(kernel)}")
    return int(not complete)


def disable() -> int:
    if not is_root():
        return 1
    kernels = list(filter(has_a_copy, installed_kernels()))
    LOAD_AT_BOOT.unlink(missing_ok=True)
    return int(not rebuild(kernels))


def refresh(release: str) -> int:
    """Rebuild one kernel's initramfs, if the module is enabled or is already in that image.

    DKMS calls this before it runs depmod, so depmod is run here. A new kernel may have no initramfs
    yet, and then there is nothing to do.
    """
    if not is_root():
        return 1
    kernel = Kernel(release)
    if not kernel.initramfs() or not (is_enabled() or has_a_copy(kernel)):
        return 0
    return int(not (programs.succeeds("depmod", release) and rebuild([kernel])))
