"""A frozen program draws and scores as the program did when it was frozen."""

import collections
import contextlib
import contextvars
import copy
import functools
import itertools
import math
import os
import pickle
import random
import sys
import types

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import autoguide
from scipy import stats

import tvpyro as tv
from tvpyro.adapters.programs.freezing import frozen_program

DATA = torch.tensor([0.5, -1.0, 2.0])


def model(data=DATA):
    mu = pyro.sample("mu", dist.Normal(0.0, 2.0))
    tau = pyro.sample("tau", dist.HalfNormal(1.0))
    with pyro.plate("groups", 3):
        theta = pyro.sample("theta", dist.Normal(mu, tau))
        pyro.sample("y", dist.Normal(theta, 1.0), obs=data)


def chain(slope=1.0):
    a = pyro.sample("a", dist.Normal(0.0, 1.0))
    pyro.sample("b", dist.Normal(slope * a, 1.0))


def train(guide):
    guide()
    for parameter in guide.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)


def density(program, values):
    low, high = (sum(getattr(x, end) for x in program.score(values).values()) for end in ENDS)
    assert ((high - low < 1e-3) | (high == -math.inf)).all()
    return ((low + high) / 2).numpy()


ENDS = "low", "high"


def test_a_model_gives_its_prior_and_scores_as_scipy_does():
    program = tv.freeze(model, args=(DATA,))
    assert program.sites == ("mu", "tau", "theta") and program.is_vectorised
    values = program.draw(20_000, seed=1)
    mu, tau, theta = (x.numpy() for x in values.values())
    assert stats.kstest(mu, stats.norm(0, 2).cdf).pvalue > 1e-3
    assert stats.kstest(((theta.T - mu) / tau).ravel(), "norm").pvalue > 1e-3
    truth = stats.norm(0, 2).logpdf(mu) + stats.halfnorm.logpdf(tau)
    truth += stats.norm(mu, tau).logpdf(theta.T).sum(0)
    np.testing.assert_allclose(density(program, values), truth, rtol=1e-8)
    assert torch.equal(program.draw(20_000, seed=1)["theta"], values["theta"])


def test_a_value_outside_the_support_scores_minus_infinity():
    program = tv.freeze(model)
    values = program.draw(3, seed=0)
    values["tau"][-1] = -1.0
    assert np.isinf(density(program, values)).tolist() == [False, False, True]


def test_a_product_stays_a_product():
    assert isinstance(tv.freeze(lambda: pyro.sample("a", dist.Normal(0.0, 1.0))), tv.Product)
    assert isinstance(tv.freeze(chain, given={"a": 1.0}), tv.Product)


def test_given_sites_are_fixed_and_left_out():
    program = tv.freeze(model, given={"tau": 0.5})
    values = program.draw(5, seed=0)
    mu, theta = (x.numpy() for x in values.values())
    truth = stats.norm(0, 2).logpdf(mu) + stats.norm(mu, 0.5).logpdf(theta.T).sum(0)
    np.testing.assert_allclose(density(program, values), truth, rtol=1e-8)


GUIDES = [autoguide.AutoIAFNormal, autoguide.AutoHierarchicalNormalMessenger]


@pytest.mark.filterwarnings("ignore:params could not restore 'MaskedLinear.mask'")
@pytest.mark.parametrize("make", GUIDES)
def test_an_autoguide_scores_as_its_trace_did_and_training_does_not_move_it(make):
    train(guide := make(model))
    trace = poutine.trace(guide).get_trace()
    values = {k: trace.nodes[k]["value"].detach().double()[None] for k in ("mu", "tau", "theta")}
    truth = trace.log_prob_sum(lambda name, site: name != "y").item()
    saved = copy.deepcopy(pyro.get_param_store().get_state())
    program = tv.freeze(guide)
    assert program.sites == tuple(values) and program.is_vectorised

    train(guide)
    before, stream = [x.clone() for x in guide.parameters()], torch.get_rng_state()
    assert density(program, values) == pytest.approx(truth, abs=1e-3)
    program.draw(4, seed=0)
    assert torch.equal(stream, torch.get_rng_state()) and torch.get_default_dtype() == torch.float32
    for old, new in zip(before, guide.parameters(), strict=True):
        assert torch.equal(old, new) and old.dtype == new.dtype
    assert density(tv.freeze(guide, params=saved), values) == pytest.approx(truth, abs=1e-3)


