"""The public calls on programs whose sites depend on each other, against closed forms."""

import itertools
import json
import math
import pickle
import types

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from matplotlib import pyplot
from pyro import poutine
from pyro.infer import autoguide
from scipy import integrate, stats

import tvpyro as tv
from tvpyro.adapters.programs.frozen import FrozenProgram
from tvpyro.api import drawn
from tvpyro.engines.likelihood_ratio import drawing


def hierarchy(centre=0.0):
    mu = pyro.sample("mu", dist.Normal(centre, 1.0))
    with pyro.plate("groups", 2):
        pyro.sample("theta", dist.Normal(mu, 1.0))


def as_vector(centre=0.0):
    covariance = torch.ones(3, 3) + torch.diag(torch.tensor([0.0, 1.0, 1.0]))
    return dist.MultivariateNormal(torch.full((3,), centre), covariance)


def shifted(deviations):
    return 2 * stats.norm.cdf(deviations / 2) - 1


def assert_holds(result, truth):
    assert result.low <= truth <= result.high and result.method == "likelihood_ratio"
    assert result.estimate == pytest.approx(truth, rel=result.eps) and result.eps <= 0.05


def test_a_hierarchy_is_at_zero_from_its_own_multivariate_normal():
    for sides in (hierarchy, as_vector()), (as_vector(), hierarchy):
        result = tv.tv_distance(*sides, seed=0, max_samples=2000)
        assert result.low == result.estimate == 0 and result.high < 0.01
        assert "'mu', 'theta' in that order" in str(result)


def test_shifted_hierarchies_to_one_percent():
    p, q = tv.freeze(hierarchy), tv.freeze(hierarchy, args=(2.0,))
    assert_holds(tv.tv_distance(p, q, eps=0.01, seed=0), shifted(2))
    first, second = (tv.tv_distance(as_vector(2.0), p, seed=1) for _ in range(2))
    assert_holds(first, shifted(2))
    assert first == second


def test_a_program_faces_a_correlated_autoguide():
    guide = autoguide.AutoMultivariateNormal(hierarchy)
    guide()
    truth = tv.tv_distance(guide.get_posterior(), as_vector(), 1e-4).estimate
    assert_holds(tv.tv_distance(guide, hierarchy, seed=0), truth)


@pytest.mark.parametrize("parent", [dist.Categorical, dist.OneHotCategorical])
def test_a_discrete_parent_with_gaussian_children_against_a_product(parent):
    weights = torch.tensor([0.25, 0.75])

    def program(locs):
        z = pyro.sample("z", parent(weights))
        pyro.sample("x", dist.Normal(locs[z] if parent is dist.Categorical else z @ locs, 1.0))

    frozen = tv.freeze(program, args=(torch.tensor([0.0, 2.0]),))
    product = {"z": parent(weights), "x": dist.Normal(0.0, 1.0)}
    assert_holds(tv.tv_distance(frozen, product, seed=0), 0.75 * shifted(2))


def test_masks_and_equal_point_masses_are_left_out():
    def program(mask, point=1.0):
        pyro.sample("point", dist.Delta(torch.tensor(point)))
        z = pyro.sample("z", dist.Bernoulli(0.5))
        with pyro.plate("rows", 2), poutine.mask(mask=torch.tensor(mask)):
            pyro.sample("x", dist.Normal(2 * z, 1.0))

    frozen = tv.freeze(program, args=([False, True],))
    x = dist.Normal(torch.zeros(2), 1.0).mask(torch.tensor([False, True]))
    product = {"point": dist.Delta(torch.tensor(1.0)), "z": dist.Bernoulli(0.5), "x": x}
    report = tv.compare(frozen, product, seed=0)
    assert_holds(report.distance, shifted(2) / 2)
    assert report.marginal_tv["x"].isnan().tolist() == [True, False]
    assert report.top(1)[0].index == (1,)
    with pytest.raises(ValueError, match="site 'x': the masks differ"):
        tv.tv_distance(frozen, tv.freeze(program, args=([True, False],)))
    with pytest.raises(ValueError, match="site 'point' is a point mass .* laplace_approximation"):
        tv.tv_distance(frozen, tv.freeze(program, args=([False, True], 2.0)))


def test_compare_measures_coordinates_on_draws_and_says_so():
    report = tv.compare(hierarchy, tv.freeze(hierarchy, args=(1.0,)), seed=0)
    assert_holds(report.distance, shifted(1))
    assert report.marginal_tv["mu"].item() == pytest.approx(shifted(1), abs=0.015)
    assert report.marginal_tv["theta"].tolist() == pytest.approx([shifted(0.5**0.5)] * 2, abs=0.015)
    assert report.by_site["theta"].low < shifted((2 / 3) ** 0.5) < report.by_site["theta"].high
    assert report.top(1)[0].site == "mu" and "32,768 draws of each side" in str(report)
    assert str(pickle.loads(pickle.dumps(report))) == str(report)
    assert json.dumps(report.to_dict(), allow_nan=False)
    assert len(report.plot()) == 2
    pyplot.close()


