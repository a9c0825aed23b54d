"""`assert_close`, for test suites."""

from __future__ import annotations

from typing import Any

from ..adapters.sides import read_sides
from ..core.caveats import notes
from ..core.errors import LimitError
from ..core.request import Request, check_fraction, unwrapped
from ..core.results import TVResult
from ..core.threads import fork_safe
from ..engines import likelihood_ratio, solve
from ..products.labels import Align, aligned
from ..products.product import Product, caveats_of, product_of, sites_of
from .comparison import worst_sites
from .distance import tv_distance
from .pairs import read_pair
from .programs import measure, refuse_options

ROUNDS = (0.2, 0.05, 0.01, 2e-3, 3e-4, 5e-5, 1e-5)  # the eps of each try


@fork_safe
def assert_close(
    p: Any,
    q: Any,
    max_tv: float,
    *,
    align: Align = None,
    delta: float = 1e-6,
    seed: int | None = 0,
    max_samples: int | None = None,
) -> TVResult:
    """Assert that the distance is at most `max_tv`.

    It tightens eps, or goes on drawing, until the interval lies on one side of `max_tv`.

    Args:
        max_tv: The greatest distance that passes.
        align: As for `compare`.
        delta: The chance allowed of a wrong verdict.
        seed: Fixed by default, so that every run gives the same verdict.
        max_samples: The most draws, for laws without a closed form.

    Returns:
        The result that shows it, whose `high` is at most `max_tv`.

    Raises:
        AssertionError: The distance exceeds `max_tv`, or is too close to it to tell. The message
            gives the interval and the worst sites.
        ValueError: As for `tv_distance`.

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
    p, q = read_sides(p, q)
    if not (isinstance(p, Product) and isinstance(q, Product)):
        refuse_options(align=align)
        result = measure(p, q, request).distance
    else:
        if align is not None:
            matched = aligned(sites_of(p), sites_of(q), align).matched
            p, q = (
                product_of({name: sides[k] for name, sides in matched.items()}, caveats_of(x))
                for k, x in enumerate((p, q))
            )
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
        if likelihood_ratio.wants_draws(result):
            fix = " Raise max_samples or max_tv."
        elif result.method == likelihood_ratio.METHOD:
            fix = " More draws cannot decide it. Raise max_tv above the interval."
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
