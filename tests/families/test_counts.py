"""Count families, each against every other."""

import math

import mpmath as mp
import numpy as np
import pyro.distributions as dist
import pytest
from scipy import stats
from truth import SCALABLE, assert_holds, each, f64

import tvpyro as tv

LAWS = {
    "bernoulli": (dist.Bernoulli(f64(0.7)), stats.bernoulli(0.7)),
    "binomial": (dist.Binomial(12, f64(0.25)), stats.binom(12, 0.25)),
    "binomial logits": (dist.Binomial(9, logits=f64(0.0)), stats.binom(9, 0.5)),
    "poisson": (dist.Poisson(f64(2.5)), stats.poisson(2.5)),
    "geometric": (dist.Geometric(f64(0.3)), stats.geom(0.3, loc=-1)),
    "geometric logits": (dist.Geometric(logits=f64(math.log(1 / 4))), stats.geom(0.2, loc=-1)),
    "negative": (dist.NegativeBinomial(f64(2.5), f64(0.6)), stats.nbinom(2.5, 0.4)),
    "negative logits": (dist.NegativeBinomial(f64(0.1), logits=f64(0.0)), stats.nbinom(0.1, 0.5)),
    "beta": (dist.BetaBinomial(f64(0.5), f64(2.0), 15), stats.betabinom(15, 0.5, 2.0)),
    "shifted": (stats.poisson(4.0, loc=-2),) * 2,
    "listed": (stats.rv_discrete(values=([-1, 2, 40], [0.1, 0.6, 0.3])),) * 2,
}
VALUES = np.arange(-5, 400)


@pytest.mark.parametrize("second", LAWS)
@pytest.mark.parametrize("first", LAWS)
def test_any_family_faces_any_other(first, second):
    (p, p_scipy), (q, q_scipy) = LAWS[first], LAWS[second]
    a, b = p_scipy.pmf(VALUES), q_scipy.pmf(VALUES)
    result = tv.tv_distance([p, p_scipy], [q_scipy, q], 1e-4)
    if first == second:
        assert result.high < 1e-12
    else:
        assert_holds(result, np.abs(np.outer(a, a) - np.outer(b, b)).sum() / 2, 1e-4, slack=1e-12)


def test_negative_binomials_that_are_all_but_one_poisson():
    p, q = (dist.NegativeBinomial(f64(n * 2.0**850), f64(2.0**-850 * 21 / n)) for n in (3, 7))
    assert tv.tv_distance(p, q).low == 0  # the truth is below 1e-250


def poisson_distance(a, b):
    """The likelihood ratio is monotone, so one threshold decides."""
    with mp.workdps(50):
        a, b = mp.mpf(a), mp.mpf(b)
        cut = int(mp.floor((b - a) / mp.log(b / a)))
        return float(mp.quad(lambda x: mp.exp(cut * mp.log(x) - x - mp.loggamma(cut + 1)), [a, b]))


@each(SCALABLE)
@pytest.mark.parametrize(
    "a, b, n",
    [
        (3.0, 3.1, 100),
        (1e-10, 2e-10, 50),
        (1e-10, math.nextafter(1e-10, 1), 3),
        (3.3, math.nextafter(3.3, 4), 10),
        (1e7, 1e7 + 1000, 4),
        (1e7, 1e7 + 1e-3, 2),
    ],
)
def test_poisson_rates_add_up(a, b, n, options):
    truth = poisson_distance(mp.fmul(a, n, exact=True), mp.fmul(b, n, exact=True))
    p, q = (dist.Poisson(f64(x)).expand([n]) for x in (a, b))
    for sides in ((p, q), (q, p)):
        assert_holds(tv.tv_distance(*sides, **options), truth, 0.05)


def test_the_poisson_pitfall():
    p, q = (dist.Poisson(f64(x)).expand([100]) for x in (3.0, 3.1))
    assert_holds(tv.tv_distance(p, q, 1e-4), 0.22530884, 1e-4)


@pytest.mark.parametrize(
    "p, q",
    [
        (stats.binom(10**6, 0.3), stats.binom(10**6, 0.3005)),
        (stats.binom(10**6, 0.3), stats.binom(10**6 + 1, 0.3)),
        (stats.binom(10**6, 1e-5), stats.poisson(10.0)),
        (stats.binom(10**6, 0.5), stats.poisson(5e5)),
        (stats.geom(1e-4), stats.geom(1.1e-4)),
        (stats.nbinom(1e-3, 1e-3), stats.poisson(1e-2)),
        (stats.betabinom(10**4, 0.01, 0.02), stats.binom(10**4, 1e-4)),
    ],
)
def test_wide_windows(p, q):
    values = np.arange(10**6 + 2)
    truth = np.abs(p.pmf(values) - q.pmf(values)).sum() / 2
    assert_holds(tv.tv_distance(p, q, 1e-4), truth, 1e-4, slack=1e-8)


def test_laws_far_apart_need_no_common_window():
    assert tv.tv_distance(dist.Poisson(1.0), dist.Poisson(1e12)).low > 1 - 1e-12


def test_a_rate_of_zero():
    result = tv.tv_distance(dist.Poisson(f64([0.0] * 3)), dist.Poisson(f64([1e-30] * 3)))
    assert_holds(result, 3e-30, 0.05)


def test_a_window_past_the_limit_is_refused():
    with pytest.raises(ValueError, match="'n'.*above the limit"):
        tv.tv_distance({"n": stats.geom(1e-12)}, {"n": stats.geom(2e-12)})
