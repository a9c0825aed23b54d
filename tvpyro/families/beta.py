"""Betas."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor
from torch import distributions as td

from ..core.blocks import Block
from ..core.site import Site
from ..core.spectrum import Spectrum
from ..laws.plans import Call, Plan
from .shared import log_concave
from .shared.log_concave import KNEE, SHAPE, LogConcave, Member, gamma_reach
from .shared.log_gamma import Concentrations


class Beta(LogConcave):
    kind = "beta"
    form = "concentration1 concentration0"
    ranges = {"concentration1": SHAPE, "concentration0": SHAPE}

    def plan(self, site: Site) -> Plan:
        return Call(td.Beta, kwargs=dict(site.params))

    def blocks(self, p: Site, q: Site, owner: Tensor) -> Iterator[Block]:
        a, b = (torch.stack(list(site.params.values()), 1) for site in (p, q))
        return log_concave.blocks(OnLogits, a, b, a - b, owner, torch.zeros_like(a[:, 0]))

    def spectra(self, p: Site, q: Site, owner: Tensor) -> Iterator[Spectrum]:
        a, b = (torch.stack(list(site.params.values())).T for site in (p, q))
        yield Concentrations(owner, 0.0, 0.0, a, b)


class OnLogits(Member):
    """Shapes a and b, in t = logit x: the difference of two Gamma variables' logarithms."""

    SHAPES = 2

    def statistics(self, t: Tensor) -> tuple[Tensor, Tensor]:
        def log_mix(own: Tensor, other: Tensor, t: Tensor) -> Tensor:
            """ln((other + own * e^t)/(other + own))."""
            far = torch.logaddexp(-(own / other).log1p(), t - (other / own).log1p())
            return torch.where(t.abs() < 1, (torch.expm1(t) * (own / (own + other))).log1p(), far)

        return -log_mix(self.b, self.a, -t), -log_mix(self.a, self.b, t)

    def reach(self, z: Tensor) -> Tensor:
        return gamma_reach(self.a, z) - gamma_reach(self.b, -z)

    def knees(self) -> Tensor:
        away = (self.a + self.b).clamp(min=1).log() + self.a.new_tensor(KNEE)
        return torch.cat([-away, away], 1) - (self.a / self.b).log()
