"""The files of an OME-TIFF set. Each is known by its UUID, since names change."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from clearstack.storage.formats.tiff.series import glance
from clearstack.storage.model.errors import FileError

_OWN_UUID = re.compile(r"<(?:\w+:)?OME\b[^>]*?\sUUID=[\"']([^\"']*)")
_TIFF = (".tif", ".tiff", ".btf", ".tf8", ".tf2")


class Reference(NamedTuple):
    """How a description points to a file."""

    uuid: str
    name: str


class Neighbours:
    """A TIFF and the files beside it, each opened at most once."""

    def __init__(self, path: Path, file: Any) -> None:
        self.path, self._opened = path, {path: file}

    def file(self, path: Path) -> Any:
        if path not in self._opened:
            self._opened[path] = glance(path)
        return self._opened[path]

    def uuid(self, path: Path) -> str | None:
        with suppress(FileError):
            if found := _OWN_UUID.search(self.file(path).pages.first.description):
                return found[1]
        return None

    def named(self, name: str) -> Path | None:
        """Beside the file, or beside the one that it links to."""
        places = (folder / name for folder in (self.path.parent, self.path.resolve().parent))
        return next((place for place in places if place.is_file()), None)

    def ending_in(self, endings: tuple[str, ...]) -> Iterator[Path]:
        return (path for path in sorted(self.path.parent.iterdir()) if path.suffix.lower() in endings)

    @cached_property
    def by_uuid(self) -> dict[str | None, Path]:
        return {self.uuid(path): path for path in self.ending_in(_TIFF) if not path.name.startswith(".")}


def companion(files: Neighbours, name: str) -> tuple[Path, ElementTree.Element] | None:
    """The file that describes one that holds only pixels, under that name or another, and its XML."""
    own = files.uuid(files.path)
    for path in filter(None, (files.named(name), *files.ending_in((".ome", ".xml")))):
        tiff = path.suffix.lower() in _TIFF
        text = files.file(path).pages.first.description.encode() if tiff else path.read_bytes()
        if (own or files.path.name).encode() in text:
            try:
                return path, ElementTree.fromstring(text)
            except ElementTree.ParseError as error:
                raise FileError(f"{path} is truncated or damaged ({error}): replace it") from error
    return None


def located(files: Neighbours, references: set[Reference]) -> dict[Reference, Path | None]:
    """The file that each reference means. None if it is not there, or another has taken its name."""
    own = files.uuid(files.path)
    if len(references) == 1:
        return dict.fromkeys(references, files.path)
    found = {one: files.named(one.name) for one in references}
    claims = Counter(files.uuid(path) for path in set(found.values()) if path)
    uuids = {one.uuid for one in references}
    # Some writers give the files no UUID of their own, or all the same one.
    if own in uuids and len(uuids) == len(references) and claims[own] <= 1:
        found = {one: _by_uuid(files, one, path) for one, path in found.items()}
    lost = [one for one, path in found.items() if path is None]
    if files.path not in found.values():
        if len(lost) != 1:
            raise FileError(
                f"{files.path} is not among the files that its description names, such as "
                f"{min(references).name}: give the files their old names"
            )
        found[lost[0]] = files.path
    return found


def _by_uuid(files: Neighbours, reference: Reference, named: Path | None) -> Path | None:
    if files.uuid(files.path) == reference.uuid:
        return files.path
    if named and files.uuid(named) in (reference.uuid, None):
        return named
    return files.by_uuid.get(reference.uuid)
