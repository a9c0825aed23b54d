"""`tv_to_posterior`: its speed beside `psis_diagnostic`, and how often its bounds fail."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.infer.importance import psis_diagnostic
from scipy import signal, stats

import tvpyro as tv
from tvpyro.engines import chains, empirical
from tvpyro.engines.importance import drawing
from tvpyro.engines.importance.weights import Weights

from .measure import duration, figure, once, print_table, seconds, time_or_calibrate

DELTA, DRAWS, SAMPLES = 0.05, 2000, 500


class MeanField(NamedTuple):
    """A Normal with equal correlations, and the mean-field guide that maximises the ELBO."""

    size: int
    correlation: float

    @property
    def ratios(self) -> np.ndarray:
        """The guide's variance over the posterior's, along the diagonal and across it."""
        precisions = 1 / (1 + self.correlation * np.array([self.size - 1, -1]))
        return precisions / (precisions @ [1, self.size - 1] / self.size)

    @property
    def truth(self) -> float:
        """P(w > Z) - Q(w > Z), where ln(w/Z) is a sum of two scaled chi-squares."""
        along = stats.chi2.ppf((np.arange(20_000) + 0.5) / 20_000, 1)

        def mass(slopes: np.ndarray) -> float:
            limit = (self._offset + slopes[0] * along) / -slopes[1]
            return float(stats.chi2.cdf(limit, self.size - 1).mean())

        return mass((1 / self.ratios - 1) / 2) - mass((1 - self.ratios) / 2)

    @property
    def _offset(self) -> float:
        return float(np.log(self.ratios) @ [1, self.size - 1] / 2)

    def log_weights(
        self, random: np.random.Generator, count: int, of_p: bool = False
    ) -> np.ndarray:
        squares = random.chisquare([1, self.size - 1], (count, 2)) / (self.ratios if of_p else 1)
        return self.at(squares)

    def at(self, squares: np.ndarray) -> np.ndarray:
        """The log-weight, from squared lengths along and across, in the guide's own units."""
        return self._offset + squares @ (1 - self.ratios) / 2


class RareMode(NamedTuple):
    """The guide is right, but draws once in 5,000 from a mode that holds a third of the mass."""

    truth: float = 1 / 3 - 1 / 5000

    def log_weights(
        self, random: np.random.Generator, count: int, of_p: bool = False
    ) -> np.ndarray:
        is_rare = random.random(count) < (1 / 3 if of_p else 1 / 5000)
        return np.log(np.where(is_rare, 5000 / 3, 2 / 3 / (1 - 1 / 5000)))


CASES: dict[str, MeanField | RareMode] = {
    "2 dimensions, correlation 0.1": MeanField(2, 0.1),
    "5 dimensions, 0.3": MeanField(5, 0.3),
    "10 dimensions, 0.5": MeanField(10, 0.5),
    "10 dimensions, 0.9": MeanField(10, 0.9),
    "A mode that is rarely drawn": RareMode(),
}


