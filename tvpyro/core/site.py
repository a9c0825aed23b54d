"""A site: independent rows of one kind of factor, with the parameters as the user stored them."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .errors import check_cells
from .family import family_of
from .threads import fork_safe, widened


@dataclass(frozen=True, eq=False)
class Site:
    """The law of one named value. docs/file-format.md lists the kinds and their parameters."""

    kind: str
    family: str  # what the user called it, for messages
    shape: tuple[int, ...]  # one row for each index
    params: dict[str, Tensor]  # float64, each of shape `shape` + its own trailing axes
    event_dims: int = 0  # the last so many axes of `shape` are no batch axes
    mask: Tensor | None = None  # of shape `shape`; False leaves a row out
    values: tuple[float, ...] | None = None  # a table's support, if it is not 0, 1, 2, ...
    transform: tuple[str, ...] = ()  # fingerprints of the bijections applied to each draw
    link: str | None = None  # "linked" sites with one link share the columns of `root`
    bijections: tuple[Any, ...] = ()  # a `Bijection` for each fingerprint, or none at all
    law: Any = None  # the `Law` of a site of that kind
    blur: float = 0.0  # the distance by which rounding may have moved it from the user's law

    @fork_safe
    def __getstate__(self) -> dict[str, Any]:
        params = {name: _trimmed(x) for name, x in self.params.items()}
        mask = None if self.mask is None else _trimmed(self.mask)
        return vars(self) | {"params": params, "mask": mask}

    @property
    def first(self) -> Tensor:
        return next(iter(self.params.values()))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def cells(self) -> int:
        return max(param.numel() for param in self.params.values())

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self.shape + family_of(self).row_shape(self)

    @property
    def value_mask(self) -> Tensor | None:
        if self.mask is None or not (row := family_of(self).row_shape(self)):
            return self.mask
        return self.mask.reshape(self.shape + (1,) * len(row)).expand(self.shape + row)

    @property
    def is_one_hot(self) -> bool:
        return family_of(self).is_one_hot(self)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.shape[: len(self.shape) - self.event_dims]

    @property
    def layout(self) -> Hashable:
        """Sites with equal layouts can be stacked."""
        skip = len(self.shape)
        trailing = tuple((name, param.shape[skip:]) for name, param in self.params.items())
        return self.kind, self.values, self.first.device, trailing

    def expand(self, shape: Sequence[int]) -> Site:
        shape, skip = tuple(shape), len(self.shape)
        if shape == self.shape:
            return self
        params = {name: x.expand(shape + x.shape[skip:]) for name, x in self.params.items()}
        mask = None if self.mask is None else self.mask.expand(shape)
        return replace(self, shape=shape, params=params, mask=mask)

    def masked(self, mask: Tensor | bool | None) -> Site:
        """Leave out the batch entries where `mask` is False."""
        if mask is None or mask is True:
            return self
        keep = torch.as_tensor(mask, device=self.first.device).to(torch.bool, copy=True)
        try:
            keep = keep.reshape(keep.shape + (1,) * self.event_dims).expand(self.shape)
        except RuntimeError:
            raise ValueError(
                f"a mask of shape {tuple(keep.shape)} does not fit the batch shape "
                f"{self.batch_shape}. Expand the distribution to the mask's shape."
            ) from None
        return replace(self, mask=keep if self.mask is None else keep & self.mask)

    def by_coordinate(self, kind: str, **params: Tensor) -> Site:
        """A site of another kind, with one row for each entry of this one's value."""
        shape, mask = self.value_shape, self.value_mask
        return replace(
            self, kind=kind, shape=shape, params=params, mask=mask, event_dims=0, link=None
        )

    def to(self, device: torch.device) -> Site:
        if self.first.device == device:
            return self
        params = {name: param.to(device) for name, param in self.params.items()}
        mask = None if self.mask is None else self.mask.to(device)
        return replace(self, params=params, mask=mask)

    def rows(self, tensor: Tensor) -> Tensor:
        """The unmasked rows of a tensor whose leading axes are `shape`, along one axis."""
        skip = len(self.shape)
        if self.mask is not None:
            return tensor[self.mask]
        return tensor if skip == 1 else tensor.reshape(self.size, *tensor.shape[skip:])

    def in_place(self, rows: Tensor) -> Tensor:
        """Undo `rows`, in a copy that has nan for masked rows."""
        if self.mask is None:
            return rows.reshape(self.shape + rows.shape[1:]).clone()
        full = rows.new_full(self.shape + rows.shape[1:], torch.nan)
        full[self.mask] = rows
        return full

    def take(self, index: Tensor | slice | int) -> Site:
        """Index the first axis."""
        params = {name: param[index] for name, param in self.params.items()}
        lead = next(iter(params.values()))
        shape = tuple(lead.shape[: lead.dim() - self.first.dim() + len(self.shape)])
        mask = None if self.mask is None else self.mask[index]
        return replace(self, shape=shape, params=params, mask=mask)


Matched = dict[str, tuple[Site, Site]]  # the two sides of each site


def compact(tensor: Tensor) -> Tensor:
    """Undo `expand`."""
    if 0 not in tensor.stride():
        return tensor
    return tensor[tuple(slice(None) if stride else slice(1) for stride in tensor.stride())]


def copy64(tensor: Tensor) -> Tensor:
    """A detached float64 copy. Apple GPUs hold no float64, so their tensors move first."""
    check_cells(tensor.numel())
    if tensor.is_meta or tensor.is_complex() or tensor.layout != torch.strided:
        raise TypeError("parameters must be dense real tensors that hold data.")
    small = compact(tensor.detach())
    if small.dtype == torch.int64 and not torch.equal(small.cpu().double().long(), small.cpu()):
        raise ValueError("whole numbers beyond 2^53 would be rounded. Subtract an offset first.")
    small = widened(small.cpu() if small.is_mps else small)
    return small if small.shape == tensor.shape else small.expand(tensor.shape)


def _trimmed(tensor: Tensor) -> Tensor:
    """A pickle of a view would hold all of the tensor that it is cut from."""
    small = compact(tensor)
    is_view = small.nbytes < tensor.untyped_storage().nbytes()
    return small.clone().expand(tensor.shape) if is_view else tensor


def concatenate(tensors: Sequence[Tensor]) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(list(tensors))


def stack(sites: Sequence[Site]) -> Site:
    """The unmasked rows of sites with one layout, as one flat site."""
    head = sites[0]
    if len(sites) == 1 and len(head.shape) == 1 and head.mask is None:
        return head
    params = {
        name: concatenate([site.rows(site.params[name]) for site in sites]) for name in head.params
    }
    rows = len(next(iter(params.values())))
    return replace(head, shape=(rows,), params=params, mask=None, event_dims=0)
