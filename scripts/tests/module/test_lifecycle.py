# SPDX-License-Identifier: GPL-2.0
"""Attaching, following a controller through its life, and handing it back."""

import os
import re
from contextlib import suppress

from guest import host, pdu
from guest.cases import KERNELS, STOCK, case
from guest.host import Ctrl
from guest.kernel import need_option, need_unloadable
from guest.system import (MS, TRACING, Job, Skip, Trace, Uevents, attempt, now, read, run, sleep,
                          sleep_until, wait_for, write)
from guest.target import DISCOVERY_NQN, HOST_ID, HOST_NQN, NQN

from ..lib.checks import (KEY, NO_TBKAS, between, check_period, equal, gaps, is_io_connect,
                          is_keep_alive, need_authentication, reconnected, start)
from ..lib.setups import holding, lose_on

REPEATS_ON_6_1 = True

CSTS = 0x1c


@case(["before", "after"])
def connected_by_nvme_cli(rig, when):
    uevents = Uevents()
    path = rig.path(**NO_TBKAS)
    if when == "after":
        host.load()
    run("nvme", "connect", "-t", "tcp", "-a", "127.0.0.1", "-s", path.port, "-n", NQN,
        "-q", HOST_NQN, "-I", HOST_ID, "-k", 2)
    sleep(1.7)
    if when == "before":
        host.load()
    sleep(0.1)
    check_period(rig, path.current, 1)
    assert max(gaps(path.current.keep_alives())) < 1.1
    for event in ("attached", "ready"):
        equal([seen["DEVNAME"] for seen in uevents.named(event)], ["nvme0"])

    run("nvme", "reset", "/dev/nvme0")
    check_period(rig, reconnected(path, Ctrl("nvme0")), 1)
    equal(Ctrl("nvme0")["last_loss"], "none")
    run("nvme", "disconnect", "-n", NQN)
    equal(host.controllers(), [])


@case(by_default=KERNELS)
def loaded_while_reconnecting(rig):
    path = rig.path(**NO_TBKAS)
    ctrl = rig.connect(path, 2)
    path.refuse = True
    path.current.cut()
    sleep(0.5)
    host.load()
    equal(ctrl["state"], "disconnected")
    path.refuse = False
    check_period(rig, reconnected(path, ctrl), 1)


@case(["disable", "unload"], by_default=KERNELS, repeats=("disable on debug",))
def hand_back(rig, how):
    path, ctrl = start(rig, 2, **NO_TBKAS)
    for offset in (0.02, 0.5, 0.98):
        sleep_until(path.next_keep_alive().time + offset)
        if how == "disable":
            ctrl["enable"] = 0
            equal(ctrl["state"], "disabled")
        else:
            host.unload()
            assert not ctrl.attached()
        sleep(4)
        assert gaps(path.current.keep_alives())[-1] > 1.005, "nvme-core is not the sender"
        ctrl.__setitem__("enable", 1) if how == "disable" else host.load()
        sleep(0.1)
        check_period(rig, path.current, 1)
    # nvme-core's own timer wheel runs up to 1/16 late.
    assert max(gaps(path.current.keep_alives())) < 1.07
    equal(len(path.associations), 1)


@case({"two_paths": (2, "2 fabrics controllers are"),
       "one_path": (1, "1 fabrics controller is"), "no_data": (0, None)}, STOCK)
def unload_that_ends_protection_is_logged(rig, row):
    """A path that is reconnecting counts. A discovery controller or a deleted path does not."""
    paths, words = row
    host.load()
    rig.connect(None, 2, nqn=DISCOVERY_NQN)
    rig.connect(None, 2).delete()
    for _ in range(paths):
        rig.connect(rig.path(), 2).disk()
    if paths:
        rig.paths[0].refuse = True
        rig.paths[0].current.cut()
        sleep(0.1)
    host.unload()
    equal([words in line for line in rig.log.lines("NOT protected")], [True] if words else [])


