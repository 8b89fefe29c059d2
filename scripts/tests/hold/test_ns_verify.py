# SPDX-License-Identifier: GPL-2.0
"""A held write reaches the namespace that it was meant for, or fails."""

from pathlib import Path

from guest import host, pdu
from guest.cases import STOCK, case
from guest.host import Disk
from guest.rig import NVME_PARAMETERS
from guest.system import Job, Skip, now, sleep, sleep_until, wait_for, write
from guest.target import CONFIGFS, NQN

from ..lib.checks import between, equal, is_keep_alive, is_write
from ..lib.namespaces import (IDENTIFIERS, NAMESPACE_LIST, NAMESPACE_NOT_READY, OTHER_VOLUME,
                              asks_for, failing_scan, give_the_nsid_away,
                              serve_a_zone_without_multipath, slow_scan)
from ..lib.setups import SHORT_WAIT, WAIT, K, check_release, connect_paths, lose_on, outage, when
from ..lib.volumes import ZONED_FAILOVER, need_zoned_failover, zoned_volume

BY_DEFAULT = ("6.12",)
ONLY_THE_COMMAND_SET = b"\x04\x01".ljust(4096, b"\0")


def check_kept_out_of(other, writer):
    assert writer.join(15).error
    sleep(3)
    assert Disk(other).read()[:1] != b"A"


# How long the lost path is away. It is live again at the next whole second.
RETURNS = {"back_before": 0.5, "back_meanwhile": 3.5, "scanning_at_the_release": WAIT - 1,
           "back_after_the_wait": WAIT + 2}
PATHS = {"two_paths": 2, "one_path": 1, "no_multipath": 0}


def lose_a_write(rig, paths, away):
    if not paths:
        rig.without_native_multipath()
    for medium in (rig.medium, Disk(OTHER_VOLUME)):
        medium.write(0, b"0")
    disk = connect_paths(rig, paths or 1)[0].disk()
    if away == RETURNS["scanning_at_the_release"]:
        slow_scan(rig.paths[0])
    began = outage(rig.paths[0], away)
    writer = Job(disk.write, 0, b"A")
    return writer, when(began)


@case({f"{topology}_{name}": (paths, away) for topology, paths in PATHS.items()
       for name, away in RETURNS.items()},
      repeats=("two_paths_back_meanwhile", "one_path_back_before",
               "two_paths_back_after_the_wait", "no_multipath_back_meanwhile",
               "no_multipath_back_after_the_wait"))
def nsid_is_given_to_another_volume(rig, row):
    writer, lost = lose_a_write(rig, *row)
    sleep_until(lost + 2.5)
    give_the_nsid_away()
    assert writer.join().error and writer.finished_at > lost + WAIT - 0.1
    sleep(3)
    equal(Disk(OTHER_VOLUME).read()[:1], b"0")


@case({f"{topology}_{name}": (PATHS[topology], RETURNS[name])
       for topology in ("one_path", "no_multipath")
       for name in ("scanning_at_the_release", "back_after_the_wait")})
def nsid_stays(rig, row):
    writer, _ = lose_a_write(rig, *row)
    writer.result(WAIT + 5)
    equal(rig.medium.read()[:1], b"A")


@case({"path_that_is_back": (1, 0.5), "path_that_was_never_lost": (2, WAIT + 2)})
def notice_of_a_change_stops_a_held_write(rig, row):
    """The path has long been live, and the scan that follows the notice spans the release."""
    writer, lost = lose_a_write(rig, *row)
    sleep_until(lost + WAIT - 0.5)
    slow_scan(rig.paths[-1])
    give_the_nsid_away()
    assert writer.join().error
    equal(Disk(OTHER_VOLUME).read()[:1], b"0")


@case({"same_volume": False, "another_volume": True}, by_default=("6.12", "debug"),
      repeats=("same_volume on debug",))
def failed_identify_is_repeated(rig, given_away):
    """After its own has failed, nvme-core keeps the namespace, and does not try again."""
    writer, lost = lose_a_write(rig, 1, 3.5)
    sleep_until(lost + 2.5)
    failing_scan(rig.paths[0])
    if given_away:
        give_the_nsid_away()
    sleep(WAIT)
    assert not writer.finished_at
    rig.paths[0].rules.clear()
    equal((bool(writer.join(2).error), Disk(OTHER_VOLUME).read()[:1]), (given_away, b"0"))


