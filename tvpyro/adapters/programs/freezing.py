"""`freeze`: a Pyro program as it is now, whether or not its sites depend on each other."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from ...core.caveats import Caveats
from ...core.errors import NotProductError, subject, warn
from ...core.threads import fork_safe
from ...laws.measures import NoDensityError
from ...products.product import Product
from . import messages
from .dependence import NOISE, SHARED_DRAWS, Tracker
from .first_call import first_call, unadvanced
from .frozen import FrozenProgram
from .memory import Memory
from .noise import refuse_noise
from .reading import left_out, snapshot
from .recorder import Recorder
from .sandbox import reopened, sandbox
from .survey import Survey


@fork_safe
def freeze(
    fn: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    *,
    given: Mapping[str, Any] | None = None,
    params: Any = None,
) -> Product | FrozenProgram:
    """The law of a model's or guide's unobserved sites as it is now, dependent or not.

    It is as harmless as `snapshot`, and later training does not move it.

    Args:
        fn: The program, which is called as `fn(*args, **kwargs)`. A model gives its prior.
        given: Fix these latent sites at these values, and leave them out.
        params: Read with this param store, its state, or the path of a saved one.

    Returns:
        A `Product` if the program is one. Otherwise a frozen program, which is compared by
        drawing from it. That runs `fn` again, with copies of its parameters, modules and tensors.

    Raises:
        ValueError: The program has no density, or not the same sites in every run.

    >>> def model():
    ...     mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    ...     with pyro.plate("groups", 8):
    ...         pyro.sample("theta", dist.Normal(mu, 1.0))
    >>> tv.freeze(model)
    FrozenProgram('mu': [], 'theta': [8])
    """
    with suppress(NotProductError), unadvanced(fn, args, kwargs):
        return snapshot(fn, args, kwargs, given=given, params=params)
    return frozen_program(fn, args, kwargs, given=given, params=params)


def frozen_program(
    fn: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    *,
    given: Mapping[str, Any] | None = None,
    params: Any = None,
) -> FrozenProgram:
    """Any program as a `Joint`, even one that is a product."""
    fixed = messages.given_values(given)
    with unadvanced(fn, args, kwargs, always=True), sandbox(fn, args, kwargs, params) as box:
        first = first_call(box, fixed)
        with Tracker() as tracker:
            reading = _Reading(box, None, fixed, tracker).run()
        messages.check_given(fixed, reading.latent)
        _check_density(reading, tracker)
        for force in "first", "last":  # other branches may read other tensors and modules
            box.is_watched = True
            with suppress(Exception):
                Recorder(box, (), fixed, force=force).run()
        survey = Survey(box, reading.fixed)
        survey.run()
        memory = Memory(box)
    if not survey.spaces:
        raise ValueError("The program has no unobserved sample site left to compare.")
    caveats = Caveats(given=messages.digests(reading.fixed))
    program = FrozenProgram(box.call, memory, survey, caveats)
    if not box.parameters.was_late:
        with reopened(box.call) as again:
            memory.lend(again, in_float64=False)
            first.check_repeated(again)
    for note in left_out(reading):
        warn(note)
    return program


class _Reading(Recorder):
    in_groups = True


def _check_density(reading: Recorder, tracker: Tracker) -> None:
    noisy = [name for name, parents in reading.parents.items() if NOISE in parents]
    box, given = reading.box, reading.given
    refuse_noise(noisy, reading.chosen, box, tracker, lambda: Recorder(box, (), given).run())
    if tracker.has_shared_draws:
        raise NoDensityError(SHARED_DRAWS)
    if points := [name for name in reading.parents if reading.chosen[name]]:
        raise NoDensityError(
            f"{subject(points)} is a Delta computed from other sites, so there is no density. "
            "Sample it from its distribution directly, as in pyro.sample(name, Normal(loc, "
            "scale)), or record it with pyro.deterministic."
        )
