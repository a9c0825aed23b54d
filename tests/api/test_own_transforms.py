"""Transforms of the user's own, which may differ in ways that few inputs show."""

import dataclasses
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pyro.distributions.transforms as T
import pytest
import torch
from pyro.distributions.transforms.householder import ConditionedHouseholder
from scipy import stats

import tvpyro as tv
from tvpyro.laws.computation import Computation
from tvpyro.products.product import product_of, sites_of

Transformed = dist.TransformedDistribution


def test_reshaped_normals_stay_independent_of_each_other():
    def side(shift):
        base = dist.MultivariateNormal(torch.zeros(4), scale_tril=torch.eye(4))
        steps = [T.ReshapeTransform((4,), (2, 2)), T.AffineTransform(shift, 1.0)]
        return {str(k): Transformed(base, steps) for k in range(60)}

    result = tv.tv_distance(side(0.0), side(0.125), seed=0)
    assert result.low <= math.erf(0.125 * (240 / 8) ** 0.5) <= result.high


def stretching(slope, in_numpy=False):
    """A transform that reads its slope from a closure, and uses it only below -3."""

    def bend(x, by):
        if in_numpy:
            return torch.as_tensor(np.where(x.numpy() < -3, (x.numpy() + 3) * float(by) - 3, x))
        return torch.where(x < -3, (x + 3) * by - 3, x)

    class Stretch(T.Transform):
        domain = codomain = dist.constraints.real
        bijective, sign = True, 1

        def _call(self, x):
            return bend(x, slope)

        def _inverse(self, y):
            return bend(y, 1 / slope)

        def log_abs_det_jacobian(self, x, y):
            return torch.where(x < -3, slope.log(), 0.0)

    return Stretch()


@pytest.mark.parametrize("was_used", [False, True])
@pytest.mark.parametrize("in_numpy", [False, True])
@pytest.mark.parametrize("base", [dist.Normal(0.0, 1.0), dist.Laplace(1.0, 1.0)])
def test_a_change_that_only_a_tail_reads_is_refused(base, in_numpy, was_used):
    slope = torch.tensor(1.0)
    kept, other = tv.as_product(Transformed(base, [stretching(slope, in_numpy)])), dist.Cauchy(0, 1)
    if was_used:
        assert tv.tv_distance(kept, base, seed=0).high < 1e-3
    slope.fill_(4.0)
    with pytest.raises(ValueError, match="has since changed"):
        tv.tv_distance(kept, other, seed=0)


def hinge(x: torch.Tensor, slope: float):
    return slope * (x - 1.0).relu()


def through_a_buffer(x, slope):
    buffer = torch.zeros(2, *x.shape, dtype=x.dtype)
    buffer[0][...] = x
    return hinge(buffer[0], slope)


def if_any_is_selected(x, slope):
    return hinge(x, slope) if len(x[x > 1]) else 0 * x


def unless_torch_raises(x, slope):
    try:
        return hinge(x, slope + 0 * x[x > 1].max())
    except RuntimeError:
        return 0 * x


def if_torch_raises(x, slope):
    try:
        torch.linalg.cholesky((1 - x)[..., None, None])
    except RuntimeError:
        return hinge(x, slope)
    return 0 * x


class Kink(T.Transform):
    domain = codomain = dist.constraints.real
    bijective, sign = True, 1
    bend = staticmethod(hinge)

    def __init__(self, slope):
        super().__init__()
        self.slope = slope

    def _call(self, x):
        return x + self.bend(x, self.slope)

    def _inverse(self, y):
        return torch.where(y > 1, 1 + (y - 1) / (1 + self.slope), y)

    def log_abs_det_jacobian(self, x, y):
        return (x > 1) * math.log1p(self.slope) + 0 * x


