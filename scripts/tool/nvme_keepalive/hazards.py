# SPDX-License-Identifier: GPL-2.0
"""What can go wrong with a host as it is set up, and what to do about it."""

from __future__ import annotations

from typing import Any, Iterator, NamedTuple

from . import disks
from .controllers import Controller, longest_wait_ms, quiesce_ms, timeout_ms
from .output import seconds
from .sysfs import BLOCK, CLASS, read_if_there

NOTABLE_RAISE_MS = 1000
PROLONG_LIMIT_MS = 90000
DISCOVERY_NQN = "nqn.2014-08.org.nvmexpress.discovery"
SHORTEN = "shorten the wait with a lower kato_ms or quiesce time"


class Hazard(NamedTuple):
    kind: str
    problem: str
    remedy: str
    figures: dict[str, Any] = {}
    endangers_data: bool = False


def unprotected(reason: str, remedy: str) -> Hazard:
    return Hazard("unprotected", f"not protected: {reason}", remedy, endangers_data=True)


def pick(ctrl: Controller, *names: str) -> dict[str, Any]:
    return {name: ctrl[name] for name in names}


def is_discovery(name: str) -> bool:
    """Before NVMe 1.4 a controller has no type."""
    return (read_if_there(f"{CLASS}/{name}/cntrltype") == "discovery" or
            read_if_there(f"{CLASS}/{name}/subsysnqn") == DISCOVERY_NQN)


def of_the_timer(ctrl: Controller) -> Iterator[Hazard]:
    kato, katt, stats = ctrl["kato_ms"], ctrl["katt_ms"], ctrl["stats"]
    if kato and timeout_ms(ctrl) > kato + NOTABLE_RAISE_MS:
        yield Hazard("raised_katt",
                     f"KATO {seconds(kato)} has become KATT {seconds(katt)}, so a dead path can go "
                     f"unnoticed for {seconds(katt * 3 // 2)}",
                     "write kato to detect; waits still go by KATT",
                     pick(ctrl, "kato_ms", "katt_ms"))
    if ctrl["state"] == "failing":
        yield Hazard("failing",
                     f"Keep Alives keep failing ({stats['failed']} so far), so the controller "
                     "may time out",
                     "see dmesg for the status, and the controller's error log",
                     pick(stats, "failed", "sent"))
    period_us = 1000 * timeout_ms(ctrl) // (4 if ctrl["active_mode"] == "traffic" else 2)
    for kind, name, what in (("slow_replies", "rtt_max_us", "a Keep Alive has taken"),
                             ("late_host", "lateness_max_us", "the host has sent one late by")):
        if period_us and stats[name] >= period_us // 2:
            yield Hazard(kind,
                         f"{what} {seconds(stats[name] // 1000)}, against a send period of "
                         f"{seconds(period_us // 1000)}",
                         "raise kato_ms, then write 1 to stats/clear",
                         {name: stats[name], "period_us": period_us})


def of_the_proof(ctrl: Controller) -> Iterator[Hazard]:
    wait = seconds(ctrl["wait_ms"])
    live = read_if_there(f"{CLASS}/{ctrl['name']}/state") == "live"
    if not live:
        yield Hazard("not_live", "it is not connected, so its next wait cannot be judged",
                     "check again when the path is back")
    elif "unproven" in ctrl["recovery_methods"]:
        remedy = ("dmesg says what is unconfirmed; nvme-keepalive probe measures it"
                  if ctrl["katt_ms"] else "its timer is off: write a timeout to kato_ms")
        yield Hazard("unproven", f"the wait of {wait} is a guess, and may be too short", remedy,
                     pick(ctrl, "wait_ms", "kato_ms", "katt_ms"), endangers_data=True)
    elif not ctrl["cqt_ms"]:
        yield Hazard("no_cqt",
                     f"the controller reports no CQT, so it is assumed to stop within "
                     f"{seconds(quiesce_ms(ctrl))}",
                     "set quiesce_fallback_ms to the time that the array's maker guarantees",
                     {"quiesce_ms": quiesce_ms(ctrl)}, endangers_data=not quiesce_ms(ctrl))
    if live and ctrl["target_query"] and "gone" not in ctrl["recovery_methods"]:
        yield Hazard("cannot_query", f"target_query is 1, but a loss would still wait {wait}",
                     "dmesg says why the target cannot be queried" if ctrl["recovery"] == "auto"
                     else "write auto to recovery", pick(ctrl, "wait_ms"))
    if count := ctrl["stats"]["recoveries_unproven"]:
        yield Hazard("unproven_release", f"{count} wait(s) have ended on a guess",
                     "check the data that was being written, then write 1 to stats/clear",
                     {"recoveries_unproven": count})


