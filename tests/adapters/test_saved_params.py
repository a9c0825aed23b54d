"""With `params=`, whatever the laws were computed from is restored, or named."""

import copy
import math
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, TraceGraph_ELBO, autoguide
from pyro.nn import PyroModule, PyroParam
from torch import nn
from torch.distributions import constraints

import tvpyro as tv
from tvpyro.adapters.programs.saved_params import read_params

STORE = pyro.get_param_store()
X = torch.tensor([[1.0, 2.0], [-1.0, 0.5]])
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit:DeprecationWarning")


def state():
    return copy.deepcopy(STORE.get_state())


def train():
    for _, parameter in STORE.named_parameters():
        parameter.data += 1


def normal(loc):
    pyro.sample("z", dist.Normal(loc, 1.0).to_event(loc.dim()))


def guide_of(network, name="network"):
    return lambda: normal(pyro.module(name, network)(X))


def model(size=2):
    normal(torch.zeros(size))


def registered_in_the_model():
    network = nn.Linear(2, 1)
    pyro.module("network", network)
    return lambda: normal(network(X))


def with_unused_parts():
    network = nn.Linear(2, 1)
    network.register_buffer("unused", torch.zeros(()))
    stranger = nn.Linear(2, 1)  # gives only its shape
    return lambda: normal(pyro.module("network", network)(X) + torch.ones_like(stranger.bias))


def built_inside():
    return lambda: normal(pyro.module("network", nn.Linear(2, 1), update_module_params=True)(X))


def copied_inside():
    network = nn.Linear(2, 1)
    return lambda: normal(copy.deepcopy(pyro.module("network", network))(X))


def with_tied_weights():
    network = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2))
    network[1].weight = network[0].weight
    return lambda: normal(pyro.module("network", network, update_module_params=True)(X))


def blocked():
    return poutine.block(autoguide.AutoDiagonalNormal(model), hide=["AutoDiagonalNormal.loc"])


def scripted():
    return guide_of(torch.jit.script(nn.Sequential(nn.Linear(2, 1))))


@pytest.mark.parametrize(
    "make, cleared",
    [(registered_in_the_model, False), (copied_inside, True), (with_tied_weights, False)]
    + [(make, x) for make in (with_unused_parts, built_inside, blocked, scripted) for x in (0, 1)],
)
def test_an_earlier_fit_comes_back_in_silence(make, cleared):
    guide = make()
    guide()
    then, saved = tv.snapshot(guide), state()
    train()
    assert tv.tv_distance(then, guide).low > 0.1
    if cleared:
        STORE.clear()
    assert tv.tv_distance(then, tv.snapshot(guide, params=saved)).high == 0


@pytest.mark.parametrize(
    "use",
    [
        lambda x: x,
        lambda x: x.data,
        lambda x: torch.tensor(x.tolist()),
        lambda x: torch.tensor(x.detach().numpy()),
    ],
)
def test_a_parameter_that_nothing_names_is_refused_until_the_guide_registers_it(use):
    network = nn.Linear(1, 1)
    pyro.module("network", network)

    def guide():
        normal(use(network.bias) + pyro.param("shift", torch.zeros(())))

    def registering():
        pyro.module("network", network)
        guide()

    guide()
    then, saved = tv.snapshot(guide), state()
    train()
    STORE.clear()
    with pytest.raises(ValueError, match="does not register 'Linear.bias'. Use .* pyro.module"):
        tv.snapshot(guide, params=saved)
    assert tv.tv_distance(then, tv.snapshot(registering, params=saved)).high == 0


@pytest.mark.parametrize(
    "value, use",
    [(value, lambda x: torch.tensor([x])) for value in (0.0, 0, False)]
    + [
        (0.0, lambda x: torch.Tensor([x])),
        (0j, lambda x: torch.tensor([x]).real),
        (0.0, lambda x: torch.tensor(np.from_dlpack(x))),
        (0.0, lambda x: pickle.loads(pickle.dumps(x))),
    ],
)
def test_a_buffer_that_is_read_with_no_operation_is_named(value, use):
    network = nn.Module()
    network.register_buffer("shift", torch.tensor(value))

    def guide():
        normal(pyro.param("loc", torch.zeros(1)) + use(network.shift))

    guide()
    with pytest.warns(UserWarning, match="could not restore 'Module.shift'"):
        tv.snapshot(guide, params=state())


