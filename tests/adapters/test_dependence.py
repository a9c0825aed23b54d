"""Every route by which one site can depend on another is refused, and products are not."""

import copy
import ctypes
import functools
import pickle
import queue
import random
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from pyro import poutine

import tvpyro as tv
from tvpyro.core import internals

RATES = torch.tensor([0.2, 0.7])


def written(a):
    rate = torch.full((2,), 0.2)
    rate[0] = 0.2 + a / 2
    return rate[0]


def written_through_a_view(a):
    rate = torch.full((2,), 0.2)
    rate[:1].add_(a / 2)
    return rate


ROUTES = {
    "arithmetic": lambda a: 0.2 + a / 2,
    "tensor index": lambda a: RATES[a.long()],
    "list index": lambda a: [0.2, 0.7][a.long()],
    "where": lambda a: torch.where(a > 0, 0.7, 0.2),
    "if": lambda a: 0.7 if a else 0.2,
    "item": lambda a: 0.2 + a.item() / 2,
    "float": lambda a: 0.2 + float(a) / 2,
    "tolist": lambda a: 0.2 + a.tolist() / 2,
    "numpy": lambda a: torch.as_tensor(0.2 + a.numpy() / 2),
    "asarray": lambda a: float(0.2 + np.asarray(a) / 2),
    "torch.tensor": lambda a: torch.tensor([0.2 + a / 2, 0.5]),
    "detach": lambda a: 0.2 + a.detach().data / 2,
    "text": lambda a: 0.7 if "1" in f"{a}" else 0.2,
    "shape": lambda a: 0.2 + len(a.reshape(1).nonzero()) / 2,
    "vmap": lambda a: torch.vmap(lambda x: 0.2 + x / 2)(a.reshape(1)),
    "alias": lambda a: 0.2 + torch.nn.Parameter(a, requires_grad=False) / 2,
    "in place": written,
    "view": written_through_a_view,
    "delta": lambda a: pyro.sample("copy", dist.Delta(0.2 + a / 2)),
    "deterministic": lambda a: pyro.deterministic("copy", 0.2 + a / 2),
}
PARENTS = {
    "fair": lambda: pyro.sample("a", dist.Bernoulli(0.5)),
    "rare": lambda: pyro.sample("a", dist.Bernoulli(1e-4)),
    "rare class": lambda: (
        pyro.sample("a", dist.Categorical(torch.tensor([0.5] * 25 + [1e-4] + [0.5] * 25))) == 25
    ).float(),
    "rare tail": lambda: (pyro.sample("a", dist.Normal(0.0, 1.0)) > 3.8).float(),
}


@pytest.mark.parametrize("parent", PARENTS)
@pytest.mark.parametrize("route", ROUTES)
def test_every_route_is_caught(route, parent):
    def program():
        pyro.sample("b", dist.Bernoulli(ROUTES[route](PARENTS[parent]())))

    ways_out = r"(?s)(?=.*'a')(?=.*'b').*given=.*sites=.*assume_independent=True"
    for sites in (None, ["b"]):
        with pytest.raises(tv.NotProductError, match=ways_out):
            tv.snapshot(program, sites=sites)


def extension(x):
    """Reads a tensor's memory as compiled code would, with no operation."""
    with internals.unwatched():
        return ctypes.c_float.from_address(x.data_ptr()).value


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_tail_that_the_tracker_cannot_see_is_caught(sign):
    def program():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("b", dist.Normal(max(sign * extension(a) - 5, 0.0), 1.0))

    with pytest.raises(tv.NotProductError, match="'b' changes from run to run"):
        tv.snapshot(program)


def masked_in_a_tail(is_tail):
    with poutine.mask(mask=torch.tensor(not is_tail)):
        pyro.sample("b", dist.Normal(0.0, 1.0))


@pytest.mark.parametrize(
    "rest",
    [
        masked_in_a_tail,
        lambda is_tail: pyro.sample("b", dist.Normal(0.0, 1.0), (1 + is_tail,)),
        lambda is_tail: is_tail or pyro.sample("b", dist.Normal(0.0, 1.0)),
    ],
)
def test_a_mask_a_shape_or_a_site_that_changes_out_of_sight_is_caught(rest):
    with pytest.raises(tv.NotProductError, match="'b' changes from run to run"):
        tv.snapshot(lambda: rest(extension(pyro.sample("a", dist.Normal(0.0, 1.0))) > 5))


