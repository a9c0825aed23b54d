"""Every use of the private parts of Pyro, torch and numpy. Each assumption here has a test.

So are the looks at the garbage collector and the call stack for what those libraries do not record,
each with why nothing else can tell.
"""

from __future__ import annotations

import ctypes
import functools
import gc
import importlib
import inspect
import random
import sys
import threading
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import CodeType, FunctionType, GeneratorType
from typing import Any

import numpy as np
import pyro
import torch
from pyro.infer.autoguide import AutoCallable, AutoContinuous, AutoGuide, AutoNormal
from pyro.nn import PyroModule
from pyro.ops.packed import pack
from pyro.ops.rings import LogRing
from pyro.params.param_store import ParamStoreDict
from pyro.poutine import Trace, runtime
from pyro.poutine.broadcast_messenger import BroadcastMessenger
from pyro.poutine.subsample_messenger import SubsampleMessenger
from torch import Tensor
from torch import distributions as td
from torch.distributions.constraints import Constraint
from torch.nn import Module
from torch.nn.utils import _named_member_accessor
from torch.utils._python_dispatch import TorchDispatchMode

# Interception


class intercepted(AbstractContextManager[None]):
    """Send this thread's calls of `owner.name` to `wrapper(original, *args, **kwargs)`.

    With `away`, those of all other threads instead.
    """

    def __init__(
        self, owner: Any, name: str, wrapper: Callable[..., Any], away: bool = False
    ) -> None:
        self.owner, self.name, self.wrapper, self.away = owner, name, wrapper, away

    def __enter__(self) -> None:
        owner, name, wrapper = self.owner, self.name, self.wrapper
        raw = self.raw = vars(owner).get(name)
        self.thread: int | None = threading.get_ident()

        def call(*args: Any, **kwargs: Any) -> Any:
            if (threading.get_ident() == self.thread) != self.away:
                return wrapper(original, *args, **kwargs)
            return original(*args, **kwargs)

        call.__name__ = name  # by which a `TorchFunctionMode` knows it
        # To set a special method, Python visits every subclass: of Module, for longer than ten
        # runs of a small guide. So the function stays in place, and gets other code.
        if name.startswith("__") and type(raw) is FunctionType:
            code, options = raw.__code__, raw.__kwdefaults__
            original = FunctionType(code, raw.__globals__, name, raw.__defaults__, raw.__closure__)
            original.__kwdefaults__, self.original = options, original
            raw.__kwdefaults__ = {**(options or {}), "_detour": call}
            raw.__code__ = _detour(code.co_freevars)
        else:
            original, self.original = getattr(owner, name), None  # type: ignore[assignment]
            setattr(owner, name, staticmethod(call) if isinstance(raw, staticmethod) else call)

    def __exit__(self, *error: Any) -> None:
        raw: Any = self.raw
        if self.original:
            raw.__code__, raw.__kwdefaults__ = self.original.__code__, self.original.__kwdefaults__
        elif raw is None:  # it was inherited
            delattr(self.owner, self.name)
        else:
            setattr(self.owner, self.name, raw)
        self.thread = None  # someone may have kept `call`


class Hooks(AbstractContextManager[None]):
    """Enters several at once. An `ExitStack` would take as long as they do."""

    def __init__(self, *hooks: AbstractContextManager[None]) -> None:
        self.hooks, self.entered = hooks, list[AbstractContextManager[None]]()

    def __enter__(self) -> None:
        try:
            for hook in self.hooks:
                hook.__enter__()
                self.entered.append(hook)
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *error: Any) -> None:
        try:
            while self.entered:
                self.entered.pop().__exit__(None, None, None)
        finally:
            if self.entered:  # after Ctrl-C
                self.__exit__()


@functools.cache
def _detour(cells: tuple[str, ...]) -> CodeType:
    """Code that only calls its `_detour` argument, and fits a function with this closure."""
    names = ", ".join(cells)
    body = f"_detour(*args, **kwargs) if _detour else ({names})"
    return eval(f"lambda {names}: lambda *args, _detour, **kwargs: {body}")(*cells).__code__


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


