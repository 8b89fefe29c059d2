# SPDX-License-Identifier: GPL-2.0
"""Where a guest's programs come from: this machine, or Debian's packages for another."""

import functools
import os
import re
import shutil
import subprocess
import sysconfig
from pathlib import Path

HERE = Path(__file__).resolve().parent
SEARCH_PATH = ["/usr/bin", "/usr/sbin", "/bin", "/sbin"]
# And the package of each
PROGRAMS = {"busybox": "busybox-static", "python3": "python3", "nvme": "nvme-cli", "fio": "fio",
            "kmod": "kmod", "dmsetup": "dmsetup", "rdma": "iproute2", "tc": "iproute2",
            "udevadm": "udev", "mke2fs": "e2fsprogs", "e2fsck": "e2fsprogs",
            "mkfs.xfs": "xfsprogs", "xfs_repair": "xfsprogs", "mdadm": "mdadm"}
NEVER_INSTALLED = ["mdadm"]
PYTHON_LIBRARY = Path(sysconfig.get_path("stdlib"))


def output(*command: str | Path) -> str:
    return subprocess.run(command, capture_output=True, text=True,
                          env={"PATH": ":".join(SEARCH_PATH)}).stdout


def unpacked(*arguments: str) -> Path:
    return Path(subprocess.check_output([HERE / "package.sh", *arguments], text=True).strip())


def find(name: str, root: Path) -> Path | None:
    found = shutil.which(name, path=":".join(f"{root}{folder}" for folder in SEARCH_PATH))
    return Path(found) if found else None


class Userland:
    def __init__(self, architecture: str) -> None:
        self.architecture = architecture
        self.native = architecture == os.uname().machine
        self.root = Path("/")
        if not self.native:
            subprocess.run([HERE.parent / "setup.sh", "cross", "arm64"], check=True)
            self.root = unpacked("--arm64", *PROGRAMS.values())

    @functools.cached_property
    def programs(self) -> dict[str, Path]:
        return {name: self.program(name) for name in PROGRAMS}

    def program(self, name: str) -> Path:
        found = find(name, self.root)
        if not found and name in NEVER_INSTALLED and shutil.which("apt-get"):
            found = find(name, unpacked(PROGRAMS[name]))
        if not found:
            raise SystemExit(f"the program {name} is not installed")
        return found

    def libraries(self, *files: Path) -> dict[Path, Path]:
        """What they are linked against: where the guest needs each, and where it is now."""
        if self.native:
            return {Path(name): Path(name)
                    for name in re.findall(r"(/\S+) \(0x", output("ldd", *files))}
        folders = f"/lib/{self.architecture}-linux-gnu", f"/usr/lib/{self.architecture}-linux-gnu"
        (self.root / "etc/ld.so.conf").write_text("\n".join(folders))
        listed = output("lddtree", "--list", "--root", self.root, "--no-auto-root", *files).split()
        return {"/" / file.relative_to(self.root): file for file in map(Path, listed)
                if ".so" in file.name and file not in files}
