# SPDX-License-Identifier: GPL-2.0
"""Draws one panel for each run of the delayed write. Time 0 is the loss."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

BLUE, AMBER, PALE, RED, GREEN, GREY = ("#2b6cb0", "#f6c667", "#fbe7b8", "#c53030", "#276749",
                                       "#4a5568")
LANES = {"Keep Alives, path 1": 3, "Keep Alives, path 2": 2, "Host": 1, "Disk": 0}
HOST, DISK = LANES["Host"], LANES["Disk"]
PROOFS = {"ccr": "an emulated Cross-Controller Reset has succeeded",
          "gone": "the kernel's own target says that the controller is gone"}
ON_DISK = {"ccr": "A, then B; the reset discarded the stale A",
           "gone": "the stale A lands first, harmlessly; then A, then B"}


def mark(axes: Any, time: float, lane: int, marker: str, colour: str, text: str,
         left: bool = False) -> None:
    axes.plot(time, lane, marker, color=colour, markersize=8, zorder=3)
    axes.annotate(text, (time, lane), (-8 if left else 8, 0), textcoords="offset points",
                  color=colour, ha="right" if left else "left", va="center")


def draw_wait(axes: Any, wait: dict[str, Any]) -> None:
    start = wait["time"] - int(wait["age_us"]) / 1e6
    factor, katt, quiesce = (int(wait[name]) for name in ("factor", "katt_ms", "quiesce_ms"))
    for length, colour, text in (
            (factor * katt / 1000, AMBER, f"A is held: {factor} × KATT {katt / 1000:g} s"),
            (quiesce / 1000, PALE, f"CQT {quiesce / 1000:g} s")):
        axes.barh(HOST, length, 0.7, start, color=colour)
        axes.text(start + length / 2, HOST, text, ha="center", va="center")
        start += length


def draw_run(axes: Any, title: str, run: dict[str, Any]) -> None:
    safe = run["medium"] == "B"
    axes.set_title(title, loc="left", fontweight="bold")
    axes.set_title(f"block reads {run['medium']}: " + ("correct" if safe else "B is lost"),
                   loc="right", color=GREEN if safe else RED, fontweight="bold")
    axes.axvline(0, color=GREY, linestyle=":", zorder=0)
    for lane, times in zip(LANES.values(), run["keep_alives"]):
        axes.plot(times, [lane] * len(times), "|", color=BLUE, markersize=9, markeredgewidth=2)
    mark(axes, 0, HOST, "", GREY, "A sent, path 1 cut", left=True)

    release = run.get("release", {})
    if not release:
        mark(axes, run["b_written"], HOST, "D", GREY, "A retried at once")
    elif release["method"] not in PROOFS:
        draw_wait(axes, run["wait"])
        mark(axes, release["time"], HOST, "D", GREY, "released")
    else:
        mark(axes, release["time"], HOST, "D", GREY,
             f"released after {release['time'] * 1000:.1f} ms: {PROOFS[release['method']]}")

    if run["landed"] is None:
        mark(axes, run["b_written"], DISK, "o", GREEN, ON_DISK[release["method"]])
        return
    mark(axes, run["b_written"], DISK, "o", GREEN, "A, then B")
    mark(axes, run["landed"], DISK, "X", GREY if safe else RED,
         "stale A lands first, harmlessly" if safe else "stale A lands on top of B")


def draw(runs: dict[str, Any], picture: Path) -> None:
    figure = Figure(figsize=(10, 2 * len(runs)), dpi=110, layout="constrained")
    panels = figure.subplots(len(runs), sharex=True)
    for axes, (title, run) in zip(panels, runs.items()):
        draw_run(axes, title, run)
        axes.set_yticks(list(LANES.values()), list(LANES))
        axes.set_ylim(-0.6, 3.6)
        axes.tick_params(axis="y", length=0)
        axes.spines[["top", "right", "left"]].set_visible(False)
    panels[-1].set_xlim(-2, max(run["b_written"] for run in runs.values()) + 1.3)
    panels[-1].set_xlabel("seconds after the loss")
    figure.savefig(picture, metadata={"Software": None})
