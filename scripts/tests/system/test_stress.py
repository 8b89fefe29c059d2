# SPDX-License-Identifier: GPL-2.0
"""Short here, and long under make torture."""

import ctypes
import itertools
import mmap
import os
import random
import re
import sys
from collections import Counter
from contextlib import suppress

from guest import host
from guest.cases import KERNELS, STOCK, case
from guest.kernel import config, has_symbol, need_option, need_unloadable
from guest.rig import NVME_PARAMETERS
from guest.stale_write import StaleWrite
from guest.subsystem import Outcome, Subsystem
from guest.system import TRACING, Job, attempt, now, read, run, sleep, wait_for, write

from ..lib.checks import equal
from ..lib.compare_stock import TOPOLOGIES
from ..lib.failing_allocations import FAILSLAB, fail_allocations_in, kernel_extent
from ..lib.never_worse import play_both
from ..lib.query_setups import LAYOUTS
from ..lib.random_faults import Chaos, completed_twice
from ..lib.setups import REMOVED, holding, lose_on
from ..lib.volumes import commit, filesystem, mount, unmount

FAULTS_PER_SCHEDULE = 25
# Long enough for an emulated debug kernel on a busy machine
KATO = 5
FAIL_NTH = "/proc/thread-self/fail-nth"
FINIT_MODULE = 313
RESERVATION_RELEASE = 0x15

in_real_time = {"real_time": True, "guest": "races", "limit": 7000}
# The debug kernel runs a race only on request, as in make torture.
racing = in_real_time | {"kernels": ("debug",), "by_default": ()}
reloading = racing | {"patches_code": True, "guest": "reloads"}


def rounds(rig, short, long):
    return long if rig.options["torture"] else short


def lines_before(rig, pattern):
    lines = rig.log.lines("keepalive|chaos|nvmet: (creating|ctrl)")
    return lines[:lines.index(rig.log.lines(pattern)[0]) + 1][-60:]


def endings(rig):
    """How the waits ended, and how often the module noticed a second node."""
    return Counter(re.findall(r"(?<=wait over \()\w+|more than one machine",
                              "\n".join(rig.log.lines())))


@case({"with_the_module": True, "without_it": False}, STOCK, limit=100_000,
      by_default=("6.12",))
def random_faults(rig, protect):
    rig.set(TRACING / "events/nvme/nvme_setup_cmd/enable", 1)
    rig.set(TRACING / "events/nvme/nvme_complete_rq/enable", 1)
    # The stock driver can sit out several in a row, which would look like a hung task.
    rig.set(f"{NVME_PARAMETERS}/admin_timeout", 10)
    total = Counter()
    for schedule in range(rounds(rig, 2, 80)):
        write(TRACING / "trace", "")
        total += Chaos(rig, f"{rig.options['seed']}.{schedule}", protect,
                       LAYOUTS[schedule % len(LAYOUTS)]).play(FAULTS_PER_SCHEDULE)
        if protect:
            if total["corrupted"]:
                rig.figure("before", lines_before(rig, "has lost an acknowledged write"))
            equal((schedule, total["corrupted"], completed_twice()), (schedule, 0, 0))
        elif total["corrupted"]:
            break
    total += endings(rig)
    rig.figure("totals", dict(total))
    assert total["delayed writes that landed"] and (protect or total["corrupted"])
    if protect and rig.options["torture"]:
        assert total["writes over a lost one"] and total["unloads with a write held"]
        assert total["gone"] and total["more than one machine"] and total["reused CNTLIDs"]


@case(**racing | {"patches_code": True, "guest": "chaos"})
def random_faults_on_several_cpus(rig):
    rig.set(f"{NVME_PARAMETERS}/admin_timeout", 20)
    total = Counter()
    for schedule in range(rounds(rig, 1, 2)):
        chaos = Chaos(rig, f"{rig.options['seed']}.cpus.{schedule}", True, LAYOUTS[schedule],
                      real_time=True)
        total += chaos.play(rounds(rig, 6, FAULTS_PER_SCHEDULE))
    rig.figure("totals", dict(total))
    assert total["writes"] and not total["corrupted"]


