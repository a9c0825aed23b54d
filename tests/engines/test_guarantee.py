"""The sample count, against the hinge bound evaluated in mpmath."""

import mpmath
import pytest
from scipy import optimize

import tvpyro as tv


def miss_bound(count, eps):
    def above(a):  # E(G - a)+
        upper = mpmath.gammainc(count + 1, count * a, regularized=True)
        return upper - a * mpmath.gammainc(count, count * a, regularized=True)

    def least(bound, limits):
        options = {"xatol": 1e-9}
        return optimize.minimize_scalar(lambda x: float(bound(x)), bounds=limits, options=options)

    with mpmath.workdps(40):
        high = least(lambda a: above(a) / (1 + eps - a), (0, 1 + eps))
        low = least(lambda b: (above(b) + (mpmath.mpf(b) - 1)) / (b - 1 + eps), (1 - eps, 3))
    return high.fun + low.fun


@pytest.mark.parametrize(
    ("eps", "delta", "count"),
    [(0.1, 0.05, 547), (0.05, 0.01, 3349), (0.01, 0.05, 54_654), (0.01, 1e-6, 258_301)],
)
def test_the_documented_counts(eps, delta, count):
    assert tv.sample_count(eps, delta) == count


@pytest.mark.parametrize(
    ("eps", "delta"), [(0.9, 0.5), (0.99, 1e-3), (0.5, 0.9), (0.3, 1e-12), (0.1, 0.05)]
)
def test_the_count_is_the_least_that_meets_the_bound(eps, delta):
    count = tv.sample_count(eps, delta)
    assert miss_bound(count, eps) <= delta < miss_bound(count - 1, eps)


def test_the_count_grows_as_the_request_tightens():
    by_eps = [tv.sample_count(10.0**-k, 0.01) for k in range(1, 10)]
    by_delta = [tv.sample_count(0.1, 10.0**-k) for k in (1, 3, 10, 100, 300)]
    assert by_delta == sorted(set(by_delta))
    for coarse, fine in zip(by_eps, by_eps[1:], strict=False):
        assert fine / coarse == pytest.approx(100, rel=0.01)
