# SPDX-License-Identifier: GPL-2.0
"""dm-multipath above the controllers, with requests and with bios."""

from guest.cases import STOCK, case
from guest.host import BLOCK
from guest.stale_write import earliest_release
from guest.system import Job, now, run, sleep, sleep_until, write

from ..lib.bad_controllers import INTERNAL_ERROR
from ..lib.checks import equal, is_write, reconnected
from ..lib.compare_stock import finished
from ..lib.setups import DM_MODES, WAIT, K, Q, connect_dm_multipath, holding, lose_on, outage, when

REPEATS_ON_6_1 = True


@case(DM_MODES, STOCK)
def released_write_does_not_fail_a_path_that_is_back(rig, mode):
    """The other path has died by the time that it is released."""
    ctrls, disk = connect_dm_multipath(rig, mode=mode)
    association = lose_on(rig.paths[0])
    writer = Job(disk.write, 0, b"A")
    reconnected(rig.paths[0], ctrls[0])
    rig.paths[1].refuse = True
    rig.paths[1].current.cut()
    Job(disk.read, 100).result(0.1)
    assert finished(writer) >= earliest_release(association, K, Q)
    equal((rig.medium.read()[:1], rig.log.lines("Failing path")), (b"A", []))


@case({f"{fate}_{mode}": (fate, mode) for fate in ("away", "deleted") for mode in DM_MODES}, STOCK)
def released_write_fails_over_from_a_path_that_is(rig, row):
    fate, mode = row
    ctrls, disk = connect_dm_multipath(rig, mode=mode)
    association = rig.paths[0].current
    began = outage(rig.paths[0])
    writer = Job(disk.write, 0, b"A")
    sleep_until(when(began) + 0.5)
    Job(disk.read, 100).result(0.1)
    ending = Job(ctrls[0].delete if fate == "deleted" else now)
    assert finished(writer) >= earliest_release(association, K, Q)
    ending.result(1)
    equal(rig.medium.read()[:1], b"A")


@case({f"{fate}_{mode}": (away, mode) for fate, away in {"away": None, "back": 0.5}.items()
       for mode in DM_MODES}, STOCK)
def newer_write_survives_dm_multipath_with_its_path(rig, row):
    """dm-multipath would send the older write again after an error, and so after the newer."""
    away, mode = row
    ctrls, disk = connect_dm_multipath(rig, mode=mode)
    outage(rig.paths[0], away)
    older = Job(disk.write, 0, b"A", 2)
    holding(ctrls[0])
    newer = Job(disk.write, 1, b"B", 2)
    Job(disk.write, 3, b"N").result(0.1)
    for writer in (older, newer):
        writer.result(WAIT + 1)
    sleep(0.1)
    equal([rig.medium.read(block)[:1] for block in range(3)], [b"A", b"B", b"B"])


def take_at_most_4k(ctrl):
    write(f"/sys/block/{ctrl.disk().device[5:]}/queue/max_sectors_kb", 4)


def lose_the_path_under(rig, disk, writers):
    sleep(0.2)
    rig.paths[0].refuse = True
    rig.paths[0].current.cut()
    sleep(0.5)
    # So that dm-multipath has failed the path
    Job(disk.read, 100).result(2)
    return writers


@case({"first_part": 0, "last_part": 2}, STOCK)
def newer_write_survives_the_repeat_of_a_split_write(rig, lost):
    """The newer write covers a part that has completed, but dm-multipath would repeat them all."""
    ctrls, disk = connect_dm_multipath(rig, mode="bio")
    take_at_most_4k(ctrls[0])
    rig.paths[0].once(lambda c: is_write(c) and c.dword(10) == 8 * (4 + lost), lambda c: True)
    writers = lose_the_path_under(rig, disk, [Job(disk.write, 4, b"A", 3)])
    writers.append(Job(disk.write, 6 - lost, b"B"))
    for block in (3, 7):
        Job(disk.write, block, b"N").result(0.1)
    for writer in writers:
        writer.result(WAIT + 1)
    equal([rig.medium.read(block)[:1] for block in (4 + lost, 5, 6 - lost)], [b"A", b"A", b"B"])


@case(DM_MODES, STOCK)
def newer_write_survives_two_lost_writes(rig, mode):
    disk = connect_dm_multipath(rig, mode=mode)[1]
    rig.paths[0].rules.append(is_write)
    writers = lose_the_path_under(rig, disk, [Job(disk.write, 0, fill) for fill in (b"A", b"a")])
    for writer in [*writers, Job(disk.write, 0, b"B")]:
        writer.result(WAIT + 1)
    equal(rig.medium.read()[:1], b"B")


