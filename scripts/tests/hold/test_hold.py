# SPDX-License-Identifier: GPL-2.0
"""What is held, for how long, and what may happen meanwhile."""

import ctypes
import fcntl
import os
import re
import struct

from guest import host, pdu
from guest.cases import KERNELS, STOCK, case
from guest.kernel import need_option
from guest.stale_write import StaleWrite, earliest_release
from guest.system import (MS, TRACING, Job, Trace, Uevents, now, read, run, sleep, sleep_until,
                          wait_for, write)

from ..lib.bad_controllers import really_holds
from ..lib.checks import NO_TBKAS, between, equal, is_io_connect, is_write, reconnected, refused
from ..lib.setups import IOPOLICY, K, Q, check_release, connect_paths, holding, lose_on

REPEATS_ON_6_1 = True

R2T, WRITE_CACHE, ANA_LOG, SECURITY_RECEIVE = 9, 6, 0x0c, 0x82
STREAM_STATUS, ALLOCATE_STREAMS = 0x102, 0x103
BLKDISCARD, BLKZEROOUT, IOC_PR_REGISTER = 0x1277, 0x127f, 0x401870c8


def on_disk(action):
    def perform(ctrl, disk):
        with open(disk.device, "r+b", buffering=0) as file:
            return action(file)
    return perform


def io_command(opcode, flags=0):
    return lambda ctrl, disk: host.passthru(disk.device, host.IO_IOCTL,
                                            host.passthru_command(opcode, 1, flags=flags))


def admin_command(opcode, cdw10=0, cdw11=0):
    return lambda ctrl, disk: host.passthru(ctrl.device, host.ADMIN_IOCTL,
                                            host.passthru_command(opcode, 0, cdw10, cdw11))


# What sends it, whether it goes to the admin queue, its opcode, and what becomes of it
COMMANDS = {
    "write": (lambda ctrl, disk: disk.write(0, b"A"), False, 0x01, "retried"),
    "discard": (on_disk(lambda file: fcntl.ioctl(file, BLKDISCARD, struct.pack("QQ", 0, 8192))),
                False, 0x09, "retried"),
    "write_zeroes": (on_disk(lambda file: fcntl.ioctl(file, BLKZEROOUT,
                                                      struct.pack("QQ", 0, 8192))),
                     False, 0x08, "retried"),
    "reservation": (on_disk(lambda file: fcntl.ioctl(file, IOC_PR_REGISTER,
                                                     bytearray(struct.pack("QQ8x", 0, 1)))),
                    False, 0x0d, "reported"),
    "zone_management": (io_command(0x79), False, 0x79, "reported"),
    "zone_append": (io_command(0x7d), False, 0x7d, "reported"),
    "vendor_io": (io_command(0x90), False, 0x90, "reported"),
    "admin_format": (admin_command(0x80), True, 0x80, "reported"),
    "admin_set_features": (admin_command(0x09, WRITE_CACHE), True, 0x09, "reported"),
    "allocate_streams": (admin_command(0x1a, 0, ALLOCATE_STREAMS), True, 0x1a, "reported"),
    "stream_status": (admin_command(0x1a, 0, STREAM_STATUS), True, 0x1a, "at once"),
    "flush": (on_disk(os.fsync), False, 0x00, "at once"),
    "read": (lambda ctrl, disk: disk.read(), False, 0x02, "at once"),
    "verify": (io_command(0x0c), False, 0x0c, "at once"),
    "admin_get_features": (admin_command(0x0a, WRITE_CACHE), True, 0x0a, "at once"),
}


@case(COMMANDS)
def command_class(rig, row):
    send, admin, opcode, fate = row
    ctrl = connect_paths(rig, 2)[0]
    disk = ctrl.disk()

    def matches(command):
        if admin:
            return command.is_admin(opcode) and command.dword(10) in (0, WRITE_CACHE)
        return command.is_io(opcode)

    association = lose_on(rig.paths[0], matches)
    write(TRACING / "trace", "")
    rig.set(TRACING / "events/nvme/nvme_complete_rq/enable", 1)
    job = Job(send, ctrl, disk).join()
    # Marked as not to be retried. Zone management needs no mark: it is safe to repeat.
    equal("status=0x4371" in read(TRACING / "trace"), fate == "reported" and opcode != 0x79)
    sent = [command for path in rig.paths for command in path.commands
            if matches(command) and command.time >= association.commands[-1].time]
    if fate == "at once":
        assert job.finished_at - sent[0].time < 50 * rig.slack * MS
        equal((ctrl["stats/commands_held"], ctrl["last_recovery"]), ("0", "none"))
        return
    assert job.finished_at >= earliest_release(association, K, Q)
    equal(ctrl["stats/commands_held"], "1")
    if fate == "retried":
        job.result()
        check_release(rig, sent[1].time, association)
    else:
        assert job.error or job.value
        equal(len(sent), 1)


