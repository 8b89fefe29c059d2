# SPDX-License-Identifier: GPL-2.0
"""An abort must not free an unsent request while a submitter can still make NVMe/TCP send it."""

import struct

from guest import host, pdu
from guest.cases import STOCK, case
from guest.system import MS, Job, Trace, run, sleep, sleep_until, wait_for

from ..lib.setups import WAIT, K, connect_paths

STALL_MARK = 0x57a11    # as in staller.c
BACKLOG = 11            # more commands than the smallest send buffer takes


def get_features(ctrl, stall_ms=0):
    command = host.passthru_command(pdu.GET_FEATURES, 0, pdu.WRITE_CACHE_FEATURE)
    if stall_ms:
        struct.pack_into("<II", command, 8, STALL_MARK, stall_ms)
    return Job(host.passthru, ctrl.device, host.ADMIN_IOCTL, command)


@case(kernels=STOCK)
def submitter_is_preempted_during_an_abort(rig):
    """The block layer waits for the submitters before it calls the timeout handler, but not for
    one that arrives during that wait. The first submitter here makes room for such a second."""
    rig.set("/proc/sys/net/ipv4/tcp_wmem", "4096 4096 4096")
    [ctrl] = connect_paths(rig, 1)
    run("insmod", "/staller.ko")
    rig.undo.callback(run, "rmmod", "staller")
    path = rig.paths[0]
    association = path.current
    path.next_keep_alive()
    sleep(0.1)
    trace = Trace("send")
    with rig.loop.lock:
        association.connections[0].drop_packets()
    jobs = [get_features(ctrl) for _ in range(BACKLOG)]
    timeout = wait_for(trace.events)[0].time + K
    sleep_until(timeout - 20 * MS)
    jobs.append(get_features(ctrl, stall_ms=26))
    sleep_until(timeout + 3 * MS)
    jobs.append(get_features(ctrl, stall_ms=300))
    for job in jobs:
        job.join(WAIT)
    wait_for(lambda: path.current is not association and ctrl.live(), WAIT)
    assert rig.log.lines("a submitter sleeps") and rig.log.lines("keepalive: timeout")
    assert ctrl.disk().readable()
