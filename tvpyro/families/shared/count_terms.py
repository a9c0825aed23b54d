"""Count families. Each gives P(k + 1)/P(k) as a product of terms, and the reach of its tails."""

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

    def log(self) -> Tensor:
        return self.power * (self.parameter + self.offset).log()

    def log_over(self, other: Linear) -> Tensor:
        difference = (self.parameter - other.parameter) + (self.offset - other.offset)
        top, bottom = self.parameter + self.offset, other.parameter + other.offset
        return self.power * log_ratio(top, bottom, difference)


@dataclass
class Odds:
    """The term exp(logit)."""

    logit: Tensor

    def log(self) -> Tensor:
        return self.logit

    def log_over(self, other: Odds) -> Tensor:
        return self.logit - other.logit


@dataclass
class Chance:
    """The term sigmoid(logit)."""

    logit: Tensor

    def log(self) -> Tensor:
        return log_sigmoid(self.logit)

    def log_over(self, other: Chance) -> Tensor:
        a, b = self.logit, other.logit
        underflows = (torch.minimum(a, b) < -600) & (a != b)
        close = log_ratio(sigmoid(a), sigmoid(b), sigmoid_gap(a, b))
        return torch.where(underflows, self.log() - other.log(), close)


class Count(NamedTuple):
    """A law on 0, 1, ..., `last`, each of whose tails holds at most exp(-depth) beyond
    sqrt(2 * variance * depth) + jump * depth from the mean (Bernstein's inequality)."""

    mean: Tensor
    variance: Tensor
    jump: Tensor | float
    last: Tensor | float
    step: Callable[[Tensor], list[Any]]  # the terms of (k + 1) P(k + 1)/P(k)


def poisson(rate: Tensor) -> Count:
    return Count(rate, rate, 2 / 3, torch.where(rate > 0, torch.inf, 0.0), lambda k: [Linear(rate)])


def binomial(total_count: Tensor, **form: Tensor) -> Count:
    if "probs" in form:
        p = form["probs"]
        odds: list[Any] = [Linear(p), Linear(-p, 1.0, power=-1)]
    else:
        p, odds = sigmoid(form["logits"]), [Odds(form["logits"])]
    mean = total_count * p
    return Count(
        mean, mean * (1 - p), 2 / 3, total_count, lambda k: [Linear(total_count, -k), *odds]
    )


def negative_binomial(total_count: Tensor, **form: Tensor) -> Count:
    ((name, x),) = form.items()
    if name == "logits":
        go, stop = sigmoid(x), sigmoid(-x)
    else:
        go, stop = (x, 1 - x) if name == "probs" else (1 - x, x)
    term = {"logits": Chance(x), "probs": Linear(x), "stop_probs": Linear(-x, 1.0)}[name]
    mean = total_count * go / stop
    return Count(mean, mean / stop, 2 / stop, torch.inf, lambda k: [Linear(total_count, k), term])


def beta_binomial(total_count: Tensor, concentration1: Tensor, concentration0: Tensor) -> Count:
    def step(k: Tensor) -> list[Any]:
        failures = Linear(concentration0, total_count - k - 1, power=-1)
        return [Linear(total_count, -k), Linear(concentration1, k), failures]

    mean = total_count / (1 + concentration0 / concentration1)  # their sum may overflow
    return Count(mean, total_count**2, 1.0, total_count, step)  # heavy tails: keep every value


FAMILIES: dict[str, Callable[..., Count]] = {
    family.__name__: family  # type: ignore[misc]
    for family in (poisson, binomial, negative_binomial, beta_binomial)
}
