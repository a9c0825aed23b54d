"""`exact_posterior` scores what the model means, whatever float32 rounds on the way."""

import copy
import functools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats
from truth import f64

import tvpyro as tv

ROWS = torch.randn(200_000, generator=torch.Generator().manual_seed(0))
HEADS = ((ROWS.double() - 2**-11).sum() / 2**10).sigmoid()
SUMS = [float(stats.norm(x).logpdf(ROWS.double()).sum()) for x in (0.0, 2**-10)]
THROUGH_PYTHON = {
    "float": lambda a, b: torch.tensor([float(a.sum()), float(b.sum())]),
    "a difference": lambda a, b: torch.tensor([0.0, b.sum().item() - a.sum().item()]),
    "normalised": lambda a, b: torch.tensor([a.sum().item(), b.sum().item()]).log_softmax(0),
    "tolist": lambda a, b: torch.tensor(torch.stack([a, b]).sum(1).tolist()).log_softmax(0),
    "numpy": lambda a, b: torch.tensor([0, b.numpy().sum() - a.numpy().sum()]),
    "asarray": lambda a, b: torch.tensor([0, np.asarray(b).sum() - np.asarray(a).sum()]),
    "Tensor": lambda a, b: torch.Tensor([a.sum(), b.sum()]).log_softmax(0),
    "scipy": lambda *_: torch.tensor(SUMS).log_softmax(0),
    "FloatTensor": lambda *_: torch.FloatTensor(SUMS),
    "assigned": lambda *_: assigned(torch.zeros(2)),
    "new_full": lambda a, _: torch.stack([a.new_full((), x) for x in SUMS]),
    "deepcopy": lambda a, b: copy.deepcopy(torch.stack([a, b]).sum(1)) + 2.8e5,
    "numpy alone": lambda *_: torch.tensor(
        [float((-((ROWS.numpy() - x) ** 2) / 2).sum()) for x in (0.0, 2**-10)]
    ),
}
IN_TORCH = {
    "stack": lambda a, b: torch.stack([a.sum(), b.sum()]),
    "keyword": lambda a, b: torch.tensor(data=[a.sum(), b.sum()]),
    "new": lambda a, b: a.new([a.sum(), b.sum()]),
    "float64": lambda a, b: torch.tensor(
        [x.item() for x in (a.double().sum(), b.double().sum())], dtype=torch.float64
    ),
}


def assigned(sums):
    sums[0], sums[1] = SUMS
    return sums


def two_means(gather, weigh=pyro.factor, rows=ROWS):
    sums = gather(*(dist.Normal(x, 1.0).log_prob(rows) for x in (0.0, 2**-10)))
    weigh("data", sums[pyro.sample("z", dist.Categorical(torch.ones(2)))])


def right_guide(*_):
    pyro.sample("z", dist.Categorical(torch.stack([1 - HEADS, HEADS])))


@pytest.mark.parametrize("gather", THROUGH_PYTHON.values(), ids=THROUGH_PYTHON)
def test_a_long_sum_that_passes_through_python_is_not_called_exact(gather):
    with pytest.warns(UserWarning, match="'data' may depend on how.*Keep it a tensor"):
        tv.exact_posterior(two_means, (gather,))
    assert tv.tv_to_posterior(two_means, right_guide, (gather,)).low == 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", IN_TORCH)
def test_a_long_sum_that_stays_a_tensor_or_is_in_float64(name):
    args = IN_TORCH[name], pyro.factor, ROWS.double() if name == "float64" else ROWS
    assert tv.exact_posterior(two_means, args).marginals("z")[1] == pytest.approx(HEADS)


@pytest.mark.parametrize("out", [float, lambda x: x.tolist(), lambda x: x.numpy()])
def test_a_mean_that_python_scales_up(out):
    def gather(a, b):
        return torch.tensor([0.0, len(ROWS) * (out(b.mean()) - out(a.mean()))])

    with pytest.warns(UserWarning, match="'data' may depend on how"):
        tv.exact_posterior(two_means, (gather,))
    assert tv.tv_to_posterior(two_means, right_guide, (gather,)).low == 0


@pytest.mark.filterwarnings("error")
def test_rounding_through_python_that_moves_nothing_is_not_warned_of():
    def model():
        z = pyro.sample("z", dist.Bernoulli(0.5))
        pyro.factor("tilt", torch.tensor((z / 3).item()))

    assert tv.exact_posterior(model).marginals("z")[1] == pytest.approx(1 / (1 + math.exp(-1 / 3)))


