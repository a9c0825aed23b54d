"""Two unlike members of every distribution class that torch and Pyro export."""

import functools
import math

import pyro.distributions as pd
import torch
from torch import distributions as td
from torch import tensor as t

EYE = torch.eye(2)


def tril(s):
    return t([[1.0, 0.0], [0.5 * s, 1.0]])


def pair(s):
    return t([0.5 * s, 0.0])


def normals(s):
    return pd.Normal(t([0.0, 1.0 + s]), 1.0)


def hmm_parts(s):
    one = torch.ones(1, 1)
    noise = [pd.Normal(t([loc]), 1.0).to_event(1) for loc in (s, 0.0, 0.0)]
    return noise[0], 0.8 * one, noise[1], one, noise[2]


def as_mvn(parts):
    return [
        x if isinstance(x, torch.Tensor) else pd.MultivariateNormal(x.mean, torch.eye(1))
        for x in parts
    ]


# Each takes the class, and s = 0.0 or 1.0. They are grouped by where their values lie.
LINE = {
    "AffineBeta": lambda c, s: c(2.0, 2.0 + s, -1.0, 2.0 + s),
    "AsymmetricLaplace": lambda c, s: c(0.0, 1.0, 1.0 + s),
    "Beta": lambda c, s: c(2.0, 2.0 + s),
    "Cauchy": lambda c, s: c(s, 1.0),
    "Chi2": lambda c, s: c(3.0 + s),
    "ContinuousBernoulli": lambda c, s: c(0.3 + 0.5 * s),
    "ExpandedDistribution": lambda c, s: c(pd.Laplace(s, 1.0), ()),
    "Exponential": lambda c, s: c(1.0 + s),
    "FisherSnedecor": lambda c, s: c(3.0 + 9 * s, 5.0),
    "FoldedDistribution": lambda c, s: c(pd.StudentT(4.0, 2 * s, 1.0)),
    "Gamma": lambda c, s: c(2.0 + s, 1.0),
    "GeneralizedPareto": lambda c, s: c(0.0, 1.0, 0.5 - s),
    "Gumbel": lambda c, s: c(s, 1.0),
    "HalfCauchy": lambda c, s: c(1.0 + s),
    "HalfNormal": lambda c, s: c(1.0 + s),
    "InverseGamma": lambda c, s: c(3.0 + s, 1.0),
    "Kumaraswamy": lambda c, s: c(2.0 + s, 2.0),
    "Laplace": lambda c, s: c(s, 1.0),
    "LogNormal": lambda c, s: c(s, 1.0),
    "Logistic": lambda c, s: c(s, 1.0),
    "MaskedDistribution": lambda c, s: c(pd.Laplace(s, 1.0), t(True)),
    "MaskedMixture": lambda c, s: c(t(s > 0), pd.Exponential(1.0), pd.Normal(1.0, 1.0)),
    "MixtureSameFamily": lambda c, s: c(td.Categorical(t([0.5, 0.5])), normals(2 * s)),
    "NanMaskedNormal": lambda c, s: c(s, 1.0),
    "Normal": lambda c, s: c(s, 1.0),
    "Pareto": lambda c, s: c(1.0 + s / 4, 2.0),
    "RelaxedBernoulli": lambda c, s: c(t(1.5), probs=t(0.3 + 0.3 * s)),
    "SkewLogistic": lambda c, s: c(0.0, 1.0, 1.0 + s),
    "SoftAsymmetricLaplace": lambda c, s: c(s, 1.0, 1.5, 0.5),
    "SoftLaplace": lambda c, s: c(s, 1.0),
    "Stable": lambda c, s: c(1.5, 0.5, 1.0, 2 * s),
    "StableWithLogProb": lambda c, s: c(1.5, 0.5, 1.0, 2 * s),
    "StudentT": lambda c, s: c(4.0, s, 1.0),
    "TransformedDistribution": lambda c, s: c(td.Laplace(s, 1.0), [td.SoftplusTransform()]),
    "Uniform": lambda c, s: c(0.0, 1.0 + s),
    "Weibull": lambda c, s: c(1.0, 1.5 + s),
}
CIRCLE = {"VonMises": lambda c, s: c(3.0 * s, 1.0)}
COUNTS = {
    "Bernoulli": lambda c, s: c(0.3 + 0.3 * s),
    "BetaBinomial": lambda c, s: c(1.0 + s, 2.0, 5 + int(s)),
    "Binomial": lambda c, s: c(5 + int(s), 0.5 + 0.1 * s),
    "Categorical": lambda c, s: c(torch.ones(3 + int(s))),
    "ExtendedBetaBinomial": lambda c, s: c(1.0 + s, 2.0, 5 + int(s)),
    "ExtendedBinomial": lambda c, s: c(5 + int(s), 0.5 + 0.1 * s),
    "GammaPoisson": lambda c, s: c(2.0 + s, 1.0),
    "Geometric": lambda c, s: c(0.3 + 0.3 * s),
    "NegativeBinomial": lambda c, s: c(2.0 + s, 0.5),
    "OrderedLogistic": lambda c, s: c(t(s), t([-1.0, 1.0])),
    "Poisson": lambda c, s: c(2.0 + s),
    "ZeroInflatedDistribution": lambda c, s: c(pd.Binomial(4 + s, 0.5), gate=t(0.2 + 0.3 * s)),
    "ZeroInflatedNegativeBinomial": lambda c, s: c(t(3.0), probs=t(0.5), gate=t(0.2 + 0.3 * s)),
    "ZeroInflatedPoisson": lambda c, s: c(t(3.0), gate_logits=t(s - 1)),
}
COUNT_PAIRS = {
    "DirichletMultinomial": lambda c, s: c(t([1.0 + 2 * s, 2.0]), t(4.0)),
    "DiscreteHMM": lambda c, s: c(pair(s), EYE * 2, pd.Poisson(t([1.0, 3 + 3 * s])), duration=2),
    "Multinomial": lambda c, s: c(4, t([1.0 + s, 1.0])),
    "OneHotCategorical": lambda c, s: c(t([1.0 + 2 * s, 1.0])),
    "OneHotCategoricalStraightThrough": lambda c, s: c(t([1.0 + 2 * s, 1.0])),
}
PLANE = {
    "AVFMultivariateNormal": lambda c, s: c(pair(s), tril(s), torch.ones(2, 1, 2)),
    "GaussianHMM": lambda c, s: c(*hmm_parts(2 * s), duration=2),
    "GaussianScaleMixture": lambda c, s: c(torch.ones(2), pair(s), t([1.0, 1.0 + s])),
    "Independent": lambda c, s: c(pd.Logistic(pair(2 * s), 0.5), 1),
    "IndependentHMM": lambda c, s: c(pd.GaussianHMM(*hmm_parts(2 * s), duration=2).expand([1])),
    "LowRankMultivariateNormal": lambda c, s: c(pair(s), t([[s], [1.0]]), torch.ones(2)),
    "MixtureOfDiagNormals": lambda c, s: c(EYE * (1 + s), torch.ones(2, 2), pair(s)),
    "MixtureOfDiagNormalsSharedCovariance": lambda c, s: c(EYE * (1 + s), torch.ones(2), pair(s)),
    "MultivariateNormal": lambda c, s: c(pair(s), scale_tril=tril(s)),
    "MultivariateStudentT": lambda c, s: c(9.0, pair(s), tril(s)),
    "NanMaskedMultivariateNormal": lambda c, s: c(pair(s), scale_tril=tril(s)),
    "OMTMultivariateNormal": lambda c, s: c(pair(s), tril(s)),
}
TORUS = {
    "SineSkewed": lambda c, s: c(pd.VonMises(pair(s), 1.0).to_event(1), t([0.5 * s, 0.2])),
}
SEGMENT = {  # the simplex of two numbers
    "Dirichlet": lambda c, s: c(t([2.0, 2.0 + s])),
    "LogisticNormal": lambda c, s: c(t([s]), t([1.0])),
    "RelaxedOneHotCategorical": lambda c, s: c(t(1.5), probs=t([1.0, 1.0 + 2 * s])),
}
OTHERS = {
    "CoalescentTimes": lambda c, s: c(t([0.0, -math.log(4 / 3) * s])),
    "Empirical": lambda c, s: c(t([0.5, 1.5, 1.5 + s, 3.0]), torch.zeros(4)),
    "LKJ": lambda c, s: c(3, 1.0 + 2 * s),
    "LKJCholesky": lambda c, s: c(3, 1.0 + 2 * s),
    "LKJCorrCholesky": lambda c, s: c(3, t(1.0 + 2 * s)),
    "OneOneMatching": lambda c, s: c(EYE * s),
    "OneTwoMatching": lambda c, s: c(torch.eye(4)[:, :2] * 2 * s),
    "ProjectedNormal": lambda c, s: c(pair(2 * s)),
    "Wishart": lambda c, s: c(t(4.0), EYE * (1 + s)),
}
# With the reason that each gives.
REFUSED = {
    "CoalescentTimesWithRate": (lambda c, s: c(t([0.0, 0.0]), t([1.0 + s])), "cannot be drawn"),
    "Delta": (lambda c, s: c(t(s)), "point mass"),
    "GammaGaussianHMM": (
        lambda c, s: c(pd.Gamma(2.0, 2.0), *as_mvn(hmm_parts(s)), duration=2),
        "cannot be drawn",
    ),
    "GaussianMRF": (
        lambda c, s: c(
            pd.MultivariateNormal(t([s]), torch.eye(1)),
            *[pd.MultivariateNormal(torch.zeros(1, 2), EYE)] * 2,
        ),
        "cannot be drawn",
    ),
    "GroupedNormalNormal": (
        lambda c, s: c(pair(s), t(1.0), t(1.0), t([0, 0, 1])),
        "cannot be drawn",
    ),
    "ImproperUniform": (lambda c, s: c(pd.constraints.real, (), ()), "improper"),
    "LinearHMM": (lambda c, s: c(*hmm_parts(s), duration=2), "cannot score"),
    "LogNormalNegativeBinomial": (lambda c, s: c(t(2.0), t(s), t(0.5)), "cannot be drawn"),
    "Rejector": (lambda c, s: c(pd.Normal(s, 1.0), lambda x: x * 0, 0.0), "no support"),
    "RelaxedBernoulliStraightThrough": (lambda c, s: c(t(1.0), logits=t(s)), "rounded"),
    "RelaxedOneHotCategoricalStraightThrough": (lambda c, s: c(t(1.0), logits=pair(s)), "rounded"),
    "SineBivariateVonMises": (lambda c, s: c(t(s), t(0.0), t(2.0), t(2.0), t(0.5)), "sampler"),
    "SpanningTree": (lambda c, s: c(t([s, 0.0, 0.0])), "Markov chain"),
    "TruncatedPolyaGamma": (lambda c, s: c(t(s)), "Exponential"),
    "Unit": (lambda c, s: c(t(s)), "factor"),
    "VonMises3D": (lambda c, s: c(t([s, 1.0, 0.0])), "cannot be drawn"),
}
ABSTRACT = {"Distribution", "ExponentialFamily", "TorchDistribution"}
ANSWERED = LINE | CIRCLE | COUNTS | COUNT_PAIRS | PLANE | TORUS | SEGMENT | OTHERS

