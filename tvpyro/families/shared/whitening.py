"""Two correlated Normals: one linear map turns both sides into products of scalar Normals."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.errors import LimitError
from ...core.normals import Normals
from ...core.numerics import BEYOND_FLOAT64, UNIT

MAX_ROUNDING = 1 / 16  # relative, in the narrowest direction; first-order bounds fail beyond it


class Moments(NamedTuple):
    """A batch of means, and covariances kept as root @ root.T + rest, unrounded."""

    loc: Tensor
    root: Tensor
    rest: Tensor
    rounded: bool  # whether `rest` is the inverse of a precision, or `loc` the log of a median

    @property
    def covariance(self) -> Tensor:
        return self.root @ self.root.mT + self.rest


def diagonalise(p: Moments, q: Moments, owner: Tensor, same_precision: bool = False) -> Normals:
    """Whiten by Q's covariance, then rotate onto the principal axes of P's."""
    dimension = p.loc.shape[1]
    (p_factor, _, p_unit), (q_factor, q_inverse, q_unit) = _factor(p), _factor(q)
    scale = q_factor.norm(dim=2, keepdim=True)

    # Near pairs: the change of covariance, from changes of the parameters, keeps its digits.
    width = max(p.root.shape[2], q.root.shape[2])
    a, b = (torch.nn.functional.pad(x.root, (0, width - x.root.shape[2])) for x in (p, q))
    change = (a - b) @ a.mT + b @ (a - b).mT + (p.rest - q.rest)
    whitened = q_inverse @ change @ q_inverse.mT
    near = whitened.flatten(1).norm(dim=1) < 0.5
    log_scale, axes = torch.empty_like(p.loc), torch.empty_like(whitened)
    growth, axes[near] = torch.linalg.eigh(whitened[near])
    log_scale[near] = growth.log1p() / 2
    # Far pairs: singular values keep the small scales, which that change would lose.
    if not (quotient := q_inverse[~near] @ p_factor[~near]).isfinite().all():
        raise LimitError(BEYOND_FLOAT64)
    axes[~near], scales, _ = torch.linalg.svd(quotient)
    log_scale[~near] = scales.log()
    shift = _shift(axes.mT @ q_inverse * (-log_scale.clamp(min=0)).exp()[..., None], p, q)

    # First-order bounds for backward-stable linear algebra; docs/proofs/families.md has the terms.
    unit = torch.maximum(p_unit, q_unit)
    step = (a - b).abs() / scale
    size = step @ ((a.abs() + b.abs()) / scale).mT + (p.rest - q.rest).abs() / scale / scale.mT
    size = size.sum((1, 2)) / dimension**0.5 + 2 * size.amax((1, 2))
    if (p.rounded or q.rounded) and not same_precision:
        size = size + dimension**0.5 + (p.loc.abs() / scale[..., 0]).sum(1)
    spread = (log_scale.amax(1) - log_scale.amin(1)).exp()
    strain = unit + 16 * UNIT * (dimension * _condition(q_factor, q_inverse)) ** 0.5 * spread
    whitening = (shift.abs() + log_scale.abs()).sum(1).clamp(max=99)
    noise = torch.where(near, unit * size, dimension**0.5 * strain) + unit * whitening
    strain = torch.where(strain < 0.25, strain, math.inf)  # first-order bounds need it small
    least = torch.zeros_like(shift)
    least[:, 0] = _least_distance(p, q, p_factor, q_factor, unit)
    noise = ((noise + _underflow(q_inverse)) / dimension).repeat_interleave(dimension)
    log_scale = log_scale.clamp(min=-1500)  # a singular value may round to 0
    block = Normals.of(
        owner.repeat_interleave(dimension), shift.flatten(), -log_scale.flatten(), noise
    )
    return replace(block, strain=strain.repeat_interleave(dimension), least=least.flatten())


def _shift(matrix: Tensor, p: Moments, q: Moments) -> Tensor:
    """matrix @ (p.loc - q.loc), in larger units where that would overflow into nan."""

    def in_units(size: float) -> Tensor:
        return (matrix @ (p.loc / size - q.loc / size)[..., None])[..., 0] * size

    plain = in_units(1.0)
    return torch.where(plain.isfinite(), plain, in_units(2.0**600))


def _least_distance(
    p: Moments, q: Moments, p_factor: Tensor, q_factor: Tensor, unit: Tensor
) -> Tensor:
    """1 - BC, rounded down. Determinants keep their digits where principal axes lose them."""
    mean = p.covariance / 2 + q.covariance / 2
    factor, inverse, own_unit = _factor(Moments(p.loc, p.root[..., :0], mean, False), strict=False)
    unit = unit + own_unit
    p_log, q_log, log = (x.diagonal(dim1=1, dim2=2).log() for x in (p_factor, q_factor, factor))
    shift = _shift(inverse, p, q).clamp(-1e100, 1e100).norm(dim=1)
    if p.rounded or q.rounded:
        shift -= (inverse.abs() @ (4 * UNIT * (p.loc.abs() + q.loc.abs()))[..., None]).sum((1, 2))
    exponent = (log - (p_log + q_log) / 2).sum(1) + shift.clamp(min=0) ** 2 / 8
    exponent = exponent * (1 - 2 * unit) - (2 * unit + 2.0**-40) * mean.shape[1]
    return torch.where((unit < 0.25) & (exponent > 0), -torch.expm1(-exponent), 0.0)


def _factor(x: Moments, strict: bool = True) -> tuple[Tensor, Tensor, Tensor]:
    """The Cholesky factor, its inverse, and the relative error of whitening with them."""
    factor, failed = torch.linalg.cholesky_ex(x.covariance)
    identity = torch.eye(factor.shape[1], dtype=factor.dtype, device=factor.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    unit = 16 * UNIT * len(identity) ** 0.5 * _condition(factor, inverse) + _underflow(inverse)
    # Rounding can make a singular covariance factorise, so success alone proves nothing.
    unit = torch.where(failed == 0, unit, math.inf)
    if strict and (singular := ~(unit < MAX_ROUNDING)).any():
        variances = x.covariance[singular].diagonal(dim1=1, dim2=2)
        if not ((variances > 1e-300) & variances.isfinite()).all():
            raise LimitError(BEYOND_FLOAT64)
        raise ValueError(
            f"the covariance at index {singular.nonzero()[0].item()} is singular in float64. "
            "Add to its diagonal, or keep any other sites with as_product(x).select([...])."
        )
    if x.rounded:  # a precision can be worse conditioned than its inverse; this trace bounds both
        trace = (inverse * factor.norm(dim=2)[:, None]).square().sum((1, 2))
        unit = unit + (8 + len(identity) ** 0.5) * UNIT * trace
    return factor, inverse, unit


def _underflow(inverse: Tensor) -> Tensor:
    """What underflow in the entries of a covariance can amount to, once it is whitened."""
    return (inverse * 1e-160 * inverse.shape[1]).square().sum((1, 2))


def _condition(factor: Tensor, inverse: Tensor) -> Tensor:
    """A bound on the norm of the inverse correlation matrix."""
    scaled = (inverse * factor.norm(dim=2)[:, None]).abs()
    by_sums = scaled.sum(1).amax(1) * scaled.sum(2).amax(1)
    return torch.minimum(by_sums, scaled.square().sum((1, 2)))
