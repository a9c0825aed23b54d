"""`exact_posterior` against Bayes' rule."""

import math
import random

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import config_enumerate
from scipy import stats
from truth import f64

import tvpyro as tv

WEIGHTS, CENTRES = f64([0.2, 0.3, 0.5]), f64([-1.0, 0.0, 2.0])


def mixture(data, subsample_size=None):
    centres = pyro.sample("centres", dist.Normal(0 * CENTRES, 3.0).to_event(1))
    with pyro.plate("data", len(data), subsample_size=subsample_size) as rows:
        z = pyro.sample("z", dist.Categorical(WEIGHTS))
        pyro.sample("x", dist.Normal(centres[z], 1.0), obs=data[rows])


def assert_marginals(product, name, log_weights):
    torch.testing.assert_close(product.marginals(name), log_weights.softmax(-1), rtol=1e-11, atol=0)


@pytest.mark.parametrize("model", [mixture, config_enumerate(mixture)])
@pytest.mark.parametrize("size, subsample_size", [(1, None), (3, None), (200, None), (200, 5)])
def test_a_mixture(model, size, subsample_size):
    data = 20 * torch.randn(size, dtype=torch.float64)
    posterior = tv.exact_posterior(model, (data, subsample_size), given={"centres": CENTRES})
    assert_marginals(posterior, "z", WEIGHTS.log() - (data[:, None] - CENTRES) ** 2 / 2)


def test_binomial_one_hot_and_event_latents():
    def model():
        count = pyro.sample("count", dist.Binomial(3, f64(0.25)))
        pyro.sample("x", dist.Normal(count, 1.0), obs=f64(2.0))
        pick = pyro.sample("pick", dist.OneHotCategorical(WEIGHTS))
        pyro.factor("reward", pick @ CENTRES)
        coins = pyro.sample("coins", dist.Bernoulli(WEIGHTS).to_event(1))
        pyro.sample("y", dist.Normal(coins, 1.0).to_event(1), obs=CENTRES)

    posterior = tv.exact_posterior(model)
    assert_marginals(posterior, "count", f64([27, 27, 9, 1]).log() - f64([4, 1, 0, 1]) / 2)
    assert_marginals(posterior, "pick", WEIGHTS.log() + CENTRES)
    prior = torch.stack([1 - WEIGHTS, WEIGHTS], 1).log()
    assert_marginals(posterior, "coins", prior - (CENTRES[:, None] - f64([0, 1])) ** 2 / 2)


def test_masked_and_scaled_observations():
    seen = torch.tensor([True, False, True])

    def model():
        with pyro.plate("data", 3):
            z = pyro.sample("z", dist.Bernoulli(f64(0.5)))
            with poutine.mask(mask=seen), poutine.scale(scale=2.0):
                pyro.sample("x", dist.Normal(z, 1.0), obs=CENTRES)

    expected = -((CENTRES[:, None] - f64([0, 1])) ** 2) * seen[:, None]
    assert_marginals(tv.exact_posterior(model), "z", expected)


def test_an_impossible_value_keeps_probability_zero():
    def model():
        z = pyro.sample("z", dist.Bernoulli(0.5))
        pyro.sample("x", dist.Bernoulli(z / 2), obs=torch.tensor(1.0))

    assert tv.exact_posterior(model).marginals("z").tolist() == [0.0, 1.0]


def test_a_continuous_latent_must_be_given():
    with pytest.raises(ValueError, match=r"Normal cannot be enumerated.*given=\{'centres'"):
        tv.exact_posterior(mixture, (CENTRES,))


def hmm():
    state = 0
    for t in pyro.markov(range(8)):
        state = pyro.sample(f"s{t}", dist.Bernoulli(WEIGHTS[state])).long()
        pyro.sample(f"x{t}", dist.Normal(CENTRES[state], 1.0), obs=f64(0.5))


def two_causes():
    a, b = (pyro.sample(name, dist.Bernoulli(0.5)) for name in "ab")
    pyro.sample("x", dist.Normal(a + b, 1.0), obs=torch.tensor(1.0))


def plated(effect, size=40):
    def model():
        with pyro.plate("data", size):
            z = pyro.sample("z", dist.Bernoulli(0.5))
            pyro.sample("x", dist.Normal(effect(z), 1.0), obs=torch.ones(size))

    return model


def exactly_three():
    z = pyro.sample("z", dist.Bernoulli(0.5).expand([40]).to_event(1))
    pyro.factor("prize", 50.0 * (z.sum() == 3))