def test_assert_close_freezes_by_itself():
    assert tv.assert_close(hierarchy, lambda: hierarchy(0.1), max_tv=0.1).high <= 0.1
    with pytest.raises(AssertionError, match=r"(?s)exceeds max_tv=0.1.*theta"):
        tv.assert_close(hierarchy, lambda: hierarchy(1.0), max_tv=0.1)


def test_a_monitor_freezes_by_itself():
    centre = pyro.param("centre", torch.tensor(0.0))
    monitor = tv.Monitor(lambda: hierarchy(pyro.param("centre")), every=1, tol=0.3, patience=1)
    stops = []
    for step in 0.0, 2.0, -0.5:
        centre.data += step
        stops.append(monitor.step())
    assert stops == [False, False, True]
    assert_holds(monitor.history[0], shifted(2))
    assert_holds(monitor.history[1], shifted(0.5))


def test_compare_all_mixes_programs_and_products():
    result = tv.compare_all([as_vector(), as_vector(1.0), lambda: hierarchy(2.0)], seed=0)
    truth = [shifted(1), shifted(2), shifted(1)]
    assert result.estimate[[0, 0, 1], [1, 2, 2]].tolist() == pytest.approx(truth, rel=0.05)
    assert "3 fits" in str(result) and result[0, 2].top(1)[0].site == "mu"


def test_what_needs_a_product_says_so():
    frozen = tv.freeze(hierarchy)
    for read in tv.snapshot, tv.as_product:
        with pytest.raises(tv.NotProductError, match="tvpyro.freeze"):
            read(hierarchy)
    for call in tv.as_product, lambda x: tv.log_overlap(x, x), lambda x: tv.as_product([x]):
        with pytest.raises(tv.NotProductError, match="frozen program is no product"):
            call(frozen)
    with pytest.raises(ValueError, match="Use method='likelihood_ratio'"):
        tv.tv_distance(frozen, frozen, method="certified")
    with pytest.raises(ValueError, match="align= needs products"):
        tv.compare(frozen, frozen, align="mu")


def test_sides_that_share_no_density_are_refused():
    theta = dist.Normal(torch.zeros(2), 1.0)
    with pytest.raises(ValueError, match="only p has 'mu'"):
        tv.tv_distance(hierarchy, {"theta": theta})
    with pytest.raises(ValueError, match="site 'mu' is a density in p and a count in q"):
        tv.tv_distance(hierarchy, {"mu": dist.Poisson(1.0), "theta": theta})
    guide = autoguide.AutoDelta(hierarchy)
    guide()
    with pytest.raises(ValueError, match="site 'mu' is a point mass"):
        tv.tv_distance(hierarchy, guide)


def under(prior, child=lambda tau: dist.Normal(0.0, tau**-0.5)):
    return lambda: pyro.sample("x", child(pyro.sample("tau", prior)))


@pytest.mark.parametrize(
    "child", [lambda tau: dist.Normal(0.0, tau**-0.5), lambda tau: dist.Normal(0.0, tau)]
)
def test_a_vague_prior_whose_draws_underflow_is_answered(child):
    p, q = (under(dist.Gamma(shape, 0.001), child) for shape in (0.002, 0.05))
    truth = tv.tv_distance(dist.Gamma(0.002, 0.001), dist.Gamma(0.05, 0.001), 1e-4).estimate
    assert_holds(tv.tv_distance(p, q, seed=0), truth)


def test_two_priors_that_underflow_alike_say_so_and_the_advice_works():
    p, q = (under(dist.Gamma(shape, 0.001)) for shape in (0.002, 0.001))
    result = tv.tv_distance(p, q, seed=0)
    assert result.low < 0.25 < result.high and "draws of 'tau' that lie at an edge" in str(result)
    assert "no parents with snapshot(fn, sites=[...])" in str(result)
    alone = tv.tv_distance(*(tv.snapshot(x, sites=["tau"]) for x in (p, q)), 1e-3)
    assert alone.estimate == pytest.approx(0.25, abs=1e-3)


def test_draws_too_extreme_to_score_are_blamed_and_the_advice_works():
    with pytest.raises(ValueError, match="too extreme for floating point.*less vague"):
        tv.tv_distance(dist.StudentT(0.001), dist.StudentT(0.002), seed=0)
    vague = under(dist.InverseGamma(0.001, 0.001), dist.Poisson)
    with pytest.raises(ValueError, match="too large to draw with.*less vague"):
        tv.freeze(vague)
    assert tv.tv_distance(tv.freeze(vague, given={"tau": 2.0}), dist.Poisson(2.0)).high == 0
    narrower = (under(dist.LogNormal(loc, 1.0), dist.Poisson) for loc in (0.0, 1.0))
    assert_holds(tv.tv_distance(*narrower, seed=0), shifted(1))