def test_an_autoguide_that_never_ran_keeps_its_first_parameters_and_stays_blank():
    guide = autoguide.AutoIAFNormal(chain)
    with pytest.warns(UserWarning, match="initial values"):
        program = tv.freeze(guide)
    values = program.draw(3, seed=0)
    before = density(program, values)
    assert guide.prototype_trace is None and not list(pyro.get_param_store().keys())
    train(guide)
    assert (density(program, values) == before).all()


def test_a_lazy_module_stays_lazy():
    net = torch.nn.LazyLinear(1)
    with pytest.warns(UserWarning, match="initial values") as caught:
        program = tv.freeze(lambda: chain(net(torch.ones(2))[0]))
    assert np.isfinite(density(program, program.draw(2, seed=0))).all()
    assert net.has_uninitialized_params() and caught[0].filename == __file__


def test_the_store_tensors_and_modules_are_kept():
    shift, net = torch.tensor(1.0), torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Dropout())

    def guide():
        a = pyro.sample("a", dist.Normal(pyro.param("loc") + shift, 1.0))
        pyro.sample("b", dist.Normal(net(a[..., None])[..., 0], 1.0))

    pyro.param("loc", torch.tensor(0.5))
    with pytest.raises(ValueError, match=r"'b' may depend on .*dropout.*\.eval\(\)"):
        tv.freeze(guide)
    net.eval()
    program = tv.freeze(guide)
    values = program.draw(3, seed=0)
    before = density(program, values)
    pyro.clear_param_store()
    shift += 1
    net.train()[0].reset_parameters()
    assert (density(program, values) == before).all() and net.training and shift == 2


def test_the_tensors_of_a_rare_branch_are_kept():
    rare = torch.tensor(1.0)

    def guide():
        pyro.sample("b", dist.Normal(rare if pyro.sample("a", dist.Bernoulli(1e-6)) else 0.0, 1.0))

    program = tv.freeze(guide)
    rare += 1
    values = dict.fromkeys("ab", torch.ones(1, dtype=torch.float64))
    assert density(program, values) == pytest.approx(math.log(1e-6) + stats.norm.logpdf(0))


def test_a_backward_pass_that_is_under_way_goes_on():
    slope = pyro.param("slope", torch.tensor(3.0))
    loss = slope * slope
    tv.freeze(lambda: chain(pyro.param("slope"))).draw(2, seed=0)
    loss.backward()
    assert slope.grad == 6 and slope.grad.dtype == torch.float32


RARE = 1.0


def test_all_that_a_rare_branch_can_reach_is_kept_and_put_back(monkeypatch):
    class Settings:
        __slots__, shared = ("own",), 1.0

        def total(self):
            return self.own + self.shared

    cell, table, array, tensor = 1.0, {"rows": [1.0]}, np.ones(1), torch.ones(())
    settings, options, module = Settings(), types.SimpleNamespace(x=1.0), types.ModuleType("config")
    settings.own = module.x = 1.0

    def guide(more):
        mean = 0.0
        if 3 < pyro.sample("a", dist.Normal(0.0, 1.0)) < 3.001:
            mean = RARE + cell + table["rows"][0] + array.item() + tensor + settings.total()
            mean = mean + options.x + module.x + more["x"]
        pyro.sample("b", dist.Normal(mean, 1.0))

    program = tv.freeze(poutine.scale(guide, 1.0), args=(more := {"x": 1.0},))
    monkeypatch.setattr(sys.modules[__name__], "RARE", 2.0)
    cell = table["rows"][0] = array[0] = settings.own = Settings.shared = 2.0
    options.x = module.x = more["x"] = 2.0
    tensor += 1
    a, b = torch.tensor([[3.0005], [10.0]], dtype=torch.float64)
    assert density(program, {"a": a, "b": b}) == pytest.approx(stats.norm.logpdf([a[0], 0]).sum())
    now = RARE, cell, table["rows"][0], array[0], tensor.item(), options.x, module.x, more["x"]
    assert set(now) == {2.0} and settings.total() == 4


