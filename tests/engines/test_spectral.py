"""The spectral engine: K(s) against mpmath, the enclosure under bad choices, and long products."""

import math
import subprocess
import sys
from pathlib import Path

import mpmath as mp
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from truth import REFERENCE, assert_holds, case, close_tables, enumerated, f64

import tvpyro as tv
from benchmarks import closed_forms, instances
from benchmarks.baselines import fourier
from tvpyro.api.pairs import read_pair
from tvpyro.core import progress
from tvpyro.core.request import Request
from tvpyro.engines import spectral, tree
from tvpyro.engines.spectral import evaluation
from tvpyro.engines.spectral.search import Search
from tvpyro.families.shared import log_gamma


def evaluator(p, q, order=4):
    pair = read_pair(p, q, Request())[0]
    return evaluation.Evaluator(
        pair.spectra, 1, evaluation.Budget(math.inf, lambda work: None), order
    )


@pytest.fixture(autouse=True)
def nothing_is_short(monkeypatch):
    monkeypatch.setattr(spectral.short, "MAX_CELLS", 0)


@pytest.fixture
def no_tree(monkeypatch):
    monkeypatch.setattr(tree, "MAX_ROUNDS", 0)


def exponential(partition, natural):
    def k(s, p, q):
        p, q = natural(*p), natural(*q)
        mixed = [s * a + (1 - s) * b for a, b in zip(p, q, strict=True)]
        return partition(*mixed) - s * partition(*p) - (1 - s) * partition(*q)

    return k


def table(weights):
    def k(s, p, q):
        p, q = ([x / mp.fsum(weights(*row)) for x in weights(*row)] for row in (p, q))
        return mp.log(mp.fsum(a**s * b ** (1 - s) for a, b in zip(p, q, strict=True)))

    return k


def log_beta(*a):
    return mp.fsum(map(mp.loggamma, a)) - mp.loggamma(mp.fsum(a))


def same(*x):
    return x


def columns(family):
    return lambda *x: family(torch.stack(x, 1))


# How to make it from positive columns, their number, and K in mpmath.
FAMILIES = {
    "normal": (
        dist.Normal,
        2,
        exponential(lambda a, b: a * a / (2 * b) - mp.log(b) / 2, lambda m, s: (m / s**2, s**-2)),
    ),
    "gamma": (dist.Gamma, 2, exponential(lambda a, b: mp.loggamma(a) - a * mp.log(b), same)),
    "beta": (dist.Beta, 2, exponential(log_beta, same)),
    "dirichlet": (columns(dist.Dirichlet), 4, exponential(log_beta, same)),
    "poisson": (dist.Poisson, 1, exponential(mp.exp, lambda x: [mp.log(x)])),
    "binomial": (
        lambda x: dist.Binomial(7, logits=x.clamp(max=9) - 1),
        1,
        exponential(lambda x: 7 * mp.log(1 + mp.exp(x)), lambda x: [float(min(x, 9) - 1)]),
    ),
    "negative binomial": (
        lambda x: dist.NegativeBinomial(2.5, logits=-x.clamp(max=9)),
        1,
        exponential(
            lambda x: -2.5 * mp.log(1 - mp.exp(x)), lambda x: [-mp.log1p(mp.exp(min(x, 9)))]
        ),
    ),
    "coin logits": (
        lambda x: dist.Bernoulli(logits=x.clamp(max=9)),
        1,
        table(lambda x: [1, mp.exp(min(x, 9))]),
    ),
    "coin": (
        lambda x: dist.Bernoulli(x.clamp(max=9) / 16),
        1,
        table(lambda x: [16 - min(x, 9), min(x, 9)]),
    ),
}


@pytest.mark.parametrize("change", [1e-9, 1e-4, 1e-2, 0.1])
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("order", [4, 8])
@np.errstate(all="ignore")
def test_every_means_of_evaluation_holds_k(name, change, order):
    make, count, exact = FAMILIES[name]
    random = np.random.default_rng(0)
    q = 10 ** random.uniform(-2, 3, (count, 6))
    q[:, 0] = 0.7
    p = q * np.exp(change * random.normal(size=q.shape) / np.maximum(q, 1) ** 0.5)
    k = evaluator(make(*f64(p)), make(*f64(q)), order)
    real = np.array([[0.5, *(x / change for x in (-0.2, -0.01, 0.013, 0.15))]])
    t = np.array([[0.01, 0.1, 0.5, 3, 40]]) / change

    def truth(points):
        rows = [[[*map(mp.mpf, row)] for row in x.T] for x in (p, q)]
        with mp.workdps(60):
            sums = (
                mp.fsum(exact(mp.mpmathify(s), *x) for x in zip(*rows, strict=True))
                for s in points[0]
            )
            return np.array([[*map(complex, sums)]])

    log, line = truth(real).real, np.exp(truth(0.5 + 1j * t))
    by_series, directly = k.whole.at(real), k._real(k.parts(), real)
    for value, error in (by_series, directly):
        assert (np.abs(value - log) <= error).all()
    assert min(by_series[1][0, 0], directly[1][0, 0]) < 1e-4 * abs(log[0, 0])
    for value, error in (k.whole.line(t), k.line(t, np.ones_like(t), np.zeros((1, 1)))):
        assert (np.abs(value - line) <= error + 1e-15).all()
    assert error[0, :3].max() < 1e-9 / change


