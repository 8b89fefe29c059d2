# SPDX-License-Identifier: GPL-2.0
"""nvme-keepalive probe, judged by when the relay saw each association end."""

import re
import signal
from contextlib import ExitStack

from guest import host, pdu
from guest.cases import STOCK, case
from guest.timer_model import restarts
from guest.system import MS, Job, now, run, sleep, wait_for, write

from ..lib.bad_controllers import always, answers, delays, fails, is_get_kato, plays_its_timer
from ..lib.checks import (NO_TBKAS, TOOL, between, check_period, equal, is_keep_alive, reconnected,
                          refused, start, tool, tool_json)
from ..lib.compare_stock import Probe
from ..lib.setups import SHORT_WAIT, K, connect_dm_multipath, connect_paths, emulate, lose
from ..lib.volumes import filesystem, mount, unmount

BY_DEFAULT = ("6.12",)
INCONCLUSIVE = 3
ANA_INACCESSIBLE, NAMESPACE_NOT_READY = 0x302, 0x082


def probe(*arguments):
    return tool_json("probe", "/dev/nvme0", "--yes", *arguments)


def played(rig, seconds, traffic_based, **identify):
    """Returns the controller, and a list of how long after its last command each one expired."""
    expiries = []

    def expire(association):
        counted = [each for each in association.commands if traffic_based or restarts(each)]
        expiries.append(association.cut() - counted[-1].time)

    plays_its_timer(rig.path(**identify), K, seconds, traffic_based, expire)
    return connect_paths(rig, 2, identify=identify)[0], expiries


def take_away(path):
    path.refuse = True
    path.current.cut()


def lose_on_the_probed_path(rig, ctrl):
    """I/O has moved to the other one meanwhile."""
    take_away(rig.paths[1])
    sleep(0.2)
    stale = lose(rig, ctrl)
    rig.paths[1].refuse = False
    return stale


def summary(result, status):
    assert result["conclusive"], result
    return (result["timing"], result["tbkas_truthful"], result["covered"],
            [remedy["setting"] for remedy in result["remedies"]], status)


def withholding(ctrl):
    """Waits for a trial. After a reconnect the probe also withholds for 1 ms, which is no trial."""
    def is_withholding_for_long():
        if ctrl["state"] != "withholding":
            return False
        sleep(0.003)
        return ctrl["state"] == "withholding"

    wait_for(is_withholding_for_long)
    sleep(0.1)


def is_inconclusive(outcome, text):
    result, status = outcome
    assert status == INCONCLUSIVE and text in result["reason"] and "covered" not in result, result


@case(kernels=STOCK)
def probe_of_the_real_target(rig):
    path, ctrl = start(rig, K)
    done = tool("probe", "nvme0", typed="Y\n")
    rig.figure("said", done.stderr + done.stdout)
    assert "takes the path nvme0 down" in done.stderr and "s of at most" in done.stderr
    for text in ("allows 2 s to 4 s: in time", "over counts as in time, because",
                 "TBKAS:  truthful", "16 s covers it"):
        assert text in done.stdout and not done.returncode, done
    losses = len(rig.log.lines("nvmet: .*timer.*expired"))
    equal(len(path.associations), losses + 1)
    between(losses, 4, int(re.search(r"at most (\d+) times", done.stderr)[1]))
    check_period(rig, path.current, K / 4)


# Its real timer, what Identify says, and what the probe must say
CONTROLLERS = {
    "command_based": ((K, False), NO_TBKAS, ("in_time", True, True, [], 0)),
    "traffic_based": ((K, True), {"cqt": 200}, ("in_time", True, True, [], 0)),
    "coarse": ((2.2, False), NO_TBKAS, ("in_time", True, True, [], 0)),
    "a_little_late": ((2.45, False), NO_TBKAS, ("late", True, False, ["quiesce_min_ms"], 1)),
    "late": ((5, False), NO_TBKAS, ("late", True, False, ["quiesce_min_ms"], 1)),
    "late_with_cqt": ((3, True), {"cqt": 200}, ("late", True, False, ["quiesce_min_ms"], 1)),
    "early": ((1.4, False), NO_TBKAS, ("early", True, True, [], 0)),
    "tbkas_is_a_boast": ((K, False), {}, ("in_time", False, True, ["mode"], 0)),
    "tbkas_is_hidden": ((K, True), NO_TBKAS, ("late", False, False, ["quiesce_min_ms"], 1)),
}


