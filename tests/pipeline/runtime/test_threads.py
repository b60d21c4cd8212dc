import threading

import cv2
import dask.array
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import clearstack
from clearstack.recipes.denoise import Denoising
from clearstack.tasks.kernels.threads import single_threaded
from scenes import noisy, pan


def sizes():
    return {cv2.getNumThreads(), *(pool["num_threads"] for pool in threadpool_info())}


@pytest.fixture
def callers_sizes():
    usual = cv2.getNumThreads()
    cv2.setNumThreads(3)
    with threadpool_limits(2):
        yield sizes()
    cv2.setNumThreads(usual)


@pytest.mark.parametrize("wrap", [np.asarray, dask.array.from_array], ids=["numpy", "dask"])
def test_tasks_run_on_one_thread_and_leave_the_callers_sizes(callers_sizes, monkeypatch, wrap):
    seen = []
    for name in ("survey", "restore"):
        own = getattr(Denoising, name)
        monkeypatch.setattr(Denoising, name, lambda *given, own=own: seen.append(sizes()) or own(*given))
    np.asarray(clearstack.denoise(wrap(noisy(pan(4, 40, 40), 10)), preset="fast"))
    assert seen == [{1}, {1}]
    assert sizes() == callers_sizes != {1}


def test_a_task_that_ends_leaves_the_pools_held_for_one_that_goes_on(callers_sizes):
    inside, may_end = threading.Event(), threading.Event()

    @single_threaded()
    def task():
        inside.set()
        may_end.wait()

    (first := threading.Thread(target=task)).start()
    inside.wait()
    with single_threaded():
        may_end.set()
        first.join()
        assert sizes() == {1}
    assert sizes() == callers_sizes
