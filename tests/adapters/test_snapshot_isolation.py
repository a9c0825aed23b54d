"""Reading a program changes nothing."""

import collections
import functools
import random
import types
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO, autoguide
from pyro.nn import PyroModule, PyroParam, pyro_method
from torch import nn

import tvpyro as tv
from tvpyro.adapters.programs.sandbox import reopened

DATA = torch.linspace(1, 3, 8)


def model():
    mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
    with pyro.plate("data", 8, subsample_size=4) as rows:
        pyro.sample("x", dist.Normal(mean, 1.0), obs=DATA[rows])


def function_guide():
    def guide():
        pyro.sample("mean", dist.Normal(pyro.param("loc", lambda: torch.randn(())), 0.3))

    return guide


def network_guide():
    network = torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.BatchNorm1d(1))

    def guide():
        pyro.module("network", network)
        offset = pyro.param("offset", torch.tensor(0.0))
        pyro.sample("mean", dist.Normal(network(DATA[:, None])[0, 0] + offset, 0.3))

    guide.network = network
    return guide


def guide_list():
    guide = autoguide.AutoGuideList(model)
    guide.append(autoguide.AutoDiagonalNormal(model))
    return guide


GUIDES = [function_guide, network_guide, lambda: autoguide.AutoNormal(model), guide_list]


def state(guide):
    network = getattr(guide, "network", guide)
    owned = network.state_dict() if isinstance(network, torch.nn.Module) else {}
    tensors = {**dict(pyro.get_param_store().named_parameters()), **owned}
    streams = torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist()
    return {name: x.tolist() for name, x in tensors.items()}, streams


@pytest.mark.filterwarnings("ignore:.*initial values")
@pytest.mark.parametrize("make", GUIDES)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_a_fit_with_snapshots_is_bit_identical(make, mode):
    def fit(watched):
        pyro.clear_param_store()
        pyro.set_rng_seed(1)
        guide = make()
        svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.1}), Trace_ELBO())
        losses = []
        for _ in range(6):
            if watched:
                with mode():
                    tv.snapshot(guide)
            losses.append(svi.step())
        return losses, state(guide)

    assert fit(True) == fit(False)


@pytest.mark.parametrize("make", GUIDES)
def test_nothing_changes_when_the_program_raises(make):
    guide = make()
    guide()

    def broken():
        guide()
        pyro.param("new", torch.randn(()))
        for _, parameter in pyro.get_param_store().named_parameters():
            parameter.add_(random.random() + np.random.rand())
        with pyro.plate("open", 2):
            raise KeyError("broken")

    before, hooks = state(guide), dict(vars(PyroModule))
    with pytest.raises(KeyError, match="broken"):
        tv.snapshot(broken)
    assert state(guide) == before
    assert dict(vars(PyroModule)) == hooks


def test_a_held_parameter_keeps_its_unconstrained_form():
    def guide():
        scale = pyro.param("scale", torch.tensor(2.0), constraint=dist.constraints.positive)
        pyro.sample("z", dist.Normal(0.0, scale))

    guide()
    held = pyro.param("scale")
    tv.snapshot(guide)
    assert held.unconstrained() is dict(pyro.get_param_store().named_parameters())["scale"]


def test_enclosing_handlers_see_nothing_and_change_nothing():
    def guide():
        with pyro.plate("data", 3):
            pyro.sample("z", dist.Bernoulli(0.25))

    with poutine.trace() as tracer, pyro.plate("data", 7), poutine.mask(mask=False):
        product = tv.snapshot(guide)
        with suppress(ValueError):
            tv.snapshot(lambda: pyro.sample("bad", dist.Bernoulli(2.0)))
        after = pyro.sample("after", dist.Bernoulli(0.5))
    assert product.marginals("z").tolist() == [[0.75, 0.25]] * 3
    assert list(tracer.trace.nodes) == ["data", "after"] and after.shape == (7,)


