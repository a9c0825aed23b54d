"""What a family of distributions must say about itself, and what more it may offer."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .blocks import Block, Source
from .joint import DENSITY
from .spectrum import Spectrum

if TYPE_CHECKING:
    from .site import Matched, Site

LARGEST, SMALLEST = sys.float_info.max, math.ulp(0.0)
FAR = 1 - 1e-6  # above this Hellinger distance, -ln BC needs logarithms
FAMILIES: dict[str, Family] = {}  # by kind; defining a family enters it


class Range(NamedTuple):
    low: float
    high: float
    wanted: str
    whole: bool = False

    def excludes(self, x: Tensor) -> Tensor:
        outside = ~((x >= self.low) & (x <= self.high))
        return outside | (x != x.floor()) if self.whole else outside

    def holds(self, x: Tensor) -> bool:
        if self.whole or not x.numel():
            return not self.excludes(x).any()
        least, most = x.aminmax()
        return self.low <= least.item() and most.item() <= self.high


FINITE = Range(-LARGEST, LARGEST, "finite")
POSITIVE = Range(SMALLEST, LARGEST, "positive and finite")
NONNEGATIVE = Range(0, LARGEST, "finite and not negative")
PROBABILITY = Range(0, 1, "between 0 and 1")
LOGIT = Range(-math.inf, math.inf, "a number")
BELOW_INF = Range(-math.inf, LARGEST, "a number below +inf")


class Family:
    """All that is true of one kind of site.

    In the methods on pairs, `p` and `q` are flat sites whose rows differ, and `owner` gives the
    problem that each row belongs to. One of the two may be of another family in the same `circle`.
    """

    kind: ClassVar[str]  # its tag in a site, and in a saved file
    form: ClassVar[str]  # a pattern for the names of its parameters, in their order
    ranges: ClassVar[Mapping[str, Range]]
    measure: ClassVar[str] = DENSITY
    is_vector: ClassVar[bool] = False  # one row spans the last axis of the site's value
    is_independent: ClassVar[bool] = True  # no coordinate depends on another
    is_linked: ClassVar[bool] = False  # its sites have a `link`
    circle: ClassVar[str | None] = None  # families of one circle have arithmetic for each other,
    rank: ClassVar[int] = 0  # which the one of higher rank supplies
    in_slices: ClassVar[bool] = True  # it is handed a few rows at a time

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            FAMILIES[cls.kind] = cls()

    # One site.

    def fits(self, axes: Mapping[str, tuple[int, ...]]) -> bool:
        """Whether these are the axes that its parameters have beyond the site's shape."""
        return len(set(axes.values())) == 1 and len(next(iter(axes.values()))) == self.is_vector

    def check_size(self, site: Site, label: str) -> None:
        """Raise `LimitError` past a limit of this family's own."""

    def faults(self, site: Site) -> Iterator[tuple[Tensor, str]]:
        """Each rule beyond `ranges` that some rows break: which rows, and what to say."""
        return iter(())

    def plan(self, site: Site) -> Any:
        """Its draws and density, as the plan of a distribution: see `laws/plans.py`."""
        raise NotImplementedError

    def measure_of(self, site: Site) -> str:
        return self.measure

    def row_shape(self, site: Site) -> tuple[int, ...]:
        """The axes of the site's value that one row spans."""
        return tuple(site.first.shape[-1:]) if self.is_vector else ()

    def parameters(self, site: Site) -> Mapping[str, Tensor]:
        """As the user knows them, each with the site's shape in front."""
        return site.params

    def marginal(self, site: Site) -> Site:
        """A site of the same value shape, with independent copies of this one's coordinates."""
        return site

    def probabilities(self, site: Site) -> Tensor | None:
        """A flat site as a table, if it has finitely many values."""
        return None

    def labels(self, site: Site) -> tuple[float, ...] | range | None:
        """Its values, if they are class labels."""
        return None

    def is_one_hot(self, site: Site) -> bool:
        """Whether a draw is a vector that marks its class."""
        return False

    def relabelled(self, site: Site, order: tuple[int, ...]) -> Site:
        """With class `order[k]` called k. Only for a site that has `labels`."""
        raise NotImplementedError

    def permuted(self, site: Site, axis: int, order: Tensor) -> Site:
        """With entry `order[k]` along an axis of its value in place k."""
        params = {name: x.index_select(axis, order) for name, x in site.params.items()}
        if site.mask is None or axis == len(site.shape):
            return replace(site, params=params)
        return replace(site, params=params, mask=site.mask.index_select(axis, order))

    # A pair of sites.

    def faces(self, p: Site, q: Site) -> bool:
        """Whether it has the arithmetic of these two, which are of its circle."""
        own = type(self)
        return own.blocks is not Family.blocks or own.joint_blocks is not Family.joint_blocks

    def absorbed(self, site: Site, step: Any) -> Site | None:
        """The site after a torch transform, if that is again of its circle."""
        return None

    def joint_blocks(
        self, matched: Matched, owners: Mapping[str, Tensor] | None
    ) -> Iterator[Block] | None:
        """For a family that ties several sites together, the blocks of all of them."""
        return None

    def stackable(self, p: Site, q: Site) -> tuple[Site, Site]:
        """Two whole sites, with rows that correspond."""
        return p, q

    def comparable(self, p: Site, q: Site) -> tuple[Site, Site]:
        """Two flat sites, with columns that correspond."""
        return p, q

    def blocks(self, p: Site, q: Site, owner: Tensor) -> Iterator[Block]:
        """Atoms or cells, for enumeration, the tree and Algorithm 1."""
        raise NotImplementedError

    def spectra(self, p: Site, q: Site, owner: Tensor) -> Iterator[Spectrum] | None:
        """K(s), for the spectral engine. None takes it from the blocks, which are then kept."""
        return None

    def spectrum_of(self, block: Block) -> Spectrum:
        """K(s) of one of its own blocks."""
        raise ValueError("These laws have no closed form for the spectral engine.")

    def overlap_sources(self, p: Site, q: Site, owner: Tensor) -> Iterator[Source]:
        """K(s), for overlaps too small for float64."""
        for rows in self.spectra(p, q, owner) or ():
            assert isinstance(rows, Source)
            yield rows

    def log_affinity(self, p: Site, q: Site) -> Tensor:
        """ln BC of each scalar row, even where the Bhattacharyya coefficient BC underflows."""
        result = p.first.new_full((p.size,), -math.inf)
        for source in self.overlap_sources(p, q, torch.arange(p.size, device=result.device)):
            result[source.owner] = source.at(result.new_full((1, 1), 0.5))[0][:, 0]
        return result

    def root_divergence(self, p: Site, q: Site) -> Tensor:
        """sqrt(-ln BC) of each scalar row. The root does not underflow where they are close."""
        h = p.first.new_zeros(p.size)
        for block in self.blocks(p, q, torch.arange(p.size, device=h.device)):
            h[block.owner] = block.hellinger
        root = torch.where(h < 1e-8, h, (-(-h * h).log1p()).sqrt())
        if (far := h > FAR).any():
            root[far] = (-self.log_affinity(p.take(far), q.take(far))).sqrt()
        return root


def family_of(site: Site) -> Family:
    return FAMILIES[site.kind]


def shared_family(p: Site, q: Site) -> Family | None:
    """The family that has the arithmetic of this pair, if any does."""
    a, b = FAMILIES[p.kind], FAMILIES[q.kind]
    if a is not b and (a.circle is None or a.circle != b.circle):
        return None
    family = a if a.rank >= b.rank else b
    return family if family.faces(p, q) else None