@case()
def write_fails_if_no_identify_succeeds(rig):
    rig.set(f"{NVME_PARAMETERS}/admin_timeout", 3)
    writer, lost = lose_a_write(rig, 1, 0.5)
    failing_scan(rig.paths[0])
    assert writer.join(30).error and writer.finished_at > lost + WAIT + 12
    rig.log.expect("failing a held command: no path confirms")


@case({"slow": slow_scan, "failing": failing_scan})
def write_passes_a_path_whose_scan_is(rig, spoil):
    """The multipath device prefers that path."""
    ctrl = connect_paths(rig, 2)[0]
    association = rig.paths[0].current
    outage(rig.paths[0], WAIT - 1)
    spoil(rig.paths[0])
    writer = Job(ctrl.disk().write, 0, b"A")
    writer.result()
    check_release(rig, writer.finished_at, association)
    assert ctrl.live() and any(c.is_io(pdu.WRITE) for c in rig.paths[1].commands)


@case()
def endless_rescans_do_not_keep_a_write(rig):
    [ctrl] = connect_paths(rig, 1)
    path = rig.paths[0]
    path.rules.append(lambda c: asks_for(c, NAMESPACE_LIST) and c.delay_reply(0.9) and
                      Job(write, ctrl.folder / "rescan_controller", 1))
    rig.before_delete.callback(lambda: (path.rules.clear(), sleep(2)))
    association = lose_on(path)
    writer = Job(ctrl.disk().write, 0, b"A")
    writer.result()
    check_release(rig, writer.finished_at, association)


@case()
def path_that_dies_before_its_scan_does_not_fail_a_write(rig):
    """On stock, the retry would have used it."""
    [ctrl] = connect_paths(rig, 1, fast_io_fail_tmo=10)
    path = rig.paths[0]
    began = outage(path, WAIT + 1)
    writer = Job(ctrl.disk().write, 0, b"A")
    slow_scan(path)
    sleep_until(when(began) + 1)
    wait_for(ctrl.live, 30, 0.01)
    sleep(0.6)
    path.refuse = True
    path.current.cut()
    sleep(12)
    path.refuse = False
    writer.result()


@case(kernels=STOCK)
def notices_about_another_namespace_do_not_fail_a_write(rig):
    """Each scan is overtaken by the next notice."""
    rig.set(f"{NVME_PARAMETERS}/admin_timeout", 3)
    disk = connect_paths(rig, 1)[0].disk()
    folder, path = rig.target.namespace(2, OTHER_VOLUME), rig.paths[0]
    sleep(0.5)
    path.rules.append(lambda c: asks_for(c, IDENTIFIERS) and c.delay_reply(0.5))
    rig.before_delete.callback(lambda: (path.rules.clear(), sleep(2)))
    lose_on(path)
    writer = Job(disk.write, 0, b"A")
    # It ends disabled: the target never frees one that was asked about while disabled.
    for step in range(81):
        write(folder / "enable", step % 2)
        sleep(0.3)
    writer.result(2)


@case()
def inaccessible_path_in_doubt_does_not_fail_a_write(rig):
    rig.set(f"{NVME_PARAMETERS}/admin_timeout", 3)
    active = rig.path()
    standby, ana_state = rig.path_with_own_port()
    write(ana_state, "inaccessible")
    ctrls = connect_paths(rig, 2)
    failing_scan(standby)
    standby.current.cut()
    sleep(0.5)
    wait_for(ctrls[1].live)
    outage(active, WAIT + 15)
    Job(ctrls[0].disk().write, 0, b"A").result(WAIT + 18)


