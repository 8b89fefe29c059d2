# SPDX-License-Identifier: GPL-2.0
"""Each remedy of nvme-keepalive check ends its hazard, and costs what it says."""

import os
import re
from contextlib import closing
from pathlib import Path

from tool.nvme_keepalive.output import seconds
from guest import host
from guest.cases import HOST, case
from guest.kernel import need_module, need_option
from guest.rig import Rig
from guest.system import Job, attempt, now, read, run, sleep, wait_for, write
from guest.target import DISCOVERY_NQN

from ..lib.bad_controllers import always, delays, fails, is_get_kato, really_holds
from ..lib.check_output import FROM_SOURCE, advice, all_advice, follow, kinds
from ..lib.checks import NO_TBKAS, between, equal, is_keep_alive, is_write, reconnected, start
from ..lib.query_setups import EXISTS, enable_query, say, text_field
from ..lib.setups import (IOPOLICY, K, connect_dm_multipath, connect_paths, load_helper, lose_on,
                          stack)
from ..lib.volumes import MOUNT, Volume, filesystem, make_mirror, mount

ONE_KERNEL = ("6.12",)
CQT = {"cqt": 200}
HUNG_TASK = "/proc/sys/kernel/hung_task_"
CAUSE, REPAIR, STOP = "remove the cause", "repair the link", "stop all writes"
LOADED_VERSION = "/sys/module/nvme_keepalive/version"
# For each set-up: itself, the hazard's kind, and a word of each remedy that has to be offered
SET_UPS = {}


def causes(kind, *offered):
    """The set-up returns what does the steps that the text leaves to a person."""
    def declare(set_up):
        SET_UPS[set_up.__name__] = set_up, kind, offered
        return set_up
    return declare


def let_modprobe_find_it(rig):
    file = Path("/etc/modprobe.d/found.conf")
    file.write_text(f"install nvme_keepalive /usr/bin/insmod {host.MODULE}\n")
    rig.undo.callback(file.unlink)


def insert(rig, module, function):
    """Returns what removes it."""
    load_helper(rig, module, f"function={function}")
    return lambda: run("rmmod", module)


@causes("unprotected", "modprobe")
def not_loaded(rig):
    let_modprobe_find_it(rig)
    rig.connect(rig.path(**CQT), K)


@causes("unprotected", "rmmod")
def not_attached(rig):
    let_modprobe_find_it(rig)
    host.load()
    remove = insert(rig, "meddler", "nvme_keep_alive_work")
    rig.connect(rig.path(**CQT), K)
    return {CAUSE: remove}


@causes("unprotected", "reset_controller")
def self_check_failed(rig):
    ctrl = start(rig, K, **CQT)[1]
    remove = insert(rig, "muzzle", "nvme_complete_rq")
    wait_for(lambda: ctrl["self_check"] == "completions_unseen")
    return {STOP: lambda: None, CAUSE: remove}


@causes("unprotected", "enable")
def switched_off_twice(rig):
    start(rig, K, "enable=0", "recovery=off", **CQT)


@causes("unproven", "reset_controller")
def katt_unconfirmed(rig):
    host.load()
    stop = always(rig.path(**CQT), is_get_kato, fails)
    rig.connect(rig.paths[0], K)
    # By then the module asks so seldom that only the reset helps in time.
    sleep(8)
    return {STOP: lambda: None, "correct on the target": stop}


@causes("unproven", "kato_ms")
def timer_off(rig):
    host.pass_kato_through(start(rig, K, **CQT)[1].device, 0)
    sleep(0.1)


@causes("unproven_release", "stats/clear")
def released_on_a_guess(rig):
    host.load()
    stop = always(rig.path(**CQT), is_get_kato, fails)
    ctrl = rig.connect(rig.paths[0], 1)
    lose_on(rig.paths[0])
    stop()
    ctrl.disk().write(0, b"A")
    return {"check the data": lambda: equal(ctrl.disk().read()[:1], b"A")}


@causes("not_live", "restore")
def path_down(rig):
    path, ctrl = start(rig, K, **CQT)
    path.refuse = True
    path.current.cut()
    sleep(0.2)
    return {"restore the path": lambda: setattr(path, "refuse", False) or reconnected(path, ctrl)}


