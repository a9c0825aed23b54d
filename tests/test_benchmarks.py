"""The baselines and oracles against enumeration, and a slice of the calibration."""

import itertools
from fractions import Fraction
from math import prod

import numpy as np
import pytest
from truth import each_backend, rational_rows

from benchmarks import baselines, calibration, certified, densities, instances, oracles, posterior
from tvpyro.engines import spectral

SMALL = [instances.generic(12), instances.generic(6, 4), instances.lattice(9), instances.rare(8)]
each_instance = pytest.mark.parametrize("x", SMALL, ids=lambda x: x.label)


def test_meeting_in_the_middle_matches_a_plain_sum():
    for seed in range(25):
        p, q = (
            x[:3, :5] + (x[:3, :5].sum(1, keepdims=True) == 0)
            for x in instances.extreme_tables(seed)[:2]
        )
        joint_p, joint_q = (map(prod, itertools.product(*rational_rows(x))) for x in (p, q))
        total = sum((abs(a - b) for a, b in zip(joint_p, joint_q, strict=True)), Fraction())
        assert oracles.enumerated(p, q) == float(total / 2)


@each_instance
def test_closed_forms(x):
    assert x.truth == pytest.approx(oracles.enumerated(x.p, x.q), rel=1e-12)


@each_instance
def test_sampling_baselines(x):
    assert baselines.as_printed(x.p, x.q, 20_000, 5) == pytest.approx(x.truth, rel=0.01)
    assert baselines.coupling(x.p, x.q, 200_000) == pytest.approx(x.truth, rel=0.01)
    expected = x.truth / 2 if x.name == "rare" else x.truth  # it never draws the event
    assert baselines.mixture(x.p, x.q, 100_000) == pytest.approx(expected, rel=0.01)


@each_instance
def test_the_coupling_sample_count_is_enough(x):
    paths = baselines.coupling_paths(x.p, x.q, 0.1, 0.01)
    estimates = [baselines.coupling(x.p, x.q, paths, seed) for seed in range(30)]
    assert estimates == pytest.approx([x.truth] * 30, rel=0.1)


@each_instance
def test_deterministic_baselines(x):
    assert 0.95 * x.truth <= baselines.sparsification(x.p, x.q, 0.05) <= x.truth * (1 + 1e-9)
    assert baselines.log_frequency(x.p, x.q, 0.05) == pytest.approx(x.truth, rel=0.05)
    rows, counts = np.unique(np.hstack([x.p, x.q]), axis=0, return_counts=True)
    low, high = baselines.dp_accounting(*np.hsplit(rows, 2), 1e-4, counts)
    assert 0.99 * x.truth <= low <= x.truth * (1 + 1e-7) and x.truth <= high * (1 + 1e-7)
    assert high <= 1.01 * x.truth


@pytest.mark.parametrize("shape", [(26, 2), (8, 10)])
def test_fourier_quadrature(shape):
    x = instances.generic(*shape)
    assert baselines.fourier(x.p, x.q) == pytest.approx(x.truth, rel=1e-3)


@each_backend
@pytest.mark.parametrize("family", [*calibration.families()], ids=lambda x: x.name)
def test_sampling_keeps_its_guarantee(family, backend):
    shares = calibration.sampled(family, backend, runs=100)
    assert max(shares.outside, shares.missed) <= calibration.DELTA
    assert abs(shares.bias) < 0.012


@pytest.mark.parametrize(("name", "least"), [("spectral", 140), ("short", 100), ("tree", 140)])
def test_certified_intervals_never_miss(name, least):
    counts = certified.tally(certified.extreme_tables, range(200), certified.ENGINES[name], slack=0)
    assert counts["missed"] == 0 and counts["finished"] >= least


@pytest.mark.parametrize("family", certified.MAKERS)
def test_certified_intervals_hold_closed_forms(family):
    counts = certified.tally(certified.MAKERS[family], range(25), spectral.ENGINE)
    assert counts["missed"] == 0 and counts["finished"] >= 15


def test_the_generator_is_uncorrelated():
    assert max(score for _, score in calibration.correlations(32)) < calibration.MAX_SCORE


def test_draws_and_densities_keep_their_guarantee():
    rows = np.array([row[1:] for row in densities.calibration(runs=8)])
    assert rows[:, :2].mean(0).max() <= densities.DELTA


def test_the_bounds_on_a_guides_distance_keep_their_guarantee():
    misses = np.array([row[2] for row in posterior.calibration(runs=8)])
    assert misses.mean(0).max() <= posterior.DELTA


@pytest.mark.parametrize("name, runs", [("AR(1) at 0.9", 20), ("A mode of 10%, 4 visits", 100)])
def test_the_bounds_from_a_slow_chain_keep_their_guarantee(name, runs):
    worth, *shares = posterior.chain_calibration(posterior.CHAINS[name], runs)
    assert 10 < worth < 55 and max(shares) <= posterior.DELTA


@pytest.mark.parametrize(
    "size, correlation, truth, bound",
    [
        (2, 0.1, 0.032, 0.028),
        (5, 0.3, 0.246, 0.208),
        (10, 0.5, 0.506, 0.353),
        (10, 0.9, 0.782, 0.394),
    ],
)
def test_the_lower_bound_on_a_mean_field_guide_is_tight(size, correlation, truth, bound):
    case = posterior.MeanField(size, correlation)
    assert case.truth == pytest.approx(truth, abs=0.002)
    bounds = [posterior.lower_bound(case, 20_000, seed) for seed in range(5)]
    assert np.median(bounds) >= 0.9 * bound and max(bounds) <= case.truth
