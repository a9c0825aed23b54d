"""One bijection on both sides changes nothing; anything else has no closed form."""

import math
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import transforms
from truth import assert_holds

import tvpyro as tv
from tvpyro.adapters.bijections import fingerprints
from tvpyro.products import steps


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
            [onto := torch.distributions.biject_to(dist.constraints.greater_than(1.0)), onto.inv]
        ),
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
        [[transforms.AffineTransform(0.0, x).inv] for x in (2.0, 2.0 + 1e-12)],
        *([[transforms.Permute(torch.tensor(x))] for x in ([1, 0, 2, 3], [0, 1, 3, 2])],),
        ([spline(0)], [spline(1)]),
    ],
)
def test_different_bijections_have_no_closed_form(first, second):
    with pytest.raises(ValueError, match=r"'w'.*Normal against .*Normal has no closed form"):
        tv.tv_distance({"w": pushed(0.0, *first)}, {"w": pushed(0.0, *second)}, method="certified")


@pytest.mark.parametrize(
    "step",
    [
        transforms.AbsTransform(),
        transforms.AffineTransform(0.0, 0.0),
        transforms.AffineTransform(0.0, 0.0).inv,
        transforms.PowerTransform(2.0),
        transforms.CatTransform([transforms.AffineTransform(0.0, 0.0)], -1, [4]),
        transforms.CumulativeDistributionTransform(dist.Uniform(0.0, 1.0)),
        transforms.Permute(torch.tensor([0, 1, 1, 3])),
        transforms.Permute(torch.tensor([1, 0, 2])),
        transforms.LowerCholeskyAffine(torch.zeros(4), torch.diag(torch.arange(4.0))),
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
    with pytest.raises(ValueError, match=f"'w'.*Gamma against {type(other).__name__}"):
        tv.log_overlap({"w": dist.Gamma(1.0, 1.0)}, {"w": other})


class Own(torch.distributions.Transform):
    domain = codomain = dist.constraints.real
    bijective, sign = True, 1


def own(function):
    """The function is in no attribute, so only running it shows what it is."""

    class Bend(Own):
        def _call(self, x):
            return function(x)

    return Bend()


def leaky(slope):
    return own(lambda x: torch.where(x > 0, x, slope * x))


def far_out(slope):
    return own(lambda x: x + slope * (x - 1e12).relu())


def in_numpy(slope):
    return own(lambda x: torch.as_tensor(x.numpy() + slope * x.numpy().clip(max=0)))


def branching(slope):
    return own(lambda x: x * slope if x.max() > 1e12 else x)


def in_place(slope):
    def function(x):
        y = torch.empty(x.shape)
        y[:] = x
        y[x < 0] *= slope
        return y

    return own(function)


def nested(slope):
    return transforms.CatTransform([leaky(slope), transforms.ExpTransform()], -1, [2, 2])


def inverted(slope):
    return leaky(slope).inv


@pytest.mark.parametrize("make", [leaky, far_out, in_numpy, branching, in_place, nested, inverted])
def test_own_transforms_are_known_by_what_they_compute(make):
    result = tv.tv_distance(pushed(0.0, make(2.0)), pushed(0.25, make(2.0)), 1e-3)
    assert_holds(result, math.erf(0.5 / 8**0.5), 1e-3)
    tv.as_product(pushed(0.0, make(2.0))).save("p.npz")
    with pytest.raises(ValueError, match="only a fingerprint of its") as caught:
        tv.tv_distance(tv.Product.load("p.npz"), pushed(0.0, make(3.0)))
    assert "#" not in str(caught.value)


def test_own_transforms_are_followed_inside_a_program():
    p, q = (tv.snapshot(pyro.sample, ("z", pushed(0.0, far_out(x)))) for x in (2.0, 3.0))
    assert tv.tv_distance(p, pushed(0.0, far_out(2.0))).high == 0
    with pytest.raises(ValueError, match="cannot score a value"):  # it has no inverse
        tv.tv_distance(p, q)


@pytest.mark.parametrize(
    "make",
    [
        lambda: transforms.Permute(torch.tensor([2, 0, 1, 3])),
        lambda: transforms.DiscreteCosineTransform(smooth=1.0),
        lambda: transforms.CatTransform([transforms.ExpTransform()] * 2, -1, [1, 3]),
    ],
)
def test_using_a_transform_does_not_change_it(make):
    used = pushed(0.0, make())
    used.log_prob(used.sample().clone())
    assert tv.tv_distance(used, pushed(0.0, make())).high == 0


def test_a_float64_network_is_read_and_keeps_its_cache():
    class Flow(dist.TransformModule):
        domain = codomain = dist.constraints.real_vector
        bijective = True

        def __init__(self):
            super().__init__(cache_size=1)
            self.layer = torch.nn.Linear(4, 4).double()

        def _call(self, x):
            return self.layer(x)

    flow, x = Flow(), torch.ones(4).double()
    y = flow(x)
    assert tv.tv_distance(pushed(0.0, flow), pushed(0.0, flow)).high == 0
    assert flow.inv(y) is x


@pytest.mark.parametrize("invert", [False, True])
def test_a_permutation_moves_the_blame(invert):
    step = transforms.Permute(torch.tensor([1, 2, 0]))
    step, shift = step.inv if invert else step, torch.tensor([1.0, 0.0, 0.0])
    p, q = (dist.TransformedDistribution(dist.Normal(x, 1.0), [step]) for x in (shift, 0 * shift))
    report = tv.compare(p, q)
    assert report.marginal_tv[""].tolist() == pytest.approx(step(shift) * math.erf(8**-0.5))
    assert report.top(1)[0].index == (step(shift).argmax(),)


def test_a_mixture_is_closer_than_its_weights():
    def mixture(weight):
        parts = dist.Binomial(2, torch.tensor([0.25, 0.75]))
        return dist.MixtureSameFamily(dist.Categorical(torch.tensor([weight, 1 - weight])), parts)

    assert_holds(tv.tv_distance(mixture(0.5), mixture(0.75), seed=0), 0.125, 0.05)


def converted_network(shift):
    class Network(torch.nn.Module):
        def forward(self, x):
            return 0 * x + shift, 0 * x

    return transforms.AffineCoupling(2, pyro.nn.PyroModule[Network]())


def own_step(function):
    class Own(torch.distributions.Transform):
        domain = codomain = dist.constraints.real
        bijective = True

        def _call(self, x):
            return function(x)

    return Own()


def reflections(count):
    step = transforms.Householder(4, count_transforms=count)
    step.u_unnormed.data[:] = torch.arange(4.0)
    return step


def mirrored_window(start):
    settings = SimpleNamespace(start=6.0 + start)

    def mirror(x):
        x, low = x.numpy(), settings.start
        return torch.from_numpy(np.where((low < x) & (x < low + 0.01), 2 * low + 0.01 - x, x))

    return own_step(mirror)


@pytest.mark.parametrize(
    "make",
    [
        converted_network,
        reflections,
        mirrored_window,
        lambda width: own_step(lambda x: (x[..., None] * torch.ones(width)).sum(-1)),
    ],
)
def test_a_difference_outside_the_values_of_the_parameters_counts(make):
    assert tv.tv_distance(pushed(7.0, make(1)), pushed(7.0, make(1))).high == 0
    assert not steps.same(*(fingerprints([make(k)], [4]) for k in (1, 2)))


@pytest.mark.parametrize("layer", [torch.nn.Dropout, torch.nn.RReLU])
def test_a_noisy_flow_is_refused_and_the_advice_works(layer):
    flow = transforms.AffineCoupling(2, pyro.nn.DenseNN(2, [4], [2, 2], nonlinearity=layer()))
    with pytest.raises(TypeError, match=r"in train mode. Call .eval\(\)"):
        tv.as_product(pushed(0.0, flow))
    result = tv.tv_distance(pushed(0.0, flow.eval()), pushed(0.25, flow), 1e-3)
    assert_holds(result, math.erf(0.5 / 8**0.5), 1e-3)


def test_two_spellings_of_one_function_that_differ_by_rounding():
    base = dist.Normal(torch.tensor([1.0, 0.2]), 1.0).to_event(1)
    steps = transforms.DiscreteCosineTransform(), transforms.HaarTransform()
    p, q = (dist.TransformedDistribution(base, step) for step in steps)
    assert tv.tv_distance(p, q, seed=0).high < 1e-4
