"""Where a model's log joint is not what its `log_prob` calls add up to at full size."""

import math
from contextlib import ExitStack

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.distributions.transforms import AffineTransform, ExpTransform, SigmoidTransform
from pyro.infer import config_enumerate
from scipy import stats

import tvpyro as tv

T = torch.tensor
Y = T([1.2, 1.5, 2.3, 1.1])
FEW = {"max_samples": 64, "seed": 0}


def shifted(base, z, *before, scale=1.0):
    return dist.TransformedDistribution(base, [*before, AffineTransform(z, scale)])


def waiting(z):
    return shifted(dist.Exponential(torch.ones(4)), z)


def mixed(parts):
    return dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), parts)


EXPON = stats.expon.pdf
LIKELIHOODS = {  # each with its density at y - z
    "exponential": (waiting, EXPON),
    "lognormal": (lambda z: shifted(dist.LogNormal(0.0, 1.0), z), stats.lognorm(1).pdf),
    "gamma": (lambda z: shifted(dist.Gamma(2.0, 1.0), z), stats.gamma(2).pdf),
    "pareto": (lambda z: shifted(dist.Pareto(1.0, 1.0), z), stats.pareto(1).pdf),
    "beta": (lambda z: shifted(dist.Beta(1.0, 1.0), z, scale=3.0), stats.uniform(0, 3).pdf),
    "exp": (lambda z: shifted(dist.Normal(0.0, 1.0), z, ExpTransform()), stats.lognorm(1).pdf),
    "sigmoid": (
        lambda z: shifted(dist.Cauchy(0.0, 1.0), z, SigmoidTransform(), scale=3.0),
        lambda x: np.nan_to_num(stats.cauchy.pdf(np.log(x / (3 - x))) / (x * (3 - x))),
    ),
    "event": (lambda z: shifted(dist.Exponential(torch.ones(4)).to_event(1), z[..., None]), EXPON),
    "wrapped": (lambda z: waiting(z[..., None]).mask(Y > 0).to_event(1), EXPON),
    "zeros": (lambda z: dist.ZeroInflatedDistribution(waiting(z), gate=T(0.3)), EXPON),
    "masked": (lambda z: dist.MaskedMixture(Y > 0, dist.Normal(z, 1.0), waiting(z)), EXPON),
    "mixture": (
        lambda z: mixed(shifted(dist.Exponential(torch.ones(2)), z[..., None] - T([0.0, 1.0]))),
        lambda x: EXPON(x) + EXPON(x + 1),
    ),
    "uniforms": (
        lambda z: mixed(dist.Uniform(z[..., None] - T([0.0, 1.0]), z[..., None] + 2)),
        lambda x: stats.uniform(0, 2).pdf(x) + stats.uniform(-1, 3).pdf(x),
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_an_edge_inside_a_likelihood(name):
    law, density = LIKELIHOODS[name]

    def model():
        pyro.sample("y", law(pyro.sample("z", dist.Categorical(torch.ones(4))).float()), obs=Y)

    with np.errstate(all="ignore"):
        truth = T(density(Y.double().numpy() - np.arange(4)[:, None]).prod(1))
    truth /= truth.sum()
    result = tv.tv_to_posterior(model, lambda: pyro.sample("z", dist.Categorical(torch.ones(4))))
    assert result.estimate == pytest.approx((truth - 0.25).abs().sum().item() / 2, abs=1e-5)
    with pyro.validation_enabled(False):
        assert torch.allclose(tv.exact_posterior(model).marginals("z"), truth, atol=1e-5)


def test_a_continuous_threshold():
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 4):
            pyro.sample("y", shifted(dist.Exponential(0.25), z), obs=Y)

    guide = lambda: pyro.sample("z", dist.Normal(1.0, 1.0))  # noqa: E731
    result = tv.tv_to_posterior(model, guide, max_samples=4000, seed=0)
    assert 0.35 < result.low < stats.norm.sf(0.1)  # the posterior is the guide cut at 1.1


DATA = torch.linspace(-1, 3, 20)


def minibatched(finish):
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 20, subsample_size=5) as rows:
            local = pyro.sample("local", dist.Normal(0.0, 1.0))
        finish(dist.Normal(mu + 0 * local, 1.0), DATA[rows])

    def guide():
        pyro.sample("mu", dist.Normal(DATA.sum() / 21, 21**-0.5))
        with pyro.plate("rows", 20, subsample_size=5):
            pyro.sample("local", dist.Normal(0.0, 1.0))

    return tv.tv_to_posterior(model, guide, **FEW)


