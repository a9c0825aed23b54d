"""The spectral bounds of one short product of tables, against exact arithmetic."""

import math

import mpmath as mp
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from truth import REFERENCE, assert_holds, case, close_tables, enumerated, f64

import tvpyro as tv
from benchmarks import instances, oracles
from tvpyro import engines
from tvpyro.api.pairs import read_pair
from tvpyro.core.request import Request
from tvpyro.engines.spectral import choices, short


@pytest.fixture
def alone(monkeypatch):
    monkeypatch.setattr(engines, "ENGINES", (short.ENGINE,))


def padded(p, q):
    return short.padded(read_pair(p, q, Request())[0])


def intervals(p, q, eps):
    with np.errstate(all="ignore"):
        return list(short.intervals(padded(p, q), eps))


@pytest.mark.parametrize("name", [x for x in REFERENCE if case(x)[0].size <= short.MAX_CELLS])
@pytest.mark.parametrize("eps", [0.05, 0.01])
def test_it_settles_the_short_real_pairs(name, eps, alone):
    result = tv.tv_distance(*case(name), eps, method="certified")
    assert result.low <= REFERENCE[name]["tv_high"] and REFERENCE[name]["tv_low"] <= result.high


def test_sites_of_any_width_and_form_are_one_product(alone):
    (a, b), (c, d), (e, f) = (map(f64, close_tables(n, k)) for n, k in ((5, 2), (3, 7), (4, 2)))
    mask = torch.tensor([True, False, True, True])
    p = [dist.Bernoulli(a[:, 1]), dist.Categorical(logits=c.log()), dist.Categorical(e).mask(mask)]
    q = [dist.Bernoulli(logits=b[:, 1].logit()), d, dist.Bernoulli(f[:, 1]).mask(mask)]
    truth = enumerated([*a, *c, *e[mask]], [*b, *d, *f[mask]])
    assert_holds(tv.tv_distance(p, q, 1e-3), truth, 1e-3, slack=1e-12)


def test_tables_on_other_values_are_left_to_the_full_engine():
    p, q = np.tile([0.5, 0.5], (18, 1)), np.tile([0.45, 0.54, 0.01], (18, 1))
    assert_holds(tv.tv_distance(p, q), enumerated(np.pad(p, ((0, 0), (0, 1))), q), 0.05)


@pytest.mark.parametrize("seed", range(40))
def test_any_period_and_any_count_give_true_bounds(seed, monkeypatch):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(choices, "period", lambda *_: 10 ** random.uniform(-2, 2, 1))
    monkeypatch.setattr(choices, "count", lambda *_: 10 ** random.uniform(0, 2))
    monkeypatch.setattr(short, "SPARE_WORK", 0)
    monkeypatch.setattr(short, "MAX_WORK", 2**15)
    p, q, eps = instances.extreme_tables(seed) if seed % 2 else (*close_tables(8, 3, seed), 0.1)
    truth = enumerated(p, q)
    assert all(low <= truth <= high for low, high in intervals(p, q, eps))


def test_the_lower_bound_pays_for_rare_classes():
    p, q = [[0.52, 0.48]] * 6 + [[0.99, 0.01]], [[0.5, 0.5]] * 6 + [[0.96, 0.04]]
    low, high = intervals(np.array(p), np.array(q), 0.03)[-1]
    assert low <= enumerated(p, q) <= high < 1.015 * low


def test_a_distance_below_the_rounding_is_left_open():
    p = np.tile([0.3, 0.7], (20, 1))
    q = p + [2.0**-54, 0]
    truth, found = enumerated(p, q), intervals(p, q, 0.05)
    assert found and all(low <= 0 < truth < high for low, high in found)


def test_the_line_is_within_its_error():
    p, q = close_tables(16, 3, spread=0.01)
    k, step, count = short.Common(padded(p, q)), 41.3, 3000
    with mp.workdps(30):
        rows = [[[*map(mp.mpf, row)] for row in x.T] for x in (k.root, k.log)]
        t = mp.mpf(step) * (count - 1)
        terms = (mp.fdot(a, [mp.expj(t * x) for x in b]) for a, b in zip(*rows, strict=True))
        assert abs(k.line(step, count)[-1] - mp.fprod(terms).real) < k.turning(step) * count < 1e-9


def test_a_lattice_comes_back_up(alone):
    p, q = (dist.Bernoulli(f64(x)).expand([200]) for x in (0.3, 0.32))
    assert_holds(tv.tv_distance(p, q, 1e-3), oracles.equal_coins(200, 0.3, 0.32), 1e-3)


def test_rows_whose_total_overflows_are_not_called_disjoint():
    p, q = (dist.Categorical(f64(x)) for x in close_tables(20, 2))
    p.probs[0] = 1e308
    assert intervals(p, q, 0.05) == []


def test_one_row_that_differs_is_exact():
    p = np.tile([0.25, 0.75], (40, 1))
    result = tv.tv_distance(p, np.vstack([p[1:], [0.5, 0.5]]))
    assert result.method == "exact" and math.isclose(result.estimate, 0.25)


def test_no_rows_and_no_problems():
    p, q = (dist.Bernoulli(f64([x] * 30)) for x in (0.1, 0.2))
    assert tv.tv_distance(p.mask(False), q.mask(False), method="certified").high == 0
    empty = (x.expand([0, 30]).to_event(1) for x in (p, q))
    assert tv.batched_tv_distance(*empty, method="certified").high.shape == (0,)
