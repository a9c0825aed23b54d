"""`Monitor`: how a guide moves during SVI, and whether that is progress or noise."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from scipy import special

from ..adapters.programs import snapshot
from ..adapters.programs.first_call import unadvanced
from ..adapters.programs.freezing import frozen_program
from ..adapters.programs.views import Side
from ..core.caveats import notes
from ..core.errors import NotProductError, warn
from ..core.family import family_of
from ..core.request import Request, check_count, check_fraction
from ..core.results import TVResult
from ..core.threads import fork_safe
from ..products.matching import align
from ..products.product import Product, caveats_of, sites_of
from .programs import measure
from .sites import Move, moves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RULES = ("small_move", "plateau")
WINDOW = 8
# -ln BC across n checks, over the sum of the n single ones, is n for a steady drift, about 1 for
# a random walk and 1/n for jitter around a fixed point.
JITTER = 0.8
FALSE_DRIFT = 0.02  # how often some site that walks at random may pass for one that drifts
CREEP = 2.0  # the same ratio, of the squared steps of a typical parameter
SLOWED = 0.01  # of the largest -ln BC so far: a tenth of the top speed


class Monitor:
    """Watches a guide during SVI, and says when to stop.

    Every `every` steps it takes a snapshot, and measures the distance from the one before.
    `stop="small_move"` stops once `patience` distances in a row are surely below `tol`, which
    depends on the learning rate. `stop="plateau"` stops once the guide has not been drifting for
    `patience` checks, however much it jitters.

    Args:
        guide: It is read as by `snapshot`, with `args`, `kwargs`, `sites`, `given` and
            `assume_independent`.
        max_samples: The most draws for each check, if the guide has no closed form.

    Raises:
        TypeError: `guide` cannot be called.
        ValueError: An option is out of range. `step` raises what reading the guide does.

    Attributes:
        status: "starting" until it can tell; "drifting" while its moves add up;
            "jittering" while they cancel; "stopped" once they have died down to below `tol`.
        history: The `TVResult` of each comparison.
        steps: The step at which each was made.
        by_site: For each site, its own `TVResult` at each of those steps. It stays empty for a
            guide whose sites depend on each other, which is frozen and compared by its draws.

    >>> loc = torch.tensor(8.0)
    >>> def guide():
    ...     pyro.sample("z", dist.Normal(loc, 1.0))
    >>> monitor = tv.Monitor(guide, every=2, stop="plateau")
    >>> while not monitor.step():
    ...     loc /= 2  # svi.step() goes here
    >>> monitor.status
    'stopped'
    """

    def __init__(
        self,
        guide: Callable[..., Any],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        *,
        every: int = 50,
        tol: float = 0.01,
        sites: str | Iterable[str] | None = None,
        patience: int = 3,
        given: Mapping[str, Any] | None = None,
        assume_independent: bool = False,
        max_samples: int | None = None,
        stop: str = "small_move",
    ) -> None:
        if not callable(guide):
            raise TypeError(f"Monitor needs the guide itself, not a {type(guide).__name__}.")
        if stop not in RULES:
            raise ValueError(f"stop must be one of {RULES}, not {stop!r}.")
        self._start()
        self.every = check_count("every", every, least=1)
        self.patience = check_count("patience", patience, least=1)
        self.tol, self.stop = check_fraction("tol", tol), stop
        self._program = guide, args, kwargs
        self._options: dict[str, Any] = {
            "sites": sites if sites is None or isinstance(sites, str) else list(sites),
            "given": given,
            "assume_independent": assume_independent,
        }
        self._max_samples = Request(max_samples=max_samples).max_samples

    def _start(self) -> None:
        self.history: list[TVResult] = []
        self.steps: list[int] = []
        self.by_site: dict[str, list[TVResult]] = {}
        self.status, self.stop, self._max_samples = "starting", RULES[0], None
        self._divergences: dict[str | None, list[float]] = {None: []}  # None is all sites
        self._statuses: list[str] = []
        self._recent: list[Side] = []
        self._count, self._has_warned = 0, False

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle has one snapshot, and no record of the sites."""
        self._start()
        vars(self).update(state)
        if (previous := vars(self).pop("_previous", None)) is not None:
            self._recent = [previous]

    def step(self) -> bool:
        """Call after each SVI step. Returns whether to stop, and raises what `snapshot` does.

        On first saying to stop, it warns if the guide never moved, or still drifts or jitters.
        """
        self._count += 1
        if self._count % self.every == 0:
            self._check()
        if self.stop == "plateau":
            recent = self._statuses[-self.patience :]
            is_level = len(recent) == self.patience and not {"starting", "drifting"} & {*recent}
            is_done = is_level or self.status == "stopped"
        else:
            is_done = self._is_small()
        if is_done and not self._has_warned and (message := self._warning()):
            self._has_warned = True
            warn(message)
        return is_done

    @fork_safe
    def _check(self) -> None:
        current = self._read()
        found = self._moves(self._recent[-1], current) if self._recent else {}
        self._recent = [*self._recent[-WINDOW:], current]
        for name, (distance, divergence) in found.items():
            (self.history if name is None else self.by_site.setdefault(name, [])).append(distance)
            self._divergences.setdefault(name, []).append(divergence)
        if found:
            self.steps.append(self._count)
            self.status = self._diagnosis()
            self._statuses.append(self.status)

    def _read(self) -> Side:
        try:
            with unadvanced(*self._program):
                return snapshot(*self._program, **self._options)
        except NotProductError:
            if self._options["sites"] is not None:  # whose marginal law has no density
                raise
        return frozen_program(*self._program, given=self._options["given"])

    def _moves(self, p: Side, q: Side, warns: bool = True) -> dict[str | None, Move]:
        request = Request(seed=self._count, max_samples=self._max_samples, warns=warns)
        if not (isinstance(p, Product) and isinstance(q, Product)):
            return {None: Move.of(measure(p, q, request).distance, math.nan)}
        found = moves(align(sites_of(p), sites_of(q)), request)
        caveats = caveats_of(p), caveats_of(q)
        whole, part = notes(*caveats), notes(*caveats, bound=None)
        return {name: x.noted(whole if name is None else part) for name, x in found.items()}

    def _is_small(self) -> bool:
        recent = self.history[-self.patience :]
        return len(recent) == self.patience and all(x.high < self.tol for x in recent)

    def _diagnosis(self) -> str:
        past = self._divergences[None]
        has_slowed = self._is_small() and past[-1] <= SLOWED * max(past)
        if has_slowed and self._is_dying_out():
            return "stopped"
        if len(self._recent) <= WINDOW:  # small moves may stop the default rule, so look early
            return "drifting" if self._is_small() and self._is_drifting() else "starting"
        return "drifting" if self._is_drifting() else "stopped" if has_slowed else "jittering"

    def _is_dying_out(self) -> bool:
        """Whether all the moves to come add up to less than `tol`, if they go on shrinking so."""
        sizes = [x.estimate for x in self.history[-WINDOW // 2 :]]
        rate = max((b / a if a else math.inf for a, b in pairwise(sizes)), default=math.inf)
        return not sizes[-1] or sizes[-1] * rate < self.tol * (1 - rate)

    def _is_drifting(self) -> bool:
        """Whether recent moves add up: overall, or in one site that the others' jitter hides."""
        count = len(self._recent) - 1
        if count < 2:
            return False
        spans = self._moves(self._recent[0], self._recent[-1], warns=False)
        # For one coordinate that walks at random, the ratio over n follows Beta(1/2, (n - 1)/2).
        rare = count * special.betaincinv(0.5, (count - 1) / 2, 1 - FALSE_DRIFT / len(spans))
        whole = JITTER if count == WINDOW else math.sqrt(count)
        for name, span in spans.items():
            total = sum(self._divergences[name][-count:])
            if name is None and not span.divergence < whole * total:
                return True
            if name is not None and span.divergence > rare * total and span.distance.low > self.tol:
                return True
        products = [x for x in self._recent if isinstance(x, Product)]
        return len(products) > WINDOW and _creep(products, self.tol) > CREEP

    def _warning(self) -> str | None:
        if not any(x.high for x in self.history):
            return (
                "The guide has not moved at all, so it has no parameters that were trained. Pass "
                "Monitor the guide that SVI has, and call monitor.step() after each svi.step()."
            )
        if self.stop == "plateau":
            return self._meaning() if self.status == "jittering" and not self._is_small() else None
        if self.status == "drifting":
            return (
                f"The guide moves by less than tol={self.tol:g} in {self.every:,} steps, but it is "
                "still drifting, so it may be far from trained. Raise the learning rate, or use "
                "Monitor(..., stop='plateau')."
            )
        return None

    def _meaning(self) -> str:
        if not self.history:
            return "The guide has not been compared yet."
        move = f"TV {self.history[-1].estimate:.2g} in {self.every:,} steps"
        if rests_on := self.history[-1]._notes:
            move += f" ({'; '.join(rests_on)})"
        return {
            "starting": f"The guide moves by {move}. It is too early to tell drift from jitter.",
            "drifting": f"The guide is drifting, by {move}. Keep training.",
            "jittering": f"The guide has stopped drifting, but jitters by {move}. A lower "
            "learning rate would shrink the jitter.",
            "stopped": f"The guide has stopped: it moves by {move}.",
        }[self.status]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the moves of the guide and of its leading sites, and return the axes.

        Raises `ImportError` without the `plot` extra.
        """
        from ..report import plots

        results: dict[Any, list[TVResult]] = {None: self.history, **self.by_site}
        return plots.history(
            self.steps, results, self._divergences, self._statuses, self.tol, self.every, ax
        )

    def __repr__(self) -> str:
        return f"Monitor at step {self._count:,}: {self.status}. {self._meaning()}"


def _creep(fits: list[Product], tol: float) -> float:
    """The mean, over single parameters, of the squared net move over the summed squared steps.

    Each has one vote, so a scale that shrinks slowly shows beside a location that jitters. Class
    logits have none: they grow for ever, to no effect.
    """
    total, count = 0.0, 0
    for name, last in sites_of(fits[-1]).items():
        sites = [sites_of(fit)[name] for fit in fits]
        if family_of(last).labels(last) or any(x.layout != last.layout for x in sites):
            continue
        for key in last.params:
            path = [site.rows(site.params[key]) for site in sites]
            span, steps = path[-1] - path[0], sum((b - a).square() for a, b in pairwise(path))
            total += (span.square() / steps)[span.abs() > tol * path[-1].abs()].nansum().item()
            count += int((span != 0).sum())
    return total / max(count, 1)
