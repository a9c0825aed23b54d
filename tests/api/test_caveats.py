"""A result says what it rests on, wherever it is shown."""

import copy
import pickle
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

import tvpyro as tv


def model():
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(mean, 1.0))


def given(mean):
    return tv.snapshot(model, sites=["y"], given={"mean": torch.tensor(mean)})


def reloaded(product):
    product.save("fit.npz")
    return tv.Product.load("fit.npz")


def texts(p, q):
    report = tv.compare(p, q)
    with pytest.raises(AssertionError) as failure:
        tv.assert_close(p, q, 1e-3)
    results = [call(p, q) for call in (tv.tv_distance, tv.batched_tv_distance, tv.log_overlap)]
    results += [report, report.log_overlap, report.by_site["y"]]
    shown = [str(pickle.loads(pickle.dumps(result))) for result in results]
    return [*shown, report._repr_html_(), str(failure.value)]


def test_assumed_independence_is_shown():
    p = tv.snapshot(model, assume_independent=True)
    q = {"mean": dist.Normal(0.0, 1.0), "y": dist.Normal(1.0, 1.0)}
    assert all("p has independent coordinates, which was assumed" in x for x in texts(p, q))
    assert not any("assumed" in x for x in texts(q | {"y": dist.Normal(0.0, 1.0)}, q))
    assert "assumed" in tv.compare(p, q).plot()[0].get_xlabel()


def test_so_it_is_for_a_baseline():
    p = {"mean": dist.Normal(1.0, 1.0), "y": dist.Normal(0.0, 1.0)}
    report = tv.compare(p, p, baseline=[p, tv.snapshot(model, assume_independent=True)])
    for shown in report, report.baseline["y"]:
        assert "the baseline has independent coordinates" in " ".join(str(shown).split())
    report = tv.compare(given(0.0), given(0.0), baseline=given(3.0))
    assert "p and the baseline were not given the same" in " ".join(str(report).split())


def test_so_it_is_by_a_monitor():
    monitor = tv.Monitor(model, every=1, assume_independent=True)
    monitor.step(), monitor.step()
    for shown in monitor, monitor.history[-1], monitor.by_site["y"][-1]:
        assert str(shown).count("which was assumed") == 1


@pytest.mark.parametrize(
    "carried",
    [
        reloaded,
        copy.deepcopy,
        lambda x: pickle.loads(pickle.dumps(x)),
        lambda x: x.select(x.sites),
        lambda x: {"a": x, "b": dist.Bernoulli(0.5)},
    ],
)
def test_caveats_stay_with_a_product(carried):
    assumed = carried(tv.snapshot(model, assume_independent=True))
    assert "assumed" in str(tv.tv_distance(assumed, assumed))
    assert "not given the same" in str(tv.tv_distance(carried(given(0.0)), carried(given(2.0))))


def test_different_given_values_bound_nothing():
    for text in texts(given(0.0), given(2.0)):
        assert "not given the same" in text and "mean" in text and "bound" not in text
    assert "bound" not in str(tv.tv_distance(given(0.0), dist.Normal(1.0, 1.0)))


def test_so_says_each_site_of_a_dependent_program():
    def chain():
        model()
        pyro.sample("b", dist.Normal(pyro.sample("a", dist.Normal(0.0, 1.0)), 1.0))

    report = tv.compare(*(tv.freeze(chain, given={"mean": x}) for x in (0.0, 2.0)), seed=0)
    assert "not given the same 'mean'" in str(report.by_site["y"])


def test_an_integer_tensor_may_be_given_for_a_density():
    assert tv.tv_distance(given(2), given(2.0)).high == 0


def test_equal_given_values_bound_the_whole():
    p, q = given(2.0), reloaded(given(2.0))
    text = str(tv.tv_distance(p, q))
    assert "conditional on the given 'mean'" in text and "a lower bound for the whole)" in text
    assert "an upper bound for the whole" in str(tv.log_overlap(p, q))


def test_given_values_do_not_move_between_parts():
    assert "not given" in str(tv.tv_distance([given(0.0), given(2.0)], [given(2.0), given(0.0)]))


def test_version_1_did_not_record_given_values():
    old = reloaded(tv.Product.load(Path(__file__).parents[1] / "saved" / "version1_selected.npz"))
    assert "if both sides had the same given=" in str(tv.tv_distance(old, old))