class Host:
    """What is the same for many controllers is read once."""

    def __init__(self) -> None:
        self.hung_task_s = int(read_if_there("/proc/sys/kernel/hung_task_timeout_secs") or 0)
        self.hung_task_panics = read_if_there("/proc/sys/kernel/hung_task_panic") not in (None, "0")
        self.swap = disks.swap_areas()
        self.stacks: dict[str, list[Hazard]] = {}

    def of_the_wait(self, ctrl: Controller) -> Iterator[Hazard]:
        wait_ms = longest_wait_ms(ctrl)
        shorten = SHORTEN + (", or lower proof_delay_ms" if ctrl["proof_delay_ms"] else "")
        for name, outcome in (("fast_io_fail_tmo", "a lost write fails only when the wait is over"),
                              ("ctrl_loss_tmo", "the controller can be removed during the wait, "
                                                "and with the last path a held write fails")):
            limit = read_if_there(f"{CLASS}/{ctrl['name']}/{name}") or ""
            if limit.isdigit() and wait_ms > 1000 * int(limit):
                yield Hazard(name,
                             f"the wait of {seconds(wait_ms)} is longer than {name}, {limit} s: "
                             f"{outcome}",
                             f"raise {name} to {-(-wait_ms // 1000)}, or {shorten}",
                             {"wait_ms": wait_ms, name: int(limit)})
        stall_ms = ctrl["io_timeout_ms"] + wait_ms
        # Only a write that is stuck below the target waits that long, and deserves a report.
        if self.hung_task_panics and "gone" in ctrl["recovery_methods"]:
            stall_ms += PROLONG_LIMIT_MS
        if self.hung_task_s and stall_ms > 1000 * self.hung_task_s:
            yield Hazard("hung_task",
                         f"with the wait of {seconds(wait_ms)} a write can stall for "
                         f"{seconds(stall_ms)}, and after {self.hung_task_s} s the kernel " +
                         ("panics; a reboot does not wait" if self.hung_task_panics else
                          "reports a hung task"),
                         f"raise kernel.hung_task_timeout_secs above {-(-stall_ms // 1000)}, "
                         f"or {shorten}",
                         {"wait_ms": wait_ms, "worst_stall_ms": stall_ms,
                          "hung_task_timeout_secs": self.hung_task_s},
                         endangers_data=self.hung_task_panics)

    def of_a_device(self, device: str) -> Iterator[Hazard]:
        if self.swap and (area := self.swap.get(disks.number(f"{BLOCK}/{device}") or 0)):
            yield Hazard("swap", f"swap on {ascii(area)}: memory whose page-out is lost stays "
                                 "in use until the wait is over",
                         "move swap to a local disk", {"swap": area})
        for array in disks.failfast_arrays(device):
            yield Hazard("md_failfast",
                         f"{device} is a failfast leg of {array}, which hears of a lost write "
                         "only when the wait is over",
                         "set fast_io_fail_tmo, and give the array this partition or namespace "
                         "to itself", {"array": array, "leg": device})
        if device.startswith("dm-") and disks.is_dm_multipath(device):
            yield Hazard("dm_multipath",
                         f"dm-multipath device {device}: its lost writes keep their tags, and "
                         "delay a delete, until the wait is over",
                         "use native multipath, with nvme_core.multipath=Y", {"map": device})

    def of_the_disks(self, ctrl: Controller) -> Iterator[Hazard]:
        for disk in disks.disks_of(ctrl["name"]):
            if disk not in self.stacks:
                self.stacks[disk] = [hazard for device in dict.fromkeys(disks.stack(disk))
                                     for hazard in self.of_a_device(device)]
            for hazard in self.stacks[disk]:
                yield hazard._replace(problem=f"{hazard.problem} ({seconds(ctrl['wait_ms'])})",
                                      figures=hazard.figures | pick(ctrl, "wait_ms"))

    def hazards(self, ctrl: Controller) -> Iterator[Hazard]:
        if ctrl["enable"]:
            yield from of_the_timer(ctrl)
        if is_discovery(ctrl["name"]):
            return
        if not ctrl["enable"]:
            yield unprotected("enable is 0", "write 1 to enable")
        elif ctrl["recovery"] == "off":
            yield unprotected("recovery is off", "write auto to recovery")
        elif ctrl["recovery_methods"]:
            yield from of_the_proof(ctrl)
            yield from self.of_the_wait(ctrl)
            yield from self.of_the_disks(ctrl)