@case(["block", "passthrough"], by_default={"block": STOCK, "passthrough": STOCK})
def large_writes_are_held_whatever_their_tag(rig, kind):
    """Linux 6.1 builds the data PDU over such a command, and its tag reads as the opcode."""
    ctrl = connect_paths(rig, 2, queue_size=16)[0]
    disk = ctrl.disk()
    association = rig.paths[0].current
    data = ctypes.create_string_buffer(65536)

    def ask_for_data(command):
        command.connection.to_host(struct.pack("<BBBBIHHII4x", R2T, 0, 24, 0, 24, command.cid,
                                               0, 0, len(data)))
        return True

    def passthrough(block):
        command = host.passthru_command(pdu.WRITE, 1, block * 8)
        struct.pack_into("<Q4xI", command, 24, ctypes.addressof(data), len(data))
        return host.passthru(disk.device, host.IO_IOCTL, command)

    rig.loop.close(association.connections[1].target)
    rig.paths[0].rules.append(lambda command: is_write(command) and ask_for_data(command))
    jobs = []
    for block in range(0, 14 * 32, 32):
        jobs.append(Job(passthrough, block) if kind == "passthrough" else
                    Job(disk.write, block, b"A", 16))
        wait_for(lambda: sum(map(is_write, association.commands)) == len(jobs))
    sleep(0.1)
    rig.paths[0].rules.clear()
    association.cut()
    assert min(job.join().finished_at for job in jobs) >= earliest_release(association, K, Q)
    equal(ctrl.number("stats/commands_held"), len(jobs))


@case(kernels=("6.12",))
def what_a_connect_waits_for_is_not_held(rig):
    """nvme-core probes for Opal while it connects, and only that thread can end the association."""
    need_option("BLK_SED_OPAL")
    host.load()
    path = rig.path(oacs=1)
    path.once(lambda c: c.is_admin(SECURITY_RECEIVE), lambda c: path.current.cut())
    assert Job(rig.connect, path, K).join(70).error
    assert path.commands[-1].is_admin(SECURITY_RECEIVE)


@case()
def wait_is_reported(rig):
    uevents = Uevents()
    ctrl = connect_paths(rig, 2, identify={"cqt": 700})[0]
    trace = Trace("hold", "wait", "release")
    disk = ctrl.disk()
    rig.paths[0].rules.append(is_write)
    jobs = [Job(disk.write, 2 * block, b"A") for block in range(3)]
    sleep(0.2)
    association = rig.paths[0].current
    association.cut()
    holding(ctrl, 3)
    left = earliest_release(association, K, 0.7) - now()
    between(ctrl.number("recovery_remaining_ms") * MS - left, -rig.slack * MS, 0.01)
    equal((ctrl["state"], ctrl["cqt_ms"], ctrl["recovery_methods"]), ("recovering", "700", "timed"))
    rig.paths[0].rules.clear()
    for job in jobs:
        job.result()

    equal([ctrl[name] for name in ("held_commands", "recovery_remaining_ms", "last_loss",
                                   "last_recovery", "last_source", "stats/recoveries_timed")],
          ["0", "0", "transport", "timed", "none", "1"])
    rig.log.expect("wait over")
    began, ended = rig.log.lines("nvme0: keepalive")
    assert re.search(r"lost \(transport\); holding 3 commands for up to \d+ ms: 3 x KATT 2000 ms "
                     r"from the last command \d+ ms ago, plus CQT 700 ms$", began), began
    assert re.search(r"wait over \(timed\) after \d+ ms: .*; releasing 3 commands$", ended), ended
    equal([event.name for event in trace.events()], ["hold"] * 3 + ["wait", "release"])
    equal(uevents.named("wait")[0]["NVME_KEEPALIVE_HELD"], "3")
    equal(uevents.named("released")[0]["NVME_KEEPALIVE_METHOD"], "timed")


