"""Laws whose draws are rounded together, and values that only a rare draw shows."""

import functools
import math
import random

import numpy as np
import pyro
import pyro.distributions as dist
import pyro.distributions.transforms as T
import pytest
import torch
from scipy import stats

import tvpyro as tv
from tvpyro.adapters.copying import plan_of
from tvpyro.adapters.widening import checked_law
from tvpyro.laws import encoding
from tvpyro.laws.computation import Computation

Transformed = dist.TransformedDistribution


def t(x):
    return torch.tensor(x, dtype=torch.float64)


def test_small_values_that_a_shift_swallows_count_as_unknown():
    p, q = (
        Transformed(dist.LogNormal(t(0.0), spread), T.AffineTransform(1.0, scale))
        for spread, scale in [(20.0, 1.0), (30.0, 2.0)]
    )
    result = tv.tv_distance(p, q, seed=0)
    assert result.low < 0.19380 < result.high


@pytest.mark.filterwarnings("ignore:After")
def test_so_do_those_that_any_other_step_swallows():
    p = Transformed(dist.Gamma(t(0.1), 1.0), T.SigmoidTransform())
    q = Transformed(dist.Gamma(t(0.13), 1.0), [T.AffineTransform(0.0, 2.0), T.SigmoidTransform()])
    result = tv.tv_distance(p, q, 0.02, seed=0, max_samples=20_000)
    assert 0.1 < result.low < 0.13116 < result.high < 0.2


def test_a_child_narrower_than_its_rounding_counts_as_unknown():
    def program(factor):
        tau = pyro.sample("tau", dist.LogNormal(0.0, 30.0))
        pyro.sample("theta", dist.Normal(1.0, factor * tau))

    result = tv.tv_distance(lambda: program(1.0), lambda: program(1.2), 0.02, seed=0)
    assert result.low < 0.08799 < result.high


def inflated(rate, gate):
    pmf = stats.poisson(rate).pmf
    law = dist.ZeroInflatedPoisson(t(rate), gate=t(gate))
    return law, lambda k: gate * (k == 0) + (1 - gate) * pmf(k)


@pytest.mark.parametrize(
    ("p", "q"),
    [
        (
            (stats.poisson(2e5), stats.poisson(2e5).pmf),
            (
                Transformed(dist.Poisson(t(1e5)), T.AffineTransform(0.0, 2.0)),
                lambda k: stats.poisson(1e5).pmf(k / 2),
            ),
        ),
        (inflated(5000.0, 0.3), inflated(5050.0, 0.2)),
        [(x, x.pmf) for x in (stats.randint(0, 30_000), stats.geom(1e-4))],
    ],
)
def test_wide_counts_with_gaps_spikes_and_ends(p, q):
    values = np.arange(210_000)
    truth = abs(p[1](values) - q[1](values)).sum() / 2
    found = tv.compare(p[0], q[0], 0.5, seed=0).marginal_tv[""].item()
    assert found == pytest.approx(truth, abs=1e-3)


def test_reshaped_normals_stay_independent_of_each_other():
    def side(shift):
        base = dist.MultivariateNormal(torch.zeros(4), scale_tril=torch.eye(4))
        steps = [T.ReshapeTransform((4,), (2, 2)), T.AffineTransform(shift, 1.0)]
        return {str(k): Transformed(base, steps) for k in range(60)}

    result = tv.tv_distance(side(0.0), side(0.125), seed=0)
    assert result.low <= math.erf(0.125 * (240 / 8) ** 0.5) <= result.high


def test_a_sampler_that_uses_other_streams_is_seeded_and_leaves_them_alone():
    class Own(dist.TorchDistribution):
        support, arg_constraints = dist.constraints.real, {}

        def sample(self, shape=()):
            return t(stats.laplace.rvs(size=shape)) * random.choice([-1, 1])

        def log_prob(self, x):
            return -x.abs() - math.log(2)

    before = np.random.get_state()[1].tobytes(), np.random.get_state()[2], random.getstate()
    first, second = (tv.tv_distance(Own(), dist.Normal(0.0, 1.0), 0.2, seed=0) for _ in range(2))
    assert first.estimate == second.estimate and first.low < 0.11747368 < first.high
    assert before == (
        np.random.get_state()[1].tobytes(),
        np.random.get_state()[2],
        random.getstate(),
    )


