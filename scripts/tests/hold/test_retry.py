# SPDX-License-Identifier: GPL-2.0
"""After the wait, each outcome of a retry comes back to the module."""

from pathlib import Path

from guest import host, pdu
from guest.cases import STOCK, case
from guest.kernel import calls_to, has_symbol
from guest.system import Job, Skip, read, sleep, sleep_until, wait_for, write

from ..lib.checks import between, equal, is_write, is_write_zeroes, reconnected
from ..lib.compare_stock import TOPOLOGIES, on_both
from ..lib.failing_allocations import FAILSLAB, fail_allocations_in
from ..lib.setups import SHORT_WAIT, WAIT, connect_paths, holding, lose_on, outage, when

REPEATS_ON_6_1 = True

# More than the module keeps in reserve
MANY_WRITES = 70


@case({"not_ready": (0x82, False), "ana": (0x302, False), "internal_path": (0x300, False),
       "media": (0x280 | pdu.DO_NOT_RETRY, True)}, by_default=("6.12",))
def retry_is_answered_with(rig, row):
    status, fails = row
    disk = connect_paths(rig, 2)[0].disk()
    outage(rig.paths[0])
    rig.paths[1].once(is_write, lambda command: command.answer(status))
    equal(bool(Job(disk.write, 0, b"A").join(WAIT + 1).error), fails)
    equal(sum(map(is_write, rig.paths[1].commands)), 1 if fails else 2)


@case()
def retry_leaves_paths_that_keep_failing(rig):
    disk = connect_paths(rig, 4)[0].disk()
    outage(rig.paths[0])
    for path in rig.paths[1:3]:
        path.rules.append(lambda command: is_write(command) and command.answer(0x300))
    Job(disk.write, 0, b"A").result(WAIT + 1)
    equal([sum(map(is_write, path.commands)) for path in rig.paths], [1, 1, 1, 1])


@case()
def retry_prefers_an_optimized_path(rig):
    rig.path()
    for state in ("non-optimized", "inaccessible", "optimized"):
        write(rig.path_with_own_port()[1], state)
    disk = connect_paths(rig, 4)[0].disk()
    outage(rig.paths[0])
    disk.write(0, b"A")
    equal([sum(map(is_write, path.commands)) for path in rig.paths], [1, 0, 0, 1])


@case({f"{name}_{option}": (multipath, {option: 12}) for name, multipath in TOPOLOGIES.items()
       for option in ("fast_io_fail_tmo", "ctrl_loss_tmo")})
def write_without_a_path_fails_when_it_would_on_stock(rig, row):
    """The limit runs out only after the wait."""
    multipath, options = row

    def scenario(rig, protect):
        if not multipath:
            rig.without_native_multipath()
        disk = connect_paths(rig, 1, protect, **options)[0].disk()
        began = outage(rig.paths[0])
        writer = Job(disk.write, 0, b"A").join(30)
        assert writer.error
        return writer.finished_at - when(began)

    stock, module = on_both(rig, scenario)
    between(module - stock, -0.6, 0.6)


@case()
def write_with_only_an_inaccessible_path_fares_as_a_read_does(rig):
    """Linux 7.1 queues both, and a later kernel may fail both."""
    rig.path()
    ana_state = rig.path_with_own_port()[1]
    write(ana_state, "inaccessible")
    ctrl = connect_paths(rig, 2)[0]
    disk = ctrl.disk()
    outage(rig.paths[0])
    writer = Job(disk.write, 0, b"A")
    holding(ctrl)
    ctrl.delete()
    reader = Job(disk.read)
    sleep(WAIT + 20)
    equal(bool(writer.finished_at), bool(reader.finished_at))
    write(ana_state, "optimized")
    equal(bool(writer.join(1).error), bool(reader.join(1).error))


def counts_only_requests(folder):
    """Whether the kernel calls blk_mq_in_flight() to fill the disk's stat file."""
    if not has_symbol("blk_mq_in_flight"):
        return False
    with calls_to("blk_mq_in_flight") as count:
        read(folder / "stat")
        return bool(count())


@case(TOPOLOGIES, by_default=STOCK)
def statistics_show_the_stall(rig, multipath):
    """As iostat computes it, from two readings."""
    def counters():
        fields = list(map(int, read(folder / "stat").split()))
        return {"writes": fields[4], "ms": fields[7], "in flight": fields[8]}

    if not multipath:
        rig.without_native_multipath()
    disk = connect_paths(rig, 1)[0].disk()
    folder = Path("/sys/block", Path(disk.device).name)
    began = outage(rig.paths[0], 0.5)
    writer = Job(disk.write, 0, b"A")
    sleep_until(when(began) + 3)
    during = counters()
    writer.result()
    after = counters()
    equal((after["writes"] - during["writes"], after["in flight"]), (1, 0))
    between((after["ms"] - during["ms"]) / 1000, WAIT - 0.05, WAIT + 0.05 * rig.slack)
    if not multipath and counts_only_requests(folder):
        raise Skip("on a disk of blk-mq, this kernel counts only requests as in flight")
    equal(during["in flight"], 1)


@case(["records", "all"], ("debug",), by_default={"records": ()})
def holding_needs_no_memory(rig, failing):
    """No allocation succeeds from before the loss until the last write has completed."""
    host.load(SHORT_WAIT)
    # Before connecting, since reading the symbols would hold the relay up.
    fail_allocations_in(rig, "nka_record_alloc" if failing == "records" else None, 1_000_000, 0)
    ctrl, survivor = connect_paths(rig, 2, protect=False)
    disk, path = ctrl.disk(), rig.paths[0]
    rig.medium.write(0, b"0", 2 * MANY_WRITES)
    path.rules.append(lambda command: is_write(command) or is_write_zeroes(command))
    writers = [Job(disk.write, 2 * index, b"A") for index in range(MANY_WRITES)]
    wait_for(lambda: sum(map(is_write, path.commands)) == MANY_WRITES, step=0.2)
    # So that the retry needs an Identify
    survivor.reset()
    reconnected(rig.paths[1], survivor)
    zeroing = Job(host.passthru, disk.device, host.IO_IOCTL,
                  host.passthru_command(pdu.WRITE_ZEROES, 1, 8))
    wait_for(lambda: any(map(is_write_zeroes, path.commands)))

    write(FAILSLAB / "probability", 100)
    path.refuse = True
    lost = path.current.cut()
    holding(ctrl, MANY_WRITES + 1)
    writers += [Job(disk.write, block, b"B") for block in (0, 1)]
    Job(disk.write, 3, b"N").result(0.5)
    for writer in writers:
        writer.result(WAIT + 5)
        assert writer.finished_at > lost + WAIT - 1
    assert zeroing.join(1).error or zeroing.value
    assert int(read(FAILSLAB / "times")) < 1_000_000 - MANY_WRITES
    equal([rig.medium.read(block)[:1] for block in (0, 1, *range(2, 2 * MANY_WRITES, 2))],
          [b"B", b"B", *[b"A"] * (MANY_WRITES - 1)])


@case()
def namespace_is_removed_while_a_retry_is_in_flight(rig):
    ctrls = connect_paths(rig, 2)
    lose_on(rig.paths[0])
    rig.paths[0].refuse = True
    rig.paths[1].rules.append(is_write)
    writer = Job(ctrls[0].disk().write, 0, b"A")
    wait_for(lambda: any(map(is_write, rig.paths[1].commands)), WAIT + 1)
    lost = rig.paths[1].current.cut()
    rig.delete_controllers()
    unload = Job(host.unload)
    assert writer.join(WAIT + 1).error and writer.finished_at > lost + WAIT - 0.1
    unload.result(5)