@pytest.mark.parametrize("form", ["probs", "logits"])
@pytest.mark.parametrize("spread", [1e-6, 0.3, 0.7])
@np.errstate(all="ignore")
def test_power_sums_hold_k_of_tables(form, spread):
    p, q = close_tables(40, 5, spread=spread)
    sides = [f64(x) if form == "probs" else f64(x).log() for x in (p, q)]
    k = evaluator(*(dist.Categorical(**{form: x}) for x in sides))
    t = np.geomspace(0.1, 300, 40)[None] / spread
    p, q = (x.astype(np.longdouble) / x.astype(np.longdouble).sum(1, keepdims=True) for x in (p, q))
    truth = (q[..., None] * (p / q)[..., None] ** (0.5 + 1j * t)).sum(1).prod(0)
    value, error = k.whole.line(t)
    assert (np.abs(value - truth) <= error + 1e-13 * t).all() and error[0, 0] < 0.02


def test_scaled_zetas():
    a = np.geomspace(1e-6, 1e10, 81)
    for j, found in enumerate(log_gamma.scaled_zetas(f64(a), 8), 2):
        with mp.workdps(30):
            truth = [float(abs(mp.psi(j - 1, x)) * mp.mpf(x) ** j / mp.factorial(j - 1)) for x in a]
        assert found.tolist() == pytest.approx(truth, rel=1e-11)


