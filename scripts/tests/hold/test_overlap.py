# SPDX-License-Identifier: GPL-2.0
"""A write that succeeds over the blocks of a held one is what those blocks read in the end."""

import ctypes
import fcntl
import struct
from pathlib import Path

from guest import host, pdu
from guest.cases import KERNELS, STOCK, case
from guest.host import BLOCK, Disk
from guest.kernel import need_option
from guest.stale_write import StaleWrite
from guest.system import Job, now, sleep, sleep_until, wait_for, write

from ..lib.checks import between, equal, is_write, reconnected
from ..lib.compare_stock import Probe, on_both
from ..lib.namespaces import OTHER_VOLUME
from ..lib.setups import WAIT, K, connect_paths, holding, lose_on, outage, when
from ..lib.volumes import MOUNT, Volume, commit, filesystem, mount

REPEATS_ON_6_1 = True

BLKDISCARD, BLKZEROOUT = 0x1277, 0x127f
VENDOR_COMMAND = 0x90


def first_bytes(medium, count):
    return b"".join(medium.read(block)[:1] for block in range(count))


def by_ioctl(request):
    def clear(disk, block):
        with open(disk.device, "r+b", buffering=0) as file:
            fcntl.ioctl(file, request, struct.pack("QQ", block * BLOCK, BLOCK))
    return clear


def by_passthrough(opcode, blocks=1):
    def send(disk, block):
        command = host.passthru_command(opcode, 1, block * 8)
        struct.pack_into("<I", command, 48, blocks * 8 - 1)
        data = ctypes.create_string_buffer(b"B" * blocks * BLOCK, blocks * BLOCK)
        if opcode == pdu.WRITE:
            struct.pack_into("<Q4xI", command, 24, ctypes.addressof(data), len(data))
        return host.passthru(disk.device, host.IO_IOCTL, command)
    return send


def hold_a_write(rig, paths=2, blocks=1):
    """Its path stays away."""
    ctrl = connect_paths(rig, paths)[0]
    disk = ctrl.disk()
    rig.medium.write(0, b"0", 8)
    began = outage(rig.paths[0])
    writer = Job(disk.write, 0, b"A", blocks)
    holding(ctrl)
    return disk, writer, when(began)


@case({"disk": False, "ext4": True}, STOCK)
def write_of_a_killed_process_does_not_land_on_its_successors(rig, in_a_file):
    """With io_uring, a process can exit while its write is outstanding."""
    def scenario(rig, protect):
        need_option("IO_URING")
        if in_a_file:
            rig.serve(device=filesystem(rig, "ext4").device)
        place = connect_paths(rig, 2, protect)[0].disk()
        if in_a_file:
            mount(rig, "ext4", place.device)
            commit("data", b"0" * BLOCK)
            place = Disk(str(MOUNT / "data"))
        began = outage(rig.paths[0], matches=lambda c: is_write(c) and b"AAAA" in c.capsule)
        service = rig.fio(place, "--ioengine=io_uring", "--rw=write", "--size=4k",
                          "--buffer_pattern=0x41")
        sleep_until(when(began) + 1)
        service.kill()
        service.wait(2)
        place.write(0, b"B")
        place.sync()
        sleep_until(when(began) + WAIT + 2)
        return place.read()[:1]

    equal(on_both(rig, scenario), [b"B", b"B"])


@case()
def newer_write_survives_the_delayed_original(rig):
    """The old controller executes A after B has been answered."""
    ctrl = connect_paths(rig, 2)[0]
    disk, path = ctrl.disk(), rig.paths[0]
    association = path.current
    path.once(is_write, lambda command: command.keep())
    older = Job(disk.write, 0, b"A")
    wait_for(association.keeps_something)
    association.linger()
    association.cut_host_side()
    holding(ctrl)
    newer = Job(disk.write, 0, b"B")
    sleep(K)
    equal(rig.medium.read()[:1], b"B")
    association.deliver()
    sleep(0.1)
    association.end_target_side()
    equal((rig.medium.read()[:1], newer.finished_at), (b"A", 0))
    newer.result(), older.result()
    equal(rig.medium.read()[:1], b"B")


