"""A quick way to tell that two runs gave a site the same distribution."""

from __future__ import annotations

import ctypes
import functools
import weakref
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint
from torch.nn import Module, Parameter

from ...laws.plans import is_library

PLAIN = {type(None), bool, int, float, str, torch.Size}
INERT = {*PLAIN, Tensor, Parameter, weakref.ref}
DEPTH = 8  # a transform and its inverse may hold each other
MOST_BYTES = 2**22  # of one tensor, to hold a further copy of


def image_of(x: Any) -> Any:
    """All that `x` holds, bit for bit. None if any part is not plain torch or Pyro."""
    try:
        return _image(x, DEPTH)
    except TypeError:
        return None


def _image(x: Any, depth: int) -> Any:
    cls: Any = type(x)
    if cls in PLAIN:
        return x
    if cls is Tensor or cls is Parameter:
        return _bits(x)
    if cls is tuple or cls is list:
        return [_image(part, depth) for part in x]
    if depth and _is_standard(cls):
        parts = vars(x).items()
        return cls, {k: _image(v, depth - 1) for k, v in parts if type(v) is not weakref.ref}
    raise TypeError


def _bits(x: Tensor) -> Any:
    if not x.is_cpu or x.layout != torch.strided:
        raise TypeError
    shape, strides, size = x.shape, x.stride(), x.nbytes
    if not x.is_contiguous():
        size = x.itemsize * (1 + sum((n - 1) * k for n, k in zip(shape, strides, strict=True)))
    if size > MOST_BYTES:
        raise TypeError
    return x.dtype, shape, strides, ctypes.string_at(x.data_ptr(), size)


def runs_only_library_code(d: Any, depth: int = DEPTH) -> bool:
    """Whether a distribution, and each one and each transform in it, is of torch or Pyro."""
    cls: Any = type(d)
    if not (depth and _is_standard(cls)):
        return False
    for value in vars(d).values():
        if type(value) not in INERT:
            for x in value if type(value) in (list, tuple) else (value,):
                if type(x) not in INERT and not runs_only_library_code(x, depth - 1):
                    return False
    return True


@functools.lru_cache(1024)
def _is_standard(cls: Any) -> bool:
    is_law = issubclass(cls, Distribution | Transform | Constraint) and not issubclass(cls, Module)
    return is_law and is_library(cls)
