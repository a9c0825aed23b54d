"""Correlated Normals: one linear map turns both sides into products of scalar Normals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._site import Site, stack
from .normal import Normals
from .numerics import UNIT

NORMAL_KINDS = ("normal", "gaussian", "linked")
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


def moments(site: Site) -> Moments:
    """Of a flat "gaussian" site."""
    params, loc = site.params, site.params["loc"]
    root = params.get("root", loc.new_zeros(*loc.shape, 0))
    if "precision" in params:
        rest = torch.cholesky_inverse(torch.linalg.cholesky(params["precision"]))
    elif "covariance" in params:
        rest = params["covariance"].tril() + params["covariance"].tril(-1).mT
    else:
        rest = torch.diag_embed(params.get("diagonal", torch.zeros_like(loc)))
    return Moments(loc, root, rest, "precision" in params or "median" in params)


def as_vectors(site: Site) -> Site:
    """Independent Normals as a "gaussian" site along their last axis."""
    if site.kind != "normal":
        return site
    params = dict(site.params)
    params["root"] = torch.diag_embed(params.pop("scale"))
    mask = None if site.mask is None else site.mask[..., 0]
    return replace(site, kind="gaussian", shape=site.shape[:-1], params=params, mask=mask)


def joint(sites: Sequence[Site]) -> Moments:
    """Several sites as one vector. Those with the same link share the columns of its root."""
    locs, roots, rests, rounded = [], [], [], False
    for site in sites:
        flat = stack([site])
        loc = flat.params["loc"].flatten()
        if site.kind == "gaussian" and flat.size:
            part = moments(flat)
            root, rest = torch.block_diag(*part.root), torch.block_diag(*part.rest)
            rounded |= part.rounded
        else:
            root = flat.params["root"] if site.link else flat.params.get("scale", loc).diag()
            rest = flat.params.get("diagonal", torch.zeros_like(loc)).flatten().diag()
            rounded |= "median" in flat.params
        locs.append(loc)
        roots.append(root)
        rests.append(rest)
    sources = [site.link or index for index, site in enumerate(sites)]
    widths = {source: root.shape[1] for source, root in zip(sources, roots, strict=True)}
    ends = dict(zip(widths, torch.tensor(list(widths.values())).cumsum(0).tolist(), strict=True))
    total = sum(widths.values())
    padded = [
        torch.nn.functional.pad(root, (ends[source] - root.shape[1], total - ends[source]))
        for source, root in zip(sources, roots, strict=True)
    ]
    parts = torch.cat(locs), torch.cat(padded), torch.block_diag(*rests)
    return Moments(parts[0][None], parts[1][None], parts[2][None], rounded)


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
    axes[~near], scales, _ = torch.linalg.svd(q_inverse[~near] @ p_factor[~near])
    log_scale[~near] = scales.log()
    shift = (axes.mT @ q_inverse @ (p.loc - q.loc)[..., None])[..., 0]
    shift = shift * (-log_scale.clamp(min=0)).exp()

    # First-order bounds for backward-stable linear algebra; docs/families.md has the terms.
    unit = torch.maximum(p_unit, q_unit)
    step = (a - b).abs() / scale
    size = step @ ((a.abs() + b.abs()) / scale).mT + (p.rest - q.rest).abs() / scale / scale.mT
    size = size.sum((1, 2)) / dimension**0.5 + 2 * size.amax((1, 2))
    if (p.rounded or q.rounded) and not same_precision:
        size = size + dimension**0.5 + (p.loc.abs() / scale[..., 0]).sum(1)
    spread = (log_scale.amax(1) - log_scale.amin(1)).exp()
    whitening = (shift.abs() + log_scale.abs()).sum(1).clamp(max=99)
    noise = unit * (torch.where(near, size, dimension**0.5 * spread) + whitening)
    noise = ((noise + _underflow(q_inverse)) / dimension).repeat_interleave(dimension)
    return Normals.of(
        owner.repeat_interleave(dimension), shift.flatten(), -log_scale.flatten(), noise
    )


def _factor(x: Moments) -> tuple[Tensor, Tensor, Tensor]:
    """The Cholesky factor, its inverse, and the relative error of whitening with them."""
    factor, failed = torch.linalg.cholesky_ex(x.covariance)
    identity = torch.eye(factor.shape[1]).to(factor)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    unit = 16 * UNIT * len(identity) ** 0.5 * _condition(factor, inverse) + _underflow(inverse)
    # Rounding can make a singular covariance factorise, so success alone proves nothing.
    if (singular := (failed != 0) | ~(unit < MAX_ROUNDING)).any():
        raise ValueError(
            f"the covariance at index {singular.nonzero()[0].item()} is singular in float64. "
            "Add to its diagonal, or keep the other sites with as_product(x).select([...])."
        )
    return factor, inverse, unit


def _underflow(inverse: Tensor) -> Tensor:
    """What underflow in the entries of a covariance can amount to, once it is whitened."""
    return (inverse * 1e-160 * inverse.shape[1]).square().sum((1, 2))


def _condition(factor: Tensor, inverse: Tensor) -> Tensor:
    """A bound on the norm of the inverse correlation matrix."""
    scaled = (inverse * factor.norm(dim=2)[:, None]).abs()
    by_sums = scaled.sum(1).amax(1) * scaled.sum(2).amax(1)
    return torch.minimum(by_sums, scaled.square().sum((1, 2)))
