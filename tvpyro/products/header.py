"""The header of a saved product: how it is written, and what each of its fields must hold."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields
from itertools import pairwise
from numbers import Integral
from typing import Any

from torch import Tensor

from ..core.caveats import Caveats
from ..core.errors import blaming, site_label
from ..core.family import FAMILIES
from ..core.site import Site
from ..families.law import AnyLaw
from ..laws import encoding
from ..laws.bijection import Bijection
from ..laws.law import Law

FORMAT, VERSION = "tvpyro.Product", 2

SITE_KEYS = "name kind family shape event_dims params masked values transform link"
PLANS = {"law", "bijections"}  # the optional keys, from version 2

Take = Callable[[tuple[int, ...]], Tensor]  # the next tensor of this shape in the file


class NewerVersion(Exception):
    pass


def encode(sites: Mapping[str, Site], caveats: Caveats, numbers: list[Tensor]) -> bytes:
    """Also appends to `numbers` all that the header describes, in its order."""
    entries = []
    for name, site in sites.items():
        numbers += site.params.values()
        entries.append(_entry(name, site))
        if site.law is not None:
            with blaming(site_label(name)):
                entries[-1]["law"] = encoding.encode(site.law.plan, numbers.append)
        if any(step.plan for step in site.bijections):
            entries[-1]["bijections"] = [_step(step, numbers) for step in site.bijections]
    given = caveats.given and [(_plain(name), digest) for name, digest in caveats.given]
    record = {key: bool(flag) for key, flag in asdict(caveats).items()} | {"given": given}
    header = {"format": FORMAT, "version": VERSION, "caveats": record, "sites": entries}
    return json.dumps(header).encode("ascii")


def _entry(name: str, site: Site) -> dict[str, Any]:
    return {
        "name": _plain(name),
        "kind": site.kind,
        "family": site.family,
        "shape": site.shape,
        "event_dims": min(site.event_dims, len(site.shape)),
        "params": [[key, x.shape[len(site.shape) :]] for key, x in site.params.items()],
        "masked": site.mask is not None,
        "values": site.values,
        "transform": site.transform,
        "link": site.link,
    }


def _step(step: Bijection, numbers: list[Tensor]) -> Any:
    """None for a step that cannot be saved. Its fingerprint still matches it with an equal one."""
    own: list[Tensor] = []
    try:
        data = encoding.encode(step.plan, own.append)
    except TypeError:
        return None
    numbers += own
    return data


def _plain(name: Any) -> Any:
    """Pyro takes any hashable as a site's name."""
    if isinstance(name, tuple):
        return [_plain(part) for part in name]
    if name is None or isinstance(name, str | bool | float):
        return name
    if isinstance(name, Integral):
        return int(name)
    raise TypeError(
        f"The site name {name!r} cannot be saved. Use strings, numbers or tuples of them."
    )


def _hashable(name: Any) -> Any:
    require(not isinstance(name, dict), "name")
    return tuple(map(_hashable, name)) if isinstance(name, list) else name


def require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"bad {what}")


def _is_list(x: Any, of: type) -> bool:
    return type(x) is list and all(type(item) is of for item in x)


def _axes(x: Any) -> tuple[int, ...]:
    require(_is_list(x, int) and min(x, default=0) >= 0, "shape")
    return tuple(x)


def parse(text: bytes) -> dict[str, Any]:
    header = json.loads(text)
    version = header["version"]
    require(header["format"] == FORMAT and type(version) is int and version >= 1, "format")
    if version > VERSION:
        raise NewerVersion(version)
    keys = {"format", "version", "sites", "selected" if version == 1 else "caveats"}
    require(header.keys() == keys, "header")
    return header


def read_caveats(header: dict[str, Any]) -> Caveats:
    if header["version"] == 1:
        flags, given = {"selected": header["selected"]}, None
    else:
        flags = dict(header["caveats"])
        require(flags.keys() == {field.name for field in fields(Caveats)}, "caveats")
        given = flags.pop("given")
    require(_is_list(list(flags.values()), bool), "caveats")
    if given is not None:
        require(_is_list(given, list) and all(type(digest) is str for _, digest in given), "given")
        given = tuple((_hashable(name), digest) for name, digest in given)
    return Caveats(**flags, given=given)


def read_sites(header: dict[str, Any], numbers: Take, masks: Take) -> dict[str, Site]:
    entries = header["sites"]
    require(entries and _is_list(entries, dict), "sites")
    require(header["version"] > 1 or not any(PLANS & x.keys() for x in entries), "site")
    sites = {_hashable(entry["name"]): _site(entry, numbers, masks) for entry in entries}
    require(len(sites) == len(entries), "names: one is repeated")
    forms = {(x.link, x.params["root"].shape[-1], len(x.params)) for x in sites.values() if x.link}
    require(len(forms) == len({link for link, *_ in forms}), "link: its sites do not fit together")
    return sites


def _site(entry: dict[str, Any], numbers: Take, masks: Take) -> Site:
    require(entry.keys() - PLANS == set(SITE_KEYS.split()), "site")
    kind, shape, values, link = entry["kind"], _axes(entry["shape"]), entry["values"], entry["link"]
    names = [key for key, _ in entry["params"]]
    family = FAMILIES[kind]
    require(re.fullmatch(family.form, " ".join(names)), "params")
    axes = {key: _axes(x) for key, x in entry["params"]}
    require(family.fits(axes), "params: their axes")
    require(type(entry["family"]) is str, "family")
    require(type(entry["masked"]) is bool, "masked")
    require(_is_list(entry["transform"], str), "transform")
    event_dims = entry["event_dims"]
    require(type(event_dims) is int and 0 <= event_dims <= len(shape), "event_dims")
    require(type(link) is str and link if family.is_linked else link is None, "link")
    if values is not None:
        require(_is_list(values, float), "values")
        rising = all(a < b for a, b in pairwise([-math.inf, *values, math.inf]))
        require(rising and not family.is_vector and (len(values),) == axes[names[0]], "values")
    params, law = {key: numbers(shape + axes[key]) for key in names}, None
    require(("law" in entry) == isinstance(family, AnyLaw), "law")
    if "law" in entry:
        law = Law(encoding.decode(entry["law"], numbers), entry["family"])
        require((params["row"] < math.prod(law.batch_shape)).all(), "law")
        require(not entry["transform"], "law")
    steps = entry.get("bijections", [])
    require(type(steps) is list and all(x is None or type(x) is dict for x in steps), "bijections")
    bijections = tuple(Bijection(encoding.decode(x, numbers)) for x in steps)
    require(len(bijections) in (0, len(entry["transform"])), "bijections")
    return Site(
        kind=kind,
        family=entry["family"],
        shape=shape,
        params=params,
        event_dims=event_dims,
        mask=masks(shape) if entry["masked"] else None,
        values=None if values is None else tuple(values),
        transform=tuple(entry["transform"]),
        link=link,
        bijections=bijections,
        law=law,
    )