def test_a_file_cannot_name_the_class_that_compiles_its_sampler():
    with pytest.raises(KeyError):
        encoding.decode({"call": "pyro.SpanningTree", "args": [], "kwargs": {}}, None)


def test_a_law_past_the_limit_is_refused_before_it_is_drawn(monkeypatch):
    monkeypatch.setattr(dist.Multinomial, "sample", lambda *args: pytest.fail("drawn"))
    with pytest.raises(ValueError, match="exceed the limit"):
        tv.as_product(dist.Multinomial(10**10, torch.ones(2)))


@pytest.mark.parametrize(
    "jump",  # under a plate, the first is wrong after a rare value and the second raises
    [lambda rare: 20.0 * rare.cumsum(0), lambda rare: t([0.0, 20.0])[2 * rare.cumsum(0) - rare]],
)
def test_the_rare_values_that_spoil_a_plate_are_kept(jump, monkeypatch):
    monkeypatch.setattr("tvpyro.adapters.programs.frozen.TRIAL_BATCH", 2)  # so the trial meets none

    def program():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("b", dist.Normal(jump((a > 2.3).long()), 1.0))

    frozen = tv.freeze(program)
    assert frozen.is_vectorised
    plain = tv.freeze(lambda: pyro.sample("b", dist.Normal(pyro.sample("a", dist.Normal(0, 1)), 1)))
    rare = 0
    for seed in range(8):
        draws = frozen.draw(20, seed)
        assert torch.equal(draws["a"], plain.draw(20, seed)["a"])
        assert torch.equal(draws["a"] > 2.3, draws["b"] > 10)
        rare += (draws["a"] > 2.3).sum()
    assert rare


def test_a_site_that_is_sometimes_a_point_mass_is_refused_and_the_advice_works():
    def program(spike):
        is_spike = pyro.sample("z", dist.Bernoulli(0.1))
        pyro.sample("x", spike if is_spike else dist.Normal(0.0, 0.4))

    def slab():
        program(dist.Normal(0.0, 0.4))

    with pytest.raises(ValueError, match="'x'.* a point mass in others.*narrow Normal"):
        tv.tv_distance(lambda: program(dist.Delta(t(0.0))), slab, seed=0, max_samples=100)
    sides = lambda: program(dist.Normal(0.0, 1e-4)), slab
    assert tv.tv_distance(*(tv.freeze(x, given={"z": t(1.0)}) for x in sides)).low > 0.99


class Flipped(dist.TorchDistribution):
    """`loc` plus an Exponential, whose sign is that of a coin."""

    support, arg_constraints = dist.constraints.real, {}

    def __init__(self, loc, coin):
        self.loc, self.coin = loc, coin
        super().__init__(loc.shape)

    def sample(self, sample_shape=()):
        size = dist.Exponential(torch.ones_like(self.loc)).sample(sample_shape)
        return self.loc + size * (2.0 * self.coin(sample_shape, size.shape) - 1)

    def log_prob(self, x):
        return -(x - self.loc).abs() - math.log(2)


def after_rejecting(_, shape):
    x = torch.rand(shape)
    while (rejected := x > 0.5).any():
        x[rejected] = torch.rand(int(rejected.sum()))
    return torch.rand(()) < 0.5


COINS = {
    "one for the call": (lambda *_: torch.rand(()) < 0.5, False),
    "one for each sample": (lambda lead, _: torch.rand(lead) < 0.5, False),
    "after rejecting": (after_rejecting, False),
    "numpy's": (lambda *_: np.random.rand() < 0.5, False),
    "Python's": (lambda *_: random.random() < 0.5, False),
    "one for each entry": (lambda _, shape: torch.rand(shape) < 0.5, True),
}


