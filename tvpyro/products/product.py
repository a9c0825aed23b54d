"""The one type in the middle: a frozen product of named sites."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..core.caveats import Caveats
from ..core.errors import listing
from ..core.family import family_of
from ..core.site import Site, stack
from ..core.threads import fork_safe
from . import storage


class Product:
    """An immutable, detached copy of named independent factors.

    Make one with `as_product`, `snapshot`, `exact_posterior` or `Product.load`.

    >>> product = tv.as_product({"coin": dist.Bernoulli(0.25), "dice": [[0.5, 0.25, 0.25]] * 2})
    >>> product.sites
    ('coin', 'dice')
    >>> product.marginals("coin")
    tensor([0.7500, 0.2500], dtype=torch.float64)
    """

    __slots__ = ("_sites", "_caveats")
    _sites: dict[str, Site]
    _caveats: Caveats

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError("Make a Product with tvpyro.as_product(x) or tvpyro.snapshot(guide).")

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        slots = state[1]
        self._sites = slots["_sites"]
        self._caveats = slots.get("_caveats") or Caveats(slots["_selected"], given=None)

    def __deepcopy__(self, memo: dict[int, Any]) -> Product:
        return product_of(self._sites, self._caveats)  # nothing ever writes to a site

    @property
    def sites(self) -> tuple[str, ...]:
        """The site names. A lone distribution or table has the name `""`."""
        return tuple(self._sites)

    def select(self, names: str | Iterable[str]) -> Product:
        """The law of the named sites alone. An unknown name raises `ValueError`.

        >>> tv.as_product({"a": dist.Bernoulli(0.5), "b": dist.Poisson(2.0)}).select(["b"])
        Product('b': Poisson[])
        """
        sites = {name: self._sites[name] for name in known_names(names, self._sites)}
        selected = self._caveats.selected or len(sites) < len(self._sites)
        return product_of(sites, replace(self._caveats, selected=selected))

    @fork_safe
    def marginals(self, name: str) -> Tensor | dict[str, Tensor]:
        """The law of each coordinate of a site, as a copy.

        A site with finitely many values gives probabilities, with the values along the last axis
        in rising order. Any other gives the parameters of each coordinate's own law by name,
        before any bijection: a Beta's for a Dirichlet, and `loc` and `scale` for a correlated
        Normal. For an autoguide they are in unconstrained space. Masked entries are nan. An
        unknown name raises `ValueError`.

        >>> tv.as_product({"n": dist.Binomial(2, 0.5)}).marginals("n")
        tensor([0.2500, 0.5000, 0.2500], dtype=torch.float64)
        """
        known_names([name], self._sites)
        site = self._sites[name]
        if (table := family_of(site).probabilities(stack([site]))) is not None:
            return site.in_place(table)
        site = family_of(site).marginal(site)
        params = family_of(site).parameters(site)
        return {key: site.in_place(site.rows(x)) for key, x in params.items()}

    @fork_safe
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one `.npz` file at exactly `path`, atomically and exact to the bit.

        An existing file keeps its mode. If it is read-only or no regular file, `OSError` is raised.

        >>> tv.as_product(dist.Normal(0.0, 1.0)).save("fit.npz")
        >>> tv.tv_distance(tv.Product.load("fit.npz"), dist.Normal(0.0, 1.0)).high
        0.0
        """
        storage.save(path, self._sites, self._caveats)

    @classmethod
    @fork_safe
    def load(cls, path: str | os.PathLike[str]) -> Product:
        """Read what `save` wrote, onto the CPU. Nothing is unpickled.

        A damaged, foreign or newer file raises `ValueError`.
        """
        return product_of(*storage.load(path))

    def __repr__(self) -> str:
        shown = list(self._sites.items())[:6]
        parts = [f"{name!r}: {site.family}{list(site.value_shape)}" for name, site in shown]
        if len(self._sites) > len(shown):
            parts.append(f"and {len(self._sites) - len(shown):,} more")
        return f"Product({', '.join(parts)})"


def product_of(sites: Mapping[str, Site], caveats: Caveats | None = None) -> Product:
    """With the next two, the package's own way into a product. Users have none."""
    product = object.__new__(Product)
    product._sites, product._caveats = dict(sites), caveats or Caveats()
    return product


def sites_of(product: Product) -> Mapping[str, Site]:
    return product._sites


def caveats_of(product: Product) -> Caveats:
    return product._caveats


def known_names(names: str | Iterable[str], available: Collection[str]) -> list[str]:
    """One name or several, as a list without repeats, all of them among `available`."""
    if isinstance(names, int | tuple) and any(names == name for name in available):
        return [names]  # type: ignore[list-item]  # Pyro takes any hashable as a name
    if not isinstance(names, Iterable):
        raise TypeError(f"Expected site names, not {names!r}. Choose from {listing(available)}.")
    wanted = [names] if isinstance(names, str) else list(dict.fromkeys(names))
    if not wanted:
        raise ValueError(f"No site is named. Choose from {listing(available)}.")
    if unknown := [name for name in wanted if name not in available]:
        raise ValueError(f"There is no site {listing(unknown)}. Choose from {listing(available)}.")
    return wanted
