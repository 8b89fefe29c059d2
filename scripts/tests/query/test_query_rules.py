# SPDX-License-Identifier: GPL-2.0
"""The rules that make target_query safe. Each case loses data or harms the target without its
rule, as mutants.txt shows."""

import itertools

from guest import host, pdu
from guest.cases import case
from guest.rig import NVME_PARAMETERS
from guest.stale_write import DelayedWrite, serve_with_a_slow_way
from guest.system import MS, Job, now, sleep, sleep_until, wait_for
from guest.target import TARGET_LOG_LINE

from ..lib.checks import between, equal, gaps
from ..lib.query_setups import (EXISTS, GONE, UNUSED_CNTLID, answer_as_spdk, can_query, cntlid_in,
                                connect_queried, divide_into_nodes, enable_query, questions, say,
                                text_field)
from ..lib.setups import WAIT, K, connect_paths, turn_the_write_cache_off

BY_DEFAULT = ("6.12",)


def lose_unseen(rig, ctrl):
    """The target does not notice, so the first A can land for as long as its timer runs."""
    lost = DelayedWrite(rig, ctrl.disk(), rig.paths[0])
    lost.association.cut_host_side()
    return lost


def check_timed(rig, ctrl, lost, reason):
    equal((lost.land(), ctrl["last_recovery"]), (b"B", "timed"))
    assert lost.acknowledged_at < lost.sent_at + WAIT + 0.1 * rig.slack
    equal(len(rig.log.lines(f"{ctrl.name}: keepalive: cannot query the target: .*{reason}")), 1)


@case()
def second_node_is_not_asked(rig):
    ctrls = connect_paths(rig, 2)
    divide_into_nodes(rig.paths[:1], rig.paths[1:])
    enable_query(rig, ctrls)
    check_timed(rig, ctrls[0], lose_unseen(rig, ctrls[0]), "more than one machine")
    assert not any(map(can_query, ctrls))


@case({"gone": GONE, "exists": EXISTS, "invalid_field": (0x002, 0)})
def port_that_always_says(rig, answer):
    """As a load balancer's could, or a target that checks the fields in another order."""
    ctrls = connect_paths(rig, 2)
    for path in rig.paths:
        path.question_rules.append(lambda question: say(question, answer))
    enable_query(rig, ctrls)
    check_timed(rig, ctrls[0], lose_unseen(rig, ctrls[0]),
                "which seems healthy" if answer == GONE else "does not tell a healthy controller")


@case()
def both_addresses_move(rig):
    """The test of a new association's port shows it, while the first controller works on."""
    ctrls = connect_queried(rig, 2)
    cntlid = rig.paths[0].current.cntlid
    for path in rig.paths:
        path.question_rules.append(
            lambda question: cntlid_in(question) == cntlid and say(question, GONE))
    ctrls[1].reset()
    wait_for(lambda: can_query(ctrls[1]))
    sleep(K)
    check_timed(rig, ctrls[0], lose_unseen(rig, ctrls[0]), "which seems healthy")


@case()
def port_that_was_not_tested_is_not_asked(rig):
    """A second node is connected to only after the loss."""
    [ctrl] = connect_queried(rig, 1)
    rig.paths[0].refuse = True
    lost, late = lose_unseen(rig, ctrl), rig.path()
    divide_into_nodes([late])
    assert can_query(*enable_query(rig, [rig.connect(late, K)]))
    equal((lost.land(), ctrl["last_recovery"]), (b"B", "timed"))
    assert lost.association.cntlid not in map(cntlid_in, late.questions)


def give_out(path, cntlid):
    """The host is told that its next controller on @path has that CNTLID."""
    def translate(command):
        if not command.is_fabrics(pdu.CONNECT):
            return
        if command.connection.qid:
            command.forwarded = bytearray(command.capsule)
            at = command.capsule[3] + 16
            command.forwarded[at:at + 2] = real[-1].to_bytes(2, "little")
        else:
            command.on_reply = lambda status, result: connected(command, result)

    def connected(command, result):
        real.append(result)
        command.connection.association.cntlid = cntlid
        command.answer(result=cntlid)

    real = []
    path.identify["cntlid"] = cntlid
    path.rules.append(translate)