@pytest.mark.parametrize("coin, is_vectorised", COINS.values(), ids=COINS)
def test_draws_never_share_a_coin(coin, is_vectorised):
    def model():
        pyro.sample("x", Flipped(pyro.sample("mu", dist.Normal(0.0, 1.0)), coin))

    frozen = tv.freeze(model)
    draws, alone = frozen.draw(30, 0), checked_law(plan_of(Flipped(t(0.0), coin)), "").draw(30)
    assert frozen.is_vectorised == is_vectorised
    assert 4 < (draws["x"] > draws["mu"]).sum() < 26 and 4 < (alone > 0).sum() < 26


OUTSIDE = np.random.default_rng(0)


@pytest.mark.parametrize("source", [lambda: OUTSIDE, np.random.default_rng])
def test_nor_a_coin_from_another_generator(source):
    law = checked_law(plan_of(Flipped(t(0.0), lambda *_: source().random() < 0.5)), "")
    assert 0 < (law.draw(60) > 0).sum() < 60


def test_nor_one_for_each_of_as_many_rows_as_a_trial_has_draws():
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("weeks", 52):
            pyro.sample("x", Flipped(mu + torch.zeros(52), lambda *_: torch.rand(52) < 0.5))

    assert not tv.freeze(model).is_vectorised


class Halved(dist.Normal):
    def sample(self, sample_shape=()):
        return super().sample(sample_shape)

    def rsample(self, sample_shape=()):
        return super().rsample(sample_shape) / 2


class Called(dist.Normal):
    def __call__(self, sample_shape=()):
        return super().__call__(sample_shape) / 2


def patched(loc, scale):
    d = dist.Normal(loc, scale)
    d.rsample = dist.Normal(loc, scale / 2).rsample
    return d


@pytest.mark.parametrize("law", [Halved, Called, patched])
def test_the_draws_are_those_that_pyro_makes(law):
    with pytest.raises(ValueError, match="draws and log_prob disagree"):
        tv.assert_close(
            lambda: pyro.sample("z", law(0.0, 1.0)), dist.Normal(0.0, 1.0), 0.01, seed=0
        )


@pytest.mark.parametrize("is_dependent", [False, True])
def test_a_sample_method_that_pyro_passes_over_is_refused(is_dependent):
    class Shifted(dist.Normal):
        def sample(self, sample_shape=()):
            return super().sample(sample_shape) + 1

        def log_prob(self, x):
            return super().log_prob(x - 1)

    def model(law):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.sample("z", law(mu if is_dependent else 0.0, 1.0))

    with pytest.raises(ValueError, match="never calls your sample.*has_rsample = False"):
        tv.freeze(model, (Shifted,))
    Shifted.has_rsample = False
    result = tv.tv_distance(tv.freeze(model, (Shifted,)), tv.freeze(model, (dist.Normal,)), seed=0)
    assert result.low < math.erf(0.125**0.5) < result.high


def test_a_factor_that_is_not_triangular_is_not_cut_to_one():
    base = dist.Normal(torch.zeros(2), 1.0).to_event(1)
    step = T.LowerCholeskyAffine(torch.zeros(2), torch.tensor([[1.0, 0.8], [0.0, 1.0]]))
    with pytest.raises(ValueError, match="draws and log_prob"):
        tv.tv_distance(Transformed(base, step), base, seed=0)


class Moved(dist.Normal):
    def __call__(self):
        return super().__call__() + 1

    def log_prob(self, x):
        return super().log_prob(x - 1)


