# SPDX-License-Identifier: GPL-2.0
"""What was not in flight at a loss takes no longer than on the stock driver, and does not fail."""

import os
from pathlib import Path

from guest import host
from guest.cases import STOCK, case
from guest.host import BLOCK, Disk
from guest.kernel import need_module, need_option
from guest.rig import NVME_PARAMETERS
from guest.stale_write import earliest_release
from guest.system import Job, Skip, now, read, run, sleep, sleep_until, wait_for, write
from guest.target import CONFIGFS, NQN, namespace_folder

from ..lib.checks import between, equal, is_write, reconnected
from ..lib.compare_stock import TOPOLOGIES, finished, in_phase, no_slower, on_both
from ..lib.setups import IOPOLICY, WAIT, K, Q, check_release, connect_paths, lose_on, outage, when
from ..lib.volumes import Volume, add_namespace, cgroup, partition

BY_DEFAULT = ("6.12",)


def one_path(rig, multipath, protect=True, **options):
    if not multipath:
        rig.without_native_multipath()
    [ctrl] = connect_paths(rig, 1, protect, **options)
    return ctrl, ctrl.disk()


@case(TOPOLOGIES)
def path_that_is_back_serves_new_io(rig, multipath):
    def scenario(rig, protect):
        ctrl, disk = one_path(rig, multipath, protect, fast_io_fail_tmo=4)
        began = in_phase()
        association = lose_on(rig.paths[0])
        held = Job(disk.write, 0, b"A")
        sleep_until(began + 0.3)
        jobs = {"read": Job(disk.read, 100), "new write": Job(disk.write, 8, b"N"),
                "reconnect": Job(wait_for, ctrl.live, 30, 0.005)}
        sleep_until(began + 5)
        jobs["read after fast_io_fail_tmo"] = Job(disk.read, 100)
        assert finished(held) >= earliest_release(association, K, Q) or not protect
        return {name: finished(job) - began for name, job in jobs.items()}

    no_slower(rig, scenario)


@case(["numa", "round-robin", "queue-depth"])
def read_behind_a_full_queue(rig, policy):
    def scenario(rig, protect):
        disk = connect_paths(rig, 2, protect, queue_size=16)[0].disk()
        try:
            write(IOPOLICY, policy)
        except OSError:
            raise Skip(f"this kernel has no {policy} policy") from None
        for path in rig.paths:
            path.rules.append(is_write)
        writers = [Job(disk.write, 2 * block, b"A") for block in range(34)]
        sleep(0.2 * rig.slack)
        readers = [Job(disk.read, 100 + 2 * block) for block in range(2)]
        sleep(0.1)
        assert not any(job.finished_at for job in readers)
        in_phase()
        with rig.loop.lock:
            for path in rig.paths:
                path.rules.clear()
            # The second only to free its tags. It is back after a second.
            rig.paths[0].refuse = True
            cut = max(path.current.cut() for path in rig.paths)
        took = max(map(finished, readers)) - cut
        for job in writers:
            job.result()
        return {"read": took}

    no_slower(rig, scenario)


@case()
def read_waiting_for_a_tag_fails_over(rig):
    def scenario(rig, protect):
        disk = connect_paths(rig, 2, protect, queue_size=16)[0].disk()
        rig.paths[0].rules.append(is_write)
        writers = [Job(disk.write, 2 * block, b"A") for block in range(16)]
        sleep(0.2 * rig.slack)
        reader = Job(disk.read, 100)
        sleep(0.1)
        assert not reader.finished_at
        rig.paths[0].refuse = True
        cut = rig.paths[0].current.cut()
        for job in writers:
            job.result()
        return {"read": finished(reader) - cut}

    no_slower(rig, scenario)


def grow(rig, ctrl, disk, volume):
    os.truncate(volume.file, 8 << 20)
    run("losetup", "-c", volume.device)
    write(namespace_folder(1) / "revalidate_size", 1)
    wait_for(lambda: read(f"/sys/block/{disk.device[5:]}/size") == "16384", step=0.005)


def change_ana(rig, ctrl, disk, volume):
    write(rig.tcp_port / "ana_groups/1/ana_state", "non-optimized")
    state = next(ctrl.folder.glob("nvme*/ana_state"))
    wait_for(lambda: read(state) == "non-optimized", step=0.005)


