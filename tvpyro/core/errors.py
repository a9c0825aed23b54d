"""Errors that callers tell apart, and the limits that raise one of them."""

import math
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

MAX_CELLS = 2**27  # coordinates times classes, on one side


class NotProductError(ValueError):
    """The input's coordinates depend on each other, so it is no product.

    >>> def chain():
    ...     pyro.sample("b", dist.Normal(pyro.sample("a", dist.Normal(0.0, 1.0)), 1.0))
    >>> tv.snapshot(chain)
    Traceback (most recent call last):
    tvpyro.NotProductError: The program's sites are not independent: ...
    """

    __module__ = "tvpyro"


class LimitError(ValueError):
    """The request needs more work or memory than a documented limit allows.

    >>> tv.sample_count(eps=1e-20, delta=0.01)
    Traceback (most recent call last):
    tvpyro.LimitError: eps=1e-20 is below 1e-12, ...
    """

    __module__ = "tvpyro"


def check_cells(cells: float, limit: int = MAX_CELLS) -> None:
    if not cells <= limit:
        raise LimitError(
            f"{cells:.3g} cells (coordinates times values) exceed the limit of {limit:,}. "
            "Compare fewer coordinates at a time: slice the parameters, or read part of a program "
            "with snapshot(guide, sites=[...])."
        )


def listing(names: Iterable[object], most: int = 6) -> str:
    """Quote a few names and count the rest."""
    quoted = list(dict.fromkeys(map(repr, names)))
    shown = ", ".join(quoted[:most]) or "none"
    return shown if len(quoted) <= most else f"{shown} and {len(quoted) - most:,} more"


def subject(names: Iterable[object], most: int = 6) -> str:
    """A `listing` for a verb in the singular."""
    first, *others = dict.fromkeys(names)
    return f"{first!r} (like {listing(others, most - 1)})" if others else repr(first)


def site_label(name: str) -> str:
    return f"site {name!r}" if name != "" else "the unnamed site"


def sites_label(names: Iterable[str]) -> str:
    names = list(names)
    return site_label("") if names == [""] else f"site {listing(names, 3)}"


def shapes_differ(label: str, p: Sequence[int], q: Sequence[int]) -> str:
    """Broadcasting [3] with [3, 1] would make nine coordinates of three."""
    fix = "Reshape" if math.prod(p) == math.prod(q) else "Expand or slice"
    return f"{label} has shape {list(p)} in p and {list(q)} in q. {fix} one to match the other."


@contextmanager
def blaming(label: str) -> Iterator[None]:
    """Put the place where it happened in front of an error about the input."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if len(error.args) == 1:
            error.args = (f"{label}: {error}",)
        raise


def warn(message: str) -> None:
    """Warn at the user's own line, however deep the call.

    Only a walk up the frames finds it before Python 3.12, which has `skip_file_prefixes`.
    """
    frame, level, ours = sys._getframe(), 1, ("tvpyro", "contextlib", "functools")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
