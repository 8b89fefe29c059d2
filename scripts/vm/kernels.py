# SPDX-License-Identifier: GPL-2.0
"""A kernel to boot: one from the cache, or any that the user has built or installed."""

import re
import subprocess
import sys
from pathlib import Path

from architectures import ARM64, X86_64
from userland import output

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent / "build"))

from btf import BuildError  # noqa: E402
from images import decompress, unpack_kernel  # noqa: E402
from kernel_files import Kernel  # noqa: E402

__all__ = ["GuestKernel", "decompress"]

# No test runs without these.
REQUIRED = ["BLK_DEV_INITRD", "BINFMT_ELF", "BINFMT_SCRIPT", "PRINTK", "MODULE_UNLOAD", "KALLSYMS",
            "PROC_SYSCTL", "DEVTMPFS", "CONFIGFS_FS", "DEBUG_FS", "EVENT_TRACING", "FUTEX", "EPOLL",
            "EVENTFD", "SIGNALFD", "TIMERFD", "POSIX_TIMERS", "INOTIFY_USER", "AIO", "SYSVIPC",
            "UNIX", "INET", "BLK_DEV_RAM", "NVME_MULTIPATH", "NVME_TCP", "NVME_TARGET_TCP"]
# Some are skipped without these.
OPTIONAL = ["BLK_DEV_NVME", "NVME_RDMA", "NVME_TARGET_RDMA", "RDMA_RXE", "DUMMY",
            "NVME_TARGET_FCLOOP", "NVME_TARGET_LOOP", "NVME_HOST_AUTH", "NVME_TARGET_AUTH",
            "TLS", "NVME_TCP_TLS", "NVME_TARGET_TCP_TLS",
            "BLK_DEV_DM", "DM_MULTIPATH", "DM_DELAY", "DM_LOG_WRITES", "DM_CRYPT", "CRYPTO_NULL",
            "DM_THIN_PROVISIONING", "MD_RAID1", "BLK_DEV_LOOP",
            "BLK_DEV_NULL_BLK", "BLK_DEV_ZONED", "MQ_IOSCHED_DEADLINE", "MSDOS_PARTITION",
            "BLK_SED_OPAL", "BLK_CGROUP", "BLK_CGROUP_IOCOST", "MEMCG",
            "EXT4_FS", "XFS_FS", "SWAP", "IO_URING",
            "NET_SCH_PRIO", "NET_SCH_TBF", "NET_SCH_NETEM", "NET_CLS_U32", "IPV6", "NET_NS",
            "KPROBE_EVENTS", "FUNCTION_TRACER", "FUNCTION_GRAPH_TRACER", "HOTPLUG_CPU",
            "KUNIT", "KUNIT_DEBUGFS", "FAILSLAB", "FAULT_INJECTION_STACKTRACE_FILTER",
            "DETECT_HUNG_TASK", "SUSPEND", "PM_DEBUG"]


def release_of(kdir: Path) -> str:
    try:
        return (kdir / "include/generated/utsrelease.h").read_text().split('"')[1]
    except (OSError, IndexError):
        raise SystemExit(f"{kdir} holds neither a kernel that has been built, "
                         "nor the headers of one") from None


class GuestKernel(Kernel):
    def __init__(self, which: str) -> None:
        """By its name in kernel.sh, or by the absolute path of its build directory."""
        self.is_users = which.startswith("/")
        kdir = Path(which) if self.is_users else Path(fetch(which), "build")
        super().__init__(kdir, release_of(kdir))
        self.name = self.release if self.is_users else which
        self.architecture = ARM64 if "ARM64" in self.config else X86_64
        self.order = self.kdir / "modules.order"

    def check(self) -> None:
        if missing := self.lacks([*REQUIRED, *self.architecture.options]):
            raise SystemExit(f"the tests cannot run: kernel {self.release} lacks {missing}")
        try:
            self.image()
        except BuildError as error:
            raise SystemExit(f"the tests cannot run: {error}") from None
        if not self.order.exists() and not self.roots:
            raise SystemExit(f"the tests cannot run: the modules of kernel {self.release} "
                             "are neither built nor installed")
        if self.is_users and (missing := self.lacks(OPTIONAL)):
            print(f"note {self.name} lacks {missing}; some tests will be skipped", flush=True)

    def bootable(self) -> bytes:
        """Without firmware, QEMU cannot start a compressed arm64 kernel of every kind."""
        image = self.image().read_bytes()
        return unpack_kernel(image) if self.architecture is ARM64 else image

    def module_root(self, scratch: Path) -> Path:
        """A root for modprobe. The modules of a source tree need not have been installed."""
        if not self.order.exists():
            return self.roots[0]
        folder = scratch / "lib/modules" / self.release
        folder.mkdir(parents=True)
        built = [self.kdir / re.sub(r"\.k?o$", ".ko", name)
                 for name in self.order.read_text().split()]
        for file in [*built, *self.kdir.glob("modules.builtin*")]:
            (folder / file.name).symlink_to(file)
        output("depmod", "-b", scratch, self.release)
        return scratch


def fetch(name: str) -> str:
    done = subprocess.run([HERE / "kernel.sh", name], stdout=subprocess.PIPE, text=True)
    if done.returncode:
        raise SystemExit(f"cannot get kernel {name}")
    return done.stdout.strip()
