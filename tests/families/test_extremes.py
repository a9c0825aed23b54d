"""The ends of float64, odd settings of the process, and the allowances for rounding."""

import math
import sys
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import optimize, special, stats
from truth import assert_holds, close_tables, f64

import tvpyro as tv
from tvpyro.core.errors import LimitError
from tvpyro.engines import exact, filtered, spectral, tree
from tvpyro.engines.filtered import numba_paths
from tvpyro.families.shared import tables
from tvpyro.products import auction


@pytest.fixture
def flushed():
    if not torch.set_flush_denormal(True):
        pytest.skip("this processor cannot flush denormals")
    yield
    torch.set_flush_denormal(False)


def test_wide_rows_sort_while_denormals_are_flushed(flushed):
    bias = np.zeros((1, 64))
    bias[0, :3] = 0.25, -0.5, -0.125
    assert numba_paths._order(bias).tolist() == [[1, 2, *range(3, 64), 0]]


def test_a_call_suspends_flushing_and_restores_it(flushed):
    p, q = (dist.Normal(f64(x), f64(3e-308)) for x in (3e-308, 4e-308))  # a denormal difference
    assert_holds(tv.tv_distance(p, q), math.erf(1 / 3 / 8**0.5), 0.05)
    assert f64(sys.float_info.min) / 2 == 0


@pytest.mark.parametrize("is_still_on", [True, False])
def test_so_it_does_for_the_threads_of_torch(flushed, is_still_on):
    def found():  # a new thread gets a pool of its own, which takes over its flushing
        torch.set_flush_denormal(True), torch.set_num_threads(2)
        torch.ones(2**18).mul(2), torch.set_flush_denormal(is_still_on)
        return tv.tv_distance(dist.Bernoulli(0 * tiny), dist.Bernoulli(tiny))

    tiny, threads = torch.full((2**17,), 2**16).int().view(torch.float32), torch.get_num_threads()
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(found).result()
    torch.set_num_threads(threads)
    assert_holds(result, 2.0 ** (17 - 133), 0.05)


def test_a_report_shows_no_nan_for_a_law_that_cannot_be_drawn_from():
    p, q = (dist.BetaBinomial(f64(1e-310), f64(x), 5) for x in (1e-310, 3e-310))
    assert "nan" not in (text := str(tv.compare(p, q))) and "TV = 0.25" in text


def test_numpy_may_be_set_to_raise():
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("x", dist.Normal(z, 0.02), obs=torch.tensor(0.0))

    with np.errstate(all="raise"):
        found = tv.tv_to_posterior(model, lambda: pyro.sample("z", dist.Normal(0.0, 1.0)), seed=0)
    assert found.estimate == pytest.approx(0.95, abs=0.02)


def test_a_normal_that_is_scaled_among_the_denormals_is_not_rounded():
    def sides(size):
        base = dist.Normal(f64(0.0), f64(size))
        step = dist.transforms.AffineTransform(f64(0.0), f64(1.42))
        return dist.TransformedDistribution(base, [step]), base

    assert_holds(tv.tv_distance(*sides(1e-315)), tv.tv_distance(*sides(1.0)).estimate, 0.05)
    for size in 5e-324, 1e-322:
        with pytest.raises(ValueError, match="rounded many values|other units"):
            tv.tv_distance(*sides(size), seed=0)


@pytest.mark.parametrize("mean", [1e20, 1e36, 1e300])
def test_a_huge_mean_is_refused_unless_the_laws_are_apart(mean):
    with pytest.raises(LimitError, match="spans"):
        tv.tv_distance(dist.Poisson(f64(mean)), dist.NegativeBinomial(f64(mean), f64(0.5)))
    assert tv.tv_distance(dist.Poisson(f64(mean)), dist.Poisson(f64(2 * mean))).low > 0.999


@pytest.mark.parametrize("size", [1e307, 1.7e308])
def test_a_beta_binomial_of_huge_concentration_is_a_binomial(size):
    p = dist.BetaBinomial(f64(size), f64(size), 50)
    assert tv.tv_distance(p, dist.Binomial(50, f64(0.5))).high < 1e-10


