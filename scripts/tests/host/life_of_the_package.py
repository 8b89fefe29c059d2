# SPDX-License-Identifier: GPL-2.0
"""Takes one Debian system from the first release's package to a purge.

scripts/host/run.py runs these tests, in the order in which this file registers them.
"""

import json
import re
import shutil
import subprocess
from pathlib import Path

from host.chroot import run
from host.steps import Skip, change, step

from ..lib.checks import equal
from . import on_a_local_root, on_an_nvme_root
from .faults import DATA, connect, delay_a_write

TOP = Path(__file__).resolve().parents[3]
FIRST_RELEASE = "01dd243"
MODULE = "nvme-keepalive.ko"
MODPROBE_FILE = "/etc/modprobe.d/nvme-keepalive.conf"
FIRST_RELEASES_SOFTDEPS = "".join(f"softdep nvme_{transport} pre: nvme_keepalive\n"
                                  for transport in ("tcp", "rdma", "fc"))


def boot_hazards(system):
    found = json.loads(system.sh("nvme-keepalive check -o json 2>/dev/null || true"))
    return [hazard for hazard in found["hazards"] if hazard["kind"] == "next_boot"]


def apply_remedy(system, hazard):
    system.sh(re.search("`(.*?)`", hazard["remedy"])[1].replace("sudo ", ""))


def check_options_are_compared(system):
    """Check that an option left only in the initramfs is a hazard, until its file is put back.

    Moving the file changes /etc/modprobe.d, and that change alone must not be a hazard.
    """
    system.sh(f"mv {MODPROBE_FILE} /tmp")
    equal(len(boot_hazards(system)), 1)
    system.sh(f"mv /tmp/nvme-keepalive.conf {MODPROBE_FILE}")
    equal(boot_hazards(system), [])


def version_in_initramfs(system, series):
    return system.sh(f"""unmkinitramfs /boot/{system.initramfs(series).name} /tmp/unpacked
        modinfo -F version $(find /tmp/unpacked -name '{MODULE}*'); rm -r /tmp/unpacked""").strip()


def first_releases_package(scratch):
    tree = scratch / "first-release"
    tree.mkdir()
    archive = subprocess.run(["git", "-c", f"safe.directory={TOP}", "archive", FIRST_RELEASE],
                             cwd=TOP, capture_output=True)
    if archive.returncode:
        return None
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=tree, check=True)
    run("make", "deb", cwd=tree)
    return next(tree.glob("build/*.deb"))


@change
def upgrade_from_the_first_release(testbed):
    """The upgrade replaces the old module in the initramfs.

    The softdep in the first release's example file has put the old module there.
    """
    system = testbed.system
    system.install(*(system.kernel_package(kind, "6.1") for kind in ("image", "headers")))
    if not (old := first_releases_package(testbed.folder)):
        system.install(testbed.package)
        raise Skip(f"this tree's history lacks commit {FIRST_RELEASE}")
    system.install(old)
    system.sh(f"cp {on_a_local_root.EXAMPLES}/nvme-keepalive.conf /etc/modprobe.d; "
              "update-initramfs -u")
    equal(version_in_initramfs(system, "6.1"), "0.1.0")

    system.install(testbed.package)
    version = system.sh("nvme-keepalive --version").split()[1]
    assert version != "0.1.0"
    equal(version_in_initramfs(system, "6.1"), version)
    equal(re.findall(r"/(\S+),.*: (\w+)", system.sh("dkms status")), [(version, "installed")])
    system.sh(f"rm {MODPROBE_FILE}; update-initramfs -u")


@step
def package_alone_enables_nothing(testbed):
    """Without the enable command, a boot does not load the module.

    This boot is also the control: it shows that the delayed write of the later tests can land.
    """
    assert MODULE not in testbed.system.initramfs_files("6.1")
    [hazard] = boot_hazards(testbed.system)
    assert "not enabled" in hazard["problem"]
    host = testbed.boot("6.1")
    testbed.await_systemd()
    host.sh("test ! -e /sys/module/nvme_keepalive")
    connect(host)
    equal(delay_a_write(testbed, DATA), "A")
    testbed.stop("host")


@change
def one_step_enables_the_module(testbed):
    system = testbed.system
    system.write(MODPROBE_FILE, FIRST_RELEASES_SOFTDEPS)
    apply_remedy(system, *boot_hazards(system))
    assert MODULE in system.initramfs_files("6.1")
    equal(boot_hazards(system), [])

    system.sh(f"echo options nvme_keepalive proof_delay_ms=7 >>{MODPROBE_FILE}")
    [hazard] = boot_hazards(system)
    assert "other module options" in hazard["problem"]
    apply_remedy(system, hazard)
    check_options_are_compared(system)


step(on_an_nvme_root.root_with_initramfs_tools)
step(on_an_nvme_root.reboot_during_a_wait)


