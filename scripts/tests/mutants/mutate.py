#!/usr/bin/python3 -B
# SPDX-License-Identifier: GPL-2.0
"""Break each rule of the module in turn, in a copy of the tree, and expect a test to fail.

The .txt files beside this script list the mutants, one file for each source folder. A line
"[FILE TEST...]" names a source file and the tests that have to notice. Without a TEST, KUnit
has to notice. Each following line "OLD => NEW" is one mutant. OLD must occur once in FILE.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

TOP = Path(__file__).resolve().parents[3]
SOURCES = "drivers/nvme/keepalive"


def read_mutants():
    lists = sorted(Path(__file__).parent.glob("*.txt"))
    for line in "".join(file.read_text() for file in lists).splitlines():
        if line.startswith("["):
            file, *tests = line.strip("[]").split()
        elif line and not line.startswith("#"):
            yield file, tests, *line.split(" => ")


@contextmanager
def mutated(tree, file, old, new):
    source = tree / SOURCES / file
    original = source.read_text()
    assert original.count(old) == 1, f"{file} has {old!r} {original.count(old)} times"
    source.write_text(original.replace(old, new))
    yield
    source.write_text(original)


def run_tests(tree, *arguments):
    output = subprocess.run([tree / "scripts/vm/run.py", "-v", *arguments], text=True,
                            stdout=subprocess.PIPE).stdout
    assert " passed, " in output, output
    return output


def judge(tree, mutants):
    """Yields each mutant and whether it was caught. Those for KUnit share one boot."""
    waiting = []
    for file, tests, old, new in mutants:
        name = f"{file}: {old} => {new}"
        with mutated(tree, file, old, new):
            if tests:
                yield name, "\nfailed: " in run_tests(tree, "-k", "6.12", *tests)
                continue
            subprocess.run([tree / "scripts/vm/build.sh", "debug", "--quick", "NKA_TESTS=m"],
                           check=True)
        shutil.copy(tree / "build/debug/kunit/nvme_keepalive_kunit.ko",
                    tree / f"scripts/tests/module/mutant-{len(waiting)}.ko")
        waiting.append(name)

    if not waiting:
        return
    output = run_tests(tree, "-k", "debug", "test_kunit")
    assert "\nfailed: " not in output, output
    for index, name in enumerate(waiting):
        yield name, f" mutant-{index}: caught" in output


def count_survivors(mutants):
    survivors = 0
    with tempfile.TemporaryDirectory() as scratch:
        tree = shutil.copytree(TOP, Path(scratch, "tree"), ignore=lambda folder, names:
                               ["build", ".git"] if Path(folder) == TOP else [])
        for name, caught in judge(tree, mutants):
            print(f"{'caught  ' if caught else 'SURVIVED'} {name}\n", end="", flush=True)
            survivors += not caught
    return survivors


def main():
    folders = tuple(sys.argv[1:]) or ""
    mutants = [mutant for mutant in read_mutants() if mutant[0].startswith(folders)]
    cpus = min(len(os.sched_getaffinity(0)), len(mutants)) or 1
    with ThreadPoolExecutor(cpus) as pool:
        survivors = sum(pool.map(count_survivors, [mutants[first::cpus] for first in range(cpus)]))
    print(f"{len(mutants) - survivors} passed, {survivors} failed")
    return bool(survivors)


if __name__ == "__main__":
    sys.exit(main())
