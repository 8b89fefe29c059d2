# SPDX-License-Identifier: GPL-2.0
"""Times a controller's Keep Alive Timer (sections 3.9.3.1 and 3.9.4.1), through the module."""

from __future__ import annotations

import errno
import fcntl
import random
import struct
from contextlib import suppress
from time import monotonic, sleep
from typing import Callable, NamedTuple

from .controllers import Controller, timeout_ms
from .probe_bounds import Aim, Expiry
from .sysfs import CLASS, read, write

# NVME_IOCTL_ADMIN_CMD
ADMIN_IOCTL = 0xc0484e41
GET_FEATURES, KEEP_ALIVE, KATO_FEATURE = 0x0a, 0x18, 0x0f
# The error in the module's time of a command's submission, which is up to two jiffies
BLUR_MS = 30
# The error of a measured expiry: BLUR_MS, a round trip, and the host's teardown
ERROR_MS = 150
ATTEMPTS, RECONNECT_LIMIT = 3, 120
# The least pause before a trial. It lets the namespace scan after a reconnect finish, and the udev
# rules that the scan triggers.
PAUSE_MS = 2000
# How often a probe may take the path down, repeated attempts included
MOST_LOSSES = 9


class Inconclusive(Exception):
    """The probe cannot give a result. The message says why."""


class Disturbed(Inconclusive):
    """Something interfered with a trial, so another attempt may succeed."""


class Seen(NamedTuple):
    """The outcome of one trial. under_traffic is true if the association ended during traffic."""

    expiry: Expiry | None   # None if the association outlasted the limit
    under_traffic: bool


def ms_between(earlier: float, later: float) -> int:
    return round((later - earlier) * 1000)


def sleep_until(moment_ms: float) -> None:
    sleep(max(moment_ms / 1000 - monotonic(), 0))


