# SPDX-License-Identifier: GPL-2.0
"""The nvme-keepalive command."""

import io
import json
import re
from contextlib import redirect_stderr

from tool.nvme_keepalive import controllers
from guest import host
from guest.cases import STOCK, case
from guest.stale_write import StaleWrite
from guest.system import MS, attempt, now, run, sleep, sleep_until
from guest.target import DISCOVERY_NQN

from ..lib.checks import NO_TBKAS, TOOL, between, equal, start, tool
from ..lib.setups import K, connect_paths

BY_DEFAULT = ("6.12",)


def status(*arguments):
    return json.loads(run(TOOL, "status", "-o", "json", *arguments))["controllers"]


def fails_with(text, *arguments, code=1):
    done = attempt(TOOL, *arguments)
    assert done.returncode == code and text in done.stdout, done


@case(kernels=STOCK)
def status_formats_agree(rig):
    start(rig, 2, cqt=250)
    rig.connect(rig.path(**NO_TBKAS), 4)
    rig.connect(rig.path(), 2)["recovery"] = "off"
    sleep(3)

    header, _, *rows = run(TOOL, "status").splitlines()
    equal(header.split()[:5], ["Device", "Transport", "Mode", "KATT", "State"])
    equal([" ".join(re.sub(r"[\d.]+/[\d.]+ ms", "RTT", row).split()) for row in rows],
          ["nvme0 tcp traffic 2 s running RTT none timed 9.25 s 36.25 s",
           "nvme1 tcp command 4 s running RTT none timed 20 s 48 s",
           "nvme2 tcp traffic 2 s running RTT none none - -"])
    equal([(ctrl["katt_ms"], ctrl["recovery_methods"], ctrl["worst_stall_ms"])
           for ctrl in status()],
          [(2000, ["timed"], 36250), (4000, ["timed"], 48000), (2000, [], None)])
    equal([ctrl["name"] for ctrl in status("/dev/nvme2", "nvme1", "nvme2")], ["nvme2", "nvme1"])

    metrics = run(TOOL, "status", "--output-format=Prometheus").splitlines()
    for line in ('katt_seconds{device="nvme1"} 4.0', 'worst_stall_seconds{device="nvme0"} 36.25',
                 'recovery_method{device="nvme0",method="timed"} 1',
                 'recoveries_total{device="nvme2",method="ccr"} 0'):
        assert f"nvme_keepalive_{line}" in metrics, line


@case({"traffic": {}, "command": NO_TBKAS}, STOCK)
def dead_path_stall_is_what_a_writer_sees(rig, identify):
    ctrl = connect_paths(rig, 2, identify=identify)[0]
    disk, path = ctrl.disk(), rig.paths[0]
    promised = status()[0]["dead_path_stall_ms"] * MS
    sleep_until(path.next_keep_alive().time + 0.03)
    disk.read()
    died = path.current.silence()
    # The last command leaves just before the timeout.
    rig.start("sh", "-c", f"sleep 2.9; dd if={disk.device} of=/dev/null bs=4k count=1 iflag=direct")
    disk.write(0, b"A")
    between(now() - died, promised - 0.15, promised)


@case(kernels=STOCK)
def a_controllers_text_stays_text(rig):
    nqn = 'nqn.2026-12.invalid:"}\\ {x} é'
    rig.serve()
    rig.target.subsystem(nqn, None)
    rig.target.export(rig.tcp_port, nqn)
    host.load()
    rig.connect(None, K, nqn=nqn)
    equal(status()[0]["subsysnqn"], nqn)
    assert r'subsysnqn="nqn.2026-12.invalid:\"}\\ {x} é",' in run(TOOL, "status", "-oprometheus")


@case(kernels=("6.12",))
def discovery_controller_shows_no_write_stall(rig):
    path, _ = start(rig, K)
    rig.connect(path, K, nqn=DISCOVERY_NQN)
    equal(run(TOOL, "status").split()[-3:], ["discovery", "-", "-"])
    equal([(ctrl["discovery"], bool(ctrl["dead_path_stall_ms"]), bool(ctrl["worst_stall_ms"]))
           for ctrl in status()], [(False, True, True), (True, False, False)])
    equal(re.findall(r'stall_seconds{device="(\w+)"', run(TOOL, "status", "-oprometheus")),
          ["nvme0"] * 2)


@case(kernels=("6.12",))
def metrics_say_unprotected_without_the_module(rig):
    def gauges():
        done = tool("status", "-o", "prometheus")
        return re.findall(r"^nvme_keepalive_((?:module_loaded|unprotected).*)", done.stdout,
                          re.MULTILINE), done.returncode

    rig.connect(rig.path(), K)
    rig.connect(rig.paths[0], K, nqn=DISCOVERY_NQN)
    equal(gauges(), (["module_loaded 0", 'unprotected{device="nvme0"} 1'], 1))
    host.load()
    equal(gauges(), (["module_loaded 1", 'unprotected{device="nvme0"} 0'], 0))


@case(kernels=STOCK)
def tool_says_what_is_wrong(rig):
    for command in ("status", "watch"):
        fails_with("the module is not loaded", command)
    host.load()
    equal((run(TOOL), status()), ("No fabrics controllers are connected.\n", []))
    for command in ("status", "watch"):
        fails_with("nvme7: no such controller", command, "nvme7")
        fails_with("is not a controller", command, "/dev/nvme0n1", code=2)


@case(kernels=STOCK)
def controller_vanishes_while_it_is_read(rig):
    first, _ = connect_paths(rig, 2)
    read = controllers.read
    rig.undo.callback(setattr, controllers, "read", read)

    def read_after_deleting(path):
        if path == f"{first.folder}/keepalive/katt_ms":
            first.delete()
        return read(path)

    controllers.read = read_after_deleting
    with redirect_stderr(io.StringIO()) as errors:
        found, complete = controllers.survey([])
    equal(([ctrl["name"] for ctrl in found], complete, errors.getvalue()),
          (["nvme1"], False, "nvme-keepalive: nvme0: went away while it was being read\n"))


@case(kernels=STOCK)
def watch_follows_a_recovery(rig):
    ctrls = connect_paths(rig, 2)
    plain, machine = rig.start(TOOL, "watch"), rig.start(TOOL, "watch", "nvme0", "-o", "json")
    for watcher in (plain, machine):
        assert "watching" in watcher.stdout.readline()
    stale = StaleWrite(rig, ctrls[0].disk())
    stale.association.silence()
    stale.writer.result()
    ctrls[1].delete()
    host.unload()

    equal((plain.wait(), machine.wait()), (1, 1))
    equal([re.sub(r"\d{4} ms", "N ms", line.split(" ", 1)[1].strip()) for line in plain.stdout],
          ["nvme0: keep-alive timeout (traffic mode, KATT N ms)",
           "nvme0: association lost (keepalive)", "nvme0: holding 1 command(s) for about N ms",
           "nvme0: released 1 command(s) after N ms (timed, source none)",
           "nvme1: controller removed", "the module has been unloaded"])
    events = [json.loads(line) for line in machine.stdout.readlines()[:-1]]
    equal([(event["event"], event.get("held")) for event in events],
          [("timeout", None), ("loss", None), ("wait", 1), ("released", 1)])
