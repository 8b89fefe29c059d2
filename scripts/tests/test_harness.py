# SPDX-License-Identifier: GPL-2.0
"""The harness itself must be able to fail."""

from guest.cases import HOST, case, discover

from .checks import equal

SHUTDOWN = ["reboot: Restarting system"]


@case(kernels=(HOST,))
def harness_reports_each_kind_of_failure(scratch):
    from machine import Machine

    results = []
    Machine.built("6.12").run(discover(["tests.sabotage"]), {}, results.append)
    equal([(result.name, result.passed, result.skipped) for result in results],
          [("passes", True, ""), ("skips", True, "on purpose"), ("asserts", False, ""),
           ("warns", False, ""), ("hangs", False, ""), ("verdict", False, ""),
           ("never_runs", False, "")])


@case({"clean": ("clean", SHUTDOWN, True), "leak": ("warnings or leaks", SHUTDOWN, False),
       "no_shutdown": ("clean", [], False),
       "late_warning": ("clean", ["WARNING: CPU: 0", *SHUTDOWN], False)}, (HOST,))
def harness_judges_a_verdict(scratch, row):
    from machine import Transcript

    verdict, console, passes = row
    results = []
    transcript = Transcript("6.12", ["only"], results.append)
    for line in ("ok 1 only", f"# verdict: {verdict}"):
        transcript.feed(line)
    transcript.finish(console)
    equal(all(result.passed for result in results), passes)