def test_a_dependence_through_a_caught_error_is_found():
    def program():
        a = pyro.sample("a", dist.Normal(5.0, 1.0))
        try:
            law = dist.Normal(0.0, a) and dist.Normal(0.0, 1.0)
        except ValueError:
            law = dist.Normal(9.0, 1.0)
        pyro.sample("b", law)

    with pytest.raises(tv.NotProductError, match="'b' changes from run to run"):
        tv.snapshot(program)


def test_a_rare_class_that_the_tracker_cannot_see_is_caught():
    def program():
        coins = pyro.sample("a", dist.Bernoulli(torch.full((20,), 1e-6)).to_event(1))
        pyro.sample("b", dist.Normal(float(len({extension(x) for x in coins})), 1.0))

    with pytest.raises(tv.NotProductError, match="'b' changes from run to run"):
        tv.snapshot(program)


def window(a):
    return ((a > 2) & (a < 3)).long()  # which no ordinary draw and neither far tail reaches


def branch(a):
    return torch.ones(()) if a > 2 and a < 3 else torch.zeros(())


@torch.enable_grad()
def gradient(a):
    (window(a) * (weight := torch.ones((), requires_grad=True))).backward()
    return weight.grad


def in_a_new_thread(work):
    found = []
    (thread := threading.Thread(target=lambda: found.append(work()))).start()
    thread.join()
    return found[0]


def written_for_a_thread(a):
    (box := torch.zeros(2))[1:].add_(window(a))
    return in_a_new_thread(lambda: box.sum())


def statistics(update):
    def route(a):
        update(torch.ones(2, 1, 2) * window(a), mean := torch.zeros(1), torch.ones(1))
        return mean[0]

    return route


def through_a_layer(layer):
    def route(a):
        layer.reset_running_stats()
        layer(torch.ones(2, 1, 2) * window(a))
        return layer.running_mean[0]

    return route


def renormalised(a):
    torch.nn.functional.embedding(window(a), table := torch.tensor([[0.0], [9.0]]), max_norm=1.0)
    return table[1, 0]


def into_an_array(a):
    torch.from_numpy(array := np.zeros(1, "float32")).copy_(window(a))
    return float(array[0])


LIBRARY = torch.library.Library("tvpyro_tests", "DEF")
LIBRARY.define("leak(Tensor x, Tensor target) -> Tensor")
LIBRARY.impl("leak", lambda x, target: target.copy_(x).clone(), "CPU")
LIBRARY.define("picky(Tensor x, Tensor target) -> Tensor")  # which fails on other numbers
LIBRARY.impl("picky", lambda x, target: {0: target}[target.item()].copy_(x).clone(), "CPU")


def leaked(a, name="leak"):
    getattr(torch.ops.tvpyro_tests, name)(window(a), target := torch.zeros(()))
    return target


def scripted_norm(x, mean, var):
    return torch.batch_norm(x, None, None, mean, var, True, 0.1, 1e-5, False)


UNSEEN = {
    "thread": lambda a: in_a_new_thread(lambda: window(a)),
    "number from a thread": lambda a: in_a_new_thread(lambda: window(a).item()),
    "script in a thread": lambda a: in_a_new_thread(lambda: torch.jit.script(window)(a)),
    "parameter in a thread": lambda a: in_a_new_thread(lambda: window(torch.nn.Parameter(a))),
    "view in a thread": written_for_a_thread,
    "batch norm": through_a_layer(torch.nn.BatchNorm1d(1)),
    "instance norm": through_a_layer(torch.nn.InstanceNorm1d(1, track_running_stats=True)),
    "statistics": statistics(lambda *args: torch.batch_norm_update_stats(*args, 0.1)),
    "statistics in a script": statistics(lambda *args: torch.jit.script(scripted_norm)(*args)),
    "embedding": renormalised,
    "array": into_an_array,
    "undeclared write": leaked,
    "write that cannot be tried": lambda a: leaked(a, "picky"),
    "dropout in place": lambda a: torch.nn.functional.dropout(torch.ones(()), 1e-9, inplace=True),
    "resize": lambda a: len(torch.zeros(1).resize_(window(a))),
    "address": lambda a: window(torch.tensor(ctypes.c_float.from_address(a.data_ptr()).value)),
    "script": lambda a: torch.jit.script(window)(a),
    "branch in a script": lambda a: torch.jit.script(branch)(a),
    "backward": gradient,
    "pickle": lambda a: window(pickle.loads(pickle.dumps(a))),
    "size": lambda a: len(torch.zeros(window(a))),
    "size of a copy": lambda a: len(torch.ones(1).repeat(window(a))),
    "slice": lambda a: len(RATES[: window(a)]),
    "classes": lambda a: len(torch.nn.functional.one_hot(window(a))),
    "counts": lambda a: len(window(a)[None].bincount()),
    "noisy layer": lambda a: torch.rrelu(torch.tensor(-1.0), 0.0, 1.0, True) > -1e-4,
}


