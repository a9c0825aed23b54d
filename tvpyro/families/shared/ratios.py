"""K(s) of tables, from Q and the excess y = P/Q - 1 of each class."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...core.blocks import Atoms
from ...core.numerics import FLOOR, UNIT, row_sum
from ...core.spectrum import SERIES_ROUNDING, Series, Spectrum

MODERATE = -0.9, 9.0  # within these, the relative rounding of y stays small in ln(1 + y)


@dataclass(frozen=True, eq=False)
class Ratios(Spectrum):
    """The sum of P^s Q^(1 - s) is the mean of (1 + y)^s under Q, and y has mean 0."""

    q: Tensor
    y: Tensor
    common: Tensor | None = None  # (rows, 2)

    @classmethod
    def moderate(cls, owner: Tensor, q: Tensor, y: Tensor, noise: Tensor | float) -> Ratios | None:
        """From y with small relative errors, unless some class is too far off for that to do."""
        ratios = cls(owner, noise, 0.0, q, y)
        least, most = ratios.extremes
        return ratios if MODERATE[0] <= least and most <= MODERATE[1] else None

    @classmethod
    def of(cls, atoms: Atoms) -> Ratios:
        mass, bias = atoms.mass, atoms.bias
        q, gap = mass * (1 - bias), 2 * mass * bias
        start = cls(atoms.owner, 2 * atoms.noise, 4 * atoms.precision, q, gap / q)
        # Classes that share next to nothing would spoil the series, and go to `precision` instead.
        light = mass * (1 - bias.abs()) < atoms.precision / atoms.width
        return start._set_apart(gap, light | (bias.abs() > 1 - 2.0**-50))

    def _set_apart(self, gap: Tensor, chosen: Tensor) -> Ratios:
        """Give the gap P - Q of the chosen classes to one side alone, and renormalise the rest."""
        q, y, common = self.q, self.y, self.common
        if chosen.any():
            apart = gap * chosen
            q, y = (q + apart.clamp(max=0)).clamp_(min=0), y.masked_fill(chosen, 0.0)
            alone = torch.stack([apart.clamp(min=0).sum(1), -apart.clamp(max=0).sum(1)], 1)
            logs = alone.clamp_(max=1).neg_().log1p_()
            common = logs if common is None else common + logs
        # Where the sides share nothing, `common` says so and any law will do for the rest.
        q = (q / row_sum(q)).nan_to_num_(1 / q.shape[1])
        y = centred(q, y.masked_fill(q == 0, 0.0))[0].clamp_(min=UNIT - 1)
        rounding = 16 * (q.shape[1] + 8) * UNIT
        noise = self.noise + 2**52 * FLOOR * q.shape[1]
        return replace(
            self, noise=noise, precision=self.precision + rounding, q=q, y=y, common=common
        )

    @property
    def width(self) -> int:
        return self.q.shape[1]

    @cached_property
    def extremes(self) -> tuple[float, float]:
        least, most = torch.stack([self.y.amin(), self.y.amax()]).tolist()  # aminmax would copy
        return least, most

    @cached_property
    def log_ratio(self) -> Tensor:
        return self.y.log1p()

    def size(self) -> Tensor:
        return self.log_ratio.abs().amax(1)

    def series(self, problems: int, order: int) -> Series:
        y = self.y
        term = (self.q * y).mul_(y)
        m2 = term.sum(1)
        term *= y
        if problems == 1:  # sums over all cells at once are faster than sums by row
            found = [m2.sum(), term.sum(), term.mul_(y).sum(), m2 @ m2, m2.max()]
            *sums, largest = torch.stack(found).tolist()
            least, most = self.extremes
            totals, maxima = (np.array(x)[:, None, None] for x in (sums, [most, -least, largest]))
        else:
            moments = [m2, term.sum(1), (term * y).sum(1), m2 * m2]
            totals, maxima = self.totals(problems, moments, [y.amax(1), -y.amin(1), m2])
        return PowerSums(totals, np.concatenate([maxima, [maxima[0] * 0 + self.width]]))

    def at(self, s: Tensor) -> tuple[Tensor, Tensor]:
        log, unit = self.log_ratio, (self.width + 8) * UNIT
        moved = (self.q * self.y.abs()).sum(1, keepdim=True) * s.abs()  # by an error in y
        if not s.is_complex():
            terms = (log[:, :, None] * s[:, None]).expm1_()
            value = (self.q[:, None] @ terms)[:, 0].log1p_()
            sizes = (self.q[:, None] @ terms.abs_())[:, 0] * (1 + s.abs() * self.size()[:, None])
            error = 128 * unit * (sizes + moved) / value.exp()
            return value, error / (1 - error).clamp_(min=0)
        weight, phase = (self.q * (log / 2).exp())[:, None], log[:, :, None] * s.imag[:, None]
        factor = torch.complex((weight @ phase.cos())[:, 0], (weight @ phase.sin_())[:, 0])
        error = unit * (2 + 128 * moved)
        if len(s) == 1:  # one logarithm serves all rows
            factor, error = factor.prod(0, keepdim=True), error.sum(0, keepdim=True)
        factor += 1e-300
        return factor.log(), (error.expm1_() / factor.abs()).log1p_()

    def log_common(self) -> Tensor | None:
        return None if self.common is None else self.common.T

    def shared_mass(self) -> tuple[Tensor, Tensor]:
        return self.q * (1 + self.y.clamp(max=0)), self.log_ratio.abs()

    def without_rare(self, cut: Tensor) -> Spectrum:
        rare = self.log_ratio.abs() >= cut
        return self._set_apart(self.q * self.y, rare) if rare.any() else self


def centred(q: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The excess once P is normalised, and P's total less 1 before."""
    drift = row_sum(q * y)
    y = (y - drift).div_((1 + drift).clamp_(min=UNIT))
    return y.sub_(row_sum(q * y)), drift  # what rounding left of a drift far larger than y


