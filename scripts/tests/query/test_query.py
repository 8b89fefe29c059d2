# SPDX-License-Identifier: GPL-2.0
"""target_query against the kernel's own target. The bytes on its medium judge."""

import ctypes
import os

from guest import host, pdu, relay, tls
from guest.cases import KERNELS, case
from guest.kernel import need_module, need_option
from guest.stale_write import DelayedWrite, serve_with_a_slow_way
from guest.system import MS, Job, Skip, Trace, Uevents, now, run, sleep, wait_for, write
from guest.target import CONFIGFS, DISCOVERY_NQN, NQN, TARGET_LOG_LINE, TCP_ADDRESS

from ..lib.checks import KEY, between, equal, need_authentication, reconnected, refused
from ..lib.query_setups import (EXISTS, UNUSED_CNTLID, can_query, cntlid_in, connect_queried,
                                enable_query, questions, say)
from ..lib.setups import (REMOVED, SHORT_WAIT, WAIT, K, check_release, connect_paths, emulate,
                          holding, lose, outage, turn_the_write_cache_off)

REPEATS_ON_6_1 = True

CLONE_NEWNET = 0x40000000
PROLONG_LIMIT = 90
FAULTS = {"cut": relay.Association.cut, "half_open": relay.Association.cut_host_side,
          "silence": relay.Association.silence}


def check_gone(rig, ctrl, disk, path):
    """Only the host sees the loss, so the target keeps the controller until its timer expires."""
    lost = DelayedWrite(rig, disk, path)
    lost_at = lost.association.cut_host_side()
    equal((lost.land(), ctrl["last_recovery"]), (b"B", "gone"))
    between(lost.acknowledged_at - lost_at, K / 2, WAIT - 1)


@case({"by_default": {}, "with_recovery_timed": {"recovery": "timed", "target_query": 1}})
def nothing_is_asked(rig, settings):
    ctrls = connect_paths(rig, 2)
    for ctrl in ctrls:
        equal(ctrl["target_query"], "0")
        for name, value in settings.items():
            ctrl[name] = value
    lost = DelayedWrite(rig, ctrls[0].disk(), rig.paths[0])
    lost.association.cut()
    equal((lost.land(), ctrls[0]["last_recovery"]), (b"B", "timed"))
    equal((questions(rig), rig.log.lines(TARGET_LOG_LINE), can_query(ctrls[1])), ([], [], False))
    assert not os.path.exists("/sys/module/nvme_keepalive/parameters/target_query")


@case({f"{name}_{paths}": (fault, paths) for name, fault in FAULTS.items() for paths in (1, 2)},
      by_default={"cut_2": KERNELS})
def gone_ends_the_wait(rig, variant):
    fault, paths = variant
    ctrls = connect_queried(rig, paths)
    trace, uevents = Trace("query", "release"), Uevents()
    lost = DelayedWrite(rig, ctrls[0].disk(), rig.paths[0])
    lost_at = fault(lost.association)
    equal(lost.land(), b"B")

    equal([ctrls[0][name] for name in ("last_recovery", "stats/recoveries_gone", "last_source")],
          ["gone", "1", ctrls[-1].name])
    [release] = trace.events("release")
    between(release.time - lost_at, 0, 25 * MS * rig.slack if fault is FAULTS["cut"] else WAIT - 1)
    answers = [event.fields["answer"] for event in trace.events("query")
               if event.time < release.time and event.ctrl == ctrls[0].name]
    equal(answers[-1 if paths == 1 else -2], "gone")
    assert ctrls[0].number("stats/queries") >= len(answers)
    equal(uevents.named("released")[0]["NVME_KEEPALIVE_METHOD"], "gone")
    rig.log.expect(r"wait over \(gone\) .* the target no longer has the controller")


@case({"queried": True, "not_queried": False}, by_default=("6.12",))
def write_stuck_below_the_target(rig, queried):
    """For longer than the timed wait."""
    serve_with_a_slow_way(rig, WAIT + 3)
    ctrl = (connect_queried if queried else connect_paths)(rig, 2)[0]
    lost = DelayedWrite(rig, ctrl.disk(), rig.paths[0], WAIT + 3)
    lost.association.cut()
    equal((lost.land(), ctrl["last_recovery"]), (b"B", "gone") if queried else (b"A", "timed"))
    equal(len(rig.log.lines("the timed wait is over, but the target still had")), queried)