@case(["rescanned", "deleted"], ZONED_FAILOVER)
def held_request_stays_out_of_another_volume(rig, first_path):
    """Its own path is being removed, and the other is away at the release."""
    need_zoned_failover()
    other = zoned_volume(rig, "other")
    rig.serve(device=zoned_volume(rig, "mine"))
    ctrl = connect_paths(rig, 2)[0]
    disk = ctrl.disk()
    rig.paths[1].refuse = True
    rig.paths[1].current.cut()
    began = outage(rig.paths[0], 3.5 if first_path == "rescanned" else None)
    writer = Job(disk.write, 0, b"A")
    sleep_until(when(began) + 2.5)
    give_the_nsid_away(other)
    if first_path == "deleted":
        Job(ctrl.delete)
    sleep_until(when(began) + WAIT + 1)
    slow_scan(rig.paths[1])
    rig.paths[1].refuse = False
    check_kept_out_of(other, writer)


@case()
def scan_that_a_notice_has_overtaken_confirms_nothing(rig):
    """The identifiers are read, the NSID is given away and announced, and then the reply comes."""
    writer, lost = lose_a_write(rig, 1, 0.5)
    sleep_until(lost + WAIT - 0.5)
    rig.paths[0].rules.append(lambda c: asks_for(c, IDENTIFIERS) and c.delay_reply(0.9))
    write(host.controllers()[0].folder / "rescan_controller", 1)
    sleep(0.1)
    give_the_nsid_away()
    assert writer.join().error
    equal(Disk(OTHER_VOLUME).read()[:1], b"0")


@case(["notice", "second_outage", "identify_fails_at_first"])
def zoned_write_that_blocks_a_scan_stays_out_of_another_volume(rig, how):
    """The reconnect's scan still waits for the write, so no later one can run."""
    serve_a_zone_without_multipath(rig)
    other = zoned_volume(rig, "other")
    disk = connect_paths(rig, 1)[0].disk()
    path = rig.paths[0]
    began = outage(path, 0.5)
    writer = Job(disk.write, 0, b"A")
    sleep_until(when(began) + 2.5)
    if how == "second_outage":
        path.current.cut()
    elif how == "identify_fails_at_first":
        path.once(lambda c: asks_for(c, IDENTIFIERS), lambda c: c.answer(NAMESPACE_NOT_READY))
    give_the_nsid_away(other)
    check_kept_out_of(other, writer)


@case()
def zoned_write_that_blocks_a_reconnect_stays_out_of_another_volume(rig):
    """With another number of queues, the reconnect needs it back before there can be a scan."""
    serve_a_zone_without_multipath(rig)
    other = zoned_volume(rig, "other")
    limit = CONFIGFS / "subsystems" / NQN / "attr_qid_max"
    write(limit, 1)
    disk = connect_paths(rig, 1, nr_write_queues=1)[0].disk()
    began = outage(rig.paths[0], 0.5)
    writer = Job(disk.write, 0, b"A")
    when(began)
    write(limit, 2)
    give_the_nsid_away(other)
    check_kept_out_of(other, writer)


@case(["before_the_release", "while_it_is_identified"], ZONED_FAILOVER)
def zoned_write_is_not_retried_on_a_path_made_inaccessible(rig, moment):
    """The ANA error would leave it to the first path to come."""
    need_zoned_failover()
    other = zoned_volume(rig, "other")
    rig.serve(device=zoned_volume(rig, "mine"))
    first, ana_state = rig.path_with_own_port()
    second = rig.path()
    disk = connect_paths(rig, 2)[0].disk()
    second.refuse = True
    second.current.cut()
    began = outage(first, 0.5)
    writer = Job(disk.write, 0, b"A")
    sleep_until(when(began) + 2.5)
    if moment == "before_the_release":
        write(ana_state, "inaccessible")
        sleep_until(when(began) + WAIT + 1)
    else:
        rig.target.namespace(2, OTHER_VOLUME)
        asked = []
        first.once(lambda c: asks_for(c, IDENTIFIERS),
                   lambda c: asked.append(c) or c.delay_reply(0.5))
        wait_for(lambda: asked, WAIT, 0.01)
        write(ana_state, "inaccessible")
        sleep(1.5)
    slow_scan(first)
    slow_scan(second)
    second.refuse = False
    second.on_association = lambda _: give_the_nsid_away(other)
    check_kept_out_of(other, writer)


