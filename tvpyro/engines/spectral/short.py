"""The spectral bounds at their plainest, for one short product of tables.

Here the count of array operations sets the time, so F(s) is multiplied out in numpy, with one
absolute allowance for rounding. That cannot resolve a tiny distance, which the full engine then
takes. docs/proofs/spectral.md has the proof.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ...core.numerics import UNIT
from ...core.request import Request
from ...products.pair import Pair
from .. import exact
from ..base import Answers, Engine, Pass, Unfinished
from . import choices, enclosure

MAX_CELLS, MAX_WORK = 2**14, 2**20  # the second is cells times points
SPARE_WORK = 2**13  # which costs less than a second round
NEGLIGIBLE = 1e-100  # a class with less on either side is not common to them
LANES = 16  # rows come in multiples of this, so that their product need not be one long chain


def cost(pair: Pair, request: Request) -> float:
    if pair.size != 1 or pair.device.type != "cpu" or not pair.table_shapes:
        raise Pass
    rows, widths = zip(*pair.table_shapes, strict=True)
    is_tiny = request.method == "auto" and pair.rough_bits <= exact.FEW_BITS
    if is_tiny or not any(rows) or max(sum(rows), LANES) * max(widths) > MAX_CELLS:
        raise Pass
    return 0.0


def run(pair: Pair, request: Request) -> Answers:
    with np.errstate(all="ignore"):
        for low, high in intervals(padded(pair), request.eps):
            if high - low <= request.eps * (high + low):
                return Answers.between(np.array([low]), np.array([high]), request.eps, "certified")
    raise Unfinished(np.zeros(1), np.ones(1))


def padded(pair: Pair) -> np.ndarray:
    """P and Q as (side, class, row). Added classes have no mass, and added rows one sure value."""
    groups = [(p.numpy().T, q.numpy().T) for p, q in pair.tables()]
    width, rows = max(len(p) for p, _ in groups), sum(p.shape[1] for p, _ in groups)
    tables, start = np.zeros((2, width, rows + -rows % LANES)), 0
    tables[:, 0, rows:] = 1
    for p, q in groups:
        place = tables[:, : len(p), start : start + p.shape[1]]
        place[0], place[1], start = p, q, start + p.shape[1]
    return tables


def intervals(tables: np.ndarray, eps: float) -> Iterator[tuple[float, float]]:
    """True bounds, ever tighter, until more points would be too many or in vain."""
    k = Common(tables)
    if k.is_left_to_others(tables):
        return
    noise = k.noise
    low, high = 1 - k.half - noise, math.sqrt(1 - max(k.half - noise, 0.0) ** 2)
    yield low, high
    if k.half <= noise:
        return
    (deviation, spread), raised = k.scales(), 0.0
    if k.largest > 2 * spread:
        k, raised = k.without_rare(spread / 2, choices.RARE * eps)
        deviation, spread = k.scales()
    spread = max(spread, eps * k.alone, noise)
    theta = choices.TILTS / spread
    levels = enclosure.tail_level(theta, k.log_tails(theta))
    guess = min(max(k.alone + (1 - k.alone) * math.erf(deviation / 8**0.5), low, noise), high)
    period = choices.period(theta, levels, eps, guess).item()
    spare = SPARE_WORK / k.log.size if k.largest > spread / 2 else 0
    count = max(choices.count(period, k.half / spread, eps, guess), spare, 3)
    while count * k.log.size <= MAX_WORK:
        below, above, slack = k.enclose(period, math.ceil(count), noise)
        below -= enclosure.beyond(period, theta, levels, above + 2 * noise).item()
        low, high = max(low, (below - noise) * (1 - raised - noise)), min(high, above + noise)
        yield low, high
        if not slack + noise < choices.ERRORS * eps * high:
            return
        last, period = period, choices.period(theta, levels, eps, max(low, high / 8)).item()
        count *= choices.more(choices.growth(above - below, eps, low + high) * period / last)


class Common:
    """P and Q on the values that both can take, as sqrt(PQ) and ln(P/Q) by class and row."""

    def __init__(self, tables: np.ndarray) -> None:
        self.least = np.minimum(tables[0], tables[1])
        if not self.least.min() > NEGLIGIBLE:
            tables = np.where(self.least > NEGLIGIBLE, tables, NEGLIGIBLE)
        self.tables, (p, q) = tables, tables
        self.root, self.log = np.sqrt(p * q), np.log(p / q)
        self.size = np.abs(self.log)
        self.largest = float(self.size.max())
        self.half = float(self.root.sum(0).prod())  # F(1/2)
        self.masses = tables.sum(1).prod(1).tolist()  # F(1) and F(0)
        self.alone = 1 - sum(self.masses) / 2

    @property
    def noise(self) -> float:
        """How far rounding can move the distance, or F at 0, 1/2 or 1."""
        width, rows = self.log.shape
        return rows * UNIT * (128 * (width + 8) + 16 * self.largest)

    def is_left_to_others(self, tables: np.ndarray) -> bool:
        """One row that differs has an exact distance. A row of zeros has overflowed."""
        if self.half > self.noise:
            return int(np.count_nonzero(self.log)) <= len(self.log)
        return not tables.sum(1).min() > 0.5

    def scales(self) -> tuple[float, float]:
        """The deviation of ln(P/Q) if it were Normal, and the same with its shift."""
        log_p, log_q, log_half = np.log([*self.masses, self.half]).tolist()
        deviation = math.sqrt(max(4 * (log_p + log_q) - 8 * log_half, 0.0))
        return deviation, math.hypot(deviation, log_p - log_q)

    def without_rare(self, size: float, most: float) -> tuple[Common, float]:
        """Keep only min(P, Q) of the most biased classes above a size, up to a mass `most`."""
        found = np.flatnonzero(self.size > size)
        found = found[self.size.flat[found].argsort()[::-1]]
        shared = self.least.flat[found]
        if not (count := shared.cumsum().searchsorted(most)):
            return self, 0.0
        tables = self.tables.copy()
        tables.reshape(2, -1)[:, found[:count]] = shared[:count]
        return Common(tables), float(shared[:count].sum())

    def log_tails(self, theta: np.ndarray) -> np.ndarray:
        """Upper bounds on ln F(1 + theta) and on ln F(-theta)."""
        terms = np.array([[0.5], [-0.5]]) * (1 + 2 * theta)
        terms = np.exp(terms[..., None, None] * self.log)
        terms *= self.root
        return np.log(terms.sum(-2) + NEGLIGIBLE).sum(-1) + 1e-6

    def line(self, step: float, count: int) -> np.ndarray:
        """Re F(1/2 + i k step) for k below `count`. Each term is an earlier one, turned further."""
        terms = np.empty((count, *self.log.shape), complex)
        terms[0], turn, done = self.root, np.exp(1j * step * self.log), 1
        while done < count:
            np.multiply(terms[: min(done, count - done)], turn, out=terms[done : 2 * done])
            turn, done = turn * turn, 2 * done
        return terms.sum(1).reshape(count, LANES, -1).prod(1).prod(1).real

    def turning(self, step: float) -> float:
        """What each step along the line adds to the rounding of F."""
        return UNIT * (32 * self.log.shape[1] + 8 * step * float(np.vdot(self.root, self.size)))

    def enclose(self, period: float, count: int, noise: float) -> list[float]:
        """As `enclosure.bounds`."""
        step = 2 * math.pi / period
        fall = 1 - self.alone - self.line(step, count)
        error = noise + self.turning(step) * np.arange(count)
        weights = enclosure.coefficients(period, count)
        return [x.item() for x in enclosure.bounds(period, weights, self.alone, fall, error)]


ENGINE = Engine("certified", cost, run)
