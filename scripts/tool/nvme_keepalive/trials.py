# SPDX-License-Identifier: GPL-2.0
"""Times a controller's Keep Alive Timer (sections 3.9.3.1 and 3.9.4.1), through the module."""

from __future__ import annotations

import errno
import fcntl
import struct
from contextlib import suppress
from functools import partial
from time import monotonic, sleep
from typing import Callable, NamedTuple

from .controllers import Controller
from .sysfs import CLASS, read

ADMIN_IOCTL = 0xc0484e41
GET_FEATURES, KEEP_ALIVE, KATO_FEATURE = 0x0a, 0x18, 0x0f
# The module knows when a command was submitted to within two ticks.
BLUR_MS = 30
# That, a round trip, and the host's teardown
ERROR_MS = 150
ATTEMPTS, PAUSE, RECONNECT_LIMIT = 3, 2, 120


class Inconclusive(Exception):
    """The text says why."""


class Disturbed(Inconclusive):
    """Another attempt may do better."""


class Seen(NamedTuple):
    expiry_ms: int | None   # from the last command that can have counted; None if it outlasted
    outlasted_traffic: bool


class Measured(NamedTuple):
    expiries_ms: list[int]
    never: bool                     # it once outlasted the limit
    traffic_based: bool | None      # None if it does not expire anyway


def ms_between(earlier: float, later: float) -> int:
    return round((later - earlier) * 1000)


