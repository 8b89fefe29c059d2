# SPDX-License-Identifier: GPL-2.0
"""The watch command, which prints the module's uevents as they happen."""

from __future__ import annotations

import errno
import json
import re
import socket
from datetime import datetime
from typing import Iterator

from .controllers import survey
from .output import complain
from .sysfs import MODULE

NETLINK_KOBJECT_UEVENT = 15
EVENTS = {
    "attached": "attached",
    "timeout": "keep-alive timeout ({mode} mode, KATT {katt_ms} ms)",
    "loss": "association lost ({loss})",
    "wait": "holding {held} command(s) for about {wait_ms} ms",
    "released": "released {held} command(s) after {wait_ms} ms ({method}, source {source})",
    "removed": "controller removed",
}


def uevents(link: socket.socket) -> Iterator[dict[str, str]]:
    """Yield the variables of each uevent that the kernel sends. Other senders are ignored."""
    while True:
        try:
            data, (sender, _) = link.recvfrom(1 << 16)
        except OSError as error:
            if error.errno != errno.ENOBUFS:
                raise
            complain("events came too fast, and some were missed; dmesg has them")
            continue
        if sender == 0:
            yield dict(re.findall(r"\0(\w+)=([^\0]*)", data.decode(errors="replace")))


def watch(names: list[str], output_format: str) -> int:
    link = socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, NETLINK_KOBJECT_UEVENT)
    link.bind((0, 1))
    if not survey(names)[1] and names:
        return 1
    complain("watching for losses and recoveries")
    for uevent in uevents(link):
        removed = uevent["ACTION"] == "remove"
        if removed and uevent["DEVPATH"] == f"/module/{MODULE.name}":
            break
        # A removed controller has no device, so its uevents come from the module's kobject and name
        # the controller in a variable.
        name = uevent.pop("NVME_KEEPALIVE_CONTROLLER", "")
        if uevent["SUBSYSTEM"] == "nvme":
            name = uevent.get("DEVNAME", "")
        event = "removed" if removed else uevent.get("NVME_KEEPALIVE", "")
        if not name or event not in EVENTS or names and name not in names:
            continue
        fields = {key.removeprefix("NVME_KEEPALIVE_").lower():
                  int(value) if value.isdigit() else value
                  for key, value in uevent.items() if key.startswith("NVME_KEEPALIVE_")}
        time = datetime.now().astimezone().isoformat(timespec="milliseconds")
        if output_format == "json":
            print(json.dumps({"time": time, "name": name, "event": event, **fields}), flush=True)
        else:
            print(f"{time} {name}: {EVENTS[event].format_map(fields)}", flush=True)
    complain("the module has been unloaded")
    return 1
