# SPDX-License-Identifier: GPL-2.0
"""sysfs, parameters, trace events and the checks made at load."""

import os
import re
import select
from pathlib import Path

from guest import host
from guest.cases import case
from guest.system import TRACING, Job, Trace, attempt, read, sleep, wait_for, write

from ..lib.checks import NO_TBKAS, equal, reconnected, refused, start
from ..lib.setups import IOPOLICY, holding, lose_on

BY_DEFAULT = ("6.12",)
PARAMETERS = Path("/sys/module/nvme_keepalive/parameters")
ACCEPTED = {
    "enable": [("0", "0"), ("1\n", "1"), ("OFF", "0"), ("On\r\n", "1"), (" no ", "0"),
               ("Y", "1"), ("false", "0"), ("enabled\n", "1")],
    "mode": [("command\n", "command"), ("TRAFFIC", "traffic"), ("\tAuto \n", "auto")],
    "detect": [("kato\n", "kato"), (" KATT", "katt")],
    "quiesce_min_ms": [("1500\n", "1500"), ("0", "0")],
    "proof_delay_ms": [("250\n", "250"), ("0x10", "16"), ("0", "0")],
    "target_query": [("1\n", "1"), ("Off", "0"), (" yes", "1"), ("0", "0")],
    "recovery": [("Timed", "timed"), ("0", "off"), ("on", "auto"), ("OFF\n", "off"),
                 ("auto", "auto")],
    "quiesce_fallback_ms": [("0", "0"), ("0100\n", "100"), ("+250", "250"), ("0X10", "16"),
                            (" 3600000 ", "3600000")],
    "kato_ms": [("3000\n", "3000"), ("0x7d0", "2000")],
}
NONSENSE = ["\n", "-1", "1 1", "1.5", "2,000", "5s", "0x", "nonsense", "1\0junk", "9" * 31,
            "1" + " " * 99 + "x", "\x1b[2J%n%s\nforged line", "ä"]
REFUSED = {"enable": ["2", "10"], "mode": ["1", "on", "comm"], "recovery": ["2", "fast"],
           "quiesce_fallback_ms": ["3600001", "on"], "kato_ms": ["0", "4294967296"],
           "detect": ["1", "on", "kat"], "quiesce_min_ms": ["3600001", "off"],
           "proof_delay_ms": ["3600001", "on"], "target_query": ["2", "auto"]}
NOT_PARAMETERS = ["kato_ms", "target_query"]


@case(list(ACCEPTED))
def values_as_people_type_them(rig, name):
    path, ctrl = start(rig, 2)
    files = [ctrl.folder / "keepalive" / name] + [PARAMETERS / name] * (name not in NOT_PARAMETERS)
    for file in files:
        for typed, shown in ACCEPTED[name]:
            write(file, typed)
            equal(read(file), shown)
        for typed in NONSENSE + REFUSED[name]:
            if "\0" in typed and file.parent == PARAMETERS:
                continue    # the kernel hands a parameter over as a C string
            sleep(0.6)
            logged = len(rig.log.lines(f"{name}: refused"))
            with refused("EINVAL", "ERANGE"):
                write(file, typed)
            equal((read(file), len(rig.log.lines(f"{name}: refused"))), (shown, logged + 1))
    assert all("expected" in line for line in rig.log.lines("forged"))
    equal(rig.log.lines(r"\\x1b"), [])


@case()
def traffic_mode_needs_tbkas(rig):
    path, ctrl = start(rig, 2, **NO_TBKAS)
    with refused("ENOTSUP", "EOPNOTSUPP"):
        ctrl["mode"] = "traffic"
    equal((ctrl["mode"], ctrl["active_mode"], ctrl["tbkas"]), ("auto", "command", "0"))
    rig.log.expect("does not report TBKAS")


@case()
def parameters_are_defaults(rig):
    assert attempt("insmod", host.MODULE, "mode=sideways").returncode
    rig.log.expect('mode: refused "sideways": expected auto, command or traffic')
    path, first = start(rig, 2, "mode=Command", "recovery=timed", "quiesce_fallback_ms=7")
    write(PARAMETERS / "mode", "auto")
    second = rig.connect(path, 2)
    equal([first[name] for name in ("enable", "mode", "recovery", "quiesce_fallback_ms")],
          ["1", "command", "timed", "7"])
    equal(second["mode"], "auto")


