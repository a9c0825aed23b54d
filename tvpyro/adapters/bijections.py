"""Fingerprints of bijections. One bijection on both sides leaves the distance unchanged.

A transform of torch's or Pyro's is known by its class and attributes. One that holds the user's
code can read anything, so it is known by what it computes. `products/steps.py` gives the spelling.
"""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from numbers import Real
from types import FunctionType, MethodType
from typing import Any

import numpy as np
import torch
from pyro.distributions.transforms import Permute
from pyro.distributions.transforms.householder import ConditionedHouseholder
from torch import Tensor
from torch.distributions import Distribution, transforms
from torch.distributions.constraints import Constraint
from torch.distributions.utils import lazy_property

from ..core import internals
from ..core.internals import is_incidental, is_inverse
from ..core.joint import seeded
from ..core.site import Site
from ..laws.bijection import KEPT, PLAIN, Bijection
from ..laws.computation import SCALES, Computation, as_bytes
from ..laws.plans import in_float64, is_library, runs_own_code
from ..products.joints import draws_of
from ..products.steps import BLIND, OR, ORDER
from .copying import plan_of
from .declarations import check_on_draws
from .injectivity import flattened

HOLDERS = transforms.Transform, torch.nn.Module, Distribution, Constraint
PYTHON = "builtins", "abc", "typing"
DRAWS = 256  # these miss what a step does to 3% of the mass once in 2,400 times


class Unreadable(TypeError):
    """A transform holds something that has no fingerprint."""


def fingerprints(chain: Sequence[transforms.Transform], shape: Sequence[int]) -> tuple[str, ...]:
    """One string for each step that does something."""
    names, size, is_in_place = [], torch.Size(shape), True
    for step in flattened(chain):
        is_bare = is_library(type(step)) and all(map(is_incidental, vars(step)))
        if is_bare and not is_inverse(step):
            names.append(type(step).__name__)
        else:
            names.append(_spellings(step, size, is_in_place))
        size = torch.Size(step.forward_shape(size))
        is_in_place &= size == tuple(shape)
    return tuple(names)


def followed_by(site: Site, chain: Sequence[transforms.Transform]) -> Site:
    """The site with these steps after its own: their fingerprints, and copies of them."""
    assert site.law is None, "a law holds its steps in its plan"
    names, shape = fingerprints(chain, site.value_shape), torch.Size(site.value_shape)
    for name, step in zip(names, flattened(chain), strict=True):
        plan = None if name in PLAIN and is_library(type(step)) else plan_of(step)
        kept = site.bijections or (Bijection(),) * len(site.transform)
        inputs = _inputs(site, shape) if runs_own_code(plan) else None
        if inputs is not None:
            check_on_draws(plan, inputs, len(site.batch_shape))
        bijection = Bijection.of(plan, shape, site.first.device, inputs)
        site = replace(site, transform=(*site.transform, name), bijections=(*kept, bijection))
        shape = step.forward_shape(shape)
    return site


