# SPDX-License-Identifier: GPL-2.0
"""Print a header that declares what the module uses of nvme-core, for one kernel.

A source tree supplies its own private headers. Distribution headers lack
them, so there the declarations are rebuilt from the kernel's BTF.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from pathlib import Path

from btf import Btf, BuildError
from kernel_files import Kernel, elf_build_id

ARCHITECTURES = ["X86_64", "ARM64"]
# A supported kernel has these names in these headers. They came with Linux 6.1 and its stable
# updates. A version check would not do, because vendors backport.
RECENT = {"include/linux/blk-mq.h": "RQ_END_IO_NONE",
          "include/linux/cleanup.h": "DEFINE_LOCK_GUARD_0"}
OPTIONS = ["NVME_CORE", "NVME_FABRICS", "SYSFS", "HIGH_RES_TIMERS", "DYNAMIC_FTRACE_WITH_ARGS"]
BTF_OPTIONS = ["DEBUG_INFO_BTF", "DEBUG_INFO_BTF_MODULES"]
CONSTANTS = ["NVME_CTRL_LIVE", "NVME_CTRL_FAILFAST_EXPIRED", "NVME_REQ_USERCMD"]
STRUCTS = {
    "nvme_ctrl": ["admin_q", "admin_tagset", "async_event_work", "cntlid", "comp_seen",
                  "connect_q", "ctratt", "ctrl_device", "device", "events", "fabrics_q",
                  "failfast_work", "flags", "fw_act_work", "ka_work", "kas", "kato", "lock",
                  "nr_reconnects", "oaes", "opts", "queue_count", "reset_work", "scan_work",
                  "state", "subsys", "tagset"],
    "nvme_ns": ["ctrl", "disk", "head"],
    "nvme_ns_ids": ["eui64", "nguid", "uuid"],
    "nvme_ns_head": ["disk", "ids", "ns_id", "subsys"],
    "nvme_request": ["cmd", "ctrl", "flags", "result", "retries", "status"],
    "nvme_subsystem": ["lock", "subnqn"],
    "nvmf_ctrl_options": ["data_digest", "discovery_nqn", "fast_io_fail_tmo", "hdr_digest", "host",
                          "host_traddr", "subsysnqn", "traddr", "transport", "trsvcid"],
    "nvmf_host": ["id", "nqn"],
    "blk_flush_queue": ["flush_queue", "flush_rq", "flush_running_idx", "rq_status"],
}
MULTIPATH_FIELDS = {
    "nvme_ctrl": ["ana_lock", "ana_log_buf", "ana_work"],
    "nvme_ns": ["ana_state", "siblings"],
    "nvme_ns_head": ["list", "requeue_list", "requeue_lock", "requeue_work", "srcu"],
}
# These fields are declared only if the kernel has them, so that a feature test can detect them.
OPTIONAL_FIELDS = {"nvme_ctrl": ["admin_timeout"]}
# "a|b" lists the names that one function has in different kernels.
CORE_FUNCTIONS = [
    "__nvme_check_ready", "nvme_cancel_admin_tagset", "nvme_cancel_tagset", "nvme_cleanup_cmd",
    "nvme_remove_namespaces", "nvme_sync_io_queues",
    "nvme_change_ctrl_state", "nvme_complete_async_event", "nvme_complete_rq",
    "nvme_fail_nonready_command", "nvme_host_path_error", "nvme_init_request",
    "nvme_remove_admin_tag_set", "nvme_remove_io_tag_set", "nvme_reset_ctrl",
    "nvme_start_ctrl", "nvme_wait_freeze_timeout",
    "nvme_unquiesce_admin_queue|nvme_start_admin_queue",
    "nvme_unquiesce_io_queues|nvme_start_queues",
]
# The module never calls these functions. They are declared only if the kernel has them, so that a
# feature test can detect them.
TELLTALE_FUNCTIONS = ["nvme_update_ana"]
FABRICS_FUNCTIONS = ["nvmf_connect_admin_queue", "nvmf_connect_io_queue", "nvmf_should_reconnect"]
PRIVATE_HEADERS = ["drivers/nvme/host/nvme.h", "drivers/nvme/host/fabrics.h", "block/blk.h"]


def require(kernel: Kernel, options: list[str]) -> None:
    if missing := kernel.lacks(options):
        raise BuildError(f"kernel {kernel.release} lacks {missing}")


def check_supported(kernel: Kernel, source: Path) -> None:
    if not any(name in kernel.config for name in ARCHITECTURES):
        raise BuildError(f"the module can hook only x86-64 and arm64, and kernel {kernel.release} "
                         "is for another architecture")
    for name, word in RECENT.items():
        if not (source / name).exists() or word.encode() not in (source / name).read_bytes():
            raise BuildError(f"kernel {kernel.release} is too old: it needs the interfaces of a "
                             "maintained Linux 6.1, or of 6.5 or later")
    require(kernel, OPTIONS)


def declarations(core: Btf, fabrics: Btf, multipath: bool) -> list[str]:
    """Rebuild from BTF the declarations that the module needs from the private headers."""
    more = MULTIPATH_FIELDS if multipath else {}
    body = [core.enum_with(name) for name in CONSTANTS]
    for name, fields in STRUCTS.items():
        optional = [field for field in OPTIONAL_FIELDS.get(name, []) if core.has_field(name, field)]
        body.append(core.struct(name, fields + optional + more.get(name, [])))
    body += [core.prototype(names.split("|")) for names in CORE_FUNCTIONS]
    body += [core.prototype([name]) for name in TELLTALE_FUNCTIONS if core.find("FUNC", name)]
    body += [fabrics.prototype([name]) for name in FABRICS_FUNCTIONS]
    return ["#include <linux/blk-mq.h>", "#include <linux/device.h>", "#include <linux/nvme.h>",
            *(f"{name};" for name in sorted(core.mentioned)), *body,
            "extern struct workqueue_struct *nvme_wq;", "extern unsigned int admin_timeout;",
            "#define REQ_NVME_MPATH REQ_DRV",
            "#define nvme_req(rq) ((struct nvme_request *)blk_mq_rq_to_pdu(rq))"]


def header(kernel: Kernel, source: Path, scratch: Path) -> list[str]:
    check_supported(kernel, source)
    core = kernel.module("nvme-core", scratch)
    private = [source.resolve() / name for name in PRIVATE_HEADERS]
    if all(file.exists() for file in private):
        lines = [f'#include "{file}"' for file in private]
    else:
        require(kernel, BTF_OPTIONS)
        base = kernel.btf(scratch)
        lines = declarations(Btf.load(base, core),
                             Btf.load(base, kernel.module("nvme-fabrics", scratch)),
                             "NVME_MULTIPATH" in kernel.config)

    notes = "/sys/module/nvme_core/notes/.note.gnu.build-id" if core else "/sys/kernel/notes"
    build_id = elf_build_id(core) if core else kernel.build_id(scratch)
    identity = "".join(f"\\x{byte:02x}" for byte in build_id)
    return [f"/* Generated for kernel {kernel.release}. Do not edit. */", "#pragma once", *lines,
            f'#define NKA_CORE_NOTES "{notes}"', f'#define NKA_CORE_BUILD_ID "{identity}"',
            f'#define NKA_CORE_BUILD_ID_HEX "{build_id.hex()}"']


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kdir", type=Path)
    parser.add_argument("source", type=Path)
    parser.add_argument("release")
    args = parser.parse_args()
    try:
        with tempfile.TemporaryDirectory() as scratch:
            print("\n".join(header(Kernel(args.kdir, args.release), args.source, Path(scratch))))
    except (BuildError, OSError) as error:
        sys.exit(f"nvme-keepalive: cannot build: {error}")


if __name__ == "__main__":
    main()