@case()
def lost_again_after_reconnecting(rig):
    """The reconnect brings another KATT and CQT, and each loss goes by its own."""
    path = rig.path(cqt=3000)
    really_holds(path, lambda kato_ms: 2 * K if len(path.associations) == 1 else K)
    ctrl = connect_paths(rig, 1)[0]
    disk = ctrl.disk()
    trace = Trace("release")
    first = lose_on(path)
    path.identify = {"cqt": 100}
    writer = Job(disk.write, 0, b"A")
    wait_for(lambda: ctrl["cqt_ms"] == "100")
    second = lose_on(path)
    writer.result()
    releases = trace.events()
    check_release(rig, releases[0].time, first, 2 * K, 3)
    check_release(rig, releases[1].time, second, K, 0.1)
    equal((len(releases), sum(map(is_write, path.commands))), (2, 3))
    equal(rig.medium.read()[:1], b"A")


@case()
def lost_again_during_the_wait(rig):
    ctrl = connect_paths(rig, 1)[0]
    stale = StaleWrite(rig, ctrl.disk())
    stale.association.cut_host_side()
    wait_for(lambda: len(rig.paths[0].associations) == 2)
    sleep(1)
    rig.paths[0].current.cut()
    equal(stale.land(K, Q), b"B")
    assert stale.retried_at >= earliest_release(stale.association, K, Q)


@case()
def short_io_timeout_costs_no_reconnect_attempts(rig):
    rig.set_io_timeout(1)
    ctrl = connect_paths(rig, 1, ctrl_loss_tmo=2)[0]
    stale = StaleWrite(rig, ctrl.disk())
    stale.association.cut_host_side()
    equal(stale.land(K, Q), b"B")
    assert stale.retried_at >= earliest_release(stale.association, K, Q)
    equal((len(rig.paths[0].associations), rig.log.lines("Failed reconnect")), (2, []))


@case()
def new_io_takes_a_surviving_path_at_once(rig):
    ctrl = connect_paths(rig, 2)[0]
    disk = ctrl.disk()

    def slowest_write():
        took = []
        for _ in range(25):
            began = now()
            disk.write(8, b"N")
            took.append(now() - began)
            sleep(0.2)
        return sorted(took)

    before = slowest_write()
    lose_on(rig.paths[0])
    held = Job(disk.write, 0, b"A")
    holding(ctrl)
    during = slowest_write()
    assert not held.finished_at
    rig.figure("median and worst write before and during a wait, ms",
               [took / MS for took in (before[12], before[-1], during[12], during[-1])])
    assert during[12] < before[12] * 1.1 and during[-1] < before[-1] + rig.slack * MS
    held.result()


@case(["native", "none"])
def new_io_on_the_only_path_waits(rig, multipath):
    if multipath == "none":
        rig.without_native_multipath()
    ctrl = connect_paths(rig, 1)[0]
    disk = ctrl.disk()
    lose_on(rig.paths[0])
    jobs = [Job(disk.write, 0, b"A")]
    holding(ctrl)
    for block in (2, 4, 6):
        jobs.append(Job(disk.write, block, b"N"))
        sleep(1.5)
    for job in jobs:
        job.result()
    equal((rig.medium.read(6)[:1], ctrl["stats/commands_held"]), (b"N", "1"))


@case({"ana": 0x302, "internal_path": 0x300, "media": 0x280 | pdu.DO_NOT_RETRY})
def answered_error_is_not_held(rig, status):
    ctrl = connect_paths(rig, 2)[0]
    rig.paths[0].once(is_write, lambda command: command.answer(status))
    job = Job(ctrl.disk().write, 0, b"A").join(1)
    equal((bool(job.error), ctrl["stats/commands_held"]), (status > 0x400, "0"))
    equal(len(rig.paths[0].associations), 1)


