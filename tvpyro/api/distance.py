"""`tv_distance`, its batched form, and the raw draws behind it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..adapters.sides import products, read_sides
from ..core.caveats import notes
from ..core.errors import LimitError, check_cells, site_label, warn
from ..core.request import Device, Request, check_count
from ..core.results import BatchedTVResult, TVResult
from ..core.site import Matched, Site
from ..core.threads import fork_safe
from ..engines import filtered, solve
from ..products.matching import align, as_values, by_name
from ..products.pair import Pair
from ..products.product import Product, caveats_of, sites_of
from .pairs import read_pair
from .programs import measure

MAX_RAW_SAMPLES = 2**27


@fork_safe
def tv_distance(
    p: Any,
    q: Any,
    eps: float = 0.05,
    delta: float = 0.01,
    *,
    method: str = "auto",
    seed: int | None = None,
    device: Device = None,
    backend: str = "auto",
    progress: bool | None = None,
    max_samples: int | None = None,
) -> TVResult:
    """The total variation distance between two distributions.

    Every batch and event dimension is a coordinate of one joint distribution.

    Args:
        p: Anything that `as_product` reads or `freeze` keeps.
        q: The same, with matching sites and shapes.
        eps: The relative error allowed.
        delta: The chance allowed of missing it. Only sampling uses it.
        method: "auto" for the cheapest that meets the request; "certified" (deterministic bounds),
            "exact", "filtered" (Algorithm 1 of Anand, Benford and Guo), "median_of_means" (their
            own recipe for it), or "likelihood_ratio" (draws and densities, for any two laws).
        seed: Reproduces a sampled result on one back end at any thread count, and leaves global
            random state alone. With None, a call that samples draws a seed from torch's global
            stream, so `pyro.set_rng_seed` works.
        device: Where to compute. The default is where the inputs are.
        backend: What runs Algorithm 1: "torch" (any device), "numba" (the CPU, with
            `torch.get_num_threads()` threads), or "auto" for numba where it can run.
        progress: Whether to show a bar. None shows it after two seconds in a terminal or notebook.
        max_samples: The most draws for "likelihood_ratio"; other methods ignore it. If they run
            out, it warns and returns a wider interval. None allows about half a minute's worth.

    Returns:
        The estimate and its interval, as floats. They carry no gradient.

    Raises:
        TypeError: An input is no distribution, or an option has the wrong type.
        ValueError: The sides do not match, a parameter or option is out of range, or `method`
            cannot take these laws.
        LimitError: The request is past a limit on size or work.

    >>> p = dist.Bernoulli(torch.full((1000,), 0.50))
    >>> q = dist.Bernoulli(torch.full((1000,), 0.51))
    >>> round(tv.tv_distance(p, q, eps=0.001).estimate, 2)
    0.25
    """
    request = Request(eps, delta, method, seed, device, backend, progress, max_samples)
    p, q = read_sides(p, q)
    if not (isinstance(p, Product) and isinstance(q, Product)):
        return measure(p, q, request).distance
    pair, caveats = read_pair(p, q, request)
    return solve(pair, request).results(request.eps, notes(*caveats))[0]


@fork_safe
def filtered_samples(
    p: Any,
    q: Any,
    num_samples: int,
    *,
    seed: int | None = None,
    device: Device = None,
    backend: str = "auto",
) -> Tensor:
    """Independent draws of Algorithm 1's estimator A, whose mean is TV.

    The inputs and options are those of `tv_distance`.

    Returns:
        A float64 tensor of `num_samples` draws.

    Raises:
        ValueError: As for `tv_distance`, or a site that differs is neither discrete nor Normal.
        LimitError: There are more than 2^27 draws, or too many steps in all.

    >>> p, q = dist.Bernoulli(0.5).expand([10]), dist.Bernoulli(0.6).expand([10])
    >>> round(tv.filtered_samples(p, q, 100_000, seed=0).mean().item(), 1)
    0.3
    """
    request = Request(seed=seed, device=device, backend=backend)
    count = check_count("num_samples", num_samples, least=1)
    if count > MAX_RAW_SAMPLES:
        raise LimitError(
            f"num_samples={count:,} is above the limit of {MAX_RAW_SAMPLES:,}. "
            "Draw them in several calls, with different seeds."
        )
    pair, _ = read_pair(p, q, request)
    filtered.check(pair, count)
    draws = filtered.draws(pair, count, request.some_seed(), request.backend_on(pair.device))
    return torch.cat([some[0] for _, _, some in draws])


@fork_safe
def batched_tv_distance(
    p: Any,
    q: Any,
    eps: float = 0.05,
    delta: float = 0.01,
    *,
    method: str = "auto",
    seed: int | None = None,
    device: Device = None,
    backend: str = "auto",
    progress: bool | None = None,
    max_samples: int | None = None,
) -> BatchedTVResult:
    """One distance for each batch entry, broadcast as `torch.distributions.kl_divergence` does.

    Event dimensions are coordinates; a table's last two axes are (coordinates, classes). `delta`
    holds for each entry. The options are those of `tv_distance`.

    Returns:
        Tensors of estimates and bounds in the batch's shape. They carry no gradient.

    Raises:
        ValueError: As for `tv_distance`, or the event shapes differ, or the batch shapes do not
            broadcast.
        NotProductError: A side is a program whose sites depend on each other.

    >>> rates = torch.tensor([[0.1, 0.2], [0.1, 0.6]])
    >>> rows, columns = dist.Bernoulli(rates[:, None]), dist.Bernoulli(rates[None])
    >>> tv.batched_tv_distance(rows.to_event(1), columns.to_event(1)).estimate
    tensor([[0.0000, 0.4000],
            [0.4000, 0.0000]], dtype=torch.float64)
    """
    request = Request(eps, delta, method, seed, device, backend, progress, max_samples)
    if any(isinstance(x, list | tuple) and len(x) > 1 and all(map(_is_fit, x)) for x in (p, q)):
        warn(
            "batched_tv_distance takes a list of fits as the sites of one product, and batches "
            "over their plates. For the distances between the fits, use tvpyro.compare_all(fits)."
        )
    p, q = products(p, q)
    batch, matched = _broadcast(by_name(sites_of(p), sites_of(q)))
    where = request.device_for(matched)
    problem = torch.arange(math.prod(batch), device=where)
    owners = {
        name: problem.reshape(batch + (1,) * (len(site.value_shape) - len(batch)))
        for name, (site, _) in matched.items()
    }
    answers = solve(Pair(matched, where, owners, len(problem), request.clock), request)
    estimate, low, high = (
        torch.from_numpy(x).reshape(batch).to(where)
        for x in (answers.estimate, answers.low, answers.high)
    )
    worst = float(answers.eps(request.eps).max(initial=request.eps))
    shared = answers.delta, answers.method, answers.num_samples, answers.seed
    return BatchedTVResult(estimate, low, high, worst, *shared, notes(caveats_of(p), caveats_of(q)))


def _is_fit(x: Any) -> bool:
    return isinstance(x, Product)


def _broadcast(matched: Matched) -> tuple[tuple[int, ...], Matched]:
    for name, sides in matched.items():
        events = [list(x.value_shape[len(x.batch_shape) :]) for x in as_values(name, *sides)]
        if events[0] != events[1]:
            raise ValueError(
                f"{site_label(name)} has event shape {events[0]} in p and {events[1]} in q. "
                "Make them equal with .to_event(n)."
            )
    shapes = {site.batch_shape for sides in matched.values() for site in sides}
    try:
        batch = np.broadcast_shapes(*shapes)  # torch's own takes seconds to load sympy
    except ValueError:
        raise ValueError(
            f"The batch shapes {sorted(map(list, shapes))} do not broadcast. Move the axes that "
            "are coordinates into the event with .to_event(n)."
        ) from None
    if batch and any(site.link for sides in matched.values() for site in sides):
        raise ValueError(
            "A guide with one covariance over all its sites has no independent batch entries. "
            "Use tv_distance, or compare for each site."
        )

    def expanded(side: int) -> dict[str, Site]:
        sites = {name: sides[side] for name, sides in matched.items()}
        sites = {name: x.expand(batch + x.shape[len(x.batch_shape) :]) for name, x in sites.items()}
        check_cells(max(sum(site.cells for site in sites.values()), math.prod(batch)))
        return sites

    return batch, align(expanded(0), expanded(1))