@case()
def hand_back_while_connecting(rig):
    path, ctrl = start(rig, 2, **NO_TBKAS)
    path.once(is_io_connect, lambda command: command.delay_reply(1.5))
    reset = Job(ctrl.reset)
    sleep(1.2)
    host.unload()
    reset.result()
    sleep(8)
    equal(len(path.associations), 2)
    assert len(path.current.keep_alives()) >= 7


@case()
def disabled_by_default_sends_nothing_of_its_own(rig):
    path, ctrl = start(rig, 2, "enable=off", **NO_TBKAS)
    sleep(4)
    assert not any(command.is_kato(pdu.GET_FEATURES) for command in path.commands)
    assert gaps(path.current.keep_alives())[-1] > 1.005
    equal(ctrl["stats/sent"], "0")


@case(by_default=KERNELS)
def unload_with_a_keep_alive_unanswered(rig):
    path, ctrl = start(rig, 2)
    path.current.silence()
    sleep(1.2)
    host.unload()
    reconnected(path, ctrl)
    sleep(5)
    equal(len(path.associations), 2)


@case()
def unload_after_a_reset_that_cannot_reconnect(rig):
    """The reset leaves the admin queue quiesced, with a Keep Alive in it."""
    path, ctrl = start(rig, 2)
    path.refuse = True
    path.once(lambda c: c.is_fabrics(pdu.PROPERTY_SET), lambda c: c.delay_reply(1))
    Job(ctrl.reset).join()
    Job(host.unload).result(1)


@case()
def slow_io_queue_setup(rig):
    host.load()
    path = rig.path()
    path.rules.append(lambda command: is_io_connect(command) and command.delay_reply(3))
    ctrl = rig.connect(path, 2)
    ctrl.reset()
    equal((len(path.associations), ctrl.live()), (2, True))
    for association in path.associations:
        [connect] = filter(is_io_connect, association.commands)
        meanwhile = [c for c in association.keep_alives(connect.time)
                     if c.time < connect.answered_at]
        assert len(meanwhile) >= 4 and max(gaps([connect, *meanwhile])) <= 1 + rig.slack * MS


@case()
def fabrics_commands_are_not_traffic(rig):
    """Such as the Connects of many I/O queues, which the kernel's target does not count."""
    path, ctrl = start(rig, 2)
    since = now()
    for _ in range(30):
        equal(host.passthru(ctrl.device, host.ADMIN_IOCTL,
                            host.passthru_command(pdu.FABRICS, pdu.PROPERTY_GET, 0, CSTS)), 0)
        sleep(0.1)
    assert len(path.current.keep_alives(since)) >= 5


@case()
def silence_while_connecting(rig):
    path, ctrl = start(rig, 2)
    path.once(is_io_connect, lambda command: path.current.silence())
    path.current.cut()
    reconnected(path, ctrl, 3, timeout=8)
    equal(ctrl["stats/timeouts"], "1")


@case(["reconnect", "first_connect"])
def silence_while_authenticating(rig, when):
    """nvme-core retries an aborted authentication command, and the connect must still end."""
    def authenticates_an_io_queue(command):
        return command.is_fabrics(pdu.AUTH_RECEIVE) and command.connection.qid

    host.load()
    need_authentication()
    rig.serve(KEY)
    path = rig.path(**NO_TBKAS)
    ctrl = rig.connect(path, 2, dhchap_secret=KEY)
    if not any(map(authenticates_an_io_queue, path.commands)):
        raise Skip("this kernel's target does not authenticate I/O queues")
    path.once(authenticates_an_io_queue, lambda command: path.current.silence())
    if when == "reconnect":
        path.current.cut()
        reconnected(path, ctrl, 3, timeout=8)
    else:
        ctrl.delete()
        connect = Job(lambda: rig.connect(path, 2, dhchap_secret=KEY))
        assert isinstance(connect.join(8).error, OSError), connect.error


