# SPDX-License-Identifier: GPL-2.0
"""A kernel on which a hook is in place, and useless. Protection is never lost silently."""

import json

from guest import host
from guest.cases import case
from guest.system import attempt, run, sleep, wait_for

from ..lib.checks import TOOL, equal, reconnected, tool
from ..lib.setups import SHORT_WAIT, K, Q, connect_paths, lose, muzzle

BY_DEFAULT = ("6.12",)
UNSEEN = {"nvme_complete_rq": ("completions_unseen", "a lost write would not be held"),
          "nvme_change_ctrl_state": ("states_unseen", "could reach the wrong namespace"),
          "nvmf_connect_io_queue": ("sockets_unseen", "could retransmit after a wait")}


@case(list(UNSEEN))
def useless_hook_is_reported(rig, function):
    word, consequence = UNSEEN[function]
    [ctrl] = connect_paths(rig, 1)
    equal((ctrl["self_check"], attempt(TOOL).returncode), ("passed", 0))

    # Just after a Keep Alive. One that came before the reset would fail the old association too.
    keep_alive = rig.paths[0].next_keep_alive()
    wait_for(lambda: keep_alive.answered_at)
    muzzle(rig, function)
    ctrl.reset()
    reconnected(rig.paths[0], ctrl)
    sleep(K)
    equal((ctrl["self_check"], ctrl["state"]), (word, "unprotected"))
    equal(len(rig.log.lines(f"nvme0: keepalive: .* NOT protected: .*{consequence}")), 1)
    told = tool("status", "-o", "json")
    assert told.returncode == 1 and "nvme0: NOT protected: " in told.stderr, told
    equal(json.loads(told.stdout)["controllers"][0]["self_check"], word)
    checked = tool("check")
    assert checked.returncode == 1 and "DANGER: nvme0\n  not protected: " in checked.stdout

    run("rmmod", "muzzle")
    ctrl.reset()
    reconnected(rig.paths[0], ctrl, 3)
    equal((ctrl["self_check"], ctrl["state"]), ("passed", "running"))


@case()
def useless_completion_hook_is_no_false_alarm(rig):
    """It also shows on an association that had passed."""
    ctrl = connect_paths(rig, 2)[0]
    muzzle(rig, "nvme_complete_rq")
    wait_for(lambda: ctrl["self_check"] == "completions_unseen", K)
    equal(ctrl["recovery_methods"], "none")
    equal(lose(rig, ctrl).land(K, Q), b"A")


@case()
def useless_connect_hook_costs_no_protection(rig):
    host.load(SHORT_WAIT)
    # Until then the hook on completions is still there, and must not come back muzzled.
    sleep(2)
    muzzle(rig, "nvmf_connect_admin_queue")
    ctrl = connect_paths(rig, 2, protect=False)[0]
    equal(ctrl["self_check"], "passed")
    equal(lose(rig, ctrl).land(K, Q), b"B")
