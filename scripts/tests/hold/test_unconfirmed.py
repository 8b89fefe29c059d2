# SPDX-License-Identifier: GPL-2.0
"""Waits and timeouts where Get Features or Identify is slow, fails, lies or is lost."""

import json

from guest import host, pdu
from guest.cases import STOCK, case
from guest.stale_write import DelayedWrite, StaleWrite
from guest.system import MS, Job, now, run, sleep, wait_for

from ..lib.bad_controllers import (always, answers, delays, fails, identifies_as, is_get_kato,
                                   is_modules_identify, is_set_kato, really_holds, swallows)
from ..lib.checks import (NO_TBKAS, TOOL, between, check_period, equal, gaps, is_keep_alive,
                          reconnected, start)
from ..lib.setups import SHORT_WAIT, K, Q, connect_paths, holding

BY_DEFAULT = ("6.12",)
KATT, CQT = 10, 3
WRITE_CACHE = 0x06


def raising_path(rig, **identify):
    path = rig.path(**identify)
    really_holds(path, lambda kato_ms: max(kato_ms / 1000, KATT))
    return path


def lose_packets(association):
    for connection in association.connections:
        connection.drop_packets()


def check_waited_by_katt(rig, ctrl, write):
    equal((write.land(), ctrl["last_recovery"]), (b"B", "unproven"))
    rig.log.expect(rf"3 x KATT {KATT}000 ms.*\(unproven")


@case({f"{how}_{name}": (how, die) for how in ("loaded", "enabled", "absent")
       for name, die in (("silence", lambda a: a.silence()), ("packet_loss", lose_packets))},
      repeats=("enabled_packet_loss",))
def taken_over_on_a_dead_path(rig, row):
    """KAS is 10 s, so that is what KATO 2 s becomes. The real target's timer is the judge."""
    how, die = row
    path = raising_path(rig, kas=10 * KATT)
    if how == "enabled":
        host.load(SHORT_WAIT, "enable=0")
    ctrl = connect_paths(rig, 2, protect=False)[0]
    write = DelayedWrite(rig, ctrl.disk(), path)
    die(write.association)
    if how == "absent":
        equal(write.land(), b"A")
        return
    host.load(SHORT_WAIT) if how == "loaded" else ctrl.__setitem__("enable", 1)
    check_waited_by_katt(rig, ctrl, write)


BAD_KATTS = {"slow": delays(60), "lost": swallows, "fails": fails, "zero": answers(result=0),
             "one": answers(result=1), "lowered": answers(result=1500),
             "49_days": answers(result=0xfffffffe)}


@case(BAD_KATTS)
def katt_of_an_earlier_association(rig, misbehave):
    path = raising_path(rig)
    [ctrl] = connect_paths(rig, 1)
    always(path, is_get_kato, misbehave)
    for count in (2, 3):
        path.current.cut()
        reconnected(path, ctrl, count)
    rig.connect(rig.path(), K).disk()
    sleep(1)
    equal((ctrl["katt_ms"], ctrl["recovery_methods"]), (f"{KATT}000", "unproven"))
    write = DelayedWrite(rig, ctrl.disk(), path)
    write.association.cut_host_side()
    check_waited_by_katt(rig, ctrl, write)
    equal(len(rig.log.lines("KATT is unconfirmed: ")), 1)


@case(["sibling", "successor"])
def katt_that_only_another_association_learns(rig, who):
    """A successor answers when the wait has already begun."""
    path = raising_path(rig)
    if who == "sibling":
        raising_path(rig)
    stop = always(path, is_get_kato, fails)
    ctrl = connect_paths(rig, 1)[0]
    write = DelayedWrite(rig, ctrl.disk(), path)
    path.refuse = who == "sibling"
    write.association.cut_host_side()
    stop()
    equal((write.land(), ctrl["last_recovery"]), (b"B", "unproven"))