@case()
def zoned_writes_of_two_controllers_do_not_keep_each_other_held(rig):
    """Each blocks its own scan, and neither can be identified."""
    serve_a_zone_without_multipath(rig, admin_timeout=3)
    writers = []
    for path, ctrl in zip(rig.paths, connect_paths(rig, 2)):
        outage(path, 0.5)
        writers.append(Job(ctrl.disk().write, 0, b"A"))
        # So that their rounds of retries alternate
        sleep(0.004)
    sleep(2.5)
    for path in rig.paths:
        failing_scan(path)
    rig.target.namespace(2, OTHER_VOLUME)
    sleep(WAIT + 15)
    ended = [bool(writer.finished_at) for writer in writers]
    for path in rig.paths:
        path.rules.clear()
    sleep(3)
    equal(ended, [True, True])
    rig.log.expect("failing a held command: no path confirms")


@case()
def zoned_write_is_not_failed_for_another_namespace(rig):
    """Both block the scan, and only the first cannot be identified."""
    serve_a_zone_without_multipath(rig, admin_timeout=3)
    rig.target.namespace(2, zoned_volume(rig, "second"))
    [ctrl] = connect_paths(rig, 1)
    path, disks = rig.paths[0], [ctrl.disk(1), ctrl.disk(2)]
    path.rules.append(is_write)
    writers = []
    for disk in disks:
        writers.append(Job(disk.write, 0, b"A"))
        sleep(0.05)
    path.rules.clear()
    path.current.cut()
    sleep(2.5)
    path.rules.append(lambda c: asks_for(c, IDENTIFIERS) and c.dword(1) == 1 and
                      c.answer(NAMESPACE_NOT_READY))
    rig.target.namespace(3, OTHER_VOLUME)
    equal([bool(writer.join(40).error) for writer in writers], [True, False])


@case(kernels=ZONED_FAILOVER)
def zoned_write_passes_a_path_that_does_not_answer_identify(rig):
    need_zoned_failover()
    rig.serve(device=zoned_volume(rig, "mine"))
    disk = connect_paths(rig, 2)[0].disk()
    path = rig.paths[0]
    began = outage(path, 0.5)
    writer = Job(disk.write, 0, b"A")
    sleep_until(when(began) + 2.5)
    path.rules.append(lambda c: asks_for(c, IDENTIFIERS))
    path.current.cut()
    writer.result(90)
    assert writer.finished_at < when(began) + WAIT + 2


@case()
def identify_that_a_notice_has_overtaken_confirms_nothing(rig):
    """The path is back only after the wait, so the scan is not yet stuck and notices get by."""
    serve_a_zone_without_multipath(rig)
    other = zoned_volume(rig, "other")
    disk = connect_paths(rig, 1)[0].disk()
    path = rig.paths[0]
    began = outage(path, WAIT + 0.5)
    writer = Job(disk.write, 0, b"A")
    when(began)
    slow_scan(path)
    asked = []
    path.once(lambda c: asks_for(c, IDENTIFIERS), asked.append)
    sleep_until(wait_for(lambda: asked, WAIT + 3)[0].time + 0.3)
    give_the_nsid_away(other)
    check_kept_out_of(other, writer)


@case(["unload", "delete"])
def identify_for_a_zoned_write_is_unanswered_at(rig, ending):
    serve_a_zone_without_multipath(rig, admin_timeout=3)
    [ctrl] = connect_paths(rig, 1)
    path = rig.paths[0]
    began = outage(path, 0.5)
    writer = Job(ctrl.disk().write, 0, b"A")
    sleep_until(when(began) + 2.5)
    asked = []
    path.once(lambda c: asks_for(c, IDENTIFIERS), lambda c: asked.append(c) or True)
    rig.target.namespace(2, OTHER_VOLUME)
    wait_for(lambda: asked, WAIT)
    Job(host.unload if ending == "unload" else ctrl.delete).result(20)
    writer.join(5)


