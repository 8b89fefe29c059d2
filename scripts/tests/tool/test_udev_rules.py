# SPDX-License-Identifier: GPL-2.0
"""The package's udev rules, beside rules that write a controller's timeouts at every event."""

import re
from pathlib import Path

from guest import host
from guest.cases import case
from guest.system import Job, read, run, sleep, wait_for, write

from ..lib.checks import equal, tool_json
from ..lib.setups import SHORT_WAIT, WAIT, K, holding, outage
from ..lib.udev import install, start_udev

OURS = sorted(Path("/scripts/packaging/udev").glob("*.rules"))
RULES = Path("/etc/udev/rules.d")
# In the form in which nvme-cli has it for several arrays
ARRAYS_RULE = 'ACTION!="remove", SUBSYSTEM=="nvme", ATTR{model}=="Linux", ATTR{ctrl_loss_tmo}="-1"'
ON_ONE_KERNEL = {"kernels": ("6.12",)}


def add_rules(rig, name, *lines):
    (RULES / name).write_text("\n".join(lines) + "\n")
    rig.undo.callback((RULES / name).unlink)


def connect_under_udev(rig, *rules):
    start_udev(rig, *rules)
    ctrl = rig.connect(rig.path(), K)
    ctrl.disk()
    sleep(1)
    return ctrl


def rule_hazards():
    return [hazard for hazard in tool_json("check")[0]["hazards"] if hazard["kind"] == "udev_rule"]


@case({"with_ours": OURS, "without_ours": []}, **ON_ONE_KERNEL)
def lowered_ctrl_loss_tmo_beside_an_arrays_rule(rig, ours):
    """The operator lowers it before the module is loaded, and again during a wait."""
    add_rules(rig, "71-array.rules", ARRAYS_RULE,
              'ACTION=="change", ENV{NVME_KEEPALIVE}=="?*", '
              'RUN+="/bin/sh -c \'echo $env{NVME_KEEPALIVE} >>/tmp/events\'"')
    Path("/tmp/events").write_text("")
    ctrl = connect_under_udev(rig, *ours)
    limit = ctrl.folder / "ctrl_loss_tmo"
    equal(read(limit), "off")
    write(limit, 100)
    host.load(SHORT_WAIT)
    sleep(1)
    equal(read(limit), "100" if ours else "off")
    equal(len(rule_hazards()), 0 if ours else 1)

    outage(rig.paths[0])
    writer = Job(ctrl.disk().write, 0, b"A")
    holding(ctrl)
    write(limit, 20)
    sleep(WAIT + 1)
    equal(read(limit), "20" if ours else "off")
    equal(read("/tmp/events").split(), ["attached", "ready", "loss", "wait", "released"])
    sleep(30)
    equal(bool(writer.error), bool(ours))
    run("udevadm", "control", "--exit")
    rig.delete_controllers()
    writer.join()


@case({"ours_are_missing": (ARRAYS_RULE, False, "ctrl_loss_tmo", "50"),
       "another_value": (ARRAYS_RULE.replace('"-1"', '"900"'), True, "ctrl_loss_tmo", "50"),
       "another_timeout": ('ACTION=="add|change", ATTR{fast_io_fail_tmo}="7"', True,
                           "fast_io_fail_tmo", "50"),
       "by_a_program": ('SUBSYSTEM=="nvme", RUN+="/bin/sh -c \'echo 9 >/sys%p/ctrl_loss_tmo\'"',
                        True, "ctrl_loss_tmo", "50"),
       "meant_for_the_event": ('ENV{NVME_KEEPALIVE}=="ready", ATTR{ctrl_loss_tmo}="-1"', True,
                               "ctrl_loss_tmo", "off")}, **ON_ONE_KERNEL)
def remedy_for_a_udev_rule_works(rig, row):
    """Rules that the module's events do not set off are no hazard."""
    rule, with_ours, timeout, expected = row
    add_rules(rig, "72-array.rules", rule)
    add_rules(rig, "73-harmless.rules", 'ACTION=="add", ATTR{fast_io_fail_tmo}="9"',
              'ATTR{model}=="Another", ATTR{ctrl_loss_tmo}="30"',
              'SUBSYSTEMS=="fc_remote_ports", ATTR{fast_io_fail_tmo}="5"',
              'ENV{NVME_TRTYPE}=="fc", ATTR{fast_io_fail_tmo}="5"',
              'SUBSYSTEM!="scsi", GOTO="end"', 'ATTR{fast_io_fail_tmo}="5"', 'LABEL="end"')
    ctrl = connect_under_udev(rig, *OURS * with_ours)

    def after_a_load():
        write(ctrl.folder / timeout, 50)
        host.load()
        sleep(1)
        return read(ctrl.folder / timeout)

    assert after_a_load() != expected
    [hazard] = rule_hazards()
    assert "72-array.rules" in hazard["problem"]
    if found := re.match(r"add (\S+) to that rule", hazard["remedy"]):
        (RULES / "72-array.rules").write_text(f"{rule}, {found[1]}\n")
    else:
        assert "install-hooks" in hazard["remedy"]
        for file in OURS:
            install(rig, file, RULES)
    run("udevadm", "control", "--reload")
    equal(rule_hazards(), [])
    host.unload()
    equal(after_a_load(), expected)
    run("udevadm", "control", "--exit")


@case(**ON_ONE_KERNEL)
def coldplug_repeats_ready(rig):
    """As for a controller that the initramfs has connected."""
    host.load()
    ctrl = rig.connect(rig.path(), K)
    add_rules(rig, "71-own.rules",
              'ACTION=="change", ENV{NVME_KEEPALIVE}=="ready", ATTR{keepalive/kato_ms}="4000"')
    start_udev(rig, *OURS)
    run("udevadm", "trigger", "--action=add", "--subsystem-match=nvme")
    wait_for(lambda: ctrl["katt_ms"] == "4000", 5)
    run("udevadm", "control", "--exit")
