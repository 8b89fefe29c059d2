# SPDX-License-Identifier: GPL-2.0
"""Controllers that hold another timeout than was asked for, and answer the module badly."""

from guest import pdu
from guest.timer_model import Timer, kato_in
from guest.aen import BOTH_NOTICES
from guest.relay import IDENTIFY_FIELDS
from guest.subsystem import CROSS_CONTROLLER_RESET, LOSS_LOG

VERSION_REGISTER = 0x08
INTERNAL_ERROR, TIMER_EXPIRED = 0x06, 0x19


def really_holds(path, holds):
    """Sets the real target's timer, in seconds, as rounding or a minimum would."""
    def rule(command):
        if kato := kato_in(command):
            at = 56 if command.opcode == pdu.FABRICS else 52
            command.capsule[at:at + 4] = round(holds(kato) * 1000).to_bytes(4, "little")
    path.rules.append(rule)


def plays_its_timer(path, katt, seconds, traffic_based, end=lambda association: association.cut()):
    """It reports katt, and the model decides instead of the real target. None is never."""
    timers = {}

    def rule(command):
        association = command.connection.association
        timer = timers.get(association, Timer(lambda kato: seconds, traffic_based))
        timer = timers[association] = timer.fetch(command, command.time)
        path.loop.at(timer.expiry, lambda: timers[association] is timer and
                     not association.mute and end(association))

    really_holds(path, lambda kato: 3000)
    always(path, is_get_kato, answers(result=1000 * katt))
    if seconds:
        path.rules.insert(0, rule)


def is_get_kato(command):
    return command.is_kato(pdu.GET_FEATURES)


def is_set_kato(command):
    return command.is_kato(pdu.SET_FEATURES)


def is_reset(command):
    return command.is_admin(CROSS_CONTROLLER_RESET)


def is_loss_log(command):
    return command.is_admin(pdu.GET_LOG) and command.dword(10) & 0xff == LOSS_LOG


def sets_notices(command):
    return (command.is_feature(pdu.SET_FEATURES, pdu.EVENTS_FEATURE) and
            bool(command.dword(11) & BOTH_NOTICES))


def is_version_read(command):
    return command.is_fabrics(pdu.PROPERTY_GET) and command.dword(11) == VERSION_REGISTER


def is_modules_identify(command):
    """nvme-core's own is the first after it has read the version, unless the module is late."""
    def identifies(each):
        return each.is_admin(pdu.IDENTIFY) and each.dword(10) & 0xff == 1

    if not identifies(command):
        return False
    commands = command.connection.association.commands
    # The module sends its first right behind its first question about KATO.
    first = next((b for a, b in zip(commands, commands[1:]) if is_get_kato(a)), None)
    if command is first:
        return True
    since = [command]
    for earlier in reversed(commands[:-1]):
        if is_version_read(earlier):
            # The module's can come between that question and its answer.
            after = [each for each in since if 0 < earlier.answered_at < each.time]
            return not after or after[-1] is not command
        if identifies(earlier) and earlier is not first:
            since.append(earlier)
    return True


def answers(status=0, result=0, data=b""):
    def rule(command):
        # To the host this is traffic, so it has to be to the target too.
        if command.connection.association.traffic_based:
            command.connection.association.keep_target_alive()
        return command.answer(status, result, data)
    return rule


def identifies_as(size=4096, **fields):
    def rule(command):
        page = bytearray(4096)
        truth = {"cntlid": command.connection.association.cntlid, "kas": 10, "ctratt": 0x41}
        for name, value in (truth | fields).items():
            offset, width = IDENTIFY_FIELDS[name]
            page[offset:offset + width] = value.to_bytes(width, "little")
        return answers(data=bytes(page[:size]).ljust(4096, b"\0"))(command)
    return rule


def delays(seconds):
    return lambda command: command.delay_reply(seconds)


def swallows(command):
    return True


fails = answers(INTERNAL_ERROR)


def always(path, matches, action):
    """Returns what ends it."""
    def rule(command):
        return matches(command) and action(command)
    path.rules.insert(0, rule)
    return lambda: path.rules.remove(rule)