@case()
def refused_command_is_not_held(rig):
    """Neither a new command, nor the retry of one that was sent before."""
    rig.without_native_multipath()
    ctrl = connect_paths(rig, 1, fast_io_fail_tmo=1)[0]
    disk = ctrl.disk()
    rig.paths[0].refuse = True
    association = lose_on(rig.paths[0])
    held = Job(disk.write, 0, b"A")
    sleep(2)
    assert Job(disk.write, 8, b"N").join(1).error
    assert Job(io_command(0x79), ctrl, disk).join(1).finished_at
    assert held.join().error
    check_release(rig, held.finished_at, association, allowance=20)
    equal((ctrl["stats/commands_held"], ctrl["stats/recoveries_timed"]), ("1", "1"))


@case({"fast_io_fail_tmo": {"fast_io_fail_tmo": 1}, "ctrl_loss_tmo": {"ctrl_loss_tmo": 2}})
def error_comes_when_the_wait_ends(rig, options):
    ctrl = connect_paths(rig, 1, **options)[0]
    disk = ctrl.disk()
    rig.paths[0].refuse = True
    association = lose_on(rig.paths[0])
    job = Job(disk.write, 0, b"A").join()
    assert job.error
    check_release(rig, job.finished_at, association)


MEANWHILE = {
    "reset": (lambda ctrl: wait_for(ctrl.live) and ctrl.reset(), lambda ctrl: wait_for(ctrl.live)),
    "delete": (lambda ctrl: ctrl.delete(), lambda ctrl: not ctrl.exists()),
    "disable": (lambda ctrl: ctrl.__setitem__("enable", 0),
                lambda ctrl: ctrl["state"] == "disabled"),
    "recovery_off": (lambda ctrl: ctrl.__setitem__("recovery", "off"),
                     lambda ctrl: ctrl["recovery"] == "off"),
    "shorter_fallback": (lambda ctrl: ctrl.__setitem__("quiesce_fallback_ms", 0),
                         lambda ctrl: ctrl["quiesce_fallback_ms"] == "0"),
    "unload": (lambda ctrl: host.unload(), lambda ctrl: not host.loaded()),
}


@case(MEANWHILE, by_default={"reset": KERNELS, "delete": KERNELS, "unload": KERNELS})
def during_a_wait(rig, row):
    request, honoured = row
    ctrl = connect_paths(rig, 2)[0]
    stale = StaleWrite(rig, ctrl.disk())
    stale.association.cut_host_side()
    holding(ctrl)
    job = Job(request, ctrl)
    equal(stale.land(K, Q), b"B")
    check_release(rig, stale.retried_at, stale.association)
    job.result()
    assert honoured(ctrl)


@case(by_default=STOCK)
def delete_overtakes_a_reset(rig):
    """New I/O enters the queues that the reset quiesced. Linux 6.1 would leave it there."""
    ctrl = connect_paths(rig, 2)[0]
    disk = ctrl.disk()
    write(IOPOLICY, "round-robin")
    rig.paths[0].current.silence()
    Job(ctrl.reset)
    sleep(0.2)
    jobs = [Job(ctrl.delete)]
    sleep(0.2)
    jobs += [Job(disk.write, block, b"A") for block in (0, 2, 4)]
    for job in jobs:
        job.result(10)


@case()
def delete_overtakes_a_reconnect(rig):
    """The reconnect leaves the queues quiesced as it gives up."""
    rig.without_native_multipath()
    ctrl = connect_paths(rig, 1)[0]
    disk = ctrl.disk()
    association = lose_on(rig.paths[0])
    rig.paths[0].once(is_io_connect, lambda command: command.delay_reply(1.5))
    writer = Job(disk.write, 0, b"A")
    wait_for(lambda: rig.paths[0].associations[1:] and len(rig.paths[0].current.connections) > 1)
    sleep(0.5)
    rig.fio(disk, "--rw=randread", "--time_based", "--runtime=600", "--continue_on_error=all")
    sleep(0.5)
    Job(ctrl.delete).result(20)
    assert writer.join().finished_at >= earliest_release(association, K, Q)


