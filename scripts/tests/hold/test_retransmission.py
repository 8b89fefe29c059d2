# SPDX-License-Identifier: GPL-2.0
"""A wait cannot run out while the host can still transmit. The packets here are really lost."""

import ctypes
import fcntl
import struct

from guest import host, pdu
from guest.cases import STOCK, case
from guest.system import Job, Trace, now, sleep, sleep_until, wait_for, write

from ..lib.bad_controllers import INTERNAL_ERROR
from ..lib.checks import equal, is_write
from ..lib.packet_delay import drop_queued_packets, queued_packets, shape, stall_in_the_host
from ..lib.setups import WAIT, K, Q, connect_paths

CAP, NSSR, IOC_SUBSYS_RESET = 0x00, 0x20, 0x4e45
# The kernel target's, and NSSRS
CAP_WITH_SUBSYSTEM_RESET = 1 << 43 | 1 << 37 | 1 << 36 | 15 << 24 | 127


def plain_write(disk, fill):
    disk.write(0, fill)


def passthrough_write(disk, fill):
    """It keeps a delete from reaching the sockets, and is expected to fail."""
    data = ctypes.create_string_buffer(fill * 512)
    command = host.passthru_command(pdu.WRITE, 1)
    struct.pack_into("<Q4xI", command, 24, ctypes.addressof(data), 512)
    Job(host.passthru, disk.device, host.IO_IOCTL, command).join()


TEARDOWNS = {"timeout": None, "delete": host.Ctrl.delete, "reset": host.Ctrl.reset}


@case({f"{name}_{how.__name__}": (teardown, how) for name, teardown in TEARDOWNS.items()
       for how in (plain_write, passthrough_write)},
      repeats=("delete_plain_write", "reset_passthrough_write"))
def host_stops_retransmitting(rig, row):
    """Nothing keeps the target alive but what the host's TCP sends again."""
    teardown, write_a = row
    ctrl = connect_paths(rig, 2)[0]
    disk, path = ctrl.disk(), rig.paths[0]
    association = path.current
    admin, io = association.connections
    rig.medium.write(0, b"0")
    trace = Trace("release")
    sleep_until(path.next_keep_alive().time + 0.1)
    association.silence(replies_only=True)
    admin.drop_packets()
    io.drop_packets()

    def delay(command):
        """By less than KATT, as the guarantee assumes."""
        rig.loop.at(now() + K / 4, association.deliver)
        return command.keep()

    path.once(lambda command: is_write(command) and command.connection is io, delay)
    since = now()
    writer = Job(lambda: (write_a(disk, b"A"), disk.write(0, b"B")))
    sleep(0.05)
    ending = teardown and Job(teardown, ctrl)
    sleep_until(since + 3)
    admin.pass_packets()
    sleep_until(since + 5)
    io.pass_packets()
    writer.result()
    sleep(2 * K)
    if ending:
        ending.join()
    equal(rig.medium.read()[:1], b"B")
    assert association.commands[-1].time < trace.events()[0].time - 2 * K - Q


@case()
def reset_stuck_behind_held_passthrough(rig):
    """It stops the ANA work first, which waits for passthrough on the multipath device."""
    rig.set_io_timeout(2)
    ctrl = connect_paths(rig, 2)[0]
    association = rig.paths[0].current
    rig.paths[0].once(is_write, lambda command: command.keep())
    writer = Job(passthrough_write, ctrl.disk(), b"A")
    sleep(0.1)
    write(rig.tcp_port / "ana_groups/1/ana_state", "non-optimized")
    sleep(0.1)
    reset = Job(ctrl.reset)
    writer.join(3 + K + WAIT)
    assert 0 < association.host_closed_at < writer.finished_at - 2 * K - Q
    assert writer.finished_at >= association.commands[-1].time + WAIT
    reset.result()


def path_with_subsystem_reset(rig):
    path = rig.path()
    path.rules.append(lambda c: c.is_fabrics(pdu.PROPERTY_GET) and c.dword(11) == CAP and
                      c.answer(0, CAP_WITH_SUBSYSTEM_RESET))
    return path


