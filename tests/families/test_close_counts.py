"""Many close counts with no closed form, against scipy's tables and mpmath."""

import mpmath as mp
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from truth import assert_holds, f64

import tvpyro as tv
from benchmarks.instances import fourier
from tvpyro.api.pairs import read_pair
from tvpyro.core.request import Request
from tvpyro.families.shared import counts
from tvpyro.families.shared.close_counts import CloseCounts
from tvpyro.products.pair import Pair


def negative_binomial(k, r, p):
    return mp.binomial(k + r - 1, k) * p**k * (1 - p) ** r


def binomial(k, n, p):
    return mp.binomial(n, k) * p**k * (1 - p) ** (n - k)


def beta_binomial(k, a, b, n):
    return mp.binomial(n, k) * mp.beta(k + a, n - k + b) / mp.beta(a, b) if k <= n else 0


def spectra(law, p, q):
    return list(read_pair(law(*map(f64, p)), law(*map(f64, q)), Request())[0].spectra())


@pytest.fixture
def always_streamed(monkeypatch):
    monkeypatch.setattr(counts, "MANY_CELLS", 0)
    monkeypatch.setattr(counts, "MAX_KEPT", 0)


@pytest.mark.parametrize(
    "law, mass, p, q",
    [
        (dist.NegativeBinomial, negative_binomial, ([3], [0.6]), ([3.02], [0.598])),
        (dist.NegativeBinomial, negative_binomial, ([0.05], [0.5]), ([0.0502], [0.505])),
        (dist.NegativeBinomial, negative_binomial, ([3], [0.6]), ([3 + 1e-6], [0.6])),
        (dist.Binomial, binomial, ([5000], [0.01]), ([5010], [0.01])),
        # The first of these is padded to the length of the second.
        (dist.BetaBinomial, beta_binomial, ([0.5, 2], 3, [25, 30]), ([0.51, 2.1], 3, [25, 30])),
    ],
)
def test_each_way_to_k_bounds_its_error(law, mass, p, q, always_streamed):
    (rows,) = spectra(law, p, q)
    assert isinstance(rows, CloseCounts)
    rows = rows.take(slice(1))
    radius = 1 / rows.size().item()
    with mp.workdps(40):
        first = ([mp.mpf(float(np.ravel(x)[0])) for x in side] for side in (p, q))
        tables = [[mass(k, *side) for k in range(rows.width)] for side in first]
        tables = [[x / sum(table) for x in table if x] for table in tables]
        for s in 0.5, -0.1 * radius, 0.7 * radius, 0.5 + 0.02j * radius, 0.5 + 0.5j * radius:
            truth = complex(mp.log(sum(b * (a / b) ** s for a, b in zip(*tables, strict=True))))
            found = [rows.series(1, order).at(np.array([[s]])) for order in (4, 8)]
            for value, error in *found, rows.at(torch.from_numpy(np.array([[s]]))):
                rounding = 4 * rows.precision * abs(truth)
                assert abs(value.item() - truth) <= error.item() + rounding
                assert error.item() < 40 * abs(truth) * abs(s / radius) ** 3 + 1e-9


@pytest.mark.parametrize(
    "law, p, q",
    [
        (dist.NegativeBinomial, (3, 0.6), (30, 0.6)),  # far apart
        (dist.NegativeBinomial, (3, 0.6), (3 + 1e-14, 0.6)),  # the tails would count
        (dist.NegativeBinomial, (0, 0.6), (1e-3, 0.6)),
        (dist.Binomial, (40, 0.5), (41, 0.5)),  # one side alone takes the last value
        (dist.Binomial, (41, 0.5), (40, 0.5)),
        (dist.BetaBinomial, (1e-310, 1e-310, 9), (1.01e-310, 1e-310, 9)),
    ],
)
def test_other_rows_go_through_atoms(law, p, q, always_streamed):
    (rows,) = spectra(law, p, q)
    assert not isinstance(rows, CloseCounts)


@pytest.mark.parametrize("outlier", [1.0, 1.3])
def test_unequal_totals_need_no_blocks(outlier, monkeypatch):
    monkeypatch.setattr(Pair, "blocks", None)
    random = np.random.default_rng(0)
    p = np.stack([random.uniform(2, 5, 1500), np.full(1500, 0.7)])
    q = p * np.exp(0.002 * random.normal(size=p.shape))
    q[:, 3], q[0, 7] = p[:, 3], p[0, 7] * outlier
    tables = (stats.nbinom.pmf(np.arange(130), r[:, None], 1 - go[:, None]) for r, go in (p, q))
    result = tv.tv_distance(*(dist.NegativeBinomial(*f64(x)) for x in (p, q)), 1e-3)
    assert_holds(result, fourier(*tables), 1e-3)
