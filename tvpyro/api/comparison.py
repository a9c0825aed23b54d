"""`compare`, and the `Comparison` that it returns."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..adapters.sides import products
from ..core.caveats import notes
from ..core.family import family_of
from ..core.request import Device, Request, check_count
from ..core.results import NEAR_ONE, Coordinate, LogOverlap, TVResult
from ..core.threads import fork_safe
from ..engines import solve
from ..products import labels
from ..products.matching import align as align_sites
from ..products.matching import by_closed_form
from ..products.pair import Pair
from ..products.product import Product, caveats_of, known_names, sites_of
from ..report import text
from ..report.summary import SiteRow, Summary
from . import overlap
from .coordinates import Coordinates

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@fork_safe
def compare(
    p: Any,
    q: Any,
    eps: float = 0.05,
    delta: float = 0.01,
    *,
    align: str | Iterable[str] | None = None,
    method: str = "auto",
    seed: int | None = None,
    device: Device = None,
    backend: str = "auto",
    progress: bool | None = None,
    max_samples: int | None = None,
) -> Comparison:
    """The distance, and the sites and coordinates that it comes from.

    `align` names a site, or several that share class labels, whose labels in q are first matched
    to those in p. The other options are those of `tv_distance`.

    >>> p = {"z": [[0.9, 0.1], [0.2, 0.8]]}
    >>> q = {"z": [[0.1, 0.9], [0.7, 0.3]]}
    >>> report = tv.compare(p, q, align="z")
    >>> report.permutation, round(report.distance.estimate, 6), report.top(1)[0].index
    ((1, 0), 0.1, (1,))
    """
    request = Request(eps, delta, method, seed, device, backend, progress, max_samples)
    return Comparison(*products(p, q), request, align)


def worst_sites(p: Product, q: Product) -> str:
    """For a failure's message, so quick, and content with wide intervals."""
    request = Request(0.1, seed=0, max_samples=2**14, warns=False)
    return text.site_summary(Comparison(p, q, request, None)._summary(suggest=False))


class Comparison:
    """Where two products differ. Print it, or show it in a notebook.

    Attributes:
        distance: The joint `TVResult`.
        by_site: The `TVResult` of each site alone, each with its own `delta`.
        permutation: With `align=`, class k of p was matched to class `permutation[k]` of q.
        aligned: The sites of q that were relabelled.

    >>> report = tv.compare({"z": [[0.5, 0.5]] * 2}, {"z": [[0.5, 0.5], [0.25, 0.75]]})
    >>> report.marginal_tv["z"]
    tensor([0.0000, 0.2500], dtype=torch.float64)
    """

    distance: TVResult
    by_site: Mapping[str, TVResult]
    permutation: tuple[int, ...] | None = None
    aligned: tuple[str, ...] = ()

    def __init__(
        self, p: Product, q: Product, request: Request, align: str | Iterable[str] | None
    ) -> None:
        matched = align_sites(sites_of(p), sites_of(q))
        if align is not None:
            self.aligned = tuple(known_names(align, matched))
            self.permutation = labels.best_permutation(matched, list(self.aligned))
            matched = labels.relabelled(matched, self.aligned, self.permutation)
        device, self._caveats = request.device_for(matched), (caveats_of(p), caveats_of(q))
        self._matched, self._eps, self._device = matched, request.eps, device
        whole = solve(Pair(matched, device, progress=request.clock), request)
        (self.distance,) = whole.results(request.eps, notes(*self._caveats))
        by_site = dict.fromkeys(matched, self.distance)
        request = replace(request, seed=whole.seed or request.seed)
        # A site with a closed form keeps its fast engine beside one that has none.
        for group in by_closed_form(matched) if len(matched) > 1 else ():
            if group:
                each = dict(zip(group, torch.arange(len(group), device=device), strict=True))
                sites = solve(Pair(group, device, each, len(group), request.clock), request)
                results = sites.results(request.eps, notes(*self._caveats, bound=None))
                by_site.update(zip(group, results, strict=True))
        self.by_site = MappingProxyType(by_site)

    def __getstate__(self) -> dict[str, Any]:
        """Mapping proxies do not pickle, and what is worked out on first use need not."""
        state = {k: x for k, x in vars(self).items() if k not in ("_coordinates", "marginal_tv")}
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
        """For each site, the distance of each coordinate alone; nan where masked or unknown."""
        return MappingProxyType(self._coordinates.distances())

    @fork_safe
    def top(self, k: int = 5) -> list[Coordinate]:
        """The k coordinates with the largest share, leaving out any on which p and q agree."""
        return self._coordinates.top(check_count("k", k, least=0))

    @fork_safe
    def _summary(self, coordinates: int = text.COORDINATES, suggest: bool = True) -> Summary:
        shares, sizes = self._coordinates.site_shares(), self._coordinates.sizes
        sides = (site for pair in self._matched.values() for site in pair)
        return Summary(
            self.distance,
            [SiteRow(name, sizes[name], x, shares[name]) for name, x in self.by_site.items()],
            self.top(coordinates),
            self.permutation,
            self.aligned,
            self._suggestion if suggest else None,
            correlated=any(
                not family_of(x).is_independent or x.shape != x.value_shape for x in sides
            ),
        )

    @cached_property
    def log_overlap(self) -> LogOverlap:
        """What `tvpyro.log_overlap` gives, computed on first use."""
        result = overlap.enclose(self._matched, self._eps)
        return overlap.warned(result, self._eps, *self._caveats)

    @cached_property
    @fork_safe
    def _suggestion(self) -> tuple[list[str], float] | None:
        """Sites whose relabelling would bring a distance near 1 down, and a bound after it."""
        if self.aligned or self.distance.estimate < 0.9:
            return None
        for names in labels.candidates(self._matched):
            order = labels.best_permutation(self._matched, names)
            if order != tuple(range(len(order))):
                own = labels.relabelled({name: self._matched[name] for name in names}, names, order)
                bounds = Pair(own, self._device).bounds
                before = max(self.by_site[name].low for name in names)
                if (after := float(bounds.high[0])) < min(NEAR_ONE, before) or after < 0.5:
                    return names, after
        return None

    def plot(self, ax: Any = None) -> tuple[Axes, Axes]:
        """Draw the sites with their intervals, and the leading coordinates.

        `ax` is a pair of axes, or None for a new figure. Needs the `plot` extra.
        """
        from ..report import plots

        return plots.comparison(self._summary(plots.ROWS, suggest=False), ax)

    def __repr__(self) -> str:
        return text.plain(self._summary())

    def _repr_html_(self) -> str:
        return text.html(self._summary())
