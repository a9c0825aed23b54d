"""tvpyro beside every baseline: tables of time, error and memory, and the plot."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path

from matplotlib import pyplot

from . import instances
from .contenders import ALL, GUARANTEED, OURS, UNGUARANTEED, Cell
from .instances import Instance
from .measure import duration, figure, print_table

EPS = 0.05
Row = tuple[Instance, float, dict[str, Cell]]


def _problems(quick: bool) -> Iterator[tuple[Instance, float]]:
    sizes = (10, 1000) if quick else (10, 100, 1000, 10**4, 10**5)
    for n in sizes:
        yield instances.generic(n), EPS
    for eps in (0.1,) if quick else (1e-2, 1e-3, 1e-4):
        yield instances.generic(1000), eps
    for shape in [(100, 10)] if quick else [(1000, 10)]:
        yield instances.generic(*shape), EPS
    for family in (instances.rare, instances.lattice, instances.saturated):
        for n in (100,) if quick else (1000,):
            yield family(n), EPS
    for name in ["wine_gmm_step200_vs_250"] if quick else instances.REFERENCE:
        yield instances.real(name), EPS


def run(quick: bool, picture: Path) -> None:
    for contender in ALL.values():  # compile and import before timing
        for shape in (20, 2), (20, 3):
            contender(instances.generic(*shape), 0.1, 0.1)
    rows: list[Row] = []

    def timed() -> Iterator[list[str]]:
        for instance, eps in _problems(quick):
            cells = {name: f(instance, eps, 1 if quick else 2) for name, f in ALL.items()}
            rows.append((instance, eps, cells))
            times = ["~" * x.extrapolated + duration(x.seconds) for x in cells.values()]
            rival = min((cells[name] for name in GUARANTEED), key=lambda x: x.seconds)
            lead = "~" * rival.extrapolated + figure(rival.seconds / cells["auto"].seconds)
            yield [instance.label, f"{eps:g}", *times, f"{lead}×"]

    def others(text: Callable[[Cell], str]) -> Iterator[list[str]]:
        for instance, eps, cells in rows:
            texts = ["" if x.extrapolated else text(x) for x in cells.values()]
            yield [instance.label, f"{eps:g}", *texts]

    head = ["Instance", "eps", *ALL]
    print_table("Time", [*head, "Lead"], timed())
    print_table("Relative error reached", head, others(lambda x: f"{x.error:.0e}"))
    print_table("Peak memory, MB", head, others(lambda x: f"{max(x.megabytes, 0):.0f}"))
    _plot([row for row in rows if row[0].name == "generic" and row[0].p.shape[1] == 2], picture)


def _plot(rows: list[Row], picture: Path) -> None:
    sheet, axes = pyplot.subplots(1, 2, figsize=(10, 4.2), sharey=True, layout="constrained")
    by_size = {len(x.p): cells for x, eps, cells in rows if eps == EPS}
    by_eps = {eps: cells for x, eps, cells in rows if len(x.p) == 1000}
    for ax, series in zip(axes, (by_size, by_eps), strict=True):
        xs = sorted(series)
        for k, name in enumerate(ALL):
            cells = [series[x][name] for x in xs]
            style = {"lw": 3 if name in OURS else 1.3, "ls": ":" if name in UNGUARANTEED else "-"}
            label = f"tvpyro {name}" if name in OURS else name
            label += " (no guarantee)" * (name in UNGUARANTEED)
            times = [cell.seconds for cell in cells]
            ax.loglog(xs, times, f"C{k}", label=label, **style)
            fills = ["white" if cell.extrapolated else f"C{k}" for cell in cells]
            ax.scatter(xs, times, 26, fills, edgecolors=f"C{k}", zorder=3)
        ax.grid(alpha=0.25)
    axes[0].set(xlabel="coins", ylabel="seconds on one thread", title=f"eps = {EPS}")
    axes[1].set(xlabel="eps", title="1,000 coins")
    axes[1].invert_xaxis()
    lines = axes[0].get_legend_handles_labels()
    sheet.legend(*lines, loc="outside right center", title="hollow: extrapolated", frameon=False)
    sheet.savefig(picture, dpi=110)
    pyplot.close(sheet)
