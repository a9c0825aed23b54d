"""Which of its arguments an operation writes to, whether or not it says so."""

from __future__ import annotations

import sys
from typing import Any

import torch
from torch import Tensor

from ...core import internals
from ...laws.computation import tensors_in
from .reach import reachable

_PROBED: dict[str, list[int]] = {}  # by the form of a call, the places of the tensors it wrote to


def written_by(operation: internals.Operation, args: Any, kwargs: dict[str, Any]) -> list[Tensor]:
    written = tensors_in(operation.written(args, kwargs)) if operation.writes else []
    if operation.may_hide_writes:
        if (key := repr((id(operation), _form(args), _form([*kwargs.items()])))) not in _PROBED:
            if len(_PROBED) > 10_000:
                _PROBED.clear()
            with internals.unwatched(), torch.no_grad():
                _PROBED[key] = _probe(operation, args, kwargs)
        if places := _PROBED[key]:
            inputs = tensors_in((*args, *kwargs.values()))
            written += [inputs[place] for place in places]
    return written


def _form(x: Any) -> Any:
    if isinstance(x, Tensor):
        return x.dtype, x.is_cpu, x.numel() > 0
    return [_form(part) for part in x] if isinstance(x, list | tuple) else x


def _probe(operation: internals.Operation, args: Any, kwargs: dict[str, Any]) -> list[int]:
    """Try it on other numbers. The real call may write just what was there, save on rare draws."""
    stand_ins: list[Tensor] = []

    def replaced(x: Any) -> Any:
        if not isinstance(x, Tensor):
            return type(x)(map(replaced, x)) if type(x) in (list, tuple) else x
        x = x.detach().clone()
        if x.is_floating_point():  # an integer may be an index, and must stay in range
            steps = torch.arange(x.numel(), device=x.device) % 97 + 3 * len(stand_ins) + 1
            x.copy_((steps * 0.618 % 0.8 + 0.1).reshape(x.shape))
        stand_ins.append(x)
        return x

    try:
        other_args, other_kwargs = replaced(args), {k: replaced(x) for k, x in kwargs.items()}
        before = [x.clone() for x in stand_ins]
        operation.run(*other_args, **other_kwargs)
        return [k for k, x in enumerate(stand_ins) if not torch.equal(x, before[k])]
    except Exception:  # then torch's own are taken at their word, and no others
        count = len(tensors_in((*args, *kwargs.values())))
        return [] if operation.is_built_in else list(range(count))


def leaves_behind(outputs: Any) -> list[Tensor]:
    """The tensors on which a backward pass from these sets `.grad`."""

    def earlier(node: Any) -> list[Any]:
        return node if isinstance(node, list) else [x for x, _ in node.next_functions]

    nodes = reachable([x.grad_fn for x in tensors_in([outputs])], earlier, sys.maxsize)
    return [node.variable for node in nodes if isinstance(getattr(node, "variable", None), Tensor)]
