"""Every route by which one site can depend on another is refused, and products are not."""

import pickle
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import tvpyro as tv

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


def test_a_tail_that_the_tracker_cannot_see_is_caught():
    def program():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        with ThreadPoolExecutor(1) as pool:
            loc = pool.submit(lambda: (a - 5).relu()).result()
        pyro.sample("b", dist.Normal(loc, 1.0))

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


UNSEEN = {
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


def test_a_lone_site_takes_four_runs_which_still_find_private_noise():
    runs, generator = [], np.random.default_rng(0)

    def guide(noise):
        runs.append(noise)
        pyro.sample("z", dist.Normal(noise * generator.random(), 1.0))

    tv.snapshot(guide, (0.0,))
    assert len(runs) == 4
    with pytest.raises(tv.NotProductError, match="'z' changes from run to run"):
        tv.snapshot(guide, (1.0,))


def test_sites_drawn_from_one_seed_are_not_independent():
    def program(*seeds):
        for name, seed in zip("ab", seeds, strict=True):
            with pyro.poutine.seed(rng_seed=seed):
                pyro.sample(name, dist.Normal(0.0, 1.0))

    with pytest.raises(tv.NotProductError, match="same seed"):
        tv.snapshot(program, (0, 0))
    assert tv.snapshot(program, (0, 1)).sites == ("a", "b")
