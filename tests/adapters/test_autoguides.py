"""Autoguides compare with each other, and with hand-written guides, under the model's names."""

import copy
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO, autoguide
from truth import assert_holds

import tvpyro as tv


def model():
    pyro.sample("weights", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    with pyro.plate("groups", 3):
        pyro.sample("noise", dist.LogNormal(0.0, 1.0))
    pyro.sample("shares", dist.Dirichlet(torch.ones(3)))


def hand_written(loc, scale):
    """The same seven unconstrained Normals as the autoguides have."""

    def guide():
        pyro.sample("weights", dist.Normal(loc[:2], scale[:2]).to_event(1))
        with pyro.plate("groups", 3):
            pyro.sample("noise", dist.LogNormal(loc[2:5], scale[2:5]))
        sticks = dist.Normal(loc[5:], scale[5:]).to_event(1)
        onto_simplex = dist.transforms.StickBreakingTransform()
        pyro.sample("shares", dist.TransformedDistribution(sticks, [onto_simplex]))

    return guide


def guide_list(model):
    guide = autoguide.AutoGuideList(model)
    guide.append(autoguide.AutoMultivariateNormal(poutine.block(model, hide=["shares"])))
    guide.append(autoguide.AutoNormal(poutine.block(model, expose=["shares"])))
    return guide


FLAT = [
    autoguide.AutoDiagonalNormal,
    autoguide.AutoMultivariateNormal,
    autoguide.AutoLowRankMultivariateNormal,
]


def built(kind, jitter=0.3):
    pyro.clear_param_store()
    guide = kind(model)
    guide()
    for parameter in guide.parameters():
        parameter.data += jitter * torch.randn_like(parameter)
    return guide


def latent_law(guide):
    """The joint Normal behind a guide, from Pyro's own methods."""
    if isinstance(guide, autoguide.AutoGuideList):
        parts = [latent_law(part) for part in guide]
        covariance = torch.block_diag(*(part.covariance_matrix for part in parts))
        return dist.MultivariateNormal(torch.cat([part.mean for part in parts]), covariance)
    if isinstance(guide, autoguide.AutoNormal):
        sides = zip(*map(guide._get_loc_and_scale, guide._event_dims), strict=True)
        loc, scale = (torch.cat(side).detach() for side in sides)
        return dist.MultivariateNormal(loc, scale.diag() ** 2)
    law = guide.get_posterior()
    covariance = getattr(law, "covariance_matrix", law.variance.diag())
    return dist.MultivariateNormal(law.mean.detach(), covariance.detach())


@pytest.mark.parametrize("second", [autoguide.AutoNormal, *FLAT, guide_list])
@pytest.mark.parametrize("first", [autoguide.AutoNormal, *FLAT, guide_list])
def test_any_two_live_guides_against_monte_carlo(first, second):
    guides, laws = [], []
    for kind in (first, second):
        guides.append(built(kind, jitter=0.0))
        for name, parameter in guides[-1].named_parameters():
            if "loc" in name:
                parameter.data.zero_()
            parameter.data += 0.03 * torch.randn_like(parameter)
        laws.append(latent_law(guides[-1]))
    before = [copy.deepcopy(guide.state_dict()) for guide in guides]

    result = tv.tv_distance(*guides, eps=0.002)

    x = laws[0].sample((200_000,))
    terms = (-(laws[1].log_prob(x) - laws[0].log_prob(x)).expm1()).clamp(min=0)
    assert 0.1 < result.estimate < 0.99
    assert result.estimate == pytest.approx(terms.mean().item(), rel=0.012)
    for guide, saved in zip(guides, before, strict=True):
        torch.testing.assert_close(guide.state_dict(), saved, rtol=0, atol=0)


def test_auto_normal_equals_the_hand_written_guide():
    guide = built(autoguide.AutoNormal)
    sides = zip(*map(guide._get_loc_and_scale, ["weights", "noise", "shares"]), strict=True)
    loc, scale = (torch.cat(side).detach() for side in sides)
    assert set(tv.snapshot(guide).sites) == {"weights", "noise", "shares"}
    assert tv.tv_distance(guide, hand_written(loc, scale)).high == 0
    moved = tv.tv_distance(guide, hand_written(loc + scale / 4, scale), eps=1e-3)
    assert_holds(moved, math.erf(7**0.5 / 4 / 8**0.5), 1e-3, slack=1e-5)


@pytest.mark.parametrize("kind", [autoguide.AutoNormal, *FLAT])
def test_selected_sites_against_the_prior_and_through_a_file(kind):
    guide = built(kind)
    law, names = latent_law(guide), ["weights", "noise"]
    marginal = dist.MultivariateNormal(law.mean[:5], law.covariance_matrix[:5, :5])
    truth = tv.log_overlap(marginal, dist.Normal(torch.zeros(5), 1.0), eps=0.01)
    tv.snapshot(guide).save("guide.npz")
    prior = tv.snapshot(model, sites=names)
    for part in (tv.snapshot(guide, sites=names), tv.Product.load("guide.npz").select(names)):
        assert tv.log_overlap(part, prior, eps=0.01).estimate == pytest.approx(
            truth.estimate, abs=0.021
        )


def test_a_prior_of_another_family_is_met_by_draws():
    report = tv.compare(built(autoguide.AutoNormal), model, 0.2, seed=0)
    assert report.by_site["shares"].method == "likelihood_ratio" and report.distance.low > 0.5


@pytest.mark.parametrize("kind", [autoguide.AutoNormal, *FLAT, guide_list])
def test_params_gives_one_guide_an_earlier_fit(kind):
    guide = built(kind)
    earlier = tv.snapshot(guide)
    pyro.get_param_store().save("fit.params")
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.1}), Trace_ELBO())
    for _ in range(3):
        svi.step()
    assert tv.tv_distance(earlier, guide).low > 0.1
    for reader in (guide, kind(model)):
        assert tv.tv_distance(earlier, tv.snapshot(reader, params="fit.params")).high == 0