def is_subsystem_reset(command):
    return command.is_fabrics(pdu.PROPERTY_SET) and command.dword(11) == NSSR


@case()
def lost_subsystem_reset_is_held(rig):
    """The kernel sends it, but unlike its other fabrics commands it affects every controller."""
    path = path_with_subsystem_reset(rig)
    path.once(is_subsystem_reset, lambda command: path.current.cut())
    [ctrl] = connect_paths(rig, 1)
    association = path.current
    with open(ctrl.device, "rb", buffering=0) as file:
        reset = Job(fcntl.ioctl, file, IOC_SUBSYS_RESET).join(2 * K + WAIT)
    assert reset.error or reset.value
    assert reset.finished_at >= association.commands[-1].time + WAIT


@case()
def write_ends_after_a_refused_subsystem_reset(rig):
    """nvme-core stays in "resetting" with no work item, so it tears nothing down."""
    rig.set_io_timeout(3)
    path = path_with_subsystem_reset(rig)
    path.once(is_subsystem_reset, lambda c: c.answer(INTERNAL_ERROR | pdu.DO_NOT_RETRY))
    ctrl = connect_paths(rig, 2)[0]
    association = path.current
    path.once(is_write, lambda command: command.keep())
    writer = Job(ctrl.disk().write, 0, b"A")
    sleep(0.1)
    with open(ctrl.device, "rb", buffering=0) as file:
        assert Job(fcntl.ioctl, file, IOC_SUBSYS_RESET).result()
    writer.result(3 + K + WAIT)
    assert writer.finished_at >= association.commands[-1].time + WAIT


@case()
def judge_counts_from_the_first_transmission(rig):
    """Otherwise it gives a Keep Alive that TCP has sent again a second KATT in the fabric."""
    connect_paths(rig, 1)
    path, trace = rig.paths[0], Trace("send")
    admin = path.current.connections[0]
    with rig.loop.lock:
        admin.drop_packets()
    sent = wait_for(trace.events)[0].time
    sleep(0.5)
    with rig.loop.lock:
        admin.pass_packets()
    late, following = path.next_keep_alive(), path.next_keep_alive()
    assert sent - 0.06 * rig.slack < late.first_sent <= sent + 0.01 and late.time > sent + 0.5
    equal(following.first_sent, following.time)


@case(kernels=STOCK)
def packets_queued_in_the_host_are_waited_for(rig):
    """They still point at the writer's buffer, and closing the socket does not take them back."""
    ctrl = connect_paths(rig, 2)[0]
    disk, association = ctrl.disk(), rig.paths[0].current
    stall_in_the_host(rig, rig.paths[0], disk)
    writer = Job(disk.write, 0, b"A")
    sleep(0.1)
    association.cut()
    sleep(3 * WAIT)
    equal((writer.finished_at, ctrl["held_commands"]), (0, "1"))
    equal(len(rig.log.lines("still queued in the host")), 1)
    dropped = now()
    drop_queued_packets()
    wait_for(lambda: writer.finished_at, WAIT)
    assert writer.finished_at > dropped + 2 * K + Q and not writer.error


@case(kernels=STOCK)
def packets_that_netem_delays_are_not_waited_for(rig):
    """netem stops charging a packet to its socket, so the module takes it for sent. The manual
    says so, and counts this delay as part of the fabric's."""
    ctrl = connect_paths(rig, 2)[0]
    disk, association = ctrl.disk(), rig.paths[0].current
    shape(rig, rig.paths[0], "netem", "delay 60s")
    since = now()
    writer = Job(disk.write, 0, b"A")
    sleep(0.1)
    association.cut()
    writer.result(2 * WAIT)
    assert writer.finished_at >= since + WAIT and queued_packets("netem")
    equal((ctrl["last_recovery"], rig.log.lines("still queued in the host")), ("timed", []))
