# SPDX-License-Identifier: GPL-2.0
"""What has no bios to take stays held as a request, and must cause no error and no hang."""

import fcntl
import struct

from guest import host, pdu
from guest.cases import case
from guest.host import Disk
from guest.rig import NVME_PARAMETERS
from guest.stale_write import earliest_release
from guest.system import Job, attempt, sleep, sleep_until, wait_for, write
from guest.target import CONFIGFS, NQN

from ..lib.checks import (equal, is_flush, is_io_connect, is_write, is_write_zeroes, reconnected,
                          start_reading)
from ..lib.compare_stock import TOPOLOGIES, Probe, finished, in_phase, no_slower, on_both
from ..lib.namespaces import (IDENTIFIERS, NAMESPACE_NOT_READY, asks_for,
                              serve_a_zone_without_multipath)
from ..lib.setups import WAIT, K, Q, connect_paths, holding, lose_on, outage
from ..lib.volumes import ZONED_FAILOVER, add_namespace, need_zoned_failover, zoned_volume

FORMAT, RESERVATION_REGISTER, ZONE_APPEND, IOC_PR_REGISTER = 0x80, 0x0d, 0x7d, 0x401870c8
CONTROLLER_LIMITS = 6   # the first Identify of a scan


def passthrough_zeroes(disk, sector=0):
    return host.passthru(disk.device, host.IO_IOCTL,
                         host.passthru_command(pdu.WRITE_ZEROES, 1, sector))


def get_kato(ctrl):
    equal(host.passthru(ctrl.device, host.ADMIN_IOCTL,
                        host.passthru_command(pdu.GET_FEATURES, 0, pdu.KATO_FEATURE)), 0)


def check_failed_after_the_wait(job, association):
    assert job.join().finished_at >= earliest_release(association, K, Q)
    assert job.error or job.value


@case(TOPOLOGIES)
def path_goes_live_beside_held_passthrough(rig, multipath):
    def scenario(rig, protect):
        if not multipath:
            rig.without_native_multipath()
        [ctrl] = connect_paths(rig, 1, protect, fast_io_fail_tmo=3)
        disk = ctrl.disk()
        began = in_phase()
        association = lose_on(rig.paths[0], is_write_zeroes)
        held = Job(passthrough_zeroes, disk)
        sleep_until(began + 0.3)
        jobs = {"read": Job(disk.read, 100), "write": Job(disk.write, 8, b"N")}
        sleep_until(began + 4)
        write(ctrl.folder / "rescan_controller", 1)
        sleep_until(began + 4.5)
        jobs |= {"read after a rescan": Job(disk.read, 100), "admin command": Job(get_kato, ctrl),
                 "passthrough": Job(passthrough_zeroes, disk, 800)}
        if protect:
            check_failed_after_the_wait(held, association)
        equal(jobs["passthrough"].result(), 0)
        return {name: finished(job) - began for name, job in jobs.items()}

    no_slower(rig, scenario)


@case({f"{name}_{count}": (multipath, count) for name, multipath in TOPOLOGIES.items()
       for count in ("same_queues", "more_queues")})
def second_cut_beside_held_passthrough(rig, row):
    """The reconnect may have to wait, and then neither fails I/O nor sits out io_timeout."""
    multipath, count = row
    if not multipath:
        rig.without_native_multipath()
    rig.set_io_timeout(300)
    rig.serve()
    limit = CONFIGFS / "subsystems" / NQN / "attr_qid_max"
    write(limit, 1)
    [ctrl] = connect_paths(rig, 1, fast_io_fail_tmo=2, nr_write_queues=1)
    disk, path = ctrl.disk(), rig.paths[0]
    association = lose_on(path, is_write_zeroes)
    held = Job(passthrough_zeroes, disk)
    holding(ctrl)
    if count == "more_queues":
        write(limit, 2)
    reader = Probe(disk.read)
    sleep(2.7)
    path.current.cut()
    check_failed_after_the_wait(held, association)
    wait_for(ctrl.live, 2)
    equal(reader.stop().errors, [])
    assert reader.slowest < (WAIT + 1 if count == "more_queues" or multipath else 1.5)


def resize_the_queue(rig, ctrl):
    write(next(ctrl.folder.glob("nvme*n1/queue/nr_requests")), 8)


@case({"new_namespace": (add_namespace, True, True),
       "new_namespace_no_multipath": (add_namespace, False, False),
       "nr_requests": (resize_the_queue, False, True),
       "delete": (lambda rig, ctrl: ctrl.delete(), False, True)})
