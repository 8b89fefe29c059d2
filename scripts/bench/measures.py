# SPDX-License-Identifier: GPL-2.0
"""The guest's half of the benchmarks. Each figure is a row: what, stock, module."""

import re
from typing import Callable, Iterator

from guest import host, pdu
from guest.cases import ALONE, STOCK, case
from guest.host import Ctrl, Disk
from guest.rig import Rig
from guest.stale import StaleWrite, earliest_release
from guest.subsystem import FAILED, Outcome, Subsystem
from guest.system import MS, TRACING, Job, Trace, now, read, run, sleep, wait_for, write
from guest.target import TCP_ADDRESS

SPARE_NQN = "nqn.2026-12.invalid.nvme-keepalive:spare"
DOOMED_ADDRESS = "127.0.0.2"
MANY = 256
DEFAULT_KATO, DEFAULT_FALLBACK = 5, 10
QUIET_KATO = 3600


def row(rig: Rig, what: str, stock: float | None, module: float, digits: int = 2) -> None:
    rig.figure(what, ["-" if value is None else f"{value:,.{digits}f}"
                      for value in (stock, module)])


def without_and_with(rig: Rig, measure: Callable[[], float]) -> Iterator[float]:
    for protect in (False, True):
        if protect:
            host.load()
        yield measure()
        rig.delete_controllers()


def serve_spares(rig: Rig) -> None:
    """A subsystem without a namespace, for controllers that only keep themselves alive."""
    rig.serve()
    rig.target.subsystem(SPARE_NQN, None)
    rig.target.export(rig.tcp_port, SPARE_NQN)


def connect_spares(count: int, kato: int, address: str = TCP_ADDRESS[0]) -> list[Ctrl]:
    return [host.connect("duplicate_connect", transport="tcp", traddr=address, nqn=SPARE_NQN,
                         trsvcid=TCP_ADDRESS[1], keep_alive_tmo=kato, queue_size=16,
                         reconnect_delay=60) for _ in range(count)]


def busy_ns() -> int:
    """In virtual time, a nanosecond that is not idle is one instruction."""
    timers = read("/proc/timer_list")
    [moment] = re.findall(r"now at (\d+)", timers)
    return int(moment) - sum(map(int, re.findall(r"_sleeptime *: (\d+)", timers)))


def instructions_per_read(disk: Disk) -> float:
    def cost(reads: int) -> int:
        before = busy_ns()
        run("dd", f"if={disk.device}", "of=/dev/null", "bs=4k", f"count={reads}", "iflag=direct")
        return busy_ns() - before

    sleep(2)
    return (min(cost(4000) for _ in range(5)) - min(cost(100) for _ in range(5))) / 3900


@case({"1": 1, str(MANY): MANY}, STOCK, guest=ALONE)
def tcp_read(rig: Rig, count: int) -> None:
    serve_spares(rig)
    disk = rig.connect(None, QUIET_KATO).disk()
    connect_spares(count - 1, QUIET_KATO)
    stock = instructions_per_read(disk)
    host.load()
    module = instructions_per_read(disk)
    row(rig, f"Instructions per 4 KiB TCP read, {count} controller(s)", stock, module, 0)
    row(rig, f"The same, module / stock, {count} controller(s)", None, module / stock, 4)


def instructions_per_interrupt(disk: Disk) -> float:
    """Nothing is hooked on submission, and the rest of a read waits on the emulator."""
    sleep(2)
    write(TRACING / "trace", "")
    run("dd", f"if={disk.device}", "of=/dev/null", "bs=4k", "count=300", "iflag=direct")
    spans = re.findall(r"(\d+): irq_handler_entry: .*nvme.*\n.* (\d+): irq_handler_exit",
                       read(TRACING / "trace"))
    return min(int(end) - int(start) for start, end in spans)


@case({"batched": "none", "unbatched": "mq-deadline"}, STOCK, guest=ALONE)
def pcie_read(rig: Rig, scheduler: str) -> None:
    run("modprobe", "nvme")
    disk = wait_for(host.controllers)[0].disk()
    write(f"/sys/block/{disk.device[5:]}/queue/scheduler", scheduler)
    write(TRACING / "trace_clock", "x86-tsc")
    write(TRACING / "set_event", "irq_handler_entry irq_handler_exit\n")
    what = f"Instructions to complete a PCIe read, scheduler {scheduler}"
    stock = instructions_per_interrupt(disk)
    host.load()
    row(rig, f"{what}, no fabrics controller", stock, instructions_per_interrupt(disk), 0)
    rig.connect(None, QUIET_KATO)
    row(rig, f"{what}, beside one", stock, instructions_per_interrupt(disk), 0)


