"""Poissons."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch import distributions as td

from ..core.family import NONNEGATIVE
from ..core.numerics import FLOOR, UNIT, log_ratio
from ..core.site import Site
from ..core.spectrum import ExponentialFamily, Spectrum, Terms
from ..laws.plans import Call, Plan
from .shared.count_terms import Count, Linear
from .shared.counts import SHIFT, Counts, shifted


class Poisson(Counts):
    kind = "poisson"
    form = "rate( shift)?"
    ranges = {"rate": NONNEGATIVE, "shift": SHIFT}

    def plan(self, site: Site) -> Plan:
        return shifted(Call(td.Poisson, kwargs={"rate": site.first}), site)

    def count(self, params: dict[str, Tensor]) -> Count:
        rate = params["rate"]
        last = torch.where(rate > 0, torch.inf, 0.0)
        return Count(rate, rate, 2 / 3, last, lambda k: [Linear(rate)])

    def closed_form(self, p: Site, q: Site, owner: Tensor) -> Spectrum | None:
        log = log_ratio(p.first, q.first)
        return Rates(owner, FLOOR, 0.0, q.first, log) if log.abs().max() < 30 else None


@dataclass(frozen=True, eq=False)
class Rates(ExponentialFamily):
    """A(s) = rate * exp(s * log)."""

    rate: Tensor  # Q's
    log: Tensor  # ln of P's rate over Q's

    def terms(self, order: int) -> Terms:
        k = [self.rate * self.log * self.log / 2]
        for j in range(3, order + 1):
            k.append((k[-1] * self.log).div_(j))
        return Terms(k, k[0], self.log.abs() / 3)

    def at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        rate, log = self.rate[:, None], self.log[:, None]
        power, chord = (s * log).exp(), s * log.expm1()
        size = (1 + power.abs()) * (1 + (s * log).abs()) + chord.abs() * (1 + log.abs())
        return rate * (power - 1 - chord), 32 * UNIT * rate * size
