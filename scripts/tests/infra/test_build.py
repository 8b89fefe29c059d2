# SPDX-License-Identifier: GPL-2.0
"""The build, the installation and the package, without loading anything."""

import json
import os
from pathlib import Path

from guest.cases import case

from ..lib.building import (PATH, TOP, checkout, kdir, lasting_checkout, on_host, shell,
                            stops_with, succeeds, with_program)
from ..lib.checks import equal


@case(["python3", "bpftool", "readelf"], **on_host)
def build_names_a_missing_tool(scratch, tool):
    programs = scratch / "bin"
    programs.mkdir()
    for folder in ("/usr/bin", "/usr/sbin"):
        for name in set(os.listdir(folder)) - set(os.listdir(programs)) - {tool}:
            (programs / name).symlink_to(Path(folder, name))
    tree = checkout(scratch)
    # The build looks in the sbin folders too.
    reader = tree / "scripts/build/btf.py"
    reader.write_text(reader.read_text().replace("/sbin", "/nowhere"))
    stops_with(f"the tool {tool} is not installed",
               shell("make", f"KDIR={kdir()}", path=str(programs), cwd=tree))


@case({"field": ("kato", "struct nvme_ctrl has no usable field kato"),
       "function": ("nvme_reset_ctrl", "the kernel has no function nvme_reset_ctrl")}, **on_host)
def build_names_what_nvme_core_lacks(scratch, row):
    name, message = row
    path = with_program(scratch, "bpftool", f'PATH={PATH} bpftool "$@" | '
                                            f"sed 's/{json.dumps(name)}/\"renamed\"/g'")
    stops_with(message, shell("make", f"KDIR={kdir()}", path=path, cwd=checkout(scratch)))


@case(**on_host)
def build_stops_at_an_unknown_controller_state(scratch):
    known = '{"name":"NVME_CTRL_LIVE"'
    path = with_program(scratch, "bpftool", f'PATH={PATH} bpftool "$@" | sed \'s/{known}/'
                                            '{"name":"NVME_CTRL_FENCING","val":99},&/\'')
    done = shell("make", "-C", kdir(), f"M={lasting_checkout('unknown_state')}",
                 "drivers/nvme/keepalive/host/shadow.o", path=path)
    assert done.returncode and "NVME_CTRL_FENCING" in done.stdout, done.stdout


@case(**on_host)
def call_against_the_order_is_named(scratch):
    """By the check in make lint. Two small objects stand in for the module."""
    for name, text in {"low": "int low(void) { return 1; }",
                       "high": "int low(void); int high(void) { return low(); }"}.items():
        (scratch / f"{name}.c").write_text(text)
        succeeds("gcc", "-c", f"{name}.c", cwd=scratch)

    def check(*order):
        (scratch / "nvme-keepalive.mod").write_text("".join(f"{scratch}/{name}.o\n"
                                                            for name in order))
        return shell(TOP / "scripts/call_order.py", scratch)

    equal(check("low", "high").returncode, 0)
    wrong = check("high", "low")
    assert wrong.returncode and "high.c uses low of low.c" in wrong.stdout, wrong.stdout


@case(**on_host)
def make_install_and_uninstall(scratch):
    """With the oldest Python that the build is meant for."""
    assert succeeds("pypy3", "--version").startswith("Python 3.9.")
    tree, root = lasting_checkout("install"), scratch / "root"
    # Debug information takes long, and the cross-build has it.
    make = ["make", "-C", tree, f"KDIR={kdir()}", f"DESTDIR={root}", "KCFLAGS=-g0",
            "CONFIG_DEBUG_INFO_BTF_MODULES="]
    assert "jobserver" not in succeeds(*make, "-j2", "PYTHON3=pypy3")
    succeeds(*make, "install")
    [module] = root.glob("lib/modules/6.12.*/updates/nvme-keepalive.ko*")
    version = succeeds("modinfo", "-F", "version", module)
    equal(succeeds(root / "usr/local/bin/nvme-keepalive", "--version"), f"nvme-keepalive {version}")
    fields = {line.split(":")[0] for line in succeeds("modinfo", module).splitlines()}
    assert fields >= {"license", "author", "description", "parm"} and "intree" not in fields

    succeeds(*make, "uninstall")
    equal([file for file in root.rglob("*") if file.is_file()], [])


@case(**on_host)
def uninstall_leaves_hooks_only_to_a_package(scratch):
    hook = scratch / "usr/share/initramfs-tools/hooks/nvme-keepalive"
    make = ["make", "-C", TOP, f"DESTDIR={scratch}"]
    succeeds(*make, "install-tool", "install-hooks", "PREFIX=/usr")
    succeeds(*make, "uninstall", "PREFIX=/usr/local")
    assert hook.exists()
    succeeds(*make, "uninstall", "PREFIX=/usr/")
    assert not hook.exists()
