"""Batches in one sweep, and the shortcuts of both back ends against the printed algorithm."""

import math
from contextlib import nullcontext
from fractions import Fraction

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from pretend_device import DEVICE, HOST, accelerator
from scipy import stats
from torch.overrides import TorchFunctionMode
from truth import close_tables, each_backend, enumerated, estimator_moments, f64

import tvpyro as tv
from tvpyro.engines import filtered
from tvpyro.engines.filtered import printed, torch_paths
from tvpyro.engines.filtered.torch_steps import alias_tables
from tvpyro.products.matching import align
from tvpyro.products.pair import Pair

TORCH = {"method": "filtered", "backend": "torch", "seed": 0}


def drawn(way, p, q, count):
    if way == "printed":
        return printed.estimator(f64(p), f64(q), count, torch.Generator().manual_seed(0))
    if way != "device":
        return tv.filtered_samples(p, q, count, seed=0, backend=way)
    with accelerator():
        return tv.filtered_samples(p, q, count, seed=0, device=DEVICE).cpu()


def with_zeros(n, classes):
    """Classes that one side, or neither, can draw."""
    p, q = close_tables(n, classes, spread=1.5)
    p[1, 0] = q[2, 1] = p[0, 0] = q[0, 0] = 0
    return tuple(x / x.sum(1, keepdims=True) for x in (p, q))


@pytest.mark.parametrize(
    "p, q",
    [close_tables(9, 2, spread=2), with_zeros(9, 2), with_zeros(5, 3), with_zeros(3, 11)],
    ids=["coins", "sure coins", "three", "eleven"],
)
def test_every_way_has_the_exact_moments(p, q):
    first, second = estimator_moments(p, q)
    for way in "printed", "numba", "torch", "device":
        draws = drawn(way, p, q, 60_000)
        assert draws.mean().item() == pytest.approx(first, rel=0.008), way
        assert draws.square().mean().item() == pytest.approx(second, rel=0.015), way


@pytest.mark.parametrize("n, classes", [(70, 2), (40, 3), (30, 10)])
def test_long_products_have_the_printed_law(n, classes):
    """Here most steps are skipped."""
    p, q = close_tables(n, classes, spread=2)
    expected = drawn("printed", p, q, 60_000)
    for way in "numba", "torch":
        draws = drawn(way, p, q, 60_000)
        assert draws.mean().item() == pytest.approx(expected.mean().item(), rel=0.012)
        assert draws.square().mean() == pytest.approx(expected.square().mean().item(), rel=0.025)
        rounded = (x.numpy().round(9) for x in (draws, expected))  # A has atoms
        assert stats.ks_2samp(*rounded, method="asymp").pvalue > 1e-3


def test_skipping_steps_changes_no_draw(monkeypatch):
    tables = [close_tables(100, classes, spread=1) for classes in (2, 3, 10, 70)]
    normals = dist.Normal(torch.zeros(50), 1.0), dist.Normal(torch.full((50,), 0.03), 1.02)
    p, q = ([*(table[side] for table in tables), normals[side]] for side in (0, 1))
    skipping = drawn("torch", p, q, 3000)
    monkeypatch.setattr(torch_paths, "_near", lambda odds, reach: torch.arange(len(odds)))
    assert torch.allclose(skipping, drawn("torch", p, q, 3000), rtol=1e-12, atol=0)


@each_backend
def test_paths_that_are_sure_retire_with_what_they_have(backend):
    """The first site settles half of all paths, or all of them."""
    rest = close_tables(4, 3, spread=2)
    for first in ([[0.5, 0.5, 0, 0]], [[0, 0.5, 0.5, 0]]), ([[1, 0]], [[0, 1]]):
        p, q = zip(map(f64, first), rest, strict=True)
        agree = np.minimum(*first).sum()
        draws = drawn(backend, list(p), list(q), 40_000)
        assert draws.mean().item() == pytest.approx(1 - agree * (1 - enumerated(*rest)), rel=0.005)


@pytest.mark.parametrize("count", [2, 3, 100])
def test_alias_tables_give_each_outcome_its_chance(count):
    chances = torch.randn(40, count, dtype=torch.float64).mul(torch.arange(40)[:, None]).softmax(1)
    chances[1::2, 0] = 0
    for row, cuts, alias in zip(chances, *alias_tables(chances), strict=True):
        found = [Fraction(0)] * count
        for slot, (cut, other) in enumerate(zip(cuts.tolist(), alias.tolist(), strict=True)):
            assert slot <= cut <= slot + 1
            found[slot] += Fraction(cut) - slot
            found[other] += slot + 1 - Fraction(cut)
        assert torch.allclose(f64(found) / count, row / row.sum(), rtol=0, atol=1e-14)
        assert not f64(found)[row == 0].any()


