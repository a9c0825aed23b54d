"""The `.npz` format of a saved product, which docs/file-format.md specifies."""

from __future__ import annotations

import json
import math
import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from ._errors import check_cells
from ._site import Site
from ._validation import validate

FORMAT, VERSION = "tvpyro.Product", 1


def save(path: str | os.PathLike[str], sites: Mapping[str, Site], selected: bool) -> None:
    entries, numbers, masks = [], [np.empty(0)], [np.empty(0, bool)]
    for name, site in sites.items():
        entries.append(
            {
                "name": name,
                "kind": site.kind,
                "family": site.family,
                "shape": site.shape,
                "event_dims": site.event_dims,
                "params": [[key, x.shape[len(site.shape) :]] for key, x in site.params.items()],
                "masked": site.mask is not None,
                "values": site.values,
                "transform": site.transform,
                "link": site.link,
            }
        )
        numbers += [param.cpu().numpy().ravel() for param in site.params.values()]
        if site.mask is not None:
            masks.append(site.mask.cpu().numpy().ravel())
    header = {"format": FORMAT, "version": VERSION, "selected": selected, "sites": entries}
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".tvpyro-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            np.savez(
                file,
                header=np.frombuffer(json.dumps(header).encode("ascii"), np.uint8),
                numbers=np.concatenate(numbers),
                masks=np.concatenate(masks),
            )
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> tuple[dict[str, Site], bool]:
    with open(path, "rb") as file:
        try:
            return _read(file)
        except _Newer as newer:
            raise ValueError(
                f"{os.fspath(path)!r} has format version {newer}, but this tvpyro reads versions "
                f"up to {VERSION}. Upgrade tvpyro."
            ) from None
        except Exception as error:  # zipfile, numpy and json each fail in ways of their own
            raise ValueError(
                f"{os.fspath(path)!r} is truncated, damaged, or was not written by Product.save. "
                "Read a saved param store with snapshot(guide, params=path) instead."
            ) from error


class _Newer(Exception):
    pass


class _Reader:
    """Hands out consecutive pieces of a flat array."""

    def __init__(self, array: np.ndarray, dtype: type) -> None:
        self.rest = torch.from_numpy(array.astype(dtype, casting="equiv", copy=False))

    def take(self, shape: tuple[int, ...]) -> torch.Tensor:
        count = math.prod(shape)
        piece, self.rest = self.rest[:count], self.rest[count:]
        return piece.reshape(shape)


def _read(file: IO[bytes]) -> tuple[dict[str, Site], bool]:
    with np.load(file, allow_pickle=False) as archive:
        check_cells(sum(member.file_size for member in archive.zip.infolist()) / 64)
        header = json.loads(archive["header"].tobytes())
        if header["format"] != FORMAT or header["version"] < 1:
            raise ValueError("foreign header")
        if header["version"] > VERSION:
            raise _Newer(header["version"])
        numbers, masks = _Reader(archive["numbers"], np.float64), _Reader(archive["masks"], bool)
    sites = {entry["name"]: _site(entry, numbers, masks) for entry in header["sites"]}
    if len(numbers.rest) or len(masks.rest):
        raise ValueError("the header leaves data unexplained")
    validate(sites)
    return sites, header["selected"]


def _site(entry: dict[str, Any], numbers: _Reader, masks: _Reader) -> Site:
    shape = tuple(entry["shape"])
    return Site(
        kind=entry["kind"],
        family=entry["family"],
        shape=shape,
        params={key: numbers.take(shape + tuple(axes)) for key, axes in entry["params"]},
        event_dims=entry["event_dims"],
        mask=masks.take(shape) if entry["masked"] else None,
        values=None if entry["values"] is None else tuple(entry["values"]),
        transform=tuple(entry["transform"]),
        link=entry["link"],
    )
