"""Normal factors, plain and correlated."""

import functools
import math

import continuous_truth
import mpmath as mp
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from truth import SCALABLE, assert_holds, each, each_backend, f64

import tvpyro as tv

ULP = math.nextafter(1.0, 2.0)


def normals(loc, scale, n=1):
    return dist.Normal(f64(loc), f64(scale)).expand([n])


def scaled(factor, n):
    """A change of scale is seen through the sum of squares alone."""
    cut = n * math.log(factor**2) / (1 - factor**-2)
    return abs(stats.chi2.cdf(cut, n) - stats.chi2.cdf(cut / factor**2, n))


@each(SCALABLE)
@pytest.mark.parametrize(
    "loc, scale, n, truth",
    [
        (1e-3, 1.0, 10_000, 0.039877612),
        (1e-12, 1.0, 1, 3.9894228e-13),
        (0.0, 1.01, 1000, 0.17604300),
        (1e-100, 1.0, 25, math.erf(5e-100 / 8**0.5)),
        (1e-280, 1.0, 25, math.erf(5e-280 / 8**0.5)),
        (1.0, 1.0, 9, math.erf(3 / 8**0.5)),
        (0.0, ULP, 50, 50 * stats.chi2.pdf(50, 50) * 2 * (ULP - 1)),
        (0.0, 1e6, 2, scaled(1e6, 2)),
        (0.0, 2.0, 5, scaled(2.0, 5)),
    ],
)
def test_closed_forms(loc, scale, n, truth, options):
    p, q = normals(0.0, 1.0, n), normals(loc, scale, n)
    # A long product tests the sums. `test_raw_draws_are_unbiased_beside_a_table` tests the bias.
    eps = 0.05 if n < 1000 or "backend" not in options else 0.1 if n == 1000 else 0.3
    for sides in ((p, q), (q, p)):
        assert_holds(tv.tv_distance(*sides, eps, **options), truth, eps)


@pytest.mark.parametrize("scale", [1.0, ULP, 1 + 1e-8, 1.1, 30.0, 1e6, 1e-200])
@pytest.mark.parametrize("loc", [1e-100, 1e-8, 0.3, 7.0, 1e5])
def test_one_coordinate_to_nine_digits(loc, scale):
    truth = continuous_truth.normal((0, 1), (loc, scale))
    result = tv.tv_distance(normals(0.0, 1.0), normals(loc, scale), eps=1e-9)
    assert_holds(result, truth, 1e-9, slack=1e-15)


@functools.cache
def two_coordinates(seed):
    random = np.random.default_rng(seed)
    spread = [0.01, 0.3, 1.5][seed % 3]
    loc, scale = spread * random.normal(size=(2, 2)), np.exp(spread * random.normal(size=(2, 2)))
    cells = [
        continuous_truth.cell_probabilities([stats.norm(*x) for x in zip(a, b, strict=True)], 3000)
        for a, b in zip(loc.T, scale.T, strict=True)
    ]
    truth = continuous_truth.of_two(*zip(*cells, strict=True))
    return stats.norm(loc[0], scale[0]), stats.norm(loc[1], scale[1]), truth


@pytest.mark.parametrize("seed", range(6))
def test_two_coordinates_against_quadrature(seed):
    p, q, truth = two_coordinates(seed)
    assert_holds(tv.tv_distance(p, q, 1e-4, method="certified"), truth, 1e-4, slack=3e-5)


@each_backend
@pytest.mark.parametrize("seed", range(6))
def test_raw_draws_are_unbiased_beside_a_table(seed, backend):
    p, q, _ = two_coordinates(seed)
    p, q = [p, dist.Bernoulli(f64(0.3))], [q, dist.Bernoulli(f64(0.3 + 0.01 * seed))]
    truth = tv.tv_distance(p, q, 1e-4, method="certified").estimate
    draws = tv.filtered_samples(p, q, 200_000, seed=seed, backend=backend) / truth
    assert draws.mean().item() == pytest.approx(1, abs=0.008)
    assert draws.square().mean() <= 2


@each(SCALABLE)
def test_a_shift_of_unequal_normals(options):
    scale = torch.randn(300, dtype=torch.float64).mul(5).exp()
    shift = torch.randn(300, dtype=torch.float64) * torch.logspace(-6, -0.5, 300)
    result = tv.tv_distance(dist.Normal(0, scale), dist.Normal(shift * scale, scale), **options)
    assert_holds(result, math.erf(shift.norm() / 8**0.5), 0.05)


def random_root(n):
    return (torch.randn(n, n, dtype=torch.float64) / n**0.5 + 2 * torch.eye(n)).tril()


FORMS = {
    "scale_tril": lambda loc, root: dist.MultivariateNormal(loc, scale_tril=root),
    "covariance": lambda loc, root: dist.MultivariateNormal(loc, root @ root.T),
    "precision": lambda loc, root: dist.MultivariateNormal(
        loc, precision_matrix=torch.cholesky_inverse(root)
    ),
    "scipy": lambda loc, root: stats.multivariate_normal(loc.numpy(), (root @ root.T).numpy()),
}


@pytest.mark.parametrize("second", FORMS)
@pytest.mark.parametrize("first", FORMS)
def test_correlated_normals_in_every_form(first, second):
    root, z = random_root(20), torch.randn(20, dtype=torch.float64) / 10
    p = FORMS[first](0 * z, root)
    shifted, wider = FORMS[second](root @ z, root), FORMS[second](0 * z, 1.1 * root)
    assert_holds(tv.tv_distance(p, shifted, 1e-3), math.erf(z.norm() / 8**0.5), 1e-3)
    assert_holds(tv.tv_distance(p, wider, 1e-3), scaled(1.1, 20), 1e-3)


