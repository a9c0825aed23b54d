"""Any two laws with a density, through the public calls."""

import copy
import math
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas
import pyro
import pyro.distributions as dist
import pyro.distributions.transforms as T
import pytest
import saved_inputs
import torch
import zoo
from pyro.infer.autoguide import AutoMultivariateNormal, AutoNormal
from scipy import integrate, special, stats
from torch import tensor as t

import tvpyro as tv
from tvpyro.laws import stable
from tvpyro.laws.samplers import global_states
from tvpyro.products.joints import as_law
from tvpyro.products.product import sites_of

LR = {"method": "likelihood_ratio", "seed": 0}
PLANE = dist.Normal(torch.zeros(2), 1.0).to_event(1)
SAVED = Path(__file__).parents[1] / "saved"
Transformed = dist.TransformedDistribution


def holds(result, truth, slack=0.0):
    assert result.low - slack <= truth <= result.high + slack, (result, truth)


def by_quadrature(p, q, low=-30, high=30):
    points = np.linspace(low, high, 200_001)
    return integrate.trapezoid(abs(p.pdf(points) - q.pdf(points)), points) / 2


def mixture(weight):
    return dist.MixtureSameFamily(
        dist.Categorical(t([weight, 1 - weight])), dist.Normal(t([0.0, 2.0]), 1.0)
    )


@pytest.mark.parametrize(
    ("p", "q", "truth"),
    [
        (dist.Normal(0.0, 1.0), dist.Laplace(0.0, 1.0), 0.11747368),
        (dist.StudentT(4.0, 0.0), dist.StudentT(4.0, 0.5), 0.18509799),
        (mixture(0.5), mixture(0.25), 0.17067237),
        (dist.Gamma(2.0, 1.0), dist.LogNormal(1.0, 0.25), 0.52974749),
        (stats.norm(), stats.laplace(), 0.11747368),
        (stats.truncnorm(0, np.inf), dist.Normal(0.0, 1.0), 0.5),
        (stats.expon(0.5), stats.expon(), -math.expm1(-0.5)),
        (stats.randint(0, 4), dist.Bernoulli(0.5), 0.5),
        (stats.rv_histogram(([1, 3], [0, 1, 2]))(), dist.Uniform(0.0, 2.0), 0.25),
        (dist.HalfNormal(1.0), dist.Normal(0.0, 1.0), 0.5),
        (Transformed(dist.Bernoulli(0.5), T.AffineTransform(1, 1)), dist.Bernoulli(0.5), 0.5),
        (
            *(dist.ZeroInflatedDistribution(dist.Normal(0.0, 1.0), gate=t(g)) for g in (0.2, 0.5)),
            0.3,
        ),
    ],
)
def test_right_answers_in_both_orders(p, q, truth):
    for a, b in (p, q), (q, p):
        result = tv.tv_distance(a, b, seed=0)
        holds(result, truth)
        assert (result.method, result.eps) == ("likelihood_ratio", 0.05)
    assert tv.compare(p, q, 0.3, seed=0).marginal_tv[""].item() == pytest.approx(truth, abs=3e-4)


@pytest.mark.parametrize("cls", zoo.EXPORTED, ids=lambda cls: cls.__module__[:4] + cls.__name__)
def test_every_exported_class_is_right_or_refused_for_a_reason(cls):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        p, q = zoo.members(cls)
    if cls.__name__ in zoo.REFUSED:
        with pytest.raises(ValueError, match=zoo.REFUSED[cls.__name__][1]):
            tv.tv_distance(p, q, **LR)
        return
    tv.as_product(p).save("p.npz")
    eps = 0.5 if "Stable" in cls.__name__ else 0.15
    holds(tv.tv_distance(tv.Product.load("p.npz"), q, eps, **LR), zoo.truth(cls.__name__, p, q))


@pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="needs scipy 1.15")
def test_new_style_scipy():
    normal = stats.Normal(mu=1.0, sigma=2.0)
    assert tv.tv_distance(normal, dist.Normal(1.0, 2.0)).high == 0
    both = stats.Mixture([stats.Normal(), stats.Normal(mu=2, sigma=1)], weights=[0.5, 0.5])
    for p, q, truth in [
        (both, mixture(0.25), 0.17067237),
        (2 * stats.truncate(stats.Normal(), 0, np.inf) + 1, dist.Normal(1.0, 2.0), 0.5),
    ]:
        tv.as_product(p).save("p.npz")
        holds(tv.tv_distance(tv.Product.load("p.npz"), q, seed=0), truth)


@pytest.mark.parametrize(
    ("p", "q"),
    [
        (dist.Uniform(0.0, 1.0), dist.Beta(1.0, 1.0)),
        (stats.multivariate_t([0, 0], df=4), dist.MultivariateStudentT(4, t([0.0, 0]), zoo.EYE)),
        (stats.multinomial(4, [0.5, 0.5]), dist.Multinomial(4, t([0.5, 0.5]))),
        (stats.laplace(0.1), dist.Laplace(0.1, 1.0)),  # apart by the rounding of float32
        (stats.vonmises(1.0, loc=3.0), dist.VonMises(3.0, 1.0)),
    ],
)
def test_one_law_in_two_forms_starts_at_zero(p, q):
    result = tv.tv_distance(p, q, seed=0, max_samples=5000)
    assert result.low == result.estimate == 0 and result.high < 0.002
    assert "agree on every draw" in repr(result)