def test_a_change_that_could_not_be_copied_is_refused(monkeypatch):
    monkeypatch.setenv("SLOPE", "1")
    program = tv.freeze(lambda: chain(float(os.environ["SLOPE"])))
    kept = tv.freeze(chain, args=(float(os.environ["SLOPE"]),))
    monkeypatch.setenv("SLOPE", "1.001")
    with pytest.raises(ValueError, match="changed since, for the density of 'b' has moved"):
        program.draw(2, seed=0)
    a, b = (values := kept.draw(2, seed=0)).values()
    assert density(kept, values) == pytest.approx(stats.norm.logpdf([a, b - a]).sum(0))


@pytest.mark.parametrize(
    "mean",
    [
        lambda a: a.sum(),
        lambda a: 1.0 if a > 0 else 0.0,
        lambda a: a + (a > 20).any(),  # only a batch with a rare value shows it
        lambda a: a.clamp(max=20) + 1 if a.max() > 20 else a,
        lambda a: a + max(np.max(a.numpy()), 20) - 20,
        lambda a: a + a[a > 20].sum(),
    ],
)
def test_a_program_that_mixes_its_draws_is_run_one_by_one(mean):
    program = tv.freeze(
        lambda: pyro.sample("b", dist.Normal(mean(pyro.sample("a", dist.Normal(0.0, 1.0))), 1.0))
    )
    assert not program.is_vectorised
    a, b = torch.tensor([[25.0, -1.0, 2.0], [0.0, 0.5, 0.0]], dtype=torch.float64)
    truth = stats.norm.logpdf(a) + stats.norm([float(mean(x)) for x in a]).logpdf(b)
    np.testing.assert_allclose(density(program, {"a": a, "b": b}), truth, rtol=1e-8)


def test_what_mixes_no_draws_into_a_site_stays_vectorised():
    def guide():
        a = pyro.sample("a", dist.Normal(torch.zeros(2), 1.0, validate_args=True).to_event(1))
        pyro.deterministic("largest", a.max())
        mean = torch.where(a > 4, 0.0, a).repeat_interleave(2, -1).sum(-1)
        pyro.sample("b", dist.Normal(mean, mean.exp(), validate_args=True))

    assert tv.freeze(guide).is_vectorised


def test_a_batch_that_a_running_total_spoils_is_run_again():
    def guide():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("b", dist.Normal((a > 20).cumsum(0).reshape(a.shape).to(a), 1.0))

    a, b = torch.tensor([[25.0, -1.0, 2.0], [1.0, 0.0, 0.0]], dtype=torch.float64)
    truth = stats.norm.logpdf(a) + stats.norm.logpdf(0)
    np.testing.assert_allclose(density(tv.freeze(guide), {"a": a, "b": b}), truth, rtol=1e-8)


