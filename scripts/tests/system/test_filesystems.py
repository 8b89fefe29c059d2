# SPDX-License-Identifier: GPL-2.0
"""ext4, XFS, md RAID1 and swap, with the module and the kernel at their defaults."""

from guest import host
from guest.cases import STOCK, case
from guest.host import BLOCK, Disk
from guest.kernel import need_module, need_option
from guest.stale_write import StaleWrite
from guest.system import Job, attempt, now, read, run, sleep, sleep_until, wait_for, write
from guest.target import CONFIGFS, MEDIUM, NQN

from ..lib.checks import between, equal, is_write
from ..lib.compare_stock import Probe, finished, in_phase, no_slower, on_both
from ..lib.setups import outage, when
from ..lib.volumes import (MOUNT, Volume, cgroup, commit, filesystem, make_mirror, mount, partition,
                           unmount)

BY_DEFAULT = ("6.12",)
KATO, WAIT = 5, 25
KINDS = ["ext4", "xfs"]


def mounted(rig, kind, paths, protect=True, **options):
    if protect:
        host.load()
    volume = filesystem(rig, kind)
    rig.serve(device=volume.device)
    ctrls = [rig.connect(rig.path(), KATO, **options) for _ in range(paths)]
    mount(rig, kind, ctrls[0].disk().device)
    commit()
    return volume, ctrls


@case({"ext4": ("ext4", True), "xfs": ("xfs", True), "no_multipath": ("ext4", False)},
      repeats=("xfs",))
def target_restarts_within_fast_io_fail_tmo(rig, row):
    kind, multipath = row

    def scenario(rig, protect):
        if not multipath:
            rig.without_native_multipath()
        volume, [ctrl] = mounted(rig, kind, 1, protect, reconnect_delay=2, fast_io_fail_tmo=15)
        disk = ctrl.disk()
        began = in_phase()
        dropped = []
        rig.paths[0].once(is_write, lambda command: dropped.append(command) or True)
        writers = [Probe(commit)]
        wait_for(lambda: dropped, 0.4, 0.01)
        writers.append(Probe(commit, "other", pause=1))
        sleep_until(began + 0.5)
        rig.paths[0].refuse = True
        rig.paths[0].current.cut()
        # Any sooner, the stock driver of Linux 6.8 spends all its retries on the dead socket.
        wait_for(lambda: read(ctrl.folder / "state") == "connecting", 1, 0.01)
        reader = Job(disk.read)
        sleep(3)
        rig.paths[0].refuse = False
        sleep_until(began + WAIT + 5)
        equal([writer.stop().errors for writer in writers], [[], []])
        between(writers[0].slowest, *((WAIT - 1, WAIT + 1.5) if protect else (3, 6)))
        unmount()
        volume.check()
        return {"read": finished(reader) - began}

    no_slower(rig, scenario)


@case(KINDS, repeats=("xfs",))
def file_is_not_overwritten_by_its_past(rig, kind):
    """The old controller executes a write 10 s late."""
    def scenario(rig, protect):
        volume, ctrls = mounted(rig, kind, 2, protect)
        commit("file", b"0" * BLOCK, "wb")
        association = rig.paths[0].current
        rig.paths[0].once(lambda c: is_write(c) and b"AAAA" in c.capsule, lambda c: c.keep())
        writer = Job(lambda: [commit("file", fill * BLOCK, "r+b") for fill in (b"A", b"B")])
        wait_for(association.keeps_something)
        association.linger()
        association.cut_host_side()
        sleep(10)
        association.deliver()
        sleep(0.1)
        association.end_target_side()
        writer.result()
        unmount()
        mount(rig, kind, ctrls[0].disk().device)
        found = (MOUNT / "file").read_bytes()[:1]
        unmount()
        volume.check()
        return found

    equal(on_both(rig, scenario), [b"A", b"B"])


@case(kernels=STOCK)
def path_is_replaced_under_a_filesystem(rig):
    """An agent connects to the volume's new node, then disconnects the dead one."""
    def scenario(rig, protect):
        volume, [old] = mounted(rig, "ext4", 1, protect, reconnect_delay=10)
        in_phase()
        began = outage(rig.paths[0])
        writer = Probe(commit)
        sleep_until(when(began) + 2)
        write(CONFIGFS / "subsystems" / NQN / "attr_cntlid_min", 100)
        started = now()
        rig.connect(rig.path(), KATO).disk()
        connected = now()
        old.delete()
        took = {"connect": connected - started, "disconnect": now() - connected}
        equal(writer.stop().errors, [])
        assert writer.slowest > WAIT or not protect
        unmount()
        volume.check()
        return took

    no_slower(rig, scenario)


@case(KINDS, repeats=("xfs",))
def last_path_is_deleted_under_a_filesystem(rig, kind):
    """Removing the disk syncs the filesystem, before the transport has closed anything."""
    _, [ctrl] = mounted(rig, kind, 1)
    rig.paths[0].once(is_write, lambda command: rig.paths[0].current.silence())
    writer = Job(commit)
    sleep(0.1)
    began = now()
    Job(ctrl.delete).result(1.5 * KATO + WAIT + 2)
    assert writer.join(1.5 * KATO + WAIT).error and writer.finished_at > began + WAIT