MEANWHILE = {"reset": lambda rig, ctrl, *_: ctrl.reset(),
             "delete": lambda rig, ctrl, *_: ctrl.delete(),
             "volume_grows": grow, "namespace_added": add_namespace, "ana_change": change_ana}


@case({f"{name}_{topology}": (action, multipath) for name, action in MEANWHILE.items()
       for topology, multipath in TOPOLOGIES.items() if multipath or action is not change_ana},
      STOCK, repeats=("delete_no_multipath", "volume_grows_native", "namespace_added_no_multipath"))
def not_delayed_by_a_wait(rig, row):
    action, multipath = row

    def scenario(rig, protect):
        volume = Volume(rig, "volume", 4)
        if not multipath:
            rig.without_native_multipath()
        rig.serve(device=volume.device)
        ctrl = connect_paths(rig, 1 + multipath, protect)[0]
        disk = ctrl.disk()
        began = in_phase()
        association = lose_on(rig.paths[0])
        held = Job(disk.write, 0, b"A")
        sleep_until(began + 2)
        action(rig, ctrl, disk, volume)
        took = now() - began - 2
        assert held.join().finished_at >= earliest_release(association, K, Q) or not protect
        equal(bool(held.error), protect and not multipath and not ctrl.exists())
        return {"it": took}

    no_slower(rig, scenario)


@case(TOPOLOGIES)
def each_loss_adds_only_its_own_wait(rig, multipath):
    rig.set_io_timeout(300)
    ctrl, disk = one_path(rig, multipath)
    path = rig.paths[0]
    first = lose_on(path)
    writers = [Job(disk.write, 0, b"A")]
    sleep(3)
    second = lose_on(path)
    writers.append(Job(disk.write, 8, b"A"))
    for writer, association in zip(writers, (first, second)):
        check_release(rig, finished(writer), association, allowance=15)


@case(TOPOLOGIES)
def second_outage_does_not_fail_a_held_write(rig, multipath):
    """fast_io_fail_tmo runs out in the second, but stock's retry would have come before it."""
    ctrl, disk = one_path(rig, multipath, fast_io_fail_tmo=1, reconnect_delay=1)
    path = rig.paths[0]
    lose_on(path)
    writer = Job(disk.write, 0, b"A")
    reconnected(path, ctrl)
    sleep(1)
    path.refuse = True
    path.current.cut()
    sleep(WAIT)
    assert Job(disk.write, 8, b"N").join(1).error and not writer.finished_at
    path.refuse = False
    writer.result(2)


@case()
def paths_that_die_together_fail_fast(rig):
    disk = connect_paths(rig, 2, fast_io_fail_tmo=1)[0].disk()
    for path in rig.paths:
        path.refuse = True
    rig.paths[0].once(is_write, lambda command: [path.current.cut() for path in rig.paths])
    assert Job(disk.write, 0, b"A").join(WAIT + 0.5).error


@case({"default": 5, "two": 2}, limit=900)
def write_that_kills_its_path_is_given_up(rig, retries):
    def scenario(rig, protect):
        rig.without_native_multipath()
        rig.set(f"{NVME_PARAMETERS}/max_retries", retries)
        ctrl, disk = one_path(rig, True, protect)
        path = rig.paths[0]

        def is_fatal(command):
            return is_write(command) and not command.dword(10)

        path.rules.append(lambda command: is_fatal(command) and path.current.cut())
        assert Job(disk.write, 0, b"A").join(200).error
        return sum(map(is_fatal, path.commands))

    equal(on_both(rig, scenario), [retries + 1] * 2)


@case(TOPOLOGIES)
def max_retries_is_raised_after_connecting(rig, multipath):
    if not multipath:
        rig.without_native_multipath()
    rig.set(f"{NVME_PARAMETERS}/max_retries", 0)
    ctrl, disk = one_path(rig, True)
    write(f"{NVME_PARAMETERS}/max_retries", 5)
    lose_on(rig.paths[0])
    disk.write(0, b"A")
    equal(ctrl["stats/commands_held"], "1")


@case()
def retries_are_counted_for_each_write(rig):
    rig.without_native_multipath()
    rig.set(f"{NVME_PARAMETERS}/max_retries", 1)
    ctrl, disk = one_path(rig, True)
    for _ in range(3):
        lose_on(rig.paths[0])
        disk.write(0, b"A")
    equal(ctrl["stats/commands_held"], "3")


