# SPDX-License-Identifier: GPL-2.0
"""Suggests settings that shorten a wait, but whose safety only the administrator can judge."""

from __future__ import annotations

import re
from typing import Iterator, NamedTuple

from .controllers import Controller
from .sysfs import CLASS, read_if_there

LINUX_MODEL, SPDK_MODEL = "Linux", "SPDK bdev Controller"
FIRST_SAFE_SPDK = 24, 5
# A udev rule is offered only for an NQN of these characters. Another character could end the rule's
# string, or make a pattern that matches other subsystems.
PLAIN_NQN = re.compile(r"[A-Za-z0-9.:_@/+=-]+")
ASSERTION = ("one machine serves this subsystem on all its addresses, also after a failover, and "
             "it is not a passthru subsystem. If that is false, data can be lost. If the target "
             "has a remote back end, also set proof_delay_ms")


class Suggestion(NamedTuple):
    kind: str
    reason: str
    assertion: str
    udev_rule: str | None


def target_software(name: str) -> str | None:
    """Name the target's software if it supports target queries, or else return None.

    Linux's target and SPDK are recognised by their default model numbers, which can be changed.
    """
    model = read_if_there(f"{CLASS}/{name}/model")
    revision = read_if_there(f"{CLASS}/{name}/firmware_rev") or ""
    release = re.match(r"([0-9]{2})\.(0[1-9]|1[0-2])(?![0-9])", revision)
    if model == LINUX_MODEL and not release:
        return "Linux's own"
    if model == SPDK_MODEL and release and (int(release[1]), int(release[2])) >= FIRST_SAFE_SPDK:
        return f"SPDK {release[0]}"
    return None


def udev_rule(nqn: str) -> str | None:
    if not PLAIN_NQN.fullmatch(nqn):
        return None
    return ('SUBSYSTEM=="nvme", ENV{NVME_KEEPALIVE}=="ready", ATTR{transport}=="tcp", '
            f'ATTR{{subsysnqn}}=="{nqn}", ATTR{{keepalive/target_query}}="1"')


def suggestions(ctrl: Controller) -> Iterator[Suggestion]:
    name = ctrl["name"]
    if (ctrl["target_query"] == 0 and ctrl["transport"] == "tcp" and ctrl["recovery"] == "auto" and
            not ctrl["discovery"] and not read_if_there(f"{CLASS}/{name}/tls_key") and
            (software := target_software(name))):
        yield Suggestion("target_query",
                         f"the target looks like {software}, which can be asked whether a lost "
                         "controller is gone, so that a wait takes milliseconds",
                         ASSERTION, udev_rule(ctrl["subsysnqn"]))
