"""Names and numbers as short text."""

from __future__ import annotations

import math
from collections.abc import Iterable
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from typing import NamedTuple

from ..core.results import Coordinate
from .summary import Leader, Marginal, Quantiles

NAME_WIDTH = 28
UNDERFLOW = 1e-300  # samplers clamp their draws near here, so a smaller one has no true digit


def shown(name: object, width: int = NAME_WIDTH) -> str:
    """A name on one line of bounded length."""
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(name)) or "(unnamed)"
    return text if len(text) <= width else f"{text[: width // 2 - 1]}…{text[-(width // 2) :]}"


def coordinate_name(coordinate: Coordinate, width: int = NAME_WIDTH) -> str:
    return shown(coordinate.site, width) + (str(list(coordinate.index)) if coordinate.index else "")


class Format(NamedTuple):
    """One number of decimals for a whole column, after the point or in a mantissa."""

    decimals: int
    style: str = "f"

    @classmethod
    def of(cls, column: Iterable[float], digits: int = 3) -> Format:
        """The largest gets so many digits, and the smallest two, if few more decimals do that."""
        powers = [math.floor(math.log10(abs(x))) for x in column if 0 < abs(x) < math.inf] or [0]
        if not -4 <= max(powers) < 7:
            return cls(digits - 1, "e")
        least = digits - 1 - max(powers)
        return cls(max(least, min(1 - min(powers), least + 2), 0))

    def __call__(self, x: float, rounding: str = ROUND_HALF_EVEN) -> str:
        if not math.isfinite(x):
            return "?" if math.isnan(x) else str(x)
        if self.style == "e":
            rounded = Context(self.decimals + 1, rounding).create_decimal_from_float(x)
        else:
            rounded = Decimal(x).quantize(Decimal(10) ** -self.decimals, rounding, Context(400))
        return f"{float(rounded) + 0.0:.{self.decimals}{self.style}}"

    def outward(self, low: float, high: float) -> tuple[str, str]:
        """Bounds rounded outward, so that the printed ones hold too."""
        return self(low, ROUND_FLOOR), self(high, ROUND_CEILING)

    def interval(self, low: float, high: float) -> str:
        return f"[{', '.join(self.outward(low, high))}]"


def times(ratio: float) -> str:
    if not math.isfinite(ratio):
        return "?" if math.isnan(ratio) else "inf"
    return f"{ratio:.1f}×" if ratio < 1e4 else f"{ratio:.0e}×"


def change(leader: Leader) -> str:
    """Both sides of a coordinate, as in `2.5 [0.7, 8.9] → 2.0 [0.6, 6.8]`."""
    if leader.sides is None:
        return ""
    p, q = leader.sides
    if p.quantiles is None or q.quantiles is None:
        return _classes(p, q)
    number = _for_both([p.quantiles, q.quantiles], p.is_discrete)
    a, b = _quantiles(p.quantiles, p.errors, number), _quantiles(q.quantiles, q.errors, number)
    is_drawn = p.is_drawn or q.is_drawn
    if a == b and not is_drawn:  # the move is below the digits shown
        b += _mean_move(p, q) if p.is_discrete else _quantile_move(p.quantiles, q.quantiles)
    return f"{'≈ ' * is_drawn}{a} → {b}{' (untransformed)' * leader.is_untransformed}"


def _for_both(sides: list[Quantiles], is_discrete: bool) -> Format:
    """Enough decimals for two digits of the narrower interval's width."""
    numbers = [x for side in sides for x in side if math.isfinite(x)] or [0.0]
    size = max(map(abs, numbers))
    if is_discrete and all(x == round(x) for x in numbers) and size < 1e9:
        return Format(0)
    widths = [high - low for low, _, high in sides]
    width = min((x for x in widths if 0 < x < math.inf), default=size or 1.0)
    decimals = 1 - math.floor(math.log10(width / 2))
    if decimals <= 5 and size < 1e7:
        return Format(max(decimals, 0))
    return Format(min(max(decimals + math.floor(math.log10(size or 1.0)), 1), 3), "e")


def _quantiles(quantiles: Quantiles, errors: Quantiles, number: Format) -> str:
    """On one side of 0, as a scale is, a small quantile keeps a digit and does not print as 0."""
    straddles = quantiles[0] < 0 < quantiles[2]
    coarsest = (quantiles[2] - quantiles[0]) / 40  # which leaves a digit of the interval's width

    def text(x: float, error: float) -> str:
        digits = _known_digits(x, min(error, coarsest), number)
        is_lost = abs(x) > UNDERFLOW and not straddles and float(digits) == 0
        return f"{x:.1g}" if is_lost else digits

    low, median, high = map(text, quantiles, errors)
    return f"{median} [{low}, {high}]"


def _known_digits(x: float, error: float, number: Format) -> str:
    """It stops at the last digit whose unit is at least the error."""
    if not (0 < error < math.inf and math.isfinite(x)):
        return number(x)
    known = -math.ceil(math.log10(error))
    is_mantissa = number.style == "e"
    decimals = known + is_mantissa * math.floor(math.log10(abs(x) or error))
    if decimals < 0:
        return number._replace(decimals=0)(round(x, known))
    return number._replace(decimals=min(decimals, number.decimals))(x)


def _mean_move(p: Marginal, q: Marginal) -> str:
    move = q.values @ q.heights - p.values @ p.heights
    return f" (mean {move:+.1e})" if 0 < abs(move) < math.inf else ""


def _quantile_move(p: Quantiles, q: Quantiles) -> str:
    moves = {"median": q[1] - p[1], "width": (q[2] - q[0]) - (p[2] - p[0])}
    what = max(moves, key=lambda name: abs(moves[name]))
    return f" ({what} {moves[what]:+.1e})" * (abs(moves[what]) > 1e-13 * max(map(abs, p)))


def _classes(p: Marginal, q: Marginal) -> str:
    """The two likeliest on each side."""

    def likeliest(side: Marginal) -> str:
        order = (-side.heights).argsort(kind="stable")[:2]
        return ", ".join(f"{side.values[k]:g}: {side.heights[k]:.1%}" for k in order)

    a, b = likeliest(p), likeliest(q)
    if a == b and list(p.values) == list(q.values):
        moves = q.heights - p.heights
        b += f" ({p.values[moves.argmax()]:g}: {moves.max():+.1e})" * bool(moves.max() > 0)
    return f"{a} → {b}"
