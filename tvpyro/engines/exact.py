"""Enumeration, in (mass, half-difference) form so that nothing cancels."""

from __future__ import annotations

import math

import numpy as np
import torch

from ..core.blocks import Atoms, Block, slices
from ..core.errors import LimitError
from ..core.progress import Report
from ..core.request import Request
from ..products.pair import Pair
from .base import Answers, Engine

MAX_LOG2_STATES = 30
FEW_BITS = 10  # up to 2**FEW_BITS states are always enumerated
# For each part of `work`, as `python -m benchmarks.costs` fits them.
SECONDS = (1.7e-4, 8.5e-5, 3.2e-9)


def cost(pair: Pair, request: Request) -> float:
    if site := pair.culprit(lambda block: isinstance(block, Atoms)):
        raise ValueError(f"method='exact' enumerates states, and {site} is continuous.")
    bits = pair.bits()
    if bits.max() > MAX_LOG2_STATES:
        raise LimitError(
            f"method='exact' would enumerate 2**{bits.max():.1f} states, above the limit of "
            f"2**{MAX_LOG2_STATES}."
        )
    if pair.size == 1 and bits[0] <= FEW_BITS:
        return 0.0
    return float(np.dot(SECONDS, work(pair, request)))


def work(pair: Pair, request: Request) -> list[float]:
    return [pair.size, pair.bounds.coordinates.sum(), (2 ** pair.bits()).sum()]


def run(pair: Pair, request: Request) -> Answers:
    with request.clock.bar("state") as report:
        distance = np.array([_distance(x, pair.device, report) for x in pair.problems()])
    return Answers.of_blocks(pair, distance, distance, request.eps, "exact")


def _distance(blocks: list[Block], device: torch.device, report: Report) -> float:
    rows = [row for x in blocks if isinstance(x, Atoms) for row in _factors(x)]
    halves = [np.array([[1.0], [0.0]])] * 2
    for row in sorted(rows, key=lambda row: -row.shape[-1]):
        halves.sort(key=lambda half: half.shape[1])
        halves[0] = (halves[0].T @ row).reshape(2, -1)
    left, right = (torch.from_numpy(x).to(device) for x in (halves[0].T, halves[1][[1, 0]]))
    # One array for all sums: small ones kept between the large temporaries would pin the heap.
    sums = left.new_empty(left.shape[0])
    for part in slices(left.shape[0], right.shape[1], 2**17):
        sums[part] = (left[part] @ right).abs_().sum(1)
        report(2**17)
    return math.fsum(sums.cpu().numpy())


def _factors(atoms: Atoms) -> np.ndarray:
    """[[m, d], [d, m]] for each row, where m = (P + Q)/2 and d = (P - Q)/2.

    The product of two rows has m m' + d d' and m d' + d m'.
    """
    m, d = atoms.mass.cpu().numpy(), (atoms.mass * atoms.bias).cpu().numpy()
    return np.array([[m, d], [d, m]]).transpose(2, 0, 1, 3)


ENGINE = Engine("exact", cost, run)