def test_point_masses_are_explained():
    first, second = built(autoguide.AutoDelta), built(autoguide.AutoDelta)
    assert tv.tv_distance(tv.snapshot(first), first).high == 0
    with pytest.raises(ValueError, match=r"'weights' is a point mass.*sites="):
        tv.tv_distance(first, second)


def test_a_flow_is_refused():
    with pytest.raises((tv.NotProductError, TypeError), match="flow|transform"):
        tv.snapshot(built(autoguide.AutoIAFNormal))


def discrete_model(subsample_size=None):
    with pyro.plate("data", 20, subsample_size=subsample_size):
        pyro.sample("z", dist.Bernoulli(0.1))


def test_auto_discrete_parallel():
    guides = []
    for rate in (0.1, 0.2):
        pyro.clear_param_store()
        guides.append(autoguide.AutoDiscreteParallel(pyro.infer.config_enumerate(discrete_model)))
        guides[-1]()
        guides[-1].z_probs = torch.full((20,), rate)
    truth = tv.tv_distance(dist.Binomial(20, 0.1), dist.Binomial(20, 0.2)).estimate
    assert_holds(tv.tv_distance(*guides, eps=1e-3), truth, 1e-3, slack=1e-5)


def test_auto_discrete_parallel_has_no_answer_under_subsampling():
    guide = autoguide.AutoDiscreteParallel(pyro.infer.config_enumerate(discrete_model))
    guide(3)
    with pytest.raises(ValueError, match="'data' is subsampled"):
        tv.snapshot(guide, (3,))


def test_auto_normal_is_read_at_full_size():
    def local():
        with pyro.plate("data", 20, subsample_size=3):
            pyro.sample("z", dist.Normal(0.0, 1.0))

    guide = autoguide.AutoNormal(local, init_loc_fn=autoguide.init_to_mean, init_scale=1.0)
    guide()
    result = tv.tv_distance(guide, dist.Normal(torch.full((20,), 0.25), 1.0), eps=1e-3)
    assert_holds(result, math.erf(20**0.5 / 4 / 8**0.5), 1e-3, slack=1e-5)


def test_a_guide_list_with_a_function_in_it_raises_no_warning():
    def model():
        pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("b", dist.Normal(0.0, 1.0))

    def own():
        return {"b": pyro.sample("b", dist.Normal(pyro.param("loc", torch.tensor(2.0)), 1.0))}

    guide = autoguide.AutoGuideList(model)
    guide.append(autoguide.AutoNormal(pyro.poutine.block(model, hide=["b"])))
    guide.append(own)
    guide()
    assert tv.snapshot(guide).marginals("b")["loc"] == 2