def test_draws_that_round_to_an_edge_are_named_and_the_advice_works():
    sticks = under(
        dist.Gamma(1.0, 1.0), lambda tau: dist.Beta(1.0, tau[..., None] * torch.ones(5)).to_event(1)
    )
    with pytest.raises(AssertionError, match="draws of 'x' that lie at an edge") as caught:
        tv.assert_close(sticks, sticks, 0.05)
    assert "max_samples" not in str(caught.value) and "Raise max_tv above" in str(caught.value)
    assert tv.assert_close(sticks, sticks, 0.1).low == 0
    for part in tv.snapshot(sticks, sites=["tau"]), tv.freeze(sticks, given={"tau": 0.1}):
        assert tv.assert_close(part, part, 0.05).high == 0


def test_a_vague_parent_is_blamed_for_a_child_that_repeats_a_value():
    def child(u):
        return dist.Beta(u, u)

    with pytest.raises(ValueError, match="site 'tau' has draws such as .*less vague"):
        tv.tv_distance(*(under(dist.Gamma(a, a), child) for a in (0.001, 0.01)), seed=0)
    narrower = (under(dist.LogNormal(loc, 0.5), child) for loc in (1.0, 1.5))
    assert_holds(tv.tv_distance(*narrower, seed=0), shifted(1))


def test_a_program_that_seeds_itself_is_drawn_from_afresh():
    def rare(shift):
        k = pyro.sample("k", dist.Bernoulli(2e-4))
        pyro.sample("x", dist.Normal(shift * k, 1.0))

    p, q = (tv.freeze(poutine.seed(rare, rng_seed=0), args=(x,)) for x in (0.0, 20.0))
    result = tv.tv_distance(p, q, eps=0.5, seed=0)
    assert 0 < result.low < 2e-4 < result.high


def test_a_guide_that_seeds_itself_is_measured_against_the_posterior():
    def model():
        hierarchy()
        pyro.sample("y", dist.Normal(0.0, 1.0), obs=torch.tensor(0.0))

    def guide():
        pyro.set_rng_seed(0)
        hierarchy(1.0)

    program = tv.freeze(guide)
    first, second = (program.scored_draws(100, seed)[0]["mu"] for seed in (1, 2))
    assert not torch.isin(first, second).any()
    result = tv.tv_to_posterior(model, guide, seed=0)
    assert result.estimate == pytest.approx(shifted(1), rel=0.1)


def in_a_fork(draw):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return draw()


@pytest.mark.parametrize(
    "uniforms",
    [
        lambda shape: torch.rand(shape, generator=torch.manual_seed(0)),
        lambda shape: in_a_fork(lambda: torch.rand(shape)),
        lambda shape: np.random.seed(0) or torch.tensor(np.random.random(shape)),
        lambda shape: torch.tensor(np.random.default_rng(0).random(shape)),
    ],
)
def test_a_sampler_that_seeds_itself_is_refused_and_the_advice_works(uniforms):
    class Coin(torch.distributions.Bernoulli):
        def sample(self, sample_shape=()):
            return (uniforms(tuple(sample_shape)) < self.probs).to(self.probs)

    with pytest.raises(ValueError, match="Coin sets a seed in its own sample method"):
        tv.tv_distance(Coin(0.01), dist.Bernoulli(0.5), seed=0)
    for uniforms in torch.rand, lambda shape: torch.tensor(UNSEEDED.random(shape)):  # noqa: B007, B020
        assert_holds(tv.tv_distance(Coin(0.01), dist.Bernoulli(0.5), seed=0), 0.49)


UNSEEDED = np.random.default_rng(0)


def test_a_default_comparison_of_slow_programs_ends_within_a_minute(monkeypatch):
    """By a clock on which each draw takes 50 ms to make or to score."""
    now = [0.0]

    def slowly(program, box, count, values=None, run=FrozenProgram._run):
        now[0] += 0.05 * count
        return run(program, box, count, values)

    p, q = tv.freeze(hierarchy), tv.freeze(hierarchy, args=(0.1,))
    monkeypatch.setattr(FrozenProgram, "_run", slowly)
    monkeypatch.setattr(FrozenProgram, "cost", 3e-3)
    for module in drawing, drawn:
        monkeypatch.setattr(module, "time", types.SimpleNamespace(monotonic=lambda: now[0]))
    with pytest.warns(UserWarning, match="max_samples"):
        report = tv.compare(p, q, seed=0)
    assert 40 < now[0] < 60 and report.distance.low < shifted(0.1) < report.distance.high


