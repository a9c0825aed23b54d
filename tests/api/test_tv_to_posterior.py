"""`tv_to_posterior` against closed forms, quadrature and enumeration."""

import copy
import itertools
import math
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import autoguide
from pyro.infer.mcmc.util import initialize_model
from scipy import stats

import tvpyro as tv

T = torch.tensor
DRAWS = {"max_samples": 12_000, "seed": 0, "eps": 0.01}


def guide_of(**laws):
    def guide(*args):
        for name, law in laws.items():
            pyro.sample(name, law)

    return guide


def by_quadrature(p, q, grid):
    """`p` need not be normalised."""
    density = p(grid) / p(grid).sum()
    return np.maximum(density - q(grid) * (grid[1] - grid[0]), 0).sum()


def assert_sees(result, truth):
    assert 0.85 * truth < result.low <= truth
    assert result.estimate == pytest.approx(truth, rel=0.04)
    assert result.high == 1


def coin():
    bias = pyro.sample("bias", dist.Beta(1.0, 1.0))
    pyro.sample("heads", dist.Binomial(10, bias), obs=T(7.0))


UNIT, LINE = np.linspace(0, 1, 20_001)[1:-1], np.linspace(-12, 12, 48_001)


def test_beta():
    result = tv.tv_to_posterior(coin, guide_of(bias=dist.Beta(4.0, 2.0)), **DRAWS)
    assert_sees(result, by_quadrature(stats.beta(8, 4).pdf, stats.beta(4, 2).pdf, UNIT))
    assert isinstance(result, tv.TVResult) and result.pareto_k < 0.5
    assert "no upper bound" in repr(result)
    assert pickle.loads(pickle.dumps(result)) == result


def test_the_right_guide_is_at_zero():
    result = tv.tv_to_posterior(coin, guide_of(bias=dist.Beta(8.0, 4.0)), **DRAWS)
    assert (result.low, result.high, result.pareto_k) == (0, 1, None)
    assert result.estimate < 1e-6


def test_gamma_with_a_subsampled_plate():
    counts = T([3.0, 1.0, 4.0, 1.0, 5.0, 2.0])

    def model(counts):
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        with pyro.plate("rows", 6, subsample_size=2) as rows:
            pyro.sample("count", dist.Poisson(rate), obs=counts[rows])

    result = tv.tv_to_posterior(model, guide_of(rate=dist.Gamma(9.0, 3.0)), (counts,), **DRAWS)
    p, q = stats.gamma(18, scale=1 / 7), stats.gamma(9, scale=1 / 3)
    assert_sees(result, by_quadrature(p.pdf, q.pdf, LINE))


def test_mass_where_the_model_has_none_is_that_far_away():
    result = tv.tv_to_posterior(coin, guide_of(bias=dist.Normal(0.8, 0.3)), **DRAWS)
    assert_sees(result, by_quadrature(stats.beta(8, 4).pdf, stats.norm(0.8, 0.3).pdf, UNIT))
    assert "probability 0 at 'bias'" in repr(result)
    assert tv.tv_to_posterior(coin, guide_of(bias=dist.Uniform(2.0, 3.0)), seed=0).low > 0.99


def test_mask_scale_and_factor_count_as_in_pyro():
    def model():
        mu = pyro.sample("mu", dist.Normal(5.0, 0.1).mask(False))
        pyro.factor("tilt", -0.5 * mu**2)
        with (
            pyro.plate("rows", 3),
            poutine.mask(mask=T([True, False, True])),
            poutine.scale(scale=2),
        ):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=T([1.0, math.nan, 2.0]))

    result = tv.tv_to_posterior(model, guide_of(mu=dist.Normal(1.0, 0.6)), **DRAWS)
    assert_sees(result, by_quadrature(stats.norm(1.2, 5**-0.5).pdf, stats.norm(1, 0.6).pdf, LINE))


def regression(x, y):
    w = pyro.sample("w", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal((x * w).sum(-1), 1.0), obs=y)


def regression_case():
    x, y = T([[1.0, 0.5], [1.0, 1.5], [1.0, -0.2]]), T([0.3, 1.0, -0.5])
    covariance = torch.linalg.inv(torch.eye(2) + x.T @ x)
    return (x, y), dist.MultivariateNormal(covariance @ x.T @ y, covariance)


