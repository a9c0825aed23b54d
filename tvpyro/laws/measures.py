"""What a distribution's log_prob is a density against, or why it is none."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import pyro.distributions as pd
from pyro.distributions import constraints
from torch import distributions as td

from ..core.joint import COUNT, DENSITY, POINT

WITH_ZEROS = "a density with an atom at 0"
SURFACES = {
    type(constraints.simplex): "a density on the simplex",
    type(constraints.sphere): "a density on the sphere",
    type(constraints.corr_cholesky): "a density of Cholesky factors of correlations",
    type(constraints.corr_matrix): "a density of correlation matrices",
    type(constraints.lower_cholesky): "a density of triangular matrices",
    type(constraints.lower_triangular): "a density of triangular matrices",
    type(constraints.softplus_lower_cholesky): "a density of triangular matrices",
    type(constraints.unit_lower_cholesky): "a density of triangular matrices with a unit diagonal",
    type(constraints.positive_definite): "a density of symmetric matrices",
    type(constraints.positive_semidefinite): "a density of symmetric matrices",
    type(constraints.symmetric): "a density of symmetric matrices",
}
LESS_VAGUE = (
    "Use a less vague prior, such as HalfNormal or LogNormal, or fix its site with "
    "freeze(fn, given={...}). If a parameter itself is that extreme, use other units on both sides."
)
RESEEDS = (
    "{} sets a seed in its own sample method, so its draws repeat and are not independent. Take "
    "the seed out of it, and pass seed= to tvpyro for a repeatable result."
)
_ROUNDED = "draws rounded values, but scores them as unrounded. Compare the {} that it relaxes"
# Those whose draws and log_prob are known to describe different things.
FLAWED = {
    pd.ImproperUniform: "is improper, so it has no draws. Use a wide Uniform or Normal",
    pd.Unit: "is a factor, and no distribution. Compare the sites that it weights",
    pd.RelaxedBernoulliStraightThrough: _ROUNDED.format("Bernoulli"),
    pd.RelaxedOneHotCategoricalStraightThrough: _ROUNDED.format("OneHotCategorical"),
    pd.TruncatedPolyaGamma: "draws from an Exponential in place of its own density. Use a Gamma",
    pd.SineBivariateVonMises: "has a sampler that does not follow its density. Use VonMises",
    pd.SpanningTree: "is drawn by a Markov chain, so its draws are not exact. Enumerate its trees",
    pd.MaskedDistribution: "scores masked entries as 0. Apply the mask last, outside the others",
}


class NoDensityError(TypeError, ValueError):
    """The input cannot be drawn from and scored."""


def measure(d: Any) -> str:
    name = type(d).__name__
    for cls, flaw in FLAWED.items():
        if isinstance(d, cls):
            raise NoDensityError(f"{name} {flaw}.")
    if isinstance(d, pd.CoalescentTimes) and (d.rate != 1).any():
        raise NoDensityError(f"{name} ignores its rate when it draws. Rescale time to rate=1.")
    if isinstance(d, pd.Delta):
        return POINT
    if isinstance(d, pd.Empirical | pd.OneOneMatching | pd.OneTwoMatching):
        return COUNT
    if isinstance(d, pd.ZeroInflatedDistribution):
        return COUNT if measure(d.base_dist) == COUNT else WITH_ZEROS
    if is_transformed(d):
        return measure_after(measure(d.base_dist), d.transforms)
    if found := sorted({measure(part) for part in _parts(d)}):
        if len(found) > 1:
            raise NoDensityError(f"{name} mixes {' with '.join(found)}. Make each a site.")
        return found[0]
    where = support(d)
    return COUNT if where.is_discrete else _of_continuous(where)


def _parts(d: Any) -> list[Any]:
    if isinstance(d, td.MixtureSameFamily):
        return [d.component_distribution]
    if isinstance(d, pd.MaskedMixture):
        return [d.component0, d.component1]
    if isinstance(d, pd.DiscreteHMM):
        return [d.observation_dist]
    wrappers = td.Independent, pd.ExpandedDistribution, pd.FoldedDistribution
    return [d.base_dist] if isinstance(d, wrappers) else []


def is_transformed(d: Any) -> bool:
    """Whether its density is that of its base, carried through its transforms."""
    if type(d).log_prob is not td.TransformedDistribution.log_prob:
        return False
    # The likes of RelaxedOneHotCategorical pass through surfaces that their parts do not declare.
    return type(elementwise(type(d).support)) not in SURFACES


def measure_after(before: str, chain: Sequence[td.Transform]) -> str:
    for step in flattened(chain):
        if before in (COUNT, POINT):
            break
        if before != _of_continuous(step.domain):
            raise NoDensityError(
                f"{type(step).__name__} is given {before}, for which its Jacobian does not hold. "
                "Compare the distributions that it is applied to."
            )
        before = _of_continuous(step.codomain)
    return before


def flattened(chain: Sequence[td.Transform]) -> Iterator[td.Transform]:
    for step in chain:
        if type(step) is td.ComposeTransform:
            yield from flattened(step.parts)
        elif type(step) is td.IndependentTransform:
            yield from flattened([step.base_transform])
        else:
            yield step


def _of_continuous(constraint: Any) -> str:
    return SURFACES.get(type(elementwise(constraint)), DENSITY)


def elementwise(constraint: Any) -> Any:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


class _Totalling(constraints.Constraint):
    is_discrete, event_dim = True, 1

    def __init__(self, total: Any) -> None:
        self.total = total

    def check(self, value: Any) -> Any:
        return constraints.nonnegative_integer.check(value).all(-1) & (value.sum(-1) == self.total)


def support(d: Any) -> Any:
    """Where its draws lie, which for a few is not where they say."""
    if isinstance(d, td.VonMises | pd.SineSkewed):
        return constraints.independent(constraints.interval(-math.pi, math.pi), len(d.event_shape))
    if isinstance(d, td.Multinomial | pd.DirichletMultinomial):
        return _Totalling(d.total_count)
    try:
        declared = d.support
    except (NotImplementedError, AttributeError):
        declared = None
    if declared is None or constraints.is_dependent(declared):
        raise NoDensityError(
            f"{type(d).__name__} declares no support, so its log_prob cannot be trusted at the "
            "other side's draws. Give its class one, such as `support = constraints.real`, or add "
            "it with @tvpyro.as_product.register."
        )
    return declared