@pytest.mark.filterwarnings("ignore:.*jit.script")
@pytest.mark.parametrize(
    "make",
    [
        lambda: torch.jit.script(hinge),
        lambda: through_a_buffer,
        lambda: if_any_is_selected,
        lambda: unless_torch_raises,
        lambda: if_torch_raises,
        lambda: lambda x, slope: x.clone().apply_(lambda v: slope * max(v - 1, 0)),
        lambda: lambda x, slope: hinge(torch.nn.Parameter(x, False), slope),
    ],
)
def test_transforms_that_read_their_input_unseen_are_told_apart(make, monkeypatch):
    monkeypatch.setattr(Kink, "bend", staticmethod(bend := make()))
    for _ in range(5):  # TorchScript optimises after a few runs
        bend(torch.ones(()), 1.0)
    p, q, twin = (Transformed(dist.Normal(2.0, 1.0), [Kink(x)]) for x in (0.0, 9.0, 9.0))
    found = tv.tv_distance(p, q, seed=0)
    assert found.low < 0.7379 < found.high
    assert tv.tv_distance(q, twin).high == 0


class Smoothing(T.Transform):
    domain = codomain = dist.constraints.real_vector
    bijective = True

    def __init__(self, width):
        super().__init__()
        self.kernel = torch.full((1, 1, width), 0.3)

    def _call(self, x):
        rows = x.reshape(-1, 1, x.shape[-1])
        return x + torch.conv1d(rows, self.kernel, padding="same").reshape(x.shape)

    def matrix(self):
        return self._call(torch.eye(6, dtype=self.kernel.dtype))

    def _inverse(self, y):
        return y @ self.matrix().inverse()

    def log_abs_det_jacobian(self, x, y):
        return self.matrix().logdet().expand(x.shape[:-1])


def test_kernels_of_equal_entries_are_told_apart_by_their_width():
    base = dist.Normal(torch.zeros(6), 1.0).to_event(1)
    p, q, twin = (Transformed(base, [Smoothing(width)]) for width in (3, 5, 5))
    a, b = (Smoothing(width).matrix().double().numpy() for width in (3, 5))
    a, b = (stats.multivariate_normal(cov=x.T @ x) for x in (a, b))
    x = a.rvs(200_000, random_state=0)
    truth = np.maximum(1 - np.exp(b.logpdf(x) - a.logpdf(x)), 0).mean()
    found = tv.tv_distance(p, q, seed=0)
    assert found.low < truth < found.high
    assert tv.tv_distance(q, twin).high == 0


@pytest.mark.parametrize(
    "step, a, b",
    [
        (lambda x, c: x[..., c], torch.tensor([1, 1]), torch.tensor([True, True])),
        (lambda x, c: x[..., c], [1, 1], [True, True]),
        (torch.copysign, 0.0, -0.0),
    ],
)
def test_constants_that_are_equal_as_numbers_may_act_differently(step, a, b):
    x = torch.tensor([1.0, 2.0])
    first, second, again = (Computation(lambda x, c=c: step(x, c), x) for c in (a, b, b))
    assert not torch.equal(first.result, second.result)
    assert first.steps != second.steps == again.steps


@pytest.mark.parametrize("base", [dist.Normal(0.0, 1.0), dist.Laplace(0.0, 1.0)])
@pytest.mark.parametrize(
    "wrap", [lambda x: x, lambda x: x.inv, lambda x: T.ComposeTransform([x, T.ExpTransform()])]
)
def test_a_transform_with_a_replaced_method_is_refused_until_it_is_a_subclass(base, wrap):
    class Moved(T.AffineTransform):
        def _call(self, x):
            return x + 1

        def _inverse(self, y):
            return y - 1

    def found(step):
        steps = step, T.AffineTransform(0.0, 1.0)
        return tv.tv_distance(*(Transformed(base, wrap(x)) for x in steps), seed=0)

    patched = T.AffineTransform(0.0, 1.0)
    patched._call, patched._inverse = (lambda x: x + 1), (lambda y: y - 1)
    with pytest.raises(TypeError, match="_call replaced.*subclass of AffineTransform"):
        found(patched)
    result = found(Moved(0.0, 1.0))
    assert result.low < 2 * base.cdf(torch.tensor(0.5)) - 1 < result.high


