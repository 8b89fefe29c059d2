# SPDX-License-Identifier: GPL-2.0
"""nvme-keepalive check names each hazard while it is there, and not once it has been remedied."""

import os
import subprocess

from guest import host
from guest.cases import STOCK, case
from guest.kernel import need_module, need_option
from guest.relay import IDENTIFY_FIELDS
from guest.system import attempt, now, read, run, sleep, wait_for, write
from guest.target import DISCOVERY_NQN, NQN

from ..lib.bad_controllers import always, delays, fails, is_get_kato, really_holds
from ..lib.check_output import checked, of_this_boot
from ..lib.checks import TOOL, between, equal, is_keep_alive, start, tool, tool_json
from ..lib.query_setups import EXISTS, enable_query, say, text_field
from ..lib.setups import K, connect_dm_multipath, lose_on
from ..lib.volumes import MOUNT, Volume, filesystem, make_mirror, mount, partition

BY_DEFAULT = ("6.12",)
CQT = {"cqt": 200}
HUNG_TASK = "/proc/sys/kernel/hung_task_"
NOBODY = 65534


def finds(*kinds, status=0):
    """Returns the figures of the first."""
    text, code = checked("json")
    found = of_this_boot(text)
    equal(([hazard["kind"] for hazard in found], code), (list(kinds), status))
    equal(any(hazard["endangers_data"] for hazard in found), bool(status))
    assert all(hazard[key] for hazard in found for key in ("problem", "remedy", "cost"))
    return found[0]["figures"] if kinds else None


@case(kernels=STOCK)
def check_says_one_line_if_all_is_well(rig):
    path, ctrl = start(rig, K, mn=text_field("An array", 40), **CQT)
    rig.connect(rig.path(), 0, nqn=DISCOVERY_NQN)
    equal(run(TOOL, "check", "nvme0", "nvme1"), "No hazards in 2 fabrics controller(s).\n")
    done = tool("check", "nvme0", "nvme7")
    equal((done.returncode, done.stdout), (1, ""))
    assert "nvme7: no such controller" in done.stderr


@case(kernels=STOCK)
def check_knows_a_discovery_controller_that_gives_no_type(rig):
    """None does before NVMe 1.4."""
    IDENTIFY_FIELDS["cntrltype"] = 111, 1
    rig.undo.callback(IDENTIFY_FIELDS.pop, "cntrltype")
    host.load()
    path = rig.path(cntrltype=0)
    always(path, is_get_kato, fails)
    ctrl = rig.connect(path, 0, nqn=DISCOVERY_NQN)
    equal(read(ctrl.folder / "cntrltype"), "reserved")
    finds()


@case(kernels=STOCK)
def check_finds_what_is_unprotected(rig):
    finds("unprotected", status=1)
    ctrl = rig.connect(rig.path(**CQT), K)
    assert "DANGER: nvme0\n  not protected: the module is not loaded" in tool("check").stdout
    host.load()
    for name, bad, good in (("enable", 0, 1), ("recovery", "off", "auto")):
        ctrl[name] = bad
        finds("unprotected", status=1)
        ctrl[name] = good
        wait_for(lambda: "timed" in ctrl["recovery_methods"])
        finds()


@case(kernels=STOCK)
def check_finds_what_is_unproven(rig):
    host.load()
    path = rig.path(**CQT)
    stop = always(path, is_get_kato, fails)
    ctrl = rig.connect(path, K)
    equal(finds("unproven", status=1)["wait_ms"], 6200)
    lose_on(path)
    ctrl.disk().write(0, b"A")
    stop()
    wait_for(lambda: ctrl["recovery_methods"] == "timed")
    finds("unproven_release")
    ctrl["stats/clear"] = 1
    finds()
    host.pass_kato_through(ctrl.device, 0)
    assert "timer is off" in tool("check").stdout
    path.refuse = True
    path.current.cut()
    sleep(0.2)
    finds("not_live")


