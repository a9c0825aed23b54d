"""The betting interval and the drawing loop, on laws written out by hand."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from tvpyro.core.joint import COUNT, DENSITY, Joint, Score, Space, seeded
from tvpyro.engines.likelihood_ratio import betting, drawing


class Bell(Joint):
    """A Normal, whose draws and density can be made to lie."""

    spaces = {"x": Space((), DENSITY)}

    def __init__(self, loc, spoil=lambda x: x, offset=0.0, rounding=1e-15):
        self.loc, self.spoil, self.offset, self.rounding = loc, spoil, offset, rounding

    def draw(self, count, seed):
        with seeded(seed):
            return {"x": self.loc + self.spoil(torch.randn(count, dtype=torch.float64))}

    def score(self, values):
        return {"x": Score.around(self.offset - (values["x"] - self.loc) ** 2 / 2, self.rounding)}


def apart(distance):
    return 2 * stats.norm.ppf((1 + distance) / 2)


@pytest.mark.parametrize("bounded", [True, False])
def test_the_tally_is_just_inside_the_bound_from_all_the_draws(bounded):
    random = np.random.default_rng(0)
    draws = random.beta(0.5, 3, 3000) if bounded else random.pareto(1.5, 3000) * 1e40
    tally = betting.Tally(bounded)
    tally.add(draws[:1000])
    tally.add(draws[1000:])

    def wealth(mean):
        return betting.SHARES @ np.prod(1 + betting.STAKES[:, None] * (draws / mean - 1), axis=1)

    assert 100 <= wealth(tally.lower(0.01)) < 105
    assert tally.mean == pytest.approx(draws.mean())
    assert (tally.upper(0.01) < 1) == bounded


def test_bounds_on_a_rare_event_miss_within_delta_however_often_one_looks():
    random, misses = np.random.default_rng(0), np.zeros(2)
    for _ in range(60):
        tally, missed = betting.Tally(), np.zeros(2, bool)
        for _ in range(5):
            tally.add((random.random(400) < 0.01).astype(float))
            missed |= [tally.lower(0.2) > 0.01, tally.upper(0.2) < 0.01]
        misses += missed
    assert misses.max() <= 12


@pytest.mark.parametrize(
    ("distance", "allowed"),
    [(0.99, 256), (0.5, 2400), (0.1, 3700), (0.01, 11_000), (0.001, 106_000)],
)
def test_it_meets_eps_in_few_draws(distance, allowed):
    found = drawing.run(Bell(0.0), Bell(apart(distance)), 0.05, 0.01, seed=0)
    assert found.ending == "met" and found.low <= distance <= found.high
    assert found.high * 0.95 <= found.estimate <= found.low * 1.05
    assert found.num_samples <= 1.5 * allowed


def test_it_has_no_bias_of_one_percent():
    found = drawing.run(Bell(0.0), Bell(apart(0.3)), 0.005, 0.01, seed=1)
    assert found.estimate == pytest.approx(0.3, rel=0.005)


def test_every_ending_keeps_a_true_interval():
    p, q = Bell(0.0), Bell(apart(0.1))
    for ending, other, options in [
        ("budget", q, {"max_samples": 300}),
        ("budget", q, {"max_samples": 1}),
        ("decided", q, {"threshold": 0.5}),
        ("rounding", Bell(apart(0.1), rounding=0.1), {}),
    ]:
        found = drawing.run(p, other, 0.05, 0.01, seed=0, **options)
        assert found.ending == ending and found.low <= 0.1 <= found.high
        assert found.num_samples <= options.get("max_samples", 20_000)
    found = drawing.run(p, Bell(0.0), 0.05, 0.01, seed=0, share=0.01)
    assert (found.ending, found.low, found.estimate) == ("agree", 0, 0) and found.high < 1e-2


def test_a_seed_repeats_a_run_and_spares_the_global_stream():
    state = torch.get_rng_state()
    first, again, other = (drawing.run(Bell(0.0), Bell(1.0), 0.2, 0.01, k) for k in (5, 5, 6))
    assert first == again != other and torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("p", "q", "cause"),
    [
        (Bell(0.0, offset=0.1), Bell(0.2), "not normalised"),
        (Bell(0.0, lambda x: 2 * x), Bell(1.0, lambda x: 2 * x), "disagree"),
        (Bell(0.0, lambda x: 2 * x), Bell(0.0), "disagree"),
        (Bell(0.0, lambda x: x.clamp(max=1)), Bell(0.5), "the value 1 is drawn again"),
        (Bell(0.0, offset=-math.inf), Bell(0.5), "no probability"),
        (Bell(0.0), Bell(0.5, offset=math.nan), "in q gives nan"),
    ],
)
def test_draws_that_are_not_those_of_the_density_are_refused(p, q, cause):
    with pytest.raises(ValueError, match=f"site 'x'.*{cause}"):
        drawing.run(p, q, 0.05, 0.01, seed=0)


def test_a_count_against_a_density_is_refused():
    count = Bell(0.0)
    count.spaces = {"x": Space((), COUNT)}
    with pytest.raises(ValueError, match="site 'x' is a count in p and a density in q"):
        drawing.run(count, Bell(0.0), 0.05, 0.01, seed=0)