def test_equal_sites_cancel_and_the_others_are_drawn():
    shared = {"a": dist.Cauchy(torch.zeros(10**5), 1.0), "z": dist.Bernoulli(t([0.5] * 10**5))}
    assert tv.tv_distance(shared, shared).high == 0
    coins = [shared | {"b": dist.Bernoulli(x)} for x in (0.5, 0.75)]
    assert tv.tv_distance(*coins).method == "exact"
    p, q = coins[0] | {"u": dist.Uniform(0.0, 1.0)}, coins[1] | {"u": dist.Uniform(0.0, 2.0)}
    holds(tv.tv_distance(p, q, seed=0), 0.5)  # the overlap is 0.375 + 0.125


def test_one_hot_values_are_vectors():
    p = dist.OneHotCategorical(t([0.5, 0.5]))
    holds(tv.tv_distance(p, dist.DirichletMultinomial(t([1.0, 3.0]), 1), seed=0), 0.25)
    holds(tv.tv_distance(p, dist.Bernoulli(0.75), **LR), 0.25)
    holds(tv.tv_distance(Transformed(p, T.AffineTransform(t([1.0, -1.0]), 1.0)), p, seed=0), 0.5)


def test_empty_sites_are_at_distance_zero():
    report = tv.compare(dist.Laplace(torch.zeros(0), 1.0), dist.Normal(torch.zeros(0), 1.0))
    assert report.distance.high == 0 and report.marginal_tv[""].shape == (0,)


def test_masked_rows_are_left_out():
    mask = t([True, False])
    p = dist.Normal(t([0.0, math.nan]), 1.0, validate_args=False).mask(mask)
    holds(tv.tv_distance(p, dist.Laplace(t([0.0, 9.0]), 1.0).mask(mask), seed=0), 0.11747368)


def test_clamped_draws_widen_the_interval_and_no_more():
    vague = dist.Gamma(0.001, 0.001)
    assert tv.tv_distance(vague, dist.LogNormal(0.0, 0.3), seed=0).eps == 0.05
    assert tv.tv_distance(dist.InverseGamma(0.001, 0.001), dist.Gamma(9.0, 9.0), seed=0).eps == 0.05
    result = tv.tv_distance(vague, dist.Gamma(0.002, 0.001), **LR)
    holds(result, tv.tv_distance(vague, dist.Gamma(0.002, 0.001)).estimate)
    assert "floating point" in repr(result)


def test_a_budget_that_runs_out_warns_and_its_advice_works():
    p, q = dist.Laplace(0.0, 1.0), dist.Laplace(0.02, 1.0)
    with pytest.warns(UserWarning, match="max_samples=") as caught:
        result = tv.tv_distance(p, q, seed=0, max_samples=500)
    holds(result, -math.expm1(-0.01))
    assert result.num_samples == 500 and result.eps > 0.05 and caught[0].filename == __file__
    advised = int(str(caught[0].message).split("max_samples=")[1].split()[0])
    assert tv.tv_distance(p, q, seed=0, max_samples=advised).eps == 0.05
    with pytest.raises(ValueError, match="max_samples must be at least 1"):
        tv.tv_distance(p, q, max_samples=0)


def test_a_seed_repeats_and_nothing_global_moves():
    p, q, state = stats.t(3), dist.Gumbel(0.0, 1.0), torch.get_rng_state()
    validates = dist.Normal._validate_args
    assert tv.tv_distance(p, q, 0.2, seed=3) == tv.tv_distance(p, q, 0.2, seed=3)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.get_default_dtype() == torch.float32 and dist.Normal._validate_args == validates


def rate_model():
    pyro.sample("rate", dist.Beta(2.0, 2.0))
    pyro.sample("size", dist.Exponential(1.0))


def test_autonormal_meets_an_exact_beta_before_and_after_saving():
    guide = AutoNormal(rate_model, init_loc_fn=lambda _: t(0.5), init_scale=0.5)
    guide()
    fit = tv.snapshot(guide, sites="rate")
    fit.save("fit.npz")
    x = np.linspace(1e-9, 1 - 1e-9, 100_001)
    logit_normal = stats.norm(0, 0.5).pdf(np.log(x / (1 - x))) / (x * (1 - x))
    truth = integrate.trapezoid(abs(logit_normal - stats.beta(9, 5).pdf(x)), x) / 2
    for p in fit, tv.Product.load("fit.npz"), pickle.loads(pickle.dumps(fit)):
        holds(tv.tv_distance(p, dist.Beta(9.0, 5.0), seed=0), truth)


