# SPDX-License-Identifier: GPL-2.0
"""The kernel's own NVMe target, with a RAM disk behind it."""

import os
from contextlib import ExitStack
from pathlib import Path

from .kernel import need_module
from .system import run, write

CONFIGFS = Path("/sys/kernel/config/nvmet")
NQN = "nqn.2026-12.invalid.nvme-keepalive:disk"
DISCOVERY_NQN = "nqn.2014-08.org.nvmexpress.discovery"
HOST_NQN = "nqn.2026-12.invalid.nvme-keepalive:host"
HOST_ID = "5d1c1bd0-6c53-4a0e-9d55-000000000001"
MEDIUM = "/dev/ram0"
TCP_ADDRESS = ("127.0.0.1", 4420)
# What the target logs for each question of target_query
TARGET_LOG_LINE = "nvmet: (invalid queue id|could not find controller)"


def namespace_folder(nsid: int, nqn: str = NQN) -> Path:
    return CONFIGFS / "subsystems" / nqn / f"namespaces/{nsid}"


class Target:
    """Everything made here is undone, in reverse, by the stack."""

    def __init__(self, undo: ExitStack) -> None:
        self.undo = undo
        self.ports = 0

    def _make(self, folder: Path, **attributes: object) -> Path:
        folder.mkdir()
        self.undo.callback(folder.rmdir)
        for name, value in attributes.items():
            write(folder / name, value)
        return folder

    def _link(self, link: Path, to: Path) -> None:
        link.symlink_to(to)
        self.undo.callback(link.unlink)

    def subsystem(self, nqn: str = NQN, device: str | None = MEDIUM, key: str = "") -> None:
        folder = self._make(CONFIGFS / "subsystems" / nqn, attr_allow_any_host=int(not key))
        if device:
            self.namespace(1, device, nqn)
        if key:
            host = self._make(CONFIGFS / "hosts" / HOST_NQN, dhchap_key=key)
            self._link(folder / "allowed_hosts" / HOST_NQN, host)

    def namespace(self, nsid: int, device: str, nqn: str = NQN) -> Path:
        return self._make(namespace_folder(nsid, nqn), device_path=device, enable=1)

    def port(self, nqn: str = NQN, **address: object) -> Path:
        self.ports += 1
        folder = self._make(CONFIGFS / "ports" / str(self.ports),
                            **{f"addr_{name}": value for name, value in address.items()})
        self.export(folder, nqn)
        return folder

    def export(self, port: Path, nqn: str) -> None:
        self._link(port / "subsystems" / nqn, CONFIGFS / "subsystems" / nqn)

    def tcp_port(self, address: tuple[str, int] = TCP_ADDRESS) -> Path:
        return self.port(trtype="tcp", adrfam="ipv4", traddr=address[0], trsvcid=address[1])

    def device_mapper(self, name: str, table: str) -> str:
        need_module("dm-mod")
        run("dmsetup", "create", "--noudevsync", name, "--table", table)
        self.undo.callback(run, "dmsetup", "remove", "--noudevsync", "--retry", name)
        device = "/dev/dm-" + run("dmsetup", "info", "-c", "--noheadings", "-o", "minor",
                                  name).strip()
        assert os.path.exists(device)
        return device
