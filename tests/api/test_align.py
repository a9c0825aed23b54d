"""The dict form of `align=`, against fits that were renumbered by hand."""

import ast
import math
import re

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import transforms
from pyro.infer.autoguide import AutoMultivariateNormal
from truth import assert_holds, f64

import tvpyro as tv

SAME, CYCLE, BACK = [0, 1, 2], [2, 0, 1], (1, 2, 0)
RANDOM = torch.Generator().manual_seed(0)
X = 3 * torch.randn(3, 4, generator=RANDOM, dtype=torch.float64)
LOGITS = 3 * torch.randn(20, 3, generator=RANDOM, dtype=torch.float64)
COVARIANCE = X @ X.T / 1000
AXES = {"z": "labels", "mu": 0, "w": -1, "topics": 0}


def mixture(order, shift=0.0):
    return {
        "z": dist.Categorical(logits=LOGITS[:, order]),
        "mu": dist.Normal(X[order] + shift, 0.1),
        "w": dist.Dirichlet(f64([10, 40, 90])[order]),
        "topics": dist.Dirichlet(X[order].abs() * 20),
        "slopes": dist.Normal(f64([1, 2, 3]), 0.1),
    }


def test_one_permutation_moves_whole_components():
    p, q, truth = mixture(SAME), mixture(CYCLE, 1e-5), math.erf(1e-4 * (12 / 8) ** 0.5)
    assert tv.compare(p, q, align="z").distance.low > 0.99
    report = tv.compare(p, q, align=AXES, baseline=[mixture([1, 0, 2], 2e-5)])
    assert (report.permutation, report.aligned) == (BACK, tuple(AXES)) and "mu" not in report.moved
    assert_holds(report.distance, truth, 0.05)
    assert_holds(report.baseline["mu"], 2 * truth, 0.05)
    assert tv.assert_close(p, q, 1e-3, align=AXES).high >= truth
    with pytest.raises(AssertionError, match=r"(?s)exceeds.*\nmu "):
        tv.assert_close(p, q, 1e-5, align=AXES)
    result = tv.compare_all([p, q, mixture([1, 0, 2])], align=AXES)
    assert result.estimate[1].tolist() == pytest.approx([truth, 0, truth], 0.05)
    assert result[0, 1].permutation == BACK


def through(base, *steps):
    return dist.TransformedDistribution(base, list(steps))


SITES = {
    "inner axis": (1, lambda o: dist.Gamma(X.T[:, o].exp(), 2.0)),
    "counts": (0, lambda o: dist.Poisson(X[o].exp())),
    "tables": (0, lambda o: dist.Categorical(logits=X[o])),
    "masked": (0, lambda o: dist.Normal(X[o], 1.0).mask(torch.arange(4) > 0)),
    "log scale": (0, lambda o: dist.LogNormal(X[o], 0.1)),
    "interval": (
        0,
        lambda o: through(
            dist.Normal(X[o], 0.1), transforms.SigmoidTransform(), transforms.AffineTransform(1, 5)
        ),
    ),
    "rows of simplices": (
        0,
        lambda o: through(dist.Normal(X[o], 0.1).to_event(1), transforms.StickBreakingTransform()),
    ),
    "covariance": (0, lambda o: dist.MultivariateNormal(X[o, 0], COVARIANCE[o][:, o])),
    "low rank": (0, lambda o: dist.LowRankMultivariateNormal(X[o, 0], X[o] / 9, X[o, 1].exp())),
}


@pytest.mark.parametrize("name", SITES)
def test_each_family_alone_with_no_label_site(name):
    axis, make = SITES[name]
    report = tv.compare({"x": make(SAME)}, {"x": make(CYCLE)}, align={"x": axis})
    assert report.permutation == BACK and report.distance.high < 1e-9


@pytest.mark.parametrize("method", ["auto", "likelihood_ratio"])
def test_a_renumbered_cholesky_factor_is_still_a_root(method):
    p, q = (
        dist.MultivariateNormal(X[o, 0], scale_tril=torch.linalg.cholesky(COVARIANCE[o][:, o]) * k)
        for o, k in ((SAME, 1), (CYCLE, 1.5))
    )
    truth = tv.tv_distance(*(dist.Normal(torch.zeros(3), k) for k in (1, 1.5)), 1e-4).estimate
    report = tv.compare({"x": p}, {"x": q}, align={"x": 0}, method=method, seed=0)
    assert_holds(report.distance, truth, 0.05, 1e-4)


