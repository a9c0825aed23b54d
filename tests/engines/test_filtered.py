"""Algorithm 1 on both back ends, against enumeration of its own paths."""

import itertools
import multiprocessing
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pytest
import torch
from pyro.distributions import Bernoulli, Normal
from scipy import stats
from truth import (
    SCALABLE,
    assert_holds,
    close_tables,
    each,
    each_backend,
    enumerated,
    estimator_moments,
)

import tvpyro as tv
from tvpyro.core.threads import run_jobs
from tvpyro.engines import filtered
from tvpyro.products.matching import align
from tvpyro.products.pair import Pair

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


def mixed():
    """One block for each kernel."""
    tables = [close_tables(20, classes, spread=0.3) for classes in (2, 5, 40)]
    normals = Normal(torch.zeros(9), 1.0), Normal(torch.full((9,), 0.05), 1.02)
    return tuple([*(table[side] for table in tables), normals[side]] for side in (0, 1))


@each_backend
@pytest.mark.parametrize(("n", "classes"), [(10, 2), (5, 3), (3, 10), (2, 20), (2, 50)])
def test_both_moments_match_enumeration(n, classes, backend):
    p, q = close_tables(n, classes, seed=n, spread=1.5)
    truth, (first, second) = enumerated(p, q), estimator_moments(p, q)
    assert first == pytest.approx(truth, rel=1e-12) and second <= 2 * truth**2
    draws = tv.filtered_samples(p, q, 200_000, seed=0, backend=backend)
    assert draws.dtype == torch.float64 and draws.min() >= 0
    assert draws.mean().item() == pytest.approx(truth, rel=0.005)
    assert draws.square().mean().item() == pytest.approx(second, rel=0.01)


@each_backend
@pytest.mark.parametrize("n", [63, 64, 65, 200])
def test_equal_coins_match_the_binomial_law(n, backend):
    truth = np.abs(np.subtract(*stats.binom.pmf(np.arange(n + 1), n, [[0.2], [0.23]]))).sum() / 2
    p, q = (np.tile([1 - x, x], (n, 1)) for x in (0.2, 0.23))
    draws = tv.filtered_samples(p, q, 100_000, seed=0, backend=backend)
    assert draws.mean().item() == pytest.approx(truth, rel=0.01)
    assert draws.square().mean() <= 2 * truth**2


@each_backend
def test_draws_come_in_no_order(backend):
    """A stays at 0.5 on a path that draws class 1 first, which only H = - can do."""
    p, q = [[1.0, 0.0], [0.9, 0.1]], [[0.5, 0.5], [0.1, 0.9]]
    draws = tv.filtered_samples(p, q, 40_000, seed=0, backend=backend)
    for part in draws.chunk(4):
        assert (part < 0.51).double().mean().item() == pytest.approx(0.25, abs=0.015)