@causes("no_cqt", "quiesce_min_ms")
def no_cqt(rig):
    start(rig, K, "quiesce_fallback_ms=0")
    return {"ask the array's maker": lambda: {"MS": 4000}, "probe it again": lambda: None}


@causes("no_cqt", "raise quiesce_min_ms")
def no_cqt_with_a_floor(rig):
    ctrl = start(rig, K, "quiesce_min_ms=6000")[1]
    return {"ask the array's maker": lambda: {"MS": 4000}, "probe it again": lambda: None,
            "raise quiesce_min_ms": lambda: equal(ctrl.number("quiesce_min_ms"), 6000)}


@causes("cannot_query", "reset_controller", "target_query")
def port_fails_its_test(rig):
    path, ctrl = start(rig, K, **CQT)
    path.question_rules.append(lambda question: say(question, EXISTS))
    enable_query(rig, [ctrl])
    return {CAUSE: path.question_rules.clear}


@causes("cannot_query", "recovery", "target_query")
def query_with_timed_recovery(rig):
    enable_query(rig, [start(rig, K, "recovery=timed", **CQT)[1]])


@causes("raised_katt", "detect")
def raised_katt(rig):
    host.load()
    really_holds(rig.path(**CQT), lambda kato: max(10, kato / 1000))
    rig.connect(rig.paths[0], 1)


def delay_a_keep_alive(path, ctrl):
    path.once(is_keep_alive, delays(0.4))
    wait_for(lambda: ctrl.number("stats/rtt_max_us") > 300000, step=0.5)


@causes("raised_katt", "kato_ms")
def raised_katt_on_a_slow_path(rig):
    raised_katt(rig)
    delay_a_keep_alive(rig.paths[0], host.controllers()[0])


@causes("failing", "on the target")
def keep_alives_fail(rig):
    path, ctrl = start(rig, K, **CQT)
    stop = always(path, is_keep_alive, fails)
    wait_for(lambda: ctrl["state"] == "failing", step=0.2)
    return {"correct the fault": lambda: stop() or sleep(K)}


@causes("slow_replies", "kato_ms", "stats/clear")
def slow_replies(rig):
    delay_a_keep_alive(*start(rig, K, **CQT))
    return {"remove what delays the path": lambda: None}


@causes("late_host", "kato_ms", "stats/clear")
def late_host(rig):
    start(rig, 1, "detect=kato", **CQT)[1]["kato_ms"] = 100
    sleep(1)
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(50))
    try:
        until = now() + 0.045
        while now() < until:
            pass
    finally:
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    sleep(0.1)
    return {"remove what delays this host": lambda: None}


@causes("fast_io_fail_tmo", "fast_io_fail_tmo", "kato_ms", "quiesce_fallback_ms", "proof_delay_ms")
def fast_io_fail_tmo(rig):
    write(start(rig, 5, "proof_delay_ms=5500")[1].folder / "fast_io_fail_tmo", 26)


@causes("ctrl_loss_tmo", "ctrl_loss_tmo", "kato_ms")
def ctrl_loss_tmo(rig):
    write(start(rig, 9, **CQT, **NO_TBKAS)[1].folder / "ctrl_loss_tmo", 15)


@causes("ctrl_loss_tmo", "ctrl_loss_tmo")
def wait_that_cannot_be_shortened(rig):
    """The controller would raise a lower KATO, and quiesce_min_ms outranks a lower fallback."""
    host.load("detect=kato", "quiesce_min_ms=9000")
    really_holds(rig.path(), lambda kato: 10)
    write(rig.connect(rig.paths[0], 5).folder / "ctrl_loss_tmo", 35)


@causes("ctrl_loss_tmo", "ctrl_loss_tmo")
def kato_at_the_minimum_of_spdk(rig):
    ctrl = start(rig, 10, mn=text_field("SPDK bdev Controller", 40), **CQT)[1]
    write(ctrl.folder / "ctrl_loss_tmo", 25)


def limit_hung_tasks(rig, io_timeout):
    need_option("DETECT_HUNG_TASK")
    rig.set(HUNG_TASK + "timeout_secs", 120)
    rig.set_io_timeout(io_timeout)