@contextmanager
def on_assignment(name: str, notify: Callable[[Tensor], None]) -> Iterator[None]:
    """Calls `notify(tensor)` before this thread sets `.data` or the like, which is no operation."""
    torch.overrides.get_default_nowrap_functions()  # a cache, which must hold torch's own fields
    before, field, thread = vars(Tensor).get(name), getattr(Tensor, name), threading.get_ident()

    def assign(tensor: Tensor, value: Any) -> None:
        if threading.get_ident() == thread:
            notify(tensor)
        field.__set__(tensor, value)

    setattr(Tensor, name, property(field.__get__, assign, field.__delete__))
    try:
        yield
    finally:
        if before is None:  # it was inherited
            delattr(Tensor, name)
        else:
            setattr(Tensor, name, before)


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


def keeping_what_was_written() -> AbstractContextManager[None]:
    """An expanded row looks the same whether it was one number or a minibatch of one."""

    def expand(original: Any, msg: Any) -> None:
        msg.setdefault("as_written", msg["fn"])
        original(msg)

    return intercepted(BroadcastMessenger, "_pyro_sample", expand)


def as_written(msg: Any) -> Any:
    """Under `keeping_what_was_written`: the site's distribution before plates expanded it."""
    return msg.get("as_written", msg["fn"])


def is_unconstrained(name: str) -> bool:
    """Of `AutoNormal`'s auxiliary site for one model site, or the tensor behind a `PyroParam`."""
    return name.endswith("_unconstrained")


def prototypes_behind(guide: Module, name: str) -> dict[str, Any]:
    """The model's sites for which this autoguide draws the auxiliary site `name`, if any."""
    if not isinstance(guide, AutoNormal | AutoContinuous) or guide.prototype_trace is None:
        return {}
    if isinstance(guide, AutoContinuous):
        is_latent = name == f"_{guide._pyro_name}_latent"
        return dict(guide.prototype_trace.iter_stochastic_nodes()) if is_latent else {}
    base = name.removesuffix("_unconstrained")
    return {base: guide.prototype_trace.nodes[base]} if base in guide._event_dims else {}


def group_being_drawn() -> dict[str, Any]:
    """The sites of the `EasyGuide` group whose `sample` is running, each with its own `plates`.

    Its auxiliary site has any name that the user likes, so only the call stack ties the two.
    """
    module, frame = sys.modules.get("pyro.contrib.easyguide.easyguide"), inspect.currentframe()
    while module and frame:
        if frame.f_code is module.Group.sample.__code__:
            group = frame.f_locals["self"]
            sites = {site["name"]: site for site in group.prototype_sites}
            return {
                k: {"fn": x["fn"], "plates": group._site_batch_shapes[k]} for k, x in sites.items()
            }
        frame = frame.f_back
    return {}


# Distributions and transforms

COSINE_CACHE = "_weight_cache"  # None until a DiscreteCosineTransform has run
# The bound methods that Pyro's flows keep as attributes, and the methods that these may hide.
FLOW_METHODS = {"_call_stable", "_inverse_stable", "_params", "_u_unnormed"}
REBOUND = "_call", "_inverse"
# What a new transform has for its last call and its inverse, and what a copy can do without.
EMPTY_CACHES = {"_cache_size": 0, "_cached_x_y": (None, None), "_inv": None}
NOT_COPIED = {*EMPTY_CACHES, "_validate_args", "_is_full_backward_hook"}
INVERSE, INVERSE_CALL = "_inv", "_inv_call"
_INCIDENTAL = {INVERSE, "_event_dim", "_validate_args", "_pyro_context", "_pyro_name"}
_INCIDENTAL |= vars(Module()).keys() - {"_parameters", "_buffers", "_modules"}


def is_rebound(transform: Any, x: Any) -> bool:
    """Whether `x` is a method that one of Pyro's flows has put in the place of another."""
    return getattr(x, "__self__", None) is transform and x.__name__ in FLOW_METHODS


def is_incidental(attribute: str) -> bool:
    """A cache or a piece of bookkeeping, which does not change what a transform computes."""
    return attribute in _INCIDENTAL or is_cache(attribute)


def is_cache(attribute: str) -> bool:
    return attribute.startswith("_cache")


def is_inverse(transform: Any) -> bool:
    return type(transform) is td.transforms._InverseTransform


def uncached(transform: td.Transform) -> Callable[[Tensor], Tensor]:
    return transform._call


def mask_of(masked: Any) -> Tensor | bool:
    return masked._mask