@pytest.mark.parametrize(
    "wrap", [lambda d: d.to_event(1), lambda d: Transformed(d, []), lambda d: d.mask(t([True]))]
)
def test_only_the_outermost_distribution_is_called(wrap):
    def distance(wrap):
        model = lambda: pyro.sample("z", wrap(Moved(torch.zeros(1), 1.0)))  # noqa: E731
        return tv.tv_distance(model, dist.Normal(torch.zeros(1), 1.0), eps=0.2, seed=0)

    assert (found := distance(lambda d: d)).low < 0.38292 < found.high
    with pytest.raises(ValueError, match="draws and log_prob disagree"):
        distance(wrap)


@pytest.mark.parametrize("gate", [0.001, 0.2])
def test_an_atom_in_a_density_is_refused_as_such(gate):
    class Hurdle(dist.TorchDistribution):
        arg_constraints, support = {}, dist.constraints.nonnegative

        def __init__(self):
            self.gate = t(gate)
            super().__init__()

        def sample(self, shape=()):
            return dist.Exponential(1.0).sample(shape) * (torch.rand(shape) > self.gate)

        def log_prob(self, x):
            return torch.where(x == 0, self.gate.log(), (-self.gate).log1p() - x)

    with pytest.raises(ValueError, match="the value 0 is drawn again and again"):
        tv.assert_close(Hurdle(), dist.Exponential(1.0), 0.0008, seed=0)


def test_atoms_that_only_rounding_parts_are_refused():
    scaled = functools.partial(share, 10)

    with pytest.raises(ValueError, match="differ only by rounding.*same float64 numbers"):
        tv.tv_distance(scaled(0.5, 0.1), scaled(0.6, torch.tensor(0.1)), seed=0)
    truth = np.abs(np.subtract(*(stats.binom(10, x).pmf(range(11)) for x in (0.5, 0.6)))).sum() / 2
    found = tv.tv_distance(scaled(0.5, 0.1), scaled(0.6, 0.1), seed=0)
    assert found.estimate == pytest.approx(truth, rel=0.05)
    assert tv.tv_distance(scaled(0.5, 0.1), scaled(0.5, 0.1001), seed=0).low > 0.9


def share(trials, probs, step):
    return Transformed(dist.Binomial(trials, probs), [dist.transforms.AffineTransform(0.0, step)])


