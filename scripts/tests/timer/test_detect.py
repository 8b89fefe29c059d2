# SPDX-License-Identifier: GPL-2.0
"""A controller that raises KATO, and the settings that bound what a controller says."""

import json

from guest import host
from guest.cases import STOCK, case
from guest.stale_write import StaleWrite
from guest.system import MS, Skip, Uevents, now, read, run, sleep, wait_for
from guest.target import DISCOVERY_NQN

from ..lib.bad_controllers import always, answers, is_get_kato, really_holds
from ..lib.checks import NO_TBKAS, TOOL, between, check_period, equal, reconnected
from ..lib.setups import SHORT_WAIT, K, Q, check_release, connect_paths, holding

BY_DEFAULT = ("6.12",)


def raised_to(rig, katt, *parameters, **identify):
    host.load(SHORT_WAIT, *parameters)
    for _ in range(2):
        really_holds(rig.path(**identify), lambda kato: katt)
    ctrls = [rig.connect(path, 1) for path in rig.paths]
    sleep(0.5)
    return rig.paths[0], ctrls[0]


@case({"traffic": ({}, 4), "command": (NO_TBKAS, 2)}, STOCK)
def detect_sets_the_period(rig, row):
    identify, share = row
    path, ctrl = raised_to(rig, 4, **identify)
    for word, timeout in (("katt", 4), ("kato", 1), ("katt", 4)):
        ctrl["detect"] = word
        check_period(rig, path.current, timeout / share)
    equal((ctrl["katt_ms"], len(path.associations)), ("4000", 1))


@case({"katt": ("katt", 10), "kato": ("kato", 1)}, STOCK)
def read_fails_over_by(rig, row):
    word, timeout = row
    uevents = Uevents()
    path, ctrl = raised_to(rig, 10, f"detect={word}", **NO_TBKAS)
    disk = ctrl.disk()
    path.next_keep_alive()
    died = path.current.silence()
    disk.read()
    between(now() - died, 1.5 * timeout - 0.03, 1.5 * timeout + 0.03)
    rig.log.expect(rf"timeout \(command mode, {word.upper()} {timeout}000 ms\)")
    equal(uevents.named("timeout")[0]["NVME_KEEPALIVE_KATT_MS"], "10000")


@case({"traffic": {}, "command": NO_TBKAS}, STOCK)
def wait_goes_by_katt_whatever_detect_is(rig, identify):
    path, ctrl = raised_to(rig, 5, "detect=kato", **identify)
    [shown] = json.loads(run(TOOL, "status", "nvme0", "-o", "json"))["controllers"]
    stale = StaleWrite(rig, ctrl.disk())
    died = stale.association.silence()
    equal(stale.land(5, Q), b"B")
    check_release(rig, stale.retried_at, stale.association, katt=5)
    between(shown["dead_path_stall_ms"] * MS - (stale.retried_at - died), -0.01, 2)


@case({"by_a_second": (2, 0), "by_more": (3, 1)}, STOCK)
def raised_kato_is_logged_once(rig, row):
    katt, lines = row
    path, ctrl = raised_to(rig, katt)
    path.current.cut()
    reconnected(path, ctrl)
    ctrl["kato_ms"] = 1000
    said = rig.log.lines(f"nvme0: .* raised KATO 1000 ms to KATT {katt}000 ms.*detect=kato")
    equal(len(said), lines)


@case(["katt", "kato"], STOCK)
def discovery_without_kato_gets_keep_alives_if_it_has_a_timer(rig, detect):
    host.load(f"detect={detect}")
    path = rig.path()
    ctrl = rig.connect(path, 0, nqn=DISCOVERY_NQN)
    sleep(200)
    equal((ctrl["kato_ms"], ctrl["katt_ms"], len(path.associations)), ("0", "120000", 1))
    assert path.current.keep_alives() and not rig.log.lines("nvme0: keepalive")


@case(["loaded_before", "loaded_after", "no_timer", "second_reconnect"], ("6.12",))
def discovery_goes_by_the_kato_that_nvme_core_gives_it(rig, how):
    """After a reconnect, nvme-core replaces KATO 0 by 5 s. The target keeps its 120 s."""
    if how != "loaded_after":
        host.load()
    path = rig.path()
    if how == "no_timer":
        always(path, is_get_kato, answers(result=0))
    ctrl = rig.connect(path, 0, nqn=DISCOVERY_NQN)
    for associations in (2, 3) if how == "second_reconnect" else (2,):
        path.current.cut()
        reconnected(path, ctrl, associations)
    if not (kato := int(read(ctrl.folder / "kato"))):
        raise Skip("this kernel gives a discovery controller no KATO when it reconnects")
    if how == "loaded_after":
        host.load()
        sleep(0.1)

    path.refuse = True
    died = path.current.silence()
    wait_for(lambda: not ctrl.live(), 200)
    rig.figure("noticed after, s", round(now() - died, 2))
    between(now() - died, kato, 1.5 * kato)
    rig.log.expect(rf"timeout \(\w+ mode, KAT[OT] {kato}000 ms\)")
    equal(rig.log.lines("raised KATO"), [])


@case({"above_cqt": (1500, 1.5), "below_it": (100, 0.2)}, STOCK)
def quiesce_min_outranks_cqt(rig, row):
    minimum_ms, quiesce = row
    ctrl = connect_paths(rig, 2, identify={"cqt": 200})[0]
    ctrl["quiesce_min_ms"] = minimum_ms
    equal(ctrl.number("wait_ms") * MS, 3 * K + quiesce)
    stale = StaleWrite(rig, ctrl.disk())
    stale.association.cut_host_side()
    holding(ctrl)
    ctrl["quiesce_min_ms"] = 0
    equal(stale.land(K, quiesce), b"B")
    check_release(rig, stale.retried_at, stale.association, quiesce=quiesce)
    rig.log.expect("plus quiesce_min_ms 1500 ms" if quiesce > 1 else "plus CQT 200 ms")
