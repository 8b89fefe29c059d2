# SPDX-License-Identifier: GPL-2.0
"""RDMA, FC and loop. No relay fits there, so the faults are made in the target."""

import functools
import signal
from contextlib import ExitStack

from guest import host, pdu
from guest.cases import KERNELS, STOCK, case
from guest.kernel import calls, calls_to, has_symbol, need_module, need_option, need_unloadable
from guest.rig import need_multipath_switch, reload_nvme
from guest.system import MS, TRACING, Job, Skip, Trace, now, run, sleep, wait_for, write
from guest.target import MEDIUM, NQN, Target

from ..lib.checks import between, equal, gaps, refused, tool, tool_json
from ..lib.setups import SHORT_WAIT, WAIT, K, Q, connect_paths, holding, load_helper, outage

REPEATS_ON_6_1 = True

ADDRESS = "192.0.2.1"
FCLOOP = "/sys/class/fcloop/ctl"
HOST_PORT = "wwnn=0x10001100aa000002,wwpn=0x20001100aa000002"
TARGET_PORT = "wwnn=0x10001100aa000001,wwpn=0x20001100aa000001"


@functools.cache
def rdma_port():
    """Stays until the guest reboots: disabling the port trips lockdep in the target, module or no
    module. An empty subsystem keeps the port enabled between the cases."""
    for module in ("dummy", "rdma_rxe", "nvme-rdma", "nvmet-rdma"):
        need_module(module)
    run("ip", "address", "add", f"{ADDRESS}/24", "dev", "dummy0")
    run("ip", "link", "set", "dummy0", "up")
    run("rdma", "link", "add", "soft0", "type", "rxe", "netdev", "dummy0")
    lasting = Target(ExitStack())
    # So that the port's number differs from any that a case uses
    lasting.ports = 1000
    lasting.subsystem(f"{NQN}.empty", device=None)
    return lasting.port(f"{NQN}.empty", trtype="rdma", adrfam="ipv4", traddr=ADDRESS, trsvcid=4420)


def rdma(rig):
    rig.target.export(rdma_port(), NQN)
    return {"transport": "rdma", "traddr": ADDRESS, "trsvcid": 4420, "queue_size": 16}


@functools.cache
def add_fcloop_ports():
    """These stay until the guest reboots."""
    need_module("nvme-fcloop")
    remote = f"{TARGET_PORT},{HOST_PORT.replace('ww', 'lpww')},roles=0x60"
    for kind, port in (("local", HOST_PORT), ("target", TARGET_PORT), ("remote", remote)):
        write(f"{FCLOOP}/add_{kind}_port", port)


def fc(rig):
    def address(port):
        return port.replace("wwnn=", "nn-").replace(",wwpn=", ":pn-")

    add_fcloop_ports()
    rig.target.port(trtype="fc", adrfam="fc", traddr=address(TARGET_PORT))
    return {"transport": "fc", "traddr": address(TARGET_PORT), "host_traddr": address(HOST_PORT)}


def loop(rig):
    need_module("nvme-loop")
    rig.target.port(trtype="loop")
    return {"transport": "loop", "reconnect_delay": None}


def connect(rig, transport, **more):
    rig.target.subsystem(device=rig.target.device_mapper("slow", f"0 32768 linear {MEDIUM} 0"))
    options = {"keep_alive_tmo": K} | transport(rig) | more
    host.load(SHORT_WAIT)
    ctrl = host.connect(**options)
    disk = ctrl.disk()
    sleep(1)
    return ctrl, disk


def stall_the_medium(rig):
    run("dmsetup", "suspend", "--noudevsync", "--nolockfs", "slow")
    rig.before_delete.callback(resume_the_medium)


def resume_the_medium():
    run("dmsetup", "resume", "--noudevsync", "slow")


def park_keep_alive(rig):
    load_helper(rig, "meddler", "park=1")


def check_keep_alive(rig, ctrl, disk):
    for _ in range(2):
        trace = Trace("send", "reply")
        sleep(3)
        for gap in gaps(trace.events("send"))[1:]:
            between(gap, 0.5, 0.5 + rig.slack * MS)
        equal([event.fields["status"] for event in trace.events("reply")][:4], ["0"] * 4)
        ctrl.reset()
        wait_for(ctrl.live)
    disk.write(0, b"A")
    equal((rig.medium.read()[:1], ctrl["katt_ms"], ctrl["stats/timeouts"]), (b"A", "2000", "0"))


