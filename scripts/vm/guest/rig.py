# SPDX-License-Identifier: GPL-2.0
"""What one case works with: target, relay and host, all taken down afterwards."""

import subprocess
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from . import host, relay
from .host import Ctrl, Disk
from .kernel import config, is_debug_kernel, need_unloadable
from .loop import Loop
from .system import KernelLog, Skip, read, run, sleep, wait_for, write
from .target import CONFIGFS, MEDIUM, TCP_ADDRESS, Target

NVME_PARAMETERS = "/sys/module/nvme_core/parameters"
HOST_MODULES = ["nvme_loop", "nvme_fcloop", "nvme_fc", "nvme_rdma", "nvme_tcp", "nvme",
                "nvme_fabrics", "nvmet_fc", "nvmet_rdma", "nvmet_tcp", "nvmet", "nvme_core"]


def load_nvme(*parameters: str) -> None:
    run("modprobe", "nvme_core", *parameters)
    run("modprobe", "-a", "nvme_tcp", "nvmet_tcp")


def reload_nvme(*parameters: str) -> None:
    present = [line.split()[0] for line in read("/proc/modules").splitlines()]
    run("rmmod", *(name for name in HOST_MODULES if name in present))
    load_nvme(*parameters)


def need_multipath_switch() -> None:
    need_unloadable("NVME_CORE")
    if not Path(NVME_PARAMETERS, "multipath").exists():
        raise Skip("this kernel cannot turn native multipath off")


class Rig:
    def __init__(self, options: dict[str, Any]) -> None:
        self.options = options
        self.undo = ExitStack()
        self.before_delete = ExitStack()
        self.log = KernelLog()
        self.loop = Loop()
        self.target = Target(self.undo)
        self.medium = Disk(MEDIUM)
        self.paths: list[relay.Path] = []
        self.processes: list["subprocess.Popen[str]"] = []
        self.figures: list[tuple[str, Any]] = []
        self.serving = False
        self.left_running = False   # for the reboot that ends the guest
        # KASAN and lockdep make everything slower. No lower bound is ever relaxed.
        self.slack = 10 if is_debug_kernel() else 1

    def figure(self, name: str, value: Any) -> None:
        """Reports a measurement, as anything that JSON can hold."""
        self.figures.append((name, value))

    def serve(self, key: str = "", device: str = MEDIUM) -> None:
        if not self.serving:
            self.target.subsystem(device=device, key=key)
            self.tcp_port = self.target.tcp_port()
        self.serving = True

    def path(self, address: str = TCP_ADDRESS[0], **identify: int) -> relay.Path:
        self.serve()
        path = relay.Path(self.loop, TCP_ADDRESS, address)
        path.identify = identify
        self.paths.append(path)
        return path

    def path_with_own_port(self) -> tuple[relay.Path, Path]:
        """Also returns the file that sets its ANA state."""
        self.serve()
        address = TCP_ADDRESS[0], TCP_ADDRESS[1] + self.target.ports
        port = self.target.tcp_port(address)
        self.paths.append(relay.Path(self.loop, address))
        return self.paths[-1], port / "ana_groups/1/ana_state"

    def restart_target(self) -> None:
        """It forgets its controllers, and whatever was on its way to them."""
        with self.loop.lock:
            for path in self.paths:
                for association in path.associations:
                    association.cut()
            # With the relay stopped, or a Connect could find no subsystem and give up for good.
            for link in list(CONFIGFS.glob("ports/*/subsystems/*")):
                link.unlink()
                link.symlink_to(CONFIGFS / "subsystems" / link.name)

    def connect(self, path: relay.Path | None, kato: int, *flags: str, **options: Any) -> Ctrl:
        """Through a path, or straight to the target. Returns once it has gone quiet."""
        self.serve()
        ctrl = host.connect("duplicate_connect", *flags, transport="tcp",
                            traddr=path.address if path else TCP_ADDRESS[0],
                            trsvcid=path.port if path else TCP_ADDRESS[1],
                            keep_alive_tmo=kato, **options)
        sleep(0.02 * self.slack)
        return ctrl

    def set(self, file: str | Path, value: object) -> None:
        self.undo.callback(write, file, read(file))
        write(file, value)

    def set_io_timeout(self, seconds: int) -> None:
        self.set(f"{NVME_PARAMETERS}/io_timeout", seconds)

    def without_native_multipath(self) -> None:
        need_multipath_switch()
        self.undo.callback(reload_nvme)
        reload_nvme("multipath=N")

    def without_preempted_sends(self) -> None:
        """A submitter that is preempted as it sends can stall the stock driver for 0.1 s.

        Under dm-multipath it can also make the next one sleep under RCU. With this
        setting, only NVMe/TCP's own workers send.
        """
        setting = Path("/sys/module/nvme_tcp/parameters/wq_unbound")
        if "PREEMPT" in config() and setting.exists():
            self.set(setting, "Y")

    def start(self, *command: object) -> "subprocess.Popen[str]":
        process = subprocess.Popen([str(word) for word in command], text=True,
                                   stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        self.processes.append(process)
        return process

    def fio(self, disk: Disk, *options: str) -> "subprocess.Popen[str]":
        return self.start("fio", "--name=load", f"--filename={disk.device}", "--direct=1",
                          "--thread", "--bs=4k", "--size=8m", "--minimal", "--eta=never",
                          "--disk_util=0", "--clocksource=clock_gettime", *options)

    def delete_controllers(self) -> None:
        def fabrics() -> list[Ctrl]:
            return [ctrl for ctrl in host.controllers()
                    if (ctrl.folder / "delete_controller").exists()]

        for ctrl in fabrics():
            with suppress(OSError):
                ctrl.delete()
        wait_for(lambda: not any((ctrl.folder / "hostnqn").exists()
                                 for ctrl in host.controllers()), 120)

    def close(self) -> None:
        if self.left_running:
            return
        for process in self.processes:
            process.kill()
        with self.undo:
            try:
                self.loop.stop()
            finally:
                self.before_delete.close()
                # Stock Linux 6.1 leaves a timer in freed memory if a delete meets a reconnect.
                sleep(0 if host.loaded() else 0.1)
                self.delete_controllers()
                for process in self.processes:
                    process.communicate()
                if host.loaded():
                    host.unload()