@pytest.mark.parametrize(
    "model",
    [hmm, two_causes, exactly_three]
    + [plated(effect) for effect in (lambda z: z + z.roll(1), torch.prod, torch.max, torch.sum)],
)
def test_a_posterior_that_is_no_product_is_refused(model):
    with pytest.raises(tv.NotProductError, match="given="):
        tv.exact_posterior(model)


def test_giving_one_cause_leaves_a_product():
    assert_marginals(tv.exact_posterior(two_causes, given={"a": 1.0}), "b", f64([0.0, -0.5]))


def test_a_coupling_where_the_posterior_has_its_mass_is_found():
    def model():
        with pyro.plate("data", 100):
            z = pyro.sample("z", dist.Bernoulli(0.2))
        pyro.factor("prize", 5.0 * (z.sum() == 22))

    with pytest.raises(tv.NotProductError, match="'prize' ties together"):
        tv.exact_posterior(model)


def test_a_float32_model_is_scored_in_float64():
    rates, counts = torch.tensor([1e6, 1.002e6]), torch.tensor([1.0005e6, 1.001e6, 1.0017e6])
    held = dist.NegativeBinomial(3.0, torch.tensor(0.5))

    def model():
        pyro.sample("other", held, obs=torch.tensor(1.0))
        with pyro.plate("data", 3):
            z = pyro.sample("z", dist.Categorical(torch.ones(2)))
            pyro.sample("x", dist.Poisson(rates[z]), obs=counts)

    truth = f64(stats.poisson.logpmf(counts.double()[:, None], rates.double())).softmax(1)
    torch.testing.assert_close(tv.exact_posterior(model).marginals("z"), truth, rtol=1e-7, atol=0)
    assert held.logits.dtype == torch.float32


@pytest.mark.parametrize(
    "family",
    [
        lambda x: dist.LogNormal(x, 1.0),
        lambda x: dist.StudentT(3.0, x),
        lambda x: dist.GammaPoisson(x + 1, 2.0),
        lambda x: dist.ZeroInflatedPoisson(x + 1, gate=torch.tensor(0.25)),
        lambda x: dist.MultivariateNormal(x.expand(2), torch.eye(2)),
        lambda x: dist.MixtureSameFamily(
            dist.Categorical(torch.ones(2)), dist.Normal(x.expand(2), 1)
        ),
        lambda x: dist.TransformedDistribution(
            dist.Gamma(x + 1, 1), dist.transforms.ExpTransform().inv
        ),
    ],
)
def test_likelihoods_of_many_families(family):
    laws = [family(torch.tensor(x)) for x in (0.0, 1.0)]
    seen = laws[0].sample()

    def model():
        pyro.sample("x", family(pyro.sample("z", dist.Bernoulli(0.5))), obs=seen)

    truth = torch.stack([law.log_prob(seen) for law in laws]).softmax(0)
    torch.testing.assert_close(tv.exact_posterior(model).marginals("z").float(), truth)


def test_a_repeated_name_is_an_error():
    def model():
        z = pyro.sample("z", dist.Bernoulli(0.5))
        for x in (1.0, 0.0):
            pyro.sample("x", dist.Normal(z, 1.0), obs=torch.tensor(x))

    with pytest.raises(ValueError, match="samples 'x' twice"):
        tv.exact_posterior(model)


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize(
    "prior",
    [
        dist.Bernoulli(torch.ones(0)),
        dist.Binomial(3, torch.ones(0)),
        dist.Categorical(torch.ones(0, 3)),
    ],
)
def test_a_site_with_no_entries(prior, alone):
    def model():
        pyro.sample("x", dist.Normal(pyro.sample("empty", prior).float(), 1.0), obs=torch.ones(0))
        if not alone:
            pyro.sample("z", dist.Bernoulli(0.25))

    posterior = tv.exact_posterior(model)
    assert len(posterior.marginals("empty")) == 0
    assert alone or posterior.marginals("z").tolist() == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize("size", [2, 7])
def test_a_cpu_model_under_another_default_device(size):
    data, one = torch.linspace(-1, 1, size).double(), f64(1.0)

    def model():
        z = pyro.sample("z", dist.Categorical(WEIGHTS.expand(size, 3)).to_event(1))
        pyro.sample("x", dist.Normal(CENTRES[z], one).to_event(1), obs=data)

    with torch.device("meta"):
        posterior = tv.exact_posterior(model)
    assert_marginals(posterior, "z", WEIGHTS.log() - (data[:, None] - CENTRES) ** 2 / 2)


