# SPDX-License-Identifier: GPL-2.0
"""The harness itself must be able to fail."""

import re

from guest.cases import HOST, case, discover

from ..lib.building import succeeds
from ..lib.checks import equal
from ..mutants.mutate import SOURCES, TOP, read_mutants

ARM64 = "6.12-arm64"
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


def scheduled(arguments):
    """The pairs of case and kernel that run.py hands to guests and to the host. None is run."""
    program = """if True:
        import run, schedule
        from unittest.mock import Mock
        pairs = []
        schedule.run_on_host = lambda case, _: pairs.append(f"{case.name} host")
        schedule.Machine.built = lambda kernel: Mock(
            run=lambda cases, *_: pairs.extend(f"{case.name} {kernel}" for case in cases))
        run.main()
        print("pairs:", *pairs, sep="\\n")"""
    output = succeeds("python3", "-B", "-c", program, *arguments, cwd=TOP / "scripts/vm")
    return sorted(output.partition("pairs:\n")[2].splitlines())


@case({"default": ([], [f"stale_write.firewall (6.1, 6.12, 6.12-rt; on request: debug, {ARM64})",
                        f"stale_write.silence (6.1, 6.12, debug, 6.12-rt; on request: {ARM64})",
                        f"set_feature.io_uring (6.12; on request: 6.1, debug, {ARM64})",
                        f"kunit_suite.nvme_keepalive_wait (debug; on request: {ARM64})",
                        f"cpu_hotplug (not run; on request: debug, {ARM64})",
                        "list_shows_what_runs.default (host)"]),
       "names": (["set_feature", "cpu_hotplug"],
                 [f"set_feature.io_uring (6.1, 6.12, debug; on request: {ARM64})"]),
       "kernel": (["-k", "6.1"], [f"set_feature.io_uring (6.1; on request: 6.12, debug, {ARM64})",
                                  "list_shows_what_runs.default (not run; on request: host)"]),
       "torture": (["--torture"], [f"cpu_hotplug (debug; on request: {ARM64})",
                                   f"stale_write.reset (6.1; on request: {ARM64})"])}, (HOST,))
def list_shows_what_runs(scratch, row):
    arguments, samples = row
    lines = succeeds(TOP / "scripts/vm/run.py", "--list", *arguments).splitlines()
    equal([sample for sample in samples if sample not in lines], [])
    listed = [re.match(r"(\S+) \(([^;)]*)", line).groups() for line in lines]
    equal(sorted(f"{name} {kernel}" for name, kernels in listed if kernels != "not run"
                 for kernel in kernels.split(", ")), scheduled(arguments))


@case(kernels=(HOST,))
def no_function_runs_only_as_a_repeat(scratch):
    def tests(*arguments):
        return {re.split(r"[. ]", pair)[0] for pair in scheduled(arguments)}

    stress = {each.name.split(".")[0] for each in discover(["tests.system.test_stress"])}
    repeated = tests("--torture") - stress
    assert repeated
    equal(repeated - tests(), set())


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
