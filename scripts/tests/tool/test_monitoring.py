# SPDX-License-Identifier: GPL-2.0
"""The metrics, the example alerts and long uptimes: the real tool over a made-up sysfs."""

import json
import re
import shutil
import subprocess

from guest.cases import HOST, case
from guest.system import Skip, run

from ..lib.building import TOP
from ..lib.checks import equal
from ..lib.made_up_sysfs import ODD_NQN, Tree

ALERTS = TOP / "scripts/packaging/examples/nvme-keepalive-alerts.yml"
CHECKS_A_DAY = 86400 * 4 // 5
# Of version 0.1.0, with their labels besides device
RELEASED = {"info": "transport subsysnqn active_mode state last_loss last_recovery",
            "recovery_method": "method", "recoveries_total": "method",
            "removed_held_commands": "association", "removed_remaining_seconds": "association",
            **dict.fromkeys("katt_seconds held_commands recovery_remaining_seconds "
                            "dead_path_stall_seconds worst_stall_seconds rtt_last_seconds "
                            "rtt_max_seconds lateness_max_seconds sent_total skipped_total "
                            "failed_total timeouts_total commands_held_total "
                            "ccr_sent_total".split(), "")}


def promtool(*arguments, text=""):
    program = shutil.which("promtool")
    if not program and not shutil.which("apt-get"):
        raise Skip("promtool is not installed")
    if not program:
        folder = run(TOP / "scripts/vm/package.sh", "prometheus").splitlines()[-1]
        program = f"{folder}/usr/bin/promtool"
    done = subprocess.run([program, *arguments], input=text, capture_output=True, encoding="utf-8")
    assert not done.returncode, done.stdout + done.stderr


def samples(text, name=r"\w+"):
    return dict(re.findall(rf"^(nvme_keepalive_{name}(?:{{.*}})?) (\S+)$", text, re.MULTILINE))


def each_kind_of_controller(scratch, loaded):
    """Also returns those that are unprotected."""
    tree = Tree(scratch, loaded)
    tree.put("class/nvme/nvme0", {"transport": "pcie"})
    tree.controller("nvme1")
    tree.controller("nvme2", {"enable": 0}, cntrltype="discovery")
    tree.controller("nvme3", {"enable": 0, "recovery_methods": "none"})
    tree.controller("nvme4", {"recovery": "off", "recovery_methods": "none"})
    tree.controller("nvme5", {"self_check": "sockets_unseen", "state": "a_newer_word"})
    tree.controller("nvme6", attached=False)
    if loaded:
        tree.put("module/nvme_keepalive/removed/nvme1.4",
                 {"transport": "tcp", "subsysnqn": ODD_NQN, "last_loss": "delete",
                  "held_commands": 1, "recovery_remaining_ms": 900})
    return tree, ["nvme1"] * (not loaded) + ["nvme3", "nvme4", "nvme5", "nvme6"]


def fires(scratch, alert, hosts, expected):
    """Each host has its samples for each minute. The alert is judged after the last."""
    def on(host, series):
        # Unlike the parser of metrics, that of PromQL refuses the replacement character.
        name, _, labels = series.replace("\ufffd", "?").partition("{")
        return f'{name}{{instance="{host}",job="node",{labels or "}"}'

    inputs = [{"series": on(host, series),
               "values": " ".join(str(minute.get(series, "_")) for minute in minutes)}
              for host, minutes in hosts.items() for series in set().union(*minutes)]
    firing = f'ALERTS{{alertname="{alert}",alertstate="firing"}}'
    test = {"expr": f"count by (instance, device) ({firing})",
            "eval_time": f"{max(map(len, hosts.values())) - 1}m",
            "exp_samples": [{"labels": "{" + ",".join(map('{}="{}"'.format, ("instance", "device"),
                                                          labels)) + "}", "value": 1}
                            for labels in expected]}
    (file := scratch / "test.yml").write_text(json.dumps(
        {"rule_files": [str(ALERTS)],
         "tests": [{"interval": "1m", "input_series": inputs, "promql_expr_test": [test]}]}))
    promtool("test", "rules", file)


@case(kernels=(HOST,))
def unprotected_controller_raises_an_alert(scratch):
    promtool("check", "rules", "--lint-fatal", ALERTS)
    hosts, expected = {}, []
    for host, loaded in (("with_the_module", "1.2.3"), ("without_it", None)):
        tree, unprotected = each_kind_of_controller(scratch / host, loaded)
        promtool("check", "metrics", text=(text := tree.metrics()))
        equal(list(samples(text, "module_loaded").values()), ["1" if loaded else "0"])
        equal([hazard["name"] for hazard in tree.hazards("unprotected")], unprotected)
        hosts[host] = [samples(text)] * 4
        expected += [(host, name) for name in unprotected]
    fires(scratch, "NvmeKeepaliveUnprotected", hosts, expected)