def coin(name, rate=0.5):
    return pyro.sample(name, dist.Bernoulli(f64(rate)))


def either(other):
    pyro.sample("x", dist.Normal(torch.maximum(coin("a"), other()), 1.0), obs=f64(2.0))


def test_a_replayed_latent_is_refused_and_the_advice_works():
    def model():
        either(lambda: coin("b"))

    trace = poutine.trace(lambda: coin("b", 0.0)).get_trace()
    with pytest.raises(tv.NotProductError, match="'b' is set by a handler.*given={'b'"):
        tv.exact_posterior(poutine.replay(model, trace))
    assert_marginals(tv.exact_posterior(model, given={"b": 0}), "a", f64([-2, -0.5]))


@pytest.mark.parametrize(
    "noise",
    [
        poutine.block(lambda: coin("b", 1e-3)),
        lambda: (torch.rand(()) < 1e-3).double(),
        lambda: f64(float(random.random() < 1e-3)),
    ],
)
def test_rare_noise_that_is_no_site_is_refused(noise):
    with pytest.raises(tv.NotProductError, match="log-probability is random"):
        tv.exact_posterior(either, (noise,))


@pytest.mark.parametrize("branch", [0, 1])
@pytest.mark.parametrize(
    "noise",
    [
        lambda: (torch.rand(()) < 1e-3).float(),
        lambda: poutine.block(coin)("u", 1e-3),
        lambda: torch.tensor(float(random.random() < 1e-3)),
        lambda: torch.tensor(float(np.random.default_rng().random() < 1e-3)),
    ],
)
def test_so_is_noise_on_one_branch(noise, branch):
    def model():
        mean = noise() if coin("z") == branch else 0.0
        pyro.sample("x", dist.Normal(5 * mean, 1.0), obs=torch.tensor(5.0))

    with pytest.raises(tv.NotProductError, match="log-probability is random"):
        tv.exact_posterior(model)
    with pytest.raises(ValueError, match="random"):
        tv.tv_to_posterior(model, lambda: coin("z"), seed=0)


def test_a_total_that_rules_a_state_out_needs_a_factor():
    def model(validates, term):
        total = 4 + int(coin("z"))
        law = dist.Multinomial(total, torch.ones(2), validate_args=validates)
        pyro.sample("x", law, obs=torch.tensor([4.0, 1.0]))
        pyro.factor("total", torch.tensor(0.0 if total == 5 else term))

    with pytest.raises(ValueError, match="validate_args=False and add a pyro.factor of -inf"):
        tv.exact_posterior(model, (True, 0.0))
    assert tv.exact_posterior(model, (False, -math.inf)).marginals("z").tolist() == [0, 1]


def test_a_given_value_outside_the_support_is_named():
    with pytest.raises(ValueError, match=r"given\['a'\] is not a value"):
        tv.exact_posterior(lambda: (coin("a"), coin("b")), given={"a": 2.0})


def test_a_delta_follows_its_parent():
    def model():
        twice = pyro.sample("twice", dist.Delta(2 * coin("a")))
        pyro.sample("x", dist.Normal(twice, 1.0), obs=f64(2.0))

    assert_marginals(tv.exact_posterior(model), "a", f64([-2, 0]))


def test_a_huge_term_hides_no_effect():
    posterior = tv.exact_posterior(lambda: pyro.factor("f", 1e15 + 5 * coin("a")))
    assert_marginals(posterior, "a", f64([0, 5]))
    with pytest.raises(tv.NotProductError, match="'f' ties"):
        tv.exact_posterior(lambda: pyro.factor("f", 1e15 + 5 * coin("a") * coin("b")))


@pytest.mark.parametrize("base", [dist.Bernoulli, dist.Independent])
def test_an_observation_is_scored_by_its_own_log_prob(base):
    class Tempered(base):
        def log_prob(self, value):
            return 3 * super().log_prob(value)

    def model():
        rate = 0.25 + 0.5 * coin("a")[None]
        fn = Tempered(rate) if base is dist.Bernoulli else Tempered(dist.Bernoulli(rate), 1)
        pyro.sample("x", fn, obs=f64([1.0]))

    assert_marginals(tv.exact_posterior(model), "a", f64([1, 27]).log())


