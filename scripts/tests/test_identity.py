# SPDX-License-Identifier: GPL-2.0
"""A held write reaches the namespace that it was meant for, or fails."""

from guest import pdu
from guest.cases import case
from guest.host import Disk
from guest.system import Job, sleep, sleep_until, write
from guest.target import namespace_folder

from .checks import equal
from .recovery import WAIT, connect_paths, outage, when

OTHER_VOLUME = "/dev/ram1"


def give_the_nsid_away():
    folder = namespace_folder(1)
    write(folder / "enable", 0)
    write(folder / "device_path", OTHER_VOLUME)
    write(folder / "device_uuid", "5d1c1bd0-6c53-4a0e-9d55-0000000000ff")
    write(folder / "enable", 1)


def slow_scan(path):
    path.rules.append(lambda c: c.is_admin(pdu.IDENTIFY) and c.dword(10) & 0xff in (2, 3) and
                      c.delay_reply(0.9))


# How long the lost path is away. It is live again at the next whole second.
RETURNS = {"back_before": 0.5, "back_meanwhile": 3.5, "scanning_at_the_release": WAIT - 1,
           "back_after_the_wait": WAIT + 2}
PATHS = {"two_paths": 2, "one_path": 1, "no_multipath": 0}


def lose_a_write(rig, paths, away):
    if not paths:
        rig.without_native_multipath()
    for medium in (rig.medium, Disk(OTHER_VOLUME)):
        medium.write(0, b"0")
    disk = connect_paths(rig, paths or 1)[0].disk()
    if away == RETURNS["scanning_at_the_release"]:
        slow_scan(rig.paths[0])
    began = outage(rig.paths[0], away)
    writer = Job(disk.write, 0, b"A")
    return writer, when(began)


@case({f"{topology}_{name}": (paths, away) for topology, paths in PATHS.items()
       for name, away in RETURNS.items()})
def nsid_is_given_to_another_volume(rig, row):
    writer, lost = lose_a_write(rig, *row)
    sleep_until(lost + 2.5)
    give_the_nsid_away()
    assert writer.join().error and writer.finished_at > lost + WAIT - 0.1
    sleep(3)
    equal(Disk(OTHER_VOLUME).read()[:1], b"0")


@case({f"{topology}_{name}": (PATHS[topology], RETURNS[name])
       for topology in ("one_path", "no_multipath")
       for name in ("scanning_at_the_release", "back_after_the_wait")})
def nsid_stays(rig, row):
    writer, _ = lose_a_write(rig, *row)
    writer.result(WAIT + 5)
    equal(rig.medium.read()[:1], b"A")
