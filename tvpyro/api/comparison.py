"""`compare`, and the `Comparison` that it returns."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import product
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..adapters import as_product
from ..adapters.programs.views import Side
from ..adapters.samples import Samples
from ..adapters.sides import Readers, read_each, read_sides
from ..core.caveats import notes
from ..core.errors import NotProductError, blaming
from ..core.family import family_of
from ..core.request import Device, Request, check_count
from ..core.results import NEAR_ONE, Coordinate, LogOverlap, TVResult
from ..core.threads import fork_safe
from ..engines import solve
from ..products import labels
from ..products.labels import Align
from ..products.pair import Pair
from ..products.product import Product, caveats_of, sites_of
from ..report import text
from ..report.layout import Page
from ..report.summary import MOVED, Noise, SiteRow, Summary, leading
from . import overlap, sites, units
from .baseline import named_fits, noise
from .coordinates import Coordinates
from .drawn import DrawnCoordinates, draws_of
from .programs import measure, refuse_options
from .samples import measure_samples, with_caveat
from .suggestion import suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@fork_safe
def compare(
    p: Any,
    q: Any,
    eps: float = 0.05,
    delta: float = 0.01,
    *,
    align: Align = None,
    baseline: Any = None,
    method: str = "auto",
    seed: int | None = None,
    device: Device = None,
    backend: str = "auto",
    progress: bool | None = None,
    max_samples: int | None = None,
) -> Comparison:
    """The distance, and the sites and coordinates that it comes from.

    The inputs, and the options not listed here, are those of `tv_distance`. For a program whose
    sites depend on each other, the figures for sites and coordinates come from draws. So they do
    for a side made by `from_samples`, and the distance is then only a lower bound.

    Args:
        align: Renumbers the components of q to match those of p first. A dict gives, for each
            site, "labels" or the axis of its value along which the components lie, and one
            permutation moves them all. A name, or a list of names, stands for their labels.
        baseline: A fit, or a list or dict of fits, that differs from p only by chance. The report
            sets the furthest beside each site, and names the sites that moved twice as far.

    Returns:
        A report to print, plot or query.

    Raises:
        ValueError: As for `tv_distance`, or `align` or `baseline` does not fit the sites, or is
            used with a program whose sites depend on each other.

    >>> p = {"z": [[0.9, 0.1], [0.2, 0.8]]}
    >>> q = {"z": [[0.1, 0.9], [0.7, 0.3]]}
    >>> report = tv.compare(p, q, align="z")
    >>> report.permutation, round(report.distance.estimate, 6), report.top(1)[0].index
    ((1, 0), 0.1, (1,))
    """
    request = Request(eps, delta, method, seed, device, backend, progress, max_samples)
    if isinstance(p, Samples) or isinstance(q, Samples):
        found = measure_samples(p, q, request, align=align, baseline=baseline)
        return DrawnComparison(*found, with_caveat)
    readers = Readers()
    return comparison(*read_sides(p, q, readers), request, align, baseline, readers)


def comparison(
    p: Side,
    q: Side,
    request: Request,
    align: Align,
    baseline: Any = None,
    readers: Readers | None = None,
) -> Comparison:
    if not (isinstance(p, Product) and isinstance(q, Product)):
        refuse_options(align=align, baseline=baseline)
        a, b, _, distance = measure(p, q, request)
        x, y = draws_of([a, b], distance.seed or 0, request.max_samples)
        return DrawnComparison(
            distance, DrawnCoordinates(x, y, request.delta, a.masks), _with_notes
        )
    fits = {} if baseline is None else named_fits(baseline, p.sites)
    others = dict(zip(fits, read_each(fits, as_product, readers), strict=True))
    return Comparison(p, q, request, align, others)


def _with_notes(site: TVResult, whole: TVResult) -> TVResult:
    return site._noted(whole._notes)


def worst_sites(p: Side, q: Side) -> str:
    """The report's tables, for a failed assertion. They are quick, so their intervals are wide."""
    request = Request(0.1, seed=0, max_samples=2**14, warns=False)
    summary = comparison(p, q, request, None)._summary(text.SITES, text.COORDINATES)
    return "\n\n".join(table.plain() for table in text.tables(summary))