@pytest.mark.parametrize("logit", [-720.0, -800.0, -1e30, -1.7e308])
def test_a_negative_binomial_whose_chance_underflows_is_a_poisson(logit):
    p, q = (dist.NegativeBinomial(f64(1e300), logits=f64(x)) for x in (-710.0, logit))
    rates = [math.exp(math.log(1e300) + x) for x in (-710.0, logit)]
    assert_holds(tv.tv_distance(p, q), rates[0] - rates[1], 0.05)


def test_means_whose_difference_overflows():
    p, q = (dist.MultivariateNormal(f64([x, 0]), torch.eye(2).double()) for x in (1e308, -1e308))
    assert_holds(tv.tv_distance(p, q), 1.0, 0.05)
    with pytest.warns(UserWarning, match="cannot reach eps"):
        assert tv.log_overlap(p, q).high < -1e200


def test_nan_in_a_block_is_refused(monkeypatch):
    monkeypatch.setattr(tables, "sigmoid_gap", lambda a, b: a * math.nan)
    p, q = (dist.Bernoulli(logits=f64([x, x])) for x in (0.0, 1.0))
    for call in (tv.tv_distance, tv.compare, tv.batched_tv_distance):
        with pytest.raises(LimitError, match="overflow float64"):
            call(p, q, method="exact")
    monkeypatch.setattr(tables, "log_sigmoid", lambda x: x * math.nan)
    with pytest.raises(LimitError, match="overflow float64"):
        tv.log_overlap(p, q)
    with pytest.raises(LimitError, match="overflow float64"):
        tv.filtered_samples(p, q, 10)


def test_nan_from_an_engine_is_refused(monkeypatch):
    monkeypatch.setattr(exact, "_distances", lambda *args: math.nan)
    with pytest.raises(LimitError, match="overflow float64"):
        tv.tv_distance(*close_tables(3, 2), method="exact")


def far_covariances():
    x = np.linspace(0, 1, 60)
    yield np.exp(-((x[:, None] - x) ** 2) / 0.08) + 1e-9 * np.eye(60)
    yield np.array([[1, 1 - 1e-10], [1 - 1e-10, 1]])
    yield np.diag([1e-40, 1.0])


@pytest.mark.parametrize("covariance", list(far_covariances()))
def test_rounding_does_not_hide_far_gaussians(covariance):
    eye = np.eye(len(covariance))
    log_bc = np.linalg.slogdet(covariance)[1] / 4 - np.linalg.slogdet((covariance + eye) / 2)[1] / 2
    p, q = (dist.MultivariateNormal(f64(0 * eye[0]), f64(x)) for x in (covariance, eye))
    for sides in ((p, q), (q, p)):
        result = tv.tv_distance(*sides)
        assert result.low >= -math.expm1(log_bc) - 1e-5 and result.eps == 0.05


def test_the_bound_from_determinants_is_no_more_than_one_less_the_affinity():
    covariance, mean = f64([[2.0, 0.5], [0.5, 1.0]]), f64([1.0, -0.5])
    p, q = dist.MultivariateNormal(mean, covariance), dist.MultivariateNormal(0 * mean, covariance)
    squared = float(mean @ covariance.inverse() @ mean)
    result = tv.tv_distance([p, stats.lognorm(1e-17, scale=3.0)], [q, blurred_lognormal()])
    assert result.low == pytest.approx(-math.expm1(-squared / 8), rel=1e-6)


def blurred_lognormal():
    """Narrower than the rounding of ln 3, so nothing is known of its distance from scipy's."""
    return dist.LogNormal(f64(3.0).log(), f64(1e-17))


@pytest.mark.parametrize("method", ["auto", "filtered"])
def test_one_blurred_site_does_not_hide_another(method):
    p, q = [[[0.9, 0.1]], stats.lognorm(1e-17, scale=3.0)], [[[0.2, 0.8]], blurred_lognormal()]
    result = tv.tv_distance(p, q, method=method, seed=0)
    assert result.low == pytest.approx(0.7) and result.low <= result.estimate <= result.high == 1


@pytest.mark.parametrize("d, scale, ridge", [(300, 0.3, 3e-13), (300, 3.7, 3.7e-12), (30, 1, 1e-4)])
@pytest.mark.filterwarnings("ignore:log_overlap cannot reach")
def test_the_overlap_under_a_random_walk_precision(d, scale, ridge):
    walk = 2 * np.eye(d) - np.eye(d, k=1) - np.eye(d, k=-1)
    walk[0, 0] = walk[-1, -1] = 1
    precision = scale * walk + ridge * np.eye(d)
    step = 300 / float(sum(map(Fraction, precision[precision != 0].tolist()))) ** 0.5
    p, q = (
        dist.MultivariateNormal(f64([x] * d), precision_matrix=f64(precision)) for x in (step, 0)
    )
    result, truth = tv.log_overlap(p, q), math.log(2) + special.log_ndtr(-150)
    assert truth * 1.05 < result.low <= truth <= result.high < truth * 0.95
    assert abs(math.expm1(result.estimate - truth)) <= result.eps