@pytest.mark.parametrize("axes", [0, 1])
def test_a_long_sum_as_the_density_of_a_point(axes):
    def weigh(name, x):
        pyro.sample(name, dist.Delta(torch.zeros(1), x[None]).to_event(axes))

    args = IN_TORCH["stack"], weigh
    assert tv.exact_posterior(two_means, args).marginals("z")[1] == pytest.approx(HEADS)
    assert tv.tv_to_posterior(two_means, right_guide, args).high < 1e-6


def test_a_long_sum_in_a_log_prob_of_the_users_own():
    class Given(dist.TorchDistribution):
        arg_constraints, support = {}, dist.constraints.real

        def __init__(self, x):
            self.x = x
            super().__init__()

        def log_prob(self, value):
            return torch.as_tensor(self.x)

    def observe(take):
        return IN_TORCH["stack"], lambda name, x: pyro.sample(name, Given(take(x)), obs=ROWS[0])

    found = tv.exact_posterior(two_means, observe(torch.clone))
    assert found.marginals("z")[1] == pytest.approx(HEADS)
    with pytest.warns(UserWarning, match="'data' may depend on how"):
        tv.exact_posterior(two_means, observe(float))
    for take in torch.clone, float:
        assert tv.tv_to_posterior(two_means, right_guide, observe(take)).low == 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("is_picked", [False, True])
def test_what_a_constructor_derives_is_not_rounded(is_picked):
    logits = torch.tensor([[0.1, 0.7, -0.3], [0.1005, 0.7, -0.3]])
    counts = (1e7 * logits[0].softmax(0)).round()

    def model():
        z = pyro.sample("z", dist.Categorical(torch.ones(2)))
        row = logits[int(z)] if is_picked else logits[z]
        pyro.sample("y", dist.Multinomial(int(counts.sum()), logits=row), obs=counts)

    truth = (logits.double().log_softmax(1) @ counts.double()).softmax(0)
    torch.testing.assert_close(tv.exact_posterior(model).marginals("z"), truth, rtol=1e-6, atol=0)


@pytest.mark.parametrize("gate", [None, torch.tensor(0.5)])
def test_a_datum_on_an_edge_counts_as_in_the_models_own_precision(gate):
    edges = 0.1 * torch.arange(1.0, 12)

    def model(y):
        z = pyro.sample("z", dist.Categorical(torch.ones(11)))
        law = dist.Uniform(0.1 * z, 0.1 * (z + 1.0), validate_args=False)
        if gate is not None:
            law = dist.ZeroInflatedDistribution(law, gate=gate, validate_args=False)
        pyro.sample("y", law, obs=y)

    for y in edges[:-1]:
        assert tv.exact_posterior(model, (y,)).marginals("z")[(edges <= y).sum()] == 1


@pytest.mark.parametrize(
    ("term", "logit"),
    [
        (lambda z: (1 - (16.5 + z / 2).sigmoid()).log(), -0.5),
        (lambda z: (-1.6 - z * torch.full((65,), 2**-7)).exp().prod().log(), -65 / 128),
    ],
)
def test_a_factor_that_only_float32_makes_impossible(term, logit):
    found = tv.exact_posterior(
        lambda: pyro.factor("y", term(pyro.sample("z", dist.Bernoulli(0.5))))
    )
    assert found.marginals("z")[1] == pytest.approx(1 / (1 + math.exp(-logit)), rel=1e-5)


def test_logits_that_are_long_sums():
    def model():
        sums = torch.stack([dist.Normal(x, 1.0).log_prob(ROWS).sum() for x in (0.0, 2**-10)])
        pyro.sample("z", dist.Categorical(logits=sums))

    assert tv.exact_posterior(model).marginals("z")[1] == pytest.approx(HEADS)


def assert_both_calls_find(model, logits):
    truth = logits.softmax(0)
    torch.testing.assert_close(tv.exact_posterior(model).marginals("z"), truth, rtol=1e-4, atol=0)
    assert tv.tv_to_posterior(model, lambda: pyro.sample("z", dist.Categorical(truth))).high < 1e-4


