# SPDX-License-Identifier: GPL-2.0
"""The suites under kunit/, with the checkers of the debug kernel."""

import functools
import re
from pathlib import Path

from guest.cases import case
from guest.kernel import need_module, need_option
from guest.system import read, run

from ..lib.checks import equal

SUITES = [f"nvme_keepalive_{name}" for name in
          ("aen_config", "assoc_state", "backoff", "ccr", "katt", "model", "query_pdu",
           "query_rules", "retry_class", "send_timer", "wait", "wire_format")]


@functools.cache
def results():
    """The KTAP of each suite."""
    run("insmod", "/nvme_keepalive_kunit.ko")
    try:
        return {suite.name: read(suite / "results")
                for suite in Path("/sys/kernel/debug/kunit").iterdir()}
    finally:
        run("rmmod", "nvme_keepalive_kunit")


@case(SUITES, kernels=("debug",))
def kunit_suite(rig, suite):
    need_option("KUNIT_DEBUGFS")
    need_module("kunit")
    equal(sorted(results()), SUITES)
    ktap = results()[suite]
    assert re.search(rf"^ok \d+ {suite}$", ktap, re.MULTILINE) and "not ok" not in ktap, ktap
    passed, total = re.search(r"# Totals: pass:(\d+) .* total:(\d+)", ktap).groups()
    equal(passed, total)
    rig.figure("rows", int(passed))
    if walked := re.findall(r"(\d+) states", ktap):
        rig.figure("states walked", walked)
