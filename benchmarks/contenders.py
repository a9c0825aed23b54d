"""Each method, taken to the same relative error. What would take too long is extrapolated."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch.distributions import Categorical, kl_divergence

import tvpyro as tv

from . import baselines
from .instances import Instance
from .measure import Run, best, once

DELTA = 0.01


class Cell(NamedTuple):
    seconds: float
    error: float = math.nan  # relative; nan where the time is extrapolated
    megabytes: float = math.nan

    @property
    def extrapolated(self) -> bool:
        return math.isnan(self.error)


# Each takes an instance, eps, and about how many seconds it may spend.
Contender = Callable[[Instance, float, float], Cell]


def _cell(run: Run, instance: Instance) -> Cell:
    return Cell(run.seconds, abs(float(run.value) / instance.truth - 1), run.megabytes)


def _sampler(
    call: Callable[[np.ndarray, np.ndarray, int], float],
    x: Instance,
    paths: int,
    affordable_steps: float,
) -> Cell:
    """Time is linear in both paths and coordinates."""
    n, classes = x.p.shape
    if paths * n <= affordable_steps and paths * classes <= 2**24:
        return _cell(best(lambda: call(x.p, x.q, paths), 0.1), x)
    some = min(paths, 60_000, 2**22 // classes)
    rows = min(n, max(int(affordable_steps / 4 / some), 10))
    run = once(lambda: call(x.p[:rows], x.q[:rows], some))
    return Cell(run.seconds * (paths / some) * (n / rows))


def auto(x: Instance, eps: float, budget: float) -> Cell:
    return _cell(best(lambda: tv.tv_distance(x.p, x.q, eps, DELTA, seed=0), 0.3, 2), x)


def filtered(x: Instance, eps: float, budget: float) -> Cell:
    paths = tv.sample_count(eps, DELTA)
    affordable = max(5e8 * budget / len(x.p), tv.sample_count(0.05, DELTA))
    if paths <= affordable:
        options = {"method": "filtered", "seed": 0}
        return _cell(best(lambda: tv.tv_distance(x.p, x.q, eps, DELTA, **options), 0.3), x)
    some = int(min(affordable, 2**20))
    return Cell(once(lambda: tv.filtered_samples(x.p, x.q, some, seed=0)).seconds * paths / some)


def as_printed(x: Instance, eps: float, budget: float) -> Cell:
    groups, size = baselines.paper_paths(eps, DELTA)

    def call(p: np.ndarray, q: np.ndarray, paths: int) -> float:
        return baselines.as_printed(p, q, paths // groups, groups)

    return _sampler(call, x, groups * size, budget * 3e8 / (20 + x.p.shape[1]))


def mixture(x: Instance, eps: float, budget: float) -> Cell:
    """It has no proved sample count, so it gets that of `filtered`."""
    return _sampler(baselines.mixture, x, tv.sample_count(eps, DELTA), budget * 5e7)


def coupling(x: Instance, eps: float, budget: float) -> Cell:
    count = once(lambda: baselines.coupling_paths(x.p, x.q, eps, DELTA))
    cell = _sampler(baselines.coupling, x, count.value, budget * 3e7)
    return cell._replace(seconds=cell.seconds + count.seconds)


def sparsification(x: Instance, eps: float, budget: float) -> Cell:
    """Time is proportional to coordinates times atoms."""

    def work(x: Instance, eps: float) -> float:
        n, classes = x.p.shape
        atoms = min(baselines.sparsification_bins(x.p, x.q, eps) / 2, classes ** min(n, 60))
        if x.name == "lattice":  # an atom for each count of heads whose mass does not underflow
            atoms = min(atoms, n, 35 * n**0.5)
        return x.p.size * atoms

    small, loose = x, eps
    while (
        work(small, loose) > 4e7 * budget
        or baselines.sparsification_bins(small.p, small.q, loose) > 2e8
    ):
        if len(small.p) > 100 or loose >= 0.5:
            small = small.shrunk(min(len(small.p) // 2, 2000))
        else:
            loose = min(2 * loose, 0.5)
    run = best(lambda: baselines.sparsification(small.p, small.q, loose), 0.1)
    if small is x and loose == eps:
        return _cell(run, x)
    return Cell(run.seconds * work(x, eps) / work(small, loose))


def dp_accounting(x: Instance, eps: float, budget: float) -> Cell:
    """Extrapolated as linear in n and affine in 1/eps, which flatters it."""
    most = 2000 if x.p.shape[1] <= 10 else 100
    small = x if len(x.p) <= most else x.shrunk(most // 2)
    loose = max(eps, 0.05 / budget**2 * (len(small.p) / 1000) ** 0.5)
    run = tuned_dp_accounting(small, loose)
    if small is x and loose == eps:
        return _cell(run._replace(value=sum(run.value) / 2), x)
    growth = 0.0 if loose == eps else run.seconds - tuned_dp_accounting(small, 2 * loose).seconds
    return Cell((run.seconds + max(growth, 0) * 2 * (loose / eps - 1)) * len(x.p) / len(small.p))


def tuned_dp_accounting(x: Instance, eps: float) -> Run:
    """The run on the coarsest grid found that meets eps. The search for it is free."""
    rows, counts = np.unique(np.hstack([x.p, x.q]), axis=0, return_counts=True)
    call = functools.partial(baselines.dp_accounting, *np.hsplit(rows, 2), counts=counts)
    grid, met = eps / len(x.p), []
    for _ in range(12):
        run = once(functools.partial(call, grid))
        gap = (run.value[1] - run.value[0]) / sum(run.value)
        if gap <= eps:
            met.append(run)
        if 0.75 * eps <= gap <= eps or len(met) == 3:
            break
        grid *= min(0.9 * eps / max(gap, 1e-300), 10)
    return min(met, key=lambda run: run.seconds)


def fourier(x: Instance, eps: float, budget: float) -> Cell:
    """Sixteen nodes, where the oracle has 48."""
    return _cell(best(lambda: baselines.fourier(x.p, x.q, 16), 0.1), x)


def log_frequency(x: Instance, eps: float, budget: float) -> Cell:
    """Time is linear in the nodes."""
    count = baselines.log_frequency_nodes(x.p, x.q, eps)[0]
    stride = min(math.ceil(count * x.p.size / (2e7 * budget)), count // 4)
    run = once(lambda: baselines.log_frequency(x.p, x.q, eps, stride))
    return _cell(run, x) if stride == 1 else Cell(run.seconds * count / math.ceil(count / stride))


def kl(x: Instance, eps: float, budget: float) -> Cell:
    """Another quantity, for scale. Its error is that of Pinsker's bound as an estimate of TV."""

    def call() -> float:
        p, q = (Categorical(torch.from_numpy(y), validate_args=False) for y in (x.p, x.q))
        return math.sqrt(max(kl_divergence(p, q).sum().item(), 0) / 2)

    return _cell(best(call, 0.1), x)


OURS: dict[str, Contender] = {"auto": auto, "filtered": filtered}
GUARANTEED: dict[str, Contender] = {
    "as printed": as_printed,
    "coupling": coupling,
    "sparsification": sparsification,
    "dp-accounting": dp_accounting,
    "log-frequency": log_frequency,
}
UNGUARANTEED: dict[str, Contender] = {"mixture": mixture, "Fourier": fourier, "KL": kl}
ALL = OURS | GUARANTEED | UNGUARANTEED