@case(["ext4", "xfs"], STOCK, limit=100_000, by_default=("6.12",))
def never_worse_than_stock(rig, kind):
    total = Counter()
    for schedule in range(rounds(rig, 1, 10)):
        seed = f"{rig.options['seed']}.{kind}.{schedule}"
        # The short run has target_query under XFS, and timed waits under ext4.
        layout = LAYOUTS[(schedule + (kind == "ext4")) % len(LAYOUTS)]
        total += play_both(rig, seed, rounds(rig, 8, 15), kind, layout)
    total += endings(rig)
    rig.figure("totals", dict(total))
    assert total["writes in flight at a loss"]
    if rig.options["torture"]:
        assert total["gone"] and total["reused CNTLIDs"]


class Background:
    """Repeats an action until the block ends."""

    def __init__(self, *actions):
        self.running = True
        self.jobs = [Job(self.repeat, action) for action in actions]

    def repeat(self, action):
        for count in itertools.count():
            if not self.running:
                return count
            action()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.running = False
        assert all(job.result(600) for job in self.jobs)


def verifier(rig, disk, block):
    versions = itertools.count()

    def write_and_verify():
        data = next(versions).to_bytes(8, "little")
        disk.write(block, data)
        equal(rig.medium.read(block), data * 512)
        sleep(0.02)
    return write_and_verify


def two_paths(rig, queues=3):
    host.load("quiesce_fallback_ms=500")
    ctrls = [rig.connect(rig.path(), KATO, nr_io_queues=queues) for _ in range(2)]
    return ctrls[0], ctrls[0].disk()


def check_protected(rig, disk):
    """In real time a command can take long to reach the wire, and the wait counts from before."""
    not_yet_submitted = now()
    stale = StaleWrite(rig, disk, block=64)
    stale.association.cut_host_side()
    # With a margin, for a relay that runs in real time
    equal(stale.land(KATO, -2), b"B")
    assert stale.retried_at >= not_yet_submitted + 3 * KATO + 0.5


@case(["first_half", "second_half"], **reloading)
def reloads_under_io(rig, half):
    disk = rig.connect(None, 30, nr_io_queues=3).disk()
    with Background(verifier(rig, disk, 0), verifier(rig, disk, 1)):
        for _ in range(rounds(rig, 3, 250)):
            host.load()
            host.unload()
    equal(rig.log.lines("nvme0: (keepalive|starting error recovery)"), [])


@case(**racing)
def knobs_race_delete_and_unload(rig):
    dice = random.Random(rig.options["seed"])
    outcomes = Counter()
    values = {"enable": [0, 1, 1], "mode": ["auto", "command"], "kato_ms": [20000, 30000],
              "recovery": ["auto", "off"], "confirm_loss": [1], "stats/clear": [1]}
    ctrl = host.Ctrl("nvme0")

    def use(action):
        def attempt_it():
            try:
                action(dice.choice(list(values)))
                outcomes["done"] += 1
            except OSError as error:
                outcomes[error.strerror] += 1
                sleep(0.005)
        return attempt_it

    def write_one(name):
        ctrl[name] = dice.choice(values[name])

    def read_all(name):
        for file in (ctrl.folder / "keepalive").glob("*_*"):
            if file.name != "confirm_loss":
                read(file)
        sleep(0.005)

    with Background(use(write_one), use(write_one), use(read_all)):
        for _ in range(rounds(rig, 3, 60)):
            host.load()
            connected = rig.connect(None, 30)
            for job in [Job(lambda end: (sleep(dice.random() / 2), end()), end)
                        for end in (connected.delete, host.unload)]:
                job.result()
    rig.figure("accesses", dict(outcomes))
    assert outcomes["done"]


@case(TOPOLOGIES, kernels=KERNELS, **in_real_time, repeats=("6.1",))
def losses_race_teardowns_under_a_filesystem(rig, multipath):
    """Cancels on several CPUs, beside resets, rescans and deletes."""
    dice = random.Random(rig.options["seed"])
    if not multipath:
        rig.without_native_multipath()
        # On a slow guest, many cuts in a row can hit the same write, which would then rightly fail.
        rig.set(f"{NVME_PARAMETERS}/max_retries", 255)
    volume = filesystem(rig, "ext4")
    rig.serve(device=volume.device)
    host.load("quiesce_fallback_ms=0")
    ctrls = [rig.connect(rig.path(), KATO, nr_io_queues=3) for _ in range(1 + multipath)]
    disk = ctrls[0].disk()
    mount(rig, "ext4", disk.device)

    def in_a_hurry():
        """The relay has closed the target's side too, so this is the truth."""
        for file in [*host.CLASS.glob("*/keepalive/confirm_loss"), *REMOVED.glob("*/confirm_loss")]:
            with suppress(OSError):
                write(file, 1)
        sleep(0.5)

    def passthrough():
        """The target refuses it, but if it is lost it has to be held."""
        with suppress(OSError):
            host.passthru(disk.device, host.IO_IOCTL, host.passthru_command(RESERVATION_RELEASE, 1))
        sleep(0.2)

    writers = [lambda name=name: (commit(name, mode="wb"), sleep(0.05)) for name in "abc"]
    with Background(*writers, passthrough, in_a_hurry):
        for _ in range(rounds(rig, 2, 30)):
            index = dice.randrange(len(ctrls))
            wait_for(ctrls[index].live, 60)
            association = rig.paths[index].current
            association.silence()
            sleep(dice.random() / 2)
            association.cut()
            sleep(dice.random() / 2)
            if index:
                ctrls[index].delete()
                ctrls[index] = rig.connect(rig.paths[index], KATO, nr_io_queues=3)
                continue
            wait_for(lambda: rig.paths[0].current is not association and ctrls[0].live(), 60)
            write(ctrls[0].folder / dice.choice(["reset_controller", "rescan_controller"]), 1)
    unmount()
    volume.check()
    assert rig.log.lines("wait over")


