"""Odd but fair input is read, and the advice in an error leads to the right number."""

import ast
import math
import re
from html import escape
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import AutoNormal

import tvpyro as tv


@pytest.mark.parametrize("name", [0, 7, ("z", 1), np.int64(3)])
def test_site_names_that_are_no_strings(name):
    def guide(x):
        pyro.sample(name, dist.Bernoulli(x))
        pyro.sample("other", dist.Bernoulli(0.5))

    tv.snapshot(guide, (0.5,)).save("fit.npz")
    p, q = tv.Product.load("fit.npz"), tv.snapshot(guide, (0.75,))
    report = tv.compare(p, q)
    assert report.by_site[name].estimate == 0.25 and p.sites == (name, "other")
    assert f"\n{name} " in str(report) and escape(str(name)) in report._repr_html_()
    assert q.marginals(name).tolist() == [0.25, 0.75] and q.select([name]).sites == (name,)


def test_deep_and_endless_lists():
    deep, loop = [0.5, 0.5], []
    for _ in range(2000):
        deep = [deep]
    loop.append(loop)
    for x in (deep, loop, {"a": deep}):
        with pytest.raises(ValueError, match="nested too deeply.*flat list"):
            tv.as_product(x)


@pytest.mark.parametrize("box", [np.array, lambda x: torch.from_numpy(np.array(x))])
def test_options_in_0d_tensors(box):
    p, q = dist.Bernoulli(0.5).expand([3]), dist.Bernoulli(0.75).expand([3])
    options = {"method": "filtered", "backend": "torch"}
    boxed = tv.tv_distance(p, q, box(0.2), box(0.1), seed=box(3), **options)
    assert boxed == tv.tv_distance(p, q, 0.2, 0.1, seed=3, **options)
    assert tv.sample_count(box(0.05), box(0.01)) == 3349
    assert tv.assert_close(p, q, box(0.5)) == tv.assert_close(p, q, box(1))
    for bad in (box(True), box([0.5, 0.5])):
        with pytest.raises(TypeError, match="max_tv must be a number"):
            tv.assert_close(p, q, bad)


@pytest.mark.parametrize(
    ("advice", "form"),
    [("x / x.sum(-1, keepdims=True)", torch.clone), ("torch.softmax(x, -1)", torch.log)],
)
def test_rows_that_do_not_sum_to_one(advice, form):
    tables = form(torch.tensor([[30.0, 70.0]])), form(torch.tensor([[40.0, 60.0]]))
    with pytest.raises(ValueError, match=re.escape(advice)):
        tv.tv_distance(*tables)
    mended = (eval(advice, {"x": x, "torch": torch}) for x in tables)
    assert tv.tv_distance(*mended).estimate == pytest.approx(0.1, rel=1e-5)


def test_a_site_that_cannot_be_compared_is_left_out():
    p = {"odd": dist.Normal(0.0, 1.0), "coin": dist.Bernoulli(0.5)}
    q = {"odd": dist.Poisson(1.0), "coin": dist.Bernoulli(0.75)}
    with pytest.raises((ValueError, TypeError), match=re.escape("as_product(x).select([...])")):
        tv.tv_distance(p, q)
    assert tv.tv_distance(*(tv.as_product(x).select(["coin"]) for x in (p, q))).estimate == 0.25


def test_a_program_too_large_is_read_in_part():
    def guide():
        pyro.sample("wide", dist.LowRankMultivariateNormal(ones, ones[:, None], ones))
        pyro.sample("coin", dist.Bernoulli(0.5))

    ones = torch.ones(2001)
    with pytest.raises(ValueError, match=re.escape("snapshot(guide, sites=[...])")):
        tv.tv_distance(guide, guide)
    assert tv.tv_distance(tv.snapshot(guide, sites=["coin"]), dist.Bernoulli(0.75)).estimate == 0.25


def test_marginals_of_dependent_coordinates():
    beta = tv.as_product(dist.Dirichlet(torch.tensor([1.0, 2.0, 4.0]))).marginals("")
    assert beta["concentration1"].tolist() == [1, 2, 4]
    assert beta["concentration0"].tolist() == [6, 5, 3]


def test_no_message_points_to_a_file_that_is_not_installed():
    for path in Path(tv.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call):
                assert not re.search(r"\.md\b", ast.unparse(node)), path


def t(x):
    return torch.tensor(x, dtype=torch.float64)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_a_covariance_beyond_float64_is_not_called_singular(unit):
    def pair(unit):
        roots = (torch.diag(t([1.0, k])) * unit for k in (1, 2))
        return (dist.MultivariateNormal(t([0.0, 0.0]), scale_tril=x) for x in roots)

    with pytest.raises(tv.LimitError, match="nearer to 1"):
        tv.tv_distance(*pair(unit))
    assert (found := tv.tv_distance(*pair(1.0))).low < 0.32267457 < found.high


def test_a_law_at_the_end_of_float64_takes_other_units():
    def pair(unit):
        return (dist.Laplace(t(1e5 * unit), k * unit) for k in (1, 2))

    with pytest.raises(ValueError, match="use other units"):
        tv.tv_distance(*pair(1e300), seed=0)
    assert (found := tv.tv_distance(*pair(1.0), seed=0)).low < 0.25 < found.high


