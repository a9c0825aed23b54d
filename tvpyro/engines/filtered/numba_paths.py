"""Algorithm 1 on the CPU: hands groups of paths to the compiled kernels, on several threads."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ...core.blocks import Atoms, Block, slices
from ...core.normals import Normals
from ...core.progress import Report
from ...core.threads import run_jobs, thread_count
from ...products.pair import Pair
from . import coin_kernel, narrow_kernel, normal_kernel, wide_kernel
from .generator import ZIGGURAT, seeded
from .lanes import LANES

ROUND = 2**17  # paths at a time, which bounds the memory
PATHS = 4096  # enough to repay each coordinate's tables, and few enough to stay in cache
THREADED_STEPS = 2**21  # less work than this does not repay starting threads
Stage = tuple[Callable[..., None], tuple[np.ndarray, ...]]


def draws(
    pair: Pair, count: int, random: np.random.Generator, report: Report
) -> Iterator[tuple[slice, int, Tensor]]:
    """As `filtered.draws`, one problem after another."""
    for k, blocks in enumerate(pair.problems()):
        walker = _Walker(blocks)
        for first in range(0, count, ROUND):
            is_plus = random.integers(2, size=min(ROUND, count - first), dtype=bool)  # line 1
            yield slice(k, k + 1), first, walker.walk(is_plus, random, report)[None]


class _Walker:
    def __init__(self, blocks: list[Block]) -> None:
        self.stages = [stage for block in blocks for stage in _stages(block)]
        self.coordinates = sum(map(len, blocks))

    def walk(self, is_plus: np.ndarray, random: np.random.Generator, report: Report) -> Tensor:
        """Each path owns a generator, so the result does not depend on how paths are grouped."""
        count = len(is_plus)
        states = seeded(random, count)
        result = np.empty(count)
        threads = thread_count() if count * self.coordinates > THREADED_STEPS else 1

        def job(paths: np.ndarray, sign: float) -> Iterator[float]:
            steps, paths = len(paths), _padded(paths)
            state = states.take(paths, axis=1)
            lean, total = np.zeros(len(paths)), np.zeros(len(paths))  # line 2
            for kernel, arrays in self.stages:
                if (is_sure := np.abs(lean) == 1).any():  # U stays there, and every C is 0
                    result[paths[is_sure]] = total[is_sure]
                    kept = _padded(np.flatnonzero(~is_sure))
                    paths, lean, total = paths[kept], lean[kept], total[kept]
                    state = state.take(kept, axis=1)
                if len(paths):
                    kernel(*map(np.ascontiguousarray, arrays), sign, state, lean, total)
                yield steps * len(arrays[0])
            result[paths] = total

        least = -(-threads // 2)  # groups for each sign
        groups = least * -(-count // (2 * least * PATHS))
        jobs = [
            job(paths, sign)
            for sign, chosen in ((1.0, is_plus), (-1.0, ~is_plus))
            for paths in np.array_split(np.flatnonzero(chosen), groups)
        ]
        run_jobs(jobs, threads, report)
        return torch.from_numpy(result)


def _padded(paths: np.ndarray) -> np.ndarray:
    """The kernels take whole sets of lanes. A path that is repeated gives the same draw again."""
    return np.append(paths, paths[-1:].repeat(-len(paths) % LANES))


def _stages(block: Block) -> Iterator[Stage]:
    if isinstance(block, Normals):
        columns = block.sign, block.shift, block.log_scale, block.ratio, block.shrink
        table = torch.cat([*columns, *block.quadratic, block.reach], 1).numpy()
        for rows in slices(len(block), 1, 512):
            yield normal_kernel.walk, (table[rows], ZIGGURAT)
        return
    assert isinstance(block, Atoms)
    mass, bias = block.mass.numpy(), block.bias.numpy()
    if block.width == 2:
        yield coin_kernel.walk, (mass, bias)
    elif block.width <= narrow_kernel.WIDTH:
        yield narrow_kernel.walk, (mass, bias)
    else:
        order = _order(bias) + np.arange(0, bias.size, block.width)[:, None]
        yield wide_kernel.walk, (mass.take(order), bias.take(order))


def _order(bias: np.ndarray) -> np.ndarray:
    """Each row's argsort, by a plain sort, which is faster, with the column in the lowest bits.

    Biases that agree in all other bits may swap, and that is within the block's `precision`.
    The keys are integers: as floats, those of a bias of 0 would be denormal, and might be flushed.
    """
    low = (1 << (bias.shape[1] - 1).bit_length()) - 1
    bits = bias.view(np.int64)
    rising = bits ^ ((bits >> 63) & (2**63 - 1))  # a negative float's bits run backwards
    keys = rising & ~low | np.arange(bias.shape[1])
    keys.sort(1)
    return keys & low
