# SPDX-License-Identifier: GPL-2.0
"""Tests of a host whose root is on NVMe/TCP."""

from host.chroot import run
from host.guests import wait_until
from host.testbed import LINKS, ROOT_NQN, target_address

from ..lib.checks import equal
from .faults import controllers, link_in_use, start_writer, write_block

ROOT = "/dev/disk/by-label/root"
WITH_DRACUT = " ".join(
    f"ip=192.0.2.{16 * link + 2}:::255.255.255.240::eth{link - 1}:none "
    f"rd.nvmf.discover=tcp,{target_address(link)},,4420" for link in LINKS) + " bootdev=eth0"
# Loading either of these modules occupies an emulated CPU for longer than the root's KATO.
NO_LARGE_MODULES = "modprobe.blacklist=drm,cfg80211"
# The initramfs has neither this rule nor the package's rules. So this rule takes effect only if
# "ready" is repeated during coldplug.
POLICY = ('ACTION=="change", ENV{NVME_KEEPALIVE}=="ready", '
          'ATTR{keepalive/quiesce_min_ms}="1234"\n')


def boot_and_check(testbed, series, arguments):
    rule = "/etc/udev/rules.d/71-nvme-keepalive.rules"
    testbed.system.write(rule, POLICY)
    try:
        host = testbed.boot(series, f"{arguments} {NO_LARGE_MODULES}", root_on_nvme=True)
    finally:
        testbed.system.sh(f"rm {rule}")
    testbed.await_systemd()
    log = host.console()
    assert log.index("nvme_keepalive: loading") < log.index("new ctrl")
    ctrls = controllers(host, ROOT_NQN)
    equal(len(ctrls), 2)
    for ctrl in ctrls.values():
        equal(host.sh(f"cd {ctrl}/keepalive; cat self_check quiesce_min_ms proof_delay_ms").split(),
              ["passed", "1234", "7"])


def root_with_initramfs_tools(testbed):
    boot_and_check(testbed, "6.1", "nvme_root")


def root_with_dracut(testbed):
    boot_and_check(testbed, "6.12", WITH_DRACUT)
    testbed.stop("host")


def reboot_during_a_wait(testbed):
    """A reboot waits for the held write. Afterwards the write is on the disk and fsck is clean."""
    if "host" not in testbed.guests:
        root_with_initramfs_tools(testbed)
    host = testbed.host
    host.sh("dd if=/dev/zero of=/var/block bs=4k count=1 conv=fsync")
    # Run the writer once to get its code into the page cache. Otherwise it would stall on reading
    # that code, and its write would never reach the lost path.
    write_block(host, "/var/block", "0", 0)
    link = link_in_use(host, ROOT, ROOT_NQN)
    host.sh(f"echo 20000 >{controllers(host, ROOT_NQN)[link]}/keepalive/quiesce_min_ms")
    start_writer(host, "/var/block", "A", 0)
    mark = len(host.console())
    testbed.target.monitor(f"set_link nic{link} off")
    host.sh(": >/run/go")
    host.await_console("keepalive: association lost", mark, 60)
    host.sh("setsid -f systemctl reboot >/dev/null 2>&1")
    host.await_console("reboot: Restarting system", mark)
    assert "keepalive: wait over" in host.console()[mark:]
    wait_until(lambda: host.qemu.poll() is not None, "the guest to end")
    testbed.stop("host")
    assert "needs_recovery" not in run("dumpe2fs", "-h", testbed.root_image)
    run("e2fsck", "-fn", testbed.root_image)
    assert "A" * 4096 in run("debugfs", "-R", "cat /var/block", testbed.root_image)