def fits(first_ms: int, seen: Seen) -> bool:
    """Whether one regular timer explains both the expiry in silence and that with traffic."""
    expected_ms = first_ms * (2 if seen.outlasted_traffic else 1)
    return (seen.expiry_ms is None or
            abs(seen.expiry_ms - expected_ms) <= max(ERROR_MS, expected_ms // 8))


class Prober:
    def __init__(self, ctrl: Controller, device: int, limit_ms: int,
                 on_tick: Callable[[str, int, int], None]) -> None:
        """on_tick() gets what is being done, for how many ms, and of how many. It may raise."""
        self.folder = CLASS / ctrl["name"]
        self.device, self.limit_ms, self.on_tick = device, limit_ms, on_tick
        self.katt_ms: int = ctrl["katt_ms"]
        # Short enough that the path usually survives this process's death.
        self.lease_ms = min(max(self.katt_ms // 4, 250), 1000)
        self.tick = min(self.lease_ms, self.katt_ms) / 5000
        # FC handles a disconnect as a reset.
        self.expiry_losses = ["transport", "keepalive", "reported",
                              *["reset"] * (ctrl["transport"] == "fc")]
        self.kept_alive_at = self.commanded_at = self.alive_at = 0.0

    def withhold(self, for_ms: int) -> None:
        try:
            (self.folder / "keepalive/probe/withhold_ms").write_text(str(for_ms))
        except OSError as error:
            if error.errno == errno.EPERM:
                raise Inconclusive("enable has been set to 0") from None
            # What has become of the association shows in the outcome.
            if error.errno != errno.ENOTCONN:
                raise

    def send(self, opcode: int, dword10: int = 0) -> bool:
        timeout_ms = min(self.katt_ms + 1000, 1 << 30)
        command = bytearray(struct.pack("<B39xI20xI4x", opcode, dword10, timeout_ms))
        succeeded = False
        with suppress(OSError):
            succeeded = not fcntl.ioctl(self.device, ADMIN_IOCTL, command)
        self.commanded_at = monotonic()
        if opcode == KEEP_ALIVE:
            self.kept_alive_at = self.commanded_at
        return succeeded

    def silence_ms(self) -> tuple[int, int]:
        """Since the last Keep Alive and the last command, both of which have to be ours."""
        keep_alive, command = (int(read(self.folder / f"keepalive/probe/since_{what}_ms"))
                               for what in ("keep_alive", "command"))
        if (keep_alive < ms_between(self.kept_alive_at, self.alive_at) - BLUR_MS or
                command < ms_between(self.commanded_at, self.alive_at) - BLUR_MS):
            raise Disturbed("something else sent commands on this path; stop it, or move its I/O "
                            "to another path")
        return keep_alive, command

    def has_expired(self) -> bool:
        asked_at = monotonic()
        outcome = read(self.folder / "keepalive/probe/outcome")
        if outcome == "withholding":
            self.alive_at = asked_at
            self.silence_ms()
            self.withhold(self.lease_ms)
        elif outcome in ("resumed", "none"):
            raise Disturbed("Keep Alives resumed, because this process or a command was held up")
        elif outcome not in self.expiry_losses:
            raise Inconclusive(f"the host ended the association ({outcome})")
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

    def expiry_in_silence(self) -> int | None:
        if self.expires_within("silent, until the controller ends the association", self.limit_ms):
            return self.silence_ms()[1]
        if not self.send(KEEP_ALIVE):
            raise Inconclusive("the controller stopped answering, but never closed the "
                               "association, so nothing shows when")
        return None

    def silent(self) -> Seen:
        return Seen(self.expiry_in_silence(), False)

    def busy(self, expiries_ms: list[int]) -> Seen:
        shortest, longest = min(self.katt_ms, *expiries_ms), max(self.katt_ms, *expiries_ms)
        if self.expires_within("sending other commands", longest * 5 // 2, shortest // 4 or 1):
            ended_ms = self.silence_ms()[0]
            if ended_ms < shortest - ERROR_MS:
                raise Disturbed("the association ended too soon for that to be its timer")
            return Seen(ended_ms, False)
        # A command at the very start of an interval is the one that it outlives the longest.
        self.restart_its_timer()
        self.send(GET_FEATURES, KATO_FEATURE)
        return Seen(self.expiry_in_silence(), True)

    def await_path(self) -> bool:
        began = monotonic()
        limit_ms = 1000 * (RECONNECT_LIMIT + int(read(self.folder / "reconnect_delay")
                                                 .replace("off", "0")))
        while read(self.folder / "state") != "live":
            if (elapsed_ms := ms_between(began, monotonic())) >= limit_ms:
                return False
            self.on_tick("waiting for the path to come back", elapsed_ms, limit_ms)
            sleep(0.2)
        return True

    def attempt(self, trial: Callable[[], Seen]) -> Seen:
        if not self.await_path():
            raise Inconclusive("the path has not come back")
        # For the scan after a reconnect, and whatever udev does about it
        sleep(PAUSE)
        self.on_tick("beginning", 0, 0)
        try:
            self.withhold(self.lease_ms)
            self.restart_its_timer()
            return trial()
        finally:
            with suppress(OSError):
                self.withhold(0)

    def undisturbed(self, trial: Callable[[], Seen]) -> Seen:
        for _ in range(ATTEMPTS - 1):
            with suppress(Disturbed):
                return self.attempt(trial)
        return self.attempt(trial)

    def first_expiry(self) -> int | None:
        """A connection that breaks looks like an early expiry, but not twice at the same time."""
        first = self.undisturbed(self.silent).expiry_ms
        if first is None or first >= self.katt_ms - ERROR_MS:
            return first
        second = self.undisturbed(self.silent).expiry_ms
        if second is None or abs(second - first) > max(ERROR_MS, first // 8):
            raise Inconclusive("the association ended early once, and then not at the same time")
        return second

    def with_traffic(self, expiries_ms: list[int]) -> Seen:
        seen = self.undisturbed(partial(self.busy, expiries_ms))
        first = expiries_ms[0]
        if (seen.expiry_ms is not None and
                seen.expiry_ms < min(first, self.katt_ms) - max(ERROR_MS, first // 8)):
            raise Inconclusive("the association ended early once, and at no other time")
        return seen

    def measure(self) -> Measured:
        first = self.first_expiry()
        if first is None:
            return Measured([], True, None)
        expiries_ms = [first]
        seen = self.with_traffic(expiries_ms)
        # Either its timing varies, or one of the two was a connection that broke.
        if seen.expiry_ms is not None and not fits(first, seen):
            expiries_ms.append(seen.expiry_ms)
            earlier, seen = seen, self.with_traffic(expiries_ms)
            if earlier.outlasted_traffic and not seen.outlasted_traffic:
                raise Inconclusive("other commands seemed to keep it alive once, but not again")
            # Traffic keeps it alive after all, so what ended it under traffic was not its timer.
            if seen.outlasted_traffic and not earlier.outlasted_traffic and fits(first, seen):
                expiries_ms.pop()
        if seen.expiry_ms is None:
            return Measured(expiries_ms, True, seen.outlasted_traffic)
        return Measured([*expiries_ms, seen.expiry_ms], False, seen.outlasted_traffic)
