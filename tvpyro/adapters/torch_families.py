"""torch and Pyro distributions. A family is one short function, and wrappers recurse."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pyro.distributions as pd
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import distributions as td

from ..core import internals
from ..core.family import family_of
from ..core.site import Site, compact, copy64
from ..families.law import site_of
from ..laws.plans import is_library
from . import injectivity
from .bijections import Unreadable, followed_by
from .copying import plan_of
from .dispatch import adapt, read_site, scalar_site
from .torch_parameters import gaussian_matrix, probs_or_logits
from .widening import checked_law

Reader = Callable[[Any], Site]
LAW = {"log_prob", "sample", "rsample", "__call__"}  # overriding one can change the distribution


def family(cls: type) -> Callable[[Reader], Reader]:
    """Register a reader for `cls` and for those subclasses that keep its law."""

    def register(reader: Reader) -> Reader:
        @adapt.register(cls)
        def guarded(d: Any) -> Site:
            is_plain = _keeps_law(d.__class__, cls) and not vars(d).keys() & LAW
            return reader(d) if is_plain else _any_law(d)

        return reader

    return register


@functools.cache
def _keeps_law(subclass: Any, cls: type) -> bool:
    return not any(
        vars(ancestor).keys() & LAW
        for ancestor in subclass.__mro__[: subclass.__mro__.index(cls)]
        if not is_library(ancestor)
    )


@adapt.register(td.Distribution)
@adapt.register(pd.Distribution)
def _any_law(d: Any) -> Site:
    if not isinstance(d, td.Distribution):
        raise TypeError(
            f"{_name(d)} has no batch_shape or support. Subclass TorchDistribution, or add it with "
            "@tvpyro.as_product.register."
        )
    return site_of(checked_law(plan_of(d), _name(d)))


def _name(d: Any) -> str:
    return type(d).__name__


@family(td.Bernoulli)
def _bernoulli(d: td.Bernoulli) -> Site:
    return scalar_site("coin", _name(d), **probs_or_logits(d))


@family(td.Categorical)
def _categorical(d: td.Categorical) -> Site:
    params = {name: copy64(x) for name, x in probs_or_logits(d, binary=False).items()}
    return Site("table", _name(d), tuple(d.batch_shape), params)


@family(td.OneHotCategorical)
def _one_hot(d: td.OneHotCategorical | td.Multinomial) -> Site:
    site = replace(_categorical(internals.categorical_of(d)), family=_name(d))
    return site if site.is_one_hot else replace(site, family=f"{_name(d)} (OneHotCategorical)")


@family(td.Multinomial)
def _multinomial(d: td.Multinomial) -> Site:
    return _one_hot(d) if d.total_count == 1 else _any_law(d)


@family(td.Binomial)
def _binomial(d: td.Binomial) -> Site:
    if (compact(d.total_count) == 1).all():
        return scalar_site("coin", _name(d), **probs_or_logits(d))
    return scalar_site("binomial", _name(d), total_count=d.total_count, **probs_or_logits(d))


@family(td.Poisson)
def _poisson(d: td.Poisson) -> Site:
    return scalar_site("poisson", _name(d), rate=d.rate)


@family(td.NegativeBinomial)
def _negative_binomial(d: td.NegativeBinomial) -> Site:
    params = probs_or_logits(d)
    return scalar_site("negative_binomial", _name(d), total_count=d.total_count, **params)


@family(td.Geometric)
def _geometric(d: td.Geometric) -> Site:
    ((name, param),) = probs_or_logits(d).items()
    params = {"stop_probs": param} if name == "probs" else {"logits": -param}
    return scalar_site("negative_binomial", _name(d), total_count=1.0, **params)


@family(pd.GammaPoisson)
def _gamma_poisson(d: pd.GammaPoisson) -> Site:
    return scalar_site("negative_binomial", _name(d), total_count=d.concentration, rate=d.rate)


@family(pd.BetaBinomial)
def _beta_binomial(d: pd.BetaBinomial) -> Site:
    shapes = {"concentration1": d.concentration1, "concentration0": d.concentration0}
    return scalar_site("beta_binomial", _name(d), total_count=d.total_count, **shapes)


@family(td.Normal)
def _normal(d: td.Normal) -> Site:
    return scalar_site("normal", _name(d), loc=d.loc, scale=d.scale)


@family(td.Gamma)
def _gamma(d: td.Gamma) -> Site:
    return scalar_site("gamma", _name(d), concentration=d.concentration, rate=d.rate)


@family(td.Exponential)
def _exponential(d: td.Exponential) -> Site:
    return scalar_site("gamma", _name(d), concentration=1.0, rate=d.rate)


@family(td.HalfNormal)
def _half_normal(d: td.HalfNormal) -> Site:
    site = scalar_site("gamma", _name(d), concentration=0.5, deviation=d.scale)
    return replace(site, transform=("SquareRoot",))


@family(td.Beta)
def _beta(d: td.Beta) -> Site:
    shapes = {"concentration1": d.concentration1, "concentration0": d.concentration0}
    return scalar_site("beta", _name(d), **shapes)


@family(td.Dirichlet)
def _dirichlet(d: td.Dirichlet) -> Site:
    params = {"concentration": copy64(d.concentration)}
    return Site("dirichlet", _name(d), tuple(d.batch_shape), params)


@family(td.MultivariateNormal)
def _multivariate_normal(d: td.MultivariateNormal) -> Site:
    params = {name: copy64(x) for name, x in {"loc": d.loc, **gaussian_matrix(d)}.items()}
    return Site("gaussian", _name(d), tuple(d.batch_shape), params)


@family(td.LowRankMultivariateNormal)
def _low_rank_normal(d: td.LowRankMultivariateNormal) -> Site:
    root, diagonal = internals.low_rank_parts(d)
    params = {"loc": copy64(d.loc), "root": copy64(root), "diagonal": copy64(diagonal)}
    return Site("gaussian", _name(d), tuple(d.batch_shape), params)


@family(pd.Delta)
def _delta(d: pd.Delta) -> Site:
    return replace(scalar_site("point", _name(d), value=d.v), event_dims=len(d.event_shape))


@family(td.Independent)
def _independent(d: td.Independent) -> Site:
    site = read_site(d.base_dist)
    return replace(site, event_dims=site.event_dims + d.reinterpreted_batch_ndims)


@family(pd.MaskedDistribution)
def _masked(d: pd.MaskedDistribution) -> Site:
    return read_site(d.base_dist).masked(internals.mask_of(d))


@family(ExpandedDistribution)
def _expanded(d: ExpandedDistribution) -> Site:
    site = read_site(d.base_dist)
    return site.expand(tuple(d.batch_shape) + site.shape[len(site.batch_shape) :])


@family(td.TransformedDistribution)
def _transformed(d: td.TransformedDistribution) -> Site:
    has_own_density = type(d).log_prob is not td.TransformedDistribution.log_prob
    if has_own_density or _name(d).startswith("Relaxed") or (site := read_site(d.base_dist)).law:
        return _any_law(d)
    injectivity.check(d.transforms, d.base_dist.support)
    name = f"transformed {site.family}" if _name(d) == "TransformedDistribution" else _name(d)
    site = replace(site, family=name, event_dims=max(len(site.shape) - len(d.batch_shape), 0))
    try:
        return transformed(site, d.transforms)
    except Unreadable:
        return _any_law(d)


def transformed(site: Site, chain: list[td.Transform]) -> Site:
    mixes = td.ComposeTransform(chain).domain.event_dim > (family_of(site).is_vector)
    if mixes and site.mask is not None and not torch.all(site.mask == site.mask[..., :1]):
        raise TypeError("its transform mixes masked and unmasked entries. Mask the result instead.")
    return followed_by(site, chain)
