"""Reading the two sides of a comparison."""

from __future__ import annotations

import warnings
from typing import Any

from ..core.errors import blaming, listing
from ..products.product import Product
from .dispatch import as_product
from .foreign import check_labels
from .programs.sandbox import live_parameters


def products(p: Any, q: Any) -> tuple[Product, Product]:
    check_labels(p, q)
    with blaming("p"), live_parameters() as of_p:
        first = as_product(p)
    with blaming("q"), live_parameters() as of_q:
        second = as_product(q)
    if shared := [name for parameter, name in of_p.items() if parameter in of_q]:
        warnings.warn(
            f"p and q both read the parameters {listing(shared)} as they are now, so this does not "
            "compare two fits. Take tvpyro.snapshot(guide) right after each fit, and compare the "
            "snapshots; call pyro.clear_param_store() between the fits.",
            stacklevel=3,
        )
    return first, second
