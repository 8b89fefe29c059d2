# SPDX-License-Identifier: GPL-2.0
"""Formatting and error messages that all commands share."""

from __future__ import annotations

import os
import re
import sys

HOUR_MS = 3600 * 1000
DAY_MS = 24 * HOUR_MS
PLAIN_WORD = re.compile(r"[A-Za-z0-9_./:,=+@%-]+")


def complain(message: str) -> None:
    print(f"nvme-keepalive: {message}", file=sys.stderr)


def seconds(ms: int | None) -> str:
    """Format a time: in exact seconds up to two hours, and rounded to hours or days above that."""
    if ms is None:
        return "-"
    unit_ms, digits, unit = ((1000, 3, "s") if abs(ms) <= 2 * HOUR_MS else
                             (HOUR_MS, 1, "h") if abs(ms) <= 2 * DAY_MS else (DAY_MS, 1, "days"))
    return f"{ms / unit_ms:.{digits}f}".rstrip("0").rstrip(".") + f" {unit}"


def shell_word(text: str) -> str:
    """Quote text as one shell argument, escaping every byte that a terminal might act on."""
    if PLAIN_WORD.fullmatch(text):
        return text
    return "$'" + "".join(chr(byte) if PLAIN_WORD.fullmatch(chr(byte)) else f"\\{byte:03o}"
                          for byte in os.fsencode(text)) + "'"
