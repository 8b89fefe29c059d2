# SPDX-License-Identifier: GPL-2.0
"""enable and disable, in a guest that has no /boot. make host-test covers the initramfs."""

import os
import shutil
from pathlib import Path

from guest import host
from guest.cases import case
from guest.kernel import need_unloadable
from guest.system import run

from ..lib.building import TOP, on_host, succeeds, with_program
from ..lib.checks import equal, tool, tool_json
from ..lib.udev import install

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

    LOAD_AT_BOOT.parent.mkdir()
    rig.undo.callback(shutil.rmtree, LOAD_AT_BOOT.parent)
    LOAD_AT_BOOT.symlink_to("/dev/null")
    equal(tool("enable", "--now").returncode, 0)
    equal(tool("check").stdout, "No hazards in 0 fabrics controller(s).\n")
    ctrl = rig.connect(None, 5)
    equal(ctrl["detect"], "kato")
    run("modprobe", "nvme_rdma")
    run("modprobe", "-r", "nvme_rdma")
    assert host.loaded()
    ctrl.delete()

    for line, is_a_danger in {"options nvme_keepalive mode=auto recovery=off": False,
                              "install nvme_keepalive /bin/false": True,
                              "blacklist nvme-keepalive": True}.items():
        OPTIONS.write_text(line + "\n")
        equal(problems(), {"next_boot": is_a_danger})
    equal(tool("enable").returncode, 1)
    equal(tool("disable").returncode, 0)
    assert host.loaded() and not LOAD_AT_BOOT.exists()


@case(**on_host)
def newest_kernel_is_found(scratch):
    releases = ["5.14.0-427.el9.x86_64", "5.14.0-427.3.1.el9_4.x86_64", "6.1.0-9-amd64",
                "6.1.0-59-amd64", "6.12.99+deb12-amd64", "6.12.122+deb12-amd64", "6.13.0-rc7",
                "6.13.0"]
    program = ("import sys; from nvme_keepalive.kernels import version_key; "
               "print(*sorted(sys.argv[1:], key=version_key))")
    equal(succeeds("python3", "-Bc", program, *reversed(releases),
                   cwd=TOP / "scripts/tool").split(), releases)


@case(**on_host)
def line_that_only_the_initramfs_has_is_found(scratch):
    """The image here is just its one file of modprobe.d."""
    image, options = scratch / "initrd.img-1", scratch / "modprobe.d/other.conf"
    options.parent.mkdir()
    options.write_text("blacklist pcspkr\n")
    path = with_program(scratch, "unmkinitramfs", "mkdir $2/modprobe.d; cp $1 $2/modprobe.d/a.conf")
    program = f"""from nvme_keepalive import config_files, kernels, next_boot
config_files.PREFIXES, kernels.BOOT = [{str(scratch)!r}], kernels.Path({str(scratch)!r})
kernel = kernels.Kernel("1")
print(next_boot.has_other_options(kernel, kernel.initramfs()))"""
    for line, matters in {"options nvme_keepalive recovery=off": True,
                          "blacklist nvme-keepalive": True,
                          "install nvme_keepalive /bin/false": True,
                          "install nvme_keepalive_loader /sbin/modprobe nvme_keepalive": False,
                          "blacklist floppy": False}.items():
        image.write_text(line + "\n")
        os.utime(image, (0, 0))
        equal(succeeds("python3", "-Bc", program, path=path, cwd=TOP / "scripts/tool").strip(),
              str(matters))
