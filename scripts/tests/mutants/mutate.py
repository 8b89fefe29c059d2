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


def is_caught(tree, tests):
    """Whether the tests fail, or else KUnit. A mutant that does not build is an error."""
    command = ["scripts/vm/run.py", "-k", "6.12", *tests] if tests else ["scripts/vm/kunit.sh"]
    done = subprocess.run(command, cwd=tree, text=True, stdout=subprocess.PIPE,
                          stderr=subprocess.STDOUT)
    assert (" passed, " if tests else "Testing complete") in done.stdout, done.stdout
    return "\nfailed: " in done.stdout if tests else done.returncode != 0


def count_survivors(mutants):
    survivors = 0
    with tempfile.TemporaryDirectory() as scratch:
        tree = shutil.copytree(TOP, Path(scratch, "tree"), ignore=lambda folder, names:
                               ["build", ".git"] if Path(folder) == TOP else [])
        for file, tests, old, new in mutants:
            with mutated(tree, file, old, new):
                caught = is_caught(tree, tests)
            print(f"{'caught  ' if caught else 'SURVIVED'} {file}: {old} => {new}\n", end="",
                  flush=True)
            survivors += not caught
    return survivors


def main():
    folders = tuple(sys.argv[1:]) or ""
    mutants = [mutant for mutant in read_mutants() if mutant[0].startswith(folders)]
    if not all(tests for _, tests, _, _ in mutants):
        assert not is_caught(TOP, []), "KUnit fails without a mutant"
    cpus = min(len(os.sched_getaffinity(0)), len(mutants)) or 1
    with ThreadPoolExecutor(cpus) as pool:
        survivors = sum(pool.map(count_survivors, [mutants[first::cpus] for first in range(cpus)]))
    print(f"{len(mutants) - survivors} passed, {survivors} failed")
    return bool(survivors)


if __name__ == "__main__":
    sys.exit(main())
