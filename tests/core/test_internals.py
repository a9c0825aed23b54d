"""What the package assumes of the private parts of Pyro and torch. An upgrade fails here first."""

import copy
import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import autoguide
from pyro.nn import PyroModule, PyroParam
from torch import nn
from torch.distributions import constraints

from tvpyro.core import internals

STORE = pyro.get_param_store()


def logging_to(calls):
    def wrapper(original, *args, **kwargs):
        calls.append(args)
        return original(*args, **kwargs)

    return wrapper


def model():
    pyro.sample("z", dist.Normal(0.0, 1.0))


class Rate(PyroModule):
    def __init__(self):
        super().__init__("owner")
        self.rate = PyroParam(torch.tensor(5.0), constraints.interval(0.0, 10.0))

    def forward(self, question=lambda self: self.rate):
        return question(self)


def test_interception_is_for_one_thread_and_ends():
    calls, original = [], pyro.module
    with internals.intercepted(pyro, "module", logging_to(calls)), ThreadPoolExecutor(1) as pool:
        kept = pyro.module
        pool.submit(pyro.module, "elsewhere", nn.ReLU()).result()
        pyro.module("here", nn.ReLU())
    kept("later", nn.ReLU())
    assert [call[0] for call in calls] == ["here"] and pyro.module is original


def test_a_special_method_is_intercepted_in_place():
    calls, method = [], nn.Module.__init__
    code, hook = (
        method.__code__,
        lambda: internals.intercepted(nn.Module, "__init__", logging_to(calls)),
    )
    with hook(), hook(), ThreadPoolExecutor(1) as pool:
        assert pool.submit(nn.Tanh).result().training
        layer = nn.Tanh()
    nn.Tanh()
    assert calls == [(layer,)] * 2 and layer.training
    assert nn.Module.__init__ is method and method.__code__ is code and not method.__kwdefaults__


def test_new_data_is_announced():
    x, seen = torch.zeros(1), []
    with internals.on_assignment("data", lambda tensor: seen.append(tensor.data.item())):
        x.data = torch.ones(1)
    x.data = x + 1
    assert seen == [0] and x == 2 and "data" not in vars(torch.Tensor)


