"""The `.npz` file of a saved product, which docs/file-format.md specifies."""

from __future__ import annotations

import errno
import hashlib
import math
import os
import secrets
import stat
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import numpy as np
import torch

from ..core.caveats import Caveats
from ..core.errors import check_cells
from ..core.site import Site
from . import header
from .header import require
from .validation import validate

CONTENT = {"header": "u1", "numbers": "<f8", "masks": "?"}
Arrays = dict[str, np.ndarray]


def save(path: str | os.PathLike[str], sites: Mapping[str, Site], caveats: Caveats) -> None:
    numbers: list[torch.Tensor] = []
    masks = [site.mask for site in sites.values() if site.mask is not None]
    arrays = {"header": np.frombuffer(header.encode(sites, caveats, numbers), np.uint8)}
    for name, tensors in (("numbers", numbers), ("masks", masks)):
        pieces = [x.cpu().numpy().ravel() for x in tensors]
        arrays[name] = np.concatenate([np.empty(0, bool), *pieces], dtype=CONTENT[name])
    _contents(arrays)  # what would not load must not replace a file that does
    try:
        if os.fsdecode(path).endswith(("/", os.sep)):
            raise OSError(errno.EISDIR, "Not a regular file")
        with _replacing(Path(os.path.realpath(os.fsdecode(path)))) as file:
            np.savez(file, **arrays, digest=_digest(arrays))  # type: ignore[arg-type]
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None


@contextmanager
def _replacing(target: Path) -> Iterator[IO[bytes]]:
    """A draft that takes the place, mode and owner of `target` once it is whole."""
    old = target.stat() if target.exists() else None
    if old and not stat.S_ISREG(old.st_mode):
        raise OSError(errno.EISDIR if target.is_dir() else errno.EINVAL, "Not a regular file")
    # A rename asks only whether the folder may be written.
    if old and not (old.st_mode & 0o222 and os.access(target, os.W_OK)):
        raise OSError(errno.EACCES, "The file is read-only")
    draft = target.with_name(f".tvpyro-{secrets.token_hex(8)}.tmp")
    try:
        draft.touch(0o600 if old else 0o666, exist_ok=False)
        with open(draft, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old:
            with suppress(OSError, AttributeError):  # only root may give files away; not on Windows
                os.chown(draft, -1, old.st_gid)
                os.chown(draft, old.st_uid, -1)
            draft.chmod(stat.S_IMODE(old.st_mode))
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _digest(arrays: Arrays) -> np.ndarray:
    parts = b"".join(hashlib.sha256(arrays[name].data).digest() for name in CONTENT)
    return np.frombuffer(hashlib.sha256(parts).digest(), np.uint8)


def load(path: str | os.PathLike[str]) -> tuple[dict[str, Site], Caveats]:
    with open(path, "rb") as file:
        try:
            sites, caveats = _contents(_arrays(file))
            validate(sites)
        except header.NewerVersion as newer:
            raise ValueError(
                f"{os.fspath(path)!r} has format version {newer}, but this tvpyro reads versions "
                f"up to {header.VERSION}. Upgrade tvpyro."
            ) from None
        except MemoryError:
            raise
        except Exception as error:  # zipfile, numpy and json each fail in ways of their own
            raise ValueError(
                f"{os.fspath(path)!r} is truncated, damaged, or was not written by Product.save. "
                "Read a saved param store with snapshot(guide, params=path) instead."
            ) from error
    return sites, caveats


def _arrays(file: IO[bytes]) -> Arrays:
    with zipfile.ZipFile(file) as archive:
        # A zip may have anything before and after it, even another zip.
        file.seek(-22, os.SEEK_END)
        require(file.read(4) == b"PK\x05\x06", "end")
        require(min(member.header_offset for member in archive.infolist()) == 0, "start")
        check_cells(sum(member.file_size for member in archive.infolist()) / 64)
        # numpy stops where an array's own header says, which may be short of the zip's checksum.
        require(archive.testzip() is None, "checksum")
        version = header.parse(_array(archive, "header", "u1").tobytes())["version"]
        dtypes = CONTENT if version == 1 else CONTENT | {"digest": "u1"}
        require(sorted(archive.namelist()) == sorted(f"{x}.npy" for x in dtypes), "members")
        arrays = {name: _array(archive, name, dtype) for name, dtype in dtypes.items()}
    require(version == 1 or np.array_equal(arrays["digest"], _digest(arrays)), "digest")
    return arrays


def _array(archive: zipfile.ZipFile, name: str, dtype: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        require(array.ndim == 1 and not member.read(1), name)
    return array.astype(dtype, casting="equiv", copy=False)


class _Reader:
    """Hands out consecutive pieces of a flat array, each as a tensor with its own storage."""

    def __init__(self, array: np.ndarray) -> None:
        self.rest = array.astype(array.dtype.newbyteorder("="), copy=False)

    def take(self, shape: tuple[int, ...]) -> torch.Tensor:
        count = math.prod(shape)
        piece, self.rest = self.rest[:count], self.rest[count:]
        return torch.from_numpy(piece).reshape(shape)


def _contents(arrays: Arrays) -> tuple[dict[str, Site], Caveats]:
    fields = header.parse(arrays["header"].tobytes())
    require(arrays["masks"].view(np.uint8).max(initial=0) <= 1, "masks")
    numbers, masks = _Reader(arrays["numbers"]), _Reader(arrays["masks"])
    sites = header.read_sites(fields, numbers.take, masks.take)
    require(not len(numbers.rest) and not len(masks.rest), "header: it leaves data unexplained")
    return sites, header.read_caveats(fields)
