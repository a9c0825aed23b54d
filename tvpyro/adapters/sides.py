"""Reading the two sides of a comparison."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..core.errors import blaming, listing, warn
from ..products.product import Product
from .dispatch import as_product
from .foreign import check_labels
from .programs.sandbox import live_parameters


def products(p: Any, q: Any) -> tuple[Product, Product]:
    check_labels(p, q)
    first, second = each_product({"p": p, "q": q})
    return first, second


def each_product(fits: Mapping[str, Any]) -> list[Product]:
    """Each is named in its errors. Two that read one live parameter are one fit."""
    found, readers, has_warned = [], dict[Any, str](), False
    for label, fit in fits.items():
        with blaming(label), live_parameters() as live:
            found.append(as_product(fit))
        if not has_warned and (shared := [x for x in live if x in readers]):
            has_warned = True
            warn(
                f"{readers[shared[0]]} and {label} both read the parameters "
                f"{listing(live[x] for x in shared)} as they are now, so this does not compare two "
                "fits. Take tvpyro.snapshot(guide) right after each fit, and compare the "
                "snapshots; call pyro.clear_param_store() between the fits."
            )
        readers |= dict.fromkeys(live, label)
    return found
