"""One coordinate in the model's own units: its quantiles and its density, after any transform."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch

from ..core.family import family_of
from ..core.joint import COUNT, seeded
from ..core.results import Coordinate
from ..core.site import Site
from ..laws.bijection import PLAIN
from ..laws.rows import Rows
from ..products.joints import as_law, shape_of, transform_of, untransformed
from ..products.steps import in_value_order
from ..report.summary import Leader, Marginal

LEVELS = np.array([0.05, 0.5, 0.95])
DRAWS, FEWEST_DRAWS = 4096, 200
SECONDS = 0.1  # roughly, for the draws of one coordinate


def leader(coordinate: Coordinate, p: Site, q: Site) -> Leader:
    """A coordinate with its law on each side.

    That is the law before the transform if a file has lost the transform, or if the entries after
    it are not the coordinates.
    """
    index = coordinate.index
    with suppress(ValueError):
        return Leader(coordinate, (_marginal(p, index), _marginal(q, index)))
    with suppress(ValueError):
        a, b = map(untransformed, in_value_order(*(family_of(x).marginal(x) for x in (p, q))))
        if p.transform == q.transform:
            return Leader(coordinate, (_marginal(a, index), _marginal(b, index)), bool(p.transform))
    return Leader(coordinate, None)


def _marginal(site: Site, index: tuple[int, ...]) -> Marginal:
    if len(shape_of(site)) != len(index):
        raise ValueError("its transform changes the number of axes.")
    site, index = _narrowed(site.to(torch.device("cpu")), index)
    if not (mixes := transform_of(site).domain.event_dim > 0):
        site, index = _narrowed(family_of(site).marginal(site), index)
    family = family_of(site)
    if not site.transform and (labels := family.labels(site)) is not None:
        table = family.probabilities(site.take(None))  # type: ignore[arg-type]
        assert table is not None
        return Marginal(np.array(labels, float), table[0].numpy(), True, None)
    site = as_law(site)
    row, within = index[: len(site.shape)], index[len(site.shape) :]
    with seeded(0):  # both sides get the same noise, so a small move shows
        law = Rows(site.law.to(torch.device("cpu")), site.first[row].reshape(1))
        if (count := min(int(SECONDS / law.cost), DRAWS)) < FEWEST_DRAWS:
            raise ValueError("its draws are too slow.")
        draws = law.draw(count)[:, 0].movedim(0, -1)[within].sort().values.numpy()
        if not (mixes or within) and (found := _from_density(law, draws)):
            return found
    return from_draws(draws, site.law.measure == COUNT)


def _narrowed(site: Site, index: tuple[int, ...]) -> tuple[Site, tuple[int, ...]]:
    """Only the row that holds the coordinate, unless the transform has parameters for each row."""
    if any(step not in PLAIN for step in site.transform):
        return site, index
    cut = min(len(site.value_shape) - transform_of(site).domain.event_dim, len(site.shape))
    for k in index[:cut]:
        site = site.take(k)
    return replace(site, mask=None, event_dims=0), index[cut:]


def _from_density(law: Rows, draws: np.ndarray) -> Marginal | None:
    """The draws only say where to look. None if the density does not sum to 1 there."""
    if is_discrete := law.law.measure == COUNT:
        span = draws[-1] - draws[0] + 4
        is_dense = span < DRAWS and (draws == draws.round()).all()
        x = np.arange(draws[0] - span, draws[-1] + span) if is_dense else np.unique(draws)
    else:
        x = np.unique(draws[np.isfinite(draws)])
        x = np.unique(np.concatenate([x, x[:-1] / 2 + x[1:] / 2]))
    if not len(x):
        return None
    score = law.score(torch.from_numpy(x)[:, None])
    heights = (score.low / 2 + score.high / 2)[:, 0].exp().numpy()
    with np.errstate(all="ignore"):
        steps = (
            heights if is_discrete else np.sqrt(heights[1:]) * np.sqrt(heights[:-1]) * np.diff(x)
        )
        if not abs(missing := 1 - steps.sum()) < 0.01:
            return None
    if is_discrete:
        quantiles = x[np.searchsorted(steps.cumsum(), LEVELS - 1e-12)]
    else:
        quantiles = np.interp(LEVELS, np.append(0.0, steps.cumsum()) + missing / 2, x)
    return Marginal(x, heights, is_discrete, tuple(quantiles.tolist()))


def from_draws(draws: np.ndarray, is_discrete: bool) -> Marginal:
    quantiles = tuple(draws[(LEVELS * len(draws)).astype(int)].tolist())
    if is_discrete:
        values, counts = np.unique(draws, return_counts=True)
        return Marginal(values, counts / len(draws), True, quantiles, True)
    step = math.isqrt(len(draws)) * 3
    edges = draws[step // 8 :: step]  # bins of equal mass
    with np.errstate(all="ignore"):
        heights = step / len(draws) / np.diff(edges)
    return Marginal(edges[:-1] / 2 + edges[1:] / 2, heights, False, quantiles, True)
