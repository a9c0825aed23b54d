"""Oracles that share no code with the package, and the ways in which a distance can be asked."""

from fractions import Fraction

import pytest
import torch

from benchmarks.instances import REFERENCE as REFERENCE
from benchmarks.instances import case as case
from benchmarks.instances import close_tables as close_tables
from benchmarks.oracles import enumerated as enumerated

SAMPLERS = [{"method": "filtered", "backend": backend, "seed": 0} for backend in ("numba", "torch")]
SCALABLE = [{"method": "auto", "seed": 0}, {"method": "certified"}, *SAMPLERS]
PAPER = [{**options, "method": "median_of_means"} for options in SAMPLERS]


def each(ways):
    names = ["-".join(x for x in options.values() if isinstance(x, str)) for options in ways]
    return pytest.mark.parametrize("options", ways, ids=names)


each_backend = pytest.mark.parametrize("backend", ["numba", "torch"])


def f64(x):
    return torch.tensor(x, dtype=torch.float64)


def rational_rows(table):
    rows = [[Fraction(float(x)) for x in row] for row in table]
    return [[x / sum(row) for x in row] for row in rows]


def estimator_moments(p, q):
    """E[A] and E[A^2] over every path of Algorithm 1, as the paper prints it."""
    paths = [(Fraction(1, 2), Fraction(1, 2), Fraction(0))]  # the weights of H = + and -, and A
    for p_row, q_row in zip(rational_rows(p), rational_rows(q), strict=True):
        classes, grown = list(zip(p_row, q_row, strict=True)), []
        for plus, minus, total in paths:
            alpha, beta = plus / (plus + minus), minus / (plus + minus)
            sign = -1 if alpha >= beta else 1
            total += 2 * sum(max(sign * (alpha * a - beta * b), 0) for a, b in classes)
            grown += [(plus * a, minus * b, total) for a, b in classes if plus * a + minus * b]
        paths = grown
    return tuple(float(sum((a + b) * x**power for a, b, x in paths)) for power in (1, 2))


def assert_holds(result, truth, eps, slack=1e-7):
    """The whole promise. `slack` is the relative precision of `truth` itself."""
    assert 0 <= result.low <= result.estimate <= result.high <= 1
    assert result.low <= truth * (1 + slack) and truth * (1 - slack) <= result.high
    assert abs(result.estimate - truth) <= (eps + slack) * truth
    assert result.eps == eps
