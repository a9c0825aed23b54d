"""How far apart chance alone puts two fits, site by site."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..core.request import Request
from ..core.results import TVResult
from ..core.site import Matched
from ..engines import solve
from ..engines.likelihood_ratio import METHOD
from ..products.pair import Pair
from ..report.summary import MOVED, Noise
from . import sites


class Move(NamedTuple):
    distance: TVResult
    divergence: float

    @classmethod
    def of(cls, distance: TVResult, divergence: float) -> Move:
        return cls(distance, sites.or_like_normals(divergence, distance.estimate))


def named_fits(baseline: Any, site_names: tuple[str, ...]) -> dict[str, Any]:
    """A list or dict holds several fits, unless its keys are the names of the sites."""
    if isinstance(baseline, Mapping) and baseline.keys() != set(site_names):
        fits = {f"baseline[{name!r}]": fit for name, fit in baseline.items()}
    elif isinstance(baseline, list | tuple):
        fits = {f"baseline[{k}]": fit for k, fit in enumerate(baseline)}
    else:
        fits = {"baseline": baseline}
    if not fits:
        raise ValueError(
            "baseline= is empty. Pass fits that differ from p only by chance, or None."
        )
    return fits


def moves(
    matched: Matched,
    request: Request,
    whole: TVResult | None = None,
    known: Mapping[str, TVResult] | None = None,
) -> dict[str | None, Move]:
    """Of each site, and under None of all together. What is known is not solved again."""
    pair = Pair(matched, request.device_for(matched), progress=request.clock)
    each = list(sites.each_site(matched, request))
    whole = whole or solve(pair, request).results(request.eps)[0]
    if len(matched) == 1:
        return dict.fromkeys([None, *matched], Move.of(whole, float(sites.divergences(pair)[0])))
    known = known or sites.distances(each, request, ())
    found = sites.site_divergences(each)
    by_site: dict[str | None, Move] = {name: Move.of(known[name], found[name]) for name in matched}
    return {None: Move.of(whole, float(sites.divergences(pair)[0])), **by_site}


def noise(own: Move, others: list[Move]) -> Noise:
    chance = max(others, key=lambda x: x.divergence)
    if chance.divergence == 0:
        ratio = math.inf if own.divergence else 0.0
    else:
        ratio = math.sqrt(own.divergence / chance.divergence)
    # Draws may have left both intervals too wide to rank.
    is_unsure = own.distance.method == METHOD and own.distance.low <= chance.distance.high
    return Noise(chance.distance, math.nan if is_unsure and ratio > MOVED else ratio)
