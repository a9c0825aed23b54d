"""The posterior is that of the model as its user runs it: constants, parameters, noise and time."""

import copy
import importlib
import io
import itertools
import math
import random
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoNormal
from scipy import signal, stats

import tvpyro as tv
from tvpyro.api.posterior import distance
from tvpyro.engines import chains

T = torch.tensor
DOSE = T([0.1, 0.2, 0.7, 2.3])
Y = T([2.0, -1.0, 0.5, 1.5])


def noise(count, seed=3):
    return torch.randn(count, generator=torch.Generator().manual_seed(seed))


def conjugate(x, y, sd=1.0):
    """Of z, if it is standard Normal and y is Normal(z x, sd)."""
    x, y = x.double().expand(y.shape) / sd, y.double() / sd
    return dist.Normal(x @ y / (1 + x @ x), (1 + x @ x) ** -0.5)


def regression(mean, y=Y, sd=1.0):
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(mean(z), sd), obs=y)

    return model


def against(model, law, **options):
    options = {"max_samples": 32, "seed": 0} | options
    return tv.tv_to_posterior(model, lambda: pyro.sample("z", law), **options)


def assert_right(result):
    assert result.low < 1e-7 and result.estimate < 1e-5


@pytest.mark.parametrize(
    "feature",
    [
        lambda one: DOSE * one == 0.1,
        lambda one: DOSE >= 2.3,
        lambda one: (DOSE * one * 10).long(),
        lambda one: (DOSE * one * 10).floor(),
        lambda one: (DOSE * one * 10).floor_(),
        lambda one: noise(4),
    ],
)
def test_constants_mean_what_they_do_in_float32(feature):
    model = regression(lambda z: z * feature(z / z))
    assert_right(against(model, conjugate(feature(1.0), Y)))


def test_a_datum_on_the_edge_of_its_support():
    y = T([0.7, 1.0, 2.0])

    def model():
        z = pyro.sample("z", dist.Gamma(1.0, 1.0))
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Pareto(0.7, z), obs=y)

    assert_right(against(model, dist.Gamma(4.0, 1 + (y / 0.7).log().sum())))


class Dosed(dist.TorchDistribution):
    arg_constraints, support = {}, dist.constraints.real

    def __init__(self, effect, dose):
        self.effect, self.dose = effect, dose
        super().__init__(torch.broadcast_shapes(effect.shape, dose.shape))

    def is_treated(self):
        return self.dose == 0.1

    def sample(self, sample_shape=()):
        return dist.Normal(self.effect * self.is_treated(), 1.0).sample(sample_shape)

    def log_prob(self, value):
        return dist.Normal(self.effect * self.is_treated(), 1.0).log_prob(value)


def test_a_log_prob_of_the_users_own_keeps_its_constants():
    def model():
        pyro.sample("y", Dosed(2 * pyro.sample("z", dist.Bernoulli(0.5)), DOSE), obs=Y)

    truth = stats.logistic.cdf(2)
    assert tv.exact_posterior(model).marginals("z")[1] == pytest.approx(truth)
    assert against(model, dist.Bernoulli(0.5)).estimate == pytest.approx(truth - 0.5, abs=1e-5)
    prior = lambda: pyro.sample("z", Dosed(T(2.0), DOSE))  # noqa: E731
    assert_right(against(prior, dist.Normal(T([2.0, 0, 0, 0]), 1.0)))


def test_a_law_that_float64_would_change_is_refused():
    class Once(Dosed):
        def __init__(self, effect, dose):
            super().__init__(effect, dose)
            self.treated = dose == 0.1

        def is_treated(self):
            return self.treated

    with pytest.raises(ValueError, match="differently in float64.*in __init__, or give it float64"):
        tv.as_product(Dosed(T(1.0), DOSE))
    for p in Once(T(1.0), DOSE), Dosed(T(1.0).double(), DOSE.double().round(decimals=3)):
        result = tv.tv_distance(p, dist.Normal(torch.zeros(4), 1.0), seed=0)
        assert result.low <= math.erf(0.125**0.5) <= result.high


def test_a_frozen_program_keeps_a_few_rows_among_many():
    dose = torch.cat([DOSE, torch.zeros(996)])

    def program(effect):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.sample("x", dist.Normal(mu + effect * (dose == 0.1), 1.0))

    frozen = tv.freeze(program, (1.0,))
    draws = frozen.draw(200, 0)
    assert (draws["x"][:, 0] - draws["mu"]).mean() == pytest.approx(1, abs=0.25)


