"""`compare`, and the `Comparison` that it returns."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..adapters.sides import products
from ..core.blocks import Pair
from ..core.caveats import notes
from ..core.request import Device, Request, check_count
from ..core.results import NEAR_ONE, LogOverlap, TVResult
from ..core.threads import fork_safe
from ..engines.solve import solve
from ..products import build, labels, one_pass
from ..products.marginals import DEPENDENT_KINDS, marginal
from ..products.matching import Matched
from ..products.matching import align as align_sites
from ..products.product import Product, known_names
from ..products.steps import in_value_order
from ..report import text
from . import overlap as _overlap

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FAR = 1 - 1e-6  # above this Hellinger distance, -ln BC needs logarithms


@dataclass(frozen=True)
class Coordinate:
    """One entry of a site, with its own distance and its share of the summed -ln BC."""

    site: str
    index: tuple[int, ...]
    share: float
    tv: float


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
    request = Request(eps, delta, method, seed, device, backend, progress)
    return Comparison(*products(p, q), request, align)


def worst_sites(p: Product, q: Product) -> str:
    return text.site_summary(compare(p, q, 0.1, seed=0))


class Comparison:
    """Where two products differ. Print it, or show it in a notebook.

    Attributes:
        distance: The joint `TVResult`.
        by_site: The `TVResult` of each site alone, each with its own `delta`.
        marginal_tv: For each site, the exact distance of each coordinate alone; nan where masked.
        permutation: With `align=`, class k of p was matched to class `permutation[k]` of q.
        aligned: The sites of q that were relabelled.

    >>> report = tv.compare({"z": [[0.5, 0.5]] * 2}, {"z": [[0.5, 0.5], [0.25, 0.75]]})
    >>> report.marginal_tv["z"]
    tensor([0.0000, 0.2500], dtype=torch.float64)
    """

    distance: TVResult
    by_site: Mapping[str, TVResult]
    marginal_tv: Mapping[str, Tensor]
    permutation: tuple[int, ...] | None = None
    aligned: tuple[str, ...] = ()

    def __init__(
        self, p: Product, q: Product, request: Request, align: str | Iterable[str] | None
    ) -> None:
        matched = align_sites(p._sites, q._sites)
        if align is not None:
            self.aligned = tuple(known_names(align, matched))
            self.permutation = labels.best_permutation(matched, list(self.aligned))
            matched = labels.relabelled(matched, self.aligned, self.permutation)
        self._matched, self._eps, self._device = matched, request.eps, request.device_for(p, q)
        self._correlated = any(x.kind in DEPENDENT_KINDS for xs in matched.values() for x in xs)
        self._shapes = {name: sides[0].value_shape for name, sides in matched.items()}
        sizes = [math.prod(shape) for shape in self._shapes.values()]
        self._starts = np.cumsum([0, *sizes])

        marginals = {k: in_value_order(*map(marginal, sides)) for k, sides in matched.items()}
        numbers = self._split(torch.arange(sum(sizes), device=self._device))
        coordinates = build.pair(marginals, self._device, numbers, sum(sizes))
        self._measure(coordinates, marginals)
        if self._correlated:
            whole = build.pair(matched, self._device)
            each = {name: torch.tensor(k, device=self._device) for k, name in enumerate(matched)}
            sites = build.pair(matched, self._device, each, len(matched))
        else:
            site_of = torch.from_numpy(np.repeat(np.arange(len(sizes)), sizes)).to(self._device)
            whole = coordinates.regroup(torch.zeros_like(site_of), 1)
            sites = coordinates.regroup(site_of, len(sizes))

        self._caveats = p._caveats, q._caveats
        (distance,) = solve(whole, request).results(request.eps)
        self.distance = replace(distance, _notes=notes(*self._caveats))
        request = replace(request, seed=self.distance.seed or request.seed)
        results = [self.distance]
        if len(sizes) > 1:
            shared = notes(*self._caveats, bound=None)
            results = [
                replace(x, _notes=shared) for x in solve(sites, request).results(request.eps)
            ]
        self._publish(dict(zip(matched, results, strict=True)))

    def _publish(self, by_site: dict[str, TVResult]) -> None:
        self.by_site = MappingProxyType(by_site)
        self.marginal_tv = MappingProxyType(self._split(self._tv.clone()))
        for name, (site, _) in self._marginals.items():
            if site.mask is not None:
                self.marginal_tv[name][~site.mask.to(self._tv.device)] = math.nan

    def __getstate__(self) -> dict[str, Any]:
        """Mapping proxies do not pickle, and each view in `marginal_tv` would hold all of them."""
        return vars(self) | {"by_site": dict(self.by_site), "marginal_tv": None}

    @fork_safe
    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._publish(state["by_site"])

    def __deepcopy__(self, memo: dict[int, Any]) -> Comparison:
        return copy.copy(self)  # `_publish` renews all that a user can write to

    def _split(self, flat: Tensor) -> dict[str, Tensor]:
        parts = flat.split(np.diff(self._starts).tolist())
        return {k: x.view(shape) for (k, shape), x in zip(self._shapes.items(), parts, strict=True)}

    def _measure(self, coordinates: Pair, marginals: Matched) -> None:
        distance = torch.zeros(coordinates.size, dtype=torch.float64, device=self._device)
        self._hellinger = torch.zeros_like(distance)
        for block in coordinates.blocks:
            distance[block.owner], self._hellinger[block.owner] = block.distance, block.hellinger
        self._marginals, self._tv = marginals, distance

    @cached_property
    @fork_safe
    def _shares(self) -> Tensor:
        """Of -ln BC, which adds up over independent coordinates."""
        hellinger = self._hellinger.cpu()
        if not hellinger.any():
            return hellinger
        largest = hellinger.max()
        weight = (hellinger / largest) ** 2 if largest < 1e-8 else -(-(hellinger**2)).log1p()
        if largest > FAR:
            for name, far in self._split(hellinger > FAR).items():
                if far.any():
                    exact = -build.log_affinities(*self._marginals[name], far)
                    self._split(weight)[name][far] = exact
        if weight.isinf().any():  # disjoint coordinates decide it alone
            weight = weight.isinf().double()
        return weight / weight.sum()

    @fork_safe
    def top(self, k: int = 5) -> list[Coordinate]:
        """The k coordinates with the largest share, leaving out any on which p and q agree."""
        k = min(check_count("k", k, least=0), int(self._shares.count_nonzero()))
        names, found = list(self._shapes), []
        for flat in self._shares.topk(k).indices.tolist():
            site = int(np.searchsorted(self._starts, flat, side="right")) - 1
            index = np.unravel_index(flat - self._starts[site], self._shapes[names[site]])
            share, distance = float(self._shares[flat]), float(self._tv[flat])
            found.append(Coordinate(names[site], tuple(map(int, index)), share, distance))
        return found

    @cached_property
    def _site_shares(self) -> dict[str, float]:
        totals = np.concatenate([[0.0], self._shares.numpy().cumsum()])[self._starts]
        return dict(zip(self._shapes, np.diff(totals).tolist(), strict=True))

    @cached_property
    def log_overlap(self) -> LogOverlap:
        """What `tvpyro.log_overlap` gives, computed on first use."""
        result = _overlap.enclose(self._matched, self._eps)
        return _overlap.warned(result, self._eps, *self._caveats)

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
                bounds = one_pass.bounds(build.pair(own, self._device))
                before = max(self.by_site[name].low for name in names)
                if (after := float(bounds.high[0])) < min(NEAR_ONE, before) or after < 0.5:
                    return names, after
        return None

    def plot(self, ax: Any = None) -> tuple[Axes, Axes]:
        """Draw the sites with their intervals, and the leading coordinates.

        `ax` is a pair of axes, or None for a new figure. Needs the `plot` extra.
        """
        from ..report import plots

        return plots.comparison(self, ax)

    def __repr__(self) -> str:
        return text.plain(self)

    def _repr_html_(self) -> str:
        return text.html(self)
