"""K(z) = ln of the sum of P^z Q^(1 - z) over all coordinates, with errors relative to exp K."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.blocks import BLOCK_CELLS, Source, slices
from ...core.numerics import UNIT
from ..base import Budget


class Part(NamedTuple):
    rows: Source
    times: Tensor  # how many coordinates each row stands for

    def take(self, index: Tensor | slice) -> Part:
        return Part(self.rows.take(index), self.times[index])

    def at(self, s: float) -> Tensor:
        """K of each row and its error, as two rows."""
        return torch.stack(self.rows.at(self.times.new_full((1, 1), s)))[..., 0]


def real(parts: Sequence[Part], s: float) -> tuple[float, float]:
    """K(s) and its error, which is inf where K is unknown. K is -inf if the laws are disjoint."""
    values, error = [], 0.0
    for part in parts:
        value, each = part.at(s)
        values.append(float(value @ part.times))
        error += float(each.add(value.abs(), alpha=(len(value) + len(parts)) * UNIT) @ part.times)
    return sum(values), math.inf if math.isnan(error) else error


class Line:
    """exp(K(s + it) - K(s)), the characteristic function of ln(P/Q) under the tilted law."""

    def __init__(self, parts: Sequence[Part], s: float, budget: Budget) -> None:
        self.s, self.budget, self.allowance = s, budget, 0.0
        found = [(part, part.at(s)) for part in parts]
        for part, (value, _) in found:
            self.allowance += float((part.rows.overlap_error * (1 + value.abs())) @ part.times)
        # The rows that differ most come first, because they finish the far points soonest.
        scores = [-k[0] * part.times / part.rows.width for part, k in found]
        cut = 4 * sum(float(x.sum()) for x in scores) / sum(map(len, scores))
        tiers = []
        for (part, k), score in zip(found, scores, strict=True):
            for rows in (score > cut, ~(score > cut)):
                if rows.any():
                    some = slice(None) if rows.all() else rows
                    tiers.append((float(score[some].mean()), part.take(some), k[:, some]))
        self.parts = [x[1:] for x in sorted(tiers, key=lambda x: -x[0])]

    def at(self, t: np.ndarray, tolerance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and their errors. No coordinate's factor has a modulus above 1, so a point is
        finished, as 0, once the rows seen so far bring it within its tolerance."""
        log, error, size = np.zeros(len(t), complex), np.zeros(len(t)), np.zeros(len(t))
        ceiling, live = np.ones(len(t)), np.arange(len(t))
        for part, base in self._pieces(lambda: len(live)):  # noqa: B023
            cells = len(part.rows) * part.rows.width
            self.budget.spend(cells * len(live))
            for points in (live[x] for x in slices(len(live), cells, 4 * BLOCK_CELLS)):
                value, each = part.rows.at(torch.from_numpy(self.s + 1j * t[None, points]))
                value = torch.view_as_real(value - base[0, :, None]).flatten(1)
                sizes = (part.times @ value.abs()).view(-1, 2).sum(1).numpy()
                log[points] += (part.times @ value).numpy().view(complex)
                size[points] += sizes
                error[points] += (part.times @ each + part.times @ base[1]).numpy()
                error[points] += UNIT * ((len(part.rows) + 4) * sizes + size[points])
            ceiling[live] = np.fmin(ceiling[live], np.exp(log[live].real + error[live]))
            if not len(live := live[ceiling[live] > tolerance[live]]):
                break
        live = live[(error[live] < 0.5) & np.isfinite(log[live])]
        values = np.zeros_like(log)
        values[live] = np.exp(log[live])
        ceiling[live] = np.abs(values[live]) * np.expm1(error[live])
        return values, ceiling

    def _pieces(self, points: Callable[[], int]) -> Iterator[tuple[Part, Tensor]]:
        """As many rows at a time as keep cells times points small."""
        for part, base in self.parts:
            start = 0
            while start < len(part.rows):
                count = max(1, 2 * BLOCK_CELLS // (part.rows.width * points()))
                rows, start = slice(start, start + count), start + count
                yield part.take(rows), base[:, rows]