def written(z):
    total = torch.zeros(2, *z.shape)
    total[1] += z
    return total.add_(1e4)[1]


@pytest.mark.parametrize("mean", [lambda z: (1e4 + z).float(), written, lambda z: (3e4 + z) % 2e4])
def test_float32_inside_the_model_is_no_distance(mean):
    y = 1e4 + 0.02 * noise(400)
    assert_right(against(regression(mean, y, 0.02), conjugate(T(1.0), y.double() - 1e4, 0.02)))


def jitter(one):
    kernel = one * torch.ones(2, 2) + 1e-9 * torch.eye(2)
    return 1.0 + torch.linalg.cholesky_ex(kernel).info.bool()


FLAT = torch.diag(T([1.0, 1e-9]))


@pytest.mark.parametrize(
    "feature",
    [
        jitter,
        lambda one: 1 + 1e-9 * torch.linalg.pinv(FLAT * one)[1, 1],
        lambda one: torch.linalg.lstsq(FLAT * one, FLAT, driver="gelsd").solution.sum(),
        lambda one: torch.linalg.matrix_rank(FLAT * one),
        lambda one: (100 * one).exp().nan_to_num(posinf=1.0).clamp(max=3),
        lambda one: (1e30 * one).mul_(1e30).nan_to_num_(posinf=1.0).clamp(max=3),
        lambda one: 1 + (-110 * one).exp() * 1e30 * 1e18,
        lambda one: 1 + one * 1e-30 * 1e-30 * 1e30 * 1e30,
    ],
)
def test_where_float64_is_another_function_the_models_own_value_holds(feature):
    model = regression(lambda z: z * feature(0 * z.sum() + 1))
    assert_right(against(model, conjugate(feature(T(1.0)), Y), max_samples=8))


def test_an_underflow_brings_back_no_rounding_elsewhere():
    y = 1e4 + 0.02 * noise(400)

    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.deterministic("kernel", (z - 110).exp())
        with pyro.plate("rows", 400):
            pyro.factor("y", -(((1e4 + z - y) / 0.02) ** 2) / 2)

    assert_right(against(model, conjugate(T(1.0), y.double() - 1e4, 0.02)))


@pytest.mark.parametrize(
    "mean",
    [
        lambda z: 1e4 + z.item(),
        lambda z: T([1e4 + z]),
        lambda z: torch.fft.irfft(torch.fft.rfft((1e4 + z) * torch.ones(400))),
        lambda z: torch.add(z, 1e4, out=torch.empty(0)),
        lambda z: torch.full((400,), 1e4 + z),
        lambda z: torch.add(T(0.0), T(1.0), alpha=1e4 + z),
        lambda z: torch.linspace(1e4 + z, 1e4 + z, 400),
        lambda z: copy.deepcopy(1e4 + z),
        lambda z: torch.from_dlpack(1e4 + z),
    ],
)
def test_rounding_out_of_sight_is_allowed_for(mean):
    y = 1e4 + 0.02 * noise(400)
    right = conjugate(T(1.0), y.double() - 1e4, 0.02)
    assert against(regression(mean, y, 0.02), right).estimate == 0


def test_an_allowance_for_rounding_hides_no_real_distance():
    right = conjugate(T(1.0), Y)
    model = regression(lambda z: (z + 0j).real)
    result = against(model, dist.Normal(right.loc + right.scale, right.scale), max_samples=4000)
    assert 0.3 < result.low <= math.erf(0.125**0.5)


def test_rounding_that_no_shadow_sees_is_allowed_for():
    with ThreadPoolExecutor(1) as pool:
        model = regression(lambda z: pool.submit(torch.mul, z, 1.0).result(), Y + 1, 1e-5)
        assert against(model, conjugate(T(1.0), Y + 1, 1e-5)).estimate == 0


def test_rounding_inside_an_extension_shows_as_roughness():
    @torch.library.custom_op("tvpyro_tests::single", mutates_args=())
    def single(x: torch.Tensor) -> torch.Tensor:
        return x.float().to(x.dtype, copy=True)

    y = 1 + 1e-6 * noise(400)
    assert against(regression(single, y, 1e-5), conjugate(T(1.0), y, 1e-5)).estimate == 0