@case(["after_the_loss", "before_the_loss"])
def zoned_writes_that_block_a_scan_survive_an_unload(rig, begins):
    """Once the link has gone, nothing can identify their namespace."""
    early = begins == "before_the_loss"
    serve_a_zone_without_multipath(rig, admin_timeout=3)
    disk = connect_paths(rig, 1)[0].disk()
    path, unanswered = rig.paths[0], []
    if early:
        # The unload has to wait for it.
        path.rules.append(lambda c: is_keep_alive(c) and (unanswered.append(c) or True))
        wait_for(lambda: unanswered, 10, 0.01)
    path.rules.append(is_write)
    writers = [Job(disk.write, 1024 * zone, b"A") for zone in range(3)]
    unload = early and Job(host.unload)
    sleep(0.2 if early else 0.1)
    path.rules.clear()
    lost = path.current.cut()
    sleep(2.5)
    path.rules.append(lambda c: asks_for(c, IDENTIFIERS) and c.delay_reply(0.1))
    rig.target.namespace(2, OTHER_VOLUME)
    unload = unload or Job(host.unload)
    unload.result(40)
    # Removing the hooks alone can take 0.8 s. A command that timed out would take 3.
    assert unload.finished_at < lost + WAIT + 2
    equal([bool(writer.join(5).error) for writer in writers], [False] * 3)


@case(kernels=ZONED_FAILOVER)
def zoned_write_passes_a_path_whose_scan_fails(rig):
    """No scan gets as far as waiting for it, and the other path was never in doubt."""
    need_zoned_failover()
    rig.set(f"{NVME_PARAMETERS}/admin_timeout", 3)
    rig.serve(device=zoned_volume(rig, "mine"))
    disk = connect_paths(rig, 2)[0].disk()
    failing_scan(rig.paths[0])
    began = outage(rig.paths[0], 0.5)
    writer = Job(disk.write, 0, b"A")
    writer.result(40)
    assert writer.finished_at < when(began) + WAIT + 2


@case({"one_path": 1, "no_multipath": 0})
def unload_keeps_a_write_off_a_path_whose_scan_fails(rig, paths):
    writer, lost = lose_a_write(rig, paths, 3.5)
    rig.set(f"{NVME_PARAMETERS}/admin_timeout", 3)
    sleep_until(lost + 2.5)
    failing_scan(rig.paths[0])
    give_the_nsid_away()
    sleep(WAIT)
    assert not writer.finished_at and host.controllers()[0].live()
    Job(host.unload).result(40)
    equal((bool(writer.join(5).error), Disk(OTHER_VOLUME).read()[:1]), (True, b"0"))


@case()
def unload_ends_while_another_controller_keeps_reconnecting(rig):
    rig.without_native_multipath()
    rig.set(f"{NVME_PARAMETERS}/admin_timeout", 3)
    disk = connect_paths(rig, 2)[0].disk()
    failing_scan(rig.paths[0])
    began = outage(rig.paths[0], 0.5)
    writer = Job(disk.write, 0, b"A")
    lost = when(began)
    sleep(2.5)
    unload = Job(host.unload)
    for _ in range(4):
        sleep(6)
        rig.paths[1].current.cut()
    assert lost + WAIT < unload.finished_at < lost + WAIT + 14
    assert writer.join(1).error


@case(kernels=STOCK, by_default=STOCK)
def scan_of_other_namespaces_does_not_delay_a_write(rig):
    """Linux 6.1 scans them one by one, and a new one arrives every 2 s."""
    last = 8
    Disk(OTHER_VOLUME).write(0, b"0")
    [ctrl] = connect_paths(rig, 1)
    for nsid in range(2, last + 1):
        rig.target.namespace(nsid, OTHER_VOLUME)
    disk, path = ctrl.disk(last), rig.paths[0]
    sleep(2)
    began = outage(path, 0.5)
    slow_scan(path)
    rig.before_delete.callback(lambda: (path.rules.clear(), sleep(2)))
    writer = Job(disk.write, 0, b"A")
    for step in range(1, 6):
        sleep_until(when(began) + 2 * step)
        rig.target.namespace(last + step, OTHER_VOLUME)
    writer.result(0)
    assert writer.finished_at < when(began) + WAIT + 2
    equal(Disk(OTHER_VOLUME).read()[:1], b"A")