def test_a_correlated_guide_is_drawn_whole():
    def model():
        pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("b", dist.LogNormal(0.0, 1.0))

    guide = AutoMultivariateNormal(model, init_loc_fn=lambda _: t(1.0), init_scale=1.0)
    guide()
    guide.scale_tril = t([[1.0, 0.0], [1.0, 1.0]])
    other = {"a": dist.Normal(1.0, 1.0), "b": dist.LogNormal(0.0, 2**0.5)}
    truth = tv.tv_distance(guide, other, 1e-3).estimate
    root = dist.Normal(double(0.0)[0], 2**-0.5)
    other["b"] = Transformed(root, [T.ExpTransform(), T.PowerTransform(2.0)])
    report = tv.compare(guide, other, seed=0, max_samples=20_000)
    holds(report.distance, truth)
    assert report.by_site["b"].low == 0 and report.marginal_tv["b"] < 1e-6


def test_flows_are_frozen_and_compared():
    flow = T.Spline(1)
    d = Transformed(dist.Normal(torch.zeros(1), 1.0), [flow])
    x = torch.linspace(-8, 8, 40_001)[:, None]
    truth = (d.log_prob(x).exp() - dist.Normal(0.0, 1.0).log_prob(x).exp()).abs().mean().item() * 8
    frozen = tv.as_product(d)
    flow.unnormalized_widths.data += torch.arange(8.0)
    frozen.save("flow.npz")
    holds(tv.tv_distance(tv.Product.load("flow.npz"), d.base_dist, seed=0), truth, 1e-3)


CONTEXT = t([0.5])
FLOWS = {
    "affine_autoregressive": lambda: T.affine_autoregressive(2),
    "stable": lambda: T.affine_autoregressive(2, stable=True),
    "affine_coupling": lambda: T.affine_coupling(2),
    "spline_coupling": lambda: T.spline_coupling(2),
    "spline_autoregressive": lambda: T.spline_autoregressive(2),
    "iterated": lambda: T.iterated(2, T.affine_coupling, 2),
    "conditional_spline": lambda: T.conditional_spline(2, 1).condition(CONTEXT),
    "conditional_coupling": lambda: T.conditional_affine_coupling(2, 1).condition(CONTEXT),
}


@pytest.mark.parametrize("make", FLOWS.values(), ids=FLOWS)
def test_pyros_flows_are_saved_with_their_networks(make):
    flow, x = make(), torch.randn(5, 2)
    laplace = dist.Laplace(torch.zeros(2), 1.0).to_event(1)
    flows = {"normal": Transformed(PLANE, [flow]), "laplace": Transformed(laplace, [flow])}
    tv.as_product(flows).save("flow.npz")
    for name, site in sites_of(tv.Product.load("flow.npz")).items():
        found = as_law(site).law.score(x.double()).low
        assert found.tolist() == pytest.approx(flows[name].log_prob(x).tolist(), abs=1e-3)


def test_a_law_with_your_own_network_says_so_and_writes_nothing():
    class Net(pyro.nn.DenseNN):
        pass

    flow = T.AffineCoupling(1, Net(1, [4], [1, 1]))
    with pytest.raises(TypeError, match="a Net, which cannot be saved"):
        tv.as_product(Transformed(dist.Laplace(torch.zeros(2), 1.0), [flow])).save("own.npz")
    assert not list(Path().iterdir())


class Shifted(torch.distributions.Distribution):
    arg_constraints, support, by = {}, dist.constraints.real, 0.0

    def sample(self, sample_shape=()):
        return dist.Laplace(self.by, 1.0).sample(sample_shape)

    def log_prob(self, value):
        return dist.Laplace(self.by, 1.0).log_prob(value)


def test_your_own_class_is_answered_but_not_saved_nor_trusted_once_changed(monkeypatch):
    frozen = tv.as_product({"x": Shifted()})
    holds(tv.tv_distance(frozen, dist.Normal(0.0, 1.0), seed=0), 0.11747368)
    with pytest.raises(TypeError, match="site 'x'.*Shifted, which cannot be saved"):
        frozen.save("own.npz")
    assert not list(Path().iterdir())
    monkeypatch.setattr(Shifted, "by", 1.0)
    with pytest.raises(ValueError, match="site 'x'.*has since changed"):
        tv.tv_distance(frozen, dist.Normal(0.0, 1.0))


def dropout_flow():
    flow = T.affine_coupling(2)
    flow.nn.f = torch.nn.Dropout(0.1)
    return Transformed(PLANE, [flow])


@pytest.mark.parametrize(
    ("p", "q", "cause"),
    [
        (lambda: dist.Poisson(3.0), dist.Laplace(0.0, 1.0), "a count in p and a density in q"),
        (lambda: dist.Delta(t(0.0)), dist.Laplace(0.0, 1.0), r"laplace_approximation\(\)"),
        (lambda: Transformed(dist.Delta(t(1.0)), T.ExpTransform()), dist.Delta(t(1.0)), "point"),
        (lambda: Transformed(PLANE, [T.planar(2)]), PLANE, "no inverse"),
        (lambda: Transformed(PLANE, [T.batchnorm(2)]), PLANE, r"\.eval\(\)"),
        (dropout_flow, PLANE, r"\.eval\(\)"),
        (lambda: dist.Dirichlet(torch.ones(2)), PLANE, "on the simplex in p"),
        (lambda: dist.Laplace(torch.zeros(3), 1.0), PLANE, r"shape \[3\] in p"),
        (lambda: dist.Cauchy(0.0, -1.0, validate_args=False), PLANE, "scale of Cauchy.* is -1"),
        (lambda: stats.t(-1), PLANE, "invalid"),
    ],
)
def test_refusals_name_the_site_and_the_cause(p, q, cause):
    with pytest.raises((TypeError, ValueError), match=f"site 'x'.*{cause}"):
        tv.tv_distance({"x": p()}, {"x": q}, seed=0)


