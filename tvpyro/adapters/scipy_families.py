"""scipy's distributions: frozen, new-style, and `rv_discrete(values=...)`."""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor
from torch import distributions as td
from torch.distributions import AffineTransform, ExpTransform, PowerTransform

from ..core.errors import check_cells
from ..core.joint import COUNT, seeded
from ..core.site import Site, copy64
from ..families.law import site_of
from ..laws.law import Law
from ..laws.measures import NoDensityError
from ..laws.plans import Call, Plan, unchecked
from . import scipy_plans
from .bijections import followed_by
from .copying import plan_of
from .dispatch import adapt, scalar_site

EXP, RECIPROCAL = [ExpTransform()], [PowerTransform(torch.tensor(-1.0, device="cpu"))]

# Each takes scipy's shape parameters, and gives a kind and its parameters.
COUNTS: dict[str, Callable[..., tuple[str, dict[str, Any]]]] = {
    "bernoulli": lambda p: ("binomial", {"total_count": 1.0, "probs": p}),
    "binom": lambda n, p: ("binomial", {"total_count": n, "probs": p}),
    "poisson": lambda mu: ("poisson", {"rate": mu}),
    "geom": lambda p: ("negative_binomial", {"total_count": 1.0, "stop_probs": p}),
    "nbinom": lambda n, p: ("negative_binomial", {"total_count": n, "stop_probs": p}),
    "betabinom": lambda n, a, b: (
        "beta_binomial",
        {"total_count": n, "concentration1": a, "concentration0": b},
    ),
}
# Each also takes scipy's scale, and also gives the bijection that follows.
CONTINUOUS: dict[str, Callable[..., tuple[str, dict[str, Any], Any]]] = {
    "lognorm": lambda s, scale: ("normal", {"loc": scale.log(), "scale": s, "median": scale}, EXP),
    "gamma": lambda a, scale: ("gamma", {"concentration": a, "scale": scale}, ()),
    "expon": lambda scale: ("gamma", {"concentration": 1.0, "scale": scale}, ()),
    "chi2": lambda df, scale: ("gamma", {"concentration": df / 2, "scale": 2 * scale}, ()),
    "invgamma": lambda a, scale: ("gamma", {"concentration": a, "rate": scale}, RECIPROCAL),
    "halfnorm": lambda scale: (
        "gamma",
        {"concentration": 0.5, "deviation": scale},
        (),
    ),
}


def _tensor(x: Any) -> Tensor:
    if isinstance(x, Tensor):
        return copy64(x)
    check_cells(np.size(x))
    return torch.from_numpy(np.array(x, dtype=np.float64))


@adapt.register(stats.distributions.rv_frozen)
def _frozen(d: Any) -> Site:
    shapes, loc, scale = d.dist._parse_args(*d.args, **d.kwds)
    shapes, loc, scale = [_tensor(x) for x in shapes], _tensor(loc), _tensor(scale)
    if hasattr(d.dist, "xk"):
        return _listed(d.dist, loc)
    name = d.dist.name
    family = f"scipy {name}"
    if not scipy_plans.is_as_shipped(d.dist):
        name = ""
    if isinstance(d.dist, stats.rv_discrete) and (loc != loc.round()).any():
        return _shifted_count(d, loc)
    if name in COUNTS:
        kind, params = COUNTS[name](*shapes)
        shift = loc + (name == "geom")  # scipy counts the trials, torch the failures
        if not shift.any() and (name == "bernoulli" or name == "binom" and shapes[0].eq(1).all()):
            shape = np.broadcast_shapes(loc.shape, *(x.shape for x in shapes))
            return scalar_site("coin", family, probs=params["probs"].expand(shape))
        site = scalar_site(kind, family, **params, shift=shift)
        kept = {key: x for key, x in site.params.items() if key != "shift" or shift.any()}
        return replace(site, params=kept)
    if name == "norm":
        return scalar_site("normal", family, loc=loc, scale=scale)
    if name == "beta":
        site = scalar_site("beta", family, concentration1=shapes[0], concentration0=shapes[1])
        return _moved(site, loc, scale)
    if name in CONTINUOUS:
        kind, params, transform = CONTINUOUS[name](*shapes, scale)
        site = scalar_site(kind, family, **params)
        site = replace(site, transform=("SquareRoot",)) if name == "halfnorm" else site
        site = followed_by(site, transform)
        return _moved(site, loc, _tensor(1.0))
    return _copied(d, scipy_plans.univariate(d), family)