def held_passthrough_delays_but_does_not_fail(rig, row):
    action, multipath, delayed = row
    if not multipath:
        rig.without_native_multipath()
    [ctrl] = connect_paths(rig, 1)
    association = lose_on(rig.paths[0], is_write_zeroes)
    held = Job(passthrough_zeroes, ctrl.disk())
    reconnected(rig.paths[0], ctrl)
    sleep(0.5)
    ended = finished(Job(action, rig, ctrl))
    equal(ended >= earliest_release(association, K, Q), delayed)
    check_failed_after_the_wait(held, association)
    assert ended < held.finished_at + 0.2 * rig.slack


@case(["cut", "unanswered"], limit=300)
def delete_beside_a_held_format(rig, how):
    """Format freezes the queues, and thaws only the namespaces still on the controller's list."""
    [ctrl] = connect_paths(rig, 1)
    disk, path = ctrl.disk(), rig.paths[0]
    association = path.current
    path.once(lambda command: command.is_admin(FORMAT), lambda command: True)
    formatting = Job(host.passthru, ctrl.device, host.ADMIN_IOCTL, host.passthru_command(FORMAT, 1))
    sleep(0.2)
    behind = Job(passthrough_zeroes, disk)
    sleep(0.2)
    if how == "cut":
        association.cut()
    sleep(0.5)
    Job(ctrl.delete).result(90)
    behind.join(1)
    check_failed_after_the_wait(formatting, association)


@case(["alone", "beside_a_scan"])
def delete_ends_while_other_namespaces_are_busy(rig, how):
    """The timeout closes only its own connection, and reads on another would prolong the wait."""
    rig.without_native_multipath()
    rig.set_io_timeout(2)
    rig.serve()
    rig.target.namespace(2, "/dev/ram1")
    [ctrl] = connect_paths(rig, 1, nr_write_queues=1)
    start_reading(rig, rig.paths[0], ctrl.disk(2))
    association = rig.paths[0].current
    rig.paths[0].once(is_write_zeroes, lambda command: command.keep())
    held = Job(passthrough_zeroes, ctrl.disk())
    sleep(0.1)
    if how == "beside_a_scan":
        write(ctrl.folder / "rescan_controller", 1)
        sleep(0.1)
    Job(ctrl.delete).result(3 + K + WAIT)
    check_failed_after_the_wait(held, association)


@case({"announced_first": False, "lost_first": True})
def reads_resume_at_a_takeover_beside_a_held_reservation(rig, lost_first):
    active = rig.path()
    _, standby = rig.path_with_own_port()
    write(standby, "inaccessible")
    ctrl = connect_paths(rig, 2)[0]
    disk, association = ctrl.disk(), active.current

    def register():
        with open(disk.device, "r+b", buffering=0) as file:
            return fcntl.ioctl(file, IOC_PR_REGISTER, bytearray(struct.pack("<QQII", 0, 1, 0, 0)))

    active.once(lambda command: command.is_io(RESERVATION_REGISTER), lambda command: True)
    held = Job(register)
    sleep(0.1)
    active.refuse = True
    steps = [association.cut, lambda: write(standby, "optimized")]
    steps[not lost_first]()
    sleep(0.3)
    reader = Job(disk.read)
    sleep(0.3)
    steps[lost_first]()
    reader.result(0.1 * rig.slack)
    check_failed_after_the_wait(held, association)


def serve_a_zoned_namespace(rig):
    device = zoned_volume(rig, "zoned")
    rig.serve(device=device)
    return Disk(device)


def check_zone_order(rig, medium, paths, meanwhile=None):
    ctrls = connect_paths(rig, paths)
    disk = ctrls[0].disk()
    for ctrl in ctrls:
        write(next(ctrl.folder.glob("nvme*/queue/scheduler")), "mq-deadline")
    association = rig.paths[0].current
    rig.paths[0].once(is_write, lambda command: True)
    writers = []
    for block, fill in enumerate((b"A", b"B", b"C")):
        writers.append(Job(disk.write, block, fill))
        sleep(0.05)
    association.cut()
    if meanwhile:
        sleep(3)
        meanwhile(rig)
    assert min(map(finished, writers)) >= earliest_release(association, K, Q)
    equal([medium.read(block)[:1] for block in range(3)], [b"A", b"B", b"C"])