@pytest.mark.filterwarnings("ignore:.*torch.jit:DeprecationWarning")
@pytest.mark.parametrize("route", UNSEEN)
def test_a_rare_value_is_followed_below_python_and_through_shapes(route):
    def program():
        loc = UNSEEN[route](pyro.sample("a", dist.Normal(0.0, 1.0)))
        pyro.sample("b", dist.Normal(loc * 1.0, 1.0))

    with pytest.raises(tv.NotProductError, match="'b' may depend on"):
        tv.snapshot(program)


def test_a_selected_observation_is_random():
    def model():
        first = pyro.sample("first", dist.Normal(0.0, 1.0), obs=torch.tensor(3.0))
        pyro.sample("second", dist.Normal(first, 1.0), obs=torch.tensor(0.0))

    with pytest.raises(tv.NotProductError, match="'second' may depend on 'first'"):
        tv.snapshot(model, sites=["first", "second"])
    assert tv.snapshot(model, sites="second").marginals("second")["loc"] == 3


def rolled():
    with pyro.plate("data", 5):
        a = pyro.sample("a", dist.Bernoulli(1e-4))
        pyro.sample("b", dist.Bernoulli(0.2 + a.roll(1) / 2))


def chain():
    state = 0
    for t in pyro.markov(range(3)):
        state = pyro.sample(f"x{t}", dist.Bernoulli(RATES[state])).long()


def masked():
    a = pyro.sample("a", dist.Bernoulli(1e-4))
    with poutine.mask(mask=a == 0):
        pyro.sample("b", dist.Bernoulli(0.5))


def masked_by_wrapper():
    a = pyro.sample("a", dist.Bernoulli(1e-4))
    pyro.sample("b", dist.Bernoulli(0.5).mask(a == 0))


def sometimes_there():
    if pyro.sample("a", dist.Normal(0.0, 1.0)) > 3.8:
        pyro.sample("b", dist.Bernoulli(0.5))


def random_plate():
    with pyro.plate("data", 1 + pyro.sample("a", dist.Bernoulli(1e-4)).long()):
        pyro.sample("b", dist.Bernoulli(0.5))


def through_a_transform():
    shift = dist.transforms.AffineTransform(pyro.sample("a", dist.Normal(0.0, 1.0)), 1.0)
    pyro.sample("b", dist.TransformedDistribution(dist.Normal(0.0, 1.0), [shift]))


def blocked_parent():
    with poutine.block():
        a = pyro.sample("a", dist.Bernoulli(1e-4))
    pyro.sample("b", dist.Bernoulli(0.2 + a / 2))


def hidden(draw):
    return lambda: pyro.sample("b", dist.Bernoulli(0.2 + (draw() < 1e-4) / 2))


def dropout():
    logits = torch.nn.functional.dropout(torch.ones(3), 1e-4)
    pyro.sample("b", dist.Bernoulli(logits=logits).to_event(1))


@pytest.mark.parametrize(
    "program",
    [rolled, chain, masked, masked_by_wrapper, sometimes_there, random_plate, through_a_transform]
    + [
        blocked_parent,
        dropout,
        *map(hidden, [lambda: torch.rand(()), random.random, np.random.rand]),
    ],
)
def test_dependent_structures_are_caught(program):
    with pytest.raises(tv.NotProductError):
        tv.snapshot(program)


def test_dropout_in_eval_mode_is_read():
    network = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Dropout(0.5))

    def guide():
        pyro.sample("z", dist.Bernoulli(logits=network(RATES)).to_event(1))

    with pytest.raises(tv.NotProductError, match=r"dropout.*\.eval\(\)"):
        tv.snapshot(guide)
    network.eval()
    assert tv.tv_distance(guide, dist.Bernoulli(logits=network(RATES))).high == 0


