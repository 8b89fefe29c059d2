# SPDX-License-Identifier: GPL-2.0
"""When fsync succeeds, a Flush has been answered after the data. On stock that need not be so."""

import os

from guest.cases import KERNELS, STOCK, case
from guest.host import BLOCK
from guest.kernel import need_module
from guest.system import Job, now, sleep, wait_for, write

from ..lib.checks import equal, is_flush, is_write
from ..lib.compare_stock import TOPOLOGIES, on_both
from ..lib.setups import K, connect_paths, lose_on, muzzle
from ..lib.volumes import VolatileCache, commit, filesystem, mount, unmount

INTERNAL_PATH_ERROR, ANA_INACCESSIBLE = 0x300, 0x302
FORCE_UNIT_ACCESS = 1 << 30


def on_the_wire(rig, since):
    return sorted((command for path in rig.paths for command in path.commands
                   if command.time >= since), key=lambda command: command.time)


def flushes_answered(rig, since):
    return [command for command in on_the_wire(rig, since)
            if is_flush(command) and command.answered_at]


@case({"two_paths": 2, "one_path": 1})
def flush_that_is_lost_is_sent_again(rig, paths):
    def scenario(rig, protect):
        disk = connect_paths(rig, paths, protect)[0].disk()
        lose_on(rig.paths[0], is_flush)
        since = now()
        # With one path, it takes the reconnect.
        Job(disk.sync).result(0.01 * rig.slack if paths > 1 else 1.5)
        return len(flushes_answered(rig, since))

    equal(on_both(rig, scenario), [0, 1])


@case()
def fsync_fails_with_no_path_left(rig):
    def scenario(rig, protect):
        disk = connect_paths(rig, 1, protect, ctrl_loss_tmo=2)[0].disk()
        rig.paths[0].refuse = True
        lose_on(rig.paths[0], is_flush)
        return bool(Job(disk.sync).join().error)

    equal(on_both(rig, scenario), [False, True])


@case(["recovery_off", "ana_error"])
def flush_is_sent_again_after(rig, how):
    ctrl = connect_paths(rig, 2)[0]
    disk = ctrl.disk()
    if how == "ana_error":
        rig.paths[0].once(is_flush, lambda command: command.answer(ANA_INACCESSIBLE))
    else:
        ctrl["recovery"] = "off"
        lose_on(rig.paths[0], is_flush)
    since = now()
    Job(disk.sync).result(0.1 * rig.slack)
    flushes = [command for command in on_the_wire(rig, since) if is_flush(command)]
    assert len(flushes) == 2 and flushes[1].answered_at


@case({"quickly": 0.01, "slowly": 1.2})
def fsync_fails_if_every_flush_gets_a_path_error(rig, delay):
    rig.set_io_timeout(2)
    disk = connect_paths(rig, 1)[0].disk()
    rig.paths[0].rules.append(lambda c: is_flush(c) and
                              [rig.loop.at(now() + delay, lambda: c.answer(INTERNAL_PATH_ERROR))])
    began = now()
    failing = Job(disk.sync).join(4)
    assert failing.error and failing.finished_at > began + 2


@case()
def occasional_path_errors_fail_no_fsync(rig):
    rig.set_io_timeout(2)
    disk = connect_paths(rig, 2)[0].disk()
    for _ in range(8):
        rig.paths[0].once(is_flush, lambda command: command.answer(INTERNAL_PATH_ERROR))
        since = now()
        disk.sync()
        equal(sum(map(is_flush, on_the_wire(rig, since))), 2)
        sleep(0.5)


def lose_a_flush_with_others_behind_it(rig, disk):
    """Returns the jobs that wait for the Flushes, the lost one first, and the moment of the cut."""
    association = rig.paths[0].current
    rig.paths[0].once(is_flush, lambda command: True)
    first = Job(disk.sync)
    sleep(0.1)
    others = [Job(disk.sync) for _ in range(3)]
    sleep(0.1)
    return [first, *others], association.cut()


def check_flushed_after(rig, lost, jobs):
    for job in jobs:
        job.result(2)
        assert flushes_answered(rig, lost)[0].answered_at < job.finished_at


@case(TOPOLOGIES)
def flush_queued_behind_a_lost_one(rig, multipath):
    if not multipath:
        rig.without_native_multipath()
    jobs, lost = lose_a_flush_with_others_behind_it(rig, connect_paths(rig, 1)[0].disk())
    check_flushed_after(rig, lost, jobs)


@case(by_default=("6.12",))
def unsent_flush_needs_no_completion_hook(rig):
    """On Linux 7.1, a Flush that the transport refuses does not pass the hook on completions."""
    disk = connect_paths(rig, 1)[0].disk()
    muzzle(rig, "nvme_complete_rq")
    [_, *unsent], lost = lose_a_flush_with_others_behind_it(rig, disk)
    check_flushed_after(rig, lost, unsent)


@case(["none", "mq-deadline"], by_default={"none": KERNELS})
def commit_block_follows_its_flush(rig, scheduler):
    """ext4 writes it with PREFLUSH and FUA. The path is cut on either half."""
    need_module("mq-deadline")
    volume = filesystem(rig, "ext4")
    rig.serve(device=volume.device)
    ctrls = connect_paths(rig, 2)
    for ctrl in ctrls:
        write(next(ctrl.folder.glob("nvme*/queue/scheduler")), scheduler)
    mount(rig, "ext4", ctrls[0].disk().device)
    commit()

    def is_commit_block(command):
        return is_write(command) and command.dword(12) & FORCE_UNIT_ACCESS

    for half in (is_flush, is_commit_block):
        wait_for(lambda: all(ctrl.live() for ctrl in ctrls))
        since = now()
        commit()
        lose_on(flushes_answered(rig, since)[-1].connection.path, half)
        since = now()
        commit()
        blocks = [command for command in on_the_wire(rig, since) if is_commit_block(command)]
        assert flushes_answered(rig, since)[0].answered_at < blocks[0].time
        equal(blocks[-1].answered_at > since + 3 * K, half is is_commit_block)
    unmount()
    volume.check()


@case(["ext4", "xfs"], STOCK, by_default={"xfs": ("6.12",)}, repeats=("xfs",))
def power_cut_after_a_lost_flush(rig, kind):
    def scenario(rig, protect):
        cache = VolatileCache(rig, kind)
        rig.serve(device=cache.device)
        mount(rig, kind, connect_paths(rig, 2, protect)[0].disk().device)
        commit("file", b"0" * BLOCK)
        lose_on(rig.paths[0], is_flush)
        # Nothing goes through the journal, so all depends on a bare Flush.
        commit("file", b"A" * BLOCK, "r+b", os.fdatasync)
        mark = cache.mark()
        unmount()
        return cache.cut_power(mark)["file"] == b"A" * BLOCK

    equal(on_both(rig, scenario), [False, True])