@pytest.mark.parametrize("dtype", [torch.int32, torch.int64])
@pytest.mark.parametrize(
    "law, twin",
    [
        (lambda n: dist.BetaBinomial(9.0, 9.0, 2 * n), lambda n: stats.betabinom(2 * n, 9, 9)),
        (lambda n: dist.Poisson(1e6), lambda n: stats.poisson(1e6)),
        (lambda n: dist.GammaPoisson(1e6, 1.0), lambda n: stats.nbinom(1e6, 0.5)),
    ],
)
def test_counts_that_are_stored_as_integers_are_scored_in_float64(law, twin, dtype):
    counts = torch.tensor([1_000_000, 1_001_000], dtype=dtype)

    def model():
        n = counts[pyro.sample("z", dist.Categorical(torch.ones(2)))]
        pyro.sample("y", law(n), obs=n)

    assert_both_calls_find(model, f64([twin(n).logpmf(n) for n in counts.tolist()]))


def observed_after_its_mean(law):
    pyro.deterministic("mean", law.mean)
    with pyro.plate("rows", 1):
        pyro.sample("y", law, obs=torch.ones(1))


RARE = {
    "cached": lambda p: observed_after_its_mean(dist.NegativeBinomial(5.0, p[..., 1])),
    "Multinomial": lambda p: pyro.sample("y", dist.Multinomial(1, p), obs=torch.tensor([0.0, 1])),
    "mixture": lambda p: pyro.sample(
        "y",
        dist.MixtureSameFamily(dist.Categorical(p), dist.Normal(torch.tensor([0.0, 20]), 1.0)),
        obs=torch.tensor(20.0),
    ),
    "factor": lambda p: pyro.factor("y", dist.Bernoulli(p[..., 1]).log_prob(torch.tensor(1.0))),
}


@pytest.mark.parametrize("observe", RARE.values(), ids=RARE)
def test_no_law_clamps_its_probs(observe):
    logits = torch.tensor([[0.0, -17], [0, -20], [0, -23]])

    def model():
        observe(logits[pyro.sample("z", dist.Categorical(torch.ones(3)))].softmax(-1))

    assert_both_calls_find(model, logits[:, 1].double())


@pytest.mark.parametrize(
    "clamp",
    [
        lambda y: y.clamp(2.0**-23, 1 - 2.0**-23),
        torch.distributions.utils.clamp_probs,
        lambda y: dist.Bernoulli(y).logits.sigmoid(),
    ],
)
def test_a_clamp_of_the_models_own_stays(clamp):
    def model():
        z = pyro.sample("z", dist.Categorical(torch.ones(2)))
        pyro.factor("y", z / 16 * clamp(torch.tensor(0.0)).log())

    assert_both_calls_find(model, f64([0, -23 / 16 * math.log(2)]))


def test_a_scale_that_depends_on_a_latent():
    def model():
        with poutine.scale(scale=1 + pyro.sample("z", dist.Categorical(torch.ones(2))) * 5e-7):
            pyro.factor("y", torch.tensor(-1e6))

    assert_both_calls_find(model, f64([0, -0.5]))


def test_two_numbers_of_pythons_that_round_to_one():
    def model():
        z = pyro.sample("z", dist.Bernoulli(0.5))
        pyro.sample("y", dist.Normal(1000.3 + z.item() * 1e-5, 0.01), obs=1000.3 + ROWS / 100)

    with pytest.warns(UserWarning, match="'y' may depend on how"):
        tv.exact_posterior(model)


def test_logits_that_the_model_has_edited_are_not_taken_for_a_cache():
    def model():
        z = pyro.sample("z", dist.Categorical(torch.ones(2)))
        law = dist.NegativeBinomial(5.0, torch.full(z.shape, 1e-6))
        law.logits = law.logits + z
        pyro.sample("y", law, obs=torch.tensor(1.0))

    assert_both_calls_find(model, f64([0, 1]))


@pytest.mark.parametrize(
    "law",
    [
        lambda z: dist.Poisson(1.0 + z),
        lambda z: dist.BetaBinomial(1.0 + z, 2.0, torch.tensor(0.7) * 10),
        lambda z: dist.ZeroInflatedDistribution(dist.Normal(0.0 * z, 1.0), gate=0.1 + z / 2),
    ],
)
def test_a_count_that_the_model_computes_stays_whole(law):
    def model():
        z = pyro.sample("z", dist.Categorical(torch.ones(2)))
        pyro.sample("y", law(z), obs=torch.tensor(0.7) * 10 - 7)

    assert_both_calls_find(model, law(torch.arange(2)).log_prob(torch.zeros(())).double())


