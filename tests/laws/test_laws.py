"""Frozen copies of distributions: what they keep, how they score, and what a file may build."""

import json
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pyro.distributions.transforms as T
import pytest
import torch
from pyro.nn import PyroModule, PyroParam
from scipy import stats
from torch import tensor as t

import tvpyro as tv
from tvpyro.adapters import scipy_plans
from tvpyro.adapters.copying import plan_of
from tvpyro.core.joint import seeded
from tvpyro.laws import encoding, plans
from tvpyro.laws.law import Law
from tvpyro.laws.rows import Rows

PLANE = dist.Normal(torch.zeros(2), 1.0).to_event(1)


def law(d):
    return Law(plan_of(d), "it")


def score(d, x):
    found = (d if isinstance(d, Law) else law(d)).score(t(x, dtype=torch.float64))
    return found.low, found.high


@pytest.mark.parametrize(
    ("d", "outside"),
    [
        (dist.Exponential(1.0), -1.0),
        (dist.Pareto(2.0, 1.0), 1.0),
        (dist.Categorical(torch.ones(3)), 3.0),
        (dist.Categorical(torch.ones(3)), 0.5),
        (dist.Multinomial(3, torch.ones(2)), [1.0, 1.0]),
        (dist.DirichletMultinomial(torch.ones(2), 3), [1.0, 1.0]),
        (dist.VonMises(0.0, 1.0), 4.0),
        (dist.FoldedDistribution(dist.Pareto(2.0, 1.0)), 1.0),
        (dist.TransformedDistribution(dist.Gamma(1.0, 1.0), T.AffineTransform(1.0, -2.0)), 2.0),
        (dist.TransformedDistribution(dist.Normal(0.0, 30.0), T.SigmoidTransform()), 1.5),
        (dist.TransformedDistribution(dist.Normal(0.0, 30.0), T.SigmoidTransform()), -1e-9),
        (dist.MixtureSameFamily(dist.Categorical(t([0.5, 0.5])), dist.Pareto(t([2, 3.0]), 1)), 1.0),
        (dist.ZeroInflatedPoisson(t(1.0), gate=t(0.5)), 0.5),
    ],
)
def test_outside_the_support_is_minus_infinity(d, outside):
    assert score(d, [outside])[1].item() == -math.inf


def test_float32_parameters_are_scored_in_float64():
    low, high = score(dist.Binomial(10**5, t(0.25)), [25_100.0])
    assert low <= stats.binom(10**5, 0.25).logpmf(25_100) <= high < low + 1e-7


def test_the_bounds_cover_log_gammas_that_cancel():
    low, high = score(dist.StudentT(t(1e13, dtype=torch.float64)), [1.0])
    assert low <= stats.norm.logpdf(1.0) <= high


def test_a_count_has_no_jacobian():
    d = dist.TransformedDistribution(dist.Poisson(3.0), T.AffineTransform(0.1, 0.3))
    assert score(d, [0.1 + 0.3 * 7])[0].item() == pytest.approx(stats.poisson(3).logpmf(7))


def test_lkj_draws_have_the_known_marginals():
    """Every correlation of LKJ(4, 1) has variance 1/5. torch's own sampler misses that."""
    with seeded(0):
        draws = law(dist.LKJ(4, 1.0)).draw(20_000)
    rows, columns = torch.tril_indices(4, 4, -1)
    assert (draws[:, rows, columns].var(0) - 0.2).abs().max() < 0.008


def test_small_shapes_leave_no_atom_inside_the_support():
    with seeded(0):
        beta, gamma = (law(d).draw(4000) for d in (dist.Beta(1e-3, 3e-3), dist.Gamma(2e-3, 1e-20)))
    for x, truth in (beta, stats.beta(1e-3, 3e-3)), (gamma, stats.gamma(2e-3, scale=1e20)):
        for point in 1e-295, 1e-100, 0.4, 0.6:
            assert (x < point).double().mean() == pytest.approx(truth.cdf(point), abs=0.025)


