# SPDX-License-Identifier: GPL-2.0
"""Set-ups that the recovery tests share."""

from pathlib import Path

from guest import host, pdu
from guest.host import Disk
from guest.kernel import is_debug_kernel, need_module
from guest.stale_write import StaleWrite, earliest_release
from guest.subsystem import Subsystem
from guest.system import MS, Skip, attempt, now, run, sleep, wait_for

from .checks import between, equal, is_write

K, Q = 2, 0.5
DM_MODES = ["mq", "bio"]    # multipathd chooses the second for NVMe/TCP
CQT = 0.2   # of the emulated subsystem
WAIT = 3 * K + Q
SHORT_WAIT = f"quiesce_fallback_ms={Q * 1000:.0f}"
REMOVED = Path("/sys/module/nvme_keepalive/removed")
IOPOLICY = "/sys/class/nvme-subsystem/nvme-subsys0/iopolicy"


def connect_paths(rig, count, protect=True, identify=(), flags=(), **options):
    """I/O takes the first path for as long as it lives."""
    if protect:
        host.load(SHORT_WAIT)
    while len(rig.paths) < count:
        rig.path(**dict(identify))
    ctrls = []
    for path in rig.paths:
        ctrls.append(rig.connect(path, K, *flags, **options))
        ctrls[-1].disk()
    sleep(0.7)
    return ctrls


def dm_multipath_table(ctrls, mode):
    groups = " ".join(f"round-robin 0 1 1 {ctrl.disk().device} 1" for ctrl in ctrls)
    return f"0 16384 multipath 2 queue_mode {mode} 0 {len(ctrls)} 1 {groups}"


def stack(rig, name, table):
    """Makes a device-mapper device on top of the host's disks."""
    run("dmsetup", "create", "--noudevsync", name, "--table", table)
    rig.before_delete.callback(run, "dmsetup", "remove", "--noudevsync", "--retry", name)
    minor = run("dmsetup", "info", "-c", "--noheadings", "-o", "minor", name)
    return Disk(f"/dev/dm-{minor.strip()}")


def connect_dm_multipath(rig, protect=True, mode="mq", paths=2):
    if is_debug_kernel() and mode == "mq":
        raise Skip("dm-multipath over NVMe/TCP sleeps under RCU, with or without the module")
    rig.without_native_multipath()
    rig.without_preempted_sends()
    need_module("dm-round-robin")
    ctrls = connect_paths(rig, paths, protect)
    return ctrls, stack(rig, "paths", dm_multipath_table(ctrls, mode))


def load_helper(rig, module, *parameters):
    """Loads a module of scripts/tests/modules/. The case may unload the module itself."""
    run("insmod", f"/{module}.ko", *parameters)
    rig.before_delete.callback(attempt, "rmmod", module)


def muzzle(rig, function):
    """Imitates a kernel on which the module's hook on that function sees nothing."""
    load_helper(rig, "muzzle", f"function={function}")


def turn_the_write_cache_off(ctrl):
    """An admin command that has to be held if it is lost."""
    return host.passthru(ctrl.device, host.ADMIN_IOCTL,
                         host.passthru_command(pdu.SET_FEATURES, 0, pdu.WRITE_CACHE_FEATURE))


def lose_on(path, matches=is_write):
    """The association dies as the next such command reaches it."""
    path.once(matches, lambda command: path.current.cut())
    return path.current


def outage(path, seconds=None, matches=is_write):
    """The same, and the target stays away for a time or for good. The list gets the moment."""
    began = []

    def go_away(command):
        path.refuse = True
        if seconds:
            path.loop.at(now() + seconds, lambda: setattr(path, "refuse", False))
        began.append(path.current.cut())
        return True

    path.once(matches, go_away)
    return began


def when(began):
    return wait_for(lambda: began, 60, 0.01)[0]


def holding(ctrl, count=1):
    wait_for(lambda: ctrl.number("held_commands") == count and
             ctrl.number("recovery_remaining_ms") > 1, 10, 0.005)
    sleep(0.1)


def check_release(rig, moment, association, katt=K, quiesce=Q, allowance=10):
    earliest = earliest_release(association, katt, quiesce)
    rig.figure("released after the specified moment, ms", (moment - earliest) / MS)
    between(moment - earliest, 0, allowance * MS + (rig.slack - 1) * 2 * MS)


def emulate(rig, count=2, identify=(), **features):
    played = Subsystem([rig.path(**dict(identify)) for _ in range(count)], **features)
    return played, connect_paths(rig, count)


def lose(rig, ctrl):
    stale = StaleWrite(rig, ctrl.disk())
    stale.lost_at = stale.association.cut_host_side()
    return stale


def check_timed(rig, ctrl, stale):
    equal(stale.land(K, CQT), b"B")
    assert stale.association.delivered_at
    check_release(rig, stale.retried_at, stale.association, quiesce=CQT)
    equal((ctrl["last_recovery"], ctrl["last_source"]), ("timed", "none"))