@case(by_default=STOCK)
def delete_overtakes_a_reconnect_and_a_scan(rig):
    """The scan goes on after the cancel, and its Identify meets the quiesced admin queue."""
    rig.serve()
    rig.target.namespace(2, "/dev/ram1")
    ctrl = connect_paths(rig, 1)[0]
    path = rig.paths[0]
    path.once(is_write, lambda command: command.keep())
    writer = Job(host.Disk(f"{ctrl.device}n1").write, 0, b"A")
    sleep(0.1)
    write(ctrl.folder / "rescan_controller", 1)
    sleep(0.1)
    path.once(is_io_connect, lambda command: command.delay_reply(1.5))
    path.current.cut()
    wait_for(lambda: path.associations[1:] and len(path.current.connections) > 1)
    sleep(0.5)
    path.rules.append(lambda command: command.is_admin(pdu.IDENTIFY) and command.delay_reply(1))
    Job(ctrl.delete).result(20)
    assert writer.join().finished_at >= earliest_release(path.associations[0], K, Q)


def stall_a_reset(rig):
    """A reset first waits for the ANA log that is being read."""
    rig.paths[0].once(is_ana_log, lambda command: command.delay_reply(1.5))
    write(rig.tcp_port / "ana_groups/1/ana_state", "optimized")
    sleep(0.05)


def is_ana_log(command):
    return command.is_admin(pdu.GET_LOG) and command.dword(10) & 0xff == ANA_LOG


@case({f"{name}_{loss}": (MEANWHILE[name], loss) for loss in ("delete", "reset")
       for name in ("unload", "disable", "recovery_off")},
      repeats=("disable_delete", "recovery_off_reset"))
def loss_that_has_begun_is_protected_despite(rig, row):
    """nvme-core has left the live state, and has not cancelled the write yet."""
    (request, _), loss = row
    rig.set_io_timeout(4)
    ctrl = connect_paths(rig, 2)[0]
    stale = StaleWrite(rig, ctrl.disk())
    if loss == "reset":
        stall_a_reset(rig)
    Job(getattr(ctrl, loss))
    sleep(0.2)
    assert not ctrl.live() and ctrl["held_commands"] == "0"
    job = Job(request, ctrl)
    equal(stale.land(K, Q), b"B")
    job.result()


@case()
def reset_behind_an_unanswered_ana_log_is_hurried(rig):
    """The controller announces an ANA change and falls silent, and the path is reset."""
    ctrl = connect_paths(rig, 2)[0]
    path, disk = rig.paths[0], ctrl.disk()
    association = path.current
    path.once(is_ana_log, lambda command: association.silence())
    write(rig.tcp_port / "ana_groups/1/ana_state", "optimized")
    wait_for(lambda: association.deaf)
    writer = Job(disk.write, 0, b"A")
    sleep(0.1)
    reset = Job(ctrl.reset)
    writer.result(4.5 * K + Q)
    reset.join()


@case(["recovery", "enable"])
def turned_off_holds_nothing(rig, knob):
    ctrl = connect_paths(rig, 2)[0]
    ctrl[knob] = "off"
    stale = StaleWrite(rig, ctrl.disk())
    stale.association.cut_host_side()
    equal((stale.land(), ctrl["recovery_methods"]), (b"A", "none"))


@case()
def timer_off_is_unproven(rig):
    ctrl = connect_paths(rig, 2)[0]
    run("nvme", "set-feature", ctrl.device, "-f", 15, "-v", 0)
    sleep(1)
    stale = StaleWrite(rig, ctrl.disk())
    stale.association.cut_host_side()
    equal(stale.land(K, Q), b"B")
    check_release(rig, stale.retried_at, stale.association)
    equal((ctrl["last_recovery"], ctrl["stats/recoveries_unproven"],
           ctrl["stats/recoveries_timed"]), ("unproven", "1", "0"))
    rig.log.expect(r"wait over \(unproven\)")


@case()
def unanswered_kato_change_counts(rig):
    ctrl = connect_paths(rig, 2, identify=NO_TBKAS)[0]
    stale = StaleWrite(rig, ctrl.disk())
    lose_on(rig.paths[0], lambda command: command.is_kato(pdu.SET_FEATURES))
    with refused("ENOTCONN"):
        ctrl["kato_ms"] = 5000
    stale.writer.result()
    check_release(rig, stale.retried_at, stale.association, katt=5)