@each(SCALABLE)
def test_low_rank_against_diagonal(options):
    direction, zero = torch.randn(30, 1, dtype=torch.float64), torch.zeros(30, dtype=torch.float64)
    low_rank = dist.LowRankMultivariateNormal(zero, direction / direction.norm(), zero + 1)
    assert_holds(tv.tv_distance(low_rank, dist.Normal(zero, 1), **options), scaled(2**0.5, 1), 0.05)


@pytest.mark.parametrize("size", [1e-100, 1e-12])
def test_a_tiny_shift_of_correlated_normals(size):
    root, z = random_root(10), torch.randn(10, dtype=torch.float64) * size
    p, q = (FORMS["scale_tril"](loc, root) for loc in (0 * z, root @ z))
    assert_holds(tv.tv_distance(p, q, 0.01), math.erf(z.norm() / 8**0.5), 0.01)


def test_correlated_scales_one_ulp_apart():
    root = random_root(6).mul(64).round().mul(2.0**-6).sign() + torch.eye(6)
    p, q = (FORMS["scale_tril"](torch.zeros(6).double(), x) for x in (root, root * ULP))
    assert_holds(tv.tv_distance(p, q), 6 * stats.chi2.pdf(6, 6) * 2 * (ULP - 1), 0.05)


@pytest.mark.parametrize("closeness", [1e-3, 1e-6, 1e-9, 1e-12])
def test_an_ill_conditioned_covariance_widens_the_interval(closeness):
    def law(correlation):
        return dist.MultivariateNormal(f64([0, 0]), f64([[1, correlation], [correlation, 1]]))

    a, b = 1 - closeness, 1 - 1.5 * closeness
    axes = (dist.Normal(0, f64([1 + x, 1 - x]).sqrt()) for x in (a, b))
    truth, result = tv.tv_distance(*axes, 1e-5), tv.tv_distance(law(a), law(b), 1e-3)
    assert result.low <= truth.high and truth.low <= result.high
    assert abs(result.estimate / truth.estimate - 1) <= result.eps


@pytest.mark.parametrize(
    "root, cause",
    [
        (f64([[1, 0, 0], [0.9, 1, 0], [-0.8, -1.2, 1e-12]]), "singular in float64"),
        (torch.eye(3).double() * 3e-162, "overflow float64"),
    ],
)
def test_a_covariance_that_float64_cannot_hold_is_refused(root, cause):
    p, q = (FORMS["scale_tril"](loc, root) for loc in (0 * root[:, 2], root[:, 2]))
    with pytest.raises(ValueError, match=cause):
        tv.tv_distance(p, q)


@pytest.mark.parametrize("gap", [2**-52, 2**-40, 0.25])
def test_scipy_log_normals_with_close_medians(gap):
    p, q = (stats.lognorm([1, 1], scale=2.0**40 * x) for x in (1, 1 + gap))
    truth = math.erf(math.log1p(gap) / 2)
    assert_holds(tv.tv_distance(p, q, 1e-3), truth, 1e-3)


@pytest.mark.parametrize("correlated", [False, True])
def test_a_rounded_logarithm_of_a_median_widens_the_interval(correlated):
    loc, scale = f64([math.log(1e10)]), 2.0**-20
    base = FORMS["scale_tril"](loc, f64([[scale]])) if correlated else dist.Normal(loc, scale)
    p = dist.TransformedDistribution(base, [dist.transforms.ExpTransform()])
    with mp.workdps(40):
        truth = mp.erf(abs(mp.log(1e10) - loc.item()) / scale / mp.sqrt(8))
    result = tv.tv_distance(p, stats.lognorm([scale], scale=1e10))
    assert result.low <= truth <= result.high < 1e-6


@pytest.mark.parametrize(
    "bad, message",
    [
        (dist.Normal(0.0, f64([1, 0]), validate_args=False), r"index \[1\]: scale is 0"),
        (dist.Normal(f64([math.nan, 0]), 1.0, validate_args=False), r"index \[0\]: loc is nan"),
        (stats.multivariate_normal([0, 0], np.ones((2, 2)), allow_singular=True), "singular"),
        (
            dist.LowRankMultivariateNormal(
                torch.zeros(2001), torch.ones(2001, 1), torch.ones(2001)
            ),
            "2,001 dimensions",
        ),
    ],
)
def test_invalid_parameters(bad, message):
    with pytest.raises(ValueError, match=f"'w'.*{message}"):
        tv.as_product({"w": bad})


def test_exact_refuses_normals():
    with pytest.raises(ValueError, match="continuous.*certified"):
        tv.tv_distance(normals(0, 1, 2), normals(1, 1, 2), method="exact")


def test_a_batch():
    locs = torch.randn(4, 5, dtype=torch.float64)
    rows = dist.MultivariateNormal(locs[:, None], torch.eye(5).double())
    result = tv.batched_tv_distance(rows, dist.Normal(locs, 1.0).to_event(1), 0.01)
    truth = ((locs[:, None] - locs).norm(dim=2) / 8**0.5).erf()
    assert ((result.low <= truth) & (truth <= result.high)).all()
    torch.testing.assert_close(result.estimate, truth, rtol=0.01, atol=0)