def test_other_methods_point_to_this_one():
    for method in "certified", "exact", "filtered":
        with pytest.raises(ValueError, match="Use method='likelihood_ratio'"):
            tv.tv_distance(dist.Normal(0.0, 1.0), dist.Laplace(0.0, 1.0), method=method)


def test_a_version_1_file_has_no_parameters_of_its_transforms():
    old = tv.Product.load(SAVED / "version1_AutoNormal.npz")
    with pytest.raises(ValueError, match="site 'interval'.*only a fingerprint.*Read it again"):
        tv.tv_distance(old.select("interval"), dist.Uniform(-1.0, 3.0))
    again = tv.snapshot(saved_inputs.fitted("AutoNormal"))
    holds(tv.tv_distance(again.select("interval"), dist.Uniform(4.0, 5.0), seed=0), 1.0)
    # A step without parameters is known by its name.
    fits = [tv.tv_distance(x.select("unit"), dist.Beta(2.0, 2.0), seed=0) for x in (old, again)]
    assert fits[0] == fits[1]


def test_batches_broadcast():
    widths = t([1.0, 2.0, 4.0])
    result = tv.batched_tv_distance(dist.Uniform(0.0, widths[:, None]), dist.Uniform(0.0, widths))
    truth = 1 - torch.minimum(widths[:, None] / widths, widths / widths[:, None])
    assert ((result.low <= truth) & (truth <= result.high)).all()
    assert (result.estimate - truth).abs().max() < 0.04


def test_compare_mixes_closed_forms_with_quadrature():
    p = {"z": dist.Bernoulli(0.5), "w": dist.Cauchy(torch.zeros(3), 1.0), "c": dist.LKJ(2, 1.0)}
    q = {"z": dist.Bernoulli(0.75), "w": dist.Normal(t([0, 2.0, 0]), 1.0), "c": dist.LKJ(2, 2.0)}
    report = tv.compare(p, q, 0.1, seed=0)
    assert [x.method for x in report.by_site.values()][:2] == ["exact", "likelihood_ratio"]
    normals = [stats.norm(loc) for loc in (0, 2, 0)]
    truths = [by_quadrature(stats.cauchy(), x) + stats.cauchy.sf(30) for x in normals]
    assert report.marginal_tv["w"].tolist() == pytest.approx(truths, abs=3e-4)
    assert report.marginal_tv["c"].isnan().all() and repr(report).count("nan") == 1  # in a note

    def divergence(x):
        return -math.log(
            integrate.quad(lambda u: (x.pdf(u) * stats.cauchy.pdf(u)) ** 0.5, -20, 20)[0]
        )

    first, second = report.top(2)
    assert (first.site, first.index) == ("w", (1,))
    ratio = divergence(normals[1]) / divergence(normals[0])
    assert first.share / second.share == pytest.approx(ratio, rel=1e-3)


U = np.sinh(np.linspace(-12, 12, 20_001))  # ln x or logit x, where no mass is out of reach


def on_logs(shape, rate, u=U):
    return stats.loggamma(shape, -math.log(rate)).pdf(u.clip(max=700))


def on_logits(a, b):
    return np.exp(a * special.log_expit(U) + b * special.log_expit(-U) - special.betaln(a, b))


@pytest.mark.parametrize(
    ("p", "q", "densities"),
    [
        (
            dist.Gamma(0.002, 1.0),
            dist.InverseGamma(0.001, 1.0),
            (on_logs(0.002, 1), on_logs(0.001, 1, -U)),
        ),
        (
            dist.Gamma(0.002, 1.0),
            dist.LogNormal(0.0, 500.0),
            (on_logs(0.002, 1), stats.norm.pdf(U, 0, 500)),
        ),
        (
            stats.beta(0.01, 0.02),
            dist.Kumaraswamy(1.0, 0.03),
            (on_logits(0.01, 0.02), on_logits(1, 0.03)),
        ),
        (
            dist.Beta(0.001, 0.001),
            dist.Uniform(0.0, 1.0),
            (on_logits(0.001, 0.001), on_logits(1, 1)),
        ),
        (
            Transformed(dist.Normal(0.0, 30.0), T.SigmoidTransform()),
            dist.Beta(0.03, 0.03),
            (stats.norm.pdf(U, 0, 30), on_logits(0.03, 0.03)),
        ),
        (
            *(dist.RelaxedBernoulli(t(0.05), logits=t(x)) for x in (0.0, 1.0)),
            [stats.logistic.pdf(U, x, 20) for x in (0, 20)],
        ),
    ],
)
def test_a_scalar_site_is_right_though_its_mass_lies_beyond_float64(p, q, densities):
    truth = integrate.trapezoid(abs(densities[0] - densities[1]), U) / 2
    assert tv.compare(p, q, 0.9, seed=0).marginal_tv[""].item() == pytest.approx(truth, abs=3e-4)


