# SPDX-License-Identifier: GPL-2.0
"""One seeded schedule of faults, under writers that check every acknowledged write."""

import itertools
import random
import re
from collections import Counter
from contextlib import suppress

from guest import host
from guest.timer_model import last_execution
from guest.aen import BOTH_NOTICES
from guest.stale_write import MARGIN
from guest.subsystem import OUTCOMES, Outcome, Subsystem
from guest.system import TRACING, Job, now, read, sleep, wait_for, write
from guest.tap import RST

from .checks import NO_TBKAS, equal, is_keep_alive, is_write
from .query_setups import reused_cntlids
from .torture_controllers import Unruly
from .torture_writers import OverlappingWriter, Writer, note

KATOS = [1, 2, 3]
# A debug kernel in real time is slow to answer, and to put a command on the wire.
REAL_TIME_KATOS, REAL_TIME_MARGIN = [3, 4], 2
MDTS_16K, SPLIT_BLOCKS = 2, 5
WRITERS, BLOCKS_EACH = 3, 2
REFUSED_STATUS = "0x370"
KNOBS = [("mode", "auto"), ("mode", "command"), ("mode", "traffic"), ("recovery", "timed"),
         ("recovery", "auto"), ("quiesce_fallback_ms", 0), ("stats/clear", 1),
         ("target_query", 0), ("target_query", 1), ("proof_delay_ms", 0), ("proof_delay_ms", 300)]


def completed_twice():
    """By nvme-core's own trace events. A command refused before set-up has no ID of its own."""
    done, twice = set(), 0
    for event, command, rest in re.findall(
            r"nvme_(setup_cmd|complete_rq): (nvme\d+: .*?cmdid=\d+)(.*)", read(TRACING / "trace")):
        if event == "setup_cmd":
            done.discard(command)
        elif not rest.endswith(REFUSED_STATUS):
            twice += command in done
            done.add(command)
    assert done
    return twice


def is_holding(ctrl):
    with suppress(OSError):
        return ctrl["held_commands"] != "0"
    return False


