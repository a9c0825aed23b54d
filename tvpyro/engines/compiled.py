"""The one way in which kernels are compiled. Importing this loads numba."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

Int = int | np.signedinteger  # kernels cast to numpy's integers, which numba treats as plain ones

# No fastmath: every lane rounds alike, however the paths are split among threads.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """A function that Python calls. It is cached on disk, if any cache folder can be written."""
    try:
        return numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**OPTIONS)(function)


def part(function: F) -> F:
    """A function that only kernels call."""
    options: dict[str, Any] = {**OPTIONS, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)
