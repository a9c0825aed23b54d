"""Dirichlets."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor
from torch import distributions as td

from ..core.blocks import Block, Source
from ..core.family import Family
from ..core.numerics import UNIT
from ..core.site import Site
from ..core.spectrum import Spectrum
from ..laws.plans import Call, Plan
from .beta import OnLogits
from .shared import log_concave
from .shared.log_concave import SHAPE
from .shared.log_gamma import Concentrations

GROUP = 32


class Dirichlet(Family):
    kind = "dirichlet"
    form = "concentration"
    ranges = {"concentration": SHAPE}
    is_vector = True
    is_independent = False

    def plan(self, site: Site) -> Plan:
        return Call(td.Dirichlet, kwargs=dict(site.params))

    def marginal(self, site: Site) -> Site:
        x = site.first
        if x.shape[-1] == 1:
            return site.by_coordinate("point", value=torch.ones_like(x))
        before, after = (
            torch.nn.functional.pad(y.cumsum(-1), (1, 0))[..., :-1] for y in (x, x.flip(-1))
        )
        return site.by_coordinate("beta", concentration1=x, concentration0=before + after.flip(-1))

    def blocks(self, p: Site, q: Site, owner: Tensor) -> Iterator[Block]:
        """Stick-breaking, one bijection for both sides, turns each row into independent Betas."""

        def sticks(x: Tensor) -> Tensor:
            rest = x.flip(1).cumsum(1).flip(1)
            return torch.stack([x[:, :-1], rest[:, 1:]], 2).flatten(0, 1)

        a, b, classes = p.first, q.first, p.first.shape[1]
        rounding = classes * UNIT * sticks((a - b).abs())[:, 1]  # of the summed differences
        first, rest = torch.minimum(sticks(a), sticks(b)).unbind(1)
        noise = 4 * rounding * (first / (first + rest)).sqrt() * (rest.rsqrt() + 1 / rest)
        owner = owner.repeat_interleave(classes - 1)
        return log_concave.blocks(OnLogits, sticks(a), sticks(b), sticks(a - b), owner, noise)

    def spectra(self, p: Site, q: Site, owner: Tensor) -> Iterator[Spectrum]:
        if p.first.shape[1] > 1:
            yield Concentrations(owner, 0.0, 0.0, p.first, q.first)

    def overlap_sources(self, p: Site, q: Site, owner: Tensor) -> Iterator[Source]:
        """The shares within a group of classes are independent of the groups' totals. So a long
        row is many short ones, of which a few are enough to bound a far point."""
        a, b, rounding = p.first, q.first, 0.0
        while (groups := a.shape[1] // GROUP) > 1:
            x, y = (z[:, : groups * GROUP].reshape(-1, GROUP) for z in (a, b))
            yield _rounded(owner.repeat_interleave(groups), x, y, rounding)
            a, b = (
                torch.cat([heads.sum(1).view(-1, groups), z[:, groups * GROUP :]], 1)
                for heads, z in ((x, a), (y, b))
            )
            rounding += GROUP * UNIT
        if a.shape[1] > 1:
            yield _rounded(owner, a, b, rounding)


def _rounded(owner: Tensor, p: Tensor, q: Tensor, rounding: float) -> Concentrations:
    """With this relative error in each concentration, which a narrow law magnifies."""
    return Concentrations(owner, 64 * rounding * (1 + (p + q).sqrt()).sum(1), 0.0, p, q)
