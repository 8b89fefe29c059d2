# SPDX-License-Identifier: GPL-2.0
"""What all commands print alike."""

from __future__ import annotations

import sys


def complain(message: str) -> None:
    print(f"nvme-keepalive: {message}", file=sys.stderr)


def seconds(ms: int | None) -> str:
    return "-" if ms is None else f"{ms / 1000:g} s"