def begin_reset(rig, ctrl):
    """Of the first path, which stays away. Linux 6.1's target can leave a Connect unanswered
    while a write is stuck, and no "gone" counts meanwhile."""
    rig.paths[0].refuse = True
    rig.before_delete.callback(Job(ctrl.reset).join)


@case({"queried": True, "not_queried": False}, by_default=("6.12",))
def write_stuck_below_a_confirmed_reset(rig, queried):
    serve_with_a_slow_way(rig, 3)
    ctrl = (connect_queried if queried else connect_paths)(rig, 2)[0]
    lost = DelayedWrite(rig, ctrl.disk(), rig.paths[0], 3)
    begin_reset(rig, ctrl)
    equal((lost.land(), ctrl["last_recovery"]), (b"B", "gone") if queried else (b"A", "confirmed"))


@case(by_default=("6.12",))
def confirmed_reset_is_checked_ahead_of_other_waits(rig):
    """So many wait on the same port that a turn under its rate limit would come too late."""
    serve_with_a_slow_way(rig, 3)
    host.load(SHORT_WAIT)
    path = rig.path()
    *others, ctrl = enable_query(rig, [rig.connect(path, 8, reconnect_delay=60) for _ in range(31)])
    wait_for(lambda: all(map(can_query, [*others, ctrl])))
    disk = ctrl.disk()
    path.rules.append(lambda command: command.is_feature(pdu.SET_FEATURES, pdu.WRITE_CACHE_FEATURE))
    jobs = [Job(turn_the_write_cache_off, other) for other in others]
    sleep(0.5)
    for association in path.associations[:-1]:
        association.cut_host_side()
    sleep(1.5)
    lost = DelayedWrite(rig, disk, path, 3)
    ctrl.reset()
    equal((lost.land(), ctrl["last_recovery"]), (b"B", "gone"))
    assert not any(job.finished_at for job in jobs)
    for association in path.associations[:len(others)]:
        association.end_target_side()


@case({"target_query": ("target_query", 0), "recovery": ("recovery", "timed")},
      by_default=("6.12",))
def check_of_a_confirmed_reset_is_not_cut_short_by(rig, setting):
    name, value = setting
    serve_with_a_slow_way(rig, 0.6)
    [ctrl], path = connect_queried(rig, 1), rig.paths[0]
    path.question_rules.append(lambda question: question.delay_reply(0.8))
    lost = DelayedWrite(rig, ctrl.disk(), path, 0.6)
    ctrl.reset()
    ctrl[name] = value
    equal((lost.land(), ctrl["last_recovery"]), (b"B", "confirmed"))


@case(["ports_go_away", "setting_is_withdrawn"], by_default=("6.12",))
def exists_keeps_the_proof_delay_of_a_reset(rig, how):
    """The delay covers the stuck write, and the timed wait does not."""
    serve_with_a_slow_way(rig, WAIT + 3)
    ctrl = connect_queried(rig, 2)[0]
    ctrl["proof_delay_ms"] = 15000
    lost = DelayedWrite(rig, ctrl.disk(), rig.paths[0], WAIT + 3)
    begin_reset(rig, ctrl)
    sleep(0.5)
    if how == "setting_is_withdrawn":
        ctrl["target_query"] = 0
    else:
        for path in rig.paths:
            path.refuse = True
    equal(lost.land(), b"B")


@case(by_default=("6.12",))
def exists_prolongs_up_to_the_limit(rig):
    ctrl = connect_queried(rig, 2)[0]
    stale = lose(rig, ctrl)
    rig.paths[0].refuse = True
    sleep(WAIT + 1)
    between(ctrl.number("recovery_remaining_ms") * MS, PROLONG_LIMIT - 2, PROLONG_LIMIT)
    # The controller has been seen to outlive the timed wait, so silence no longer ends that.
    rig.paths[1].refuse = True
    stale.writer.result()
    check_release(rig, stale.retried_at - PROLONG_LIMIT, stale.association)
    equal(ctrl["last_recovery"], "unproven")