def reachable(x, path="", seen=None):
    """Everything that can be reached from `x`: its place, identity, type and value."""
    seen = {} if seen is None else seen
    if x is None or isinstance(x, str | int | float):
        return {path: x}
    found = {path: (id(x), type(x))}
    if id(x) in seen or isinstance(x, type | types.ModuleType):
        return found
    seen[id(x)] = x
    parts = list(getattr(x, "__dict__", {}).items())
    if isinstance(x, torch.Tensor):
        found[path] += nn.parameter.is_lazy(x) or x.tolist(), x.dtype, x.requires_grad
        parts += [("grad", x.grad)] if x.is_leaf else []
    elif isinstance(x, dict):
        parts += [(k if isinstance(k, str) else id(k), part) for k, part in x.items()]
    elif isinstance(x, list | tuple | set):
        parts += enumerate(x)
    elif isinstance(x, types.FunctionType):
        parts += enumerate(cell.cell_contents for cell in x.__closure__ or ())
    elif isinstance(x, types.MethodType):
        parts += [("self", x.__self__)]
    elif isinstance(x, functools.partial):
        parts += enumerate((x.func, *x.args))
    elif isinstance(x, torch.jit.ScriptModule):
        parts = [*x.named_parameters(), *x.named_buffers()]
    for key, part in parts:
        found |= reachable(part, f"{path}/{key}", seen)
    return found


def draw(loc):
    pyro.sample("mean", dist.Normal(loc.flatten()[0], 0.3))


def around(network):
    def guide():
        draw(network(DATA[:, None]))
        pyro.module("network", network)

    return guide


class Owner(nn.Module):
    def __init__(self):
        super().__init__()
        self.network, self.calls, self.log, self.total = nn.Linear(1, 1), 0, [], torch.zeros(())
        self.register_buffer("steps", torch.zeros(()))

    def guide(self):
        self.calls += 1
        self.log.append("called")
        self.total += 1
        self.steps += 1
        self.network.eval()
        draw(pyro.module("network", self.network)(DATA[:1]))


class PlainOwner:
    def __init__(self):
        self.calls, self.log = 0, []

    def guide(self):
        self.calls += 1
        self.log.append("called")
        draw(DATA)


class Nested(PyroModule):
    def __init__(self):
        super().__init__()
        self.part, self.plain = PyroModule[nn.Linear](1, 1), nn.Linear(1, 1)
        self.part.gain = PyroParam(torch.ones(()), dist.constraints.positive)

    def forward(self):
        draw(self.part(self.plain(DATA[:1])) * self.part.gain)

    @pyro_method
    def guide(self):
        self.forward()


def behind_a_lambda(owner):
    return lambda: owner.guide()


def held_tensors():
    initial, history = torch.zeros(2), torch.zeros(3)

    def guide():
        history[1:].add_(1)
        draw(pyro.param("a", initial) + pyro.param("b", lambda: history[:1]))

    return guide


def functional():
    network = nn.Linear(1, 1, bias=False)

    def guide():
        weight = pyro.param("weight", torch.ones(1, 1))
        draw(torch.func.functional_call(network, {"weight": weight}, DATA[:1]))

    return guide


def converting():
    network = nn.Linear(1, 1)
    return lambda: draw(pyro.module("network", network.double())(DATA[:1].double()))


def differentiating():
    network = nn.Linear(1, 1)

    def guide():
        with torch.enable_grad():
            pyro.module("network", network)(DATA[:1]).backward()
        draw(DATA)

    return guide


