# SPDX-License-Identifier: GPL-2.0
"""Set-ups that the recovery tests share."""

from guest import host
from guest.stale import earliest_release
from guest.system import MS, sleep, wait_for

from .checks import between, is_write

K, Q = 2, 0.5
IOPOLICY = "/sys/class/nvme-subsystem/nvme-subsys0/iopolicy"


def connect_paths(rig, count, protect=True, identify=(), flags=(), **options):
    """I/O takes the first path for as long as it lives."""
    if protect:
        host.load(f"quiesce_fallback_ms={Q * 1000:.0f}")
    while len(rig.paths) < count:
        rig.path(**dict(identify))
    ctrls = []
    for path in rig.paths:
        ctrls.append(rig.connect(path, K, *flags, **options))
        ctrls[-1].disk()
    sleep(0.7)
    return ctrls


def lose_on(path, matches=is_write):
    """The association dies as the next such command reaches it."""
    path.once(matches, lambda command: path.current.cut())
    return path.current


def holding(ctrl, count=1):
    wait_for(lambda: ctrl.number("held_commands") == count and
             ctrl.number("recovery_remaining_ms") > 1, 10, 0.005)
    sleep(0.1)


def check_release(rig, moment, association, katt=K, quiesce=Q, allowance=10):
    earliest = earliest_release(association, katt, quiesce)
    rig.figure("released after the specified moment, ms", (moment - earliest) / MS)
    between(moment - earliest, 0, allowance * MS + (rig.slack - 1) * 2 * MS)