def test_a_minibatch_may_be_drawn_by_hand():
    def model(pick):
        with pyro.plate("data", 3, subsample=pick()) as rows:
            pyro.sample("z", dist.Bernoulli(WEIGHTS[rows]))

    by_torch, by_python = (
        lambda: torch.randperm(3)[:2],
        lambda: torch.tensor(random.sample([0, 1, 2], 2)),
    )
    for product in tv.snapshot(model, (by_torch,)), tv.exact_posterior(model, (by_python,)):
        assert tv.tv_distance(product, {"z": dist.Bernoulli(WEIGHTS)}).high < 1e-12


@pytest.mark.parametrize("is_table", [False, True])
def test_a_probability_that_float32_rounds_to_1_rules_nothing_out(is_table):
    logits, data = torch.tensor([[17.5] + [5.0] * 6, [-5.0] * 7]), torch.tensor([0.0] + [1.0] * 6)

    def model():
        p = logits[pyro.sample("z", dist.Bernoulli(0.5)).long()].sigmoid()
        law = dist.Categorical(torch.stack([1 - p, p], -1)) if is_table else dist.Bernoulli(p)
        pyro.sample("x", law.to_event(1), obs=data)

    truth = dist.Bernoulli(logits=logits.double()).log_prob(data.double()).sum(1).softmax(0)
    torch.testing.assert_close(tv.exact_posterior(model).marginals("z"), truth, rtol=1e-4, atol=0)


def test_a_coin_observed_beyond_0_and_1_is_impossible():
    def model():
        z = pyro.sample("z", dist.Bernoulli(0.5))
        pyro.sample("x", dist.Bernoulli(logits=z, validate_args=False), obs=torch.tensor(-0.4))

    with pytest.raises(ValueError, match="'x' has probability 0"):
        tv.exact_posterior(model)


def test_a_model_whose_first_run_differs_is_named():
    def model(data):
        known, data[0] = f64(data).isfinite(), 0.0
        with pyro.plate("rows", 2):
            z = pyro.sample("z", dist.Bernoulli(0.5))
            pyro.sample("y", dist.Normal(3 * z, 1.0).mask(known), obs=f64(data))

    with pytest.warns(UserWarning, match="first run differs.* 'y'"):
        tv.exact_posterior(model, ([float("nan"), 1.0],))


def test_a_loop_that_ends_with_its_minibatch_is_refused():
    def model(data):
        z = pyro.sample("z", dist.Bernoulli(0.5))
        for k, x in zip(pyro.plate("rows", 4, subsample_size=2), data, strict=False):
            pyro.sample(f"y{k}", dist.Normal(z, 1.0), obs=x)

    with pytest.raises(ValueError, match="'rows' is subsampled.* Pass all the data"):
        tv.exact_posterior(model, (torch.ones(2),))
    assert_marginals(tv.exact_posterior(model, (torch.ones(4),)), "z", f64([0.0, 2.0]))


def test_a_latent_that_another_masks_is_refused():
    def model():
        with poutine.mask(mask=pyro.sample("a", dist.Bernoulli(0.5)).bool()):
            pyro.sample("b", dist.Bernoulli(0.5))

    with pytest.raises(tv.NotProductError, match="which sites exist"):
        tv.exact_posterior(model)


def test_a_minibatch_that_is_scaled_by_hand_is_refused():
    def model(scale):
        z = pyro.sample("z", dist.Bernoulli(0.5))
        with pyro.plate("rows", 8, subsample_size=2) as rows:
            terms = dist.Normal(z, 1.0).log_prob(torch.ones(8)[rows])
        pyro.factor("data", terms.sum() * scale(rows))

    with pytest.raises(ValueError, match=r"'data' changes with the size.*size / len\(rows\)"):
        tv.exact_posterior(model, (lambda rows: 4,))
    heads = tv.exact_posterior(model, (lambda rows: 8 / len(rows),)).marginals("z")[1]
    assert heads == pytest.approx(f64(4.0).sigmoid())


@pytest.mark.parametrize("mask", [False, torch.tensor([False, False])])
def test_a_masked_prior_is_flat_where_the_data_depend_on_it(mask):
    def model():
        with pyro.plate("rows", 2):
            z = pyro.sample("z", dist.Categorical(WEIGHTS).mask(mask))
        pyro.sample("x", dist.Normal(CENTRES[z[0]], 1.0), obs=f64(1.0))

    read, unread = tv.exact_posterior(model).marginals("z")
    torch.testing.assert_close(read, (-((CENTRES - 1) ** 2) / 2).softmax(0))
    assert unread.isnan().all()


