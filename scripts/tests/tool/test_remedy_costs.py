# SPDX-License-Identifier: GPL-2.0
"""Remedies of nvme-keepalive check that could endanger data say so, and agree with the probe."""

import random

from guest.cases import HOST, case

from ..lib.checks import equal
from ..lib.made_up_sysfs import Tree
from ..lib.simulated_probe import FROM_CONNECT, Timer, simulate

SLOW = {"stats/rtt_max_us": 1000000}
UNPROVEN = {"recovery_methods": "unproven"}


def remedies_with(word, tree, kind):
    return {hazard["name"]: each for hazard in tree.hazards(kind)
            for each in hazard["alternatives"] if word in each["remedy"]}


@case(kernels=(HOST,))
def check_and_probe_agree_on_the_quiesce_time(scratch):
    tree, timer = Tree(scratch), Timer(10000, 10000, 10000, FROM_CONNECT, False)
    settings = {"cqt_ms": 0, "quiesce_fallback_ms": 30000}
    [remedy] = simulate(timer, random.Random(1), 30000, **settings)[0]["remedies"]
    assert simulate(timer, random.Random(2), remedy["value"], **settings)[0]["covered"]
    for name, floor in enumerate((remedy["value"], 30000, 21000, 0)):
        tree.controller(f"nvme{name}", settings | {"quiesce_min_ms": floor})
    tree.controller("nvme4", {"cqt_ms": 0, "quiesce_min_ms": 21000})
    given = remedies_with("probe it again", tree, "no_cqt")
    equal(list(given), ["nvme2", "nvme3", "nvme4"])
    for name in ("nvme2", "nvme4"):
        assert "raise quiesce_min_ms to MS if that is more than 21000" in given[name]["remedy"]


@case({"longer": ("slow_replies", {"stats/rtt_max_us": 4000000}),
       "detect": ("raised_katt", SLOW | {"kato_ms": 1000, "katt_ms": 10000}),
       "lower": ("ctrl_loss_tmo", {"kato_ms": 30000, "katt_ms": 30000, "wait_ms": 90200}),
       "turned_on": ("unproven", UNPROVEN | {"kato_ms": 0, "katt_ms": 0})}, (HOST,))
def another_kato_is_said_to_undo_a_probe(scratch, row):
    kind, files = row
    tree = Tree(scratch)
    tree.controller("nvme0", files, ctrl_loss_tmo=80)
    tree.controller("nvme1", files | {"quiesce_min_ms": 200}, ctrl_loss_tmo=80)
    tree.controller("nvme2", files, ctrl_loss_tmo=80, model="SPDK bdev Controller")
    equal(["data can be lost until the controller is probed again" in each["cost"]
           for each in remedies_with("kato_ms", tree, kind).values()], [False, True, True])


@case({"self_check": ("unprotected", {"self_check": "completions_unseen"}, True),
       "unproven": ("unproven", UNPROVEN, True),
       "query": ("cannot_query", {"target_query": 1}, False),
       "unproven_query": ("cannot_query", UNPROVEN | {"target_query": 1}, True),
       "delete": ("repeated_losses", {"stats/timeouts": 20}, False),
       "unproven_delete": ("repeated_losses", UNPROVEN | {"stats/timeouts": 20}, True)}, (HOST,))
def writes_are_stopped_before_an_unprotected_loss(scratch, row):
    kind, files, risky = row
    tree = Tree(scratch)
    tree.controller("nvme0", files)
    given = remedies_with("_controller", tree, kind)["nvme0"]
    equal((given["remedy"].startswith("stop all writes"), "data can be lost" in given["cost"]),
          (risky, risky))


@case(kernels=(HOST,))
def discovery_controller_is_judged_by_its_kato(scratch):
    tree = Tree(scratch)
    tree.controller("nvme0", SLOW | {"kato_ms": 5000, "katt_ms": 120000, "quiesce_min_ms": 9000,
                                     "stats/lateness_max_us": 1000000}, cntrltype="discovery")
    equal(tree.hazards("raised_katt"), [])
    for kind in ("slow_replies", "late_host"):
        [hazard] = tree.hazards(kind)
        assert hazard["figures"]["period_us"] == 1250000 and "data" not in hazard["cost"], hazard