class Autoregressive(NamedTuple):
    """A chain in the posterior of `MeanField(2, 0.9)`, with this correlation at each step."""

    memory: float
    length: int
    case = MeanField(2, 0.9)

    def draws(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """With their log-weights."""
        steps = random.standard_normal((self.length, 2))
        steps[1:] *= (1 - self.memory**2) ** 0.5
        z = signal.lfilter([1], [1, -self.memory], steps, axis=0)
        return z, self.case.at(z**2 / self.case.ratios)


class MissedMode(NamedTuple):
    """The posterior is N(0, 1), but for a share `truth` at N(20, 1). The guide is N(0.01, 1)."""

    truth: float

    def at(self, z: np.ndarray) -> np.ndarray:
        modes = np.log1p(-self.truth) - z**2 / 2, np.log(self.truth) - (z - 20) ** 2 / 2
        return np.logaddexp(*modes) + (z - 0.01) ** 2 / 2

    def log_weights(self, random: np.random.Generator, count: int) -> np.ndarray:
        return self.at(random.normal(0.01, 1, count))


class Sticky(NamedTuple):
    """A chain that is quick within a mode, and picks its mode afresh with chance 1 - `memory`."""

    memory: float
    length: int
    case: MissedMode

    def draws(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        is_fresh = random.random(self.length) > self.memory
        is_far = (random.random(self.length + 1) < self.case.truth)[is_fresh.cumsum()]
        z = random.standard_normal(self.length) + 20 * is_far
        return z[:, None], self.case.at(z)


CHAINS: dict[str, Autoregressive | Sticky] = {
    "AR(1) at 0.5": Autoregressive(0.5, 1000),
    "AR(1) at 0.9": Autoregressive(0.9, 1000),
    "AR(1) at 0.99": Autoregressive(0.99, 4000),
    "AR(1) at -0.9": Autoregressive(-0.9, 1000),
    "Two equal modes, 5 switches": Sticky(0.99, 1000, MissedMode(0.5)),
    "A mode of 10%, 4 visits": Sticky(0.99, 4000, MissedMode(0.1)),
    "A mode of 5%, 4 visits": Sticky(0.995, 16_000, MissedMode(0.05)),
}


def chain_calibration(chain: Autoregressive | Sticky, runs: int) -> tuple[float, float, float]:
    """The median worth, and the shares of runs whose interval misses or passes the noise floor."""
    random, truth, found = np.random.default_rng(0), chain.case.truth, []
    for _ in range(runs):
        weights, x = Weights(), chain.case.log_weights(random, 8 * DRAWS)
        weights.add(x, x)
        z, y = chain.draws(random)
        z, fresh = torch.from_numpy(z), torch.from_numpy(chain._replace(memory=0).draws(random)[0])
        worth = chains.worth([z, torch.from_numpy(y)], 1)
        _, low, high = weights.against(y, y, worth, DELTA)
        floor = empirical.error((chains.worth([z], 1), len(fresh)), z.shape[1], DELTA)
        found.append([worth, not low <= truth <= high, empirical.gaps(z, fresh).max() > floor])
    worths, misses, alarms = np.array(found, dtype=float).T
    return float(np.median(worths)), misses.mean(), alarms.mean()


def calibration(runs: int) -> Iterator[tuple[str, float, np.ndarray]]:
    """The shares of runs that miss: with draws alone, with the evidence, and with samples."""
    for name, case in CASES.items():
        truth, random, misses = case.truth, np.random.default_rng(0), np.zeros(3)
        for _ in range(runs):
            weights, x = Weights((0.0, 0.0)), case.log_weights(random, DRAWS)
            weights.add(x, x)
            y = case.log_weights(random, SAMPLES, of_p=True)
            found = [weights.one_sided(DELTA), weights.two_sided(DELTA)]
            found.append(weights.against(y, y, SAMPLES, DELTA))
            misses += [not x.low <= truth <= x.high for x in found]
        yield name, truth, misses / runs


def lower_bound(case: MeanField, draws: int, seed: int) -> float:
    """As the whole call finds it at the default `eps` and `delta`."""
    weights = Weights()

    def source(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        x = case.log_weights(np.random.default_rng(seed), count)
        return x, x

    looks = drawing.looks(weights, source, draws, draws, seed)
    return drawing.one_sided(weights, looks, 0.05, 0.01).low


def calibrate(runs: int) -> bool:
    rows = list(calibration(runs))
    print_table(
        f"A guide against the posterior: {runs:,} runs each, delta {DELTA}",
        ["Instance", "TV", "Draws alone", "Evidence known", "With samples"],
        ([name, f"{truth:.3f}", *(f"{x:.2%}" for x in misses)] for name, truth, misses in rows),
    )
    found = {name: chain_calibration(chain, runs) for name, chain in CHAINS.items()}
    print_table(
        "With the draws of a Markov chain",
        ["Chain", "Draws", "Median worth", "Interval misses", "Noise floor passed"],
        (
            [name, f"{CHAINS[name].length:,}", figure(worth), *(f"{x:.2%}" for x in shares)]
            for name, (worth, *shares) in found.items()
        ),
    )
    shares = [x for *_, misses in rows for x in misses] + [max(x[1:]) for x in found.values()]
    return max(shares) <= DELTA


def schools(effects: torch.Tensor, errors: torch.Tensor) -> None:
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", 8):
        offset = pyro.sample("offset", dist.Normal(0.0, 1.0))
        pyro.sample("effect", dist.Normal(mu + tau * offset, errors), obs=effects)


def fitted(dtype: torch.dtype, steps: int) -> tuple[AutoNormal, tuple[torch.Tensor, ...]]:
    data = torch.tensor([[28.0, 8, -3, 7, -1, 1, 18, 12], [15.0, 10, 16, 11, 9, 11, 10, 18]])
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    guide, args = AutoNormal(schools), tuple(data.to(dtype))
    svi = SVI(schools, guide, pyro.optim.Adam({"lr": 0.02}), Trace_ELBO())
    for _ in range(steps):
        svi.step(*args)
    return guide, args


def speed(quick: bool, dtype: torch.dtype, validates: bool) -> Iterator[list[str]]:
    """`tv_to_posterior` works in float64 and without validation, whatever these settings are."""
    before = torch.get_default_dtype()
    try:
        torch.set_default_dtype(dtype)
        guide, args = fitted(dtype, 2 if quick else 1000)
        for count in [None] if quick else [10**4, None, 10**6]:
            options = {} if count is None else {"max_samples": count, "eps": 1e-9}
            ours = functools.partial(tv.tv_to_posterior, schools, guide, args, seed=0, **options)
            with pyro.validation_enabled(validates):
                first = once(ours)
                draws = first.value.num_samples
                theirs = functools.partial(
                    psis_diagnostic, schools, guide, *args, num_particles=draws, max_plate_nesting=1
                )
                a, b = seconds(ours), seconds(theirs)
                memory = figure(first.megabytes), figure(once(theirs).megabytes)
            label = f"{draws:,}" + " (the defaults)" * (count is None)
            yield [label, duration(a), duration(b), figure(a / b), *memory]
    finally:
        torch.set_default_dtype(before)


def run(quick: bool) -> None:
    head = ["Draws", "tv_to_posterior", "psis_diagnostic", "Ratio", "Our peak MB", "Its peak MB"]
    title = "A mean-field guide of the eight schools"
    print_table(f"{title}, at Pyro's defaults", head, speed(quick, torch.float32, True))
    print_table(f"{title}, in float64 without validation", head, speed(quick, torch.float64, False))


if __name__ == "__main__":
    time_or_calibrate("posterior", __doc__, run, calibrate)