@case({"stock": (False, False), "no_multipath": (True, False), "multipath": (True, True)})
def zone_append_is_not_repeated(rig, row):
    """It is executed, and its answer is lost. The zone shows how often it landed."""
    protect, multipath = row
    if not multipath:
        rig.without_native_multipath()
    medium = serve_a_zoned_namespace(rig)
    disk = connect_paths(rig, 1 + multipath, protect)[0].disk()
    association = rig.paths[0].current
    rig.paths[0].once(lambda c: c.is_io(ZONE_APPEND), lambda c: c.delay_reply(60))
    rig.before_delete.callback(attempt, "rmmod", "appender")
    appending = Job(attempt, "insmod", "/appender.ko", f"device={disk.device}")
    wait_for(lambda: medium.read()[:1] == b"A")
    association.cut()
    failed = bool(appending.result().returncode)
    equal((failed, medium.read(1)[:1] == b"A"), (protect, not protect))
    assert not protect or appending.finished_at >= earliest_release(association, K, Q)


def harmless_notice(rig):
    rig.target.namespace(2, "/dev/ram1")


@case({"undisturbed": None, "notice": harmless_notice,
       "second_outage": lambda rig: rig.paths[0].current.cut()})
def writes_to_a_zone_stay_in_order(rig, meanwhile):
    """The reconnect's scan waits for the first write, so no later scan can run."""
    rig.without_native_multipath()
    check_zone_order(rig, serve_a_zoned_namespace(rig), 1, meanwhile)


@case({"one_path": 1, "two_paths": 2}, ZONED_FAILOVER)
def notice_keeps_a_zone_in_order_with_multipath(rig, paths):
    need_zoned_failover()
    check_zone_order(rig, serve_a_zoned_namespace(rig), paths, harmless_notice)


@case({"path_is_back": False, "path_stays_away": True}, ZONED_FAILOVER)
def writes_to_a_zone_stay_in_order_with_multipath(rig, away):
    need_zoned_failover()
    medium = serve_a_zoned_namespace(rig)
    path = rig.path()
    path.once(is_write, lambda command: setattr(path, "refuse", away))
    check_zone_order(rig, medium, 2)


@case(kernels=ZONED_FAILOVER)
def max_retries_does_not_count_a_zoned_write_with_multipath(rig):
    """It is retried in place, lost again, and then has to fail over."""
    need_zoned_failover()

    def scenario(rig, protect):
        rig.set(f"{NVME_PARAMETERS}/max_retries", 1)
        serve_a_zoned_namespace(rig)
        disk = connect_paths(rig, 2, protect)[0].disk()
        lose_on(rig.paths[0])
        outage(rig.paths[0], WAIT + 3)
        return bool(Job(disk.write, 0, b"A").join(3 * WAIT).error)

    equal(on_both(rig, scenario), [False, False])


@case({"early": 0, "midway": 0.03, "late": 0.06})
def unloading_beside_a_reconnect_that_waits_for_a_zoned_write(rig, phase):
    """Its wait is over, and rmmod comes before the module has noticed the path."""
    rig.without_native_multipath()
    serve_a_zoned_namespace(rig)
    limit = CONFIGFS / "subsystems" / NQN / "attr_qid_max"
    write(limit, 1)
    [ctrl] = connect_paths(rig, 1, nr_write_queues=1)
    path, old = rig.paths[0], rig.paths[0].current
    outage(path, WAIT + 0.6 + phase)
    writer = Job(ctrl.disk().write, 0, b"A")
    holding(ctrl)
    write(limit, 2)
    sleep(WAIT)
    wait_for(lambda: path.current is not old and
             any(is_io_connect(c) and c.answered_at for c in path.current.commands), 3, 0.001)
    Job(host.unload).result(WAIT)
    writer.result(1)


@case(["error", "notice"])
def flush_does_not_block_the_zoned_write_that_a_scan_waits_for(rig, how):
    """The module's first Identify settles nothing, and meanwhile the scan freezes the queue."""
    serve_a_zone_without_multipath(rig)
    disk, path = connect_paths(rig, 1)[0].disk(), rig.paths[0]
    path.rules.append(lambda c: is_write(c) or is_flush(c))
    jobs = [Job(disk.write, 0, b"A"), Job(disk.sync)]
    sleep(0.2)
    path.rules.clear()
    path.refuse = True
    sleep_until(path.current.cut() + WAIT + 1)

    path.on_association = lambda _: path.once(lambda c: asks_for(c, CONTROLLER_LIMITS),
                                              lambda c: c.delay_reply(0.3))
    asked = []

    def settle_nothing(command):
        asked.append(command)
        if how == "notice":
            return command.delay_reply(0.9)
        rig.loop.at(command.time + 0.5, lambda: command.answer(NAMESPACE_NOT_READY))
        return True

    path.once(lambda c: asks_for(c, IDENTIFIERS), settle_nothing)
    path.refuse = False
    wait_for(lambda: asked, 10, 0.005)
    if how == "notice":
        harmless_notice(rig)
    for job in jobs:
        job.result(5)
