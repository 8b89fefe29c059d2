# SPDX-License-Identifier: GPL-2.0
"""Namespaces that change, and controllers that are slow to identify them."""

from guest import pdu
from guest.rig import NVME_PARAMETERS
from guest.system import write
from guest.target import namespace_folder

from .volumes import zoned_volume

OTHER_VOLUME = "/dev/ram1"
NAMESPACE_LIST, IDENTIFIERS, NAMESPACE_NOT_READY = 2, 3, 0x82


def give_the_nsid_away(to=OTHER_VOLUME):
    folder = namespace_folder(1)
    write(folder / "enable", 0)
    write(folder / "device_path", to)
    write(folder / "device_uuid", "5d1c1bd0-6c53-4a0e-9d55-0000000000ff")
    write(folder / "enable", 1)


def asks_for(command, *data):
    return command.is_admin(pdu.IDENTIFY) and command.dword(10) & 0xff in data


def slow_scan(path):
    path.rules.append(lambda c: asks_for(c, NAMESPACE_LIST, IDENTIFIERS) and c.delay_reply(0.9))


def failing_scan(path):
    path.rules.append(lambda c: asks_for(c, IDENTIFIERS) and c.answer(NAMESPACE_NOT_READY))


def serve_a_zone_without_multipath(rig, admin_timeout=None):
    rig.without_native_multipath()
    # Only now, since that has reloaded nvme-core.
    if admin_timeout:
        rig.set(f"{NVME_PARAMETERS}/admin_timeout", admin_timeout)
    rig.serve(device=zoned_volume(rig, "mine"))
