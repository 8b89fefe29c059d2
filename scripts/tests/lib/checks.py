# SPDX-License-Identifier: GPL-2.0
"""Assertions about what the relay saw."""

import errno
import json
import os
from contextlib import contextmanager

from guest import host, pdu
from guest.fork_server import run_forked
from guest.system import MS, Skip, now, sleep, wait_for

TOOL = "/scripts/tool/nvme-keepalive"
NO_TBKAS = {"ctratt": 1}
# A throwaway secret for the guest: 32 zero bytes and their CRC
KEY = "DHHC-1:00:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAACtVQoZ:"


def start(rig, kato, *parameters, **identify):
    host.load(*parameters)
    path = rig.path(**identify)
    return path, rig.connect(path, kato)


def tool(*arguments, typed=""):
    """Quicker than run(TOOL, ...), which starts the tool as a user does."""
    return run_forked([TOOL, *map(str, arguments)], typed)


def tool_json(*arguments):
    """Also returns the exit status."""
    done = tool(*arguments, "-o", "json")
    assert done.stdout, done
    return json.loads(done.stdout), done.returncode


def gaps(commands):
    return [later.time - earlier.time for earlier, later in zip(commands, commands[1:])]


def equal(actual, expected):
    assert actual == expected, f"{actual!r} is not {expected!r}"


def between(value, low, high):
    assert low <= value <= high, f"{value:.4f} is not within {low:.4f} to {high:.4f}"


def check_period(rig, association, period, beats=3):
    since = now()
    sleep(period * (beats + 2.2))
    seen = gaps(association.keep_alives(since))
    assert len(seen) >= beats, f"only these gaps: {seen}"
    worst = max(abs(gap - period) for gap in seen)
    assert worst <= rig.slack * MS, f"gaps of {seen}, not {period}"
    return worst


def reconnected(path, ctrl, count=2, timeout=60):
    wait_for(lambda: len(path.associations) >= count and ctrl.live(), timeout)
    sleep(0.1)
    return path.current


def is_keep_alive(command):
    return command.is_admin(pdu.KEEP_ALIVE)


def is_write(command):
    return command.is_io(pdu.WRITE)


def is_flush(command):
    return command.is_io(pdu.FLUSH)


def is_write_zeroes(command):
    return command.is_io(pdu.WRITE_ZEROES)


def is_io_connect(command):
    return command.is_fabrics(pdu.CONNECT) and command.connection.qid


def start_reading(rig, path, disk):
    rig.fio(disk, "--rw=randread", "--rate_iops=20", "--time_based", "--runtime=600")
    before = len(path.commands)
    wait_for(lambda: sum(c.is_io(pdu.READ) for c in path.commands[before:]) > 4, 60, 0.1)


@contextmanager
def refused(*names):
    try:
        yield
    except OSError as error:
        assert errno.errorcode[error.errno] in names, f"{error} instead of {names}"
    else:
        raise AssertionError(f"accepted instead of {names}")


def need_authentication():
    with open("/dev/nvme-fabrics", "rb", buffering=0) as fabrics:
        if b"dhchap_secret" not in fabrics.read(4096) or not os.path.exists(
                "/sys/module/nvme_auth"):
            raise Skip("this kernel has no in-band authentication")