ZOO = {
    "differentiating": differentiating,
    "functional_call": functional,
    "converting": converting,
    "function": function_guide,
    "held tensors": held_tensors,
    "batch norm": network_guide,
    "lazy": lambda: around(nn.Sequential(nn.LazyLinear(2), nn.LazyBatchNorm1d())),
    "scripted": lambda: around(torch.jit.script(nn.Sequential(nn.BatchNorm1d(1)))),
    "spectral norm": lambda: around(nn.utils.spectral_norm(nn.Linear(1, 1))),
    "recurrent": lambda: around(nn.GRUCell(1, 2)),
    "method": lambda: Owner().guide,
    "method behind a lambda": lambda: behind_a_lambda(Owner()),
    "method of a plain object": lambda: PlainOwner().guide,
    "method under a handler": lambda: poutine.scale(functools.partial(PlainOwner().guide), 2.0),
    "nested": Nested,
    "pyro_method": lambda: behind_a_lambda(Nested()),
    "AutoNormal": lambda: autoguide.AutoNormal(model),
    "AutoNormalMessenger": lambda: autoguide.AutoNormalMessenger(model),
    "AutoGuideList": guide_list,
}
CASES = [(name, False) for name in ZOO] + [(name, True) for name in ("nested", "AutoNormal")]


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore:.*torch.jit:DeprecationWarning")
@pytest.mark.parametrize("name, local", CASES)
def test_nothing_that_a_program_can_reach_changes(name, local):
    def check(**options):
        alive = {}  # so that no identity is reused
        before = reachable(roots, seen=alive)
        tv.snapshot(guide, assume_independent=True, **options)
        assert reachable(roots) == before

    with pyro.settings.context(module_local_params=local):
        guide, store = ZOO[name](), pyro.get_param_store()
        roots = [guide, store, dict(vars(nn.Module)), pyro.module]
        check()
        guide()
        check()
        if store:
            check(params=store)


def test_a_snapshot_between_forward_and_backward():
    network = nn.Linear(1, 1)
    network.register_buffer("gain", torch.ones(()))

    def guide():
        network.gain.mul_(1)
        draw(pyro.module("network", network)(DATA[:1]))

    guide()
    loss = network.bias * network.gain
    tv.snapshot(guide)
    loss.backward()
    assert network.bias.grad == 1


@pytest.mark.parametrize("read", [tv.snapshot, tv.freeze])
def test_so_with_a_parameter_or_a_plain_tensor_that_the_program_writes_to(read):
    table, gain = nn.Embedding(1, 1, max_norm=1e3), torch.ones(())

    def guide():
        draw(pyro.module("table", table)(torch.tensor(0)) * gain.mul_(1))

    guide()
    loss = (table.weight**2 * gain).sum()
    read(guide)
    loss.backward()
    assert table.weight.grad == 2 * table.weight


@pytest.mark.parametrize("read", [tv.snapshot, tv.freeze])
def test_a_distribution_that_outlives_the_run_caches_nothing_from_it(read):
    held = dist.Bernoulli(logits=(logit := torch.tensor(2.0)))
    read(lambda: pyro.sample("z", held))
    logit.zero_()
    assert held.probs == 0.5


def test_snapshots_from_several_threads():
    guide, store = function_guide(), pyro.get_param_store()
    guide()
    other = {"params": {"loc": torch.tensor(7.0)}, "constraints": {"loc": dist.constraints.real}}
    truth = [pyro.param("loc").item(), 7.0] * 10
    with ThreadPoolExecutor(4) as pool:
        read = pool.map(lambda params: tv.snapshot(guide, params=params), [store, other] * 10)
        assert [product.marginals("mean")["loc"].item() for product in read] == truth


def test_a_new_autoguide_of_global_latents_is_read_on_a_minibatch():
    def minibatch(batch):
        mean = pyro.sample("mean", dist.Normal(2.0, 1.0))
        with pyro.plate("data", 100, len(batch)):
            pyro.sample("x", dist.Normal(mean * batch, 1.0), obs=batch)

    guide = autoguide.AutoNormal(minibatch, init_loc_fn=autoguide.init_to_mean, init_scale=1.0)
    with pytest.warns(UserWarning, match="initial values"):
        assert tv.tv_distance(tv.snapshot(guide, (DATA,)), dist.Normal(2.0, 1.0)).high < 1e-6


def test_a_tensor_keeps_its_shape_and_a_generator_its_state():
    x, generator = torch.zeros(2, 3), torch.Generator()
    before = generator.get_state()

    def guide():
        x.unsqueeze_(0), torch.rand(1, generator=generator)
        pyro.sample("z", dist.Bernoulli(0.5))

    tv.snapshot(guide)
    assert x.shape == (2, 3) and torch.equal(generator.get_state(), before)


def coin():
    pyro.sample("z", dist.Bernoulli(0.25))