def mirror(rig, *flags, **options):
    """Over two subsystems, with a bitmap."""
    need_module("raid1")
    rig.serve()
    rig.target.subsystem(NQN + "2", "/dev/ram1")
    rig.target.export(rig.tcp_port, NQN + "2")
    legs = [rig.connect(rig.path(), KATO, nqn=nqn, reconnect_delay=2, **options).disk().device
            for nqn in (NQN, NQN + "2")]
    make_mirror("/dev/md0", "--bitmap=internal", *flags, *legs)
    for medium in (MEDIUM, "/dev/ram1"):
        rig.undo.callback(Disk(medium).write, 4064, b"\0", 32)
    rig.undo.callback(attempt, "mdadm", "--stop", "/dev/md0")
    return Disk("/dev/md0")


def degraded():
    return int(read("/sys/block/md0/md/degraded"))


@case()
def mirror_legs_agree_after_a_delayed_write(rig):
    def scenario(rig, protect):
        if protect:
            host.load()
        stale = StaleWrite(rig, mirror(rig), block=8, paths=rig.paths[:1])
        stale.association.cut_host_side()
        return stale.land(KATO, 10), Disk("/dev/ram1").read(8)[:1], degraded()

    equal(on_both(rig, scenario), [(b"A", b"B", 0), (b"B", b"B", 0)])


def load_a_mirror(rig, array, away):
    """Returns a reader, and the two writers of which one is in flight as a leg goes away."""
    probes = [Probe(array.read, 100), Probe(array.write, 0, b"A", pause=0.1),
              Probe(array.write, 200, b"N")]
    sleep(2)
    sleep_until(when(outage(rig.paths[1], away, lambda c: is_write(c) and b"AAAA" in c.capsule)) +
                WAIT + 5)
    equal([probe.stop().errors for probe in probes], [[]] * 3)
    rig.figure("slowest read, write in flight, other write, s", [p.slowest for p in probes])
    return probes


@case()
def mirror_keeps_a_leg_that_is_away_briefly(rig):
    host.load()
    reader, _, other = load_a_mirror(rig, mirror(rig, fast_io_fail_tmo=10), away=3)
    equal(degraded(), 0)
    assert max(reader.slowest, other.slowest) < 4.5


@case()
def failfast_mirror_leg_dies_on_a_write(rig):
    """Until md hears of it, it sends more, which a multipath device queues for ctrl_loss_tmo."""
    host.load()
    reader, in_flight, other = load_a_mirror(rig, mirror(rig, "--failfast"), away=None)
    equal(degraded(), 1)
    between(in_flight.slowest, WAIT, WAIT + 0.1 * rig.slack)
    assert max(reader.slowest, other.slowest) < 0.1 * rig.slack


@case(kernels=STOCK)
def failfast_mirror_in_another_partition_keeps_its_leg(rig):
    """Only the first has a write in flight at the loss."""
    need_module("raid1")
    partition(rig, 2)
    host.load()
    device = rig.connect(rig.path(), KATO).disk().device
    for index in (0, 1):
        make_mirror(f"/dev/md{index}", "--failfast", f"{device}p{index + 1}",
                    Volume(rig, f"leg{index}", 4).device)
        rig.before_delete.callback(attempt, "mdadm", "--stop", f"/dev/md{index}")
    began = outage(rig.paths[0], 0.5, lambda c: is_write(c) and b"AAAA" in c.capsule)
    first = Job(Disk("/dev/md0").write, 0, b"A")
    sleep_until(when(began) + 0.3)
    Disk("/dev/md1").write(0, b"N")
    first.result()
    equal([read(f"/sys/block/md{index}/md/degraded") for index in (0, 1)], ["1", "0"])


HOG = """
import mmap
area = mmap.mmap(-1, 24 << 20, flags=mmap.MAP_PRIVATE)
for turn in (1, 2):
    for at in range(0, len(area), 4096):
        assert area[at] == turn - 1
        area[at] = turn
"""


@case(kernels=STOCK)
def swap_loses_a_path(rig):
    need_option("SWAP")
    host.load()
    volume = Volume(rig, "swap", 64)
    run("mkswap", volume.device)
    rig.serve(device=volume.device)
    ctrl = rig.connect(rig.path(), KATO)
    device = ctrl.disk().device
    rig.connect(None, KATO).disk()
    run("swapon", device)
    rig.before_delete.callback(run, "swapoff", device)
    group = cgroup(rig, "hog", "memory")
    write(group / "memory.max", 16 << 20)
    outage(rig.paths[0])
    hog = rig.start("sh", "-c", f'echo $$ > {group}/cgroup.procs; exec python3 -S -c "$0"', HOG)
    equal((hog.stdout.read(), hog.wait()), ("", 0))
    assert ctrl.number("stats/commands_held")