@case(CONTROLLERS, STOCK)
def probe_of_a_controller(rig, row):
    timer, identify, expected = row
    ctrl, expiries = played(rig, *timer, **identify)
    result, status = probe()
    equal(summary(result, status), expected)
    assert all(remedy["cost"] for remedy in result["remedies"])
    rig.figure("measured and true, ms", [result["expiries_ms"], [each / MS for each in expiries]])
    # An early expiry is reported only from its second time on.
    for measured_ms, true in zip(result["expiries_ms"], expiries[expected[0] == "early":],
                                 strict=True):
        between(measured_ms * MS - true, -0.025, 0.025)
    if status:
        [remedy] = result["remedies"]
        ctrl[remedy["setting"]] = remedy["value"]
        assert ctrl.number("wait_ms") >= result["needed_ms"]
        if not result["tbkas_truthful"]:
            assert probe()[0]["covered"]


@case({"as_it_was": False, "with_the_remedy": True}, STOCK)
def remedy_keeps_a_late_controller_from_a_stale_write(rig, remedied):
    ctrl, _ = played(rig, 5, False, cqt=200, **NO_TBKAS)
    [remedy] = [line.split(": ")[1] for line in tool("probe", "nvme0", "-y").stdout.splitlines()
                if line.startswith("Remedy")]
    if remedied:
        run("sh", "-c", remedy)
    stale = lose_on_the_probed_path(rig, ctrl)
    equal(stale.land(5, 0.2), b"B" if remedied else b"A")


@case(kernels=STOCK)
def lateness_is_not_covered_by_the_estimate_of_the_quiesce_time(rig):
    ctrl, _ = played(rig, 3, False, **NO_TBKAS)
    ctrl["quiesce_fallback_ms"] = 5000
    result, _ = probe()
    for remedy in result["remedies"]:
        ctrl[remedy["setting"]] = remedy["value"]
    stale = lose_on_the_probed_path(rig, ctrl)
    equal((stale.land(3, 5), result["covered"]), (b"B", False))


@case({"as_asked": (2000, []), "raised": (1500, ["detect"])}, STOCK)
def remedy_does_not_cost_an_early_controller_its_association(rig, row):
    kato_ms, settings = row
    ctrl, _ = played(rig, 1.4, False, **NO_TBKAS)
    path = rig.paths[0]
    always(path, is_get_kato, answers(result=2000))
    ctrl["kato_ms"] = kato_ms
    remedies = probe()[0]["remedies"]
    count = len(path.associations)
    for remedy in remedies:
        ctrl[remedy["setting"]] = remedy["value"]
    sleep(3 * K)
    equal((ctrl.live(), len(path.associations)), (True, count))
    equal([remedy["setting"] for remedy in remedies], settings)


@case(kernels=STOCK)
def probe_of_a_controller_that_never_expires(rig):
    played(rig, None, True)
    began = now()
    equal(summary(*probe("--limit", "20s")), ("never", None, False, [], 1))
    between(now() - began, 20, 25)
    assert "Expiry: NONE within 13 s" in tool("probe", "nvme0", "-y").stdout
    equal(len(rig.paths[0].associations), 1)


@case(kernels=STOCK)
def expiry_without_a_close_is_not_taken_for_never(rig):
    plays_its_timer(rig.path(), K, K, True, lambda association: association.silence())
    connect_paths(rig, 1)
    is_inconclusive(probe(), "never closed")


@case(["reads", "keep_alives"], STOCK)
def others_traffic_makes_a_probe_inconclusive(rig, kind):
    ctrl, _ = played(rig, K, True)
    command = host.passthru_command(pdu.KEEP_ALIVE)
    other = (Probe(ctrl.disk().read, pause=1.5) if kind == "reads" else
             Probe(host.passthru, ctrl.device, host.ADMIN_IOCTL, command, pause=1.5))
    is_inconclusive(probe(), "something else sent commands")
    equal((other.stop().errors, len(rig.paths[0].associations)), ([], 1))


@case({"early_on": 0.3, "just_before_the_expiry": 1.87}, STOCK)
def one_stray_command_falsifies_nothing(rig, after):
    """It would make this controller seem to take twice as long."""
    ctrl, expiries = played(rig, K, True)
    disk, job = ctrl.disk(), Job(probe)
    withholding(ctrl)
    sleep(after - 0.1)
    disk.read()
    result, _ = job.result()
    between(result["expiries_ms"][0], 1975, 2025)


