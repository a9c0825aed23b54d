"""What the files in `saved/` were made from. Released files depend on it, so only add to it."""

import inspect
import math

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints, transforms
from pyro.infer import autoguide
from scipy import stats

import tvpyro as tv


def f64(x):
    return torch.tensor(x, dtype=torch.float64)


def every_kind():
    x = f64([0.1, 0.7])
    return {
        "coin": dist.Bernoulli(logits=f64([-math.inf, 1e-300])),
        "table": [[0.1, 0.2, 0.7]],
        "masked": dist.Bernoulli(x).mask(torch.tensor([True, False])),
        "listed": stats.rv_discrete(values=([-1.5, 4], [0.25, 0.75])),
        "binomial": stats.binom(9, 0.3, loc=2),
        "poisson": dist.Poisson(x).to_event(1),
        "geometric": dist.Geometric(x),
        "beta_binomial": dist.BetaBinomial(x, x, 5),
        "normal": dist.Normal(x, x),
        "lognormal": dist.LogNormal(x, x),
        "affine": stats.gamma(2.0, loc=3.0),
        "inverse_gamma": dist.InverseGamma(x, x),
        "half_normal": dist.HalfNormal(x),
        "beta": dist.Beta(x, x),
        "dirichlet": dist.Dirichlet(x),
        "gaussian": dist.MultivariateNormal(x, f64([[2, 1], [1, 2]])),
        "low_rank": dist.LowRankMultivariateNormal(x, x[:, None], x),
        "point": dist.Delta(x),
        "../a b\n\x00é\ud800<b>": dist.Bernoulli(0.5),
    }


class Cubic(torch.distributions.Transform):
    """A user's own transform. On the points that version 1 probed, it rounds alike everywhere."""

    domain = codomain = constraints.real
    bijective, sign = True, 1

    def _call(self, x):
        return x * x * x


def filled(module):
    """Parameters that are the same on every machine, and not the initial ones."""
    for k, (_, x) in enumerate(sorted(module.named_parameters())):
        x.data.copy_(((torch.arange(x.numel()) * 3 + k) % 7 - 3).reshape(x.shape) / 16)
    return module


def every_form():
    """The other parameterisations, and transforms of each sort."""
    x, matrix = f64([0.25, 0.5]), f64([[2, 1], [1, 2]])

    def pushed(*chain):
        return dist.TransformedDistribution(dist.Normal(x, x).to_event(1), list(chain))

    return {
        "coin": dist.Bernoulli(x),
        "table": dist.Categorical(logits=matrix),
        "binomial": dist.Binomial(7, logits=x),
        "negative_binomial": dist.NegativeBinomial(x, x),
        "negative_logits": dist.NegativeBinomial(x, logits=x),
        "geom": stats.geom(0.25),
        "lognorm": stats.lognorm(0.5, scale=1.0),
        "gamma": dist.Gamma(x, x),
        "moved_beta": stats.beta(2.0, 3.0, loc=1.0, scale=2.0),
        "precision": dist.MultivariateNormal(x, precision_matrix=matrix),
        "root": dist.MultivariateNormal(x, scale_tril=matrix.tril()),
        "affine": pushed(transforms.AffineTransform(x, 2.0)),
        "affine_then_exp": pushed(transforms.AffineTransform(1.0, x), transforms.ExpTransform()),
        "softplus": pushed(transforms.SoftplusTransform()),
        "ordered": pushed(transforms.OrderedTransform()),
        "permuted": pushed(transforms.Permute(torch.tensor([1, 0]))),
        "inverse": pushed(transforms.ExpTransform(), transforms.SoftplusTransform().inv),
        "spline": pushed(filled(transforms.spline(2).double())),
        "own": pushed(Cubic()),
    }


def constrained_model():
    pyro.sample("real", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    with pyro.plate("groups", 3):
        pyro.sample("positive", dist.LogNormal(0.0, 1.0))
    pyro.sample("unit", dist.Beta(2.0, 2.0))
    pyro.sample("interval", dist.Uniform(-1.0, 3.0))
    pyro.sample("above", dist.Pareto(2.0, 3.0))
    pyro.sample("simplex", dist.Dirichlet(torch.ones(3)))


AUTOGUIDES = [
    "AutoNormal",
    "AutoDiagonalNormal",
    "AutoMultivariateNormal",
    "AutoLowRankMultivariateNormal",
]


def fitted(kind):
    pyro.clear_param_store()
    guide = getattr(autoguide, kind)(constrained_model)
    guide()
    return filled(guide)


def sampled_result():
    p, q = ({"a": dist.Bernoulli(x).expand([50]), "b": dist.Bernoulli(x)} for x in (0.5, 0.55))
    return tv.tv_distance(tv.as_product(p).select("a"), {"a": q["a"]}, method="filtered", seed=7)


def signatures():
    """Each public callable's arguments, as [name, kind, default], and each class's members."""

    def arguments(function):
        return [
            [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)]
            for x in inspect.signature(function).parameters.values()
        ]

    found = {}
    for name in tv.__all__:
        value = getattr(tv, name)
        if not callable(value):
            continue
        if not inspect.isclass(value) or name in ("Monitor", "TVResult"):
            found[name] = arguments(value)
        else:
            found[name] = None
        if inspect.isclass(value) and not issubclass(value, Exception):
            for key in {*dir(value), *getattr(value, "__annotations__", ())}:
                if not key.startswith("_"):
                    member = getattr(value, key, None)
                    found[f"{name}.{key}"] = arguments(member) if callable(member) else None
    return dict(sorted(found.items()))


def every_law():
    """Laws without a closed form, with each sort of plan."""
    x = f64([0.25, 0.5])
    noise = dist.Normal(f64([0.0]), 1.0).to_event(1)
    plane = dist.StudentT(4.0, x, 1.0).to_event(1)
    return {
        "student": dist.StudentT(4.0, x, 1.0).mask(torch.tensor([True, False])),
        "uniform": dist.Uniform(-x, x),
        "mixture": dist.MixtureSameFamily(dist.Categorical(logits=x), dist.Normal(x, 1.0)),
        "zeros": dist.ZeroInflatedPoisson(x, gate=x),
        "lkj": dist.LKJCholesky(3, x),
        "hmm": dist.GaussianHMM(noise, f64([[0.5]]), noise, f64([[1.0]]), noise, duration=3),
        "flow": dist.TransformedDistribution(plane, [filled(transforms.spline(2).double()).inv]),
        "gamma_poisson": dist.GammaPoisson(x, x),
        "truncated": stats.truncnorm(0.0, math.inf, loc=[1.0, 2.0]),
        "scipy_t": stats.multivariate_t([0.0, 1.0], df=4),
    }