def test_laws_that_a_sigmoid_saturates_are_compared_before_it():
    weights = dist.Categorical(torch.ones(2))
    pair = [dist.MixtureSameFamily(weights, dist.Normal(t([0, x]), 1.0)) for x in (50, 52)]
    squashed = (dist.TransformedDistribution(x, dist.transforms.SigmoidTransform()) for x in pair)
    with pytest.raises(ValueError, match="compare the laws before it"):
        tv.tv_distance(*squashed, seed=0)
    assert (found := tv.tv_distance(*pair, seed=0)).low < math.erf(0.5**0.5) / 2 < found.high


def test_a_conditioned_autoguide_is_told_of_given():
    def model():
        pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("b", dist.Normal(0.0, 1.0))

    guide, values = AutoNormal(model, init_scale=1.0), {"a": torch.tensor(0.5)}
    guide()
    with pytest.raises(tv.NotProductError, match="'a' is set by a handler.*given="):
        tv.snapshot(pyro.condition(guide, values))
    found = tv.tv_distance(tv.snapshot(guide, given=values), {"b": dist.Normal(2.0, 1.0)})
    assert found.estimate == pytest.approx(math.erf(0.5**0.5), rel=1e-5)


def test_a_summed_factor_goes_into_the_plate():
    def model(is_summed):
        with pyro.plate("rows", 3):
            z = pyro.sample("z", dist.Bernoulli(0.5))
            if not is_summed:
                pyro.factor("bonus", z * weights)
        if is_summed:
            pyro.factor("bonus", (z * weights).sum())

    weights = t([0.5, 1.0, 2.0])
    with pytest.raises(tv.NotProductError, match="in their plate and drop the sum"):
        tv.exact_posterior(model, (True,))
    assert torch.allclose(
        tv.exact_posterior(model, (False,)).marginals("z")[:, 1], weights.sigmoid()
    )


def test_a_coupled_posterior_is_left_to_tv_to_posterior():
    def guide():
        return pyro.sample("z", dist.Bernoulli(0.5).expand([2]).to_event(1))

    def model():
        pyro.factor("agreement", math.log(3) * (guide().sum(-1) != 1))

    with pytest.raises(tv.NotProductError, match="tv_to_posterior"):
        tv.exact_posterior(model)
    found = tv.tv_to_posterior(model, guide, seed=0)
    assert found.estimate == pytest.approx(0.25, rel=0.02)


class Shear(dist.TransformModule):
    domain = codomain = dist.constraints.real_vector
    bijective = True

    def __init__(self, shift, wrap):
        super().__init__()
        self.net = wrap(torch.nn.Linear(2, 2))
        self.net.weight.data.zero_()
        self.net.bias.data = torch.tensor([shift, 0.0])

    def _call(self, x):
        return x + self.net(x)

    def _inverse(self, y):
        return y - self.net(y)

    def log_abs_det_jacobian(self, x, y):
        return x.new_zeros(x.shape[:-1])


@pytest.mark.filterwarnings("ignore:.*torch.jit:DeprecationWarning")
def test_a_scripted_flow_is_unscripted_or_widened():
    def found(wrap, dtype=torch.float32):
        base = dist.Normal(torch.zeros(2, dtype=dtype), 1.0).to_event(1)
        flows = (dist.TransformedDistribution(base, Shear(x, wrap).to(dtype)) for x in (0.0, 1.0))
        return tv.tv_distance(*flows, seed=0)

    with pytest.raises(ValueError, match=r"before torch.jit, or convert it all with .double"):
        found(torch.jit.script)
    for result in found(lambda x: x), found(torch.jit.script, torch.float64):
        assert result.low < math.erf(0.125**0.5) < result.high


def test_a_transform_that_needs_a_batch_is_compared_by_draws():
    class Batched(Shear):
        def _call(self, x):
            return x + torch.mm(torch.ones_like(x[..., :1]), self.net.bias[None])

    base = dist.Normal(torch.zeros(2), 1.0).to_event(1)
    found = tv.tv_distance(
        dist.TransformedDistribution(base, Batched(1.0, lambda x: x)), base, seed=0
    )
    assert found.low < math.erf(0.125**0.5) < found.high


def test_several_names_keep_a_message_grammatical():
    def guide():
        for name in "ab":
            pyro.sample(name, dist.Bernoulli(0.5))

    with pytest.raises(ValueError, match=re.escape("'a' (like 'b') is in both")):
        tv.snapshot(guide, sites=["a", "b"], given={"a": t(1.0), "b": t(1.0)})


def test_a_lone_factor_against_named_sites():
    named, coin = {"a": dist.Bernoulli(0.5), "b": dist.Bernoulli(0.5)}, dist.Bernoulli(0.75)
    with pytest.raises(ValueError, match="lone factor, and the other has 'a', 'b'. Pass a dict"):
        tv.tv_distance(coin, named)
    assert tv.tv_distance(named | {"a": coin}, named).estimate == 0.25
    assert tv.tv_distance(coin, tv.as_product(named).select(["a"])).estimate == 0.25
