"""U as the excess E = R - 1, where R is the other side's likelihood over that of the side drawn.

Line 11 then needs no division, and E keeps its digits near 0 as U does. With P the side drawn,

    4    C <- 2/(2 + E) * sum over c of max(0, sign(E) * (P(c) - Q(c) - E * Q(c)))
    11   E <- E + e_X * (1 + E),  where e_c is the excess of class c by itself
"""

import numpy as np

from ...core.compiled import part
from .lanes import Lanes


@part
def excess_of(bias: float) -> float:
    """From a bias toward the side drawn. It falls from infinity to -1."""
    return -2 * bias / (1 + bias)


@part
def excesses(lean: np.ndarray, sign: float) -> np.ndarray:
    excess = np.empty(len(lean))
    for j in range(len(lean)):
        excess[j] = excess_of(sign * lean[j])
    return excess


@part
def restore(lean: np.ndarray, sign: float, excess: np.ndarray) -> None:
    for j in range(len(lean)):
        lean[j] = -sign * excess[j] / (2 + excess[j])


@part
def observe(excess: Lanes, drawn: Lanes) -> Lanes:
    return excess + drawn * (1 + excess)
