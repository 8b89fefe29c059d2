# SPDX-License-Identifier: GPL-2.0
"""A delayed write must not land on newer data, whatever ended its association."""

from guest import host, pdu
from guest.cases import BY_DEFAULT, WITH_RT, case
from guest.stale_write import StaleWrite, earliest_release
from guest.system import MS, Job, Trace, sleep, sleep_until, wait_for, write

from ..lib.checks import KEY, NO_TBKAS, equal, need_authentication
from ..lib.setups import SHORT_WAIT, K, Q, check_release, connect_dm_multipath, connect_paths

VENDOR_EVENT = 0x7


def firewall(rig, association, ctrl):
    association.cut_host_side()


def silence(rig, association, ctrl):
    association.silence()


def io_timeout(rig, association, ctrl):
    """Keep Alives go on being answered."""


def reset(rig, association, ctrl):
    association.silence()
    Job(ctrl.reset)


def delete(rig, association, ctrl):
    association.silence()
    Job(ctrl.delete)


def core_reset(rig, association, ctrl):
    """nvme-core resets a controller whose ANA transition outlasts ANATT."""
    group = rig.tcp_port / "ana_groups/2"
    group.mkdir()
    rig.undo.callback(group.rmdir)

    def fall_silent(command):
        Job(write, group / "ana_state", "optimized")
        return association.silence()

    association.path.once(lambda command: command.is_fabrics(pdu.PROPERTY_SET), fall_silent)
    write(group / "ana_state", "change")


TRIGGERS = {"firewall": (firewall, "transport"), "silence": (silence, "keepalive"),
            "io_timeout": (io_timeout, "io_timeout"), "reset": (reset, "reset"),
            "delete": (delete, "delete"), "core_reset": (core_reset, "reset")}


def two_paths(rig, trigger, protect, identify=()):
    if trigger is io_timeout:
        rig.set_io_timeout(1)
    rig.path(anatt=1, **dict(identify))
    ctrl = connect_paths(rig, 2, protect, identify)[0]
    trace = protect and Trace("loss", "release")
    stale = StaleWrite(rig, ctrl.disk())
    trigger(rig, stale.association, ctrl)
    return stale, trace


@case(TRIGGERS, WITH_RT, repeats=("6.12-rt",))
def stale_write_lands_without_the_module(rig, row):
    stale, _ = two_paths(rig, row[0], protect=False)
    equal(stale.land(), b"A")


@case(TRIGGERS, WITH_RT, by_default={"silence": WITH_RT, "delete": WITH_RT},
      repeats=("delete on debug",))
def stale_write(rig, row):
    stale, trace = two_paths(rig, row[0], protect=True)
    equal(stale.land(K, Q), b"B")
    assert stale.association.delivered_at
    check_release(rig, stale.retried_at, stale.association)
    assert stale.association.first_host_close < stale.retried_at
    equal(trace.events("release")[0].fields["method"], "timed")
    # A delete of a silent path may first be noticed as a timeout.
    assert trace.events("loss")[0].fields["loss"] in (row[1], row[1] == "delete" and "keepalive")


@case({name: TRIGGERS[name][0] for name in ("firewall", "silence", "reset")}, WITH_RT)
def stale_write_command_based(rig, trigger):
    stale, _ = two_paths(rig, trigger, True, NO_TBKAS | {"cqt": 1200})
    equal(stale.land(K, 1.2), b"B")
    check_release(rig, stale.retried_at, stale.association, quiesce=1.2)


@case({f"{ms}ms": ms * MS for ms in (0, 5, 25)}, WITH_RT)
def delete_meets_the_teardown_after_a_timeout(rig, delay):
    """Each would complete the writes in flight, and only one may."""
    ctrl = connect_paths(rig, 2)[0]
    trace = Trace("hold")
    stale = StaleWrite(rig, ctrl.disk())
    died = stale.association.silence()
    [unanswered] = wait_for(lambda: stale.association.keep_alives(died))
    sleep_until(unanswered.time + K + delay)
    deleting = Job(ctrl.delete)
    equal((stale.land(K, Q), len(trace.events())), (b"B", 1))
    deleting.result()