@case({"own_path": 0, "other_path": 1})
def reused_cntlid_ends_the_wait(rig, first_back):
    """Both paths are away when the target frees both controllers, and one returns first."""
    ctrls = connect_queried(rig, 2)
    lost = DelayedWrite(rig, ctrls[0].disk(), rig.paths[0])
    with rig.loop.lock:
        for path in rig.paths:
            path.refuse = True
            path.question_rules.append(
                lambda question: cntlid_in(question) != UNUSED_CNTLID and say(question, EXISTS))
            path.current.cut()
    sleep(0.5)
    rig.paths[first_back].refuse = False
    equal((lost.land(), rig.paths[first_back].current.cntlid), (b"B", lost.association.cntlid))
    equal((ctrls[0]["last_recovery"], ctrls[0]["last_source"]), ("gone", ctrls[first_back].name))
    assert lost.acknowledged_at < lost.sent_at + 2


@case()
def reconnect_prompts_a_question(rig):
    """The port returns between two questions, and the new controller gets another CNTLID."""
    [ctrl], path = connect_queried(rig, 1), rig.paths[0]
    write(CONFIGFS / "subsystems" / NQN / "attr_cntlid_min", 9)
    outage(path, 1.9)
    ctrl.disk().write(0, b"A")
    between(now() - path.current.commands[0].time, 0, 50 * MS * rig.slack)
    equal((ctrl["last_recovery"], path.current.cntlid), ("gone", 9))


@case({"one_path": 1, "two_paths": 2}, by_default={"two_paths": KERNELS})
def deleted_controller_is_asked_about(rig, paths):
    ctrls = connect_queried(rig, paths)
    lost = DelayedWrite(rig, ctrls[0].disk(), rig.paths[0])
    lost_at = lost.association.cut_host_side()
    holding(ctrls[0])
    deleting = Job(ctrls[0].delete)
    if paths == 2:
        wait_for(lambda: list(REMOVED.iterdir()))
        equal(lost.land(), b"B")
    lost.writer.join()
    deleting.result()
    between(lost.writer.finished_at - lost_at, K / 2, WAIT - 1)
    rig.log.expect(r"wait over \(gone\)")


def need_link_local_address(rig):
    need_option("IPV6")
    need_module("dummy")
    run("ip", "link", "set", "dummy0", "up")
    run("ip", "address", "add", "fe80::1/64", "dev", "dummy0")
    rig.undo.callback(run, "ip", "address", "del", "fe80::1/64", "dev", "dummy0")


@case(["ipv6", "host_iface", "host_traddr", "header_digest", "both_digests", "authentication",
       "loaded_later"])
def query_works_with(rig, how):
    if how == "authentication":
        need_authentication()
    if how in ("ipv6", "host_iface"):
        need_link_local_address(rig)
    rig.serve(key=KEY * (how == "authentication"))
    path = rig.path({"ipv6": "::1", "host_iface": "fe80::1%dummy0"}.get(how, TCP_ADDRESS[0]))
    # Only host_iface says where that address is.
    path.address = path.address.partition("%")[0]
    flags = {"header_digest": ["hdr_digest"], "both_digests": ["hdr_digest", "data_digest"]}
    options = {"host_iface": {"host_iface": "dummy0"}, "host_traddr": {"host_traddr": "127.0.0.9"},
               "authentication": {"dhchap_secret": KEY}}
    [ctrl] = connect_paths(rig, 1, how != "loaded_later", flags=flags.get(how, ()),
                           **options.get(how, {}))
    if how == "loaded_later":
        host.load(SHORT_WAIT)
    enable_query(rig, [ctrl])
    check_gone(rig, ctrl, ctrl.disk(), path)
    connect = path.commands[0]
    equal({(question.connection.source, question.capsule[1]) for question in path.questions},
          {(connect.connection.source, connect.capsule[1])})


