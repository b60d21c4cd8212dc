"""The inputs of a run or a job, which no output may replace or join, by whatever name it reaches them."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from clearstack.storage.formats.patterns import Pattern, expanded
from clearstack.storage.formats.reading import open_clip
from clearstack.storage.formats.table import DETACHED, PICTURES, dicom_files, holds_picture, is_zarr
from clearstack.storage.model.errors import FileError
from clearstack.storage.places.paths import HDF5, is_remote, resolved, split_dataset
from clearstack.storage.places.playlists import listed_files

Node = tuple[int, int] | str  # a device and an inode, or an address in S3


class Protected:
    """Inputs, besides those of a `wider` set. Files are told apart by inode, and not by name."""

    def __init__(self, inputs: Iterable[Path] = (), wider: "Protected | None" = None) -> None:
        self._inputs, self._wider = list(inputs), wider

    def check(self, target: Path) -> None:
        if source := _find(self._named, target) or (target.exists() and _find(self._holders, target)):
            raise FileError(
                f"{target} is or holds an input ({source}), which is never replaced: choose another output"
            )
        for folder in target.resolve().parents:
            if (source := _find(self._named, folder)) and _would_join(folder, target.resolve()):
                other = ", or name the input's frames by a pattern too" * bool(Pattern.of(target))
                raise FileError(
                    f"{target} would become part of the input: choose an output outside {source}{other}"
                )
        for pattern in self._patterns:
            if _would_extend(pattern, target):
                raise FileError(
                    f"{target} would become part of the input {pattern.path}: choose another name"
                )
        if self._wider:
            self._wider.check(target)

    @cached_property
    def _named(self) -> dict[Node | None, Path]:
        files = (split_dataset(source)[0] for source in self._inputs)
        return {_node(file): file for file in files}

    @cached_property
    def _patterns(self) -> list[Pattern]:
        return list(filter(None, map(Pattern.of, self._inputs)))

    @cached_property
    def _holders(self) -> dict[Node | None, Path]:
        """Each file that is read, and each folder above one. Only an output that exists needs them."""
        found: dict[Node | None, Path] = {}
        for file in (file for source in self._inputs for file in _reached(source)):
            for place in (resolved(file), *resolved(file).parents):
                if (node := _node(place)) in found:
                    break
                found[node] = place
        return found


def _node(path: Path) -> Node | None:
    if is_remote(path):
        return str(path)
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _find(known: dict[Node | None, Path], path: Path) -> Path | None:
    """The inode of an input that was deleted since may have gone to another file."""
    found = known.get(node := _node(path))
    return found if node and found and _node(found) == node else None


def _reached(source: Path) -> Iterator[Path]:
    """An input, the files in it, and those that it links to."""
    yield (path := split_dataset(source)[0])
    if is_remote(path):
        return
    with suppress(FileError, ValueError, OSError):  # the input's own turn tells what is wrong with it
        if is_zarr(path):
            yield from (node for depth in ("*", "*/*") for node in path.glob(depth) if node.is_symlink())
        elif path.is_dir():
            yield from (*filter(holds_picture, path.iterdir()), *dicom_files(path))
        elif path.suffix.lower() in (*HDF5, ".hdr", ".img", *DETACHED):
            yield from open_clip(source).files
        elif path.is_file():
            yield from listed_files(path)
        else:
            yield from expanded(path)


def _would_extend(pattern: Pattern, target: Path) -> bool:
    """Whether a reading of the pattern would take in this file, or the first under this other pattern."""
    name = other.name_of(1) if (other := Pattern.of(target)) else target.name
    return pattern.number_in(name) is not None and resolved(target.parent) == resolved(pattern.path.parent)


def _would_join(folder: Path, path: Path) -> bool:
    """Whether a reading of the folder would take in this path under it."""
    if is_zarr(folder):
        return True
    if is_remote(folder):
        return False
    if path.suffix.lower() in ("", ".dcm"):
        return bool(dicom_files(folder))
    return path.parent == folder and path.suffix.lower() in PICTURES
