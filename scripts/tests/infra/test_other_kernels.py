# SPDX-License-Identifier: GPL-2.0
"""The build and the harness, on kernels and hosts other than Debian's."""

import gzip
import re
import shutil
import struct
import subprocess

from guest.cases import case

from ..lib.building import (PATH, TOP, checkout, kdir, lasting_checkout, on_host, shell,
                            stops_with, succeeds, with_program)
from ..lib.checks import equal

ARM64 = "6.12-arm64"


class Headers:
    """Enough of a copy of Debian's headers for the build to look at, and a test to change."""

    def __init__(self, scratch, kernel="6.12"):
        self.real = kdir(kernel)
        self.release = self.real.name.removeprefix("linux-headers-")
        self.root, self.folder = scratch, scratch / "headers"
        [common] = self.real.parent.glob("*-common")
        (scratch / "lib").symlink_to(self.real.parents[2] / "lib")
        for source, name in ((self.real, "config/auto.conf"), (self.real, "generated/utsrelease.h"),
                             (common, "linux/blk-mq.h"), (common, "linux/cleanup.h")):
            (self.folder / "include" / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / "include" / name).write_text((source / "include" / name).read_text())

    def without(self, name, word):
        file = self.folder / "include" / name
        assert word in file.read_text()
        file.write_text(file.read_text().replace(word, "something_else"))

    def without_option(self, option):
        self.without("config/auto.conf", f"CONFIG_{option}=")

    def real_image(self):
        return (self.real.parents[2] / "vmlinuz").read_bytes()

    def install_image(self, image):
        (self.root / "boot").mkdir(exist_ok=True)
        (self.root / f"boot/vmlinuz-{self.release}").write_bytes(image)

    def layout(self):
        return shell("python3", "-B", TOP / "scripts/build/layout.py", self.folder, self.folder,
                     self.release)


def stops_with_one_line(text, done):
    stops_with(text, done)
    equal(len(done.stdout.splitlines()), 1)


@case(["NVME_FABRICS", "DYNAMIC_FTRACE_WITH_ARGS", "DEBUG_INFO_BTF_MODULES"], **on_host)
def build_names_a_missing_option(scratch, option):
    headers = Headers(scratch)
    headers.without_option(option)
    stops_with_one_line(f"kernel {headers.release} lacks CONFIG_{option}", headers.layout())


@case({"block_layer": ("linux/blk-mq.h", "RQ_END_IO_NONE"),
       "guards": ("linux/cleanup.h", "DEFINE_LOCK_GUARD_0")}, **on_host)
def build_stops_at_an_old_kernel(scratch, lacking):
    headers = Headers(scratch)
    headers.without(*lacking)
    stops_with_one_line(f"kernel {headers.release} is too old", headers.layout())


@case(**on_host)
def build_stops_at_another_architecture(scratch):
    headers = Headers(scratch)
    headers.without_option("X86_64")
    stops_with_one_line("the module can hook only x86-64 and arm64", headers.layout())


@case(**on_host)
def build_stops_at_an_old_python(scratch):
    path = with_program(scratch, "python3", 'exec /usr/bin/python3 -c '
                                            '"import sys; sys.version_info = (3, 6); $2"')
    stops_with("python3 is older than 3.9",
               shell("make", f"KDIR={kdir()}", path=path, cwd=checkout(scratch)))


@case(**on_host)
def cross_build_for_arm64(scratch):
    equal(succeeds("make", "-s", "stock", f"KERNEL={ARM64}", cwd=TOP).splitlines()[-1],
          f"build/{ARM64}/nvme-keepalive.ko")
    assert "AArch64" in succeeds("readelf", "-h", TOP / f"build/{ARM64}/nvme-keepalive.ko")


@case(**on_host)
def admin_timeout_of_a_controller_is_found(scratch):
    """Another field of the same type plays it. Every other build shows the probe failing."""
    bpftool = shutil.which("bpftool", path=PATH)
    path = with_program(scratch, "bpftool",
                        f"""{bpftool} "$@" | sed 's/"shutdown_timeout"/"admin_timeout"/g'""")
    tree, user = lasting_checkout("admin_timeout"), "drivers/nvme/keepalive/hold/paths.o"
    succeeds("make", "-C", kdir(), f"M={tree}", user, path=path)
    assert "NKA_HAVE_CTRL_ADMIN_TIMEOUT" in (tree / "generated/features.h").read_text()
    assert "admin_timeout" not in succeeds("nm", "--undefined-only", tree / user)


def efi_program(payload, kind):
    return struct.pack("<4s4sII8x32s8x", b"MZ", b"zimg", 64, len(payload), kind) + payload + b"end"


def zstd(image):
    return subprocess.run(["zstd", "-1"], input=image, capture_output=True, check=True).stdout


@case({"gzip": lambda image: gzip.compress(image, 1),
       "efi_zstd": lambda image: efi_program(zstd(image), b"zstd")}, **on_host)
