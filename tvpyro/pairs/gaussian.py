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


class Moments(NamedTuple):
    """A batch of means, and covariances kept as root @ root.T + rest, unrounded."""

    loc: Tensor
    root: Tensor
    rest: Tensor
    rounded: bool  # whether `rest` came from inverting a precision matrix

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
    return Moments(loc, root, rest, "precision" in params)


def as_vectors(site: Site) -> Site:
    """Independent Normals as a "gaussian" site along their last axis."""
    if site.kind != "normal":
        return site
    params = {"loc": site.params["loc"], "root": torch.diag_embed(site.params["scale"])}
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
    (p_factor, _), (q_factor, q_inverse) = p_side, q_side = _factor(p), _factor(q)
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
    unit = 16 * UNIT * dimension**0.5 * torch.maximum(_condition(*p_side), _condition(*q_side))
    step = (a - b).abs() / scale
    size = step @ ((a.abs() + b.abs()) / scale).mT + (p.rest - q.rest).abs() / scale / scale.mT
    size = size.sum((1, 2)) / dimension**0.5 + 2 * size.amax((1, 2))
    if (p.rounded or q.rounded) and not same_precision:
        size = size + dimension**0.5
    spread = (log_scale.amax(1) - log_scale.amin(1)).exp()
    whitening = (shift.abs() + log_scale.abs()).sum(1).clamp(max=99)
    noise = unit * (torch.where(near, size, dimension**0.5 * spread) + whitening)
    noise = (noise / dimension).repeat_interleave(dimension)
    return Normals.of(
        owner.repeat_interleave(dimension), shift.flatten(), -log_scale.flatten(), noise
    )


def _factor(x: Moments) -> tuple[Tensor, Tensor]:
    """The Cholesky factor and its inverse."""
    factor, failed = torch.linalg.cholesky_ex(x.covariance)
    if failed.any() or not factor.isfinite().all():
        raise ValueError(
            f"the covariance at index {failed.argmax().item()} is singular in float64. "
            "Add to its diagonal, or leave the site out with sites=[...]."
        )
    identity = torch.eye(factor.shape[1]).to(factor)
    return factor, torch.linalg.solve_triangular(factor, identity, upper=False)


def _condition(factor: Tensor, inverse: Tensor) -> Tensor:
    """A bound on the norm of the inverse correlation matrix."""
    scaled = (inverse * factor.norm(dim=2)[:, None]).abs()
    by_sums = scaled.sum(1).amax(1) * scaled.sum(2).amax(1)
    return torch.minimum(by_sums, scaled.square().sum((1, 2)))