def test_a_flow_is_copied_whole_and_left_alone():
    flow = T.affine_autoregressive(2)
    d = dist.TransformedDistribution(PLANE, [flow.inv, T.spline(2)])
    expected, frozen = d.log_prob(t([[0.3, 0.4]])).item(), law(d)
    for parameter in flow.parameters():
        assert parameter.dtype == torch.float32
        parameter.data += 1
    assert score(frozen, [[0.3, 0.4]])[0].item() == pytest.approx(expected, abs=1e-4)


def test_a_flows_weights_do_not_shrink_its_batches():
    flow = T.affine_autoregressive(2, hidden_dims=[40, 40])
    assert law(dist.TransformedDistribution(PLANE, [flow])).cells == 40


def test_a_copied_pyro_module_never_turns_to_the_param_store():
    class Shift(PyroModule):
        def __init__(self):
            super().__init__()
            self.by = PyroParam(t(2.0), dist.constraints.positive)

        def forward(self, x):
            return x.new_zeros(len(x), 1) + self.by, x.new_zeros(len(x), 1)

    frozen = law(dist.TransformedDistribution(PLANE, [T.AffineCoupling(1, Shift())]))
    assert score(frozen, [[0.0, 2.0]])[0].item() == pytest.approx(-math.log(2 * math.pi))
    assert not list(pyro.get_param_store())


def test_rows_are_independent_copies_of_the_chosen_entries():
    locs = 100.0 * torch.arange(6)
    for wanted in [4, 1, 4], [5, 0, 1, 2, 2, 3]:
        rows = Rows(law(dist.Laplace(locs.reshape(2, 3), 1.0)), t(wanted))
        with seeded(0):
            x = rows.draw(2000)
        assert torch.allclose(torch.corrcoef(x.T), torch.eye(len(wanted)).double(), atol=0.1)
        assert (x.mean(0) - locs[wanted]).abs().max() < 0.2
        assert torch.allclose(rows.score(x).low, -(x - locs[wanted]).abs() - math.log(2))


def test_a_plan_survives_json():
    for plan in (
        plan_of(dist.TransformedDistribution(PLANE, [T.spline(2), T.permute(2).inv])),
        scipy_plans.univariate(stats.truncnorm(0, np.inf, loc=[1, 2])),
    ):
        tensors = []
        text = json.dumps(encoding.encode(plan, tensors.append), allow_nan=False)
        again = encoding.decode(json.loads(text), lambda shape, tensors=tensors: tensors.pop(0))
        assert Law(again, "it").acts_like(Law(plan, "it"))


@pytest.mark.parametrize(
    "data",
    [
        {"call": "builtins.print", "args": [], "kwargs": {}},
        {"call": "torch.load", "args": [], "kwargs": {}},
        {"state": "torch.DataParallel", "label": 0, "attributes": {}},
        {"call": "torch.Linear", "args": [1, 1], "kwargs": {}},
        {"state": "torch.Linear", "label": 0, "attributes": {"forward": 1}},
        {"call": "method", "args": ["text", "format"], "kwargs": {}},
        {"state": "torch.Normal", "label": 0, "attributes": {"log_prob": 1}},
        {"call": "scipy univariate", "args": ["describe", [], 0, 1], "kwargs": {}},
        {"pickle": ""},
    ],
)
def test_a_file_can_name_nothing_but_distributions(data):
    with pytest.raises((KeyError, ValueError, TypeError)):
        plans.build(encoding.decode(data, None))


def test_a_file_cannot_name_the_class_that_compiles_its_sampler():
    with pytest.raises(KeyError):
        encoding.decode({"call": "pyro.SpanningTree", "args": [], "kwargs": {}}, None)


def test_a_law_past_the_limit_is_refused_before_it_is_drawn(monkeypatch):
    monkeypatch.setattr(dist.Multinomial, "sample", lambda *args: pytest.fail("drawn"))
    with pytest.raises(ValueError, match="exceed the limit"):
        tv.as_product(dist.Multinomial(10**10, torch.ones(2)))
