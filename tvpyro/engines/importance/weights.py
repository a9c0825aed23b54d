"""What the weights of a guide's draws say about its distance, in one number for each draw."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from pyro.ops.stats import fit_generalized_pareto

from ..likelihood_ratio.betting import Tally

UNSURE = 1.0  # a log-weight whose bounds lie further apart is left out of Pareto's k
FEWEST_IN_TAIL = 10


class Interval(NamedTuple):
    estimate: float
    low: float
    high: float


class Weights:
    """Rounding leaves each log-weight between two numbers. A weight of 0 has both at -inf."""

    def __init__(self, log_evidence: tuple[float, float] | None = None) -> None:
        self.count = 0
        self._log_evidence = log_evidence
        self._highs: list[np.ndarray] = []
        self._shift: float | None = None  # of the log-weights, to bring them within float64
        self._evidence, self._least, self._most = Tally(bounded=False), Tally(), Tally()
        self._log_sum, self._blur, self._ceiling = -math.inf, 0.0, -math.inf

    def add(self, low: np.ndarray, high: np.ndarray) -> None:
        self.count += len(low)
        self._blur += _blur(low, high).sum()
        low, high = np.sort(low), np.sort(high)  # a tally takes them several times faster in order
        self._highs.append(high)
        if self._log_evidence is not None:
            self._least.add(_shortfall(high, self._log_evidence[0]))
            self._most.add(_shortfall(low, self._log_evidence[1]))
        top = low[-1]
        if top > -math.inf:
            self._shift = top if self._shift is None else self._shift
            self._log_sum = np.logaddexp(self._log_sum, top + np.log(np.exp(low - top).sum()))
            self._ceiling = max(self._ceiling, top + UNSURE)
        self._evidence.add(np.exp(np.minimum(low - (self._shift or 0.0), 700)))

    @property
    def are_all_zero(self) -> bool:
        return self._shift is None

    def two_sided(self, delta: float) -> Interval:
        """Where the evidence is known."""
        low, high = self._least.lower(delta / 2), self._most.upper(delta / 2)
        return Interval(min(max(self._least.mean, low), high), low, high)

    def one_sided(self, delta: float) -> Interval:
        """The mean of w is at most Z, and (1 - w/Z)+ grows with Z, so a low Z gives a low TV."""
        least = self._evidence.lower(delta / 2)
        log_least = math.log(least) + (self._shift or 0.0) if least else -math.inf
        log_mean, tally, total = self._log_sum - math.log(self.count), Tally(), 0.0
        for high in self._highs:
            tally.add(_shortfall(high, log_least))
            total += _shortfall(high, log_mean).sum()
        low = tally.lower(delta / 2)
        return Interval(max(float(total) / self.count, low), low, 1.0)

    def against(
        self, low: np.ndarray, high: np.ndarray, worth: float, delta: float, slack: float = 0.0
    ) -> Interval:
        """With the log-weights of posterior draws, which are worth `worth` independent ones.

        TV is the greatest P(w > c) - Q(w > c), and the Dvoretzky-Kiefer-Wolfowitz inequality bounds
        the error of both terms at every c. Where w is nearly constant, the least shift in it would
        open a wide gap, so the `slack` by which rounding the draws may have moved it is taken off.
        """
        error = sum(math.sqrt(math.log(4 / delta) / (2 * n)) for n in (worth, self.count))
        blur = self._blur / self.count + _blur(low, high).mean() + 2 * math.sqrt(2 * slack)
        least, most = self._gap(low - slack), self._gap(high - slack)
        return Interval(least, max(least - error, 0.0), min(float(most + error + blur), 1.0))

    def _gap(self, theirs: np.ndarray) -> float:
        cuts = np.sort(theirs)
        below = sum(np.searchsorted(own, cuts) for own in self._highs) / self.count
        return max(float((below - np.searchsorted(cuts, cuts) / len(cuts)).max()), 0.0)

    def pareto_k(self) -> float | None:
        """From the same tail as `psis_diagnostic`, unless rounding is all that there is to it."""
        size = math.ceil(min(0.2 * self.count, 3 * math.sqrt(self.count))) + 1
        top = np.zeros(0)
        for high in self._highs:
            tail = high[: np.searchsorted(high, self._ceiling, "right")][-size:]
            top = np.sort(np.concatenate([top, tail]))[-size:]
        if self.are_all_zero or not len(top):
            return None
        weights = np.exp(top - top.max())
        excess, noise = weights - max(weights.min(), 1e-15), 4 * self._blur / self.count + 1e-12
        if excess.max() <= noise:
            return None
        excess = excess[excess > noise * weights.min()]  # discrete latents tie, but for rounding
        if len(excess) < FEWEST_IN_TAIL:
            return math.inf if weights.min() < 1e-15 and len(top) > FEWEST_IN_TAIL else None
        with torch.device("cpu"):
            k = float(fit_generalized_pareto(torch.from_numpy(excess))[0])
        return None if math.isnan(k) else k


def _shortfall(log_weights: np.ndarray, log_evidence: float) -> np.ndarray:
    """(1 - w/Z)+, which is 1 at w = 0 however small Z is."""
    if log_evidence == -math.inf:
        return (log_weights == -math.inf).astype(float)
    return np.abs(np.expm1(np.minimum(log_weights - log_evidence, 0.0)))


def _blur(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return -np.expm1(np.subtract(low, high, out=np.zeros_like(low), where=low != high))