@case({"discard": by_ioctl(BLKDISCARD), "write_zeroes": by_ioctl(BLKZEROOUT)}, STOCK)
def both_ways_round(rig, clear):
    """First it is the newer command, then the held one."""
    volume = Volume(rig, "sparse", 4)
    rig.serve(device=volume.device)
    ctrl = connect_paths(rig, 1)[0]
    disk, path = ctrl.disk(), rig.paths[0]
    for older, newer, expected in (((disk.write, 0, b"A", 2), (clear, disk, 1), b"A\0"),
                                   ((clear, disk, 0), (disk.write, 0, b"B"), b"B\0")):
        lose_on(path, lambda command: command.connection.qid and command.opcode != pdu.READ)
        jobs = [Job(*older)]
        holding(ctrl)
        wait_for(ctrl.live)
        jobs.append(Job(*newer))
        for job in jobs:
            job.result()
        equal(first_bytes(disk, 2), expected)


@case({"write": (by_passthrough(pdu.WRITE), b"AB0"),
       "write_zeroes": (by_passthrough(pdu.WRITE_ZEROES), b"A\x000")},
      by_default={"write": KERNELS})
def newer_passthrough_survives(rig, row):
    send, expected = row
    disk, older, _ = hold_a_write(rig, blocks=2)
    newer = Job(send, disk, 1)
    equal(Job(send, disk, 4).result(0.1 * rig.slack), 0)
    equal(newer.result(), 0)
    older.result()
    equal(first_bytes(rig.medium, 3), expected)


@case(by_default=STOCK)
def large_passthrough_elsewhere_neither_waits_nor_fails(rig):
    """NVMe/TCP overwrites part of such a command as it sends the data."""
    disk, older, _ = hold_a_write(rig)
    equal(Job(by_passthrough(pdu.WRITE, 16), disk, 1).result(0.1 * rig.slack), 0)
    older.result()
    equal(first_bytes(rig.medium, 2), b"AB")


@case({"write_zeroes": (pdu.WRITE_ZEROES, 1), "large_write": (pdu.WRITE, 16)})
def newer_write_waits_for_held_passthrough(rig, row):
    opcode, blocks = row
    ctrl = connect_paths(rig, 2)[0]
    disk, association = ctrl.disk(), rig.paths[0].current
    # The target asks for the data, and only its answer is lost.
    rig.paths[0].once(lambda c: c.is_io(opcode), lambda c: c.delay_reply(60))
    older = Job(by_passthrough(opcode, blocks), disk, 1)
    sleep(0.1)
    association.cut()
    holding(ctrl)
    newer = Job(disk.write, blocks, b"N")
    if blocks == 1:
        for block in (0, 2):
            Job(disk.write, block, b"E").result(0.1 * rig.slack)
    newer.result(), older.join()
    assert newer.finished_at > association.commands[-1].time + WAIT
    equal(rig.medium.read(blocks)[:1], b"N")


@case()
def vendor_command_holds_writes_to_its_own_namespace_alone(rig):
    """Nothing says which blocks it changes."""
    rig.serve()
    for nsid in range(2, 6):
        rig.target.namespace(nsid, OTHER_VOLUME)
    ctrl = connect_paths(rig, 2)[0]
    disks = {nsid: ctrl.disk(nsid) for nsid in range(1, 6)}
    lose_on(rig.paths[0], lambda command: command.is_io(VENDOR_COMMAND))
    held = Job(host.passthru, disks[2].device, host.IO_IOCTL,
               host.passthru_command(VENDOR_COMMAND, 2))
    holding(ctrl)
    writers = {nsid: Job(disk.write, 4000, b"N") for nsid, disk in disks.items()}
    sleep(1)
    equal([nsid for nsid, writer in writers.items() if not writer.finished_at], [2])
    held.join(), writers[2].result()


@case(by_default=KERNELS)
def overlap_is_transitive(rig):
    """C overlaps only B, which overlaps the held A."""
    disk, first, _ = hold_a_write(rig)
    jobs = [first]
    for block, fill, count in ((0, b"B", 2), (1, b"C", 1)):
        jobs.append(Job(disk.write, block, fill, count))
        sleep(0.5)
    Job(disk.write, 2, b"D").result(0.1 * rig.slack)
    for job in jobs:
        job.result(WAIT + 2)
    equal(first_bytes(rig.medium, 3), b"BCD")


@case({"soon": (0.6, False), "long": (100, False), "during_an_unload": (3, True)})
def newer_write_is_answered_after_the_retry(rig, row):
    """B is executed before the retry of A, and nothing is held any more when its answer comes."""
    delay, unloads = row
    rig.set_io_timeout(300)
    disk, older, lost = hold_a_write(rig)
    unload = Job(host.unload if unloads else now)
    sleep_until(lost + WAIT - 0.3)
    rig.paths[1].once(is_write, lambda command: command.delay_reply(delay))
    newer = Job(disk.write, 0, b"B")
    older.result()
    equal((rig.medium.read()[:1], newer.finished_at), (b"A", 0))
    newer.result(), unload.result()
    equal(rig.medium.read()[:1], b"B")


