"""Distributions whose draws come from the user's own code."""

import math
import random

import numpy as np
import pyro
import pyro.distributions as dist
import pyro.distributions.transforms as T
import pytest
import torch
from scipy import stats

import tvpyro as tv
from tvpyro.adapters.copying import plan_of
from tvpyro.adapters.widening import checked_law

Transformed = dist.TransformedDistribution


def t(x):
    return torch.tensor(x, dtype=torch.float64)


def test_a_sampler_that_uses_other_streams_is_seeded_and_leaves_them_alone():
    class Own(dist.TorchDistribution):
        support, arg_constraints = dist.constraints.real, {}

        def sample(self, shape=()):
            return t(stats.laplace.rvs(size=shape)) * random.choice([-1, 1])

        def log_prob(self, x):
            return -x.abs() - math.log(2)

    before = np.random.get_state()[1].tobytes(), np.random.get_state()[2], random.getstate()
    first, second = (tv.tv_distance(Own(), dist.Normal(0.0, 1.0), 0.2, seed=0) for _ in range(2))
    assert first.estimate == second.estimate and first.low < 0.11747368 < first.high
    assert before == (
        np.random.get_state()[1].tobytes(),
        np.random.get_state()[2],
        random.getstate(),
    )


class Flipped(dist.TorchDistribution):
    """`loc` plus an Exponential, whose sign is that of a coin."""

    support, arg_constraints = dist.constraints.real, {}

    def __init__(self, loc, coin):
        self.loc, self.coin = loc, coin
        super().__init__(loc.shape)

    def sample(self, sample_shape=()):
        size = dist.Exponential(torch.ones_like(self.loc)).sample(sample_shape)
        return self.loc + size * (2.0 * self.coin(sample_shape, size.shape) - 1)

    def log_prob(self, x):
        return -(x - self.loc).abs() - math.log(2)


def after_rejecting(_, shape):
    x = torch.rand(shape)
    while (rejected := x > 0.5).any():
        x[rejected] = torch.rand(int(rejected.sum()))
    return torch.rand(()) < 0.5


COINS = {
    "one for the call": (lambda *_: torch.rand(()) < 0.5, False),
    "one for each sample": (lambda lead, _: torch.rand(lead) < 0.5, False),
    "after rejecting": (after_rejecting, False),
    "numpy's": (lambda *_: np.random.rand() < 0.5, False),
    "Python's": (lambda *_: random.random() < 0.5, False),
    "one for each entry": (lambda _, shape: torch.rand(shape) < 0.5, True),
}


@pytest.mark.parametrize("coin, is_vectorised", COINS.values(), ids=COINS)
def test_draws_never_share_a_coin(coin, is_vectorised):
    def model():
        pyro.sample("x", Flipped(pyro.sample("mu", dist.Normal(0.0, 1.0)), coin))

    frozen = tv.freeze(model)
    draws, alone = frozen.draw(30, 0), checked_law(plan_of(Flipped(t(0.0), coin)), "").draw(30)
    assert frozen.is_vectorised == is_vectorised
    assert 4 < (draws["x"] > draws["mu"]).sum() < 26 and 4 < (alone > 0).sum() < 26


OUTSIDE = np.random.default_rng(0)


@pytest.mark.parametrize("source", [lambda: OUTSIDE, np.random.default_rng])
def test_nor_a_coin_from_another_generator(source):
    law = checked_law(plan_of(Flipped(t(0.0), lambda *_: source().random() < 0.5)), "")
    assert 0 < (law.draw(60) > 0).sum() < 60


def test_nor_one_for_each_of_as_many_rows_as_a_trial_has_draws():
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("weeks", 52):
            pyro.sample("x", Flipped(mu + torch.zeros(52), lambda *_: torch.rand(52) < 0.5))

    assert not tv.freeze(model).is_vectorised


class Halved(dist.Normal):
    def sample(self, sample_shape=()):
        return super().sample(sample_shape)

    def rsample(self, sample_shape=()):
        return super().rsample(sample_shape) / 2


class Called(dist.Normal):
    def __call__(self, sample_shape=()):
        return super().__call__(sample_shape) / 2


def patched(loc, scale):
    d = dist.Normal(loc, scale)
    d.rsample = dist.Normal(loc, scale / 2).rsample
    return d


@pytest.mark.parametrize("law", [Halved, Called, patched])
def test_the_draws_are_those_that_pyro_makes(law):
    with pytest.raises(ValueError, match="draws and log_prob disagree"):
        tv.assert_close(
            lambda: pyro.sample("z", law(0.0, 1.0)), dist.Normal(0.0, 1.0), 0.01, seed=0
        )


@pytest.mark.parametrize("is_dependent", [False, True])
def test_a_sample_method_that_pyro_passes_over_is_refused(is_dependent):
    class Shifted(dist.Normal):
        def sample(self, sample_shape=()):
            return super().sample(sample_shape) + 1

        def log_prob(self, x):
            return super().log_prob(x - 1)

    def model(law):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.sample("z", law(mu if is_dependent else 0.0, 1.0))

    with pytest.raises(ValueError, match="never calls your sample.*has_rsample = False"):
        tv.freeze(model, (Shifted,))
    Shifted.has_rsample = False
    result = tv.tv_distance(tv.freeze(model, (Shifted,)), tv.freeze(model, (dist.Normal,)), seed=0)
    assert result.low < math.erf(0.125**0.5) < result.high


def test_a_factor_that_is_not_triangular_is_not_cut_to_one():
    base = dist.Normal(torch.zeros(2), 1.0).to_event(1)
    step = T.LowerCholeskyAffine(torch.zeros(2), torch.tensor([[1.0, 0.8], [0.0, 1.0]]))
    with pytest.raises(ValueError, match="draws and log_prob"):
        tv.tv_distance(Transformed(base, step), base, seed=0)


class Moved(dist.Normal):
    def __call__(self):
        return super().__call__() + 1

    def log_prob(self, x):
        return super().log_prob(x - 1)


@pytest.mark.parametrize(
    "wrap", [lambda d: d.to_event(1), lambda d: Transformed(d, []), lambda d: d.mask(t([True]))]
)
def test_only_the_outermost_distribution_is_called(wrap):
    def distance(wrap):
        model = lambda: pyro.sample("z", wrap(Moved(torch.zeros(1), 1.0)))  # noqa: E731
        return tv.tv_distance(model, dist.Normal(torch.zeros(1), 1.0), eps=0.2, seed=0)

    assert (found := distance(lambda d: d)).low < 0.38292 < found.high
    with pytest.raises(ValueError, match="draws and log_prob disagree"):
        distance(wrap)
