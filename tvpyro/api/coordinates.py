"""Each coordinate of two matched products on its own: its distance, and its share of the whole."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..core.family import family_of
from ..core.progress import Progress
from ..core.results import Coordinate
from ..core.site import Matched
from ..products.matching import by_closed_form
from ..products.pair import Pair
from ..products.steps import in_value_order
from ..report.summary import Spread
from .integrated import integrated

SAMPLE = 201  # coordinates of a site whose own distances give its median in a report
SORTED = 2**16  # at most so many, taken at random, are sorted to space those evenly


class Coordinates:
    """Coordinates are numbered through all sites. Each is one problem of a pair of marginals."""

    def __init__(self, matched: Matched, device: torch.device) -> None:
        closed, others = by_closed_form(matched)
        self.marginals = {
            name: in_value_order(*(family_of(site).marginal(site) for site in sides))
            for name, sides in closed.items()
        }
        self.integrated = {name: integrated(*sides, device) for name, sides in others.items()}
        self.shapes = {
            name: p.value_shape if name in closed else tuple(self.integrated[name].distances.shape)
            for name, (p, _) in matched.items()
        }
        self.sizes = {name: math.prod(shape) for name, shape in self.shapes.items()}
        self.starts = np.cumsum([0, *self.sizes.values()])
        count = int(self.starts[-1])
        numbers = self._by_site(torch.arange(count, device=device))
        self.pair = Pair(self.marginals, device, numbers, count, Progress(None))

    def _by_site(self, flat: Tensor) -> dict[str, Tensor]:
        parts = zip(self.shapes.items(), flat.split(list(self.sizes.values())), strict=True)
        return {name: part.view(shape) for (name, shape), part in parts}

    def _distances(self, wanted: np.ndarray) -> Tensor:
        flat = torch.zeros(self.pair.size, dtype=torch.float64, device=self.pair.device)
        for block in self.pair.only(wanted).blocks:
            flat[block.owner] = block.distance
        for name, part in self._by_site(flat).items() if self.integrated else ():
            if name in self.integrated:
                part.copy_(self.integrated[name].distances)
        return flat

    def distances(self) -> dict[str, Tensor]:
        by_site = self._by_site(self._distances(np.ones(self.pair.size, bool)))
        for name, (site, _) in self.marginals.items():
            if site.value_mask is not None:
                by_site[name][~site.value_mask.to(self.pair.device)] = math.nan
        return by_site

    @cached_property
    def _shares(self) -> Tensor:
        """Each coordinate's share of -ln BC. After those comes, for each site in `integrated`,
        the share that belongs to it as a whole."""
        roots = self.pair.root_divergences().cpu()
        parts = self._by_site(roots) if self.integrated else {}
        for name, found in self.integrated.items():
            parts[name].copy_(found.divergences.sqrt())
        roots = torch.cat(
            [roots, roots.new_tensor([x.rest**0.5 for x in self.integrated.values()])]
        )
        if not roots.any():
            return roots
        # Coordinates on which the sides are disjoint decide it alone.
        weight = roots.isinf().double() if roots.isinf().any() else (roots / roots.max()) ** 2
        return weight / weight.sum()

    @property
    def shares(self) -> Tensor:
        return self._shares[: self.pair.size]

    def site_shares(self) -> dict[str, float]:
        totals = np.concatenate([[0.0], self.shares.numpy().cumsum()])[self.starts]
        shares = dict(zip(self.shapes, np.diff(totals).tolist(), strict=True))
        for name, rest in zip(self.integrated, self._shares[self.pair.size :], strict=True):
            shares[name] += rest.item()
        return shares

    def spreads(self, names: list[str]) -> list[Spread]:
        """The spread of all sites and then of each named one, from a bounded sample of each."""
        numbers = self._by_site(everything := torch.arange(self.pair.size, device="cpu"))
        is_kept = torch.ones_like(everything, dtype=torch.bool)
        for name, part in self._by_site(is_kept).items():
            if name in self.integrated:
                part.copy_(~self.integrated[name].distances.isnan())
            elif (mask := self.marginals[name][0].value_mask) is not None:
                part.copy_(mask)
        samples, wanted, shares = [], np.zeros(self.pair.size, bool), self.shares.numpy()
        for part in (everything, *(numbers[x].flatten() for x in names)):
            own = part[is_kept[part]].numpy()
            even = top = own
            if not (is_exact := len(own) <= SAMPLE):
                top = own[np.argpartition(shares[own], -SAMPLE)[-SAMPLE:]]
                own = own if len(own) <= SORTED else np.random.default_rng(0).choice(own, SORTED)
                ranks = np.linspace(0, len(own) - 1, SAMPLE).round().astype(int)
                even = own[np.argsort(shares[own])[ranks]]
            samples.append((even, top, is_exact))
            wanted[even] = wanted[top] = True
        found = self._distances(wanted).cpu().numpy()
        return [
            Spread(float(np.median(found[even])), float(found[top].max()), is_exact)
            if len(even)
            else Spread(math.nan, math.nan, True)
            for even, top, is_exact in samples
        ]

    def top(self, k: int) -> list[Coordinate]:
        numbers = self.shares.topk(min(k, int(self.shares.count_nonzero()))).indices.numpy()
        wanted = np.zeros(self.pair.size, bool)
        wanted[numbers] = True
        distances, names, found = self._distances(wanted), list(self.shapes), []
        for number in numbers.tolist():
            site = int(np.searchsorted(self.starts, number, side="right")) - 1
            index = np.unravel_index(number - self.starts[site], self.shapes[names[site]])
            share, distance = float(self.shares[number]), float(distances[number])
            found.append(Coordinate(names[site], tuple(map(int, index)), share, distance))
        return found
