#!/usr/bin/python3 -B
# SPDX-License-Identifier: GPL-2.0
"""Run the tests in virtual machines."""

import argparse
import sys
import threading
from pathlib import Path

from guest.cases import HOST, WITH_RT, Case
from initramfs import TOP
from machine import SILENCE_LIMIT, Result
from schedule import run_cases, select

ARM64 = "6.12-arm64"
# Unless asked for more, the slow debug kernel runs only lifetimes and the heart of recovery.
DEBUG_BY_DEFAULT = ["test_kunit", "period.traffic", "silence.idle", "set_feature.ioctl",
                    "hand_back", "unload_with_a_keep_alive_unanswered",
                    "failed_connect_then_unload",
                    "loaded_while_reconnecting", "core_sender_restarted_during_a_delete",
                    "stale_write.silence", "stale_write.delete", "during_a_wait.reset",
                    "during_a_wait.delete", "during_a_wait.unload", "hold_over_loop",
                    "immediate_reset",
                    "source_dies_midway", "over.*_wait_outlives_a_delete",
                    "commit_block_follows_its_flush.none", "failed_identify_is_repeated",
                    "sibling_ends_a_removed_controllers_wait",
                    "configuration_is_given_back.unloaded",
                    "reported_loss_takes_an_idle_path_down.loaded_later",
                    "withholding_ends_with.association",
                    "split_write_outlives_its_path.pool", "unload_waits_for_a_path.split",
                    "overlap_is_transitive", "newer_passthrough_survives.write",
                    "holding_needs_no_memory.all", "gone_ends_the_wait.cut_2",
                    "deleted_controller_is_asked_about.two_paths",
                    "query_outlasts_failed_allocations_in.nka_query_socket_open"]
# And 6.1 keeps the holding and closing that depend most on the kernel, and what only it can run.
NOT_ON_6_1_BY_DEFAULT = ["test_fast_recovery", "test_tool", "test_interface", "test_policy",
                         "test_kato", "test_unconfirmed", "test_old_log_entries",
                         "test_new_instance", "test_aen", "test_removed",
                         "*.xfs", "queue_count_falls*",
                         "test_ns_verify", "test_timer", "test_filesystems", "test_beside_stock",
                         "test_self_check", "never_worse_than_stock", "protects_beside",
                         "delete_swept_across_the_send", "random_faults.without_it", "over",
                         "held_write_is_not_polled", "test_detect", "test_check", "test_probe",
                         "probe_over", "suspend_waits_for_a_held_write", "test_layers_above",
                         "retry_is_answered_with", "test_query_rules", "test_query_ports",
                         "write_stuck_below*", "*confirmed_reset_is*", "exists_*"]


def trimmed(cases: list[Case]) -> list[Case]:
    def names(patterns: list[str]) -> set[str]:
        return {case.name for case in select("tests", "test_", patterns)}

    left_out = {"debug": names([]) - names(DEBUG_BY_DEFAULT), "6.1": names(NOT_ON_6_1_BY_DEFAULT)}
    return [case if case.kernels == ("6.1",) else
            case._replace(kernels=tuple(kernel for kernel in case.kernels
                                        if case.name not in left_out.get(kernel, ())))
            for case in cases]


class Tally:
    def __init__(self, verbose: bool) -> None:
        self.verbose = verbose
        self.lock = threading.Lock()
        self.results: list[Result] = []

    def report(self, result: Result) -> None:
        word = "FAIL" if not result.passed else "skip" if result.skipped else "ok"
        lines = [f"{word:4} {result.kernel:7} {result.name} "
                 f"({result.skipped or f'{result.seconds:.1f} s'})"]
        if self.verbose or not result.passed:
            lines += [f"       {name}: {value}" for name, value in result.figures]
        if not result.passed:
            lines += [f"       {note}" for note in result.notes]
        with self.lock:
            self.results.append(result)
            print("\n".join(lines), flush=True)

    def close(self) -> int:
        failed = [result for result in self.results if not result.passed]
        skipped = sum(result.passed and bool(result.skipped) for result in self.results)
        passed = len(self.results) - len(failed) - skipped
        for result in failed:
            print(f"failed: {result.kernel} {result.name}")
        if skipped:
            print(f"{skipped} skipped")
        print(f"{passed} passed, {len(failed)} failed")
        return 1 if failed or not passed else 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*",
                        help="tests, test files or folders such as hold/; wildcards work")
    parser.add_argument("-k", "--kernel", action="append", default=[],
                        choices=[*WITH_RT, ARM64, HOST])
    parser.add_argument("--kdir", type=lambda text: str(Path(text).expanduser().resolve()),
                        action="append", dest="kernel", metavar="DIR",
                        help="a kernel that you have built, or the headers of an installed one")
    parser.add_argument("-v", "--verbose", action="store_true", help="show what tests measured")
    parser.add_argument("--list", action="store_true")
    parser.add_argument("--torture", action="store_true", help="the long versions of stress tests")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--module", help="test this file instead of a fresh build")
    args = parser.parse_args()

    sys.path.insert(0, str(TOP / "scripts"))
    cases = select("tests", "test_stress" if args.torture else "test_", args.names)
    if args.list:
        print("\n".join(f"{case.name} ({', '.join(case.kernels)})" for case in cases))
        return 0

    tally = Tally(args.verbose or args.torture)
    if args.torture:
        print(f"seed {args.seed}", flush=True)
        cases = [case._replace(guest=case.name) for case in cases]
    elif not args.names and not args.kernel:
        cases = trimmed(cases)
    options = {"torture": args.torture, "seed": args.seed, "module": args.module}
    run_cases(cases, args.kernel, options, tally.report, SILENCE_LIMIT * (8 if args.torture else 1))
    return tally.close()


if __name__ == "__main__":
    sys.exit(main())
