"""Gammas, with a rate, a scale, or the `deviation` of the HalfNormal whose square they are."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch import distributions as td

from ..core.blocks import Block
from ..core.errors import LimitError
from ..core.family import POSITIVE
from ..core.numerics import UNIT, log_ratio
from ..core.site import Site
from ..core.spectrum import ExponentialFamily, Spectrum, Terms, times_powers, within_domain
from ..laws.plans import Call, Plan
from .shared import log_concave, log_gamma
from .shared.log_concave import KNEE, SHAPE, LogConcave, Member, gamma_reach

POWERS = {"rate": 1, "scale": -1, "deviation": -2}  # of each form, in the rate


class Gamma(LogConcave):
    kind = "gamma"
    form = "concentration (rate|scale|deviation)"
    ranges = {"concentration": SHAPE, **dict.fromkeys(POWERS, POSITIVE)}

    def plan(self, site: Site) -> Plan:
        _, form = site.params
        rate = site.params[form] ** POWERS[form] / (2 if form == "deviation" else 1)
        return Call(td.Gamma, kwargs={"concentration": site.first, "rate": rate})

    def blocks(self, p: Site, q: Site, owner: Tensor) -> Iterator[Block]:
        """Only the ratio of the rates matters, so they are replaced by two with product 1."""
        a, b, (log_rates, noise) = p.first, q.first, _log_rates(p, q)
        half = log_rates / 2
        sides = torch.stack([a, half.exp()], 1), torch.stack([b, (-half).exp()], 1)
        difference = torch.stack([a - b, 2 * half.sinh()], 1)
        return log_concave.blocks(OnLogs, *sides, difference, owner, noise)

    def spectra(self, p: Site, q: Site, owner: Tensor) -> Iterator[Spectrum]:
        log_rates, noise = _log_rates(p, q)
        yield ShapesAndRates(owner, noise, 0.0, p.first, q.first, log_rates)


def _log_rates(p: Site, q: Site) -> tuple[Tensor, Tensor]:
    """ln of P's rate over Q's, and how far its rounding can move the distance."""
    (_, p_form), (_, q_form) = p.params, q.params
    x, y = p.params[p_form], q.params[q_form]
    if p_form == q_form:
        log_rates, noise = POWERS[p_form] * log_ratio(x, y), torch.zeros_like(x)
    else:
        log_rates = POWERS[p_form] * x.log() - POWERS[q_form] * y.log()
        noise = 8 * UNIT * (x.log().abs() + y.log().abs()) * (1 + p.first.sqrt())
    if (log_rates.abs() > 300).any():
        raise LimitError(
            f"{p.family} against {q.family}: rates more than a factor exp(300) apart are beyond "
            "the limit. Keep any other sites with as_product(x).select([...])."
        )
    return log_rates, noise


@dataclass(frozen=True, eq=False)
class ShapesAndRates(ExponentialFamily):
    """A = ln Gamma(shape) - shape * ln(rate), with Q's rate taken as 1."""

    p: Tensor
    q: Tensor
    log_rate: Tensor

    @property
    def width(self) -> int:
        return 32

    def terms(self, order: int) -> Terms:
        change, x = self.p - self.q, self.log_rate.expm1()
        k, bound, size = log_gamma.terms(self.q, change, order)
        own, mixed = self.q * x * x, change * x
        more = times_powers([own / j - mixed / (j - 1) for j in range(2, order + 1)], -x)
        k = [a + b for a, b in zip(k, more, strict=True)]
        return Terms(k, bound + own / 2 + mixed.abs(), torch.maximum(size, x.abs()))

    def at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        p, q, log_rate = self.p[:, None], self.q[:, None], self.log_rate[:, None]
        change, x, r = p - q, log_rate.expm1(), s.abs()
        value, error = log_gamma.along(p, q, change, change.abs(), s)
        log, moved = (step := s * x).log1p(), r * x.abs()
        condition = within_domain(1 + step, 1 + moved) * (1 + log_rate.abs()) * moved.clamp(max=1)
        size = (q + r * change.abs()) * (condition + log.abs()) + r * p * log_rate.abs()
        return value - (q + s * change) * log + s * (p * log_rate), error + 32 * UNIT * size


class OnLogs(Member):
    """Shape a and rate b, in t = ln x."""

    def statistics(self, t: Tensor) -> tuple[Tensor, Tensor]:
        return t, -torch.expm1(t.clamp(max=400)) * (self.a / self.b)

    def reach(self, z: Tensor) -> Tensor:
        return gamma_reach(self.a, z)

    def knees(self) -> Tensor:
        return -self.a.log() - self.a.new_tensor(KNEE)
