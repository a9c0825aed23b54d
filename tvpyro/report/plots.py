"""Plots. Importing this loads matplotlib."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

try:
    from matplotlib import colors, pyplot, ticker
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError(
        'Plots need matplotlib. Install the "plot" extra: pip install ".[plot]" in a clone of '
        "tvpyro, or pip install matplotlib."
    ) from error

from ..core.results import TVResult
from . import text
from .digits import Format, change, coordinate_name, shown, times
from .summary import MOVED, Leader, Matrix, Summary, is_saturated

ROWS, PANELS, LINES = 12, 3, 4  # of sites, of coordinates, and of sites in a history
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # site names are not TeX
P, Q, GREY = "C0", "C1", "0.55"


def comparison(report: Summary, axes: Any) -> tuple[Axes, Axes]:
    if axes is None:
        height = max(1.6 + 0.25 * len(report.sites), 0.6 + 1.2 * len(report.top), 2.4)
        height += 0.17 * _noted("", report.distance).count("\n")
        axes = pyplot.subplots(1, 2, figsize=(10, height), layout="constrained")[1]
    elif isinstance(axes, Axes) or len(axes) != 2:
        raise TypeError("plot needs two axes. Make them with plt.subplots(1, 2), or pass none.")
    left, right = axes
    _sites(report, left)
    right.set_axis_off()
    if not report.top:
        right.text(0.5, 0.5, "No single coordinate to show", ha="center", color=GREY)
    for k, leader in enumerate(report.top):
        step = 1 / len(report.top)
        panel = right.inset_axes((0, 1 - step * (k + 0.8), 1, step * 0.5))
        _both_sides(leader, panel, has_legend=k == len(report.top) - 1)
    return left, right


def _sites(report: Summary, ax: Axes) -> None:
    rows = [report.whole, *report.sites]
    for k, row in enumerate(rows):
        colour = "C3" if row.noise and row.noise.ratio > MOVED else P if k else "0.2"
        style: dict[str, Any] = {"color": colour, "clip_on": False}
        if row.spread:
            ax.plot(row.spread[:2], [k, k], "-", linewidth=1, **style)
            ax.plot(row.spread.median, k, "o", label="median", **style)
            ax.plot(row.spread.greatest, k, ">", label="greatest", **style)
            continue
        ax.plot([row.distance.low, row.distance.high], [k, k], "|-", **style)
        ax.plot(row.distance.estimate, k, "o", label="q against p" if row.noise else None, **style)
        if row.noise:
            chance = row.noise.distance.estimate
            ax.barh(k, chance, 0.6, color=GREY, alpha=0.35, label="baseline")
    ends = [x.distance.high for x in rows] + [x.noise.distance.high for x in rows if x.noise]
    ax.set_xlim(0, min(1.1 * max(ends), 1.0) or 1.0)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    names = [shown(x.name) + (f"  ({times(x.noise.ratio)})" if x.noise else "") for x in rows]
    ax.set_yticks(range(len(rows)), names, **PLAIN)
    count = len(report.sites)
    title = "Sites" + f" ({count} of {report.site_count:,})" * (count < report.site_count)
    ax.set_title(title + text.overlap(report, "; "), fontsize="medium")
    label = "TV of single coordinates" if report.whole.spread else "total variation distance"
    size = "small" if report.distance._notes else None
    ax.set_xlabel(_noted(label, report.distance), fontsize=size, **PLAIN)
    ax.spines[["top", "right"]].set_visible(False)
    first = {y: x for x, y in reversed(list(zip(*ax.get_legend_handles_labels(), strict=True)))}
    if first:  # in a row of its own, where it hides no mark
        ax.set_ylim(top=-0.6 - 0.1 * len(rows))
        place: dict[str, Any] = {"loc": "upper right", "borderpad": 0, "frameon": False}
        ax.legend(first.values(), first.keys(), ncols=2, fontsize="small", reverse=True, **place)


def _both_sides(leader: Leader, ax: Axes, has_legend: bool) -> None:
    x = leader.coordinate
    title = f"{coordinate_name(x)}: TV {x.tv:.2g}, share {x.share:.1%}\n{change(leader)}"
    ax.set_title(title, loc="left", fontsize="small", pad=2, **PLAIN)
    ax.set_yticks([])
    ax.tick_params(labelsize="small")
    ax.spines[["top", "right", "left"]].set_visible(False)
    if leader.sides is None:
        ax.set_axis_off()
        return
    if ends := [side.quantiles for side in leader.sides if side.quantiles]:
        low = min(a - (b - a) * 0.8 for a, b, _ in ends)
        high = max(c + (c - b) * 0.8 for _, b, c in ends)
        seen = np.concatenate([*ends, *(side.values[side.heights > 0] for side in leader.sides)])
        low, high = max(low, seen.min()), min(high, seen.max())
        room = 0.6 * leader.sides[0].is_discrete
        if math.isfinite(high - low) and high - low + room > 0:
            ax.set_xlim(low - room, high + room)
    tallest = 0.0
    for side, name, colour, shift in zip(leader.sides, "pq", (P, Q), (-0.2, 0.2), strict=True):
        keep = np.isfinite(side.heights) & (side.heights > 1e-4 * side.is_discrete)
        values, heights = side.values[keep], side.heights[keep]
        if side.is_discrete and len(values) <= 60 and (values == values.round()).all():
            ax.bar(values + shift, heights, 0.4, color=colour, label=name)
            ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        elif side.is_discrete:
            ax.vlines(values, 0, heights, color=colour, alpha=0.5, label=name)
        else:
            ax.plot(values, heights, "--" if name == "q" else "-", color=colour, label=name)
            ax.fill_between(values, heights, color=colour, alpha=0.2, linewidth=0)
        # A density that is unbounded at one end would flatten the rest.
        level = 1 if side.is_discrete else 0.9 if side.is_drawn else 0.8
        top = np.quantile(heights, level) if len(heights) else 0.0
        tallest = max(tallest, top)
    ax.set_ylim(0, 1.15 * tallest or 1.0)
    if has_legend:
        place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderpad": 0}
        ax.legend(ncols=2, fontsize="small", frameon=False, borderaxespad=2.2, **place)


def _noted(label: str, result: TVResult) -> str:
    """What the result rests on, without the advice that follows a colon."""
    notes = (note.partition(": ")[0] for note in result._notes)
    return "\n".join([label, *(textwrap.fill(f"({note})", 70) for note in notes)])


def matrix(report: Matrix, ax: Axes | None) -> Axes:
    count, values = len(report.names), report.shown.copy()
    if ax is None:
        side = min(3.2 + 0.35 * count, 9)
        ax = pyplot.subplots(figsize=(side + 1.2, side), layout="constrained")[1]
    np.fill_diagonal(values, np.nan)
    finite = values[np.isfinite(values)]
    least, most = finite.min(initial=1), finite.max(initial=0) or 1
    is_log = report.divergence is not None and finite.size and most > 30 * finite.min() > 0
    norm = colors.LogNorm(finite.min(), most) if is_log else colors.Normalize(0, most)
    image = ax.imshow(np.minimum(values, most), "Blues", norm)
    label = "total variation distance" if report.divergence is None else "-ln BC (TV is near 1)"
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.8)
    number = Format.of([least, most], 2)
    for (i, j), x in np.ndenumerate(values) if count <= 10 else ():
        if i != j:
            colour = "white" if norm(min(x, most)) > 0.6 else "black"
            ax.text(j, i, number(x), ha="center", va="center", color=colour, fontsize="small")
    ticks = sorted({*range(0, count, math.ceil(count / 30)), report.outlier or 0})
    names = [shown(report.names[k], 20) for k in ticks]
    tilt: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(ticks, names, **PLAIN, **(tilt if max(map(len, names)) > 3 else {}))
    ax.set_yticks(ticks, names, **PLAIN)
    if report.outlier is not None:
        for labels in ax.get_xticklabels(), ax.get_yticklabels():
            labels[ticks.index(report.outlier)].set(color="C3", fontweight="bold")
    if count > 2:
        ax.set_title(textwrap.fill(text.odd_one_out(report), 48), fontsize="medium", **PLAIN)
    return ax


def history(
    steps: Sequence[int],
    results: Mapping[Any, Sequence[TVResult]],
    divergences: Mapping[Any, Sequence[float]],
    statuses: Sequence[str],
    tol: float,
    every: int,
    ax: Axes | None,
) -> Axes:
    """The key None is all sites. A record that is shorter than `steps` began later."""
    if ax is None:
        ax = pyplot.subplots(figsize=(7.5, 3.8), layout="constrained")[1]
    whole = results[None]
    lines = {name: [x.estimate for x in own] for name, own in results.items()}
    if is_far := is_saturated(np.array(lines[None])):
        lines = {name: list(own) for name, own in divergences.items()}

    def draw(own: Sequence[float], *style: str, **options: Any) -> Any:
        return ax.plot(steps[len(steps) - len(own) :], own, *style, **options)[0]

    entries = [(draw(lines[None], "o-", color="0.2", markersize=3, zorder=3), "all sites")]
    names = sorted(results.keys() - {None}, key=lambda x: (-sum(divergences[x][-8:]), str(x)))
    for name in names[:LINES] if len(names) > 1 else ():
        entries.append((draw(lines[name], linewidth=1), shown(name, 20)))
    if not is_far:
        low, high = [x.low for x in whole], [x.high for x in whole]
        ax.fill_between(steps, low, high, color=GREY, alpha=0.3, linewidth=0)
        entries.append((ax.axhline(tol, color=GREY, linestyle="--"), f"tolerance {tol:g}"))
    bands = {}
    for step, status in zip(steps[len(steps) - len(statuses) :], statuses, strict=True):
        if colour := {"drifting": "C1", "jittering": "C2", "stopped": "C0"}.get(status):
            bands[status] = ax.axvspan(step - every, step, color=colour, alpha=0.12, linewidth=0)
    entries += [(band, status) for status, band in bands.items()]
    if any(0 < x < math.inf for x in lines[None]):
        ax.set_yscale("log", nonpositive="mask")
    ax.set_xlabel(_noted("SVI step", whole[-1]) if whole else "SVI step", **PLAIN)
    ax.set_ylabel(
        f"-ln BC over {every} steps (TV is near 1)" if is_far else f"TV over {every} steps"
    )
    ax.spines[["top", "right"]].set_visible(False)
    title = f"{LINES} of {len(names):,} sites" if len(names) > LINES else None
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    # A legend would drop a name that starts with an underscore, so the names go in afterwards.
    legend = ax.legend([x for x, _ in entries], ["."] * len(entries), title=title, **place)
    for label, (_, name) in zip(legend.get_texts(), entries, strict=True):
        label.set(text=name, **PLAIN)
    return ax
