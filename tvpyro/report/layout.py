"""A headline, notes and tables, in plain text or HTML."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

WIDTH = 100
TABLE = "border-collapse:collapse;margin:0.7em 0;color:inherit;font-variant-numeric:tabular-nums"
CELL = "padding:0.15em 0.7em;white-space:nowrap"


class Table(NamedTuple):
    rows: Sequence[Sequence[str]]  # the first is the heading
    left: int = 1  # so many columns hold text, and the others numbers

    def plain(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        lines = (
            [(x.ljust if k < self.left else x.rjust)(widths[k]) for k, x in enumerate(row)]
            for row in self.rows
        )
        return "\n".join("  ".join(cells).rstrip() for cells in lines)

    def html(self) -> str:
        """It sets no colour, so that it reads on light and dark pages."""

        def line(cells: Sequence[str], tag: str) -> str:
            sides = ("left" if k < self.left else "right" for k in range(len(cells)))
            parts = (
                f'<{tag} style="{CELL};text-align:{side}">{escape(cell)}</{tag}>'
                for side, cell in zip(sides, cells, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        head, body = line(self.rows[0], "th"), "".join(line(x, "td") for x in self.rows[1:])
        return (
            f'<table style="{TABLE}"><thead style="border-bottom:1px solid">{head}</thead>'
            f"<tbody>{body}</tbody></table>"
        )


class Page(NamedTuple):
    headline: str
    notes: Sequence[str]
    tables: Sequence[Table]

    def plain(self) -> str:
        notes = (textwrap.fill(x, WIDTH, break_on_hyphens=False) for x in self.notes)
        return "\n\n".join(["\n".join([self.headline, *notes]), *map(Table.plain, self.tables)])

    def html(self) -> str:
        parts = [f"<p><b>{escape(self.headline)}</b></p>"]
        parts += [f'<p style="margin:0.3em 0">{escape(note)}</p>' for note in self.notes]
        parts += map(Table.html, self.tables)
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