@case(["iostats_on", "iostats_off"])
def other_writes_are_sent_once(rig, setting):
    """Beside the held block, in another namespace, in flight across the retry, and after it."""
    rig.serve()
    rig.target.namespace(2, OTHER_VOLUME)
    disk, older, lost = hold_a_write(rig)
    survivor = host.controllers()[1]
    for file in survivor.folder.glob("nvme*/queue/iostats"):
        write(file, int(setting == "iostats_on"))
    for place, block in ((disk, 1), (survivor.disk(2), 0)):
        Job(place.write, block, b"N").result(0.01 * rig.slack)
    sleep_until(lost + WAIT - 0.3)
    rig.paths[1].once(is_write, lambda command: command.delay_reply(0.6))
    disk.write(2, b"N")
    older.result(0)
    disk.write(0, b"N")
    equal(sum(is_write(c) and b"NNNN" in c.capsule for c in rig.paths[1].commands), 4)


@case()
def newer_write_through_another_controllers_disk(rig):
    rig.without_native_multipath()
    ctrls = connect_paths(rig, 2)
    lose_on(rig.paths[0])
    older = Job(ctrls[0].disk().write, 0, b"A")
    holding(ctrls[0])
    Job(ctrls[1].disk().write, 0, b"B").result(WAIT + 2)
    older.result()
    equal(rig.medium.read()[:1], b"B")


@case()
def newer_write_after_a_disconnect_and_a_connect(rig):
    """The namespace is a new disk by then, and the old controller still executes A."""
    [ctrl] = connect_paths(rig, 1)
    old = ctrl.disk()
    stale = StaleWrite(rig, old)
    stale.association.cut_host_side()
    holding(ctrl)
    ctrl.delete()
    wait_for(lambda: not Path(old.device).exists())
    newer = Job(rig.connect(rig.paths[0], K).disk().write, 0, b"N")
    sleep(1)
    stale.association.deliver()
    sleep(0.1)
    stale.association.end_target_side()
    equal(rig.medium.read()[:1], b"A")
    newer.result()
    assert stale.writer.join().error
    equal(rig.medium.read()[:1], b"N")


@case()
def freeze_does_not_deadlock_with_a_newer_request(rig):
    """The freeze waits for the passthrough, that for the older write, and that for the freeze."""
    [ctrl] = connect_paths(rig, 1)
    disk = ctrl.disk()
    lose_on(rig.paths[0])
    older = Job(disk.write, 0, b"A")
    reconnected(rig.paths[0], ctrl)
    newer = Job(by_passthrough(pdu.WRITE_ZEROES), disk, 0)
    sleep(0.5)
    Job(write, next(ctrl.folder.glob("nvme*/queue/nr_requests")), 8).result(WAIT)
    older.result(WAIT)
    assert newer.result(1)


@case()
def busy_block_is_not_written_twice_for_ever(rig):
    """Three writers always have a write to the held block in flight."""
    disk, older, _ = hold_a_write(rig)
    path, done = rig.paths[1], []
    path.rules.append(lambda command: is_write(command) and command.delay_reply(0.02))
    writers = []
    for _ in range(3):
        writers.append(Probe(lambda: done.append(disk.write(0, b"N")), pause=0))
        sleep(0.007)
    older.result()
    sleep(0.5)
    surplus = sum(map(is_write, path.commands)) - len(done)
    sleep(0.5)
    between(sum(map(is_write, path.commands)) - len(done) - surplus, -3, 3)
    Job(host.unload).result(5)
    equal([writer.stop().errors for writer in writers], [[]] * 3)


@case()
def write_behind_a_rewrite_that_is_lost_orders_later_writes(rig):
    """C is taken when no lost write is held any more. Only then is the rewrite of B lost."""
    disk, first, lost = hold_a_write(rig, paths=3)
    jobs = [Job(disk.write, 0, b"B", 2)]
    sleep_until(lost + WAIT - 1)
    swallowed = []
    for path in rig.paths[1:]:
        path.rules.append(lambda c, path=path: is_write(c) and b"BBBB" in c.capsule and
                          not swallowed and (swallowed.append(path) or True))
    first.result(2)
    path = wait_for(lambda: swallowed)[0]
    jobs.append(Job(disk.write, 1, b"C", 2))
    sleep(0.3)
    path.current.cut()
    sleep(1)
    for job in [*jobs, Job(disk.write, 2, b"D")]:
        job.result(WAIT + 1)
    equal(first_bytes(rig.medium, 3), b"BCD")