@causes("hung_task", "hung_task_timeout_secs", "kato_ms")
def long_katos(rig):
    """The limit that is offered for the second controller must not undo the first's."""
    limit_hung_tasks(rig, 30)
    start(rig, 40, **CQT)
    rig.connect(rig.paths[0], 30)


@causes("hung_task", "queue/io_timeout", "hung_task_timeout_secs")
def io_timeout_of_300(rig):
    limit_hung_tasks(rig, 300)
    rig.set(HUNG_TASK + "panic", 1)
    start(rig, 5)[1].disk()


@causes("hung_task", "queue/io_timeout", "hung_task_timeout_secs")
def largest_io_timeout(rig):
    limit_hung_tasks(rig, 2**32 - 1)
    start(rig, 5)[1].disk()
    assert re.search(r"stall for [\d.]+ (days|h),", advice("hung_task").problem)


def quotes_the_whole_wait(kind):
    for ctrl in host.controllers():
        ctrl["proof_delay_ms"] = 1500
    wait_ms, given = host.controllers()[0].number("wait_ms") + 1500, advice(kind)
    assert f"({wait_ms / 1000:g} s)" in given.problem and given.figures["wait_ms"] == wait_ms, given


@causes("swap", "swapoff")
def swap_file_with_an_odd_name(rig):
    need_option("SWAP")
    rig.serve(device=filesystem(rig, "ext4").device)
    mount(rig, "ext4", start(rig, K, **CQT)[1].disk().device)
    area = MOUNT / "a\x1b[2J 'b', then `c` $HOME\\\n7\udcff"
    area.write_bytes(bytes(1 << 18))
    rig.before_delete.callback(attempt, "umount", MOUNT)
    for file in (area, local := Volume(rig, "swap", 4).device):
        run("mkswap", file)
        rig.before_delete.callback(attempt, "swapoff", file)
    run("swapon", area)
    quotes_the_whole_wait("swap")
    return {"add swap": lambda: run("swapon", local)}


def mirror(rig, leg):
    need_module("raid1")
    make_mirror("/dev/md0", "--failfast", leg, Volume(rig, "leg", 4).device)
    rig.before_delete.callback(run, "mdadm", "--stop", "/dev/md0")
    quotes_the_whole_wait("md_failfast")


@causes("md_failfast", "fast_io_fail_tmo", "-failfast")
def mirror_leg(rig):
    mirror(rig, start(rig, K, **CQT)[1].disk().device)


@causes("md_failfast", "-failfast")
def mirror_leg_on_a_volume(rig):
    need_module("dm-mod")
    below = start(rig, K, **CQT)[1].disk().device
    mirror(rig, stack(rig, "leg", f"0 8192 linear {below} 0").device)


def lose_writes(path, ctrl, count):
    for _ in range(count):
        lose_on(path)
        ctrl.disk().write(0, b"A")
        wait_for(ctrl.live, step=0.2)


@causes("repeated_losses", "stats/clear", "delete_controller")
def one_of_two_paths_keeps_failing(rig):
    ctrl = connect_paths(rig, 2)[0]
    write(IOPOLICY, "round-robin")
    stop = always(rig.paths[0], is_write, lambda command: rig.paths[0].current.cut())
    disk = ctrl.disk()
    wait_for(lambda: disk.write(0, b"A") or ctrl.number("stats/recoveries_timed") == 4, 60, 0.5)
    given = advice("repeated_losses")
    equal(given.names, ["nvme0"])
    assert f"trsvcid={rig.paths[0].port}" in given.problem and "4 times" in given.problem, given
    return {REPAIR: stop}


@causes("repeated_losses", "stats/clear")
def the_only_path_keeps_failing(rig):
    lose_writes(*start(rig, 1, **CQT), 4)
    return {REPAIR: lambda: None}


@case(SET_UPS, ONE_KERNEL)
def each_remedy_works(rig, row):
    """Each starts from the hazard afresh, and must bring no other hazard."""
    set_up, kind, offered = row
    for index, word in enumerate(offered):
        # What is on the disks has to go while the relay still runs.
        with closing(Rig(rig.options)) as own, own.before_delete:
            by_hand = set_up(own) or {}
            before = kinds()
            for given in all_advice(kind):
                assert len(given.remedies) == len(offered) and word in given.remedies[index], given
                rig.figure(given.remedies[index], given.costs[index])
                follow(given.remedies[index], given.names, by_hand)
            equal(kinds() - (before - {kind}), set())