def test_regression_with_and_without_samples():
    args, posterior = regression_case()
    shifted = dist.MultivariateNormal(posterior.loc + 0.2, posterior.covariance_matrix)
    truth = math.erf(math.sqrt(0.04 * posterior.precision_matrix.sum() / 8))
    assert_sees(tv.tv_to_posterior(regression, guide_of(w=shifted), args, **DRAWS), truth)
    torch.manual_seed(0)
    samples = {"w": posterior.sample([4000])}
    result = tv.tv_to_posterior(regression, guide_of(w=shifted), args, samples=samples, **DRAWS)
    assert truth - 0.04 < result.low <= truth <= result.high < truth + 0.07
    assert "converged" in repr(result) and "effective sample size" in repr(result)
    right = tv.tv_to_posterior(regression, guide_of(w=posterior), args, samples=samples, **DRAWS)
    assert right.low == 0 and right.high < 0.07


def test_float32_samples_on_a_simplex_are_no_distance():
    def model():
        p = pyro.sample("p", dist.Dirichlet(torch.ones(3)))
        with pyro.plate("rows", 4):
            pyro.sample("y", dist.Categorical(p), obs=T([0, 0, 1, 2]))

    torch.manual_seed(0)
    right = dist.Dirichlet(T([3.0, 2.0, 2.0]))
    samples = {"p": right.sample([1000])}
    result = tv.tv_to_posterior(model, guide_of(p=right), samples=samples, max_samples=4000, seed=0)
    assert result.low == 0 and result.high < 0.11


def test_float32_samples_bound_an_autoguides_simplex_from_above():
    law = dist.Dirichlet(torch.full((4,), 4.0))
    model = guide_of(p=law)
    guide = autoguide.AutoNormal(model, init_loc_fn=autoguide.init_to_feasible, init_scale=0.7)
    guide()
    torch.manual_seed(0)
    normal, onto = dist.Normal(torch.zeros(3), 0.7), dist.transforms.StickBreakingTransform()
    p = onto(x := normal.sample([50_000]))
    ratio = law.log_prob(p) + onto.log_abs_det_jacobian(x, p) - normal.log_prob(x).sum(1)
    truth = (-ratio.expm1()).clamp(min=0).mean().item()
    samples = {"p": law.sample([2000])}
    result = tv.tv_to_posterior(model, guide, samples=samples, max_samples=4000, seed=0)
    assert result.low < truth < result.high < truth + 0.15


def test_an_lkj_prior():
    model = guide_of(root=dist.LKJCholesky(2, 2.0))
    guide = autoguide.AutoNormal(model, init_loc_fn=autoguide.init_to_feasible, init_scale=1.0)
    guide()
    truth = by_quadrature(lambda x: np.cosh(x) ** -4, stats.norm.pdf, LINE)
    assert_sees(tv.tv_to_posterior(model, guide, **DRAWS), truth)


def test_entries_that_both_programs_mask_are_left_out():
    def program(loc, scale, y=None):
        with pyro.plate("rows", 3), poutine.mask(mask=T([True, False, True])):
            z = pyro.sample("z", dist.LogNormal(loc, scale))
            if y is not None:
                pyro.sample("y", dist.Normal(z.log(), 1.0), obs=y)

    model, guide = lambda: program(0.0, 1.0, torch.ones(3)), lambda: program(1.0, 0.5**0.5)
    assert_sees(tv.tv_to_posterior(model, guide, **DRAWS), math.erf(0.125**0.5))


def test_a_model_that_mixes_the_draws_is_run_one_by_one():
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(z.mean(), 1.0), obs=T(0.0))

    right = guide_of(z=dist.Normal(0.0, 0.5**0.5))
    assert tv.tv_to_posterior(model, right, max_samples=20, seed=0).estimate < 1e-5


@pytest.mark.parametrize("cast", [lambda x: x, torch.Tensor.float])
def test_float32_over_many_rows_is_no_distance(cast):
    y = 100 + torch.randn(4000, generator=torch.Generator().manual_seed(0))

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0).mask(False))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(cast(mu), 1.0), obs=cast(y))

    right = guide_of(mu=dist.Normal(y.double().mean(), T(len(y)).double() ** -0.5))
    result = tv.tv_to_posterior(model, right, max_samples=200, seed=0)
    assert result.low == 0 and result.estimate < 1e-5


