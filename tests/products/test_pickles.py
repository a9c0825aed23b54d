"""Every public object pickles and copies, at about its own size."""

import copy
import os
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import AutoMultivariateNormal
from saved_inputs import every_kind

import tvpyro as tv

COPIES = [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]


@pytest.mark.parametrize("copied", COPIES)
def test_copies_show_the_same(copied):
    mask = torch.tensor([True, False])
    p, q = (
        {"a": dist.Bernoulli(x).expand([2]).mask(mask), "b": dist.Poisson(x)} for x in (0.5, 0.25)
    )
    calls = tv.tv_distance, tv.batched_tv_distance, tv.log_overlap, tv.compare
    report = tv.compare(p, q)
    for x in (*(call(p, q) for call in calls), *report.top(), tv.NotProductError("why")):
        assert repr(copied(x)) == repr(x)
    twin = copied(report)
    assert twin.by_site == report.by_site and twin.log_overlap == report.log_overlap
    twin.marginal_tv["a"][0] += 1
    assert report.marginal_tv["a"][0] == 0.25 and twin.marginal_tv["a"][1].isnan()
    assert tv.tv_distance(copied(tv.as_product(every_kind())), every_kind()).high == 0


def size(x):
    return len(pickle.dumps(x))


def test_sites_cut_from_one_tensor_do_not_each_hold_all_of_it():
    def model():
        for k in range(20):
            pyro.sample(f"s{k}", dist.Normal(torch.zeros(5), 1.0).to_event(1))

    (guide := AutoMultivariateNormal(model))()
    product = tv.snapshot(guide)
    product.save("fit.npz")
    assert size(product) < 1.5 * os.path.getsize("fit.npz")
    assert size(product.select("s0")) < size(product) / 10


def test_loaded_products_and_comparisons():
    p = tv.as_product({f"s{k}": dist.Bernoulli(torch.rand(200)) for k in range(40)})
    p.save("fit.npz")
    loaded = tv.Product.load("fit.npz")
    assert size(loaded) < 1.5 * os.path.getsize("fit.npz")
    assert size(tv.compare(p, loaded)) < 5 * size(p)


def test_an_expanded_site_stays_small():
    assert size(tv.as_product(dist.Normal(0.0, 1.0).expand([10**5]))) < 2000


def test_a_refusal_can_leave_a_worker_process():
    def guide():
        with pyro.plate("rows", 10, subsample=torch.tensor([3])):
            pyro.sample("z", dist.Bernoulli(0.5))

    with pytest.raises(ValueError, match="subsampled") as error:
        tv.snapshot(guide)
    assert str(pickle.loads(pickle.dumps(error.value))) == str(error.value)