def test_far_counts_get_a_report():
    report = tv.compare(dist.Poisson(f64([1.0, 1.0, 1.0])), dist.Poisson(f64([2.0, 1e8, 1e10])))
    assert [x.index for x in report.top(3)] == [(2,), (1,), (0,)]
    assert report.top(1)[0].share == pytest.approx(0.99, abs=0.005) and "TV = 1" in repr(report)


def test_a_dirichlet_of_one_class_has_no_marginal_distance():
    report = tv.compare(dist.Dirichlet(f64([1.0])), dist.Dirichlet(f64([5.0])))
    assert report.marginal_tv[""].tolist() == [0] and report.top() == []


def test_quadrature_is_never_called_exact():
    for law in (dist.Gamma, dist.Beta):
        assert tv.tv_distance(law(2.0, 1.0), law(3.0, 1.0)).method == "certified"
        assert tv.tv_distance(law(2.0, 1.0), law(2.0, 1.0)).method == "exact"
    assert tv.tv_distance(dist.Normal(0.0, 1.0), dist.Normal(1.0, 2.0)).method == "exact"


def test_giving_up_advises_sampling_only_where_that_runs(monkeypatch):
    monkeypatch.setattr(tree, "MAX_WORK", 10)
    monkeypatch.setattr(spectral, "MAX_WORK", 10)
    monkeypatch.setattr(spectral.short, "MAX_WORK", 10)
    gammas = [dist.Gamma(f64([2.0] * 9), x) for x in (1.0, 1.1)]
    for sides, eps in ((gammas, 0.01), (close_tables(99, 3), 1e-5)):
        with pytest.raises(LimitError, match=r"Raise eps\.$"):
            tv.tv_distance(*sides, eps, method="certified")
    monkeypatch.setattr(filtered, "MAX_STEPS", 10)
    with pytest.raises(LimitError, match=r"Raise eps\.$"):
        tv.tv_distance(*close_tables(99, 3), 0.01, method="certified")


def test_cpu_inputs_under_another_default_device():
    eye, mask = torch.eye(2), torch.tensor([True, True])
    pairs = [
        (dist.Poisson(3.0), dist.Poisson(300.0)),
        (dist.Normal(f64([0, 0]), 1.0), dist.Normal(f64([9, 9]), 1.0).mask(mask)),
        [dist.MultivariateNormal(f64([x, x]), eye.double()) for x in (0, 9)],
        (dist.Beta(2.0, 90.0), dist.Beta(90.0, 2.0)),
    ]
    pairs = [[tv.as_product(side) for side in sides] for sides in pairs]
    labelled = [tv.as_product({"z": x}) for x in ([[0.9, 0.1]], [[0.2, 0.8]])]

    def answers():
        found = [(tv.tv_distance(*x, seed=0), tv.log_overlap(*x)) for x in pairs]
        return found, tv.compare(*labelled, align="z").permutation

    expected = answers()
    with torch.device("meta"):
        assert answers() == expected


@pytest.mark.parametrize("rank", [1, 2, 50])
def test_the_auction_matches_scipy_in_short_stretches(rank, monkeypatch):
    random = np.random.default_rng(rank)
    gain = random.random((150, rank)).round(1) @ random.random((rank, 150))
    monkeypatch.setattr(auction, "STRETCH", 150 * 40)
    order, best = auction.assignment(gain), optimize.linear_sum_assignment(gain, maximize=True)
    assert sorted(order) == list(range(150))
    assert gain[range(150), order].sum() == pytest.approx(gain[best].sum(), rel=1e-11)


def test_align_undoes_a_shuffle_of_many_classes():
    random = np.random.default_rng(0)
    p, order = random.dirichlet(np.ones(600), 3), random.permutation(600)
    report = tv.compare(p, p[:, order], align="", backend="torch")
    assert report.permutation == tuple(order.argsort()) and report.distance.high == 0
