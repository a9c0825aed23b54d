"""Pairs of Gammas or of Betas, on the log or logit scale, where their densities are log-concave.

Both have log-density a * T1(t) + b * T2(t), with the mode at ln(a/b). Measuring t from a mode
keeps every digit at large shapes, and differences of (a, b) give ln(P/Q) without cancellation.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, cast

import numpy as np
import torch
from torch import Tensor

from ...core.blocks import Continuous, hellinger_of, slices
from ...core.family import Family, Range
from ...core.normals import z_scores
from ...core.numerics import FLOOR, UNIT, exp_gap, log_ratio, row_sum
from ...core.site import Site
from ...core.spectrum import ExponentialFamily

QUADRATURE = 2.0**-34  # the relative error allowed for the integrals over cells
SUBTRACTION = 2.0**-44  # the absolute error of ln(P/Q), where it is a difference of log-densities
# Extra cell edges, counted from the point (the knee) where an exponential term in the log-density
# starts to die away. That is quicker than z-scores show.
KNEE = (-2, -1, 0, 1, 2, 3.5, 5.5, 8, 11, 15, 20, 27, 36)
SHAPE = Range(1e-6, 1e10, "between 1e-6 and 1e10")
ORDER = 8  # Gauss-Legendre nodes in each cell, which is short enough for its integrand to be smooth
_POINTS, _WEIGHTS = map(torch.from_numpy, np.polynomial.legendre.leggauss(ORDER))


class LogConcave(Family):
    """Gammas or Betas. Cells need quadrature, so -ln BC comes from K(s) where that is accurate."""

    def root_divergence(self, p: Site, q: Site) -> Tensor:
        spectrum = next(self.spectra(p, q, p.first) or iter(()))
        roots = cast(ExponentialFamily, spectrum).root_divergence()
        if not (trusted := roots.isfinite() & (roots > 1e-140) & (p.first < 1e7)).all():
            roots[~trusted] = super().root_divergence(p.take(~trusted), q.take(~trusted))
        return roots


@dataclass
class Member(ABC):
    """One distribution for each row, with t measured from its mode. Fields are columns."""

    SHAPES: ClassVar[int] = 1  # how many of (a, b) set its width
    a: Tensor
    b: Tensor

    @abstractmethod
    def statistics(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """T1 and T2, both 0 at the mode."""

    @abstractmethod
    def reach(self, z: Tensor) -> Tensor:
        """Points at which the log-density has fallen by z^2/2, or a little more."""

    @abstractmethod
    def knees(self) -> Tensor:
        """Extra cell edges: see KNEE."""

    def log_density(self, t: Tensor) -> Tensor:
        first, second = self.statistics(t)
        return self.a * first + self.b * second

    def edges(self, z: Tensor) -> Tensor:
        return _with_inner(self.reach(z), self.knees())

    def log_total(self, z: Tensor) -> Tensor:
        """ln of the integral of exp(log_density)."""
        t, weight = _quadrature(self.edges(z).sort(1).values)
        return row_sum(weight * self.log_density(t).exp()).log()

    def offset_from(self, other: Member) -> Tensor:
        """This mode, measured from the other's."""
        return log_ratio(self.a, other.a) - log_ratio(self.b, other.b)


def _quadrature(edges: Tensor) -> tuple[Tensor, Tensor]:
    """Points and weights, with ORDER consecutive columns for each cell."""
    half = edges.diff()[..., None] / 2
    points = edges[:, :-1, None] + half * (1 + _POINTS.to(edges))
    return points.flatten(1), (half * _WEIGHTS.to(edges)).flatten(1)


def _with_inner(edges: Tensor, more: Tensor) -> Tensor:
    """Add edges, without widening the range that each row covers."""
    ends = edges.amin(1, keepdim=True), edges.amax(1, keepdim=True)
    return torch.cat([edges, more.clamp(*ends)], 1)


def gamma_reach(shape: Tensor, z: Tensor) -> Tensor:
    """`Member.reach` for the logarithm of a Gamma variable."""
    w = z.abs() / shape.sqrt()
    return torch.where(z > 0, (w + w * w / 2).log1p(), -(w + w * w / 2))


