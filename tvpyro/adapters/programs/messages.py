"""Reading Pyro's sample messages."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import pyro.distributions as pd
import torch
from pyro.poutine.replay_messenger import ReplayMessenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch import distributions as td

from ...core import internals
from ...core.errors import check_cells, listing
from ...core.site import Site
from ...families.law import site_of
from ...laws.computation import as_bytes, tensors_in
from ...laws.measures import NoDensityError, elementwise
from ...laws.plans import Call, Plan, bypasses_sample, overrides
from ...laws.samplers import as_called
from ..copying import plan_of
from ..dispatch import adapt, read_site
from ..widening import checked_law
from .sandbox import MinibatchError, Sandbox


def is_variable(msg: Any) -> bool:
    """Plates, `pyro.factor` and `pyro.deterministic` all appear as sample sites."""
    is_factor = isinstance(msg["fn"], pd.Unit)
    return not (site_is_subsample(msg) or is_factor or internals.is_deterministic(msg))


def as_tensor(x: Any) -> Tensor:
    """`torch.as_tensor` would move a tensor to the default device."""
    return x if isinstance(x, Tensor) else torch.as_tensor(x, device="cpu")


def is_weight(msg: Any) -> bool:
    """A model's `pyro.factor`. A guide's must state `has_rsample`, and only changes the loss."""
    return isinstance(msg["fn"], pd.Unit) and "has_rsample" not in vars(msg["fn"])


def is_point(fn: Any) -> bool:
    while hasattr(fn, "base_dist"):
        fn = fn.base_dist
    return isinstance(fn, pd.Delta)


def is_stand_in(fn: Any) -> bool:
    """A Delta that is never scored, as `poutine.reparam` leaves in a site's place."""
    return is_point(fn) and _is_masked(fn)


def is_impossible(msg: Any) -> bool:
    """Whether the value lies outside a support that no other site can move."""
    support = support_of(msg["fn"])
    if support is None or is_point(msg["fn"]) or tensors_in(list(vars(support).values())):
        return False
    return unmasked(msg)[1] is None and not support.check(msg["value"]).all()


def is_discrete(fn: Any) -> bool:
    try:
        return bool(support_of(fn).is_discrete)
    except (AttributeError, NotImplementedError):
        return False


def support_of(fn: Any) -> Any:
    """Of one entry, or None if it states none."""
    try:
        return elementwise(fn.support)
    except (AttributeError, NotImplementedError):
        return None


def same_value(a: Any, b: Any) -> bool:
    if a is b or not (isinstance(a, Tensor) and isinstance(b, Tensor)):
        return a is b
    try:
        return torch.equal(a, b) or bool(((a == b) | (a.isnan() & b.isnan())).all())
    except RuntimeError:  # the shapes differ
        return False


def is_point_at(msg: Any, value: Tensor) -> bool:
    """Whether the site takes this value for certain."""
    if not is_point(msg["fn"]):
        return False
    shown = msg["fn"].sample() if msg["value"] is None else msg["value"]
    return same_value(shown, value) and shown.numel() == value.numel()


def stands_for_its_law(msg: Any) -> bool:
    """Whether a value that a handler has set is the only one, or an enumeration of them."""
    fn, value, infer = msg["fn"], msg["value"], msg["infer"]
    if is_point(fn):
        return same_value(fn.sample(), value)
    if (dim := internals.enumerated_dim(msg)) is None:
        return False
    # replay copies `infer` along with the value. A whole support is the same whoever laid it out.
    replays = (x for x in internals.handler_stacks()[0] if isinstance(x, ReplayMessenger))
    if infer.get("num_samples") and any(msg["name"] in (x.trace or ()) for x in replays):
        return False
    axis = dim - len(fn.event_shape)
    count = infer.get("num_samples") or len(fn.enumerate_support(expand=False))
    return value.dim() >= -axis and value.shape[axis] == count


def refuse_repeat(name: str) -> NoReturn:
    raise ValueError(f"The program samples {name!r} twice. Give each site its own name.")


def check_rows(msg: Any, box: Sandbox) -> None:
    """A minibatch of several rows fails at full size, but one row would be copied to them all."""
    for plate in msg["cond_indep_stack"]:
        if plate.vectorized and box.enlarged.get(plate.name) == 1:
            shape = getattr(internals.as_written(msg), "batch_shape", ())
            if msg["is_observed"] and isinstance(msg["value"], Tensor):
                shape = msg["value"].shape[: msg["value"].dim() - len(msg["fn"].event_shape)]
                shape = (1,) * -plate.dim + shape  # data that lack the axis are one row too
            if len(shape) >= -plate.dim and shape[plate.dim] == 1:
                raise MinibatchError([plate.name], f"{msg['name']!r} has only one of its rows")