@case({"cut": (lambda rig, ctrl: rig.paths[0].current.cut(), "ended early once"),
       "delete": (lambda rig, ctrl: ctrl.delete(), ""),
       "disabling": (lambda rig, ctrl: write(ctrl.folder / "keepalive/enable", 0), "enable"),
       "a_shorter_wait": (lambda rig, ctrl: write(ctrl.folder / "keepalive/quiesce_fallback_ms", 0),
                          "quiesce_fallback_ms changed"),
       "no_wait": (lambda rig, ctrl: write(ctrl.folder / "keepalive/recovery", "off"),
                   "recovery changed"),
       "another_mode": (lambda rig, ctrl: write(ctrl.folder / "keepalive/mode", "command"),
                        "mode changed"),
       "unload": (lambda rig, ctrl: host.unload(), "")}, STOCK)
def probe_is_cut_short_by(rig, row):
    action, reason = row
    ctrl, _ = played(rig, K, True)
    job = Job(probe)
    withholding(ctrl)
    action(rig, ctrl)
    is_inconclusive(job.result(), reason)
    assert len(rig.paths[0].associations) <= 3


@case({"under_traffic": 3.9, "in_the_silence_after_it": 11.1}, STOCK)
def broken_connection_is_not_taken_for_the_second_expiry(rig, after):
    """It would make this controller seem to be in time."""
    ctrl, _ = played(rig, 3, True, cqt=200)
    job = Job(probe)
    reconnected(rig.paths[0], ctrl)
    withholding(ctrl)
    sleep(after)
    rig.paths[0].current.cut()
    equal(summary(*job.result()), ("late", True, False, ["quiesce_min_ms"], 1))


@case(kernels=STOCK)
def broken_connection_does_not_make_a_punctual_controller_late(rig):
    ctrl, _ = played(rig, K, True, cqt=200)
    job = Job(probe)
    reconnected(rig.paths[0], ctrl)
    withholding(ctrl)
    sleep(4.6)
    rig.paths[0].current.cut()
    equal(summary(*job.result()), ("in_time", True, True, [], 0))


@case(kernels=STOCK)
def broken_connection_is_not_taken_for_the_first_expiry(rig):
    """This controller would then seem to be in time, and kept alive by traffic."""
    ctrl, _ = played(rig, 6, False)
    job = Job(probe)
    withholding(ctrl)
    sleep(K)
    rig.paths[0].current.cut()
    result, status = job.result()
    equal(summary(result, status), ("late", False, False, ["quiesce_min_ms", "mode"], 1))
    # It sets TBKAS, so its bound is doubled.
    between(result["worst_expiry_ms"] / 2, 5975, 6200)


@case(["polled_log", "unconfirmed_katt"], STOCK)
def modules_own_commands_do_not_disturb_a_probe(rig, why):
    if why == "polled_log":
        emulate(rig, notices=False)
    else:
        always(rig.path(), is_get_kato, fails)
        connect_paths(rig, 1)
    equal(summary(*probe())[:2], ("in_time", True))


@case({"killed": signal.SIGKILL, "stopped": signal.SIGSTOP, "interrupted": signal.SIGINT}, STOCK)
def keep_alive_resumes_if_the_tool_is(rig, number):
    ctrl, _ = played(rig, K, False, **NO_TBKAS)
    process = rig.start(TOOL, "probe", "nvme0", "-y")
    withholding(ctrl)
    sleep(1)
    assert "another probe" in tool("probe", "nvme0", "-y").stderr
    since = now()
    process.send_signal(number)
    check_period(rig, rig.paths[0].current, K / 2)
    between(rig.paths[0].current.keep_alives(since)[0].time - since, 0,
            0.05 if number == signal.SIGINT else K / 4 + 0.01)
    equal((ctrl["state"], len(rig.paths[0].associations)), ("running", 1))


def is_refused(text, *arguments, **options):
    done = tool("probe", "nvme0", *arguments, **options)
    assert done.returncode == 1 and text in done.stderr and not done.stdout, done


@case(kernels=STOCK)
def probe_asks_first(rig):
    path, ctrl = start(rig, K)
    for typed in ("", "\n", "no\n", "yesterday\n"):
        is_refused("you have not agreed", typed=typed)
    is_refused("at least 3 x KATT", "-y", "--limit=5")
    for text in ("0", "-3", "nan", "1e9", "5 miles", "25h"):
        equal(tool("probe", "nvme0", f"--limit={text}").returncode, 2)
    ctrl["enable"] = 0
    is_refused("enable is 0", "-y")
    equal((ctrl["probe/outcome"], len(path.associations)), ("none", 1))


