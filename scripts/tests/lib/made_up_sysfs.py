# SPDX-License-Identifier: GPL-2.0
"""Runs the real tool over a sysfs tree that the test has made up."""

import json
import os
import re
import shutil
import subprocess
import sys

from .building import TOP

ABI = TOP / "Documentation/ABI/testing/sysfs-class-nvme-keepalive"
ODD_NQN = 'nqn.2026-12.invalid:"} 1\\\nnvme_keepalive_unprotected 0 é\udcff'
CORE = {"transport": "tcp", "address": "traddr=192.0.2.1,trsvcid=4420", "subsysnqn": ODD_NQN,
        "hostnqn": "nqn.2026-12.invalid:host", "state": "live", "cntrltype": "io"}
HEALTHY = {"enable": 1, "mode": "auto", "active_mode": "traffic", "detect": "katt", "tbkas": 1,
           "kato_ms": 5000, "katt_ms": 5000, "cqt_ms": 200, "wait_ms": 15200, "state": "running",
           "self_check": "passed", "recovery": "auto", "recovery_methods": "timed",
           "last_loss": "none", "last_recovery": "none", "last_source": "none"}


class Tree:
    """The tool's source, with its paths moved to a scratch folder."""

    def __init__(self, scratch, loaded="1.2.3", installed="1.2.3"):
        self.root, self.loaded = scratch, loaded
        self.tool = shutil.copytree(TOP / "scripts/tool", scratch / "scripts/tool")
        for source in [*self.tool.rglob("*.py"), self.tool / "nvme-keepalive"]:
            text = re.sub(r'"/(?:sys|proc|dev)/', f'"{scratch}/', source.read_text())
            source.write_text(text.replace("@VERSION@", installed))
        self.put("module/nvme_core/parameters", {"io_timeout": 30})
        if loaded:
            self.put("module/nvme_keepalive", {"version": loaded})

    def put(self, folder, files):
        for name, value in files.items():
            (file := self.root / folder / name).parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(os.fsencode(f"{value}\n"))

    def controller(self, name, ours=(), attached=True, **core):
        self.put(f"class/nvme/{name}", CORE | core)
        if self.loaded and attached:
            files = re.findall(r"^What:\s+\S+/keepalive/(\S+)", ABI.read_text(), re.MULTILINE)
            self.put(f"class/nvme/{name}/keepalive", dict.fromkeys(files, 0) | HEALTHY | dict(ours))

    def run(self, *arguments):
        return subprocess.run([sys.executable, self.tool / "nvme-keepalive", *arguments],
                              capture_output=True, encoding="utf-8")

    def metrics(self):
        return self.run("status", "-o", "prometheus").stdout

    def hazards(self, kind):
        return [hazard for hazard in json.loads(self.run("check", "-o", "json").stdout)["hazards"]
                if hazard["kind"] == kind]