@case(kernels=STOCK)
def check_finds_a_raised_katt(rig):
    host.load()
    really_holds(rig.path(**CQT), lambda kato: 10)
    ctrl = rig.connect(rig.paths[0], 1)
    equal(finds("raised_katt"), {"kato_ms": 1000, "katt_ms": 10000})
    ctrl["detect"] = "kato"
    finds()


@case(kernels=STOCK)
def check_finds_no_cqt_and_says_it_once(rig):
    path, ctrl = start(rig, K)
    equal(finds("no_cqt"), {"quiesce_ms": 10000})
    rig.connect(path, K)
    said = tool("check").stdout
    assert said.startswith("warning: nvme0 nvme1\n") and said.count("no CQT") == 1, said
    ctrl["quiesce_fallback_ms"] = 0
    finds("no_cqt", "no_cqt", status=1)


@case(kernels=STOCK)
def check_suggests_target_query(rig):
    spdk = text_field("SPDK bdev Controller", 40)
    targets = {"linux": {}, "spdk": {"mn": spdk, "fr": text_field("24.05.1")},
               "old-spdk": {"mn": spdk, "fr": text_field("24.01")},
               "passthru": {"mn": text_field("A drive", 40)}, '*" RUN+="x': {}}
    host.load()
    ctrls = []
    for name, identify in targets.items():
        path = rig.path(**identify)
        rig.target.subsystem(f"{NQN}-{name}", None)
        rig.target.export(rig.tcp_port, f"{NQN}-{name}")
        ctrls.append(rig.connect(path, K, nqn=f"{NQN}-{name}"))
    equal([(each["name"], each["reason"].split(",")[0], bool(each["udev_rule"]))
           for each in tool_json("check")[0]["suggestions"]],
          [("nvme0", "the target looks like Linux's own", True),
           ("nvme1", "the target looks like SPDK 24.05", True),
           ("nvme4", "the target looks like Linux's own", False)])
    said = " ".join(tool("check").stdout.split())
    assert "you assert that one machine serves this subsystem" in said and "RUN" not in said
    equal({ctrl["target_query"] for ctrl in ctrls}, {"0"})
    enable_query(rig, ctrls[:1])
    equal(tool_json("check", "nvme0")[0]["suggestions"], [])


@case(kernels=STOCK)
def check_finds_a_target_that_cannot_be_queried(rig):
    path, ctrl = start(rig, K, **CQT)
    path.question_rules.append(lambda question: say(question, EXISTS))
    enable_query(rig, [ctrl])
    equal(finds("cannot_query"), {"wait_ms": 6200})
    path.question_rules.clear()
    ctrl.reset()
    wait_for(lambda: "gone" in ctrl["recovery_methods"])
    finds()


@case(kernels=STOCK)
def check_finds_keep_alives_that_fail_or_are_slow(rig):
    path, ctrl = start(rig, K, **CQT)
    stop = always(path, is_keep_alive, fails)
    wait_for(lambda: ctrl["state"] == "failing")
    assert finds("failing")["failed"] >= 4
    stop()
    for delay, kinds in ((0.1, []), (0.4, ["slow_replies"])):
        path.once(is_keep_alive, delays(delay))
        sleep(2)
        finds(*kinds)
    ctrl["kato_ms"] = 4000
    finds()


@case(kernels=STOCK)
def check_finds_a_late_host(rig):
    ctrl = start(rig, 1, **CQT)[1]
    # Until the scan's traffic is over, no Keep Alive is due.
    sleep(1)
    finds()
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(50))
    try:
        until = now() + 0.4
        while now() < until:
            pass
    finally:
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    sleep(0.1)
    between(finds("late_host")["lateness_max_us"], 150000, 410000)
    ctrl["stats/clear"] = 1
    finds()


@case(["fast_io_fail_tmo", "ctrl_loss_tmo"], STOCK)
def check_finds_a_wait_longer_than(rig, name):
    path, ctrl = start(rig, 5, **CQT)
    write(ctrl.folder / name, 15)
    equal(finds(name), {"wait_ms": 15200, name: 15})
    assert f"write 16 to /sys/class/nvme/nvmeN/{name}" in tool("check").stdout
    for value in (16, -1):
        write(ctrl.folder / name, value)
        finds()


