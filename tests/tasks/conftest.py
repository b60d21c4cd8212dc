import pytest

from clearstack.tasks.kernels.threads import single_threaded


@pytest.fixture(autouse=True)
def as_in_a_task():
    """Beside a second process, the threads of BLAS wait for each other in every small product."""
    with single_threaded():
        yield
