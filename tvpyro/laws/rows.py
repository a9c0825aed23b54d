"""Independent copies of chosen batch entries of a law."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..core.joint import Score
from .law import Law


class Rows:
    """`rows` are flat indices into the law's batch, and may repeat.

    A law draws its whole batch at once. So each draw here is made of as many of those as the most
    repeated row needs, and the entries that no row wants are wasted.
    """

    def __init__(self, law: Law, rows: Tensor) -> None:
        rows, size = rows.to(law.device, torch.long), math.prod(law.batch_shape)
        distinct, rank, repeats = rows.unique(return_inverse=True, return_counts=True)
        if len(distinct) < size / 2 and (part := law.entries(distinct)):
            law, rows, size = part, rank, len(distinct)
        self.law, self._size, self._copies = law, size, int(repeats.max())
        order = rows.argsort(stable=True)
        everything = torch.arange(len(rows), device=rows.device)
        copy = torch.empty_like(rows)
        copy[order] = everything - (repeats.cumsum(0) - repeats)[rank[order]]
        places = copy * size + rows
        is_whole = len(rows) == self._copies * size and torch.equal(places, everything)
        self._places = None if is_whole else places
        self.cells, self.cost = self._copies * law.cells, self._copies * law.cost

    def draw(self, count: int) -> Tensor:
        x = self.law.draw(count * self._copies).reshape(count, -1, *self.law.event_shape)
        return x if self._places is None else x[:, self._places]

    def score(self, x: Tensor) -> Score:
        """One term for each draw and row."""
        count, law = len(x), self.law
        if self._places is not None:
            full = self.law.example.reshape(self._size, *law.event_shape)
            full = full.repeat(count, self._copies, *[1] * len(law.event_shape))
            full[:, self._places] = x
            x = full
        found = law.score(x.reshape(count * self._copies, *law.batch_shape, *law.event_shape))
        ends = (end.reshape(count, -1) for end in (found.low, found.high))
        return Score(*(end if self._places is None else end[:, self._places] for end in ends))

    def total(self, x: Tensor) -> Score:
        """One term for each draw."""
        if self._places is not None:
            return self.score(x).summed()
        found = self.law.score(x.reshape(-1, *self.law.batch_shape, *self.law.event_shape), True)
        return Score(found.low.reshape(len(x), -1), found.high.reshape(len(x), -1)).summed()
