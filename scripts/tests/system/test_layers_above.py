# SPDX-License-Identifier: GPL-2.0
"""What waits only because a layer above drains a held write. Each delay ends with the wait."""

import os
from pathlib import Path

from guest import host
from guest.cases import STOCK, case
from guest.kernel import need_module
from guest.system import Job, Skip, attempt, read, run, sleep, sleep_until, wait_for, write
from guest.target import HOST_ID, HOST_NQN, NQN, namespace_folder

from ..lib.checks import between, is_write
from ..lib.compare_stock import finished
from ..lib.namespaces import OTHER_VOLUME
from ..lib.setups import (DM_MODES, WAIT, K, connect_dm_multipath, connect_paths,
                          dm_multipath_table, outage, stack, when)
from ..lib.volumes import Volume, commit, filesystem, mount

BY_DEFAULT = ("6.12",)


def check_ends_with_the_wait(lost, *jobs):
    for job in jobs:
        between(finished(job) - lost, WAIT - 1.1, WAIT + 1)


@case(DM_MODES, STOCK)
def read_behind_a_map_reload(rig, mode):
    """multipathd reloads a map when an ANA change alters a path's priority."""
    ctrls, disk = connect_dm_multipath(rig, mode=mode)
    table = dm_multipath_table(ctrls, mode)
    began = outage(rig.paths[0])
    writer = Job(disk.write, 0, b"A")
    sleep_until(when(began) + 0.2)
    run("dmsetup", "reload", "paths", "--table", table)
    swap = Job(run, "dmsetup", "resume", "--noudevsync", "--noflush", "--nolockfs", "paths")
    sleep(0.1)
    check_ends_with_the_wait(when(began), Job(disk.read, 100), swap, writer)


@case(kernels=STOCK)
def read_under_dm_crypt(rig):
    """Held writes keep dm-crypt's pages, of which a volume may have 2% of memory, or 16 MiB."""
    need_module("crypto_null")
    need_module("dm-crypt")
    rig.serve(device=Volume(rig, "plain", 64).device)
    below = connect_paths(rig, 2)[0].disk()
    disk = stack(rig, "secret", f"0 {64 << 11} crypt cipher_null-ecb - 0 {below.device} 0")
    rig.paths[0].refuse = True
    rig.paths[0].current.silence()
    writers = [Job(disk.write, 256 * megabyte, b"A", 256) for megabyte in range(36)]
    sleep(1)
    lost = rig.paths[0].current.cut()
    sleep(1)
    if any(writer.finished_at for writer in writers):
        for writer in writers:
            writer.result()
        raise Skip("this kernel splits the writes so finely that one queue holds too few of them")
    check_ends_with_the_wait(lost, Job(disk.read, 16000), *writers)


@case(kernels=STOCK)
def other_volume_of_a_thin_pool(rig):
    """The write that is lost belongs to a commit of the pool's metadata."""
    need_module("dm-thin-pool")
    rig.serve(device=Volume(rig, "pool", 32).device)
    below = connect_paths(rig, 2)[0].disk().device
    # Removing the pool writes to it, after the relay has gone.
    rig.connect(None, K).disk()
    metadata = stack(rig, "metadata", f"0 16384 linear {below} 0")
    data = stack(rig, "data", f"0 32768 linear {below} 16384")
    pool = stack(rig, "pool", f"0 32768 thin-pool {metadata.device} {data.device} 128 0")
    volumes = []
    for number in (0, 1):
        run("dmsetup", "message", "pool", 0, f"create_thin {number}")
        volumes.append(stack(rig, f"thin{number}", f"0 8192 thin {pool.device} {number}"))
    began = outage(rig.paths[0], matches=lambda c: is_write(c) and c.dword(10) < 16384)
    first = Job(lambda: (volumes[0].write(0, b"A"), volumes[0].sync()))
    sleep_until(when(began) + 0.2)
    check_ends_with_the_wait(when(began), Job(volumes[1].write, 0, b"N"), first)


def mount_one_path(rig, **options):
    rig.serve(device=filesystem(rig, "ext4").device)
    [ctrl] = connect_paths(rig, 1, **options)
    mount(rig, "ext4", ctrl.disk().device)
    commit()
    return ctrl


@case(kernels=STOCK)
def rescan_behind_the_removal_of_a_mounted_namespace(rig):
    """The target comes back without that volume. Then one is added, and another grows."""
    third = Volume(rig, "third", 8)
    ctrl = mount_one_path(rig)
    rig.target.namespace(3, third.device)
    size = Path("/sys/block", ctrl.disk(3).device[5:], "size")
    began = outage(rig.paths[0], 0.5)
    writer = Job(commit)
    when(began)
    write(namespace_folder(1) / "enable", 0)
    sleep_until(when(began) + 3)
    rig.target.namespace(2, OTHER_VOLUME)
    os.truncate(third.file, 16 << 20)
    run("losetup", "-c", third.device)
    write(namespace_folder(3) / "revalidate_size", 1)
    check_ends_with_the_wait(when(began), Job(ctrl.disk, 2),
                             Job(wait_for, lambda: read(size) == str(16 << 11)))
    assert writer.join(1).error


@case(kernels=STOCK)
def nvme_connect_behind_the_removal_of_a_mounted_namespace(rig):
    """With ctrl_loss_tmo 0, an agent does the reconnecting."""
    def connect():
        return not attempt("nvme", "connect", "-t", "tcp", "-a", path.address, "-s", path.port,
                           "-n", NQN, "-q", HOST_NQN, "-I", HOST_ID, "-i", 1).returncode and any(
            ctrl.live() for ctrl in host.controllers())

    mount_one_path(rig, ctrl_loss_tmo=0)
    path = rig.paths[0]
    began = outage(path, 0.5)
    writer = Job(commit)
    sleep_until(when(began) + 1)
    check_ends_with_the_wait(when(began), Job(wait_for, connect, 30, 0.5))
    assert writer.join(1).error