def test_a_program_that_cannot_run_in_float64_is_scored_within_its_rounding():
    def guide():
        a = pyro.sample("a", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.sample("b", dist.Normal(a @ torch.ones(2, dtype=torch.float32), 1.0))

    program = tv.freeze(guide)
    a, b = (values := program.draw(50, seed=0)).values()
    score, truth = program.score(values)["b"], torch.tensor(stats.norm.logpdf(b - a.sum(1)))
    assert (score.low - truth).abs().max() < 1e-5 and (score.high - score.low).min() > 1e-8


@pytest.mark.parametrize("in_event", [False, True])
def test_masked_entries_are_no_part_of_the_law(in_event):
    def guide():
        a, mask = pyro.sample("a", dist.Normal(0.0, 1.0)), torch.tensor([True, False])
        if in_event:
            pyro.sample("b", dist.LogNormal(a[..., None], 1.0).mask(mask).to_event(1))
        else:
            with pyro.plate("rows", 2), poutine.mask(mask=mask):
                pyro.sample("b", dist.LogNormal(a, 1.0))

    program = tv.freeze(guide)
    assert program.is_vectorised
    a, b = (values := program.draw(4, seed=0)).values()
    truth = stats.norm.logpdf(a) + stats.lognorm(1, scale=a.exp()).logpdf(b[:, 0])
    np.testing.assert_allclose(density(program, values), truth, rtol=1e-8)


def test_any_program_can_be_had_as_a_joint():
    train(guide := autoguide.AutoNormal(model))
    trace = poutine.trace(guide).get_trace()
    values = {k: trace.nodes[k]["value"].detach().double()[None] for k in ("mu", "tau", "theta")}
    truth = trace.log_prob_sum().item()
    assert density(frozen_program(guide), values) == pytest.approx(truth, abs=1e-3)


def sometimes():
    if pyro.sample("coin", dist.Bernoulli(0.5)):
        pyro.sample("extra", dist.Normal(0.0, 1.0))


def random_mask():
    with poutine.mask(mask=pyro.sample("coin", dist.Bernoulli(0.5)).bool()):
        pyro.sample("extra", dist.Normal(0.0, 1.0))


def computed():
    pyro.sample("b", dist.Delta(pyro.sample("a", dist.Normal(0.0, 1.0)) + 1))


def own_generator(generator=np.random.default_rng(0)):  # noqa: B008
    chain(generator.normal())


def drifting(count=itertools.count()):  # noqa: B008
    chain(next(count) / 100)


def no_inverse(flow=dist.transforms.planar(2)):  # noqa: B008
    a = pyro.sample("a", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    pyro.sample("b", dist.TransformedDistribution(dist.Normal(a, 1.0).to_event(1), [flow]))


@pytest.mark.parametrize(
    ("program", "cause"),
    [
        (sometimes, "site 'extra' is not there with one shape"),
        (random_mask, "site 'extra' is not there with one shape and one mask"),
        (computed, "'b' is a Delta computed from other sites"),
        (lambda: chain(np.random.normal()), "numpy.random"),
        (own_generator, "numpy.random"),
        (drifting, "'b' scores one value differently each time"),
        (no_inverse, "site 'b': .* no inverse"),
    ],
)
def test_a_program_without_a_density_is_refused(program, cause):
    with pytest.raises(ValueError, match=cause):
        tv.freeze(program)


def test_saving_says_why_not_and_its_advice_works(tmp_path):
    def guide():
        chain(pyro.param("slope", torch.tensor(0.0)))

    pyro.param("slope", torch.tensor(2.0))
    program, path = tv.freeze(guide), tmp_path / "fit.pt"
    for keep in pickle.dumps, lambda x: x.save(path):
        with pytest.raises(TypeError, match=r"freeze\(guide, args, params=path\)"):
            keep(program)
    assert not path.exists() and copy.deepcopy(program) is program
    pyro.get_param_store().save(path)
    pyro.clear_param_store()
    values = program.draw(3, seed=0)
    assert (density(tv.freeze(guide, params=path), values) == density(program, values)).all()


def on_a_branch(mean, low=3.0, high=3.001):
    def guide():
        is_taken = low < pyro.sample("a", dist.Normal(0.0, 1.0)) < high
        pyro.sample("b", dist.Normal(mean() if is_taken else 0.0, 1.0))

    return guide


def assert_branch_has_mean(program, mean):
    a, b = torch.tensor([[3.0005], [mean]], dtype=torch.float64)
    assert density(program, {"a": a, "b": b}) == pytest.approx(stats.norm.logpdf([a[0], 0]).sum())


@pytest.mark.parametrize("seed", [torch.manual_seed, pyro.set_rng_seed])
def test_a_seed_that_a_program_sets_does_not_reach_its_sites(seed):
    def guide():
        seed(0)
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        seed(1)
        pyro.sample("b", dist.Normal(0.0 if a else 1.0, 1.0))

    values = torch.cat(list(tv.freeze(guide).draw(10, seed=0).values()))
    assert len(values.unique()) == 20


@pytest.mark.parametrize("read", [tv.snapshot, tv.freeze, lambda x: tv.tv_distance(x, x)])
@pytest.mark.parametrize("scope", [torch.random.fork_rng, lambda: poutine.seed(rng_seed=0)])
def test_sites_that_share_their_randomness_are_refused_until_the_seed_is_set_once(scope, read):
    def program(scope):
        for name in "ab":
            with scope():
                pyro.sample(name, dist.Normal(0.0, 1.0))

    with pytest.raises(ValueError, match="share their randomness.*only once, at its start"):
        read(lambda: program(scope))
    once = poutine.seed(lambda: program(contextlib.nullcontext), rng_seed=0)
    assert tv.tv_distance(once, dict.fromkeys("ab", dist.Normal(0.0, 1.0))).high == 0


def forked():
    with torch.random.fork_rng():
        return torch.randn(())


@pytest.mark.parametrize(
    "noise",
    [
        lambda: torch.randn(()),
        lambda: torch.nn.functional.dropout(torch.ones(())),
        forked,
        lambda: np.random.normal(),
        lambda: random.random(),
        np.random.default_rng(0).normal,
        lambda: np.random.default_rng().normal(),
        functools.partial(torch.randn, (), generator=torch.Generator()),
    ],
)
def test_noise_on_a_rare_branch_is_refused_when_a_run_takes_it(noise):
    program = tv.freeze(on_a_branch(noise))
    with pytest.raises(ValueError, match="'b' may depend on .* no density"):
        assert_branch_has_mean(program, 0.0)


def test_noise_that_reaches_no_site_is_harmless():
    pyro.param("loc", torch.tensor(2.0))
    assert_branch_has_mean(tv.freeze(on_a_branch(lambda: pyro.param("loc", torch.randn(())))), 2.0)


@pytest.mark.parametrize(
    "scale",
    [
        lambda z, rare: rare * len(z),
        lambda z, rare: rare * z.numel(),
        lambda z, rare: rare * z.dim(),
        lambda z, rare: rare.roll(1, 0) if rare.dim() else rare,
        lambda z, rare: rare.sort(0).values,
    ],
)
def test_a_program_that_rarely_uses_the_size_or_order_of_a_batch_is_run_one_by_one(scale):
    def guide():
        z = pyro.sample("z", dist.Normal(torch.zeros(4), 1.0).to_event(1))
        pyro.sample("x", dist.Normal(0.0, 1 + scale(z, pyro.sample("rare", dist.Bernoulli(0.01)))))

    assert not tv.freeze(guide).is_vectorised


@pytest.mark.parametrize("flow", [[], [dist.transforms.spline(1, bound=1e-9)]])
def test_one_spoilt_draw_anywhere_in_a_batch_is_found(flow):
    def guide():
        z = pyro.sample("z", dist.Normal(torch.zeros(1), 1.0).to_event(1))
        base = dist.Normal(((z - 1).abs() < 1e-9) * float(len(z)), 1.0).to_event(1)
        pyro.sample("x", dist.TransformedDistribution(base, flow))

    program = tv.freeze(guide)
    z, x = torch.tensor([[0.0, 1.0, 9.0], [1.0, 1.0, 1.0]], dtype=torch.float64)
    truth = stats.norm.logpdf(z) + stats.norm.logpdf([1, 0, 1])
    assert program.is_vectorised
    np.testing.assert_allclose(density(program, {"z": z[:, None], "x": x[:, None]}), truth, 1e-8)


@pytest.mark.parametrize("kind", [dict, collections.OrderedDict])
def test_a_loop_over_a_container_that_the_program_can_reach_goes_on(kind):
    class Experiment:
        def guide(self, *fits):
            chain(1.0 + len(self.fits) + sum(map(len, fits)))

        def product(self):
            pyro.sample("a", dist.Normal(0.0, 1.0))

    experiment = Experiment()
    fits = experiment.fits = kind()
    for k in range(3):
        fits[k] = tv.freeze(experiment.guide, args=(fits,))
    del fits[0]
    seen = []
    for k, program in fits.items():
        tv.snapshot(experiment.product)
        a, b = (values := program.draw(2, seed=0)).values()
        truth = stats.norm.logpdf([a, b - (1 + 2 * k) * a]).sum(0)
        assert density(program, values) == pytest.approx(truth)
        seen.append(k)
    assert seen == [1, 2] and experiment.fits is fits


def test_imports_deques_views_and_defaults_are_kept(monkeypatch):
    config = types.ModuleType("tvpyro_tests_config")
    monkeypatch.setitem(sys.modules, config.__name__, config)
    recent, table, raw, config.x = collections.deque([1.0], 1), {"x": 1.0}, bytearray([1]), 1.0
    get, chained = table.get, collections.ChainMap({"x": 1.0})

    def mean(default=1.0):
        from tvpyro_tests_config import x

        return x + recent[-1] + get("x") + get("y", 1.0) + raw[0] + chained["x"] + default

    program = tv.freeze(on_a_branch(mean))
    config.x = table["x"] = table["y"] = raw[0] = chained["x"] = 2
    recent.append(2.0)
    mean.__defaults__ = (2.0,)
    assert_branch_has_mean(program, 7.0)
    assert mean() == 14


@pytest.mark.parametrize("size", [None, 4])
def test_a_cached_function_keeps_its_results_and_the_users_cache_is_left_alone(size):
    shift = 1.0
    cached = functools.lru_cache(size)(lambda key, more=0: shift + more)
    cached("early"), cached("early", more=0.5)
    shift = 10.0
    mean = lambda: cached("early") + cached("early", more=0.5) + cached("late")  # noqa: E731
    program = tv.freeze(on_a_branch(mean))
    shift = 100.0
    cached.cache_clear()
    cached("early")
    assert_branch_has_mean(program, 12.5)
    assert mean() == 300.5


def test_a_changed_table_is_refused_and_the_advice_works():
    def guide(table):
        chain(float(table["slope"][0]))

    table = pd.DataFrame({"slope": [1.0]})
    shared, kept = (tv.freeze(guide, args=(x,)) for x in (table, table.copy()))
    table["slope"] = 2.0
    with pytest.raises(ValueError, match=r"args=\(table.copy\(\),\)"):
        shared.draw(2, seed=0)
    a, b = (values := kept.draw(2, seed=0)).values()
    assert density(kept, values) == pytest.approx(stats.norm.logpdf([a, b - a]).sum(0))


class WarmUp(pyro.nn.PyroModule):
    """`count` gives the number of calls so far, and adds this one."""

    def __init__(self, count):
        super().__init__()
        self.count, self.steps, self.log, self.array = count, 0, [], np.zeros(())
        self.register_buffer("buffer", torch.zeros(()))

    def forward(self):
        chain(min(self.count(self) / 3, 1.0) * pyro.param("slope", torch.tensor(3.0)))


def in_an_attribute(self):
    self.steps += 1
    return self.steps - 1


def in_a_global(self):
    global RARE
    RARE += 1
    return RARE - 2


def in_new_data(self):
    self.buffer.data = self.buffer + 1
    return self.buffer - 1


@pytest.mark.parametrize(
    "count",
    [
        in_an_attribute,
        in_a_global,
        in_new_data,
        lambda self: self.buffer.add_(1) - 1,
        lambda self: self.log.append(None) or len(self.log) - 1,
        lambda self: np.add(self.array, 1, out=self.array).item() - 1,
    ],
)
def test_a_program_that_advances_itself_is_the_law_of_its_next_call(count, monkeypatch):
    monkeypatch.setattr(sys.modules[__name__], "RARE", 1.0)
    guide = WarmUp(count)
    guide()
    program = tv.freeze(guide)
    assert count(guide) == 1
    a, b = (values := program.draw(5, seed=0)).values()
    assert density(program, values) == pytest.approx(stats.norm.logpdf([a, b - a]).sum(0))
    assert count(guide) == 2


def test_a_counter_is_put_back_beside_an_autoguide_that_sets_itself_up():
    calls, inner = [], autoguide.AutoNormal(chain)

    def guide():
        calls.append(None)
        pyro.sample("c", dist.Normal(inner()["a"] + len(calls), 1e-3))

    with pytest.warns(UserWarning, match="initial values"):
        values = tv.freeze(guide).draw(5, seed=0)
    assert (values["c"] - values["a"]).numpy() == pytest.approx(1, abs=0.01) and not calls


def test_a_program_that_writes_to_its_data_finds_them_afresh():
    def guide(y):
        is_missing = y.isnan()
        y[is_missing] = 0
        chain(is_missing.sum())

    program = tv.freeze(guide, args=(y := torch.tensor([math.nan, 2.0]),))
    a, b = (values := program.draw(5, seed=0)).values()
    assert density(program, values) == pytest.approx(stats.norm.logpdf([a, b - a]).sum(0))
    assert y[0].isnan()


def test_a_first_call_that_cannot_be_repeated_is_refused_and_the_advice_works():
    slopes = itertools.chain([0.0], itertools.repeat(1.0))
    with pytest.raises(ValueError, match="first run differs.*'b'.*as an argument"):
        frozen_program(lambda: chain(next(slopes)))
    state = {"is_warm": False}

    def guide():
        chain(float(state["is_warm"]))
        state["is_warm"] = True

    with pytest.raises(ValueError, match="first run differs.*call it once beforehand"):
        tv.freeze(guide)
    guide()
    assert tv.tv_distance(guide, tv.freeze(chain, (1.0,)), seed=0).high < 0.01


@pytest.mark.parametrize(
    "is_low",
    [
        lambda doses, k: doses[k] == 0.1,
        lambda doses, k: 1.0 if doses[k] == 0.1 else 0.0,
        lambda doses, k: torch.as_tensor(doses.numpy() == 0.1)[k],
        lambda doses, k: (doses[k] - 0.1).clamp(min=0).sign().neg() + 1,
    ],
)
def test_a_comparison_that_float64_would_flip_on_rare_draws_is_the_users(is_low):
    doses, weights = torch.tensor([0.5, 0.1]), torch.tensor([0.98, 0.02])

    def guide():
        k = pyro.sample("k", dist.Categorical(weights))
        pyro.sample("x", dist.Normal(50.0 * is_low(doses, k), 1.0))

    program = tv.freeze(guide)
    k, x = program.draw(2000 if program.is_vectorised else 80, seed=0).values()
    assert k.any() and (x - 50 * k).abs().max() < 6
    k = torch.tensor([0.0, 1.0], dtype=torch.float64)
    truth = np.log([0.98, 0.02]) + stats.norm.logpdf(0)
    assert density(program, {"k": k, "x": 50 * k}) == pytest.approx(truth, abs=1e-4)


def test_masked_arrays_and_attributes_of_tensors_are_kept():
    array, tensor = np.ma.array([1.0, 2.0], mask=[False, False]), torch.ones(())
    tensor.shift = 1.0
    program = tv.freeze(on_a_branch(lambda: float(array.sum()) + tensor.shift))
    array[1], tensor.shift = np.ma.masked, 5.0
    assert_branch_has_mean(program, 4.0)
    assert array.sum() + tensor.shift == 6


def test_a_change_to_what_is_not_kept_is_refused():
    sparse, variable = torch.ones(1).to_sparse(), contextvars.ContextVar("slope", default=1.0)
    chosen = functools.singledispatch(lambda x: 1.0)
    for change in (
        lambda: sparse.mul_(2),
        lambda: variable.set(2.0),
        lambda: chosen.register(int, lambda x: 2.0),
    ):
        program = tv.freeze(lambda: chain(sparse.to_dense()[0] + variable.get() + chosen(0)))
        change()
        with pytest.raises(ValueError, match="could not be copied"):
            program.draw(2, seed=0)


def test_seeded_random_features_are_refused_and_the_advice_works():
    features = lambda: torch.randn((), generator=torch.Generator().manual_seed(0))  # noqa: E731
    with pytest.raises(ValueError, match="random features, once outside the program"):
        tv.freeze(lambda: chain(features()))
    assert tv.freeze(chain, (features(),)).sites == ("a", "b")


def test_a_flow_guide_of_a_model_with_bounds_scores_as_its_trace_did():
    def bounded():
        pyro.sample("b", dist.Uniform(0.0, pyro.sample("a", dist.Uniform(1.0, 4.0))))

    train(guide := autoguide.AutoIAFNormal(bounded))
    trace = poutine.trace(guide).get_trace()
    values = {k: trace.nodes[k]["value"].detach().double()[None] for k in "ab"}
    assert density(tv.freeze(guide), values) == pytest.approx(trace.log_prob_sum().item(), abs=1e-3)
