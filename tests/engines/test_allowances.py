"""Each allowance, with its error made so large that no other allowance covers it."""

import itertools
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats
from truth import assert_holds, close_tables, f64

import tvpyro as tv
from tvpyro.core.request import Request
from tvpyro.engines import overlap, solve
from tvpyro.engines.base import Budget
from tvpyro.engines.tree import passes
from tvpyro.families.shared import counts
from tvpyro.products.matching import align
from tvpyro.products.pair import Pair


def pair_of(p, q):
    return Pair(align(*(tv.as_product(x)._sites for x in (p, q))), torch.device("cpu"))


@pytest.mark.parametrize("seed", range(5))
def test_the_tree_rounds_outward(seed):
    """Three coins need no merging, so only rounding parts the bounds from the sum in fractions."""
    pair = pair_of(*close_tables(3, 2, seed=seed))
    (block,) = pair.blocks
    rows = np.vectorize(Fraction, [object])(np.stack([block.mass, block.bias], 2))
    truth = sum(
        abs(math.prod(m * (1 + u) for m, u in state) - math.prod(m * (1 - u) for m, u in state)) / 2
        for state in itertools.product(*rows)
    )
    low, high = passes.both_bounds(
        pair, np.array([True]), np.ones(1), np.full(1, 1e-9), 10**6, print
    )
    assert Fraction(low[0]) < truth < Fraction(high[0]) < truth * (1 + 1e-12)


@pytest.mark.parametrize("factor", [0.91, 1.09])
@pytest.mark.parametrize("declared", [{"precision": 0.1}, {"noise": f64([0.02])}], ids=str)
def test_an_interval_covers_the_error_that_a_block_declares(factor, declared):
    pair = pair_of([[0.5, 0.5]], [[0.3, 0.7]])
    (block,) = pair.blocks
    spoilt = replace(block, bias=block.bias * factor, **declared)
    pair.blocks[0] = spoilt
    answers = solve(pair, Request())
    assert answers.low[0] <= 0.2 <= answers.high[0]


def test_the_cut_tails_of_counts_are_allowed_for(monkeypatch):
    monkeypatch.setattr(counts, "DEPTH", 4.0)
    monkeypatch.setattr(counts, "MARGIN", -99.0)
    truth = np.abs(np.subtract(*stats.poisson.pmf(np.arange(300), [[100], [110]]))).sum() / 2
    result = tv.tv_distance(dist.Poisson(100.0), dist.Poisson(110.0))
    assert result.low <= truth <= result.high


def test_a_tiny_distance_gets_a_deeper_window():
    result = tv.tv_distance(dist.Poisson(f64(1e-30)), dist.Poisson(f64(2e-30)))
    assert_holds(result, 1e-30, 0.05)


@pytest.mark.parametrize("factor", [0.999, 1.001])
def test_the_overlap_covers_a_strained_covariance(factor):
    (block,) = pair_of(dist.Normal(0.0, 1.0), dist.Normal(300.0, 1.0)).blocks
    spoilt = replace(block, shift=block.shift * factor**0.5, strain=f64([1e-3]))
    search = overlap.Search([(spoilt, f64([1.0]))], 0.05, Budget(1e7, lambda _: None))
    search.run()
    assert search.low <= math.log(2) + special.log_ndtr(-150) <= search.high < -1e4


def test_the_strain_covers_the_inversion_of_a_precision_with_a_margin():
    d = 300
    walk = 2 * np.eye(d) - np.eye(d, k=1) - np.eye(d, k=-1)
    walk[0, 0] = walk[-1, -1] = 1
    precision = f64(0.3 * walk + 3e-13 * np.eye(d))
    sides = (dist.MultivariateNormal(f64([x] * d), precision_matrix=precision) for x in (0, 1))
    (block,) = pair_of(*sides).blocks
    squared = float(sum(map(Fraction, precision[precision != 0].tolist())))
    assert 5 * abs(block.shift.square().sum() / squared - 1) < block.strain[0]
