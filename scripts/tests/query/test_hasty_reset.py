# SPDX-License-Identifier: GPL-2.0
"""A controller that confirms a reset while a write is still stuck below it."""

from guest.cases import case
from guest.stale_write import DelayedWrite, serve_with_a_slow_way

from ..lib.checks import equal
from ..lib.setups import connect_paths

STUCK = 2


@case({"without_it": (0, b"A"), "with_it": (3000, b"B")}, ("6.12",))
def proof_delay_outlasts_a_hasty_reset(rig, row):
    delay_ms, expected = row
    serve_with_a_slow_way(rig, STUCK)
    ctrl = connect_paths(rig, 2)[0]
    ctrl["proof_delay_ms"] = delay_ms
    lost = DelayedWrite(rig, ctrl.disk(), rig.paths[0], STUCK)
    ctrl.reset()
    equal((lost.land(), ctrl["last_recovery"]), (expected, "confirmed"))