@pytest.mark.parametrize("turn", [lambda x: x, lambda x: x.inv])
def test_version_1_warns_of_own_code_inside_a_flow_until_it_is_saved_again(turn):
    def law(shift):
        class Network(torch.nn.Module):
            def forward(self, x):
                return 0 * x + shift, 0 * x

        base = dist.Normal(torch.zeros(2), 1.0).to_event(1)
        return Transformed(base, [turn(T.AffineCoupling(1, Network()))])

    tv.as_product(law(0.0)).save("new.npz")
    new = tv.Product.load("new.npz")
    ((name, site),) = sites_of(new).items()
    spelling = site.transform[0].split(" | ")[-1]
    old = product_of({name: dataclasses.replace(site, transform=(spelling,), bijections=())})
    for pair in (old, law(3.0)), (new, old):
        with pytest.warns(UserWarning, match="version 1.*assumed to be unchanged"):
            assert tv.tv_distance(*pair).high == 0
    assert tv.tv_distance(new, law(0.0)).high == 0
    with pytest.raises(ValueError, match="same transform"):
        tv.tv_distance(new, law(3.0))


class Settings:
    shift = 0.0


class Calibration(T.Transform):
    """It moves the values near 170 alone, far from those at which any transform is tried."""

    domain = codomain = dist.constraints.real
    bijective, sign = True, 1
    knots = np.array([-1e12, 110, 140, 200, 230, 1e12])

    def table(self):
        return self.knots, self.knots + getattr(self, "shift", Settings.shift) * (
            abs(self.knots - 170) < 40
        )

    def _call(self, x):
        moved = np.interp(x.numpy(), *self.table())
        return torch.where((x - 170).abs() < 60, torch.as_tensor(moved), x)

    def _inverse(self, y):
        return torch.as_tensor(np.interp(y.numpy(), *self.table()[::-1]))

    def log_abs_det_jacobian(self, x, y):
        slopes = np.diff(self.table()[1]) / np.diff(self.knots)
        return torch.as_tensor(np.log(slopes)[np.searchsorted(self.knots, x.numpy()) - 1])


@pytest.fixture
def calibrated(monkeypatch):
    def read(mean, shift, as_attribute=False):
        step = Calibration()
        monkeypatch.setattr(step if as_attribute else Settings, "shift", shift, raising=False)
        base = dist.Normal(mean - 100, 3.0)
        return tv.as_product(Transformed(base, [T.AffineTransform(100.0, 1.0), step]))

    return read


@pytest.mark.parametrize("mean", [170.0, 173.0])
def test_a_hidden_setting_shows_where_the_mass_lies(calibrated, mean):
    with pytest.raises(ValueError, match="other values in p than in q.*as an attribute"):
        tv.tv_distance(calibrated(170.0, 0.0), calibrated(mean, 3.0))
    found = tv.tv_distance(calibrated(170.0, 0.0, True), calibrated(mean, 3.0, True), seed=0)
    assert found.low < math.erf((mean - 167) / 3 / 8**0.5) < found.high


def test_a_hidden_setting_that_changes_later_is_noticed(calibrated):
    p, q, twin = (calibrated(mean, 3.0) for mean in (170.0, 173.0, 170.0))
    assert tv.tv_distance(p, q).estimate == pytest.approx(math.erf(8**-0.5))
    Settings.shift = 0.0
    assert tv.tv_distance(p, twin).high == 0
    with pytest.warns(UserWarning, match="assumed to be the same.*since changed"):
        assert tv.tv_distance(p, q).estimate == pytest.approx(math.erf(8**-0.5))
    with pytest.raises(ValueError, match="has since changed"):
        tv.tv_distance(p, dist.Laplace(170.0, 3.0), seed=0)


