"""Threads and the kernel cache. Importing this loads no heavy library."""

import ctypes
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

# Numba and OpenCV take turns on all cores. BLAS threads and spinning OpenMP workers would only fight them.
_QUIET_OPENMP = {"OMP_WAIT_POLICY": "passive"}
_SERIAL_BLAS = {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
ONE_THREAD = {"NUMBA_NUM_THREADS": "1", **_SERIAL_BLAS}  # the environment of a worker
_MALLOC_OPTIONS = {-1: 96 << 20, -3: 32 << 20}  # M_TRIM_THRESHOLD and M_MMAP_THRESHOLD
_compiling = threading.Event()


def prepare_process() -> None:
    """For processes that are ours alone. Call it before NumPy is imported; what the user has set stays."""
    for name, value in {**_QUIET_OPENMP, **_SERIAL_BLAS}.items():
        os.environ.setdefault(name, value)
    _keep_freed_memory()


def _keep_freed_memory() -> None:
    """glibc hands each large array back to the system, and the next one then pays for every page again."""
    with suppress(AttributeError, OSError):
        for option, size in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, size)


def release_freed_memory() -> None:
    """Before large arrays are made: they cannot use the holes that small ones have left in glibc's heap."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


def ensure_kernel_cache() -> None:
    """Numba caches beside the source, else in the user's cache folder, and fails to import kernels with neither."""
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "numba"
    if "NUMBA_CACHE_DIR" in os.environ or _can_write(Path(__file__).parent / "__pycache__") or _can_write(user_cache):
        return
    folder = Path(tempfile.gettempdir()) / f"livissfm-kernels-{os.getuid()}"
    with suppress(FileExistsError):
        folder.mkdir(mode=0o700)
    # The cache holds machine code, so a folder that someone else could write to is not used.
    status = folder.lstat()
    private = status.st_uid == os.getuid() and not status.st_mode & 0o022
    os.environ["NUMBA_CACHE_DIR"] = str(folder) if private else tempfile.mkdtemp(prefix="livissfm-kernels-")


def _can_write(folder: Path) -> bool:
    return os.access(next(path for path in (folder, *folder.parents) if os.path.exists(path)), os.W_OK)


@contextmanager
def shared_cores() -> Iterator[None]:
    """The thread limits of `prepare_process` within a host program, which gets its own back afterwards."""
    import cv2
    import numba
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
    from threadpoolctl import threadpool_limits

    # OpenMP reads the environment once, when Numba starts its threads.
    added = {name: value for name, value in _QUIET_OPENMP.items() if name not in os.environ}
    os.environ.update(added)
    try:
        threads = numba.get_num_threads()
    finally:
        for name in added:
            del os.environ[name]
    opencv_threads = cv2.getNumThreads()
    cv2.setNumThreads(min(threads, opencv_threads))
    try:
        with threadpool_limits(1, user_api="blas"):
            yield
    finally:
        cv2.setNumThreads(opencv_threads)


@contextmanager
def compile_notice(notify: Callable[[str], None]) -> Iterator[None]:
    """Say, once in a process, that kernels are being compiled, if any turns out not to be cached."""
    from numba.core import event

    class FirstCompile(event.Listener):
        def on_start(self, _: Any) -> None:
            if not _compiling.is_set():
                _compiling.set()
                notify("Compiling kernels. This first run takes a minute or two longer; later runs use the cache.")

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", FirstCompile()):
        yield