def scaled(law, y, scale):
    with poutine.scale(scale=scale):
        pyro.sample("y", law.to_event(1), obs=y)


@pytest.mark.parametrize(
    "finish",
    [
        lambda law, y: pyro.factor("y", law.log_prob(y).sum(-1) * 4),
        lambda law, y: pyro.factor("y", law.log_prob(y).sum(-1)),
        lambda law, y: scaled(law, y, 4.0),
    ],
)
def test_a_minibatch_scaled_by_hand_is_refused(finish):
    with pytest.raises(ValueError, match=r"'y' changes with the size.*'rows'.*len\(rows\)"):
        minibatched(finish)


def test_a_slight_effect_of_the_minibatch_size_warns():
    with pytest.warns(UserWarning, match="'y' changes with the size"):
        minibatched(lambda law, y: scaled(law, y, 20 / (len(y) - 1)))


@pytest.mark.parametrize(
    "finish",
    [
        lambda law, y: pyro.factor("y", law.log_prob(y).mean(-1) * 20),
        lambda law, y: scaled(law, y, 20 / len(y)),
    ],
)
def test_a_scale_that_follows_the_rows_is_right(finish):
    assert minibatched(finish).estimate < 1e-5


@pytest.mark.parametrize(
    "pick",
    [
        lambda rows: torch.isin(torch.arange(20), rows),
        lambda rows: torch.zeros(20, dtype=torch.bool).index_fill(0, rows, True),
        torch.unique,
    ],
)
def test_a_minibatch_that_is_picked_as_a_set(pick):
    def model(scale):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 20, subsample_size=5) as rows:
            pass
        scaled(dist.Normal(mu[..., None], 1.0), DATA[pick(rows)], scale(rows))

    guide = lambda _: pyro.sample("mu", dist.Normal(DATA.sum() / 21, 21**-0.5))  # noqa: E731
    with pytest.raises(ValueError, match="'y' changes with the size"):
        tv.tv_to_posterior(model, guide, (lambda rows: 4.0,), **FEW)
    assert tv.tv_to_posterior(model, guide, (lambda rows: 20 / len(rows),), **FEW).estimate < 1e-5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [2, 5])
def test_crossed_minibatches_of_one_size_are_no_false_alarm(count):
    y = 3 * torch.randn([4] * count, generator=torch.Generator().manual_seed(0))

    def program(is_model):
        plates = [pyro.plate(f"p{k}", 4, 2, dim=k - count) for k in range(count)]
        with ExitStack() as stack:
            for plate in plates:
                stack.enter_context(plate)
            seen = pyro.subsample(y, event_dim=0)
            law = dist.Normal(0.0, 1.0) if is_model else dist.Normal(seen / 2, 0.5**0.5)
            z = pyro.sample("z", law)
            if is_model:
                pyro.sample("y", dist.Normal(z, 1.0), obs=seen)

    result = tv.tv_to_posterior(lambda: program(True), lambda: program(False), **FEW)
    assert result.estimate < 1e-4


def test_a_plate_that_takes_the_rows_of_another():
    def model(scale):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 20, subsample_size=5) as rows:
            y = DATA[rows]
        with pyro.plate("again", 20, subsample=rows), poutine.scale(scale=scale(rows)):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y)

    guide = lambda _: pyro.sample("mu", dist.Normal(DATA.sum() / 21, 21**-0.5))  # noqa: E731
    with pytest.raises(ValueError, match="'y' changes with the size"):
        tv.tv_to_posterior(model, guide, (lambda rows: len(rows) / 5,), **FEW)
    assert tv.tv_to_posterior(model, guide, (lambda rows: 1.0,), **FEW).estimate < 1e-5