@case()
def katt_that_is_not_rounded_to_kas(rig):
    path = raising_path(rig, kas=10 * KATT)
    always(path, is_get_kato, answers(result=1000 * K))
    ctrl = connect_paths(rig, 2)[0]
    write = DelayedWrite(rig, ctrl.disk(), path)
    write.association.cut_host_side()
    check_waited_by_katt(rig, ctrl, write)


@case({"endless": 0xffff, "rounds_to_less": 10 * KATT + 10})
def kas_that_contradicts_nvme_core_shortens_nothing(rig, kas):
    """A KAS of 10 s makes 20 s of KATO 11 s. A larger one can make less."""
    host.load(SHORT_WAIT)
    path = rig.path(kas=10 * KATT)
    always(path, is_get_kato, fails)
    always(path, is_modules_identify, identifies_as(kas=kas))
    ctrl = rig.connect(path, KATT + 1)
    sleep(1)
    equal(ctrl.number("wait_ms") / 1000, 3 * 2 * KATT + Q)


BAD_IDENTITIES = {"slow": delays(60), "lost": swallows, "fails": fails,
                  "another_controller": identifies_as(cntlid=77, cqt=1),
                  "cut_short": identifies_as(size=100),
                  "another_mode": identifies_as(ctratt=1, cqt=1),
                  "another_kas": identifies_as(kas=1, cqt=1)}


@case(BAD_IDENTITIES)
def cqt_of_an_earlier_association(rig, misbehave):
    path = rig.path(cqt=1000 * CQT)
    [ctrl] = connect_paths(rig, 1)
    always(path, is_modules_identify, misbehave)
    path.current.cut()
    reconnected(path, ctrl)
    sleep(1)
    equal([ctrl[name] for name in ("recovery_methods", "wait_ms", "active_mode")],
          ["unproven", f"{3 * K + CQT}000", "command"])
    stale = StaleWrite(rig, ctrl.disk())
    stale.association.cut_host_side()
    equal((stale.land(K, CQT), ctrl["last_recovery"]), (b"B", "unproven"))
    equal(len(rig.log.lines("CQT and instance are unconfirmed: ")), 1)


@case()
def cqt_of_a_sibling_follows_confirm_loss(rig):
    always(rig.path(), is_modules_identify, fails)
    rig.path(cqt=1000 * CQT)
    ctrl = connect_paths(rig, 2)[0]
    stale = StaleWrite(rig, ctrl.disk())
    stale.association.cut()
    holding(ctrl)
    confirmed = now()
    ctrl["confirm_loss"] = 1
    stale.writer.result()
    between(stale.retried_at - confirmed, CQT, CQT + 0.1 * rig.slack)
    equal(ctrl["last_recovery"], "unproven")


QUESTIONS = {"katt": (is_get_kato, "KATT is"), "identify": (is_modules_identify, "instance are")}


@case()
def longer_of_two_cqts_stands(rig):
    """The first answer takes so long that the question is repeated."""
    def answer(command):
        asked.append(command)
        if len(asked) == 1:
            return command.delay_reply(1.5)
        return identifies_as(cqt=1)(command)

    path, asked = rig.path(cqt=1000 * CQT), []
    ctrl = rig.connect(path, K)
    always(path, is_modules_identify, answer)
    host.load(SHORT_WAIT)
    sleep(2)
    equal((len(asked), ctrl.number("wait_ms") / 1000), (2, 3 * K + CQT))
    equal(ctrl["recovery_methods"], "unproven")
    rig.log.expect("CQT is unconfirmed: ")


@case(QUESTIONS)
def asked_again_with_back_off(rig, row):
    matches, words = row
    host.load()
    path, asked = rig.path(), []
    stop = always(path, matches, lambda command: asked.append(command) or fails(command))
    ctrl = rig.connect(path, 20)
    sleep(120)
    for gap, pause in zip(gaps(asked), [0.1 * 2 ** n for n in range(9)] + [30, 30], strict=True):
        between(gap, pause, pause + 0.05 * rig.slack)
    [shown] = json.loads(run(TOOL, "status", "-o", "json"))["controllers"]
    equal(shown["recovery_methods"], ["unproven"])
    stop()
    wait_for(lambda: ctrl["recovery_methods"] == "timed", 31, 1)
    sleep(60)
    unconfirmed, settled = rig.log.lines("nvme0: keepalive")
    assert f"{words} unconfirmed: " in unconfirmed and "Internal Error" in unconfirmed
    assert f"{words} now confirmed" in settled


