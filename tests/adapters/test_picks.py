"""Draws outside torch may pick a minibatch or an initial value, and nothing else."""

import itertools
import random
import sys

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import tvpyro as tv

LOC = torch.arange(20.0)
GENERATORS = {
    "numpy": lambda: lambda held=np.random.default_rng(0): held,  # noqa: B008
    "legacy": lambda: lambda held=np.random.RandomState(0): held,  # noqa: B008
    "Python": lambda: lambda held=random.Random(0): held,  # noqa: B008
    "global": lambda: lambda: np.random,
    "fresh": lambda: np.random.default_rng,
}


def some_rows(generator):
    return torch.tensor([int(20 * generator.random()) for _ in range(4)])


def picking(get, noise=lambda generator: 0, rows=some_rows, is_dependent=False):
    def guide():
        generator = get()
        indices = rows(generator)
        shift = noise(generator)
        scale = pyro.param("scale", torch.tensor(generator.random()))
        if is_dependent:
            shift = shift + pyro.sample("parent", dist.Normal(0.0, 1.0))
        with pyro.plate("data", 20, subsample=indices) as indices:
            pyro.sample("z", dist.Normal(LOC[indices] + shift, scale))

    pyro.param("scale", torch.tensor(2.0))
    return guide


def rare(generator):
    return float(generator.random() < 1e-9)


@pytest.mark.parametrize("kind", GENERATORS)
def test_picks_are_read_and_rare_noise_beside_them_is_refused(kind):
    get, tracing = GENERATORS[kind](), sys.gettrace()
    assert tv.tv_distance(picking(get), {"z": dist.Normal(LOC, 2.0)}).high == 0
    with pytest.raises(tv.NotProductError, match="may depend on draws from"):
        tv.snapshot(picking(get, rare))
    assert sys.gettrace() is tracing


@pytest.mark.parametrize(
    "rows",
    [
        lambda generator: torch.tensor([3, 4]),
        lambda generator: torch.randperm(20)[:4],
        lambda generator, count=itertools.count(): torch.tensor([0, next(count) % 20]),  # noqa: B008
    ],
)
def test_a_minibatch_that_the_generator_did_not_pick_excuses_no_draw(rows):
    get = GENERATORS["numpy"]()
    assert tv.snapshot(picking(get, rows=rows)).sites == ("z",)
    with pytest.raises(tv.NotProductError, match="may depend on draws from"):
        tv.snapshot(picking(get, rare, rows))


def test_a_frozen_program_may_pick_too():
    get = GENERATORS["numpy"]()
    assert tv.freeze(picking(get, is_dependent=True)).sites == ("parent", "z")
    with pytest.raises(ValueError, match="no density"):
        tv.freeze(picking(get, rare, is_dependent=True))


def test_a_subsampled_plate_hides_no_noise_from_a_posterior():
    def model(noise):
        z = pyro.sample("z", dist.Bernoulli(0.5)) + noise(generator)
        with pyro.plate("data", 20, subsample=some_rows(generator)) as rows:
            pyro.sample("x", dist.Normal(z, 1.0), obs=torch.full((20,), 0.5)[rows])

    generator = np.random.default_rng(0)
    assert tv.exact_posterior(model, (lambda _: 0,)).marginals("z").tolist() == [0.5, 0.5]
    with pytest.raises(tv.NotProductError, match="log-probability is random"):
        tv.exact_posterior(model, (rare,))


def test_a_sobol_engine_is_noise_and_is_put_back():
    engine, twin = (torch.quasirandom.SobolEngine(1, scramble=True, seed=1) for _ in "ab")
    with pytest.raises(tv.NotProductError, match="may depend on draws from"):
        tv.snapshot(lambda: pyro.sample("z", dist.Normal(1.0 * (engine.draw(1) < 1e-9), 1.0)))
    assert torch.equal(engine.draw(3), twin.draw(3))


def test_a_data_loader_is_noise_only_if_it_shuffles():
    def guide(shuffle):
        loader = torch.utils.data.DataLoader(LOC, 5, shuffle)
        pyro.sample("z", dist.Normal(torch.cat([*loader]), 1.0).to_event(1))

    assert torch.equal(tv.snapshot(guide, (False,)).marginals("z")["loc"].float(), LOC)
    with pytest.raises(tv.NotProductError, match="DataLoader that shuffles"):
        tv.snapshot(guide, (True,))


def stratified(generator):
    size = 2 + int(2 * generator.random())
    low = [int(10 * generator.random()) for _ in range(size)]
    high = [10 + int(10 * generator.random()) for _ in range(size)]
    return torch.tensor(low + high)


@pytest.mark.parametrize("kind", ["numpy", "Python", "global"])
def test_several_lines_may_pick_one_minibatch(kind):
    get = GENERATORS[kind]()
    assert tv.tv_distance(picking(get, rows=stratified), {"z": dist.Normal(LOC, 2.0)}).high == 0
    with pytest.raises(tv.NotProductError, match="may depend on draws from"):
        tv.snapshot(picking(get, rare, stratified))


def test_a_line_that_starts_two_parameters_excuses_no_other():
    def guide(noise):
        shift = noise(generator)
        x = torch.tensor(generator.random(5))
        loc = pyro.get_param_store().setdefault("loc", x.mean())
        pyro.sample("z", dist.Normal(loc + shift, pyro.param("scale", x.std())))

    generator = np.random.default_rng(0)
    guide(rare)
    assert tv.snapshot(guide, (lambda _: 0,)).marginals("z")["loc"] == pyro.param("loc")
    with pytest.raises(tv.NotProductError, match="may depend on draws from"):
        tv.snapshot(guide, (rare,))