def test_the_missing_entries_of_an_enumerated_site_are_summed_out():
    labels, seen = T([1.0, 0.0, 0.0, 0.0]), T([True, True, False, False])

    @config_enumerate
    def model():
        z = pyro.sample("z", dist.Bernoulli(0.5))
        with pyro.plate("rows", 4):
            a = pyro.sample("a", dist.Bernoulli(0.2 + 0.5 * z), obs=labels, obs_mask=seen)
            pyro.sample("y", dist.Normal(2 * a, 1.0), obs=Y)

    off, on = stats.norm.pdf(Y[2:]), stats.norm.pdf(Y[2:], 2)
    no, yes = (p * (1 - p) * (p * on + (1 - p) * off).prod() for p in (0.2, 0.7))
    result = tv.tv_to_posterior(model, lambda: pyro.sample("z", dist.Bernoulli(0.5)))
    assert result.estimate == pytest.approx(yes / (no + yes) - 0.5, abs=1e-5)


def test_an_angle_beyond_one_turn_is_refused_until_it_is_wrapped():
    def model():
        z = pyro.sample("z", dist.VonMises(3.0, 2.0))
        pyro.sample("y", dist.VonMises(z, 2.0), obs=T(3.0))

    def guide():
        pyro.sample("z", dist.VonMises(3.0, 4.0))

    def dependent():
        pyro.sample("z", dist.VonMises(3 + 1e-3 * pyro.sample("w", dist.Normal(0.0, 1.0)), 4.0))

    random = np.random.default_rng(0)
    x, w = 3 + random.vonmises(0, 4, 2000), random.normal(size=2000)
    with pytest.raises(ValueError, match="'z'.*angle.*from a VonMises"):
        tv.tv_to_posterior(model, lambda: pyro.sample("z", dist.Normal(3.0, 0.5)), **FEW)
    with pytest.raises(ValueError, match="'z'.*angle.*Wrap samples"):
        tv.tv_to_posterior(model, guide, samples={"z": x}, **FEW)
    wrapped = (x + math.pi) % (2 * math.pi) - math.pi
    assert tv.tv_to_posterior(model, guide, samples={"z": wrapped}, **FEW).estimate < 1e-4
    for side in guide, dependent:
        with pytest.raises(ValueError, match="'z' is an angle.*Wrap samples"):
            tv.compare(side, tv.from_samples({"z": x, "w": w}), seed=0)
        assert tv.compare(side, tv.from_samples({"z": wrapped, "w": w}), seed=0).distance.low == 0
    assert tv.compare(dist.Uniform(-3.0, 3.0), tv.from_samples({"z": x}), seed=0).distance.low > 0.5


def test_a_prior_whose_declared_support_is_too_narrow():
    def model():
        bins = dist.Uniform(T([0.0, 0.5]), T([0.5, 1.0]), validate_args=False)
        p = pyro.sample("p", dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), bins, False))
        pyro.sample("y", dist.Binomial(20, p), obs=T(15.0))

    def inflated(gate):
        law = dist.ZeroInflatedDistribution(dist.Uniform(1.0, 2.0), gate=T(gate))
        return pyro.sample("z", law)

    def spiked():
        pyro.sample("y", dist.Bernoulli(0.2 + 0.6 * (inflated(0.5) > 0)), obs=T(1.0))

    guide = lambda: pyro.sample("p", dist.Beta(16.0, 6.0))  # noqa: E731
    assert tv.tv_to_posterior(model, guide, **FEW).estimate < 1e-5
    with pyro.validation_enabled(False):
        assert tv.tv_to_posterior(spiked, lambda: inflated(0.2), **FEW).estimate < 1e-5


def test_a_draw_near_an_edge_that_float32_has_moved():
    def program(shape):
        a = pyro.sample("a", dist.Uniform(1.0, 2.0))
        return pyro.sample("b", dist.AffineBeta(0.2, shape, a, 1.0)) - a

    model = lambda: pyro.factor("f", torch.log1p(-program(1.0)))  # noqa: E731
    assert tv.tv_to_posterior(model, lambda: program(2.0), max_samples=20_000, seed=0).low == 0


