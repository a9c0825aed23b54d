"""Gaussian guides that show the model's sites as Deltas are read as the Normals that they are."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.easyguide import easy_guide
from pyro.infer import autoguide
from scipy import stats

import tvpyro as tv


def model():
    a = pyro.sample("a", dist.LogNormal(0.0, 1.0))
    with pyro.plate("rows", 2):
        b = pyro.sample("b", dist.Normal(a, 1.0))
        pyro.sample("y", dist.Normal(b, 1.0), obs=torch.tensor([4.0, 1.0]))


def group(law):
    def guide(self):
        loc, rest = pyro.param("loc", torch.zeros(3)), pyro.param("rest", torch.zeros(3, 3))
        self.group(match="a|b").sample("joint", law(loc, rest))

    return easy_guide(model)(guide)


GUIDES = {
    "structured": lambda: autoguide.AutoStructured(model),
    "mean field": lambda: autoguide.AutoStructured(model, conditionals="normal", dependencies={}),
    "gaussian": lambda: autoguide.AutoGaussian(model),
    "group": lambda: group(lambda loc, x: dist.Normal(loc, x[0].exp()).to_event(1)),
    "low rank": lambda: group(lambda loc, x: dist.LowRankMultivariateNormal(loc, x, x[0].exp())),
}


def shake(guide):
    guide()
    for _, x in pyro.get_param_store().named_parameters():
        x.data += 0.05 * torch.randn_like(x)


def normal_behind(guide):
    """By regression on the guide's own log-density, which is quadratic in (ln a, b)."""
    traces = [poutine.trace(guide).get_trace() for _ in range(16)]
    x = torch.stack(
        [torch.cat([t.nodes["a"]["value"].log()[None], t.nodes["b"]["value"]]) for t in traces]
    )
    x = x.detach().double()
    y = torch.tensor([t.log_prob_sum().item() for t in traces]) + x[:, 0]
    ones = torch.cat([x, torch.ones(16, 1)], 1)
    design = (ones[:, :, None] * ones[:, None]).flatten(1)
    form = torch.linalg.lstsq(design, y[:, None], driver="gelsd").solution.reshape(4, 4)
    covariance = torch.linalg.inv(-2 * form[:3, :3])
    return dist.MultivariateNormal(covariance @ (2 * form[3, :3]), (covariance + covariance.T) / 2)


@pytest.mark.parametrize("make", GUIDES.values(), ids=GUIDES)
def test_the_distance_is_that_of_the_guides_own_densities(make):
    shake(guide := make())
    before, p = tv.snapshot(guide), normal_behind(guide)
    forced = tv.snapshot(guide, assume_independent=True)
    shake(guide)
    after, truth = tv.freeze(guide), tv.tv_distance(p, normal_behind(guide), eps=1e-4).estimate
    assert isinstance(after, tv.Product) and after.sites == ("a", "b") and truth > 0.02
    for first in before, forced:
        assert tv.tv_distance(first, after, eps=1e-4).estimate == pytest.approx(truth, rel=1e-3)
    assert tv.snapshot(guide, sites=["b"]).sites == ("b",)


def test_it_faces_pyros_other_guides_under_the_same_bijections():
    start = {"init_scale": 0.5, "init_loc_fn": autoguide.init_to_feasible}
    plain, disguised = (
        autoguide.AutoNormal(model, **start),
        autoguide.AutoStructured(model, **start),
    )
    plain(), disguised()
    result = tv.tv_distance(plain, disguised)
    assert result.high < 1e-6 and result.method != "likelihood_ratio"


@pytest.mark.parametrize("prior", [dist.Normal(1.0, 2.0), dist.LogNormal(1.0, 2.0)])
def test_an_autoregressive_guide_of_one_latent_is_an_affine_normal(prior):
    guide = autoguide.AutoRegressiveMessenger(lambda: pyro.sample("a", prior), init_scale=0.5)
    guide()
    before = tv.snapshot(guide)
    guide.locs.a_unconstrained.data += 1  # one standard deviation
    result = tv.tv_distance(before, guide)
    assert result.delta == 0 and result.estimate == pytest.approx(2 * stats.norm.cdf(0.5) - 1)


@pytest.mark.parametrize("form", ["covariance_matrix", "precision_matrix", "scale_tril"])
def test_an_autoregressive_guide_of_one_correlated_latent_is_an_affine_normal(form):
    matrix = torch.tensor([[2.1, 0.7], [0.7, 1.3]])
    matrix = matrix.tril() if form == "scale_tril" else matrix
    prior = dist.MultivariateNormal(torch.tensor([0.3, 1e-9]), **{form: matrix})
    guide = autoguide.AutoRegressiveMessenger(lambda: pyro.sample("a", prior), init_scale=0.7)
    shake(guide)
    loc, scale = guide.locs.a.detach(), guide.scales.a.detach()
    same = dist.MultivariateNormal(
        loc + scale * prior.loc, None, None, scale[:, None] * prior.scale_tril
    )
    result, truth = (tv.tv_distance(x, prior, 1e-4) for x in (guide, same))
    assert result.delta == 0 and result.estimate == pytest.approx(truth.estimate, rel=3e-4)


