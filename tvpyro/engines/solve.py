"""Choose an engine for a pair, run it, and turn what it found into guaranteed intervals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.blocks import Atoms, Pair
from ..core.errors import LimitError
from ..core.numerics import BEYOND_FLOAT64
from ..core.request import Request
from ..core.results import TVResult
from ..families.shared.log_concave import Smooth
from ..products import one_pass
from ..products.one_pass import Bounds
from . import costs as _costs
from . import exact, filtered
from . import tree as certified
from .filtered.guarantee import paper_recipe, rough_count, sample_count


@dataclass(frozen=True)
class Answers:
    """One entry for each problem of a pair."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    method: str
    delta: float = 0.0
    num_samples: int = 0
    seed: int | None = None

    def __post_init__(self) -> None:
        if np.isnan(self.estimate + self.low + self.high).any():
            raise LimitError(BEYOND_FLOAT64)

    def eps(self, asked: float) -> np.ndarray:
        """`asked`, or the relative error that the interval supports where that is larger."""
        with np.errstate(all="ignore"):
            reached = np.fmax(self.estimate / self.low - 1, 1 - self.estimate / self.high)
        # A sampled interval is widened by the rounding allowance, which is not charged to eps.
        return np.where(reached > asked * (1.001 if self.delta else 1 + 1e-9), reached, asked)

    def results(self, asked: float) -> list[TVResult]:
        columns = (x.tolist() for x in (self.estimate, self.low, self.high, self.eps(asked)))
        shared = self.delta, self.method, self.num_samples, self.seed
        return [
            TVResult(estimate, low, high, eps, *shared, _unresolved=eps > asked)
            for estimate, low, high, eps in zip(*columns, strict=True)
        ]


def solve(pair: Pair, request: Request) -> Answers:
    bounds = one_pass.bounds(pair)
    if not bounds.high.any():  # nothing differs, as far as floating point can tell
        return _in_one_pass(pair, bounds, request)
    if request.method != "auto":
        return ENGINES[request.method](pair, bounds, request)
    if bounds.coordinates.max() == 1:
        return _in_one_pass(pair, bounds, request)
    first, *fallbacks = _costs.ranking(pair, bounds, request)
    try:
        return ENGINES[first](pair, bounds, request)
    except LimitError as error:
        if first != "certified" or not fallbacks:
            raise
        try:
            return ENGINES[fallbacks[0]](pair, bounds, request)
        except LimitError:
            raise error from None


def _enclosed(
    bounds: Bounds, low: np.ndarray, high: np.ndarray, eps: float, method: str
) -> Answers:
    middle = np.minimum((low + high) / 2, 1.0)
    low, high = bounds.widen(low, high)
    # The midpoint, unless a point nearer the harmonic mean is needed to be within eps of both ends.
    within = np.minimum(np.maximum(middle, high * (1 - eps)), low * (1 + eps))
    estimate = np.where(high - low <= eps * (high + low), within, middle)
    return Answers(np.clip(estimate, low, high), low, high, method)


def _in_one_pass(pair: Pair, bounds: Bounds, request: Request) -> Answers:
    by_quadrature = any(isinstance(block, Smooth) for block in pair.blocks)
    method = "certified" if by_quadrature else "exact"
    return _enclosed(bounds, bounds.low, bounds.high, request.eps, method)


def _exact(pair: Pair, bounds: Bounds, request: Request) -> Answers:
    if not all(isinstance(block, Atoms) for block in pair.blocks):
        raise ValueError(
            "method='exact' enumerates states, and these inputs have continuous sites. "
            "Use method='certified' or method='auto'."
        )
    distance = exact.distances(pair)
    return _enclosed(bounds, distance, distance, request.eps, "exact")


def _certified(pair: Pair, bounds: Bounds, request: Request) -> Answers:
    paths = 1.25 * rough_count(request.eps, request.delta)  # at least `sample_count`
    can_sample = _costs.samplable(pair) and filtered.within_limits(paths, bounds.coordinates.sum())
    low, high = certified.enclose(pair, bounds, request.eps, "filtered" if can_sample else None)
    return _enclosed(bounds, low, high, request.eps, "certified")


def _filtered(pair: Pair, bounds: Bounds, request: Request) -> Answers:
    return _sampled(pair, bounds, request, "filtered", sample_count(request.eps, request.delta), 1)


def _median_of_means(pair: Pair, bounds: Bounds, request: Request) -> Answers:
    size, groups = paper_recipe(request.eps, request.delta)
    return _sampled(pair, bounds, request, "median_of_means", size, groups)


def _sampled(
    pair: Pair, bounds: Bounds, request: Request, method: str, size: int, groups: int
) -> Answers:
    """The median of `groups` means, each of `size` draws."""
    check_samplable(pair)
    count, eps = size * groups, request.eps
    filtered.check_work(count, bounds.coordinates.sum())
    seed, backend = request.some_seed(), request.backend_on(pair.device)
    random, means = np.random.default_rng(seed), np.zeros(pair.size)
    with filtered.progress_bar(count * bounds.coordinates.sum(), request.progress) as report:
        for k, problem in enumerate(pair.problems()):
            sums, done = np.zeros(groups), 0
            for draws in filtered.draws(problem, count, random, backend, report):
                group = (done + np.arange(len(draws))) // size
                sums += np.bincount(group, draws.cpu().numpy(), groups)
                done += len(draws)
            means[k] = np.sort(sums)[groups // 2] / size
    # Projecting onto bounds that hold TV can only bring a number nearer to it.
    estimate, low, high = np.clip(
        [means, means / (1 + eps), means / (1 - eps)], bounds.low, bounds.high
    )
    low, high = bounds.widen(low, high)
    return Answers(np.maximum(estimate, low), low, high, method, request.delta, count, seed)


def check_samplable(pair: Pair) -> None:
    if not _costs.samplable(pair):
        raise ValueError(
            "Algorithm 1 takes discrete and Normal sites, but these inputs differ on a Gamma, "
            "Beta, Dirichlet or HalfNormal site. Use method='certified' or method='auto'."
        )


ENGINES: dict[str, Callable[[Pair, Bounds, Request], Answers]] = {
    "exact": _exact,
    "certified": _certified,
    "filtered": _filtered,
    "median_of_means": _median_of_means,
}
