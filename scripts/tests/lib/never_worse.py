# SPDX-License-Identifier: GPL-2.0
"""One seeded schedule of faults under a filesystem, played on stock and with the module.

Faults come on whole seconds and probes in between, so that no probe races a
reconnect. The relay says which writes were in flight at a loss; the module is not asked.
"""

import random
import struct
from collections import Counter
from typing import NamedTuple

from guest import host
from guest.host import BLOCK
from guest.system import Job, now, read, sleep, sleep_until, wait_for, write
from guest.target import CONFIGFS, NQN, namespace_folder

from .checks import equal, is_write
from .compare_stock import ALLOWANCE, in_phase, on_both
from .query_setups import reused_cntlids
from .setups import IOPOLICY, SHORT_WAIT, WAIT, K
from .volumes import VolatileCache, Volume, commit, mount, unmount

SILENCE = 0.6
PROBES_AT = (0.02, 0.45, 0.75)
PROBE_MARK = b"PROBE"
# After the last fault: the longest outage, a reconnect, and a wait or two
CALM = 22
POWER_CUTS = 3
RESTART_SHARE = 0.12


class Fault(NamedTuple):
    at: int
    kind: str
    path: int
    value: object = None


class Outcome(NamedTuple):
    began: float
    ended: float
    error: object


class Schedule:
    def __init__(self, seed, faults, kind, layout):
        dice = random.Random(seed)
        self.kind, self.layout = kind, layout
        self.multipath = dice.random() < 0.75
        self.paths = dice.randint(1, 3) if self.multipath else 1
        policies = ["numa", "round-robin", "queue-depth"]
        self.policy = dice.choice(policies)
        self.options = {"fast_io_fail_tmo": dice.choice([None, 3, 5, 15]),
                        "queue_size": dice.choice([16, 32, 128])}
        # I/O begins on the first path, so this one is sure to lose a write.
        self.faults, busy_until, at = [Fault(2, "outage", 0, 0.6)], [4] + [0] * self.paths, 2
        while len(self.faults) < faults:
            at += dice.randint(1, 3)
            path = dice.randrange(self.paths)
            if max(busy_until) <= at - 1 and dice.random() < RESTART_SHARE:
                self.faults.append(Fault(at, "outage_by_restart", path, 0.6))
                busy_until = [at + 2] * self.paths
            elif busy_until[path] <= at - 1:
                self.faults.append(fault := self.draw(dice, at, path))
                busy_until[path] = at + 1 + (int(fault.value) + 1 if fault.kind == "outage" else 0)
        self.length = at + 2

    def draw(self, dice, at, path):
        kind = dice.choice(["outage", "outage", "outage", "reset", "delete", "ana", "namespace"])
        if kind == "outage":
            # Not one that ends just as fast_io_fail_tmo does
            return Fault(at, kind, path, dice.choice([0, 0, 1, 3, 6]) + 0.6)
        if kind == "ana" and self.multipath:
            states = ["optimized", "non-optimized"] + ["inaccessible"] * bool(path)
            return Fault(at, kind, path, dice.choice(states))
        # The first path stays, or the filesystem would rightly be lost.
        return Fault(at, "reset" if kind == "ana" or (kind, path) == ("delete", 0) else kind, path)

    def __str__(self):
        return str(vars(self))


def swallow_io(path):
    """Not Keep Alives: one that is in flight delays stock Linux 6.1's teardown by seconds."""
    doomed = path.current
    path.rules.append(lambda command: command.connection.qid and
                      command.connection.association is doomed)


