# SPDX-License-Identifier: GPL-2.0
"""Helpers that connect, write and inject faults in the running host of make host-test."""

import time

from host.guests import wait_until
from host.testbed import DATA_NQN, LINKS, target_address

from ..lib.checks import equal

DATA = "/dev/disk/by-id/nvme-uuid.00000000-0000-4000-8000-000000000001"
OFFSET = 40 << 20


def controllers(host, nqn=DATA_NQN):
    """Return the sysfs folders of the subsystem's controllers, keyed by link."""
    lines = host.sh(f"""for ctrl in /sys/class/nvme/*; do
        ! grep -qsx {nqn} $ctrl/subsysnqn || echo $ctrl $(cat $ctrl/address); done""").splitlines()
    return {link: line.split()[0] for line in lines for link in LINKS
            if f"traddr={target_address(link)}," in line}


def connect(host, transport="tcp", kato=15):
    host.sh(f"nvme disconnect -n {DATA_NQN}")
    for link in LINKS:
        host.sh(f"nvme connect -t {transport} -a {target_address(link)} -s 4420 -n {DATA_NQN} "
                f"-k {kato} -c 2")
    wait_until(lambda: not host.attempt(f"udevadm settle; test -b {DATA}")[0], DATA)
    return controllers(host)


def link_in_use(host, device, nqn=DATA_NQN):
    """Return the link that carries most of a burst of reads from the device."""
    ctrls = controllers(host, nqn)

    def reads():
        return {link: int(host.sh(f"cat {ctrl}/nvme*n1/stat").split()[0])
                for link, ctrl in ctrls.items()}

    before = reads()
    host.sh(f"dd if={device} of=/dev/null bs=4k count=200 iflag=direct")
    after = reads()
    return max(ctrls, key=lambda link: after[link] - before[link])


def start_writer(host, device, letters, offset=OFFSET):
    """Start block-writer, which writes nothing until /run/go exists."""
    host.sh(f"rm -f /run/go /run/writer; setsid -f block-writer {device} {offset} {letters} "
            ">/run/writer 2>&1; until [ -s /run/writer ]; do sleep 0.2; done")


def await_writer(host):
    wait_until(lambda: len(host.sh("cat /run/writer").split()) > 1, "the writer", 300)
    equal(host.sh("cat /run/writer").split(), ["ready", "written"])


def write_block(host, device, letter, offset=OFFSET):
    start_writer(host, device, letter, offset)
    host.sh(": >/run/go")
    await_writer(host)


def delay_a_write(testbed, device, start=0):
    """Provoke a stale write, and return the letter that is on the medium in the end.

    Write A is kept in the fabric while its retry and write B take the other link. Then A is
    delivered. `start` is the byte of the namespace at which the device begins.
    """
    host = testbed.host
    write_block(host, device, "0")
    link = link_in_use(host, device)
    ctrl = controllers(host)[link]
    # Shorten io_timeout, so that the host gives the path up well before the target does.
    host.sh(f"for file in {ctrl}/nvme*n1/queue/io_timeout; do echo 4000 >$file; done")
    start_writer(host, device, "AB")
    testbed.stall(link)
    host.sh(": >/run/go")
    time.sleep(1.5)
    # Hold the host's close back. If it arrived together with A, the target might see it first.
    with testbed.without_later_packets(link):
        await_writer(host)
        equal(testbed.medium(start + OFFSET), "B")
        testbed.flow(link)
        time.sleep(3)
    wait_until(lambda: host.sh(f"cat {ctrl}/state") == "live", "the path to come back")
    host.sh(f"for file in {ctrl}/nvme*n1/queue/io_timeout; do echo 30000 >$file; done")
    return testbed.medium(start + OFFSET)


def commands_held(host):
    return sum(map(int, host.sh("cat /sys/class/nvme/*/keepalive/stats/commands_held").split()))
