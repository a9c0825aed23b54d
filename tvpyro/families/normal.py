"""Independent Normals. A LogNormal from scipy also keeps its `median`, whose logarithm rounds."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from ..core.blocks import Block, Source
from ..core.family import FINITE, POSITIVE, Family
from ..core.normals import Normals
from ..core.numerics import UNIT, log_ratio
from ..core.site import Site
from ..core.spectrum import ExponentialFamily, Spectrum, Terms, times_powers, within_domain
from ..laws.plans import Call, Plan
from .shared import affine


class Normal(Family):
    kind = "normal"
    form = "loc scale( median)?"
    ranges = {"loc": FINITE, "scale": POSITIVE, "median": POSITIVE}
    circle = "normal"

    def plan(self, site: Site) -> Plan:
        return Call(td.Normal, kwargs={key: site.params[key] for key in ("loc", "scale")})

    def absorbed(self, site: Site, step: Any) -> Site | None:
        return affine.absorbed(site, step)

    def blocks(self, p: Site, q: Site, owner: Tensor) -> Iterator[Block]:
        a, b = p.params, q.params
        wider = torch.maximum(a["scale"], b["scale"])
        shift = (a["loc"] - b["loc"]) / wider
        shift = torch.where(shift.isinf(), a["loc"] / wider - b["loc"] / wider, shift)
        shift = torch.where(shift.isnan(), math.inf, shift)
        noise: Tensor | float = 0.0
        if "median" in a and "median" in b:  # then each loc is a rounded logarithm
            shift = log_ratio(a["median"], b["median"]) / wider
        elif "median" in a or "median" in b:
            noise = (2 * UNIT * (a if "median" in a else b)["loc"].abs() / wider).clamp(max=1)
        yield Normals.of(owner, shift, log_ratio(b["scale"], a["scale"]), noise)

    def spectra(self, p: Site, q: Site, owner: Tensor) -> Iterator[Spectrum]:
        a, b = p.params["scale"], q.params["scale"]
        step = (b - a).div_(a)
        # Differences of parameters keep their digits unless they underflow, or a scale is lost.
        if len(p.params) + len(q.params) > 4 or not (a.min() > 1e-200 and step.min() > -0.9):
            return map(self.spectrum_of, self.blocks(p, q, owner))
        shift = (p.first - q.first).div_(a).square_()
        return iter([Precisions(owner, 1e-100, 0.0, shift, (step + 2).mul_(step), None)])

    def overlap_sources(self, p: Site, q: Site, owner: Tensor) -> Iterator[Source]:
        """The blocks serve, since unlike `Precisions` they take any ratio of scales."""
        return (x for x in self.blocks(p, q, owner) if isinstance(x, Source))

    def spectrum_of(self, block: Block) -> Spectrum:
        assert isinstance(block, Normals)
        log = 2 * (block.sign * block.log_scale)[:, 0]
        shift = block.shift[:, 0].square() * log.clamp(min=0).exp()
        return Precisions(block.owner, block.noise, block.precision, shift, log.expm1(), log)


@dataclass(frozen=True, eq=False)
class Precisions(ExponentialFamily):
    """A(s) = shift (1 + excess) s^2 / (2 + 2 s excess) - ln(1 + s excess) / 2."""

    shift: Tensor  # the squared difference of the means, over P's variance
    excess: Tensor  # P's precision over Q's, less 1
    log: Tensor | None  # ln(1 + excess), where that would lose digits

    def terms(self, order: int) -> Terms:
        x = self.excess
        mean, square = torch.addcmul(self.shift, self.shift, x).mul_(0.5), x * x
        k = [mean.add(square, alpha=1 / (2 * j)) for j in range(2, order + 1)]
        return Terms(times_powers(k, -x), k[0], x.abs())

    def at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        x = self.excess[:, None]
        end = x.log1p() if self.log is None else self.log[:, None]
        precision = 1 + s * x
        mean, log = self.shift[:, None] * (s * (s - 1)) / precision, precision.log()
        condition = within_domain(precision, 1 + s.abs() * x.abs()) * (1 + end.abs())
        error = condition * (1 + mean.abs()) + log.abs() + 32 * s.abs() * end.abs()
        return (mean - log + s * end) / 2, 32 * UNIT * error