def alone(x, shift):
    return x + shift if 140 < x < 200 else x


def in_float32(x, shift):
    moved = np.asarray(alone(x.numpy(), shift), x.numpy().dtype)
    return torch.from_numpy(moved).reshape(1) @ torch.from_numpy(np.ones(1, np.float32))


def never_near_the_mass(x, shift):
    assert not 140 < x < 200
    return x


@pytest.mark.parametrize("move", [alone, in_float32, never_near_the_mass])
def test_a_hidden_setting_is_not_passed_over_where_a_float64_batch_fails(move, monkeypatch):
    def call(self, x):
        return move(x, Settings.shift)

    def read(shift):
        monkeypatch.setattr(Settings, "shift", shift)
        return tv.as_product(Transformed(dist.Normal(170.0, 3.0), [Calibration()]))

    monkeypatch.setattr(Calibration, "_call", call)
    is_tried = move is not never_near_the_mass
    with (
        pytest.raises(ValueError, match="other values")
        if is_tried
        else pytest.warns(match="assumed")
    ):
        tv.tv_distance(read(0.0), read(3.0))


def test_a_hidden_setting_shows_between_a_vector_and_a_list(monkeypatch):
    whole = tv.as_product(Transformed(dist.Normal(torch.tensor([170.0]), 3.0), [Calibration()]))
    monkeypatch.setattr(Settings, "shift", 3.0)
    with pytest.raises(ValueError, match="other values in p than in q"):
        tv.tv_distance(whole, [Transformed(dist.Normal(170.0, 3.0), [Calibration()])])


def moved_along(dim, *shape):
    step = T.CatTransform([T.AffineTransform(x, 1.0) for x in (0.0, 1.0)], dim, [1, 1])
    return Transformed(dist.Normal(torch.zeros(shape), 1.0), [step])


def summed_along(dim):
    class Running(T.Transform):
        domain = codomain = dist.constraints.independent(dist.constraints.real, 2)
        bijective = True

        def _call(self, x):
            return x.cumsum(dim)

        def _inverse(self, y):
            return y.diff(dim=dim, prepend=0 * y.narrow(dim, 0, 1))

        def log_abs_det_jacobian(self, x, y):
            return x.new_zeros(x.shape[:-2])

    return Transformed(dist.Normal(torch.zeros(2, 2), 1.0).to_event(2), [Running()])


ROWS = dist.MultivariateNormal(torch.zeros(2, 2), torch.tensor([[1.0, 1.0], [1.0, 2.0]]))


@pytest.mark.parametrize(
    "law, twin",
    [
        (lambda dim: moved_along(dim, 2, 2), dist.Normal(torch.tensor([[0.0, 1.0]] * 2), 1.0)),
        (summed_along, ROWS.to_event(1)),
    ],
)
def test_an_axis_that_a_batch_of_draws_would_shift_is_counted_from_the_right(law, twin):
    with pytest.raises(ValueError, match="counts an axis from the left.*dim=-1"):
        tv.tv_distance(law(1), twin, seed=0)
    assert tv.tv_distance(law(-1), twin, seed=0).high < 1e-3


@pytest.mark.parametrize(
    "found", [lambda p, row: tv.tv_distance(p, [row, row]), tv.batched_tv_distance]
)
def test_so_is_one_that_a_list_or_broadcasting_would_shift(found):
    with pytest.raises(ValueError, match="counts an axis from the left"):
        found(moved_along(0, 2, 2), moved_along(0, 2))
    assert not torch.as_tensor(found(moved_along(-1, 2, 2), moved_along(-1, 2)).high).any()
    assert tv.tv_distance(moved_along(0, 2), moved_along(0, 2)).high == 0