@pytest.mark.parametrize(
    "count", [lambda z: (1e6 + 1 + z / 64) - 1e6, lambda z: (2.0**23 + 1.25 + z / 8) - 2.0**23]
)
def test_the_count_of_a_negative_binomial_need_not_be_whole(count):
    def model():
        z = pyro.sample("z", dist.Categorical(torch.ones(3))).float()
        pyro.sample("y", dist.NegativeBinomial(count(z), logits=0.0), obs=torch.tensor(100.0))

    assert_both_calls_find(model, f64(stats.nbinom.logpmf(100, count(np.arange(3.0)), 0.5)))


@pytest.mark.parametrize("form", ["logits", "probs"])
@pytest.mark.parametrize("family", [dist.Categorical, dist.OneHotCategorical])
def test_an_observed_table_that_is_edited_is_not_normalised_again(family, form):
    def model():
        z = pyro.sample("z", dist.Categorical(torch.ones(3)))
        law = family(**{form: torch.ones(3) + 0 * z[..., None]})
        law.logits[..., : 1 if form == "logits" else 3] += z[..., None]
        pyro.sample("y", law, obs=torch.eye(3)[0] if law.event_shape else torch.tensor(0))

    assert_both_calls_find(model, f64([0, 1, 2]))


@pytest.mark.parametrize("is_cached", [False, True])
@pytest.mark.parametrize(
    "edit",
    [
        lambda x: x.mul_(2),
        lambda x: x.mul_(torch.tensor([0, 1, 1])),
        lambda x: x.mul_(torch.tensor([0, 1, 1])).div_(x.sum(-1, keepdim=True)),
    ],
)
def test_edited_probs_count_as_in_pyros_log_joint(edit, is_cached):
    def model():
        z = pyro.sample("z", dist.Categorical(torch.ones(2)))
        law = dist.Categorical(torch.tensor([[0.2, 0.2, 0.6], [0.1, 0.7, 0.2]])[z])
        if is_cached:
            law.entropy()
        edit(law.probs)
        pyro.sample("y", law, obs=torch.tensor(1))

    runs = (poutine.trace(poutine.condition(model, {"z": z})) for z in torch.arange(2))
    truth = torch.stack([run.get_trace().log_prob_sum() for run in runs]).double().softmax(0)
    torch.testing.assert_close(tv.exact_posterior(model).marginals("z"), truth, rtol=1e-5, atol=0)


@pytest.mark.parametrize("family", [dist.Bernoulli, functools.partial(dist.Binomial, 3)])
def test_so_do_a_coins_logits_that_its_probs_have_left_behind(family):
    def model():
        law = family(probs=0.25 + pyro.sample("z", dist.Bernoulli(0.5)) / 2)
        assert law.logits is not None
        law.probs.sub_(0.125)
        pyro.sample("y", law, obs=torch.tensor(1.0))

    truth = family(probs=f64([0.25, 0.75])).log_prob(f64(1)).softmax(0)
    torch.testing.assert_close(tv.exact_posterior(model).marginals("z"), truth, rtol=1e-5, atol=0)


def test_nor_is_a_latent_one():
    def model():
        z = pyro.sample("z", dist.Categorical(torch.ones(2)))
        law = dist.Categorical(logits=torch.zeros(2) + 0 * z[..., None])
        law.logits.add_(z[..., None])
        pyro.sample("w", law)

    def guide():
        pyro.sample("z", dist.Categorical(logits=f64([0, 1])))
        pyro.sample("w", dist.Categorical(torch.ones(2)))

    assert tv.tv_distance(tv.exact_posterior(model), guide).high < 1e-6
    assert tv.tv_to_posterior(model, guide).high < 1e-6


@pytest.mark.parametrize(
    "law", [lambda n: dist.BetaBinomial(2.0, 3.0, n), lambda n: dist.Binomial(n, logits=n.log())]
)
def test_trials_that_float32_cannot_hold(law):
    def model():
        z = pyro.sample("z", dist.Categorical(torch.ones(3)))
        pyro.sample("y", law(torch.tensor(2e7) + z), obs=torch.tensor(2e7))

    assert_both_calls_find(model, law(2e7 + f64([0, 1, 2])).log_prob(f64(2e7)))


PLACES = torch.tensor([48.85, 2.35]) + 0.01 * torch.randn(40, 2, generator=torch.Generator())


@pytest.mark.filterwarnings("error")
def test_distances_that_cancel_in_float32():
    def term(z, x):
        return -(1 + z / 10) * torch.cdist(x, x).sum()

    def model():
        pyro.factor("y", term(pyro.sample("z", dist.Categorical(torch.ones(2))), PLACES))

    assert_both_calls_find(model, term(f64([0, 1]), PLACES.double()))


