# SPDX-License-Identifier: GPL-2.0
"""A controller that looks at its Keep Alive Timer only now and then, and its worst loss."""

from guest import host, pdu
from guest.timer_model import restarts
from guest.relay import send
from guest.stale_write import DelayedWrite
from guest.system import Job, now, sleep_until, wait_for

from .bad_controllers import always, answers, is_get_kato, really_holds
from .checks import is_keep_alive

MARGIN = 0.04


class TickingTimer:
    """Reports katt, and ends an association at the first look after its deadline.

    first_look() gives the moment of any one look, for an association that begins now.
    """

    def __init__(self, path, katt, deadline, period, first_look=now):
        self.path, self.deadline, self.period = path, deadline, period
        self.looks = {}

        def begin(association):
            self.looks[association] = first_look()
            self.look_again(association)

        really_holds(path, lambda kato: 3000)
        always(path, is_get_kato, answers(result=round(1000 * katt)))
        path.on_association = begin

    def look_again(self, association):
        self.path.loop.at(next_look(self.looks[association], self.period, now()),
                          lambda: self.look(association))

    def look(self, association):
        last = max((each.time for each in association.commands
                    if each.reached and (association.traffic_based or restarts(each))), default=0)
        if last and now() > last + self.deadline:
            association.cut()
        else:
            self.look_again(association)


def next_look(look, period, after):
    return after + period - (after - look) % period


def lose_at_the_worst_phase(rig, path, ctrl, katt, deadline, period, look):
    """The last Keep Alive takes almost KATT, and its deadline just misses a look. A write is
    lost right behind it. Returns what is on the medium once that write has had its chance."""
    def keep_alive():
        host.passthru(ctrl.device, host.ADMIN_IOCTL, host.passthru_command(pdu.KEEP_ALIVE))

    def arrive(command):
        command.time, command.reached = now(), True
        send(command.connection.target, command.capsule)

    def delay(command):
        delayed.append(command)
        path.loop.at(arrival, lambda: arrive(command))
        return True

    disk, delayed = ctrl.disk(), []
    arrival = next_look(look, period, now() + 0.5 + katt + deadline) - deadline + MARGIN
    sleep_until(arrival - katt + MARGIN)
    keep_alive()
    path.once(is_keep_alive, delay)
    Job(keep_alive)
    wait_for(lambda: delayed, step=0.001)
    write = DelayedWrite(rig, disk, path)
    write.association.cut_host_side()
    return write.land()
