# SPDX-License-Identifier: GPL-2.0
"""Prepares and inspects the Debian system under test while that system is not running.

Packages are installed in a chroot, because a DKMS build takes a minute there and half an hour in an
emulated guest. Testbed.boot() makes a new disk image of the tree, unless told to keep the disk.
"""

import re
import shutil
import subprocess
from pathlib import Path

HERE = Path(__file__).resolve().parent
ARCHIVES = "var/cache/apt/archives"
# These folders are left out of the disk image. No boot needs them, and they would double its size.
NOT_IN_THE_IMAGE = ["usr/src", "usr/lib/gcc", "var/cache", "var/lib/apt"]


def run(*words: str | Path, cwd: Path | None = None) -> str:
    done = subprocess.run(words, cwd=cwd, text=True, stdin=subprocess.DEVNULL,
                          stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    assert not done.returncode, f"{words[-1]} failed:\n{done.stdout[-4000:]}"
    return done.stdout


class Chroot:
    def __init__(self, root: Path) -> None:
        self.root = root

    def create(self) -> None:
        cached = subprocess.check_output([HERE / "root.sh"], text=True).strip()
        run("cp", "-a", "--reflink=auto", Path(cached, "root"), self.root)
        shutil.copytree(HERE / "files", self.root, dirs_exist_ok=True)
        # Mask systemd-network-generator. From dracut's ip= arguments, it would configure links that
        # never come online.
        self.sh("systemctl -q mask systemd-network-generator; "
                "systemctl -q enable agent systemd-networkd nvmf-autoconnect; "
                "systemctl -q disable multipathd multipathd.socket; "
                "systemctl -q mask getty.target e2scrub_reap.service timers.target")

    def sh(self, command: str) -> str:
        """Run a shell command in the chroot, and return its output.

        The command cannot load a module into this machine's kernel: the chroot has no /sys, and no
        modules for that kernel.
        """
        return run("unshare", "--mount", "sh", "-ec",
                   'mount -t proc proc "$1/proc"; exec chroot "$@"', "-", self.root, "env", "-i",
                   "PATH=/usr/local/bin:/usr/bin:/usr/sbin", "DEBIAN_FRONTEND=noninteractive",
                   "sh", "-ec", command)

    def write(self, name: str, text: str) -> None:
        file = self.root / name.lstrip("/")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)

    def install(self, *packages: str | Path) -> str:
        names = [package if isinstance(package, str) else
                 "/tmp/" + Path(shutil.copy(package, self.root / "tmp")).name
                 for package in packages]
        return self.sh(f"apt-get install -y --no-install-recommends {' '.join(names)}; "
                       "rm -f /tmp/*.deb")

    def kernel_package(self, kind: str, series: str) -> str:
        """Return the name of the "image" or "headers" package that root.sh has downloaded."""
        files = (self.root / ARCHIVES).glob(f"linux-{kind}-{series}.*-amd64*_*.deb")
        return next(files).name.split("_")[0]

    def release(self, series: str) -> str:
        return self.kernel_package("headers", series).removeprefix("linux-headers-")

    def initramfs(self, series: str) -> Path:
        return self.root / f"boot/initrd.img-{self.release(series)}"

    def initramfs_files(self, series: str) -> str:
        image = self.initramfs(series).relative_to(self.root)
        return self.sh(f"if [ -x /usr/bin/lsinitramfs ]; then lsinitramfs /{image}; "
                       f"else lsinitrd /{image}; fi")

    def module_files(self, series: str, *names: str) -> list[Path]:
        """Return the files of the named modules and of their dependencies, in loading order."""
        plan = self.sh(f"modprobe -S {self.release(series)} -C /dev/null -aD {' '.join(names)}")
        return [self.root / name for name in dict.fromkeys(re.findall(r"insmod /(\S+)", plan))]

    def make_image(self, image: Path) -> None:
        """Write the tree to a disk image. Reuse the file, because the target may have it open."""
        image.touch()
        hide = "".join(f"mount -t tmpfs none {folder}; " for folder in NOT_IN_THE_IMAGE)
        run("unshare", "--mount", "sh", "-ec", hide + 'mke2fs -qF -t ext4 -L root -d . "$1" 3G',
            "-", image, cwd=self.root)
