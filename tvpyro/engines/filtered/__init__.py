"""Algorithm 1 of Anand, Benford and Guo: draws of an estimator A with E[A] = TV.

One draw, in the paper's terms, with U = alpha - beta and each class c of a coordinate held as
mass m = (P + Q)/2 and bias u = (P - Q)/(P + Q):

    1     H <- a fair sign
    2     U <- 0;  A <- 0
    3     for each coordinate:
    4-5       A <- A + 2 * sum over c of m_c * max(0, -sign(U) * (U + u_c))
    6-10      X <- a draw from P if H is +, and from Q if not
    11        U <- (U + u_X) / (1 + U * u_X)
    13    return A

Line 4 is the paper's equation (2), since alpha P(c) - beta Q(c) = m_c (U + u_c). This module does
line 1; `torch_paths` and `numba_paths` each do the rest.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from torch import Tensor

from ...core.blocks import Pair
from ...core.errors import LimitError

MAX_SAMPLES = 2**30
MAX_STEPS = 2**44  # paths times coordinates
ROUND = 2**17  # paths at a time, which bounds the memory


def within_limits(paths: float, coordinates: float) -> bool:
    return paths <= MAX_SAMPLES and paths * coordinates <= MAX_STEPS


def check_work(paths: int, coordinates: float) -> None:
    if not within_limits(paths, coordinates):
        raise LimitError(
            f"Sampling needs {paths:.3g} paths of {coordinates:.3g} steps, above the limit of "
            f"{MAX_SAMPLES:.3g} paths and {MAX_STEPS:.3g} steps in all. Raise eps, or use "
            "method='certified' down to eps=1e-5, or method='exact' on a small state space."
        )


def draws(
    pair: Pair,
    count: int,
    random: np.random.Generator,
    backend: str,
    report: Callable[[float], None] = lambda steps: None,
) -> Iterator[Tensor]:
    """`count` independent draws of A for one problem, some at a time."""
    if backend == "numba":
        from .numba_paths import Walker
    else:
        from .torch_paths import Walker  # type: ignore[assignment]
    walker = Walker(pair)
    for start in range(0, count, ROUND):
        is_plus = random.integers(2, size=min(ROUND, count - start), dtype=bool)  # line 1
        yield walker.walk(is_plus, random, report)


@contextmanager
def progress_bar(steps: float, progress: bool | None) -> Iterator[Callable[[float], None]]:
    watched = "ipykernel" in sys.modules or sys.stderr is not None and sys.stderr.isatty()
    if not (progress or progress is None and watched):
        yield lambda work: None
        return
    from tqdm import tqdm

    delay = 0 if progress else 2
    with tqdm(total=steps, desc="tvpyro", unit="step", unit_scale=True, delay=delay) as bar:
        yield bar.update
