# SPDX-License-Identifier: GPL-2.0
"""Turns the guests' cells and the plugin's counts into Markdown tables and a plot."""

import bisect
from collections import Counter
from pathlib import Path
from typing import Any, Iterator

from .tables import ORDER, PLOT

FIRST_COLUMN, LAST_COLUMN = "Stock", "Goal"
PROFILE_LENGTH = 5


class Window:
    """By function of the module: its instructions, and its longest stretch with interrupts off."""

    def __init__(self, functions: list[tuple[int, int, str]], blocks: list[list[int]]) -> None:
        self.executed: Counter[str] = Counter()
        self.longest: Counter[str] = Counter()
        starts = [start for start, _, _ in functions]
        for address, executed, longest in blocks:
            index = bisect.bisect_right(starts, address) - 1
            if index >= 0 and address < functions[index][1]:
                name = functions[index][2]
                self.executed[name] += executed
                self.longest[name] = max(self.longest[name], longest)


class Report:
    def __init__(self) -> None:
        self.tables: dict[str, dict[str, dict[str, str]]] = {}
        self.profiles: list[str] = []

    def add(self, figures: list[tuple[str, Any]]) -> None:
        def named(wanted: str) -> list[Any]:
            return [value for name, value in figures if name == wanted]

        windows = [Window(*pair) for pair in zip(named("functions"), named("blocks"), strict=True)]
        for table, row, column, value, digits in named("cell"):
            if isinstance(value, dict):
                title = "" if table == PLOT else f"{row} ({column})"
                value = self._resolve(title, value, windows, digits)
            text = value if isinstance(value, str) else f"{value:,.{digits}f}"
            self.tables.setdefault(table, {}).setdefault(row, {})[column] = text

    def _resolve(self, title: str, count: dict[str, Any], windows: list[Window],
                 digits: int) -> float:
        parts: Counter[str] = Counter()
        for number in count["windows"]:
            parts |= windows[number].executed if "per" in count else windows[number].longest
        per: float = count.get("per", 1)
        if title and parts:
            self.profiles.append(f"{title}: " + ", ".join(
                f"{name} {part / per:,.{digits}f}"
                for name, part in parts.most_common(PROFILE_LENGTH)))
        return (parts.total() if "per" in count else max(parts.values(), default=0)) / per

    def markdown(self) -> Iterator[str]:
        for title in ORDER:
            if rows := self.tables.get(title):
                columns = sorted(dict.fromkeys(name for row in rows.values() for name in row),
                                 key=lambda name: (name == LAST_COLUMN) - (name == FIRST_COLUMN))
                yield f"\n| {' | '.join([title, *columns])} |\n|---|{'--:|' * len(columns)}"
                for name, row in rows.items():
                    yield f"| {' | '.join([name, *(row.get(each, '') for each in columns)])} |"

    def plot(self, picture: Path) -> None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 3.4), layout="constrained")
        axes = figure.subplots()
        for name, row in self.tables[PLOT].items():
            points = sorted((int(count), float(share)) for count, share in row.items())
            axes.plot(*zip(*points), marker="o", label=name)
        axes.set(title=PLOT, xlabel="Controllers", xlim=(0, None), ylim=(0, None))
        axes.grid(alpha=0.3)
        axes.legend()
        figure.savefig(picture, dpi=100)
