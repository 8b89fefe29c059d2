# SPDX-License-Identifier: GPL-2.0
"""Log entries and identities that belong to an earlier association with the same CNTLID."""

import struct

from guest import host, pdu
from guest.cases import case
from guest.stale_write import StaleWrite
from guest.subsystem import LOSS_LOG, RESET_LOG, Outcome, log_page
from guest.system import Job, now, sleep, wait_for, write

from ..lib.bad_controllers import (always, delays, fails, is_loss_log, is_reset, is_version_read,
                                   swallows)
from ..lib.checks import equal, is_io_connect, reconnected
from ..lib.setups import (CQT, IOPOLICY, K, check_timed, emulate, holding, lose,
                          turn_the_write_cache_off)

BY_DEFAULT = ("6.12",)


def page_that_names(association):
    return log_page([struct.pack("<HBB4x", association.cntlid, 1, association.identify["ciu"])])


def return_as_a_namesake(path, ctrl, old):
    """CIU recurs, as it does once in 255 times."""
    path.identify = {"ciu": old.identify["ciu"]}
    count = len(path.associations)
    old.cut()
    path.refuse = False
    new = reconnected(path, ctrl, count + 1)
    equal(new.cntlid, old.cntlid)
    new.identify["ciu"] = old.identify["ciu"]
    return new


def lose_first_path(rig, ctrl):
    """For good. After a reconnect, I/O may have settled on another."""
    write(IOPOLICY, "round-robin")
    for block in range(8, 40, 8):
        stale = StaleWrite(rig, ctrl.disk(), block)
        if stale.association.path is rig.paths[0]:
            rig.paths[0].refuse = True
            stale.association.cut_host_side()
            return stale
        stale.association.lingers = False
        stale.association.deliver()
        stale.writer.result()
        ctrl.disk().read()
    raise AssertionError("no write took the first path")


@case(["read_in_time", "unreadable_until_the_loss", "never_emptied", "loaded_later"])
def old_loss_entry_ends_no_wait(rig, log):
    played, ctrls = emulate(rig, ccrl=0)
    old, source = (path.current for path in rig.paths)
    if log == "loaded_later":
        host.unload()
    if log == "never_emptied":
        played.fixed_pages[LOSS_LOG] = page_that_names(old)
    readable = always(rig.paths[1], is_loss_log, fails if "unreadable" in log else lambda c: False)
    played.report_loss(old, source, notice=False)
    return_as_a_namesake(rig.paths[0], ctrls[0], old)
    if log == "loaded_later":
        host.load()
    sleep(2)
    equal(len(rig.paths[0].associations), 2)
    stale = lose_first_path(rig, ctrls[0])
    readable()
    check_timed(rig, ctrls[0], stale)
    equal(len(rig.log.lines("nvme1: keepalive: (ignoring an entry|cannot read)")), 1)
    equal(len(rig.log.lines("log is in order again")), int(log != "never_emptied"))


@case()
def old_loss_entry_takes_no_path_down(rig):
    played, ctrls = emulate(rig, 3, ccrl=0)
    old = rig.paths[1].current
    played.report_loss(old, rig.paths[2].current, notice=False)
    return_as_a_namesake(rig.paths[1], ctrls[1], old)
    rig.paths[0].refuse = True
    check_timed(rig, ctrls[0], lose(rig, ctrls[0]))
    equal(len(rig.paths[1].associations), 2)


@case()
def new_loss_entry_counts_after_an_old_one(rig):
    played, ctrls = emulate(rig, ccrl=0)
    old, source = (path.current for path in rig.paths)
    played.report_loss(old, source, notice=False)
    new = return_as_a_namesake(rig.paths[0], ctrls[0], old)
    sleep(1)
    reads = len(played.log_reads)
    sleep(20)
    equal(len(played.log_reads), reads)
    stale = lose_first_path(rig, ctrls[0])
    played.report_loss(new, source, ciu=new.identify["ciu"])
    stale.writer.result()
    equal(ctrls[0]["last_recovery"], "lhc")


