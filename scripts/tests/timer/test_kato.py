# SPDX-License-Identifier: GPL-2.0
"""Setting the timeout, and reading it back."""

from guest import host, pdu
from guest.cases import case
from guest.kernel import need_option
from guest.stale_write import StaleWrite
from guest.system import MS, attempt, now, read, sleep, wait_for
from guest.target import DISCOVERY_NQN

from ..lib import uring
from ..lib.bad_controllers import always, answers, fails, is_get_kato, is_set_kato
from ..lib.checks import NO_TBKAS, between, check_period, equal, gaps, reconnected, refused, start

BY_DEFAULT = ("6.12",)


def by_ioctl(ctrl, value):
    return attempt("nvme", "set-feature", ctrl.device, "-f", 15, "-v", value).returncode


def by_io_uring(ctrl, value):
    need_option("IO_URING")
    return uring.admin(ctrl.device, host.passthru_command(pdu.SET_FEATURES, 0, 15, value))


def grant_exactly(path):
    """The kernel's target rounds up to seconds. This one grants what it is asked."""
    def rule(command):
        asked = list(filter(is_set_kato, command.connection.association.commands))
        return is_get_kato(command) and asked and command.answer(result=asked[-1].dword(11))
    path.rules.append(rule)


@case({"ioctl": (by_ioctl, {}), "io_uring": (by_io_uring, {}),
       "ioctl_discovery": (by_ioctl, {"nqn": DISCOVERY_NQN}),
       "io_uring_discovery": (by_io_uring, {"nqn": DISCOVERY_NQN})},
      by_default={"ioctl": ("6.12", "debug")})
def set_feature(rig, row):
    set_kato, options = row
    host.load("mode=command")
    path = rig.path()
    ctrl = rig.connect(path, 60, **options)
    association = path.current
    sleep(3)

    equal(set_kato(ctrl, 2000), 0)
    check_period(rig, association, 1)
    accepted = [c for c in association.commands if is_set_kato(c)][-1].answered_at
    between(association.keep_alives()[0].time - accepted, 0, rig.slack * MS)

    equal(set_kato(ctrl, 6000), 0)
    check_period(rig, association, 3)

    path.once(is_set_kato, lambda command: command.answer(0x1a | pdu.DO_NOT_RETRY))
    assert set_kato(ctrl, 1000)
    check_period(rig, association, 3)
    equal((ctrl["kato_ms"], ctrl["katt_ms"]), ("6000", "6000"))

    equal(set_kato(ctrl, 0), 0)
    since = now()
    sleep(20)
    equal((association.keep_alives(since), ctrl["state"], ctrl["katt_ms"]), ([], "timer_off", "0"))

    equal(set_kato(ctrl, 2000), 0)
    check_period(rig, association, 1)
    equal(len(path.associations), 1)


@case()
def kato_ms_returns_with_katt_read_back(rig):
    path, ctrl = start(rig, 60, **NO_TBKAS)
    path.rules.append(lambda c: c.is_kato(pdu.GET_FEATURES) and c.delay_reply(0.3))
    began = now()
    ctrl["kato_ms"] = 1200
    assert now() - began >= 0.3
    equal((ctrl["kato_ms"], ctrl["katt_ms"], read(ctrl.folder / "kato")), ("1200", "2000", "2"))
    check_period(rig, path.current, 1)


@case(["reset", "reconnect"])
def kato_ms_survives(rig, event):
    path, ctrl = start(rig, 60, kas=1, **NO_TBKAS)
    grant_exactly(path)
    ctrl["kato_ms"] = 1500
    check_period(rig, path.current, 0.75)
    ctrl.reset() if event == "reset" else path.current.cut()
    association = reconnected(path, ctrl)
    equal(association.commands[0].dword(12), 2000)
    check_period(rig, association, 0.75)
    equal((ctrl["kato_ms"], ctrl["katt_ms"]), ("1500", "1500"))