def test_a_heavy_tail_of_counts_spoils_no_other_draw():
    k = np.arange(1, 1000)  # the first is the likelier beyond these
    truth = (stats.zipf(1.5).pmf(k) - stats.zipf(1.2).pmf(k)).clip(min=0).sum()
    holds(result := tv.tv_distance(stats.zipf(1.2), stats.zipf(1.5), 0.1, seed=0), truth)
    assert result.eps == 0.1


def test_a_report_says_why_a_coordinate_has_no_distance_and_its_advice_works():
    p = {"c": dist.LKJ(2, 1.0), "w": dist.Weibull(1.0, 0.002)}
    q = {"c": dist.LKJ(2, 4.0), "w": dist.Weibull(1.0, 0.004)}
    said = " ".join(str(tv.compare(p, q, 0.9, seed=0)).split())
    assert "nan in 'c', since only the whole site has a density" in said
    assert "nan in 'w', since quadrature cannot account for all the mass" in said
    drawn = tv.compare({"c": p["c"]}, tv.from_samples({"c": q["c"].sample([8000])}), seed=0)
    truth = by_quadrature(stats.uniform(), stats.beta(4, 4), 0, 1)
    assert drawn.marginal_tv["c"][1, 0].item() == pytest.approx(truth, abs=0.03)


def test_assert_close_stops_at_a_sure_verdict():
    p, q = dist.Laplace(0.0, 1.0), dist.Laplace(0.02, 1.0)
    assert tv.assert_close(p, q, 0.2).num_samples == 256
    with pytest.raises(AssertionError, match="exceeds"):
        tv.assert_close(p, dist.Normal(0.0, 1.0), 0.01)
    with pytest.raises(AssertionError, match="Undecided(?s:.*)max_samples"):
        tv.assert_close(p, q, 0.01, max_samples=1000)


def test_snapshots_take_any_site_and_still_see_dependence():
    def guide(depends):
        scale = pyro.sample("scale", dist.HalfCauchy(1.0))
        with pyro.plate("data", 3):
            pyro.sample("x", dist.StudentT(3.0, 0.0, scale if depends else 1.0))

    first, second = (tv.snapshot(guide, args=(False,)) for _ in range(2))
    assert repr(first) == "Product('scale': HalfCauchy[], 'x': StudentT[3])"
    assert tv.tv_distance(first, second).high == 0
    assert first.marginals("x")["df"].tolist() == [3, 3, 3]
    with pytest.raises(tv.NotProductError):
        tv.snapshot(guide, args=(True,))


def double(*values):
    return t(values, dtype=torch.float64)


@pytest.mark.parametrize(
    ("disguised", "plain"),
    [
        (dist.GammaPoisson(2.0, 3.0), dist.NegativeBinomial(2.0, 0.25)),
        (Transformed(dist.Normal(1.0, 2.0), T.AffineTransform(1.0, -2.0)), dist.Normal(-1.0, 4.0)),
        (
            Transformed(dist.Normal(double(0.1), 0.7), T.AffineTransform(0.2, 0.3)),
            dist.Normal(double(0.23), 0.21),
        ),
        (
            Transformed(dist.Normal(0.0, 1.0), [T.AffineTransform(1.0, 2.0), T.ExpTransform()]),
            dist.LogNormal(1.0, 2.0),
        ),
        (
            Transformed(dist.Normal(torch.arange(4.0), 1.0), T.ReshapeTransform((4,), (2, 2))),
            dist.Normal(torch.arange(4.0).reshape(2, 2), 1.0),
        ),
        (
            Transformed(PLANE, T.LowerCholeskyAffine(t([1.0, 2.0]), zoo.tril(1.0))),
            dist.MultivariateNormal(t([1.0, 2.0]), scale_tril=zoo.tril(1.0)),
        ),
        (
            Transformed(dist.MultivariateNormal(t([0, 1.0]), zoo.EYE), T.AffineTransform(1, 2)),
            dist.Normal(t([1.0, 3.0]), 2.0),
        ),
    ],
)
def test_known_families_in_disguise_need_no_draws(disguised, plain):
    for p, q in (disguised, plain), (plain, disguised):
        result = tv.tv_distance(p, q)
        assert result.delta == 0 and result.low <= 1e-16 and result.high < 1e-9


def test_pandas_tables_are_read_and_their_labels_checked():
    p = pandas.DataFrame({"heads": [0.5, 0.25], "tails": [0.5, 0.75]})
    q = pandas.DataFrame({"tails": [0.5, 0.5], "heads": [0.5, 0.5]})
    with pytest.raises(ValueError, match=r"columns.*q.reindex_like\(p\)"):
        tv.tv_distance(p, q)
    assert tv.tv_distance(p, q.reindex_like(p)).estimate == pytest.approx(0.25)
    with pytest.raises(ValueError, match=r"x.to_frame\(\).T"):
        tv.as_product(p.iloc[1])
    assert tv.as_product(p.iloc[1].to_frame().T).marginals("").tolist() == [[0.25, 0.75]]
    with pytest.raises(TypeError, match="the column 'name' holds"):
        tv.as_product(p.assign(name=["a", "b"]))
    half = pandas.DataFrame(np.float16([[0.1, 0.2, 0.7]]))
    assert tv.tv_distance(half, [[0.2, 0.2, 0.6]]).estimate == pytest.approx(0.1, abs=1e-3)


