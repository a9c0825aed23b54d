"""Reading the two sides of a comparison."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

from ..core.errors import NotProductError, blaming, listing, warn
from ..products.product import Product
from .dispatch import as_product
from .foreign import check_labels, labels_in
from .programs.first_call import unadvanced
from .programs.freezing import frozen_program
from .programs.frozen import FrozenProgram
from .programs.reading import is_program
from .programs.sandbox import live_parameters
from .programs.views import Side

Read = TypeVar("Read")


@dataclass
class Readers:
    """What the fits of one call have shown so far, with the name of a fit that did."""

    parameters: dict[Any, str] = field(default_factory=dict)  # live ones
    labels: dict[str, tuple[str, Any]] = field(default_factory=dict)  # of pandas tables


def products(p: Any, q: Any) -> tuple[Product, Product]:
    first, second = read_each({"p": p, "q": q}, as_product)
    return first, second


def read_sides(p: Any, q: Any, readers: Readers | None = None) -> tuple[Side, Side]:
    """As `products`, but a program whose sites depend on each other is frozen."""
    first, second = read_each({"p": p, "q": q}, as_side, readers)
    return first, second


def as_side(x: Any) -> Side:
    if isinstance(x, FrozenProgram):
        return x
    if not is_program(x):
        return as_product(x)
    with suppress(NotProductError), unadvanced(x):
        return as_product(x)
    return frozen_program(x)


def read_each(
    fits: Mapping[str, Any], read: Callable[[Any], Read], readers: Readers | None = None
) -> list[Read]:
    """Each is named in its errors. Two that read one live parameter are one fit."""
    found, readers, has_warned = [], readers or Readers(), False
    for label, fit in fits.items():
        with blaming(label), live_parameters() as live:
            found.append(read(fit))
        if not has_warned and (shared := [x for x in live if x in readers.parameters]):
            has_warned = True
            warn(
                f"{readers.parameters[shared[0]]} and {label} both read the parameters "
                f"{listing(live[x] for x in shared)} as they are now, so this does not compare two "
                "fits. Take tvpyro.snapshot(guide) or tvpyro.freeze(guide) right after each fit, "
                "and compare those; call pyro.clear_param_store() between the fits."
            )
        readers.parameters |= dict.fromkeys(live, label)
        for place, axes in labels_in(found[-1]).items():
            other, known = readers.labels.setdefault(place, (label, axes))
            check_labels(known, axes, f"{other} and {label}")
    return found