@pytest.mark.parametrize("view", [lambda x: x[0], lambda x: x.data, lambda x: x.numpy()])
def test_a_buffer_that_is_read_through_an_earlier_view_is_named(view):
    network = nn.Linear(2, 1)
    network.register_buffer("shifts", torch.zeros(2, 1))
    held = view(network.shifts)

    def guide():
        normal(pyro.module("network", network)(X) + torch.as_tensor(held))

    guide()
    with pytest.warns(UserWarning, match="could not restore 'Linear.shifts',"):
        tv.snapshot(guide, params=state())


@pytest.mark.parametrize("is_pyro_module", [False, True])
@pytest.mark.parametrize("view", [lambda x: x.t(), lambda x: x[:1].expand(2, 2)])
def test_a_weight_that_the_store_only_copies_is_named(view, is_pyro_module):
    network = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2))
    network[1].weight = nn.Parameter(view(network[0].weight.data))
    if is_pyro_module:
        pyro.nn.module.to_pyro_module_(network)
    guide = (lambda: normal(network(X))) if is_pyro_module else guide_of(network)
    guide()
    network[0].weight.data += 1
    truth = {"z": dist.Normal(network(X).detach(), 1.0).to_event(2)}
    with pytest.warns(UserWarning, match=r"1\.weight' is not contiguous.*snapshot\(guide\)\.save"):
        assert tv.tv_distance(tv.snapshot(guide, params=state()), truth).low > 0
    with pytest.warns(UserWarning, match="the module's own were read"):
        tv.snapshot(guide).save("fit.npz")
    assert tv.tv_distance(tv.Product.load("fit.npz"), truth).high == 0


def test_weights_that_were_saved_apart_are_not_tied():
    fitted = with_tied_weights()
    fitted()
    resumed = with_tied_weights()  # Pyro replaces one of its weights, and then registers the other
    resumed(), resumed()
    assert "network$$$1.weight" in STORE
    then, saved = tv.snapshot(resumed), state()
    STORE.clear()
    assert tv.tv_distance(then, tv.snapshot(with_tied_weights(), params=saved)).high == 0


def test_a_parameter_that_goes_straight_into_a_likelihood_is_noticed():
    loc = nn.Parameter(torch.zeros(()))

    def program():
        law = dist.Normal(loc, pyro.param("scale", torch.ones(())), validate_args=False)
        pyro.sample("x", law, obs=torch.zeros(()))

    pyro.param("scale", torch.ones(()))
    with pytest.raises(ValueError, match="does not register 'a tensor of shape"):
        tv.snapshot(program, sites="x", params=state())


def test_a_network_built_in_inference_mode():
    with torch.inference_mode():
        network = nn.Linear(2, 1)
        truth = dist.Normal(network(X), 1.0)
    assert tv.tv_distance(lambda: normal(network(X)), truth).high == 0


def derived(derive):
    held = derive(pyro.param("held", torch.ones(2)))
    return lambda: normal(held + pyro.param("shift", torch.zeros(())))


def batch_norm():
    return nn.Sequential(nn.BatchNorm1d(2)).eval()


def frozen_layer():
    return nn.Sequential(nn.Linear(2, 2).requires_grad_(False), nn.Linear(2, 1)).eval()


@pytest.mark.parametrize(
    "make, named",
    [
        (lambda: guide_of(nn.utils.parametrizations.spectral_norm(nn.Linear(2, 2)).eval()), "_u"),
        (lambda: guide_of(batch_norm()), "BatchNorm1d.running_var"),
        (lambda: guide_of(torch.jit.script(batch_norm())), "running_var"),
        (lambda: guide_of(frozen_layer()), "Linear.weight"),
        (lambda: derived(torch.exp), r"shape \[2\] made outside"),
    ],
)
def test_what_a_store_cannot_hold_is_named(make, named):
    guide = make()
    guide()
    with pytest.warns(UserWarning, match=f"could not restore .*{named}"):
        tv.snapshot(guide, params=state())