@pytest.mark.parametrize(
    "call",
    [
        lambda p, q: tv.compare_all([p, p, q])[0, 2].distance,
        lambda p, q: tv.tv_distance([p], (q,)),
        lambda p, q: tv.tv_distance({"k": p}, tv.as_product(q)),
        lambda p, q: tv.tv_distance({"k": {"z": p, "x": PLANE}}, {"k.z": q, "k.x": PLANE}),
        lambda p, q: tv.tv_distance({"k": p, "x": PLANE}, {"x": PLANE, "k": [q]}),
        lambda p, q: tv.compare(p, q.reindex_like(p), baseline=[q]).distance,
    ],
)
def test_labels_are_checked_wherever_two_tables_meet(call):
    p, q = (pandas.DataFrame([[0.8, 0.2]], columns=list(x)) for x in ("ab", "ba"))
    with pytest.raises(ValueError, match="differ in the labels"):
        call(p, q)
    assert call(p, q.reindex_like(p)).estimate == pytest.approx(0.6)


def test_numpyro_objects_are_told_what_to_do():
    lookalike = type("Normal", (), {"__module__": "numpyro.distributions", "__call__": print})
    with pytest.raises(TypeError, match="NumPyro or JAX.*as_product.register"):
        tv.as_product(lookalike())
    tv.as_product.register(lookalike)(lambda d: dist.Normal(0.0, 1.0))
    assert tv.tv_distance(lookalike(), stats.norm()).high == 0


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda x: dist.Gumbel(x, 1.0), "loc"),
        (lambda x: dist.StudentT(x), "df"),
        (lambda x: dist.Kumaraswamy(x, 2.0), "concentration1"),
        (lambda x: dist.LKJCholesky(2, x), "concentration"),
    ],
)
def test_a_parameter_that_the_sampler_does_not_follow_is_refused(make, name):
    stale = make(t(1.0)).expand([2])
    assert tv.tv_distance(stale, make(t(1.0)).expand([2])).high == 0
    setattr(stale, name, torch.full((2,), 1.001))
    with pytest.raises(ValueError, match=f"{name}.* was changed after it was built.*Build a new"):
        tv.as_product(stale)


def test_a_normal_is_read_with_the_matrix_that_it_draws_with():
    full = dist.MultivariateNormal(torch.zeros(2), 4 * torch.eye(2))
    low_rank = dist.LowRankMultivariateNormal(torch.zeros(2), torch.zeros(2, 1), t([4.0, 4.0]))
    full.covariance_matrix, low_rank.cov_diag = torch.eye(2), torch.ones(2)
    for d in full, low_rank:
        assert d.sample([2000]).std() == pytest.approx(2, abs=0.1)
        assert tv.tv_distance(d, dist.Normal(torch.zeros(2), 2.0)).high < 1e-9


def test_a_setting_of_a_scipy_family_is_kept(monkeypatch):
    usual = tv.as_product(stats.levy_stable(1.5, 0.9))
    monkeypatch.setattr(stats.levy_stable, "parameterization", "S0")
    if stats.levy_stable(1.5, 0.9).dist.parameterization != "S0":
        pytest.skip("an older scipy does not hand the setting to a frozen law")
    for other in usual, pickle.loads(pickle.dumps(usual)):
        result = tv.tv_distance(stats.levy_stable(1.5, 0.9), other, 0.9, max_samples=256, seed=0)
        assert 0 < result.low <= 0.247 <= result.high  # by quadrature


def test_a_scipy_law_that_its_arguments_do_not_describe_is_refused():
    (d := stats.multivariate_t([0.0, 0.0])).shape = 4 * np.eye(2)
    with pytest.raises(ValueError, match="same arguments.*Build a new one"):
        tv.as_product(d)
    tv.as_product(stats.multivariate_t([0.0, 0.0], d.shape))


@pytest.mark.skipif(not hasattr(stats, "poisson_binom"), reason="needs scipy 1.15")
def test_poisson_binomials_and_kernel_densities():
    counts, k = (stats.poisson_binom([0.1, 0.5, 0.7]), stats.binom(3, 0.2)), np.arange(4)
    kde, x = stats.gaussian_kde([0.0, 1.0, 3.0], weights=[1, 2, 3]), np.arange(-10, 15, 1e-3)
    plane = stats.gaussian_kde([[0.0, 1.0, 3.0, 2.0], [1.0, 0.0, 2.0, 5.0]])
    for p, q, truth in (
        (*counts, np.abs(counts[0].pmf(k) - counts[1].pmf(k)).sum() / 2),
        (kde, stats.norm(), np.abs(kde(x) - stats.norm.pdf(x)).sum() * 1e-3 / 2),
        (plane, stats.multivariate_normal([50.0, 50.0]), 1 - 1e-9),
    ):
        result = tv.tv_distance(p, q, seed=0)
        assert result.low <= truth <= result.high


