"""Upkeep beside a long piece of work."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


@contextmanager
def repeating(action: Callable[[], object], seconds: float, *ignored: type[Exception]) -> Iterator[None]:
    """Calls `action` at that interval in a thread, which has ended when the block has."""
    ended = threading.Event()

    def repeat() -> None:
        while not ended.wait(seconds):
            with suppress(*ignored):
                action()

    (thread := threading.Thread(target=repeat, daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
