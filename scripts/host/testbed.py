# SPDX-License-Identifier: GPL-2.0
"""The Debian host, the target, and the two links between them."""

import re
import shutil
import time
from contextlib import contextmanager
from pathlib import Path
from typing import Iterator

from .chroot import HERE, Chroot, run
from .guests import Guest

LINKS = (1, 2)
DATA_NQN, ROOT_NQN = (f"nqn.2026-01.com.example:array{number}" for number in (1, 2))
TARGET_MODULES = ["virtio_pci", "virtio_net", "virtio_blk", "crc32_generic", "nvmet-tcp",
                  "nvmet-rdma", "rdma_rxe"]
NVMET = "/sys/kernel/config/nvmet"


def target_address(link: int) -> str:
    return f"192.0.2.{16 * link + 1}"


class Testbed:
    def __init__(self, folder: Path, package: Path, rpm: Path) -> None:
        self.folder, self.package, self.rpm = folder, package, rpm
        self.system = Chroot(folder / "root")
        self.root_image, self.data_image = folder / "root.img", folder / "data.img"
        self.guests: dict[str, Guest] = {}
        self.boot_seconds = 0.0

    @property
    def host(self) -> Guest:
        return self.guests["host"]

    @property
    def target(self) -> Guest:
        return self.guests["target"]

    def kernel(self, series: str) -> Path:
        return self.system.root / f"boot/vmlinuz-{self.system.release(series)}"

    def target_initramfs(self, series: str) -> Path:
        tree, archive = self.folder / "target", self.folder / "target.cpio"
        shutil.rmtree(tree, ignore_errors=True)
        for name in "bin", "proc", "sys", "dev", "modules":
            (tree / name).mkdir(parents=True)
        shutil.copy("/bin/busybox", tree / "bin")
        shutil.copy(HERE / "target-init.sh", tree / "init")
        shutil.copy(HERE / "files/usr/local/sbin/agent", tree / "bin")
        run("cp", "-L", "--parents", "/usr/bin/rdma",
            *re.findall(r"(/\S+) \(0x", run("ldd", "/usr/bin/rdma")), tree)
        for number, file in enumerate(self.system.module_files(series, *TARGET_MODULES)):
            run("sh", "-c", 'xz -dcf "$1" >"$2"', "-", file, tree / f"modules/{number:02}.ko")
        run("sh", "-c", 'find . | cpio --quiet -o -H newc >"$1"', "-", archive, cwd=tree)
        return archive

    def start_target(self, series: str) -> None:
        """Start a new target guest with blank disks."""
        self.stop("target")
        for image, size in (self.data_image, "256M"), (self.root_image, "3G"):
            image.unlink(missing_ok=True)
            run("truncate", "-s", size, image)
        self.guests["target"] = Guest(self.folder, "target", self.kernel(series),
                                      self.target_initramfs(series), "",
                                      [self.data_image, self.root_image], LINKS)

    def boot(self, series: str, arguments: str = "", root_on_nvme: bool = False,
             links: tuple[int, ...] = LINKS, same_disk: bool = False) -> Guest:
        """Boot the host, and return once its agent runs commands. systemd is still starting then.

        Unless same_disk is set, first restart the target and make a new image of the root.
        """
        self.stop("host")
        if not same_disk:
            self.start_target(series)
            self.system.make_image(self.root_image)
            self.target.await_console("agent ready")
            for link in LINKS if root_on_nvme else ():
                self.export(ROOT_NQN, link, True)
        self.guests["host"] = Guest(
            self.folder, "host", self.kernel(series), self.system.initramfs(series),
            f"root=LABEL=root net.ifnames=0 systemd.default_timeout_start_sec=900 {arguments}",
            [] if root_on_nvme else [self.root_image], links)
        self.host.await_console("agent ready")
        return self.host

    def await_systemd(self) -> None:
        state = self.host.attempt("until [ -S /run/systemd/private ]; do sleep 1; done; "
                                  "systemctl is-system-running --wait || systemctl --failed")[1]
        assert state == "running", state
        self.boot_seconds = time.monotonic() - self.host.started_at

    def export(self, nqn: str, port: int, exported: bool) -> None:
        link = f"{NVMET}/ports/{port}/subsystems/{nqn}"
        self.target.sh(f"ln -s {NVMET}/subsystems/{nqn} {link}" if exported else f"rm {link}")

    def stall(self, link: int) -> None:
        """Keep all that the host sends on this link in the fabric, until flow() delivers it."""
        self.target.monitor(f"object_add filter-buffer,id=stall{link},netdev=link{link},queue=tx,"
                            "interval=4000000000")

    def flow(self, link: int) -> None:
        self.target.monitor(f"object_del stall{link}")

    @contextmanager
    def without_later_packets(self, link: int) -> Iterator[None]:
        """Hold back what the host sends from now on, so that flow() delivers only older packets."""
        self.host.monitor(f"object_add filter-buffer,id=later,netdev=link{link},queue=rx,"
                          "interval=4000000000")
        yield
        self.host.monitor("object_del later")

    def medium(self, offset: int) -> str:
        """Read one byte of the data namespace from its image file, bypassing both guests."""
        with open(self.data_image, "rb") as file:
            file.seek(offset)
            return file.read(1).decode()

    def stop(self, name: str) -> None:
        if guest := self.guests.pop(name, None):
            guest.power_off()
            assert not guest.kernel_trouble(), f"{name}: {guest.kernel_trouble()}"
