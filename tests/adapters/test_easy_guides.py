"""An EasyGuide that is no fixed Normal is frozen, under the model's site names."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.easyguide import easy_guide
from scipy import stats

import tvpyro as tv


def model(subsample_size=None):
    pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 3, subsample_size=subsample_size, dim=-2):
        pyro.sample("scale", dist.HalfNormal(1.0))
        with pyro.plate("columns", 2, dim=-1):
            pyro.sample("effect", dist.Normal(0.0, 1.0))


LOCS = torch.arange(9.0).reshape(3, 1, 3) / 4


def grouped(family, shift=0.0, subsample_size=None):
    @easy_guide(lambda: model(subsample_size))
    def guide(self):
        z, _ = self.group("mean").sample("top", family(torch.zeros(1), 1.0).to_event(1))
        with self.plate("rows", 3, subsample_size=subsample_size, dim=-2) as rows:
            loc = LOCS[rows] + z + shift
            self.group("scale|effect").sample("rest", dist.Normal(loc, 1.0).to_event(1))

    guide()
    return guide


def by_hand(family):
    def guide():
        z = pyro.sample("mean", family(0.0, 1.0))
        with pyro.plate("rows", 3, dim=-2):
            pyro.sample("scale", dist.LogNormal(LOCS[..., 0] + z, 1.0))
            with pyro.plate("columns", 2, dim=-1):
                pyro.sample("effect", dist.Normal(LOCS[:, 0, 1:] + z, 1.0))

    return guide


@pytest.mark.parametrize("subsample_size", [None, 2])
@pytest.mark.parametrize("family", [dist.Normal, dist.Laplace])
def test_local_groups_that_depend_on_a_global_one(family, subsample_size):
    frozen = tv.freeze(grouped(family, 0.2, subsample_size))
    assert frozen.sites == ("mean", "scale", "effect") and frozen.is_vectorised
    found = tv.tv_distance(frozen, by_hand(family), 0.02, seed=0)
    assert found.low < 2 * stats.norm.cdf(0.2 * math.sqrt(9) / 2) - 1 < found.high


def test_snapshot_points_to_freeze():
    guide = grouped(dist.Laplace)
    with pytest.raises(tv.NotProductError, match=r"freeze\(guide"):
        tv.snapshot(guide)
    assert tv.tv_distance(tv.freeze(guide), by_hand(dist.Laplace), seed=0).high < 1e-3


def test_a_group_that_a_plate_repeats_has_no_density():
    @easy_guide(model)
    def guide(self):
        self.group("mean").sample("top", dist.Laplace(torch.zeros(1), 1.0).to_event(1))
        self.plate("rows", 3, dim=-2)
        self.group("scale|effect").sample("rest", dist.Laplace(torch.zeros(3), 1.0).to_event(1))

    guide()
    with pytest.raises(ValueError, match="scale"):
        tv.freeze(guide)


@pytest.mark.parametrize("link", [lambda z: z, lambda z: (z - 2).relu()])
def test_a_given_site_fixes_the_latent_that_later_groups_read(link):
    def pair():
        pyro.sample("a", dist.HalfNormal(1.0))
        pyro.sample("b", dist.Normal(0.0, 1.0))

    @easy_guide(pair)
    def guide(self):
        z, _ = self.group("a").sample("first", dist.Normal(torch.zeros(1), 1.0).to_event(1))
        self.group("b").sample("second", dist.Laplace(link(z), 1.0).to_event(1))

    guide()
    frozen = tv.freeze(guide, given={"a": math.exp(4)})
    truth = {"b": dist.Laplace(link(torch.tensor(4.0)), 1.0)}
    assert tv.tv_distance(frozen, truth, seed=0).high < 1e-3
    with pytest.warns(UserWarning, match="not a value that the site can take"):
        tv.freeze(guide, given={"a": -1.0})
