"""Plots. Importing this loads matplotlib."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

try:
    from matplotlib import pyplot, ticker
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError(
        'Plots need matplotlib. Install the "plot" extra: pip install ".[plot]" in a clone of '
        "tvpyro, or pip install matplotlib."
    ) from error

from ..core.results import TVResult
from .summary import Summary
from .text import coordinate_name, shown

ROWS = 12
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # site names are not TeX


def comparison(report: Summary, axes: Any) -> tuple[Axes, Axes]:
    sites, top = report.leading_sites(ROWS), report.top
    names = [row.name for row in sites]
    if axes is None:
        height = 1.3 + 0.22 * max(len(names) + 1, len(top), 4)
        axes = pyplot.subplots(1, 2, figsize=(10, height), layout="constrained")[1]
    elif isinstance(axes, Axes) or len(axes) != 2:
        raise TypeError("plot needs two axes. Make them with plt.subplots(1, 2), or pass none.")
    left, right = axes

    results = [report.distance, *(row.distance for row in sites)]
    for row, result in enumerate(results):
        colour = "C0" if row else "black"
        left.plot([result.low, result.high], [row, row], "|-", color=colour, clip_on=False)
        left.plot(result.estimate, row, "o", color=colour, markersize=4, clip_on=False)
    left.set_xlim(0, min(1.1 * max(result.high for result in results), 1.0) or 1.0)
    some = f" ({len(names)} of {len(report.sites):,})" if len(report.sites) > ROWS else ""
    label = _noted("total variation distance", report.distance)
    _label_rows(left, ["all sites", *map(shown, names)], f"Sites{some}", label)

    right.barh(range(len(top)), [x.share for x in top], color="C1")
    right.locator_params("x", nbins=5)
    right.xaxis.set_major_formatter(ticker.PercentFormatter(1))
    rows = [f"{coordinate_name(x)}  (TV {x.tv:.2g})" for x in top]
    _label_rows(right, rows, "Leading coordinates", "share of the difference")
    return left, right


def _noted(label: str, result: TVResult) -> str:
    return "\n".join([label, *(textwrap.fill(f"({note})", 60) for note in result._notes)])


def _label_rows(ax: Axes, rows: list[str], title: str, label: str) -> None:
    ax.set_yticks(range(len(rows)), rows, **PLAIN)
    ax.set(ylim=(max(len(rows), 1) - 0.4, -0.6), title=title)
    ax.set_xlabel(label, **PLAIN)
    ax.spines[["top", "right"]].set_visible(False)


def history(
    steps: Sequence[int], results: Sequence[TVResult], tol: float, every: int, ax: Axes | None
) -> Axes:
    if ax is None:
        ax = pyplot.subplots(figsize=(6, 3.5), layout="constrained")[1]
    ax.axhline(tol, color="C3", linestyle="--", label=f"tolerance {tol:g}")
    ax.plot(steps, [x.estimate for x in results], "o-", markersize=3, label="distance moved")
    ax.fill_between(steps, [x.low for x in results], [x.high for x in results], alpha=0.3)
    if results and all(x.estimate > 0 for x in results):
        ax.set_yscale("log")
    ax.set_xlabel(_noted("SVI step", results[-1]) if results else "SVI step", **PLAIN)
    ax.set_ylabel(f"TV over {every} steps")
    ax.legend()
    return ax
