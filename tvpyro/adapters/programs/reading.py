"""`snapshot`: a Pyro program as a `Product`, or the reason why it is none."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NoReturn

import torch

from ...core import internals
from ...core.caveats import Caveats
from ...core.errors import NotProductError, listing, subject, warn
from ...core.site import Site
from ...core.threads import fork_safe
from ...products import steps
from ...products.product import Product, known_names, product_of
from ...products.validation import validate
from .. import foreign
from ..dispatch import adapt
from . import messages
from .dependence import SHARED_DRAWS, UNSEEN_DRAWS, Tracker
from .disguises import Unmasked, unmask
from .picks import draws_noise
from .recorder import Recorder
from .sandbox import sandbox
from .touches import TOUCHED

BRANCH_RUNS = 96  # these miss a branch that 5% of the draws take once in 140 times
FIRST_RUN = (
    "The program's first run differs from its later ones at {}, and the later ones were read. If "
    "it uses up an iterator, pass a list. If its first call sets it up, call it once beforehand."
)


@fork_safe
def snapshot(
    fn: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    *,
    sites: str | Iterable[str] | None = None,
    given: Mapping[str, Any] | None = None,
    params: Any = None,
    assume_independent: bool = False,
) -> Product:
    """The law of a model's or guide's unobserved sites, as it is now.

    The program runs several times, and leaves the param store, modules, random streams and
    enclosing handlers as they were. Subsampled plates are read at full size.

    Args:
        fn: The program, which is called as `fn(*args, **kwargs)`.
        sites: Read only these, observed ones too. Their distance is a lower bound for the whole.
        given: Fix these latent sites at these values, and leave them out.
        params: Read with this param store, its state, or the path of a saved one.
        assume_independent: Skip the checks for sites that depend on each other.

    Returns:
        A copy that later training does not touch, and that can be saved.

    Raises:
        NotProductError: A site depends on another random value. `freeze` takes such a program.
        ValueError: `sites`, `given` or `params` does not fit the program, or it has only a
            minibatch of a plate.

    >>> def guide(rows):
    ...     with pyro.plate("data", rows):
    ...         pyro.sample("z", dist.Bernoulli(0.3))
    >>> tv.snapshot(guide, args=(100,))
    Product('z': Bernoulli[100])
    """
    fixed = messages.given_values(given)
    wanted = None if sites is None else dict.fromkeys([sites] if isinstance(sites, str) else sites)
    if both := [name for name in wanted or () if name in fixed]:
        raise ValueError(f"{subject(both)} is in both sites= and given=. Keep it in one.")
    with sandbox(fn, args, kwargs, params, lists_reads=False) as box:
        start = torch.get_rng_state()
        # The first run also creates lazy parameters, and shows which modules need saved ones.
        first = Recorder(box, wanted, fixed, defers_errors=True).run()
        gaussian = _gaussian_part(first, wanted, assume_independent)
        known = {*gaussian.sites, *gaussian.noise}
        first.sites = {name: site for name, site in first.sites.items() if name not in known}
        record = functools.partial(Recorder, box, wanted, fixed, known=known)
        # The laws come from an untracked run, since tracking turns torch's fused kernels off.
        is_usable = not (first.has_failed or assume_independent or box.parameters.was_late)
        if assume_independent:  # so that a change between the runs is not due to their draws
            torch.set_rng_state(start)
        reading, notes = first if is_usable else record().run(), list[str]()
        if not assume_independent:
            others: list[Recorder] = []
            with internals.validating(False):  # the tracker would only be slowed by the checks
                tracked = _tracked_run(record, lambda: others.append(record(like=reading).run()))
                notes = left_out(tracked)
            if touched := tracked.touched:
                notes.append(TOUCHED.format(listing(touched)))
            if tracked.tracker and tracked.tracker.escaped:  # a branch may yet change a draw
                for _ in range(BRANCH_RUNS):
                    _tried(record(like=reading))
            forces = _forces(reading, bool(known))
            others += [_tried(record(force=force, like=reading)) for force in forces]
            if reading is first and any(_changed(first, other) for other in others):
                reading = record().run()  # the first run may have set something up
            elif reading is first:
                others = []
            for other in others:
                _check_unchanged(reading, other)
        is_comparable = not (first.has_failed or box.parameters.was_late)
        if is_comparable and (changed := _changed(first, reading)):
            notes.append(FIRST_RUN.format(listing(changed)))
        messages.check_given(fixed, reading.latent)
        if wanted is not None:
            known_names(wanted, reading.latent | reading.observed)
        laws = reading.sites | {k: site for k, site in gaussian.sites.items() if k not in fixed}
        if not laws:
            raise ValueError(
                "The program has no unobserved sample site left to compare. Name observed sites "
                "with sites=[...]."
            )
        validate(laws)
    for note in notes:
        warn(note)
    caveats = Caveats(
        selected=wanted is not None,
        assumed_independent=bool(assume_independent),
        given=messages.digests(reading.fixed),
    )
    return product_of(laws, caveats)


def _gaussian_part(first: Recorder, wanted: Collection[str] | None, trusts: bool) -> Unmasked:
    points = [x for names, msg, _ in first.drawn if messages.is_point(msg["fn"]) for x in names]
    if not first.has_unexplained_noise or not any(wanted is None or x in wanted for x in points):
        return Unmasked()
    found = unmask(first.box, wanted, first.given, trusts)
    return Unmasked() if any(name in found.noise for name in wanted or ()) else found


def _tracked_run(record: Callable[..., Recorder], rerun: Callable[[], Any]) -> Recorder:
    with Tracker() as tracker:
        reading = record(tracker).run()
    if reading.parents:
        causes = sorted({cause for parents in reading.parents.values() for cause in parents})
        if all(reading.chosen[name] for name in reading.parents):
            # Leaving these out would compare only the noise, which may be the same in every fit.
            raise NotProductError(
                f"{subject(reading.parents)} is a Delta computed from {', '.join(causes[:6])}, so "
                "its distribution cannot be read, and the other sites may hold none of the fit. "
                "Sample it from its distribution directly, as in pyro.sample(name, Normal(loc, "
                "scale)), or fit AutoNormal or AutoMultivariateNormal."
            )
        escape = ", whose value reaches Python (if, .item(), indexing, numpy, another thread)"
        escape = escape if tracker.escaped else ""
        _refuse(f"{listing(reading.parents)} may depend on {', '.join(causes[:6])}{escape}")
    if reading.wanted is None and (escaped := tracker.reaching()):
        _refuse(f"the value of {', '.join(sorted(escaped))} reaches Python, and may add sites")
    if tracker.has_shared_draws:
        raise NotProductError(SHARED_DRAWS)
    if draws_noise(reading.box, tracker, rerun):
        _refuse(f"{listing(reading.chosen)} may depend on {UNSEEN_DRAWS}")
    return reading


def left_out(run: Recorder) -> list[str]:
    """Warnings for what shapes the program's distribution, and is in none of its sites."""
    notes = []
    if run.factors:
        notes.append(
            f"pyro.factor {subject(run.factors)} weights the latent sites, but a snapshot holds "
            "their distributions without it. To include it, use tvpyro.exact_posterior(model). To "
            f"leave it out on purpose, pass poutine.block(model, hide={list(run.factors)[:6]})."
        )
    if run.reparameterised:
        notes.append(
            f"{subject(run.reparameterised)} is computed from other sites, as poutine.reparam "
            f"does, and is left out. That leaves {listing(run.chosen)}, which may be the same in "
            "two programs that differ. Pass the program without poutine.reparam."
        )
    return [] if run.is_guide_over_model else notes


