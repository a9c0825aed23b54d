"""Pairs of Normals, in closed form."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .blocks import Continuous, Source
from .numerics import FLOOR, UNIT, normal_gap, normal_tail
from .spectrum import within_domain

REACH = 40.0  # a standard Normal has no mass beyond this in float64
RELEVANT = 9.0  # z-scores beyond this hold under 1e-16 of a coordinate's distance
ROUNDING = 2.0**-36


@dataclass(frozen=True, eq=False)
class Normals(Continuous, Source):
    """Where the narrower Normal has z-score x, the wider has z-score ratio * x + shift.

    Then ln(narrow/wide) = peak + slope * x - curve * x^2 is concave. Fields are columns.
    """

    sign: Tensor  # +1 where P is the narrower, else -1
    shift: Tensor
    log_scale: Tensor  # -ln(ratio), which is never negative
    # For the principal axes of a correlated Normal, which are rounded together:
    strain: Tensor | None = None  # the relative error of the covariances, in any direction
    least: Tensor | None = None  # a lower bound on the whole vector's TV, in its first row

    @classmethod
    def of(
        cls,
        owner: Tensor,
        shift: Tensor,
        log_scale: Tensor,
        noise: Tensor | float = 0.0,
    ) -> Normals:
        """From shift = (P's mean - Q's)/(the larger scale) and log_scale = ln(Q's scale/P's)."""
        sign = torch.where(log_scale >= 0, 1.0, -1.0).to(shift)
        shift = (shift * sign).clamp(-1e150, 1e150)  # beyond which squares overflow
        floor = torch.full_like(shift, 100 * FLOOR) + noise
        return cls(owner, floor, ROUNDING, sign[:, None], shift[:, None], log_scale.abs()[:, None])

    def least_distance(self) -> Tensor:
        return super().least_distance() if self.least is None else self.least

    @property
    def overlap_error(self) -> Tensor:
        return self.noise + self.precision + (0.0 if self.strain is None else 2 * self.strain)

    @property
    def ratio(self) -> Tensor:
        return (-self.log_scale).exp().clamp(min=1e-140)

    @property
    def shrink(self) -> Tensor:
        """1 - ratio."""
        return -torch.expm1(-self.log_scale)

    @property
    def quadratic(self) -> tuple[Tensor, Tensor, Tensor]:
        """(peak, slope, curve)."""
        peak = self.log_scale + self.shift * self.shift / 2
        return peak, self.ratio * self.shift, self.shrink * (1 + self.ratio) / 2

    @property
    def reach(self) -> Tensor:
        """The largest |ln(narrow/wide)| within RELEVANT standard deviations of either mean."""
        peak, slope, curve = self.quadratic
        edge = (RELEVANT + self.shift.abs()) / self.ratio
        return peak + edge * (slope.abs() + curve * edge)

    def step(self, x: Tensor) -> Tensor:
        """The wider z-score less the narrower, which subtracting them would lose."""
        return self.shift - self.shrink * x

    def log_odds(self, x: Tensor) -> Tensor:
        """ln(narrow/wide)."""
        step = self.step(x)
        return self.log_scale + step * (x + step / 2)

    def favoured(self, odds: Tensor) -> tuple[Tensor, Tensor]:
        """The ends of the interval on which odds + ln(narrow/wide) > 0, cut off at REACH."""
        peak, slope, curve = self.quadratic
        scale = torch.maximum(torch.maximum(slope.abs(), curve), peak).clamp(min=1e-300)
        level, slope, curve = ((peak + odds) / scale).clamp(-1e9, 1e9), slope / scale, curve / scale
        discriminant = slope * slope + 4 * curve * level
        half = (slope + discriminant.sqrt().copysign(slope)) / 2  # the root that does not cancel
        one, other = half / curve, -level / half
        low, high = torch.minimum(one, other), torch.maximum(one, other)
        return low.nan_to_num(0.0).clamp(-REACH, REACH), high.nan_to_num(0.0).clamp(-REACH, REACH)

    def gap(self, low: Tensor, high: Tensor) -> Tensor:
        """The narrower's mass between two points, less the wider's."""
        return normal_gap(low, self.step(low)) - normal_gap(high, self.step(high))

    def _distance(self) -> Tensor:
        return self.gap(*self.favoured(torch.zeros_like(self.shift)))[:, 0].clamp(0, 1)

    def _hellinger(self) -> Tensor:
        # -ln BC = ln(cosh(log_scale))/2 + shift^2/(4 + 4 ratio^2); tiny ones must not be squared.
        tiny = torch.hypot(self.log_scale / 2, self.shift / math.sqrt(8))
        log_cosh = (2 * (self.log_scale / 2).sinh() ** 2).log1p()
        exponent = log_cosh / 2 + self.shift**2 / (4 + 4 * self.ratio**2)
        return torch.where(tiny < 1e-100, tiny, (-torch.expm1(-exponent)).sqrt())[:, 0]

    def cells(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        # Spreading sends part of each tail cell to bias -1, so those cells must be all but empty.
        far = self.shift.new_full((1,), 8.0)
        z = torch.cat([-far, z_scores(count).to(far), far]).sort().values
        edges = z.expand(len(self), -1)
        _, slope, curve = self.quadratic
        turn = (slope / (2 * curve)).nan_to_num(0.0).clamp(-REACH, REACH)
        if count < 8 or (self.shift.abs() + self.log_scale).max() > 0.25:
            crossings = self.favoured(torch.zeros_like(turn))
            wide = ((z - self.shift) / self.ratio).clamp(-REACH, REACH)
            edges = torch.cat([edges, wide, *crossings], 1).sort(1).values
        ends = torch.full_like(turn, REACH)
        edges = turn.clamp(torch.cat([-ends, edges], 1), torch.cat([edges, ends], 1))  # inserts it

        def per_cell(cumulative: Tensor, last: float = 0.0) -> Tensor:
            return cumulative.diff(prepend=ends * 0, append=ends * 0 + last)

        gap = per_cell(normal_gap(edges, self.step(edges)))
        narrow = per_cell(normal_tail(edges)) + per_cell((edges > 0).double(), 1.0)
        mass = (narrow + gap / 2).clamp_(min=0)
        bias = (gap / mass).nan_to_num_(0.0).mul_(-0.5).clamp_(-1, 1)
        outside = -torch.ones_like(turn)  # both tails belong to the wider in the end
        at_edges = torch.cat([outside, (self.log_odds(edges) / 2).tanh(), outside], 1)
        return mass, bias * self.sign, at_edges * self.sign

    def at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        is_p = self.sign > 0
        narrow, wide = torch.where(is_p, s, 1 - s), torch.where(is_p, 1 - s, s)  # their exponents
        part = wide * self.ratio**2
        precision = narrow + part  # of the tilted law, in x
        spread, log = self.shift**2 * (s * (1 - s) / precision), precision.log()
        condition = within_domain(precision, narrow.abs() + part.abs() * (1 + self.log_scale))
        size = condition * (1 + spread.abs()) + log.abs() + wide.abs() * self.log_scale
        return -wide * self.log_scale - (log + spread) / 2, 32 * UNIT * size


def z_scores(count: int) -> Tensor:
    """`count` points with a density like phi^(1/3), which loses least of a Normal's variance."""
    return (
        torch.special.ndtri((torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count)
        * 3**0.5
    )