@pytest.mark.parametrize(
    "alias",
    [
        lambda x: x.numpy(),
        lambda x: x.numpy()[::-1],
        lambda x: torch.from_numpy(x.numpy()),
        np.from_dlpack,
        lambda x: x,
    ],
)
@pytest.mark.parametrize("in_a_module", [False, True])
def test_an_alias_of_a_parameter_shows_the_saved_value(alias, in_a_module):
    def guide():
        normal(torch.tensor(held.tolist()) if isinstance(held, np.ndarray) else held)
        return pyro.module("network", network).bias if in_a_module else pyro.param("loc", X[0] + 0)

    network, held = nn.Linear(1, 2), torch.zeros(2)
    held = alias(guide().detach())
    then, saved = tv.snapshot(guide), state()
    train()
    now = held.tolist()
    if in_a_module:
        STORE.clear()
    assert tv.tv_distance(then, tv.snapshot(guide, params=saved)).high == 0
    assert held.tolist() == now


def test_a_frozen_program_shows_an_array_the_saved_value():
    array = pyro.param("loc", torch.zeros(1)).detach().numpy()

    def guide():
        pyro.param("loc")
        normal(pyro.sample("a", dist.Normal(float(array[0]), 1.0)))

    saved = state()
    train()
    assert tv.freeze(guide, params=saved).draw(2000, 0)["a"].mean().abs() < 0.1
    assert array[0] == 1


def test_a_view_that_would_round_the_saved_value_is_named():
    guide = derived(torch.detach)
    guide()
    saved = state()
    saved["params"]["held"] = torch.full((2,), 0.1, dtype=torch.float64)
    with pytest.warns(UserWarning, match="could not restore 'held'"):
        tv.snapshot(guide, params=saved)


def test_memory_that_other_processes_share_is_never_written():
    guide = derived(torch.detach)
    guide()
    saved = state()
    train(), pyro.param("held").share_memory_()
    with pytest.warns(UserWarning, match="could not restore 'held'"):
        tv.snapshot(guide, params=saved)


class Rate(PyroModule):
    def __init__(self, top):
        super().__init__()
        self.rate = PyroParam(torch.tensor(top / 2), constraints.interval(0.0, top))

    def forward(self):
        pyro.sample("z", dist.Poisson(self.rate))


@pytest.mark.parametrize("local", [False, True])
def test_a_saved_value_keeps_its_bounds(local):
    Rate(10.0)()
    saved = state()
    STORE.clear()
    with pyro.settings.context(module_local_params=local):
        guide = Rate(100.0)
        assert tv.tv_distance(tv.snapshot(guide, params=saved), dist.Poisson(5.0)).high == 0
        assert guide.rate == 50


def test_two_modules_under_one_name_are_refused_until_they_have_a_parent():
    a, b = PyroModule[nn.Linear](2, 1), PyroModule[nn.Linear](2, 1)

    def guide():
        normal(a(X) - b(X))

    guide()
    with pytest.raises(ValueError, match="two modules register 'weight'.*parts of one PyroModule"):
        tv.snapshot(guide, params=state())
    STORE.clear()
    parent = PyroModule()
    parent.a, parent.b = a, b
    guide()
    then, saved = tv.snapshot(guide), state()
    train()
    assert tv.tv_distance(then, tv.snapshot(guide, params=saved)).high == 0


KINDS = [
    autoguide.AutoNormal,
    autoguide.AutoDiagonalNormal,
    autoguide.AutoMultivariateNormal,
    autoguide.AutoLowRankMultivariateNormal,
]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [1, 3])
def test_a_latent_vector_of_another_length_is_refused(kind, size):
    kind(model)(size)
    message = rf"holds '.*loc.*' with shape \[{size}\], but the program needs \[2\]"
    for params in (state(), None):
        with pytest.raises(ValueError, match=message):
            tv.snapshot(kind(model), params=params)


class Amortised(PyroModule):
    def __init__(self):
        super().__init__()
        self.network, self.shift = nn.Linear(2, 1), nn.Parameter(torch.randn(()))

    def forward(self):
        normal(self.network(X) + self.shift)


