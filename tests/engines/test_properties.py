"""Seeded property tests, against rational enumeration."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyro.distributions import Categorical
from truth import SCALABLE, assert_holds, each, enumerated, f64

import tvpyro as tv

WEIGHTS = st.one_of(st.floats(0.01, 1), st.just(0.0), st.integers(1, 200).map(lambda k: 10.0**-k))
WAYS = [*SCALABLE, {"method": "exact"}]


@st.composite
def coordinates(draw, widest=4):
    """Two rows whose difference may be of any order of magnitude."""
    classes = draw(st.integers(2, widest))
    row = st.lists(WEIGHTS, min_size=classes, max_size=classes).filter(any).map(np.array)
    p, other = (x / x.sum() for x in (draw(row), draw(row)))
    share = 10.0 ** -draw(st.sampled_from([0, 0, 1, 3, 8, 14]))
    return p, (1 - share) * p + share * other


instances = st.lists(coordinates(), min_size=1, max_size=5)


def check(rows, truth, options):
    p, q = zip(*rows, strict=True)
    eps = 0.1 if options["method"] == "filtered" else 1e-4
    result = tv.tv_distance(list(p), list(q), eps, 1e-6, **options)
    if truth > 1e-280:
        assert_holds(result, truth, eps, slack=1e-15)
    else:
        assert result.low <= truth <= result.high < 1e-279


@each(WAYS)
@given(instances, st.randoms(use_true_random=False))
def test_order_labels_and_equal_coordinates_change_nothing(options, rows, random):
    truth = enumerated(*zip(*rows, strict=True))
    check(rows, truth, options)
    check([(q, p) for p, q in rows], truth, options)
    check(random.sample(rows, len(rows)), truth, options)
    orders = [random.sample(range(len(p)), len(p)) for p, _ in rows]
    check([(p[k], q[k]) for (p, q), k in zip(rows, orders, strict=True)], truth, options)
    check(rows + [(p, p) for p, _ in rows], truth, options)


@given(coordinates(widest=3), st.integers(2, 7))
def test_certified_on_lattices(row, n):
    check([row] * n, enumerated([row[0]] * n, [row[1]] * n), {"method": "certified"})


@given(st.lists(coordinates(widest=60), min_size=2, max_size=2))
def test_certified_on_wide_alphabets(rows):
    check(rows, enumerated(*zip(*rows, strict=True)), {"method": "certified"})


@pytest.mark.parametrize("eps", [0.3, 1e-2, 1e-5])
@given(st.lists(coordinates(), min_size=8, max_size=11))
def test_certified_where_it_must_rebin(eps, rows):
    p, q = map(list, zip(*rows, strict=True))
    exact = tv.tv_distance(p, q, method="exact")
    result = tv.tv_distance(p, q, eps, method="certified")
    assert result.low <= exact.high and exact.low <= result.high
    assert result.eps == eps or exact.high < 1e-280


@given(st.integers(0, 2**32), st.sampled_from([1e-13, 1e-6, 1.0, 30.0]), st.sampled_from([1, 200]))
def test_logit_tables_against_mpmath(seed, change, size):
    random = np.random.default_rng(seed)
    logits = random.normal(size=(3, 3)) * size
    p, q = (Categorical(logits=f64(x)) for x in (logits, logits + change * random.random((3, 3))))
    with mpmath.workdps(700):
        joints = []
        for side in (p, q):
            rows = [np.array([mpmath.exp(x) for x in row]) for row in side.logits.tolist()]
            joints.append(np.einsum("i,j,k", *(row / row.sum() for row in rows)))
        truth = float(np.abs(joints[0] - joints[1]).sum() / 2)
    result = tv.tv_distance(p, q, 1e-6)
    assert result.low <= truth <= result.high
    assert result.eps == 1e-6 or truth < 1e-280
