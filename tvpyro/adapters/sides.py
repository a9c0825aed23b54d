"""Reading the two sides of a comparison."""

from __future__ import annotations

from typing import Any

from .._errors import blaming
from .._product import Product
from .dispatch import as_product


def products(p: Any, q: Any) -> tuple[Product, Product]:
    with blaming("p"):
        first = as_product(p)
    with blaming("q"):
        return first, as_product(q)
