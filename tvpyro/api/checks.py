"""Checks for test suites and for training loops."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..adapters.programs import snapshot
from ..adapters.sides import products
from ..core.errors import LimitError
from ..core.request import check_count, check_fraction, unwrapped
from ..core.results import TVResult
from ..products.product import Product
from .comparison import worst_sites
from .distance import tv_distance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ROUNDS = (0.2, 0.05, 0.01, 2e-3, 3e-4, 5e-5, 1e-5)  # the eps of each try


def assert_close(
    p: Any, q: Any, max_tv: float, *, delta: float = 1e-6, seed: int | None = 0
) -> TVResult:
    """Assert that the distance is at most `max_tv`, and return the result that shows it.

    It tightens eps until the interval lies on one side of `max_tv`, and fails as undecided if that
    never happens. The verdict is wrong with probability at most `delta`.

    >>> tv.assert_close(dist.Bernoulli(0.5), dist.Bernoulli(0.75), max_tv=0.1)
    Traceback (most recent call last):
    AssertionError: The distance exceeds max_tv=0.1: TV = 0.25 in ...
    """
    __tracebackhide__ = True
    max_tv = unwrapped(max_tv)
    if type(max_tv) not in (int, float) or max_tv not in (0, 1):
        max_tv = check_fraction("max_tv", max_tv)
    share = check_fraction("delta", delta) / len(ROUNDS)
    p, q = products(p, q)
    result = tv_distance(p, q, ROUNDS[0], share, seed=seed)
    for eps in ROUNDS[1:]:
        if result.high <= max_tv or result.low > max_tv or result.method == "exact":
            break
        try:
            result = tv_distance(p, q, eps, share, seed=seed)
        except LimitError:
            break
        if result.num_samples > 10**6:  # the next try would take 25 times as long
            break
    if result.high <= max_tv:
        return result
    verdict = "The distance exceeds" if result.low > max_tv else "Undecided: too close to"
    raise AssertionError(f"{verdict} max_tv={max_tv:g}: {result}\n{worst_sites(p, q)}")


class Monitor:
    """Watches a guide during SVI, and says when it has stopped moving.

    Every `every` steps it takes a snapshot, and measures the distance from the one before. The
    guide has stopped once `patience` distances in a row are surely below `tol`.

    Attributes:
        history: The `TVResult` of each comparison.
        steps: The step at which each was made.

    >>> def guide():
    ...     pyro.sample("z", dist.Bernoulli(0.3))
    >>> monitor = tv.Monitor(guide, every=10, patience=2)
    >>> while not monitor.step():
    ...     pass  # svi.step() goes before each monitor.step()
    >>> monitor.steps
    [20, 30]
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
    ) -> None:
        if not callable(guide):
            raise TypeError(f"Monitor needs the guide itself, not a {type(guide).__name__}.")
        self.every = check_count("every", every, least=1)
        self.patience = check_count("patience", patience, least=1)
        self.tol = check_fraction("tol", tol)
        self.history: list[TVResult] = []
        self.steps: list[int] = []
        self._program = guide, args, kwargs
        self._options: dict[str, Any] = {
            "sites": sites if sites is None or isinstance(sites, str) else list(sites),
            "given": given,
            "assume_independent": assume_independent,
        }
        self._count = 0
        self._previous: Product | None = None

    def step(self) -> bool:
        """Call after each SVI step. Returns whether the guide has stopped moving."""
        self._count += 1
        if self._count % self.every == 0:
            current = snapshot(*self._program, **self._options)
            if self._previous is not None:
                self.history.append(tv_distance(self._previous, current, seed=self._count))
                self.steps.append(self._count)
            self._previous = current
        recent = self.history[-self.patience :]
        return len(recent) == self.patience and all(x.high < self.tol for x in recent)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw distance against step, with the tolerance. Needs the `plot` extra."""
        from ..report import plots

        return plots.history(self.steps, self.history, self.tol, self.every, ax)
