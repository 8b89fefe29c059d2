# SPDX-License-Identifier: GPL-2.0
"""Other users of the hooked functions. The module works, or says that it does not."""

import re

from guest import host
from guest.cases import STOCK, case
from guest.kernel import freeze_function, need_option
from guest.stale_write import StaleWrite
from guest.system import TRACING, attempt, read, run, write

from ..lib.checks import TOOL, check_period, equal, refused, start
from ..lib.setups import K, Q, connect_paths

HOOKED = ["nvme_complete_rq", "nvme_change_ctrl_state", "nvmf_connect_admin_queue",
          "nvmf_should_reconnect", "nvme_remove_admin_tag_set", "nvme_remove_io_tag_set",
          "nvme_wait_freeze_timeout", "nvme_fail_nonready_command", "nvme_complete_async_event",
          "nvme_cancel_tagset", "nvme_cancel_admin_tagset", "nvme_keep_alive_work",
          "nvmf_connect_io_queue", "__nvme_check_ready", "nvme_remove_namespaces",
          "nvme_host_path_error", "blk_mq_update_nr_hw_queues", "del_gendisk"]
FTRACE_ENABLED = "/proc/sys/kernel/ftrace_enabled"


def hooked():
    return [*HOOKED, freeze_function()]


def kprobes(kind):
    def enable(rig):
        need_option("KPROBE_EVENTS")
        write(TRACING / "kprobe_events", "".join(f"{kind}:{name} {name}\n" for name in hooked()))
        rig.undo.callback(write, TRACING / "kprobe_events", "")
        rig.set(TRACING / "events/kprobes/enable", 1)
    return enable


def tracer(name):
    def enable(rig):
        need_option(f"{name.upper()}_TRACER")
        # For each name that is written, ftrace looks up every function. A line number is quick.
        wanted = set(hooked())
        lines = read(TRACING / "available_filter_functions").splitlines()
        write(TRACING / "set_ftrace_filter", "".join(
            f"{number}\n" for number, line in enumerate(lines, 1) if line.split()[0] in wanted))
        equal(set(re.findall(r"^\w+", read(TRACING / "set_ftrace_filter"), re.MULTILINE)), wanted)
        rig.undo.callback(write, TRACING / "set_ftrace_filter", "")
        rig.set(TRACING / "current_tracer", name)
    return enable


def nvme_events(rig):
    rig.set(TRACING / "events/nvme/enable", 1)


OBSERVERS = {"kprobes": kprobes("p"), "kretprobes": kprobes("r"), "function": tracer("function"),
             "function_graph": tracer("function_graph"), "nvme_events": nvme_events}


@case({f"{name}_{when}": (enable, when) for name, enable in OBSERVERS.items()
       for when in ("before", "after")}, STOCK, by_default=("6.12",),
      repeats=("kprobes_before", "kretprobes_after", "function_before", "function_graph_after"))
def protects_beside(rig, row):
    enable, when = row
    if when == "before":
        enable(rig)
    ctrl = connect_paths(rig, 2)[0]
    if when == "after":
        enable(rig)
    write(TRACING / "trace", "")
    check_period(rig, rig.paths[0].current, K / 4)
    stale = StaleWrite(rig, ctrl.disk())
    stale.association.cut_host_side()
    equal(stale.land(K, Q), b"B")
    assert "nvme_complete_rq" in read(TRACING / "trace")


def meddle(rig, function):
    run("insmod", "/meddler.ko", f"function={function}")
    rig.before_delete.callback(run, "rmmod", "meddler")


@case()
def ftrace_turned_off(rig):
    rig.set(FTRACE_ENABLED, 0)
    assert attempt("insmod", host.MODULE).returncode
    rig.log.expect("cannot hook .*kernel.ftrace_enabled is 0")
    write(FTRACE_ENABLED, 1)
    host.load()
    with refused("EBUSY"):
        write(FTRACE_ENABLED, 0)


@case(["nvme_complete_rq", "nvme_change_ctrl_state", "nvme_keep_alive_work"])
def redirected_by_another(rig, function):
    path, ctrl = start(rig, K)
    assert attempt("insmod", "/meddler.ko", f"function={function}").returncode
    host.unload()

    meddle(rig, function)
    assert attempt("insmod", host.MODULE).returncode
    rig.log.expect("cannot hook .* already redirects it")
    assert ctrl.live() and not ctrl.attached()


@case()
def redirected_before_the_first_controller(rig):
    host.load()
    meddle(rig, "nvme_keep_alive_work")
    ctrl = rig.connect(rig.path(), K)
    rig.log.expect("nvme0: keepalive: cannot attach .* NOT protected")
    done = attempt(TOOL)
    assert done.returncode == 1 and "nvme0: NOT protected" in done.stdout, done.stdout
    assert ctrl.live()
