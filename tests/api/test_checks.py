"""`assert_close` and `Monitor`."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from truth import f64

import tvpyro as tv

P = {"still": dist.Bernoulli(f64(0.5)), "moved": dist.Normal(torch.zeros(100).double(), 1.0)}
Q = {"still": dist.Bernoulli(f64(0.5)), "moved": dist.Normal(f64([0.05] * 100), 1.0)}
TRUTH = math.erf(0.5 / 8**0.5)


@pytest.mark.parametrize("margin", [0.5, 0.01, 0.001])
def test_assert_close_tightens_until_it_can_tell(margin):
    stream = torch.get_rng_state()
    assert TRUTH <= tv.assert_close(P, Q, TRUTH * (1 + margin)).high <= TRUTH * (1 + margin)
    with pytest.raises(AssertionError, match=r"(?s)exceeds max_tv.* in \[.*moved"):
        tv.assert_close(P, Q, TRUTH * (1 - margin))
    assert torch.equal(stream, torch.get_rng_state())


def test_assert_close_fails_when_undecided():
    with pytest.raises(AssertionError, match="Undecided"):
        tv.assert_close(dist.Bernoulli(0.5), dist.Bernoulli(0.75), 0.25)


def test_pytest_shows_no_frame_of_a_failed_assert_close():
    with pytest.raises(AssertionError) as failure:
        tv.assert_close(P, Q, 0.01)
    assert len(failure.traceback.filter(failure)) == 1


def test_assert_close_at_zero():
    assert tv.assert_close(P, P, 0).high == 0
    with pytest.raises(AssertionError, match="exceeds"):
        tv.assert_close(dist.Normal(f64(0.0), 1.0), dist.Normal(f64(1e-100), 1.0), 0)


@pytest.mark.parametrize("max_tv", [-0.1, 1.5, math.nan, "0.1", True])
def test_assert_close_rejects_a_bad_limit(max_tv):
    with pytest.raises((ValueError, TypeError), match="max_tv"):
        tv.assert_close(P, Q, max_tv)


def test_monitor_needs_patience_quiet_checks_in_a_row():
    means = [0.0, 1.0, 1.0, 2.0, 2.0, 2.001]
    mean = f64(0.0)

    def guide(scale):
        pyro.sample("z", dist.Normal(mean, scale))

    monitor, stopped = tv.Monitor(guide, (1.0,), every=2, patience=2), []
    for value in means:
        mean.fill_(value)
        stopped += [monitor.step(), monitor.step()]
    assert stopped == [False] * 11 + [True]
    assert monitor.steps == [4, 6, 8, 10, 12]
    moves = [math.erf(move / 8**0.5) for move in (1, 0, 1, 0, 0.001)]
    assert [result.estimate for result in monitor.history] == pytest.approx(moves)


@pytest.mark.parametrize("name, value", [("every", 0), ("patience", 1.5), ("tol", -1.0)])
def test_monitor_rejects_bad_options(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        tv.Monitor(lambda: None, **{name: value})
