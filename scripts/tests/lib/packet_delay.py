# SPDX-License-Identifier: GPL-2.0
"""Keeps the host's packets in a queueing discipline, below TCP."""

import re

from guest.kernel import need_option
from guest.system import attempt, run

SCHEDULERS = {"tbf": "NET_SCH_TBF", "netem": "NET_SCH_NETEM"}


def shape(rig, path, kind, terms):
    """Sends what the host transmits to this path through a queueing discipline of that kind."""
    need_option("NET_SCH_PRIO", "NET_CLS_U32", SCHEDULERS[kind])
    run("modprobe", "-a", "sch_prio", f"sch_{kind}", "cls_u32")
    run(*"tc qdisc add dev lo root handle 1: prio bands 4".split())
    rig.before_delete.callback(drop_queued_packets)
    run(*f"tc qdisc add dev lo parent 1:4 {kind} {terms}".split())
    run(*f"tc filter add dev lo parent 1: protocol ip u32 match ip dport {path.port} "
        "0xffff flowid 1:4".split())


def stall_in_the_host(rig, path, disk):
    """The next write stays queued, because this one uses up the shaper's burst."""
    shape(rig, path, "tbf", "rate 80bit burst 9000 limit 1000000")
    disk.write(8, b"N", 2)


def queued_packets(kind):
    shown = run(*"tc -s qdisc show dev lo".split())
    return int(re.search(rf"qdisc {kind} .*?backlog \S+ (\d+)p", shown, re.DOTALL)[1])


def drop_queued_packets():
    attempt(*"tc qdisc del dev lo root".split())