@case(["identify", "authentication"])
def slow_start(rig, step):
    host.load()
    options = {}
    if step == "authentication":
        need_authentication()
        rig.serve(KEY)
        options["dhchap_secret"] = KEY
    path = rig.path(**NO_TBKAS)
    if step == "identify":
        path.rules.append(lambda c: c.is_admin(pdu.IDENTIFY) and c.dword(10) == 1 and
                          c.delay_reply(1.2))
    else:
        path.once(lambda c: c.is_fabrics(pdu.AUTH_RECEIVE), lambda c: c.delay_reply(1.2))
    rig.connect(path, 2, **options)
    sleep(2)
    commands = path.current.commands
    first = path.current.keep_alives()[0]
    assert first.time - commands[0].time < (1.3 if rig.slack == 1 else 2)
    authentication = [c for c in commands if not c.connection.qid and
                      (c.is_fabrics(pdu.AUTH_SEND) or c.is_fabrics(pdu.AUTH_RECEIVE))]
    equal(bool(authentication), step == "authentication")
    assert all(c.answered_at < first.time for c in authentication)
    equal(len(path.associations), 1)


@case(["io_queues", "identify"], by_default=KERNELS, repeats=("identify on debug",))
def failed_connect_then_unload(rig, failing):
    path = rig.path()
    if failing == "io_queues":
        path.rules.append(lambda c: is_io_connect(c) and c.answer(0x182 | pdu.DO_NOT_RETRY))
    else:
        path.rules.append(lambda c: c.is_admin(pdu.IDENTIFY) and c.answer(0x6 | pdu.DO_NOT_RETRY))
    for _ in range(5):
        host.load()
        with suppress(OSError):
            rig.connect(path, 1)
        host.unload()
    # Anything left behind would fire into freed memory now.
    sleep(3)
    equal((len(path.associations), host.controllers()), (5, []))
    equal(read("/sys/module/nvme_tcp/refcnt"), "0")


@case({"coarse": 40, "fine": 200}, limit=1200, by_default=("6.12",), repeats=("fine",))
def delete_swept_across_the_send(rig, steps):
    host.load()
    path = rig.path(**NO_TBKAS)
    # A delete takes this long, at most, to reach the admin queue.
    rounds, lead = (steps, 0.1) if rig.slack == 1 else (30, 0.3)
    for step in range(rounds):
        ctrl = rig.connect(path, 1)
        second_send = path.current.commands[0].time + 1
        sleep_until(second_send + lead * (step / rounds - 0.9))
        ctrl.delete()
    sent = sum(len(association.keep_alives()) > 1 for association in path.associations)
    assert 0 < sent < rounds, "the sweep missed the send"
    equal((host.controllers(), rig.log.lines("nvme0: keepalive")), ([], []))


@case(by_default=KERNELS)
def core_sender_restarted_during_a_delete(rig):
    """Linux 6.1 would free the controller with that timer pending."""
    path, ctrl = start(rig, 2)
    path.once(lambda c: c.is_kato(pdu.SET_FEATURES), lambda c: c.delay_reply(0.5))
    path.once(lambda c: c.is_fabrics(pdu.PROPERTY_SET), lambda c: c.delay_reply(0.6))
    setting = Job(host.pass_kato_through, ctrl.device, 4000)
    sleep(0.1)
    ctrl.delete()
    equal(setting.result(), 0)

    write(TRACING / "trace", "")
    rig.set(TRACING / "events/workqueue/workqueue_execute_start/enable", 1)
    sleep(3)
    assert "nvme_keep_alive_work" not in read(TRACING / "trace")


@case()
def no_round_trip_for_a_command_never_sent(rig):
    path, ctrl = start(rig, 2, **NO_TBKAS)
    path.refuse = True
    path.once(lambda c: c.is_fabrics(pdu.PROPERTY_SET), lambda c: c.delay_reply(1.5))
    Job(ctrl.reset).join()
    equal(path.current.keep_alives(), [])
    equal((ctrl["stats/sent"], ctrl["stats/rtt_max_us"]), ("0", "0"))