@pytest.mark.parametrize("make", [Amortised, lambda: KINDS[0](model), lambda: KINDS[1](model)])
def test_params_reaches_module_local_parameters(make):
    (guide := make())()
    train()
    then, saved = tv.snapshot(guide), state()
    STORE.clear()
    with pyro.settings.context(module_local_params=True):
        assert tv.tv_distance(then, tv.snapshot(make(), params=saved)).high == 0


def test_a_store_saved_on_a_device_that_is_missing_loads(monkeypatch):
    guide = Rate(10.0)
    guide()
    with monkeypatch.context() as patch:
        patch.setattr(torch.serialization, "location_tag", lambda storage: "cuda:99")
        STORE.save("fit.params")
    train()
    assert tv.tv_distance(tv.snapshot(guide, params="fit.params"), dist.Poisson(5.0)).high == 0


def test_saved_values_and_bounds_follow_the_program_to_its_device():
    rule = constraints.interval(torch.tensor(0.0), torch.tensor(2.0))
    pyro.param("rate", torch.tensor(1.0), rule), pyro.param("loc", torch.tensor(1.0))
    saved = state()
    STORE.clear()

    def guide():
        assert pyro.param("loc", torch.empty((), device="meta")).is_meta
        model()

    tv.snapshot(guide, params=saved)
    _, moved = read_params(saved).copy_of("rate", torch.empty((), device="meta"))
    assert moved.upper_bound.is_meta and not saved["constraints"]["rate"].upper_bound.is_meta


@pytest.mark.parametrize("update", [False, True])
def test_a_float32_fit_is_widened_for_a_float64_network(update):
    network = nn.Linear(2, 1)
    guide_of(network)()
    saved, truth = state(), X.double() @ network.weight.double().T + network.bias.double()
    train(), network.double(), STORE.clear()

    def guide():
        normal(pyro.module("network", network, update_module_params=update)(X.double()))

    torch.testing.assert_close(tv.snapshot(guide, params=saved).marginals("z")["loc"], truth)


def test_a_float64_fit_is_not_rounded_and_the_advice_works():
    def guide(x):
        normal(pyro.module("network", network)(x))

    network = nn.Linear(2, 1).double()
    guide(X.double())
    saved, truth = state(), network(X.double())
    train(), network.float()
    with pytest.raises(TypeError, match=r"'network...weight'.*with .to\(torch.float64\)"):
        tv.snapshot(guide, (X,), params=saved)
    network.to(torch.float64)
    read = tv.snapshot(guide, (X.to(torch.float64),), params=saved)
    assert torch.equal(read.marginals("z")["loc"], truth)


def chain():
    pyro.sample("b", dist.Normal(pyro.sample("a", dist.Normal(0.0, 1.0)), 1.0))


class BuiltLate(nn.Module):
    def __init__(self, is_layer):
        super().__init__()
        self.is_layer = is_layer

    def forward(self):
        if not list(self.parameters()):
            self.part = nn.Linear(2, 1) if self.is_layer else nn.Parameter(torch.zeros(2, 1))
        pyro.module("late", self)
        normal(self.part(X) if self.is_layer else self.part)


@pytest.mark.parametrize("options", [{}, {"assume_independent": True}])
@pytest.mark.parametrize(
    "make",
    [lambda: autoguide.AutoStructured(chain), lambda: BuiltLate(True), lambda: BuiltLate(False)],
)
def test_what_a_new_guide_builds_on_its_first_call_is_restored(make, options):
    fitted = make()
    fitted()
    train()
    fit, saved = tv.snapshot(fitted), state()
    pyro.clear_param_store()
    assert tv.tv_distance(fit, tv.snapshot(make(), params=saved, **options)).high == 0


def test_a_new_flow_is_restored_and_its_buffers_are_named():
    autoguide.AutoIAFNormal(chain)()
    for _, parameter in STORE.named_parameters():
        parameter.data.zero_()  # which makes it a standard Normal, in any order of its inputs
    saved = state()
    pyro.clear_param_store()
    with pytest.warns(UserWarning, match="could not restore 'MaskedLinear.mask'"):
        fit = tv.freeze(autoguide.AutoIAFNormal(chain), params=saved)
    shifted = {"a": dist.Normal(0.0, 1.0), "b": dist.Normal(1.0, 1.0)}
    result = tv.tv_distance(fit, shifted, 0.02, seed=0)
    assert result.low < math.erf(8**-0.5) < result.high


