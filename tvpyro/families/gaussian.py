"""Correlated Normals, each along the last axis of a site."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch import distributions as td

from ..core.blocks import Block
from ..core.errors import LimitError, check_cells
from ..core.family import FINITE, POSITIVE
from ..core.site import Site, stack
from ..laws.plans import Call, Plan
from .normal import Normal
from .shared.whitening import Moments, diagonalise

MAX_DIMENSION = 2000


class Gaussian(Normal):
    kind = "gaussian"
    form = "loc (covariance|precision|root( diagonal)?)"
    ranges = {"diagonal": POSITIVE} | dict.fromkeys(
        ["loc", "root", "covariance", "precision"], FINITE
    )
    is_vector = True
    is_independent = False
    rank = 1

    def fits(self, axes: Mapping[str, tuple[int, ...]]) -> bool:
        row = axes["loc"]
        wanted = dict.fromkeys(axes, row)
        for name in axes.keys() & {"covariance", "precision", "root"}:
            is_square = self.is_vector and "diagonal" not in axes
            wanted[name] = row + (row if is_square else axes[name][-1:] or (1,))
        return axes == wanted and len(row) == self.is_vector

    def check_size(self, site: Site, label: str) -> None:
        check_dimension(site.first.shape[-1], label)

    def faults(self, site: Site) -> Iterator[tuple[Tensor, str]]:
        params = site.params
        if (matrix := params.get("covariance", params.get("precision"))) is not None:
            singular = torch.linalg.cholesky_ex(matrix).info != 0
        elif "diagonal" in params:
            singular = (params["diagonal"] <= 0).any(-1)
        else:
            singular = (params["root"].diagonal(dim1=-2, dim2=-1) == 0).any(-1)
        if singular.any():
            yield singular, "the covariance is singular or indefinite; add to its diagonal"

    def plan(self, site: Site) -> Plan:
        loc, root = site.first, site.params.get("root")
        if root is None:
            name, matrix = list(site.params.items())[1]
            return Call(td.MultivariateNormal, kwargs={"loc": loc, f"{name}_matrix": matrix})
        if self.is_linked:  # the piece is one vector
            loc, root = loc.flatten(), root.reshape(site.size, -1)
        if "diagonal" in site.params:
            parts = {"cov_factor": root, "cov_diag": site.params["diagonal"].reshape(loc.shape)}
            return Call(td.LowRankMultivariateNormal, kwargs={"loc": loc, **parts})
        if self.is_linked or root.triu(1).any():  # a triangular root, as well conditioned
            root = torch.linalg.qr(root.mT, mode="r").R.mT
        root = root * root.diagonal(dim1=-2, dim2=-1).sign()[..., None, :]
        return Call(td.MultivariateNormal, kwargs={"loc": loc, "scale_tril": root})

    def marginal(self, site: Site) -> Site:
        if "root" in site.params:
            variance = site.params["root"].square().sum(-1) + site.params.get("diagonal", 0.0)
        else:
            variance = site.in_place(moments(stack([site])).rest.diagonal(dim1=1, dim2=2))
        return site.by_coordinate("normal", loc=site.first, scale=variance.sqrt())

    def permuted(self, site: Site, axis: int, order: Tensor) -> Site:
        """A root's rows move, and both the rows and the columns of a symmetric matrix."""
        square = site.params.keys() & {"covariance", "precision"} if axis == len(site.shape) else ()
        whole = {k: site.params[k].tril() + site.params[k].tril(-1).mT for k in square}
        columns = {name: x[..., order] for name, x in whole.items()}
        return super().permuted(replace(site, params=site.params | columns), axis, order)

    def stackable(self, p: Site, q: Site) -> tuple[Site, Site]:
        check_cells(p.first.numel() * p.first.shape[-1])
        return _as_vectors(p), _as_vectors(q)

    def blocks(self, p: Site, q: Site, owner: Tensor) -> Iterator[Block]:
        same = all("precision" in site.params for site in (p, q))
        same = same and torch.equal(p.params["precision"], q.params["precision"])
        yield diagonalise(moments(p), moments(q), owner, same)

    def spectra(self, p: Site, q: Site, owner: Tensor) -> None:  # type: ignore[override]
        return None


def check_dimension(dimension: int, label: str) -> None:
    if dimension > MAX_DIMENSION:
        raise LimitError(
            f"{label}: a correlated Normal in {dimension:,} dimensions exceeds the limit of "
            f"{MAX_DIMENSION:,}. Compare fewer of its dimensions, or read some sites of "
            "a guide with snapshot(guide, sites=[...])."
        )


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


def _as_vectors(site: Site) -> Site:
    """Independent Normals as a "gaussian" site along their last axis."""
    if site.kind != "normal":
        return site
    params = dict(site.params)
    params["root"] = torch.diag_embed(params.pop("scale"))
    mask = None if site.mask is None else site.mask[..., 0]
    return replace(site, kind="gaussian", shape=site.shape[:-1], params=params, mask=mask)
