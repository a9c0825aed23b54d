"""What a comparison of two fits, or of many, says."""

from __future__ import annotations

import math

import numpy as np

from ..core.errors import listing
from .digits import NAME_WIDTH, Format, change, coordinate_name, shown, times
from .layout import WIDTH, Page, Table
from .summary import MOVED, SHARELESS, Matrix, SiteRow, Suggestion, Summary

SITES, COORDINATES, FITS = 6, 3, 20
ISOLATED = 12  # of more fits than a grid can hold


def comparison(report: Summary) -> Page:
    return Page(str(report.distance), _notes(report), tables(report))


def tables(report: Summary) -> list[Table]:
    return [_sites(report), _coordinates(report)] if report.top else [_sites(report)]


def _sites(report: Summary) -> Table:
    rows = report.sites
    noises, spreads = [x.noise for x in rows if x.noise], [x.spread for x in rows if x.spread]
    digits = min(max(1 - math.floor(math.log10(min(report.distance.eps, 1))), 3), 7)
    results = [x.distance for x in rows] + [x.distance for x in noises]
    number = Format.of([x.estimate for x in results], digits)
    columns = {
        "site": [shown(x.name) for x in rows],
        "size": [f"{x.size:,}" for x in rows],
        "TV": [number(_sharpest(x, report)) for x in rows],
    }
    if spreads:  # near 1, where the intervals are all alike
        each = Format.of([y for x in spreads for y in x[:2]])
        columns["median"] = [each(x.median) for x in spreads]
        columns["greatest"] = [each(x.greatest) for x in spreads]
    else:
        columns["interval"] = [number.interval(x.distance.low, x.distance.high) for x in rows]
    columns["share"] = [f"{x.share:.1%}" for x in rows]
    if noises:
        columns["baseline"] = [number(x.distance.estimate) for x in noises]
        columns["moved"] = [times(x.ratio) for x in noises]
    lines = [tuple(columns), *zip(*columns.values(), strict=True)]
    if rest := report.site_count - len(rows):
        lines.append((f"and {rest:,} more", *[""] * (len(columns) - 1)))
    return Table(lines)


def _sharpest(row: SiteRow, report: Summary) -> float:
    """A site of one coordinate has that coordinate's distance, which is not just within eps."""
    own = (x.coordinate.tv for x in report.top if x.coordinate.site == row.name and row.size == 1)
    return next((x for x in own if row.distance.low <= x <= row.distance.high), float(row.distance))


def _coordinates(report: Summary) -> Table:
    number = Format.of([x.coordinate.tv for x in report.top])
    has_quantiles = any(x.sides and x.sides[0].quantiles for x in report.top)
    head = "coordinate", "p → q" + ", as median [5%, 95%]" * has_quantiles, "TV", "share"
    for width in range(NAME_WIDTH, 7, -4):
        rows = [
            (coordinate_name(c, width), change(x), number(c.tv), f"{c.share:.1%}")
            for x in report.top
            for c in [x.coordinate]
        ]
        table = Table([head, *rows], left=2)
        if max(map(len, table.plain().splitlines())) <= WIDTH:
            break
    return table


def _notes(report: Summary) -> list[str]:
    notes = [] if report.distance.method == "empirical" else [_meaning(report)]
    if report.whole.noise:
        notes.append(_verdict(report))
    if report.permutation is not None:
        names, order = listing(map(shown, report.aligned)), listing(report.permutation, 20)
        notes.append(f"Relabelled in q: {names}, in the order {order}.")
    if report.suggestion:
        notes.append(_advice(report.suggestion))
    if report.drawn:
        notes.append(_chance(report))
    for cause in dict.fromkeys(report.unknown.values()):
        sites = [shown(name, 16) for name, own in report.unknown.items() if own == cause]
        notes.append(
            f"marginal_tv is nan in {listing(sites, 4)}, since {cause}. For figures from draws, "
            "pass tvpyro.from_samples({name: draws}) as one side."
        )
    if report.correlated:
        notes.append("Coordinates and shares come from the marginals, and ignore correlations.")
    return notes


def _chance(report: Summary) -> str:
    assert report.drawn is not None
    count, error = report.drawn
    has_samples = report.distance.method == "empirical"  # then the count is the shorter side's
    noise = f"Chance alone could add up to {error:.2g} to the TV of each."
    if error >= 0.995:
        noise = "Too few of those are independent to tell any distance from chance."
    elif has_samples and report.distance.low == 0:
        noise += " None is beyond that, but a longer chain may show a difference."
    if any(row.share == 0 for row in report.sites):
        noise += f" A TV below {SHARELESS * error:.2g} gets no share."
    return (
        f"Coordinates are measured on {'at least ' * has_samples}{count:,} draws of each side. "
        f"{noise} A site's TV is that of its furthest coordinate."
    )


def _meaning(report: Summary) -> str:
    if report.whole.spread:
        return f"The two hardly meet{overlap(report, ': ')}. {_single_coordinates(report.whole)}."
    distance = report.distance.estimate
    is_plain = distance == 0 or distance > 1e-3
    chance = f"{(1 + distance) / 2:.4g}" if is_plain else f"0.5 + {distance / 2:.2g}"
    if chance == "1" and report.distance.low < 1:
        chance = f"at least {math.floor((1 + report.distance.low) * 500) / 1000:g}"
    return f"The best possible test tells one draw of p from one of q with probability {chance}."


