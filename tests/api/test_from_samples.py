"""`compare` with a side that is known only by draws."""

import math
import pickle

import numpy as np
import pandas
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, RandomWalkKernel
from scipy import signal

import tvpyro as tv
from tvpyro.engines import chains

SHIFTED = math.erf(0.5 / 2**0.5)  # between Normals one standard deviation apart


def draws(seed, shift=0.0, count=4000):
    x = np.random.default_rng(seed).normal(size=(count, 4))
    return {"mu": x[:, 0], "theta": x[:, 1:] + [0, shift, 0]}


def guide():
    pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("groups", 3):
        pyro.sample("theta", dist.Normal(0.0, 1.0))


@pytest.mark.parametrize("other", [guide, tv.from_samples(draws(1))], ids=["guide", "draws"])
@pytest.mark.parametrize("order", [1, -1])
def test_it_finds_the_coordinate_that_is_wrong(other, order):
    report = tv.compare(*(other, tv.from_samples(draws(0, shift=1.0)))[::order], seed=0)
    (worst,) = report.top(1)
    assert (worst.site, worst.index) == ("theta", (1,))
    assert worst.tv == pytest.approx(SHIFTED, abs=0.03)
    assert 0.2 < report.distance.low <= SHIFTED and report.distance.high == 1
    assert report.marginal_tv["mu"] < report.noise_floor < 0.15 and report.by_site["mu"].low == 0
    assert "a lower bound" in repr(report) and "converged" in repr(report.by_site["mu"])
    assert pickle.loads(pickle.dumps(report)).distance == report.distance


def test_the_right_guide_is_at_zero_and_extra_sites_are_left_out():
    report = tv.compare(guide, tv.from_samples(draws(0) | {"derived": np.ones(4000)}), seed=0)
    assert report.distance.low == 0 and set(report.by_site) == {"mu", "theta"}
    assert repr(report).startswith("TV in [0, 1]")


def test_the_advice_for_a_bare_array_works():
    x = draws(0, shift=1.0)["theta"][:, 1]
    with pytest.raises(ValueError, match=r"from_samples\(\{'x': x\}\)"):
        tv.compare(dist.Normal(0.0, 1.0), x)
    report = tv.compare(dist.Normal(0.0, 1.0), tv.from_samples({"x": x}), seed=0)
    assert report.distance.estimate == pytest.approx(SHIFTED, abs=0.03)


@pytest.mark.parametrize(
    "law", [dist.Beta(0.05, 0.05), dist.Gamma(0.01, 1), dist.Normal(1e4, 1e-3)]
)
def test_the_rounding_of_float32_draws_is_no_distance(law):
    report = tv.compare(law, tv.from_samples({"x": law.sample([4000])}), seed=0)
    assert report.distance.low == 0 and report.distance.estimate < 0.05


def test_resampled_draws_are_worth_no_more_than_their_source():
    x = np.random.default_rng(0).choice(draws(0, count=60)["mu"], 10_000)
    distance = tv.compare(dist.Normal(0.0, 1.0), tv.from_samples({"x": x}), seed=0).distance
    assert distance.low == 0 and "worth 60 independent" in repr(distance)


def test_an_mcmc():
    mcmc = MCMC(RandomWalkKernel(guide), 200, warmup_steps=20, disable_progbar=True)
    with pytest.raises(TypeError, match=r"tvpyro.from_samples\(mcmc\)"):
        tv.compare(guide, mcmc)
    with pytest.raises(ValueError, match="mcmc.run"):
        tv.from_samples(mcmc)
    pyro.set_rng_seed(0)
    mcmc.run()
    report = tv.compare(guide, tv.from_samples(mcmc), seed=0)
    assert report.distance.low == 0 and report.noise_floor > 0.5


@pytest.mark.parametrize("memory, least, most", [(0, 5000, 8000), (0.9, 300, 900), (0.9999, 1, 9)])
def test_the_worth_of_an_autoregressive_chain(memory, least, most):
    x = signal.lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=8000))
    assert least <= chains.worth([torch.from_numpy(x)], 1) <= most
    assert chains.worth([torch.ones(100)], 1) == 1


@pytest.mark.parametrize(
    "p, samples, options, message",
    [
        (guide, {"mu": np.zeros(99)}, {}, "lack 'theta'"),
        (tv.from_samples(draws(0)), {"mu": np.zeros(99)}, {}, "lack 'theta'"),
        (guide, draws(0) | {"theta": np.zeros((4000, 2))}, {}, r"'theta' has shape \[3\]"),
        (guide, draws(0) | {"theta": np.zeros((99, 3))}, {}, "'theta' has 99"),
        (guide, draws(0, count=5), {}, "'mu'.*too few draws"),
        ({"mu": dist.Delta(torch.tensor(0.0))}, draws(0), {}, "'mu' is a point mass"),
        (guide, draws(0), {"align": "mu"}, "Leave align= out"),
    ],
)
def test_bad_samples_name_the_site(p, samples, options, message):
    with pytest.raises(ValueError, match=message):
        tv.compare(p, tv.from_samples(samples), **options)


def test_other_calls_point_to_compare():
    with pytest.raises(TypeError, match="Pass them to compare"):
        tv.tv_distance(guide, tv.from_samples(draws(0)))


@pytest.mark.parametrize(
    "constant, noise, dtype",
    [(1, 4e-16, "f8"), (1, 1e-12, "f8"), (0.3, 1e-12, "f8"), (2.5, 2e-7, "f4"), (0, 1e-17, "f8")],
)
def test_rounding_in_a_constant_coordinate_is_no_distance(constant, noise, dtype):
    def side(seed, noise):
        x = draws(seed)["theta"] * [1, 1, noise] + [0, 0, constant]
        return tv.from_samples({"x": x.astype(dtype)})

    assert tv.compare(side(0, noise), side(1, 0)).distance.estimate < 0.06