def check_timeout_and_hold(rig, ctrl, disk):
    trace = Trace("send", "timeout", "release", "opened")
    park_keep_alive(rig)
    sleep(0.7)
    stall_the_medium(rig)
    submitted = now()
    writer = Job(disk.write, 0, b"A")
    wait_for(lambda: ctrl["stats/timeouts"] == "1")
    sleep(0.2)
    # The target can finish its own teardown only once it has finished these.
    resume_the_medium()
    unparking = Job(run, "rmmod", "meddler")
    wait_for(lambda: ctrl["held_commands"] == "1")
    unparking.result()
    writer.result()

    [timeout], [release] = trace.events("timeout"), trace.events("release")
    sent = [event for event in trace.events("send") if event.time < timeout.time][-1]
    between(timeout.time - sent.time, K - MS, K + rig.slack * MS)
    between(release.time - submitted, 3 * K + Q, 3 * K + Q + 0.3)
    equal((ctrl["last_loss"], ctrl["last_recovery"]), ("keepalive", "timed"))
    disk.write(0, b"B")
    equal(rig.medium.read()[:1], b"B")
    # An abort that outlived its association would break the next, and that one's the next.
    equal(rig.log.lines("io timeout abort failed|transport error during"), [])
    equal(len(trace.events("opened")), 1)


@case({"fc": fc, "rdma": rdma}, guest="transports")
def keep_alive_timeout_and_hold_over(rig, transport):
    ctrl, disk = connect(rig, transport)
    check_keep_alive(rig, ctrl, disk)
    check_timeout_and_hold(rig, ctrl, disk)


@case({"fc": fc, "rdma": rdma}, STOCK, guest="transports", by_default=("6.12",))
def probe_over(rig, transport):
    ctrl, disk = connect(rig, transport)
    result, status = tool_json("probe", ctrl.name, "--yes")
    rig.figure("expiries, ms", result.get("expiries_ms"))
    equal((result.get("timing", result), result["tbkas_truthful"], status), ("in_time", True, 0))
    assert disk.readable()


@case(kernels=STOCK)
def probe_refuses_loop(rig):
    done = tool("probe", connect(rig, loop)[0].name, "--yes")
    assert done.returncode == 1 and "shows no expiry" in done.stderr, done


def lose_a_write(rig, ctrl, disk):
    """By its timeout. Returns the writer, and when it began."""
    stall_the_medium(rig)
    submitted = now()
    writer = Job(disk.write, 0, b"A")
    wait_for(lambda: ctrl["held_commands"] == "1")
    resume_the_medium()
    return writer, submitted


def path_serves_io_during_a_wait(rig, ctrl, disk):
    writer, submitted = lose_a_write(rig, ctrl, disk)
    wait_for(ctrl.live, 3)
    disk.write(8, b"N")
    write(ctrl.folder / "rescan_controller", 1)
    ctrl.reset()
    equal((disk.read(8)[:1], writer.finished_at), (b"N", 0))
    writer.result()
    assert writer.finished_at > submitted + WAIT


def newer_write_survives(rig, ctrl, disk):
    """The retry is split, and the newer write covers only its second block."""
    stall_the_medium(rig)
    older = Job(disk.write, 0, b"A", 2)
    wait_for(lambda: ctrl["held_commands"] == "1")
    resume_the_medium()
    wait_for(ctrl.live, 3)
    write(next(ctrl.folder.glob("nvme*/queue/max_sectors_kb")), 4)
    Job(disk.write, 1, b"B").result()
    older.result()
    equal([rig.medium.read(block)[:1] for block in (0, 1)], [b"A", b"B"])


def wait_outlives_a_delete(rig, ctrl, disk):
    writer, submitted = lose_a_write(rig, ctrl, disk)
    wait_for(ctrl.live, 3)
    ctrl.delete()
    assert not writer.finished_at
    assert writer.join().error and writer.finished_at > submitted + WAIT


