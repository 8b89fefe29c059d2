# SPDX-License-Identifier: GPL-2.0
"""Installs configuration files in the guest for one case, and starts udev."""

import os
import shutil

from guest.system import wait_for


def install(rig, file, folder):
    rig.undo.callback(os.remove, shutil.copy(file, folder))


def start_udev(rig, *rules):
    for file in rules:
        install(rig, file, "/etc/udev/rules.d")
    rig.start("systemd-udevd", "--resolve-names=never")
    wait_for(lambda: os.path.exists("/run/udev/control"))
    rig.undo.callback(shutil.rmtree, "/run/udev")
