"""Other ways to get the distance between two tables of shape (n, classes).

Each is vectorised or compiled as its users would have it. tests/test_benchmarks.py checks them all
against enumeration.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import optimize

from tvpyro.engines.filtered import printed

TILE = 2**17  # paths times coordinates at a time


def paper_paths(eps: float, delta: float) -> tuple[int, int]:
    """The group count and group size of Anand, Benford and Guo's Theorem 1."""
    return math.ceil(8 * math.log(1 / delta)) | 1, math.ceil(4 / eps**2)


def as_printed(p: np.ndarray, q: np.ndarray, size: int, groups: int = 1, seed: int = 0) -> float:
    """Algorithm 1 in torch and float64, batched over paths, with a loop over coordinates."""
    random = torch.Generator().manual_seed(seed)
    total = printed.estimator(torch.from_numpy(p), torch.from_numpy(q), size * groups, random)
    return total.reshape(groups, size).mean(1).median().item()


def _draw(rows: torch.Tensor, paths: int, generator: torch.Generator) -> torch.Tensor:
    """A class for each row and path."""
    cumulative = rows.cumsum(1)
    cuts = (cumulative[:, :-1] / cumulative[:, -1:]).contiguous()
    uniform = torch.rand(len(rows), paths, generator=generator, dtype=torch.float64)
    if rows.shape[1] == 2:
        return (uniform >= cuts).long()
    return torch.searchsorted(cuts, uniform, right=True)