def ragged_batch(device):
    """Each entry has its own scale, and its own numbers of coins and Normals that differ."""
    lengths, scales = [0, 1, 2, 3, 7, 5, 8, 6], [1, 0.5, 1e-250, 0.3, 1e-9, 0.2, 1e-100, 0.4]
    moved = f64(scales)[:, None] * (torch.arange(8) < f64(lengths)[:, None])
    coins, normals = moved * (torch.arange(8) % 2)[:, None], moved.roll(1, 1) * (moved[:, :1] > 0)
    normals[1::2] = 0
    truth = [
        math.erf(math.hypot(*shift.tolist()) / 8**0.5) if shift.any() else equal_coins(n, scale)
        for shift, n, scale in zip(normals, lengths, scales, strict=True)
    ]
    p, q = (
        [dist.Bernoulli(logits=x * coins.to(device)), dist.Normal(x * normals.to(device), 1.0)]
        for x in (0, 1)
    )
    return [d.to_event(1) for d in p], [d.to_event(1) for d in q], truth


def equal_coins(n, logit):
    heads = 1 / (1 + math.exp(-logit))
    return np.abs(np.subtract(*stats.binom.pmf(np.arange(n + 1), n, [[0.5], [heads]]))).sum() / 2


@pytest.mark.parametrize("device, tile", [(HOST, 2**16), (HOST, 2**14), (DEVICE, 2**16)])
def test_each_entry_keeps_its_own_guarantee(device, tile, monkeypatch):
    monkeypatch.setattr(torch_paths, "CPU_TILE", tile)
    with nullcontext() if device == HOST else accelerator():
        p, q, truth = ragged_batch(device)
        result = tv.batched_tv_distance(p, q, 0.02, **TORCH)
        assert result.estimate.tolist() == pytest.approx(truth, rel=0.02, abs=0)


def test_entries_of_one_team_do_not_touch_each_other():
    """Raw draws, which no bounds help, of entries that lie 250 orders of magnitude apart."""
    scales = f64([1e-250, 0.5, 1e-30, 1e-3])
    logits = scales[:, None] * (torch.arange(11) < f64([11, 9, 10, 3])[:, None])
    p, q = (tv.as_product({"x": dist.Bernoulli(logits=x)})._sites for x in (0 * logits, logits))
    pair = Pair(align(p, q), HOST, {"x": torch.arange(4)[:, None]}, 4)
    draws = torch.cat([x for _, _, x in filtered.draws(pair, 40_000, 0, "torch")], 1)
    tiny = [
        np.abs(np.arange(n + 1) - n / 2) @ stats.binom.pmf(range(n + 1), n, 0.5) / 2
        for n in (11, 10)
    ]
    truth = [1e-250 * tiny[0], equal_coins(9, 0.5), 1e-30 * tiny[1], equal_coins(3, 1e-3)]
    assert draws.mean(1).tolist() == pytest.approx(truth, rel=0.01, abs=0)


def batch(problems, device):
    """Every kind of block, in entries of two lengths."""
    x = torch.linspace(1, 2, problems * 6, dtype=torch.float64, device=device).view(-1, 6)
    moved = x + 0.1 * (torch.arange(problems * 6, device=device) % 12 < 10).view_as(x)
    return [
        [
            dist.Bernoulli(logits=y).to_event(1),
            dist.Categorical(logits=torch.stack([y, -y, 0 * y], -1)).to_event(1),
            dist.Normal(y, y).to_event(1),
        ]
        for y in (x, moved)
    ]


@pytest.mark.parametrize("device, eps", [(DEVICE, 0.1), (HOST, 0.25)])
def test_a_large_batch_takes_no_more_operations_than_a_small_one(device, eps):
    """On the CPU a tile is small, so there the paths must be few."""
    counts = []
    for problems in 4, 400:
        with accelerator() as watched:
            result = tv.batched_tv_distance(*batch(problems, device), eps, 0.5, **TORCH)
        assert result.num_samples > 0
        counts.append((watched.operations, watched.reads))
    assert counts[1][0] <= 1.1 * counts[0][0] and counts[1][1] == counts[0][1]


def test_the_sweep_reads_nothing_back_and_keeps_to_its_tile(monkeypatch):
    sweep, seen = torch_paths._Sweep.run, []

    class Measuring(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            seen.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    def run(*args):
        before = watched.reads
        with Measuring():
            result = sweep(*args)
        assert watched.reads == before
        return result

    monkeypatch.setattr(torch_paths._Sweep, "run", run)
    monkeypatch.setattr(torch_paths, "DEVICE_TILE", 2**13)
    with accelerator() as watched:
        tv.batched_tv_distance(*batch(60, DEVICE), 0.2, **TORCH)
    assert 0 < max(seen) <= 2 * 2**13
