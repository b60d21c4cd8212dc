"""Whether an input of a job is still being copied or written, and so is left for the next run."""

import math
import os
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from clearstack.jobs.identity import input_files
from clearstack.jobs.open_files import written_by_others
from clearstack.settings.request import Request
from clearstack.storage.model.errors import ChangedInputError, FileError
from clearstack.storage.places.fingerprints import Statuses, digest, is_working_name, name_of
from clearstack.storage.places.paths import as_remote, is_remote, located, split_dataset

_WATCHED_SECONDS = 0.5
_RECENT_SECONDS = 60  # with room for a file server whose clock is behind
_ABANDONED_SECONDS = 3600  # after which a temporary file is only a leftover
# The names under which browsers and copying tools write a file, and that of rsync. Each holds the final name.
_TEMPORARY = re.compile(
    r"(.+)\.(?:part|partial|filepart|crdownload|opdownload|download|aria2)|\.(.+)\.[A-Za-z0-9]{6}"
)
_FIREFOX_TAG = re.compile(r"\.[\w-]{8}(?=\.)")  # which it puts before the ending


class _Look(NamedTuple):
    """An input at one moment."""

    state: str  # a digest that changes with a write, and not with a new owner
    is_recent: bool


class Arrivals:
    """Looks at all inputs as the job starts, and at each again when asked. Threads may share it."""

    def __init__(self, requests: list[Request], quiet_seconds: float = 0) -> None:
        self._quiet_seconds = quiet_seconds
        self._first: dict[Path, _Look] = {}
        for request in requests:
            with suppress(OSError, FileError):  # the input's own turn tells what is wrong with it
                self._first[request.source] = _look(request)
        folders = {file.parent for file in map(_file_of, requests) if not is_remote(file)}
        self._temporaries = {folder: list(_temporaries_in(folder)) for folder in folders}
        self._watched_until = time.monotonic() + _WATCHED_SECONDS

    def reason_to_wait(self, request: Request, error: Exception | None = None) -> str | None:
        """Asked before an input's turn, and again with the `error` of a turn that failed."""
        if isinstance(error, ChangedInputError):
            return "it, or a file that it needs, changed during the run"
        with suppress(OSError, FileError):
            return self._copy_beside(_file_of(request)) or self._sign_of_writing(request)
        return None

    def _copy_beside(self, file: Path) -> str | None:
        temporaries = self._temporaries.get(file.parent, ())
        return _live_copy(path for path, final in temporaries if final == file.name)

    def _sign_of_writing(self, request: Request) -> str | None:
        if not (first := self._first.get(request.source)):
            return None
        if first.is_recent:
            time.sleep(max(self._watched_until - time.monotonic(), 0))
        if not (file := _file_of(request)).exists():
            return None
        if _look(request).state != first.state:
            return "it is still changing"
        if is_remote(file):
            return None
        files = _statuses(request)
        temporaries = (path for path in files if _TEMPORARY.fullmatch(name_of(path)))
        return _live_copy(temporaries) or _writer(files) or self._unrest(files)

    def _unrest(self, files: Statuses) -> str | None:
        """A copy may keep the times of its files, but not yet those of the folders that it fills."""
        if not self._quiet_seconds:
            return None
        folders = {Path(path).parent for path in files} if len(files) > 1 else ()
        statuses = [*files.values(), *(folder.stat() for folder in folders)]
        age = max(min(map(_age, statuses), default=0), 0)
        if age >= self._quiet_seconds:
            return None
        return f"it changed {age:.0f} s ago, and quiet_seconds is {self._quiet_seconds:g}"


def _file_of(request: Request) -> Path:
    return located(split_dataset(request.source)[0])


def _look(request: Request) -> _Look:
    if remote := as_remote(_file_of(request)):
        versions = remote.versions()
        return _Look(digest(versions), str(remote.key) not in versions)  # a single object arrives whole
    files = _statuses(request)
    state = digest([(path, status.st_size, status.st_mtime_ns) for path, status in files.items()])
    touched = max((status.st_ctime for status in files.values()), default=math.inf)
    return _Look(state, time.time() - touched < _RECENT_SECONDS)


def _statuses(request: Request) -> Statuses:
    statuses = {}
    for path in input_files(request):
        if not is_working_name(name_of(path)):
            with suppress(FileNotFoundError):  # a copy renames its files
                statuses[path] = os.stat(path)  # noqa: PTH116
    return statuses


def _temporaries_in(folder: Path) -> Iterator[tuple[str, str]]:
    """The path of each, and each name that it may take."""
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if match := _TEMPORARY.fullmatch(entry.name):
                final = match[1] or match[2]
                yield from ((entry.path, name) for name in {final, _FIREFOX_TAG.sub("", final)})


def _live_copy(temporaries: Iterable[str]) -> str | None:
    for path in map(Path, temporaries):
        with suppress(FileNotFoundError):
            if _age(path.stat()) < _ABANDONED_SECONDS:
                return f"a copy is under way, as {path.name}"
    return None


def _writer(files: Statuses) -> str | None:
    written = written_by_others()
    held = (path for path, status in files.items() if (status.st_dev, status.st_ino) in written)
    return next((f"another program has {name_of(path)} open for writing" for path in held), None)


def _age(status: os.stat_result) -> float:
    """Since the last write. A new owner moves only the ctime, and a camera's wrong clock only the mtime."""
    return time.time() - min(status.st_mtime, status.st_ctime)