def mixture(p: np.ndarray, q: np.ndarray, paths: int, seed: int = 0) -> float:
    """The mean of |P - Q|/(P + Q) under (P + Q)/2. It has no relative guarantee."""
    generator, total = torch.Generator().manual_seed(seed), 0.0
    sides = torch.from_numpy(p), torch.from_numpy(q)
    ratio, half = sides[0].log() - sides[1].log(), max(paths // 2, 1)
    step = max(TILE // half, 1)
    for side in sides:
        odds = torch.zeros(half, dtype=torch.float64)
        for rows, ratios in zip(side.split(step), ratio.split(step), strict=True):
            odds += ratios.gather(1, _draw(rows, half, generator)).sum(0)
        total += (odds / 2).tanh().abs().mean().item() / 2
    return total


def coupling_paths(p: np.ndarray, q: np.ndarray, eps: float, delta: float) -> int:
    """Chernoff's bound for a variable in [0, 1], whose mean is at least a one-pass bound over r."""
    own = np.abs(p - q).sum(1) / 2
    with np.errstate(divide="ignore"):
        reach = -np.expm1(np.log1p(-own).sum())
    mean = min(max(own.max(), 1 - np.sqrt(p * q).sum(1).prod()) / reach, 1 - 1e-12)

    def divergence(x: float) -> float:
        return x * math.log(x / mean) + (1 - x) * math.log((1 - x) / (1 - mean))

    rates = [divergence(x) for x in (mean * (1 - eps), mean * (1 + eps)) if x < 1]
    most = math.log(2 / delta) / min(rates) + 1
    return math.ceil(
        optimize.brentq(lambda n: sum(math.exp(-n * x) for x in rates) - delta, 0, most)
    )


def coupling(p: np.ndarray, q: np.ndarray, paths: int, seed: int = 0) -> float:
    """The estimator of Feng, Guo, Jerrum and Wang."""
    generator = torch.Generator().manual_seed(seed)
    p_rows, q_rows = torch.from_numpy(p), torch.from_numpy(q)
    common = torch.minimum(p_rows, q_rows)
    own = (p_rows - common).sum(1)
    log_agree = (-own).log1p().cumsum(0)
    weights = own * torch.cat([own.new_ones(1), log_agree[:-1].exp()])
    first = _draw(weights[None], paths, generator)[0].sort().values
    logs = torch.stack([(q_rows / p_rows).log(), (common / p_rows).log()], 2)
    log_q, log_common = torch.zeros(2, paths, dtype=torch.float64)
    step = max(TILE // paths, 1)
    for start in range(0, len(p), step):
        tile = slice(start, start + step)
        # Paths are sorted by their first disagreement, so only a few have it inside the tile.
        a, b = torch.searchsorted(first, torch.tensor([tile.start, tile.stop])).tolist()
        rank = torch.arange(start, start + len(own[tile]))[:, None] - first[a:b]
        laws = common[tile], (p_rows[tile] - common[tile]), p_rows[tile]
        before, at, after = (_draw(law, b - a, generator) for law in laws)
        inside = torch.where(rank < 0, before, torch.where(rank == 0, at, after))
        parts = _draw(laws[2], a, generator), inside, _draw(laws[0], paths - b, generator)
        drawn = torch.cat(parts, 1)
        log_q += logs[tile, :, 0].gather(1, drawn).sum(0)
        log_common += logs[tile, :, 1].gather(1, drawn).sum(0)
    ratio = (log_q.expm1() / log_common.expm1()).clamp(min=0)
    return (-log_agree[-1].expm1() * ratio.mean()).item()


def sparsification(p: np.ndarray, q: np.ndarray, eps: float) -> float:
    """Feng, Liu and Liu's lower bound."""
    return _compiled()(p, q, *_grid(p, q, eps))


def sparsification_bins(p: np.ndarray, q: np.ndarray, eps: float) -> float:
    step, least = _grid(p, q, eps)
    return -2 * math.log(least) / step


def _grid(p: np.ndarray, q: np.ndarray, eps: float) -> tuple[float, float]:
    share = eps / (2 * len(p))
    return math.log1p(share), share * (np.abs(p - q).sum(1) / 2).max()


@functools.cache
def _compiled() -> Callable[..., float]:
    import numba  # here, so that a benchmark can see whether tvpyro loads it

    return numba.njit(cache=True)(_sparsify)


def _sparsify(p: np.ndarray, q: np.ndarray, step: float, least: float) -> float:
    """Atoms are merged when 1 - min(P, Q)/max(P, Q) falls in one bin of a geometric grid."""
    half = int(-math.log(least) / step) + 2
    bins, occupied = np.zeros((2 * half, 2)), np.empty(2 * half, np.int64)
    atoms = np.ones((1, 2))
    for i in range(len(p)):
        count = 0
        for k in range(len(atoms)):
            for c in range(p.shape[1]):
                a, b = atoms[k, 0] * p[i, c], atoms[k, 1] * q[i, c]
                if a + b > 0:
                    at = int(-math.log(max(abs(a - b) / max(a, b), least)) / step) + half * (a > b)
                    if bins[at, 0] + bins[at, 1] == 0:
                        occupied[count] = at
                        count += 1
                    bins[at, 0] += a
                    bins[at, 1] += b
        order = np.sort(occupied[:count])
        atoms = bins[order]
        bins[order] = 0
    return np.abs(atoms[:, 0] - atoms[:, 1]).sum() / 2


def dp_accounting(
    p: np.ndarray, q: np.ndarray, grid: float, counts: np.ndarray
) -> tuple[float, float]:
    """Optimistic and pessimistic privacy loss distributions, composed in a balanced tree.

    Row i stands for counts[i] equal coordinates.
    """
    from dp_accounting.pld.privacy_loss_distribution import from_two_probability_mass_functions

    with np.errstate(divide="ignore"):
        logs = [[dict(enumerate(x)) for x in np.split(row, 2)] for row in np.log(np.hstack([p, q]))]
    bounds = []
    for pessimistic in (False, True):
        nodes = [from_two_probability_mass_functions(*x, pessimistic, grid) for x in logs]
        nodes = [x.self_compose(int(k)) if k > 1 else x for x, k in zip(nodes, counts, strict=True)]
        while len(nodes) > 1:
            joined = [a.compose(b) for a, b in zip(nodes[::2], nodes[1::2], strict=False)]
            nodes = joined + nodes[2 * len(joined) :]
        bounds.append(float(nodes[0].get_delta_for_epsilon(0.0)))
    return bounds[0], bounds[1]


def fourier(p: np.ndarray, q: np.ndarray, nodes: int = 48) -> float:
    """Quadrature of the characteristic function. Accurate on generic tables, but uncertified."""
    root = np.sqrt(p * q)
    ratio = np.log(np.where(root > 0, p, 1) / np.where(root > 0, q, 1))
    weight = root / root.sum(1, keepdims=True)
    variance = (weight * ratio**2).sum() - ((weight * ratio).sum(1) ** 2).sum()
    end = 2 * min(math.asinh(16 / max(variance, 1e-300) ** 0.5), 30)
    points, weights = np.polynomial.legendre.leggauss(nodes)
    total = 0.0
    for s, w in zip((points + 1) * end / 4, weights * end / 4, strict=True):
        angle = math.sinh(s) / 2 * ratio  # t = sinh(s)/2 spreads the nodes over every scale
        real, imaginary = (np.einsum("ij,ij->i", root, f(angle)) for f in (np.cos, np.sin))
        total += w * (1 - (real + 1j * imaginary).prod().real) * 2 / math.cosh(s)
    return (total + 2 * math.atan(1 / math.sinh(end / 2))) / math.pi


def log_frequency_nodes(p: np.ndarray, q: np.ndarray, eps: float) -> tuple[int, float, float]:
    """The count of nodes that the rule's proof asks for, their step in ln t, and its scale."""
    scale = max(np.abs(p - q).max(), -np.expm1(np.log(np.sqrt(p * q).sum(1)).sum()))
    end = 8 / (eps * scale)
    span = math.log(end / (eps / 4))
    count = math.ceil(4 * (1 + math.log1p(4 * end * end) / 3) * span / eps)
    return count, span / count, scale


def log_frequency(p: np.ndarray, q: np.ndarray, eps: float, stride: int = 1) -> float:
    """The midpoint rule in ln t, from an unrefereed note of October 2026, with its guarantee.

    A `stride` above 1 keeps only some of the nodes, for timing.
    """
    count, step, scale = log_frequency_nodes(p, q, eps)
    root = np.sqrt(p * q)
    ratio = np.log(np.where(root > 0, p, 1) / np.where(root > 0, q, 1))
    affinity, total = root.sum(1).prod(), 0.0
    nodes = eps / 4 * np.exp(step * (np.arange(0, count, stride) + 0.5))
    for t in np.array_split(nodes, min(math.ceil(len(nodes) * p.size / TILE), len(nodes))):
        angle = t[:, None, None] * ratio
        real, imaginary = (np.einsum("ij,kij->ki", root, f(angle)) for f in (np.cos, np.sin))
        total += (t * (affinity - (real + 1j * imaginary).prod(1).real) / (t * t + 0.25)).sum()
    value = 1 - affinity + total * step * stride / math.pi
    return (value / (1 + eps / 8) + (value + eps * scale / 12) / (1 - 7 * eps / 48)) / 2
