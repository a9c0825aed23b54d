"""Values that float32 or float64 rounds together, saturates or cannot hold."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pyro.distributions.transforms as T
import pytest
import torch
from scipy import stats

import tvpyro as tv

Transformed = dist.TransformedDistribution


def t(x):
    return torch.tensor(x, dtype=torch.float64)


def test_small_values_that_a_shift_swallows_count_as_unknown():
    p, q = (
        Transformed(dist.LogNormal(t(0.0), spread), T.AffineTransform(1.0, scale))
        for spread, scale in [(20.0, 1.0), (30.0, 2.0)]
    )
    result = tv.tv_distance(p, q, seed=0)
    assert result.low < 0.19380 < result.high


@pytest.mark.filterwarnings("ignore:After")
def test_so_do_those_that_any_other_step_swallows():
    p = Transformed(dist.Gamma(t(0.1), 1.0), T.SigmoidTransform())
    q = Transformed(dist.Gamma(t(0.13), 1.0), [T.AffineTransform(0.0, 2.0), T.SigmoidTransform()])
    result = tv.tv_distance(p, q, 0.02, seed=0, max_samples=20_000)
    assert 0.1 < result.low < 0.13116 < result.high < 0.2


def test_a_child_narrower_than_its_rounding_counts_as_unknown():
    def program(factor):
        tau = pyro.sample("tau", dist.LogNormal(0.0, 30.0))
        pyro.sample("theta", dist.Normal(1.0, factor * tau))

    result = tv.tv_distance(lambda: program(1.0), lambda: program(1.2), 0.02, seed=0)
    assert result.low < 0.08799 < result.high


def test_a_law_too_narrow_to_score_is_not_blamed_on_dropout():
    with pytest.raises(ValueError, match="cannot resolve its range"):
        tv.as_product(dist.Uniform(t(0.0), 1e-300))
    assert tv.tv_distance(dist.Uniform(t(0.0), 1e-9), dist.Exponential(1.0), seed=0).low > 0.9


@pytest.mark.parametrize("is_vectorised", [True, False])
def test_a_program_that_float32_saturates_in_a_tail_is_taken_as_it_runs(is_vectorised):
    def naive(z):
        return torch.log(1 - torch.sigmoid(8 * z) + 1e-12)

    def stable(z):
        return torch.log(torch.sigmoid(-8 * z) + 1e-12)

    def model(link):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("x", dist.Normal(link(z if is_vectorised else z.reshape(())), 1.0))

    z = torch.tensor(stats.norm.ppf((np.arange(10**5) + 0.5) / 10**5), dtype=torch.float32)
    truth = (2 * stats.norm.cdf((naive(z) - stable(z)).abs() / 2) - 1).mean()
    p, q = (tv.freeze(model, (link,)) for link in (naive, stable))
    assert p.is_vectorised == is_vectorised
    if is_vectorised:
        found = tv.tv_distance(p, q, 0.1, seed=0)
        assert found.low < truth < found.high
    else:
        draws = p.draw(256, seed=0)
        assert (draws["z"] > 2.1).any()
        assert (draws["x"] - naive(draws["z"].float())).abs().max() < 4.5


def test_a_large_float32_mean_is_told_to_centre_or_widen():
    def found(centre, number=float):
        def model(shift):
            a = pyro.sample("a", dist.Normal(number(centre + shift), 1.0))
            pyro.sample("b", dist.Normal(a, 0.1))

        return tv.tv_distance(lambda: model(0.0), lambda: model(1.0), seed=0)

    assert "centre it or use float64" in str(found(1e5))
    for result in found(0.0), found(1e5, t):
        assert 0.34 < result.low < 2 * stats.norm.cdf(0.5) - 1 < result.high < 0.42


@pytest.mark.parametrize("family, truth", [(dist.Logistic, math.tanh(0.5)), (dist.Cauchy, 0.5)])
def test_mass_beyond_the_largest_value_that_is_scored_counts_as_unknown(family, truth):
    found = tv.tv_distance(*(family(t(k * 1e300), t(1e300)) for k in (-1, 1)), seed=0)
    assert found.low < truth < found.high


@pytest.mark.parametrize("weight", [0.5, 0.005])
def test_a_component_far_beyond_float64_is_refused(weight):
    weights = dist.Categorical(t([1 - weight, weight]))
    p, q = (dist.MixtureSameFamily(weights, dist.LogNormal(t([0, x]), 1.0)) for x in (3200, 3250))
    with pytest.raises(ValueError, match="too extreme"):
        tv.tv_distance(p, q, seed=0)
