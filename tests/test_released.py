"""Programs and files of every release keep working. `saved/` holds what each release wrote."""

import json
import pickle
from pathlib import Path

import pyro.distributions as dist
import pytest
import saved_inputs as inputs
import torch

import tvpyro as tv

SAVED = Path(__file__).parent / "saved"
SIGNATURES = json.loads((SAVED / "signatures.json").read_text())


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_released_call_takes_the_same_arguments(name):
    then, now = SIGNATURES[name], inputs.signatures()[name]
    if then is not None:
        positional = [x for x in then if x[1] != "KEYWORD_ONLY"]
        assert now[: len(positional)] == positional
        assert all(x in now for x in then)
        assert all(default is not None for *_, default in (x for x in now if x not in then))


def test_as_product_is_also_in_the_adapters():
    from tvpyro.adapters import as_product

    assert as_product is tv.as_product


def assert_same_law(saved, live, tolerance=0.0):
    assert saved.sites == tv.as_product(live).sites
    assert tv.tv_distance(saved, live).high <= tolerance
    assert tv.tv_distance(live, saved).high <= tolerance
    saved.save("again.npz")
    assert tv.tv_distance(tv.Product.load("again.npz"), live).high <= tolerance


def test_version_1_opens_whole():
    assert_same_law(tv.Product.load(SAVED / "version1.npz"), inputs.every_kind())
    assert_same_law(tv.Product.load(SAVED / "version1_forms.npz"), inputs.every_form())


@pytest.mark.parametrize("kind", inputs.AUTOGUIDES)
def test_a_version_1_autoguide_compares_with_the_live_one(kind):
    saved, guide = tv.Product.load(SAVED / f"version1_{kind}.npz"), inputs.fitted(kind)
    assert_same_law(saved, guide, 1e-5)  # float32 softplus may round otherwise on another machine
    before = tv.snapshot(guide)
    for name, parameter in guide.named_parameters():
        parameter.data += 0.1 * ("loc" in name)
    afresh = tv.tv_distance(before, tv.snapshot(guide), eps=1e-3)
    result = tv.tv_distance(saved, tv.snapshot(guide), eps=1e-3)
    assert afresh.low > 0.01 and result.estimate == pytest.approx(afresh.estimate, rel=2e-3)


def test_a_version_1_selection_is_still_one():
    saved = tv.Product.load(SAVED / "version1_selected.npz")
    assert "lower bound" in str(tv.tv_distance(saved, dist.LogNormal(torch.zeros(3), 1.0)))


def assert_is_the_sampled_result(result):
    assert isinstance(result, tv.TVResult)
    assert (result.method, result.seed, result.num_samples) == ("filtered", 7, 3349)
    assert (result.eps, result.delta) == (0.05, 0.01)
    assert result.low < inputs.sampled_result().estimate < result.high
    assert "3,349 paths" in str(result) and "lower bound" in str(result)


def test_version_1_pickles():
    saved = pickle.loads((SAVED / "version1.pickle").read_bytes())
    assert_same_law(saved["kinds"], inputs.every_kind())
    assert_same_law(saved["forms"], inputs.every_form())
    assert_same_law(saved["guide"], inputs.fitted("AutoMultivariateNormal"), 1e-5)
    assert "lower bound" in str(tv.tv_distance(saved["selected"], saved["selected"]))
    assert_is_the_sampled_result(saved["result"])
    assert saved["batched"].estimate.tolist() == pytest.approx([0.25, 0])
    assert saved["overlap"].low < -0.287682 < saved["overlap"].high + 1e-6 and str(saved["overlap"])
    assert (saved["coordinate"].index, saved["coordinate"].tv) == ((0,), pytest.approx(0.25))


@pytest.mark.filterwarnings("ignore:.*no parameters")
def test_a_version_1_monitor_carries_on():
    monitor = pickle.loads((SAVED / "version1.pickle").read_bytes())["monitor"]
    assert [monitor.step(), monitor.step()] == [False, True]
    assert monitor.steps == [2, 3, 4]


def test_a_version_1_checkpoint():
    saved = torch.load(SAVED / "version1_checkpoint.pt", weights_only=False)
    assert_same_law(saved["fit"], inputs.fitted("AutoMultivariateNormal"), 1e-5)
    assert_is_the_sampled_result(saved["result"])


def version_2(form):
    if form == "pickle":
        return pickle.loads((SAVED / "version2.pickle").read_bytes())
    return {x: tv.Product.load(SAVED / f"version2_{x}.npz") for x in ("forms", "laws", "guide")}


@pytest.mark.parametrize("form", ["file", "pickle"])
def test_version_2_opens_whole(form):
    saved = version_2(form)
    assert_same_law(saved["forms"], inputs.every_form())
    # Draws, since another torch may round what it derives otherwise, and then nothing cancels.
    result = tv.tv_distance(saved["laws"], inputs.every_law(), seed=0, max_samples=256)
    assert result.low == 0 and result.high < 0.03
    live, prior = tv.snapshot(inputs.fitted("AutoMultivariateNormal")), inputs.constrained_model
    then, now = (tv.tv_distance(x, prior, 0.1, seed=0) for x in (saved["guide"], live))
    assert then.estimate == pytest.approx(now.estimate, rel=1e-3)