def test_an_affine_step_whose_rounding_would_matter_is_not_taken_into_a_normal():
    matrix = torch.tensor([[1, 1 - 1e-12], [1 - 1e-12, 1]], dtype=torch.float64)
    thin = dist.MultivariateNormal(matrix[0] * 0, matrix)
    scaled = dist.TransformedDistribution(thin, dist.transforms.AffineTransform(0.0, 1.1))
    with pytest.raises(ValueError, match="likelihood_ratio"):
        tv.tv_distance(scaled, thin, method="certified")


SCRIPT = torch.jit.CompilationUnit("def clamped(x): return x.clamp(max=50.0)\n")


def by_hand(function, size=2):
    def guide():
        noise = dist.Normal(torch.zeros(size), 1.0).to_event(1)
        x = pyro.sample("noise", noise, infer={"is_auxiliary": True})
        pyro.sample("x", dist.Delta(function(x), event_dim=1))

    return guide


def test_a_mean_field_disguise_may_have_any_size():
    size = 10_000
    scale = torch.linspace(1, 2, size)
    guide = by_hand(lambda x: (x * scale).flip(0) + 0.01, size)
    truth = 2 * stats.norm.cdf(0.005 * scale.double().reciprocal().norm()) - 1
    result = tv.tv_distance(guide, dist.Normal(0.0, scale.flip(0)), eps=1e-4)
    assert result.estimate == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.clamp(max=50.0),  # which no draw shows
        lambda x: SCRIPT.clamped(x),
        lambda x: x * x.flip(0),
        lambda x: 1 / x,
        lambda x: x + x.flip(0),  # singular
        lambda x: x + torch.rand(2),
        lambda x: x + x.detach(),
        lambda x: x + 1e-5 * x.data,
        lambda x: x + torch.no_grad()(torch.mul)(x, 1e-5),
        lambda x: x + 1e-5 * x.to(torch.int64),
        lambda x: x + 1e-5 * torch.full_like(x, x[0].data),
        lambda x: x + torch.div(1e-9, x),
        lambda x: dist.transforms.AbsTransform()(x),
        lambda x: dist.transforms.ExpTransform()(x).clamp_(max=1e9),
    ],
)
@pytest.mark.parametrize("assume", [False, True])
def test_anything_else_is_refused_and_the_noise_is_not_offered(function, assume):
    with pytest.raises((ValueError, TypeError), match="'x' is a Delta|AbsTransform") as caught:
        tv.snapshot(by_hand(function), assume_independent=assume)
    assert "'noise'" not in str(caught.value)


def test_given_fixes_a_site_only_where_the_others_do_not_depend_on_it():
    shake(guide := GUIDES["mean field"]())
    assert tv.snapshot(guide, given={"a": 1.0}).sites == ("b",)
    pyro.clear_param_store()
    shake(guide := GUIDES["structured"]())
    with pytest.raises(tv.NotProductError, match="given= cannot fix 'a'"):
        tv.snapshot(guide, given={"a": 1.0})


@pytest.mark.parametrize("write", [lambda x: x.add_(1), lambda x: x.data.clamp_(min=-3.0)])
@pytest.mark.parametrize("read", [tv.snapshot, lambda g: tv.tv_distance(g, g, seed=0)])
def test_a_delta_that_is_written_to_afterwards_is_refused(write, read):
    @easy_guide(model)
    def guide(self):
        law = dist.Normal(torch.zeros(3), 1.0).to_event(1)
        write(self.group(match="a|b").sample("joint", law)[1]["b"])

    with pytest.raises(ValueError, match="writes to the value|latent draw"):
        read(guide)


def test_an_autoguide_with_a_covariance_is_told_to_give_its_factor():
    class Guide(autoguide.AutoMultivariateNormal):
        form = "covariance_matrix"

        def get_posterior(self):
            return dist.MultivariateNormal(torch.zeros(3), **{self.form: torch.eye(3)})

    (guide := Guide(model))()
    with pytest.raises(tv.NotProductError, match="scale_tril"):
        tv.snapshot(guide)
    guide.form = "scale_tril"
    truth = {"a": dist.LogNormal(0.0, 1.0), "b": dist.Normal(torch.zeros(2), 1.0)}
    assert tv.tv_distance(guide, truth).high < 1e-6
