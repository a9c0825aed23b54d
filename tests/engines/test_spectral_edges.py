"""The spectral engine at its edges: overflow, the hand-over, and the error terms one by one."""

import math

import mpmath as mp
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from truth import assert_holds, enumerated, f64

import tvpyro as tv
from tvpyro import engines
from tvpyro.api.pairs import read_pair
from tvpyro.core.request import Request
from tvpyro.engines import exact, spectral, tree
from tvpyro.engines.base import Budget
from tvpyro.engines.spectral.evaluation import Evaluator
from tvpyro.engines.spectral.search import Search

LINE = torch.linspace(1, 2, 40, dtype=torch.float64)


def test_an_entry_stays_settled_while_two_engines_give_up(monkeypatch):
    monkeypatch.setattr(tree, "MAX_ROUNDS", 0)
    monkeypatch.setattr(engines, "ENGINES", (spectral.ENGINE, tree.ENGINE, exact.ENGINE))
    logits = f64([[9.0], [1e-200]]).expand(2, 25)
    p, q = (dist.Bernoulli(logits=x).to_event(1) for x in (logits, -logits))
    result = tv.batched_tv_distance(p, q)
    tiny = sum(math.comb(25, k) * abs(k - 12.5) for k in range(26)) / 2**25 * 1e-200
    assert result.estimate.tolist() == pytest.approx([1, tiny], rel=1e-6, abs=0)


def test_equal_sides_are_exact():
    result = tv.tv_distance(dist.Normal(LINE, 1.0), dist.Normal(LINE, 1.0))
    assert (result.high, result.method) == (0, "exact")


@pytest.mark.parametrize("loc", [30 * LINE, torch.full_like(LINE, 1e154)], ids=["far", "overflow"])
def test_laws_that_overlap_are_never_certified_disjoint(loc):
    result = tv.tv_distance(dist.Normal(loc, 1.0), dist.Normal(0 * loc, 1.0))
    assert 1 - 1e-8 < result.low < result.high == 1


def test_a_blurred_answer_needs_no_blocks():
    """The coins round by more than 1e-4 of the distance, and the counts have no window."""
    rate, zeros = f64(2.0**50), torch.zeros(1000, dtype=torch.float64)
    p = {"count": dist.Poisson(rate), "coins": dist.Bernoulli(logits=zeros)}
    q = {"count": dist.Poisson(rate + 0.25), "coins": dist.Bernoulli(zeros + 0.5)}
    assert_holds(tv.tv_distance(p, q), 2.0**-27 / math.sqrt(2 * math.pi), 0.05)


def test_what_can_be_enumerated_gets_few_points(monkeypatch):
    spent = []
    monkeypatch.setattr(spectral, "Budget", lambda left, report: Budget(left, spent.append))
    p, q = np.tile([0.4, 0.6], (22, 1)), np.tile([0.6, 0.4], (22, 1))
    assert_holds(tv.tv_distance(p, q, 1e-7), enumerated(p, q), 1e-7)
    assert sum(spent[:-1]) < 2 * spectral.FIRST_WORK


def test_what_cannot_be_enumerated_gets_a_second_try(monkeypatch):
    monkeypatch.setattr(spectral, "FIRST_WORK", 0)
    result = tv.tv_distance(dist.Normal(LINE[:5], 1.0), dist.Normal(0 * LINE[:5], 1.0), 1e-7)
    assert_holds(result, math.erf(LINE[:5].norm() / 8**0.5), 1e-7, slack=1e-14)


def evaluator(p, q):
    return Evaluator(read_pair(p, q, Request())[0].spectra, 1, Budget(math.inf, lambda work: None))


def assert_encloses(search, truth, periods, count):
    search._tails()
    for period in periods:
        search._narrow(*search.enclose(np.full((1, 1), period), count, np.full((1, 1), truth)))
        assert search.low <= truth <= search.high


@np.errstate(all="ignore")
def test_the_lower_bound_pays_for_rare_classes():
    p, q = [[0.52, 0.48]] * 6 + [[0.99, 0.01]], [[0.5, 0.5]] * 6 + [[0.96, 0.04]]
    search = Search(evaluator(np.array(p), np.array(q)), 0.05)
    search._centre()
    search._set_outliers_apart()
    search.eps = 1e-9
    assert search.raised == pytest.approx(0.01, rel=1e-3)
    assert_encloses(search, enumerated(p, q), [2.0], 2000)


@np.errstate(all="ignore")
def test_the_tails_count_mass_that_one_side_lacks():
    """It moves every ln(P/Q) by ln 2, which is past the shorter periods."""
    p, q = [[0.51, 0.49]] * 4 + [[1.0, 0.0]], [[0.5, 0.5]] * 4 + [[0.5, 0.5]]
    search = Search(evaluator(np.array(p), np.array(q)), 1e-9)
    search._centre()
    assert_encloses(search, enumerated(p, q), np.geomspace(0.2, 4, 12), 200)


@np.errstate(all="ignore")
def test_a_rough_centre_widens_the_bounds():
    p, q = [[0.65, 0.35]] * 2, [[0.5, 0.5]] * 2
    search = Search(evaluator(np.array(p), np.array(q)), 1e-9)
    search._centre()
    search.half, search.half_error = search.half - 0.01, search.half_error + 0.01
    assert_encloses(search, enumerated(p, q), [4.0], 200)


def test_the_rounding_of_mixed_forms_is_inside_the_bounds():
    """Each sigmoid rounds to the other side's chance, or next to it."""
    p, q = dist.Bernoulli(logits=LINE[:2]), dist.Bernoulli(LINE[:2].sigmoid() + 2e-15)
    search = Search(evaluator(p, q), 1e-9)
    search.run()
    with mp.workdps(50):
        a, b = (1 / (1 + mp.exp(-x)) for x in LINE[:2].tolist())
        c, d = map(mp.mpf, q.probs.tolist())
        gaps = ((a - x) * (b - y) - (c - x) * (d - y) for x in (0, 1) for y in (0, 1))
        assert search.low.item() <= mp.fsum(map(abs, gaps)) / 2 <= search.high.item()


@pytest.mark.parametrize(
    ("p", "q"), [([0.55, 0.45], [0.5, 0.5]), ([0.9998, 0.0002], [0.9999, 0.0001])]
)
@np.errstate(all="ignore")
def test_power_sums_hold_at_real_points(p, q):
    s = np.linspace(-14.05, 14.05, 141)[None]
    value, error = evaluator(np.array([p]), np.array([q])).whole.at(s)
    truth = np.log(sum(b * (a / b) ** s for a, b in zip(p, q, strict=True)))
    assert (np.abs(value - truth) <= error + 1e-14).all()


@np.errstate(all="ignore")
def test_the_error_of_the_small_rows_stays_when_the_large_are_added():
    log_ratios = f64([0.2] * 600 + [2.0]) * torch.linspace(0.9, 1, 601)
    rates = f64([0.05]).expand(601)
    k = evaluator(dist.Poisson(rates * log_ratios.exp()), dist.Poisson(rates))
    k.split(np.full((1, 1), 0.1))
    s, log = 0.5 + 1j, log_ratios.numpy()
    value, error = k.line(np.ones((1, 1)), np.ones((1, 1)), np.full((1, 1), 1e-3))
    assert 1e-9 < abs(value - np.exp(0.05 * (np.expm1(s * log) - s * np.expm1(log)).sum())) <= error
