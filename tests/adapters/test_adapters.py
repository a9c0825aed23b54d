"""Reading torch, Pyro and scipy distributions and tables, against closed forms."""

import math
import pickle

import pyro.distributions as dist
import pytest
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from scipy import stats
from torch import distributions as td
from truth import assert_holds, enumerated, f64

import tvpyro as tv

HEADS = f64([0.25, 0.5, 0.875])
COINS = torch.stack([1 - HEADS, HEADS], 1)
OTHER = [[0.5, 0.5], [0.125, 0.875], [0.75, 0.25]]
SPELLINGS = {
    "torch Bernoulli": lambda: td.Bernoulli(HEADS),
    "logits": lambda: dist.Bernoulli(logits=HEADS.logit()),
    "Categorical": lambda: dist.Categorical(COINS),
    "Categorical logits": lambda: td.Categorical(logits=COINS.log() + 3),
    "OneHotCategorical": lambda: dist.OneHotCategorical(COINS),
    "torch straight-through": lambda: td.OneHotCategoricalStraightThrough(COINS),
    "Pyro straight-through": lambda: dist.OneHotCategoricalStraightThrough(COINS),
    "Binomial": lambda: dist.Binomial(1, HEADS),
    "Multinomial": lambda: dist.Multinomial(1, COINS),
    "Independent": lambda: td.Independent(td.Bernoulli(HEADS), 1),
    "to_event": lambda: dist.Bernoulli(HEADS).to_event(1),
    "mask(True)": lambda: dist.Bernoulli(HEADS).mask(True),
    "scipy bernoulli": lambda: stats.bernoulli(HEADS.numpy()),
    "scipy binom": lambda: stats.binom(n=1, p=HEADS.tolist()),
    "rv_discrete": lambda: [stats.rv_discrete(values=([0, 1], row)) for row in COINS.tolist()],
    "tensor": lambda: COINS,
    "array": lambda: COINS.numpy(),
    "reversed array": lambda: COINS.flip(0).numpy()[::-1],
    "big-endian array": lambda: COINS.numpy().astype(">f8"),
    "nested list": COINS.tolist,
    "list of rows": lambda: list(COINS),
    "list of distributions": lambda: [dist.Bernoulli(x) for x in HEADS],
    "lone name": lambda: {"z": dist.Bernoulli(HEADS)},
    "gradients": lambda: dist.Bernoulli(HEADS.clone().requires_grad_()),
    "float16": COINS.half,
    "bfloat16": lambda: dist.Bernoulli(HEADS.bfloat16()),
    "pickled": lambda: pickle.loads(pickle.dumps(tv.as_product(COINS))),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_of_three_coins(name):
    for sides in ((SPELLINGS[name](), OTHER), (OTHER, SPELLINGS[name]())):
        assert_holds(tv.tv_distance(*sides, 1e-9), enumerated(COINS, OTHER), 1e-9, slack=1e-14)


def distance(p, q):
    return tv.tv_distance(p, q, 1e-5).estimate


def test_class_counts_side_by_side():
    p, q = [[0.5, 0.5], [0.2, 0.3, 0.5]], [[0.25, 0.75], [0.1, 0.1, 0.8]]
    named = {"b": dist.Categorical(f64(q[1])), "a": dist.Bernoulli(0.75)}
    assert distance(p, q) == pytest.approx(enumerated(p, q))
    assert distance({"a": dist.Bernoulli(0.5), "b": dist.Categorical(f64(p[1]))}, named) == (
        pytest.approx(enumerated(p, q))
    )


def test_a_value_that_only_one_side_takes():
    assert distance([[0.5, 0.5]], [[0.25, 0.5, 0.25]]) == pytest.approx(0.25)
    assert distance(dist.Bernoulli(0.5), dist.Binomial(2, 0.5)) == pytest.approx(0.25)


def test_scipy_loc_shifts_the_support():
    assert distance(stats.bernoulli(0.25), stats.bernoulli(0.25, loc=1)) == pytest.approx(0.75)
    listed = stats.rv_discrete(values=([0.5, 1], [0.5, 0.5]))
    assert distance(listed, dist.Bernoulli(0.75)) == pytest.approx(0.5)
    assert distance(listed(loc=-1), dist.Bernoulli(0.75)) == pytest.approx(0.75)


@pytest.mark.parametrize("touched", ["nothing", "probs", "logits"])
def test_the_original_parameter_survives_caching_and_expand(touched):
    def plated(n, **form):
        coin = dist.Bernoulli(**form)
        hasattr(coin, touched)
        return coin.expand([n])

    rare = tv.tv_distance(plated(10**6, probs=0.0), plated(10**6, probs=1e-9))
    assert_holds(rare, 9.9950017e-4, 0.05)
    saturated = tv.tv_distance(plated(10, logits=17.0), plated(10, logits=20.0))
    assert_holds(saturated, 10 * (math.exp(-17) - math.exp(-20)), 0.05, slack=1e-6)


def test_a_stale_cache_is_not_read():
    logits = torch.zeros(1)
    coin = dist.Bernoulli(logits=logits)
    assert coin.probs == 0.5
    logits += 100
    assert distance(coin, dist.Bernoulli(torch.zeros(1))) == pytest.approx(1)
    assert distance(coin.expand([1, 1]), dist.Bernoulli(torch.zeros(1, 1))) == pytest.approx(1)


def test_reading_fills_no_cache_and_keeps_a_copy():
    probs = f64([0.5])
    coin = dist.Bernoulli(probs)
    product = tv.as_product(coin)
    probs += 0.25
    product.marginals("").zero_()
    assert "logits" not in vars(coin)
    assert distance(product, coin) == pytest.approx(0.25)


def test_a_float32_binomial_is_not_read_through_log_prob():
    rate = torch.tensor(0.3)
    assert tv.tv_distance(dist.Binomial(1e5, rate), stats.binom(10**5, rate.item())).high < 1e-9


def test_python_floats_are_not_rounded_to_float32():
    p, q = [[0.3, 0.7]], [[0.3 + 1e-12, 0.7 - 1e-12]]
    assert distance(p, q) == pytest.approx(enumerated(p, q), rel=1e-9, abs=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_rows_may_miss_one_by_their_own_rounding(dtype):
    p, q = torch.randn(2, 2, 30).softmax(-1).to(dtype)
    assert distance(p, q) == pytest.approx(enumerated(p.tolist(), q.tolist()))
    rows = torch.randn(500, 1000).softmax(-1)
    assert tv.tv_distance(rows.double(), rows).high == 0


def test_expanded_wrappers_count_every_copy():
    p, q = (ExpandedDistribution(dist.Bernoulli(x), (4,)) for x in (0.0, 0.5))
    assert distance(p, q) == pytest.approx(1 - 0.5**4)
    assert distance(p.expand((2, 4)), q.expand((2, 4))) == pytest.approx(1 - 0.5**8)


def test_masked_entries_are_left_out_even_if_invalid():
    keep = torch.tensor([True, False, True])
    p = dist.Bernoulli(f64([0, math.nan, 0]), validate_args=False).mask(keep)
    q = dist.Bernoulli(f64([0.5, 0.5, 0.5])).mask(keep)
    assert distance(p, q) == pytest.approx(0.75)
    assert distance(p.to_event(1), q.to_event(1)) == pytest.approx(0.75)
    assert distance(p.mask(False), q.mask(False)) == 0


def test_selected_sites_say_that_they_are_a_lower_bound():
    p, q = (tv.as_product({"a": dist.Bernoulli(x), "b": dist.Bernoulli(x)}) for x in (0.0, 0.5))
    part = tv.tv_distance(p.select("a"), q.select(["a"]))
    assert part.estimate == pytest.approx(0.5) and "lower bound" in str(part)
    assert "lower bound" not in str(tv.tv_distance(p, q))


def test_a_registered_family():
    class Rayleigh:
        def __init__(self, scale):
            self.scale = scale

    @tv.as_product.register
    def _(d: Rayleigh):
        return td.TransformedDistribution(
            td.Exponential(f64(0.5 / d.scale**2)), td.PowerTransform(f64(0.5))
        )

    crossing = math.sqrt(8 * math.log(4) / 3)
    truth = stats.rayleigh.cdf(crossing) - stats.rayleigh.cdf(crossing, scale=2)
    assert distance(Rayleigh(1), Rayleigh(2)) == pytest.approx(truth, rel=1e-5)
