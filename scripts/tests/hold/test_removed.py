# SPDX-License-Identifier: GPL-2.0
"""A wait outlives its controller."""

import json
import re

from guest import host
from guest.cases import STOCK, case
from guest.stale_write import StaleWrite, earliest_release
from guest.subsystem import Outcome, Subsystem
from guest.system import MS, Job, now, read, run, sleep, wait_for, write
from guest.target import CONFIGFS, NQN

from ..lib.checks import TOOL, between, equal, refused
from ..lib.setups import REMOVED, K, Q, check_release, connect_paths, holding

BY_DEFAULT = ("6.12",)


def remove_during_a_wait(rig, ctrl):
    stale = StaleWrite(rig, ctrl.disk())
    rig.paths[0].refuse = True
    stale.association.cut_host_side()
    holding(ctrl)
    Job(ctrl.delete).result(0.2 * rig.slack)
    assert not ctrl.exists()
    return stale


@case()
def wait_goes_on_without_its_controller(rig):
    stale = remove_during_a_wait(rig, connect_paths(rig, 2)[0])
    [folder] = REMOVED.iterdir()
    files = {"held_commands": "1", "last_loss": "transport", "subsysnqn": NQN, "transport": "tcp"}
    equal({name: read(folder / name) for name in files}, files)
    left = earliest_release(stale.association, K, Q) - now()
    between(int(read(folder / "recovery_remaining_ms")) * MS - left, -rig.slack * MS, 0.01)

    # Its name is free for another, whose own figures stay its own.
    namesake = rig.connect(None, K)
    equal(stale.land(K, Q), b"B")
    check_release(rig, stale.retried_at, stale.association)
    rig.log.expect(r"nvme0: keepalive: still holding 1 command .*\(controller removed\)")
    rig.log.expect(r"nvme0: keepalive: wait over \(timed\).*\(controller removed\)")
    equal(namesake["last_recovery"], "none")
    wait_for(lambda: not list(REMOVED.iterdir()), 1)


@case(kernels=STOCK)
def tool_shows_a_removed_controllers_wait(rig):
    ctrl = connect_paths(rig, 2)[0]
    ctrl["quiesce_fallback_ms"] = 20000
    early = rig.start(TOOL, "watch", "nvme0")
    assert "watching" in early.stdout.readline()
    stale = remove_during_a_wait(rig, ctrl)

    assert re.fullmatch(r"nvme0 has been removed; still holding 1 command\(s\) "
                        r"for up to [\d.]+ s\n", run(TOOL, "status", "nvme0"))
    status = json.loads(run(TOOL, "status", "-o", "json"))
    equal(([c["name"] for c in status["controllers"]],
           [(c["name"], c["held_commands"], c["subsysnqn"]) for c in status["removed"]]),
          (["nvme1"], [("nvme0", 1, NQN)]))
    assert re.search(r'^nvme_keepalive_removed_held_commands{device="nvme0",association="\d+"} 1$',
                     run(TOOL, "status", "-o", "prometheus"), re.MULTILINE)
    late = rig.start(TOOL, "watch", "nvme0", "-o", "json")
    assert "watching" in late.stdout.readline()

    stale.writer.result()
    event = json.loads(late.stdout.readline())
    equal([event[key] for key in ("name", "event", "method")], ["nvme0", "released", "timed"])
    equal([early.stdout.readline().split()[2] for _ in range(4)],
          ["association", "holding", "controller", "released"])


@case()
def confirm_loss_for_a_removed_controller(rig):
    stale = remove_during_a_wait(rig, connect_paths(rig, 2)[0])
    [folder] = REMOVED.iterdir()
    with refused("EINVAL"):
        write(folder / "confirm_loss", 0)
    confirmed = now()
    write(folder / "confirm_loss", 1)
    stale.writer.result()
    between(stale.retried_at - confirmed, Q, Q + 10 * rig.slack * MS)


@case(by_default=("6.12", "debug"))
def sibling_ends_a_removed_controllers_wait(rig):
    played = Subsystem([rig.path(), rig.path()])
    played.default = Outcome(2)
    stale = remove_during_a_wait(rig, connect_paths(rig, 2)[0])
    equal(stale.land(K, 0.2), b"B")
    between(stale.retried_at - played.result_at, 0, 20 * rig.slack * MS)
    rig.log.expect(r"wait over \(ccr\).* through nvme1.*\(controller removed\)")


@case(["same", "another"])
def newcomer_speaks_only_for_its_own_subsystem(rig, which):
    """nvme-core has forgotten the subsystem by then, or may have reused its memory."""
    played = Subsystem([rig.path(), rig.path()])
    rig.target.subsystem(NQN + "2", "/dev/ram1")
    rig.target.export(rig.tcp_port, NQN + "2")
    host.load()
    stale = remove_during_a_wait(rig, rig.connect(rig.paths[0], K))
    nqn = NQN if which == "same" else NQN + "2"
    write(CONFIGFS / "subsystems" / nqn / "attr_cntlid_min", 100)
    began = now()
    rig.connect(rig.paths[1], K, nqn=nqn)
    assert stale.writer.join().error
    equal((len(played.resets), played.mismatches, stale.writer.finished_at < began + 1),
          (which == "same", 0, which == "same"))


@case()
def unloading_waits_for_a_removed_controller(rig):
    stale = remove_during_a_wait(rig, connect_paths(rig, 2)[0])
    unloading = Job(host.unload)
    equal(stale.land(K, Q), b"B")
    check_release(rig, stale.retried_at, stale.association)
    unloading.result()
    assert unloading.finished_at > stale.retried_at


@case()
def unloading_keeps_no_connect_waiting(rig):
    """Not even for a loss that it brings about itself, with a Keep Alive unanswered."""
    disk = connect_paths(rig, 2)[0].disk()
    rig.paths[0].current.silence()
    writer = Job(disk.write, 0, b"A")
    rig.paths[0].next_keep_alive()
    unloading = Job(host.unload)
    sleep(0.2)
    Job(rig.connect, None, K).result(0.1 * rig.slack)
    unloading.result()
    writer.result()
    assert unloading.finished_at > rig.paths[0].associations[0].commands[-1].time + 2 * K
