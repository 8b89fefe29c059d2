# SPDX-License-Identifier: GPL-2.0
"""The harness itself must be able to fail."""

from guest.cases import HOST, case, discover

from ..lib.checks import equal
from ..mutants.mutate import SOURCES, TOP, read_mutants

SHUTDOWN = ["reboot: Restarting system"]


@case(kernels=(HOST,))
def harness_reports_each_kind_of_failure(scratch):
    from machine import Machine

    results = []
    Machine.built("6.12").run(discover(["tests.lib.failing_cases"]), {}, results.append)
    equal([(result.name, result.passed, result.skipped) for result in results],
          [("passes", True, ""), ("skips", True, "on purpose"), ("asserts", False, ""),
           ("warns", False, ""), ("hangs", False, ""), ("verdict", False, ""),
           ("runs_in_a_new_guest", True, "")])


@case({"in_a_case": (["KTAP version 1", "ok 1 first"], ["second"], ["third"]),
       "while_booting": ([], ["first", "second", "third"], [])}, (HOST,))
def harness_blames_a_crash(scratch, row):
    from machine import Transcript

    lines, blamed, left = row
    results = []
    transcript = Transcript("6.12", ["first", "second", "third"], results.append)
    for line in lines:
        transcript.feed(line)
    equal(transcript.finish([]), left)
    equal([result.name for result in results if not result.passed], ["verdict", *blamed])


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


@case({"debug": "debug", "users": "/usr/src/linux"}, (HOST,))
def lockdep_never_sees_loop_and_rdma_in_one_guest(scratch, kernel):
    from schedule import guests

    cases = [each for each in discover(["tests.system.test_transports"])
             if "loop" in each.name or "rdma" in each.name]
    equal({frozenset("loop" in each.name for each in group) for group in guests(cases, kernel)},
          {frozenset([True]), frozenset([False])})


@case(kernels=(HOST,))
def each_mutant_still_has_its_one_place(scratch):
    equal([(file, old) for file, _, old, _ in read_mutants()
           if (TOP / SOURCES / file).read_text().count(old) != 1], [])


def trap(code):
    return f"[ 9.1] Oops: int3: 0000 [#1] SMP\n[ 9.1] RIP: 0010:f\n[ 9.1] Code: f3 {code} <1f> 44\n"


@case({"removed_breakpoint": (trap("0f"), 0, True), "crash_of_qemu": ("", -11, True),
       "real_breakpoint": (trap("cc"), 0, False),
       "trouble_before_it": ("[ 8.0] WARNING: CPU: 0\n" + trap("0f"), 0, False),
       "another_oops": (trap("0f").replace("int3", "general protection fault"), 0, False)}, (HOST,))
def harness_blames_the_emulator_only_for(scratch, row):
    from machine import emulator_fault

    console, status, blamed = row
    equal(bool(emulator_fault(console, status)), blamed)