def test_probs_are_clamped_as_in_pyro_unless_every_latent_is_discrete():
    def model(prior):
        z = pyro.sample("z", prior)
        pyro.sample("y", dist.Bernoulli((z - 25).sigmoid()), obs=T(1.0))

    normal, coin = dist.Normal(0.0, 1.0), dist.Bernoulli(0.5)
    assert (dist.Bernoulli((T([-5.0, 5]) - 25).sigmoid()).log_prob(T(1.0)).diff() == 0).all()
    assert_right(against(lambda: model(normal), normal))
    assert_right(against(lambda: model(coin), dist.Bernoulli(logits=T(1.0).double())))
    exact = tv.exact_posterior(lambda: model(coin))
    assert exact.marginals("z")[1] == pytest.approx(stats.logistic.cdf(1))


@pytest.mark.parametrize("mean", [lambda z: 0.25 * z, lambda z: T([0.0, 0.25])[z]])
def test_a_long_float32_sum_in_a_factor(mean):
    rows = 100 * noise(100_000)

    def model():
        z = pyro.sample("z", dist.Categorical(torch.ones(2)))
        pyro.factor("rows", dist.Normal(mean(z), 100.0).log_prob(rows).sum())

    truth = ((rows.double() - 0.125).sum() / 4e4).sigmoid()
    assert_right(against(model, dist.Categorical(torch.stack([1 - truth, truth]))))
    assert tv.exact_posterior(model).marginals("z")[1] == pytest.approx(truth.item(), abs=1e-7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("is_cleared", [False, True])
@pytest.mark.parametrize("way", ["attribute", "store", "statement"])
def test_params_reach_a_model_that_registers_none(way, is_cleared):
    net, store, right = torch.nn.Linear(1, 1), pyro.get_param_store(), conjugate(T(1.0), Y - 2)
    read = {"attribute": lambda _: net.bias, "store": store.__getitem__, "statement": pyro.param}

    def guide():
        pyro.module("net", net)
        pyro.sample("z", right)

    store.clear()
    net.bias.data.fill_(2)
    guide()
    saved = copy.deepcopy(store.get_state())
    net.bias.data.fill_(0)
    if is_cleared:
        store.clear()
    model = regression(lambda z: z + read[way]("net$$$bias"))
    assert_right(tv.tv_to_posterior(model, guide, params=saved, max_samples=32, seed=0))
    assert net.bias == 0


def test_params_may_be_the_models_alone_but_not_neithers():
    store = pyro.get_param_store()
    model = regression(lambda z: z + pyro.param("offset", T(0.0)))
    store["offset"] = T(2.0)
    saved = copy.deepcopy(store.get_state())
    store.clear()
    assert_right(against(model, conjugate(T(1.0), Y - 2), params=saved))
    with pytest.raises(ValueError, match="reads no parameter"):
        against(regression(lambda z: z), conjugate(T(1.0), Y), params=saved)


def test_a_model_that_writes_to_its_data_is_told_how_not_to():
    x = DOSE.clone()
    with pytest.raises(ValueError, match="writes to its data.*x = x - c"):
        against(regression(lambda z: z * x.sub_(1)), conjugate(DOSE - 1, Y))
    assert_right(against(regression(lambda z: z * (x - 1)), conjugate(DOSE - 1, Y)))


OWN = np.random.default_rng(0)


@pytest.mark.parametrize(
    "pick",
    [
        lambda: np.random.permutation(4)[:2],
        lambda: random.sample(range(4), 2),
        lambda: OWN.permutation(4)[:2],
    ],
)
def test_a_minibatch_picked_outside_torch(pick):
    def by_hand():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 2), poutine.scale(scale=2.0):
            pyro.sample("y", dist.Normal(z, 1.0), obs=Y[pick()])

    def by_plate(options, extra=lambda: 0):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 4, **options()) as rows:
            pyro.sample("y", dist.Normal(z, 1.0), obs=Y[rows] + extra())

    right, state = conjugate(T(1.0), Y), OWN.bit_generator.state
    with pytest.raises(ValueError, match="numpy.random or random.*subsample_size"):
        against(by_hand, right)
    assert_right(against(lambda: by_plate(lambda: {"subsample_size": 2}), right))
    picked = lambda: {"subsample": T(pick())}  # noqa: E731
    assert_right(against(lambda: by_plate(picked), right))
    with pytest.raises(ValueError, match="random outside any site"):
        against(lambda: by_plate(picked, lambda: pick()[0]), right)
    assert OWN.bit_generator.state == state