def test_an_operation_that_may_have_a_cutoff_or_only_cancel_is_not_called_exact():
    def term(z, x):
        kernel = (-((x[:, None] - x) ** 2) / (2 + z / 10)).exp() + 1e-5 * torch.eye(len(x))
        return -torch.linalg.eigh(kernel).eigenvalues.log().sum() / 2

    def model(x):
        pyro.factor("y", term(pyro.sample("z", dist.Categorical(torch.ones(2))), x))

    x = torch.linspace(0, 3, 60)
    truth = torch.stack([term(z, x.double()) for z in f64([0, 1])]).softmax(0)
    with pytest.warns(UserWarning, match="in eigh.*compute in float64"):
        tv.exact_posterior(model, (x,))
    assert tv.exact_posterior(model, (x.double(),)).marginals("z")[1] == pytest.approx(truth[1])
    guide = lambda _: pyro.sample("z", dist.Categorical(truth))  # noqa: E731
    assert tv.tv_to_posterior(model, guide, (x,)).low == 0


def test_a_computed_datum_on_the_edge_of_a_support_passes_validation():
    def model():
        z = pyro.sample("z", dist.Categorical(torch.ones(3)))
        pyro.sample("y", dist.Pareto(7.0 - z, 1.0), obs=torch.tensor(0.7) * 10)

    assert_both_calls_find(model, f64([7, 6, 5]).log())


@pytest.mark.filterwarnings("ignore:Sparse")
def test_rounding_on_the_way_into_a_sparse_tensor_is_allowed_for():
    data = torch.full((20_000,), 100.0)

    def model(total=lambda x: torch.sparse.sum(x.to_sparse())):
        pyro.factor("f", total(data + pyro.sample("z", dist.Bernoulli(0.5)) * 1e-5))

    def guide():
        pyro.sample("z", dist.Bernoulli(0.5))

    with pytest.warns(UserWarning, match="rounded to float32"):
        tv.exact_posterior(model)
    found = tv.tv_to_posterior(model, guide)
    assert found.low < 1 / (1 + math.exp(-0.2)) - 0.5 < found.high
    assert_both_calls_find(lambda: model(torch.sum), f64([0, 0.2]))


@pytest.mark.parametrize("logit", [16.0, 17.0])
def test_a_saturated_sigmoid_warns_and_the_advice_works(logit):
    def heads(loss, dtype=torch.float32):
        def model():
            z = pyro.sample("z", dist.Bernoulli(0.5)).to(dtype)
            pyro.factor("y", -loss(logit + z, 0 * z))

        return tv.exact_posterior(model).marginals("z")[1]

    def of_probs(x, y):
        return torch.nn.functional.binary_cross_entropy(x.sigmoid(), y)

    with pytest.warns(
        UserWarning, match="'y' is another in float32.*logits, or compute in float64"
    ):
        heads(of_probs)
    with_logits = torch.nn.functional.binary_cross_entropy_with_logits
    for found in heads(with_logits), heads(of_probs, torch.float64):
        assert found == pytest.approx(1 / (1 + math.e))


def test_a_latent_that_numpy_rounds_in_an_array_warns():
    def model():
        mean = torch.from_numpy(1e4 + pyro.sample("z", dist.Bernoulli(0.5))[None].numpy() * 0.01)
        pyro.sample("y", dist.Normal(mean[0], 2**-7), obs=torch.tensor(1e4))

    with pytest.warns(UserWarning, match="'y' may depend on how a number was rounded"):
        tv.exact_posterior(model)


def test_a_python_float_meets_a_float64_law_unrounded():
    def model():
        z = pyro.sample("z", dist.Categorical(torch.ones(2)))
        law = dist.Normal(f64([1.7e9, 1.7e9 + 10])[z], 5.0, validate_args=False)
        pyro.sample("x", law, obs=1.7e9 + 10)

    assert_both_calls_find(model, f64([-2.0, 0.0]))


def test_data_that_only_rounding_rules_out_is_scored_from_logits():
    def model(law):
        z = pyro.sample("z", dist.Categorical(torch.ones(2)))
        pyro.sample("x", law(40.0 + z), obs=torch.tensor(0.0))

    with pytest.raises(ValueError, match="probability 0.*logits"):
        tv.exact_posterior(model, (lambda x: dist.Bernoulli(x.sigmoid()),))
    assert_both_calls_find(lambda: model(lambda x: dist.Bernoulli(logits=x)), f64([0.0, -1.0]))