@pytest.mark.parametrize("axis", [1, -1])
def test_the_last_axis_of_a_one_hot_value_holds_its_classes(axis):
    p, q = ({"z": dist.OneHotCategorical(logits=LOGITS[:3, order])} for order in (SAME, CYCLE))
    report = tv.compare(p, q, align={"z": axis})
    assert report.permutation == BACK and report.distance.high < 1e-9


def test_a_law_without_a_closed_form():
    p, q = ({"x": dist.StudentT(1e7, X[o, 0] + k, 0.1)} for o, k in ((SAME, 0), (CYCLE, 0.1)))
    report = tv.compare(p, q, align={"x": 0}, seed=0)
    assert_holds(report.distance, math.erf((3 / 8) ** 0.5), 0.05, 1e-4)


def test_a_transform_that_tells_components_apart_is_not_moved_through():
    """Swapping the base would also give 0, since both means would then sit where p has them."""
    step = transforms.AffineTransform(f64(0.0), f64([1, 2]))
    p, q = (through(dist.Normal(f64(x), 1.0), step) for x in ([0, 20], [40, 0]))
    truth = tv.tv_distance(*(dist.Normal(f64([0, 40]), f64(x)) for x in ([1, 2], [2, 1])), 1e-4)
    report = tv.compare({"x": p}, {"x": q}, align={"x": 0}, seed=0)
    assert_holds(report.distance, truth.estimate, 0.05, 1e-4)


def test_an_autoguides_simplex_goes_to_the_likelihood_ratio():
    """With two classes, swapping them negates the logit."""
    step = transforms.StickBreakingTransform()
    p, q = ({"w": through(dist.Normal(f64([x]), 0.2).to_event(1), step)} for x in (2.0, -1.8))
    report = tv.compare(p, q, align={"w": 0}, seed=0)
    assert (report.permutation, report.distance.method) == ((1, 0), "likelihood_ratio")
    assert_holds(report.distance, math.erf(8**-0.5), 0.05)


def test_a_full_covariance_autoguide_keeps_its_correlations():
    def model():
        pyro.sample("mu", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.sample("s", dist.LogNormal(0.0, 1.0))

    def fit(order):
        pyro.clear_param_store()
        (guide := AutoMultivariateNormal(model))()
        root = torch.linalg.cholesky(COVARIANCE[order][:, order]).float()
        guide.loc.data, guide.scale = X[order, 0].float(), root.diagonal()
        guide.scale_tril = root / root.diagonal()[:, None]
        return tv.snapshot(guide)

    report = tv.compare(fit(SAME), fit([1, 0, 2]), align={"mu": 0})
    assert report.permutation == (1, 0) and report.distance.high < 1e-4


@pytest.mark.parametrize("dropped", [[], ["z"]])
def test_the_suggested_dict_does_what_it_says(dropped):
    p, q = (mixture(*x) for x in ((SAME,), (CYCLE, 1e-3)))
    p, q = ({name: x for name, x in side.items() if name not in dropped} for side in (p, q))
    said = " ".join(str(tv.compare(p, q)).split())
    align, bound = re.search(r"align=(\{.*?\}), .* at most ([\d.]+\d)", said).groups()
    assert ast.literal_eval(align).keys() == AXES.keys() - dropped
    assert tv.compare(p, q, align=ast.literal_eval(align)).distance.high <= float(bound) < 0.03


@pytest.mark.parametrize("shape", [(40,), (5, 30)])
def test_unrelated_weights_get_no_suggestion(shape):
    assert "align" not in str(tv.compare(*(dist.Normal(torch.randn(shape), 0.1) for _ in "pq")))


@pytest.mark.parametrize(
    ("align", "message"),
    [
        ({"mu": 2}, r"'mu' has shape \[3, 4\], so it has no axis 2"),
        ({"z": 1}, "no axis 1. For its classes, write 'labels'"),
        ({"z": "labels", "mu": 1}, r"3 in 'z' \(labels\); 4 in 'mu' \(axis 1 of \[3, 4\]\)"),
        ({"mu": "labels"}, r"no class labels.*align=\{'mu': 0\}"),
        ({"mu": "rows"}, "must be 'labels' or an axis"),
        ({"mu": True}, "must be 'labels' or an axis"),
        ({"nu": 0}, "no site 'nu'"),
        ({}, "No site is named"),
    ],
)
def test_bad_dicts(align, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tv.compare(mixture(SAME), mixture(CYCLE), align=align)


@pytest.mark.parametrize("align", [{"z": "labels"}, {"mu": 0}])
def test_unequal_component_counts(align):
    with pytest.raises(ValueError, match="3 components in p and 2 in q"):
        tv.compare(mixture(SAME), mixture([0, 1]), align=align)