def delete_waits_for_held_passthrough(rig, ctrl, disk):
    """So the association has to be ended without the transport's teardown."""
    stall_the_medium(rig)
    submitted = now()
    zeroing = Job(host.passthru, disk.device, host.IO_IOCTL,
                  host.passthru_command(pdu.WRITE_ZEROES, 1))
    sleep(0.1)
    delete = Job(ctrl.delete)
    wait_for(lambda: ctrl["held_commands"] == "1")
    resume_the_medium()
    delete.result(2 * WAIT)
    assert zeroing.join().finished_at > submitted + WAIT and (zeroing.error or zeroing.value)


def cancel_with_its_status_overwritten(rig, ctrl, disk):
    """As by an adapter's check of protection information, which soft RoCE lacks."""
    run("insmod", "/meddler.ko", "rewrite=1", "function=nvme_rdma_complete_rq", "status=0x282")
    rig.before_delete.callback(run, "rmmod", "meddler")
    writer, submitted = lose_a_write(rig, ctrl, disk)
    writer.result()
    assert writer.finished_at > submitted + WAIT


def over(rig, row):
    transport, scene = row
    rig.set_io_timeout(1)
    scene(rig, *connect(rig, transport))


for played, transports in {path_serves_io_during_a_wait: (fc, rdma),
                           newer_write_survives: (fc, rdma),
                           wait_outlives_a_delete: (fc, rdma),
                           delete_waits_for_held_passthrough: (fc, rdma),
                           cancel_with_its_status_overwritten: (rdma,)}.items():
    case({f"{each.__name__}_{played.__name__}": (each, played) for each in transports},
         by_default=("6.12", "debug") if played is wait_outlives_a_delete else ("6.12",),
         guest="transports")(over)


def is_being_called(function):
    with calls_to(function) as count:
        sleep(0.2)
        return bool(count())


@functools.cache
def reload_without_multipath_for_good():
    """nvme-core cannot be reloaded again, because the RDMA port pins the target."""
    need_multipath_switch()
    reload_nvme("multipath=N")


@case({"block": ["--ioengine=io_uring"], "passthrough": ["--ioengine=io_uring_cmd", "--direct=0"]},
      STOCK, real_time=True, patches_code=True, guest="polling", limit=120, by_default=("6.12",))
def held_write_is_not_polled(rig, engine):
    """Teardown has freed its completion queue."""
    need_option("IO_URING")
    passthrough = "--direct=0" in engine
    if passthrough and not has_symbol("blk_rq_poll"):
        raise Skip("this kernel polls passthrough by its bio, and crashes if that is cancelled")
    reload_without_multipath_for_good()
    rig.set_io_timeout(3)
    ctrl, disk = connect(rig, rdma, keep_alive_tmo=30, nr_poll_queues=1, reconnect_delay=60)
    if passthrough:
        disk = host.Disk(disk.device.replace("nvme", "ng"))
    stall_the_medium(rig)
    write(TRACING / "trace", "")
    write(TRACING / "events/nvme/nvme_setup_cmd/enable", 1)
    with open(TRACING / "trace_pipe") as commands:
        writer = rig.fio(disk, *engine, "--hipri", "--rw=write", "--number_ios=1")
        next(line for line in commands if "nvme_cmd_write" in line)
    write(TRACING / "events/enable", 0)
    # To poll during the teardown can crash the stock driver.
    writer.send_signal(signal.SIGSTOP)
    wait_for(lambda: ctrl["held_commands"] == "1" and rig.log.lines("Reconnecting in"), step=0.2)
    writer.send_signal(signal.SIGCONT)
    sleep(0.5)
    assert not is_being_called("nvme_rdma_poll")
    assert writer.poll() is None
    ctrl["confirm_loss"] = 1
    ctrl.delete()
    writer.wait()


@case(kernels=("6.12",), guest="transports")
def fc_abort_outlives_its_association(rig):
    """A new association, with a shorter wait, must not begin before the write is cancelled."""
    rig.set_io_timeout(8)
    ctrl, disk = connect(rig, fc)
    ctrl["kato_ms"] = 10000
    stall_the_medium(rig)
    load_helper(rig, "meddler", "park=1", "resume=1", "function=fcloop_fcp_abort_recv_work")
    trace = Trace("release")
    submitted = now()
    writer = Job(disk.write, 0, b"A")
    wait_for(lambda: rig.log.lines("io timeout"), 12)
    Job(ctrl.reset)
    sleep(1)
    with refused("ENOTCONN"):
        ctrl["kato_ms"] = 1000
    run("rmmod", "meddler")
    wait_for(lambda: ctrl["held_commands"] == "1")
    resume_the_medium()
    writer.result()
    assert trace.events()[0].time >= submitted + 3 * 10 + Q


