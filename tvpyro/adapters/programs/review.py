"""What the user should know about the parameters with which a program has run."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from torch import Tensor
from torch.nn import Parameter
from torch.nn.parameter import is_lazy

from ...core import internals
from ...core.errors import listing, subject
from .parameters import Parameters
from .saved_params import BY_STATE_DICT


class IdleParamsError(ValueError):
    """The program reads no parameter at all."""


def review(parameters: Parameters, read: Collection[Tensor]) -> list[str]:
    """Raise if `params` did not take effect on the tensors in `read`, and return any warnings."""
    created = [name for name in parameters.store if name not in parameters.known]
    if parameters.saved is None:
        return list(_about_live(parameters, created))
    if missing := sorted({*created, *(parameters.asked - parameters.known)}):
        raise ValueError(
            f"params cannot take effect: it lacks {listing(missing)}, and holds "
            f"{listing(parameters.saved.values)}. Pass the fit of this same guide.{_if_local()}"
        )
    notes = list(_about_unrestored(parameters, read))
    if overwritten := parameters.overwritten():
        notes.append(
            f"The program wrote over the saved {listing(overwritten)}, as an initialisation from "
            "the data does. If it does so only once, call it once beforehand."
        )
    if copied := [parameters.copied[id(x)] for x in read if id(x) in parameters.copied]:
        notes.append(
            f"{subject(copied)} is not contiguous in memory, as after .t(), so a param store holds "
            "only a copy of its first value, and that was used. If it was trained or is tied to "
            "another weight, keep each fit with snapshot(guide).save(path)."
        )
    if parameters.saved.follows_training:
        notes.append(
            "params shares its tensors with the live param store, so it has followed any "
            "training since get_state(). Keep a fit with copy.deepcopy(store.get_state())."
        )
    return notes


def _if_local() -> str:
    hint = f" With module_local_params, a module's parameters are in no store. {BY_STATE_DICT}"
    return hint * internals.are_params_local()


def _about_live(parameters: Parameters, created: list[str]) -> Iterator[str]:
    if parameters.has_run:  # a fitted module refills a cleared store
        owned = {parameters.names[key] for key in parameters.bound}
        created = [name for name in created if name not in owned]
    created += parameters.local
    created += [str(parameters.label(x)) for x in parameters.keeper.lazy if not is_lazy(x)]
    if created:
        yield (
            f"The parameters {listing(created)} were not in the param store, so "
            "these may be initial values and not a fit. Fit the guide first, or pass params=."
        )
    elif parameters.keeper.blank and parameters.asked:
        yield (
            "This autoguide has never run, so it took its parameters from the param store. "
            "If that is what you want, pass params=pyro.get_param_store()."
        )
    if parameters.contested and not (parameters.has_run and _store_holds_another_guide(parameters)):
        yield (
            f"The param store holds other values for {listing(parameters.contested)} "
            "than the module does, and the module's own were read. For those of the store, "
            "pass params=pyro.get_param_store()."
        )


def _store_holds_another_guide(parameters: Parameters) -> bool:
    """Tells that from values which the user brought back for this one, by load or by scope."""
    if parameters.was_displaced:
        return False
    others = [parameters.live[name] for name in parameters.contested]
    is_trained = internals.was_trained_in_place(others[0])
    if is_trained and any(map(internals.was_read_from_store, others)):
        return True  # the usual case, which spares the slow questions below
    if internals.is_in_scope(parameters.store):
        return False
    return is_trained or internals.belongs_to_a_module(others[0])


def _about_unrestored(parameters: Parameters, read: Collection[Tensor]) -> Iterator[str]:
    unrestored = [
        x
        for x in read
        if internals.memory_of(x) not in parameters.restored and id(x) not in parameters.bound
    ]
    trainable, fixed, is_set_up_afresh = [], [], False
    assert parameters.leftovers is not None
    # A view that was taken beforehand still shows the memory of the parameter or buffer itself.
    owners = parameters.keeper.buffers | parameters.keeper.set_aside
    for tensor in unrestored:
        label = parameters.label(owners.get(internals.memory_of(tensor), tensor))
        if label is None and not (tensor.requires_grad or isinstance(tensor, Parameter)):
            is_set_up_afresh |= internals.memory_of(tensor) in parameters.leftovers.unsure
            continue  # or it is data
        label = label or f"a tensor of shape {list(tensor.shape)} made outside the program"
        if isinstance(tensor, Parameter) and tensor.requires_grad:
            trainable.append(label)
        else:
            fixed.append(label)
    if trainable or not parameters.asked and len(unrestored) == len(read):
        cause = f"does not register {listing(trainable)}" if trainable else "reads no parameter"
        raise (ValueError if trainable else IdleParamsError)(
            f"params cannot take effect: the program {cause}. Use pyro.param or pyro.module "
            f"inside it, or freeze a fixed network with requires_grad_(False).{_if_local()}"
        )
    if is_set_up_afresh:
        yield (
            "On its first call the program made a tensor from a draw or from a parameter, such as "
            "a random permutation, or an autoguide's support for Uniform(0, a). A param store does "
            "not hold that, so this may not be the guide that was fitted. Pass the fitted guide, "
            "or keep each fit with snapshot(guide).save(path)."
        )
    # What an array shows is read where nothing can see it.
    shown = filter(internals.may_be_aliased, parameters.keeper.buffers.values())
    if fixed := fixed + [parameters.keeper.labels[id(x)] for x in shown]:
        yield (
            f"params could not restore {listing(fixed)}, so the current values "
            "were used. A param store holds no buffers, running statistics, frozen layers or "
            "derived tensors. If these have changed, keep each fit with snapshot(guide).save(path)."
        )