@case()
def documented_files_are_the_live_ones(rig):
    path, ctrl = start(rig, 2)
    other = rig.connect(rig.path(), 2)
    disk = other.disk()
    rig.paths[1].refuse = True
    lose_on(rig.paths[1])
    write(IOPOLICY, "round-robin")
    writers = [Job(disk.write, block, b"A") for block in (0, 2)]
    holding(other)
    other.delete()
    [removed] = (PARAMETERS.parent / "removed").iterdir()
    documented = {}
    for document in Path("/Documentation/ABI/testing").iterdir():
        for entry in document.read_text().split("\n\nWhat:"):
            access = re.search(r"Description:\s+\((\w+)\)", entry)[1]
            documented |= {name.replace("nvmeN.A", removed.name).replace("nvmeN", ctrl.name): access
                           for name in re.findall(r"\t(/sys/\S+)\n", entry.split("Date:")[0])}
    words = {0o644: "RW", 0o444: "RO", 0o200: "WO"}
    live = {str(file): words[file.stat().st_mode & 0o777]
            for folder in (ctrl.folder / "keepalive", PARAMETERS, removed)
            for file in folder.rglob("*") if file.is_file()}
    equal(sorted(live.items() ^ documented.items()), [])
    assert all(read(name) for name, access in live.items() if access != "WO")
    for job in writers:
        job.result()


@case()
def state_can_be_polled(rig):
    path, ctrl = start(rig, 2)
    with open(ctrl.folder / "keepalive/state", "rb", buffering=0) as state:
        poller = select.poll()
        poller.register(state, select.POLLPRI)
        equal((state.read(), poller.poll(3000)), (b"running\n", []))
        path.current.cut()
        seen = []
        while b"running\n" not in seen and poller.poll(5000):
            seen.append(os.pread(state.fileno(), 64, 0))
    equal(seen[-2:], [b"disconnected\n", b"running\n"])


@case()
def counters_clear(rig):
    path, ctrl = start(rig, 2)
    sleep(2)
    path.refuse = True
    path.current.silence()
    wait_for(lambda: ctrl["state"] == "disconnected")
    assert all(ctrl.number(f"stats/{name}") for name in ("sent", "timeouts", "rtt_max_us"))
    with refused("EINVAL"):
        ctrl["stats/clear"] = 0
    ctrl["stats/clear"] = 1
    names = set(os.listdir(ctrl.folder / "keepalive/stats")) - {"clear"}
    equal({ctrl[f"stats/{name}"] for name in names}, {"0"})
    equal((ctrl["last_loss"], ctrl["last_recovery"]), ("none", "none"))


@case()
def trace_events_cover_keep_alive(rig):
    host.load()
    trace = Trace()
    path = rig.path()
    ctrl = rig.connect(path, 2)
    sleep(0.6)
    ctrl.disk().read()
    sleep(1.5)
    path.current.silence()
    reconnected(path, ctrl)
    ctrl.delete()
    equal({event.name for event in trace.events()},
          {"attach", "opened", "enabled", "katt", "identity", "timer", "state", "send", "reply",
           "skip", "timeout", "loss", "ended", "disabled", "proof", "detach"})
    equal(trace.events("loss")[0].fields["loss"], "keepalive")


@case()
def another_layout_is_refused(rig):
    note = Path("/sys/module/nvme_core/notes/.note.gnu.build-id").read_bytes()
    module = Path(host.MODULE).read_bytes()
    piece = note[16:20]
    assert piece in module
    Path("/tmp/other.ko").write_bytes(module.replace(piece, bytes(byte ^ 1 for byte in piece)))
    assert attempt("insmod", "/tmp/other.ko").returncode
    rig.log.expect("built for the layout of another nvme-core")
    assert not host.loaded()


@case()
def completions_are_hooked_only_while_needed(rig):
    def hooked():
        return "nvme_complete_rq" in read(TRACING / "enabled_functions")

    host.load()
    wait_for(lambda: not hooked(), 3, 0.5)
    ctrl = rig.connect(rig.path(), 2)
    sleep(3)
    assert hooked()
    ctrl.delete()
    wait_for(lambda: not hooked(), 3, 0.5)