@case(kernels=("6.12",), guest="transports")
def fc_delete_does_not_wait_for_a_silent_controller(rig):
    ctrl, disk = connect(rig, fc)
    stall_the_medium(rig)
    writer = Job(disk.write, 0, b"A")
    park_keep_alive(rig)
    sleep(1.1)
    delete = Job(ctrl.delete)
    wait_for(lambda: rig.log.lines("association lost .* holding 1 command"), 3 * K)
    resume_the_medium()
    run("rmmod", "meddler")
    delete.result()
    assert writer.join().error


@case()
def keep_alive_over_loop(rig):
    check_keep_alive(rig, *connect(rig, loop))


@case({"briefly": 3, "beyond_the_wait": 5 * K + Q}, by_default=KERNELS,
      repeats=("beyond_the_wait on debug",))
def hold_over_loop(rig, stall):
    """Its reset cancels the write on the host, while the target goes on executing it."""
    ctrl, disk = connect(rig, loop)
    need_unloadable("NVME_TARGET_LOOP")
    if not calls("nvme-loop", "nvme_cancel_tagset"):
        raise Skip("this kernel's loop transport waits for its commands, and cancels none")
    stall_the_medium(rig)
    writer = Job(disk.write, 0, b"A")
    sleep(0.1)
    reset = Job(ctrl.reset)
    sleep(stall)
    equal((ctrl["held_commands"], writer.finished_at), ("1", 0))
    resume_the_medium()
    writer.result(1)
    reset.join()
    rig.log.expect(r"wait over \(answered\)")
    equal(rig.medium.read()[:1], b"A")
    # After a longer stall, the target has timed out and deleted the controller.
    if stall < 2 * K:
        reset.result()
        equal(ctrl["last_recovery"], "answered")


@case(["alone", "behind_the_write"])
def retry_goes_over_loop(rig, newer):
    """The write is lost over TCP. Loop is the surviving path, and takes a newer write too."""
    ctrl = connect_paths(rig, 1)[0]
    disk = ctrl.disk()
    other = host.connect(keep_alive_tmo=K, **loop(rig))
    other.disk()
    outage(rig.paths[0])
    writers = [Job(disk.write, 0, b"A", 2)]
    holding(ctrl)
    if newer == "behind_the_write":
        writers.append(Job(disk.write, 1, b"B"))
    for writer in writers:
        writer.result()
    equal([rig.medium.read(block)[:1] for block in (0, 1)],
          [b"A", b"A" if newer == "alone" else b"B"])


@case()
def host_error_from_the_loop_target_is_not_held(rig):
    """A passthrough target hands these on. Held during a delete, it would never be released."""
    ctrl, disk = connect(rig, loop)
    run("insmod", "/meddler.ko", "park=1", "function=nvmet_bdev_execute_rw", "status=0x370")
    writer = Job(disk.write, 0, b"A")
    sleep(0.1)
    delete = Job(ctrl.delete)
    sleep(0.1)
    run("rmmod", "meddler")
    delete.result(5)
    assert writer.join().error


@case()
def loop_waits_for_a_late_keep_alive(rig):
    ctrl, disk = connect(rig, loop)
    park_keep_alive(rig)
    sleep(1.1)
    for _ in range(7):
        disk.read()
        sleep(0.5)
    rig.log.expect("this transport has no timeouts")
    run("rmmod", "meddler")
    sent = ctrl.number("stats/sent")
    sleep(3)
    assert ctrl.live() and ctrl.number("stats/sent") > sent + 3


@case({"reset": host.Ctrl.reset, "delete": host.Ctrl.delete, "unload": lambda ctrl: host.unload()})
def loop_answers_a_keep_alive_after_a(rig, end):
    """Once cancelled and freed, the request would crash the kernel as it is answered."""
    ctrl, disk = connect(rig, loop)
    park_keep_alive(rig)
    sleep(1.1)
    ending = Job(end, ctrl)
    sleep(2 * K)
    assert not ending.finished_at
    run("rmmod", "meddler")
    # The target has timed out by now, so the reset itself fails.
    ending.join(5)