def sample_shape(msg: Any) -> tuple[int, ...]:
    return tuple(msg["args"][0] if msg["args"] else msg["kwargs"].get("sample_shape", ()))


def value_shape(msg: Any) -> tuple[int, ...]:
    return (*sample_shape(msg), *msg["fn"].batch_shape, *msg["fn"].event_shape)


def check_sampler(fn: Any) -> None:
    while getattr(fn, "has_rsample", False):
        if isinstance(fn, td.Distribution) and bypasses_sample(fn):
            raise NoDensityError(
                f"pyro.sample draws from {type(fn).__name__} with an inherited rsample, and never "
                "calls your sample. Give it has_rsample = False, or an rsample of its own."
            )
        fn = getattr(fn, "base_dist", None)


def check_is_law(msg: Any) -> None:
    """Pyro lets any function stand at a site, and takes whatever it returns."""
    if adapt.dispatch(type(msg["fn"])) is adapt.dispatch(object):
        raise NoDensityError(
            f"pyro.sample({msg['name']!r}, ...) is given a {type(msg['fn']).__name__}, which has "
            "no density. Give it a distribution, or call the function without pyro.sample."
        )


def has_own_call(fn: Any) -> bool:
    """`pyro.sample` calls a site's distribution, but a wrapper asks its parts for a `sample`."""
    return isinstance(fn, td.Distribution) and bool(overrides(fn, "__call__"))


def called_plan(fn: Any) -> Plan:
    return Call(as_called, [plan_of(fn)])


def law_of(msg: Any) -> Site:
    """The site's distribution, at the shape of its value and with its mask."""
    check_is_law(msg)
    if not msg["is_observed"]:
        check_sampler(msg["fn"])
    if has_own_call(fn := msg["fn"]) and not msg["is_observed"]:
        site = site_of(checked_law(called_plan(fn), type(fn).__name__))
    else:
        site = read_site(fn)
    batch = sample_shape(msg) + site.batch_shape
    if msg["is_observed"]:
        observed = tuple(as_tensor(msg["value"]).shape)
        batch = np.broadcast_shapes(batch, observed[: len(observed) - len(msg["fn"].event_shape)])
    site = site.expand((*batch, *site.shape[len(site.batch_shape) :]))
    check_cells(site.cells)
    return site.masked(msg["mask"])


def unmasked(msg: Any) -> tuple[Any, Tensor | None]:
    """The site's distribution, and which of its batch entries count if not all do."""
    fn, mask = msg["fn"], as_tensor(True if msg["mask"] is None else msg["mask"])
    while _is_masked(fn):
        if isinstance(fn, td.Independent):
            mask = mask.reshape(mask.shape + (1,) * fn.reinterpreted_batch_ndims)
        else:
            own = as_tensor(internals.mask_of(fn))
            mask = own if mask.all() else mask.to(own.device) & own
        fn = fn.base_dist
    return fn, None if mask.all() else mask.expand(sample_shape(msg) + fn.batch_shape)


def _is_masked(fn: Any) -> bool:
    is_wrapped = isinstance(fn, td.Independent) and _is_masked(fn.base_dist)
    return is_wrapped or isinstance(fn, pd.MaskedDistribution)


def given_values(given: Mapping[str, Any] | None) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(
            f"given must be a dict of site names to values, not {type(given).__name__}."
        )
    return dict(given or {})


def fix(msg: Any, value: Any) -> Tensor:
    """Give the site a copy of the user's value, at the site's own shape."""
    if not isinstance(value, Tensor):
        like = msg["fn"].sample()
        exact = torch.tensor(value, dtype=torch.float64, device="cpu")
        value = exact.to(like)
        if not like.is_floating_point() and (value.cpu() != exact).any():
            raise ValueError(f"given[{msg['name']!r}] must hold whole numbers.")
    elif not (value.is_floating_point() or is_discrete(msg["fn"]) or is_point(msg["fn"])):
        value = value.to(msg["fn"].sample().dtype)
    try:
        value = value.detach().expand(value_shape(msg)).clone()
    except RuntimeError:
        raise ValueError(
            f"given[{msg['name']!r}] has shape {list(value.shape)}, but the site has shape "
            f"{list(value_shape(msg))}."
        ) from None
    msg["value"], msg["done"] = value, True
    return value.clone()  # the program may write to its own


def digests(values: Mapping[str, Tensor]) -> tuple[tuple[str, str], ...]:
    """Equal for equal numbers, whatever their dtype, device or broadcasting."""
    hashes = {str(name): hashlib.sha256(as_bytes(x)).hexdigest()[:32] for name, x in values.items()}
    return tuple(sorted(hashes.items()))


def check_given(given: Mapping[str, Any], latent: Mapping[str, Any]) -> None:
    if unknown := [name for name in given if name not in latent]:
        raise ValueError(
            f"given names {listing(unknown)}, but the program's latent sites are {listing(latent)}."
        )
