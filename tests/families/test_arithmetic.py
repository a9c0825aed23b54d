"""Distances that plain float64 arithmetic gets wrong, against mpmath and closed forms."""

import math

import mpmath
import numpy as np
import pytest
import torch
from pyro.distributions import Bernoulli as B
from pyro.distributions import Binomial
from pyro.distributions import Categorical as C
from truth import (
    PAPER,
    REFERENCE,
    SCALABLE,
    assert_holds,
    case,
    close_tables,
    each,
    each_backend,
    enumerated,
    f64,
)

import tvpyro as tv

ROW = np.array([0.1, 0.2, 0.7], np.float32)
NUDGED = np.array([np.nextafter(ROW[0], 1, dtype=np.float32), *ROW[1:]], np.float32)
ROWS = {
    "saturated": (B(logits=f64(40)), B(logits=f64(41)), 10, 2.6854721e-17),
    "saturated float32": (B(logits=17.0), B(logits=18.0), 10, 2.6169389e-7),
    "tiny logit": (B(logits=f64(0)), B(logits=f64(1e-280)), 100, 1.9897309e-280),
    "one ulp": (B(f64(0.3)), B(f64(math.nextafter(0.3, 1))), 100, 4.8174722e-16),
    "zero": (B(f64(0)), B(f64(1e-20)), 10, 1e-19),
    "rare class": (C(logits=f64([0, 0, -40])), C(logits=f64([0, 0, -41])), 5, 6.7136802e-18),
    "binomial": (Binomial(2, logits=f64(91)), Binomial(2, probs=f64(1)), 1, 6.0288176e-40),
    "rare events": (B(f64(1e-9)), B(f64(2e-9)), 10**6, 9.9850117e-4),
    "few rare events": (B(f64(1e-9)), B(f64(2e-9)), 20, 1.99999994e-8),
    "float32 ulp": (ROW, NUDGED, 6, 2.3757263e-8),
    "infinite odds": (np.array([0.5, 0.5, 0]), np.array([0, 0.5, 0.5]), 5, 0.96875),
    "empty class": (np.array([0.5, 0.5, 0]), np.array([0.4, 0.6, 0]), 5, 0.18256),
    "-inf logit": (C(logits=f64([0, 0, -math.inf])), C(logits=f64([0, 0, 0])), 1, 1 / 3),
    "near one": (B(f64(0.4)), B(f64(0.6)), 300, 0.99952879),
    "rounds to one": (B(f64(0.1)), B(f64(0.9)), 2000, 1.0),
}


def both_orders(name):
    *sides, n, truth = ROWS[name]
    p, q = (np.tile(x, (n, 1)) if isinstance(x, np.ndarray) else x.expand([n]) for x in sides)
    return (p, q, truth), (q, p, truth)


@each(PAPER)
@pytest.mark.parametrize("name", [name for name in ROWS if ROWS[name][2] <= 100])
def test_pitfalls_by_the_papers_recipe(name, options):
    for p, q, truth in both_orders(name):
        assert_holds(tv.tv_distance(p, q, 0.1, **options), truth, 0.1)


@each(SCALABLE)
@pytest.mark.parametrize("name", ROWS)
def test_pitfalls(name, options):
    # Many coordinates need few paths: the one-pass bounds hold the answer in place.
    eps, delta = (0.05, 0.01) if ROWS[name][2] <= 100 else (0.2, 0.05)
    if ROWS[name][2] > 10**5 and options["method"] != "certified":
        eps, delta = 0.6, 0.6
    for p, q, truth in both_orders(name):
        assert_holds(tv.tv_distance(p, q, eps, delta, **options), truth, eps)


@pytest.mark.parametrize("name", ROWS)
def test_pitfalls_to_five_digits(name):
    for p, q, truth in both_orders(name):
        assert_holds(tv.tv_distance(p, q, 1e-5, method="certified"), truth, 1e-5)


@pytest.mark.parametrize("name", [name for name in ROWS if ROWS[name][2] <= 10])
def test_pitfalls_by_enumeration(name):
    for p, q, truth in both_orders(name):
        result = tv.tv_distance(p, q, 1e-9, method="exact")
        assert_holds(result, truth, 1e-9)
        assert (result.method, result.delta) == ("exact", 0)


