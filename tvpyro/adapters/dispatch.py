"""`as_product`, and the few helpers that every adapter uses."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, Protocol, cast

import torch
from torch import Tensor

from ..core.site import Site, copy64
from ..core.threads import fork_safe
from ..products.product import Product, product_of, sites_of
from ..products.validation import validate


@functools.singledispatch
def adapt(x: Any) -> Any:
    """One step from `x` toward a `Site` or a `Product`."""
    raise TypeError(
        f"cannot read a {type(x).__name__}. Pass a torch, Pyro or scipy distribution, a "
        "table of probabilities, a Pyro program, or a list or dict of these; open a saved product "
        "with Product.load(path); or add the type with @tvpyro.as_product.register."
    )


def read(x: Any) -> Site | Product:
    """Adapt `x` fully, but leave validation until its sites have their names."""
    while not isinstance(x, Site | Product):
        adapted = adapt(x)
        if adapted is x:
            raise TypeError(f"the adapter for {type(x).__name__} returned its own argument.")
        x = adapted
    return x


def read_site(x: Any) -> Site:
    result = read(x)
    if isinstance(result, Site):
        return result
    if len(result.sites) != 1:
        raise TypeError(f"the adapter for {type(x).__name__} must give exactly one site.")
    return sites_of(result)[result.sites[0]]


class Adapter(Protocol):
    register: Callable[..., Any]

    def __call__(self, x: Any) -> Product: ...


@fork_safe
def _as_product(x: Any) -> Product:
    """Copy a distribution, a table, a Pyro program, or a list or dict of these, as a `Product`.

    `@as_product.register` adds a type: its function returns anything that `as_product` reads.

    Returns:
        An immutable copy, detached from autograd.

    Raises:
        TypeError: No adapter reads this type.
        ValueError: A parameter is out of range, or the law has no draws or no density.
        NotProductError: It is a program whose sites depend on each other.

    >>> class Die:
    ...     sides = 4
    >>> @tv.as_product.register
    ... def _(die: Die):
    ...     return [[1 / die.sides] * die.sides]
    >>> tv.as_product({"roll": Die()})
    Product('roll': table[1])
    """
    if isinstance(x, Product):
        return x
    try:
        result = read(x)
    except RecursionError as error:
        if not isinstance(x, list | tuple | Mapping):
            raise
        raise ValueError(
            f"the {type(x).__name__} is nested too deeply to read, or contains itself. Pass one "
            "flat list or dict of distributions."
        ) from error
    product = product_of({"": result}) if isinstance(result, Site) else result
    validate(sites_of(product))
    return product


_as_product.__name__ = _as_product.__qualname__ = "as_product"
as_product = cast(Adapter, _as_product)
as_product.register = adapt.register


def scalar_site(kind: str, family: str, **params: Tensor | float) -> Site:
    """A site with one number of each parameter for each row."""
    copies = {name: copy64(x) for name, x in params.items() if isinstance(x, Tensor)}
    like = next(iter(copies.values()))
    full = [copies[name] if name in copies else like.new_tensor(x) for name, x in params.items()]
    if any(x.shape != like.shape for x in full):
        full = torch.broadcast_tensors(*full)
    return Site(kind, family, tuple(full[0].shape), dict(zip(params, full, strict=True)))