@step
def kernel_is_rebuilt_under_the_same_name(testbed):
    """check reports a changed nvme-core, which DKMS ignores and the module would refuse."""
    testbed.stop("host")
    system = testbed.system
    [core] = [file for file in system.module_files("6.1", "nvme-core") if file.stem == "nvme-core"]
    build_id = bytes.fromhex(re.search(r"Build ID: (\w+)", run("readelf", "-n", core))[1])
    core.write_bytes(core.read_bytes().replace(build_id, build_id[::-1]))
    [hazard] = boot_hazards(system)
    assert "another nvme-core" in hazard["problem"] and hazard["endangers_data"]
    apply_remedy(system, hazard)
    equal(boot_hazards(system), [])


@change
def kernel_upgrade_with_late_headers(testbed):
    """The module reaches an initramfs that was made before DKMS could build the module.

    DKMS must also not call Enterprise Linux's weak-modules.
    """
    testbed.stop("host")
    system = testbed.system
    system.write("/usr/sbin/weak-modules", "#!/bin/sh\ntouch /tmp/weak-modules-was-called\n")
    system.sh("chmod +x /usr/sbin/weak-modules")
    assert "not built for 6.12" in system.install(system.kernel_package("image", "6.12"))
    [hazard] = boot_hazards(system)
    assert "not installed for kernel 6.12" in hazard["problem"] and hazard["endangers_data"]

    system.install(system.kernel_package("headers", "6.12"))
    assert MODULE in system.initramfs_files("6.12")
    equal(boot_hazards(system), [])
    system.sh("test ! -e /tmp/weak-modules-was-called; rm /usr/sbin/weak-modules")


step(on_a_local_root.module_is_loaded_before_the_first_connect)
step(on_a_local_root.removing_a_transport_leaves_the_module)
step(on_a_local_root.ctrl_loss_tmo_survives_an_arrays_rule)
step(on_a_local_root.lvm_on_native_multipath)
step(on_a_local_root.mount_waits_out_the_previous_boot)
step(on_a_local_root.lvm_on_multipathd_with_bios)
step(on_a_local_root.lvm_on_multipathd_with_requests)


@change
def dracut_replaces_initramfs_tools(testbed):
    testbed.stop("host")
    system = testbed.system
    system.install("dracut", "dracut-network")
    system.sh("nvme-keepalive disable")
    # dracut still copies every module under updates/, so check only that nothing loads this one.
    assert not re.search("load.*nvme-keepalive", system.initramfs_files("6.12"))
    system.sh("nvme-keepalive enable")
    check_options_are_compared(system)


step(on_an_nvme_root.root_with_dracut)


def check_nothing_is_left(system):
    equal(system.sh("find /boot /etc /usr /var/lib/dkms /var/lib/dpkg "
                    "-iname '*nvme[-_]keepalive*'").split(), [MODPROBE_FILE])
    system.sh("! grep keepalive /lib/modules/*/modules.dep")
    for series in "6.1", "6.12":
        assert not re.search("nvme.keepalive", system.initramfs_files(series))


@change
def purge_leaves_nothing_behind(testbed):
    """A purge leaves only the administrator's own file in /etc/modprobe.d."""
    testbed.stop("host")
    testbed.system.sh("apt-get purge -y nvme-keepalive-dkms")
    check_nothing_is_left(testbed.system)


@step
def rpm_builds_the_module_and_leaves_nothing_behind(testbed):
    """The RPM's scriptlets are tested against Debian's DKMS and dracut."""
    system = testbed.system
    system.sh(f"apt-get purge -y {system.kernel_package('headers', '6.1')}")
    shutil.copy(testbed.rpm, system.root / "tmp/package.rpm")
    system.sh("rpm --install --nodeps /tmp/package.rpm")
    [hazard] = boot_hazards(system)
    assert "not enabled" in hazard["problem"]
    apply_remedy(system, hazard)
    equal(boot_hazards(system), [])
    system.sh("rpm --erase nvme-keepalive-dkms")
    check_nothing_is_left(system)


@step
def module_that_is_signed_as_the_manual_says_loads(testbed):
    """Follow the manual on a kernel whose modules_install compresses the modules."""
    system, release = testbed.system, testbed.system.release("6.12")
    [commands] = re.findall(r"```sh\n(make\n[^`]*sign-file[^`]*)```",
                            (TOP / "Documentation/installing.md").read_text())
    tree = system.root / "srv/tree"
    tree.mkdir()
    run("cp", "-r", "Makefile", "Kbuild", "drivers", "include", "scripts", tree, cwd=TOP)
    system.sh(f"""cd /srv/tree; export KDIR=/lib/modules/{release}/build MAKEFLAGS=-j$(nproc)
        openssl req -new -x509 -nodes -subj /CN=test/ -outform DER -keyout key.priv -out key.der
        {commands.replace("sudo ", "").replace("$(uname -r)", release)}""")
    equal(system.sh(f"modinfo -k {release} -F signer nvme-keepalive").strip(), "test")
    module = system.module_files("6.12", "nvme-keepalive")[-1]
    equal(module.suffix, ".xz")
    run(TOP / "scripts/vm/run.py", "-k", "6.12", "--module", module, "stale_write.firewall")
    system.sh("make -C /srv/tree uninstall")
    check_nothing_is_left(system)