def check_cntlid_proves_nothing(rig, ctrls):
    """The first controller is lost, and another machine gives the second path its CNTLID."""
    rig.paths[0].refuse = True
    lost = DelayedWrite(rig, ctrls[0].disk(), rig.paths[0])
    give_out(rig.paths[1], lost.association.cntlid)
    lost.association.cut_host_side()
    ctrls[1].reset()
    equal((lost.land(), ctrls[0]["last_recovery"]), (b"B", "timed"))
    equal(rig.paths[1].current.cntlid, lost.association.cntlid)


@case()
def cntlid_from_a_second_node_proves_nothing(rig):
    """The second path gets target_query after the loss, so its port has not been tested."""
    ctrls = connect_paths(rig, 2)
    enable_query(rig, ctrls[:1])
    rig.paths[1].on_association = lambda association: Job(enable_query, rig, ctrls[1:])
    check_cntlid_proves_nothing(rig, ctrls)


@case({"target_query": ("target_query", 0), "recovery": ("recovery", "timed")})
def cntlid_from_a_path_withdrawn_by(rig, setting):
    """The administrator does that before giving the path's address to another machine."""
    name, value = setting
    ctrls = connect_queried(rig, 2)
    ctrls[1][name] = value
    check_cntlid_proves_nothing(rig, ctrls)


# From how often the port has been asked about the lost controller and about the survivor,
# to whether another machine has its address by now
MOVES = {"for_good": lambda lost, survivor: True,
         "and_back": lambda lost, survivor: lost < 2,
         "in_between": lambda lost, survivor: lost < 1 or survivor > 0}


@case(MOVES)
def survivors_address_moves(rig, has_moved):
    ctrls = connect_queried(rig, 2)
    asked = {path.current.cntlid: 0 for path in rig.paths}

    def other_machine(question):
        moved = has_moved(*asked.values())
        asked[cntlid_in(question)] = asked.get(cntlid_in(question), 0) + 1
        return moved and say(question, GONE)

    rig.paths[0].refuse = True
    rig.paths[1].question_rules.append(other_machine)
    check_timed(rig, ctrls[0], lose_unseen(rig, ctrls[0]), "no longer has the survivor")


@case()
def denied_survivor_is_lost_next(rig):
    """Its address is back in between, so another test of its port would pass."""
    ctrls = connect_queried(rig, 2)
    disk = ctrls[0].disk()
    rig.paths[0].refuse = True
    rig.paths[1].question_rules.append(lambda question: say(question, GONE))
    first = lose_unseen(rig, ctrls[0])
    rig.log.expect("no longer has the survivor")
    rig.paths[1].question_rules.clear()
    first.land()
    rig.paths[1].question_rules.append(lambda question: say(question, GONE))
    lost = DelayedWrite(rig, disk, rig.paths[1])
    lost.association.cut_host_side()
    equal((lost.land(), ctrls[1]["last_recovery"]), (b"B", "timed"))


def have_a_survivor_denied(rig, ctrl, path):
    """@ctrl, on @path, loses an admin command, which leaves the disk's paths as they are."""
    path.rules.append(lambda command: command.is_feature(pdu.SET_FEATURES, pdu.WRITE_CACHE_FEATURE))
    rig.before_delete.callback(Job(turn_the_write_cache_off, ctrl).join)
    sleep(0.1)
    path.refuse = True
    path.current.cut_host_side()
    wait_for(lambda: rig.log.lines("no longer has the survivor"))