def _forces(reading: Recorder, has_disguises: bool) -> list[str]:
    """How the further runs choose their values."""
    random = [msg for _, msg, _ in reading.drawn if not messages.is_point(msg["fn"])]
    is_lone = len(reading.drawn) == 1 and not reading.drawn[0][1]["infer"].get("is_auxiliary")
    if is_lone or not random or not (reading.sites or has_disguises):
        return ["last"]  # no law can follow from a draw, so only hidden changes are left to find
    return ["first", "last"] + ["uniform"] * reading.has_discrete_draws


def _tried(run: Recorder) -> Recorder:
    try:
        run.run()
    except Exception:  # a forced value may be impossible; what ran before the failure still counts
        if run.is_misread:
            raise
        run.has_failed = True
    return run


def _changed(reading: Recorder, other: Recorder) -> list[str]:
    missing = [] if other.has_failed else [k for k in reading.sites if k not in other.sites]
    return missing + [k for k, site in other.sites.items() if not _same(site, reading.sites.get(k))]


def _check_unchanged(reading: Recorder, other: Recorder) -> None:
    if changed := _changed(reading, other):
        earlier = [name for name in other.latent if name not in changed]
        parents = f"the value of an earlier site ({listing(earlier)}) or with " * bool(earlier)
        _refuse(
            f"{subject(changed)} changes from run to run, with {parents}hidden randomness or state"
        )


def _same(a: Site, b: Site | None) -> bool:
    if a is b:
        return True
    if b is None or (a.layout, a.shape) != (b.layout, b.shape):
        return False
    if a.law is not None and not a.law.acts_like(b.law):
        return False
    if not steps.same(a.transform, b.transform) or (a.mask is None) != (b.mask is None):
        return False
    if a.mask is not None and b.mask is not None and not torch.equal(a.mask, b.mask):
        return False
    return all(
        torch.equal(x, y) or torch.allclose(x, y, rtol=0, atol=0, equal_nan=True)
        for x, y in zip(a.params.values(), b.params.values(), strict=True)
    )


def _refuse(cause: str) -> NoReturn:
    raise NotProductError(
        f"The program's sites are not independent: {cause}. For tv_distance, compare or "
        "assert_close, keep it with tvpyro.freeze(fn, args). For a product, which other calls "
        "need, hold the sites that others depend on at chosen values with "
        "snapshot(fn, given={...}), or read only independent ones with sites=[...], which gives a "
        "lower bound. Put any network in .eval() mode. Only if no distribution really changes "
        "with those values, pass assume_independent=True."
    )


def is_program(x: Any) -> bool:
    return callable(x) and not isinstance(x, type) and adapt.dispatch(type(x)) is _program


_unknown = adapt.dispatch(object)


@adapt.register(object)
def _program(x: Any) -> Any:
    if (table := foreign.converted(x)) is not None:
        return table
    if not callable(x) or isinstance(x, type):
        return _unknown(x)
    try:
        return snapshot(x)
    except TypeError as error:
        is_missing = "required" in str(error) and "argument" in str(error)
        if not is_missing or isinstance(error, ValueError):  # which is a refusal of our own
            raise
        raise TypeError(
            f"the program needs arguments ({error}). Pass tvpyro.snapshot(guide, args=(...,)), "
            "or tvpyro.freeze(guide, args=(...,)) if its sites depend on each other."
        ) from error
