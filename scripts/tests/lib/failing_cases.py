# SPDX-License-Identifier: GPL-2.0
"""Cases that go wrong on purpose, for test_harness.py."""

from guest.cases import case
from guest.system import Skip, sleep, write


@case()
def passes(rig):
    pass


@case()
def skips(rig):
    raise Skip("on purpose")


@case()
def asserts(rig):
    assert not rig


@case()
def warns(rig):
    write("/dev/kmsg", "WARNING: on purpose\n")


@case(limit=5)
def hangs(rig):
    sleep(60)


@case()
def runs_in_a_new_guest(rig):
    pass
