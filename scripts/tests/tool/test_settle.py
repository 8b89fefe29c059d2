# SPDX-License-Identifier: GPL-2.0
"""nvme-keepalive settle."""

import time

from guest import host
from guest.cases import ALONE, case
from guest.stale_write import earliest_release
from guest.system import Job, now, sleep, wait_for

from ..lib.checks import between, equal, tool
from ..lib.setups import REMOVED, K, Q, connect_paths, holding, lose_on

ON_ONE_KERNEL = {"kernels": ("6.12",)}
# The tool's start, and a period of its polling
SLACK = 0.6


def timed_settle(*arguments):
    began = now()
    done = tool("settle", *arguments)
    return done.returncode, now() - began, done.stderr


@case(["live", "deleted"], **ON_ONE_KERNEL)
def settle_returns_when_the_wait_is_over(rig, controller):
    lost, other = connect_paths(rig, 2)
    association = lose_on(rig.paths[0])
    writer = Job(lost.disk().write, 0, b"A")
    holding(lost)
    equal(tool("settle", "-t", "0", other.name).returncode, 0)
    status, took, said = timed_settle("--timeout=1")
    equal(status, 1)
    between(took, 1, 1 + SLACK)
    assert f"timed out: {lost.name} is holding" in said

    settling = Job(tool, "settle")
    if controller == "deleted":
        sleep(0.5)
        lost.delete()
        wait_for(lambda: list(REMOVED.iterdir()))
        equal(tool("settle", "-t", "0", lost.name).returncode, 1)
    equal(settling.result().returncode, 0)
    between(settling.finished_at - earliest_release(association, K, Q), 0, SLACK)
    writer.result()


@case(**ON_ONE_KERNEL)
def settle_takes_times_as_udevadm_does(rig):
    """No wait is in progress without the module, but the previous boot's is then unknown."""
    equal(timed_settle("--timeout", "infinity")[::2], (0, ""))
    for typed, seconds in {"0": 0, "1500ms": 1.5, " 1min 2.5 S": 62.5}.items():
        status, took, said = timed_settle("--previous-boot", "-t", typed)
        equal(status, 1)
        between(took, seconds, seconds + SLACK)
        assert "not known" in said
    rig.connect(None, K)
    status, _, said = timed_settle()
    assert status == 0 and "nvme0 is NOT protected" in said
    for typed in "-1", "1,5", "1 2", "1.2.3", "soon":
        equal(tool("settle", f"--timeout={typed}").returncode, 2)


@case(**ON_ONE_KERNEL, guest=ALONE)
def settle_waits_out_the_previous_boot(rig):
    """A controller without TBKAS needs 2 x KATT and its quiesce time (section 9.6.2.1)."""
    def uptime():
        return time.clock_gettime(time.CLOCK_BOOTTIME)

    host.load("quiesce_fallback_ms=5000")
    settling = Job(tool, "settle", "--previous-boot")
    sleep(2)
    ctrl = rig.connect(rig.path(ctratt=1), 20)
    equal(settling.result().returncode, 0)
    between(uptime(), 45, 45 + SLACK)
    equal(tool("settle", "--previous-wait=1min").returncode, 0)
    between(uptime(), 60, 60 + SLACK)

    host.pass_kato_through(ctrl.device, 0)
    wait_for(lambda: ctrl["state"] == "timer_off")
    status, _, said = timed_settle("--previous-boot", "-t", "100")
    assert status == 1 and "timer" in said
