# SPDX-License-Identifier: GPL-2.0
"""What the module costs while nothing is lost."""

import re

from guest import host
from guest.cases import ALONE, STOCK, case
from guest.host import Ctrl, Disk
from guest.rig import Rig
from guest.system import TRACING, read, run, sleep, wait_for, write

from .counting import Counter, busy_ns
from .quiet import QUIET_KATO, connect_quietly
from .tables import GROWTH, IO, Value, cell, compare, instructions

SPARE_NQN = "nqn.2026-12.invalid.nvme-keepalive:spare"
MANY = 256
READS = 4000


def serve_spares(rig: Rig) -> None:
    """A subsystem without a namespace, for controllers that only keep themselves alive."""
    rig.serve()
    rig.target.subsystem(SPARE_NQN, None)
    rig.target.export(rig.tcp_port, SPARE_NQN)


def connect_spares(count: int) -> list[Ctrl]:
    return [connect_quietly(None, SPARE_NQN) for _ in range(count)]


def read_blocks(disk: Disk, count: int) -> None:
    run("dd", f"if={disk.device}", "of=/dev/null", "bs=4k", f"count={count}", "iflag=direct")


def whole_read(disk: Disk) -> float:
    def cost(reads: int) -> int:
        before = busy_ns()
        read_blocks(disk, reads)
        return busy_ns() - before

    sleep(2)
    return (min(cost(READS) for _ in range(5)) - min(cost(100) for _ in range(5))) / (READS - 100)


def own_share_of_a_read(rig: Rig, disk: Disk) -> Value:
    sleep(2)
    with Counter(rig).window() as window:
        read_blocks(disk, READS)
    return instructions(window, READS)


@case({"1": 1, str(MANY): MANY}, STOCK, guest=ALONE)
def tcp_read(rig: Rig, count: int) -> None:
    serve_spares(rig)
    disk = rig.connect(None, QUIET_KATO).disk()
    connect_spares(count - 1)
    stock = whole_read(disk) if count == 1 else None
    host.load()
    if stock:
        compare(rig, IO, "TCP read: in the whole guest, host and target together", stock,
                whole_read(disk), 0)
    compare(rig, IO, f"TCP read, with {count - 1} idle controllers also connected: in the module"
            if count > 1 else "TCP read: in the module",
            None, own_share_of_a_read(rig, disk), 0, "90")
    if stock:
        with Counter(rig).window() as window:
            run("dd", "if=/dev/zero", f"of={disk.device}", "bs=4k", f"count={READS}",
                "oflag=direct")
        compare(rig, IO, "TCP write: in the module", None, instructions(window, READS), 0, "90")


@case(kernels=STOCK, guest=ALONE)
def pcie_read(rig: Rig) -> None:
    def measure(what: str, scheduler: str, target: str) -> None:
        write(f"/sys/block/{disk.device[5:]}/queue/scheduler", scheduler)
        compare(rig, IO, f"{what}: in the module", None, own_share_of_a_read(rig, disk), 0, target)

    run("modprobe", "nvme")
    disk = wait_for(host.controllers)[0].disk()
    host.load()
    measure("PCIe read, with no fabrics controller", "mq-deadline", "0")
    rig.connect(None, QUIET_KATO)
    measure("PCIe read completed in batches, with a fabrics controller connected", "none", "100")
    measure("PCIe read through an I/O scheduler, with a fabrics controller connected",
            "mq-deadline", "100")


def slab_bytes(name: str) -> int:
    [(count, size)] = re.findall(rf"^{name} +(\d+) +\d+ +(\d+)", read("/proc/slabinfo"), re.M)
    return int(count) * int(size)


def own_bytes() -> int:
    """What the module's code has allocated and not freed since the trace was cleared."""
    live: dict[str, int] = {}
    for line in read(TRACING / "trace").splitlines():
        if found := re.search(r"\[nvme_keepalive\] ptr=(\w+) .*bytes_alloc=(\d+)", line):
            live[found[1]] = int(found[2])
        elif found := re.search(r"(?:kfree|kmem_cache_free): .* ptr=(\w+)", line):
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
    write(TRACING / "buffer_size_kb", 32768)
    connect_spares(1)
    base = min(unloading(load_cost()) for _ in range(3))
    for count in (100, MANY):
        column = f"{count} controllers"
        connect_spares(count - len(host.controllers()))
        cost = min(unloading(load_cost()) for _ in range(3))
        cell(rig, GROWTH, "Instructions in the whole guest to attach to one controller", column,
             (cost - base) / (count - 1), 0)

        write(TRACING / "trace", "")
        write(TRACING / "set_event",
              "kmem:kmalloc kmem:kfree kmem:kmem_cache_alloc kmem:kmem_cache_free\n")
        sleep(1)
        before = slab_bytes("kernfs_node_cache")
        load_cost()
        write(TRACING / "set_event", "")
        cell(rig, GROWTH, "Bytes that the module allocates per controller", column,
             own_bytes() / count, 0)
        cell(rig, GROWTH, "Bytes that the module allocates per controller", "Goal", "4,096")
        cell(rig, GROWTH, "Bytes that sysfs adds per controller", column,
             (slab_bytes("kernfs_node_cache") - before) / count, 0)
        host.unload()


@case(kernels=STOCK, guest=ALONE)
def checking(rig: Rig) -> None:
    rig.serve()
    host.load()
    for index in range(MANY // 2):
        nqn = f"{SPARE_NQN}{index}"
        rig.target.subsystem(nqn)
        rig.target.export(rig.tcp_port, nqn)
        for _ in range(2):
            connect_quietly(None, nqn).disk()
    # As installed, it has no compiled files.
    run("rm", "-r", "/scripts/tool/nvme_keepalive/__pycache__")
    before = busy_ns()
    output = run("/scripts/tool/nvme-keepalive", "check")
    row = "CPU time of `nvme-keepalive check`, s"
    cell(rig, GROWTH, row, f"{MANY} controllers", (busy_ns() - before) / 1e9)
    cell(rig, GROWTH, row, "Goal", "2")
    assert f"nvme{MANY - 1}" in output
    rig.left_running = True