WRITES = {
    "in place": lambda x: x.add_(1),
    "view": lambda x: x[1:].zero_(),
    "data": lambda x: setattr(x, "data", x + 1),
    "set_": lambda x: x.set_(torch.zeros(5)),
    "shape": lambda x: x[:1].mul_(2) + x.unsqueeze_(0),
    "numpy": lambda x: x.numpy().fill(7),
    "from_numpy": lambda x: torch.from_numpy(np.asarray(x)).add_(1),
    "statistics": lambda x: nn.functional.batch_norm(DATA.view(4, 2), x, x + 1, training=True),
}


@pytest.mark.parametrize("write", WRITES)
@pytest.mark.parametrize("run", [1, 2, 3, 4])
def test_a_write_is_undone_in_whichever_run_it_comes(write, run):
    x, runs = torch.ones(2), []
    address = x.data_ptr()

    def guide():
        coin()
        runs.append(None)
        if len(runs) == run:
            WRITES[write](x)
        pyro.sample("other", dist.Bernoulli(0.5))

    tv.snapshot(guide)
    assert len(runs) >= run and x.tolist() == [1, 1] and x.data_ptr() == address


def test_a_sandbox_that_is_opened_again_undoes_writes_too():
    hits = torch.zeros(())
    with reopened(lambda: [coin(), hits.add_(1)]) as box:
        box.run(poutine.trace())
        assert hits == 1
    assert hits == 0


def test_a_distribution_of_the_programs_own_cannot_write_for_good():
    class Counting(dist.Normal):
        def expand(self, *args):
            return self

        def __call__(self, *args):
            runs.append(None)
            calls.add_(1) if len(runs) > 2 else None
            return self.rsample()

    calls, runs = torch.zeros(()), []
    tv.snapshot(lambda: pyro.sample("z", Counting(0.0, 1.0)))
    assert len(runs) > 2 and calls == 0


@pytest.mark.filterwarnings("ignore:.*not writable")
def test_an_array_is_put_back_after_a_torch_write_and_a_locked_one_is_left_alone():
    np.save("data.npy", array := np.zeros(2))
    locked = torch.from_numpy(np.load("data.npy", mmap_mode="r"))
    tv.snapshot(lambda: [coin(), locked.numpy(), torch.from_numpy(array).add_(1)])
    assert not array.any()


def test_private_generators_are_put_back():
    makers = np.random.default_rng, np.random.RandomState, random.Random
    generators = [make(0) for make in makers]
    tv.snapshot(lambda: [coin(), *(x.random() for x in generators)], assume_independent=True)
    assert [x.random() for x in generators] == [make(0).random() for make in makers]


def test_a_guide_that_takes_a_gradient_is_told_what_to_type():
    def guide():
        w = pyro.param("w", torch.tensor(2.0))
        pyro.sample("z", dist.Normal(torch.autograd.grad(w**3, w)[0], 1.0))

    guide()
    with pytest.raises(TypeError, match=r"torch.enable_grad\(\)\(program\)"):
        tv.snapshot(guide)
    assert tv.snapshot(torch.enable_grad()(guide)).marginals("z")["loc"] == 12


@pytest.mark.filterwarnings("ignore:.*torch.jit:DeprecationWarning")
def test_the_attributes_of_a_scripted_module_are_put_back():
    class Counting(nn.Module):
        def __init__(self):
            super().__init__()
            self.calls, self.total, self.sizes = 0, torch.zeros(()), [0]

        def forward(self, x):
            self.calls += 1
            self.total = self.total + 1
            self.sizes.append(x.numel())
            return x

    network = torch.jit.script(nn.Sequential(Counting()))
    tv.snapshot(lambda: [network(DATA), coin()])
    (inner,) = network.children()
    assert (inner.calls, inner.total, inner.sizes) == (0, 0, [0])


def test_a_log_that_is_nested_in_a_module_is_put_back():
    class Guide(nn.Module):
        def __init__(self):
            super().__init__()
            self.history = {"loc": [0], "by_layer": ([], collections.deque())}

        def forward(self):
            for log in self.history["loc"], *self.history["by_layer"]:
                log.append(1)
            pyro.sample("z", dist.Normal(0.0, 1.0))

    tv.snapshot(guide := Guide())
    assert guide.history == Guide().history


