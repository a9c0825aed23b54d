"""A numba type that holds one number for each of `LANES` paths, and acts like a numpy array.

numba vectorises only innermost loops, which would send every path to memory and back at each step.
With this type a kernel loops over coordinates while its paths stay in SIMD registers. It is plain
LLVM vector code, so it compiles for any CPU, and every lane rounds alike.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.cpython.unsafe import numbers
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ...core.compiled import part

_ASKED = getattr(config, "CPU_FEATURES", None)
_FEATURES = codegen.get_host_cpu_features() if _ASKED is None else _ASKED
IS_WIDE = "+avx512f" in _FEATURES
# Several registers, so that one's work fills another's wait, but not so many that they spill.
LANES = 32 if IS_WIDE else 8
Lanes = Any  # to a type checker
trailing_zeros: Any = numbers.trailing_zeros  # numba annotates an argument that no caller passes
_intrinsic: Any = intrinsic
_INDEX = ir.IntType(32)


class _Vector(types.Type):
    """Of float64, int64, uint64 or boolean."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


def _spread(context: Any, builder: Any, value: Any, kind: Any, vector: _Vector) -> Any:
    """A scalar in every lane. Lanes pass as they are."""
    if isinstance(kind, _Vector):
        return value
    empty = context.get_value_type(vector)(None)
    first = builder.insert_element(
        empty, context.cast(builder, value, kind, vector.dtype), _INDEX(0)
    )
    return builder.shuffle_vector(first, empty, ir.VectorType(_INDEX, LANES)(None))


def _define(name: str, on_floats: str | None, on_integers: str | None = None) -> None:
    """An operator, from the names of its LLVM instructions or the symbol of its comparison."""
    compares = not (on_floats or "a").isalpha()

    def typer(a: Any, b: Any) -> _Vector | None:
        vectors = {x for x in (a, b) if isinstance(x, _Vector)}
        if len(vectors) != 1:
            return None
        return _Vector(types.boolean) if compares else vectors.pop()

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = next(x for x in signature.args if isinstance(x, _Vector))
        a, b = (_spread(context, builder, values[k], signature.args[k], vector) for k in (0, 1))
        is_float = vector.dtype == types.float64
        if compares and is_float:
            return builder.fcmp_ordered(on_floats, a, b)
        if compares:
            compare = builder.icmp_signed if vector.dtype.signed else builder.icmp_unsigned
            return compare(on_floats, a, b)
        flags = ["contract"] if is_float else []  # a product and a sum may round once
        return getattr(builder, str(on_floats if is_float else on_integers))(a, b, flags=flags)

    for function in filter(None, (getattr(operator, f"__{x}{name}__", None) for x in ("", "i"))):
        type_callable(function)(lambda context: typer)
        for kinds in (_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector):
            lower_builtin(function, *kinds)(emit)


_define("add", "fadd", "add")
_define("sub", "fsub", "sub")
_define("mul", "fmul")
_define("truediv", "fdiv")
_define("and", None, "and_")
_define("or", None, "or_")
_define("xor", None, "xor")
_define("lshift", None, "shl")
_define("rshift", None, "lshr")
_define("lt", "<")
_define("gt", ">")


def _pointer(context: Any, builder: Any, signature: Any, values: Any, length: int) -> Any:
    """To `length` numbers of the first argument, a C-ordered array, from the second, an index."""
    kind, index_kind = signature.args[:2]
    is_tuple = isinstance(index_kind, types.BaseTuple)
    index = cgutils.unpack_tuple(builder, values[1]) if is_tuple else [values[1]]
    array = context.make_array(kind)(context, builder, values[0])
    first = cgutils.get_item_pointer(context, builder, kind, array, index)
    vector = ir.VectorType(context.get_value_type(kind.dtype), length)
    return builder.bitcast(first, vector.as_pointer())


@_intrinsic
def load(typing: Any, array: Any, index: Any) -> tuple[Any, Callable[..., Any]]:
    """The `LANES` numbers from array[index] on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values, LANES), align=8)

    return _Vector(array.dtype)(array, index), emit


@_intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> tuple[Any, Callable[..., Any]]:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _pointer(context, builder, signature, values, LANES), align=8)

    return types.void(array, index, _Vector(array.dtype)), emit


def _shuffled(builder: Any, a: Any, b: Any, places: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INDEX, len(places))(list(places)))


def _pick(builder: Any, table: Any, places: Any) -> Any:
    """LLVM makes one shuffle of each register, where the CPU has such an instruction."""
    found = ir.VectorType(table.type.element, LANES)(None)
    for lane in map(_INDEX, range(LANES)):
        value = builder.extract_element(table, builder.extract_element(places, lane))
        found = builder.insert_element(found, value, lane)
    return found


@_intrinsic
def lookup(typing: Any, array: Any, index: Any, keys: Any) -> tuple[Any, Callable[..., Any]]:
    """Of the eight numbers from array[index] on, the one that a key's three lowest bits name.

    Without AVX-512 no register holds all eight, so their two halves are looked up apart.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table = builder.load(_pointer(context, builder, signature, values, 8), align=8)
        places = builder.and_(values[2], values[2].type(7))
        if IS_WIDE:
            return _pick(builder, table, places)
        halves = builder.bitcast(table, ir.VectorType(_INDEX, 16))
        places = builder.trunc(places, ir.VectorType(_INDEX, LANES))
        low, high = (
            _pick(builder, _shuffled(builder, halves, halves, range(k, 16, 2)), places)
            for k in (0, 1)
        )
        woven = _shuffled(builder, low, high, [k // 2 + k % 2 * LANES for k in range(2 * LANES)])
        return builder.bitcast(woven, context.get_value_type(signature.return_type))

    return _Vector(array.dtype)(array, index, keys), emit


@_intrinsic
def spread(typing: Any, value: Any) -> tuple[Any, Callable[..., Any]]:
    """One number in every lane."""
    vector = _Vector(types.unliteral(value))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _spread(context, builder, values[0], value, vector)

    return vector(value), emit


@_intrinsic
def where(typing: Any, mask: Any, a: Any, b: Any) -> tuple[Any, Callable[..., Any]]:
    vector = a if isinstance(a, _Vector) else _Vector(types.unliteral(a))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        choices = (_spread(context, builder, values[k], signature.args[k], vector) for k in (1, 2))
        return builder.select(values[0], *choices)

    return vector(mask, a, b), emit


@_intrinsic
def bits(typing: Any, mask: Any) -> tuple[Any, Callable[..., Any]]:
    """An integer whose bit k is lane k."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(LANES)), ir.IntType(64))

    return types.int64(mask), emit


@_intrinsic
def signed(typing: Any, lanes: Any) -> tuple[Any, Callable[..., Any]]:
    """The same bits as int64."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(signature.return_type))

    return _Vector(types.int64)(lanes), emit


@part
def between(low: float, x: Lanes, high: float) -> Lanes:
    """Integers that are negative where low < x < high. A loop joins these faster than masks."""
    return signed(low - x) & signed(x - high)


@part
def append(paths: np.ndarray, count: int, first: int, marks: Lanes) -> int:
    """List `first` + k after the `count` in `paths`, for each lane k that `between` marked."""
    left = bits(marks < 0)
    while left:
        paths[np.uint64(count)] = first + trailing_zeros(left)
        count, left = count + 1, left & (left - 1)
    return count
