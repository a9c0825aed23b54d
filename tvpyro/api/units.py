"""One coordinate in the model's own units: its quantiles and its density, after any transform."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from scipy import special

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
KNOTS, ROUNDS, TOLERANCE = 256, 12, 1e-11  # the last is of the mass of one panel
RULES = np.array([[7, 32, 12, 32, 7], [1, -4, 6, -4, 1]]) / 90  # Boole's, and a bound on its error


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
        is_discrete = site.law.measure == COUNT
        from_law = _from_masses if is_discrete else _from_density
        with np.errstate(all="ignore"):
            found = None if mixes or within else from_law(law, draws)
    return found or from_draws(draws, is_discrete)


def _narrowed(site: Site, index: tuple[int, ...]) -> tuple[Site, tuple[int, ...]]:
    """Only the row that holds the coordinate, unless the transform has parameters for each row."""
    if any(step not in PLAIN for step in site.transform):
        return site, index
    cut = min(len(site.value_shape) - transform_of(site).domain.event_dim, len(site.shape))
    for k in index[:cut]:
        site = site.take(k)
    return replace(site, mask=None, event_dims=0), index[cut:]


def _density(law: Rows, x: np.ndarray) -> np.ndarray:
    score = law.score(torch.from_numpy(x).reshape(-1, 1))
    return (score.low / 2 + score.high / 2).exp().numpy().reshape(x.shape)


def _from_masses(law: Rows, draws: np.ndarray) -> Marginal | None:
    """The draws only say where to look. None if the masses do not sum to 1 there."""
    span = draws[-1] - draws[0] + 4
    is_dense = span < DRAWS and (draws == draws.round()).all()
    x = np.arange(draws[0] - span, draws[-1] + span) if is_dense else np.unique(draws)
    heights = _density(law, x)
    if not abs(missing := 1 - heights.sum()) < 0.01:
        return None
    least, most = (x[heights.cumsum().searchsorted(LEVELS - 1e-12 - y)] for y in (missing, 0))
    return Marginal(x, heights, True, tuple(most.tolist()), errors=tuple((most - least).tolist()))


def _from_density(law: Rows, draws: np.ndarray) -> Marginal | None:
    """The draws only say where to look. None if the density does not integrate to 1."""
    x = np.unique(draws[np.isfinite(draws)])
    if len(x) < 2:
        return None
    left, right, masses, error = _panels(law, x)
    if not abs(missing := 1 - masses.sum()) < 0.01:
        return None
    ends = masses.cumsum() + missing / 2
    at = ends.searchsorted(LEVELS)
    points = np.linspace(left[at], right[at], 257, axis=1)
    heights = _density(law, points)
    within = (heights[:, 1:] + heights[:, :-1]).cumsum(1)
    within = np.pad(within / within[:, -1:], [(0, 0), (1, 0)])
    quantiles = list(map(np.interp, 1 - (ends[at] - LEVELS) / masses[at], within, points))
    if not np.isfinite(quantiles).all():
        return None
    errors = (abs(missing) + error) * (right - left)[at] / masses[at]
    found = tuple(np.array(quantiles).tolist())
    return Marginal(x, _density(law, x), False, found, errors=tuple(errors.tolist()))


def _panels(law: Rows, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The ends and masses of panels in rising order, and their summed error, by Boole's rule."""
    reach = (x[-1] - x[0]) * 2.0 ** np.arange(-8, 40)
    knots = [x[0] - reach, x[:: len(x) // KNOTS + 1], x[-1:], x[-1] + reach]
    edge = np.abs(x).min() * (np.sign(x[0]) + np.sign(x[-1])) / 2  # a density may have a pole at 0
    ends = np.unique(np.concatenate([*knots, edge * 2.0 ** -np.arange(200)]).clip(-1e300, 1e300))
    left, right, done = ends[:-1], ends[1:], []
    for rounds_left in reversed(range(ROUNDS)):
        heights = np.nan_to_num(_density(law, np.linspace(left, right, 5)), posinf=0.0)
        parts = heights * (right - left)
        roughness = abs(RULES[1] @ parts)
        is_rough = (roughness > TOLERANCE) & (rounds_left > 0)
        is_rough[roughness.argsort()[:-KNOTS]] = False
        masses, errors = RULES @ np.minimum(parts, 8 * np.median(parts, 0))  # less any pole
        done.append(np.stack([left, right, masses, abs(errors)])[:, ~is_rough])
        if not is_rough.any():
            break
        cuts = np.linspace(left[is_rough], right[is_rough], 9)
        left, right = cuts[:-1].flatten(), cuts[1:].flatten()
    table = np.concatenate(done, 1)
    left, right, masses, errors = table[:, table[0].argsort()]
    return left, right, masses, float(errors.sum())


def from_draws(draws: np.ndarray, is_discrete: bool, worth: float | None = None) -> Marginal:
    """`draws` are sorted, and worth so many independent ones."""
    count = len(draws)

    def at(levels: np.ndarray) -> np.ndarray:
        return draws[(levels * count).astype(int).clip(0, count - 1)].astype(float)

    reach = 2 * np.sqrt(LEVELS * (1 - LEVELS) / (worth or count))  # two standard errors
    with np.errstate(all="ignore"):
        errors = tuple(((at(LEVELS + reach) - at(LEVELS - reach)) / 2).tolist())
        if is_discrete:
            values, counts = np.unique(draws, return_counts=True)
            heights = counts / count
        else:  # bins that would be of equal width for a Normal
            levels = special.ndtr(np.linspace(-2.5, 2.5, round(count ** (1 / 3)) + 1))
            edges = at(levels)
            values = np.concatenate([edges[:1], edges[:-1] / 2 + edges[1:] / 2, edges[-1:]])
            heights = np.pad(np.diff(levels) / np.diff(edges), 1, "edge")
    return Marginal(values, heights, is_discrete, tuple(at(LEVELS).tolist()), True, errors)