@case(kernels=STOCK)
def timeout(rig: Rig) -> None:
    traces: list[Trace] = []

    def worst_close() -> float:
        traces.extend([Trace("timeout")] if host.loaded() else [])
        late = []
        for step in range(8):
            path = rig.path()
            ctrl = rig.connect(path, 2)
            association = path.current
            sleep(1 + step / 8)
            died = association.silence()
            wait_for(lambda: association.host_closed_at)
            late.append(association.host_closed_at - association.keep_alives(died)[0].time - 2)
            ctrl.delete()
        return max(late) / MS

    stock, module = without_and_with(rig, worst_close)
    row(rig, "Timeout declared after its deadline, worst of 8, ms", None,
        max(int(event.fields["late_us"]) for event in traces[0].events()) / 1000, 3)
    row(rig, "Association closed after that deadline, worst of 8, ms", stock, module)


def send_lateness_p99(rig: Rig, watched: list[Ctrl], during: Callable[[], object]) -> float:
    """From nvme-core's own trace event: how much longer than KATT/4 each gap was."""
    write(TRACING / "trace", "")
    during()
    sleep(4)
    sends: dict[str, list[float]] = {ctrl.name: [] for ctrl in watched}
    for moment, name in re.findall(r"([\d.]+): nvme_setup_cmd: (nvme\d+)", read(TRACING / "trace")):
        sends.get(name, []).append(float(moment))
    late = sorted(later - earlier - 0.25 for times in sends.values()
                  for earlier, later in zip(times, times[1:]))
    return late[len(late) * 99 // 100] / MS


@case(kernels=STOCK, guest=ALONE)
def many_controllers(rig: Rig) -> None:
    serve_spares(rig)
    rig.target.port(SPARE_NQN, trtype="tcp", adrfam="ipv4", traddr=DOOMED_ADDRESS,
                    trsvcid=TCP_ADDRESS[1])
    blackhole = ["blackhole", DOOMED_ADDRESS, "table", "255"]
    write(TRACING / "buffer_size_kb", 8192)
    write(TRACING / "events/nvme/nvme_setup_cmd/filter", f"opcode == {pdu.KEEP_ALIVE}")
    write(TRACING / "events/nvme/nvme_setup_cmd/enable", 1)
    steady, dying, lost = [], [], []

    def measure() -> float:
        survivors = connect_spares(MANY // 2, 1)
        doomed = connect_spares(MANY // 2, 1, DOOMED_ADDRESS)
        sleep(1)
        steady.append(send_lateness_p99(rig, survivors + doomed, lambda: None))
        dying.append(send_lateness_p99(rig, survivors,
                                       lambda: run("ip", "route", "add", *blackhole)))
        lost.append(sum(not ctrl.live() for ctrl in doomed))
        run("ip", "route", "del", *blackhole)
        return sum(not ctrl.live() for ctrl in survivors)

    stock, module = without_and_with(rig, measure)
    row(rig, f"Send lateness, {MANY} controllers at KATT 1 s, p99, ms", steady[0], steady[1])
    row(rig, "The same while half of them die at once, ms", dying[0], dying[1])
    row(rig, f"Of those {MANY // 2}, given up within 4 s", lost[0], lost[1], 0)
    row(rig, "False timeouts among the rest", stock, module, 0)


def slab_bytes(name: str) -> int:
    [(count, size)] = re.findall(rf"^{name} +(\d+) +\d+ +(\d+)", read("/proc/slabinfo"), re.M)
    return int(count) * int(size)


def own_bytes() -> int:
    """What the module's code has allocated and not freed since the trace was cleared."""
    live: dict[str, int] = {}
    for line in read(TRACING / "trace").splitlines():
        if found := re.search(r"\[nvme_keepalive\] ptr=(\w+) .*bytes_alloc=(\d+)", line):
            live[found[1]] = int(found[2])
        elif found := re.search(r"kfree: .* ptr=(\w+)", line):
            live.pop(found[1], None)
    return sum(live.values())


@case(kernels=STOCK, guest=ALONE)
def growth(rig: Rig) -> None:
    def load_cost() -> int:
        before = busy_ns()
        host.load()
        sleep(0.5)
        return busy_ns() - before

    def unloading(cost: int) -> int:
        host.unload()
        return cost

    serve_spares(rig)
    write(TRACING / "buffer_size_kb", 16384)
    connect_spares(1, QUIET_KATO)
    base = min(unloading(load_cost()) for _ in range(3))
    for count in (25, 100, MANY):
        connect_spares(count - len(host.controllers()), QUIET_KATO)
        cost = min(unloading(load_cost()) for _ in range(3))
        row(rig, f"Instructions to attach a controller, of {count}", None,
            (cost - base) / (count - 1), 0)

        write(TRACING / "trace", "")
        write(TRACING / "set_event", "kmem:kmalloc kmem:kfree")
        sleep(1)
        before = slab_bytes("kernfs_node_cache")
        load_cost()
        write(TRACING / "set_event", "")
        row(rig, f"Bytes of the module's own per controller, of {count}", None,
            own_bytes() / count, 0)
        sysfs = slab_bytes("kernfs_node_cache") - before
        host.unload()
    row(rig, f"Bytes that sysfs adds per controller, of {MANY}", None, sysfs / MANY, 0)


@case(kernels=STOCK)
def many_held(rig: Rig) -> None:
    """Each path can have 127 in flight, so nine are lost at once."""
    host.load()
    paths = [rig.path() for _ in range(9)]
    ctrls = [rig.connect(path, DEFAULT_KATO) for path in paths]
    disk = ctrls[0].disk()
    sleep(1)
    write("/sys/class/nvme-subsystem/nvme-subsys0/iopolicy", "round-robin")
    for path in paths:
        path.rules.append(lambda command: command.is_io(pdu.WRITE))
    writer = rig.fio(disk, "--rw=randwrite", "--ioengine=io_uring", "--iodepth=1024", "--size=4m")
    wait_for(lambda: sum(c.is_io(pdu.WRITE) for path in paths for c in path.commands) == 1024)
    survivor = rig.path()
    rig.connect(survivor, DEFAULT_KATO).disk()
    lost = [path.current for path in paths]
    for association in lost:
        association.path.refuse = True
        association.cut()
    wait_for(lambda: sum(ctrl.number("held_commands") for ctrl in ctrls) == 1024)
    assert writer.wait(60) == 0

    earliest = min(earliest_release(a, DEFAULT_KATO, DEFAULT_FALLBACK) for a in lost)
    retries = [command.time for command in survivor.commands if command.is_io(pdu.WRITE)]
    row(rig, "First of 1,024 held writes on the wire after the minimum wait, ms", None,
        (retries[0] - earliest) / MS)


METHODS: dict[str, dict[str, int]] = {
    "timed, traffic based": {}, "timed, command based": {"ctratt": 1},
    "timed, traffic based, CQT 200 ms": {"cqt": 200}, "confirm_loss, CQT 200 ms": {"cqt": 200},
    "lhc, CQT 200 ms": {"ccrl": 0}, "ccr_initiated, CQT 200 ms": {}, "ccr": {}}


def two_paths(rig: Rig, method: str) -> tuple[Ctrl, Subsystem | None]:
    rig.paths = []
    paths = [rig.path(**METHODS[method]) for _ in range(2)]
    subsystem = Subsystem(paths) if method.startswith(("lhc", "ccr")) else None
    if subsystem and method.startswith("ccr_initiated"):
        subsystem.default = Outcome(0, FAILED)
    ctrl = [rig.connect(path, DEFAULT_KATO) for path in paths][0]
    ctrl.disk()
    # Just after a Keep Alive, the worst moment for a command based controller
    paths[0].next_keep_alive()
    return ctrl, subsystem


@case({method.replace(" ", "_"): method for method in METHODS}, STOCK)
def write_stall(rig: Rig, method: str) -> None:
    def measure() -> float:
        ctrl, subsystem = two_paths(rig, method)
        stale = StaleWrite(rig, ctrl.disk())
        lost = stale.association.cut_host_side()
        if subsystem and method.startswith("lhc"):
            subsystem.report_loss(stale.association, rig.paths[1].current)
        if host.loaded() and method.startswith("confirm_loss"):
            wait_for(lambda: ctrl.number("held_commands"), step=MS)
            ctrl["confirm_loss"] = 1
        stale.writer.result()
        stale.association.end_target_side()
        return (stale.a_done_at - lost) / MS

    stock, module = without_and_with(rig, measure)
    row(rig, f"Write stall after a cut: {method}, ms", stock, module, 1)


@case({"cut": "cut_host_side", "silence": "silence"}, STOCK)
def read_stall(rig: Rig, fault: str) -> None:
    def measure() -> float:
        disk = two_paths(rig, "timed, traffic based")[0].disk()
        path = rig.paths[0]
        path.once(lambda command: command.is_io(pdu.READ),
                  lambda command: getattr(path.current, fault)())
        began = now()
        return (Job(disk.read).join().finished_at - began) / MS

    stock, module = without_and_with(rig, measure)
    row(rig, f"Read stall after {'silence' if fault == 'silence' else 'a cut'}, ms",
        stock, module, 1)
