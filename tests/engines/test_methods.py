"""The certified engine at scale, the choice of method, and how results print."""

import dataclasses

import numpy as np
import pytest
import torch
from pyro.distributions import Bernoulli
from scipy import stats
from truth import assert_holds, case, close_tables, f64

import tvpyro as tv
from benchmarks.baselines import fourier
from tvpyro.engines import spectral, tree


@pytest.mark.parametrize("eps", [0.1, 1e-3, 1e-5])
@pytest.mark.parametrize(("n", "a", "b"), [(1000, 0.5, 0.51), (5000, 1e-3, 2e-3), (777, 0.9, 0.8)])
def test_certified_against_the_binomial_law(n, a, b, eps):
    truth = np.abs(np.subtract(*stats.binom.pmf(np.arange(n + 1), n, [[a], [b]]))).sum() / 2
    p, q = Bernoulli(f64(a)).expand([n]), Bernoulli(f64(b)).expand([n])
    result = tv.tv_distance(p, q, eps, method="certified")
    assert_holds(result, truth, eps, slack=1e-12)
    assert (result.method, result.delta, result.seed) == ("certified", 0, None)


@pytest.mark.parametrize(("n", "classes"), [(1000, 2), (40_000, 2), (300, 10), (30, 1000)])
@pytest.mark.parametrize("eps", [0.05, 1e-3])
def test_certified_against_fourier_quadrature(n, classes, eps):
    p, q = close_tables(n, classes)
    assert_holds(tv.tv_distance(p, q, eps, method="certified"), fourier(p, q), eps, slack=1e-6)


def test_past_its_work_limit_certified_says_so_and_auto_samples(monkeypatch):
    p, q = close_tables(100, 3)
    assert tv.tv_distance(p, q, 0.01).method == "certified"
    monkeypatch.setattr(tree, "MAX_WORK", 1000)
    monkeypatch.setattr(spectral, "MAX_WORK", 1000)
    monkeypatch.setattr(spectral.short, "MAX_WORK", 1000)
    with pytest.raises(ValueError, match=r"cannot reach eps=0.01.*got to \[0.*method='filtered'"):
        tv.tv_distance(p, q, 0.01, method="certified")
    result = tv.tv_distance(p, q, 0.01, seed=0)
    assert result.method == "filtered"
    assert_holds(result, fourier(p, q), 0.01)


def test_auto_skips_sampling_where_it_can():
    state = torch.get_rng_state()
    assert tv.tv_distance(*close_tables(4, 2)).method == "exact"
    assert tv.tv_distance(*close_tables(12, 3), eps=1e-9).method == "exact"
    by_one_pass = tv.tv_distance(*case("wine_gmm_seeds_raw"), eps=1e-9, backend="torch")
    assert (by_one_pass.num_samples, by_one_pass.delta, by_one_pass.eps) == (0, 0, 1e-9)
    assert torch.equal(state, torch.get_rng_state())


def test_auto_keeps_to_the_torch_back_end_when_asked(monkeypatch):
    monkeypatch.setattr(spectral, "MAX_WORK", 1000)
    monkeypatch.setattr(spectral.short, "MAX_WORK", 1000)
    assert tv.tv_distance(*close_tables(200, 3), 0.02, backend="torch").method == "filtered"


def test_a_result_is_frozen_and_prints_on_one_line():
    result = tv.tv_distance(*case("wine_gmm_step200_vs_250"), method="filtered", seed=0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.estimate = 0
    assert str(result).startswith("TV = 0.02") and "\n" not in str(result)
    assert "3,349 paths" in str(result) and "log_overlap" not in str(result)
    assert float(result) == result.estimate and f"{result:.2f}" == "0.03"
    assert "log_overlap" in str(tv.tv_distance(*case("digits_nb_0_vs_1")))


@pytest.mark.parametrize("eps", [0.3, 1e-2, 1e-5])
@pytest.mark.parametrize("name", ["wine_gmm_seeds_aligned", "digits_nb_0_vs_1"])
def test_the_printed_interval_is_rounded_outward(name, eps):
    result = tv.tv_distance(*case(name), eps)
    low, high = map(float, str(result).split("[")[1].split("]")[0].split(","))
    assert low <= result.low and result.high <= high <= 1