@case(kernels=STOCK)
def check_finds_a_wait_longer_than_the_hung_task_limit(rig):
    need_option("DETECT_HUNG_TASK")
    rig.set(HUNG_TASK + "timeout_secs", 120)
    path, ctrl = start(rig, 30, **CQT)
    equal(finds("hung_task")["worst_stall_ms"], 120200)
    rig.set(HUNG_TASK + "panic", 1)
    finds("hung_task", status=1)
    write(HUNG_TASK + "timeout_secs", 121)
    enable_query(rig, [ctrl])
    equal(finds("hung_task", status=1)["worst_stall_ms"], 210200)
    ctrl["target_query"] = 0
    ctrl["proof_delay_ms"] = 2000
    equal(finds("hung_task", status=1)["worst_stall_ms"], 122200)
    equal(tool_json("status")[0]["controllers"][0]["worst_stall_ms"], 122200)
    ctrl["proof_delay_ms"] = 800
    equal(finds("hung_task", status=1)["worst_stall_ms"], 121000)
    ctrl["proof_delay_ms"] = 0
    for limit in (121, 0):
        write(HUNG_TASK + "timeout_secs", limit)
        finds()


@case(["on_a_mapped_partition", "in_a_file", "elsewhere"], STOCK)
def check_finds_swap(rig, where):
    need_option("SWAP")
    if where == "in_a_file":
        rig.serve(device=filesystem(rig, "ext4").device)
    elif where == "on_a_mapped_partition":
        partition(rig, 1)
    area = start(rig, K, **CQT)[1].disk().device
    if where == "in_a_file":
        mount(rig, "ext4", area)
        area = MOUNT / "a\x1b[2J b\udcff"
        area.write_bytes(bytes(1 << 20))
    elif where == "elsewhere":
        area = Volume(rig, "swap", 4).device
    else:
        need_module("dm-mod")
        run("dmsetup", "create", "--noudevsync", "swap", "--table", f"0 8192 linear {area}p1 0")
        rig.before_delete.callback(run, "dmsetup", "remove", "--noudevsync", "--retry", "swap")
        area = "/dev/dm-0"
    run("mkswap", area)
    finds()
    run("swapon", area)
    try:
        finds(*["swap"] * (where != "elsewhere"))
        assert "\x1b" not in tool("check").stdout
    finally:
        run("swapoff", area)
        attempt("umount", MOUNT)


@case(kernels=STOCK)
def check_finds_swap_in_a_folder_that_it_may_not_enter(rig):
    need_option("SWAP")
    rig.serve(device=filesystem(rig, "ext4").device)
    mount(rig, "ext4", start(rig, K, **CQT)[1].disk().device)
    area = MOUNT / "private/swap"
    area.parent.mkdir(0o700)
    area.write_bytes(bytes(1 << 20))
    run("mkswap", area)
    run("swapon", area)
    try:
        done = subprocess.run([TOOL, "check"], user=NOBODY, capture_output=True, text=True)
        assert f"swap on '{area}'" in done.stdout, done
    finally:
        run("swapoff", area)
        attempt("umount", MOUNT)


@case({"failfast": ["--failfast"], "plain": []}, STOCK)
def check_finds_a_mirror_leg(rig, flags):
    need_module("raid1")
    partition(rig, 1)
    device = start(rig, K, **CQT)[1].disk().device
    make_mirror("/dev/md0", *flags, f"{device}p1", Volume(rig, "leg", 4).device)
    try:
        equal(finds(*["md_failfast"] * len(flags)),
              {"array": "md0", "leg": "nvme0n1p1", "wait_ms": 6200} if flags else None)
    finally:
        run("mdadm", "--stop", "/dev/md0")


@case(kernels=STOCK)
def check_finds_dm_multipath(rig):
    connect_dm_multipath(rig)
    finds(*["no_cqt", "dm_multipath"] * 2)
