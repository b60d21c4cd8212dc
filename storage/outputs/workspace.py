"""Where an output is made: working folders that belong to it alone, and to one run at a time."""

import atexit
import re
import secrets
import shutil
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from clearstack.storage.model.errors import ChangedInputError, FileError
from clearstack.storage.outputs.contents import is_litter, members
from clearstack.storage.outputs.homes import private_home
from clearstack.storage.outputs.locks import Lock, locked
from clearstack.storage.outputs.publishing import REPLACED, UPLOAD, put_back, stays_in_place
from clearstack.storage.places.documents import text_if_any
from clearstack.storage.places.fingerprints import digest, files_under
from clearstack.storage.places.paths import (
    FETCHED,
    PARTIAL,
    PIPE,
    STEPS,
    is_remote,
    located,
    names_object,
    remove,
    split_dataset,
)
from clearstack.storage.places.permissions import keep_out

# All that any release keeps in a working folder. Runs file their work under digests.
_OWN_NAMES = re.compile(
    rf"[0-9a-f]{{16}}|lock|lease|token|handshake|unfinished|{REPLACED}|{UPLOAD}|feed|frames|\.nfs\w+"
)


@dataclass
class Workspace:
    """The working folders of one output, which one run holds at a time."""

    named: Path  # the output as the user gave it, with any dataset
    target: Path  # the file or folder behind that name
    folder: Path  # on the target's file system, so that publishing is a rename. Local for a file on S3.
    scratch: Path
    locks: list[Lock]
    found: dict[str, str] = field(default_factory=dict)  # the target's members when the writing began

    @property
    def warnings(self) -> list[str]:
        return [lock.warning for lock in self.locks if lock.warning]

    def staging(self) -> Path:
        """A free place to write the output."""
        self.found = members(self.target)
        remove(self.folder / "unfinished")
        return self.folder / "unfinished"

    def is_held(self) -> bool:
        return all(lock.is_held() for lock in self.locks)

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
                free += sum(map(bytes_in, places[disk]))
            if free < needed:
                return min(places[disk]).parent, needed, free
        return None


@contextmanager
def workspace(
    named: Path, scratch: Path | None = None, ending: str = PARTIAL, *, resumable: bool = True
) -> Iterator[Workspace]:
    """Locks the target. The folders stay after a failure only if they hold work to go on from."""
    target = split_dataset(named)[0].resolve()
    if named == PIPE:  # which has no folder beside it, and which several runs may write at once
        target, resumable = (local_scratch(scratch) or private_home()).resolve() / secrets.token_hex(8), False
    folder = _folder_of(target, ending, scratch)
    is_apart = is_remote(target) and not is_remote(folder)
    with ExitStack() as held:
        # Other machines do not see a local folder, so the name on S3 is held too.
        lease = [_hold(_beside(target, ending), named, held, "output")] if is_apart else []
        lock = _hold(folder, named, held, "--scratch" if is_apart else "output")
        place = Workspace(named, target, folder, folder, [*lease, lock])
        if worthless := not (resumable or _holds_work(folder)):  # an earlier run's is not this one's to lose
            atexit.register(_remove_strays, place)
        try:
            if not is_remote(target):
                keep_out(folder, like=target)
                put_back(folder / REPLACED, target)
            if scratch and not (is_apart and local_scratch(scratch)):
                spare = located(scratch).resolve() / f"{digest([target.name, _token(folder)])}{ending}"
                place.locks.append(_hold(spare, named, held, "--scratch"))
                place.scratch = spare
            yield place
            worthless = True
        except ChangedInputError:
            worthless = True
            raise
        finally:
            with suppress(OSError, FileError):
                if place.is_held() and (worthless or not any(map(_holds_work, (folder, place.scratch)))):
                    for one in () if resumable else (place.scratch, folder):
                        remove(one / "lock")  # so that what cannot be deleted yet is a stray
                    remove(place.scratch)
                    remove(folder)


def _remove_strays(place: Workspace) -> None:
    """A task that was still at work when its run stopped may have kept the folders, or made them anew."""
    for folder in (place.scratch, place.folder):
        with suppress(OSError):
            if not (folder / "lock").exists():
                remove(folder)


def sweep(named: Path, scratch: Path | None, published: float) -> None:
    """Delete the working folders of a run that was killed after it had published, at about that time."""
    for ending in (PARTIAL, STEPS, FETCHED):
        lock = _beside(split_dataset(named)[0].resolve(), ending) / "lock"
        with suppress(OSError, FileError):
            if lock.stat().st_mtime <= published:  # a later run's work is kept
                with workspace(named, scratch, ending):
                    pass


def has_unfinished_work(named: Path, scratch: Path | None) -> bool:
    return _folder_of(split_dataset(named)[0].resolve(), PARTIAL, scratch).exists()


def local_scratch(scratch: Path | None) -> Path | None:
    return scratch if scratch and not is_remote(located(scratch)) else None


def _folder_of(target: Path, ending: str, scratch: Path | None) -> Path:
    """Readers and writers need real files. So an object is made, and copies are kept, on a disk."""
    if (ending == FETCHED and is_remote(target)) or (ending == PARTIAL and names_object(target)):
        return (local_scratch(scratch) or private_home()).resolve() / f"{digest(str(target))}{ending}"
    return _beside(target, ending)


def _beside(target: Path, ending: str) -> Path:
    return target / ending if stays_in_place(target) else target.with_name(target.name + ending)


def _hold(folder: Path, named: Path, held: ExitStack, choice: str) -> Lock:
    """A working folder is deleted in the end, so one that only has such a name is not taken."""
    if folder.is_symlink() or folder.is_file() or not all(map(_is_own, _entries(folder))):
        raise FileError(
            f"{folder} is in the way, and is not Clearstack's work: move it, or give another name"
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return held.enter_context(locked(folder, named))
    except OSError as error:
        raise FileError(
            f"cannot write in {folder.parent} ({error.strerror}): choose another {choice}"
        ) from error


def bytes_in(folder: Path) -> int:
    total = 0
    for file in files_under(folder):
        with suppress(FileNotFoundError):  # a run frees its scratch meanwhile
            total += Path(file).stat().st_size
    return total


def _is_own(entry: Path) -> bool:
    return bool(_OWN_NAMES.fullmatch(entry.name)) or is_litter(entry.name)


def _entries(folder: Path) -> list[Path]:
    return list(folder.iterdir()) if folder.is_dir() else []


def _token(folder: Path) -> str:
    """What tells this output from one with the same path in another container, or on another machine."""
    path = folder / "token"
    if not (token := text_if_any(path)):
        path.write_text(token := secrets.token_hex(16))
    return token


def _holds_work(place: Path) -> bool:
    return any(_entries(run / "done") for run in _entries(place))
