"""How hot loops are compiled."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import numba

# Sums are split into this many parts whatever the number of threads, so results do not depend on it.
CHUNKS = 4
_WORTH_THREADS = 20
Result = TypeVar("Result")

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


@contextmanager
def on_this_thread() -> Iterator[None]:
    """Keep parallel kernels on the calling thread: for small ones, waking and feeding another core costs more."""
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        yield
    finally:
        numba.set_num_threads(threads)


def in_parallel(function: Callable[[int], Result], count: int) -> list[Result]:
    """Call a function that spends its time in kernels for each number below `count`, on every core."""
    threads = numba.get_num_threads()
    # Numba's fallback threading layer must not be entered from two threads.
    if threads == 1 or count < _WORTH_THREADS or numba.threading_layer() == "workqueue":
        return [function(number) for number in range(count)]
    with ThreadPoolExecutor(threads, initializer=numba.set_num_threads, initargs=(1,)) as pool:
        return list(pool.map(function, range(count)))
