"""`Monitor` on guides that move in known ways."""

import math

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

import tvpyro as tv


def watch(path, checks=14, **options):
    """`path` gives the means of the sites at each check. Returns the monitor and its verdict."""
    means = {}

    def guide():
        for name, mean in means.items():
            pyro.sample(name, dist.Normal(mean, 1.0))

    monitor = tv.Monitor(guide, every=1, **options)
    for k in range(checks):
        means |= {name: torch.as_tensor(x, dtype=torch.float64) for name, x in path(k).items()}
        if monitor.step():
            return monitor, True
    return monitor, False


@pytest.mark.parametrize("jitter", [0.01, 5.0])
def test_a_plateau_is_found_once_the_drift_ends(jitter):
    def path(k):
        return {"w": jitter * (torch.randn(100) + 3 * min(k, 10))}

    with pytest.warns(UserWarning, match="lower learning rate would shrink the jitter"):
        monitor, stopped = watch(path, 30, stop="plateau")
    assert stopped and 16 <= monitor.steps[-1] <= 21 and monitor.status == "jittering"
    assert (min(x.low for x in monitor.history) > 0.999) == (jitter > 1)
    assert ("-ln BC" in monitor.plot().get_ylabel()) == (jitter > 1)
    plt.close("all")


def test_a_random_walk_is_no_plateau():
    walk = torch.randn(14, 2000).cumsum(0) * 1e-6
    monitor, stopped = watch(lambda k: {"w": walk[k]}, stop="plateau")
    assert not stopped and monitor.status == "drifting"


def test_a_drifting_site_shows_through_the_jitter_of_others():
    monitor, stopped = watch(lambda k: {r"_$\w{$": torch.randn(100), "b": k / 10}, stop="plateau")
    assert not stopped and monitor.status == "drifting"
    moves = [x.estimate for x in monitor.by_site["b"]]
    assert moves == pytest.approx([math.erf(0.1 / 8**0.5)] * 13, 0.05)
    (ax := monitor.plot()).figure.canvas.draw()  # would fail on the TeX
    assert r"_$\w{$" in [x.get_text() for x in ax.get_legend().get_texts()]
    plt.close("all")


def test_scales_that_creep_show_through_the_jitter_of_their_locations():
    loc, scale = torch.zeros(20), torch.ones(20)

    def guide():
        pyro.sample("w", dist.Normal(loc, scale))

    monitor = tv.Monitor(guide, every=1, stop="plateau", patience=1)
    for _ in range(9):
        loc.normal_(), scale.mul_(0.99)
        assert not monitor.step()
    assert monitor.status == "drifting"


@pytest.mark.parametrize("stop", ["small_move", "plateau"])
def test_a_guide_that_converges_stops_without_a_warning(stop):
    monitor, stopped = watch(lambda k: {"w": 0.5**k}, stop=stop)
    assert stopped and monitor.status == "stopped" and monitor.steps[-1] == 9


@pytest.mark.parametrize("stop", ["small_move", "plateau"])
def test_a_guide_with_nothing_to_train_warns(stop):
    with pytest.warns(UserWarning, match="no parameters"):
        assert watch(lambda k: {"w": 0.0}, stop=stop)[1]


def test_a_tiny_learning_rate_is_not_convergence():
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
        pyro.sample("y", dist.Normal(mean, 1.0), obs=torch.tensor(4.0))

    guide = AutoNormal(model)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 1e-5}), Trace_ELBO())
    default, plateau = (tv.Monitor(guide, every=4, stop=x) for x in ("small_move", "plateau"))
    with pytest.warns(UserWarning, match=r"still drifting.*stop='plateau'"):
        while svi.step() and not default.step():
            pass
    assert default.status == "drifting"
    for _ in range(48):
        svi.step()
        assert not plateau.step()
    assert plateau.status == "drifting" and "Keep training" in str(plateau)


def test_a_slow_drift_after_a_fast_start_is_not_a_stop():
    monitor, stopped = watch(lambda k: {"w": min(k, 2) + k / 100}, stop="plateau")
    assert not stopped and monitor.status == "drifting"


def test_an_unknown_rule():
    with pytest.raises(ValueError, match="stop must be one of .*'plateau'"):
        tv.Monitor(lambda: None, stop="flat")
