"""A comparison as a short table, in plain text or HTML."""

from __future__ import annotations

import textwrap
from html import escape

from ..core.errors import listing
from ..core.results import Coordinate, estimate_text, interval_text
from .summary import Summary

Table = list[tuple[str, ...]]  # the first row is the heading
SITES, COORDINATES, NAME_WIDTH = 6, 3, 32


def shown(name: str) -> str:
    """A site's name on one line of bounded length."""
    name = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(name)) or "(unnamed)"
    half = NAME_WIDTH // 2
    return name if len(name) <= NAME_WIDTH else f"{name[: half - 1]}…{name[-half:]}"


def coordinate_name(coordinate: Coordinate) -> str:
    return shown(coordinate.site) + (str(list(coordinate.index)) if coordinate.index else "")


def _sites(report: Summary) -> Table:
    rows: Table = [("site", "size", "TV", "interval", "share")]
    for row in report.leading_sites(SITES):
        x = row.distance
        numbers = estimate_text(x.estimate, x.low, x.high), interval_text(x.low, x.high)
        rows.append((shown(row.name), f"{row.size:,}", *numbers, f"{row.share:.1%}"))
    if (rest := len(report.sites) - SITES) > 0:
        rows.append((f"and {rest:,} more", "", "", "", ""))
    return rows


def _tables(report: Summary) -> list[Table]:
    top: Table = [("coordinate", "TV", "share")]
    top += [(coordinate_name(x), f"{x.tv:.3g}", f"{x.share:.1%}") for x in report.top]
    return [_sites(report), top] if len(top) > 1 else [_sites(report)]


def _notes(report: Summary) -> list[str]:
    distance = report.distance.estimate
    chance = (
        f"{(1 + distance) / 2:.4g}"
        if distance == 0 or distance > 1e-3
        else f"0.5 + {distance / 2:.2g}"
    )
    notes = [f"The best possible test tells one draw of p from one of q with probability {chance}."]
    if report.permutation is not None:
        order = listing(report.permutation, 20)
        notes.append(
            f"Relabelled in q: {listing(map(shown, report.aligned))}, in the order {order}."
        )
    if suggestion := report.suggestion:
        names, after = suggestion
        argument = repr(names[0]) if len(names) == 1 else f"[{listing(names, 3)}]"
        notes.append(
            f"The class labels look switched. With align={argument}, the distance on those sites "
            f"would be at most {after * 1.05:.2g}."
        )
    if report.correlated:
        notes.append("Coordinates and shares come from the marginals, and ignore correlations.")
    return notes


def _aligned(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in table)
    return "\n".join("  ".join(cells).rstrip() for cells in lines)


def site_summary(report: Summary) -> str:
    return "\n\n".join(map(_aligned, _tables(report)))


def plain(report: Summary) -> str:
    notes = "\n".join(textwrap.fill(note, 100) for note in _notes(report))
    return f"{report.distance}\n{notes}\n\n{site_summary(report)}"


def html(report: Summary) -> str:
    def row(cells: tuple[str, ...], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    parts = [f"<p><b>{escape(str(report.distance))}</b></p>"]
    parts += [f"<p>{escape(note)}</p>" for note in _notes(report)]
    for head, *body in _tables(report):
        rows = "".join(row(cells, "td") for cells in body)
        parts.append(f"<table><thead>{row(head, 'th')}</thead><tbody>{rows}</tbody></table>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