def test_a_conditioned_matrix_exponential_is_copied():
    torch.manual_seed(0)
    flow = dist.transforms.conditional_matrix_exponential(2, 3).condition(torch.ones(3))
    p = dist.TransformedDistribution(base := dist.Normal(torch.zeros(2), 1.0).to_event(1), [flow])
    matrix = torch.matrix_exp(flow.weights().detach())
    truth = tv.tv_distance(dist.MultivariateNormal(torch.zeros(2), matrix @ matrix.T), base)
    result = tv.tv_distance(p, base, seed=0)
    assert result.low <= truth.estimate <= result.high


def test_a_comb_whose_teeth_the_first_draws_miss():
    teeth = dist.Normal(torch.linspace(0.05, 0.95, 200), 1e-5)
    comb = dist.MixtureSameFamily(dist.Categorical(torch.ones(200)), teeth)
    z = np.arange(-8, 8, 1e-3)
    truth = 1 - 200 * np.minimum(stats.norm.pdf(z) / 200, 1e-5).sum() * 1e-3
    found = tv.compare(comb, dist.Uniform(0.0, 1.0), eps=0.5, seed=0).marginal_tv[""]
    assert found.item() == pytest.approx(truth, abs=1e-3)


def test_a_stable_law_in_its_other_coordinates():
    law, shift = dist.Stable(1.5, 0.5, 2.0, coords="S"), 2 * 0.5 * math.tan(0.75 * math.pi)
    result = tv.tv_distance(law, dist.Stable(1.5, 0.5, 2.0, shift), max_samples=256, seed=0)
    assert result.estimate < 1e-5
    below = (dist.Stable(1.5, 0.5, 2.0, shift).sample([20_000]) < 0).double().mean()
    assert abs(below - stats.levy_stable.cdf(0, 1.5, 0.5, scale=2)) < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_a_truncated_subclass_must_narrow_its_support(seed):
    class Truncated(dist.Normal):
        def sample(self, sample_shape=()):
            return self.icdf(1 - stats.norm.cdf(1) * torch.rand(self._extended_shape(sample_shape)))

        def log_prob(self, x):
            return super().log_prob(x) - stats.norm.logcdf(1)

    other = dist.Normal(-1.0, 1.0)
    with pytest.raises(ValueError, match="draws and log_prob disagree"):
        tv.tv_distance(Truncated(1.0, 1.0), other, seed=seed)
    Truncated.support = dist.constraints.positive
    result = tv.tv_distance(Truncated(1.0, 1.0), other, seed=seed)
    assert result.low < stats.norm.cdf(1) < result.high


def test_a_subclass_is_drawn_from_as_pyro_does():
    class Tempered(dist.Normal):
        def rsample(self, sample_shape=()):
            return self.sample(sample_shape) / 2

    with pytest.raises(ValueError, match="draws and log_prob disagree"):
        tv.tv_distance(Tempered(0.0, 1.0), dist.Normal(0.0, 1.0), seed=0)


@pytest.mark.parametrize(
    ("make", "noise"),
    [
        (torch.Generator, lambda x, shape: torch.randn(shape, generator=x)),
        (np.random.default_rng, lambda x, shape: torch.tensor(x.standard_normal(shape))),
        (np.random.RandomState, lambda x, shape: torch.tensor(x.standard_normal(shape))),
    ],
)
def test_a_generator_that_a_law_holds_is_left_alone_and_the_seed_counts(make, noise):
    class Own(dist.Normal):
        def sample(self, sample_shape=()):
            return noise(self.generator, tuple(sample_shape))

    law = Own(0.0, 1.0)
    law.generator = make()
    twin = copy.deepcopy(law.generator)
    first, again = (tv.tv_distance(law, dist.Normal(1.0, 1.0), seed=0) for _ in range(2))
    assert first == again and first.low < math.erf(8**-0.5) < first.high
    assert noise(law.generator, ()) == noise(twin, ())


def test_a_normal_that_is_truncated_only_above():
    result = tv.tv_distance(stats.truncnorm(-np.inf, 0.5), stats.norm(), seed=0)
    assert result.low < stats.norm.sf(0.5) < result.high


@pytest.mark.filterwarnings("ignore:.*draws")
def test_too_much_mass_at_one_edge_does_not_make_up_for_too_little_at_the_other():
    steps = torch.distributions.transforms
    p = dist.TransformedDistribution(dist.Normal(0.0, 20.0), [steps.SigmoidTransform()])
    q = dist.TransformedDistribution(
        dist.Normal(0.0, 14.0), [steps.TanhTransform(), steps.AffineTransform(0.5, 0.5)]
    )
    found = tv.compare(p, q, eps=0.5, max_samples=400, seed=1).marginal_tv[""]
    assert found.isnan() or abs(found - 0.16132) < 1e-3  # as N(0, 20) against N(0, 28)


@pytest.mark.parametrize(("classes", "seed"), [(5000, 31), (1000, 44), (2000, 32)])
def test_a_jagged_table_is_not_summed_in_strides(classes, seed):
    table = np.random.default_rng(seed).dirichlet(np.full(classes, 10))
    sides = dist.Categorical(torch.tensor(table)), stats.randint(0, classes)
    found = tv.compare(*sides, eps=0.5, seed=1).marginal_tv[""]
    assert found == pytest.approx(np.abs(table - 1 / classes).sum() / 2, abs=1e-3)


