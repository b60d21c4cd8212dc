"""Local copies of objects on S3, since the readers need real files."""

import atexit
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from pathlib import Path

from clearstack.storage.model.errors import FileError
from clearstack.storage.places.documents import text_if_any
from clearstack.storage.places.fingerprints import crc_of, digest
from clearstack.storage.places.paths import remove
from clearstack.storage.places.s3 import S3Path, Version
from clearstack.storage.places.transfers import download

# Takes the megabytes of a fetch, and gives what is told of each further amount.
Meter = Callable[[float], AbstractContextManager[Callable[[float], None]]]

_MEGABYTE = 10**6


def _unmetered(total: float) -> AbstractContextManager[Callable[[float], None]]:
    return nullcontext(lambda amount: None)


def _folder_until_exit() -> Path:
    atexit.register(shutil.rmtree, folder := tempfile.mkdtemp(prefix="clearstack-"), ignore_errors=True)
    return Path(folder)


class Copies:
    """The copies of one run. Their folder is asked for only once one is needed."""

    def __init__(
        self,
        folder: Callable[[], Path] = _folder_until_exit,
        meter: Meter = _unmetered,
        option: str = "TMPDIR",
    ) -> None:
        """`option` is what the user sets to choose another folder."""
        self._folder: Callable[[], Path] = cache(folder)
        self._meter, self._option = meter, option
        self._files: dict[object, Path] = {}

    @property
    def is_empty(self) -> bool:
        return not self._files

    @staticmethod
    @contextmanager
    def temporary() -> Iterator["Copies"]:
        """Copies that last as long as the block."""
        copies = Copies()
        try:
            with copies.named_by_address():
                yield copies
        finally:
            copies.discard()

    def fetch(self, source: S3Path) -> Path:
        """A whole copy of the object as it is now: that of an earlier run, or else a new one."""
        if not (version := source.version()):
            raise FileError(f"{source} does not exist: check the name")
        place = self._folder().resolve() / digest(str(source))
        # The readers go by the name too. A working folder outlasts an interruption if it has anything done.
        file, mark = place / "object" / source.key.name, place / "done" / "checksum"
        self._files[source] = file
        if not (file.is_file() and text_if_any(mark) == f"{version.tag} {_checksum(file)}"):
            remove(place)
            for folder in (file.parent, mark.parent):
                folder.mkdir(parents=True)
            mark.write_text(f"{version.tag} {self._write(source, version, file)}")
        return file

    def file_for(self, path: Path) -> Path:
        """What is read for a path: its copy if it has one, and else itself."""
        return self._files.get(path, path)

    def discard(self) -> None:
        for file in self._files.values():
            shutil.rmtree(file.parent.parent, ignore_errors=True)

    def with_addresses(self, text: str) -> str:
        """A message as the user should read it, who knows of no copies."""
        for source, file in self._files.items():
            text = text.replace(str(file), str(source))
            if (folder := f"{file.parent}/") in text:
                text = f"{text.replace(folder, '')} ({source} is read alone, without the objects beside it)"
        return text

    @contextmanager
    def named_by_address(self) -> Iterator[None]:
        """Lets the errors of the block name objects in place of their copies."""
        try:
            yield
        except (FileError, ValueError) as error:
            error.args = tuple(
                self.with_addresses(one) if isinstance(one, str) else one for one in error.args
            )
            raise

    def _write(self, source: S3Path, version: Version, file: Path) -> int:
        """Returns the checksum of what S3 sent."""
        if (free := shutil.disk_usage(file.parent).free) < version.size:
            raise FileError(
                f"a copy of {source} needs {version.size / _MEGABYTE:.1f} MB of disk in "
                f"{self._folder().parent}, and {free / _MEGABYTE:.1f} MB is free: "
                f"make room, or choose another place with {self._option}"
            )
        checksum = 0
        with self._meter(max(version.size, 1) / _MEGABYTE) as advance, file.open("wb") as stream:
            for part in download(source, version):
                stream.write(part)
                checksum = zlib.crc32(part, checksum)
                advance(len(part) / _MEGABYTE)
        return checksum


def _checksum(file: Path) -> int:
    with file.open("rb") as stream:
        return crc_of(stream, 0, file.stat().st_size)