EXPORTED = [
    cls
    for module in (td, pd)
    for cls in (getattr(module, name) for name in module.__all__)
    if isinstance(cls, type) and issubclass(cls, td.Distribution) and cls.__name__ not in ABSTRACT
]


def members(cls):
    make = ANSWERED.get(cls.__name__) or REFUSED[cls.__name__][0]
    return make(cls, 0.0), make(cls, 1.0)


def midpoints(low, high, count):
    width = (high - low) / count
    return low + width * (0.5 + torch.arange(count, dtype=torch.float64)), width


def grid(name):
    """Points that cover where a class's values lie, and the volume that each stands for."""
    if name in LINE:
        u, width = midpoints(-9, 9, 200 if "Stable" in name else 20_000)
        return u.sinh(), width * u.cosh()
    if name in COUNTS:
        return torch.arange(60.0), 1.0
    if name in COUNT_PAIRS:
        return torch.cartesian_prod(*[torch.arange(25.0)] * 2), 1.0
    if name in PLANE | TORUS:
        axis, width = midpoints(*((-10, 10) if name in PLANE else (-math.pi, math.pi)), 120)
        return torch.cartesian_prod(axis, axis), width**2
    if name in SEGMENT:
        x, width = midpoints(0, 1, 4000)
        return torch.stack([x, 1 - x], -1), width
    angle, width = midpoints(-math.pi, math.pi, 2000)
    return (angle if name in CIRCLE else torch.stack([angle.cos(), angle.sin()], -1)), width