@case(QUESTIONS)
def lost_question_is_repeated_and_resets_nothing(rig, row):
    matches, words = row
    host.load()
    path = rig.path()
    path.once(matches, swallows)
    ctrl = rig.connect(path, 20)
    equal(ctrl["recovery_methods"], "unproven")
    # Longer than the admin timeout
    sleep(70)
    equal((ctrl["recovery_methods"], len(path.associations)), ("timed", 1))
    rig.log.expect(f"{words} unconfirmed: no answer")
    rig.log.expect(f"{words} now confirmed")


def enable_with_every_tag_taken(path, ctrl):
    """Returns the jobs that have the tags, their commands, and what stops the relay taking more."""
    taken = []
    stop = always(path, lambda c: c.is_admin(pdu.GET_FEATURES) and c.dword(10) == WRITE_CACHE,
                  lambda command: not taken.append(command))
    hogs = [Job(host.passthru, ctrl.device, host.ADMIN_IOCTL,
                host.passthru_command(pdu.GET_FEATURES, 0, WRITE_CACHE)) for _ in range(32)]
    sleep(1)
    ctrl["enable"] = 1
    return hogs, taken, stop


@case(kernels=STOCK)
def question_that_finds_no_request_is_logged(rig):
    """On the debug kernel the hogs leave tags free; allocation_fails_in covers it there."""
    path, ctrl = start(rig, 20, "enable=0")
    hogs, taken, stop = enable_with_every_tag_taken(path, ctrl)
    sleep(5)
    equal(len(rig.log.lines("still no memory or no free request for admin command 0x06")), 1)
    equal((ctrl["recovery_methods"], ctrl["self_check"]), ("unproven", "cannot_send"))
    equal(len(rig.log.lines("NOT protected: the module's Identify cannot be sent")), 1)
    with rig.loop.lock:
        stop()
        for command in taken:
            command.answer()
    equal({hog.result() for hog in hogs}, {0})
    wait_for(lambda: ctrl["recovery_methods"] == "timed")
    rig.log.expect("protected again")


@case(["reconnect", "no_answer"], STOCK)
def question_that_has_been_sent_is_no_alarm(rig, then):
    path, ctrl = start(rig, 20, "enable=0")
    hogs, taken, stop = enable_with_every_tag_taken(path, ctrl)
    wait_for(lambda: ctrl["self_check"] == "cannot_send")
    with rig.loop.lock:
        stop()
        if then == "reconnect":
            path.current.cut()
        else:
            path.once(lambda c: c.is_admin(pdu.IDENTIFY), lambda command: True)
            for command in taken:
                command.answer()
    for hog in hogs:
        hog.join()
    sleep(5)
    equal((ctrl["recovery_methods"], ctrl["self_check"], len(rig.log.lines("NOT protected"))),
          ("timed", "passed", 1))


@case({"rounded": {}, "raised": {"kas": 1}})
def short_kato_on_a_slow_path(rig, identify):
    """The real target makes 1 s of 100 ms, and a round trip takes longer than 100 ms."""
    host.load()
    path = rig.path(**identify)
    ctrl = rig.connect(path, K, ctrl_loss_tmo=-1)
    always(path, lambda c: not c.connection.qid and c.opcode != pdu.EVENT_REQUEST, delays(0.15))
    ctrl["kato_ms"] = 100
    path.current.cut()
    reconnected(path, ctrl)
    sleep(3)
    equal([ctrl["stats/timeouts"], ctrl["katt_ms"], len(path.associations)], ["0", "1000", 2])