def test_a_masked_entry_leaves_the_rest_of_its_event_alone():
    mask = T([True, False])

    def model():
        z = pyro.sample("z", dist.Pareto(torch.ones(2), 1.0).mask(mask).to_event(1))
        pyro.factor("f", -z[..., 0].log())

    def guide():
        pyro.sample("z", dist.Pareto(torch.ones(2), 2.0).mask(mask).to_event(1))

    assert tv.tv_to_posterior(model, guide, **FEW).estimate < 1e-5


@pytest.mark.filterwarnings("error")
def test_a_write_after_a_site_warns_unless_it_is_to_other_entries():
    def model(is_shared):
        z, levels = pyro.sample("z", dist.Normal(0.0, 1.0)), torch.zeros(2)
        for t in range(2):
            levels[0 if is_shared else t] = (t + 1) * z
            pyro.sample(f"y{t}", dist.Normal(levels[0 if is_shared else t], 1.0), obs=T(1.0))

    guide = lambda _: pyro.sample("z", dist.Normal(0.5, 6**-0.5))  # noqa: E731
    with pytest.warns(UserWarning, match="writes to a tensor after 'y0' has"):
        tv.tv_to_posterior(model, guide, (True,), **FEW)
    assert tv.tv_to_posterior(model, guide, (False,), **FEW).estimate < 1e-5


def test_missing_entries_are_told_how_to_be_enumerated():
    def model():
        z = pyro.sample("z", dist.Bernoulli(0.5))
        options = {"obs_mask": T([True, False]), "infer": {"enumerate": "parallel"}}
        with pyro.plate("rows", 2):
            pyro.sample("a", dist.Bernoulli(0.25 + z / 2), obs=torch.ones(2), **options)

    guide = lambda: pyro.sample("z", dist.Bernoulli(0.75))  # noqa: E731
    with pytest.raises(ValueError, match=r"config_enumerate\(model\)"):
        tv.tv_to_posterior(model, guide)
    assert tv.tv_to_posterior(config_enumerate(model), guide).high < 1e-6


@pytest.mark.parametrize("law", [dist.Bernoulli(0.5), dist.Normal(5.0, 0.1), dist.Poisson(2.0)])
def test_entries_that_both_programs_mask_may_not_be_read(law):
    kept = T([True, True, False])

    def guide(_):
        with pyro.plate("rows", 3), poutine.mask(mask=kept):
            return pyro.sample("z", law)

    def model(read):
        pyro.sample("y", dist.Normal(read(guide(None)), 1.0), obs=T(2.0))

    with pytest.raises(ValueError, match=r"entries of 'z' that both programs mask.*z \* mask"):
        tv.tv_to_posterior(model, guide, (lambda z: z[..., 2:],), **FEW)
    assert tv.tv_to_posterior(model, guide, (lambda z: (z * kept)[..., 2:],), **FEW).estimate < 1e-6


def test_a_draw_that_every_enumerated_state_rules_out():
    def model():
        z = pyro.sample("z", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
        x = pyro.sample("x", dist.Gamma(1 + 0 * z, 1.0))
        pyro.sample("y", dist.Poisson(x), obs=T(0.0))

    guide = lambda: pyro.sample("x", dist.Laplace(0.0, 0.5))  # noqa: E731
    assert 0.45 < tv.tv_to_posterior(model, guide, max_samples=4000, seed=0).low < 0.5


def test_a_mask_that_only_the_model_changes_is_refused():
    def program(is_model):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        kept = torch.stack([z == z, z > 0.5], -1) if is_model else T([True, False])
        pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).mask(kept).to_event(1))

    with pytest.raises(ValueError, match="mask at site 'x' changes.*one mask"):
        tv.tv_to_posterior(lambda: program(True), lambda: program(False), **FEW)


