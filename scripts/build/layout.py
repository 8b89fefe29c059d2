#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Print a header that declares what the bridge uses of nvme-core, for one kernel.

A source tree supplies its own private headers. Distribution headers lack
them, so there the declarations are rebuilt from the kernel's BTF.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from btf import Btf, BuildError
from kernel_files import Kernel, build_id

OPTIONS = ["64BIT", "NVME_CORE", "NVME_FABRICS", "SYSFS", "HIGH_RES_TIMERS",
           "DYNAMIC_FTRACE_WITH_ARGS"]
BTF_OPTIONS = ["DEBUG_INFO_BTF", "DEBUG_INFO_BTF_MODULES"]
CONSTANTS = ["NVME_CTRL_LIVE", "NVME_REQ_USERCMD"]
STRUCTS = {
    "nvme_ctrl": ["admin_q", "admin_tagset", "cntlid", "comp_seen", "ctratt", "ctrl_device",
                  "device", "fabrics_q", "fw_act_work", "ka_work", "kato", "lock", "opts",
                  "reset_work", "state", "subsys", "tagset"],
    "nvme_request": ["cmd", "ctrl", "flags", "result", "status"],
    "nvmf_ctrl_options": ["host", "transport"],
}
CORE_FUNCTIONS = [
    "__nvme_check_ready", "nvme_cancel_admin_tagset", "nvme_cancel_tagset",
    "nvme_remove_namespaces", "nvme_sync_io_queues",
    "nvme_change_ctrl_state", "nvme_complete_async_event", "nvme_complete_rq",
    "nvme_fail_nonready_command", "nvme_init_request", "nvme_remove_admin_tag_set",
    "nvme_remove_io_tag_set", "nvme_reset_ctrl", "nvme_wait_freeze_timeout",
    "nvme_unquiesce_admin_queue|nvme_start_admin_queue",
    "nvme_unquiesce_io_queues|nvme_start_queues",
]
FABRICS_FUNCTIONS = ["nvmf_connect_admin_queue", "nvmf_should_reconnect"]


def require(kernel: Kernel, options: list[str]) -> None:
    if missing := [f"CONFIG_{name}" for name in options if name not in kernel.config]:
        raise BuildError(f"kernel {kernel.release} lacks {', '.join(missing)}")


def declarations(core: Btf, fabrics: Btf) -> list[str]:
    body = [core.enum_with(name) for name in CONSTANTS]
    body += [core.struct(name, fields) for name, fields in STRUCTS.items()]
    body += [core.prototype(names.split("|")) for names in CORE_FUNCTIONS]
    body += [fabrics.prototype([name]) for name in FABRICS_FUNCTIONS]
    return ["#include <linux/blk-mq.h>", "#include <linux/device.h>", "#include <linux/nvme.h>",
            *(f"{name};" for name in sorted(core.mentioned)), *body,
            "extern struct workqueue_struct *nvme_wq;",
            "#define nvme_req(rq) ((struct nvme_request *)blk_mq_rq_to_pdu(rq))"]


def header(kernel: Kernel, source: Path) -> list[str]:
    require(kernel, OPTIONS)
    core = kernel.module("nvme-core")
    private = source.resolve() / "drivers/nvme/host"
    if (private / "nvme.h").exists():
        lines = [f'#include "{private}/{name}"' for name in ("nvme.h", "fabrics.h")]
    else:
        require(kernel, BTF_OPTIONS)
        base = kernel.vmlinux()
        lines = declarations(Btf.load(base, core), Btf.load(base, kernel.module("nvme-fabrics")))

    notes = "/sys/module/nvme_core/notes/.note.gnu.build-id" if core else "/sys/kernel/notes"
    identity = "".join(f"\\x{byte:02x}" for byte in build_id(core or kernel.vmlinux()))
    return [f"/* Generated for kernel {kernel.release}. Do not edit. */", "#pragma once", *lines,
            f'#define NKA_CORE_NOTES "{notes}"', f'#define NKA_CORE_BUILD_ID "{identity}"']


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kdir", type=Path)
    parser.add_argument("source", type=Path)
    parser.add_argument("release")
    args = parser.parse_args()
    try:
        with tempfile.TemporaryDirectory() as scratch:
            print("\n".join(header(Kernel(args.kdir, args.release, Path(scratch)), args.source)))
    except (BuildError, OSError) as error:
        sys.exit(f"nvme-keepalive: cannot build: {error}")


if __name__ == "__main__":
    main()
