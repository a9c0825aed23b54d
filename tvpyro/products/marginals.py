"""The law of each coordinate of a site on its own."""

from __future__ import annotations

import torch
from torch import Tensor

from ..core.site import Site, stack
from ..families import gaussian
from ..families.shared import counts, tables

DEPENDENT_KINDS = ("dirichlet", "gaussian", "linked")


def marginal(site: Site) -> Site:
    """A site of the same value shape, whose coordinates are independent copies of this one's."""
    if site.kind not in DEPENDENT_KINDS:
        return site
    if site.kind == "dirichlet" and site.first.shape[-1] == 1:
        kind, params = "point", {"value": torch.ones_like(site.first)}
    elif site.kind == "dirichlet":
        x = site.first
        before, after = (
            torch.nn.functional.pad(y.cumsum(-1), (1, 0))[..., :-1] for y in (x, x.flip(-1))
        )
        rest = before + after.flip(-1)
        kind, params = "beta", {"concentration1": x, "concentration0": rest}
    else:
        kind, params = "normal", {"loc": site.first, "scale": _variance(site).sqrt()}
    return Site(
        kind, site.family, site.value_shape, params, 0, site.value_mask, None, site.transform
    )


def _variance(site: Site) -> Tensor:
    if "root" in site.params:
        return site.params["root"].square().sum(-1) + site.params.get("diagonal", 0.0)
    covariance = gaussian.moments(stack([site])).rest
    return _in_place_of(site, covariance.diagonal(dim1=1, dim2=2))


def _in_place_of(site: Site, rows: Tensor) -> Tensor:
    """Undo `site.rows`, with nan for masked rows."""
    if site.mask is None:
        return rows.reshape(site.shape + rows.shape[1:]).clone()
    full = rows.new_full(site.shape + rows.shape[1:], torch.nan)
    full[site.mask] = rows
    return full


def probabilities(site: Site) -> Tensor | None:
    """The unmasked rows as a table, if the site has finitely many values."""
    flat = stack([site])
    if site.kind == "table" and "probs" in site.params:
        return flat.first / flat.first.sum(1, keepdim=True)
    if site.kind == "coin" and "probs" in site.params:
        return torch.stack([1 - flat.first, flat.first], 1)
    if site.kind in tables.FINITE_KINDS:
        return tables.law(flat).probs
    return counts.probabilities(flat) if site.kind in ("binomial", "beta_binomial") else None


def describe(site: Site) -> Tensor | dict[str, Tensor]:
    if (table := probabilities(site)) is not None:
        return _in_place_of(site, table)
    site = marginal(site)
    return {name: _in_place_of(site, site.rows(x)) for name, x in site.params.items()}
