"""Stores that a run keeps for itself, and takes up again after an interruption.

Chunks have checksums of their own. This adds one for the descriptions, where a flipped bit could
change a shape or a frame rate unseen.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from clearstack.storage.model.errors import DamagedChunkError, FileError
from clearstack.storage.places.fingerprints import digest
from clearstack.storage.places.paths import remove

_MARK = "checksum"


def mark_finished(store: Path) -> None:
    (store / _MARK).write_text(_checksum(store))


def is_finished(store: Path) -> bool:
    try:
        return (store / _MARK).read_text() == _checksum(store)
    except (FileNotFoundError, UnicodeError):
        return False


def _checksum(store: Path) -> str:
    nodes = [store, *sorted((node for node in store.iterdir() if node.is_dir()), key=str)]
    return digest([(node / "zarr.json").read_text() for node in nodes])


@contextmanager
def mending(*folders: Path) -> Iterator[None]:
    """Delete a store in these working folders that proves damaged, so that the next run makes it anew."""
    try:
        yield
    except DamagedChunkError as error:
        if not set(folders) & set(error.store.parents):
            raise
        if error.store.name != "result":  # of which the ledger finds the damaged tiles
            remove(error.store)
        raise FileError(
            f"the working copy {error.store} is damaged ({error.cause}): run this again, which mends it"
        ) from error