class PowerSums(Series):
    """The binomial series of (1 + y)^s, then of the logarithm, to the fourth order in y."""

    @property
    def size(self) -> np.ndarray:
        return np.maximum(np.log1p(self.maxima[0]), -np.log1p(-self.maxima[1]))

    def at(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        m2, m3, m4, squares = self.sums
        above, below, largest, width = self.maxima
        c2 = s * (s - 1) / 2
        c3 = c2 * (s - 2) / 3
        c4 = c3 * (s - 3) / 4
        value = c2 * (m2 - c2 * (squares / 2)) + c3 * m3 + c4 * m4
        # Lagrange's remainder of order j carries (1 + y)^(s - j), for some y of the row.
        growth = np.maximum((1 - below) ** (s.real - 5), (1 + above) ** (s.real - 2)).clip(1)
        second, reach = np.abs(c2) * growth, np.maximum(above, below) * growth
        third, fourth, row = np.abs(c3) * reach, np.abs(c4) * (m4 + 1e-290), second * largest
        cubic = second * row / (3 * np.maximum(1 - row, 0.0))
        error = fourth * np.abs(s - 4) * (reach / 5) + (squares + 1e-290) * second * (third + cubic)
        rounded = (second + third) * m2 + fourth + second * second * squares
        return value, error + (SERIES_ROUNDING + 64 * UNIT * width) * rounded

    def ceiling(self, t: np.ndarray) -> np.ndarray:
        """|F|^2 is a sum of cosines over two classes, and cos x <= 1 - x^2/2 + x^4/24."""
        m2, _, m4, squares = self.sums
        up, down, square = 1.001 + self.maxima[0], 0.999 * (1 - self.maxima[1]), t * t
        rise = (m4 + 3 * squares + 1e-290) * (up / (24 * down**4))
        return np.fmin(square * (square * rise - m2 * (down / (2 * up * up))), 0.0)
