"""Checks that two densities can be subtracted, and that each is the density of its own draws."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ...core.errors import listing, shapes_differ, site_label
from ...core.joint import COUNT, DENSITY, POINT, Joint, Score, Values
from ...laws import lattices
from ...laws.measures import LESS_VAGUE
from ...laws.scoring import HUGE, UNKNOWN

FALSE_ALARM = 1e-12  # for each test, over a whole run
FAINT = 12.0  # ln of a ratio of masses at which it hardly matters whether the two meet
_STAKES = 0.75 * 0.5 ** np.arange(16)[:, None]
_FIX = "Correct its log_prob or its sampler, or leave the site out of both sides."
_SATURATED = "If a transform has rounded many values to that one, compare the laws before it."


def check_spaces(p: Joint, q: Joint) -> None:
    if p.spaces.keys() != q.spaces.keys():
        raise ValueError(
            f"the sites differ: only p has {listing(k for k in p.spaces if k not in q.spaces)}, "
            f"and only q has {listing(k for k in q.spaces if k not in p.spaces)}. Give both sides "
            "the same sites."
        )
    for name, a in p.spaces.items():
        b, label = q.spaces[name], site_label(name)
        if POINT in (a.measure, b.measure):
            raise ValueError(
                f"{label} is a point mass, which has no density. Give it a spread with "
                "laplace_approximation(), or fit AutoNormal."
            )
        if a.measure != b.measure:
            raise ValueError(
                f"{label} is {a.measure} in p and {b.measure} in q, so there is no density that "
                "they share. Use one kind of law on both sides, or leave the site out of "
                "both."
            )
        if a.shape != b.shape:
            raise ValueError(shapes_differ(label, a.shape, b.shape))


def _fault(values: Values, where: str, cause: str, fix: str = _FIX) -> ValueError:
    """Where draws come near the ends of float64, that is likelier than a fault in the law."""
    for name, x in values.items():
        size = x.abs()
        if (is_extreme := (size > 1e18) | (size < 1e-150) & (size > 0)).any():
            return ValueError(
                f"{site_label(name)} has draws such as {x[is_extreme][0]:.0e}, too extreme for "
                f"floating point to score them and what depends on them. {LESS_VAGUE}"
            )
    return ValueError(f"{where}: {cause}. {fix}")


def check_scores(
    side: str, scores: Mapping[str, Score], own: slice, values: Values | None = None
) -> None:
    """A density is a number everywhere, and is positive at the law's own draws."""
    values = values or {}
    for name, score in scores.items():
        if not ((score.low < math.inf) & (score.low <= score.high)).all():
            raise _fault(values, site_label(name), f"log_prob in {side} gives nan or +inf")
        if (is_impossible := score.high[own] == -math.inf).any():
            raise _fault(
                {key: x[own][is_impossible] for key, x in values.items()},
                site_label(name),
                f"the draws and log_prob of {side} disagree, for it draws values to which it gives "
                "no probability",
            )


def check_draws(side: str, law: Joint, values: Values, sure: Tensor) -> None:
    """`sure` marks the draws that were scored closely. The others already count as unknown."""
    _check_range(side, law, values, sure)
    _check_atoms(side, law, values, sure)


def _check_range(side: str, law: Joint, values: Values, sure: Tensor) -> None:
    """The density at the edge of float64 says nothing of mass far beyond it."""
    for name, x in values.items():
        if law.spaces[name].measure == DENSITY and x.numel() and max(x.max(), -x.min()) > HUGE:
            beyond = sure & (x.abs() > HUGE).reshape(len(x), -1).any(1)
            if beyond.any():
                raise _fault({name: x[beyond]}, site_label(name), f"{side} overflows")