def test_a_support_that_a_new_autoguide_draws_afresh_is_named():
    def bounded(is_fixed):
        a = pyro.sample("a", dist.LogNormal(1.0, 0.5))
        with pyro.plate("rows", 2):
            pyro.sample("b", dist.Uniform(0.0, X.max() if is_fixed else a))

    fitted = autoguide.AutoDiagonalNormal(bounded)
    fitted(False)
    fit = tv.snapshot(fitted, (False,))
    tv.snapshot(autoguide.AutoDiagonalNormal(bounded), (True,), params=state())
    with pytest.warns(UserWarning, match="from a draw.* Pass the fitted guide"):
        tv.snapshot(autoguide.AutoDiagonalNormal(bounded), (False,), params=state())
    assert tv.tv_distance(fit, tv.snapshot(fitted, (False,), params=state())).high == 0


def test_a_first_call_that_sets_a_saved_parameter_or_warms_up_is_named():
    class Guide(PyroModule):
        def __init__(self, initialises):
            super().__init__()
            self.loc, self.initialises, self.calls = nn.Parameter(torch.zeros(1)), initialises, 0

        def forward(self):
            if self.initialises and not self.calls:
                self.loc.data.fill_(3.0)
            normal(self.loc + (0 if self.initialises else min(self.calls, 1)))
            self.calls += 1

    Guide(False)()
    with pytest.warns(UserWarning, match="first run differs"):
        tv.snapshot(Guide(False), params=state())
    guide, saved = Guide(True), state()
    with pytest.warns(UserWarning, match="wrote over the saved 'loc'.* call it once beforehand"):
        tv.snapshot(guide, params=saved)
    guide()
    assert tv.snapshot(guide, params=saved).marginals("z")["loc"] == 0


@pytest.mark.parametrize("caching", [lambda: torch.autocast("cpu"), nn.utils.parametrize.cached])
def test_torchs_caches_of_weights_neither_hide_nor_keep_saved_values(caching):
    network = nn.utils.parametrizations.weight_norm(nn.Linear(2, 1))
    (guide := guide_of(network))()
    saved = state()
    with caching():
        fit = tv.snapshot(guide)
    train()
    with caching():
        before = network(X)
        assert tv.tv_distance(fit, tv.snapshot(guide, params=saved)).high == 0
        assert torch.equal(network(X), before) and network(X).requires_grad


def test_a_traced_network_is_restored_into_a_cleared_store():
    guide_of(first := torch.jit.trace(nn.Linear(2, 1), X))()
    saved = state()
    pyro.clear_param_store()
    product = tv.snapshot(guide_of(torch.jit.trace(nn.Linear(2, 1), X)), params=saved)
    assert torch.equal(product.marginals("z")["loc"].float(), first(X))


def test_what_a_distribution_derives_while_it_checks_itself_is_not_named():
    def guide():
        logits = pyro.param("logits", torch.zeros(2))
        pyro.sample("z", dist.RelaxedBernoulli(torch.tensor(2.0), logits=logits))

    guide()
    assert tv.tv_distance(tv.snapshot(guide), tv.snapshot(guide, params=state())).high == 0


class SetsItselfUp:
    def __init__(self, make, use):
        self.make, self.use, self.part = make, use, None

    def __call__(self):
        self.part = self.make() if self.part is None else self.part
        normal(self.use(self.part))


def loc():
    return pyro.param("loc", torch.arange(3.0))


def registered(parameter):
    pyro.param("loc", parameter)
    return parameter


@pytest.mark.parametrize(
    ("make", "use", "said"),
    [
        (lambda: torch.randperm(3), lambda order: loc()[order], "from a draw or from a parameter"),
        (lambda: loc().exp(), lambda x: x + loc(), "from a draw or from a parameter"),
        (lambda: loc().data.zero_(), lambda x: loc(), "wrote over the saved 'loc'"),
        (lambda: STORE.__setitem__("loc", X[0] + 0) or "loc", pyro.param, "wrote over the saved"),
    ],
)
def test_what_a_new_guide_sets_up_afresh_is_named(make, use, said):
    SetsItselfUp(make, use)()
    train()
    saved = state()
    pyro.clear_param_store()
    with pytest.warns(UserWarning) as caught:
        tv.snapshot(SetsItselfUp(make, use), params=saved)
    assert any(said in str(x.message) for x in caught)