@each_backend
@pytest.mark.parametrize("name", [name for name in ROWS if ROWS[name][2] <= 300])
def test_raw_draws_are_unbiased_with_no_bounds_to_help(name, backend):
    for p, q, truth in both_orders(name):
        draws = tv.filtered_samples(p, q, 60_000, seed=1, backend=backend)
        assert draws.mean().item() == pytest.approx(truth, rel=0.015, abs=0)


@each(SCALABLE)
@pytest.mark.parametrize("name", REFERENCE)
def test_real_fits(name, options):
    result = tv.tv_distance(*case(name), **options)
    low, high = REFERENCE[name]["tv_low"], REFERENCE[name]["tv_high"]
    assert_holds(result, (low + high) / 2, 0.05, slack=high / low - 1)


@pytest.mark.parametrize("name", REFERENCE)
def test_real_fits_to_four_digits(name):
    low, high = REFERENCE[name]["tv_low"], REFERENCE[name]["tv_high"]
    result = tv.tv_distance(*case(name), 1e-4, method="certified")
    assert_holds(result, (low + high) / 2, 1e-4, slack=high / low - 1)


@each([*SCALABLE, *PAPER, {"method": "exact"}])
def test_equal_inputs_give_zero_without_sampling(options):
    p, _ = close_tables(1000, 3)
    result = tv.tv_distance(p, p.copy(), **options)
    assert (result.estimate, result.low, result.high, result.num_samples) == (0, 0, 0, 0)


@each(SCALABLE)
def test_disjoint_supports_give_one(options):
    assert_holds(tv.tv_distance([[1, 0], [0.5, 0.5]], [[0, 1], [0.4, 0.6]], **options), 1, 0.05)


@each(SCALABLE)
def test_probs_against_logits_that_agree_to_rounding_widen_the_interval(options):
    logit = math.log(0.3 / 0.7)
    with mpmath.workdps(60):
        truth = abs(1 / (1 + mpmath.exp(-mpmath.mpf(logit))) - mpmath.mpf(0.3))
    result = tv.tv_distance(B(f64(0.3)), B(logits=f64(logit)), **options)
    assert result.low <= truth <= result.high < 1e-14
    assert result.eps > 0.05 and "cannot resolve" in str(result)


@each(SCALABLE)
def test_a_distance_below_the_floor_is_enclosed_and_flagged(options):
    result = tv.tv_distance(B(f64([0, 0])), B(f64([5e-324, 1e-320])), **options)
    assert result.low <= 1e-320 <= result.high < 1e-290
    assert result.eps > 0.05


def test_rows_that_differ_only_in_their_sum_are_equal():
    p = np.array([[0.25, 0.25, 0.5]] * 3)
    assert tv.tv_distance(p, p * (1 + 2.0**-30)).high < 1e-290


def test_rows_that_differ_mostly_in_their_sum():
    p = np.array([[0.1, 0.2, 0.7]] * 3)
    q = p * (1 + 1e-7)
    assert_holds(tv.tv_distance(p, q, 1e-6), enumerated(p, q), 1e-6)


def test_logits_with_a_huge_common_offset():
    p, q = C(logits=f64([-1e9, -1e9])), C(logits=f64([0.0, math.log(3)]))
    assert_holds(tv.tv_distance(p, q), 0.25, 0.05)


@each_backend
def test_rare_classes_fire_at_their_own_rate(backend):
    """After the first coin A grows by 0.5, unless its class of probability 1e-4 was drawn."""
    p, q = [[1 - 2e-4, 2e-4], [0.75, 0.25]], [[1, 0], [0.25, 0.75]]
    draws = tv.filtered_samples(p, q, 2_000_000, seed=0, backend=backend)
    assert 150 < (draws < 0.25).sum() < 250


def test_a_million_classes():
    p = torch.full((1, 2**20), 2.0**-20, dtype=torch.float64).repeat(2, 1)
    q = p * torch.tensor([1.5, 0.5]).repeat(2**19)
    for backend in ("numba", "torch"):
        result = tv.tv_distance(p, q, method="filtered", backend=backend, seed=0)
        assert_holds(result, enumerated([[0.5, 0.5]] * 2, [[0.75, 0.25]] * 2), 0.05)