def test_a_guide_on_one_of_two_modes_is_never_called_close():
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0).mask(False))
        pyro.factor("modes", torch.logaddexp(-0.5 * (z - 10) ** 2, -0.5 * (z + 10) ** 2))

    guide = guide_of(z=dist.Normal(10.0, 1.0))
    alone = tv.tv_to_posterior(model, guide, **DRAWS)
    assert alone.high == 1 and repr(alone).startswith("TV in [0, 1]")
    torch.manual_seed(0)
    z = torch.randn(2000) + 20 * torch.randint(2, (2000,)) - 10
    result = tv.tv_to_posterior(model, guide, samples={"z": z}, **DRAWS)
    assert 0.4 < result.low <= 0.5 <= result.high < 0.6


def test_samples_of_something_else_give_no_upper_bound():
    torch.manual_seed(0)
    law = dist.Beta(2.0, 2.0)
    with pytest.warns(UserWarning, match="not draws of this posterior"):
        result = tv.tv_to_posterior(
            coin, guide_of(bias=law), samples={"bias": law.sample([2000])}, **DRAWS
        )
    assert result.high == 1 and result.low > 0.3


def test_a_slow_chain_widens_the_interval():
    torch.manual_seed(0)
    samples = {"bias": dist.Beta(8.0, 4.0).sample([100]).repeat_interleave(40)}
    result = tv.tv_to_posterior(coin, guide_of(bias=dist.Beta(8.0, 4.0)), samples=samples, **DRAWS)
    assert result.low == 0 and 0.18 < result.high < 0.5


@pytest.mark.parametrize("kind", ["AutoNormal", "AutoMultivariateNormal"])
def test_autoguides_of_a_constrained_site_and_the_fit_is_untouched(kind):
    pyro.clear_param_store()
    guide = getattr(autoguide, kind)(coin, init_loc_fn=autoguide.init_to_feasible, init_scale=1.0)
    guide()
    before, state = {k: x.clone() for k, x in guide.state_dict().items()}, torch.get_rng_state()
    result = tv.tv_to_posterior(coin, guide, **DRAWS)

    def q(x):
        return stats.norm.pdf(np.log(x / (1 - x))) / (x * (1 - x))

    assert_sees(result, by_quadrature(stats.beta(8, 4).pdf, q, UNIT))
    assert torch.equal(state, torch.get_rng_state())
    for name, x in guide.state_dict().items():
        assert x.dtype == torch.float32 and torch.equal(x, before[name])


def mixture(mark):
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3):
            z = pyro.sample("z", dist.Bernoulli(0.3), infer=mark)
            pyro.sample("y", dist.Normal(mu * z, 1.0), obs=T([2.0, 0.1, 1.5]))

    return model


def test_latents_left_to_enumeration():
    guide = guide_of(mu=dist.Normal(0.0, 1.5))
    with pytest.raises(ValueError, match=r"lacks the model's latent site 'z'.*enumerate"):
        tv.tv_to_posterior(mixture({}), guide)

    def p(mu):
        rows = [0.7 * stats.norm.pdf(y) + 0.3 * stats.norm.pdf(y - mu) for y in (2, 0.1, 1.5)]
        return stats.norm.pdf(mu) * np.prod(rows, 0)

    result = tv.tv_to_posterior(mixture({"enumerate": "parallel"}), guide, **DRAWS)
    assert_sees(result, by_quadrature(p, stats.norm(0, 1.5).pdf, LINE))
    assert "'z' summed out" in repr(result)


def test_a_scaled_site_that_is_summed_out_counts_as_it_does_for_nuts():
    marked = mixture({"enumerate": "parallel"})
    model, guide = poutine.scale(marked, 3.0), guide_of(mu=dist.Normal(1.0, 1.0))
    potential, grid = initialize_model(model, max_plate_nesting=1)[1], np.linspace(-5, 7, 121)
    density = np.exp([-potential({"mu": T(x).float()}).item() for x in grid])
    with pytest.warns(UserWarning, match="'z' is scaled.*TraceEnum_ELBO"):
        result = tv.tv_to_posterior(model, guide, **DRAWS)
    assert_sees(result, by_quadrature(lambda _: density, stats.norm(1, 1).pdf, grid))
    assert "scale counts" in repr(result)