@pytest.mark.parametrize(
    "pair",
    [
        (share(8, 0.97, 0.125), share(10, 0.97, torch.tensor(0.1))),
        (share(3, 0.004, 0.1), share(3, 0.0042, torch.tensor(0.1))),
        (
            stats.rv_discrete(values=([0, 0.1, 0.2, 0.3], stats.binom(3, 0.3).pmf(range(4)))),
            share(3, 0.305, 0.1),
        ),
        [
            share(torch.full((9,), 10.0), 0.5, torch.tensor([1.0] * 8 + [0.1], dtype=dtype))
            for dtype in (torch.float32, torch.float64)
        ],
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_parted_atoms_show_in_either_order_and_any_column(pair, order):
    with pytest.raises(ValueError, match="differ only by rounding"):
        tv.tv_distance(*pair[::order], seed=0)


TENTH = torch.tensor(0.1)


def counted(steps):
    def model():
        z = pyro.sample("z", dist.Gamma(2.0, 1.0))
        pyro.sample("x", Transformed(dist.Poisson(3.0), T.AffineTransform(*steps(z))))

    return model


@pytest.mark.parametrize(
    "pair",
    [
        [
            Transformed(dist.Binomial(n, 0.5), T.AffineTransform(-n / 20, step))
            for step in (0.1, torch.tensor(0.1))
        ]
        for n in (1000, 10**6)
    ]
    + [
        [counted(lambda z: (z, 0.1)), counted(lambda z: (z, TENTH))],
        [counted(lambda z: (0.0, z * 0.1)), counted(lambda z: (0.0, z * TENTH))],
    ],
)
def test_parted_atoms_show_after_a_shift_or_under_a_parent(pair):
    with pytest.raises(ValueError, match="differ only by rounding"):
        tv.tv_distance(*pair, seed=0)


def test_lattices_that_really_differ_under_a_parent_are_answered():
    whole, even = counted(lambda z: (z, 1.0)), counted(lambda z: (z, 2.0))
    k = np.arange(60)
    truth = np.abs(stats.poisson(3).pmf(k) - stats.poisson(3).pmf(k / 2)).sum() / 2
    found = tv.tv_distance(whole, even, 0.02, seed=0)
    assert found.low < truth < found.high


def test_a_fine_lattice_is_told_from_one_of_twice_its_step():
    k = np.arange(21)
    truth = np.abs(stats.binom(10, 0.5).pmf(k) - stats.binom(10, 0.5).pmf(k / 2)).sum() / 2
    found = tv.tv_distance(share(10, 0.5, 1e-16), share(10, 0.5, 2e-16), 0.02, seed=0)
    assert found.low < truth < found.high


def test_a_huge_shift_does_not_merge_two_lattices():
    assert tv.tv_distance(stats.poisson(3, 1e13 + 0.5), stats.poisson(3, 1e13), seed=0).low > 0.8


def listed(values):
    return stats.rv_discrete(values=(values, [0.2, 0.3, 0.5]))


@pytest.mark.parametrize(
    "p, q",
    [
        (listed([0.1, 0.2, 0.3]), listed(np.arange(1, 4) * 0.1)),
        (listed([0.1, 0.2, 0.3]), listed(np.float32([0.1, 0.2, 0.3]))),
        (listed([-1, 0, 1]), listed([-1, 3 * 0.1 - 0.3, 1])),
        (listed(np.arange(1, 4) * 0.1 * 10), dist.Poisson(2.0)),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_listed_values_that_only_rounding_parts_are_warned_of(p, q, order):
    with pytest.warns(UserWarning, match="differ only by rounding"):
        tv.tv_distance(*(p, q)[::order])


@pytest.mark.parametrize(
    "values, others, truth",
    [
        ([0.1, 0.2, 0.3], [0.1, 0.2, 0.3], 0.0),
        ([0, 0.25, 1e7], [0.1, 0.25, 1e7], 0.2),
        ([0, 1, 1e9], [0, 1, 1e9 + 1], 0.5),
    ],
)
def test_listed_values_that_agree_or_really_differ_are_not(values, others, truth):
    assert tv.tv_distance(listed(values), listed(others)).estimate == pytest.approx(truth)


@pytest.mark.parametrize(
    "family, own, other",
    [
        (stats.randint, (0, 10), (0, 12)),
        (stats.skellam, (3, 4), (3, 5)),
        (stats.poisson, (3,), (4,)),
    ],
)
def test_a_scipy_count_may_be_shifted_by_a_fraction(family, own, other):
    k = np.arange(-60, 60)
    truth = np.abs(family.pmf(k, *own) - family.pmf(k + 1, *other)).sum() / 2
    found = tv.tv_distance(family(*own, 0.1), family(*other, loc=-0.9), 0.02, seed=0)
    assert found.low < truth < found.high


def test_a_law_too_narrow_to_score_is_not_blamed_on_dropout():
    with pytest.raises(ValueError, match="cannot resolve its range"):
        tv.as_product(dist.Uniform(t(0.0), 1e-300))
    assert tv.tv_distance(dist.Uniform(t(0.0), 1e-9), dist.Exponential(1.0), seed=0).low > 0.9


def test_a_sparse_lattice_is_not_taken_for_a_rounded_one():
    p = Transformed(dist.Geometric(0.3), [T.AffineTransform(1.0, 1.0), T.ExpTransform()])
    assert tv.tv_distance(p, stats.geom(0.3), seed=0).low > 0.9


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


@pytest.mark.parametrize("is_vectorised", [True, False])
def test_a_program_that_float32_saturates_in_a_tail_is_taken_as_it_runs(is_vectorised):
    def naive(z):
        return torch.log(1 - torch.sigmoid(8 * z) + 1e-12)

    def stable(z):
        return torch.log(torch.sigmoid(-8 * z) + 1e-12)

    def model(link):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("x", dist.Normal(link(z if is_vectorised else z.reshape(())), 1.0))

    z = torch.tensor(stats.norm.ppf((np.arange(10**5) + 0.5) / 10**5), dtype=torch.float32)
    truth = (2 * stats.norm.cdf((naive(z) - stable(z)).abs() / 2) - 1).mean()
    p, q = (tv.freeze(model, (link,)) for link in (naive, stable))
    assert p.is_vectorised == is_vectorised
    if is_vectorised:
        found = tv.tv_distance(p, q, 0.1, seed=0)
        assert found.low < truth < found.high
    else:
        draws = p.draw(256, seed=0)
        assert (draws["z"] > 2.1).any()
        assert (draws["x"] - naive(draws["z"].float())).abs().max() < 4.5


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


def test_a_large_float32_mean_is_told_to_centre_or_widen():
    def found(centre, number=float):
        def model(shift):
            a = pyro.sample("a", dist.Normal(number(centre + shift), 1.0))
            pyro.sample("b", dist.Normal(a, 0.1))

        return tv.tv_distance(lambda: model(0.0), lambda: model(1.0), seed=0)

    assert "centre it or use float64" in str(found(1e5))
    for result in found(0.0), found(1e5, t):
        assert 0.34 < result.low < 2 * stats.norm.cdf(0.5) - 1 < result.high < 0.42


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


def test_an_autoguide_that_clamps_a_rare_latent_is_refused():
    class Clamped(pyro.infer.autoguide.AutoDiagonalNormal):
        def sample_latent(self):
            return super().sample_latent().clamp(-2.8, 2.8)

    guide = Clamped(lambda: pyro.sample("z", dist.Normal(0.0, 1.0)), init_scale=1.0)
    guide()
    guide.loc.data.zero_()
    with pytest.raises(ValueError, match="'z'.*latent"):
        tv.tv_distance(guide, {"z": dist.Normal(0.0, 1.0)}, seed=0, max_samples=3000)


def test_so_is_a_handler_that_clamps_a_rare_draw_afterwards():
    class Clamping(pyro.poutine.messenger.Messenger):
        def _pyro_post_sample(self, msg):
            msg["value"] = msg["value"].clamp(-3.5, 3.5)

    def chain():
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0))

    with pytest.raises(ValueError, match="handler"):
        tv.tv_distance(Clamping()(chain), chain, seed=0, max_samples=3000)


def test_so_is_a_clamp_that_is_slight_beside_the_mean():
    class Clamped(pyro.infer.autoguide.AutoDiagonalNormal):
        def sample_latent(self):
            return super().sample_latent().clamp(max=1000.15)

    guide = Clamped(lambda: pyro.sample("z", dist.Normal(1000.0, 1.0)))
    guide()
    guide.loc.data.fill_(1000.0)
    with pytest.raises(ValueError, match="'z'.*latent"):
        tv.tv_distance(guide, {"z": dist.Normal(1000.0, 0.1)}, seed=0, max_samples=3000)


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


@pytest.mark.parametrize("family, truth", [(dist.Logistic, math.tanh(0.5)), (dist.Cauchy, 0.5)])
def test_mass_beyond_the_largest_value_that_is_scored_counts_as_unknown(family, truth):
    found = tv.tv_distance(*(family(t(k * 1e300), t(1e300)) for k in (-1, 1)), seed=0)
    assert found.low < truth < found.high


@pytest.mark.parametrize("weight", [0.5, 0.005])
def test_a_component_far_beyond_float64_is_refused(weight):
    weights = dist.Categorical(t([1 - weight, weight]))
    p, q = (dist.MixtureSameFamily(weights, dist.LogNormal(t([0, x]), 1.0)) for x in (3200, 3250))
    with pytest.raises(ValueError, match="too extreme"):
        tv.tv_distance(p, q, seed=0)
