"""The mass that lies nearer to an edge, or to infinity, than float64 can tell apart.

Take s as the depth into such a sliver, in powers of e. The logarithm of the mass per unit of s is a
line for a power law, as at the ends of a Beta, and a parabola for a LogNormal. So it is continued
as one or the other from just outside. The caller must check that this accounts for all the mass.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

NEAR, FAR, GAP = 1e-290, 1e150, 2.0**-36  # where slivers begin: at 0, at infinity, and relatively
STEP = 2.0  # of s, between the three points that are continued
_ENDS = torch.cat(
    [torch.zeros(1, device="cpu"), torch.logspace(-2, 8, 1200, device="cpu")]
).double()
DEPTHS, WIDTHS = (_ENDS[1:] + _ENDS[:-1])[:, None] / 2, _ENDS.diff()[:, None]


class Slivers:
    """Around 0 and the extreme draws of each side. Where one is no edge, the result still holds."""

    def __init__(self, *draws: Tensor) -> None:
        found = torch.stack([end for x in draws for end in x.aminmax(dim=0)])
        short = found.float().double()  # a sampler keeps a digit or two inside its edge
        found = torch.where((short - found).abs() < 2.0**-48 * found.abs(), short, found)
        found = found.where((found.abs() > 1e10 * NEAR) & (found.abs() < FAR / 1e10), 0.0)
        self.edges = torch.cat([found, torch.zeros_like(found[:1])]).sort(0).values
        gaps = self.edges.diff(dim=0, prepend=self.edges[:1] - math.inf)
        self.is_new = gaps > 2 * GAP * self.edges.abs()
        for k in range(1, len(self.edges)):
            self.edges[k] = self.edges[k].where(self.is_new[k], self.edges[k - 1])
        self.widths = self.edges.abs() * GAP + NEAR

    def knots(self) -> Tensor:
        """From the rim of each sliver outward, spaced by ratios."""
        reach = self.edges.abs().where(self.edges != 0, FAR)
        t = torch.linspace(0, 1, 40, dtype=torch.float64, device=reach.device)[:, None, None]
        away = (self.widths.log() * (1 - t) + reach.log() * t).exp()
        return torch.cat([self.edges - away, self.edges + away]).flatten(0, 1)

    def hold(self, x: Tensor) -> Tensor:
        return ((x[:, None] - self.edges).abs() < self.widths).any(1) | (x.abs() > FAR)

    def match(self, fits: Tensor, draws: Tensor) -> Tensor:
        """Whether each holds its share of the draws, lest one's excess make up for another."""
        halves = torch.stack([log_masses(x).exp().sum(0) for x in fits.unbind(1)])
        masses = halves.unflatten(0, (2, -1)).sum(0)
        near = ((draws[:, None] - self.edges).abs() < self.widths) & self.is_new
        shares = torch.cat([near, draws[:, None].abs() > FAR], 1).double().mean(0)
        noise = 5 * (shares / len(draws)).sqrt() + 12 / len(draws)
        return ((masses - shares).abs() < noise).all(0)

    def continued(self, log_density: Callable[[Tensor], Tensor]) -> Tensor:
        """The constant, slope and curvature, along the first axis, for each half of a sliver."""
        found = []
        for x, distance, counts in self._rims():
            a, b, c = (log_density(x) + distance.log()).where(counts, -math.inf)
            s, t = (distance[1:] / distance[0]).log().abs().neg()
            curvature = ((c - a) / t - (b - a) / s) / (t - s)
            found.append(torch.stack([a, (b - a) / s - curvature * s, curvature]))
        fits = torch.stack(found, 1)
        nothing = fits.new_tensor([-math.inf, 0, 0])[:, None, None]
        return fits.where(fits.isfinite().all(0) & (fits[0] > -30), nothing)

    def _rims(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        growth = (STEP * torch.arange(3, device="cpu").to(self.edges))[:, None].exp()
        for sign in 1, -1:
            for edge, width, is_new in zip(self.edges, self.widths, self.is_new, strict=True):
                x = edge + sign * width * growth
                yield x, (x - edge).abs(), is_new
            x = (sign * FAR / growth).expand(3, self.edges.shape[1])
            yield x, x.abs(), self.is_new[0]


def log_masses(fit: Tensor) -> Tensor:
    """Of the steps into one half of a sliver."""
    s = DEPTHS.to(fit.device)
    return fit[0] + fit[1] * s + fit[2] * s * s + WIDTHS.to(fit.device).log()


def straightened(fits: Tensor) -> Tensor:
    """Lines through the same two points."""
    return torch.stack([fits[0], fits[1] - STEP * fits[2], torch.zeros_like(fits[2])])
