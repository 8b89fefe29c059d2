# SPDX-License-Identifier: GPL-2.0
"""Plays one scenario on the stock driver and then with the module, so that the two can compare."""

import gc
import math

from guest.rig import Rig
from guest.system import MS, Job, now, sleep, sleep_until

ALLOWANCE = 50 * MS
# The kernel rounds its timers up to a grid, which repeats after this many seconds.
TIMER_GRID = 2.048
# A tick's difference can carry a timer over a line of that grid, but not from both of these starts.
PHASES = (0, 24 * MS)
TOPOLOGIES = {"native": True, "no_multipath": False}

phase = PHASES[0]


def on_both(rig, scenario):
    """Returns what scenario(rig, protect) does on stock and with the module, each on a new rig."""
    results = []
    for protect in (False, True):
        side = Rig(rig.options)
        # A full collection stops every thread for longer than ALLOWANCE.
        gc.disable()
        try:
            results.append(scenario(side, protect))
        finally:
            gc.enable()
            side.close()
            rig.figures += side.figures
    return results


def in_phase():
    """Waits until the kernel's timers will round as they did on the other side."""
    sleep_until(math.ceil(now() / TIMER_GRID) * TIMER_GRID + phase)
    return now()


def no_slower(rig, scenario):
    """The scenario returns when things happened, by name."""
    global phase
    late = None
    for phase in PHASES:
        try:
            stock, module = on_both(rig, scenario)
        finally:
            phase = PHASES[0]
        for name, took in stock.items():
            rig.figure(f"{name}, stock and module, ms",
                       [round(took / MS), round(module[name] / MS)])
        late = [name for name in late or stock
                if module[name] > stock[name] + ALLOWANCE * rig.slack]
        if not late:
            break
    assert not late, f"slower than on stock: {late}"


def finished(job):
    job.result()
    return job.finished_at


class Probe:
    """Repeats an operation, and remembers the slowest and the errors."""

    def __init__(self, action, *arguments, pause=0.25):
        self.running, self.slowest, self.errors = True, 0.0, []
        self.job = Job(self._run, action, arguments, pause)

    def _run(self, action, arguments, pause):
        while self.running:
            began = now()
            try:
                action(*arguments)
            except OSError as error:
                self.errors.append(error)
            self.slowest = max(self.slowest, now() - began)
            sleep(pause)

    def stop(self):
        self.running = False
        self.job.result()
        return self