def categorical_of(d: td.Distribution) -> td.Distribution:
    """What holds the `probs` of a one-hot, multinomial or relaxed distribution."""
    return vars(d).get("_categorical") or d.base_dist  # type: ignore[attr-defined]


def place_of(d: Any, argument: str) -> str | None:
    """The private attribute in which a constructor has kept this argument."""
    return f"_{argument}" if f"_{argument}" in vars(d) else None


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


def ever_stored(store: ParamStoreDict) -> Container[Tensor]:
    """Since it was last cleared. Loading a fit or assigning a value takes nothing out of these."""
    return store._param_to_name


def is_copied_by_a_store(parameter: Tensor) -> bool:
    """Then the store keeps its first value, whatever becomes of the parameter itself."""
    return parameter.layout is torch.strided and not parameter.is_contiguous()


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


def is_table_of_a_module(attribute: str) -> bool:
    """Where torch or Pyro lists its parameters, buffers, parts or hooks."""
    return attribute in _TABLES or attribute.startswith("_pyro_")


_TABLES = set(vars(Module()))


def scripted_attributes(module: torch.jit.ScriptModule) -> tuple[Any, dict[str, Any]]:
    """They are held in C++, and not in `vars`. Returns what has `setattr`, and their values."""
    inner = module._c
    kinds = torch._C.ConcreteModuleType.from_jit_type(inner._type()).get_attributes()  # type: ignore
    return inner, {name: inner.getattr(name) for name in kinds}


def script_behind(module: Module) -> Module | None:
    """What holds the parameters of a module from `torch.jit.trace`."""
    return vars(module).get("_actual_script_module")


def forget_derived_weights() -> None:
    """Empty the caches of `autocast` and `parametrize.cached`, which know a weight by identity."""
    torch.clear_autocast_cache()
    torch.nn.utils.parametrize._cache.clear()


def has_hooks(x: Any) -> bool:
    return isinstance(x, Module) and bool(x._forward_hooks or x._forward_pre_hooks)


def own_child(module: Module, name: str) -> Module | None:
    return module._modules.get(name)


def are_params_local() -> bool:
    """The setting `module_local_params`. `pyro.settings.get` is too slow for every attribute."""
    return pyro.nn.module._MODULE_LOCAL_PARAMS


def is_context(x: Any) -> bool:
    """The object by which a `PyroModule` and its parts know that they run."""
    return type(x) is pyro.nn.module._Context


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


def innermost_mode() -> Any:
    """The `OperationMode` that sees an operation first, if any."""
    count = torch._C._len_torch_dispatch_stack()
    return torch._C._get_dispatch_stack_at(count - 1) if count else None


def lift_mode() -> None:
    """Takes the innermost `OperationMode` off, faster than leaving it."""
    torch._C._pop_torch_dispatch_stack(None)


def lower_mode(mode: OperationMode) -> None:
    torch._C._push_on_torch_dispatch_stack(mode)


def as_plain_tensors() -> AbstractContextManager[Any]:
    """Passes over the `__torch_function__` of subclasses."""
    return torch._C.DisableTorchFunctionSubclass()


def is_called_by_a_library(mode_module: str) -> bool:
    """For a `TorchFunctionMode` in that module: whether torch or Pyro made the call.

    A mode is not told its caller, and `if (scale > 0).all()` looks the same in a distribution's
    checks as in a program. Turning validation off would leave `validate_args=True` and asserts.
    """
    return str(_caller(mode_module).f_globals.get("__name__")).startswith(
        ("torch.", "pyro.", "tvpyro.")
    )


@contextmanager
def on_own_call(owner: Any, name: str, notify: Callable[[], None]) -> Iterator[None]:
    """Calls `notify()` when code that is not torch's, Pyro's or ours calls `owner.name`."""

    def call(original: Any, /, *args: Any, **kwargs: Any) -> Any:
        if not is_called_by_a_library(__name__):
            notify()
        return original(*args, **kwargs)

    with intercepted(owner, name, call):
        yield


def is_scoring_probs() -> bool:
    """Whether the present clamp is one by which a library's law turns its `probs` into a score.

    The operation is the same when a program clamps its own data, or asks for `.logits`.
    """
    frame: Any = sys._getframe(1)
    while frame and frame.f_code is not torch.distributions.utils.clamp_probs.__code__:
        frame = frame.f_back
    libraries = "torch.", "pyro.", "tvpyro."  # whose hooks may lie in between
    while frame and str(frame.f_globals.get("__name__")).startswith(libraries):
        if frame.f_code.co_name in ("log_prob", "__init__"):
            return True
        frame = frame.f_back
    return False


