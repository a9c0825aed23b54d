"""How many draws of A meet (eps, delta). docs/proofs/algorithm.md proves the bound."""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy import optimize

from ...core.errors import LimitError
from ...core.request import check_fraction

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(64)


def sample_count(eps: float, delta: float) -> int:
    """How many draws of Algorithm 1 put their mean within 1 ± eps with probability 1 - delta.

    Returns:
        The count that `method="filtered"` uses. It does not depend on the distributions.

    Raises:
        ValueError: `eps` or `delta` is not strictly between 0 and 1.
        LimitError: `eps` is below 1e-12.

    >>> tv.sample_count(0.05, 0.01)
    3349
    """
    eps, delta = check_fraction("eps", eps), check_fraction("delta", delta)
    if eps < 1e-12:
        raise LimitError(f"eps={eps:g} is below 1e-12, the limit for sampling. Raise eps.")
    return _least_count(eps, delta)


@functools.lru_cache(maxsize=1024)
def _least_count(eps: float, delta: float) -> int:
    def excess(count: float) -> float:
        return log_miss_bound(count, eps) - math.log(delta)

    if excess(1) <= 0:
        return 1
    high = 2 * rough_count(eps, delta)
    while excess(high) > 0:
        high *= 2
    count = math.ceil(optimize.brentq(excess, 1, high, xtol=1e-3, rtol=1e-12) - 2e-3)
    while excess(count) > 0:
        count += 1 + count // 2**40
    return count


def rough_count(eps: float, delta: float) -> float:
    """Within about 20% of `sample_count`, at no cost."""
    return (1 - 1.7 * math.log(delta)) / eps / eps


def log_miss_bound(count: float, eps: float) -> float:
    """ln of the bound on P(|mean/TV - 1| > eps), from a hinge on each side of a Gamma variable."""
    return float(np.logaddexp(_log_hinge_bound(count, eps), _log_hinge_bound(count, -eps)))


def _log_hinge_bound(count: float, eps: float) -> float:
    """Markov's bound with the best hinge on the mean's side of 1 + eps. Any hinge is valid."""

    def log_bound(log_gap: float) -> float:
        corner = eps - math.copysign(math.exp(log_gap), eps)
        return _log_hinge(count, math.log1p(corner), eps > 0) - log_gap

    natural = math.log(min(1 / (count * abs(eps)), count**-0.5))
    top = min(natural + 3, math.log(0.999 + eps)) if eps > 0 else natural + 3
    limits = min(natural, math.log1p(eps)) - 4, top
    return float(optimize.minimize_scalar(log_bound, bounds=limits, options={"xatol": 1e-4}).fun)


def _log_hinge(count: float, corner: float, upper: bool) -> float:
    """ln E(G - e^corner)+, or ln E(e^corner - G)+, for G ~ Gamma(shape count, mean 1).

    By quadrature in t = ln G, because scipy's incomplete gamma loses its far lower tail at large
    shapes.
    """
    outward = corner if upper else -corner
    w = math.sqrt(2 * (40 / count + (_fall(np.array(corner)) if outward > 0 else 0.0)))
    end = math.log1p(w + w * w / 2) if upper else -(w + w * w / 2)
    if outward > 0:  # the log-density is concave, so it also falls faster than its tangent
        end = corner + math.copysign(
            min(abs(end - corner), 50 / count / abs(math.expm1(corner))), corner
        )
    half = (end - corner) / 2
    t = corner + half * (1 + _POINTS)
    log_density = -count * _fall(t)
    peak = log_density.max()
    integral = abs(half) * _WEIGHTS @ (np.abs(np.expm1(t - corner)) * np.exp(log_density - peak))
    # Stirling's formula understates Gamma(count) by between 1/(12 count + 1) and 1/(12 count).
    log_constant = math.log(count / (2 * math.pi)) / 2 - 1 / (12 * count + 1)
    return math.log(integral) + corner + peak + log_constant


def _fall(t: np.ndarray) -> np.ndarray:
    """e^t - 1 - t, which cancels near 0."""
    return np.where(np.abs(t) < 1e-4, t * t * (1 / 2 + t * (1 / 6 + t / 24)), np.expm1(t) - t)


def paper_recipe(eps: float, delta: float) -> tuple[int, int]:
    """Theorem 1's group size, and its group count: the least odd one of at least 8 ln(1/delta)."""
    return math.ceil(4 / max(eps, 1e-100) ** 2), math.ceil(-8 * math.log(delta)) | 1