@case(**racing)
def cpu_hotplug(rig):
    """nvme-tcp counts CPUs twice as it connects, so they never fall below its queues here."""
    need_option("HOTPLUG_CPU")
    ctrl, disk = two_paths(rig, queues=2)

    def replug():
        for cpu, online in itertools.product((1, 2), (0, 1)):
            write(f"/sys/devices/system/cpu/cpu{cpu}/online", online)
            sleep(0.5)

    with Background(replug):
        for _ in range(rounds(rig, 1, 8)):
            check_protected(rig, disk)


@case(**racing)
def real_time_hog(rig):
    ctrl, disk = two_paths(rig)
    hog = rig.start(sys.executable, "-Sc", "print(flush=True)\nwhile True: pass")
    hog.stdout.readline()
    os.sched_setaffinity(hog.pid, {2})
    os.sched_setscheduler(hog.pid, os.SCHED_FIFO, os.sched_param(50))
    sleep(rounds(rig, 4, 60))
    equal((ctrl["stats/timeouts"], len(rig.paths[0].associations)), ("0", 1))
    rig.figure("worst send lateness, us", ctrl.number("stats/lateness_max_us"))
    assert ctrl.number("stats/sent") > 1
    if rig.options["torture"]:
        check_protected(rig, disk)


@case(**racing)
def memory_pressure(rig):
    """A file larger than free memory is read over and over, beside dirty pages for the disk."""
    need_unloadable("BLK_DEV_NVME")

    def counter(file, name):
        return int(re.search(rf"^{name}:? +(\d+)", read(file), re.MULTILINE)[1])

    def refaults():
        return counter("/proc/vmstat", "workingset_refault_file")

    def churn():
        for at in range(0, 64 << 20, 1 << 20):
            os.pread(source.fileno(), 1 << 20, at)
        os.pwrite(target.fileno(), bytes(1 << 18), 1 << 20)

    ctrl, disk = two_paths(rig)
    run("modprobe", "nvme")
    rig.undo.callback(run, "rmmod", "nvme")
    pcie = wait_for(lambda: host.controllers()[2:])[0].disk()
    # Packets come from this reserve, and the kernel warns if it runs dry. GFP_NOWAIT cannot use it.
    rig.set("/proc/sys/vm/min_free_kbytes", 32 << 10)
    ballast = []
    while counter("/proc/meminfo", "MemAvailable") > 48_000:
        ballast.append(mmap.mmap(-1, 8 << 20, mmap.MAP_PRIVATE | mmap.MAP_POPULATE))
    before = refaults()
    with open(pcie.device, "rb") as source, open(disk.device, "r+b") as target, Background(churn):
        wait_for(lambda: refaults() > before, 120, 0.5)
        for _ in range(rounds(rig, 1, 4)):
            check_protected(rig, disk)
    ballast.clear()
    rig.figure("pages reclaimed and needed again", refaults() - before)


@case(["ctrl_added", "nka_ctrl_attach", "nka_sysfs_add", "nka_assoc_opened", "nka_admin_cmd_submit",
       "nka_admin_submit", "queue_message"], **racing)