class Run:
    def __init__(self, rig, schedule, protect):
        self.rig, self.schedule = rig, schedule
        self.jobs, self.commits, self.marks = {}, [], {}
        self.cuts = []
        if not schedule.multipath:
            rig.without_native_multipath()
        rig.without_preempted_sends()
        if protect:
            host.load(SHORT_WAIT)
        self.cache = VolatileCache(rig, schedule.kind)
        rig.serve(device=self.cache.device)
        rig.target.namespace(2, "/dev/ram0")
        write(rig.target.namespace(3, Volume(rig, "guest", 1).device) / "enable", 0)
        self.ana_files = [rig.path_with_own_port()[1] for _ in range(schedule.paths)]
        self.queried = schedule.layout.apply(rig.paths) * protect
        self.ctrls = [self.connect(path) for path in rig.paths]
        self.disks = {nsid: self.ctrls[0].disk(nsid) for nsid in (1, 2)}
        if schedule.multipath:
            try:
                write(IOPOLICY, schedule.policy)
            except OSError:
                write(IOPOLICY, "round-robin")
        mount(rig, schedule.kind, self.disks[1].device)
        self.start = in_phase()

    def connect(self, path):
        ctrl = self.rig.connect(path, K, **self.schedule.options)
        if path in self.queried:
            ctrl["target_query"] = 1
        wait_for(lambda: len(self.namespaces(ctrl)) >= 2, step=0.005)
        return ctrl

    @staticmethod
    def namespaces(ctrl):
        return list(ctrl.folder.glob("nvme*n[0-9]*"))

    def begin(self, name, action, *arguments):
        self.jobs[name] = now(), Job(action, *arguments)

    def paths_of(self, fault):
        restart = fault.kind == "outage_by_restart"
        return self.rig.paths if restart else [self.rig.paths[fault.path]]

    def outage(self, fault, cut=None):
        paths = self.paths_of(fault)
        for path in paths:
            path.refuse = True
        self.cuts.append(now() - self.start)
        (cut or paths[0].current.cut)()
        sleep_until(self.start + fault.at + fault.value)
        for path in paths:
            path.refuse = False
        for path in paths:
            wait_for(self.ctrls[self.rig.paths.index(path)].live, step=0.005)

    def outage_by_restart(self, fault):
        self.outage(fault, self.rig.restart_target)

    def reset(self, fault):
        self.ctrls[fault.path].reset()

    def delete(self, fault):
        self.ctrls[fault.path].delete()
        # Or the target would give it the CNTLID of a path that is away, and the host refuse it.
        write(CONFIGFS / "subsystems" / NQN / "attr_cntlid_min", 10 * fault.at)
        self.ctrls[fault.path] = self.connect(self.rig.paths[fault.path])

    def ana(self, fault):
        write(self.ana_files[fault.path], fault.value)
        state = self.namespaces(self.ctrls[fault.path])[0] / "ana_state"
        wait_for(lambda: read(state) == fault.value, step=0.005)

    def namespace(self, fault):
        switch = namespace_folder(3) / "enable"
        present = not int(read(switch))
        write(switch, int(present))
        wait_for(lambda: len(self.namespaces(self.ctrls[fault.path])) == 2 + present, step=0.005)

    def keep_committing(self):
        """Until the first error. A slow commit has met a fault, so the power is cut after it."""
        while now() < self.start + self.schedule.length:
            began = now()
            try:
                commit(data=struct.pack("<I", len(self.commits)) * (BLOCK // 4))
                # ext4 reports success if its journal aborts while fsync is waiting for the data.
                if now() - began > SILENCE / 2 and self.rig.log.lines("Aborting journal"):
                    raise OSError("the journal has been aborted")
            except OSError as error:
                self.commits.append(Outcome(began - self.start, now() - self.start, error))
                return
            self.commits.append(Outcome(began - self.start, now() - self.start, None))
            if now() - began > SILENCE / 2 and len(self.marks) < POWER_CUTS:
                self.marks[self.cache.mark()] = len(self.commits)
            sleep(0.15)

    def probe(self, number):
        """The write first: the queue-depth policy sends only one command down a silent path."""
        self.begin(f"write {number}", self.disks[2].write, 2 * number % 2048,
                   PROBE_MARK + number.to_bytes(3, "little"))
        self.begin(f"read {number}", self.disks[2].read, 2048 + 2 * number % 2048)

    def play(self):
        steps = [(second + offset, self.probe, 3 * second + index)
                 for second in range(self.schedule.length)
                 for index, offset in enumerate(PROBES_AT)]
        for fault in self.schedule.faults:
            if fault.kind.startswith("outage"):
                steps += [(fault.at - SILENCE, swallow_io, path) for path in self.paths_of(fault)]
            steps.append((fault.at, lambda fault: self.begin(
                f"{fault.kind} at {fault.at}", getattr(self, fault.kind), fault), fault))

        committer = Job(self.keep_committing)
        for moment, action, argument in sorted(steps, key=lambda step: step[0]):
            sleep_until(self.start + moment)
            action(argument)
        committer.result(CALM)
        self.outcomes = {name: Outcome(began - self.start, job.join(CALM).finished_at - self.start,
                                       job.error) for name, (began, job) in self.jobs.items()}
        self.marks[self.cache.mark()] = sum(not outcome.error for outcome in self.commits)
        unmount()
        return self

    def lost_writes(self):
        """The probes that the relay saw go unanswered, and when each was last lost."""
        lost = {}
        for path in self.rig.paths:
            for command in path.commands:
                if is_write(command) and not command.answered_at and PROBE_MARK in command.capsule:
                    number = int.from_bytes(command.capsule[-3:], "little")
                    lost[f"write {number}"] = max(lost.get(f"write {number}", 0),
                                                  command.time - self.start)
        return lost

    def check_power_cuts(self):
        for mark, count in self.marks.items():
            survived = self.cache.cut_power(mark).get("log", b"")[:count * BLOCK]
            assert survived == b"".join(struct.pack("<I", number) * (BLOCK // 4)
                                        for number in range(count)), f"fsync {count} was lost"


def when_stock_could(stock, moment):
    """When a read that is submitted at that moment ends there, at the latest."""
    reads = [outcome for name, outcome in stock.outcomes.items() if name.startswith("read")]
    earlier = [outcome.ended for outcome in reads if outcome.began <= moment + PROBES_AT[0] + 0.01]
    return max([moment, *earlier])


def latest_allowed(stock, module, name, lost):
    outcome = module.outcomes[name]
    allowed = stock.outcomes[name].ended
    # Which probes take a silent path is the I/O policy's luck.
    for cut in module.cuts:
        if cut - SILENCE <= max(outcome.began, min(allowed, cut)) <= cut and outcome.began <= cut:
            allowed = max(allowed, when_stock_could(stock, cut))
    if name in lost:
        # The wait counts from the association's last command, a silence later at most.
        released = lost[name] + SILENCE + WAIT
        allowed = max(allowed, when_stock_could(stock, released + SILENCE) + 0.2,
                      *(ended.ended + 0.2 for kind, ended in stock.outcomes.items()
                        if kind.startswith("outage") and ended.began - SILENCE <= released))
    return allowed + ALLOWANCE


def began_without_a_path(stock, fsync):
    """Whether the fsync began while a path was being replaced and the stock driver failed reads.

    That gap is shorter than the pause between two fsyncs, so either side can miss it by luck.
    """
    failed_reads = [outcome.began for name, outcome in stock.outcomes.items()
                    if name.startswith("read") and outcome.error]
    return any(gap.began <= fsync.began <= gap.ended and
               any(gap.began <= moment <= gap.ended for moment in failed_reads)
               for name, gap in stock.outcomes.items() if name.startswith("delete"))


def compare(stock, module):
    """Returns how the module was worse."""
    worse, lost = [], module.lost_writes()
    for name, outcome in module.outcomes.items():
        if outcome.error and not stock.outcomes[name].error:
            worse.append(f"{name} failed only with the module: {outcome}")
        elif outcome.ended > latest_allowed(stock, module, name, lost):
            worse.append(f"{name} is late: {outcome}, and on stock {stock.outcomes[name]}")
    last = module.commits[-1]
    if last.error and not stock.commits[-1].error and not began_without_a_path(stock, last):
        worse.append(f"fsync failed only with the module: {last}")
    for outcome in module.commits:
        cuts = [cut for cut in module.cuts
                if outcome.began - WAIT < cut < outcome.ended + SILENCE]
        allowed = when_stock_could(stock, max(cuts) + WAIT + SILENCE if cuts else outcome.began)
        if outcome.ended > allowed + 0.5 and not stock.commits[-1].error:
            worse.append(f"an fsync is late: {outcome}")
    return worse


def play_both(rig, seed, faults, kind, layout):
    """Returns a tally of what happened."""
    schedule = Schedule(seed, faults, kind, layout)

    def scenario(side, protect):
        run = Run(side, schedule, protect).play()
        if protect:
            run.check_power_cuts()
        return run

    stock, module = on_both(rig, scenario)
    equal((worse := compare(stock, module)) and [seed, str(schedule), *worse[:10]], [])
    return Counter([fault.kind for fault in schedule.faults]) + Counter({
        "operations": len(module.outcomes) + len(module.commits),
        "writes in flight at a loss": sum(
            is_write(command) and not command.answered_at
            for path in module.rig.paths for command in path.commands),
        "errors on stock": sum(bool(outcome.error) for outcome in stock.outcomes.values()),
        "reused CNTLIDs": reused_cntlids(module.rig.paths),
        "power cuts": len(module.marks)})