@case(["survivor", "new_association"])
def port_has_denied_another_controller(rig, denied):
    """Two host addresses use the port that moves. The first is tested last, so that the
    module goes to the second for a survivor."""
    ctrl, other = connect_paths(rig, 2)
    path, association = rig.paths[0], rig.paths[0].current
    second = rig.connect(path, K, host_traddr="127.0.0.9")
    if denied == "survivor":
        enable_query(rig, [second, other])
    enable_query(rig, [ctrl])
    path.question_rules.append(lambda question: say(question, GONE))
    if denied == "survivor":
        have_a_survivor_denied(rig, other, rig.paths[1])
    else:
        enable_query(rig, [second])
    # The relay's current association is the last, and I/O takes the first controller.
    path.associations.sort(key=lambda each: each is association)
    equal((lose_unseen(rig, ctrl).land(), ctrl["last_recovery"]), (b"B", "timed"))


@case()
def cntlid_from_a_port_that_has_denied_its_survivor(rig):
    ctrls = connect_paths(rig, 3)
    for index in (1, 0, 2):
        enable_query(rig, [ctrls[index]])
    rig.paths[1].question_rules.append(lambda question: say(question, GONE))
    have_a_survivor_denied(rig, ctrls[2], rig.paths[2])
    rig.paths[1].question_rules.clear()
    check_cntlid_proves_nothing(rig, ctrls)


@case()
def cntlid_from_a_port_that_has_failed_its_test(rig):
    ctrls = connect_queried(rig, 2)
    rig.paths[1].question_rules.append(lambda question: say(question, (0x002, 0)))
    ctrls[1].reset()
    wait_for(lambda: rig.log.lines("does not tell a healthy controller"))
    rig.paths[1].question_rules.clear()
    sleep(K)
    check_cntlid_proves_nothing(rig, ctrls)


@case()
def cntlid_that_two_healthy_controllers_had_proves_nothing(rig):
    """Another machine gives the second path the CNTLID of a controller that goes on working."""
    ctrls = connect_queried(rig, 2)
    give_out(rig.paths[1], rig.paths[0].current.cntlid)
    ctrls[1].reset()
    sleep(2 * K)
    rig.paths[0].refuse = True
    equal((lose_unseen(rig, ctrls[0]).land(), ctrls[0]["last_recovery"]), (b"B", "timed"))
    assert can_query(ctrls[1])


def have_the_last_path_denied(rig, ctrl):
    """The target frees @ctrl unseen, and only then is its port tested."""
    rig.paths[-1].current.end_target_side()
    sleep(0.05 * rig.slack)
    ctrl["target_query"] = 0
    sleep(0.01 * rig.slack)
    ctrl["target_query"] = 1
    wait_for(lambda: rig.log.lines("which seems healthy"), 5, 0.002)


@case()
def ports_are_tested_again_after_a_wrong_answer(rig):
    ctrls = connect_queried(rig, 3)
    have_the_last_path_denied(rig, ctrls[2])
    sleep(3 * K)
    assert all(map(can_query, ctrls))
    for path in rig.paths[1:]:
        path.intercept = lambda sock: sock.close() or True
    lost = DelayedWrite(rig, ctrls[0].disk(), rig.paths[0])
    lost.association.cut()
    equal((lost.land(), ctrls[0]["last_recovery"], ctrls[0]["last_source"]),
          (b"B", "gone", ctrls[0].name))


@case()
def stuck_write_outlasts_a_wrong_answer_about_another_controller(rig):
    serve_with_a_slow_way(rig, WAIT + 3)
    ctrl, last = connect_queried(rig, 2, reconnect_delay=20)
    lost = DelayedWrite(rig, ctrl.disk(), rig.paths[0], WAIT + 3)
    lost.association.cut()
    have_the_last_path_denied(rig, last)
    equal((lost.land(), ctrl["last_recovery"]), (b"B", "gone"))


@case()
def loss_during_a_repeated_test_is_asked_about(rig):
    """The path has fallen silent, so the test of its port gets no answer."""
    serve_with_a_slow_way(rig, WAIT + 6)
    ctrl, _, last = connect_queried(rig, 3)
    lost = DelayedWrite(rig, ctrl.disk(), rig.paths[0], WAIT + 6)
    rig.paths[0].refuse = True
    lost.association.silence()
    have_the_last_path_denied(rig, last)
    equal((lost.land(), ctrl["last_recovery"]), (b"B", "gone"))


