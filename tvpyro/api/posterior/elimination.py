"""Summing discrete latents out of a model's factors, by Pyro's variable elimination."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

from pyro.ops.contract import contract_to_tensor
from pyro.ops.einsum.util import Tensordot
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...core import internals
from ...core.errors import LimitError

MOST_CELLS = 2**25


def eliminate(factors: Sequence[tuple[Any, Tensor]], keep: str | None) -> Tensor:
    """The log of the summed product of sites' log-factors, for each entry of the plate `keep`."""
    packed, plates, enumerated = internals.packed(factors)
    tree: OrderedDict[frozenset[str], list[Tensor]] = OrderedDict()
    for (msg, _), term in zip(factors, packed, strict=True):
        ordinal = frozenset(plates[x.name] for x in msg["cond_indep_stack"] if x.vectorized)
        tree.setdefault(ordinal, []).append(term)
    target = frozenset([plates[keep]] if keep else [])
    return contract_to_tensor(tree, enumerated, target, ring=internals.log_ring(__name__))


def einsum(equation: str, *terms: Tensor) -> Tensor:
    """This module is the ring's back end. Pyro's own underflows if two factors disagree sharply."""
    inputs, output = equation.split("->")
    order = output + "".join(sorted(set(inputs) - set(output) - {","}))
    spread = [
        x.permute([dims.index(d) for d in order if d in dims]).reshape(
            [x.shape[dims.index(d)] if d in dims else 1 for d in order]
        )
        for dims, x in zip(inputs.split(","), terms, strict=True)
    ]
    _check(math.prod(map(max, zip(*(x.shape for x in spread), strict=True))))
    total = sum(spread[1:], spread[0])
    return total.flatten(len(output)).logsumexp(-1) if len(order) > len(output) else total


tensordot, transpose = Tensordot(einsum), Tensor.permute


class Bounded(TorchFunctionMode):
    """Each enumerated parent multiplies the size of a tensor, so stop before memory runs out."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor):
            _check(result.numel())
        return result


def _check(cells: int) -> None:
    if cells > MOST_CELLS:
        raise LimitError(f"it takes a table of more than {MOST_CELLS:,} entries")