@pytest.mark.parametrize(
    "batches",
    [
        lambda: itertools.cycle(Y.split(2)).__next__,
        lambda: iter(Y.split(2)).__next__,
        lambda: iter([Y[:2]] * 30 + [Y[2:]] * 1000).__next__,
    ],
)
def test_a_minibatch_from_an_iterator_is_refused(batches):
    pick = batches()

    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 2), poutine.scale(scale=2.0):
            pyro.sample("y", dist.Normal(z.sum(), 1.0), obs=pick())

    with pytest.raises(ValueError, match="reads an iterator.*subsample_size"):
        against(model, conjugate(T(1.0), Y))


@pytest.mark.parametrize("steps", [[0], T([0]), np.array([0])])
@pytest.mark.parametrize("mean", [lambda z: z, torch.sum])
def test_a_count_is_refused_only_if_it_changes_the_log_joint(steps, mean):
    def model(size):
        steps[0] += 1
        regression(mean, Y.roll(2 * int(steps[0]))[:size])()

    steps[0] = 0
    with pytest.raises(ValueError, match="keeps a count.*all the data"):
        against(lambda: model(2), conjugate(T(1.0), Y))
    assert_right(against(lambda: model(4), conjugate(T(1.0), Y), max_samples=8))
    assert steps[0] <= 3  # only a first reading is not put back


def test_a_snapshot_as_the_guide_and_missing_arguments_get_advice():
    def model(y):
        regression(lambda z: z, y)()

    def guide(y=Y):
        pyro.sample("z", conjugate(T(1.0), y))

    for frozen in tv.snapshot(guide), tv.freeze(guide):
        with pytest.raises(TypeError, match="the guide itself.*params="):
            tv.tv_to_posterior(model, frozen, (Y,))
    for program in guide, lambda y: guide(y), AutoNormal(model):
        with pytest.raises(TypeError, match=r"missing 1 required.*args=\(data,\)"):
            tv.tv_to_posterior(model, program)
    assert_right(tv.tv_to_posterior(model, guide, args=(Y,), max_samples=32, seed=0))


def test_a_module_that_is_first_imported_in_a_run_is_no_noise(tmp_path, monkeypatch):
    (tmp_path / "imported_late.py").write_text("import random\nSTREAM = random.Random()\none = 1")
    monkeypatch.syspath_prepend(tmp_path)

    def model():
        pyro.sample("z", dist.Bernoulli(0.25 * importlib.import_module("imported_late").one))

    assert tv.snapshot(model).marginals("z")[1] == 0.25


def test_numpy_with_a_seed_is_no_noise():
    def feature():
        np.random.seed(5)
        return torch.from_numpy(np.random.randn(4))

    right = conjugate(feature(), Y)
    np.random.seed(6)
    assert_right(against(regression(lambda z: z * feature()), right))


def slow(shape, memory=0.99):
    x = np.random.default_rng(0).normal(size=shape)
    x[0] /= math.sqrt(1 - memory**2)
    return torch.from_numpy(signal.lfilter([math.sqrt(1 - memory**2)], [1, -memory], x, 0))


def test_one_slow_column_among_many_counts():
    x = noise(400 * 200).reshape(400, 200).double()
    x[:, 101] = slow(400)
    assert chains.worth([x], 1) < 10


def test_a_faint_slow_drift_counts():
    drifts, quick = slow((4000, 20), 0.999), noise(80_000).reshape(4000, 20)
    # Lying above the median has this autocorrelation, and so this effective sample size.
    lags = np.arange(1, 4000)
    truth = 4000 / (1 + 4 / np.pi * np.arcsin(0.09 * 0.999**lags) @ (1 - lags / 4000))
    found = [chains.worth([x], 1) for x in (0.3 * drifts + 0.91**0.5 * quick).T]
    assert np.quantile(found, 0.75) < truth
    assert np.median([chains.worth([x], 1) for x in quick.T]) > 3000


@pytest.mark.parametrize("steps, walkers", [(500, 4), (200, 32), (4, 500)])
def test_walkers_that_take_turns_are_not_independent(steps, walkers):
    # A walker forgets which side of the median it is on in about 140 steps.
    assert chains.worth([slow((steps, walkers)).flatten()], 1) < walkers * (1 + steps / 70)


