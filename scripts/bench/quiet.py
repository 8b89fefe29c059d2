# SPDX-License-Identifier: GPL-2.0
"""Controllers that do nothing by themselves while something else is being measured."""

from guest import host
from guest.host import Ctrl
from guest.relay import Path
from guest.target import TCP_ADDRESS

QUIET_KATO = 3600


def connect_quietly(path: Path | None, nqn: str) -> Ctrl:
    return host.connect("duplicate_connect", transport="tcp", traddr=TCP_ADDRESS[0], nqn=nqn,
                        trsvcid=path.port if path else TCP_ADDRESS[1], keep_alive_tmo=QUIET_KATO,
                        queue_size=16, reconnect_delay=600, ctrl_loss_tmo=-1)