def is_seeding_no_workers(mode_module: str) -> bool:
    """Likewise: each pass over a `DataLoader` draws a seed for its workers, even if it has none."""
    frame = _caller(mode_module)
    is_loader = frame.f_code is torch.utils.data.dataloader._BaseDataLoaderIter.__init__.__code__
    return is_loader and not frame.f_locals["loader"].num_workers


def _caller(mode_module: str) -> Any:
    frame: Any = sys._getframe(2)
    while frame.f_globals.get("__name__") in (mode_module, "torch.overrides", "torch._tensor"):
        frame = frame.f_back
    return frame


def unwatched() -> AbstractContextManager[Any]:
    """Hides operations from every `TorchFunctionMode`."""
    return torch._C.DisableTorchFunction()


def is_unwatched() -> bool:
    return torch._C._is_torch_function_all_disabled()


def watched() -> AbstractContextManager[Any]:
    """Undoes `unwatched`."""
    return torch._C._EnableTorchFunction()


_is_wrapped = torch._C._functorch.is_functorch_wrapped_tensor


def memory_behind(tensor: Tensor) -> int:
    """`memory_of`, also under `vmap` or a mode."""
    with unwatched():
        return memory_of(unwrapped(tensor))


def unwrapped(tensor: Tensor) -> Tensor:
    """The tensor behind the stand-in that `vmap` or `grad` hands to a function."""
    while _is_wrapped(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def was_written(tensor: Tensor) -> bool:
    """In place, since it was made. Inference mode keeps no count."""
    return not tensor.is_inference() and tensor._version > 0


def keeping_count_of_writes(tensor: Tensor) -> AbstractContextManager[None]:
    """For a block that undoes its writes. A backward pass that is under way checks that count."""
    if tensor.is_inference():
        return nullcontext()
    return torch.autograd.grad_mode._unsafe_preserve_version_counter(tensor)


_address = torch._C._storage_address  # type: ignore[attr-defined]


def memory_of(tensor: Tensor) -> int:
    """The same number for a tensor and all its views, for as long as one of them lives."""
    return _address(tensor) if tensor.layout is torch.strided else id(tensor)


def base_of(tensor: Tensor) -> Tensor:
    return tensor if tensor._base is None else tensor._base


def may_be_aliased(tensor: Tensor) -> bool:
    """Whether an array may show its memory. Torch never again resizes what it shared with one."""
    return tensor.layout == torch.strided and not tensor.untyped_storage().resizable()


def identity_of(generator: torch.Generator) -> int:
    """An operation may be handed another Python object for the same generator."""
    return generator._cdata  # type: ignore[attr-defined]


class Operation:
    """What torch declares about one of its operations."""

    def __init__(self, func: Any) -> None:
        self.func, self.run, schema = func, func._op, func._schema.arguments
        self.is_built_in = func.namespace in ("aten", "prim", "prims", "profiler")
        if not self.is_built_in:  # it imports this when it runs, which fails if `unwatched`
            with watched():
                importlib.import_module("torch._dynamo")
        self.defaults = [(x.name, x.default_value) for x in schema]
        self.name = str(func._schema.name).rpartition("::")[2]
        # `zeros_like`, `new_ones` and their kin take only the shape or the dtype.
        self.reads = not (self.name.endswith("_like") or self.name.startswith(("new_", "lift_")))
        self.may_draw = torch.Tag.nondeterministic_seeded in func.tags
        self.takes_generator = any("Generator" in str(x.type) for x in schema)
        self.makes_a_view = func.is_view
        self.may_copy = not func.is_view or self.name == "to"  # which another mode passes on whole
        self.writes = [x.name for x in schema if x.alias_info and x.alias_info.is_write]
        # Batch norm writes to its running statistics and declares nothing. So may any other, but
        # for torch's own draws, views, operations on a lone tensor, and those tagged as pure.
        tensors = sum("Tensor" in str(x.type) for x in schema)
        is_pure = func.is_view or {torch.Tag.core, torch.Tag.pointwise} & {*func.tags}
        is_plain = self.is_built_in and (tensors < 2 or is_pure)
        self.may_hide_writes = not (is_plain or self.may_draw)
        self.makes_new_memory = bool(is_pure) and not (func.is_view or self.writes)

    def values(self, names: Sequence[str], args: Any, kwargs: dict[str, Any]) -> list[Any]:
        return [
            args[position] if position < len(args) else kwargs.get(name, default)
            for position, (name, default) in enumerate(self.defaults)
            if name in names
        ]

    def is_random(self, args: Any, kwargs: dict[str, Any]) -> bool:
        """Attention and its kin are tagged as random even with their dropout off."""
        switches = "dropout_p", "dropout", "train", "training"
        return self.may_draw and all(self.values(switches, args, kwargs))

    def written(self, args: Any, kwargs: dict[str, Any]) -> list[Any]:
        """The arguments that it says it changes in place."""
        return self.values(self.writes, args, kwargs) if self.writes else []


_OPERATIONS: dict[int, Operation] = {}


def operation(func: Any) -> Operation:
    if (known := _OPERATIONS.get(id(func))) is None:  # its own hash is written in Python
        known = _OPERATIONS[id(func)] = Operation(func)
    return known


def is_validating() -> bool:
    """Whether distributions check their arguments by default. torch has only a setter."""
    return td.Distribution._validate_args


class validating(AbstractContextManager[None]):
    """Switches distributions' checks for this thread. torch's own switch would hold for all."""

    def __init__(self, is_on: bool) -> None:
        self.is_on = is_on

    def __enter__(self) -> None:
        self.thread, self.before = threading.get_ident(), vars(td.Distribution)["_validate_args"]
        td.Distribution._validate_args = self  # type: ignore[assignment]

    def __get__(self, instance: Any, owner: Any) -> bool:
        if threading.get_ident() == self.thread:
            return self.is_on
        return self.before if type(self.before) is bool else self.before.__get__(instance, owner)

    def __exit__(self, *error: Any) -> None:
        td.Distribution._validate_args = self.before


def set_onion(lkj: Any, squared_lengths: Any) -> None:
    """Give an LKJCholesky the law from which it draws the squared lengths of its rows."""
    lkj._beta = squared_lengths


# Random streams outside torch


@contextmanager
def counting_entropy() -> Iterator[list[None]]:
    """Ends with an item for each use of `secrets`, `SystemRandom`, or numpy without a seed."""
    uses: list[None] = []
    legacy = vars(np.random.mtrand)
    real = legacy["_MT19937"]
    stand_in = legacy["_MT19937"] = _Listing(real)

    def draw(original: Any, size: int) -> bytes:
        uses.append(None)
        return original(size)

    try:
        with intercepted(random, "_urandom", draw):
            yield uses
    finally:
        legacy["_MT19937"] = real
    # `RandomState(seed)` starts from entropy too, and then discards it.
    del uses[: sum(x.seed_seq is None for x in stand_in.made)]


class _Listing:
    """Stands in for a class, and lists the instances that it makes."""

    def __init__(self, cls: type) -> None:
        self.cls, self.made = cls, list[Any]()

    def __call__(self, *args: Any) -> Any:
        self.made.append(x := self.cls(*args))
        return x

    def __instancecheck__(self, x: Any) -> bool:
        return isinstance(x, self.cls)


def numpy_stream() -> Any:
    return np.random.mtrand._rand


def state_of_numpy_stream() -> Any:
    """For `set_state`. `get_state` and its inverse each take longer than a run of a small guide."""
    if (before := _numpy_bits()) is None:
        return np.random.get_state(legacy=False)
    spare = np.random.standard_normal()  # they come in pairs, and the second moves no bits
    words = memoryview(before).cast("I").tolist()
    gauss = (1, spare) if _numpy_bits() == before else (0, 0.0)
    state: Any = "MT19937", words[:-1], words[-1], *gauss
    np.random.set_state(state)
    return state


def _numpy_bits() -> bytes | None:
    if type(bits := numpy_stream()._bit_generator) is not np.random.MT19937:
        return None
    return ctypes.string_at(bits.ctypes.state_address, 4 * 625)  # 624 words and a position


def mark_of_numpy_stream() -> Any:
    """Changes with any later draw."""
    bits = numpy_stream()._bit_generator
    # This drops a spare Normal, which could be drawn with no change in the bits.
    np.random.set_bit_generator(bits)  # type: ignore[attr-defined]
    return _numpy_bits() or repr(bits.state)
