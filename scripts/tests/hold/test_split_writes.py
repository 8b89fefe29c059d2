# SPDX-License-Identifier: GPL-2.0
"""A held bio can be one part of a larger write, which still refers to the paths that it took."""

from guest import host
from guest.cases import KERNELS, case
from guest.kernel import calls_to
from guest.system import Job, now, sleep, sleep_until, wait_for, write

from ..lib.checks import equal, is_write
from ..lib.compare_stock import TOPOLOGIES
from ..lib.setups import IOPOLICY, WAIT, connect_paths, lose_on, outage, when

MDTS_16K = {"mdts": 2}


def split_by_the_path(ctrl):
    """The parts then come from the bio_split pool of the path's own disk."""
    write(next(ctrl.folder.glob("nvme*/queue/max_sectors_kb")), 4)


def swallow_the_first_part(rig, disk, blocks):
    """Of two. Returns the writer, and the index of the path that each part took."""
    took = {}

    def rule(command, index):
        if not is_write(command) or command.dword(10) in took:
            return False
        took[command.dword(10)] = index
        return not command.dword(10)

    for index, path in enumerate(rig.paths):
        path.rules.append(lambda command, index=index: rule(command, index))
    writer = Job(disk.write, 0, b"A", blocks)
    wait_for(lambda: len(took) == 2)
    sleep(0.1)
    return writer, [took[sector] for sector in sorted(took)]


@case(["pool", "parent", "parent_before_the_loss"], by_default={"pool": KERNELS},
      repeats=("debug",))
def split_write_outlives_its_path(rig, how):
    """Ending the first part touches the disk of its pool, and that of the part chained to it."""
    ctrls = connect_paths(rig, 3, identify=MDTS_16K)
    disk = ctrls[0].disk()
    # Longer than a removed path is kept in any case
    for ctrl in ctrls:
        ctrl["quiesce_min_ms"] = 130_000
    if how == "pool":
        split_by_the_path(ctrls[0])
    else:
        write(IOPOLICY, "round-robin")
    # Unlike a crash, the trace shows every disk that is freed too early.
    freed = rig.before_delete.enter_context(calls_to("disk_release"))
    writer, (lost, answered) = swallow_the_first_part(rig, disk, 2 if how == "pool" else 5)
    equal(lost == answered, how == "pool")
    steps = [rig.paths[lost].current.cut, ctrls[answered].delete]
    for step in reversed(steps) if how == "parent_before_the_loss" else steps:
        step()
        sleep(0.5)

    sleep(125)
    equal((freed(), writer.finished_at), (0, 0))
    writer.result(20)
    equal(rig.medium.read()[:1], b"A")
    wait_for(lambda: freed() == 1, 70, 5)


@case(["whole", "split"], by_default={"split": KERNELS})
def unload_waits_for_a_path(rig, kind):
    """nvme-core would not verify the next path, and would not keep the deleted one's disk."""
    ctrl = connect_paths(rig, 2)[0]
    disk = ctrl.disk()
    rig.paths[1].refuse = True
    rig.paths[1].current.cut()
    if kind == "split":
        split_by_the_path(ctrl)
        writer = swallow_the_first_part(rig, disk, 2)[0]
        lost = rig.paths[0].current.cut()
    else:
        began = outage(rig.paths[0])
        writer = Job(disk.write, 0, b"A")
        lost = when(began)
    sleep(0.5)
    ctrl.delete()
    unload = Job(host.unload)
    sleep_until(lost + WAIT + 3)
    equal((writer.finished_at, unload.finished_at), (0, 0))
    rig.log.expect("unloading once every held command has completed or failed")
    rig.paths[1].refuse = False
    writer.result(2)
    unload.result(5)
    equal(rig.medium.read()[:1], b"A")


@case(TOPOLOGIES)
def retry_is_split_and_lost_again(rig, multipath):
    """The path takes less by then, and each time it loses the middle part."""
    if not multipath:
        rig.without_native_multipath()
    [ctrl] = connect_paths(rig, 1)
    disk, path = ctrl.disk(), rig.paths[0]
    rig.medium.write(0, b"0", 3)
    began = outage(path, 0.5)
    writer = Job(disk.write, 0, b"A", 3)
    for waits in (0, 1):
        # On Linux 6.1, each reconnect's scan raises the limit again.
        sleep_until(when(began) + waits * WAIT + 3)
        split_by_the_path(ctrl)
        lose_on(path, lambda c: is_write(c) and c.dword(10) == 8)
    writer.result(4 * WAIT)
    assert now() > when(began) + 3 * WAIT
    equal([rig.medium.read(block)[:1] for block in range(3)], [b"A"] * 3)