@case(["lost", "overtaken"])
def unanswered_log_read_is_repeated(rig, how):
    """A page that comes after its repeat's still has the old entry."""
    played, ctrls = emulate(rig, ccrl=0)
    old, source = (path.current for path in rig.paths)
    page = page_that_names(old)
    unanswered = []
    always(rig.paths[1], lambda c: is_loss_log(c) and not unanswered,
           lambda command: not unanswered.append(command))
    new = return_as_a_namesake(rig.paths[0], ctrls[0], old)
    rig.log.expect("cannot read the Lost Host Communication log: no answer")
    rig.log.expect("log is in order again")
    if how == "overtaken":
        with rig.loop.lock:
            unanswered[0].answer(data=page)
        sleep(1)
        equal(new.first_host_close, 0)
    stale = lose_first_path(rig, ctrls[0])
    played.report_loss(new, source, ciu=new.identify["ciu"])
    stale.writer.result()
    equal(ctrls[0]["last_recovery"], "lhc")


@case()
def entry_that_a_repeated_read_takes_counts(rig):
    """The first read is slow. Its repeat gets the entry, and so removes it from the log."""
    played, ctrls = emulate(rig, ccrl=0)
    lost, reads = rig.paths[0].current, []
    page = page_that_names(lost)
    always(rig.paths[1], lambda c: is_loss_log(c) and len(reads) < 2,
           lambda command: not reads.append(command))
    stale = lose_first_path(rig, ctrls[0])
    wait_for(lambda: len(reads) == 2)
    with rig.loop.lock:
        reads[0].answer(data=log_page([]))
        reads[1].answer(data=page)
    stale.writer.result()
    equal(ctrls[0]["last_recovery"], "lhc")


@case(["finished", "running", "on_its_way"])
def old_reset_result_ends_no_wait(rig, state):
    """The new association's own reset never arrives."""
    played, ctrls = emulate(rig, loss_log=False)
    old, source = (path.current for path in rig.paths)
    operations, delayed = played.controllers[source].operations, []
    always(rig.paths[1], is_reset, lambda command: not delayed.append(command))
    if state == "on_its_way":
        rig.paths[0].refuse = True
        stale = lose(rig, ctrls[0])
        stale.land(K, CQT)
    else:
        operations[old.cntlid] = old.identify["ciu"], Outcome(0) if state == "finished" else None
    # So that only the sibling is ever asked
    always(rig.paths[0], is_reset, swallows)
    return_as_a_namesake(rig.paths[0], ctrls[0], old)
    sleep(1)
    if state != "finished":
        with rig.loop.lock:
            played.controllers[source].operations[old.cntlid] = old.identify["ciu"], Outcome(0)
            for command in delayed:
                command.answer()
    check_timed(rig, ctrls[0], lose_first_path(rig, ctrls[0]))


@case()
def old_reset_result_ends_no_wait_of_a_new_controller(rig):
    """The source's log is read between the namesake's Identify and its going live."""
    played, ctrls = emulate(rig, 3, loss_log=False)
    first, sibling, path = rig.paths
    ctrls[2].delete()
    old, delayed = first.current, []
    always(sibling, is_reset, lambda command: not delayed.append(command))
    always(path, is_reset, swallows)
    first.refuse = True
    stale = lose(rig, ctrls[0])
    wait_for(lambda: delayed)
    old.cut()
    ctrls[0].delete()
    sleep(0.5)

    path.identify = {"ciu": old.identify["ciu"]}
    always(path, is_io_connect, delays(0.3))
    events = played.controllers[sibling.current].events
    rig.loop.at(now() + 0.2, lambda: events.log_changed(RESET_LOG))
    ctrl = rig.connect(path, K)
    equal(path.current.cntlid, old.cntlid)
    connect = next(filter(is_io_connect, path.current.commands))
    assert any(connect.time < read.time < connect.answered_at for read in played.log_reads)
    stale.writer.result()
    sleep(1)
    with rig.loop.lock:
        played.controllers[sibling.current].operations[old.cntlid] = old.identify["ciu"], Outcome(0)
        delayed[0].answer()
    rig.paths.reverse()
    check_timed(rig, ctrl, lose_first_path(rig, ctrl))