def test_observed_sites_count_in_the_budget_and_samples_are_thinned(monkeypatch):
    monkeypatch.setattr(distance, "SECONDS", 0.2)
    runs = io.StringIO()  # a list would be put back after each run

    def model():
        runs.write(".")
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        for i in range(4):
            pyro.sample(f"y{i}", dist.Normal(z.sum(), 1.0), obs=Y[i])

    right = conjugate(T(1.0), Y)
    samples = {"z": right.loc + right.scale * noise(2000)}
    result = against(model, right, max_samples=None, samples=samples)
    assert result.low == 0 and result.high < 1 and result.num_samples <= 40 and runs.tell() < 240


def test_the_clock_stops_a_model_that_is_slow_outside_torch(monkeypatch):
    runs = io.StringIO()  # a list would be put back after each run
    clock = SimpleNamespace(monotonic=lambda: float(runs.tell()))  # a second for each run
    for module in "api.posterior.distance", "api.posterior.log_joint", "engines.importance.drawing":
        monkeypatch.setattr(f"tvpyro.{module}.time", clock)
    model = regression(lambda z: runs.write(".") * z.sum())
    assert_right(against(model, conjugate(T(1.0), Y), max_samples=None))
    assert runs.tell() < 60


@pytest.mark.parametrize(
    "law, value, truth",
    [
        (lambda z: dist.Geometric(0.5), lambda z: 2.0 - z, 5 / 14),
        (lambda z: dist.Bernoulli(0.8), lambda z: 2.0 - z, 0.55),
        (lambda z: dist.BetaBinomial(2.0, 2.0, z.float()), lambda z: T(3.0), 0.75),
        (lambda z: dist.Bernoulli(0.5), lambda z: z / 4, 0),  # soft labels
    ],
)
def test_a_count_beyond_its_range_has_probability_zero(law, value, truth):
    def model():
        z = pyro.sample("z", dist.Categorical(torch.ones(4)))
        pyro.sample("y", law(z), obs=value(z))

    assert against(model, dist.Categorical(torch.ones(4))).estimate == pytest.approx(
        truth, abs=1e-6
    )


def test_the_advice_for_obs_mask_works():
    seen = T([True, True, False, True])

    def model(mask):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 4):
            pyro.sample("y", dist.Normal(z, 1.0), obs=Y, obs_mask=seen)

    def guide(mask):
        z = pyro.sample("z", conjugate(T(1.0), Y[seen]))
        with pyro.plate("rows", 4), poutine.mask(mask=mask):
            pyro.sample("y_unobserved", dist.Normal(z, 1.0))

    with pytest.raises(ValueError, match=r"'y_unobserved'.*mask=~obs_mask"):
        tv.tv_to_posterior(model, guide, (True,))
    assert_right(tv.tv_to_posterior(model, guide, (~seen,), max_samples=32, seed=0))


@pytest.mark.parametrize("datum", [0.0, 1.0])
def test_a_datum_on_the_edge_of_a_sigmoid_is_as_far_out_as_its_dtype_puts_it(datum):
    sigmoid, y = dist.transforms.SigmoidTransform, torch.tensor([0.5, datum])

    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 2):
            law = dist.TransformedDistribution(dist.Normal(z, 3.0), sigmoid())
            pyro.sample("y", law, obs=y)

    def guide():
        pyro.sample("z", dist.Normal(sigmoid().inv(y).sum() / 11, math.sqrt(9 / 11)))

    assert tv.tv_to_posterior(model, guide, max_samples=1000, seed=0).estimate < 1e-4


@pytest.mark.parametrize("where", ["the guide", "named by place"])
def test_a_factor_for_the_minibatch_is_seen_however_the_rows_come(where):
    y = torch.linspace(0, 1, 8)

    def model(scale):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 8, None if where == "the guide" else 2) as rows:
            parts = [y[rows]] if where == "the guide" else y[rows, None]
        for k, part in enumerate(parts):
            terms = dist.Normal(z[..., None], 1.0).log_prob(part).sum(-1)
            pyro.factor(f"y{k}", terms * scale(rows))

    def guide(scale):
        pyro.sample("z", dist.Normal(4 / 9, 1 / 3))
        with pyro.plate("rows", 8, 2 if where == "the guide" else None):
            pass

    with pytest.raises(ValueError, match="changes with the size of the minibatch"):
        tv.tv_to_posterior(model, guide, (lambda rows: 4,), max_samples=100, seed=0)
    right = tv.tv_to_posterior(model, guide, (lambda rows: 8 / len(rows),), max_samples=100, seed=0)
    assert right.estimate < 1e-4
