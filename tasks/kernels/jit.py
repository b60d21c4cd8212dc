"""How kernels are compiled."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from clearstack.tasks.kernels.cache import KernelCache

Floats = NDArray[np.floating[Any]]  # float32, which NumPy's stubs lose in arithmetic
Doubles = NDArray[np.float64]
Waves = NDArray[np.complexfloating]
Flags = NDArray[np.bool_]
Offsets = NDArray[np.int32]
Indices = NDArray[np.intp]
Function = TypeVar("Function", bound=Callable[..., Any])

# Without numba's runtime a kernel can neither allocate nor count references.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INNER: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
_INLINED: dict[str, Any] = {**_INNER, "forceinline": True}


def kernel(function: Function) -> Function:
    """Compile a loop that Python calls. It releases the GIL, and is cached on disk."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    compiled._cache = KernelCache(function)
    return cast(Function, compiled)


def routine(function: Function) -> Function:
    """Compile a step that only kernels call."""
    return cast(Function, numba.njit(**_INNER)(function))


def inline(function: Function) -> Function:
    """Compile a step into each of its callers, so that its vectors stay in registers."""
    return cast(Function, numba.njit(**_INLINED)(function))


@contextmanager
def on_compile(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once, if a kernel has to be compiled and cannot be loaded from the cache."""

    class Listener(event.Listener):
        announced = False

        def on_start(self, event: Any) -> None:
            if not self.announced:
                self.announced = True
                announce()

        def on_end(self, event: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def scratch(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that no vector of a row straddles two."""
    size = int(np.prod(shape))
    memory = np.zeros(size + 16, np.float32)
    start = -memory.ctypes.data % 64 // 4
    return memory[start : start + size].reshape(shape)