def test_a_minibatch_of_one_that_has_lost_its_axis_is_refused():
    def model(pick):
        z = pyro.sample("z", dist.Bernoulli(0.5))
        with pyro.plate("rows", 3, subsample_size=1) as rows:
            pyro.sample("y", dist.Normal(z, 1.0), obs=CENTRES[pick(rows)])

    with pytest.raises(ValueError, match="'y' has only one of its rows.* Index them with"):
        tv.exact_posterior(model, (lambda rows: rows[0],))
    assert_marginals(tv.exact_posterior(model, (lambda rows: rows,)), "z", f64([0.0, -0.5]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("gather", [torch.stack, torch.tensor])
def test_a_factor_that_is_picked_from_sums_that_no_latent_enters(gather):
    rates, counts = torch.tensor([1e5, 1e5 + 20]), 1e5 + torch.arange(-40.0, 60)

    def model():
        z = pyro.sample("z", dist.Categorical(torch.ones(2)))
        pyro.factor("data", gather([dist.Poisson(x).log_prob(counts).sum() for x in rates])[z])

    truth = f64(stats.poisson(rates.double()[:, None]).logpmf(counts.double()).sum(1)).softmax(0)
    torch.testing.assert_close(tv.exact_posterior(model).marginals("z"), truth, rtol=1e-6, atol=0)
    assert tv.tv_to_posterior(model, lambda: pyro.sample("z", dist.Categorical(truth))).high < 1e-6


def test_a_latent_with_a_log_prob_of_its_own_is_refused():
    class Tilted(dist.Bernoulli):
        def log_prob(self, value):
            return dist.Bernoulli(0.75).log_prob(value)

    def tilted():
        pyro.factor("tilt", pyro.sample("z", dist.Bernoulli(0.5)) * math.log(3))

    with pytest.raises(ValueError, match="Tilted has code of its own.*pyro.factor"):
        tv.exact_posterior(lambda: pyro.sample("z", Tilted(0.5)))
    assert tv.exact_posterior(tilted).marginals("z")[1] == pytest.approx(0.75)


def test_a_datum_that_rules_a_state_out_under_validation():
    def model(**options):
        trials = 1 + pyro.sample("z", dist.Binomial(2, 0.5))
        pyro.sample("heads", dist.Binomial(trials, 0.5, **options), obs=torch.tensor(2.0))

    with pytest.raises(ValueError, match="'heads'.*validate_args=False"):
        tv.exact_posterior(model)
    posterior = tv.exact_posterior(model, kwargs={"validate_args": False})
    assert_marginals(posterior, "z", f64([0, 2 / 4, 3 / 8]).log())


def test_so_does_one_that_a_base_distribution_rules_out():
    def model(**options):
        step = dist.transforms.AffineTransform(2 * coin("z"), 1.0)
        law = dist.TransformedDistribution(dist.Exponential(1.0, **options), [step], **options)
        pyro.sample("x", law, obs=torch.tensor(1.0))

    with pytest.raises(ValueError, match="any that it is built from, validate_args=False"):
        tv.exact_posterior(model)
    assert tv.exact_posterior(model, kwargs={"validate_args": False}).marginals("z")[0] == 1


@pytest.mark.filterwarnings("error")
def test_a_write_to_what_a_site_has_used_is_named():
    def model(add):
        z, level = pyro.sample("z", dist.Bernoulli(0.5)), torch.zeros(())
        for t in range(2):
            level = add(level, z)
            pyro.sample(f"y{t}", dist.Normal(level, 1.0), obs=torch.tensor(1.0))

    with pytest.warns(UserWarning, match="writes to a tensor after 'y0' has.*x = x [+] y"):
        tv.exact_posterior(model, (torch.Tensor.add_,))
    assert_marginals(tv.exact_posterior(model, (torch.add,)), "z", f64([-1.0, -0.5]))


def test_a_latent_with_too_many_values_is_named_and_the_advice_works():
    def model():
        pyro.sample("n", dist.Binomial(5000, 0.5))
        pyro.sample("z", dist.Bernoulli(0.25))

    with pytest.raises(tv.LimitError, match=r"'n' has 5,001.*given=\{'n'.*tv_to_posterior"):
        tv.exact_posterior(model)
    assert tv.exact_posterior(model, given={"n": 1.0}).marginals("z")[1] == pytest.approx(0.25)
    assert tv.tv_to_posterior(model, model, seed=0).high < 1e-3
