"""What a report shows of each coordinate, against scipy's quantiles and densities."""

import json
import math
import re
import sys

import matplotlib.pyplot as plt
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import transforms
from scipy import special, stats
from truth import f64

import tvpyro as tv
from tvpyro.report.digits import Format


def through(base, *steps):
    return dist.TransformedDistribution(base, list(steps))


def flipped(x):
    step = transforms.AffineTransform(f64([0, 10]), f64([1, -2]))
    return through(dist.LogNormal(f64([0, x]), 0.5), step)


LEVELS = np.array([0.5, 0.05, 0.95])
CASES = {  # each gives a law, and the quantiles of its leading coordinate
    "LogNormal": (
        lambda x: dist.LogNormal(f64(x), 0.8),
        lambda x: stats.lognorm.ppf(LEVELS, 0.8, 0, math.exp(x)),
    ),
    "Gamma": (
        lambda x: dist.Gamma(f64([1, x / 2]), 2.0),
        lambda x: stats.gamma.ppf(LEVELS, x / 2) / 2,
    ),
    "StudentT": (lambda x: dist.StudentT(3.0, x, 1.0), lambda x: stats.t.ppf(LEVELS, 3, x)),
    "Poisson": (lambda x: dist.Poisson(30 * x), lambda x: stats.poisson.ppf(LEVELS, 30 * x)),
    "Dirichlet": (
        lambda x: dist.Dirichlet(f64([3, 4 * x, 3])),
        lambda x: stats.beta.ppf(LEVELS, 4 * x, 6),
    ),
    "falling": (flipped, lambda x: 10 - 2 * stats.lognorm.ppf(1 - LEVELS, 0.5, 0, math.exp(x))),
    "correlated": (
        lambda x: dist.MultivariateNormal(f64([0, x]), f64([[1, 1], [1, 4]])),
        lambda x: stats.norm.ppf(LEVELS, x, 2),
    ),
    "permuted": (
        lambda x: through(
            dist.Normal(f64([x, 50, 90]), 1.0).to_event(1),
            transforms.Permute(torch.tensor([2, 0, 1])),
        ),
        lambda x: stats.norm.ppf(LEVELS, x),
    ),
    "simplex": (
        lambda x: through(
            dist.Normal(f64([x]), 1.0).to_event(1), transforms.StickBreakingTransform()
        ),
        lambda x: special.expit(stats.norm.ppf(LEVELS, x)),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_both_sides_are_shown_after_any_transform(name):
    make, quantiles = CASES[name]
    text = str(tv.compare(make(1.0), make(2.0), 0.2, seed=0))
    line = re.search(r"(≈ )?(\S+) \[(\S+), (\S+)\] → (\S+) \[(\S+), (\S+)\]", text)
    is_drawn, *shown = line.groups()
    assert bool(is_drawn) == (name in ("permuted", "simplex"))
    for digits, expected in zip(shown, [*quantiles(1.0), *quantiles(2.0)], strict=True):
        unit = 10.0 ** -len(digits.partition(".")[2])
        assert abs(float(digits) - expected) <= unit * (2 if is_drawn else 0.7)


def printed_quantiles(report):
    median, low, high = re.search(r"(\S+) \[(\S+), (\S+)\] →", str(report)).groups()
    return [(float(x), 10.0 ** -len(x.partition(".")[2])) for x in (median, low, high)]


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        (dist.Normal(0.0, 1.0), stats.norm()),
        (dist.LogNormal(0.0, 1.0), stats.lognorm(1)),
        (dist.Cauchy(0.0, 1.0), stats.cauchy()),
        (dist.Uniform(0.0, 3.0), stats.uniform(0, 3)),
        (dist.Gamma(0.5, 1.0), stats.gamma(0.5)),
        (dist.Beta(0.5, 0.5), stats.beta(0.5, 0.5)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_every_digit_of_a_wide_law_beside_a_narrow_one_is_right(law, truth):
    report = tv.compare(law, dist.Normal(0.5, 0.002), 0.2, seed=0)
    for (shown, unit), x in zip(printed_quantiles(report), truth.ppf(LEVELS), strict=True):
        assert abs(shown - x) <= unit / 2 <= 5e-4


def test_quantiles_of_draws_stop_where_chance_begins():
    report = tv.compare(tv.from_samples({"x": torch.randn(4000)}), dist.Normal(0.0, 0.01), seed=0)
    for (shown, unit), x in zip(printed_quantiles(report), stats.norm.ppf(LEVELS), strict=True):
        assert abs(shown - x) <= unit <= 0.1


def test_a_short_chain_is_told_how_long_to_run():
    def compared(count):
        chain = tv.from_samples({"x": torch.randn(count // 4).repeat_interleave(4)})
        return tv.compare(dist.Normal(0.0, 1.0), chain, seed=0)

    said = " ".join(str(compared(600)).split())
    assert "at least 600 draws" in said and "longer chain" in said and "gets no share" in said
    longer = compared(600 * int(re.search(r"about (\d+) times as long.* to 0.1\)", said)[1]))
    assert 0.05 < longer.noise_floor < 0.11 and "times as long" not in str(longer)


def test_the_plot_of_a_chain_shows_both_tails_and_no_text_overlaps():
    draws = tv.from_samples({"x": torch.randn(150, 3).repeat_interleave(4, 0)})
    left, right = tv.compare({"x": dist.Normal(torch.zeros(3), 0.1)}, draws, seed=0).plot()
    left.figure.draw_without_rendering()
    boxes = [panel.get_tightbbox() for panel in right.child_axes]
    assert boxes[0].y0 > boxes[1].y1 and boxes[1].y0 > boxes[2].y1
    for panel in right.child_axes:
        low, high = panel.get_xlim()
        assert low < -1.65 and high > 1.65
    plt.close("all")


def test_a_scalar_site_has_one_distance_in_both_tables():
    p, q = ({"a": dist.Normal(x, 1 + x), "b": dist.Normal(x, 1.0)} for x in (0.0, 2.0))
    rows = [x for x in str(tv.compare(p, q, 0.2)).splitlines() if x.startswith("b ")]
    assert rows[0].split()[2] == rows[1].split()[-2] == f"{math.erf(2 / 8**0.5):.3f}"


def test_fits_that_all_differ_get_no_all_clear():
    said = str(tv.compare_all([dist.Normal(x, 1.0) for x in (0.0, 2.0, 5.0)], 1e-4))
    assert f"two others still differ by TV {math.erf(2 / 8**0.5):.3f}." in said


def test_classes_and_moves_too_small_for_the_digits():
    assert "2: 70.0%, 1: 20.0% → 0: 60.0%, 2: 30.0%" in str(
        tv.compare([[0.1, 0.2, 0.7]], [[0.6, 0.1, 0.3]])
    )
    assert "(median -1.0e-09)" in str(tv.compare(*(dist.Normal(f64(x), 1.0) for x in (1e-9, 0))))
    assert "(mean +1.0e-06)" in str(tv.compare(*(dist.Poisson(f64(x)) for x in (5, 5.000001))))


def test_small_quantiles_of_a_positive_law_keep_a_digit():
    text = str(tv.compare(*(dist.LogNormal(f64(x), 3.0) for x in (-1, 0))))
    low = float(re.search(r"\d \[(\S+), \S+\] →", text)[1])
    assert low == pytest.approx(stats.lognorm.ppf(0.05, 3, 0, math.exp(-1)), rel=0.2)
    assert "0.0 [-1.6, 1.6] →" in str(tv.compare(dist.Normal(1e-3, 1.0), dist.Normal(1.0, 1.0)))


@pytest.mark.parametrize(
    ("count", "said"), [(50, "Too few of those are independent"), (4000, "could add up to 0.1")]
)
def test_the_report_says_what_chance_could_add(count, said):
    p, q = (tv.from_samples({"x": torch.randn(count)}) for _ in "pq")
    assert said in " ".join(str(tv.compare(p, q)).split())


def test_the_plot_overlays_the_two_densities():
    stream = torch.get_rng_state()
    (panel,) = tv.compare(dist.LogNormal(0.0, 0.5), dist.LogNormal(1.0, 0.5)).plot()[1].child_axes
    for line, loc in zip(panel.lines, (0, 1), strict=True):
        x, y = line.get_data()
        assert y == pytest.approx(stats.lognorm.pdf(x, 0.5, 0, math.exp(loc)), 1e-6)
    assert torch.equal(stream, torch.get_rng_state())
    plt.close("all")


@pytest.mark.parametrize("size", [11, 5001])
def test_near_1_it_turns_to_the_overlap_and_to_single_coordinates(size):
    shifts, keep = torch.linspace(0, 4, size + 1).double(), torch.arange(size + 1) < size
    report = tv.compare(*(dist.Normal(x, 1.0).mask(keep) for x in (0 * shifts, shifts)))
    said, shifts = " ".join(str(report).split()), shifts[:-1]
    found = re.search(r"≈ (\S+) to (\S+)\. .* median TV (\S+) and greatest ([\d.]*\d)", said)
    low, high, median, greatest = map(float, found.groups())
    truth = math.log(2) + special.log_ndtr(-shifts.norm().item() / 2)
    assert low <= truth <= high and high - low < 4 * (-truth) ** 0.5
    each = [math.erf(x / 8**0.5) for x in (shifts.median(), shifts.max())]
    assert [median, greatest] == pytest.approx(each, abs=1e-3)
    assert ("of a sample" in said) == (size > 1000)
    assert "log overlap" in report.plot()[0].get_title()
    plt.close("all")


@pytest.mark.parametrize(
    ("column", "texts"),
    [
        ([0.5, 0.0123, 0.0], ["0.500", "0.012", "0.000"]),
        ([0.5, 1e-30], ["0.50000", "0.00000"]),
        ([1.5e-9, 2e-300], ["1.50e-09", "2.00e-300"]),
    ],
)
def test_a_column_has_one_format_and_intervals_round_outward(column, texts):
    number = Format.of(column)
    assert list(map(number, column)) == texts
    for x in column:
        low, high = json.loads(number.interval(x * 0.9999, x * 1.0001))
        assert low <= x * 0.9999 and x * 1.0001 <= high


P = {"a": dist.Bernoulli(f64([[0.5, 0.5]])), "b": dist.Normal(0.0, 1.0)}
Q = {"a": dist.Bernoulli(f64([[0.5, 0.75]])), "b": dist.Normal(1.0, 1.0)}


def test_to_dict_is_plain_json():
    report = tv.compare(tv.as_product({**P, "c": P["b"]}).select(["a", "b"]), Q, baseline=[P])
    found = report.to_dict()
    assert json.loads(json.dumps(found, allow_nan=False)) == found
    assert found["distance"]["high"] == report.distance.high and set(found["moved"]) == {"a", "b"}
    assert "lower bound" in found["distance"]["notes"][0]
    assert (found["top"][1]["index"], found["top"][1]["tv"]) == ([0, 1], pytest.approx(0.25))


def test_to_frame(monkeypatch):
    frame = tv.compare(P, Q).to_frame()
    assert list(frame["site"]) == ["a", "a", "b"] and list(frame["index"]) == [(0, 0), (0, 1), ()]
    assert list(frame["tv"]) == pytest.approx([0, 0.25, math.erf(8**-0.5)])
    parts = np.array([0, -math.log(0.375**0.5 + 0.125**0.5), 1 / 8])
    assert list(frame["share"]) == pytest.approx(parts / parts.sum())
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"\[pandas\]"):
        tv.compare(P, Q).to_frame()
