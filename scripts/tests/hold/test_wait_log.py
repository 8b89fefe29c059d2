# SPDX-License-Identifier: GPL-2.0
"""Whatever makes a wait longer, the log never lets an end that it has named pass in silence."""

import re

from guest.cases import STOCK, case
from guest.stale_write import DelayedWrite, serve_with_a_slow_way
from guest.system import MS, Job, Uevents, sleep, wait_for

from ..lib.bad_controllers import always, fails, is_get_kato, is_modules_identify, really_holds
from ..lib.checks import NO_TBKAS, equal, is_write
from ..lib.packet_delay import drop_queued_packets, stall_in_the_host
from ..lib.query_setups import connect_queried
from ..lib.setups import WAIT, K, Q, connect_paths, emulate, holding, lose, lose_on

REPEATS_ON_6_1 = True

LATENCY = 10 * MS   # of the module's work item, and of the log's
ABOUT_THE_WAIT = "nvme0: keepalive: .*(holding|waiting|wait over)"


def seconds_in(pattern, line):
    found = re.search(pattern, line)
    return int(found[1]) * MS if found else None


def logged_at(line):
    return float(re.match(r"\[ *([\d.]+)\]", line)[1])


def named_end(line, began):
    """None if the line says that the end is not known."""
    if more := seconds_in(r"(?:still holding .*|waiting) up to (\d+) ms", line):
        return logged_at(line) + more
    in_all = seconds_in(r"for up to (\d+) ms", line)
    return in_all and began + in_all


def check_log(rig, *reasons):
    """Each line about the wait has to follow before the end that the line before it has named."""
    wait_for(lambda: rig.log.lines("nvme0: keepalive: wait over"), 120, 0.1)
    lines = rig.log.lines(ABOUT_THE_WAIT)
    rig.figure("log", lines)
    began = logged_at(lines[-1]) - seconds_in(r"after (\d+) ms", lines[-1])
    for line, following in zip(lines, lines[1:]):
        end = named_end(line, began)
        assert not end or logged_at(following) <= end + LATENCY, f"{line}\n{following}"
    assert named_end(lines[-2], began), "the last word on the wait names no end"
    equal(re.findall("the wait has grown: (.*?);", "\n".join(lines)), list(reasons))


@case(["cut", "silence"], STOCK)
def wait_that_keeps_its_length_is_not_said_to_grow(rig, fault):
    ctrl = connect_paths(rig, 2)[0]
    write = DelayedWrite(rig, ctrl.disk(), rig.paths[0])
    getattr(write.association, fault)()
    check_log(rig)
    write.land()


@case(kernels=STOCK)
def log_counts_a_slow_teardown(rig):
    """The write is held at once, and the teardown then waits KATT for a silent controller."""
    uevents = Uevents()
    ctrl = connect_paths(rig, 2)[0]
    write = DelayedWrite(rig, ctrl.disk(), rig.paths[0])
    write.association.silence()
    rig.paths[0].refuse = True
    reset = Job(ctrl.reset)
    check_log(rig)
    [line] = rig.log.expect(r"for up to \d+ ms \(\d+ ms so far\)")
    so_far = int(re.search(r"(\d+) ms so far", line)[1]) * MS
    told, took = (int(uevents.named(name)[0]["NVME_KEEPALIVE_WAIT_MS"]) * MS
                  for name in ("wait", "released"))
    assert abs(took - so_far - told) <= 100 * MS, (so_far, told, took)
    write.land()
    reset.join()


@case({"by_little": ({}, 1.5 * K), "beyond_the_wait": ({}, 2 * WAIT),
       "command_based": (NO_TBKAS, 2 * WAIT)}, STOCK)
def log_follows_a_late_close(rig, row):
    identify, queued_for = row
    ctrl = connect_paths(rig, 2, identify=identify)[0]
    disk, path = ctrl.disk(), rig.paths[0]
    # Command based, the wait then ends less than 2 x KATT after the loss.
    path.next_keep_alive()
    sleep(Q + 0.1)
    stall_in_the_host(rig, path, disk)
    writer = Job(disk.write, 0, b"A")
    sleep(0.1)
    path.current.cut()
    sleep(queued_for)
    drop_queued_packets()
    check_log(rig, "the connections closed late")
    writer.result()


@case(kernels=STOCK)
def log_follows_a_katt_that_the_successor_learns(rig):
    path = rig.path()
    really_holds(path, lambda kato_ms: 3 * K)
    stop_failing = always(path, is_get_kato, fails)
    [ctrl] = connect_paths(rig, 1)
    lose_on(path, is_write)
    writer = Job(ctrl.disk().write, 0, b"A")
    holding(ctrl)
    stop_failing()
    check_log(rig, "another association has shown a longer KATT or CQT")
    writer.result()


@case(kernels=STOCK)
def log_follows_a_proof_delay_beyond_the_timed_wait(rig):
    """With one path, the proof comes after the reconnect, when the wait has been announced."""
    _, [ctrl] = emulate(rig, 1)
    ctrl["proof_delay_ms"] = int(2 * WAIT / MS)
    stale = lose(rig, ctrl)
    check_log(rig, "proof_delay_ms follows a late proof")
    stale.land(0)


@case(kernels=STOCK)
def log_follows_what_it_has_said_of_a_removed_controller(rig):
    """confirm_loss makes that line name an early end, which a sibling's longer CQT then moves."""
    always(rig.path(), is_modules_identify, fails)
    [ctrl] = connect_paths(rig, 1)
    rig.connect(rig.path(), K).disk()
    write = DelayedWrite(rig, ctrl.disk(), rig.paths[0])
    write.association.cut()
    holding(ctrl)
    ctrl["confirm_loss"] = 1
    ctrl.delete()
    rig.connect(rig.path(cqt=3000), K)
    check_log(rig, "another association has shown a longer KATT or CQT")
    rig.log.expect("still holding")
    write.land()


@case(kernels=("6.12",))
def log_follows_a_target_that_keeps_the_controller(rig):
    """The query has a line of its own for this."""
    serve_with_a_slow_way(rig, WAIT + 3)
    ctrl = connect_queried(rig, 2)[0]
    write = DelayedWrite(rig, ctrl.disk(), rig.paths[0], WAIT + 3)
    write.association.cut()
    check_log(rig)
    rig.log.expect("the timed wait is over, but the target still had")
    write.land()


@case(kernels=("6.12",))
def log_follows_a_target_that_is_no_longer_asked(rig):
    """Its last answer still counts, and reaches beyond the timed wait."""
    serve_with_a_slow_way(rig, WAIT + 3)
    ctrl = connect_queried(rig, 2)[0]
    write = DelayedWrite(rig, ctrl.disk(), rig.paths[0], WAIT + 3)
    write.association.cut()
    sleep(WAIT - 0.2)
    ctrl["target_query"] = 0
    check_log(rig, "the target still had the lost controller")
    write.land()
