"""How hot loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Sums are split into this many parts whatever the number of threads, so results do not depend on it.
CHUNKS = 8

_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Only `prange` loops run in parallel: parallelising array expressions too would double the time to compile.
_PRANGE_ONLY = dict.fromkeys(
    ("comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil", "fusion"), False
)

prange: Any = numba.prange


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial function, cached on disk."""
    return numba.njit(**_OPTIONS)(function)


def inner_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call and that allocates nothing.

    It is spared the counting of references to its arrays, which costs more than most such functions do.
    """
    options = {**_OPTIONS, "_nrt": False, "no_cpython_wrapper": True, "cache": False}
    return numba.njit(**options)(function)


def parallel_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function whose `prange` loops use every core, cached on disk."""
    return numba.njit(parallel={**_PRANGE_ONLY, "prange": True}, **_OPTIONS)(function)
