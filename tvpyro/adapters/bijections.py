"""Fingerprints of bijections. One bijection on both sides leaves the distance unchanged."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from numbers import Real
from types import MethodType
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, transforms
from torch.distributions.constraints import Constraint

from .dispatch import copy64

# Caches and bookkeeping, which do not change what a transform computes.
INCIDENTAL = {"_inv", "_cached_x_y", "_event_dim", "_validate_args", "_pyro_context", "_pyro_name"}
INCIDENTAL |= vars(torch.nn.Module()).keys() - {"_parameters", "_buffers", "_modules"}


def fingerprints(chain: Sequence[transforms.Transform], shape: Sequence[int]) -> tuple[str, ...]:
    """One string for each step that does something, equal only for equal steps."""
    names = []
    for step in flattened(chain):
        names.append(_fingerprint(step, shape))
        shape = step.forward_shape(torch.Size(shape))
    return tuple(names)


def affine_fingerprint(loc: Any, scale: Any) -> tuple[str, ...]:
    return fingerprints([transforms.AffineTransform(loc, scale)], ())


def flattened(chain: Sequence[transforms.Transform]) -> Iterator[transforms.Transform]:
    for step in chain:
        if type(step) is transforms.ComposeTransform:
            yield from flattened(step.parts)
        elif type(step) is transforms.IndependentTransform:
            yield from flattened([step.base_transform])
        elif not (
            type(step) is transforms.AffineTransform
            and (as_numbers(step.loc) == 0).all()
            and (as_numbers(step.scale) == 1).all()
        ):
            yield step


def _fingerprint(step: transforms.Transform, shape: Sequence[int]) -> str:
    if type(step) is transforms._InverseTransform:
        inner = fingerprints([step.inv], step.forward_shape(torch.Size(shape)))
        return f"inverse({', '.join(inner)})"
    name, content = type(step).__name__, list(_attributes(step))
    if not type(step).__module__.startswith(("torch.", "pyro.")):
        content += _content(_probe(step, shape))  # it may read state that is not its own
    if not content:
        return name
    return f"{name}#{hashlib.sha256(b'|'.join(content)).hexdigest()[:32]}"


def _probe(step: transforms.Transform, shape: Sequence[int]) -> Tensor:
    like = next((x for x in vars(step).values() if isinstance(x, Tensor)), torch.empty(0))
    points = torch.linspace(0.1, 0.9, torch.Size(shape).numel(), device=like.device)
    dtype = like.dtype if like.is_floating_point() else points.dtype
    with torch.no_grad():
        return step._call(points.reshape(tuple(shape)).to(dtype))


def as_numbers(x: Any) -> Tensor:
    """`x` in float64, without the axes along which broadcasting would restore it."""
    x = copy64(x if isinstance(x, Tensor) else torch.tensor(x, dtype=torch.float64)).cpu()
    for axis in range(x.dim()):
        if x.shape[axis] > 1 and (x == x.narrow(axis, 0, 1)).all():
            x = x.narrow(axis, 0, 1)
    while x.dim() and x.shape[0] == 1:
        x = x[0]
    return x + 0.0  # turns -0.0 into 0.0


def as_bytes(x: Any) -> bytes:
    numbers = as_numbers(x)
    return str(list(numbers.shape)).encode() + numbers.numpy().astype("<f8").tobytes()


def _attributes(x: Any) -> Iterator[bytes]:
    for key, value in sorted(vars(x).items()):
        if key not in INCIDENTAL and not key.startswith("_cache"):
            yield key.encode()
            own_method = isinstance(value, MethodType) and value.__self__ is x
            yield from _content(value.__qualname__ if own_method else value)


def _content(x: Any) -> Iterator[bytes]:
    if isinstance(x, Tensor | Real):
        yield as_bytes(x)
    elif x is None or isinstance(x, str):
        yield repr(x).encode()
    elif isinstance(x, slice):
        yield from _content((x.start, x.stop, x.step))
    elif isinstance(x, list | tuple | dict):
        yield f"[{len(x)}]".encode()
        for item in x.items() if isinstance(x, dict) else x:
            yield from _content(item)
    elif type(x) is transforms._InverseTransform:
        yield from _content(("inverse", x.inv))
    elif isinstance(x, transforms.Transform | torch.nn.Module | Distribution | Constraint):
        yield type(x).__name__.encode()
        yield from _attributes(x)
    else:
        raise TypeError(
            f"its transform holds a {type(x).__name__}, so two of them cannot be shown to be "
            "equal. If both sides share the transform, compare their base_dist."
        )