class Chaos:
    def __init__(self, rig, seed, protect, layout, real_time=False):
        self.rig, self.protect = rig, protect
        self.katos = REAL_TIME_KATOS if real_time else KATOS
        self.margin = REAL_TIME_MARGIN if real_time else MARGIN * rig.slack
        self.reloads = 0    # odd during one
        self.random = dice = random.Random(seed)
        self.tally = Counter()
        self.jobs = []
        self.keepers = []
        self.lossy = set()
        self.deleting = {}

        identify = dice.choice([{}, NO_TBKAS]) | {"mdts": MDTS_16K}
        self.paths = rig.paths = [rig.path(**identify) for _ in range(dice.randint(2, 4))]
        self.queried = layout.apply(self.paths)
        self.played = None
        if dice.random() < 0.5:
            notices = random.Random(f"notices {seed}").random() < 0.7
            self.played = Subsystem(self.paths, notices=notices)
            self.played.script = dice.choices([Outcome(), *OUTCOMES.values()], k=999)
            # So that an old entry often names a new association
            self.played.uniquifiers = itertools.cycle([1, 2])
        self.unruly = Unruly(self.paths, random.Random(dice.random()), self.tally)
        if protect:
            host.load()
        self.kato = dice.choice(self.katos)
        self.ctrls = {path: self.connect(path) for path in self.paths}
        disk = self.ctrls[self.paths[0]].disk()
        write(f"/sys/block/{disk.device[5:]}/device/iopolicy", dice.choice(["numa", "round-robin"]))
        self.show_the_worst()
        self.writers = [Writer(rig, disk, range(first, WRITERS * BLOCKS_EACH, WRITERS))
                        for first in range(WRITERS)]
        self.writers += [Writer(rig, disk, [16, 24], SPLIT_BLOCKS),
                         OverlappingWriter(rig, disk, 32, lambda: self.reloads)]

    def connect(self, path):
        ctrl = self.rig.connect(path, self.kato, ctrl_loss_tmo=-1)
        self.enable_query(path, ctrl)
        return ctrl

    def enable_query(self, path, ctrl):
        """The controller or the module can be away just now."""
        if path in self.queried:
            with suppress(OSError):
                ctrl["target_query"] = 1

    def show_the_worst(self):
        """No host can allow for a minimum or a CQT that nobody has ever told it of."""
        first = self.ctrls[self.paths[0]]
        self.unruly.behaves = True
        wait_for(lambda: not self.protect or first.live() and "timed" in first["recovery_methods"],
                 120, 0.1)
        self.unruly.behaves = False

    def beside(self, action, *arguments):
        """For what may block, and may well be refused in the middle of another fault."""
        def attempt():
            with suppress(OSError):
                action(*arguments)
        self.jobs.append(Job(attempt))

    def silence(self, path, dice):
        path.current.silence(replies_only=dice.random() < 0.3)

    def cut(self, path, dice):
        association, witness = path.current, dice.choice(self.paths).current
        with self.rig.loop.lock:
            # Once the target has let it go, its CNTLID may be another's.
            if self.played and association.connections[0].target.fileno() >= 0:
                self.played.report_loss(association, witness)
            association.cut()

    def restart_target(self, path, dice):
        self.rig.restart_target()

    def packet_loss(self, path, dice):
        """Whatever is lost meanwhile, the host's TCP sends again if it still can."""
        association, seconds = path.current, dice.uniform(0, 3 * self.kato)
        connections = list(association.connections)

        def let_them_pass():
            for connection in connections:
                connection.pass_packets()
            # Its reset was lost too.
            if any(path.tap.saw(connection.host_port, RST) for connection in connections):
                association.cut_host_side()
            self.lossy.remove(association)

        with self.rig.loop.lock:
            if association not in self.lossy:
                self.lossy.add(association)
                for connection in connections:
                    connection.drop_packets()
                self.rig.loop.at(now() + seconds, let_them_pass)

    def slow_reply(self, path, dice):
        delay = dice.uniform(0, 1.3 * self.kato)
        path.once(dice.choice([is_write, is_keep_alive]), lambda c: c.delay_reply(delay))

    def reset(self, path, dice):
        self.beside(self.ctrls[path].reset)

    def delete(self, path, dice):
        """The first path always stays, or writes would rightly fail."""
        def replace():
            self.ctrls[path].delete()
            while True:
                with suppress(OSError):
                    self.ctrls[path] = self.connect(path)
                    return
                sleep(1)

        if path is self.paths[0]:
            self.reset(path, dice)
        elif path not in self.deleting or self.deleting[path].finished_at:
            self.deleting[path] = Job(replace)
            self.jobs.append(self.deleting[path])

    def smaller_requests(self, path, dice):
        """The path then splits writes itself, from a pool that goes with its disk."""
        for limit in self.ctrls[path].folder.glob("nvme*/queue/max_sectors_kb"):
            self.beside(write, limit, dice.choice([4, 8, 16]))

    def new_timeout(self, path, dice):
        ctrl, kato_ms = self.ctrls[path], 1000 * dice.choice(self.katos)
        if dice.random() < 0.5:
            self.beside(ctrl.__setitem__, "kato_ms", kato_ms)
        else:
            self.beside(host.pass_kato_through, ctrl.device, kato_ms)

    def knob(self, path, dice):
        self.beside(self.ctrls[path].__setitem__, *dice.choice(KNOBS))

    def reload(self, path, dice):
        """A loss that is noticed while the module is away is rightly not protected."""
        if not self.protect:
            return
        wait_for(lambda: not self.lossy and all(a.host_is_gone() for a in self.keepers), 120, 0.1)
        sleep(0.1 * self.rig.slack)
        self.reloads += 1
        if dice.random() < 0.5:
            self.tally["unloads with a write held"] += any(map(is_holding, host.controllers()))
            host.unload()
            self.check_no_notice_is_left()
            self.unruly.behaves = True
            host.load()
            for each, ctrl in self.ctrls.items():
                self.enable_query(each, ctrl)
            self.show_the_worst()
        else:
            for value in (0, 1):
                self.beside(self.ctrls[path].__setitem__, "enable", value)
                self.jobs[-1].join()
        self.reloads += 1

    def check_no_notice_is_left(self):
        for association, controller in list(self.played.controllers.items()) if self.played else ():
            if not association.mute and not association.host_closes:
                equal((controller.events.configuration & BOTH_NOTICES, controller.events.masked_by,
                       controller.events.second_requests), (0, 0, 0))

    def delayed_write(self, path, dice):
        """Takes the next write on any path, and lands it while a controller still might."""
        kept = []

        def keep(command):
            if kept or not is_write(command):
                return False
            kept.append(command.connection.association)
            kept[0].silence()
            return command.keep()

        for each in self.paths:
            each.rules.append(keep)
        wait_for(lambda: kept, 120)
        for each in self.paths:
            each.rules.remove(keep)

        [association] = kept
        self.keepers.append(association)
        association.linger()
        ending = dice.choice([None, association.cut_host_side, self.reset, self.delete])
        if ending in (self.reset, self.delete):
            ending(association.path, dice)
        elif ending:
            ending()
        self.jobs.append(Job(self.land, association, dice.choice([1, dice.random()])))

    def land(self, association, share):
        holds, cqt = self.unruly.holds[association.path], association.identify["cqt"] / 1000
        since = now()
        while (left := since + share * (last_execution(association, holds, cqt) - since) -
               self.margin - now()) > 0:
            sleep(left)
        association.deliver()
        note(f"delivered to path {self.paths.index(association.path)}, CNTLID {association.cntlid}")
        self.tally["delayed writes that landed"] += bool(association.delivered_at)
        sleep(MARGIN / 2)
        association.end_target_side()

    def play(self, faults):
        """Every choice is drawn whatever happens, so a seed means the same without the module."""
        kinds = [self.silence, self.cut, self.slow_reply, self.reset, self.delete, self.knob,
                 self.new_timeout, self.reload, self.packet_loss, self.smaller_requests,
                 self.restart_target, *[self.delayed_write] * 3]
        for _ in range(faults):
            sleep(self.random.choice([0.01, 0.3, 4]) * self.random.random())
            fault = self.random.choice(kinds)
            note(fault.__name__)
            fault(self.random.choice(self.paths), random.Random(self.random.random()))
            self.tally.update([fault.__name__, "faults"])

        for job in self.jobs:
            job.result(300)
        self.unruly.behaves = True
        for writer in self.writers:
            writer.finish()
            self.tally.update(writer.tally)
        wait_for(lambda: all(ctrl.live() for ctrl in self.ctrls.values()), 300, 0.5)
        self.tally["reused CNTLIDs"] = reused_cntlids(self.paths)
        self.tally["questions"] = sum(len(path.questions) for path in self.paths)
        self.rig.delete_controllers()
        if self.protect:
            host.unload()
        for path in self.paths:
            path.close()
        return self.tally