@pytest.mark.parametrize("seed", range(60))
def test_any_period_and_any_count_give_true_bounds(seed):
    random = np.random.default_rng(seed)
    if seed % 2:
        p, q, _ = instances.extreme_tables(seed)
        truth = enumerated(p, q)
    else:
        p, q, truth, _ = closed_forms.case(closed_forms.FAMILIES[seed // 2 % 8], seed)
    search = Search(evaluator(p, q), 1e-9)
    with np.errstate(all="ignore"):
        search._centre()
        search._tails()
        for _ in range(8):
            period = np.clip(search.spread * 10 ** random.uniform(-2, 2.5), 1e-50, 200)
            count, guess = int(10 ** random.uniform(0, 2.3)), 10 ** random.uniform(-2, 9, (1, 1))
            search.low, search.high = np.zeros((1, 1)), np.ones((1, 1))
            search._narrow(*search.enclose(period, count, guess * truth))
            assert search.low <= truth * (1 + 1e-12) and truth * (1 - 1e-12) <= search.high


def direct_work(monkeypatch):
    work, add = [], evaluation._Total.add

    def counted(total, part, points):
        work.append(len(part) * total.s[:, points].shape[1])
        add(total, part, points)

    monkeypatch.setattr(evaluation._Total, "add", counted)
    return work


@pytest.mark.parametrize(("n", "eps"), [(1000, 0.05), (20_000, 1e-3)])
def test_a_long_product_needs_only_its_power_sums(n, eps, monkeypatch, no_tree):
    p, q = close_tables(n, 2)
    work = direct_work(monkeypatch)
    assert_holds(tv.tv_distance(p, q, eps), fourier(p, q), eps)
    assert sum(work) < n / 2


def test_a_few_large_coordinates_are_set_apart(monkeypatch, no_tree):
    p, q = close_tables(20_000, 2)
    p[::4000], q[::4000] = close_tables(5, 2, seed=1)
    work = direct_work(monkeypatch)
    assert_holds(tv.tv_distance(p, q, 0.01), fourier(p, q), 0.01)
    assert 0 < sum(work) < 2000


def test_eps_goes_down_to_1e_8():
    random = np.random.default_rng(0)
    logits, step = np.round(random.normal(size=1000) * 256) / 256, 2.0**-5
    shifts = f64(logits * step / 2)
    result = tv.tv_distance(dist.Normal(0 * shifts, 1.0), dist.Normal(shifts, 1.0), 1e-8)
    assert_holds(result, math.erf(shifts.norm() / 8**0.5), 1e-8, slack=1e-14)
    p, q = close_tables(1000, 2)
    assert_holds(tv.tv_distance(p, q, 1e-8), fourier(p, q, 96), 1e-8, slack=1e-12)


def test_far_points_are_finished_early_however_many_there_are(monkeypatch):
    work, k = direct_work(monkeypatch), evaluator(*close_tables(1000, 2))
    t = np.linspace(1e4, 1e5, 70_000)[None]
    with np.errstate(all="ignore"):
        k.line(t, 1 / t, np.full((1, 1), 100.0))
    assert sum(work) < 100 * t.size


def test_what_cannot_be_met_is_refused_early_with_the_best_interval(monkeypatch):
    work = direct_work(monkeypatch)
    with pytest.raises(tv.LimitError, match=r"got to \[0\.\d{4}.*Raise eps"):
        tv.tv_distance(*close_tables(1000, 2), 1e-14)
    assert sum(work) < 1e6


def test_families_mix_freely(no_tree):
    """Scales of Normals, rates of Gammas and shapes of Betas that all scale one Gamma statistic."""
    ones, ratio = torch.ones(200, dtype=torch.float64), (1 + 2.0**-6) ** 2

    def side(x):
        normal, beta = dist.Normal(0.0, ones / math.sqrt(x)), dist.Beta(3 * x * ones, 1.0)
        return {"a": normal, "b": dist.Gamma(2 * ones, x), "c": beta}

    truth = 1 - closed_forms.rates(100 + 400 + 200, ratio)
    assert_holds(tv.tv_distance(side(1.0), side(ratio), 1e-6), float(truth), 1e-6, slack=1e-12)


def test_each_entry_of_a_batch_has_its_own_scale(no_tree):
    shifts = f64([0, 1e-40, 1e-9, 1e-3, 0.05, 3])[:, None] * torch.linspace(0.5, 2, 30)
    result = tv.batched_tv_distance(
        *(dist.Normal(x, 1.0).to_event(1) for x in (shifts, 0 * shifts)), 1e-4
    )
    truth = torch.erf(shifts.norm(dim=1) / 8**0.5)
    assert (result.low <= truth).all() and (truth <= result.high).all()
    assert (result.eps, result.method, result.high[0]) == (1e-4, "certified", 0)


def test_the_tree_takes_only_the_entries_that_are_left_open():
    logits = f64([[1e-200], [0.05]]).expand(2, 100)
    p, q = (dist.Bernoulli(logits=x).to_event(1) for x in (logits, 0 * logits))
    result, k = tv.batched_tv_distance(p, q, 0.001), np.arange(101)
    fair, biased = stats.binom.pmf(k, 100, [[0.5], [1 / (1 + math.exp(-0.05))]])
    truth = f64([fair @ np.abs(k - 50) / 2 * 1e-200, np.abs(fair - biased).sum() / 2])
    assert (result.low <= truth).all() and (truth <= result.high).all() and result.eps == 0.001


def test_rare_classes_cost_few_points(monkeypatch, no_tree):
    work, x = direct_work(monkeypatch), instances.rare(3000)
    assert_holds(tv.tv_distance(x.p, x.q, 0.001), x.truth, 0.001)
    assert sum(work) < 30 * 3000


@pytest.mark.parametrize("name", REFERENCE)
@pytest.mark.parametrize("eps", [0.05, 1e-3])
def test_real_pairs(name, eps, no_tree):
    result = tv.tv_distance(*case(name), eps, method="certified")
    assert result.low <= REFERENCE[name]["tv_high"] and REFERENCE[name]["tv_low"] <= result.high


def test_counts_too_wide_to_hold_at_once_are_streamed(monkeypatch):
    counts, logit = torch.linspace(1, 3, 64, dtype=torch.float64), f64(3.0)
    p, q = (dist.NegativeBinomial(x, logits=logit) for x in (counts, counts * 1.01))
    monkeypatch.setattr(spectral, "MAX_WORK", 0)
    held = tv.tv_distance(p, q, 0.002, method="certified")
    monkeypatch.undo()
    monkeypatch.setattr(evaluation, "KEPT_CELLS", 100)
    monkeypatch.setattr(tree, "MAX_ROUNDS", 0)
    assert_holds(tv.tv_distance(p, q), held.estimate, 0.05, slack=0.002)


def test_a_long_certified_call_shows_progress(monkeypatch, capsys):
    tv.tv_distance(*close_tables(100, 2), progress=True)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "PATIENCE", 0)
    tv.tv_distance(*close_tables(100, 2), progress=True)
    assert "tvpyro" in capsys.readouterr().err


def test_default_calls_do_not_load_numba():
    code = """if True:
        import sys, numpy as np, torch, pyro.distributions as dist, tvpyro as tv
        for path in sys.argv[1:]:
            tv.tv_distance(*np.load(path).values())
        for n in (1, 2, 3, 10):
            x = torch.linspace(1, 2, n)
            sides = [{"a": dist.Normal(x, y), "b": dist.Gamma(x, y), "c": dist.Beta(x, y)}
                     for y in (x, x * 1.1)]
            str(tv.compare(*sides))
        assert "numba" not in sys.modules
    """
    files = map(str, instances.CASES.glob("*.npz"))
    subprocess.run(
        [sys.executable, "-c", code, *files], check=True, cwd=Path(tv.__file__).parents[1]
    )