@case()
def port_whose_gone_is_void_is_asked_once(rig):
    ctrl, last = connect_queried(rig, 2, reconnect_delay=60)
    lost = DelayedWrite(rig, ctrl.disk(), rig.paths[0])
    lost.association.cut_host_side()
    rig.paths[0].refuse = True
    have_the_last_path_denied(rig, last)
    lost.association.end_target_side()
    sleep(0.1 * rig.slack)
    rig.paths[0].refuse, back_at = False, now()
    sleep(WAIT / 2)
    equal(len(questions(rig, back_at)), 1)
    equal((lost.land(), ctrl["last_recovery"]), (b"B", "timed"))


@case()
def gone_is_discarded_while_connecting(rig):
    """The survivor's address has moved, and a Connect there has got the survivor's CNTLID."""
    ctrls = connect_queried(rig, 2)
    third, survivor = rig.path(), rig.paths[1].current.cntlid
    third.once(lambda command: True, lambda command: command.delay_reply(1))
    connecting = Job(rig.connect, third, K)
    wait_for(lambda: third.commands)
    rig.paths[0].refuse = True
    rig.paths[1].question_rules.append(
        lambda question: not third.commands[0].answered_at and
        say(question, EXISTS if cntlid_in(question) == survivor else GONE))
    lost = lose_unseen(rig, ctrls[0])
    equal((lost.land(), ctrls[0]["last_recovery"]), (b"B", "gone"))
    connecting.result()


@case({"24_01": ("24.01", 0), "23_09_1": ("23.09.1", 0), "renamed": ("ACME 1.0", 1)})
def old_spdk_is_not_asked(rig, variant):
    """It crashes if it is asked while a write drains."""
    revision, tests = variant
    serve_with_a_slow_way(rig, 1)
    answer_as_spdk(rig.path(fr=text_field(revision)))
    [ctrl] = enable_query(rig, connect_paths(rig, 1))
    lost = DelayedWrite(rig, ctrl.disk(), rig.paths[0], 1)
    lost.association.cut()
    check_timed(rig, ctrl, lost, "SPDK")
    equal((len(questions(rig)), questions(rig, lost.sent_at)), (tests, []))


@case({"24_05": "24.05", "26_05_1": "26.05.1"})
def newer_spdk_is_asked(rig, revision):
    answer_as_spdk(rig.path(fr=text_field(revision)))
    [ctrl] = connect_queried(rig, 1)
    equal((lose_unseen(rig, ctrl).land(), ctrl["last_recovery"]), (b"B", "gone"))


@case()
def slow_test_does_not_reach_a_lost_controller(rig):
    """Until the test has been answered, the target can be an old SPDK under another name."""
    [ctrl], path = connect_paths(rig, 1), rig.paths[0]
    waiting = []
    path.intercept = lambda sock: waiting.append(sock) or True
    enable_query(rig, [ctrl])
    path.intercept, path.refuse = lambda sock: False, True
    path.current.cut()
    sleep(0.1 * rig.slack)
    with rig.loop.lock:
        path.relay(*waiting)
    sleep(0.5)
    equal(questions(rig), [])


@case()
def target_that_accepts_is_asked_once(rig):
    """The connection has then joined the association, which ends when it is closed."""
    [ctrl], path = connect_paths(rig, 1), rig.paths[0]

    def join(question):
        rig.loop.at(now() + 10 * MS, path.current.cut)
        return question.answer()

    path.question_rules.append(join)
    enable_query(rig, [ctrl])
    sleep(5)
    equal((len(path.associations), len(path.questions), can_query(ctrl)), (2, 1, False))
    rig.log.expect("cannot query the target: the target accepted a Connect")


