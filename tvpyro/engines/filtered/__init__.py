"""Algorithm 1 of Anand, Benford and Guo: draws of an estimator A with E[A] = TV.

`printed` has it as the paper does. The kernels differ by one change of variables: U = alpha - beta,
and each class c of a coordinate is held as mass m = (P + Q)/2 and bias
u = (P - Q)/(P + Q):

    1     H <- a fair sign
    2     U <- 0;  A <- 0
    3     for each coordinate:
    4-5       A <- A + 2 * sum over c of m_c * max(0, -sign(U) * (U + u_c))
    6-10      X <- a draw from P if H is +, and from Q if not
    11        U <- (U + u_X) / (1 + U * u_X)
    13    return A

Line 4 is the paper's equation (2), since alpha P(c) - beta Q(c) = m_c (U + u_c). `torch_paths` and
`numba_paths` each do all the lines.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...core.blocks import Atoms
from ...core.errors import LimitError
from ...core.normals import Normals
from ...core.progress import Report
from ...core.request import Request
from ...products.pair import Pair
from ..base import LOADING, Answers, Engine
from . import torch_paths
from .guarantee import paper_recipe, rough_count, sample_count

MAX_SAMPLES = 2**30
MAX_STEPS = 2**44  # paths times coordinates
# For each part of `work`, as `python -m benchmarks.costs` fits them.
SECONDS = (3e-4, 2.7e-8, 5.2e-8, 5.1e-10, 2.8e-9, 4.3e-8, 1.2e-9, 2.2e-9, 6.7e-7, 5.5e-8, 9.1e-8)
SERIAL_SUM = 2**15  # torch would split a longer sum among threads, and round it by their number


def cost(pair: Pair, request: Request) -> float:
    paths = rough_count(request.eps, request.delta)
    check(pair, paths if paths > 2 * MAX_SAMPLES else sample_count(request.eps, request.delta))
    return LOADING + float(np.dot(SECONDS, work(pair, request)))


def work(pair: Pair, request: Request) -> list[float]:
    """Problems and paths; then rows, steps and steps with an increment, of each kind of block."""
    paths = rough_count(request.eps, request.delta)
    coordinates = max(pair.bounds.coordinates.mean(), 1)
    hit, kinds = min(1.0, 3 / coordinates**0.5), np.zeros((3, 3))
    for block in pair.blocks:
        width = block.width if isinstance(block, Atoms) else 2
        kind = (width > 2) if isinstance(block, Atoms) else 2
        kinds[int(kind)] += len(block) * np.array([width, paths, paths * hit * math.log2(width)])
    return [pair.size, pair.size * paths, *kinds.flat]


def check(pair: Pair, paths: float) -> None:
    if site := pair.culprit(lambda block: isinstance(block, Atoms | Normals)):
        raise ValueError(f"Algorithm 1 takes discrete and Normal sites, and {site} is neither.")
    steps = pair.bounds.coordinates.sum()
    if paths > MAX_SAMPLES or paths * steps > MAX_STEPS:
        raise LimitError(
            f"Sampling needs {paths:.3g} paths of {steps:.3g} steps, above the limit of "
            f"{MAX_SAMPLES:.3g} paths and {MAX_STEPS:.3g} steps in all. Raise eps."
        )


def run(pair: Pair, request: Request) -> Answers:
    return _median_of_means(pair, request, "filtered", sample_count(request.eps, request.delta), 1)


def _recipe_cost(pair: Pair, request: Request) -> float:
    """It always takes more paths than the plain mean, so it runs only when asked for."""
    check(pair, math.prod(paper_recipe(request.eps, request.delta)))
    return math.inf


def _run_recipe(pair: Pair, request: Request) -> Answers:
    size, groups = paper_recipe(request.eps, request.delta)
    return _median_of_means(pair, request, "median_of_means", size, groups)


def _median_of_means(pair: Pair, request: Request, method: str, size: int, groups: int) -> Answers:
    """The median of `groups` means, each of `size` draws."""
    bounds, count, eps = pair.bounds, size * groups, request.eps
    seed, backend = request.some_seed(), request.backend_on(pair.device)
    sums = torch.zeros(groups, pair.size, dtype=torch.float64, device=pair.device)
    with request.clock.bar("step", count * bounds.coordinates.sum()) as report:
        for problems, path, some in draws(pair, count, seed, backend, report):
            while some.shape[1]:
                part = some[:, : min(size - path % size, SERIAL_SUM)]
                sums[path // size, problems].add_(part.sum(1))
                path, some = path + part.shape[1], some[:, part.shape[1] :]
    means = np.sort(sums.cpu().numpy(), 0)[groups // 2] / size
    # Projecting onto bounds that hold TV can only bring a number nearer to it.
    estimate, low, high = np.clip(
        [means, means / (1 + eps), means / (1 - eps)], bounds.low, bounds.high
    )
    low, high = bounds.widen(low, high)
    return Answers(np.maximum(estimate, low), low, high, method, request.delta, count, seed)


def draws(
    pair: Pair, count: int, seed: int, backend: str, report: Report = lambda steps: None
) -> Iterator[tuple[slice, int, Tensor]]:
    """`count` independent draws of A for each problem, some at a time.

    Yields which problems, the number of the first path, and the draws as problems × paths.
    """
    random = np.random.default_rng(seed)
    if backend == "torch":
        return torch_paths.draws(pair, count, random, report)
    from . import numba_paths

    return numba_paths.draws(pair, count, random, report)


ENGINE = Engine("filtered", cost, run)
MEDIAN_OF_MEANS = Engine("median_of_means", _recipe_cost, _run_recipe)
