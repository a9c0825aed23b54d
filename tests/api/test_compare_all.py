"""`compare_all` and `baseline=`, against the closed form for shifted Normals."""

import math
import pickle

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import pytest
import torch
from truth import assert_holds, close_tables, enumerated, f64

import tvpyro as tv
from tvpyro.api import many


def shifted(x, size=16):
    """Two of these are as far apart as N(x, 1) and N(y, 1)."""
    return dist.Normal(f64([x / size**0.5] * size), 1.0)


def truth(x, y):
    return math.erf(abs(x - y) / 8**0.5)


@pytest.mark.parametrize("cells", [many.BATCH_CELLS, 64, 16])
def test_every_entry_holds_the_truth(cells, monkeypatch):
    monkeypatch.setattr(many, "BATCH_CELLS", cells)
    means = {"a": 0.0, "b": 1e-9, "c": 0.0, "d": 0.7, "e": 9.0}
    result = tv.compare_all({name: shifted(x) for name, x in means.items()}, eps=0.01)
    expected = f64([[truth(x, y) for y in means.values()] for x in means.values()])
    assert result.names == tuple(means) and result.outlier == "e"
    assert (result.low <= expected * (1 + 1e-7)).all() and (
        expected <= result.high * (1 + 1e-7)
    ).all()
    assert torch.allclose(result.estimate, expected, 0.01, 0)
    assert_holds(result["d", "a"].distance, truth(0, 0.7), 0.01)


@pytest.mark.parametrize("method", ["exact", "filtered", "likelihood_ratio"])
def test_other_methods(method):
    fits = [*close_tables(3, 3), close_tables(3, 3, seed=1)[0]][1:] + [[[0.8, 0.1, 0.1]] * 3]
    result = tv.compare_all(fits, 0.1, method=method, seed=0)
    for i, j in (0, 1), (0, 2), (1, 2):
        expected = enumerated(fits[i], fits[j])
        assert result.low[j, i] - 1e-9 <= expected <= result.high[j, i] + 1e-9
    assert method in str(result)


def test_pairs_with_and_without_a_closed_form_keep_their_places():
    fits = [dist.Normal(0.0, 1.0), dist.Normal(1.0, 1.0), dist.StudentT(1e6, 3.0, 1.0)]
    result = tv.compare_all([*fits, dist.Normal(2.0, 1.0)], seed=0)
    expected = f64([[truth(x, y) for y in (0, 1, 3, 2)] for x in (0, 1, 3, 2)])
    assert torch.allclose(result.estimate, expected, 0.05, 0)


def test_fits_are_told_apart_where_every_distance_rounds_to_1():
    result = tv.compare_all([shifted(x) for x in (0, 40, 1000, 80)])
    assert (result.estimate + torch.eye(4)).min() > 1 - 1e-9 and result.outlier == 2
    assert "Fit 2 stands apart: its nearest fit is 11.5×" in str(result)
    assert str(result).splitlines()[-4].split() == ["0", "·", "200", "125000", "800"]  # d^2/8


@pytest.mark.parametrize("means", [(0, 1), (0, 0, 0), (0, 1, 2, 3), (0, 0.1, 3, 3.1), (0, 0.3, 1)])
def test_no_outlier(means):
    assert tv.compare_all([shifted(x) for x in means]).outlier is None


def test_in_many_dimensions_a_smaller_margin_shows_an_outlier():
    fits = [dist.Normal(torch.randn(500) * scale, 1.0) for scale in (1, 1, 2.1, 1, 1)]
    assert tv.compare_all(fits).outlier == 2
    assert tv.compare_all(fits[:2] + fits[3:]).outlier is None


def test_no_verdict_on_far_fits_that_draws_cannot_rank():
    a, b, c, d = (dist.Uniform(x, x + 1) for x in (0.0, 2.0, 4.0, 900.0))
    assert "too far apart to rank" in repr(tv.compare_all([a, b, c, d], seed=0))
    assert "No site moved" not in repr(tv.compare(a, d, baseline=b, seed=0))


