"""K(s) of two Binomials, or two NegativeBinomials, with the same total_count."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ...core.numerics import UNIT
from ...core.spectrum import ExponentialFamily, Terms, within_domain


@dataclass(frozen=True, eq=False)
class Trials(ExponentialFamily):
    """A(s) = power * ln(rest + share * exp(s * log)), where rest + share = 1.

    A Binomial's share is its chance. A NegativeBinomial's is minus its odds, as its power is minus
    its total_count.
    """

    power: Tensor
    share: Tensor
    rest: Tensor
    log: Tensor  # P's natural parameter less Q's

    def terms(self, order: int) -> Terms:
        product, log = self.share * self.rest, self.log
        k2 = self.power * product * log * log / 2
        k3, k4 = k2 * log * (self.rest - self.share) / 3, k2 * log * log * (1 - 6 * product) / 12
        return Terms([k2, k3, k4], k2, log.abs() * self.rest.clamp(min=1))

    def at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        (value, error), (end, end_error) = self._log(s), self._log(self.log.new_ones(1, 1))
        power = self.power[:, None]
        return power * (value - s * end), power.abs() * (error + s.abs() * end_error)

    def _log(self, s: Tensor) -> tuple[Tensor, Tensor]:
        step, rest = s * self.log[:, None], self.rest[:, None]
        moved = self.share[:, None] * step.exp()
        value = (rest + moved).log()
        condition = within_domain(rest + moved, rest + moved.abs() * (1 + step.abs()))
        return value, 64 * UNIT * (condition + value.abs())