def test_a_saved_transform_that_counts_from_the_left_fits_one_shape():
    def law(*shape):
        return Transformed(dist.Normal(torch.zeros(shape), 1.0).to_event(1), [Running()])

    class Running(T.Transform):
        domain = codomain = dist.constraints.real_vector
        bijective = True

        def _call(self, x):
            return x.cumsum(0)

    tv.as_product(law(2)).save("row.npz")
    assert tv.tv_distance(row := tv.Product.load("row.npz"), law(2)).high == 0
    with pytest.raises(ValueError, match="only a fingerprint"), pytest.warns(match="mixes entries"):
        tv.batched_tv_distance(row, law(2, 2))


def test_two_equal_reflections_are_not_one():
    base = dist.Normal(torch.tensor([0.0, 0.5]), 1.0).to_event(1)
    steps = (ConditionedHouseholder(torch.ones(n, 2)) for n in (1, 2))
    found = tv.tv_distance(*(Transformed(base, [x]) for x in steps), seed=0)
    assert found.low < math.erf(0.25) < found.high


class ClampedExp(T.ExpTransform):
    def _call(self, x):
        return x.clamp(max=5).exp()


class WithNoInverse(ClampedExp):
    def _inverse(self, y):
        raise NotImplementedError


class OneAtATime(T.ExpTransform):
    def _call(self, x):
        return torch.full_like(x, math.exp(min(x.item(), 5)))


class Folded(T.ExpTransform):
    def _call(self, x):
        return (5 - (x - 5).abs()).exp()


class ClampedVector(ClampedExp):
    domain = dist.constraints.real_vector
    codomain = dist.constraints.independent(dist.constraints.positive, 1)


@pytest.mark.parametrize("step", [ClampedExp, WithNoInverse, OneAtATime, Folded, ClampedVector])
def test_a_transform_that_merges_values_is_refused_where_the_mass_reaches_that(step):
    def found(loc):
        bases = (dist.Normal(torch.tensor([x]), 1.0) for x in (loc, loc + 2))
        return tv.tv_distance(*(Transformed(x, [step()]) for x in bases))

    with pytest.raises(TypeError, match=f"{step.__name__} is no bijection.*different draws"):
        found(2.0)
    assert found(-6.0).estimate == pytest.approx(math.erf(0.5**0.5))


def claiming(library, function):
    class Own(library):
        def _call(self, x):
            return function(x)

    return Own()


@pytest.mark.parametrize(
    "library, function, loc, scale",
    [
        (T.SigmoidTransform, torch.nn.functional.hardsigmoid, 5.0, 1.0),
        (T.SigmoidTransform, lambda x: x.sigmoid().clamp(max=1 - 1e-6), 14.0, 1.0),
        (T.SoftplusTransform, torch.relu, -2.0, 1.0),
        (T.SoftplusTransform, torch.relu, -2e-7, 1e-7),
        (T.SoftplusTransform, lambda x: x.relu() ** 2, -20.0, 1.0),
        (T.SoftplusTransform, lambda x: x.clamp(min=1e5), 1e5, 1.0),
        (T.SoftplusTransform, lambda x: x.relu() ** 6, -1.0, 1.0),
        (T.SoftplusTransform, lambda x: (x > 0).long(), -1.0, 1.0),
        (T.SoftplusTransform, lambda x: x.floor().half(), 0.5, 0.05),
        (T.OrderedTransform, torch.relu, -1.0, 1.0),
        (T.ExpTransform, lambda x: x.exp().clamp(min=1e-12), -33.0, 1.0),
        (T.ExpTransform, lambda x: x.clamp(min=-80).exp(), -83.0, 1.0),
        (T.ExpTransform, lambda x: (x.exp() - 1e-20).relu(), -50.0, 1.0),
        (T.SigmoidTransform, lambda x: x.clamp(-30, 30).sigmoid(), -33.0, 1.0),
        (T.SigmoidTransform, lambda x: x.clamp(-30, 30).sigmoid(), 33.0, 1.0),
        (T.SoftplusTransform, lambda x: x.relu().log(), -1.0, 1.0),
        (T.SoftplusTransform, lambda x: 1 / x.relu(), -1.0, 1.0),
        (T.SoftplusTransform, torch.sqrt, -1.0, 1.0),
    ],
)
def test_so_is_one_that_stops_at_the_end_of_its_range_or_in_any_units(
    library, function, loc, scale
):
    base = dist.Normal(torch.full((2,), loc), scale)
    with pytest.raises(TypeError, match="different draws to one value"):
        tv.as_product(Transformed(base, [claiming(library, function)]))


