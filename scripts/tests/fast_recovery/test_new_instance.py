# SPDX-License-Identifier: GPL-2.0
"""A CNTLID that comes back as another instance (section 8.3.3). No reset and no log is offered."""

from guest import pdu
from guest.cases import case
from guest.stale_write import StaleWrite
from guest.system import MS, Job, Uevents

from ..lib.bad_controllers import always, identifies_as, is_modules_identify
from ..lib.checks import between, equal, reconnected
from ..lib.setups import (CQT, K, check_release, check_timed, emulate, holding, lose,
                          turn_the_write_cache_off)

BY_DEFAULT = ("6.12",)


def one_path(rig, **identify):
    _, [ctrl] = emulate(rig, 1, identify, ccrl=0, loss_log=False)
    return rig.paths[0], ctrl


def check_waited(rig, ctrl, stale):
    stale.writer.result()
    equal(rig.paths[0].current.cntlid, stale.association.cntlid)
    check_release(rig, stale.retried_at, stale.association, quiesce=CQT)
    equal(ctrl["last_recovery"], "timed")


@case(["new_ciu", "same_ciu"])
def new_instance_ends_the_wait(rig, ciu):
    uevents = Uevents()
    path, ctrl = one_path(rig)
    stale = StaleWrite(rig, ctrl.disk())
    if ciu == "same_ciu":
        path.identify = {"ciu": stale.association.identify["ciu"]}
    stale.association.cut()
    equal(stale.land(K, CQT), b"B")
    equal(path.current.cntlid, stale.association.cntlid)
    between(stale.retried_at - path.current.commands[0].time, 0, 50 * rig.slack * MS)
    equal((ctrl["last_recovery"], ctrl["last_source"], ctrl["stats/recoveries_new_instance"]),
          ("new_instance", "nvme0", "1"))
    rig.log.expect(r"wait over \(new_instance\).* belongs to a new instance, at nvme0")
    equal(uevents.named("released")[0]["NVME_KEEPALIVE_METHOD"], "new_instance")


@case()
def new_instance_on_another_path_ends_the_wait(rig):
    _, ctrls = emulate(rig, 3, ccrl=0, loss_log=False)
    ctrls[2].delete()
    stale = StaleWrite(rig, ctrls[0].disk())
    rig.paths[0].refuse = True
    stale.association.cut()
    holding(ctrls[0])
    ctrls[0].delete()
    rig.connect(rig.paths[2], K)
    equal(rig.paths[2].current.cntlid, stale.association.cntlid)
    stale.writer.result(0.1 * rig.slack)
    rig.log.expect(r"wait over \(new_instance\).*\(controller removed\)")


@case()
def another_cntlid_proves_nothing(rig):
    path, ctrl = one_path(rig)
    stale = lose(rig, ctrl)
    assert reconnected(path, ctrl).cntlid != stale.association.cntlid
    check_timed(rig, ctrl, stale)


@case({f"{field}_{when}": (field, when) for field in ("ciu", "cirn") for when in ("old", "new")})
def zero_proves_nothing(rig, row):
    field, when = row
    path, ctrl = one_path(rig, **{field: 0} if when == "old" else {})
    stale = StaleWrite(rig, ctrl.disk())
    path.identify = {field: 0} if when == "new" else {}
    stale.association.cut()
    check_waited(rig, ctrl, stale)


@case(["same_cirn", "contradicted", "recovery_timed"])
def no_new_instance_if(rig, what):
    path, ctrl = one_path(rig)
    stale = StaleWrite(rig, ctrl.disk())
    if what == "same_cirn":
        path.identify = {"cirn": stale.association.identify["cirn"]}
    elif what == "contradicted":
        always(path, is_modules_identify, identifies_as(kas=7, ciu=1, cirn=2))
    else:
        ctrl["recovery"] = "timed"
    stale.association.cut()
    check_waited(rig, ctrl, stale)


@case()
def late_answer_of_the_old_instance_ends_no_wait_of_the_new(rig):
    """The old one's Identify is answered after the new one's, which makes it seem the later."""
    _, [ctrl] = emulate(rig, 1, ccrl=0, loss_log=False)
    path, other, asked = rig.paths[0], rig.path(), []
    always(other, is_modules_identify, lambda command: not asked.append(command))
    rig.connect(other, 30)
    old = other.current
    old.end_target_side()
    path.current.linger()
    path.current.cut_host_side()
    equal(reconnected(path, ctrl).cntlid, old.cntlid)

    path.refuse = True
    path.once(lambda command: command.is_feature(pdu.SET_FEATURES, pdu.WRITE_CACHE_FEATURE),
              lambda command: path.current.cut_host_side())
    held = Job(turn_the_write_cache_off, ctrl)
    holding(ctrl)
    with rig.loop.lock:
        old.mute = False
        identifies_as(ciu=1, cirn=2)(asked[0])
    rig.log.expect("nvme1: keepalive: mode, CQT and instance are now confirmed")
    held.join()
    equal(ctrl["last_recovery"], "timed")
