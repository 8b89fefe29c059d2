# SPDX-License-Identifier: GPL-2.0
"""The torture's writers. They judge by the medium and the relay, and never ask the module."""

import struct
from collections import Counter

from guest.system import Job, now, sleep, write

from .checks import is_write


def note(text):
    """Beside the module's own lines, for whoever has to explain a failure."""
    write("/dev/kmsg", f"chaos: {text}\n")


class Writer:
    """Before each write, the medium must still hold the last one that was acknowledged."""

    def __init__(self, rig, disk, starts, blocks=1):
        self.rig, self.disk, self.blocks = rig, disk, blocks
        self.acknowledged = dict.fromkeys(starts)
        self.tally = Counter()
        self.running = True
        self.job = Job(self.run)

    def check(self, start):
        data = self.acknowledged[start]
        for block in range(start, start + self.blocks) if data else ():
            if self.rig.medium.read(block) != data * 512:
                self.tally["corrupted"] += 1
                note(f"block {block} has lost an acknowledged write")

    def new_data(self, start):
        self.tally.update(["writes", *["split writes"] * (self.blocks > 1)])
        return struct.pack("<II", start, self.tally["writes"])

    def write(self, start):
        """Returns what the blocks have to hold from now on."""
        data = self.new_data(start)
        self.disk.write(start, data, self.blocks)
        return data

    def run(self):
        while self.running:
            for start in self.acknowledged:
                self.check(start)
                self.acknowledged[start] = self.write(start)
                sleep(0.2)

    def finish(self):
        self.running = False
        self.job.result(300)
        for start in self.acknowledged:
            self.check(start)


class OverlappingWriter(Writer):
    """Gives a write up once it has been lost, and writes the block anew, as a successor would."""

    def __init__(self, rig, disk, block, reloads):
        self.reloads = reloads
        super().__init__(rig, disk, [block])

    def was_cancelled(self, data, since):
        sent = [command for path, count in since.items() for command in path.commands[count:]
                if is_write(command) and command.capsule.endswith(data)]
        last = max(sent, key=lambda command: command.time, default=None)
        closed = last and not last.answered_at and last.connection.association.host_closed_at
        # The host cancels its commands just after it has closed.
        return closed and now() > closed + 0.2 * self.rig.slack

    def write(self, start):
        since, reloads = {path: len(path.commands) for path in self.rig.paths}, self.reloads()
        data = self.new_data(start)
        older = Job(self.disk.write, start, data)
        while older.thread.join(0.5) or not older.finished_at:
            # A write that is cancelled while the module is away is rightly not protected.
            if self.was_cancelled(data, since) and self.reloads() == reloads and not reloads % 2:
                self.tally["writes over a lost one"] += 1
                data = super().write(start)
                break
        older.result(600)
        return data
