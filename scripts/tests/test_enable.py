# SPDX-License-Identifier: GPL-2.0
"""enable and disable, in a guest that has no /boot. make host-test covers the initramfs."""

import os
import shutil
from pathlib import Path

from guest import host
from guest.cases import case
from guest.kernel import need_unloadable
from guest.system import run

from .checks import equal, tool, tool_json
from .test_policy import install

LOAD_AT_BOOT = Path("/etc/modules-load.d/nvme-keepalive.conf")
OPTIONS = Path("/etc/modprobe.d/nvme-keepalive.conf")


def problems():
    return {hazard["kind"]: hazard["endangers_data"] for hazard in tool_json("check")[0]["hazards"]}


@case(kernels=("6.12",))
def enable_outlasts_an_old_softdep(rig):
    need_unloadable("NVME_RDMA")
    refused = tool("enable")
    assert refused.returncode == 1 and "not installed" in refused.stderr
    assert not LOAD_AT_BOOT.exists()

    rig.undo.callback(run, "depmod")
    install(rig, host.MODULE, f"/lib/modules/{os.uname().release}")
    run("depmod")
    OPTIONS.write_text("softdep nvme_rdma pre: nvme_keepalive\n"
                       "options nvme_keepalive detect=kato\n")
    rig.undo.callback(OPTIONS.unlink)
    run("modprobe", "nvme_rdma")
    equal(problems(), {"next_boot": False, "softdep": False})
    run("modprobe", "-r", "nvme_rdma")
    assert not host.loaded()

    rig.undo.callback(shutil.rmtree, LOAD_AT_BOOT.parent)
    equal(tool("enable", "--now").returncode, 0)
    equal(tool("check").stdout, "No hazards in 0 fabrics controller(s).\n")
    equal(rig.connect(None, 5)["detect"], "kato")
    run("modprobe", "nvme_rdma")
    run("modprobe", "-r", "nvme_rdma")
    assert host.loaded()

    OPTIONS.write_text("blacklist nvme-keepalive\n")
    assert problems()["next_boot"] and tool("enable").returncode == 1
    equal(tool("disable").returncode, 0)
    assert host.loaded() and not LOAD_AT_BOOT.exists()
