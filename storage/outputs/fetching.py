"""Where a run keeps its copies of objects on S3, and for how long."""

from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from clearstack.storage.model.errors import FileError
from clearstack.storage.outputs.workspace import has_unfinished_work, local_scratch, workspace
from clearstack.storage.places.paths import FETCHED
from clearstack.storage.store.fetched import Copies, Meter


@contextmanager
def copies_for(output: Path, scratch: Path | None, meter: Meter) -> Iterator[Copies]:
    """They outlast an interruption, and a failure that leaves work to go on from."""
    with ExitStack() as held:
        place = workspace(output, local_scratch(scratch), FETCHED)
        copies = Copies(lambda: held.enter_context(place).scratch, meter, "--scratch")
        try:
            with copies.named_by_address():
                yield copies
        except CancelledError:  # as an interruption reaches the inputs of a job
            raise
        except Exception:
            with suppress(OSError, FileError):
                if not (copies.is_empty or has_unfinished_work(output, scratch)):
                    copies.discard()
            raise