def _inputs(site: Site, shape: torch.Size) -> Tensor | None:
    """Draws of the site so far, on which to try a further step where the mass lies."""
    count = min(max(KEPT // max(shape.numel(), 1), 4), DRAWS)
    with suppress(Exception), seeded(0, site.first.device), in_float64():
        return draws_of(site, count)
    return None


def _spellings(step: transforms.Transform, shape: torch.Size, is_in_place: bool) -> str:
    with ExitStack() as undo:
        for part in _parts(step, set()):  # running a transform overwrites its caches
            undo.callback(vars(part).update, dict(vars(part)))
            undo.callback(vars(part).clear)
        old = []
        with suppress(Exception):  # then version 1 could not save this step
            old.append(_version_1(step, shape))
            if is_library(type(step.inv if is_inverse(step) else step)):
                old[:0] = [BLIND] * any(map(_runs_own_code, _parts(step, set())))
        name = _fingerprint(step, shape) + (_order(step, shape) if is_in_place else "")
    return OR.join(dict.fromkeys([name, *old]))


def _fingerprint(step: transforms.Transform, shape: torch.Size) -> str:
    if is_inverse(step):
        inner = fingerprints([step.inv], step.forward_shape(shape))
        return f"inverse({', '.join(name.split(OR)[0].split(ORDER)[0] for name in inner)})"
    parts = list(_parts(step, set()))
    # A step that would take a further leading axis for one of its own is known on one shape alone.
    spelled = [str(list(shape)).encode()]
    fixed = spelled if any(map(_counts_from_the_left, parts)) else []
    if not any(map(_runs_own_code, parts)):
        return _digest(step, [*_attributes(step, as_new=True), *fixed])
    points = _points(step, parts, shape)
    fixed = fixed if _acts_by_rows(step, points) else spelled
    try:
        first = Computation(step, points.clone())
    except RuntimeError as error:
        raise Unreadable("its transform fails on a single value, without a batch.") from error
    if not first.escaped and all(_repeats(first, step, points * k) for k in (0.5, *SCALES[-2:])):
        return _digest(step, first.steps + fixed)
    content = [*_attributes(step, as_new=True), *_outside_data(parts), *first.steps, *fixed]
    for scale in SCALES:
        with suppress(Exception), np.errstate(all="ignore"):  # it may be outside the domain
            content.append(as_bytes(step(points * scale).nan_to_num()))
    return _digest(step, content)


def _counts_from_the_left(part: Any) -> bool:
    return isinstance(part, transforms.CatTransform | transforms.StackTransform) and part.dim >= 0


def _acts_by_rows(step: transforms.Transform, points: Tensor) -> bool:
    rows = torch.stack([points * k for k in (1, 0.75, 0.5)])
    with suppress(Exception), np.errstate(all="ignore"):
        alone = torch.stack([step(x.clone()) for x in rows])
        return step(rows).allclose(alone, 1e-3, 1e-4, equal_nan=True)
    return False


def _repeats(first: Computation, step: transforms.Transform, x: Tensor) -> bool:
    """An extension that runs unseen shows as constants that change, and a caught error as steps."""
    try:
        with np.errstate(all="ignore"):
            other = Computation(step, x)
    except Exception:  # it is outside the domain
        return True
    return not other.escaped and other.steps == first.steps


def _version_1(step: transforms.Transform, shape: torch.Size) -> str:
    """Saved files hold these, so what this returns must never change."""
    if is_inverse(step):
        inner = fingerprints([step.inv], step.forward_shape(shape))
        return f"inverse({', '.join(name.split(OR)[-1] for name in inner)})"
    content = list(_attributes(step, as_new=False))
    if not is_library(type(step)):
        like = next((x for x in vars(step).values() if isinstance(x, Tensor)), torch.empty(0))
        points = torch.linspace(0.1, 0.9, shape.numel(), device=like.device).reshape(shape)
        with torch.no_grad():
            result = internals.uncached(step)(
                points.to(like) if like.is_floating_point() else points
            )
        content.append(as_bytes(result))
    return _digest(step, content)


def _digest(step: transforms.Transform, content: Iterable[bytes]) -> str:
    name, joined = type(step).__name__, b"|".join(content)
    return f"{name}#{hashlib.sha256(joined).hexdigest()[:32]}" if joined else name


def _order(step: transforms.Transform, shape: torch.Size) -> str:
    """Where a permutation takes its entries from, so that a report can blame the right one."""
    forward = step.inv if is_inverse(step) else step
    if type(forward) is not Permute:
        return ""
    event = shape[forward.dim :]
    if (count := len(forward.permutation)) != event[0]:
        raise TypeError(f"Permute is no bijection, for it lists {count} of {event[0]} entries.")
    order = step(torch.arange(event.numel(), device=forward.permutation.device).reshape(event))
    return ORDER + ",".join(map(str, order.flatten().tolist()))


def _points(step: transforms.Transform, parts: list[Any], shape: torch.Size) -> Tensor:
    """An input that `step` takes. Its tensors may be out of sight, so it is asked."""
    held = [x for part in parts for x in _members(part) if isinstance(x, Tensor)]
    device = held[0].device if held else torch.device("cpu")
    points = torch.linspace(0.1, 0.9, shape.numel(), dtype=torch.float64, device="cpu")
    points = points.reshape(shape)
    dtypes = [x.dtype for x in held if x.is_floating_point()][:1]
    for dtype in (*dtypes, torch.float32):
        with suppress(RuntimeError):
            step(points.to(device, dtype, copy=True))
            return points.to(device, dtype)
    return points.to(device)


def _members(x: Any) -> Iterator[Any]:
    """What an object holds, looking through lists and dicts."""
    if isinstance(x, HOLDERS):
        x = [value for key, value in vars(x).items() if not is_incidental(key)]
    for item in x.values() if isinstance(x, dict) else x:
        yield from _members(item) if isinstance(item, list | tuple | dict) else [item]


def _parts(x: Any, seen: set[int]) -> Iterator[Any]:
    """A transform, and the transforms, modules and distributions inside it."""
    if isinstance(x, HOLDERS) and id(x) not in seen:
        seen.add(id(x))
        yield x
        for member in [x.inv] if is_inverse(x) else _members(x):  # type: ignore[union-attr]
            yield from _parts(member, seen)


def _runs_own_code(part: Any) -> bool:
    is_script = isinstance(part, torch.jit.ScriptModule)
    # `PyroModule[Net]` and `parametrize` make classes in a library, out of the user's own.
    classes = [cls for cls in type(part).__mro__ if cls.__module__ not in PYTHON]
    return is_script or internals.has_hooks(part) or not all(map(is_library, classes))


def _outside_data(parts: list[Any]) -> Iterator[bytes]:
    """The numbers that the user's classes reach through constants, closures and globals."""
    classes = [cls for part in parts for cls in type(part).__mro__[:-1] if not is_library(cls)]
    queue = [x for cls in classes for key, x in vars(cls).items() if key != "__firstlineno__"]
    seen = set()
    for x in queue:
        if isinstance(x, np.ndarray) and x.dtype.kind in "biuf":
            yield as_bytes(x.astype(float))
        elif isinstance(x, Tensor | Real):
            yield as_bytes(x)
        elif id(x) not in seen:
            seen.add(id(x))
            if isinstance(x, FunctionType) and any(x.__module__ == c.__module__ for c in classes):
                with suppress(ValueError):  # a closure's variable is not yet assigned
                    scope = inspect.getclosurevars(x)
                    named = {**scope.nonlocals, **scope.globals}
                    queue += [x.__code__.co_consts, x.__defaults__, *map(named.get, sorted(named))]
            elif isinstance(x, (*HOLDERS, list, tuple, dict)):
                queue += _members(x)
            elif hasattr(x, "__dict__") and not (callable(x) or inspect.ismodule(x)):
                queue += vars(x).values()  # an object of settings


def _is_derived(x: Any, key: str) -> bool:
    """A distribution's lazy attributes do not count: `probs` may be what it was given."""
    is_lazy = any(isinstance(vars(cls).get(key), lazy_property) for cls in type(x).__mro__)
    return is_lazy and not isinstance(x, Distribution)


def _attributes(x: Any, as_new: bool) -> Iterator[bytes]:
    """`as_new` leaves out what the object has worked out and kept since it was made."""
    for key, value in sorted(vars(x).items()):
        if is_incidental(key) or as_new and _is_derived(x, key):
            continue
        yield key.encode()
        if isinstance(value, MethodType) and value.__self__ is x:
            value = value.__qualname__
        yield from _content(None if as_new and key == internals.COSINE_CACHE else value, as_new)
    if as_new and isinstance(x, torch.nn.Module):  # equal rows of a weight are no broadcasting
        yield from (str(list(w.shape)).encode() for w in x.parameters(recurse=False))
    elif as_new and isinstance(x, ConditionedHouseholder):  # nor are equal reflections
        yield str(list(getattr(x.u_unnormed, "shape", ())[-2:])).encode()


def _content(x: Any, as_new: bool) -> Iterator[bytes]:
    if isinstance(x, Tensor | Real):
        yield as_bytes(x)
    elif x is None or isinstance(x, str):
        yield repr(x).encode()
    elif isinstance(x, slice):
        yield from _content((x.start, x.stop, x.step), as_new)
    elif isinstance(x, list | tuple | dict):
        yield f"[{len(x)}]".encode()
        for item in x.items() if isinstance(x, dict) else x:
            yield from _content(item, as_new)
    elif is_inverse(x):
        yield from _content(("inverse", x.inv), as_new)
    elif isinstance(x, HOLDERS):
        yield type(x).__name__.encode()
        yield from _attributes(x, as_new)
    else:
        raise Unreadable(
            f"its transform holds a {type(x).__name__}, so two cannot be shown to be equal."
        )
