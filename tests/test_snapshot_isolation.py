"""Reading a program changes nothing."""

import random
from contextlib import suppress

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO, autoguide
from pyro.nn import PyroModule

import tvpyro as tv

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
