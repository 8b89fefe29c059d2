# SPDX-License-Identifier: GPL-2.0
"""Finds the hazards that apply to a controller. Each of_*() function yields one group of them."""

from __future__ import annotations

from typing import Iterator

from .advice import FREE, Hazard, Remedy, and_clear, and_reset, pick, run, steps, write
from .controllers import (Controller, Finding, is_live, longest_wait_ms, period_us,
                          quiesce_is_known, quiesce_ms, switched_off, timeout_ms)
from .layers import Layers
from .limits import HungTasks, of_reconnecting
from .losses import of_the_path
from .output import seconds
from .sysfs import LOAD_IT, MODULE, NOT_LOADED
from .tuning import detect_by_kato, least_timeout_ms, longer_timeout, undoes_a_probe
from .versions import Versions

NOTABLE_RAISE_MS = 1000
DEFAULT_KATO_MS = 5000
SWITCH_ON = {"enable": 1, "recovery": "auto"}
RELOAD = run(f"sudo rmmod nvme-keepalive && {LOAD_IT}")
RELOAD_COST = ("no controller is protected between the two commands, and settings that no udev "
               "rule or module option makes are lost")
STALL_COST = "a write in flight on a lost path then stalls for the wait, {}"


def unprotected(reason: str, remedy: Remedy) -> Hazard:
    return Hazard("unprotected", f"not protected: {reason}", [remedy], endangers_data=True)


def not_loaded() -> Hazard:
    return unprotected(NOT_LOADED, Remedy(run(LOAD_IT), STALL_COST.format("25 s at the defaults")))


def not_working(finding: Finding) -> Hazard:
    """Return the hazard of a controller that the module should protect, but does not."""
    cause = "remove the cause that dmesg names"
    if not MODULE.exists():
        return not_loaded()
    return unprotected(finding.problem, and_reset(finding.ctrl, cause) if finding.ctrl else
                       Remedy(steps(cause, RELOAD), RELOAD_COST))


def of_the_versions(versions: Versions) -> Iterator[Hazard]:
    if problem := versions.mismatch():
        yield Hazard("version_mismatch", problem,
                     [Remedy(steps(f"see that version {versions.tool_version} of the module is "
                                   "installed", RELOAD), RELOAD_COST),
                      Remedy(f"use version {versions.module_version} of the tool", FREE)],
                     versions._asdict())


def of_the_switches(ctrl: Controller) -> Iterator[Hazard]:
    """Yield a hazard if the enable or recovery setting has turned protection off."""
    if names := switched_off(ctrl):
        yield unprotected(" and ".join(f"{name} is {ctrl[name]}" for name in names),
                          Remedy(steps(*(write(SWITCH_ON[name], name) for name in names)),
                                 STALL_COST.format(seconds(longest_wait_ms(ctrl)))))


def of_the_timer(ctrl: Controller) -> Iterator[Hazard]:
    """Yield the hazards of keep-alive itself: a raised KATT, and failing or slow Keep Alives."""
    kato, katt, stats = ctrl["kato_ms"], ctrl["katt_ms"], ctrl["stats"]
    if kato and timeout_ms(ctrl) > kato + NOTABLE_RAISE_MS:
        yield Hazard("raised_katt",
                     f"KATO {seconds(kato)} has become KATT {seconds(katt)}, so a dead path can go "
                     f"unnoticed for {seconds(katt * 3 // 2)}",
                     [detect_by_kato(ctrl)], pick(ctrl, "kato_ms", "katt_ms"))
    if ctrl["state"] == "failing":
        yield Hazard("failing",
                     f"Keep Alives keep failing ({stats['failed']} so far), so the controller "
                     "may time out",
                     [Remedy("correct the fault on the target; dmesg has the status, and the "
                             "controller's error log may say more", FREE)],
                     pick(stats, "failed", "sent"))
    period = period_us(ctrl)
    for kind, name, what, where in (
            ("slow_replies", "rtt_max_us", "a Keep Alive has taken", "the path or the target"),
            ("late_host", "lateness_max_us", "the host has sent a Keep Alive late by",
             "this host's CPUs")):
        if period and stats[name] >= period // 2:
            yield Hazard(kind,
                         f"{what} {seconds(stats[name] // 1000)}, against a send period of "
                         f"{seconds(period // 1000)}",
                         [*longer_timeout(ctrl), and_clear(f"remove what delays {where}")],
                         {name: stats[name], "period_us": period})


