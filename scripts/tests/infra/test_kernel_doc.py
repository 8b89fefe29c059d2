# SPDX-License-Identifier: GPL-2.0
"""The code keeps to what its kernel-doc comments say."""

import re

from guest.cases import case

from ..lib.building import TOP, on_host
from ..lib.checks import equal

DOCUMENTED = re.compile(r"/\*\*\n \* (\w+)\(\)(.*?)\*/\n(.*?)\n}\n", re.S)
LOCK_OF_THE_CALLER = re.compile(r"Context:.*The caller holds @?(\w+(?:->\w+)?)", re.S)


@case(**on_host)
def documented_lock_is_asserted(scratch):
    asserted = {}
    for file in (TOP / "drivers").rglob("*.[ch]"):
        for name, comment, body in DOCUMENTED.findall(file.read_text()):
            if lock := LOCK_OF_THE_CALLER.search(re.sub(r"\n \*\s+", " ", comment)):
                asserted[name] = f"lockdep_assert_held(&{lock[1]})" in body
    assert "nka_take_over" in asserted
    equal([name for name, found in asserted.items() if not found], [])