@pytest.mark.parametrize("scale", [5.0, 20.0, 500.0])
@pytest.mark.parametrize(
    "library, function",
    [
        (T.SigmoidTransform, torch.sigmoid),
        (T.SigmoidTransform, lambda x: x.float().sigmoid()),
        (T.SigmoidTransform, lambda x: x.float().sigmoid().to(x.dtype)),
        (T.SigmoidTransform, torch.special.ndtr),
        (T.TanhTransform, torch.tanh),
        (T.SoftplusTransform, torch.nn.functional.softplus),
        (T.ExpTransform, lambda x: x.exp() + 1e-3),
        (T.OrderedTransform, T.OrderedTransform()),
        (T.StickBreakingTransform, T.StickBreakingTransform()),
    ],
)
def test_a_tail_that_rounds_to_its_limit_is_no_merger(library, function, scale):
    bases = (dist.Normal(torch.tensor([x, 0.0, 0.0]), scale) for x in (0.0, 2 * scale))
    found = tv.tv_distance(*(Transformed(x, [claiming(library, function)]) for x in bases))
    assert found.estimate == pytest.approx(math.erf(0.5**0.5))


@pytest.mark.parametrize(
    "mix",
    [lambda x: x.flip(-1), lambda x: x.cumsum(-1), lambda x: x + x[..., 4:] * torch.eye(5)[0]],
)
def test_entries_that_are_mixed_against_the_declaration_warn_until_they_are_declared(mix):
    def side(loc):
        return Transformed(dist.Normal(torch.tensor([0.0, 0, 0, 0, loc]), 1.0), [step])

    step = claiming(T.SoftplusTransform, mix)
    with pytest.warns(UserWarning, match="Own mixes entries.*constraints.independent"):
        tv.batched_tv_distance(side(0.0), side(2.0))
    step.domain = step.codomain = dist.constraints.independent(dist.constraints.real, 1)
    found = tv.batched_tv_distance(side(0.0), side(2.0))
    assert found.estimate.tolist() == pytest.approx(math.erf(0.5**0.5))


class Shift(T.Transform):
    domain = codomain = dist.constraints.real
    bijective, sign = True, 1

    def _call(self, x):
        return x + self.by()

    def _inverse(self, y):
        return y - self.by()

    def log_abs_det_jacobian(self, x, y):
        return torch.zeros_like(x)


def test_a_transform_leaves_no_parameter_in_a_cleared_store(monkeypatch):
    monkeypatch.setattr(Shift, "by", lambda _: pyro.param("by", torch.ones(())), raising=False)
    Shift().by()
    fit = tv.as_product(Transformed(dist.Normal(0.0, 1.0), [Shift()]))
    pyro.clear_param_store()
    assert tv.tv_distance(fit, dist.Normal(1.0, 1.0), seed=0).high < 1e-3
    assert not list(pyro.get_param_store())


def test_a_float32_network_that_is_out_of_reach_is_refused_until_it_is_an_attribute():
    class Far(Shift):
        def by(self):
            return getattr(self, "network", network)(torch.ones(1))[0]

    def found(step):
        other = dist.Normal(network(torch.ones(1)).item() + 2, 1.0)
        return tv.tv_distance(Transformed(dist.Normal(0.0, 1.0), [step]), other, seed=0)

    network = torch.nn.Linear(1, 1)
    with pytest.raises(ValueError, match="in float64.*as an attribute"):
        found(step := Far())
    step.network = network
    assert (result := found(step)).low < math.erf(0.5**0.5) < result.high
