# SPDX-License-Identifier: GPL-2.0
"""What it costs to hold many writes, to write beside them, and to release them."""

from guest import host, pdu
from guest.cases import ALONE, STOCK, case
from guest.host import Disk
from guest.rig import Rig
from guest.system import now, sleep, wait_for, write

from .counting import Counter, busy_ns
from .tables import MANY_HELD, cell, instructions, longest_with_interrupts_off

PATHS = 17     # the target lets each have 255 in flight
WRITES_BESIDE = 1000
# So that no Keep Alive and no reconnect is counted
KATO = RECONNECT_DELAY = 500
STRIDE = 2048


def spaced_writes(count: int, offset: int) -> list[str]:
    """Of one sector each, too far apart to be merged, and with room between them."""
    return ["--bs=512", f"--rw=write:{STRIDE - 512}", f"--offset={offset}", "--size=12m",
            f"--io_size={count * 512}"]


def write_beside(rig: Rig, disk: Disk, held: int) -> None:
    """In the gaps between the held writes."""
    for _ in range(0, WRITES_BESIDE, count := min(held, WRITES_BESIDE // 4)):
        assert rig.fio(disk, *spaced_writes(count, (held - count) // 2 * STRIDE + 1024)).wait() == 0


@case({"256": 256, "4096": 4096}, STOCK, guest=ALONE, limit=3000)
def held_writes(rig: Rig, count: int) -> None:
    host.load("quiesce_fallback_ms=0")
    paths = [rig.path() for _ in range(PATHS)]
    ctrls = [rig.connect(path, KATO, queue_size=256, reconnect_delay=RECONNECT_DELAY)
             for path in paths]
    disk = ctrls[0].disk()
    sleep(1)
    write("/sys/class/nvme-subsystem/nvme-subsys0/iopolicy", "round-robin")
    for path in paths:
        path.rules.append(lambda command: command.is_io(pdu.WRITE))
    writer = rig.fio(disk, *spaced_writes(count, 0), "--ioengine=io_uring", f"--iodepth={count}")
    wait_for(lambda: sum(c.is_io(pdu.WRITE) for path in paths for c in path.commands) == count,
             step=0.5)
    rig.connect(None, KATO).disk()
    sleep(1)

    counter = Counter(rig)
    with counter.window() as holding:
        for path in paths:
            path.current.cut()
        wait_for(lambda: sum(ctrl.number("held_commands") for ctrl in ctrls) == count)
        sleep(1)
    with counter.window() as beside:
        write_beside(rig, disk, count)
    with counter.window() as releasing:
        began, busy = now(), busy_ns()
        for ctrl in ctrls:
            ctrl["confirm_loss"] = 1
        assert writer.wait() == 0
        busy = busy_ns() - busy
    assert now() < began + 5

    for row, value, target in (
            ("To hold one write: in the module", instructions(holding, count), None),
            ("For one new write during the wait: in the module",
             instructions(beside, WRITES_BESIDE), "1,000"),
            ("To release and retry one write: in the module",
             instructions(releasing, count), "no growth"),
            ("To release and retry one write: in the whole guest, with target and fio",
             busy / count, "no growth"),
            ("Longest stretch with interrupts off",
             longest_with_interrupts_off(holding, beside, releasing), "50,000")):
        cell(rig, MANY_HELD, row, f"{count:,}", value, 0)
        cell(rig, MANY_HELD, row, "Goal", target)
