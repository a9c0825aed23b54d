"""Gamma, Beta, Dirichlet and the families that reduce to them."""

import math

import continuous_truth
import mpmath as mp
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from continuous_truth import beta_log_density, gamma_log_density
from scipy import stats
from truth import SAMPLERS, assert_holds, each, f64

import tvpyro as tv

FAMILIES = {"gamma": (dist.Gamma, gamma_log_density), "beta": (dist.Beta, beta_log_density)}
PAIRS = [
    ((0.01, 1.0), (0.02, 1.0)),
    ((0.01, 0.01), (0.01, 0.011)),
    ((0.01, 1e6), (0.03, 3.0)),
    ((0.5, 2.0), (3.0, 0.7)),
    ((2.0, 3.0), (2.0 + 1e-9, 3.0)),
    ((2.0, 3.0), (math.nextafter(2.0, 3), math.nextafter(3.0, 4))),
    ((1.0, 1.0), (1e6, 1e6)),
    ((1e6, 1e6), (1e6 + 500, 1e6)),
    ((1e6, 2e6), (1.001e6, 2.002e6)),
    ((1e6, 0.01), (2e6, 0.01)),
    ((1e-6, 1.0), (2e-6, 5.0)),
    ((1e10, 1e10), (1e10 - 1e5, 1e10)),
    ((1e-3, 1e-3), (1e-3, 1e3)),
    ((1e-3, 1.0), (1e-3, 3.5e4)),
    ((1e-3, 1.0), (1.01e-3, 1e6)),
]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("p, q", PAIRS)
def test_one_coordinate_against_mpmath(family, p, q):
    law, log_density = FAMILIES[family]
    truth = continuous_truth.distance(log_density, p, q)
    for a, b in ((p, q), (q, p)):
        assert_holds(tv.tv_distance(law(*f64(a)), law(*f64(b)), 1e-6), truth, 1e-6, slack=1e-13)


@pytest.mark.parametrize(
    "shape, rate, n",
    [(2.0, 1.05, 100), (0.01, 1.5, 300), (1e6, 1 + 1e-4, 50), (1.0, 1 + 1e-6, 1000), (0.5, 9.0, 3)],
)
def test_a_change_of_rate_is_one_gamma_variable(shape, rate, n):
    cut = n * shape * math.log(rate) / (rate - 1)
    truth = stats.gamma.cdf(cut * rate, n * shape) - stats.gamma.cdf(cut, n * shape)
    p, q = (dist.Gamma(f64(shape), f64(x)).expand([n]) for x in (1.0, rate))
    for sides in ((p, q), (q, p)):
        assert_holds(tv.tv_distance(*sides, 1e-3), truth, 1e-3)


@pytest.mark.parametrize("shape", [1e-6, 1e-5, 1e-4, 1e-3, 1e-2])
def test_small_shapes_keep_distant_rates_close(shape):
    def truth(rate):
        with mp.workdps(50):
            cut = mp.mpf(shape) * mp.log(rate) / (mp.mpf(rate) - 1)
            return float(mp.gammainc(shape, cut, cut * rate, regularized=True))

    rates = [1.5, *np.logspace(0.5, 12, 24), 1e30, 1e100]
    truths, sides = f64([truth(x) for x in rates]), (f64(1.0), f64(rates))
    p, q = (dist.Gamma(f64(shape), rate) for rate in sides)
    for result in (tv.batched_tv_distance(p, q, 1e-6), tv.batched_tv_distance(q, p, 1e-6)):
        assert ((result.low <= truths) & (truths <= result.high)).all() and result.eps == 1e-6


def test_the_gamma_pitfall():
    p, q = (dist.Gamma(f64(2.0), f64(x)).expand([100]) for x in (1.0, 1.05))
    assert_holds(tv.tv_distance(p, q, 1e-4), 0.26979221, 1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_gamma_beside_a_beta_against_quadrature(seed):
    random = np.random.default_rng(seed)
    base = np.exp(random.normal(1, 0.7, 4))
    sides = [base, base * np.exp(random.normal(size=4) * [0.02, 0.6][seed % 2])]
    p, q = ([stats.gamma(a, scale=b), stats.beta(c, d)] for a, b, c, d in sides)
    cells = [continuous_truth.cell_probabilities(laws, 3000) for laws in zip(p, q, strict=True)]
    truth = continuous_truth.of_two(*zip(*cells, strict=True))
    assert_holds(tv.tv_distance(p, q, 1e-4), truth, 1e-4, slack=3e-5)


def test_dirichlet_against_a_sum_over_the_simplex():
    a, b = f64([3.0, 4.0, 2.5]), f64([3.5, 3.0, 3.0])
    x, y = torch.cartesian_prod(*[(torch.arange(1000).double() + 0.5) / 1000] * 2).T
    points = torch.stack([x, y, 1 - x - y], 1)[x + y < 0.9999]
    gap = dist.Dirichlet(a).log_prob(points).exp() - dist.Dirichlet(b).log_prob(points).exp()
    result = tv.tv_distance(dist.Dirichlet(a), stats.dirichlet(b.numpy()), 1e-4)
    assert_holds(result, gap.abs().sum().item() / 2e6, 1e-4, slack=1e-4)


@pytest.mark.parametrize(
    "ours, theirs",
    [
        (lambda x: dist.Exponential(x), lambda x: stats.expon(scale=1 / x)),
        (lambda x: dist.Chi2(x), stats.chi2),
        (lambda x: dist.Gamma(x, x * x), lambda x: stats.gamma(x, scale=x**-2)),
        (lambda x: dist.InverseGamma(x, x * x), lambda x: stats.invgamma(x, scale=x * x)),
        (lambda x: dist.HalfNormal(x), lambda x: stats.halfnorm(scale=x)),
        (lambda x: dist.Beta(x, 1 / x), lambda x: stats.beta(x, 1 / x)),
        (lambda x: dist.LogNormal(x, x / 2), lambda x: stats.lognorm(x / 2, scale=math.exp(x))),
    ],
)
def test_torch_against_scipy(ours, theirs):
    a, b = continuous_truth.cell_probabilities([theirs(1.5), theirs(2.0)], 20_000)
    for p in (ours(f64(1.5)), theirs(1.5)):
        for q in (ours(f64(2.0)), theirs(2.0)):
            assert_holds(tv.tv_distance(p, q, 1e-6), np.abs(a - b).sum() / 2, 1e-6, slack=1e-6)


@each(SAMPLERS)
def test_algorithm_1_refuses_them(options):
    with pytest.raises(ValueError, match="Gamma.*method='certified'"):
        tv.tv_distance(dist.Gamma(1.0, 1.0), dist.Gamma(2.0, 1.0), **options)


def test_a_shape_past_the_limit_is_refused():
    with pytest.raises(ValueError, match=r"'w'.*index \[1\].*between 1e-6 and 1e10"):
        tv.as_product({"w": dist.Beta(torch.tensor([1.0, 1e12]), 1.0)})