def _check_atoms(side: str, law: Joint, values: Values, sure: Tensor) -> None:
    """A density never repeats a value, unless floating point has run out of others nearby."""
    # A few draws of several columns, and all those of the first.
    looks = [sure[:count].nonzero()[:, 0] for count in {min(512, len(sure)), len(sure)}]
    for rows, (name, space) in itertools.product(looks, law.spaces.items()):
        if space.measure != DENSITY or len(rows) < 5:
            continue
        columns = values[name].reshape(len(sure), -1)[:, : max(4096 // len(rows), 1)]
        ordered = np.sort(columns[rows].cpu().numpy(), axis=0)
        for k in np.flatnonzero((ordered[4:] == ordered[:-4]).any(0)):
            distinct, repeats = np.unique(ordered[:, k], return_counts=True)
            value = distinct[repeats.argmax()]
            if np.isclose(distinct, value, 2**-16, 0).sum() == 1:
                repeated = rows[columns[rows, k] == value]
                raise _fault(
                    {key: x[repeated] for key, x in values.items()},
                    site_label(name),
                    f"the draws and log_prob of {side} disagree, for the value {value:g} is drawn "
                    "again and again, so it has no density",
                    f"{_FIX} {_SATURATED}",
                )


def check_lattices(
    law: Joint, values: Values, own: slice, scores: Mapping[str, Score], rivals: Mapping[str, Score]
) -> None:
    """Atoms that only rounding parts would count as disjoint.

    The rows `own` are draws of `law`, and `rivals` are the other law's scores. A transformed count
    shows a near miss in its score, and any other by the values that it repeats.
    """
    is_missed = functools.reduce(operator.or_, (x.low == -math.inf for x in scores.values()))
    for name, x in values.items() if is_missed.any() else ():
        if law.spaces[name].measure != COUNT or torch.equal(x, x.round()):
            continue
        atoms, repeats = x[own].unique(return_counts=True)
        missed, score = x[is_missed].reshape(int(is_missed.sum()), -1), scores[name].take(is_missed)
        is_near = lattices.near_misses(missed, atoms[repeats > 1]).any(1)
        has_mass = (score.high > rivals[name].low[is_missed] - FAINT) & (score.high < UNKNOWN / 2)
        is_near |= (score.low == -math.inf) & has_mass
        if is_near.sum() >= max(3, len(missed) / 50):
            raise ValueError(
                f"{site_label(name)} takes values in p and q that differ only by rounding. "
                + lattices.ADVICE
            )


class Audit:
    """Tests that the draws are those of the densities.

    Let s be +1 for a draw of p and -1 for one of q, and t = tanh(L/2). Then t has mean 0, and s has
    mean t given the draw, so f(x) (s - t) has mean 0 for every f. The f used are the sign of t, and
    for each site whether its first number lies above a pivot, and whether it lies far from it.
    """

    def __init__(self) -> None:
        self._pivots: tuple[Tensor, Tensor] | None = None
        self._sums: np.ndarray | float = 0.0
        self._squares: np.ndarray | float = 0.0
        self._slack = 0.0

    def add(self, values: Values, from_p: int, low: Tensor, high: Tensor) -> None:
        """`values` begin with `from_p` draws of p, and t lies between `low` and `high`."""
        t = (low + high) / 2
        surprise = -1 - t
        surprise[:from_p] += 2
        names = [name for name, x in values.items() if x.numel()]
        firsts = torch.cat([t[None][:0], *(values[k].reshape(len(t), -1)[:, :1].T for k in names)])
        if self._pivots is None:  # a pivot may not depend on the draws that it is tried on
            centre = firsts.nanmedian(1, keepdim=True).values
            self._pivots = centre, (firsts - centre).abs().nanmedian(1, keepdim=True).values
            firsts = torch.full_like(firsts, math.nan)
        offset = firsts - self._pivots[0]
        # The sign of a rounding error may well show which side computed the draw.
        side = t.where((low > 0) | (high < 0), 0.0)
        signs = torch.cat([side[None], offset, offset.abs() - self._pivots[1]]).nan_to_num().sign()
        terms = torch.cat([t[None], signs * surprise / 2])
        self._sums = self._sums + terms.sum(1).cpu().numpy()
        self._squares = self._squares + terms.square().sum(1).cpu().numpy()
        self._slack += (high - low).sum().item() / 2
        # For y >= -1, exp(c y + (c + ln(1 - c)) y^2) <= 1 + c y, so this is below a fair wealth.
        # Rounding may have moved each sum by the slack, and each sum of squares by twice that.
        gain = _STAKES * (np.abs(self._sums) - self._slack)
        evidence = gain + (_STAKES + np.log1p(-_STAKES)) * (self._squares + 2 * self._slack)
        failed = evidence.max(0) > math.log(2 * len(_STAKES) / FALSE_ALARM)
        if failed.any():
            tested = zip(names * 2, failed[2:], strict=True)
            suspects = list(dict.fromkeys(name for name, bad in tested if bad)) or list(values)
            where = site_label(suspects[0]) if len(suspects) == 1 else f"one of {listing(suspects)}"
            raise _fault(
                values,
                where,
                "the draws and log_prob disagree on one side, as they do when a density is not "
                "normalised or when something is random outside any site",
            )