@case()
def query_stays_in_its_network_namespace(rig):
    """In the initial namespace, the same address is another machine's."""
    def connect_inside():
        if ctypes.CDLL(None).unshare(CLONE_NEWNET):
            raise Skip("this kernel has no network namespaces")
        run("ip", "link", "set", "lo", "up")
        try:
            return connect_paths(rig, 1)
        except ConnectionRefusedError:
            raise Skip("this kernel connects only from the initial network namespace")

    rig.serve()
    [ctrl], path = Job(connect_inside).result(), rig.paths[0]
    elsewhere = relay.Path(rig.loop, TCP_ADDRESS, port=path.port)
    elsewhere.refuse = True
    enable_query(rig, [ctrl])
    lost = DelayedWrite(rig, ctrl.disk(), path)
    # Some kernels reconnect from the initial namespace.
    lost.association.cut_host_side()
    elsewhere.refuse = False
    equal((lost.land(), cntlid_in(path.questions[-1])), (b"B", lost.association.cntlid))
    rig.log.expect(r"wait over \(gone\)")
    assert lost.association.cntlid not in map(cntlid_in, elsewhere.questions)


@case()
def setting_lasts_and_can_be_withdrawn(rig):
    [ctrl], path = connect_queried(rig, 1), rig.paths[0]
    ctrl.reset()
    reconnected(path, ctrl)
    assert can_query(ctrl)
    lost = DelayedWrite(rig, ctrl.disk(), path)
    lost.association.cut_host_side()
    holding(ctrl)
    ctrl["target_query"] = 0
    withdrawn_at = now()
    equal((lost.land(), ctrl["last_recovery"]), (b"B", "timed"))
    equal((questions(rig, withdrawn_at), can_query(ctrl)), ([], False))


@case()
def target_query_is_refused_without_tcp(rig):
    need_module("nvme-loop")
    rig.serve()
    rig.target.port(trtype="loop")
    host.load()
    ctrl = host.connect(transport="loop", reconnect_delay=None)
    with refused("ENOTSUP", "EOPNOTSUPP"):
        ctrl["target_query"] = 1
    ctrl["target_query"] = 0
    equal(len(rig.log.lines("target_query: refused: the transport is not TCP")), 1)


def check_cannot_query(rig, ctrl, reason):
    enable_query(rig, [ctrl])
    ctrl.reset()
    wait_for(ctrl.live)
    sleep(1)
    equal((can_query(ctrl), rig.log.lines(TARGET_LOG_LINE)), (False, []))
    equal(len(rig.log.lines(f"cannot query the target: .*{reason}")), 1)


@case()
def discovery_controller_is_not_queried(rig):
    host.load()
    check_cannot_query(rig, rig.connect(None, K, nqn=DISCOVERY_NQN), "discovery controller")


@case(kernels=("6.12",), guest="tls")
def tls_is_not_queried(rig):
    key = tls.start()
    rig.target.subsystem()
    rig.target.port(trtype="tcp", adrfam="ipv4", traddr=TCP_ADDRESS[0], trsvcid=TCP_ADDRESS[1],
                    tsas="tls1.3")
    host.load()
    ctrl = host.connect("tls", transport="tcp", traddr=TCP_ADDRESS[0], trsvcid=TCP_ADDRESS[1],
                        tls_key=key)
    check_cannot_query(rig, ctrl, "uses TLS")


@case(["ccr", "confirmed"])
def proof_delay_follows(rig, method):
    played, ctrls = emulate(rig) if method == "ccr" else (None, connect_paths(rig, 2))
    ctrls[0]["proof_delay_ms"] = 1500
    trace = Trace("proof", "release")
    if played:
        lose(rig, ctrls[0]).land(0)
    else:
        lost = DelayedWrite(rig, ctrls[0].disk(), rig.paths[0])
        ctrls[0].reset()
        # A wait keeps the value that it began with.
        ctrls[0]["proof_delay_ms"] = 0
        lost.association.end_target_side()
        lost.land()
    [proof], [release] = trace.events("proof"), trace.events("release")
    equal(release.fields["method"], method)
    between(release.time - proof.time, 1.5 - MS, 1.5 + 5 * MS * rig.slack)