@dataclass(frozen=True, eq=False)
class Smooth(Continuous):
    """Two members of one family, with t measured from P's mode."""

    IS_EXACT = False
    POINTS_PER_CELL = 4 * ORDER
    member: type[Member]
    depth: float  # tails beyond this fall in log-density are cut off, and counted in `noise`
    p: Tensor  # (a, b) for each row
    q: Tensor
    difference: Tensor  # p - q, from the original parameters

    @cached_property
    def sides(self) -> tuple[Member, Member]:
        return self.member(*self.p.split(1, 1)), self.member(*self.q.split(1, 1))

    @cached_property
    def offset(self) -> Tensor:
        return self.sides[1].offset_from(self.sides[0])

    @cached_property
    def levels(self) -> Tensor:
        """z-scores whose steps suit the quadrature, out to a fall in log-density of `depth`."""
        steps = math.ceil(math.sqrt(2 * self.depth) / 0.4)
        return (torch.arange(-steps, steps + 1, dtype=torch.float64, device="cpu") * 0.4).to(self.p)

    @cached_property
    def log_totals(self) -> tuple[Tensor, Tensor]:
        return self.sides[0].log_total(self.levels), self.sides[1].log_total(self.levels)

    def log_densities(self, t: Tensor) -> tuple[Tensor, Tensor]:
        (p, q), (p_total, q_total) = self.sides, self.log_totals
        return p.log_density(t) - p_total, q.log_density(t - self.offset) - q_total

    def rise(self, about: Member, t: Tensor) -> Tensor:
        """ln(P/Q) at t from the mode of `about`, less its value at that mode."""
        first, second = about.statistics(t)
        return self.difference[:, :1] * first + self.difference[:, 1:] * second

    def turn(self, about: Member) -> Tensor:
        """Where ln(P/Q) turns, measured from the mode of `about`; 0 if it is monotone."""
        da, db = self.difference.split(1, 1)
        point = da.abs().log() - db.abs().log() - (about.a.log() - about.b.log())
        return torch.where(da.sign() * db.sign() > 0, point, 0.0)

    def _edges(self, z: Tensor, *more: Tensor) -> Tensor:
        p, q = self.sides
        edges = torch.cat([p.edges(z), q.edges(z) + self.offset], 1)
        return torch.cat([_with_inner(edges, self.turn(p)), *more], 1).sort(1).values

    @cached_property
    def _calibration(self) -> tuple[Tensor, Tensor]:
        """Whether each row's two laws are close, and if so ln(P/Q) at P's mode, found from
        the fact that P - Q integrates to 0."""
        t, weight = _quadrature(self._edges(self.levels))
        log_p, log_q = self.log_densities(t)
        p, q = weight * log_p.exp(), weight * log_q.exp()
        at_mode = torch.sub(*self.log_densities(torch.zeros_like(self.offset)))
        excess = row_sum(exp_gap(p * (-at_mode).exp(), q, self.rise(self.sides[0], t)))
        # At small shapes a mode holds little mass, so close laws can be far apart there.
        near = (row_sum((p - q).abs()) < 0.1) & (at_mode.abs() < 1)
        return near, -(excess / row_sum(q)).log1p()

    def ratio(self, t: Tensor, logs: tuple[Tensor, Tensor] | None = None) -> Tensor:
        """ln(P/Q)."""
        near, at_mode = self._calibration
        close = self.rise(self.sides[0], t) + at_mode
        if near.all():
            return close
        return torch.where(near, close, torch.sub(*(logs or self.log_densities(t))))

    @cached_property
    def crossings(self) -> Tensor:
        """The two points, at most, where the densities are equal."""
        edges = self._edges(self.levels)
        above = self.ratio(edges) > 0
        changes = (above[:, 1:] != above[:, :-1]).double()
        last = changes.shape[1] - 1 - changes.flip(1).argmax(1)
        cell = torch.stack([changes.argmax(1), last], 1)
        side = above.gather(1, cell)
        low, high = edges.gather(1, cell), edges.gather(1, cell + 1)
        for _ in range(26):  # the distance is stationary at a crossing, so half the digits suffice
            middle = (low + high) / 2
            below = (self.ratio(middle) > 0) == side
            low, high = torch.where(below, middle, low), torch.where(below, high, middle)
        return (low + high) / 2

    def _nodes(self, edges: Tensor) -> tuple[Tensor, Tensor]:
        t, weight = _quadrature(edges)
        logs = self.log_densities(t)
        return weight * (logs[0].exp() + logs[1].exp()) / 2, (self.ratio(t, logs) / 2).tanh()

    def cells(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        edges = self._edges(torch.cat([self.levels, z_scores(count).to(self.p)]), self.crossings)
        weight, bias = (x.unflatten(1, (-1, ORDER)) for x in self._nodes(edges))
        mass = weight.sum(2)
        mean = ((weight * bias).sum(2) / mass).nan_to_num_(0.0).clamp_(-1, 1)
        return mass, mean, (self.ratio(edges) / 2).tanh()

    def _hellinger(self) -> Tensor:
        return hellinger_of(*self._nodes(self._edges(self.levels)), self.distance)


def blocks(
    member: type[Member], p: Tensor, q: Tensor, difference: Tensor, owner: Tensor, noise: Tensor
) -> Iterator[Smooth]:
    change = (difference.abs() / torch.maximum(p, q)).amax(1)
    differs = (change > 0) | (noise > 0)
    p, q, difference, owner, noise, change = (
        x[differs] for x in (p, q, difference, owner, noise, change)
    )
    for rows in slices(len(p), width=256):
        depth = min(44 - math.log(max(float(change[rows].min()), 1e-300)), 720.0)
        shapes = torch.maximum(p, q)[rows, : member.SHAPES]
        # Rounding t, or the offset between the modes, is magnified by the narrowness of a law.
        offsets = (p[rows].log() - q[rows].log()).abs().sum(1)
        magnified = float((shapes.amin(1).sqrt() * (1 + offsets)).max())
        precision = QUADRATURE + 1024 * UNIT * magnified
        lost = noise[rows] + 8 * math.exp(-depth) + 1000 * FLOOR
        lost += SUBTRACTION * (offsets > 1)
        yield Smooth(
            owner[rows], lost, precision, member, depth, p[rows], q[rows], difference[rows]
        )
