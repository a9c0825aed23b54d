"""Checks for test suites and for training loops."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..adapters.programs import snapshot
from ..adapters.sides import products
from ..core.caveats import notes
from ..core.errors import LimitError
from ..core.request import Request, check_count, check_fraction, unwrapped
from ..core.results import TVResult
from ..core.threads import fork_safe
from ..engines import solve
from ..products.product import Product
from .comparison import worst_sites
from .distance import tv_distance
from .pairs import read_pair

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ROUNDS = (0.2, 0.05, 0.01, 2e-3, 3e-4, 5e-5, 1e-5)  # the eps of each try


@fork_safe
def assert_close(
    p: Any,
    q: Any,
    max_tv: float,
    *,
    delta: float = 1e-6,
    seed: int | None = 0,
    max_samples: int | None = None,
) -> TVResult:
    """Assert that the distance is at most `max_tv`, and return the result that shows it.

    It tightens eps until the interval lies on one side of `max_tv`, and fails as undecided if that
    never happens. The verdict is wrong with probability at most `delta`. For laws without a closed
    form it draws until the verdict is sure, at most `max_samples` times.

    >>> tv.assert_close(dist.Bernoulli(0.5), dist.Bernoulli(0.75), max_tv=0.1)
    Traceback (most recent call last):
    AssertionError: The distance exceeds max_tv=0.1: TV = 0.25 in ...
    """
    __tracebackhide__ = True
    max_tv = unwrapped(max_tv)
    if type(max_tv) not in (int, float) or max_tv not in (0, 1):
        max_tv = check_fraction("max_tv", max_tv)
    request = Request(
        ROUNDS[-1], delta, seed=seed, max_samples=max_samples, threshold=max_tv, warns=False
    )
    p, q = products(p, q)
    pair, caveats = read_pair(p, q, request)
    if pair.has_closed_form:
        result = _tightened(p, q, max_tv, request.delta / len(ROUNDS), seed)
    else:  # one run, whose interval holds at every look
        (result,) = solve(pair, request).results(request.eps, notes(*caveats))
    if result.high <= max_tv:
        return result
    verdict, fix = "The distance exceeds", ""
    if result.low <= max_tv:
        verdict = "Undecided: too close to"
        fix = "" if pair.has_closed_form else " Raise max_samples or max_tv."
    raise AssertionError(f"{verdict} max_tv={max_tv:g}: {result}{fix}\n{worst_sites(p, q)}")


def _tightened(p: Product, q: Product, max_tv: float, delta: float, seed: int | None) -> TVResult:
    result = tv_distance(p, q, ROUNDS[0], delta, seed=seed)
    for eps in ROUNDS[1:]:
        if result.high <= max_tv or result.low > max_tv or result.method == "exact":
            break
        try:
            result = tv_distance(p, q, eps, delta, seed=seed)
        except LimitError:
            break
        if result.num_samples > 10**6:  # the next try would take 25 times as long
            break
    return result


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

    _max_samples: int | None = None  # which a pickle may lack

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
        self._max_samples = Request(max_samples=max_samples).max_samples
        self._count = 0
        self._previous: Product | None = None

    def step(self) -> bool:
        """Call after each SVI step. Returns whether the guide has stopped moving."""
        self._count += 1
        if self._count % self.every == 0:
            current = snapshot(*self._program, **self._options)
            if self._previous is not None:
                sides = self._previous, current
                result = tv_distance(*sides, seed=self._count, max_samples=self._max_samples)
                self.history.append(result)
                self.steps.append(self._count)
            self._previous = current
        recent = self.history[-self.patience :]
        return len(recent) == self.patience and all(x.high < self.tol for x in recent)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw distance against step, with the tolerance. Needs the `plot` extra."""
        from ..report import plots

        return plots.history(self.steps, self.history, self.tol, self.every, ax)
