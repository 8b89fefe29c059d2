# SPDX-License-Identifier: GPL-2.0
"""How long a loss goes unnoticed, and how long I/O stalls."""

from typing import Callable, Iterator, NamedTuple

from guest import host, pdu
from guest.cases import STOCK, case
from guest.host import Ctrl
from guest.rig import Rig
from guest.stale_write import StaleWrite, earliest_release
from guest.subsystem import FAILED, Outcome, Subsystem
from guest.system import MS, Job, Trace, now, sleep, wait_for, write

from .tables import NOTICING, RELEASES, STALLS, compare

DEFAULT_KATO, DEFAULT_FALLBACK = 5, 10


class Method(NamedTuple):
    what: str
    identify: dict[str, int] = {}
    features: dict[str, bool] | None = None     # of an emulated subsystem
    outcome: Outcome = Outcome()
    target: str = ""


METHODS = {
    "timed": Method("`timed`: Traffic Based controller"),
    "timed_command_based": Method("`timed`: Command Based controller", {"ctratt": 1}),
    "timed_with_cqt": Method("`timed`: Traffic Based controller, CQT 200 ms", {"cqt": 200}),
    "fabric": Method("`fabric`: `confirm_loss` is written at once, CQT 200 ms", {"cqt": 200}),
    "lhc": Method("`lhc`: a sibling logs the loss, CQT 200 ms", {"ccrl": 0}, {}),
    "ccr_initiated": Method("`ccr_initiated`: a Cross-Controller Reset begins but fails, "
                            "CQT 200 ms", {}, {}, Outcome(0, FAILED)),
    "ccr": Method("`ccr`: Lost Host Communication log page with its notice", {}, {}, target="1"),
    "ccr_polled_log": Method("`ccr`: Lost Host Communication log page polled, no notices",
                             {}, {"notices": False}, target="1"),
    "ccr_no_log": Method("`ccr`: no Lost Host Communication log page",
                         {}, {"loss_log": False}, target="1")}


def without_and_with(rig: Rig, measure: Callable[[], float]) -> Iterator[float]:
    for protect in (False, True):
        if protect:
            host.load()
        yield measure()
        rig.delete_controllers()


def two_paths(rig: Rig, method: Method) -> tuple[Ctrl, Subsystem | None]:
    rig.paths = []
    for _ in range(2):
        rig.path().identify = method.identify
    subsystem = None
    if method.features is not None:
        subsystem = Subsystem(rig.paths, **method.features)
        subsystem.default = method.outcome
    ctrl = [rig.connect(path, DEFAULT_KATO) for path in rig.paths][0]
    ctrl.disk()
    if subsystem:
        sleep(0.5)
    else:
        # The worst moment for a command based controller is just after one.
        rig.paths[0].next_keep_alive()
    return ctrl, subsystem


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
    compare(rig, NOTICING, "From an unanswered Keep Alive's deadline "
            "until the module declares a timeout, worst of 8, ms", None,
            max(int(event.fields["late_us"]) for event in traces[0].events()) / 1000, target="1")
    compare(rig, NOTICING, "From an unanswered Keep Alive's deadline "
            "until the connections close, worst of 8, ms", stock, module)


@case(kernels=STOCK)
def reported_loss(rig: Rig) -> None:
    def close() -> float:
        subsystem = two_paths(rig, METHODS["ccr"])[1]
        assert subsystem
        lost, witness = (path.current for path in rig.paths)
        logged = subsystem.report_loss(lost, witness)
        wait_for(lambda: lost.host_closed_at)
        rig.delete_controllers()
        return (lost.host_closed_at - logged) / MS

    stock, module = without_and_with(rig, lambda: max(close() for _ in range(8)))
    compare(rig, NOTICING, "From a sibling's logging the loss "
            "until the connections close, worst of 8, ms", stock, module, target="2")


@case({"cut": "cut_host_side", "silence": "silence"}, STOCK)
def read_stall(rig: Rig, fault: str) -> None:
    def measure() -> float:
        disk = two_paths(rig, METHODS["timed"])[0].disk()
        path = rig.paths[0]
        path.once(lambda command: command.is_io(pdu.READ),
                  lambda command: getattr(path.current, fault)())
        began = now()
        return (Job(disk.read).join().finished_at - began) / MS

    stock, module = without_and_with(rig, measure)
    compare(rig, NOTICING, f"Read stall after {'silence' if fault == 'silence' else 'a cut'}, ms",
            stock, module, 1)


@case({name: name for name in METHODS}, STOCK)
def write_stall(rig: Rig, name: str) -> None:
    def measure() -> float:
        ctrl, subsystem = two_paths(rig, METHODS[name])
        stale = StaleWrite(rig, ctrl.disk())
        lost = stale.association.cut_host_side()
        if subsystem and name == "lhc":
            subsystem.report_loss(stale.association, rig.paths[1].current)
        if host.loaded() and name == "fabric":
            wait_for(lambda: ctrl.number("held_commands"), step=MS)
            ctrl["confirm_loss"] = 1
        stale.writer.result()
        stale.association.end_target_side()
        return (stale.a_done_at - lost) / MS

    stock, module = without_and_with(rig, measure)
    compare(rig, STALLS, f"{METHODS[name].what}, ms", stock, module, 1, METHODS[name].target)


@case(kernels=STOCK)
def new_instance(rig: Rig) -> None:
    def measure() -> float:
        rig.paths = []
        path = rig.path()
        Subsystem([path], ccrl=0, loss_log=False)
        stale = StaleWrite(rig, rig.connect(path, DEFAULT_KATO).disk())
        trace = Trace("release") if host.loaded() else None
        lost = stale.association.cut()
        stale.writer.result()
        if trace:
            compare(rig, RELEASES, "From the Connect of a new instance until the release, ms", None,
                    (trace.events()[0].time - path.current.commands[0].time) / MS, target="5")
        return (stale.a_done_at - lost) / MS

    stock, module = without_and_with(rig, measure)
    compare(rig, STALLS, "`new_instance`: the only path reconnects after 1 s, ms", stock, module, 1)


@case(kernels=STOCK)
def logged_result(rig: Rig) -> None:
    def delay(after: float) -> float:
        ctrl, subsystem = two_paths(rig, METHODS["ccr"]._replace(outcome=Outcome(after)))
        assert subsystem
        stale = StaleWrite(rig, ctrl.disk())
        stale.association.cut_host_side()
        stale.writer.result()
        rig.delete_controllers()
        return (stale.retried_at - subsystem.result_at) / MS

    host.load()
    compare(rig, RELEASES, "From a Cross-Controller Reset's logged result "
            "until the retry is on the wire, worst of 8, ms", None,
            max(delay(0.05 + step * 0.0013) for step in range(8)), target="1")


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
    compare(rig, RELEASES, "From the earliest release that the specification allows "
            "until the first of 1,024 retries is on the wire, ms",
            None, (retries[0] - earliest) / MS, target="10")