@case()
def sockets_drop_as_a_keep_alive_is_due(rig):
    path, ctrl = start(rig, 2, **NO_TBKAS)
    offsets = [-0.02, -0.005, -0.001, -0.0002, 0, 0.0002, 0.001]
    for count, offset in enumerate(offsets, 2):
        rig.loop.at(path.next_keep_alive().time + 1 + offset, path.current.cut)
        reconnected(path, ctrl, count)
    path.once(is_keep_alive, lambda command: path.current.cut())
    reconnected(path, ctrl, len(offsets) + 2)
    equal(rig.log.lines("Failed reconnect"), [])
    equal(ctrl["last_loss"], "transport")


@case()
def one_shot_discovery_is_not_delayed(rig):
    path = rig.path()

    def discover():
        began = now()
        assert NQN in run("nvme", "discover", "-t", "tcp", "-a", "127.0.0.1", "-s", path.port,
                          "-q", HOST_NQN, "-I", HOST_ID)
        return now() - began

    stock = max(discover() for _ in range(3))
    host.load()
    sleep(3)
    assert min(discover() for _ in range(3)) < stock + 10 * rig.slack * MS
    equal((path.current.subsystem.decode(), path.current.keep_alives()), (DISCOVERY_NQN, []))
    equal(rig.log.lines("nvme0: keepalive"), [])


@case(["before", "after"])
def pcie_is_left_alone(rig, when):
    need_unloadable("BLK_DEV_NVME")
    rig.undo.callback(attempt, "rmmod", "nvme")
    if when == "after":
        host.load()
    run("modprobe", "nvme")
    pcie = wait_for(host.controllers)[0]
    disk = pcie.disk()
    if when == "before":
        host.load()
    path = rig.path()
    fabrics = rig.connect(path, 2)
    path.current.silence()
    for _ in range(10):
        disk.write(0, b"A")
        sleep(0.5)
    assert fabrics.attached() and pcie.live()
    assert "keepalive" not in os.listdir(pcie.folder)
    equal(rig.log.lines(f"{pcie.name}: .*(keepalive|reset|timeout)"), [])


@case(kernels=STOCK)
def long_wait_is_reported_as_a_hung_task(rig):
    """By the detector's trace event, since its warning would fail the run."""
    need_option("DETECT_HUNG_TASK")
    path, ctrl = start(rig, 2, "quiesce_fallback_ms=500")
    rig.set("/proc/sys/kernel/hung_task_warnings", 0)
    rig.set("/proc/sys/kernel/hung_task_timeout_secs", 2)
    rig.set(TRACING / "events/sched/sched_process_hang/enable", 1)
    device = ctrl.disk().device
    for recovery in ("off", "auto"):
        ctrl["recovery"] = recovery
        write(TRACING / "trace", "")
        lose_on(path)
        run("dd", "if=/dev/zero", f"of={device}", "bs=4k", "count=1", "conv=fsync")
        equal("sched_process_hang: comm=dd" in read(TRACING / "trace"), recovery == "auto")


@case(kernels=STOCK, real_time=True, guest="races", by_default=("6.12",))
def suspend_waits_for_a_held_write(rig):
    """Only as far as freezing the tasks. The relay is one, so the second path has none."""
    need_option("SUSPEND", "PM_DEBUG")
    path, ctrl = start(rig, 2, "quiesce_fallback_ms=500")
    device = ctrl.disk().device
    rig.connect(None, 2).disk()
    rig.set("/sys/power/sync_on_suspend", 0)
    write("/sys/power/pm_test", "freezer")
    trace = Trace("release")
    lose_on(path)
    writer = rig.start("dd", "if=/dev/zero", f"of={device}", "bs=4k", "count=1", "oflag=direct")
    holding(ctrl)
    write("/sys/power/state", "freeze")
    # User space comes first. Some kernels print its time on a line of its own.
    frozen = rig.log.lines(r"\(elapsed [\d.]+ seconds\)")[0]
    between(float(re.search(r"elapsed ([\d.]+)", frozen)[1]), 4, 8)
    equal((writer.wait(), trace.events()[0].fields["method"]), (0, "timed"))
    wait_for(ctrl.live, 30)