def test_mixtures_whose_rows_share_their_weights():
    def mixture(weight):
        parts = dist.Normal(t([[0.0, 2.0]]), 1.0)
        return dist.MixtureSameFamily(dist.Categorical(t([weight, 1 - weight])), parts)

    found = tv.tv_distance(mixture(0.5), mixture(0.25), eps=0.02, **LR)
    assert found.low < 0.17067237 < found.high


def test_whole_numbers_that_float64_would_round():
    p, q = t([2**60 + 1]), t([2**60])
    with pytest.raises(ValueError, match="would be rounded. Subtract an offset"):
        tv.tv_distance(dist.Delta(p), dist.Delta(q))
    assert tv.tv_distance(dist.Delta(p - 2**60), dist.Delta(t([1]))).high == 0


@pytest.mark.parametrize(("stability", "x"), [(0.5, 1e8), (1.1, 1e3), (1.5, 1e4), (1.9, 100.0)])
def test_a_stable_law_is_scored_far_into_its_tail(stability, x):
    k = np.arange(1, 12)  # Bergström's series
    terms = special.gamma(stability * k + 1) / special.gamma(k + 1) * x ** (-stability * k - 1)
    truth = math.log((-((-1) ** k) * terms * np.sin(k * math.pi * stability / 2)).sum() / math.pi)
    law = dist.Stable(torch.tensor(stability, dtype=torch.float64), 0.0, 2.0)
    found = sites_of(tv.as_product(law))[""].law.score(t([2 * x], dtype=torch.float64))
    assert found.low < truth - math.log(2) < found.high < found.low + 1e-3


@pytest.mark.parametrize("stability", [0.6, 0.99995, 1.0, 1.003, 1.5, 2.0])
@pytest.mark.parametrize("skew", [0.0, -0.6, 1.0])
def test_a_stable_density_is_the_transform_of_its_characteristic_function(stability, skew):
    def wave(u, x):
        slope = math.tan(math.pi * stability / 2)
        bend = 2 / math.pi * u * math.log(u) if stability == 1 else slope * (u - u**stability)
        return math.exp(-(u**stability)) * math.cos(x * u + skew * bend) / math.pi

    points = [-1.0, 0.0, 0.3, 4.0]
    truth = [integrate.quad(wave, 0, 30 ** (1 / stability), x, limit=2000)[0] for x in points]
    found = stable.log_density(*(t(x, dtype=torch.float64) for x in (points, stability, skew)))
    assert found.exp().tolist() == pytest.approx(truth, rel=stable.ERROR, abs=1e-9)


@pytest.mark.filterwarnings("ignore:After")
def test_stable_laws_at_and_beside_one():
    def distance(p, q):
        return tv.tv_distance(p, q, max_samples=1000, seed=0)

    assert distance(dist.Stable(1.0, 0.0), dist.Cauchy(0.0, 1.0)).estimate == 0
    shifted = dist.Stable(1.0, 1.0, 2.0, 4 / math.pi * math.log(2))
    assert distance(shifted, stats.levy_stable(1.0, 1.0, 0.0, 2.0)).estimate == 0
    assert distance(stats.levy_stable(0.5, 1.0), stats.levy()).estimate == 0
    assert distance(stats.levy_stable(1.004, 0.0), stats.cauchy()).estimate > 5e-4


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="this scipy has no random variables")
def test_a_power_of_a_scipy_normal_keeps_its_parameters():
    law = 10 ** stats.Normal(mu=0.2, sigma=1.0)
    law.logpdf(1.0)  # which caches its methods
    p, q = tv.as_product(law), dist.LogNormal(-1.8 * math.log(10), math.log(10))
    for side in p, copy.deepcopy(p):
        found = tv.tv_distance(side, q, eps=0.01, **LR)
        assert found.low < math.erf(2**-0.5) < found.high


def test_a_singular_multivariate_t_is_refused_as_such():
    with pytest.raises(ValueError, match="singular.*Drop a coordinate"):
        tv.as_product(stats.multivariate_t([0, 0], np.ones((2, 2)), allow_singular=True))


class OwnLaplace(dist.Laplace):
    def log_prob(self, value):
        return super().log_prob(value)


@pytest.mark.parametrize(
    "law", [stats.t(3), type("own", (type(stats.t),), {})(name="own")(3), OwnLaplace(0.0, 1.0)]
)
def test_a_seeded_call_leaves_every_stream_alone(law):
    before, q = global_states(), dist.Normal(1.0, 1.0)
    product = copy.deepcopy(tv.as_product(law))
    str(tv.compare(law, q, eps=0.3, seed=0))
    tv.tv_distance(product, q, eps=0.3, seed=0)
    assert global_states() == before


def test_a_function_at_a_site_is_refused():
    def shifted(shift=5.0):
        return pyro.sample("u", dist.Normal(0.0, 1.0)) + shift

    def model():
        pyro.sample("x", shifted)

    for call in tv.snapshot, tv.freeze, lambda x: tv.tv_to_posterior(x, shifted):
        with pytest.raises(ValueError, match="given a function.*Give it a distribution"):
            call(model)
