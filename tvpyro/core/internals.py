"""Every use of the private parts of Pyro and torch. Each assumption made here has a test.

So is every look at the garbage collector or at a program's call stack, each with why nothing else
can tell.
"""

from __future__ import annotations

import functools
import gc
import inspect
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import GeneratorType
from typing import Any

import pyro
import torch
from pyro.infer.autoguide import AutoCallable, AutoContinuous, AutoGuide, AutoNormal
from pyro.nn import PyroModule
from pyro.ops.packed import pack
from pyro.ops.rings import LogRing
from pyro.params.param_store import ParamStoreDict
from pyro.poutine import Trace, runtime
from pyro.poutine.subsample_messenger import SubsampleMessenger
from torch import Tensor
from torch import distributions as td
from torch.distributions.constraints import Constraint
from torch.nn import Module
from torch.nn.utils import _named_member_accessor
from torch.utils._python_dispatch import TorchDispatchMode

# Interception


@contextmanager
def intercepted(owner: Any, name: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    """Send this thread's calls of `owner.name` to `wrapper(original, *args, **kwargs)`."""
    raw, original = vars(owner).get(name), getattr(owner, name)
    threads = {threading.get_ident()}

    def call(*args: Any, **kwargs: Any) -> Any:
        if threading.get_ident() in threads:
            return wrapper(original, *args, **kwargs)
        return original(*args, **kwargs)

    setattr(owner, name, staticmethod(call) if isinstance(raw, staticmethod) else call)
    try:
        yield
    finally:
        if raw is None:  # it was inherited
            delattr(owner, name)
        else:
            setattr(owner, name, raw)
        threads.clear()  # someone may have kept `call`


def on_plate(wrapper: Callable[..., Any]) -> AbstractContextManager[None]:
    """Calls `wrapper(original, name, size, subsample_size, subsample, ...)` for each plate."""
    return intercepted(SubsampleMessenger, "_subsample", wrapper)


def on_param(wrapper: Callable[..., Any]) -> AbstractContextManager[None]:
    """Calls `wrapper(original, name[, initial], **options)` for each `pyro.param`, even blocked."""
    return intercepted(pyro.primitives, "_param", wrapper)


def on_prototype(wrapper: Callable[..., Any]) -> AbstractContextManager[None]:
    """Calls `wrapper(original, guide, ...)` when a new autoguide runs its model."""
    return intercepted(AutoGuide, "_setup_prototype", wrapper)


def on_module_use(wrapper: Callable[..., Any]) -> Iterator[AbstractContextManager[None]]:
    """Hooks that call `wrapper(original, module, ...)` before a module is run, read or changed."""
    for name in ("_call_impl", "_apply", "__getattr__", "__setattr__"):
        yield intercepted(Module, name, wrapper)
    yield intercepted(_named_member_accessor, "swap_tensor", wrapper)  # for `functional_call`


def uncompiled() -> AbstractContextManager[Any]:
    """`torch.compile` would compile the hooks too. To ask torch first would import its compiler."""
    is_loaded = "torch._dynamo" in sys.modules
    return torch.compiler.set_stance("force_eager") if is_loaded else nullcontext()


def on_context(wrapper: Callable[..., Any]) -> AbstractContextManager[None]:
    """Calls `wrapper(original, context)` when a `PyroModule` starts to run.

    A tree of modules shares one context, which also holds their parameters if those are local.
    """
    return intercepted(pyro.nn.module._Context, "__enter__", wrapper)


def handler_stacks() -> tuple[list[Any], list[Any]]:
    """The enclosing handlers, and the dimensions that their plates have taken."""
    return runtime._PYRO_STACK, runtime._DIM_ALLOCATOR._stack


# Sample statements


def is_deterministic(msg: Any) -> bool:
    return bool(msg["infer"].get("_deterministic"))


def enumerated_dim(msg: Any) -> int | None:
    """The batch dimension along which `poutine.enum` has laid out a site's values."""
    return msg["infer"].get("_enumerate_dim")


def packed(factors: Sequence[tuple[Any, Tensor]]) -> tuple[list[Tensor], dict[str, str], set[str]]:
    """Sites' tensors with named dimensions, each plate's name, and those of enumerated values."""
    trace = Trace()
    for k, (msg, _) in enumerate(factors):
        trace.add_node(str(k), **{**msg, "infer": dict(msg["infer"])})
    trace.symbolize_dims()
    sites: Any = zip(trace.nodes.values(), factors, strict=True)
    terms = [pack(x.view_as(x), site["infer"]["_dim_to_symbol"]) for site, (_, x) in sites]
    plates = trace.plate_to_symbol
    return terms, plates, {dim for x in terms for dim in x._pyro_dims} - set(plates.values())


def log_ring(backend: str) -> LogRing:
    """It contracts with the `einsum` of the module that has this name."""
    ring = LogRing()
    ring._backend = backend
    return ring


def as_written(msg: Any) -> Any:
    """For a handler: the site's distribution before plates expanded it, which no message keeps.

    An expanded row looks the same whether it was one number or a minibatch of one. Wrapping
    `pyro.sample` would miss programs that imported it by name, so its frame is read.
    """
    frame = inspect.currentframe()
    while frame and frame.f_code is not pyro.sample.__code__:
        frame = frame.f_back
    return frame.f_locals["fn"] if frame else msg["fn"]


def prototypes_behind(guide: Module, name: str) -> dict[str, Any]:
    """The model's sites for which this autoguide draws the auxiliary site `name`, if any."""
    if not isinstance(guide, AutoNormal | AutoContinuous) or guide.prototype_trace is None:
        return {}
    if isinstance(guide, AutoContinuous):
        is_latent = name == f"_{guide._pyro_name}_latent"
        return dict(guide.prototype_trace.iter_stochastic_nodes()) if is_latent else {}
    base = name.removesuffix("_unconstrained")
    return {base: guide.prototype_trace.nodes[base]} if base in guide._event_dims else {}


# Distributions and transforms

COSINE_CACHE = "_weight_cache"  # None until a DiscreteCosineTransform has run
# The bound methods that Pyro's flows keep as attributes, and the methods that these may hide.
FLOW_METHODS = {"_call_stable", "_inverse_stable", "_params", "_u_unnormed"}
REBOUND = "_call", "_inverse"
_INCIDENTAL = {"_inv", "_event_dim", "_validate_args", "_pyro_context", "_pyro_name"}
_INCIDENTAL |= vars(Module()).keys() - {"_parameters", "_buffers", "_modules"}


def is_incidental(attribute: str) -> bool:
    """A cache or a piece of bookkeeping, which does not change what a transform computes."""
    return attribute in _INCIDENTAL or attribute.startswith("_cache")


def is_inverse(transform: Any) -> bool:
    return type(transform) is td.transforms._InverseTransform


def uncached(transform: td.Transform) -> Callable[[Tensor], Tensor]:
    return transform._call


def mask_of(masked: Any) -> Tensor | bool:
    return masked._mask


def categorical_of(d: td.OneHotCategorical | td.Multinomial) -> td.Categorical:
    return d._categorical


def main_parameter(d: td.Distribution) -> Tensor | None:
    """`probs` or `logits`, as given; but `logits` after an `expand` with both cached."""
    return vars(d).get("_param")


def sampling_factor(d: td.MultivariateNormal) -> Tensor:
    """The Cholesky factor that it samples with. Reading `scale_tril` would cache that."""
    return vars(d)["_unbroadcasted_scale_tril"]


def low_rank_parts(d: td.LowRankMultivariateNormal) -> tuple[Tensor, Tensor]:
    """The `cov_factor` and `cov_diag` that it samples with, whatever those are set to later."""
    factor, diagonal = d._unbroadcasted_cov_factor, d._unbroadcasted_cov_diag
    return factor.expand(*d.loc.shape, -1), diagonal.expand(d.loc.shape)


def factor_of_precision(precision: Tensor) -> Tensor:
    """Bit for bit the `sampling_factor` of a Normal with this precision matrix."""
    return td.multivariate_normal._precision_to_scale_tril(precision)


# The param store


def store_contents(store: ParamStoreDict) -> tuple[dict[str, Tensor], dict[str, Constraint]]:
    """Its own dicts of unconstrained values and constraints. `get_state` would alter the values."""
    return store._params, store._constraints


def was_trained_in_place(parameter: Tensor) -> bool:
    """Whether an optimiser has stepped it. Loading or initialising writes once at most."""
    return parameter._version > 1


def was_read_from_store(parameter: Tensor) -> bool:
    """For a real-valued parameter: since the store was last saved, loaded or scoped."""
    return "unconstrained" in vars(parameter)


def belongs_to_a_module(parameter: Tensor) -> bool:
    """A tensor has no link to its module, so only the garbage collector can tell.

    The module may never run while a program is read. Only a warning rests on this.
    """
    holders = [x for x in gc.get_referrers(parameter) if isinstance(x, dict)]
    states = (x for x in gc.get_referrers(*holders) if isinstance(x, dict | Module))
    return any(isinstance(x, Module) or "_parameters" in x for x in states)


def is_in_scope(store: ParamStoreDict) -> bool:
    """An open `store.scope()` leaves no mark on the store, only a suspended generator.

    It was opened before any hook could see it. Only a warning rests on this.
    """
    code = inspect.unwrap(ParamStoreDict.scope).__code__
    return any(
        isinstance(x, GeneratorType) and x.gi_code is code or getattr(x, "f_code", None) is code
        for x in gc.get_referrers(store)
        if isinstance(x, GeneratorType) or inspect.isframe(x)  # a frame before Python 3.11
    )


# Modules


def is_constructed(module: Module) -> bool:
    return "_parameters" in vars(module)


def own_parameters(module: Module) -> dict[str, Tensor]:
    return {name: x for name, x in module._parameters.items() if x is not None}


def own_buffers(module: Module) -> dict[str, Tensor]:
    return {name: x for name, x in module._buffers.items() if x is not None}


def set_buffer(module: Module, name: str, value: Tensor) -> None:
    module._buffers[name] = value


def has_hooks(x: Any) -> bool:
    return isinstance(x, Module) and bool(x._forward_hooks or x._forward_pre_hooks)


def own_child(module: Module, name: str) -> Module | None:
    return module._modules.get(name)


def are_params_local() -> bool:
    """The setting `module_local_params`. `pyro.settings.get` is too slow for every attribute."""
    return pyro.nn.module._MODULE_LOCAL_PARAMS


def is_running(module: PyroModule) -> bool:
    return bool(module._pyro_context.active)


def has_run_before(context: Any) -> bool:
    return context.used and not context.active


def is_blank_autoguide(module: Module) -> bool:
    """It will create parameters when it first runs. A list of guides leaves that to its parts."""
    if not isinstance(module, AutoGuide) or isinstance(module, AutoCallable):
        return False
    return module.prototype_trace is None and (hasattr(module, "_init_loc") or not module._modules)


def name_in_store(module: PyroModule, attribute: str) -> str:
    """Only while the module is running."""
    return module._pyro_get_fullname(attribute)


def pyro_param(module: PyroModule, attribute: str) -> tuple[Tensor, Constraint] | None:
    """The unconstrained tensor and the constraint behind a `PyroParam`."""
    parameter = module._parameters.get(f"{attribute}_unconstrained")
    if parameter is None or attribute not in module._pyro_params:
        return None
    return parameter, module._pyro_params[attribute][0]


def set_constraint(module: PyroModule, attribute: str, rule: Constraint) -> None:
    module._pyro_params[attribute] = rule, module._pyro_params[attribute][1]


# Tensor operations


class OperationMode(TorchDispatchMode):
    """Sees every operation on tensors, inside scripted modules too."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first operation would import torch's compiler


def is_called_by_a_library(mode_module: str) -> bool:
    """For a `TorchFunctionMode` in that module: whether torch or Pyro made the call.

    A mode is not told its caller, and `if (scale > 0).all()` looks the same in a distribution's
    checks as in a program. Turning validation off would leave `validate_args=True` and asserts.
    """
    frame: Any = sys._getframe(1)
    while frame.f_globals.get("__name__") in (mode_module, "torch.overrides", "torch._tensor"):
        frame = frame.f_back
    return str(frame.f_globals.get("__name__")).startswith(("torch.", "pyro.", "tvpyro."))


def unwatched() -> AbstractContextManager[Any]:
    """Hides operations from every `TorchFunctionMode`."""
    return torch._C.DisableTorchFunction()


def is_unwatched() -> bool:
    return torch._C._is_torch_function_all_disabled()


def watched() -> AbstractContextManager[Any]:
    """Undoes `unwatched`."""
    return torch._C._EnableTorchFunction()


def unwrapped(tensor: Tensor) -> Tensor:
    """The tensor behind the stand-in that `vmap` or `grad` hands to a function."""
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def was_written(tensor: Tensor) -> bool:
    """In place, since it was made. Inference mode keeps no count."""
    return not tensor.is_inference() and tensor._version > 0


def memory_of(tensor: Tensor) -> int:
    """The same number for a tensor and all its views, for as long as one of them lives."""
    return tensor.untyped_storage()._cdata if tensor.layout == torch.strided else id(tensor)


@functools.cache
def operation_name(operation: Any) -> str:
    return str(operation._schema.name).rpartition("::")[2]


@functools.cache
def _may_draw(operation: Any) -> bool:
    return torch.Tag.nondeterministic_seeded in operation.tags


def is_random(operation: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    """Attention and its kin are tagged as random even with their dropout off."""
    return _may_draw(operation) and all(
        args[position] if position < len(args) else kwargs.get(x.name, x.default_value)
        for position, x in enumerate(operation._schema.arguments)
        if x.name in ("dropout_p", "dropout", "train", "training")
    )


def written_by(operation: Any, args: Any, kwargs: dict[str, Any]) -> list[Any]:
    """The arguments that an operation changes in place."""
    if not operation._schema.is_mutable:
        return []
    return [
        args[position] if position < len(args) else kwargs.get(argument.name)
        for position, argument in enumerate(operation._schema.arguments)
        if argument.alias_info is not None and argument.alias_info.is_write
    ]


def is_validating() -> bool:
    """Whether distributions check their arguments by default. torch has only a setter."""
    return torch.distributions.Distribution._validate_args


def set_onion(lkj: Any, squared_lengths: Any) -> None:
    """Give an LKJCholesky the law from which it draws the squared lengths of its rows."""
    lkj._beta = squared_lengths
