"""Each coordinate on its own, where all that is known of it is draws."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..core.joint import Joint, Values
from ..core.results import Coordinate, TVResult
from ..engines import empirical
from ..engines.likelihood_ratio.drawing import first_batch
from ..report.summary import SHARELESS, Leader, Marginal
from .units import from_draws

DRAWS, FEWEST_DRAWS = 2**15, 256
SECONDS, CELLS, BATCH_CELLS = 4.0, 2**23, 2**19  # for the draws of both sides, and of one
CLOCK_SECONDS = 8.0  # stops only laws that are far slower than they claim
KEPT = 12  # the leading coordinates, whose shapes a report can show


def draws_of(laws: Sequence[Joint], seed: int, most: int | None) -> list[Values]:
    spaces, cost = laws[0].spaces, sum(law.cost for law in laws)
    size = sum(math.prod(space.shape) for space in spaces.values())
    count = min(DRAWS, CELLS // max(size, 1), int(SECONDS / cost), most or DRAWS)
    count, random = max(count, FEWEST_DRAWS), np.random.default_rng([seed, 1])
    batch = min(max(BATCH_CELLS // max(law.cells for law in laws), 1), first_batch(cost))
    rounds, started = [], time.monotonic()
    for start in range(0, count, batch):
        drawn = [law.draw(min(batch, count - start), int(random.integers(2**32))) for law in laws]
        rounds.append([{name: x[name].cpu() for name in spaces} for x in drawn])
        if time.monotonic() - started > CLOCK_SECONDS:
            break
    sides = zip(*rounds, strict=True)
    return [{name: torch.cat([x[name] for x in side]) for name in spaces} for side in sides]


class DrawnCoordinates:
    """It answers as `Coordinates` does, and keeps none of the draws.

    Args:
        p, q: For each site, draws along the first axis.
        masks: For some sites, which entries of the value the draws hold, in a row.
        independent: How many independent draws each side is worth, if not as many as it has.

    Attributes:
        error: With probability 1 - delta, no coordinate's distance is below its figure minus this.
    """

    def __init__(
        self,
        p: Values,
        q: Values,
        delta: float,
        masks: Mapping[str, Tensor] | None = None,
        independent: tuple[float, float] | None = None,
    ) -> None:
        tables = {k: (x.reshape(len(x), -1), q[k].reshape(len(q[k]), -1)) for k, x in p.items()}
        self._kept = {
            name: (masks or {})
            .get(name, torch.ones(x.shape[1:], dtype=torch.bool, device="cpu"))
            .cpu()
            for name, x in p.items()
        }
        self.shapes = {name: tuple(x.shape) for name, x in self._kept.items()}
        self.sizes = {name: x.numel() for name, x in self._kept.items()}
        self._gaps = {name: empirical.gaps(x, y).cpu() for name, (x, y) in tables.items()}
        x, y = next(iter(tables.values()))
        self.draws, self.delta = (len(x), len(y)), delta
        columns, worth = sum(map(len, self._gaps.values())), independent or self.draws
        self.error = empirical.error(worth, columns, delta)
        self._leaders = []
        for found in self.top(KEPT):
            kept = self._kept[found.site]
            column = int(kept.flatten()[: np.ravel_multi_index(found.index, kept.shape)].sum())
            a, b = map(_marginal, (side[:, column] for side in tables[found.site]), worth)
            self._leaders.append(Leader(found, (a, b)))

    def distances(self) -> dict[str, Tensor]:
        return {
            name: torch.full_like(kept, math.nan, dtype=torch.float64).masked_scatter(
                kept, self._gaps[name]
            )
            for name, kept in self._kept.items()
        }

    @cached_property
    def shares(self) -> Tensor:
        """As if each were an independent shifted Normal. What noise alone gives counts for none."""
        flat = torch.cat([x.flatten() for x in self.distances().values()]).nan_to_num(0.0)
        weight = flat.clamp(max=1 - 1 / sum(self.draws)).erfinv() ** 2
        weight *= flat > SHARELESS * self.error
        return (weight / weight.sum()).nan_to_num(0.0)

    def site_shares(self) -> dict[str, float]:
        parts = self.shares.split(list(self.sizes.values()))
        return {name: x.sum().item() for name, x in zip(self.sizes, parts, strict=True)}

    def top(self, k: int) -> list[Coordinate]:
        numbers = self.shares.topk(min(k, int(self.shares.count_nonzero()))).indices.tolist()
        starts, names = np.cumsum([0, *self.sizes.values()]), list(self.sizes)
        distances, found = self.distances(), []
        for number in numbers:
            site = int(np.searchsorted(starts, number, side="right")) - 1
            name = names[site]
            index = tuple(map(int, np.unravel_index(number - starts[site], self.shapes[name])))
            share, distance = self.shares[number].item(), distances[name][index].item()
            found.append(Coordinate(name, index, share, distance))
        return found

    def leaders(self, k: int) -> list[Leader]:
        return self._leaders[:k]

    def by_site(self, whole: TVResult) -> dict[str, TVResult]:
        """A site is at least as far as its furthest coordinate, and no further than the whole."""
        found, notes = {}, ("from draws of the site's furthest coordinate",)
        for name, gaps in self._gaps.items():
            estimate = min(gaps.max().item(), whole.high)
            low, high = max(estimate - self.error, 0.0), whole.high
            eps = max(estimate / low - 1, 1 - estimate / high, whole.eps) if low else math.inf
            how = self.delta + whole.delta, whole.method, min(self.draws), whole.seed
            found[name] = TVResult(estimate, low, high, eps, *how, _notes=notes)
        return found


def _marginal(draws: Tensor, worth: float) -> Marginal:
    ordered = draws.sort().values.cpu().numpy()
    return from_draws(ordered, bool((ordered == ordered.round()).all()), worth)
