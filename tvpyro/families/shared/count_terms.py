"""How a count family describes itself: P(k + 1)/P(k) as a product of terms, and its tails."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...core.numerics import log_ratio, log_sigmoid, sigmoid, sigmoid_gap


@dataclass
class Linear:
    """The term (parameter + offset) ** power."""

    parameter: Tensor
    offset: Tensor | float = 0.0
    power: int = 1

    def value(self) -> Tensor:
        return (self.parameter + self.offset).pow_(self.power)

    def log(self) -> Tensor:
        return self.power * (self.parameter + self.offset).log()

    def log_over(self, other: Linear) -> Tensor:
        difference = self.parameter - other.parameter
        if self.offset is other.offset:  # the same as below, in far fewer passes over a window
            least = torch.minimum(self.parameter, other.parameter) + self.offset
            if (log := (difference.abs() / least).log1p_()).sum().isfinite():
                return log.mul_(self.power * difference.sign())
        difference = difference + (self.offset - other.offset)
        top, bottom = self.parameter + self.offset, other.parameter + other.offset
        return self.power * log_ratio(top, bottom, difference)


@dataclass
class Odds:
    """The term exp(logit)."""

    logit: Tensor

    def value(self) -> Tensor:
        return self.logit.exp()

    def log(self) -> Tensor:
        return self.logit

    def log_over(self, other: Odds) -> Tensor:
        return self.logit - other.logit


@dataclass
class Chance:
    """The term sigmoid(logit)."""

    logit: Tensor

    def value(self) -> Tensor:
        return sigmoid(self.logit)

    def log(self) -> Tensor:
        return log_sigmoid(self.logit)

    def log_over(self, other: Chance) -> Tensor:
        a, b = self.logit, other.logit
        underflows = (torch.minimum(a, b) < -600) & (a != b)
        close = log_ratio(sigmoid(a), sigmoid(b), sigmoid_gap(a, b))
        return torch.where(underflows, self.log() - other.log(), close)


class Count(NamedTuple):
    """A law on 0, 1, ..., `last`, each of whose tails holds at most exp(-depth) beyond
    sqrt(2 * variance * depth) + jump * depth from the mean (the sub-Gamma tail bound)."""

    mean: Tensor
    variance: Tensor
    jump: Tensor | float
    last: Tensor | float
    step: Callable[[Tensor], list[Any]]  # the terms of (k + 1) P(k + 1)/P(k)