def compressed_arm64_image_is_read(scratch, compress):
    """Debian's is a plain Image."""
    headers = Headers(scratch, ARM64)
    equal(headers.real_image()[56:60], b"ARMd")
    headers.install_image(headers.real_image())
    plain = headers.layout().stdout
    assert "struct nvme_ctrl {" in plain, plain
    headers.install_image(compress(headers.real_image()))
    equal(headers.layout().stdout, plain)


@case(**on_host)
def build_id_is_found_without_a_section_table(scratch):
    """For arm64 with nvme-core built in. An x86 image has the same layout, and readelf reads it."""
    # The harness has put this on the path.
    from images import image_build_id, unpack_kernel

    (scratch / "vmlinux").write_bytes(image := unpack_kernel(Headers(scratch).real_image()))
    equal([image_build_id(image).hex()],
          re.findall(r"Build ID: (\w+)", shell("readelf", "-n", scratch / "vmlinux").stdout))


@case(**on_host)
def build_names_an_image_that_it_cannot_read(scratch):
    headers = Headers(scratch, ARM64)
    headers.install_image(efi_program(bytes(4096), b"novel"))
    stops_with_one_line("the kernel's image has no BTF, or an unknown format", headers.layout())


@case(**on_host)
def tests_name_the_options_that_they_lack(scratch):
    headers = Headers(scratch)
    headers.without_option("BLK_DEV_RAM")
    headers.without_option("NVME_TARGET_TCP")
    done = shell("make", "test", f"KDIR={headers.folder}", "TESTS=stale_write", cwd=TOP)
    assert done.returncode and "lacks CONFIG_BLK_DEV_RAM, CONFIG_NVME_TARGET_TCP" in done.stdout


OPTION_OF_MODULE = {
    "crypto_null": "CRYPTO_NULL", "dm-crypt": "DM_CRYPT", "dm-delay": "DM_DELAY",
    "dm-log-writes": "DM_LOG_WRITES", "dm-mod": "BLK_DEV_DM", "dm-round-robin": "DM_MULTIPATH",
    "dm-thin-pool": "DM_THIN_PROVISIONING", "dummy": "DUMMY", "kunit": "KUNIT",
    "loop": "BLK_DEV_LOOP", "mq-deadline": "MQ_IOSCHED_DEADLINE", "null_blk": "BLK_DEV_NULL_BLK",
    "nvme-fcloop": "NVME_TARGET_FCLOOP", "nvme-loop": "NVME_TARGET_LOOP", "raid1": "MD_RAID1",
    "tls": "TLS",
}


@case(**on_host)
def option_whose_lack_means_a_skip_is_named_beforehand(scratch):
    """Of those that a case spells out in need_option(), need_unloadable() or need_module()."""
    # The harness has put this on the path.
    from kernels import OPTIONAL

    text = "".join(file.read_text() for folder in ("scripts/tests", "scripts/vm/guest")
                   for file in (TOP / folder).rglob("*.py"))
    needed = {OPTION_OF_MODULE[name] for name in re.findall(r'need_module\("([\w-]+)"', text)}
    for arguments in re.findall(r"need_(?:option|unloadable)\((.*)\)", text):
        needed.update(re.findall(r'"([A-Z][A-Z0-9_]+)"', arguments))
    # The module does not build without the first, and the second is no option to turn on.
    equal(needed - {*OPTIONAL, "NVME_CORE", "X86_64"}, set())


@case(**on_host)
def tests_need_a_kernel(scratch):
    done = shell("make", "test", f"KDIR={scratch}", "TESTS=stale_write", cwd=TOP)
    assert done.returncode and "holds neither a kernel" in done.stdout, done.stdout


def tool_on_a_copy_of_sysfs(scratch):
    manual = (TOP / "Documentation/ABI/testing/sysfs-class-nvme-keepalive").read_text()
    names = re.findall(r"^What:\s+/sys/class/nvme/nvmeN/(\S+)", manual, re.MULTILINE)
    for file in [*(f"class/nvme/nvme0/{name}" for name in
                   [*names, "transport", "address", "subsysnqn", "state"]),
                 "module/nvme_keepalive/version", "module/nvme_core/parameters/io_timeout"]:
        (scratch / file).parent.mkdir(parents=True, exist_ok=True)
        (scratch / file).write_text("7\n")
    tool = shutil.copytree(TOP / "scripts/tool", scratch / "tool")
    for source in tool.rglob("*.py"):
        source.write_text(re.sub(r'"/(?:sys|proc|dev)/', f'"{scratch}/', source.read_text()))
    return tool / "nvme-keepalive"


@case(**on_host)
def tool_runs_on_python_3_9(scratch):
    tool = tool_on_a_copy_of_sysfs(scratch)
    for command in ("status", "status -ojson", "status -oprometheus", "check", "check -ojson",
                    "probe nvme0"):
        old, new = (shell(python, tool, *command.split()).stdout for python in ("pypy3", "python3"))
        assert "nvme0" in old and "Traceback" not in old, old
        equal(old, new)