@case()
def unidentified_controller_gets_the_longer_wait(rig):
    path = rig.path(**NO_TBKAS)
    ctrl = connect_paths(rig, 2, protect=False)[0]
    path.rules.append(lambda c: c.is_admin(pdu.IDENTIFY) and c.answer(0x6))
    host.load(f"quiesce_fallback_ms={Q * 1000:.0f}")
    rig.log.expect("Identify failed")
    stale = StaleWrite(rig, ctrl.disk())
    stale.association.cut()
    stale.writer.result()
    assert stale.retried_at >= stale.association.commands[-1].time + 3 * K + Q


@case()
def confirm_loss_leaves_the_quiesce_wait(rig):
    ctrl = connect_paths(rig, 2)[0]
    with refused("ESRCH"):
        ctrl["confirm_loss"] = 1
    stale = StaleWrite(rig, ctrl.disk())
    stale.association.cut_host_side()
    holding(ctrl)
    with refused("EINVAL"):
        ctrl["confirm_loss"] = 0
    confirmed = now()
    ctrl["confirm_loss"] = 1
    sleep_until(confirmed + Q - 0.05)
    equal(stale.land(0, 0), b"B")
    between(stale.retried_at - confirmed, Q, Q + 10 * rig.slack * MS)
    equal(ctrl["last_recovery"], "fabric")


@case(["reset", "delete"])
def confirmed_teardown_is_as_quick_as_stock(rig, how):
    def stall(protect):
        ctrl = connect_paths(rig, 2, protect)[0]
        disk = ctrl.disk()
        rig.paths[0].once(is_write, lambda command: command.delay_reply(0.3 * rig.slack))
        writer = Job(disk.write, 0, b"A")
        sleep(0.05)
        began = now()
        getattr(ctrl, how)()
        writer.result()
        took = now() - began
        if protect and how == "reset":
            equal((ctrl["last_recovery"], ctrl["stats/commands_held"]), ("confirmed", "1"))
        rig.delete_controllers()
        return took

    stock, protected = stall(False), stall(True)
    rig.figure("stock and module, ms", [stock / MS, protected / MS])
    assert protected < stock + 30 * rig.slack * MS
    equal(rig.medium.read()[:1], b"A")


@case({"stays_ready": 0x1, "all_ones": 0xffffffff})
def reset_that_is_not_confirmed(rig, csts):
    ctrl = connect_paths(rig, 2)[0]
    path = rig.paths[0]
    stale = StaleWrite(rig, ctrl.disk())
    stale.association.lingers = False
    path.once(lambda c: c.is_fabrics(pdu.PROPERTY_SET), lambda c: c.answer())

    def answer(command):
        rig.loop.at(now() + 0.0005, stale.association.cut_host_side)
        return command.answer(result=csts)

    path.once(lambda command: command.is_fabrics(pdu.PROPERTY_GET), answer)
    Job(ctrl.reset)
    equal(stale.land(K, Q), b"B")
    assert stale.retried_at >= earliest_release(stale.association, K, Q)
    # With CC.EN at 0, its timer does not run.
    equal(ctrl["last_recovery"], "unproven")


@case()
def unconfirmed_reset_counts_from_the_last_command(rig):
    """Its timer has stopped, so the last Keep Alive of a command based controller is no origin."""
    ctrl = connect_paths(rig, 2, identify=NO_TBKAS)[0]
    path = rig.paths[0]
    association = path.current
    path.once(is_write, lambda command: True)
    writer = Job(ctrl.disk().write, 0, b"A")
    sleep_until(path.next_keep_alive().time + 0.4 * K)
    path.once(lambda c: c.is_fabrics(pdu.PROPERTY_SET), lambda c: c.answer())
    path.once(lambda c: c.is_fabrics(pdu.PROPERTY_GET), lambda c: c.answer(result=0xffffffff))
    Job(ctrl.reset)
    writer.result()
    assert writer.finished_at >= association.commands[-1].time + 2 * K + Q
    equal(ctrl["last_recovery"], "unproven")


@case()
def host_error_on_a_live_path_ends_the_association(rig):
    ctrl = connect_paths(rig, 2)[0]
    rig.paths[0].once(is_write, lambda command: command.answer(0x370))
    Job(ctrl.disk().write, 0, b"A").result(1 * rig.slack)
    reconnected(rig.paths[0], ctrl)
    equal(ctrl["last_recovery"], "confirmed")