def test_a_parameter_that_a_plain_object_makes_is_restored_or_refused():
    def make():
        return nn.Parameter(torch.zeros(3))

    SetsItselfUp(make, registered)()
    train()
    saved = state()
    pyro.clear_param_store()
    product = tv.snapshot(SetsItselfUp(make, registered), params=saved)
    assert product.marginals("z")["loc"].tolist() == [1, 1, 1]
    with pytest.raises(ValueError, match="does not register"):
        tv.snapshot(SetsItselfUp(make, lambda x: x + loc()), params=saved)


def test_a_baseline_in_the_store_is_put_back():
    def guide():
        options = {"baseline": {"use_decaying_avg_baseline": True}}
        pyro.sample("z", dist.Bernoulli(logits=pyro.param("logit", X[0, 0] + 0)), infer=options)

    def coin():
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Bernoulli(0.5)), 1.0), obs=X[0, 0])

    def values():
        return [x.item() for _, x in STORE.named_parameters()]

    svi = SVI(coin, guide, pyro.optim.Adam({"lr": 0.1}), TraceGraph_ELBO())
    svi.step()
    saved = state()
    svi.step()
    before = values()
    tv.snapshot(guide, params=saved)
    assert values() == before and len(before) == 2


def test_a_parameter_dict_that_a_guide_fills_is_emptied_again():
    def guide():
        if "loc" not in table:
            table["loc"] = nn.Parameter(torch.zeros(1))
        normal(pyro.module("table", table)["loc"])

    table = nn.ParameterDict()
    with pytest.warns(UserWarning, match="initial values"):
        tv.snapshot(guide)
    assert not table


def test_a_weight_that_the_guide_renormalises_is_named_for_that():
    def guide():
        pyro.module("network", network)
        network.weight.data = nn.functional.normalize(network.weight.data)
        normal(network(X))

    network = nn.Linear(2, 1)
    guide(), train()
    fit = tv.snapshot(guide)
    with pytest.warns(UserWarning, match=r"wrote over the saved 'network\$\$\$weight'"):
        assert tv.tv_distance(fit, tv.snapshot(guide, params=state())).high < 1e-6


@pytest.mark.filterwarnings("error")
def test_a_conditional_flow_is_restored_without_a_warning():
    flow = dist.transforms.conditional_spline(2, 2)

    def guide():
        pyro.module("flow", flow)
        base = dist.Normal(torch.zeros(2), 1.0).to_event(1)
        pyro.sample("z", dist.ConditionalTransformedDistribution(base, [flow]).condition(X[0]))

    guide()
    before, saved = tv.snapshot(guide), state()
    train()
    assert tv.tv_distance(tv.snapshot(guide, params=saved), before).high == 0


@pytest.mark.filterwarnings("error")
def test_a_trial_of_a_copied_flow_is_not_taken_for_the_programs_set_up():
    flow = dist.transforms.conditional_matrix_exponential(2, 2)
    base = dist.Normal(torch.zeros(2), 1.0).to_event(1)

    def guide():
        pyro.module("flow", flow)
        pyro.sample("z", dist.ConditionalTransformedDistribution(base, [flow]).condition(X[0]))

    guide()
    saved, before = state(), tv.snapshot(guide)
    train()
    assert tv.tv_distance(tv.snapshot(guide, params=saved), before, max_samples=2000).low == 0


def test_local_parameters_are_brought_back_by_their_state_dict():
    with pyro.settings.context(module_local_params=True):
        (guide := Rate(10.0))()
        guide.rate = torch.tensor(2.0)
        saved, other = copy.deepcopy(guide.state_dict()), Rate(10.0)
        with pytest.raises(ValueError, match="module_local_params.*load_state_dict"):
            tv.snapshot(other, params=state())
        with pytest.raises(TypeError, match="load_state_dict"):
            tv.snapshot(other, params=saved)
        other.load_state_dict(saved)
        assert tv.tv_distance(tv.snapshot(other), tv.snapshot(guide)).high == 0