def masses(d, points, volume):
    """From the distribution's own log_prob alone: no draws, and none of tvpyro."""
    points = points.float().reshape(-1, *d.event_shape)
    inside = torch.ones(len(points), dtype=torch.bool)
    if type(d).__name__ == "MaskedMixture":
        d = d.component1 if d.mask else d.component0
    if type(d).__name__ not in ("GaussianScaleMixture", *TORUS):
        inside = d.support.check(points).reshape(len(points), -1).all(-1)
    if "Multinomial" in type(d).__name__:
        inside &= points.sum(-1) == d.total_count
    log_prob = torch.full((len(points),), -math.inf, dtype=torch.float64)
    if type(d).__name__ == "GaussianScaleMixture":  # whose log_prob takes one value at a time
        scales = d.component_scale[:, None] * d.coord_scale
        parts = pd.Normal(0.0, scales).to_event(1)
        d = pd.MixtureSameFamily(pd.Categorical(logits=d.component_logits), parts)
    log_prob[inside] = d.log_prob(points[inside]).double()
    mass = log_prob.exp().nan_to_num() * volume
    assert abs(mass.sum() - 1) < 3e-3, mass.sum()
    return mass


@functools.cache
def lkj_distance():
    """Densities proportional to 1 and to det^2, over the correlations of three variables."""
    a, b, c = torch.cartesian_prod(*[midpoints(-1, 1, 60)[0]] * 3).T
    det = 1 + 2 * a * b * c - a * a - b * b - c * c
    weights = det[det > 0] ** 2
    return (weights / weights.sum() - 1 / len(weights)).abs().sum().item() / 2


def truth(name, p, q):
    if name.startswith("LKJ"):
        return lkj_distance()
    if name == "Wishart":  # the trace is sufficient, and Gamma(4)
        p, q, name = td.Gamma(4.0, 1.0), td.Gamma(4.0, 0.5), "Gamma"
    if name in ("Empirical", "CoalescentTimes"):  # one value of four moves; an Exponential shifts
        return 0.25
    if name.endswith("Matching"):
        values = p.enumerate_support()
        a, b = (torch.stack([d.log_prob(x) for x in values]).exp() for d in (p, q))
    else:
        a, b = (masses(d, *grid(name)) for d in (p, q))
    return (a - b).abs().sum().item() / 2