@pytest.mark.parametrize("centre, scale", [(1, 1e-6), (0, 1e-20)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_narrow_coordinate_still_counts(centre, scale, dtype):
    sides = (draws(k, shift=k)["theta"] * [1, scale, 1] + centre for k in (0, 1))
    report = tv.compare(*(tv.from_samples({"x": x.astype(dtype)}) for x in sides))
    assert report.distance.estimate == pytest.approx(SHIFTED, abs=0.04)


def test_draws_that_underflow_in_float64_are_no_difference():
    samples = tv.from_samples({"z": np.random.default_rng(0).gamma(0.001, 1, 4000)})
    report = tv.compare(lambda: pyro.sample("z", dist.Gamma(0.001, 1.0)), samples, seed=0)
    assert report.marginal_tv["z"] < report.noise_floor < 0.2


@pytest.mark.parametrize("law", [dist.Gamma, dist.InverseGamma])
def test_draws_that_underflow_before_they_are_scaled_are_no_difference(law):
    samples = tv.from_samples({"x": law(0.01, 0.01).sample([4000])})
    assert tv.compare(law(0.01, 0.01), samples, seed=0).marginal_tv["x"] < 0.04
    assert tv.compare(law(0.03, 0.01), samples, seed=0).marginal_tv["x"] > 0.3


def test_draws_that_stop_short_of_overflow_are_no_difference():
    law = dist.StudentT(0.02)
    assert tv.compare(law, tv.from_samples({"x": law.sample([5000])}), seed=0).distance.low == 0


def test_draws_in_tiny_units_are_still_told_apart():
    p, q = (tv.from_samples({"x": 1e-27 * (torch.randn(4000) + x)}) for x in (0, 1))
    assert tv.compare(p, q).marginal_tv["x"] == pytest.approx(SHIFTED, abs=0.04)


def test_draws_that_a_difference_rounds_to_zero_are_no_difference():
    rng = np.random.default_rng(0)
    flipped = dist.TransformedDistribution(
        dist.Beta(0.01, 0.01), [dist.transforms.AffineTransform(1.0, -1.0)]
    )
    for law, x in (
        (dist.Dirichlet(torch.full((5,), 0.01)), rng.dirichlet([0.01] * 5, 5000)),
        (flipped, rng.beta(0.01, 0.01, 5000)),
    ):
        assert tv.compare(law, tv.from_samples({"x": x}), seed=0).marginal_tv["x"].max() < 0.04


@pytest.mark.parametrize("scale", [100, -1])
def test_draws_that_stop_short_of_any_edge_are_no_difference(scale):
    ours = dist.Beta(0.03, 0.03).sample([4000])
    theirs = np.random.default_rng(0).beta(0.03, 0.03, 4000)
    p, q = (tv.from_samples({"x": scale * x}) for x in (ours, theirs))
    assert tv.compare(p, q).marginal_tv["x"] < 0.05


def test_masked_draws_are_refused():
    x = np.ma.masked_equal(np.r_[draws(0)["mu"], [-999] * 2000], -999)
    with pytest.raises(ValueError, match="masked entries. Leave those draws out"):
        tv.from_samples({"x": x})
    kept = tv.from_samples({"x": x.compressed()})
    assert tv.compare(dist.Normal(0.0, 1.0), kept, seed=0).distance.low == 0


def test_resampling_shows_beside_a_site_that_is_drawn_afresh():
    pool = torch.randn(40)
    z = pool[torch.randint(40, (4000,))]
    samples = tv.from_samples({"z": z, "y": z + torch.randn(4000)})

    def program():
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0))

    for side in program, {"z": dist.Normal(0.0, 1.0)}:
        assert tv.compare(side, samples, seed=0).noise_floor > 0.5
    assert 30 < chains.distinct(samples.values.values()) <= 40


@pytest.mark.parametrize("count", [1, 2, 5, 40])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e6, 1e8])
def test_resampling_shows_in_any_units_and_any_column(count, unit):
    table = torch.randn(4000, 70)
    table[:, -1] = unit * (3 + torch.randn(count))[torch.randint(count, (4000,))]
    assert chains.distinct([table.double()]) == pytest.approx(count, rel=0.05)


def test_a_constant_that_both_sides_have_is_not_stuck():
    p, q = (tv.from_samples(draws(k, k) | {"pi": np.full(4000, math.pi)}) for k in (0, 1))
    assert tv.compare(p, q).distance.low > 0.2


def test_repeats_that_come_from_rounding_are_no_resampling():
    x = torch.randn(4000, dtype=torch.float64)
    others = x.round(decimals=2), x.clamp(min=0), dist.Gamma(0.001, 0.001).sample([4000]).double()
    others += (1e6 + x).float().double(), dist.Poisson(1e5).sample([4000]).double()
    assert chains.distinct([x, *others, 0.3 + 0.4 * (x > 0)]) == 4000


def test_two_tables_of_draws_need_the_same_columns():
    table = pandas.DataFrame(draws(0, 1.0)["theta"], columns=list("abc"))
    tables = table, table[list("bac")]
    with pytest.raises(ValueError, match=r"columns.*from_samples\(dict\(table\)\)"):
        tv.compare(*(tv.from_samples({"w": x}) for x in tables))
    assert tv.compare(*(tv.from_samples(dict(x)) for x in tables)).distance.estimate == 0
