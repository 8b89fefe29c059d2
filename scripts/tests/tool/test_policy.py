# SPDX-License-Identifier: GPL-2.0
"""The example udev rule and modprobe.d file, under real udev and modprobe."""

import os
import re
from pathlib import Path

from guest import host
from guest.cases import STOCK, case
from guest.kernel import need_unloadable
from guest.system import read, run, sleep, wait_for
from guest.target import NQN

from ..lib.checks import equal, is_write, start, tool, tool_json
from ..lib.udev import install, start_udev

BY_DEFAULT = ("6.12",)
EXAMPLES = Path("/scripts/packaging/examples")
ARRAYS = [f"nqn.2026-01.com.example:array{number}" for number in (1, 2)]
UNTOUCHED = ("5000", "katt", "10000")


def policy(ctrl):
    return ctrl["kato_ms"], ctrl["detect"], ctrl["quiesce_fallback_ms"]


@case(kernels=STOCK)
def udev_rule_that_check_suggests(rig):
    path, ctrl = start(rig, 5)
    [suggestion] = tool_json("check")[0]["suggestions"]
    assert suggestion["udev_rule"] in tool("check").stdout
    ctrl.delete()
    Path("/tmp/query.rules").write_text(suggestion["udev_rule"] + "\n")
    start_udev(rig, "/tmp/query.rules")
    rig.target.subsystem(ARRAYS[0], None)
    rig.target.export(rig.tcp_port, ARRAYS[0])
    other, ctrl = rig.connect(path, 5, nqn=ARRAYS[0]), rig.connect(path, 5)
    wait_for(lambda: "gone" in ctrl["recovery_methods"])
    equal(other["target_query"], "0")
    run("udevadm", "control", "--exit")


@case(kernels=STOCK)
def udev_rule(rig):
    start_udev(rig, EXAMPLES / "71-nvme-keepalive.rules")
    path = rig.path()
    for nqn, device in zip(ARRAYS, ("/dev/ram1", None)):
        rig.target.subsystem(nqn, device)
        rig.target.export(rig.tcp_port, nqn)
    rig.undo.callback(host.Disk("/dev/ram1").write, 0, b"\0")

    before = [rig.connect(path, 5, nqn=nqn) for nqn in (*ARRAYS, NQN)]
    host.load()
    after = [rig.connect(None, 5, nqn=nqn) for nqn in (*ARRAYS, NQN)]
    sleep(1)
    equal([policy(ctrl) for ctrl in before + after],
          [("3000", "kato", "10000"), ("5000", "katt", "20000"), UNTOUCHED] * 2)
    equal([ctrl["katt_ms"] for ctrl in (before[0], after[0])], ["3000"] * 2)

    # Later events must not undo what an operator has set since.
    before[0]["kato_ms"] = 4000
    before[0]["quiesce_fallback_ms"] = 0
    after[0].delete()
    path.once(is_write, lambda command: path.associations[0].cut())
    before[0].disk().write(0, b"A")
    equal(before[0]["last_recovery"], "timed")
    equal(policy(before[0]), ("4000", "kato", "0"))
    run("udevadm", "trigger", "--subsystem-match=nvme")
    wait_for(lambda: policy(before[0]) == ("3000", "kato", "0"))
    run("udevadm", "control", "--exit")


@case(kernels=STOCK)
def modprobe_file(rig):
    need_unloadable("NVME_RDMA")
    rig.undo.callback(run, "depmod")
    install(rig, host.MODULE, f"/lib/modules/{os.uname().release}")
    install(rig, EXAMPLES / "nvme-keepalive.conf", "/etc/modprobe.d")
    run("depmod")
    run("rmmod", "nvme_tcp")
    run("modprobe", "nvme_tcp")
    equal(policy(rig.connect(None, 5)), UNTOUCHED)
    run("modprobe", "nvme_rdma")
    run("modprobe", "-r", "nvme_rdma")
    assert host.loaded() and not os.path.exists("/sys/module/nvme_rdma")
    [options] = re.findall(r"^#options nvme_keepalive (.*)",
                           (EXAMPLES / "nvme-keepalive.conf").read_text(), re.MULTILINE)
    for name, value in (option.split("=") for option in options.split()):
        equal(read(f"/sys/module/nvme_keepalive/parameters/{name}"), value)
