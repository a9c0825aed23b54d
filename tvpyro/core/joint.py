"""A law known only by its draws and its density: what `method="likelihood_ratio"` sees."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from .borrowing import GLOBAL_STATE

Values = Mapping[str, Tensor]  # for each site, draws along a new first axis
RowIndex = slice | Tensor | list[int]  # picks some of those draws

# What a log-density is taken against. Two can be subtracted only if they have the same measure.
# Each name completes "the site is ...", and any other such phrase names a measure too.
COUNT = "a count"
DENSITY = "a density"
POINT = "a point mass"


@dataclass(frozen=True)
class Space:
    """Where one site's value lies."""

    shape: tuple[int, ...]
    measure: str


@dataclass(frozen=True)
class Score:
    """float64 bounds on a log-density, apart by its rounding. Outside the support both are -inf."""

    low: Tensor
    high: Tensor

    @classmethod
    def around(cls, log_density: Tensor, rounding: Tensor | float) -> Score:
        margin = torch.where(log_density.isinf(), 0.0, rounding)
        return cls(log_density - margin, log_density + margin)

    def __add__(self, other: Score) -> Score:
        return Score(self.low + other.low, self.high + other.high)

    def take(self, rows: RowIndex) -> Score:
        return Score(self.low[rows], self.high[rows])

    def summed(self, keep: int = 1) -> Score:
        """The sum over all but the first `keep` axes."""
        axes = tuple(range(keep, self.low.dim()))
        return Score(self.low.sum(axes), self.high.sum(axes)) if axes else self


class Joint(ABC):
    """The law of some named values, which may depend on each other."""

    @property
    @abstractmethod
    def spaces(self) -> Mapping[str, Space]:
        """One for each site."""

    @abstractmethod
    def draw(self, count: int, seed: int) -> Values:
        """Independent float64 draws, fixed by a 32-bit `seed`. Global streams are left alone."""

    @abstractmethod
    def score(self, values: Values) -> Mapping[str, Score]:
        """Terms that sum to the log-density of each draw, named for the sites they belong to.

        `values` may be another law's, and lie outside the support. That is -inf, not an error.
        """

    @property
    def cells(self) -> int:
        """About how many numbers one draw needs at a time. It bounds the size of a batch."""
        return sum(math.prod(space.shape) for space in self.spaces.values())

    @property
    def cost(self) -> float:
        """Roughly the seconds that it takes to make and score one draw. It sets the budget."""
        return 1e-7 * self.cells

    @property
    def is_users_own(self) -> bool:
        """Whether some sampler or density is the user's code, so that the two may well disagree."""
        return False

    @property
    def least_batch(self) -> int:
        """Fewer draws than this would take about as long."""
        return 1


def rows_of(values: Values, rows: RowIndex) -> dict[str, Tensor]:
    return {name: x[rows] for name, x in values.items()}


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Lend torch's global stream, the only one that `sample` can use, and put it back."""
    if device is None or device.type == "cpu":
        with GLOBAL_STATE, torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            yield
    else:
        state = torch.Generator(device).manual_seed(seed).get_state()
        with seeded(seed), torch.random.fork_rng([device], device_type=device.type):
            torch.get_device_module(device).set_rng_state(state, device)
            yield
