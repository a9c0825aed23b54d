"""A change that misses the few draws that a snapshot tries is still noticed."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.easyguide import easy_guide
from pyro.infer import autoguide
from pyro.poutine.messenger import Messenger

import tvpyro as tv

TOUCHED = "works on the value of 'z'"


def model():
    pyro.sample("z", dist.Normal(torch.zeros(2), 1.0).to_event(1))


def thinned(x):
    return x.masked_fill(x.abs() < 1e-4, 0)


@pytest.mark.parametrize(
    "write",
    [
        lambda z: z.clamp_(max=30),
        lambda z: z.data.clamp_(max=30),
        lambda z: z[...].abs_(),
        lambda z: setattr(z, "data", z.data.clamp(max=30)),
        lambda z: z.set_(z.clamp(max=30)),
        lambda z: z.apply_(abs),
    ],
)
def test_a_write_in_place(write):
    with pytest.warns(UserWarning, match=TOUCHED):
        tv.snapshot(lambda: write(pyro.sample("z", dist.Poisson(3.0))))
    advised = tv.snapshot(lambda: pyro.sample("z", dist.Poisson(3.0)).clamp(max=30))
    assert tv.tv_distance(advised, dist.Poisson(3.0)).high == 0


def test_a_write_to_a_gaussian_in_disguise():
    @easy_guide(model)
    def guide(self):
        z, _ = self.group().sample("all", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        z.masked_fill_(z.abs() < 1e-4, 0)

    with pytest.warns(UserWarning, match=TOUCHED):
        tv.snapshot(guide)


@pytest.mark.parametrize("make", [lambda: model, lambda: autoguide.AutoNormal(model)])
def test_a_handler(make):
    class Thinning(Messenger):
        def _pyro_post_sample(self, msg):
            if msg["name"] == "z":
                msg["value"] = thinned(msg["value"])

    (guide := make())()
    with pytest.warns(UserWarning, match=TOUCHED):
        tv.snapshot(Thinning()(lambda: guide()))


@pytest.mark.parametrize(
    "change", [thinned, lambda x: x.sort().values, lambda x: x.clone().clamp_(max=1e3)]
)
def test_an_autoguides_own_method(change):
    class Guide(autoguide.AutoDiagonalNormal):
        def sample_latent(self):
            return change(super().sample_latent())

    (guide := Guide(model))()
    guide.loc.data.copy_(torch.tensor([0.0, 0.5]))
    with pytest.warns(UserWarning, match=TOUCHED):
        tv.snapshot(guide)


def test_a_stock_flow_that_leaves_most_draws_alone():
    flow = dist.transforms.spline(2, bound=1e-3)
    test_an_autoguides_own_method(flow)


@pytest.mark.parametrize("kind", [autoguide.AutoNormal, autoguide.AutoMultivariateNormal])
def test_the_stock_bijections_are_no_change(kind):
    def constrained():
        pyro.sample("correlation", dist.LKJ(2))
        pyro.sample("factor", dist.LKJCholesky(3))
        pyro.sample("weights", dist.Dirichlet(torch.ones(3)))
        pyro.sample("share", dist.Uniform(1.0, 3.0))

    (guide := kind(constrained))()
    assert len(tv.snapshot(guide).sites) == 4


def test_a_selected_draw_that_a_branch_changes_is_refused():
    def program(step):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        if z.abs() < 0.1:
            step(z)

    with pytest.raises(tv.NotProductError, match="writes to the value of 'z'"):
        tv.snapshot(program, (lambda z: z.add_(0.2),), sites="z")
    read = tv.snapshot(program, (lambda z: z + 0.2,), sites="z")
    assert tv.tv_distance(read, dist.Normal(0.0, 1.0)).high == 0


def test_a_replayed_set_of_particles_is_no_draw_from_the_prior():
    def particles():
        infer = {"enumerate": "parallel", "num_samples": 10}
        pyro.sample("z", dist.Normal(torch.full((2,), 5.0), 1.0).to_event(1), infer=infer)

    enumerated = pyro.poutine.enum(particles, first_available_dim=-1)
    assert tv.snapshot(enumerated).marginals("z")["loc"].tolist() == [5, 5]
    replayed = pyro.poutine.replay(model, pyro.poutine.trace(enumerated).get_trace())
    with pytest.raises(tv.NotProductError, match="set by a handler"):
        tv.snapshot(replayed)