@case()
def keep_alive_sent_on_a_guess_gets_the_real_katt(rig):
    path = raising_path(rig)
    ctrl = rig.connect(path, K)
    path.once(is_keep_alive, delays(KATT - 1))
    host.load()
    sleep(KATT + 1)
    equal((ctrl["stats/timeouts"], len(path.associations)), ("0", 1))
    between(ctrl.number("stats/rtt_max_us") / 1e6, KATT - 1, KATT)


@case()
def keep_alive_sent_on_a_guess_times_out_after_a_hand_back(rig):
    host.load()
    path = rig.path()
    always(path, is_get_kato, fails)
    ctrl = rig.connect(path, K)
    association = path.current
    died = association.silence()
    [unanswered] = wait_for(lambda: association.keep_alives(died))
    ctrl["enable"] = 0
    closed = wait_for(lambda: association.host_closed_at, 2 * K)
    between(closed - unanswered.time, K, K + 1.1 * rig.slack)


@case()
def answer_about_the_previous_kato_is_ignored(rig):
    host.load()
    path = rig.path(**NO_TBKAS)
    path.once(is_get_kato, delays(0.5))
    ctrl = rig.connect(path, 20)
    equal(host.pass_kato_through(ctrl.device, 1000 * K), 0)
    sleep(1)
    check_period(rig, path.current, K / 2)
    equal((ctrl["katt_ms"], ctrl["recovery_methods"]), (f"{K}000", "timed"))


@case(["late", "early"])
def two_katts_are_sent_by_the_shorter(rig, lie):
    """The first answer takes so long that the question is repeated."""
    def answer(command):
        asked.append(command)
        katt_ms = 60000 if (len(asked) == 1) == (lie == "late") else 1000 * K
        path.loop.at(now() + (1.5 if len(asked) == 1 else 0), lambda: command.answer(0, katt_ms))
        return True

    host.load(SHORT_WAIT)
    path, asked = rig.path(**NO_TBKAS), []
    always(path, is_get_kato, answer)
    ctrl = rig.connect(path, K)
    sleep(4 * K)
    equal((len(path.associations), ctrl.live(), len(asked)), (1, True, 2))
    equal(ctrl.number("wait_ms") / 1000, 2 * 60 + Q)


@case()
def shorter_kato_is_sent_by_before_it_is_answered(rig):
    path, ctrl = start(rig, 60, **NO_TBKAS)
    path.once(is_set_kato, delays(3 * K))
    ctrl["kato_ms"] = 1000 * K
    equal((ctrl["katt_ms"], len(path.associations)), (f"{K}000", 1))


@case()
def kato_ms_returns_without_a_read_back(rig):
    path, ctrl = start(rig, 20)
    always(path, is_get_kato, swallows)
    began = now()
    ctrl["kato_ms"] = 1000 * K
    between(now() - began, 10, 10 + 50 * rig.slack * MS)
    equal((ctrl["katt_ms"], ctrl["recovery_methods"]), ("20000", "unproven"))
    [shown] = json.loads(run(TOOL, "status", "-o", "json"))["controllers"]
    equal(shown["worst_stall_ms"], 30000 + 3 * 20000 + 10000)


@case()
def kato_set_with_data_is_noticed(rig):
    path, ctrl = start(rig, K)
    path.once(is_set_kato, answers())
    always(path, is_get_kato, fails)
    run("nvme", "admin-passthru", ctrl.device, "--opcode=9", "--cdw10=15", "--cdw11=9000",
        "--write", "--data-len=64", "--input-file=/dev/zero")
    equal((ctrl["katt_ms"], ctrl.number("wait_ms")), ("9000", 3 * 9000 + 10000))


@case()
def wait_ms_is_the_wait(rig):
    ctrls = [rig.connect(path, K) for path in (rig.path(), rig.path(cqt=250, **NO_TBKAS))]
    host.load(SHORT_WAIT)
    sleep(0.1)
    equal([ctrl.number("wait_ms") / 1000 for ctrl in ctrls], [3 * K + Q, 2 * K + 0.25])
