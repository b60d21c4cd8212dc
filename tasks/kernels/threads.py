"""Holding the thread pools of BLAS and OpenCV to one thread while a task runs.

The tasks own the cores, and BLAS sums in another order, and so gives other bits, with more threads.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController


class _Pool(NamedTuple):
    name: str
    size: Callable[[], int]
    resize: Callable[[int], Any]
    per_thread: bool  # each thread has a size of its own, as in MKL and OpenMP


class _Holds:
    """The pools of the whole process are shared by its tasks, so the last one to end gives them back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._tasks = 0
        self._usual: dict[str, tuple[_Pool, int]] = {}

    @contextmanager
    def hold(self, pools: list[_Pool]) -> Iterator[None]:
        with self._lock:
            self._tasks += 1
            for pool in pools:
                if pool.name not in self._usual:
                    self._usual[pool.name] = pool, pool.size()
                    pool.resize(1)
        try:
            yield
        finally:
            with self._lock:
                self._tasks -= 1
                while self._usual and not self._tasks:
                    pool, size = self._usual.popitem()[1]
                    pool.resize(size)


_OF_THE_PROCESS = _Holds()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Hold the pools to one thread. It is also a decorator, may be nested, and serves several threads."""
    pools = _loaded_pools(len(sys.modules))
    with (
        _OF_THE_PROCESS.hold([pool for pool in pools if not pool.per_thread]),
        _Holds().hold([pool for pool in pools if pool.per_thread]),
    ):
        yield


@lru_cache(maxsize=1)
def _loaded_pools(modules: int) -> list[_Pool]:
    """Finding them takes milliseconds, so it is done again only once more `modules` are imported."""
    pools = [
        _Pool(
            library.filepath,
            library.get_num_threads,
            # From 3.8 on, the public setter ignores every thread but the first that used it.
            getattr(library, "_real_set_num_threads", library.set_num_threads),
            library.internal_api in ("mkl", "openmp") or getattr(library, "threading_layer", "") == "openmp",
        )
        for library in ThreadpoolController().lib_controllers
    ]
    # OpenCV is slow to import, and its bits do not depend on its threads, so it is held once it is there.
    if hasattr(cv2 := sys.modules.get("cv2"), "setNumThreads") and cv2:
        pools.append(_Pool("opencv", cv2.getNumThreads, cv2.setNumThreads, False))
    return pools
