"""Rare classes with a large ratio force a long period, so their gaps go to one side alone.

That can only raise the distance, and by at most a share of the new value: the sum of min(P, Q)
over those classes.
"""

from __future__ import annotations

import numpy as np
import torch

from .evaluation import Evaluator, by_row

BINS = 16  # half-octaves of |ln(P/Q)|


def set_apart(k: Evaluator, least: np.ndarray, most: float) -> tuple[Evaluator, np.ndarray]:
    """Treat the most biased classes, from |ln(P/Q)| = `least` up and within a share `most`.

    Returns the new pair's K and the share that each problem has spent.
    """
    mass = np.zeros((k.problems, BINS + 1))
    for part in k.parts():
        if (classes := part.shared_mass()) is not None:
            shared, ratio = classes
            # Rounded up, so that each class counts at every cut that could take it.
            level = (2 * (ratio / by_row(least, part)).log2() + 1.001).nan_to_num_(0.0)
            level = level.clamp_(0, BINS).long()
            level += part.owner[:, None] * (BINS + 1)
            counts = torch.bincount(level.flatten(), shared.flatten(), mass.size)
            mass += counts.cpu().numpy().reshape(mass.shape)
    above = np.pad(mass[:, :0:-1].cumsum(1)[:, ::-1], ((0, 0), (0, 1)))
    step = (above > most).sum(1, keepdims=True)
    spent = np.take_along_axis(above, step, 1) * (1 + 1e-6)
    if not spent.any():
        return k, spent
    cut = np.where(step < BINS, least * 2 ** (step / 2), np.inf)
    parts = k.parts
    return Evaluator(
        lambda: (x.without_rare(by_row(cut, x)) for x in parts()),
        k.problems,
        k.budget,
        k.whole.order,
    ), spent
