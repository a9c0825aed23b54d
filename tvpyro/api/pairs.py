"""From the user's two objects to a pair."""

from __future__ import annotations

from typing import Any

from ..adapters.sides import products
from ..core.caveats import Caveats
from ..core.request import Request
from ..products.matching import align
from ..products.pair import Pair
from ..products.product import Product, caveats_of, sites_of


def read_pair(p: Any, q: Any, request: Request) -> tuple[Pair, tuple[Caveats, Caveats]]:
    """One problem over all sites, and what each side rests on."""
    if not (isinstance(p, Product) and isinstance(q, Product)):
        p, q = products(p, q)
    matched = align(sites_of(p), sites_of(q))
    pair = Pair(matched, request.device_for(matched), progress=request.clock)
    return pair, (caveats_of(p), caveats_of(q))
