"""How far each site has moved: as TV, and as -ln BC, which does not saturate near 1."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from scipy import special

from ..core.request import Request
from ..core.results import TVResult
from ..core.site import Matched
from ..engines import solve, spectral
from ..products.matching import by_closed_form
from ..products.pair import Pair


class Move(NamedTuple):
    distance: TVResult
    divergence: float  # -ln BC

    @classmethod
    def of(cls, distance: TVResult, divergence: float) -> Move:
        return cls(distance, or_like_normals(divergence, distance.estimate))

    def noted(self, rests_on: Iterable[str]) -> Move:
        return self._replace(distance=self.distance._noted(rests_on))


def moves(
    matched: Matched,
    request: Request,
    whole: TVResult | None = None,
    known: Mapping[str, TVResult] | None = None,
) -> dict[str | None, Move]:
    """The move of all sites together, under None, and of each. Known distances are reused."""
    pair = Pair(matched, request.device_for(matched), progress=request.clock)
    whole = whole or solve(pair, request).results(request.eps)[0]
    together = Move.of(whole, float(divergences(pair)[0]))
    if len(matched) == 1:
        return dict.fromkeys([None, *matched], together)
    each = list(each_site(matched, request))
    known = known or distances(each, request, ())
    found = {k: b for x in each for k, b in zip(x.matched, divergences(x).tolist(), strict=True)}
    return {None: together, **{name: Move.of(known[name], found[name]) for name in matched}}


def each_site(matched: Matched, request: Request) -> Iterator[Pair]:
    """Pairs with one problem for each site. Closed forms go apart, to keep their fast engines."""
    for group in filter(None, by_closed_form(matched)):
        device = request.device_for(group)
        owners = dict(zip(group, torch.arange(len(group), device=device), strict=True))
        yield Pair(group, device, owners, len(group), request.clock)


def distances(
    pairs: Iterable[Pair], request: Request, notes: tuple[str, ...]
) -> dict[str, TVResult]:
    found: dict[str, TVResult] = {}
    for pair in pairs:
        results = solve(pair, request).results(request.eps, notes)
        found.update(zip(pair.matched, results, strict=True))
    return found


def divergences(pair: Pair) -> np.ndarray:
    """-ln BC of each problem, or nan if it has no closed form."""
    with suppress(ValueError):
        return spectral.divergences(pair)
    return np.full(pair.size, math.nan)


def rough_log_overlap(pair: Pair, distance: TVResult) -> tuple[float, float] | None:
    """Quick bounds on ln(1 - TV) for a printed report, which cannot wait for `log_overlap`."""
    with suppress(ValueError), np.errstate(divide="ignore"):
        low, high = spectral.rough_log_overlap(pair)
        least, most = np.log1p([-distance.high, -min(distance.low, 1 - 1e-9)]).tolist()
        return min(max(low, least), high, most), min(high, most)
    return None


def or_like_normals(divergence: float, distance: float) -> float:
    """-ln BC; where that is unknown, that of two Normals at this distance."""
    return float(special.erfinv(distance)) ** 2 if math.isnan(divergence) else divergence