def test_a_mode_can_be_lifted_and_lowered():
    class Log(internals.OperationMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            seen.append(internals.operation(func))
            return seen[-1].run(*args, **kwargs)

    seen, x = [], torch.ones(1)
    with Log() as mode:
        assert internals.innermost_mode() is mode
        internals.lift_mode()
        x.exp()
        internals.lower_mode(mode)
        x.cos(), x.t()
    assert [(x.name, x.makes_new_memory) for x in seen] == [("cos", True), ("t", False)]
    assert internals.innermost_mode() is None


def test_memory_tells_whether_an_array_shares_it():
    x = torch.ones(2)
    assert not internals.may_be_aliased(x) and internals.base_of(x[1:]) is x
    assert internals.may_be_aliased(torch.from_numpy(x[1:].numpy())) and internals.may_be_aliased(x)


def test_any_draw_moves_the_mark_of_numpys_stream():
    np.random.randn()
    marks = [internals.mark_of_numpy_stream() for _ in range(2)]
    for draw in np.random.randn, np.random.randn, np.random.rand:
        draw()
        marks.append(internals.mark_of_numpy_stream())
    assert marks[0] == marks[1] and len(set(marks)) == 4


@pytest.mark.parametrize("normals", [0, 1, 2])
def test_numpys_stream_is_kept_with_any_spare_normal(normals):
    twin = np.random.RandomState(0)
    twin.randn(normals), np.random.randn(normals)
    state, expected = internals.state_of_numpy_stream(), twin.randn(700).tolist()
    assert np.random.randn(700).tolist() == expected
    np.random.set_state(state)
    assert np.random.randn(700).tolist() == expected


def test_only_entropy_that_is_kept_counts():
    with internals.counting_entropy() as uses:
        np.random.RandomState(0).get_state(), np.random.default_rng(0)
        np.random.RandomState(), np.random.default_rng(), random.SystemRandom().random()
    assert len(uses) == 3


def test_a_plate_asks_for_its_subsample():
    calls, rows = [], torch.arange(2)
    with internals.on_plate(logging_to(calls)):
        pyro.plate("rows", 5, 2, rows)
    assert calls[0][:4] == ("rows", 5, 2, rows)


def test_every_param_statement_is_seen_even_if_blocked():
    calls, network = [], nn.Linear(1, 1, bias=False)
    with internals.on_param(logging_to(calls)), poutine.block():
        pyro.module("network", network)
        pyro.param("network$$$weight")
    assert calls == [("network$$$weight", network.weight), ("network$$$weight",)]


def test_an_autoguide_is_blank_until_it_has_run_its_model_once():
    calls, part, parts = [], autoguide.AutoNormal(model), autoguide.AutoGuideList(model)
    parts.append(autoguide.AutoNormal(model))
    others = parts, autoguide.AutoCallable(model, model), nn.ReLU()
    assert internals.is_blank_autoguide(part) and not any(map(internals.is_blank_autoguide, others))
    with internals.on_prototype(logging_to(calls)):
        part(), part()
    assert calls == [(part,)] and not internals.is_blank_autoguide(part)


@pytest.mark.parametrize(
    "use",
    [
        lambda module: module(torch.ones(1)),
        lambda module: module.double(),
        lambda module: module.weight,
        lambda module: module.eval(),
        lambda module: torch.func.functional_call(module, {"weight": torch.ones(1)}, torch.ones(1)),
    ],
)
def test_a_module_is_seen_before_it_changes(use):
    module, seen = nn.PReLU(), []
    before = module.weight, torch.float32, True

    def wrapper(original, module, *args, **kwargs):
        weight = internals.own_parameters(module)["weight"]
        seen.append((weight, weight.dtype, module.training))
        return original(module, *args, **kwargs)

    with ExitStack() as hooks:
        for hook in internals.on_module_use(wrapper):
            hooks.enter_context(hook)
        use(module)
    assert seen[0] == before


def test_nothing_is_compiled_meanwhile():
    compiled = torch.compile(torch.cos, backend=lambda graph, inputs: 1 / 0)
    with internals.uncompiled():
        assert compiled(torch.zeros(())) == 1


def test_the_handler_stacks():
    plate = pyro.plate("rows", 2)
    with plate:
        assert internals.handler_stacks() == ([plate], ["rows"])


def test_the_store_holds_unconstrained_values():
    pyro.param("scale", torch.tensor(1.0), constraints.positive)
    values, rules = internals.store_contents(STORE)
    assert values == {"scale": 0} and rules == {"scale": constraints.positive}
    values["scale"] = torch.tensor(1.0)
    assert pyro.param("scale") == torch.e


def test_the_marks_that_reading_and_training_leave():
    network = nn.Linear(1, 1)
    pyro.module("network", network)
    assert internals.was_read_from_store(network.bias)
    assert not internals.was_trained_in_place(network.bias)
    network.bias.grad = torch.ones(1)
    torch.optim.SGD([network.bias], lr=0.1).step()
    assert internals.was_trained_in_place(network.bias)
    loaded = copy.deepcopy(STORE.get_state())["params"]["network$$$bias"]
    assert not internals.was_read_from_store(network.bias)
    assert not internals.was_trained_in_place(loaded)
    assert internals.belongs_to_a_module(network.bias) and not internals.belongs_to_a_module(loaded)


def test_an_open_scope_is_found():
    with STORE.scope():
        assert internals.is_in_scope(STORE)
    assert not internals.is_in_scope(STORE)


def test_a_module_lists_what_it_holds():
    network = nn.Sequential(nn.BatchNorm1d(1))
    assert internals.own_child(network, "0") is network[0]
    assert not internals.is_constructed(nn.Module.__new__(nn.Module))
    for module in (network[0], torch.jit.script(nn.BatchNorm1d(1))):
        assert internals.is_constructed(module)
        assert internals.own_parameters(module) == dict(module.named_parameters())
        internals.set_buffer(module, "running_mean", torch.ones(1))
        assert internals.own_buffers(module)["running_mean"] is module.running_mean
        assert module.eval()(torch.ones(1, 1)) == 0


def test_a_pyro_module_knows_whether_it_runs():
    module = Rate()
    assert module(internals.is_running) and not internals.is_running(module)


def test_a_pyro_param_is_a_tensor_and_a_constraint():
    module = Rate()
    parameter, rule = internals.pyro_param(module, "rate")
    assert rule.upper_bound == 10 and internals.pyro_param(module, "other") is None
    module()
    name = module(lambda self: internals.name_in_store(self, "rate"))
    assert internals.store_contents(STORE)[0][name] is parameter
    internals.set_constraint(module, "rate", constraints.interval(0.0, 100.0))
    assert module.rate == 50


def test_the_context_remembers_a_run_and_holds_local_parameters():
    seen = []

    def entering(original, context):
        seen.append(internals.has_run_before(context))
        assert {"params": {}, "constraints": {}} in vars(context).values()
        original(context)

    with pyro.settings.context(module_local_params=True), internals.on_context(entering):
        module = Rate()
        module(), module(lambda self: self())
        assert internals.are_params_local()
    assert seen == [False, True, False] and not internals.are_params_local()


def test_operations_are_seen_with_what_they_write():
    seen = {}

    class Log(internals.OperationMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            operation = internals.operation(func)
            seen[operation.name] = args, operation.written(args, kwargs)
            return func(*args, **kwargs)

    x, y, script = torch.ones(1), torch.ones(1), torch.jit.script(nn.PReLU())
    with Log(), torch.no_grad():
        x.add_(y), torch.exp(x, out=y), x.cos(), script(x)
    assert seen["add_"][1][0] is x and seen["exp"][1][0] is y and seen["cos"][1] == []
    assert any(arg is script.weight for args, _ in seen.values() for arg in args)


def test_views_share_their_memory():
    x = torch.ones(3)
    assert internals.memory_of(x[1:].detach()) == internals.memory_of(x)
    assert internals.memory_of(x.clone()) != internals.memory_of(x)


def test_what_a_sample_message_holds():
    class Spy(poutine.messenger.Messenger):
        def _pyro_sample(self, msg):
            seen[msg["name"]] = internals.as_written(msg), msg

    seen, coin = {}, dist.Bernoulli(0.5)
    enum = poutine.enum(first_available_dim=-3)
    with internals.keeping_what_was_written(), Spy(), enum, pyro.plate("data", 4):
        z = pyro.sample("z", coin, infer={"enumerate": "parallel"})
        pyro.deterministic("twice", torch.ones(4), event_dim=0)
    (written, msg), (_, twice) = seen["z"], seen["twice"]
    assert written is coin and msg["fn"].batch_shape == (4,)
    assert internals.enumerated_dim(msg) == -3 and z.shape == (2, 1, 1)
    assert internals.enumerated_dim(twice) is None
    assert internals.is_deterministic(twice) and not internals.is_deterministic(msg)


def test_the_auxiliary_sites_of_autoguides():
    for guide in (autoguide.AutoNormal(model), autoguide.AutoDiagonalNormal(model)):
        nodes = poutine.trace(guide).get_trace().nodes
        (name,) = (k for k, node in nodes.items() if node.get("infer", {}).get("is_auxiliary"))
        assert list(internals.prototypes_behind(guide, name)) == ["z"]
        assert not internals.prototypes_behind(guide, "other")
        assert internals.is_unconstrained(name) == isinstance(guide, autoguide.AutoNormal)
        assert sum(map(internals.is_context, vars(guide).values())) == 1


def test_using_a_transform_changes_only_its_caches():
    step, x = dist.transforms.DiscreteCosineTransform(smooth=1.0, cache_size=1), torch.ones(3)
    before = dict(vars(step))
    y = step(x)
    assert internals.is_inverse(step.inv) and not internals.is_inverse(step)
    changed = [key for key, value in vars(step).items() if value is not before[key]]
    assert [key for key in changed if not internals.is_incidental(key)] == [internals.COSINE_CACHE]
    again = internals.uncached(step)(x)
    assert again is not y and torch.equal(again, y)


def test_a_new_transform_holds_only_its_caches():
    assert (
        vars(torch.distributions.ExpTransform(cache_size=1)) | {"_cache_size": 0}
        == internals.EMPTY_CACHES
    )
    step = torch.distributions.ExpTransform(cache_size=1)
    assert step.inv is not None and vars(step)[internals.INVERSE] is not None
    assert {*vars(step), *vars(torch.nn.Module()), *dir(dist.Normal)} >= internals.NOT_COPIED


def test_what_distributions_keep():
    probs, keep = torch.tensor([0.25, 0.75]), torch.tensor([True, False])
    coin = dist.Bernoulli(probs)
    assert internals.mask_of(coin.mask(keep)).tolist() == [True, False]
    assert coin.logits is not internals.main_parameter(coin) is coin.probs
    assert internals.main_parameter(both := coin.expand([3, 2])) is both.logits
    assert internals.place_of(coin.mask(keep), "mask") and not internals.place_of(coin, "probs")
    relaxed = dist.RelaxedOneHotCategorical(torch.ones(()), probs)
    for d in (dist.OneHotCategorical(probs), dist.Multinomial(1, probs), relaxed):
        assert torch.equal(internals.categorical_of(d).probs, probs)
    precision = torch.tensor([[2.0, 1.0], [1.0, 3.0]])
    normal = dist.MultivariateNormal(probs, precision_matrix=precision)
    assert torch.equal(internals.sampling_factor(normal), internals.factor_of_precision(precision))
    assert "scale_tril" not in vars(normal)
    low_rank = dist.LowRankMultivariateNormal(probs, precision[:, :1], probs)
    assert all(map(torch.equal, internals.low_rank_parts(low_rank), (precision[:, :1], probs)))


def test_pyros_flows_keep_the_methods_that_a_plan_may_name():
    flows, context = dist.transforms, torch.zeros(1)
    stable = vars(flows.affine_autoregressive(2, stable=True))
    kept = [stable[name] for name in internals.REBOUND]
    kept += [vars(flows.conditional_spline(2, 1).condition(context))["_params"].func]
    kept += [flows.conditional_householder(2, 1).condition(context).u_unnormed.func]
    assert {x.__name__ for x in kept} == internals.FLOW_METHODS


def test_hooks_and_writes_are_seen():
    layer, x = nn.ReLU(inplace=True), torch.ones(1)
    assert not internals.has_hooks(layer) and not internals.was_written(x)
    layer.register_forward_hook(lambda *args: None)
    layer(x)
    assert internals.has_hooks(layer) and internals.was_written(x)


def test_no_cache_of_torchs_keeps_a_hooked_field():
    cached = torch.overrides.get_default_nowrap_functions
    cached.cache_clear()
    with internals.on_assignment("grad", print):
        cached()
    assert torch.Tensor.grad.__get__ in cached()


def test_modes_can_be_turned_off_and_on():
    with torch.device("meta"), internals.unwatched():
        assert not torch.ones(1).is_meta
        with internals.watched():
            assert torch.ones(1).is_meta


def test_an_operation_mode_can_tell_that_it_is_not_to_watch():
    class Log(internals.OperationMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            seen.append(internals.is_unwatched())
            return func(*args, **kwargs)

    seen, x = [], torch.ones(())
    with Log():
        x.exp()
        with internals.unwatched():
            x.exp()
    assert seen == [False, True]


def test_vmap_wraps_its_argument():
    x, seen = torch.ones(2), []
    torch.vmap(lambda row: seen.append(internals.unwrapped(row)) or row)(x)
    assert seen[0] is x


def test_only_operations_that_draw_are_random():
    drawn = []

    class Log(internals.OperationMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            drawn.append(internals.operation(func).is_random(args, kwargs))
            return func(*args, **kwargs)

    x, attend = torch.ones(1, 1, 2, 8), nn.functional.scaled_dot_product_attention
    for call in (torch.rrelu, lambda x: attend(x, x, x), torch.rand_like, nn.Dropout()):
        before = torch.get_rng_state()
        with Log():
            call(x)
        assert any(drawn) != torch.equal(before, torch.get_rng_state())
        drawn.clear()


def test_a_mode_learns_whether_a_library_called():
    class Log(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func.__name__ == "__bool__":
                seen.append(internals.is_called_by_a_library(__name__))
            return func(*args, **(kwargs or {}))

    seen, x = [], torch.ones(())
    with Log():
        torch.distributions.Poisson(x, validate_args=True)
        eval("bool(x)", {"x": x, "__name__": "program"})
    assert seen == [True, False]


def test_enumerated_factors_are_packed_and_contracted_by_our_back_end():
    enum = pyro.poutine.enum(first_available_dim=-2)
    with pyro.poutine.trace() as tracer, enum, pyro.plate("rows", 3):
        pyro.sample("z", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
    (term,), plates, summed = internals.packed([(tracer.trace.nodes["z"], torch.zeros(2, 3))])
    assert len(summed) == 1 and term._pyro_dims == "".join([*summed, plates["rows"]])
    ring = internals.log_ring("pyro.ops.einsum.torch_map")  # which takes a maximum, not a sum
    assert ring.sumproduct([term], summed).tolist() == [0, 0, 0]


def test_validation_is_turned_off_for_one_thread():
    def make():
        return torch.distributions.Normal(0.0, -1.0)

    with pyro.validation_enabled():  # torch.compile turns it off for good
        with (
            internals.validating(False),
            internals.validating(False),
            ThreadPoolExecutor(1) as pool,
        ):
            assert make().scale == -1
            assert isinstance(pool.submit(make).exception(), ValueError)
        with pytest.raises(ValueError):
            make()


def test_an_lkj_draws_its_row_lengths_from_the_law_that_is_set():
    lkj = torch.distributions.LKJCholesky(3)
    internals.set_onion(lkj, dist.Delta(torch.full((3,), 0.75)))
    assert lkj.sample().diagonal().tolist() == pytest.approx([1, 0.5, 0.5])


@pytest.mark.filterwarnings("ignore:.*torch.jit:DeprecationWarning")
def test_a_traced_module_keeps_its_parameters_in_a_scripted_one():
    traced = torch.jit.trace(nn.Linear(1, 1), torch.ones(1))
    assert internals.own_parameters(internals.script_behind(traced))["weight"] is traced.weight
    assert internals.script_behind(nn.Linear(1, 1)) is None


def test_derived_weights_are_cached_until_they_are_forgotten():
    network = nn.utils.parametrizations.weight_norm(nn.Linear(1, 1))
    with nn.utils.parametrize.cached():
        before = network.weight
        assert network.weight is before
        internals.forget_derived_weights()
        assert network.weight is not before


def test_a_call_is_noticed_only_from_the_users_own_code():
    calls = []
    with internals.on_own_call(torch, "finfo", lambda: calls.append(None)):
        assert dist.Bernoulli(0.5).logits == 0 and not calls
        assert torch.finfo(torch.float32).eps == 2**-23 and calls
