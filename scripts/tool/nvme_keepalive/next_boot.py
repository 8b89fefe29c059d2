# SPDX-License-Identifier: GPL-2.0
"""Finds what would leave the next boot unprotected, and softdeps that could unload the module."""

from __future__ import annotations

import os
import re
import shlex
from pathlib import Path
from typing import Iterable, Iterator

from . import config_files
from .advice import Hazard, Remedy, run, steps
from .config_files import OUR_MODULE
from .kernels import LOAD_AT_BOOT, Kernel, can_read_boot, likely_next_kernels
from .output import complain

ENABLE = run("sudo nvme-keepalive enable")
ENABLE_COST = "each kernel's initramfs is rebuilt, and every boot loads the module and nvme-core"
BUILD_COST = "a build of the module, and of that kernel's initramfs"
OPTIONS = rf"options\s+({OUR_MODULE}|nvme[-_]core)\s"
KEEPS_IT_OUT = rf"(blacklist|install)\s+{OUR_MODULE}(\s(?!.*--ignore-install)|$)"
TURNS_IT_OFF = rf"options\s+{OUR_MODULE}\s(.*\s)?(recovery=off|enable=(0|n|no|off|false))(\s|$)"


def is_enabled() -> bool:
    return any(line.replace("-", "_") == "nvme_keepalive"
               for line in config_files.lines(LOAD_AT_BOOT))


def at_next_boot(problem: str, *remedies: Remedy) -> Hazard:
    """Return a next_boot hazard, which endangers data only if the module is enabled at boot.

    Many hosts load the module by hand, and there nobody relies on the boot to load it.
    """
    return Hazard("next_boot", f"the next boot may be unprotected: {problem}", list(remedies),
                  endangers_data=is_enabled())


def of_the_module(kernel: Kernel) -> Iterator[Hazard]:
    """Yield a hazard if the kernel lacks the module, or has one built for another nvme-core."""
    release = shlex.quote(kernel.release)
    without_dkms = Remedy("without DKMS, " + run(
        f"export KDIR=/lib/modules/{release}/build; make clean && make && sudo -E make install"),
        BUILD_COST)
    if not kernel.module_file():
        yield at_next_boot(f"the module is not installed for kernel {release}",
                           Remedy(steps("install that kernel's headers",
                                        run(f"sudo dkms autoinstall -k {release}")), BUILD_COST),
                           without_dkms)
    elif kernel.module_is_for_another_core():
        version = shlex.quote(kernel.modinfo("nvme_keepalive", "version"))
        names = f"--force nvme-keepalive/{version} -k {release}"
        yield at_next_boot(f"the module of kernel {release} was built for another nvme-core",
                           Remedy(run(f"sudo dkms build {names} && sudo dkms install {names}"),
                                  BUILD_COST), without_dkms)


def is_newer(file: Path, image: Path) -> bool:
    return os.path.exists(file) and file.stat().st_mtime > image.stat().st_mtime


def options_among(lines: Iterable[str]) -> set[str]:
    return {line for line in lines if re.match(OPTIONS, line)}


def has_other_options(kernel: Kernel, image: Path) -> bool:
    """Return whether the initramfs has outdated modprobe.d lines for the module or nvme-core.

    Unpacking the image takes seconds, so do that only if modprobe.d is newer than the image.
    """
    files = config_files.in_force("modprobe.d", ".conf")
    if not any(is_newer(file, image) for file in [*files, Path("/etc/modprobe.d")]):
        return False
    if (inside := kernel.initramfs_modprobe_lines()) is None:
        return any(is_newer(file, image) for file in config_files.modprobe_files_with(OPTIONS))
    outside = [line for file in files for line in config_files.lines(file)]
    still_keeps_it_out = any(re.match(KEEPS_IT_OUT, line) for line in set(inside) - set(outside))
    return still_keeps_it_out or options_among(inside) != options_among(outside)


def of_the_initramfs(kernel: Kernel) -> Iterator[Hazard]:
    """Yield a hazard if the initramfs does not load the module, or is out of date.

    The image may be readable only by root. For other users, go by its modification time.
    """
    image, module = kernel.initramfs(), kernel.module_file()
    if not image or not module:
        return
    contents = kernel.initramfs_contents()
    if not contents.loads_module if contents else is_newer(LOAD_AT_BOOT, image):
        yield at_next_boot(f"{image} does not load the module", Remedy(ENABLE, ENABLE_COST))
    elif is_newer(module, image):
        yield at_next_boot(f"{image} is older than {module}", Remedy(ENABLE, ENABLE_COST))
    elif has_other_options(kernel, image):
        yield at_next_boot(f"{image} has other module options than /etc/modprobe.d",
                           Remedy(ENABLE, ENABLE_COST))


def of_the_next_boot() -> Iterator[Hazard]:
    for file in config_files.files_with_a_softdep():
        yield Hazard("softdep", f"a softdep in {file} makes modprobe -r of another module unload "
                     "this one", [Remedy(steps("take nvme_keepalive out of the softdep lines there",
                                               ENABLE), ENABLE_COST)])
    if not is_enabled():
        yield at_next_boot("the module is not enabled", Remedy(ENABLE, ENABLE_COST))
        return
    for file in config_files.modprobe_files_with(KEEPS_IT_OUT):
        yield at_next_boot(f"{file} keeps modprobe from loading the module",
                           Remedy(steps("remove that line", ENABLE), ENABLE_COST))
    for file in config_files.modprobe_files_with(f"(?i){TURNS_IT_OFF}"):
        yield Hazard("next_boot", f"an option in {file} leaves each controller unprotected, "
                     "unless a udev rule turns its protection on",
                     [Remedy(steps("remove that option", ENABLE), ENABLE_COST)])
    if not can_read_boot():
        complain("the initramfs is not checked: reading /boot takes root")
    for kernel in likely_next_kernels():
        yield from list(of_the_module(kernel)) or of_the_initramfs(kernel)