def allocation_fails_in(rig, function):
    """Whatever fails, the controller is protected afterwards or is said not to be."""
    paths = [rig.path(), rig.path()]
    Subsystem(paths).default = Outcome(0.05)
    host.load()
    rig.connect(paths[1], KATO).disk()
    fail_allocations_in(rig, function, 3)
    for _ in range(4):
        with suppress(OSError):
            if (ctrl := rig.connect(paths[0], KATO)).attached():
                break
            rig.log.expect(f"{ctrl.name}: keepalive: cannot attach .* NOT protected")
            ctrl.delete()
    wait_for(lambda: "ccr" in ctrl["recovery_methods"])

    # The recovery may need only a single read of a log page. If that read gets no buffer, it is
    # sent again. If it gets no mapping, it takes a mapping from the reserve and allocates no more.
    during_recovery = {"nka_admin_cmd_submit": 2, "nka_admin_submit": 1}.get(function, 0)
    write(FAILSLAB / "times", int(read(FAILSLAB / "times")) + during_recovery)
    stale = StaleWrite(rig, ctrl.disk())
    stale.association.cut_host_side()
    equal(stale.land(KATO, -2), b"B")
    equal(read(FAILSLAB / "times"), "0")


@case(**reloading)
def allocation_fails_while_loading(rig):
    """A sample of the hundreds of allocations that have a module in their call stack."""
    need_option("FAILSLAB", "FAULT_INJECTION_STACKTRACE_FILTER", "X86_64")
    ctrl = rig.connect(None, 30)
    outcomes = Counter()
    # vmalloc answers a failure with a stack trace of its own, which would fail the case.
    start, end = kernel_extent(next(filter(has_symbol, ["__vmalloc_node_range_noprof",
                                                        "__vmalloc_node_range"])))
    for name, value in {"require-start": hex(0xffffffffa0000000), "require-end": hex(2 ** 64 - 1),
                        "reject-start": start, "reject-end": end,
                        "ignore-gfp-wait": "N", "verbose": 0}.items():
        write(FAILSLAB / name, value)
    for nth in itertools.count(1, rounds(rig, 61, 17)):
        with open(host.MODULE, "rb") as module:
            write(FAIL_NTH, nth)
            refused = ctypes.CDLL(None).syscall(FINIT_MODULE, module.fileno(), b"", 0)
            reached = read(FAIL_NTH) == "0"
            write(FAIL_NTH, 0)
        outcomes["refused" if refused else "loaded"] += 1
        equal(ctrl.attached(), not refused)
        if not refused:
            host.unload()
        if not reached:
            break
    rig.figure("loads", dict(outcomes))
    assert outcomes["refused"] and ctrl.live()


@case(kernels=("6.12", "debug"), **in_real_time)
def transport_unloaded_during_a_wait(rig):
    ctrl, disk = two_paths(rig)
    lose_on(rig.paths[0])
    not_yet_submitted = now()
    writer = Job(disk.write, 0, b"A")
    holding(ctrl)
    # Under lockdep, every socket pins the transport.
    if "LOCKDEP" in config():
        rig.delete_controllers()
    wait_for(lambda: not attempt("rmmod", "nvme_tcp").returncode, 90, 1)
    assert writer.join().finished_at >= not_yet_submitted + 3 * KATO + 0.5
    equal(host.controllers(), [])

    assert "in use" in attempt("rmmod", "nvme_fabrics").stdout
    run("modprobe", "nvme_tcp")
    assert rig.connect(None, KATO).attached()


@case(kernels=STOCK, repeats=("6.12",), **in_real_time)
def completions_from_another_cpu(rig):
    """On Linux 6.1 the interrupt between CPUs leaves a pointer in the request."""
    need_option("IO_URING")
    host.load()
    ctrl = rig.connect(None, 30)
    disk = ctrl.disk()
    [queue] = ctrl.folder.glob("nvme*/queue")
    write(queue / "rq_affinity", 2)
    load = rig.fio(disk, "--rw=randrw", "--numjobs=6", "--ioengine=io_uring", "--iodepth=4",
                   "--time_based", f"--runtime={rounds(rig, 4, 60)}")
    equal((load.wait(), ctrl["stats/commands_held"]), (0, "0"))


@case(kernels=KERNELS, **in_real_time)
def reboot_during_a_wait(rig):
    """Last in its guest. The verdict needs the reboot to finish without a warning."""
    ctrl, disk = two_paths(rig)
    ctrl["quiesce_fallback_ms"] = 3_600_000
    lose_on(rig.paths[0])
    rig.start("dd", "if=/dev/zero", f"of={disk.device}", "bs=4k", "count=1", "oflag=direct")
    holding(ctrl)
    rig.left_running = True