def overlap(report: Summary, lead: str) -> str:
    if report.log_overlap is None:
        return ""
    number = Format.of(report.log_overlap, 2)
    low, high = number.outward(*report.log_overlap)
    return f"{lead}log overlap ln(1 - TV) ≈ {low}" + f" to {high}" * (low != high)


def _single_coordinates(row: SiteRow) -> str:
    assert row.spread is not None
    if math.isnan(row.spread.median):
        return "The distances of single coordinates are unknown"
    how = "" if row.spread.is_exact else " (of a sample of them, evenly spaced by share)"
    return (
        f"Single coordinates have median TV {row.spread.median:.3g} and greatest "
        f"{row.spread.greatest:.3g}{how}"
    )


def _verdict(report: Summary) -> str:
    assert report.whole.noise is not None
    chance, ratio = report.whole.noise
    reach = f"The baseline is up to TV {chance.estimate:.3g} from p"
    reach += f" ({'; '.join(chance._notes)})" * bool(chance._notes)
    whole = f"{reach}, and q is {times(ratio)} as far, on the scale of a Normal's shift."
    if math.isnan(ratio):
        whole = f"{reach}, too like q to rank them."
        if not report.moved:
            return whole
    if not report.moved:
        return f"{whole} No site moved more than {MOVED:g}× its baseline."
    names = listing((shown(name, 16) for name in report.moved), 4)
    return f"{whole} Moved more than {MOVED:g}× the baseline: {names}."


def _advice(found: Suggestion) -> str:
    names = list(found.axes)
    if set(found.axes.values()) != {"labels"}:
        argument = repr(dict(found.axes))
    else:
        argument = repr(names[0]) if len(names) == 1 else f"[{listing(names, 3)}]"
    if found.bound < 0.94 and not found.unmeasured:
        gain = f"the distance on those sites would be at most {found.bound * 1.05:.2g}"
    else:
        gain = f"-ln BC would fall from {found.before:.3g} to {found.after:.3g}"
        if found.unmeasured:
            gain += f", not counting {listing(map(shown, found.unmeasured), 3)}"
    return f"The class labels look switched. With align={argument}, {gain}."


def matrix(report: Matrix) -> Page:
    count = len(report.names)
    pairs = report.estimate[np.triu_indices(count, 1)]
    number = Format.of([pairs.min(), pairs.max()])
    span = " to ".join(dict.fromkeys(number(x) for x in (pairs.min(), pairs.max())))
    notes = [odd_one_out(report)] if count > 2 else []
    if report.divergence is not None:
        notes.append(
            "Most distances are near 1, so the table shows -ln BC, which keeps growing: two "
            "Normals d standard deviations apart have d²/8."
        )
    headline = f"{count:,} fits, at TV {span} from each other ({report.how})"
    return Page(headline, notes, [_grid(report) or _nearest(report)])


def odd_one_out(report: Matrix) -> str:
    if report.outlier is None and not report.is_ranked:
        return "The fits are too far apart to rank by draws. Compare fewer sites at a time."
    if report.outlier is None:
        return _spread(report.estimate)
    name = report.names[report.outlier]
    label = f"Fit {name}" if isinstance(name, int) else repr(shown(name))
    if math.isinf(report.ratio):
        return f"{label} stands apart."
    return (
        f"{label} stands apart: its nearest fit is {times(report.ratio)} as far as any two others "
        "are."
    )


def _spread(distances: np.ndarray) -> str:
    """That no fit is an outlier must not read as if the fits agreed."""
    if not distances.any():
        return "No two fits are seen to differ."
    furthest = np.unravel_index(distances.argmax(), distances.shape)
    left = min(np.delete(np.delete(distances, k, 0), k, 1).max() for k in furthest)
    return f"No single fit is the cause: without any one, two others still differ by TV {left:.3g}."


def _grid(report: Matrix) -> Table | None:
    """The whole matrix, if it fits a screen. Long names give way to numbers in the heading."""
    count = len(report.names)
    if count > FITS:
        return None
    number = Format.of(report.shown.flat, 2)
    cells = [
        ["·" if i == j else number(x) for j, x in enumerate(row)]
        for i, row in enumerate(report.shown.tolist())
    ]
    names, numbers = [shown(x) for x in report.names], [f"#{k}" for k in range(count)]
    numbered = [f"{k} {shown(x, 16)}" for k, x in zip(numbers, report.names, strict=True)]
    for heads, labels in (names, names), (numbers, numbered):
        rows = ([label, *row] for label, row in zip(labels, cells, strict=True))
        table = Table([[_unit(report), *heads], *rows])
        if len(table.plain().partition("\n")[0]) <= WIDTH:
            return table
    return None


def _nearest(report: Matrix) -> Table:
    """For too many fits to show every pair: the most isolated first."""
    count = len(report.names)
    others = np.sort(report.shown[~np.eye(count, dtype=bool)].reshape(count, -1), 1)
    columns = np.stack([others[:, 0], np.median(others, 1), others[:, -1]], 1)
    order = np.argsort(-columns[:, 0], kind="stable")[:ISOLATED]
    number = Format.of(columns[order].flat, 2)
    rows = [[shown(report.names[k]), *(number(x) for x in columns[k])] for k in order]
    rest = [[f"and {count - len(rows):,} more", "", "", ""]] * (count > len(rows))
    return Table([[f"{_unit(report)} to the", "nearest", "median", "furthest"], *rows, *rest])


def _unit(report: Matrix) -> str:
    return "TV" if report.divergence is None else "-ln BC"
