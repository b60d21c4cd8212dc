"""Following a name through soft and external links, to the file that holds the object."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from clearstack.storage.model.errors import FileError

_MOST_LINKS = 16  # in one name, as in HDF5 itself


class Place(NamedTuple):
    """An object, by a name that has no links in it."""

    file: Path
    name: str

    def __str__(self) -> str:
        return f"{self.file}:{self.name}"


@dataclass
class Trail:
    """The files that a dataset is read from or through, and the warnings on them."""

    files: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, KeyError) as error:
        raise FileError(f"{path} cannot be read as HDF5 ({error})") from error


def follow(path: Path, name: str, trail: Trail, links: int = 0) -> Place | None:
    """Where the dataset or group of this name lies. None if there is none, and an error if a link dangles."""
    place = Place(path, "/")
    for part in (part for part in name.split("/") if part not in ("", ".")):
        with opened(place.file) as file:
            group = file[place.name]
            link = group.get(part, getlink=True) if isinstance(group, h5py.Group) else None
        if link is None:
            return None
        step = Place(place.file, f"{place.name.rstrip('/')}/{part}")
        place = step if isinstance(link, h5py.HardLink) else _target(step, link, trail, links + 1)
    return place


def _target(at: Place, link: Any, trail: Trail, links: int) -> Place:
    if links > _MOST_LINKS:
        raise FileError(f"{at} is one of a circle of links: give the dataset itself")
    if isinstance(link, h5py.ExternalLink):
        file, name = locate(at, link.filename, "HDF5_EXT_PREFIX", trail), link.path
    else:
        group = at.name.rpartition("/")[0]
        file, name = at.file, link.path if link.path.startswith("/") else f"{group}/{link.path}"
    if not (target := follow(file, name, trail, links)):
        raise FileError(f"{at} is a link to {file}:{name}, which is missing: put it back")
    return target


def locate(user: Place, name: str, variable: str, trail: Trail) -> Path:
    """The file that a link or a virtual dataset names. The environment's `variable` lists folders to try.

    The search is HDF5's own, but a file that only the working directory has is a namesake, and is refused.
    """
    wanted = Path(name)
    if wanted.is_absolute() and wanted.is_file():
        trail.files.append(wanted)
        return wanted
    relative = Path(wanted.name) if wanted.is_absolute() else wanted
    folders = [*prefixes(variable, user.file), user.file.parent, user.file.resolve().parent]
    found = next((folder / relative for folder in folders if (folder / relative).is_file()), None)
    if not found:
        raise FileError(
            f"{user} takes its data from {user.file.parent / name}, which is missing: put it back"
        )
    # HDF5 tries the working directory before the folder that a symbolic link leads to.
    if found not in (folder / relative for folder in folders[:-1]) and _is_namesake(relative, found):
        raise FileError(f"{user} could mean {found} or {relative.absolute()}: give {user.file.resolve()}")
    if wanted.is_absolute():
        trail.warnings.append(f"{name} is missing, and {found} is read for it: check that it is the same")
    trail.files.append(found)
    return found


def _is_namesake(other: Path, file: Path) -> bool:
    return other.is_file() and not other.samefile(file)


def prefixes(variable: str, holder: Path) -> list[Path]:
    entries = filter(None, os.environ.get(variable, "").split(os.pathsep))
    return [Path(entry.replace("${ORIGIN}", f"{holder.parent}/")).absolute() for entry in entries]


def linked_pictures(group: Any, prefix: str, seen: set[Any]) -> Iterator[str]:
    """The names of the datasets of pictures that are not `seen`, through any link, and of dangling links."""
    for key in group:
        try:
            member = group[key]
        except (KeyError, OSError, RuntimeError):
            yield f"{prefix}/{key}"
            continue
        if member in seen:
            continue
        seen.add(member)
        if isinstance(member, h5py.Group):
            yield from linked_pictures(member, f"{prefix}/{key}", seen)
        elif holds_pictures(member):
            yield f"{prefix}/{key}"


def holds_pictures(member: Any) -> bool:
    return isinstance(member, h5py.Dataset) and member.ndim >= 2