@case(kernels=STOCK)
def older_write_is_too_large_for_the_newer_writes_path(rig):
    ctrls, disk = connect_dm_multipath(rig, mode="bio")
    take_at_most_4k(ctrls[1])
    rig.paths[0].rules.append(is_write)
    writers = lose_the_path_under(rig, disk, [Job(disk.write, 0, b"xyz", 3)])
    for writer in [*writers, Job(disk.write, 0, b"B")]:
        writer.result(WAIT + 1)
    equal(b"".join(map(rig.medium.read, range(3))), b"B" * BLOCK + (b"xyz" * BLOCK)[BLOCK:])


@case(kernels=STOCK)
def older_request_is_answered_with_an_error(rig):
    """It is sent again in place, and dm-multipath would answer the error with a late retry."""
    ctrls, disk = connect_dm_multipath(rig)
    lose_on(rig.paths[0])
    older = Job(disk.write, 0, b"A")
    reconnected(rig.paths[0], ctrls[0])
    newer = Job(disk.write, 0, b"B")
    sleep(0.5)
    rig.paths[0].once(is_write, lambda command: command.answer(INTERNAL_ERROR))
    older.result(), newer.result()
    sleep(0.1)
    equal((rig.medium.read()[:1], rig.log.lines("Failing path")), (b"B", []))


@case(kernels=STOCK)
def newer_write_survives_a_split_write_that_was_partly_refused(rig):
    """It has more parts than there are tags, so the last are never sent."""
    ctrls, disk = connect_dm_multipath(rig, mode="bio")
    take_at_most_4k(ctrls[0])
    write(f"/sys/block/{ctrls[0].disk().device[5:]}/queue/nr_requests", 4)
    rig.paths[0].rules.append(is_write)
    writers = lose_the_path_under(rig, disk, [Job(disk.write, 0, b"A", 12)])
    for writer in [*writers, Job(disk.write, 0, b"B")]:
        writer.result(WAIT + 1)
    equal([rig.medium.read(block)[:1] for block in range(12)], [b"B", *[b"A"] * 11])


def lose_a_write_on_the_first_of_three(rig, mode):
    ctrls, disk = connect_dm_multipath(rig, mode=mode, paths=3)
    rig.paths[0].rules.append(is_write)
    return ctrls, disk, lose_the_path_under(rig, disk, [Job(disk.write, 0, b"A")])[0]


@case(DM_MODES, STOCK)
def newer_write_survives_its_own_loss(rig, mode):
    """Neither write's path is there when the older write's wait ends."""
    _, disk, older = lose_a_write_on_the_first_of_three(rig, mode)
    outage(rig.paths[1])
    Job(disk.write, 0, b"B").result(WAIT + 1)
    older.result(0)
    equal(rig.medium.read()[:1], b"B")


@case(["away", "deleted"], STOCK)
def older_write_does_not_wait_for_the_newer_writes_path(rig, fate):
    ctrls, disk, older = lose_a_write_on_the_first_of_three(rig, "bio")
    newer = Job(disk.write, 0, b"B")
    sleep(1)
    rig.paths[1].refuse = True
    Job(ctrls[1].delete if fate == "deleted" else rig.paths[1].current.cut).result()
    older.result(WAIT), newer.result(0.1)
    equal(rig.medium.read()[:1], b"B")


@case(kernels=STOCK)
def write_that_is_lost_second_is_written_second(rig):
    """Both are in flight before either is cancelled, but the second completes after that."""
    disk = connect_dm_multipath(rig, mode="bio")[1]
    writers = []
    for group, (path, fill) in enumerate(zip(rig.paths, (b"A", b"B")), 1):
        run("dmsetup", "message", "paths", 0, "switch_group", group)
        path.once(is_write, lambda command: True)
        writers.append(Job(disk.write, 0, fill))
        sleep(0.3)
    rig.paths[0].refuse = True
    rig.paths[0].current.cut()
    sleep(2)
    rig.paths[1].current.cut()
    assert finished(writers[0]) < finished(writers[1])
    equal(rig.medium.read()[:1], b"B")


@case(kernels=STOCK)
def split_write_without_a_path_fails_as_the_wait_ends(rig):
    """Its parts are held behind each other, but none of them is a newer write."""
    ctrls, disk = connect_dm_multipath(rig, mode="bio", paths=1)
    take_at_most_4k(ctrls[0])
    outage(rig.paths[0], matches=lambda c: is_write(c) and c.dword(10) == 8 * 20)
    assert Job(disk.write, 0, b"A", 250).join(WAIT + 1).error