@pytest.mark.parametrize(
    "use", [lambda a: torch.ones_like(a) / 4, lambda a: torch.tensor(0.25).to(a), lambda a: 0.25]
)
def test_the_shape_or_dtype_of_a_value_is_no_dependence(use):
    def program():
        a = pyro.sample("a", dist.Bernoulli(0.5))
        b = pyro.sample("b", dist.Bernoulli(use(a)))
        return a + b

    assert tv.snapshot(program).marginals("b").tolist() == [0.75, 0.25]


def test_the_three_ways_out():
    def program():
        a = pyro.sample("a", dist.Bernoulli(0.5))
        pyro.sample("b", dist.Bernoulli(0.25 + 0 * a))

    with pytest.raises(tv.NotProductError):
        tv.snapshot(program)
    assert list(tv.snapshot(program, given={"a": 1.0}).sites) == ["b"]
    assert list(tv.snapshot(program, sites=["a"]).sites) == ["a"]
    assert list(tv.snapshot(program, assume_independent=True).sites) == ["a", "b"]


def test_a_lone_site_takes_three_runs_which_still_find_a_change():
    runs = []

    def guide(drift):
        runs.append(drift)
        pyro.sample("z", dist.Normal(drift * len(runs), 1.0))

    tv.snapshot(guide, (0.0,))
    assert len(runs) == 3
    with pytest.raises(tv.NotProductError, match="'z' changes from run to run"):
        tv.snapshot(guide, (1.0,))


def test_a_law_that_changes_out_of_its_own_sight_is_caught():
    class Shifted(dist.Normal):
        def sample(self, sample_shape=()):
            return super().sample(sample_shape) + len(runs)

        def log_prob(self, x):
            return super().log_prob(x - len(runs))

        has_rsample = False

    def guide(make):
        runs.append(None)
        pyro.sample("z", make())

    def through_a_view():
        loc[3:].fill_(len(runs))
        return dist.Normal(loc[1::2], 1.0)

    runs, loc = [], torch.zeros(4)
    for make in (lambda: Shifted(0.0, 1.0), through_a_view):
        with pytest.raises(tv.NotProductError, match="'z' changes from run to run"):
            tv.snapshot(guide, (make,))


def test_a_tensor_that_the_program_advances_is_read_as_the_next_call_finds_it():
    steps = torch.tensor(2.0)
    product = tv.snapshot(lambda: pyro.sample("z", dist.Normal(steps.add_(1), 1.0)))
    assert tv.tv_distance(product, {"z": dist.Normal(3.0, 1.0)}).high == 0
    assert steps == 2


@pytest.fixture(params=["pool", "queue"])
def elsewhere(request):
    """Has a thread that is already there call a function."""

    def serve():
        for work in iter(jobs.get, None):
            results.put(work())

    jobs, results = queue.SimpleQueue(), queue.SimpleQueue()
    with ThreadPoolExecutor(2) as pool:
        pool.submit(serve)
        if request.param == "pool":
            yield lambda work: pool.submit(work).result()
        else:
            yield lambda work: jobs.put(work) or results.get(timeout=10)
        jobs.put(None)


class Marked(torch.Tensor):
    pass


def test_a_thread_that_was_there_before(elsewhere):
    def program(work):
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        values.extend([a, copy.deepcopy(a.detach()).exp()])
        assert type(a + torch.ones(()).as_subclass(Marked)) is Marked
        (box := torch.zeros(2))[1:].add_(window(a))
        pyro.sample("b", dist.Normal(elsewhere(lambda: work(a, box)) * 1.0, 1.0))

    values, generator = [], torch.Generator()
    for work in (
        lambda a, box: window(a),
        lambda a, box: box[1],
        lambda a, box: torch.rand(()) < 1e-6,
        lambda a, box: torch.rand((), generator=generator) < 1e-6,
    ):
        with pytest.raises(tv.NotProductError, match="'b' may depend on"):
            tv.snapshot(program, (work,))
    assert tv.snapshot(program, (lambda a, box: RATES[0].exp(),)).sites == ("a", "b")
    assert {type(x) for x in values} == {torch.Tensor}


def test_a_task_in_a_pool_is_watched_below_python():
    def program():
        box.copy_(window(pyro.sample("a", dist.Normal(0.0, 1.0))))
        pyro.sample("b", dist.Normal(pool.submit(view.sum).result(), 1.0))

    view = (box := torch.zeros(2))[:1]
    with ThreadPoolExecutor(1) as pool, pytest.raises(tv.NotProductError, match="another thread"):
        tv.snapshot(program)


