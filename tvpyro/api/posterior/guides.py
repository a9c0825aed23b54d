"""A guide as a law to draw from and score, by the cheapest way that holds it whole."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from torch import Tensor

from ...adapters.programs import snapshot
from ...adapters.programs.first_call import unadvanced
from ...adapters.programs.freezing import frozen_program
from ...adapters.programs.frozen import FrozenProgram
from ...adapters.programs.review import IdleParamsError
from ...core.errors import NotProductError
from ...core.family import family_of
from ...core.joint import POINT, Score, Values
from ...products.joints import Independent
from ...products.product import Product, sites_of


class ProductGuide(Independent):
    """The program need never run again. A Gaussian in disguise can be scored in no other way."""

    masks: Mapping[str, Tensor] = {}
    is_vectorised = True

    def __init__(self, product: Product) -> None:
        sites = sites_of(product)
        super().__init__(sites, next(iter(sites.values())).first.device)

    def scored_draws(self, count: int, seed: int) -> tuple[Values, Mapping[str, Score]]:
        values = self.draw(count, seed)
        return values, self.score(values)


Guide = ProductGuide | FrozenProgram


def read_guide(
    guide: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any] | None, params: Any
) -> tuple[Guide, Product | None]:
    """Also its snapshot, if it is a product. `params` may be the model's alone."""
    with suppress(IdleParamsError):
        return _read(guide, args, kwargs, params)
    return _read(guide, args, kwargs, None)


def _read(
    guide: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any] | None, params: Any
) -> tuple[Guide, Product | None]:
    product = None
    with suppress(NotProductError), unadvanced(guide, args, kwargs):
        product = snapshot(guide, args, kwargs, params=params)
    if product is None:
        return frozen_program(guide, args, kwargs, params=params), None
    sites = sites_of(product).values()
    if all(x.size and x.mask is None and family_of(x).measure != POINT for x in sites):
        return ProductGuide(product), product
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the snapshot has given each already
        return frozen_program(guide, args, kwargs, params=params), product
