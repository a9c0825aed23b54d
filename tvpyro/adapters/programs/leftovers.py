"""What a program's first run makes and its later runs use, which no saved store brings back."""

from __future__ import annotations

from collections.abc import Container, Mapping
from typing import Any

from torch import Tensor, strided
from torch.multiprocessing.reductions import StorageWeakRef
from torch.nn import Parameter

from ...core import internals


class Leftovers:
    """A new guide draws a permutation or fixes a support, and not as the fitted one did."""

    def __init__(self, *parameters: Container[int]) -> None:
        """`parameters` hold the memory of all of those."""
        self.parameters, self.is_first_run = parameters, True
        self.made: dict[int, Any] = {}  # a weak reference keeps a memory's number from reuse
        self.unsure: set[int] = set()  # computed from a draw or from a parameter

    def follow(
        self,
        operation: internals.Operation,
        inputs: Mapping[int, Tensor],
        outputs: Mapping[int, Tensor],
    ) -> None:
        """One operation of the first run, whose tensors are given by their memory."""
        sources = self.unsure, *self.parameters
        is_unsure = operation.reads and any(k in x for k in inputs for x in sources)
        is_unsure |= operation.may_draw
        for memory, x in outputs.items():
            if x.layout is strided and (memory not in inputs or operation.name == "lift_fresh"):
                self.made[memory] = StorageWeakRef(x.untyped_storage())
            if is_unsure and memory in self.made:
                self.unsure.add(memory)

    def holds(self, memory: int, tensor: Tensor) -> bool:
        is_parameter = isinstance(tensor, Parameter) and memory in self.made
        return not self.is_first_run and (is_parameter or memory in self.unsure)