GENERATOR = np.random.default_rng(0)


class Slotted:
    __slots__ = ("generator",)
    shared = random.Random(0)

    def __init__(self):
        self.generator = np.random.RandomState(0)

    def draw(self):
        return self.generator.rand()

    def draw_shared(self):
        return self.helper()

    def helper(self):
        return self.shared.random()


def from_a_module():
    sys.modules["tvpyro_tests_noise"] = module = types.ModuleType("tvpyro_tests_noise")
    module.generator = np.random.default_rng(0)

    def draw():
        import tvpyro_tests_noise

        return tvpyro_tests_noise.generator.random()

    return draw


def endless():
    generator = random.Random(0)
    while True:
        yield generator.random()


def spare_normal(generator):
    generator.standard_normal()  # they come in pairs, and the second moves no bits
    return lambda: generator.standard_normal() + 9


PRIVATE = {
    "global": lambda: lambda: GENERATOR.random(),
    "method": lambda: np.random.default_rng(0).random,
    "slot": lambda: Slotted().draw,
    "class": lambda: Slotted().draw_shared,
    "default": lambda: lambda held={"a": [random.Random(0)]}: held["a"][0].random(),  # noqa: B006, B008
    "module": from_a_module,
    "array": lambda: lambda held=np.array([GENERATOR]): held[0].random(),  # noqa: B008
    "iterator": lambda: endless().__next__,
    "scipy": lambda: functools.partial(scipy.stats.uniform.rvs, random_state=GENERATOR),
    "cached": lambda: lambda get=functools.cache(np.random.default_rng): get(0).random(),  # noqa: B008
    "spawned": lambda: lambda: GENERATOR.spawn(1)[0].random(),
    "spare Normal": lambda: spare_normal(np.random.RandomState(0)),
    "global spare Normal": lambda: lambda: np.random.randn() + 9,
    "fresh numpy": lambda: lambda: np.random.default_rng().random(),
    "fresh legacy": lambda: lambda: np.random.RandomState().rand(),
    "fresh Python": lambda: lambda: random.Random().random(),
    "system": lambda: random.SystemRandom().random,
}


@pytest.mark.parametrize("name", PRIVATE)
def test_a_rare_draw_from_a_private_generator_is_caught(name):
    draw = PRIVATE[name]()

    def program():
        pyro.sample("b", dist.Bernoulli(0.2 + (draw() < 1e-9) / 2))

    with pytest.raises(tv.NotProductError, match="'b' may depend on draws from .* generator"):
        tv.snapshot(program)
    with pytest.raises(ValueError, match="no density"):
        tv.freeze(program)


@pytest.mark.parametrize(
    "constant",
    [
        lambda: np.random.default_rng(0).random(),
        lambda: np.random.RandomState(0).rand(),
        lambda: random.Random(0).random(),
        lambda: Slotted.shared.seed(0) or Slotted.shared.random(),
        lambda: np.random.seed(0) or np.random.rand(),
        lambda: GENERATOR and 0.5,
    ],
)
def test_a_generator_that_is_idle_or_seeded_in_each_run_is_no_noise(constant):
    read = tv.snapshot(lambda: pyro.sample("z", dist.Normal(constant(), 1.0)))
    assert read.marginals("z")["loc"].item() == pytest.approx(constant())


def test_a_value_may_feed_a_layer_that_no_site_reads():
    layer, generator = torch.nn.BatchNorm1d(1), torch.Generator()

    def model():
        z = pyro.sample("z", dist.Normal(torch.zeros(2, 1), 1.0).to_event(2))
        x = layer(z).relu_() + torch.rand((), generator=generator)
        pyro.sample("x", dist.Normal(x, 1.0).to_event(2), obs=z * 0)
        pyro.sample("w", dist.Normal(layer.weight[0], 1.0))

    assert tv.snapshot(model).sites == ("z", "w")


def test_sites_drawn_from_one_seed_are_not_independent():
    def program(*seeds):
        for name, seed in zip("ab", seeds, strict=True):
            with pyro.poutine.seed(rng_seed=seed):
                pyro.sample(name, dist.Normal(0.0, 1.0))

    with pytest.raises(tv.NotProductError, match="same seed"):
        tv.snapshot(program, (0, 0))
    assert tv.snapshot(program, (0, 1)).sites == ("a", "b")