@case()
def controller_mode_decides_the_wait(rig):
    ctrl = connect_paths(rig, 2)[0]
    ctrl["mode"] = "command"
    stale = StaleWrite(rig, ctrl.disk())
    stale.association.cut_host_side()
    equal(stale.land(K, Q), b"B")
    check_release(rig, stale.retried_at, stale.association)


@case()
def event_request_is_the_last_command(rig):
    """It has no request of the block layer's, and the controller's timer counts it all the same."""
    host.load(SHORT_WAIT)
    path = rig.path()
    ctrl = rig.connect(path, 20)
    stale = StaleWrite(rig, ctrl.disk())
    sleep(2)
    [request] = [c for c in path.commands if c.is_admin(pdu.EVENT_REQUEST)]
    path.once(lambda c: c.is_admin(pdu.EVENT_REQUEST), lambda c: stale.association.cut_host_side())
    with rig.loop.lock:
        request.answer(result=VENDOR_EVENT)
    equal(stale.land(20, Q), b"B")
    assert stale.association.commands[-1].is_admin(pdu.EVENT_REQUEST)
    assert stale.retried_at >= earliest_release(stale.association, 20, Q)


def one_path(rig, protect):
    return connect_paths(rig, 1, protect)[0].disk()


def no_native_multipath(rig, protect):
    rig.without_native_multipath()
    rig.set("/sys/module/nvme_core/parameters/max_retries", 1)
    return one_path(rig, protect)


def dm_multipath(rig, protect):
    return connect_dm_multipath(rig, protect)[1]


def dm_multipath_with_bios(rig, protect):
    return connect_dm_multipath(rig, protect, "bio")[1]


TOPOLOGIES = {setup.__name__: setup for setup in (one_path, no_native_multipath, dm_multipath,
                                                  dm_multipath_with_bios)}


@case(TOPOLOGIES, WITH_RT, repeats=("6.12-rt",))
def stale_write_lands_without_the_module_on(rig, setup):
    stale = StaleWrite(rig, setup(rig, False))
    stale.association.cut_host_side()
    equal(stale.land(), b"A")


@case(TOPOLOGIES, WITH_RT,
      by_default=dict.fromkeys(["dm_multipath", "dm_multipath_with_bios"], BY_DEFAULT))
def stale_write_on(rig, setup):
    disk = setup(rig, True)
    trace = Trace("release")
    stale = StaleWrite(rig, disk)
    stale.association.cut_host_side()
    equal(stale.land(K, Q), b"B")
    [release] = trace.events()
    check_release(rig, release.time, stale.association)
    assert release.time < stale.retried_at < release.time + 0.1 * rig.slack
    for line in rig.log.lines("Failing path|I/O error|transport error"):
        assert float(line[1:11]) > release.time - 0.05, line
    equal(len(stale.seen), 3)


@case()
def stale_write_larger_than_a_capsule(rig):
    stale = StaleWrite(rig, connect_paths(rig, 2)[0].disk(), blocks=16)
    stale.association.cut_host_side()
    equal(stale.land(K, Q), b"B")
    check_release(rig, stale.retried_at, stale.association)


@case(["digests", "authentication"])
def stale_write_with(rig, feature):
    if feature == "digests":
        ctrl = connect_paths(rig, 2, flags=("hdr_digest", "data_digest"))[0]
    else:
        need_authentication()
        rig.serve(KEY)
        ctrl = connect_paths(rig, 2, dhchap_secret=KEY)[0]
    assert rig.paths[0].next_keep_alive().connection.digest == (feature == "digests")
    stale = StaleWrite(rig, ctrl.disk())
    stale.association.silence()
    equal(stale.land(K, Q), b"B")
    check_release(rig, stale.retried_at, stale.association)
    equal((ctrl["last_loss"], ctrl["last_recovery"]), ("keepalive", "timed"))