@each(SCALABLE)
@pytest.mark.parametrize("classes", [2, 7, 100])
@pytest.mark.parametrize("row", [0, 137, 299])
def test_the_lower_bound_instances(row, classes, options):
    p = np.full((300, classes), 1 / classes)
    for cell in {0, classes // 2 * 2 - 2}:
        q = p.copy()
        q[row, cell : cell + 2] += np.array([1, -1]) / (2 * classes)
        result = tv.tv_distance(p, q, **options)
        assert result.estimate == pytest.approx(1 / (2 * classes), rel=1e-12)
        if "backend" in options:  # a result is clipped to bounds that are tight here; draws are not
            draws = tv.filtered_samples(p, q, 100, seed=0, backend=options["backend"])
            assert draws.numpy() == pytest.approx(1 / (2 * classes), rel=1e-12)


def test_results_say_what_ran():
    p, q = close_tables(50, 3)
    ours = tv.tv_distance(p, q, method="filtered", seed=7)
    assert (ours.method, ours.num_samples, ours.delta, ours.seed) == ("filtered", 3349, 0.01, 7)
    draws = tv.filtered_samples(p, q, 3349, seed=7)
    assert ours.estimate == pytest.approx(draws.mean().item(), rel=1e-12)
    assert ours.low == pytest.approx(ours.estimate / 1.05)
    assert ours.high == pytest.approx(ours.estimate / 0.95)


def test_median_of_means_is_the_papers_recipe():
    p, q = close_tables(50, 3)
    result = tv.tv_distance(p, q, method="median_of_means", seed=7)
    means = tv.filtered_samples(p, q, 59_200, seed=7).reshape(37, 1600).mean(1)
    assert (result.method, result.num_samples) == ("median_of_means", 59_200)
    assert result.estimate == pytest.approx(means.median().item(), rel=1e-12)


@each_backend
def test_a_seed_fixes_the_result_whatever_the_thread_count(backend):
    p, q = mixed()
    state, runs = torch.get_rng_state(), []
    for threads in (1, 2, 3):
        torch.set_num_threads(threads)
        runs.append(tv.filtered_samples(p, q, 40_000, seed=5, backend=backend))
    assert torch.equal(runs[0], runs[1]) and torch.equal(runs[0], runs[2])
    assert torch.equal(state, torch.get_rng_state())


@each_backend
def test_every_bit_of_a_seed_counts(backend):
    p, q = close_tables(30, 2)
    seeds = 1, 1 + 2**32, 1 + 2**64
    means = {tv.filtered_samples(p, q, 50, seed=x, backend=backend).sum().item() for x in seeds}
    assert len(means) == 3


def test_without_a_seed_the_global_stream_gives_one():
    p, q = close_tables(30, 2)
    pyro.set_rng_seed(3)
    first, second = (tv.tv_distance(p, q, method="filtered") for _ in range(2))
    pyro.set_rng_seed(3)
    assert first != second
    assert first == tv.tv_distance(p, q, method="filtered")
    assert second == tv.tv_distance(p, q, method="filtered", seed=second.seed)


def sampled(seed):
    return tv.tv_distance(*close_tables(40_000, 2), 0.2, method="filtered", seed=seed).estimate


def certified(seed):
    return tv.tv_distance(*close_tables(40_000, 2, seed), method="certified").estimate


@pytest.mark.parametrize("call", [sampled, certified])
def test_calls_from_several_threads(call):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(call, range(4))) == list(map(call, range(4)))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
@pytest.mark.parametrize("call", [sampled, certified])
def test_calls_after_a_fork(call):
    torch.set_num_threads(2)
    expected = call(1)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(call, (1,)).get(timeout=120) == expected


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_every_thread(threads, request):
    # A background job inherits a handler that ignores the signal.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    torch.set_num_threads(threads)
    p, q = map(tv.as_product, close_tables(300_000, 2))
    pair = Pair(align(p._sites, q._sites), torch.device("cpu"))
    done, before = [], threading.active_count()

    def interrupt_once(steps):
        done.append(steps)
        if len(done) == 1:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        list(filtered.draws(pair, 100_000, 0, "numba", interrupt_once))
    assert sum(done) < 0.05 * 300_000 * 100_000
    assert threading.active_count() == before


def test_an_error_starts_no_waiting_job():
    started = []

    def job(k):
        started.append(k)
        if k == 0:
            raise KeyboardInterrupt
        yield from itertools.repeat(1.0)

    with pytest.raises(KeyboardInterrupt):
        run_jobs([job(k) for k in range(50)], 2, lambda work: None)
    assert len(started) <= 3


@each_backend
def test_the_progress_bar(backend, capsys):
    p, q = close_tables(30, 2)
    for progress in (None, False):
        tv.tv_distance(p, q, method="filtered", backend=backend, progress=progress)
        assert capsys.readouterr().err == ""
    tv.tv_distance(p, q, method="filtered", backend=backend, progress=True)
    assert "100%" in capsys.readouterr().err


@needs_cuda
@pytest.mark.parametrize("method", ["auto", "filtered", "exact", "certified"])
def test_cuda_inputs(method):
    p, q = close_tables(5, 3)
    on_gpu = [torch.tensor(x, device="cuda") for x in (p, q)]
    assert_holds(tv.tv_distance(*on_gpu, method=method, seed=0), enumerated(p, q), 0.05)


@needs_cuda
def test_cuda_draws_stay_there_and_replay():
    p, q = mixed()
    first, second = (tv.filtered_samples(p, q, 200_000, seed=0, device="cuda") for _ in range(2))
    assert first.is_cuda and torch.equal(first, second)
    assert first.mean().item() == pytest.approx(tv.tv_distance(p, q, 1e-3).estimate, rel=0.01)
    coins = Bernoulli(torch.rand(3, 4, device="cuda")).to_event(1)
    assert tv.batched_tv_distance(coins, coins).estimate.is_cuda
