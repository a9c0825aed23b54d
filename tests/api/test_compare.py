"""`compare`: its numbers against closed forms, and its text and plots."""

import math
import sys

import matplotlib.pyplot as plt
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from truth import REFERENCE, SCALABLE, assert_holds, case, close_tables, each, enumerated, f64

import tvpyro as tv


@each(SCALABLE)
def test_sites_and_coordinates(options):
    (a, b), (c, d) = close_tables(4, 3), close_tables(3, 2, seed=1)
    p, q = {"u": a.reshape(2, 2, 3), "v": c, "w": c}, {"u": b.reshape(2, 2, 3), "v": d, "w": c}
    report = tv.compare(p, q, **options)
    assert_holds(report.distance, enumerated([*a, *c], [*b, *d]), 0.05)
    for name, truth in {"u": enumerated(a, b), "v": enumerated(c, d), "w": 0}.items():
        assert_holds(report.by_site[name], truth, 0.05)
    assert report.marginal_tv["u"].numpy() == pytest.approx(abs(a - b).sum(1).reshape(2, 2) / 2)
    assert report.log_overlap.low <= math.log1p(-enumerated([*a, *c], [*b, *d]))
    assert math.log1p(-enumerated([*a, *c], [*b, *d])) <= report.log_overlap.high
    weights = {
        (name, index): -math.log(np.sqrt(p[name][index] * q[name][index]).sum())
        for name in "uv"
        for index in np.ndindex(p[name].shape[:-1])
    }
    top = report.top(100)
    assert [(x.site, x.index) for x in top] == sorted(weights, key=weights.get, reverse=True)
    shares = np.array(sorted(weights.values(), reverse=True)) / sum(weights.values())
    assert [x.share for x in top] == pytest.approx(shares)


@pytest.mark.parametrize("scale", [1e-200, 1e-9, 1, 1e3])
def test_shares_at_any_distance(scale):
    report = tv.compare(dist.Normal(f64([0, 0]), 1), dist.Normal(f64([1, 2]) * scale, 1))
    assert [(x.index, round(x.share, 6)) for x in report.top()] == [((1,), 0.8), ((0,), 0.2)]


def test_masked_coordinates_are_nan():
    keep = torch.tensor([False, True])
    report = tv.compare(*(dist.Bernoulli(x).expand([2]).mask(keep) for x in (0.5, 0.25)))
    assert report.marginal_tv[""].tolist() == pytest.approx([math.nan, 0.25], nan_ok=True)


def test_switched_labels_are_suggested_but_only_matched_when_asked():
    p, q = ({"z": x} for x in case("wine_gmm_seeds_raw"))
    raw, matched = tv.compare(p, q), tv.compare(p, q, align="z")
    assert raw.distance.estimate > 0.99 and raw.permutation is None
    assert "align='z'" in str(raw)
    assert matched.permutation == (2, 0, 1) and "Relabelled in q: 'z'" in str(matched)
    assert_holds(matched.distance, REFERENCE["wine_gmm_seeds_aligned"]["tv_low"], 0.05, 1e-6)
    assert "align=" not in str(tv.compare(*case("digits_nb_0_vs_1")))


def test_sites_that_share_labels():
    (a, _), (b, _) = close_tables(9, 3), close_tables(5, 3, seed=1)
    p, q = {"a": a, "b": b}, {"a": a[:, [1, 2, 0]], "b": b[:, [1, 2, 0]]}
    assert tv.compare(p, q, align=["a", "b"]).distance.high == 0
    assert tv.compare(p, q, align="a").distance.low > 0.5


def test_coins_can_be_relabelled():
    p, q = dist.Bernoulli(logits=f64([40, -3])), dist.Bernoulli(logits=f64([-40, 3]))
    assert tv.compare({"z": p}, {"z": q}, align="z").distance.high == 0


@pytest.mark.parametrize(
    ("align", "message"),
    [
        ("y", "no site 'y'. Choose from 'x', 'z', 'coin'"),
        ("x", r"'x' \(Normal\) has no class labels"),
        (["z", "coin"], "cannot share labels"),
        ([], "No site is named"),
    ],
)
def test_bad_align(align, message):
    p = {"x": dist.Normal(0, 1), "z": [[0.2, 0.3, 0.5]], "coin": dist.Bernoulli(0.5)}
    with pytest.raises(ValueError, match=message):
        tv.compare(p, p, align=align)


def test_align_needs_names():
    with pytest.raises(TypeError, match="site names, not True. Choose from 'z'"):
        tv.compare({"z": [[0.5, 0.5]]}, {"z": [[0.4, 0.6]]}, align=True)


def test_the_report_fits_a_screen_and_says_what_the_number_means():
    p, q = (
        {f"{'long' * 30}{k}": row[None] for k, row in enumerate(x)} for x in close_tables(500, 3)
    )
    report = tv.compare(p, q)
    lines = str(report).splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 100
    assert f"with probability {(1 + report.distance.estimate) / 2:.2f}"[:-1] in str(report)


def test_site_names_stay_text():
    names = "<script>x</script>", r"$\bad{$", "\x1b[2J\n"
    report = tv.compare(*({name: dist.Bernoulli(x) for name in names} for x in (0.5, 0.25)))
    assert "<script>" not in report._repr_html_() and "&lt;script&gt;" in report._repr_html_()
    assert "\x1b" not in str(report)
    figure, axes = plt.subplots(1, 2)
    assert report.plot(axes) == tuple(axes)
    figure.canvas.draw()  # would fail on the TeX
    assert names[1] in [label.get_text() for label in axes[0].get_yticklabels()]
    plt.close(figure)


def test_equal_inputs_print_and_plot():
    report = tv.compare([[0.5, 0.5]], [[0.5, 0.5]])
    assert report.top() == [] and str(report).startswith("TV = 0 ")
    plt.close(report.plot()[0].figure)


def test_without_matplotlib_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "tvpyro.report.plots", raising=False)
    monkeypatch.delattr("tvpyro.report.plots", raising=False)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        tv.compare([[0.5, 0.5]], [[0.5, 0.5]]).plot()