@case()
def retry_that_meets_an_ana_error_stays_out_of_another_volume(rig):
    """The first attempt takes a path that needs no Identify, whose ANA state changes just then."""
    Disk(OTHER_VOLUME).write(0, b"0")
    first = rig.path()
    second, ana_state = rig.path_with_own_port()
    disk = connect_paths(rig, 2)[0].disk()
    began = outage(first)
    second.once(is_write, lambda c: write(ana_state, "inaccessible"))
    writer = Job(disk.write, 0, b"A")
    sleep_until(when(began) + WAIT + 1)
    assert any(map(is_write, second.commands)) and not writer.finished_at
    second.refuse = True
    second.current.cut()
    give_the_nsid_away()
    slow_scan(first)
    first.refuse = False
    # Until then, the other path may yet come back with the volume.
    sleep(5)
    host.controllers()[1].delete()
    check_kept_out_of(OTHER_VOLUME, writer)


@case(["reset", "cut"])
def retry_that_waits_for_a_tag_stays_out_of_another_volume(rig, how):
    """Its path was verified before it blocked, and then reconnects."""
    count = 24
    Disk(OTHER_VOLUME).write(0, b"0", 2 * count)
    first, second = rig.path(), rig.path()
    host.load(SHORT_WAIT)
    ctrls = [rig.connect(first, K), rig.connect(second, K, queue_size=16)]
    disk = ctrls[0].disk()
    sleep(1)
    first.rules.append(is_write)
    writers = [Job(disk.write, 2 * block, b"A") for block in range(count)]
    wait_for(lambda: sum(map(is_write, first.commands)) == count)
    first.refuse = True
    lost = first.current.cut()
    second.rules.append(is_write)
    sleep_until(lost + WAIT + 0.5)
    assert 0 < sum(map(is_write, second.commands)) < count
    second.rules.clear()
    slow_scan(second)
    second.on_association = lambda _: give_the_nsid_away()
    Job(ctrls[1].reset if how == "reset" else second.current.cut)
    sleep(WAIT + 5)
    ctrls[0].delete()
    assert all(writer.join(20).error for writer in writers)
    equal({Disk(OTHER_VOLUME).read(2 * block)[:1] for block in range(count)}, {b"0"})


@case()
def undisturbed_path_needs_no_identify(rig):
    disk = connect_paths(rig, 2)[0].disk()
    association, since = rig.paths[0].current, now()
    outage(rig.paths[0])
    failing_scan(rig.paths[1])
    writer = Job(disk.write, 0, b"A")
    writer.result()
    check_release(rig, writer.finished_at, association)
    assert not any(asks_for(c, IDENTIFIERS) and c.time > since for c in rig.paths[1].commands)


@case()
def write_fails_if_identify_is_never_answered(rig):
    """Each Identify times out and takes the path down, and each reconnect succeeds."""
    rig.set(f"{NVME_PARAMETERS}/admin_timeout", 3)
    writer, lost = lose_a_write(rig, 1, 0.5)
    rig.paths[0].rules.append(lambda c: asks_for(c, IDENTIFIERS))
    assert writer.join(40).error
    between(writer.finished_at - lost, WAIT + 3 + 10, WAIT + 2 * (3 + 10))
    rig.log.expect("failing a held command: no path confirms")


@case({"same_volume": 1, "another_volume": 2, "no_identifiers": 0})
def namespace_without_a_descriptor_list(rig, later_nguid):
    """As before NVMe 1.3, only Identify Namespace has an identifier, or not even that."""
    path = rig.path()
    path.rules.append(lambda c: asks_for(c, IDENTIFIERS) and c.answer(data=ONLY_THE_COMMAND_SET))
    path.nguid = bytes([min(later_nguid, 1)]) * 16
    disk = connect_paths(rig, 1)[0].disk()
    if later_nguid and not Path("/sys/block", Path(disk.device).name, "nguid").exists():
        raise Skip("with this target, the kernel takes no identifier from Identify Namespace")
    rig.medium.write(0, b"0")
    began = outage(path, 0.5)
    writer = Job(disk.write, 0, b"A")
    sleep_until(when(began) + 3)
    # No notice comes, so only the module's Identify can tell.
    path.nguid = bytes([later_nguid]) * 16
    equal((bool(writer.join(WAIT).error), rig.medium.read()[:1]),
          (True, b"0") if later_nguid == 2 else (False, b"A"))