def _shifted_count(d: Any, loc: Tensor) -> Site:
    """scipy subtracts a fractional `loc` from its own draw, and misses the whole number."""
    whole = copy.copy(d)
    whole.args, whole.kwds = d.args[: d.dist.numargs], d.kwds | {"loc": np.zeros(loc.shape)}
    if (site := _frozen(whole)).law is None:
        return _moved(site, loc, _tensor(1.0))
    step = Call(AffineTransform, [loc, 1.0])
    return site_of(Law(Call(td.TransformedDistribution, [site.law.plan, [step]]), site.family))


def _copied(d: Any, plan: Plan, name: str) -> Site:
    """The copy is built from arguments, and `d` may hold more than those."""
    law, is_alike = Law(plan, name), True
    with suppress(Exception), seeded(0), unchecked():
        x, found = law.example.numpy(), law.score(law.example[None])
        own = _tensor(d.logpmf(x) if law.measure == COUNT else d.logpdf(x)).reshape(found.low.shape)
        gap = torch.maximum(found.low - own, own - found.high)
        is_alike = not (own.isfinite() & (gap > 1e-6 * (1 + own.abs()))).any()
    has_own_density = type(getattr(d, "dist", None)) is type(stats.levy_stable)  # a better one
    if not (is_alike or has_own_density):
        raise NoDensityError(
            f"{name} scores otherwise than one that is made from the same arguments, as when an "
            "attribute is set afterwards. Build a new one."
        )
    return site_of(law)


def _moved(site: Site, loc: Tensor, scale: Tensor) -> Site:
    if not (loc.isfinite().all() and scale.isfinite().all() and (scale > 0).all()):
        raise ValueError(f"{site.family} needs a finite loc and a positive, finite scale.")
    site = site.expand(np.broadcast_shapes(site.shape, loc.shape, scale.shape))
    return followed_by(site, [AffineTransform(loc, scale)])


@adapt.register(stats.rv_discrete)
@adapt.register(stats.rv_continuous)
def _unfrozen(d: Any) -> Site:
    if isinstance(d, stats.rv_histogram):
        return _frozen(d())
    if not hasattr(d, "xk"):
        raise TypeError(f"scipy {d.name} has no parameters yet. Freeze it: {d.name}(...).")
    return _listed(d, _tensor(0.0))


def _listed(d: Any, loc: Tensor) -> Site:
    values = _tensor(d.xk) + loc.reshape(-1)[0]
    if loc.dim() or not values.isfinite().all() or (values.diff() <= 0).any():
        raise ValueError("rv_discrete needs one loc, and values that are distinct finite floats.")
    params = {"probs": _tensor(d.pk)}
    return Site("table", "scipy rv_discrete", (), params, values=tuple(values.tolist()))


@adapt.register(type(stats.dirichlet([1.0, 1.0])))
def _dirichlet(d: Any) -> Site:
    return Site("dirichlet", "scipy dirichlet", (), {"concentration": _tensor(d.alpha)})


@adapt.register(type(stats.multivariate_normal()))
def _multivariate_normal(d: Any) -> Site:
    params = {"loc": _tensor(d.mean), "covariance": _tensor(d.cov)}
    return Site("gaussian", "scipy multivariate_normal", (), params)


@adapt.register(type(stats.dirichlet([1.0, 1.0])).__base__)  # type: ignore[arg-type]
def _multivariate(d: Any) -> Site:
    name = type(d).__name__.removesuffix("_frozen")
    return _copied(d, scipy_plans.multivariate(d), f"scipy {name}")


@adapt.register(stats.gaussian_kde)
def _kernel_density(d: Any) -> Site:
    centres, covariance = _tensor(d.dataset).T, _tensor(d.covariance)
    kernels: td.Distribution = td.MultivariateNormal(centres, covariance)
    if d.d == 1:
        kernels = td.Normal(centres[:, 0], covariance[0, 0].sqrt())
    mixture = td.MixtureSameFamily(td.Categorical(logits=_tensor(d.weights).log()), kernels)
    return _copied(d, plan_of(mixture), "scipy gaussian_kde")


def _new_style(d: Any) -> Site:
    name = f"scipy {type(d).__name__}"
    if type(d) in (stats.Normal, type(stats.Normal())):
        return scalar_site("normal", name, loc=_tensor(d.mu), scale=_tensor(d.sigma))
    return _copied(d, scipy_plans.new_style(d), name)


if hasattr(stats, "Mixture"):  # from scipy 1.15; they all share its base class
    adapt.register(stats.Mixture.__base__, _new_style)