@case(kernels=ONE_KERNEL)
def remedy_for_dm_multipath_works(rig):
    """Closing the first rig removes the map, and reloads nvme_core as a boot would."""
    with closing(Rig(rig.options)) as before:
        connect_dm_multipath(before)
        quotes_the_whole_wait("dm_multipath")
        equal(advice("dm_multipath").remedies,
              ["remove the map, then boot with nvme_core.multipath=Y"])
    equal(read("/sys/module/nvme_core/parameters/multipath"), "Y")
    equal(len({ctrl.disk().device for ctrl in connect_paths(rig, 2)}), 1)
    equal(kinds(), {"no_cqt"})


@case(kernels=ONE_KERNEL)
def remedies_for_another_version_work(rig):
    """A bind mount makes the loaded module seem an older release."""
    let_modprobe_find_it(rig)
    start(rig, K, **CQT)
    installed, older = read(LOADED_VERSION), Path("/tmp/older")
    older.write_text("0.0.9\n")
    run("mount", "--bind", older, LOADED_VERSION)
    rig.before_delete.callback(attempt, "umount", LOADED_VERSION)
    reload, other_tool = advice("version_mismatch", installed).remedies
    equal((kinds(other_tool.split()[2]), kinds(FROM_SOURCE)), (set(), set()))
    follow(reload, [], {f"see that version {installed} ": lambda: None})
    equal(kinds(installed), set())


@case({"within": (-0.2, False), "beyond": (0.2, True)}, ONE_KERNEL)
def detect_kato_costs_what_it_says(rig, row):
    margin, stalls = row
    raised_katt(rig)
    given, path, disk = advice("raised_katt"), rig.paths[0], host.controllers()[0].disk()
    pause, stall = map(float, re.findall(r"([\d.]+) s", given.costs[0]))
    follow(given.remedies[0], given.names, {})
    writers = []

    def pause_the_target(command):
        path.once(is_write, delays(pause + margin))
        writers.append((now(), Job(disk.write, 0, b"A")))
        return command.delay_reply(pause + margin)

    path.once(is_keep_alive, pause_the_target)
    began, writer = wait_for(lambda: writers)[0]
    writer.result()
    rig.figure("the write took, s", took := writer.finished_at - began)
    between(took, *(stall - 0.1, pause + stall) if stalls else (0, pause))


@case(kernels=ONE_KERNEL)
def remedy_for_discovery_speaks_of_no_writes(rig):
    host.load()
    really_holds(rig.path(), lambda kato: 10)
    ctrl = rig.connect(rig.paths[0], 1, nqn=DISCOVERY_NQN)
    equal(kinds(), set())
    delay_a_keep_alive(rig.paths[0], ctrl)
    given = advice("slow_replies")
    assert not re.search("write|wait|data", given.costs[0]), given
    follow(given.remedies[0], given.names, {})
    equal(kinds(), set())


@case(kernels=ONE_KERNEL)
def check_counts_losses_and_the_time_connected(rig):
    """test_monitoring.py has the long uptimes."""
    path, ctrl = start(rig, 1, **CQT)
    lose_writes(path, ctrl, 3)
    equal(kinds(), set())
    lose_writes(path, ctrl, 1)
    before = advice("repeated_losses").figures["connected_ms"]
    sleep(20)
    between(advice("repeated_losses").figures["connected_ms"] - before, 19500, 20500)
    path.refuse = True
    path.current.cut()
    sleep(2.5)
    equal(kinds(), {"not_live", "repeated_losses"})


@case(kernels=(HOST,))
def figures_are_readable(scratch):
    equal([seconds(ms) for ms in (0, 1, -500, 100000, 1234567, 10**7, 2**32 - 1, 1000 * 2**32)],
          ["0 s", "0.001 s", "-0.5 s", "100 s", "1234.567 s", "2.8 h", "49.7 days", "49710.3 days"])
