"""Enumeration, in (mass, half-difference) form so that nothing cancels."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import cast

import numpy as np
import torch

from ..core.blocks import Atoms, slices
from ..core.errors import LimitError
from ..core.progress import Report
from ..core.request import Request
from ..core.site import concatenate
from ..products.pair import Pair
from .base import Answers, Engine

MAX_LOG2_STATES = 30
FEW_BITS = 16  # up to 2**FEW_BITS states are always enumerated
STATES_AT_ONCE = 2**17
CROSSED = np.array([[0, 1], [1, 0]])
# For each part of `work`, as `python -m benchmarks.costs` fits them.
SECONDS = (2.6e-4, 1.3e-6, 1.4e-9)


def cost(pair: Pair, request: Request) -> float:
    if site := pair.culprit(lambda block: isinstance(block, Atoms)):
        raise ValueError(f"method='exact' enumerates states, and {site} is continuous.")
    bits = pair.bits()
    if bits.max() > MAX_LOG2_STATES:
        raise LimitError(
            f"method='exact' would enumerate 2**{round(bits.max(), 1):g} states, above the limit "
            f"of 2**{MAX_LOG2_STATES}."
        )
    if pair.size == 1 and bits[0] <= FEW_BITS:
        return 0.0
    return float(np.dot(SECONDS, work(pair, request)))


def work(pair: Pair, request: Request) -> list[float]:
    bits = pair.bits()
    return [len(set(bits.tolist())), pair.size, (2**bits).sum()]


def run(pair: Pair, request: Request) -> Answers:
    distance = np.zeros(pair.size)
    with request.clock.bar("state") as report:
        for problems, rows in _alike(pair):
            distance[problems] = _distances(len(problems), rows, pair.device, report)
    return Answers.of_blocks(pair, distance, distance, request.eps, "exact")


def _alike(pair: Pair) -> Iterator[tuple[list[int], list[np.ndarray]]]:
    """Problems with the same widths of rows, some at a time, and their rows from the widest down.

    A row is [[m, d], [d, m]] for each problem, with m = (P + Q)/2 and d = (P - Q)/2 by class.
    """
    by_width = defaultdict(list)
    for block in cast(list[Atoms], pair.blocks):
        by_width[block.width].append(block)
    tables, counts = [], np.zeros((pair.size, len(by_width)), int)
    for k, (_, blocks) in enumerate(sorted(by_width.items(), reverse=True)):
        owner = concatenate([x.owner for x in blocks]).cpu().numpy()
        rows = concatenate([torch.stack([x.mass, x.mass * x.bias], 1) for x in blocks])
        tables.append(rows.cpu().numpy()[owner.argsort(kind="stable")])
        counts[:, k] = np.bincount(owner, minlength=pair.size)
    starts, kinds = counts.cumsum(0) - counts, defaultdict(list)
    for problem, kind in enumerate(map(tuple, counts.tolist())):
        kinds[kind].append(problem)
    for kind, problems in kinds.items():
        states = math.prod(x.shape[2] ** n for x, n in zip(tables, kind, strict=True))
        for part in slices(len(problems), states, STATES_AT_ONCE):
            places = zip(tables, starts[problems[part]].T, kind, strict=True)
            found = (x[start + np.arange(n)[:, None]].take(CROSSED, 2) for x, start, n in places)
            yield problems[part], [row for x in found for row in x]


def _distances(
    count: int, rows: list[np.ndarray], device: torch.device, report: Report
) -> np.ndarray:
    """The sum of |d| over all states, which pair the states of two halves of the rows."""
    small = large = np.array([[[[1.0], [0.0]]]]).repeat(count, 0)
    for row in rows:  # the product of two rows has m m' + d d' and m d' + d m'
        small = (small.swapaxes(2, 3) @ row).reshape(count, 1, 2, -1)
        small, large = (small, large) if small.size <= large.size else (large, small)
    left, right = large[:, 0].swapaxes(1, 2), small[:, 0].take(CROSSED[1], 1)
    # One array for all sums: small ones kept between the large temporaries would pin the heap.
    sums, other = np.empty(left.shape[:2]), torch.from_numpy(right).to(device)
    for part in slices(left.shape[1], count * right.shape[2], STATES_AT_ONCE):
        states = torch.from_numpy(left[:, part]).to(device) @ other
        sums[:, part] = states.abs_().sum(2).cpu().numpy()
        report(states.numel())
    return sums.sum(1)


ENGINE = Engine("exact", cost, run)
