"""Distances between one-dimensional laws in mpmath, and between two-dimensional ones by sums."""

import warnings

import mpmath as mp
import numpy as np
from scipy import special

DIGITS = 60


def normal(p, q):
    """p and q are (loc, scale)."""
    with mp.workdps(300):
        (a, s), (b, t) = (map(mp.mpf, side) for side in (p, q))
        if s == t:
            return float(mp.erf(abs(a - b) / s / mp.sqrt(8)))
        root = s * t * mp.sqrt((a - b) ** 2 + 2 * (t * t - s * s) * mp.log(t / s))
        x, y = ((a * t * t - b * s * s + sign * root) / (t * t - s * s) for sign in (1, -1))
        return float(abs(mp.ncdf(x, a, s) - mp.ncdf(y, a, s) - mp.ncdf(x, b, t) + mp.ncdf(y, b, t)))


def gamma_log_density(a, b):
    """Of ln x."""
    constant = a * mp.log(b) - mp.loggamma(a)
    return lambda t: constant + a * t - b * mp.exp(min(t, 2000))


def beta_log_density(a, b):
    """Of logit x."""
    constant = mp.loggamma(a + b) - mp.loggamma(a) - mp.loggamma(b)
    return lambda t: constant + a * t - (a + b) * mp.log1p(mp.exp(t))


def log_overlap(log_density, p, q):
    """ln(1 - TV) for two Gammas or two Betas, as an mpf."""
    with mp.workdps(DIGITS):
        sides = [tuple(map(mp.mpf, side)) for side in (p, q)]
        f, g = (log_density(*side) for side in sides)
        modes = [mp.log(a / b) for a, b in sides]
        width = min(1 / mp.sqrt(max(*p, *q)), 1)
        ladder = [sign * width * 2**k for k in range(-1, 26) for sign in (1, -1)]
        grid = sorted(mode + step for mode in modes for step in ladder)
        crossings = [
            _bisect(lambda t: f(t) > g(t), x, y)
            for x, y in zip(grid, grid[1:], strict=False)
            if (f(x) > g(x)) != (f(y) > g(y))
        ]
        grid += [x + step for x in crossings for step in [0, *(y / 256 for y in ladder[:24])]]
        grid = sorted(grid)
        heights = [min(f(t), g(t)) for t in grid]
        top = max(heights)
        total = mp.fsum(
            mp.quad(
                lambda t: mp.exp(min(f(t), g(t)) - top), grid[k : k + 2], method="gauss-legendre"
            )
            for k in range(len(grid) - 1)
            if max(heights[k : k + 2]) > top - 110
        )
        return top + mp.log(total)


def distance(log_density, p, q):
    with mp.workdps(DIGITS):
        return float(-mp.expm1(log_overlap(log_density, p, q)))


def _bisect(side, low, high):
    start = side(low)
    for _ in range(130):
        middle = (low + high) / 2
        low, high = (middle, high) if side(middle) == start else (low, middle)
    return low


def of_two(p, q):
    """p and q each hold two arrays of cell probabilities, one for each coordinate."""
    return np.abs(np.outer(*p) - np.outer(*q)).sum() / 2


def cell_probabilities(laws, cells=1500):
    """Two scipy laws on cells fine enough to keep their distance to five digits."""
    levels = special.ndtr(np.linspace(-6, 6, cells // 2))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a rough quantile makes as good an edge
        edges = np.sort(np.concatenate([law.ppf(levels) for law in laws]))
    return [np.diff(law.cdf(edges)) for law in laws]
