# SPDX-License-Identifier: GPL-2.0
"""The tool and the example alert know each row of the module's lists of counters and methods."""

import importlib
import re
import sys

from guest.cases import case

from ..lib.building import TOP, on_host
from ..lib.checks import equal


def tool(module):
    sys.path.append(str(TOP / "scripts/tool"))
    return importlib.import_module(f"nvme_keepalive.{module}")


def rows(file, pattern):
    found = re.findall(pattern, (TOP / "drivers/nvme/keepalive" / file).read_text(), re.MULTILINE)
    assert found, f"{file} has no rows"
    return found


def methods():
    """Each method's name, and whether the method is routine."""
    return {name: routine == "true" for name, routine in
            rows("protocol/method_list.h", r'^NKA_METHOD\(\w+,\s+"(\w+)",\s+\w+,\s+(\w+)')}


@case(**on_host)
def every_counter_has_a_metric(scratch):
    counters = set(rows("ctrl/stat_list.h", r'^NKA_STAT\(\w+,\s+"(\w+)"'))
    equal(counters - {file for _, file, _ in tool("metrics").METRICS}, set())


@case(**on_host)
def every_method_has_a_series(scratch):
    [names] = [names for file, _, names, _ in tool("metrics").STATE_SETS if file == "last_recovery"]
    equal(set(names.split()), {"none", *methods()})


@case(**on_host)
def routine_methods_count_as_no_fault(scratch):
    routine = {name for name, is_routine in methods().items() if is_routine}
    equal(set(tool("losses").NO_FAULT), {f"recoveries_{name}" for name in routine})
    alerts = (TOP / "scripts/packaging/examples/nvme-keepalive-alerts.yml").read_text()
    equal(set(re.search(r'method!~"(.*?)"', alerts)[1].split("|")), routine)
