"""Reading a site's `transform`: one fingerprint for each bijection applied to its draws.

A fingerprint is `Name`, then `#digest` if the name does not determine the function, then `@order`
if the step only moves entries. Where version 1 of the file format spelled the same step otherwise,
its spelling follows after ` | `, so that those files still compare.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from ..core.site import Site

OR, ORDER = " | ", "@"
BLIND = "blind"  # stands before an old spelling that says nothing of the user's code in the step


def same(p: Sequence[str], q: Sequence[str]) -> bool:
    def same_step(a: list[str], b: list[str]) -> bool:
        # Two old spellings can agree for different functions, so they never vouch for each other.
        return a[0] in b or b[0] in a

    return len(p) == len(q) and all(
        same_step(a.split(OR), b.split(OR)) for a, b in zip(p, q, strict=True)
    )


def are_matched_blindly(p: Sequence[str], q: Sequence[str]) -> bool:
    """For two chains that are the `same`."""
    pairs = ((a.split(OR), b.split(OR)) for a, b in zip(p, q, strict=True))
    return any(a[0] != b[0] and BLIND in a + b for a, b in pairs)


def uncancelled(chain: Sequence[str]) -> list[int]:
    """The positions of the steps, less those that do nothing and each exp that a log undoes."""
    kept: list[int] = []
    for k, step in enumerate(chain):
        if step == "inverse(ExpTransform)" and kept and chain[kept[-1]] == "ExpTransform":
            kept.pop()
        elif step != "inverse()":
            kept.append(k)
    return kept


def named(chain: Sequence[str]) -> str:
    return " then ".join(re.sub(r"#\w+|@[\d,]*", "", step.split(OR)[0]) for step in chain)


def in_value_order(p: Site, q: Site) -> tuple[Site, Site]:
    """Two sites of scalar rows under the same steps, with each row where the steps move it."""
    for pair in zip(p.transform, q.transform, strict=True):
        if found := re.search(rf"{ORDER}([\d,]+)", OR.join(pair)):
            order = [int(k) for k in found[1].split(",")]
            p, q = _moved(p, order), _moved(q, order)
    return p, q


def _moved(site: Site, order: list[int]) -> Site:
    params = {
        name: x.reshape(site.size // len(order), len(order), -1)[:, order].reshape(x.shape)
        for name, x in site.params.items()
        if site.size
    }
    mask = site.mask
    if mask is not None:
        mask = mask.reshape(-1, len(order))[:, order].reshape(site.shape)
    return replace(site, params=params or site.params, mask=mask)