class Prober:
    """Runs trials, in which the module withholds Keep Alives until the association ends."""

    def __init__(self, ctrl: Controller, device: int, limit_ms: int,
                 on_tick: Callable[[str, int, int], None]) -> None:
        """on_tick(activity, elapsed_ms, limit_ms) reports progress, and may raise to stop.

        It is called with a limit_ms of 0 just before each trial.
        """
        # These are strings, because every poll joins several paths, and Path objects are slower.
        self.folder = f"{CLASS}/{ctrl['name']}"
        self.probe_folder = f"{self.folder}/keepalive/probe"
        self.device, self.limit_ms, self.on_tick = device, limit_ms, on_tick
        self.katt_ms: int = ctrl["katt_ms"]
        # The module withholds Keep Alives for lease_ms at a time. The lease is short, so that the
        # path usually survives if this process is killed.
        self.lease_ms = min(max(self.katt_ms // 4, 250), 1000)
        self.tick = min(self.lease_ms, self.katt_ms) / 5000
        # Poll often enough to see a new association before its first Keep Alive.
        self.reconnect_tick = min(timeout_ms(ctrl) / 10000, 0.2)
        # These reasons for a loss can mean an expiry. FC handles a disconnect as a reset.
        self.expiry_losses = ["transport", "keepalive", "reported",
                              *["reset"] * (ctrl["transport"] == "fc")]
        self.kept_alive_at = self.commanded_at = self.alive_at = 0.0
        self.losses = 0
        self.connected_at: float | None = None
        self.reconnects = False

    def withhold(self, for_ms: int) -> None:
        try:
            write(f"{self.probe_folder}/withhold_ms", str(for_ms))
        except OSError as error:
            if error.errno == errno.EPERM:
                raise Inconclusive("enable has been set to 0") from None
            # Ignore ENOTCONN: probe/outcome shows what has become of the association.
            if error.errno != errno.ENOTCONN:
                raise

    def send(self, opcode: int, dword10: int = 0) -> bool:
        """Send an admin command, note when it completed, and return whether it succeeded."""
        patience_ms = min(self.katt_ms + 1000, 1 << 30)
        command = bytearray(struct.pack("<B39xI20xI4x", opcode, dword10, patience_ms))
        succeeded = False
        with suppress(OSError):
            succeeded = not fcntl.ioctl(self.device, ADMIN_IOCTL, command)
        self.commanded_at = monotonic()
        if opcode == KEEP_ALIVE:
            self.kept_alive_at = self.commanded_at
        return succeeded

    def silence_ms(self) -> tuple[int, int]:
        """Return the times since the last Keep Alive and since the last command.

        Raises Disturbed if either was sent by something other than this probe.
        """
        keep_alive, command = (int(read(f"{self.probe_folder}/since_{what}_ms"))
                               for what in ("keep_alive", "command"))
        if (keep_alive < ms_between(self.kept_alive_at, self.alive_at) - BLUR_MS or
                command < ms_between(self.commanded_at, self.alive_at) - BLUR_MS):
            raise Disturbed("something else sent commands on this path; stop it, or move its I/O "
                            "to another path")
        return keep_alive, command

    def has_expired(self) -> bool:
        """Return whether the association has ended. If it has not, renew the withholding."""
        asked_at = monotonic()
        outcome = read(f"{self.probe_folder}/outcome")
        if outcome == "withholding":
            self.alive_at = asked_at
            self.silence_ms()
            self.withhold(self.lease_ms)
        elif outcome in ("resumed", "none"):
            raise Disturbed("Keep Alives resumed, because this process or a command was held up")
        elif outcome not in self.expiry_losses:
            raise Inconclusive(f"the host ended the association ({outcome})")
        else:
            self.losses += 1
            self.reconnects = True
        return outcome != "withholding"

    def expires_within(self, what: str, limit_ms: int, traffic_every_ms: int = 0) -> bool:
        began = monotonic()
        while not self.has_expired():
            if (elapsed_ms := ms_between(began, monotonic())) >= limit_ms:
                return False
            self.on_tick(what, elapsed_ms, limit_ms)
            if traffic_every_ms and ms_between(self.commanded_at, monotonic()) >= traffic_every_ms:
                self.send(GET_FEATURES, KATO_FEATURE)
            sleep(self.tick)
        return True

    def restart_its_timer(self) -> None:
        if not self.send(KEEP_ALIVE):
            raise Disturbed("the controller did not accept a Keep Alive")

    def expiry(self, after_ms: int, since: float) -> Expiry:
        return Expiry(after_ms, 1000 * since + after_ms, self.connected_at)

    def expiry_in_silence(self) -> Expiry | None:
        if self.expires_within("silent, until the controller ends the association", self.limit_ms):
            return self.expiry(self.silence_ms()[1], self.commanded_at)
        if not self.send(KEEP_ALIVE):
            raise Inconclusive("the controller stopped answering, but never closed the "
                               "association, so nothing shows when")
        return None

    def expiry_after_traffic(self, traffic_ms: int, shortest_ms: int) -> Seen:
        """Send Get Features for traffic_ms, then fall silent, and time the association's end."""
        if traffic_ms:
            if self.expires_within("sending other commands", traffic_ms, shortest_ms // 4 or 1):
                ended_ms = self.silence_ms()[0]
                if ended_ms < shortest_ms - ERROR_MS:
                    raise Disturbed("the association ended too soon for that to be its timer")
                return Seen(self.expiry(ended_ms, self.kept_alive_at), True)
            self.restart_its_timer()
        # Send one command right after the Keep Alive. A Traffic Based timer runs longest after a
        # command at the very start of its interval.
        self.send(GET_FEATURES, KATO_FEATURE)
        return Seen(self.expiry_in_silence(), False)

    def await_path(self) -> bool:
        began = monotonic()
        limit_ms = 1000 * (RECONNECT_LIMIT + int(read(f"{self.folder}/reconnect_delay")
                                                 .replace("off", "0")))
        while read(f"{self.folder}/state") != "live":
            if (elapsed_ms := ms_between(began, monotonic())) >= limit_ms:
                return False
            self.on_tick("waiting for the path to come back", elapsed_ms, limit_ms)
            sleep(self.reconnect_tick)
        return True

    def time_the_connect(self) -> float | None:
        """Return when the present association began, in ms, or None if that cannot be read.

        Until the first Keep Alive, since_keep_alive_ms counts from when the controller was enabled.
        """
        for _ in range(ATTEMPTS):
            # Withhold for 1 ms first. Until a new withholding begins, the probe/ files keep the
            # values of the previous association.
            self.withhold(1)
            if read(f"{self.probe_folder}/outcome") in ("withholding", "resumed"):
                since_ms = int(read(f"{self.probe_folder}/since_keep_alive_ms"))
                return 1000 * monotonic() - since_ms
            sleep(self.reconnect_tick / ATTEMPTS)
        return None

    def await_phase(self, aim: Aim | None) -> None:
        """Sleep until the time at which the trial's Keep Alive has the wanted phase."""
        began = monotonic()
        earliest = 1000 * began + PAUSE_MS
        moment = aim.moment(earliest, self.connected_at) if aim else None
        if moment is None:
            moment = earliest + (random.uniform(0, self.katt_ms) if self.losses else 0)
        # Stop ERROR_MS early. The last on_tick() can take a while, and must not shift the phase.
        while (left_ms := moment - ERROR_MS - 1000 * monotonic()) > 0:
            self.on_tick("waiting for the next trial", ms_between(began, monotonic()),
                         round(moment - 1000 * began))
            sleep(min(left_ms / 1000, 1))
        self.on_tick("beginning", 0, 0)
        sleep_until(moment)

    def attempt(self, aim: Aim | None, trial: Callable[[], Seen]) -> Seen:
        if not self.await_path():
            raise Inconclusive("the path has not come back")
        if self.reconnects:
            self.connected_at, self.reconnects = self.time_the_connect(), False
        self.await_phase(aim)
        try:
            self.withhold(self.lease_ms)
            self.restart_its_timer()
            return trial()
        finally:
            with suppress(OSError):
                self.withhold(0)

    def undisturbed(self, aim: Aim | None, trial: Callable[[], Seen]) -> Seen:
        """Run a trial, and repeat it if it is disturbed, up to ATTEMPTS times in all."""
        for _ in range(ATTEMPTS - 1):
            try:
                return self.attempt(aim, trial)
            except Disturbed:
                if self.losses >= MOST_LOSSES:
                    raise
        return self.attempt(aim, trial)

    def silent(self) -> Expiry | None:
        """Run a trial that sends a Keep Alive and then nothing."""
        return self.undisturbed(None, lambda: Seen(self.expiry_in_silence(), False)).expiry

    def busy(self, aim: Aim | None, traffic_ms: int, shortest_ms: int) -> Seen:
        """Run a trial that sends a Keep Alive, then other commands, and then nothing.

        The other commands go on for traffic_ms. If traffic_ms is 0, only one is sent.
        """
        return self.undisturbed(aim, lambda: self.expiry_after_traffic(traffic_ms, shortest_ms))