class Comparison:
    """Where two fits differ. Print it, or show it in a notebook.

    Attributes:
        distance: The joint `TVResult`.
        by_site: The `TVResult` of each site alone, each with its own `delta`.
        permutation: With `align=`, class k of p was matched to class `permutation[k]` of q.
        aligned: The sites of q that were relabelled.
        baseline: With `baseline=`, the `TVResult` of each site in the fit that is furthest there.
        moved: The sites on which q is more than twice as far from p as that.
        noise_floor: Where coordinates are measured on draws, the most that chance adds to one.

    >>> report = tv.compare({"z": [[0.5, 0.5]] * 2}, {"z": [[0.5, 0.5], [0.25, 0.75]]})
    >>> report.marginal_tv["z"]
    tensor([0.0000, 0.2500], dtype=torch.float64)
    """

    distance: TVResult
    by_site: Mapping[str, TVResult]
    permutation: tuple[int, ...] | None = None
    aligned: tuple[str, ...] = ()
    moved: tuple[str, ...] = ()
    noise_floor: float = 0.0
    _noise: Mapping[str | None, Noise] = MappingProxyType({})  # None is all sites

    def __init__(
        self, p: Product, q: Product, request: Request, align: Align, fits: Mapping[str, Product]
    ) -> None:
        matched, self.aligned, self.permutation = labels.aligned(sites_of(p), sites_of(q), align)
        device, self._caveats = request.device_for(matched), (caveats_of(p), caveats_of(q))
        self._matched, self._eps, self._device = matched, request.eps, device
        whole = solve(Pair(matched, device, progress=request.clock), request)
        (self.distance,) = whole.results(request.eps, notes(*self._caveats))
        by_site = dict.fromkeys(matched, self.distance)
        request = replace(request, seed=whole.seed or request.seed)
        if len(matched) > 1:
            rests_on = notes(*self._caveats, bound=None)
            by_site |= sites.distances(sites.each_site(matched, request), request, rests_on)
        self.by_site = MappingProxyType(by_site)
        if fits:
            axes = align if align is None or isinstance(align, Mapping) else list(self.aligned)
            self._add_baseline(p, fits, request, axes)

    def _add_baseline(
        self, p: Product, fits: Mapping[str, Product], request: Request, axes: Align
    ) -> None:
        own, others = sites.moves(self._matched, request, self.distance, self.by_site), []
        each = (notes(caveats_of(p), caveats_of(x), None, "the baseline") for x in fits.values())
        rests_on = dict.fromkeys(note for found in each for note in found)
        for label, fit in fits.items():
            with blaming(f"{label} as q"):
                matched = labels.aligned(sites_of(p), sites_of(fit), axes).matched
                found = [x.noted(rests_on) for x in sites.moves(matched, request).values()]
            others.append(dict(zip(own, found, strict=True)))
        self._noise = {name: noise(x, [fit[name] for fit in others]) for name, x in own.items()}
        moved = [name for name in self.by_site if self._noise[name].ratio > MOVED]
        self.moved = tuple(sorted(moved, key=lambda name: -self._noise[name].ratio))

    @property
    def baseline(self) -> Mapping[str, TVResult]:
        return {name: x.distance for name, x in self._noise.items() if name is not None}

    def __getstate__(self) -> dict[str, Any]:
        """Mapping proxies do not pickle, and what is worked out on first use need not."""
        cached = "_coordinates", "_page", "marginal_tv"
        state = {k: x for k, x in vars(self).items() if k not in cached}
        return state | {"by_site": dict(self.by_site)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, by_site=MappingProxyType(state["by_site"]))

    def __deepcopy__(self, memo: dict[int, Any]) -> Comparison:
        return copy.copy(self)  # the state holds nothing that a user can write to

    @cached_property
    def _coordinates(self) -> Coordinates:
        return Coordinates(self._matched, self._device)

    @cached_property
    @fork_safe
    def marginal_tv(self) -> Mapping[str, Tensor]:
        """Each coordinate's own distance, by site and in its shape; nan if masked or unknown."""
        return MappingProxyType(self._coordinates.distances())

    @fork_safe
    def top(self, k: int = 5) -> list[Coordinate]:
        """The k coordinates with the largest share, leaving out any on which p and q agree.

        Raises `TypeError` or `ValueError` unless `k` is an integer, and at least 0.
        """
        return self._coordinates.top(check_count("k", k, least=0))

    def _rows(self, most: int, shares: Mapping[str, float]) -> list[SiteRow]:
        """A row for all sites together, and one for each of the leading ones."""
        sizes = self._coordinates.sizes
        each = [
            SiteRow(name, sizes[name], x, shares[name], self._noise.get(name))
            for name, x in self.by_site.items()
        ]
        whole = SiteRow("all sites", sum(sizes.values()), self.distance, 1.0, self._noise.get(None))
        return [whole, *leading(each, most)]

    @fork_safe
    def _summary(self, rows: int, coordinates: int, suggest: bool = False) -> Summary:
        shares = self._coordinates.site_shares()
        shown, log_overlap = self._rows(rows, shares), None
        if self.distance.estimate > NEAR_ONE:
            spreads = self._coordinates.spreads([row.name for row in shown[1:]])
            shown = [replace(row, spread=x) for row, x in zip(shown, spreads, strict=True)]
            log_overlap = sites.rough_log_overlap(Pair(self._matched, self._device), self.distance)
        is_far = suggest and not self.aligned and self.distance.estimate >= 0.9
        sides = (site for pair in self._matched.values() for site in pair)
        return Summary(
            whole=shown[0],
            sites=shown[1:],
            site_count=len(shares),
            top=[units.leader(x, *self._matched[x.site]) for x in self.top(coordinates)],
            correlated=any(
                not family_of(x).is_independent or x.shape != x.value_shape for x in sides
            ),
            permutation=self.permutation,
            aligned=self.aligned,
            suggestion=suggestion(self._matched, shares, self._device) if is_far else None,
            moved=self.moved,
            log_overlap=log_overlap,
            unknown={k: x.unknown for k, x in self._coordinates.integrated.items() if x.unknown},
        )

    @cached_property
    def _page(self) -> Page:
        return text.comparison(self._summary(text.SITES, text.COORDINATES, suggest=True))

    @cached_property
    @fork_safe
    def log_overlap(self) -> LogOverlap:
        """What `tvpyro.log_overlap` returns or raises, computed on first use."""
        result = overlap.enclose(self._matched, self._eps)
        return overlap.warned(result, self._eps, *self._caveats)

    @fork_safe
    def to_dict(self) -> dict[str, Any]:
        """The distances, shares and leading coordinates, as plain JSON values."""
        shares = self._coordinates.site_shares()
        by_site = {str(k): x.to_dict() | {"share": shares[k]} for k, x in self.by_site.items()}
        return {
            "distance": self.distance.to_dict(),
            "by_site": by_site,
            "top": [
                {"site": str(x.site), "index": list(x.index), "share": x.share, "tv": x.tv}
                for x in self.top(10)
            ],
            "aligned": list(map(str, self.aligned)),
            "permutation": self.permutation and list(self.permutation),
            "baseline": {str(name): x.to_dict() for name, x in self.baseline.items()},
            "moved": list(map(str, self.moved)),
        }

    @fork_safe
    def to_frame(self) -> Any:
        """A pandas frame with each coordinate's `site`, `index`, `tv` and `share`.

        Raises `ImportError` without the `pandas` extra.
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError(
                'to_frame needs pandas. Install the "pandas" extra: pip install ".[pandas]" in a '
                "clone of tvpyro, or pip install pandas."
            ) from error
        found = self._coordinates
        return pandas.DataFrame(
            {
                "site": [name for name, size in found.sizes.items() for _ in range(size)],
                "index": [
                    x for shape in found.shapes.values() for x in product(*map(range, shape))
                ],
                "tv": torch.cat([x.flatten().cpu() for x in found.distances().values()]).numpy(),
                "share": found.shares.numpy().copy(),
            }
        )

    def plot(self, ax: Any = None) -> tuple[Axes, Axes]:
        """Draw the sites, and both sides of the leading coordinates. Returns the two axes.

        `ax` is a pair of axes, or None for a new figure; anything else raises `TypeError`. Raises
        `ImportError` without the `plot` extra.
        """
        from ..report import plots

        return plots.comparison(self._summary(plots.ROWS, plots.PANELS), ax)

    def __repr__(self) -> str:
        return self._page.plain()

    def _repr_html_(self) -> str:
        return self._page.html()


class DrawnComparison(Comparison):
    """One whose figures for sites and coordinates come from draws."""

    def __init__(
        self,
        distance: TVResult,
        coordinates: DrawnCoordinates,
        as_part: Callable[[TVResult, TVResult], TVResult],  # gives a site what the whole rests on
    ) -> None:
        self.distance, self._drawn, self.noise_floor = distance, coordinates, coordinates.error
        by_site = {k: as_part(x, distance) for k, x in coordinates.by_site(distance).items()}
        self.by_site = MappingProxyType(by_site)

    @property
    def _coordinates(self) -> DrawnCoordinates:  # type: ignore[override]
        return self._drawn

    @property
    def log_overlap(self) -> LogOverlap:  # type: ignore[override]
        raise NotProductError("log_overlap needs two products. Use .distance, or .marginal_tv.")

    @fork_safe
    def _summary(self, rows: int, coordinates: int, suggest: bool = False) -> Summary:
        found = self._drawn
        whole, *each = self._rows(rows, found.site_shares())
        top, drawn = found.leaders(coordinates), (min(found.draws), found.error)
        return Summary(whole, each, len(self.by_site), top, correlated=True, drawn=drawn)