@case(kernels=(HOST,))
def silence_of_the_tool_raises_an_alert(scratch):
    done = Tree(scratch, None).run("status", "-o", "prometheus")
    equal((done.returncode, "not loaded" in done.stderr), (1, True))
    promtool("check", "metrics", text=done.stdout)
    mtime = 'node_textfile_mtime_seconds{file="/var/lib/nvme-keepalive.prom"}'
    hosts = {"fresh": (done.stdout, 60), "stale": (done.stdout, 0), "empty": ("", 60)}
    fires(scratch, "NvmeKeepaliveMetricsMissing",
          {host: [samples(text) | {"up": 1, mtime: step * minute} for minute in range(12)]
           for host, (text, step) in hosts.items()}, [("stale",), ("empty",)])


@case(kernels=(HOST,))
def repeated_losses_raise_an_alert(scratch):
    tree, minutes = Tree(scratch), []
    for step in range(5):
        tree.controller("nvme0", {"stats/recoveries_timed": 100 + step})
        tree.controller("nvme1", {"stats/recoveries_timed": 100 + min(step, 3),
                                  "stats/recoveries_confirmed": step})
        minutes += [samples(tree.metrics(), "recoveries_total")] * 6
    fires(scratch, "NvmeKeepalivePathLostRepeatedly", {"host": minutes}, [("host", "nvme0")])


@case(kernels=(HOST,))
def released_metrics_keep_their_names_and_labels(scratch):
    text = each_kind_of_controller(scratch, "1.2.3")[0].metrics()
    for name, labels in RELEASED.items():
        equal({tuple(re.findall(r'(\w+)="(?:[^"\\]|\\.)*"', series))
               for series in samples(text, name)}, {("device", *labels.split())})
    manual = (TOP / "Documentation/monitoring.md").read_text()
    equal([name for name in re.findall(r"# TYPE nvme_keepalive_(\w+)", text)
           if f"`{name}`" not in manual], [])


@case(kernels=(HOST,))
def a_loss_changes_no_series_but_the_released_info(scratch):
    tree = Tree(scratch)
    tree.controller("nvme0")
    before = samples(tree.metrics())
    tree.controller("nvme0", {"state": "recovering", "active_mode": "command",
                              "last_loss": "transport", "last_recovery": "gone"},
                    state="connecting", address="traddr=192.0.2.1")
    after = samples(tree.metrics())
    equal({series.split("{")[0] for series in before.keys() ^ after}, {"nvme_keepalive_info"})
    equal([series.split('"')[3] for series in before if (before[series], after.get(series)) ==
           ("0", "1")], ["recovering", "command", "transport", "gone"])


@case(kernels=(HOST,))
def few_losses_in_a_long_uptime_are_no_hazard(scratch):
    tree = Tree(scratch)
    rows = [("recoveries_timed", 4, 0.01, True), ("timeouts", 4, 0.01, True),
            ("recoveries_confirmed", 30, 0.01, False), ("recoveries_timed", 4, 0.1, False),
            ("recoveries_timed", 19, 300, False), ("recoveries_gone", 20, 300, True)]
    for number, (counter, count, days, _) in enumerate(rows):
        tree.controller(f"nvme{number}", {f"stats/{counter}": count,
                                          "stats/skipped": round(days * CHECKS_A_DAY)})
    equal([hazard["name"] for hazard in tree.hazards("repeated_losses")],
          [f"nvme{number}" for number, row in enumerate(rows) if row[3]])


@case({"same": ("1.2.3", None, None), "installed": ("2.0", None, "2.0"),
       "source_tree": ("@VERSION@", "2.1", "2.1"), "same_source": ("@VERSION@", "1.2.3", None),
       "unknown": ("@VERSION@", None, None)}, (HOST,))
def another_version_of_the_module_is_mentioned(scratch, row):
    installed, source, differing = row
    tree = Tree(scratch, "1.2.3", installed)
    if source:
        tree.put(".", {"Kbuild": f"nka-version := {source}"})
    tree.controller("nvme0")
    for output_format in ("normal", "json", "prometheus"):
        done = tree.run("status", "-o", output_format)
        equal((done.returncode, re.findall(r"version ([\d.]+\d)", done.stderr)),
              (0, [differing, "1.2.3"] if differing else []))
        assert "@" not in done.stdout
    equal([hazard["figures"] for hazard in tree.hazards("version_mismatch")],
          [{"tool_version": differing, "module_version": "1.2.3"}] * bool(differing))
