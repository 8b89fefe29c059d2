# SPDX-License-Identifier: GPL-2.0
"""Computes the values of settings that would end a hazard, and what each change would cost."""

from __future__ import annotations

from typing import Iterator

from .advice import FOLDER, Remedy, steps, write
from .controllers import Controller, checks_per_timeout, is_live, longest_wait_ms, timeout_ms
from .output import seconds
from .suggestions import SPDK_MODEL
from .sysfs import CLASS, read_if_there

SPDK_KATO_STEP_MS = 10000
LEAST_QUIESCE_MS = 1000
LIMIT_COSTS = {"fast_io_fail_tmo": "with no path, I/O fails after {}",
               "ctrl_loss_tmo": "a dead controller is removed, and I/O that has no other path "
                                "fails, after {}"}


def whole_seconds(ms: int) -> int:
    return -(-ms // 1000)


def wait_factor(ctrl: Controller) -> int:
    """Return how many times KATT counts in a timed wait."""
    return 3 if ctrl["tbkas"] else 2


def least_timeout_ms(ctrl: Controller) -> int:
    """Return the shortest timeout whose send period is over twice the longest delay seen.

    The result is a whole number of seconds.
    """
    worst_us = max(ctrl["stats"]["rtt_max_us"], ctrl["stats"]["lateness_max_us"])
    return int(2 * checks_per_timeout(ctrl) * worst_us // 1000000 + 1) * 1000


def looks_like_spdk(ctrl: Controller) -> bool:
    return read_if_there(f"{CLASS}/{ctrl['name']}/model") == SPDK_MODEL


def undoes_a_probe(ctrl: Controller) -> str:
    """Return the warning to append to the cost of a new KATO, or "" if none is needed.

    A new KATO voids a probe's result, because a timer's lateness can depend on KATT, as SPDK's
    does.
    """
    if ctrl["discovery"] or not (ctrl["quiesce_min_ms"] or looks_like_spdk(ctrl)):
        return ""
    return ("; a probe's result holds for one KATT only, so data can be lost until the controller "
            "is probed again")


def longer_timeout(ctrl: Controller) -> Iterator[Remedy]:
    if not is_live(ctrl):
        return
    kato_ms = least_timeout_ms(ctrl)
    cost = (f"a dead path can go unnoticed for {seconds(kato_ms * 3 // 2)} instead of "
            f"{seconds(timeout_ms(ctrl) * 3 // 2)}")
    if not ctrl["discovery"] and kato_ms > ctrl["katt_ms"]:
        wait_ms = longest_wait_ms(ctrl) + wait_factor(ctrl) * (kato_ms - ctrl["katt_ms"])
        cost += f", and the wait grows from {seconds(longest_wait_ms(ctrl))} to {seconds(wait_ms)}"
    yield Remedy(write(kato_ms, "kato_ms"), cost + undoes_a_probe(ctrl))


def detect_by_kato(ctrl: Controller) -> Remedy:
    """Return the remedy detect=kato, with a higher KATO if the delays seen so far need one."""
    delayed = least_timeout_ms(ctrl) > 1000 * whole_seconds(ctrl["kato_ms"]) and is_live(ctrl)
    kato_ms = min(least_timeout_ms(ctrl), ctrl["katt_ms"]) if delayed else ctrl["kato_ms"]
    pause_ms = timeout_ms(ctrl | {"detect": "kato", "kato_ms": kato_ms})
    cost = (f"a pause of the target of more than {seconds(pause_ms)} then takes the path down, "
            f"and a write in flight stalls for {seconds(longest_wait_ms(ctrl))} more, "
            "because waits still go by KATT" + undoes_a_probe(ctrl) * delayed)
    return Remedy(steps(*[write(kato_ms, "kato_ms")] * delayed, write("kato", "detect")), cost)


def limit_above_the_wait(ctrl: Controller, name: str) -> Remedy:
    """Return the remedy that raises fast_io_fail_tmo or ctrl_loss_tmo to cover the wait."""
    limit = whole_seconds(longest_wait_ms(ctrl))
    return Remedy(write(limit, f"{FOLDER}/{name}"), LIMIT_COSTS[name].format(seconds(1000 * limit)))


def lower_kato(ctrl: Controller, excess_ms: int) -> Iterator[Remedy]:
    """Yield a lower KATO that takes excess_ms off the wait, if the delays seen allow it.

    Yield nothing if KATT differs from KATO. Waits go by KATT, and such a controller is known to
    raise the KATO that it is asked for.
    """
    step_ms = SPDK_KATO_STEP_MS if looks_like_spdk(ctrl) else 1000
    kato_ms = (ctrl["katt_ms"] + -excess_ms // wait_factor(ctrl)) // step_ms * step_ms
    if ctrl["katt_ms"] == ctrl["kato_ms"] and kato_ms >= least_timeout_ms(ctrl):
        yield Remedy(write(kato_ms, "kato_ms"),
                     f"a pause of {seconds(kato_ms // 2)} on the path can then cause a timeout, "
                     f"instead of {seconds(ctrl['katt_ms'] // 2)}; a controller with a higher "
                     "minimum raises the value again" + undoes_a_probe(ctrl))


def shorter_waits(ctrl: Controller, excess_ms: int) -> Iterator[Remedy]:
    """Yield a remedy for each setting that alone can take excess_ms off the wait, safest first."""
    if is_live(ctrl) and "unproven" not in ctrl["recovery_methods"]:
        yield from lower_kato(ctrl, excess_ms)
        fallback_ms = ctrl["quiesce_fallback_ms"] - excess_ms
        if not ctrl["cqt_ms"] and fallback_ms >= max(ctrl["quiesce_min_ms"], LEAST_QUIESCE_MS):
            yield Remedy(write(fallback_ms, "quiesce_fallback_ms"),
                         "data can be lost unless the controller stops within "
                         f"{seconds(fallback_ms)} of its timeout")
    if (delay_ms := ctrl["proof_delay_ms"] - excess_ms) >= 0:
        yield Remedy(write(delay_ms, "proof_delay_ms"),
                     f"data can be lost if a write lands more than {seconds(delay_ms)} after the "
                     "proof that its controller has stopped")
