# SPDX-License-Identifier: GPL-2.0
"""With delayed_removal_secs, a multipath device queues I/O for a while after its last path."""

from pathlib import Path

from guest.cases import case
from guest.host import BLOCK, Disk
from guest.system import Job, Skip, sleep_until, wait_for, write

from ..lib.checks import equal
from ..lib.compare_stock import on_both
from ..lib.namespaces import OTHER_VOLUME, give_the_nsid_away
from ..lib.setups import WAIT, K, connect_paths, outage, when

# On Linux 6.18, a path that comes in time pins nvme-core for good, which other cases must reload.
APART = {"guest": "delayed removal", "kernels": ("debug",), "by_default": ()}


def connect(rig, seconds, protect=True, **options):
    [ctrl] = connect_paths(rig, 1, protect, **options)
    disk = ctrl.disk()
    setting = Path("/sys/block", Path(disk.device).name, "delayed_removal_secs")
    if not setting.exists():
        raise Skip("this kernel removes a multipath device with its last path")
    write(setting, seconds)
    rig.before_delete.callback(lambda: setting.exists() and write(setting, 0))
    rig.medium.write(0, b"0")
    return ctrl, disk


def come_back(rig, ctrl):
    rig.paths[0].refuse = False
    if not ctrl.exists():
        rig.connect(rig.paths[0], K)


@case({"controller_removed": {"ctrl_loss_tmo": 2}, "failing_fast": {"fast_io_fail_tmo": 1}},
      **APART)
def held_write_waits_for_a_new_path(rig, options):
    def scenario(rig, protect):
        ctrl, disk = connect(rig, 20, protect, **options)
        began = outage(rig.paths[0])
        writer = Job(disk.write, 0, b"A")
        sleep_until(when(began) + WAIT + 2)
        come_back(rig, ctrl)
        return writer.join(5).error, rig.medium.read()[:1]

    equal(on_both(rig, scenario), [(None, b"A")] * 2)


@case(["no_path", "another_volume"], **APART)
def held_write_fails_as_the_device_is_removed(rig, how):
    """From the page cache, so that the removal waits for it."""
    ctrl, disk = connect(rig, 10, ctrl_loss_tmo=2)
    Disk(OTHER_VOLUME).write(0, b"0")

    def write_back():
        with open(disk.device, "r+b", buffering=0) as file:
            file.write(b"A" * BLOCK)
            disk.sync()

    began = outage(rig.paths[0])
    writer = Job(write_back)
    sleep_until(when(began) + WAIT + 2)
    assert not writer.finished_at
    if how == "another_volume":
        give_the_nsid_away()
        come_back(rig, ctrl)
    assert writer.join(10).error
    wait_for(lambda: not Path(disk.device).exists())
    equal(Disk(OTHER_VOLUME).read()[:1], b"0")


@case(**APART)
def held_write_fails_if_the_new_format_is_unusable(rig):
    """The path stays, with no capacity, so the device is never removed."""
    disk = connect(rig, 2)[1]
    rig.paths[0].lba_shift = 8
    outage(rig.paths[0], 0.5)
    writer = Job(disk.write, 0, b"A")
    assert writer.join(WAIT + 2 + 5).error
    equal(Path("/sys/block", Path(disk.device).name, "size").read_text(), "0\n")
    rig.log.expect("the namespace has gone")