def test_a_conditional_flow_is_compared():
    flow = dist.transforms.conditional_affine_autoregressive(2, 3).condition(torch.ones(3))
    p, q = (
        dist.TransformedDistribution(dist.Normal(torch.tensor([x, 0.0]), 1.0).to_event(1), [flow])
        for x in (0.0, 1.0)
    )
    result = tv.tv_distance(p, q, seed=0)
    assert result.low <= shifted(1) <= result.high < 1.11 * result.low


def test_a_masked_step_that_feeds_a_later_one_is_refused_however_rarely_it_matters():
    def chain(stay, is_masked):
        def program():
            z = torch.tensor(0.0)
            for k in range(3):
                with poutine.mask(mask=k != 1 or not is_masked):
                    z = pyro.sample(f"z{k}", dist.Bernoulli(0.02 + z * (stay - 0.02)))

        return program

    with pytest.raises(ValueError, match="'z2' scores one value differently.* masked entry"):
        tv.tv_distance(chain(0.8, True), chain(0.9, True), seed=0)

    def mass(stay, path):
        steps = zip((0, *path), path, strict=False)
        return math.prod(abs(1 - b - (stay if a else 0.02)) for a, b in steps)

    paths = itertools.product((0, 1), repeat=3)
    truth = sum(abs(mass(0.8, x) - mass(0.9, x)) for x in paths) / 2
    result = tv.tv_distance(chain(0.8, False), chain(0.9, False), 0.2, seed=0)
    assert result.low < truth < result.high


def _checked(z):
    return dist.Normal(0.0, 3 - z.abs())


def _factored(z):
    return torch.linalg.cholesky((3 - z.abs())[..., None, None])


@pytest.mark.parametrize("attempt", [_checked, _factored])
def test_a_program_that_catches_an_error_takes_that_branch_for_that_draw_alone(attempt):
    def program():
        z, chance = pyro.sample("z", dist.Normal(0.0, 1.0)), 0.0
        try:
            attempt(z)
        except (ValueError, RuntimeError):
            chance = 1.0
        pyro.sample("x", dist.Bernoulli(chance + 0 * z))

    frozen = tv.freeze(program)
    batches = (frozen.draw(100, seed) for seed in range(50))
    values = next(x for x in batches if x["z"].abs().max() > 3)
    assert frozen.is_vectorised and torch.equal(values["x"] == 1, values["z"].abs() > 3)
    assert frozen.score(values)["x"].low.min() > -1e-3


def test_a_rare_impossible_parameter_is_named():
    def program(slope):
        pyro.sample("x", dist.Bernoulli(0.5 + slope * pyro.sample("z", dist.Normal(0.0, 1.0))))

    with pytest.raises(ValueError, match="parameter probs .* of distribution Bernoulli"):
        tv.tv_distance(tv.freeze(program, (0.15,)), tv.freeze(program, (0.01,)), seed=0)


def test_a_guard_at_the_programs_own_epsilon_stays_there():
    def program(is_guarded):
        scale = pyro.sample("z", dist.Normal(-10.0, 4.0)).exp()
        least = torch.finfo(scale.dtype).eps if is_guarded else 0.0
        pyro.sample("x", dist.Normal(0.0, scale.clamp(min=least)))

    def gap(z):  # between centred Normals, whose densities cross at ±x of the narrower's scales
        ratio = 2**-23 / math.exp(z)
        x = math.sqrt(2 * math.log(ratio) / (1 - ratio**-2))
        return 2 * (stats.norm.cdf(x) - stats.norm.cdf(x / ratio)) * stats.norm.pdf(z, -10, 4)

    truth = integrate.quad(gap, -50, -23 * math.log(2) - 1e-9)[0]
    result = tv.tv_distance(*(tv.freeze(program, (x,)) for x in (False, True)), 0.2, seed=0)
    assert result.low < truth < result.high


def test_a_clamp_that_torch_makes_stays_at_the_programs_own_epsilon():
    def program():
        z = pyro.sample("z", dist.Normal(0.0, 5.0))
        pyro.sample("x", dist.Normal(dist.Bernoulli(z.sigmoid()).logits, 0.01))

    values = tv.freeze(program).draw(20_000, seed=0)
    assert values["z"].min() < -17 and values["x"].min() > -23 * math.log(2) - 0.1


def test_a_prior_that_was_built_outside_the_program_is_vectorised():
    die = dist.Categorical(torch.ones(3))
    model = lambda: pyro.sample("y", dist.Normal(1.0 * pyro.sample("k", die), 1.0))  # noqa: E731
    assert tv.freeze(model).is_vectorised
