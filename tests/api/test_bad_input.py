"""Each refusal names its cause, and limits are met before anything large is allocated."""

import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from truth import close_tables

import tvpyro as tv

FAIR = [[0.5, 0.5], [0.5, 0.5]]
HALF = torch.full((2,), 0.5)
ONE = torch.tensor(1.0)


class Tilted(dist.Bernoulli):
    def log_prob(self, value):
        return super().log_prob(1 - value)


def unchecked(cls, *args, **kwargs):
    return cls(*args, **kwargs, validate_args=False)


@pytest.mark.parametrize(
    ("site", "error", "message"),
    [
        ([[0.5, 0.5], [math.nan, 0.5]], ValueError, r"'z'.*index \[1, 0\].*nan"),
        ([[0.5, 0.5], [1.5, -0.5]], ValueError, r"'z'.*index \[1, 1\].*-0.5"),
        ([[0.5, 0.5], [0.5, 0.6]], ValueError, r"'z'.*index \[1\] sums to 1.1.*Normalise"),
        ([[0.5, 0.5], [0.0, 0.0]], ValueError, r"'z'.*index \[1\] sums to 0"),
        ([[0.5, 0.5], [math.inf, 0]], ValueError, r"'z'.*index \[1\]"),
        ([0.2, 0.8], ValueError, r"'z'.*\[\[0.2, 0.8\]\].*Bernoulli"),
        (np.array([0.2, 0.8]), ValueError, r"\[\[0.2, 0.8\]\].*Bernoulli"),
        (np.array(FAIR, complex), TypeError, "real"),
        (np.zeros((2, 0)), ValueError, "at least one class"),
        ([], ValueError, "empty"),
        ("fit.npz", TypeError, "Product.load"),
        (None, TypeError, "cannot read a NoneType"),
        ([[0.5, 0.5]] * 3, ValueError, r"'z' has shape \[3\] in p and \[2\] in q"),
        (unchecked(dist.Bernoulli, HALF * 3), ValueError, r"'z'.*index \[0\].*1.5.*between 0"),
        (unchecked(dist.Bernoulli, logits=HALF * math.nan), ValueError, r"index \[0\].*nan"),
        (unchecked(dist.Categorical, logits=HALF * -math.inf), ValueError, "'z'.*logits is nan"),
        (unchecked(dist.Binomial, 2.5, HALF), ValueError, "total_count is 2.5"),
        (dist.Bernoulli(HALF).mask(torch.tensor([True, False])), ValueError, r"masks.*\[1\]"),
        (dist.RelaxedBernoulli(ONE, HALF), ValueError, "'z' is a density in p.*RelaxedBernoulli"),
        (dist.RelaxedBernoulliStraightThrough(ONE, HALF), TypeError, "draws rounded values"),
        (dist.RelaxedOneHotCategorical(ONE, HALF), ValueError, "density on the simplex"),
        (dist.ContinuousBernoulli(HALF), ValueError, "ContinuousBernoulli"),
        (Tilted(HALF / 2), ValueError, "'z'.*draws and log_prob disagree"),
        (dist.Normal(HALF, 1), ValueError, "'z'.*Normal against table"),
        (stats.bernoulli, TypeError, "Freeze"),
        (stats.ortho_group(2), TypeError, "scipy ortho_group"),
    ],
)
def test_bad_sites(site, error, message):
    with pytest.raises(error, match=message):
        tv.tv_distance({"fine": FAIR, "z": site}, {"fine": FAIR, "z": FAIR})


def test_mismatched_names():
    with pytest.raises(ValueError, match="only p has 'b'.*only q has 'c'.*select"):
        tv.tv_distance({"a": FAIR, "b": FAIR}, {"a": FAIR, "c": FAIR})
    with pytest.raises(ValueError, match="no site 'b'. Choose from 'a'"):
        tv.as_product({"a": FAIR}).select("b")


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        *((name, x, ValueError) for name in ("eps", "delta") for x in (0, 1, -0.1, math.nan)),
        ("eps", "0.1", TypeError),
        ("delta", None, TypeError),
        ("method", "fast", ValueError),
        ("backend", "jax", ValueError),
        ("device", "abacus", ValueError),
        ("device", "meta", ValueError),
        ("device", "cuda:99", ValueError),
        ("seed", 1.5, TypeError),
        ("seed", -1, ValueError),
        ("progress", "yes", TypeError),
    ],
)
@pytest.mark.parametrize("call", [tv.tv_distance, tv.batched_tv_distance, tv.compare])
def test_bad_options_are_refused_even_when_unneeded(call, name, value, error):
    with pytest.raises(error, match=name):
        call(FAIR, FAIR, **{name: value})


@pytest.mark.parametrize("count", [0, 2.5, 10**12])
def test_bad_sample_counts(count):
    with pytest.raises((ValueError, TypeError), match="num_samples"):
        tv.filtered_samples(FAIR, FAIR, count)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eps": 1e-9, "method": "filtered"}, "above the limit.*Raise eps"),
        ({"eps": 1e-9, "method": "median_of_means"}, "above the limit.*Raise eps"),
        ({"eps": 1e-300, "method": "median_of_means"}, "above the limit.*Raise eps"),
        ({"eps": 1e-14, "method": "certified"}, r"got to \[0.*Raise eps"),
        ({"eps": 1e-14}, "Raise eps"),
        ({"eps": 1e-300}, "Raise eps"),
        ({"method": "exact"}, r"2\*\*317 states.*method='certified'"),
    ],
)
def test_too_much_work(options, message):
    with pytest.raises(ValueError, match=message):
        tv.tv_distance(*close_tables(200, 3), **options)


@pytest.mark.parametrize(
    "huge",
    [
        dist.Bernoulli(0.5).expand([10**12]),
        dist.Categorical(HALF).expand([10**6, 10**6]),
        HALF.expand(10**12, 2),
        np.broadcast_to([0.5, 0.5], (10**12, 2)),
        stats.bernoulli(np.broadcast_to(0.5, 10**12)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_too_many_coordinates(huge):
    with pytest.raises(ValueError, match="exceed the limit"):
        tv.tv_distance(huge, huge)


def test_too_large_a_broadcast():
    rows, columns = (dist.Bernoulli(0.5).expand(shape) for shape in ([10**6, 1], [10**6]))
    with pytest.raises(ValueError, match="exceed the limit"):
        tv.batched_tv_distance(rows, columns)


def test_a_column_against_a_row_is_told_to_reshape():
    p, q = dist.Normal(torch.zeros(3), 1.0), dist.Normal(torch.full((3, 1), 0.5), 1.0)
    with pytest.raises(ValueError, match="Reshape one to match"):
        tv.tv_distance(p, q)
    found = tv.tv_distance(p, dist.Normal(q.loc.reshape(3), 1.0))
    assert found.low < 2 * stats.norm.cdf(math.sqrt(3) / 4) - 1 < found.high