def test_masked_entries_may_not_be_read_where_their_prior_lies():
    def guide():
        with pyro.plate("rows", 2), poutine.mask(mask=T([True, False])):
            return pyro.sample("z", dist.Normal(50.0, 1.0))

    def model():
        pyro.sample("y", dist.Normal(guide()[..., 1:].clamp(min=40), 1.0), obs=T(50.0))

    with pytest.raises(ValueError, match="entries of 'z' that both programs mask"):
        tv.tv_to_posterior(model, guide, **FEW)


def test_a_nan_counts_only_in_a_state_that_is_possible():
    def model(shift):
        z = pyro.sample("z", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
        x = pyro.sample("x", dist.Uniform(-z, 1.0))
        pyro.sample("y", dist.Exponential(x + shift * z), obs=T(0.0))

    guide = lambda _: pyro.sample("x", dist.Uniform(-1.0, 1.0))  # noqa: E731
    # The posterior density is (1 + x) / 3 below 0, and (1 + 3x) / 3 above.
    found = tv.tv_to_posterior(model, guide, (1.0,), max_samples=40_000, seed=0)
    assert found.estimate == pytest.approx(25 / 72, rel=0.02)
    with pytest.raises(ValueError, match=r"nan or \+inf at 'y'"):
        tv.tv_to_posterior(model, guide, (0.5,), **FEW)


def test_an_outlier_under_a_stable_likelihood():
    def model():
        z = pyro.sample("z", dist.Bernoulli(0.5))
        pyro.sample("y", dist.Stable(1.0, 0.0, 1 + 9 * z), obs=T(3000.0))

    odds = 10 * (1 + 3000**2) / (100 + 3000**2)  # of two Cauchy densities
    guide = lambda: pyro.sample("z", dist.Bernoulli(odds / (1 + odds)))  # noqa: E731
    assert tv.tv_to_posterior(model, guide).high < 1e-6
    assert tv.tv_distance(tv.exact_posterior(model), guide).high < 1e-6


POINTS = torch.linspace(0, 1, 10)
KERNEL = (-((POINTS[:, None] - POINTS) ** 2)).exp() + 1e-4 * torch.eye(10)
OWN_POSTERIORS = {
    "a Gaussian process": lambda: dist.MultivariateNormal(torch.zeros(10), KERNEL),
    "edges that float32 rounds": lambda: dist.AffineBeta(0.1, 0.1, 0.1, 0.7),
    "too many values to list": lambda: dist.Binomial(10**9, 1e-8),
}


@pytest.mark.parametrize("law", OWN_POSTERIORS.values(), ids=OWN_POSTERIORS)
def test_a_prior_is_the_posterior_of_no_data(law):
    program = lambda: pyro.sample("z", law())  # noqa: E731
    assert tv.tv_to_posterior(lambda: program(), program, **FEW).low == 0


def test_a_draw_that_overflows_gets_no_weight():
    def program():
        pyro.sample("z", dist.SkewLogistic(pyro.sample("mu", dist.Normal(0.0, 1.0)), 1.0, 0.01))

    assert tv.tv_to_posterior(lambda: program(), program, max_samples=8000, seed=0).low == 0


@pytest.mark.parametrize(
    "wrap", [lambda d: d, lambda d: dist.TransformedDistribution(d, dist.transforms.ExpTransform())]
)
def test_a_factor_that_float32_has_rounded_is_no_distance(wrap):
    x = torch.linspace(0, 1, 100)
    kernel = (-((x[:, None] - x) ** 2) / 0.18).exp() + 1e-5 * torch.eye(100)
    prior = dist.MultivariateNormal(torch.zeros(100), kernel)

    def distance(**matrix):
        law = dist.MultivariateNormal(prior.loc, **matrix)
        programs = (lambda d=d: pyro.sample("f", wrap(d)) for d in (prior, law))
        return tv.tv_to_posterior(*programs, max_samples=4000, seed=0).low

    assert distance(covariance_matrix=kernel) == distance(scale_tril=prior.scale_tril) == 0
    assert distance(scale_tril=1.2 * prior.scale_tril) > 0.3