def test_each_fit_is_read_once():
    class Fit:
        reads = 0

    @tv.as_product.register
    def _(fit: Fit):
        fit.reads += 1
        return shifted(0)

    fits = [Fit() for _ in range(4)]
    result = tv.compare_all(fits)
    assert str(result) and result[0, 1] and [x.reads for x in fits] == [1] * 4


@pytest.mark.parametrize("count", [3, 21])
def test_it_fits_a_screen_and_names_stay_text(count):
    names = [r"<b>$\bad{$" + "x" * 40 + str(k) for k in range(count)]
    result = tv.compare_all({name: shifted(k / 50) for k, name in enumerate(names)})
    lines = str(result).splitlines()
    assert len(lines) <= 25 and max(map(len, lines)) <= 100
    assert "<b>$" not in result._repr_html_() and "&lt;b&gt;$" in result._repr_html_()
    if count == 3:
        assert str(pickle.loads(pickle.dumps(result))) == str(result)
        result.plot().figure.canvas.draw()  # would fail on the TeX
        plt.close("all")


def test_bad_fits():
    with pytest.raises(TypeError, match="a list or a dict, not a Normal"):
        tv.compare_all(shifted(0))
    with pytest.raises(ValueError, match="at least two fits"):
        tv.compare_all([shifted(0)])
    with pytest.raises(ValueError, match=r"fits\['a'\] as p and fits\['b'\] as q: .* has shape"):
        tv.compare_all({"a": shifted(0), "b": shifted(0, 4)})
    with pytest.raises(KeyError, match="no fit 2. Choose from 0, 1"):
        tv.compare_all([shifted(0)] * 2)[0, 2]


def test_live_guides_that_share_parameters_warn():
    def guide():
        pyro.sample("z", dist.Normal(pyro.param("loc", f64(0.0)), 1.0))

    guide()
    with pytest.warns(UserWarning, match=r"fits\[1\] and fits\[2\] both read"):
        tv.compare_all([tv.snapshot(guide), guide, guide])


def test_a_batch_of_snapshots_points_here():
    fits = [tv.as_product({"z": shifted(x, 4)}) for x in (0, 1)]
    with pytest.warns(UserWarning, match=r"compare_all\(fits\)"):
        assert tv.batched_tv_distance(fits, fits[::-1]).estimate.shape == (4,)
    assert tv.compare_all(fits).estimate[0, 1] == pytest.approx(truth(0, 1), 0.05)


def fit(a, b):
    return {"a": shifted(a), "b": shifted(b)}


@pytest.mark.parametrize("scale", [1e-9, 1, 100])
def test_a_baseline_names_the_sites_that_moved_by_more(scale):
    others = [fit(0.1 * scale, -scale), fit(-0.2 * scale, 0.3 * scale)]
    report = tv.compare(fit(0, 0), fit(0.6 * scale, 1.1 * scale), baseline=others)
    assert report.moved == ("a",) and "the baseline: 'a'." in " ".join(str(report).split())
    assert_holds(report.baseline["a"], truth(0, 0.2 * scale), 0.05)
    assert_holds(report.baseline["b"], truth(0, scale), 0.05)
    rows = {x.split()[0]: x.split()[-1] for x in str(report).splitlines() if x}
    assert (rows["a"], rows["b"]) == ("3.0×", "1.1×")
    assert str(pickle.loads(pickle.dumps(report))) == str(report)


@pytest.mark.parametrize("wrap", [lambda x: x, tv.as_product, lambda x: {"split": x}])
def test_one_baseline_fit_in_any_form(wrap):
    report = tv.compare(fit(0, 0), fit(1.0, 1.0), baseline=wrap(fit(1.02, -1.02)))
    assert report.moved == () and "No site moved" in " ".join(str(report).split())


def test_bad_baselines():
    with pytest.raises(ValueError, match="baseline= is empty"):
        tv.compare(fit(0, 0), fit(1, 1), baseline=[])
    with pytest.raises(ValueError, match=r"baseline\[1\] as q: the sites differ"):
        tv.compare(fit(0, 0), fit(1, 1), baseline=[fit(0, 1), {"c": shifted(0)}])