@case(["mounted", "open", "open_for_passthrough", "other_path_inaccessible"], STOCK)
def probe_refuses_the_only_path_of_a_namespace_in_use(rig, how):
    rig.serve(device=filesystem(rig, "ext4").device)
    rig.path()
    other, ana_state = rig.path_with_own_port()
    disk = connect_paths(rig, 2)[0].disk()
    if how == "other_path_inaccessible":
        write(ana_state, "inaccessible")
    else:
        take_away(other)
    sleep(0.5)
    is_refused("you have not agreed")
    with ExitStack() as use:
        if how == "mounted":
            mount(rig, "ext4", disk.device)
            use.callback(unmount)
        else:
            name = disk.device.replace("nvme", "ng" if how == "open_for_passthrough" else "nvme")
            use.enter_context(open(name, "rb", buffering=0))
        is_refused("the only live path to nvme0n1, which is in use", "-y")


@case(kernels=STOCK)
def probe_knows_dm_multipaths_other_path(rig):
    connect_dm_multipath(rig)
    is_refused("you have not agreed")
    take_away(rig.paths[1])
    sleep(0.5)
    is_refused("the only live path", "-y")
    rig.paths[1].refuse = False


@case({"by_ana": ANA_INACCESSIBLE, "not_ready": NAMESPACE_NOT_READY}, STOCK)
def probe_does_not_count_on_dm_multipaths_inaccessible_path(rig, status):
    """Without native multipath, sysfs shows no ANA state."""
    connect_dm_multipath(rig)
    stop = always(rig.paths[1], lambda command: command.is_io(pdu.READ), answers(status))
    is_refused("the only live path")
    stop()


@case(kernels=STOCK)
def probe_does_not_count_on_a_path_that_dm_multipath_has_failed(rig):
    """Its controller is live, but the map sends it nothing until somebody reinstates it."""
    other = connect_dm_multipath(rig)[0][1].disk().device
    run("dmsetup", "message", "paths", "0", f"fail_path {other}")
    is_refused("the only live path")
    run("dmsetup", "message", "paths", "0", f"reinstate_path {other}")
    is_refused("you have not agreed")


@case(kernels=STOCK)
def probe_is_called_off_if_the_other_path_dies(rig):
    ctrl = connect_paths(rig, 2)[0]
    with open(ctrl.disk().device, "rb", buffering=0):
        job = Job(probe)
        withholding(ctrl)
        take_away(rig.paths[1])
        is_inconclusive(job.result(), "called off")
    sleep(3 * K)
    equal(len(rig.paths[0].associations), 1)


@case(["time", "zero", "disabling", "association"], by_default={"association": ("6.12", "debug")})
def withholding_ends_with(rig, what):
    path, ctrl = start(rig, K, SHORT_WAIT)
    with refused("ERANGE"):
        ctrl["probe/withhold_ms"] = 10001
    ctrl["probe/withhold_ms"] = 1500 if what == "time" else 10000
    since = now()
    sleep(1)
    equal((ctrl["state"], ctrl["probe/outcome"], path.current.keep_alives(since + 0.1)),
          ("withholding", "withholding", []))
    if what == "zero":
        ctrl["probe/withhold_ms"] = 0
    elif what == "disabling":
        ctrl["enable"] = 0
        with refused("EPERM"):
            sleep(0.1)
            ctrl["probe/withhold_ms"] = 1000
    elif what == "association":
        path.current.cut()
        wait_for(lambda: ctrl["state"] == "disconnected")
        with refused("ENOTCONN"):
            ctrl["probe/withhold_ms"] = 1000
        reconnected(path, ctrl)
    sleep(1.2)
    assert any(is_keep_alive(command) for command in path.commands if command.time > since + 1)
    equal(ctrl["probe/outcome"], "transport" if what == "association" else "resumed")


@case(kernels=STOCK)
def slow_reply_across_a_withholding_is_not_blamed_on_the_host(rig):
    path, ctrl = start(rig, K, SHORT_WAIT)
    since = path.next_keep_alive().time + 0.1
    path.once(is_keep_alive, delays(1))
    wait_for(lambda: path.current.keep_alives(since))
    ctrl["probe/withhold_ms"] = 100
    sleep(1.2)
    equal((rig.log.lines("the host sent a Keep Alive"), ctrl["probe/outcome"]), ([], "resumed"))
    check_period(rig, path.current, K / 4)