@case(kernels=STOCK)
def write_from_dm_multipath_above_native_fares_as_on_stock(rig):
    """It is marked to fail fast, which some kernels' native multipath ignores."""
    def scenario(rig, protect):
        need_module("dm-round-robin")
        below = connect_paths(rig, 2, protect)[0].disk()
        run("dmsetup", "create", "--noudevsync", "above", "--table",
            f"0 16384 multipath 2 queue_mode bio 0 1 1 round-robin 0 1 1 {below.device} 1")
        rig.before_delete.callback(run, "dmsetup", "remove", "--noudevsync", "--retry", "above")
        association = lose_on(rig.paths[0])
        writer = Job(Disk("/dev/dm-0").write, 0, b"A").join()
        assert writer.finished_at >= earliest_release(association, K, Q) or not protect
        rig.figure("failed", bool(writer.error))
        return bool(writer.error)

    equal(*on_both(rig, scenario))


def change_the_queue_count(rig, protect, before, after, **options):
    """During an outage. Returns when a read and the lost write have finished."""
    rig.serve()
    limit = CONFIGFS / "subsystems" / NQN / "attr_qid_max"
    write(limit, before)
    ctrl, disk = one_path(rig, True, protect, **options)
    began = in_phase()
    lost = outage(rig.paths[0], 0.5)
    writer = Job(disk.write, 0, b"A", 32)
    sleep_until(when(lost) + 0.2)
    write(limit, after)
    reader = Job(disk.read, 100)
    took = finished(reader) - began, finished(writer) - began
    equal((read(ctrl.folder / "queue_count"), disk.read(31)[:1]), (f"{after + 1}", b"A"))
    return took


@case(kernels=STOCK)
def queue_count_rises_during_a_wait(rig):
    """A write queue stands in for a second CPU."""
    no_slower(rig, lambda rig, protect: {
        "read": change_the_queue_count(rig, protect, 1, 2, nr_write_queues=1)[0]})


@case(kernels=STOCK, real_time=True)
def queue_count_falls_during_a_wait(rig):
    """With real CPUs, since most kernels crash if it is a write queue that goes."""
    read_took, write_took = change_the_queue_count(rig, True, 2, 1)
    assert read_took < write_took - K, f"the read took {read_took:.1f} s"


@case(TOPOLOGIES)
def held_write_reaches_its_partition(rig, multipath):
    partition(rig, 1)
    rig.medium.write(257, b"0")
    ctrl, disk = one_path(rig, multipath)
    if not Disk(disk.device + "p1").readable():
        raise Skip("this kernel reads no partition tables")
    lose_on(rig.paths[0])
    Disk(disk.device + "p1").write(1, b"P")
    equal((rig.medium.read(257)[:1], ctrl["stats/commands_held"]), (b"P", "1"))


@case(TOPOLOGIES, STOCK)
def held_write_is_accounted_once(rig, multipath):
    """In the disk's statistics and its cgroup's, and io.cost lets the cgroup go on afterwards."""
    if not multipath:
        need_option("BLK_CGROUP_IOCOST")
    ctrl, disk = one_path(rig, multipath)
    stats = Path("/sys/block", disk.device[5:])
    number = read(stats / "dev")
    group = cgroup(rig, "writer", "io")
    if not multipath:
        write("/sys/fs/cgroup/io.cost.model", f"{number} ctrl=user model=linear rbps=1000000 "
              "rseqiops=100 rrandiops=100 wbps=1000000 wseqiops=100 wrandiops=100")
        write("/sys/fs/cgroup/io.cost.qos", f"{number} enable=1 ctrl=user")

    def write_blocks(count):
        began = now()
        run("sh", "-c", f"echo $$ > {group}/cgroup.procs; "
                        f"exec dd if=/dev/zero of={disk.device} bs=4k count={count} oflag=direct")
        return now() - began

    before = write_blocks(50)
    lose_on(rig.paths[0])
    assert write_blocks(1) > WAIT
    between(write_blocks(50), 0, before * 1.5 + 0.05)

    assert f"wbytes={101 * BLOCK} " in read(group / "io.stat"), read(group / "io.stat")
    for counted in (stats, next(ctrl.folder.glob("nvme*n1"))):
        # Linux 6.1 keeps none for a multipath device.
        assert int(read(counted / "stat").split()[6]) in (101 * 8, 0), read(counted / "stat")
        equal(read(counted / "inflight").split(), ["0", "0"])
    equal(host.controllers()[0]["stats/commands_held"], "1")
