# SPDX-License-Identifier: GPL-2.0
"""Ports that pass their test and then answer badly, late or never."""

import random
import re
import struct

from guest import host, pdu
from guest.cases import case
from guest.relay import send
from guest.rig import NVME_PARAMETERS
from guest.stale_write import DelayedWrite, serve_with_a_slow_way
from guest.system import Job, now, sleep, sleep_until, wait_for

from ..lib.checks import between, equal
from ..lib.failing_allocations import FAILSLAB, fail_allocations_in
from ..lib.query_setups import GONE, can_query, cntlid_in, connect_queried, enable_query
from ..lib.setups import SHORT_WAIT, WAIT, K, Q, check_release, holding

BY_DEFAULT = ("6.12",)
ADMIN_TIMEOUT = 12
LONG_KATT = 30
ICRESP = struct.pack("<BBBBIHBBI112x", pdu.IC_RESPONSE, 0, 128, 0, 128, 0, 0, 0, 1 << 16)
C2H_TERMINATE = struct.pack("<BBBBIH14x", 3, 0, 24, 0, 24, 1)


def spoil(how, good):
    """What the port sends in place of the PDU @good."""
    return {"silence": b"",
            "half_a_pdu": good[:len(good) // 2],
            "garbage": random.Random(1).randbytes(4096),
            "huge_length": good[:4] + b"\xff" * 4 + good[8:],
            "termination": C2H_TERMINATE,
            "another_command": good[:20] + b"\1\1" + good[22:],
            "unasked_digest": good[:11] + b"\1" + good[12:]}[how]


def spoil_response(path, how):
    def respond(question):
        question.connection.to_host(spoil(how, pdu.response(0, question.cid, *GONE)))
        return True
    path.question_rules.append(respond)


def spoil_icresp(rig, path, how):
    """Whatever follows is told that the controller is gone."""
    def respond(sock):
        rig.before_delete.callback(sock.close)
        return send(sock, spoil(how, ICRESP) +
                    pdu.response(0, 0x5159, *GONE) * (how not in ("silence", "half_a_pdu"))) or True
    path.intercept = respond


def drip(rig, path):
    """A byte each second, so that no single receive times out."""
    def respond(question):
        for index, byte in enumerate(pdu.response(0, question.cid, *GONE)):
            rig.loop.at(now() + index, lambda byte=byte: question.connection.to_host(bytes([byte])))
        return True
    path.question_rules.append(respond)


BOTH = ["silence", "half_a_pdu", "garbage", "huge_length", "termination"]


@case([f"response_{how}" for how in [*BOTH, "another_command", "drip"]] +
      [f"icresp_{how}" for how in [*BOTH, "unasked_digest"]])
def bad_port_costs_the_timed_wait(rig, variant):
    stage, _, how = variant.partition("_")
    rig.set(f"{NVME_PARAMETERS}/admin_timeout", ADMIN_TIMEOUT)
    ctrls = connect_queried(rig, 2)
    rig.paths[0].refuse = True
    if how == "drip":
        drip(rig, rig.paths[1])
    elif stage == "response":
        spoil_response(rig.paths[1], how)
    else:
        spoil_icresp(rig, rig.paths[1], how)
    lost = DelayedWrite(rig, ctrls[0].disk(), rig.paths[0])
    lost_at = lost.association.cut_host_side()
    equal((lost.land(), ctrls[0]["last_recovery"]), (b"B", "timed"))
    check_release(rig, lost.acknowledged_at, lost.association)
    assert ctrls[0].number("stats/queries_unanswered") and ctrls[1].live()
    host.unload()
    assert now() < max(lost_at + ADMIN_TIMEOUT, lost.acknowledged_at) + rig.slack


@case()
def silent_survivor_gives_way_to_the_own_port(rig):
    rig.set(f"{NVME_PARAMETERS}/admin_timeout", 3)
    ctrls = connect_queried(rig, 2, reconnect_delay=10)
    spoil_response(rig.paths[1], "silence")
    lost = DelayedWrite(rig, ctrls[0].disk(), rig.paths[0])
    lost_at = lost.association.cut()
    equal((lost.land(), ctrls[0]["last_source"]), (b"B", ctrls[0].name))
    between(lost.acknowledged_at - lost_at, 0, 0.3 * rig.slack)


def connect_with_a_long_katt(rig, count, stuck):
    """Questions are further apart than the second that a wait allows for an answer. The first
    path is tested last, so that as many as possible of the others are asked before it."""
    rig.set(f"{NVME_PARAMETERS}/admin_timeout", 5)
    rig.set(f"{NVME_PARAMETERS}/io_timeout", 2 * stuck + 30)
    serve_with_a_slow_way(rig, stuck)
    host.load(SHORT_WAIT)
    ctrls = [rig.connect(rig.path(), LONG_KATT) for _ in range(count)]
    for ctrl in reversed(ctrls):
        ctrl.disk()
        enable_query(rig, [ctrl])
    assert all(map(can_query, ctrls))
    return ctrls[0]


@case()
def own_port_checks_a_reset_after_four_silent_survivors(rig):
    ctrl = connect_with_a_long_katt(rig, 5, 3)
    for path in rig.paths[1:]:
        spoil_response(path, "silence")
    lost, began = DelayedWrite(rig, ctrl.disk(), rig.paths[0], 3), now()
    ctrl.reset()
    equal((lost.land(), ctrl["last_recovery"]), (b"B", "gone"))
    between(next(question.time for question in rig.paths[0].questions if question.time > began and
                 cntlid_in(question) == lost.association.cntlid) - began, 0, 0.3 * rig.slack)


@case(["silence", "garbage"])
def survivor_fails_as_the_timed_wait_ends(rig, how):
    stuck = 3 * LONG_KATT + 10
    ctrl = connect_with_a_long_katt(rig, 2, stuck)
    lost = DelayedWrite(rig, ctrl.disk(), rig.paths[0], stuck)
    rig.loop.at(lost.association.cut() + 3 * LONG_KATT + 0.4,
                lambda: spoil_response(rig.paths[1], how))
    equal((lost.land(), ctrl["last_recovery"], ctrl["last_source"]), (b"B", "gone", ctrl.name))


@case()
def wait_for_one_more_answer_is_logged(rig):
    """The ports fall silent just after their last "exists" within the timed wait."""
    stuck = 3 * LONG_KATT + 10
    ctrl = connect_with_a_long_katt(rig, 2, stuck)
    lost = DelayedWrite(rig, ctrl.disk(), rig.paths[0], stuck)
    timed_end = lost.association.cut() + 3 * LONG_KATT + Q
    for path in rig.paths:
        rig.loop.at(timed_end - 0.1, lambda path=path: setattr(path, "refuse", True))
    sleep_until(timed_end + 0.05 * rig.slack)
    assert not lost.acknowledged_at
    [line] = rig.log.lines("the timed wait is over, but ")
    # Of the 90 s by which a wait can be prolonged, next to none has passed: the line is punctual.
    between(int(re.search(r"waiting up to (\d+) ms more", line)[1]), 90_000 - 2 * rig.slack, 90_000)
    lost.land()


@case()
def port_falls_silent_after_exists(rig):
    """As when a node dies during the wait."""
    ctrls = connect_queried(rig, 2)
    lost = DelayedWrite(rig, ctrls[0].disk(), rig.paths[0])
    lost.association.cut_host_side()
    sleep(0.5)
    for path in rig.paths:
        path.refuse = True
    equal((lost.land(), ctrls[0]["last_recovery"]), (b"B", "timed"))
    check_release(rig, lost.acknowledged_at, lost.association)


@case()
def unload_waits_for_gone(rig):
    ctrls = connect_queried(rig, 2)
    lost = DelayedWrite(rig, ctrls[0].disk(), rig.paths[0])
    lost_at = lost.association.cut_host_side()
    holding(ctrls[0])
    unloading = Job(host.unload)
    equal(lost.land(), b"B")
    unloading.result()
    assert lost.acknowledged_at < lost_at + WAIT - 1
    rig.log.expect(r"wait over \(gone\)")


@case(["nka_query_create", "nka_port_get", "nka_query_socket_open"], ("debug",),
      by_default={"nka_query_create": (), "nka_port_get": ()})
def query_outlasts_failed_allocations_in(rig, function):
    host.load()
    # Before connecting, since reading the symbols would hold the relay up.
    fail_allocations_in(rig, function, 2)
    [ctrl] = enable_query(rig, [rig.connect(rig.path(), K)])
    wait_for(lambda: can_query(ctrl))
    equal((FAILSLAB / "times").read_text(), "0\n")