def test_a_subclass_of_dict_is_kept_without_running_its_code():
    class Fixed(dict):
        def __setitem__(self, key, value):
            raise TypeError

    class Guide(nn.Module):
        settings = None

        def forward(self):
            pyro.sample("z", dist.Bernoulli(self.settings["heads"]))

    guide = Guide()
    guide.settings = Fixed(heads=0.25)
    assert tv.snapshot(guide).marginals("z").tolist() == [0.75, 0.25]


@pytest.mark.parametrize("base", [dict, OrderedDict])
def test_a_subclass_of_dict_is_put_back_without_running_its_code(base):
    class Log(base):
        def __setitem__(self, key, value):
            super().__setitem__(key, [*self.get(key, []), value])

    class Guide(nn.Module):
        def forward(self):
            self.log["seen"] = self.log["new"] = 2
            pyro.sample("z", dist.Bernoulli(0.5))

    guide = Guide()
    guide.log = Log()
    guide.log["seen"] = 1
    tv.snapshot(guide)
    assert list(guide.log.items()) == [("seen", [1])]


def counting_guide(owner):
    owner.step += 1
    owner.log.append(owner.step)
    pyro.sample("z", dist.Bernoulli(0.5))


@pytest.mark.parametrize("read", [tv.snapshot, tv.freeze])
def test_an_owner_that_keeps_its_state_outside_a_dict_of_attributes(read):
    class Slotted:
        __slots__ = "step", "log"
        guide = counting_guide

    class Static:
        step, log, guide = 0, [], classmethod(counting_guide)

    class Keyed(dict):
        __getattr__, __setattr__, guide = dict.get, dict.__setitem__, counting_guide

    for owner in Slotted(), Static, Keyed():
        owner.step, owner.log = 0, []
        read(owner.guide)
        assert (owner.step, owner.log) == (0, [])


def test_a_backward_pass_leaves_no_gradient():
    weight = nn.Parameter(torch.ones(()))

    def guide():
        with torch.enable_grad():
            (weight * weight).backward()
        pyro.sample("z", dist.Normal(weight, 1.0))

    tv.snapshot(guide)
    assert weight.grad is None


@pytest.mark.parametrize("read", [tv.snapshot, tv.freeze])
@pytest.mark.parametrize(
    "change",
    [
        lambda net: net.requires_grad_(False),
        lambda net: [setattr(x, "requires_grad", False) for x in net.parameters()],
        lambda net: net.zero_grad(),
    ],
)
def test_a_network_that_is_changed_before_it_is_called(read, change):
    net, x = nn.Linear(1, 1), torch.ones(1)
    net(x).backward()

    def guide():
        change(net)
        pyro.sample("z", dist.Normal(net(x), 1.0))

    read(guide)
    assert net.weight.requires_grad and net.weight.grad == 1


@pytest.mark.parametrize("read", [tv.snapshot, tv.freeze])
def test_hooks_that_are_added_before_a_network_is_called(read):
    net, x = nn.Linear(1, 1), torch.ones(1)
    net.hooks, before = [], net(x)

    def guide():
        if not net.hooks:
            net.hooks.append(net.register_forward_hook(lambda _, __, y: 2 * y))
            net.hooks.append(net.bias.register_hook(lambda grad: 2 * grad))
        pyro.sample("z", dist.Normal(net(x), 1.0))

    read(guide)
    (after := net(x)).backward()
    assert not net.hooks and after == before and net.bias.grad == 1


def test_a_guide_that_uses_torch_func():
    def guide():
        pyro.sample("z", dist.Normal(torch.func.grad(lambda u: u**3)(torch.tensor(1.0)), 1.0))

    assert tv.tv_distance(tv.snapshot(guide), dist.Normal(3.0, 1.0)).high == 0


@pytest.mark.parametrize(
    "wrap",
    [
        lambda owner: torch.enable_grad()(owner.guide),
        lambda owner: poutine.trace(poutine.block(owner.guide, hide=[])),
        lambda owner: functools.partial(type(owner).guide, owner),
    ],
)
def test_the_owner_of_a_wrapped_method_is_put_back(wrap):
    owner = type("Owner", (), {"guide": counting_guide})()
    owner.step, owner.log = 0, []
    tv.snapshot(wrap(owner))
    assert (owner.step, owner.log) == (0, [])
