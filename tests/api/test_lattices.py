"""Laws on atoms, which may have gaps or be parted by rounding alone."""

import functools

import numpy as np
import pyro
import pyro.distributions as dist
import pyro.distributions.transforms as T
import pytest
import torch
from scipy import stats

import tvpyro as tv

Transformed = dist.TransformedDistribution


def t(x):
    return torch.tensor(x, dtype=torch.float64)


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


def test_a_sparse_lattice_is_not_taken_for_a_rounded_one():
    p = Transformed(dist.Geometric(0.3), [T.AffineTransform(1.0, 1.0), T.ExpTransform()])
    assert tv.tv_distance(p, stats.geom(0.3), seed=0).low > 0.9