@case()
def no_reset_for_an_instance_that_goes_live_after_its_namesake(rig):
    """Its last Connect is answered late. By then it has gone, and another has its CNTLID."""
    played, ctrls = emulate(rig, 3, loss_log=False)
    rig.paths.reverse()
    first, sibling, path = rig.paths
    ctrls[0].delete()
    delayed, connects = [], []
    always(sibling, is_reset, lambda command: not delayed.append(command))
    sleep(0.5)

    always(path, is_io_connect, lambda command: not connects.append(command))
    connecting = Job(lambda: rig.connect(path, 10, nr_io_queues=1))
    wait_for(lambda: connects)
    sleep(0.3)
    old = path.current
    path.refuse = True
    old.end_target_side()
    sleep(0.2)
    first.identify = {"ciu": old.identify["ciu"]}
    first.current.cut()
    equal(reconnected(first, ctrls[2]).cntlid, old.cntlid)
    sleep(0.5)
    path.once(lambda c: c.is_admin(pdu.SET_FEATURES), lambda command: command.answer())
    with rig.loop.lock:
        old.mute = old.deaf = False
        connects[0].answer()
    late = connecting.result()
    held = Job(turn_the_write_cache_off, late)
    sleep(0.3)
    old.cut()
    holding(late)
    held.join()

    with rig.loop.lock:
        for command in delayed:
            played.controllers[sibling.current].operations[old.cntlid] = (old.identify["ciu"],
                                                                          Outcome(0))
            command.answer()
    late.delete()
    check_timed(rig, ctrls[2], lose_first_path(rig, ctrls[2]))


@case({"at_once": None, "by_the_log": 0.1})
def lost_reset_does_not_stop_the_next(rig, after):
    played, ctrls = emulate(rig, loss_log=False)
    played.default = Outcome(after)
    lost = []
    always(rig.paths[1], lambda c: is_reset(c) and not lost, lambda c: not lost.append(c))
    check_timed(rig, ctrls[0], lose_first_path(rig, ctrls[0]))
    rig.paths[0].refuse = False
    wait_for(ctrls[0].live)
    sleep(2)
    equal(ctrls[0]["recovery_methods"], "timed ccr")
    lose_first_path(rig, ctrls[0]).writer.result()
    equal(ctrls[0]["last_recovery"], "ccr")


@case()
def no_reset_for_an_instance_with_a_namesake(rig):
    """With another KAS, the namesake has to be live before it proves that the other has gone."""
    played, ctrls = emulate(rig)
    path = rig.paths[0]
    ctrls[1]["recovery"] = "timed"
    stale = StaleWrite(rig, ctrls[0].disk())
    # If nvme-core's Identify came first, the module's would agree with it and be proof at once.
    always(path, is_version_read, delays(0.2))
    always(path, is_io_connect, delays(1.5))
    path.identify = {"ciu": stale.association.identify["ciu"], "kas": 20}
    stale.association.cut()
    wait_for(lambda: len(path.current.connections) > 1 and path.current is not stale.association)
    equal(path.current.cntlid, stale.association.cntlid)
    holding(ctrls[0])
    ctrls[1]["recovery"] = "auto"
    stale.writer.result()
    equal((played.resets, ctrls[0]["last_recovery"]), ([], "new_instance"))


@case()
def repeated_cirn_is_not_reset(rig):
    """A reset of the instance that Identify names would succeed, with nothing stopped."""
    played, ctrls = emulate(rig)
    path, old = rig.paths[0], rig.paths[0].current
    path.identify = {name: old.identify[name] for name in ("ciu", "cirn")}
    old.cut()
    reconnected(path, ctrls[0])
    equal(ctrls[0]["recovery_methods"], "timed")
    rig.log.expect("the instance is unconfirmed: Identify repeats an earlier association's CIRN")
    check_timed(rig, ctrls[0], lose_first_path(rig, ctrls[0]))
    path.identify, path.refuse = {}, False
    wait_for(lambda: ctrls[0]["recovery_methods"] == "timed ccr lhc")
    rig.log.expect("instance are now confirmed")
