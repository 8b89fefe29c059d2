# SPDX-License-Identifier: GPL-2.0
"""Tests of a host that boots from its own disk, and has its data on the target."""

import re
import time

from host.guests import wait_until
from host.testbed import DATA_NQN, LINKS, target_address

from ..lib.checks import equal
from .faults import (DATA, OFFSET, await_writer, commands_held, connect, controllers,
                     delay_a_write, link_in_use, start_writer, write_block)

SERIES = "6.12"
EXAMPLES = "/usr/share/doc/nvme-keepalive-dkms/examples"
# nvme-cli ships rules of this form for several arrays, in versions later than Debian 12's.
ARRAYS_RULE = 'ACTION!="remove", SUBSYSTEM=="nvme", ATTR{model}=="Linux", ATTR{ctrl_loss_tmo}="-1"'
OWN_RULE = ('ACTION=="change", ENV{NVME_KEEPALIVE}=="released", '
            'RUN+="/usr/bin/touch /run/released"')
MULTIPATH_CONF = """defaults {
    user_friendly_names yes
    find_multipaths no
    enable_foreign nvme
}
overrides {
    path_grouping_policy failover
}
blacklist {
    devnode ^vd
}"""


def running_host(testbed):
    if "host" not in testbed.guests:
        testbed.boot(SERIES)
        testbed.await_systemd()
    return testbed.host


def module_is_loaded_before_the_first_connect(testbed):
    host = running_host(testbed)
    equal(list(controllers(host)), list(LINKS))
    log = host.console()
    assert log.index("nvme_keepalive: loading") < log.index("new ctrl")
    assert "next_boot" not in host.sh("nvme-keepalive check -o json")


def removing_a_transport_leaves_the_module(testbed):
    host = running_host(testbed)
    host.sh("modprobe -a nvme-rdma nvme-fc; modprobe -r nvme-rdma nvme-fc")
    assert host.attempt("modprobe -r nvme-fabrics")[0]
    host.sh("test ! -e /sys/module/nvme_rdma; nvme-keepalive status")


def ctrl_loss_tmo_survives_an_arrays_rule(testbed):
    host = running_host(testbed)
    rules = "/etc/udev/rules.d/71-nvmf-array.rules"
    host.sh(f"printf '%s\\n' '{ARRAYS_RULE}' '{OWN_RULE}' >{rules}; udevadm control --reload")
    ctrls = connect(host)
    # Keep the path down until ctrl_loss_tmo has been checked. After a reconnect, nvme-core's own
    # "connected" uevent would trigger the array's rule.
    link = link_in_use(host, DATA)
    limit = f"{ctrls[link]}/ctrl_loss_tmo"
    equal(host.sh(f"cat {limit}; echo 300 >{limit}"), "off")
    start_writer(host, DATA, "A")
    testbed.stall(link)
    host.sh(": >/run/go")
    await_writer(host)
    host.sh("udevadm settle; test -e /run/released")
    equal(host.sh(f"cat {limit}"), "300")
    assert "udev_rule\"," not in host.sh("nvme-keepalive check -o json")
    testbed.flow(link)
    host.sh(f"rm {rules}; udevadm control --reload")


def make_volumes(host, device):
    """Create volumes a and b. Return the byte of the namespace at which /dev/vg/a begins."""
    host.sh(f"vgcreate -y vg {device}; lvcreate -y -n a -L 64M vg; lvcreate -y -n b -L 64M vg")
    return 512 * int(host.sh("dmsetup table vg-a").split()[-1])


def start_multipathd(host):
    host.sh(f"echo '{MULTIPATH_CONF}' >/etc/multipath.conf; "
            "modprobe -a dm-multipath dm-service-time; systemctl start multipathd")


def volume_survives_a_delayed_write(testbed, device):
    """Check that a delayed write to one volume does not overwrite newer data.

    Meanwhile fio writes and verifies another volume of the group, and must meet no error.
    """
    host = testbed.host
    start = make_volumes(host, device)
    host.sh("""rm -f /run/fio; setsid -f fio --name=verify --filename=/dev/vg/b --size=4M \
        --rw=randwrite --direct=1 --verify=crc32c --verify_backlog=16 --verify_state_save=0 \
        --thinktime=200ms --time_based --runtime=900 --eta=never >/run/fio 2>&1
        until grep -qs Starting /run/fio; do sleep 1; done""")
    equal(delay_a_write(testbed, "/dev/vg/a", start), "B")
    assert commands_held(host)
    report = host.sh("pkill -INT -o fio; while pgrep -x fio >/dev/null; do sleep 1; done; "
                     "cat /run/fio")
    assert "err= 0" in report and "verify:" not in report.replace("verify: (g", ""), report


def remove_volumes(host):
    host.sh("lvs; vgremove -fy vg; multipath -F; systemctl stop multipathd; nvme disconnect-all")


def lvm_on_native_multipath(testbed):
    host = running_host(testbed)
    start_multipathd(host)
    connect(host)
    volume_survives_a_delayed_write(testbed, DATA)
    assert "[nvme]" in host.sh("multipath -ll")
    remove_volumes(host)


def use_dm_multipath(testbed, transport, mode):
    host = running_host(testbed)
    host.sh("""nvme disconnect-all; modprobe -ra nvme-tcp nvme-rdma nvme-keepalive nvme-fabrics \
        nvme-core; modprobe nvme-core multipath=N; modprobe nvme-keepalive""")
    start_multipathd(host)
    host.sh(f"modprobe nvme-{transport}")
    connect(host, transport)
    await_active_paths(host, 2)
    equal("queue_mode bio" in host.sh("dmsetup table mpatha"), mode == "bio")
    return host