def unproven(ctrl: Controller) -> Hazard:
    if ctrl["katt_ms"]:
        reason = "dmesg says what is unconfirmed, and nvme-keepalive probe measures the timer"
        remedy = and_reset(ctrl, "correct on the target what is unconfirmed")
    else:
        reason, kato_ms = "the controller's timer is off", max(DEFAULT_KATO_MS,
                                                               least_timeout_ms(ctrl))
        remedy = Remedy(write(kato_ms, "kato_ms"),
                        f"a pause of {seconds(kato_ms // 2)} on the path can then cause a timeout, "
                        "and the wait goes by the new KATT" + undoes_a_probe(ctrl))
    return Hazard("unproven",
                  f"the wait of {seconds(ctrl['wait_ms'])} is a guess, and may be too short: "
                  f"{reason}", [remedy], pick(ctrl, "wait_ms", "kato_ms", "katt_ms"),
                  endangers_data=True)


def of_the_estimate(ctrl: Controller) -> Iterator[Hazard]:
    """Yield a hazard if the quiesce time is only an estimate."""
    if quiesce_is_known(ctrl):
        return
    # Never advise lowering quiesce_min_ms: its present value may be there to cover a late timer.
    floor = (f"raise quiesce_min_ms to MS if that is more than {least}"
             if (least := ctrl["quiesce_min_ms"]) else write("MS", "quiesce_min_ms"))
    yield Hazard("no_cqt",
                 "the controller reports no CQT, so it is assumed to stop within "
                 f"{seconds(quiesce_ms(ctrl))}",
                 [Remedy(steps("ask the array's maker within how many MS it stops",
                               write("MS", "quiesce_fallback_ms"), floor,
                               "probe it again with nvme-keepalive probe and follow its remedy"),
                         f"each timed wait lasts {seconds(ctrl['wait_ms'] - quiesce_ms(ctrl))} "
                         "plus quiesce_min_ms, and the probe takes the path down; data can be lost "
                         "with too short a time, or with a late timer until it is probed")],
                 {"quiesce_ms": quiesce_ms(ctrl)}, endangers_data=not quiesce_ms(ctrl))


def cannot_query(ctrl: Controller) -> Hazard:
    wait = seconds(ctrl["wait_ms"])
    repair = (and_reset(ctrl, "remove the cause that dmesg names")
              if ctrl["recovery"] == "auto" else
              Remedy(write("auto", "recovery"),
                     "fast recovery is used too, and data can be lost unless one machine serves "
                     "the subsystem"))
    return Hazard("cannot_query", f"target_query is 1, but a loss would still wait {wait}",
                  [repair, Remedy(write(0, "target_query"), f"a loss goes on waiting {wait}")],
                  pick(ctrl, "wait_ms"))


def of_the_proof(ctrl: Controller) -> Iterator[Hazard]:
    """Yield the hazards about whether a wait is long enough, and whether target_query works."""
    live = is_live(ctrl)
    if not live:
        yield Hazard("not_live", "the controller is not connected, so its next wait cannot be "
                                 "judged",
                     [Remedy("restore the path; the controller reconnects by itself", FREE)])
    elif "unproven" in ctrl["recovery_methods"]:
        yield unproven(ctrl)
    else:
        yield from of_the_estimate(ctrl)
    if live and ctrl["target_query"] and "gone" not in ctrl["recovery_methods"]:
        yield cannot_query(ctrl)
    if count := ctrl["stats"]["recoveries_unproven"]:
        yield Hazard("unproven_release", f"{count} wait(s) have ended on a guess",
                     [and_clear("check the data that was being written")],
                     {"recoveries_unproven": count})


def holds_writes(ctrl: Controller) -> bool:
    return bool(ctrl["recovery_methods"]) and not ctrl["discovery"] and not switched_off(ctrl)


class Host:
    """Finds each controller's hazards, and reads the state that controllers share only once."""

    def __init__(self, controllers: list[Controller]) -> None:
        self.hung_tasks = HungTasks(list(filter(holds_writes, controllers)))
        self.layers = Layers()

    def hazards(self, ctrl: Controller) -> Iterator[Hazard]:
        if ctrl["enable"]:
            yield from of_the_timer(ctrl)
        if not ctrl["discovery"]:
            yield from of_the_switches(ctrl)
        if holds_writes(ctrl):
            yield from of_the_proof(ctrl)
            yield from of_the_path(ctrl)
            yield from of_reconnecting(ctrl)
            yield from self.hung_tasks.hazards(ctrl)
            yield from self.layers.hazards(ctrl)