@case(["disable", "unload"])
def hand_back_rounds_up_to_seconds(rig, how):
    """nvme-core cannot send more often than every 500 ms."""
    path, ctrl = start(rig, 2, kas=1, **NO_TBKAS)
    grant_exactly(path)
    ctrl["kato_ms"] = 300
    sleep(1)
    ctrl.__setitem__("enable", 0) if how == "disable" else host.unload()
    sleep(3)
    before, after = filter(is_set_kato, path.commands)
    equal(after.dword(11), 1000)
    between(after.time - before.time, 1, 1 + 0.1 * rig.slack)
    assert max(gaps(path.current.keep_alives(before.time))) < 0.6
    if how == "disable":
        equal(ctrl["kato_ms"], "300")
        ctrl["enable"] = 1
        sleep(0.1)
        check_period(rig, path.current, 0.15)


@case()
def kato_ms_refusals(rig):
    path, ctrl = start(rig, 2)
    for status, error in ((0x1a, "EINVAL"), (0x06, "EIO")):
        path.once(is_set_kato, lambda command: command.answer(status))
        with refused(error):
            ctrl["kato_ms"] = 9000
    rig.log.expect("refused 9000 with Keep Alive Timeout Invalid")

    ctrl["enable"] = 0
    with refused("EPERM"):
        ctrl["kato_ms"] = 9000
    ctrl["enable"] = 1

    path.refuse = True
    path.once(is_set_kato, lambda command: path.current.cut())
    for _ in ("in flight", "afterwards"):
        with refused("ENOTCONN"):
            ctrl["kato_ms"] = 9000
    path.refuse = False
    reconnected(path, ctrl)
    equal((ctrl["kato_ms"], ctrl["katt_ms"]), ("2000", "2000"))


@case({"zero": (0, 10, 2000, 2000), "one": (1, 10, 2000, 2000), "1500": (1500, 1, 1500, 2000),
       "over_an_hour": (3_600_001, 10, 2000, 2000), "all_ones": (0xffffffff, 10, 2000, 2000),
       "fails_kas_1": (None, 1, 2000, 2000), "fails_kas_7": (None, 7, 2000, 2100),
       "fails_kas_100": (None, 100, 2000, 10000), "fails_kas_65535": (None, 65535, 2000, 2000)})
def get_features_answers(rig, row):
    """None of them confirms KATT. The real target holds the 2 s that it is asked for."""
    answer, kas, send_by_ms, katt_ms = row
    host.load("quiesce_fallback_ms=100")
    path = rig.path(kas=kas, **NO_TBKAS)
    always(path, is_get_kato, fails if answer is None else answers(result=answer))
    ctrl = rig.connect(path, 2)
    equal((ctrl.number("katt_ms"), ctrl["recovery_methods"]), (katt_ms, "unproven"))
    check_period(rig, path.current, send_by_ms / 2000)
    equal(len(rig.log.lines("KATT is unconfirmed: ")), 1)

    stale = StaleWrite(rig, ctrl.disk())
    stale.association.cut_host_side()
    equal((stale.land(katt_ms * MS, 0.1), ctrl["last_recovery"]), (b"B", "unproven"))
    rig.log.expect(f"2 x KATT {katt_ms} ms")


@case()
def kas_zero_and_no_read_back(rig):
    host.load()
    path = rig.path()
    path.rules.append(lambda command: command.is_kato(pdu.GET_FEATURES) and command.answer(0x2))
    ctrl = rig.connect(path, 3, nqn=DISCOVERY_NQN)
    equal(ctrl["katt_ms"], "3000")
    check_period(rig, path.current, 1.5)


@case()
def largest_timeout_does_not_overflow(rig):
    path, ctrl = start(rig, 2)
    grant_exactly(path)
    path.rules.append(lambda command: is_set_kato(command) and command.answer())
    ctrl["kato_ms"] = 0xffffffff
    since = now()
    sleep(1.5)
    equal((ctrl["katt_ms"], path.current.keep_alives(since)), ("4294967295", []))
    ctrl["kato_ms"] = 1
    equal(ctrl["katt_ms"], "100")
    wait_for(lambda: path.current.keep_alives(since))