def await_active_paths(host, count):
    def active_paths():
        return re.findall(r"\d+:\d+ A ", host.attempt("sleep 1; dmsetup status mpatha")[1])

    wait_until(lambda: len(active_paths()) == count, f"{count} active paths", 120)


def lvm_on_multipathd_with_bios(testbed):
    """A volume survives a delayed write on bio-based dm-multipath.

    Then the target's ports restart in turn during a wait. One path works at all times, so the write
    must succeed.
    """
    host = use_dm_multipath(testbed, "tcp", "bio")
    volume_survives_a_delayed_write(testbed, "/dev/mapper/mpatha")
    await_active_paths(host, 2)
    first = link_in_use(host, "/dev/vg/a")
    second = 3 - first
    start_writer(host, "/dev/vg/a", "C")
    held = commands_held(host)
    testbed.stall(first)
    host.sh(": >/run/go; sleep 1")
    testbed.export(DATA_NQN, first, False)
    testbed.flow(first)
    testbed.export(DATA_NQN, first, True)
    wait_until(lambda: commands_held(host) > held, "the write to be held", 60)
    wait_until(lambda: host.sh(f"cat {controllers(host)[first]}/state") == "live", "a reconnect")
    await_active_paths(host, 2)
    testbed.export(DATA_NQN, second, False)
    await_writer(host)
    testbed.export(DATA_NQN, second, True)
    await_active_paths(host, 2)
    remove_volumes(host)


def lvm_on_multipathd_with_requests(testbed):
    """Use RDMA, because multipathd makes every map on NVMe/TCP bio-based."""
    host = running_host(testbed)
    host.sh("modprobe rdma_rxe")
    for link in LINKS:
        for guest in host, testbed.target:
            guest.sh(f"rdma link add rxe{link} type rxe netdev eth{link - 1}")
        testbed.export(DATA_NQN, 10 + link, True)
    use_dm_multipath(testbed, "rdma", "mq")
    volume_survives_a_delayed_write(testbed, "/dev/mapper/mpatha")
    testbed.stop("host")


def mount_waits_out_the_previous_boot(testbed):
    """Write A stays in the fabric while the host loses power, and must not overwrite B.

    The next boot writes B once it has mounted the device, which the settle unit delays.
    """
    host = running_host(testbed)
    # Choose a KATO so long that the target still has the old association after the host's reboot.
    kato = max(30, round(1.5 * testbed.boot_seconds))
    offset = 4 * OFFSET
    ctrls = connect(host, kato=kato)
    link = link_in_use(host, DATA)
    other = 3 - link
    unit = "nvme-keepalive-settle@" + host.sh(f"systemd-escape --path {DATA}") + ".service"
    host.sh(f"""mkfs.ext4 -qF -E nodiscard {DATA} 64M
        cp {EXAMPLES}/nvme-keepalive-settle@.service /etc/systemd/system
        printf '%s\\n' '{DATA} /srv ext4 _netdev,nofail,x-systemd.requires={unit} 0 2' >>/etc/fstab
        echo '-t tcp -a {target_address(other)} -s 4420' >/etc/nvme/discovery.conf
        echo 'ENV{{NVME_KEEPALIVE}}=="ready", ATTR{{keepalive/kato_ms}}="{kato}000"' \
            >/etc/udev/rules.d/71-nvme-keepalive.rules
        sync""")
    write_block(host, DATA, "0", offset)
    cntlid = host.sh(f"cat {ctrls[link]}/cntlid")
    start_writer(host, DATA, "A", offset)
    testbed.stall(link)
    host.sh(": >/run/go")
    time.sleep(2)
    mark = len(testbed.target.console())

    def has_expired():
        return f"ctrl {cntlid} keep-alive timer" in testbed.target.console()[mark:]

    host = testbed.boot(SERIES, links=(other,), same_disk=True)
    wait_until(lambda: not host.attempt(f"test -b {DATA}")[0], DATA)
    assert not has_expired(), "the boot was so slow that A could not have landed anyway"
    wait_until(lambda: not host.attempt("sleep 2; mountpoint /srv")[0], "the mount", 5 * kato)
    write_block(host, DATA, "B", offset)
    testbed.flow(link)
    time.sleep(5)
    equal(testbed.medium(offset), "B")
    fsck_began, settled = (
        int(host.sh(f"systemctl show -P {field}Monotonic '{name}'")) for field, name in
        [("ExecMainStartTimestamp", unit.replace("nvme-keepalive-settle", "systemd-fsck")),
         ("ExecMainExitTimestamp", unit)])
    assert fsck_began >= settled > 0

    # A boot without the module mounts nothing, says why, and lets people log in.
    host = testbed.boot(SERIES, "module_blacklist=nvme_keepalive", links=(other,), same_disk=True)
    wait_until(lambda: "no wait_ms" in host.attempt("sleep 2; journalctl -b -t nvme-keepalive")[1],
               "the unit to say why it waits", 300)
    wait_until(lambda: not host.attempt("systemctl is-active multi-user.target")[0], "logins", 120)
    host.sh("test ! -e /sys/module/nvme_keepalive; ! mountpoint /srv")
    testbed.stop("host")
