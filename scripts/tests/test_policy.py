# SPDX-License-Identifier: GPL-2.0
"""The example udev rule and modprobe.d file, under real udev and modprobe."""

import os
import shutil
from pathlib import Path

from guest import host
from guest.cases import STOCK, case
from guest.stale import StaleWrite
from guest.system import run, sleep, wait_for

from .checks import equal, reconnected

EXAMPLES = Path("/scripts/packaging/examples")
ARRAY = "nqn.2026-01.com.example:array1"


def install(rig, file, folder):
    rig.undo.callback(os.remove, shutil.copy(file, folder))


def policy(ctrl):
    return ctrl["kato_ms"], ctrl["quiesce_fallback_ms"]


@case(kernels=STOCK)
def udev_rule(rig):
    install(rig, EXAMPLES / "71-nvme-keepalive.rules", "/etc/udev/rules.d")
    rig.start("systemd-udevd", "--resolve-names=never")
    wait_for(lambda: os.path.exists("/run/udev/control"))
    rig.undo.callback(shutil.rmtree, "/run/udev")
    path = rig.path()
    rig.target.subsystem(ARRAY, None)
    rig.target.export(rig.tcp_port, ARRAY)

    before = [rig.connect(path, 5), rig.connect(None, 5, nqn=ARRAY)]
    host.load()
    after = [rig.connect(None, 5), rig.connect(None, 5, nqn=ARRAY)]
    sleep(1)
    equal([policy(ctrl) for ctrl in before + after], [("3000", "10000"), ("3000", "2000")] * 2)
    equal({ctrl["katt_ms"] for ctrl in before + after}, {"3000"})

    # Later events must not undo what an operator has set since.
    before[0]["kato_ms"] = 4000
    before[0]["quiesce_fallback_ms"] = 0
    stale = StaleWrite(rig, before[0].disk())
    stale.association.cut()
    stale.writer.result()
    reconnected(path, before[0])
    equal(policy(before[0]), ("4000", "0"))
    run("udevadm", "trigger", "--subsystem-match=nvme")
    wait_for(lambda: policy(before[0]) == ("3000", "0"))
    run("udevadm", "control", "--exit")


@case(kernels=STOCK)
def modprobe_file(rig):
    rig.undo.callback(run, "depmod")
    install(rig, host.MODULE, f"/lib/modules/{os.uname().release}")
    install(rig, EXAMPLES / "nvme-keepalive.conf", "/etc/modprobe.d")
    run("depmod")
    run("rmmod", "nvme_tcp")
    run("modprobe", "nvme_tcp")
    equal(policy(rig.connect(None, 5)), ("5000", "5000"))
