"""Where an output is made, and how it takes its name only when it is whole."""

import shutil
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from clearstack.storage.model.errors import FileError
from clearstack.storage.outputs.locks import file_lock, lease
from clearstack.storage.places.fingerprints import digest
from clearstack.storage.places.paths import PARTIAL, is_remote, located, remove, split_dataset, sync
from clearstack.storage.places.s3 import S3Path


@dataclass(frozen=True)
class Workspace:
    """The working folders of one output, which one run holds at a time."""

    target: Path
    folder: Path  # beside the target, so that publishing is a rename
    scratch: Path

    def staging(self) -> Path:
        """A free place to write the output."""
        remove(self.folder / "unfinished")
        return self.folder / "unfinished"

    def shortfall(self, scratch: int, output: int) -> tuple[Path, int, int] | None:
        """A place that lacks room, with the bytes needed and free. What an earlier run left counts too."""
        needs, places = Counter[int](), dict[int, set[Path]]()
        for place, size in ((self.scratch, scratch), (self.folder, output)):
            if not is_remote(place):
                needs[disk := place.stat().st_dev] += size
                places.setdefault(disk, set()).add(place)
        for disk, needed in needs.items():
            free = shutil.disk_usage(min(places[disk])).free
            if free < needed:
                free += sum(file.stat().st_size for place in places[disk] for file in place.rglob("*"))
            if free < needed:
                return min(places[disk]).parent, needed, free
        return None

    def publish(self, finished: Path) -> None:
        if is_remote(finished):
            finished.replace(self.target)
            return
        for path in finished.rglob("*") if finished.is_dir() else [finished]:
            sync(path)
        if self.target.exists() and (self.target.is_dir() or finished.is_dir()):
            remove(self.folder / "replaced")
            self.target.rename(self.folder / "replaced")
        finished.replace(self.target)
        sync(self.target.parent)


@contextmanager
def workspace(target: Path, scratch: Path | None = None, ending: str = PARTIAL) -> Iterator[Workspace]:
    """Locks the target. The folders stay after a failure only if they hold finished work."""
    real = split_dataset(target)[0].resolve()
    folder = real.with_name(real.name + ending)
    spare = located(scratch).resolve() / f"{digest(str(real))}{ending}" if scratch else folder
    lock: Path | S3Path = folder / "lock"
    with lease(lock, target) if isinstance(lock, S3Path) else file_lock(lock, target):
        succeeded = False
        try:
            _make_scratch(spare)
            yield Workspace(real, folder, spare)
            succeeded = True
        finally:
            with suppress(OSError, FileError):
                if succeeded or not any(map(_holds_work, (folder, spare))):
                    remove(spare)
                    remove(folder)


def _holds_work(place: Path) -> bool:
    runs = place.iterdir() if place.is_dir() else ()
    return any((run / "done").is_dir() and any((run / "done").iterdir()) for run in runs)


def _make_scratch(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(
            f"cannot write in {folder.parent} ({error.strerror}): choose another --scratch"
        ) from error
