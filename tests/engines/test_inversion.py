"""The overlap from K along a line: its bounds under any rule, its errors and its work."""

import math

import mpmath as mp
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats
from truth import f64

import tvpyro as tv
from benchmarks import closed_forms, overlaps
from tvpyro.api.pairs import read_pair
from tvpyro.core import progress
from tvpyro.core.request import Request
from tvpyro.engines import overlap
from tvpyro.engines.base import Budget
from tvpyro.engines.overlap.evaluation import Part
from tvpyro.engines.overlap.inversion import Inversion, Rule
from tvpyro.products.pair import Pair


def sources(p, q):
    return read_pair(p, q, Request())[0].overlap_sources()


def assert_meets(p, q, truth, eps=0.05):
    result = tv.log_overlap(p, q, eps)
    assert result.low - 1e-11 <= truth <= result.high + 1e-11 and result.eps == eps


@pytest.mark.parametrize("family", overlaps.FAMILIES)
def test_closed_forms_with_good_rules_and_bad(family):
    for seed in range(5):
        p, q, truth, eps = closed_forms.case(family, seed, far=True)
        assert_meets(p, q, truth, eps)
        low, high = overlaps.forced(p, q, seed)
        assert low <= truth <= high


@pytest.mark.parametrize("s", [0.3, 0.5, 0.6])
@pytest.mark.parametrize(
    "rule, room",
    [
        (Rule(1.0, 200.0, 500), 1e-9),  # blurred
        (Rule(0.05, 8.0, 200), 1e-9),  # aliased
        (Rule(0.05, 200.0, 6), 1e-9),  # cut short
        (Rule(0.05, 200.0, 4000), 10.0),  # with near points finished as far ones
    ],
)
def test_each_allowance_alone(s, rule, room):
    sides = (dist.Normal(f64([x] * 4), 1.0) for x in (0.0, 2.0))
    k = Inversion([Part(*x) for x in sources(*sides)], Budget(1e9, lambda _: None), s)
    low, high, _ = k.bounds(rule, room)
    assert low <= 2 * special.ndtr(-2) / math.exp(k.log_z) <= high


@pytest.mark.parametrize("shape", [0.01, 3.0, 2e4, 9e9])
@pytest.mark.parametrize("step", [-0.9998, -0.9, -1e-4, 1e-7, 0.1])
def test_a_gamma_along_any_line(shape, step):
    a, b, rate = shape * (1 + step), shape, 1 + step / 3
    ((rows, _),) = sources(dist.Gamma(f64(a), f64(rate)), dist.Gamma(f64(b), f64(1.0)))
    for z in (0.01 + 0.1j, 0.7 + 30j, 0.999 + 1e4j):
        value, error = (x.item() for x in rows.at(torch.tensor([[z]], dtype=torch.complex128)))
        with mp.workdps(50):
            z = mp.mpc(z)
            truth = mp.loggamma(mixed := z * a + (1 - z) * b) - mixed * mp.log(z * rate + 1 - z)
            truth -= z * (mp.loggamma(a) - a * mp.log(rate)) + (1 - z) * mp.loggamma(b)
            assert abs(truth - value) <= error


def test_a_wide_law_against_a_narrow_one():
    """They cross z deviations from the narrow one's mean, where the wide one is flat."""
    for p, q, height in [
        (dist.Gamma(f64(1.0), 1.0), dist.Gamma(f64(1e10), 1e10), 1e-5 / math.e),
        (dist.Beta(f64(1.0), 1.0), dist.Beta(f64(1e10), 1e10), 8e10**-0.5),
    ]:
        z = math.sqrt(-math.log(2 * math.pi * height**2))
        truth = math.log(2 * z * height + 2 * special.ndtr(-z))
        assert_meets(p, q, truth)
        assert_meets(q, p, truth)


def test_many_narrow_gammas():
    shape, step = np.full(1000, 2.0**33), 2.0**-16
    with mp.workdps(40):
        truth = float(mp.log(closed_forms.rates(shape.sum(), 1 + step)))
    assert_meets(*(dist.Gamma(f64(shape), f64(x)) for x in (1.0, 1 + step)), truth, 1e-3)


@pytest.mark.parametrize("logit", [-30.0, -3e3, -1e8])
def test_a_tilt_at_the_edge(logit):
    """Where both can go, P is far the likelier, so the overlap is Q's mass there."""
    tables = [0.0, -math.inf], [logit, 0.0]
    p, q = (
        [dist.Categorical(logits=f64(x)), dist.Normal(loc, 1.0)]
        for x, loc in zip(tables, (0.0, 1.0), strict=True)
    )
    assert_meets(p, q, logit)
    assert_meets(q, p, logit)


def test_scales_whose_ratio_overflows():
    truth = stats.norm.logpdf(0) - 400 * math.log(10)
    cut = math.sqrt(800 * math.log(10))
    truth += math.log(2 * (cut + 1 / cut))  # the wide law inside the crossings, the narrow outside
    assert_meets(*(dist.Normal(f64(0.0), f64(x)) for x in (1e-200, 1e200)), truth)


def test_counts_with_too_many_values_between_them():
    with mp.workdps(40):
        first = mp.floor(1e8 / mp.log(2)) + 1
        tails = (closed_forms.gamma_tail(first, mp.mpf(x), x > first) for x in (1e8, 2e8))
        truth = float(mp.log(sum(tails)))
    assert_meets(dist.Poisson(f64(1e8)), dist.Poisson(f64(2e8)), truth)


def test_repeated_rows_are_counted():
    shift = np.tile([1.0, 2.0, 0.0, 1.0, -3.0], 400)
    p, q = dist.Normal(f64(shift), 1.0), dist.Normal(f64(0 * shift), 1.0)
    assert sum(len(rows) for rows, _ in sources(p, q)) == 3
    assert_meets(p, q, math.log(2) + special.log_ndtr(-np.linalg.norm(shift) / 2))


def test_the_work_is_a_few_passes_and_needs_no_blocks(monkeypatch):
    monkeypatch.setattr(Pair, "blocks", None)
    random, work = np.random.default_rng(0), []
    p, q = (dist.Gamma(*f64(1 + random.random((2, 20_000)))) for _ in range(2))
    search = overlap.Search(sources(p, q), 0.05, Budget(math.inf, work.append))
    search.run()
    assert not search.is_open and sum(work) < 40 * work[0]
    assert tv.log_overlap(p, q).low == search.low


def test_out_of_work_it_still_holds():
    sides = (dist.Normal(f64([x] * 50), 1.0) for x in (0.0, 3.0))
    search = overlap.Search(sources(*sides), 0.05, Budget(10, lambda _: None))
    search.run()
    assert -100 < search.low < math.log(2) + special.log_ndtr(-1.5 * 50**0.5) < search.high < -56


def test_a_long_call_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    monkeypatch.setattr(progress, "is_watched", lambda: True)
    tv.log_overlap(dist.Normal(0.0, 1.0), dist.Normal(20.0, 1.0))
    assert "cell" in capsys.readouterr().err
