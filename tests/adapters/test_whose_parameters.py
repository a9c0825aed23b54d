"""Warnings for the ways to compare a fit with itself, and silence for the right ways."""

import copy

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDiagonalNormal, AutoNormal
from torch import nn

import tvpyro as tv

STORE = pyro.get_param_store()


def model(y=0.0):
    z = pyro.sample("z", dist.Normal(0.0, 10.0))
    pyro.sample("y", dist.Normal(z, 0.1), obs=torch.tensor(y))


def function_guide(model):
    return lambda y=0.0: pyro.sample("z", dist.Normal(pyro.param("loc", torch.tensor(0.0)), 0.1))


def fit(guide, y):
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.2}), Trace_ELBO())
    for _ in range(5):
        svi.step(y)
    return guide


@pytest.mark.parametrize("make", [function_guide, AutoNormal, AutoDiagonalNormal])
def test_two_fits_in_one_store_warn_and_the_advice_works(make):
    old, new = fit(make(model), -9.0), fit(make(model), 9.0)
    with pytest.warns(UserWarning, match="both read the parameters '.*loc.*snapshot"):
        assert tv.tv_distance(old, new).high == 0
    snapshots = []
    for y in (-9.0, 9.0):
        pyro.clear_param_store()
        snapshots.append(tv.snapshot(fit(make(model), y)))
    assert tv.tv_distance(*snapshots).low > 0.9


@pytest.mark.parametrize(
    "call", [tv.compare, tv.log_overlap, lambda p, q: tv.assert_close(p, q, 0.1)]
)
def test_every_comparison_warns_once(call):
    guide = fit(function_guide(model), 1.0)
    with pytest.warns(UserWarning, match="both read the parameters 'loc'") as caught:
        call(guide, guide)
    assert len(caught) == 1


def test_so_it_does_once_all_the_parameters_are_frozen():
    old, new = fit(function_guide(model), -9.0), fit(function_guide(model), 9.0)
    STORE["loc"].requires_grad_(False)
    with pytest.warns(UserWarning, match="both read the parameters 'loc'"):
        tv.tv_distance(old, new)


def test_snapshots_stay_silent():
    guide = fit(function_guide(model), 1.0)
    assert tv.tv_distance(tv.snapshot(guide), tv.snapshot(guide)).high == 0
    assert tv.tv_distance(tv.snapshot(guide), guide).high == 0


def test_parameters_that_are_only_registered_or_frozen_are_not_shared():
    parts = nn.ModuleList(nn.Linear(1, 1) for _ in range(3)).eval()
    parts[2].requires_grad_(False)

    def program(part):
        pyro.module("parts", parts)
        pyro.sample("z", dist.Normal(part(parts[2](torch.ones(1)))[0], 1.0))

    program(parts[0])
    assert tv.tv_distance(lambda: program(parts[0]), lambda: program(parts[1])).low > 0


@pytest.mark.parametrize("saved_since", [False, True])
def test_two_autoguides_with_a_cleared_store_between_stay_silent(saved_since):
    old = fit(AutoNormal(model), -9.0)
    pyro.clear_param_store()
    new = fit(AutoNormal(model), 9.0)
    if saved_since:
        STORE.save("new.params")
    assert tv.tv_distance(old, new).low > 0.9


@pytest.mark.parametrize("way", ["scope", "load", "set_state"])
def test_a_fit_brought_back_into_the_store_warns_and_the_advice_works(way):
    with STORE.scope() as scope:
        first = tv.snapshot(old := fit(AutoNormal(model), -9.0))
    guide = fit(AutoNormal(model), 9.0)
    if way != "scope":
        STORE.set_state(copy.deepcopy(scope) if way == "load" else scope)
    with STORE.scope(scope) if way == "scope" else torch.enable_grad():
        with pytest.warns(UserWarning, match=r"other values.*params=pyro.get_param_store\(\)"):
            tv.snapshot(guide)
        assert tv.tv_distance(first, tv.snapshot(guide, params=STORE)).high == 0
        assert tv.tv_distance(first, old).high == 0


@pytest.mark.parametrize("read", [tv.snapshot, tv.freeze])
def test_a_program_that_opens_a_scope_leaves_its_state_and_takes_no_params(read):
    guide, states = function_guide(model), []
    for loc in 0.0, 0.2:
        with STORE.scope() as state:
            pyro.param("loc", torch.tensor(loc))
        states.append(state)

    def scoped():
        with STORE.scope(states[0]):
            guide(), pyro.param("new", torch.zeros(()))

    with pytest.raises(ValueError, match="opens a scope.*the guide that runs inside"):
        read(scoped, params=states[1])
    found = tv.tv_distance(read(scoped), read(guide, params=states[1]))
    assert found.estimate == pytest.approx(0.6826895) and states[0]["params"] == {"loc": 0.0}
    with pytest.warns(UserWarning, match="both read the parameters 'loc'"):
        tv.tv_distance(scoped, scoped)


def test_a_detached_state_still_follows_training():
    guide, state = fit(function_guide(model), 1.0), STORE.get_state()
    state["params"] = {name: x.detach() for name, x in state["params"].items()}
    with pytest.warns(UserWarning, match="shares its tensors"):
        tv.snapshot(guide, params=state)
