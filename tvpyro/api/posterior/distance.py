"""`tv_to_posterior`: the most that can be said about a guide's distance from the posterior."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from ...adapters.samples import Samples, from_samples
from ...core.errors import listing, subject, warn
from ...core.request import Request
from ...core.results import PosteriorResult, TVResult, interval_text
from ...core.threads import fork_safe
from ...engines import chains
from ...engines.base import Answers
from ...engines.importance import drawing
from ...engines.importance.weights import Interval, Weights
from .fit import Fit
from .log_joint import CannotSum

METHOD = "importance_weights"
# Without max_samples: the most draws for one bound and for both, and the time that they may take.
DRAWS, DRAWS_FOR_BOTH, FEWEST_DRAWS, SECONDS = 2**17, 2**20, 16, 20.0
CLOCK_SECONDS = 40.0  # this stops only programs that are far slower than their counted work
SLOW_LOOK = 1024  # draws before the first look, if they run one by one
HEAVY_TAIL = 0.7
SPOT_CHECKED = "holds only if the model can be enumerated as written, which was spot-checked"
NO_UPPER_BOUND = (
    "no upper bound, since the guide's own draws cannot show a part of the posterior that it "
    "misses: pass samples= from MCMC for one"
)


@fork_safe
def tv_to_posterior(
    model: Callable[..., Any],
    guide: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    *,
    samples: Any = None,
    params: Any = None,
    eps: float = 0.05,
    delta: float = 0.01,
    max_samples: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> PosteriorResult:
    """The total variation distance between a guide and the model's true posterior.

    If the latents are discrete and can be summed out, both bounds are guaranteed. Otherwise the
    lower one is, and `high` is 1 unless `samples` are given. The fit is left as it is.

    Args:
        model: As for SVI. It is called with `args` and `kwargs`, at its full size.
        guide: Likewise. It is the guide itself, and not a snapshot.
        samples: Draws of the posterior: a Pyro `MCMC`, or a dict of arrays whose first axis is the
            draw. The bounds then rest on their effective sample size, and on convergence.
        params: Read both programs with this param store, its state, or the path of a saved one.
        eps: The relative error at which to stop drawing.
        delta: The chance allowed that a bound is wrong.
        max_samples: The most draws of the guide. None allows 131,072 for a lower bound and eight
            times that for both, and fewer if they would take over a minute. Then `samples`
            are thinned too.
        seed: As for `tv_distance`.
        progress: As for `tv_distance`.

    Returns:
        A `TVResult` that also has `pareto_k`, the tail index of the importance weights.

    Raises:
        ValueError: The guide is a point mass, its sites or those of `samples` are not the model's,
            a density is nan, or the model and the guide are swapped.

    >>> def model():
    ...     bias = pyro.sample("bias", dist.Beta(1.0, 1.0))
    ...     pyro.sample("heads", dist.Binomial(10, bias), obs=torch.tensor(7.0))
    >>> def guide():
    ...     pyro.sample("bias", dist.Beta(4.0, 2.0))  # the posterior is Beta(8, 4)
    >>> result = tv.tv_to_posterior(model, guide, seed=0)
    >>> round(result.low, 1), result.high
    (0.2, 1.0)
    """
    request = Request(eps, delta, seed=seed, progress=progress, max_samples=max_samples)
    samples = None if samples is None else from_samples(samples)
    fit = Fit(model, guide, args, kwargs, params)
    if samples is not None:
        samples = Samples(samples.shaped(fit.shapes, "the guide"), samples.chains)
    notes = fit.notes
    if tempered := [name for name in fit.joint.summed if name in fit.joint.scaled]:
        warn(
            f"The enumerated {subject(tempered, 3)} is scaled. The log joint, like NUTS, scales it "
            "before summing it out, but TraceEnum_ELBO does so after, so SVI aims at another "
            "posterior. Pass the model without the scale, with all the data."
        )
    if fit.is_finite:
        if (found := _without_draws(fit, request)) is not None:
            return PosteriorResult(**vars(found._noted(notes)))
        try:
            return _Drawn(fit, request, (*notes, SPOT_CHECKED)).with_evidence()
        except CannotSum as error:
            notes += (f"the latents were not summed out, for {error}",)
    drawn = _Drawn(fit, request, notes)
    return drawn.alone() if samples is None else drawn.with_samples(samples)


def _without_draws(fit: Fit, request: Request) -> TVResult | None:
    if (bounds := fit.over_all_states()) is not None:
        low, high = np.array(bounds)[:, None]
        return Answers.between(low, high, request.eps, "exact").results(request.eps)[0]
    return fit.as_products(request)


class _Drawn:
    """The three ways to use draws of the guide."""

    def __init__(self, fit: Fit, request: Request, notes: tuple[str, ...]) -> None:
        self.fit, self.request, self.notes = fit, request, notes
        self.deadline = math.inf if request.max_samples else time.monotonic() + CLOCK_SECONDS

    def with_evidence(self) -> PosteriorResult:
        eps, delta = self.request.eps, self.request.delta
        weights = Weights(self.fit.log_evidence())
        found = drawing.two_sided(weights, self._looks(weights, DRAWS_FOR_BOTH), eps, delta)
        if found.high - found.low <= eps * (found.high + found.low):
            return self._result(found, weights)
        if found.estimate == 0:
            return self._result(found, weights, "the two agree on every draw")
        warn(
            f"After {weights.count:,} draws the distance is known to lie in "
            f"{interval_text(found.low, found.high)}, which is wider than eps={eps:g} asks. Raise "
            f"max_samples, to max_samples={10 * weights.count:_} for example, or raise eps."
        )
        return self._result(found, weights, "the draws ran out before eps was met")

    def alone(self) -> PosteriorResult:
        weights, request = Weights(), self.request
        found = drawing.one_sided(weights, self._looks(weights, DRAWS), request.eps, request.delta)
        return self._result(found, weights, NO_UPPER_BOUND, is_one_sided=True)

    def with_samples(self, samples: Samples) -> PosteriorResult:
        if self.request.max_samples is None:
            samples = samples.thinned(int(SECONDS / self.fit.cost))
        (low, high), slack = self.fit.weights_of(samples.values)
        watched = list(samples.values.values())
        if np.ptp(high.clip(-1e300, 1e300)) > 1e-6 + 2 * slack:  # or it is rounding alone
            watched.append(torch.from_numpy(high))
        worth = chains.worth(watched, samples.chains, chains.distinct(samples.values.values()))
        weights, delta = Weights(), self.request.delta / 2
        # The count is fixed in advance, so that the guide adds little to the samples' own error.
        for _ in self._looks(weights, DRAWS, most=max(64 * samples.count, DRAWS // 4)):
            pass
        sure, found = weights.one_sided(delta), weights.against(low, high, worth, delta, slack)
        if sure.low > found.high:
            warn(
                f"The samples put the distance below {found.high:.3g}, but it is at least "
                f"{sure.low:.3g}, so they are not draws of this posterior. Run MCMC for longer, "
                "on the same model and data."
            )
            note = "no upper bound, since the samples are not draws of this posterior"
            return self._result(sure, weights, note, is_one_sided=True)
        least = max(sure.low, found.low)
        note = chains.CAVEAT.format(worth)
        return self._result(Interval(max(found.estimate, least), least, found.high), weights, note)

    def _looks(self, weights: Weights, default: int, most: float = math.inf) -> Iterator[None]:
        fit, request = self.fit, self.request
        budget = request.max_samples or min(default, max(int(SECONDS / fit.cost), FEWEST_DRAWS))
        budget, self.seed = int(min(budget, most)), request.some_seed()
        with request.clock.bar("draw", budget) as report:

            def source(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
                found = fit.drawn_weights(count, seed)
                report(count)
                return found

            first = max(fit.batch, drawing.FIRST_LOOK) if fit.is_vectorised else SLOW_LOOK
            yield from drawing.looks(
                weights, source, budget, fit.batch, self.seed, first, self.deadline
            )

    def _result(
        self, found: Interval, weights: Weights, *notes: str, is_one_sided: bool = False
    ) -> PosteriorResult:
        k = weights.pareto_k()
        if is_one_sided and k is not None and k > HEAVY_TAIL:
            notes += (f"with k above {HEAVY_TAIL} the estimate is rough, and often low",)
        if ruled_out := self.fit.joint.ruled_out:
            amount = "every draw" if weights.are_all_zero else "some draws"
            notes += (f"the model gives {amount} probability 0 at {listing(ruled_out, 3)}",)
        estimate, low, high = (np.array([x]) for x in found)
        answers = Answers(estimate, low, high, METHOD, self.request.delta, weights.count, self.seed)
        fields = vars(answers.results(self.request.eps)[0])
        fields |= {"_unresolved": False, "_notes": notes + self.notes}
        return PosteriorResult(**fields, pareto_k=k, _is_one_sided=is_one_sided)
