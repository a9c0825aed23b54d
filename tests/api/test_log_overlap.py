"""`log_overlap`, against sums and integrals in logarithms."""

import math

import continuous_truth
import numpy as np
import pyro.distributions as dist
import pytest
from scipy import special, stats
from truth import REFERENCE, case, f64

import tvpyro as tv


def assert_encloses(p, q, truth, eps=0.05, slack=1e-9):
    for sides in ((p, q), (q, p)):
        result = tv.log_overlap(*sides, eps)
        assert result.low - slack <= truth <= result.high + slack
        assert result.low <= result.estimate <= result.high <= 0
        assert abs(math.expm1(result.estimate - truth)) <= eps + slack and result.eps == eps


def summed(log_p, log_q):
    return special.logsumexp(np.minimum(log_p, log_q))


@pytest.mark.parametrize("eps", [0.05, 1e-3])
@pytest.mark.parametrize(
    "a, b, n",
    [(0.1, 0.9, 2000), (0.4, 0.6, 300), (0.5, 0.501, 10), (1e-200, 0.5, 50), (0.3, 0.4, 3000)],
)
def test_equal_coins(a, b, n, eps):
    truth = summed(*(stats.binom.logpmf(np.arange(n + 1), n, x) for x in (a, b)))
    assert_encloses(*(dist.Bernoulli(f64(x)).expand([n]) for x in (a, b)), truth, eps)


def test_the_pitfall_and_the_real_pair():
    coins = (dist.Bernoulli(f64(x)).expand([2000]) for x in (0.1, 0.9))
    assert_encloses(*coins, -1025.4548, 1e-3, slack=1e-4)
    assert_encloses(*case("wine_gmm_seeds_raw"), -898.93, 0.01, slack=0.005)


@pytest.mark.parametrize("name", REFERENCE)
def test_every_real_pair_meets_eps(name):
    overlap, distance = tv.log_overlap(*case(name), 0.01), tv.tv_distance(*case(name), 1e-4)
    assert overlap.eps == 0.01
    assert -math.expm1(overlap.high) <= distance.high and distance.low <= -math.expm1(overlap.low)


@pytest.mark.parametrize("seed", range(30))
def test_extreme_tables_against_enumeration(seed):
    random = np.random.default_rng(seed)
    n, width = random.integers(1, 9), random.integers(2, 5)
    logits = random.normal(size=(2, n, width)) * 10 ** random.uniform(-1, 2.5, size=(2, n, 1))
    logits[..., 1:][random.random((2, n, width - 1)) < 0.1] = -np.inf
    joint = [np.zeros(1), np.zeros(1)]
    for rows in special.log_softmax(logits, -1).swapaxes(0, 1):
        joint = [np.add.outer(x, row).ravel() for x, row in zip(joint, rows, strict=True)]
    assert_encloses(*(dist.Categorical(logits=f64(x)) for x in logits), summed(*joint))


@pytest.mark.parametrize("shift, n", [(0.01, 100), (1.0, 100), (3.0, 200), (1000.0, 1), (50.0, 3)])
def test_a_shift_of_normals(shift, n):
    truth = math.log(2) + special.log_ndtr(-shift * n**0.5 / 2)
    assert_encloses(*(dist.Normal(f64([x] * n), 1.0) for x in (0.0, shift)), truth)


@pytest.mark.parametrize("factor, n", [(1.5, 200), (1e6, 1), (30.0, 20)])
def test_a_change_of_scale(factor, n):
    cut = n * math.log(factor**2) / (1 - factor**-2)
    truth = np.logaddexp(stats.chi2.logsf(cut, n), stats.chi2.logcdf(cut / factor**2, n))
    assert_encloses(*(dist.Normal(0.0, f64([x] * n)) for x in (1.0, factor)), truth)
    assert_encloses(*(dist.HalfNormal(f64([x] * n)) for x in (1.0, factor)), truth)


@pytest.mark.parametrize("p, q", [((2.0, 90.0), (300.0, 5.0)), ((0.01, 3.0), (1e4, 1e3))])
def test_gamma_and_beta(p, q):
    for law, log_density in [
        (dist.Gamma, continuous_truth.gamma_log_density),
        (dist.Beta, continuous_truth.beta_log_density),
    ]:
        truth = float(continuous_truth.log_overlap(log_density, p, q))
        assert_encloses(law(*f64(p)), law(*f64(q)), truth)


@pytest.mark.parametrize("a, b, n", [(1.0, 3000.0, 1), (3.0, 9.0, 200), (1e-10, 5.0, 30)])
def test_poisson(a, b, n):
    truth = summed(*(stats.poisson.logpmf(np.arange(10_000), x * n) for x in (a, b)))
    assert_encloses(*(dist.Poisson(f64([x] * n)) for x in (a, b)), truth)


def test_equal_and_disjoint():
    normals = [dist.Normal(x, 1.0) for x in (0.0, 1.0)]
    assert tv.log_overlap(normals, normals).low == 0
    assert tv.log_overlap([[[1.0, 0.0]], normals[0]], [[[0.0, 1.0]], normals[1]]).high == -math.inf
    assert tv.log_overlap(stats.binom(3, 0.5), stats.poisson(1.0, loc=4)).high == -math.inf


def test_past_its_work_limit_it_warns_and_still_holds():
    p, q = (dist.Normal(f64([x] * 50), 1.0) for x in (0.0, 3.0))
    with pytest.warns(UserWarning, match="cannot reach eps=1e-12"):
        result = tv.log_overlap(p, q, 1e-12)
    assert result.low <= math.log(2) + special.log_ndtr(-1.5 * 50**0.5) <= result.high
    assert result.eps > 1e-12


def test_a_result_near_one_points_here():
    assert "log_overlap" in str(tv.tv_distance(*case("wine_gmm_seeds_raw")))


@pytest.mark.parametrize(
    ("p", "q", "truth"),
    [([-1e308, -4], [-229, 26], -4.0181499), ([1e300, -13], [1e308, 8], -7.9936178)],
)
def test_a_logit_at_the_end_of_float64_spoils_no_other(p, q, truth):
    sides = (dist.Bernoulli(logits=f64(x)) for x in (p, q))
    result = tv.log_overlap(*sides, eps=1e-3)
    assert result.eps == 1e-3 and result.low - 1e-7 <= truth <= result.high + 1e-7