def test_factors_that_disagree_sharply_do_not_underflow():
    def model():
        pyro.sample("mu", dist.Normal(0.0, 1.0))
        z = pyro.sample("z", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
        pyro.factor("for", -2000 * z)
        pyro.factor("against", -2000 * (1 - z))

    assert tv.tv_to_posterior(model, guide_of(mu=dist.Normal(0.0, 1.0)), **DRAWS).low == 0


STEP = T([[0.8, 0.2], [0.3, 0.7]])


def hmm(ys):
    state = 0
    for t in pyro.markov(range(len(ys))):
        state = pyro.sample(f"z{t}", dist.Categorical(STEP[state]))
        pyro.sample(f"y{t}", dist.Normal(state * 1.0, 1.0), obs=ys[t])


def hmm_guide(ys):
    for t, y in enumerate(ys):
        pyro.sample(f"z{t}", dist.Categorical(logits=torch.stack([0 * y, y - 0.7])))


def hmm_truth(ys):
    z = T(list(itertools.product([0, 1], repeat=len(ys))))
    before = torch.cat([0 * z[:, :1], z[:, :-1]], 1)
    p = (STEP[before, z].double().log() - (ys - z) ** 2 / 2).sum(1).softmax(0)
    q = dist.Bernoulli(logits=ys.double() - 0.7).log_prob(z.double()).sum(1).exp()
    return (p - q).abs().sum().item() / 2


@pytest.mark.parametrize("length, method", [(3, "exact"), (4, "importance_weights")])
def test_an_hmm_has_both_bounds(length, method, monkeypatch):
    monkeypatch.setattr("tvpyro.api.posterior.fit.MOST_STATES", 8)
    ys = torch.arange(length).sin() + 0.5
    result = tv.tv_to_posterior(hmm, hmm_guide, (ys,), seed=0, eps=0.02)
    assert result.method == method and result.eps == 0.02
    assert result.low - 1e-7 <= hmm_truth(ys) <= result.high + 1e-7


def test_two_causes_behind_a_python_branch():
    def model():
        a, b = (pyro.sample(name, dist.Bernoulli(0.5)) for name in "ab")
        pyro.sample("y", dist.Bernoulli(1.0 if a or b else 0.0), obs=T(1.0))

    result = tv.tv_to_posterior(model, guide_of(a=dist.Bernoulli(0.5), b=dist.Bernoulli(0.5)))
    assert result.delta == 0 and result.estimate == pytest.approx(0.25, rel=1e-5)


def rows_guide():
    with pyro.plate("rows", 40):
        pyro.sample("z", dist.Bernoulli(0.7))


def test_a_product_is_certified_and_keeps_its_notes():
    def model():
        with pyro.plate("rows", 40):
            z = pyro.sample("z", dist.Bernoulli(0.5))
            pyro.sample("y", dist.Bernoulli(0.25 + 0.5 * z), obs=torch.ones(40))

    k = np.arange(41)
    truth = np.abs(stats.binom.pmf(k, 40, 0.75) - stats.binom.pmf(k, 40, 0.7)).sum() / 2
    result = tv.tv_to_posterior(model, rows_guide)
    assert result.delta == 0 and result.low - 1e-6 <= truth <= result.high + 1e-6
    assert "spot-checked" in repr(result) and result.pareto_k is None


def test_a_plate_that_is_not_independent_is_not_summed_out():
    def model():
        with pyro.plate("rows", 40):
            z = pyro.sample("z", dist.Bernoulli(0.5))
            pyro.sample("y", dist.Normal(z + z.roll(1, -1), 2.0), obs=torch.ones(40))

    result = tv.tv_to_posterior(model, rows_guide, max_samples=1000, seed=0)
    assert result.high == 1 and "not summed out" in repr(result)


def test_a_dependent_guide_with_masked_rows_and_the_advice_when_draws_run_out():
    def program(chance, y=None):
        switch = pyro.sample("switch", dist.Bernoulli(0.5))
        with pyro.plate("rows", 20), poutine.mask(mask=torch.arange(20) % 4 != 1):
            z = pyro.sample("z", dist.Bernoulli(chance(switch)))
            if y is not None:
                pyro.sample("y", dist.Bernoulli(0.25 + 0.5 * z), obs=y)

    model = lambda: program(lambda _: 0.5, torch.ones(20))  # noqa: E731
    guide = lambda: program(lambda switch: 0.75 - 0.1 * switch)  # noqa: E731
    k = np.arange(16)
    truth = np.abs(stats.binom.pmf(k, 15, 0.75) - stats.binom.pmf(k, 15, 0.65)).sum() / 4
    with pytest.warns(UserWarning, match="max_samples=30_000"):
        tv.tv_to_posterior(model, guide, max_samples=3000, seed=0)
    result = tv.tv_to_posterior(model, guide, max_samples=30_000, seed=0)
    assert result.low <= truth <= result.high and result.eps == 0.05


def nan_model():
    bias = pyro.sample("bias", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(bias.log(), 1.0), obs=T(0.0))


def noisy_model():
    pyro.sample("bias", dist.Normal(torch.randn(()), 1.0))


BETA = dist.Beta(2.0, 2.0)


@pytest.mark.parametrize(
    "model, guide, samples, message",
    [
        (coin, guide_of(bias=dist.Delta(T(0.5))), None, "point mass at 'bias'"),
        (coin, guide_of(), None, "lacks the model's latent 'bias'"),
        (coin, guide_of(other=BETA), None, "lacks the model's latent site 'bias'"),
        (coin, guide_of(bias=BETA, more=BETA), None, "guide draws 'more'"),
        (coin, guide_of(bias=BETA.expand([2])), None, r"'bias' has shape \[\] in the model"),
        (coin, guide_of(bias=dist.Bernoulli(0.5)), None, "'bias' is a density in the model"),
        (nan_model, guide_of(bias=dist.Normal(0.0, 1.0)), None, "nan or .inf at 'y'"),
        (noisy_model, guide_of(bias=BETA), None, "random outside any site"),
        (coin, guide_of(bias=BETA), {"b": torch.rand(99)}, "samples lack 'bias'"),
        (coin, guide_of(bias=BETA), {"bias": torch.rand(99, 2)}, r"'bias' has shape \[\] in"),
        (coin, guide_of(bias=BETA), {"bias": torch.rand(9)}, "'bias'.*too few draws"),
        (coin, guide_of(bias=BETA), {"bias": torch.rand(99) + 1}, "probability 0 at 'bias'"),
        (coin, guide_of(bias=BETA), {"bias": torch.full([99], math.nan)}, "'bias': draw 0 is nan"),
    ],
)
def test_bad_input_names_the_site(model, guide, samples, message):
    with pytest.raises(ValueError, match=message):
        tv.tv_to_posterior(model, guide, samples=samples, seed=0)


@pytest.mark.parametrize("name", ["AutoStructured", "AutoGaussian"])
def test_gaussian_guides_in_disguise(name):
    def model():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        b = pyro.sample("b", dist.Normal(a, 1.0))
        pyro.sample("y", dist.Normal(b, 1.0), obs=torch.tensor(0.0))

    guide = getattr(pyro.infer.autoguide, name)(model, init_scale=1.2)
    guide()
    draws = torch.tensor([[x["a"].item(), x["b"].item()] for x in (guide() for _ in range(1500))])
    posterior = dist.MultivariateNormal(torch.zeros(2), torch.tensor([[2.0, 1], [1, 2]]) / 3)
    truth = tv.tv_distance(dist.MultivariateNormal(draws.mean(0), draws.T.cov()), posterior, 0.01)
    result = tv.tv_to_posterior(model, guide, seed=0)
    assert result.estimate == pytest.approx(truth.estimate, abs=0.04)
    assert 0.8 * result.estimate < result.low


def tilted():
    pyro.factor("tilt", pyro.sample("bias", dist.Beta(1.0, 1.0)).log())


@pytest.mark.filterwarnings("ignore:pyro.factor")
@pytest.mark.parametrize(
    "model, guide, sign",
    [
        (coin, guide_of(bias=BETA), "guide observes 'heads'"),
        (tilted, guide_of(bias=BETA), "guide observes 'tilt'"),
        (mixture({"enumerate": "parallel"}), guide_of(mu=BETA), "guide observes 'y'"),
        (coin, autoguide.AutoNormal(coin), "class AutoNormal"),
    ],
)
def test_a_swapped_model_and_guide_are_refused(model, guide, sign):
    with pytest.raises(ValueError, match=f"swapped.*{sign}"):
        tv.tv_to_posterior(guide, model)


def test_a_model_may_stand_for_its_own_prior():
    truth = by_quadrature(stats.beta(8, 4).pdf, stats.uniform.pdf, UNIT)
    assert_sees(tv.tv_to_posterior(coin, coin, **DRAWS), truth)


@pytest.mark.filterwarnings("error")
def test_an_earlier_autoguide_keeps_its_own_fit_unless_params_are_given():
    model, guides = guide_of(z=dist.Normal(0.0, 1.0)), []
    for loc in 1.0, 2.0:
        pyro.clear_param_store()
        start = autoguide.init_to_value(values={"z": T(loc)})
        guides.append(autoguide.AutoNormal(model, init_loc_fn=start, init_scale=1.0))
        guides[-1]()
    first, store = guides[0], pyro.get_param_store()
    assert_sees(tv.tv_to_posterior(model, first, **DRAWS), math.erf(0.125**0.5))
    store.set_state(copy.deepcopy(store.get_state()))  # as loading a file does
    with pytest.warns(UserWarning, match="other values.*pass params=pyro.get_param_store"):
        assert_sees(tv.tv_to_posterior(model, first, **DRAWS), math.erf(0.125**0.5))
    assert_sees(tv.tv_to_posterior(model, first, params=store, **DRAWS), math.erf(0.5**0.5))


@pytest.mark.filterwarnings("error")
def test_params_reach_the_model_too():
    def program(name):
        def run():
            with pyro.plate("rows", 20):
                pyro.sample("z", dist.Bernoulli(logits=pyro.param(name, T(0.0))))

        return run

    pyro.clear_param_store()
    pyro.param("prior", T(0.5)), pyro.param("fit", T(0.2))
    saved = copy.deepcopy(pyro.get_param_store().get_state())
    pyro.clear_param_store()
    result = tv.tv_to_posterior(program("prior"), program("fit"), params=saved, seed=0)
    p, q = (stats.binom.pmf(np.arange(21), 20, stats.logistic.cdf(x)) for x in (0.5, 0.2))
    assert result.low <= np.abs(p - q).sum() / 2 <= result.high < 1.2 * result.low


def test_a_guide_that_is_a_product_runs_no_more_for_more_draws():
    runs = []

    def guide():
        runs.append(pyro.sample("bias", BETA))

    counts = []
    for draws in 100, 40_000:
        tv.tv_to_posterior(coin, guide, max_samples=draws, eps=1e-6, seed=0)
        counts.append(len(runs))
    assert counts[1] == 2 * counts[0]


@pytest.mark.parametrize("switch", [lambda z: float((z > 2).any()), lambda z: (z > 2).any()])
def test_a_model_that_mixes_only_rare_draws_is_run_one_by_one(switch):
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.factor("nothing", -5.0 * ((z > 1) & (z < 1.9)) * switch(z))

    result = tv.tv_to_posterior(model, guide_of(z=dist.Normal(0.0, 1.0)), max_samples=200, seed=0)
    assert result.low == 0 and result.estimate < 1e-6


def test_weights_that_tie_have_no_heavy_tail():
    def model():
        with pyro.plate("rows", 30):
            a, b = (pyro.sample(name, dist.Bernoulli(0.3)) for name in "ab")
            pyro.sample("y", dist.Normal(a + b, 3.0), obs=torch.ones(30))

    law = dist.Bernoulli(0.31).expand([30])
    assert tv.tv_to_posterior(model, guide_of(a=law, b=law), seed=0).pareto_k < 0.5


def test_a_bare_distribution_is_no_guide():
    with pytest.raises(TypeError, match=r"a Beta.*lambda \*args: pyro.sample"):
        tv.tv_to_posterior(coin, BETA)
