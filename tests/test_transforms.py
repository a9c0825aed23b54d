"""One bijection on both sides changes nothing; anything else is refused."""

import math

import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import transforms
from truth import assert_holds

import tvpyro as tv


def pushed(loc, *chain):
    base = dist.Normal(torch.full((4,), loc), 1.0).to_event(1)
    return dist.TransformedDistribution(base, list(chain))


def spline(seed):
    torch.manual_seed(seed)
    return transforms.spline(4)


@pytest.mark.parametrize(
    "make",
    [
        transforms.ExpTransform,
        transforms.SigmoidTransform,
        transforms.StickBreakingTransform,
        transforms.OrderedTransform,
        lambda: transforms.AffineTransform(torch.arange(4.0), -2.0),
        lambda: transforms.Permute(torch.tensor([2, 0, 1, 3])),
        lambda: transforms.SoftplusTransform().inv.inv,
        lambda: spline(0),
        lambda: transforms.ComposeTransform(
            [
                transforms.SigmoidTransform(),
                transforms.AffineTransform(3.0, -2.0),
                transforms.PowerTransform(2.0),
            ]
        ),
    ],
)
def test_the_same_bijection(make):
    result = tv.tv_distance(pushed(0.0, make()), pushed(0.25, make()), 1e-3)
    assert_holds(result, math.erf(0.5 / 8**0.5), 1e-3)


def test_log_normal_is_an_exponentiated_normal():
    log_normal = dist.LogNormal(torch.zeros(4), 1.0)
    assert tv.tv_distance(log_normal, pushed(0.0, transforms.ExpTransform())).high == 0


@pytest.mark.parametrize(
    "first, second",
    [
        ([transforms.ExpTransform()], [transforms.SoftplusTransform()]),
        ([transforms.ExpTransform()], []),
        ([transforms.AffineTransform(0.0, 2.0)], [transforms.AffineTransform(0.0, 2.0 + 1e-12)]),
        *([[transforms.Permute(torch.tensor(x))] for x in ([1, 0, 2, 3], [0, 1, 3, 2])],),
        ([spline(0)], [spline(1)]),
    ],
)
def test_different_bijections_are_refused(first, second):
    with pytest.raises(ValueError, match=r"'w'.*Normal and .*Normal cannot be bounded"):
        tv.tv_distance({"w": pushed(0.0, *first)}, {"w": pushed(0.0, *second)})


@pytest.mark.parametrize(
    "step",
    [
        transforms.AbsTransform(),
        transforms.AffineTransform(0.0, 0.0),
        transforms.AffineTransform(0.0, 0.0).inv,
        transforms.PowerTransform(2.0),
        transforms.CatTransform([transforms.AffineTransform(0.0, 0.0)], -1, [4]),
        transforms.CumulativeDistributionTransform(dist.Uniform(0.0, 1.0)),
        transforms.ComposeTransform(
            [
                transforms.ExpTransform(),
                transforms.AffineTransform(-1.0, 1.0),
                transforms.PowerTransform(2.0),
            ]
        ),
    ],
)
def test_a_transform_that_loses_information_is_refused(step):
    with pytest.raises(TypeError, match="no bijection"):
        tv.tv_distance(pushed(1.0, step), pushed(-1.0, step))


@pytest.mark.parametrize(
    "other", [dist.LogNormal(0.0, 1.0), dist.HalfNormal(1.0), dist.InverseGamma(1.0, 1.0)]
)
def test_families_that_cannot_meet_are_named(other):
    with pytest.raises(ValueError, match=f"'w'.*Gamma and {type(other).__name__}"):
        tv.tv_distance({"w": dist.Gamma(1.0, 1.0)}, {"w": other})