@case()
def one_question_at_a_time(rig):
    """Four controllers share a slow port. Some go while their question is outstanding."""
    rig.set(f"{NVME_PARAMETERS}/admin_timeout", 20)
    host.load()
    path = rig.path()
    ctrls = [rig.connect(path, K, host_traddr=f"127.0.0.{index}") for index in (2, 3, 4, 5)]
    path.question_rules.append(lambda question: question.delay_reply(2))
    enable_query(rig, ctrls)
    ctrls[0].delete()
    sleep(2.5)
    ctrls[1]["target_query"] = 0
    wait_for(lambda: can_query(ctrls[2]) and can_query(ctrls[3]), 60)
    host.unload()

    assert len(path.questions) > 4
    for question, following in itertools.pairwise([*path.questions, None]):
        equal(question.connection.association.commands, [question])
        assert question.time + 2 <= question.answered_at
        wait_for(lambda: question.connection.host_closed_at)
        assert question.answered_at <= question.connection.host_closed_at
        assert not following or question.answered_at <= following.time


@case()
def unanswered_question_is_left_open(rig):
    rig.set(f"{NVME_PARAMETERS}/admin_timeout", 20)
    [ctrl], path = connect_paths(rig, 1), rig.paths[0]
    path.question_rules.append(lambda question: True)
    enable_query(rig, [ctrl])
    sleep(20.5)
    first = path.questions[0]
    between(first.connection.host_closed_at - first.time, 20 - MS, 20 + 10 * MS * rig.slack)
    rig.log.expect("cannot query the target: its port has not answered")
    # The next test begins after a pause, and is answered.
    path.question_rules.clear()
    wait_for(lambda: can_query(ctrl))
    rig.log.expect("the target can now be queried")


@case({"default": (5, 0.25), "long": (20, 1.12)})
def questions_back_off(rig, variant):
    """The target's timer runs for as long as it can, and each question is a line in its log."""
    kato, longest_gap = variant
    host.load()
    ctrls = enable_query(rig, [rig.connect(rig.path(), kato) for _ in range(2)])
    disk = ctrls[0].disk()
    rig.paths[0].next_keep_alive()
    disk.read()
    rig.paths[0].refuse = True
    before = len(rig.log.lines(TARGET_LOG_LINE))
    lost = DelayedWrite(rig, disk, rig.paths[0])
    lost.association.cut_host_side()
    equal((lost.land(), ctrls[0]["last_recovery"]), (b"B", "gone"))
    assert lost.acknowledged_at > lost.sent_at + 2 * kato - 0.1
    between(len(rig.log.lines(TARGET_LOG_LINE)) - before, 40, 49)
    between(max(gaps(questions(rig, lost.sent_at))), 0, longest_gap)


@case(["source_address", "host_nqn", "host_id"])
def question_names_the_real_host(rig, field):
    """A target that keeps each host's controllers apart. Another host's has the same CNTLID,
    and goes just when this host's is lost."""
    [ctrl], path = connect_paths(rig, 1, host_traddr="127.0.0.9"), rig.paths[0]
    who = {"source_address": lambda command: command.connection.source,
           "host_nqn": lambda command: command.connect_data[512:768],
           "host_id": lambda command: command.connect_data[:16]}[field]
    association = path.current
    path.question_rules.append(
        lambda question: who(question) != who(path.commands[0]) and
        say(question, GONE if association.mute or cntlid_in(question) == UNUSED_CNTLID else EXISTS))
    enable_query(rig, [ctrl])
    equal((lose_unseen(rig, ctrl).land(), ctrl["last_recovery"]), (b"B", "gone"))


@case({"covers_it": 2000, "is_needed": 0})
def proof_delay_after_a_restart(rig, delay_ms):
    """The target restarts while a write is on its way to its remote back end."""
    ctrls = connect_queried(rig, 2)
    ctrls[0]["proof_delay_ms"] = delay_ms
    lost = DelayedWrite(rig, ctrls[0].disk(), rig.paths[0])
    restarted_at = now()
    rig.restart_target()
    sleep_until(restarted_at + 1.8)
    rig.medium.write(0, b"A")
    equal((lost.land(), ctrls[0]["last_recovery"]), (b"B" if delay_ms else b"A", "gone"))
