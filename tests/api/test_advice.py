"""Odd but fair input is read, and the advice in an error leads to the right number."""

import ast
import re
from html import escape
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import tvpyro as tv


@pytest.mark.parametrize("name", [0, 7, ("z", 1), np.int64(3)])
def test_site_names_that_are_no_strings(name):
    def guide(x):
        pyro.sample(name, dist.Bernoulli(x))
        pyro.sample("other", dist.Bernoulli(0.5))

    tv.snapshot(guide, (0.5,)).save("fit.npz")
    p, q = tv.Product.load("fit.npz"), tv.snapshot(guide, (0.75,))
    report = tv.compare(p, q)
    assert report.by_site[name].estimate == 0.25 and p.sites == (name, "other")
    assert f"\n{name} " in str(report) and escape(str(name)) in report._repr_html_()
    assert q.marginals(name).tolist() == [0.25, 0.75] and q.select([name]).sites == (name,)


def test_deep_and_endless_lists():
    deep, loop = [0.5, 0.5], []
    for _ in range(2000):
        deep = [deep]
    loop.append(loop)
    for x in (deep, loop, {"a": deep}):
        with pytest.raises(ValueError, match="nested too deeply.*flat list"):
            tv.as_product(x)


@pytest.mark.parametrize("box", [np.array, lambda x: torch.from_numpy(np.array(x))])
def test_options_in_0d_tensors(box):
    p, q = dist.Bernoulli(0.5).expand([3]), dist.Bernoulli(0.75).expand([3])
    options = {"method": "filtered", "backend": "torch"}
    boxed = tv.tv_distance(p, q, box(0.2), box(0.1), seed=box(3), **options)
    assert boxed == tv.tv_distance(p, q, 0.2, 0.1, seed=3, **options)
    assert tv.sample_count(box(0.05), box(0.01)) == 3349
    assert tv.assert_close(p, q, box(0.5)) == tv.assert_close(p, q, box(1))
    for bad in (box(True), box([0.5, 0.5])):
        with pytest.raises(TypeError, match="max_tv must be a number"):
            tv.assert_close(p, q, bad)


@pytest.mark.parametrize(
    ("advice", "form"),
    [("x / x.sum(-1, keepdims=True)", torch.clone), ("torch.softmax(x, -1)", torch.log)],
)
def test_rows_that_do_not_sum_to_one(advice, form):
    tables = form(torch.tensor([[30.0, 70.0]])), form(torch.tensor([[40.0, 60.0]]))
    with pytest.raises(ValueError, match=re.escape(advice)):
        tv.tv_distance(*tables)
    mended = (eval(advice, {"x": x, "torch": torch}) for x in tables)
    assert tv.tv_distance(*mended).estimate == pytest.approx(0.1, rel=1e-5)


def test_a_site_that_cannot_be_compared_is_left_out():
    p = {"odd": dist.Normal(0.0, 1.0), "coin": dist.Bernoulli(0.5)}
    q = {"odd": dist.Poisson(1.0), "coin": dist.Bernoulli(0.75)}
    with pytest.raises((ValueError, TypeError), match=re.escape("as_product(x).select([...])")):
        tv.tv_distance(p, q)
    assert tv.tv_distance(*(tv.as_product(x).select(["coin"]) for x in (p, q))).estimate == 0.25


def test_a_program_too_large_is_read_in_part():
    def guide():
        pyro.sample("wide", dist.LowRankMultivariateNormal(ones, ones[:, None], ones))
        pyro.sample("coin", dist.Bernoulli(0.5))

    ones = torch.ones(2001)
    with pytest.raises(ValueError, match=re.escape("snapshot(guide, sites=[...])")):
        tv.tv_distance(guide, guide)
    assert tv.tv_distance(tv.snapshot(guide, sites=["coin"]), dist.Bernoulli(0.75)).estimate == 0.25


def test_marginals_of_dependent_coordinates():
    beta = tv.as_product(dist.Dirichlet(torch.tensor([1.0, 2.0, 4.0]))).marginals("")
    assert beta["concentration1"].tolist() == [1, 2, 4]
    assert beta["concentration0"].tolist() == [6, 5, 3]


def test_no_message_points_to_a_file_that_is_not_installed():
    for path in Path(tv.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call):
                assert not re.search(r"\.md\b", ast.unparse(node)), path
