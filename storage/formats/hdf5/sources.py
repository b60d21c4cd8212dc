"""Checking that a dataset's values are all there. HDF5 reads a fill value for any that are not."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from clearstack.storage.formats.hdf5.links import Place, Trail, follow, locate, opened, prefixes
from clearstack.storage.model.errors import FileError


def check_sources(place: Place, trail: Trail, users: tuple[Place, ...] = ()) -> tuple[int, ...]:
    """Refuse a dataset that has lost values, and warn of those that it never had. Returns its shape.

    `users` are the virtual datasets that lead to it.
    """
    if place in users:
        raise FileError(f"{place} is a virtual dataset that takes its data from itself: write it again")
    with opened(place.file) as file:
        dataset = file[place.name]
        if not isinstance(dataset, h5py.Dataset):
            raise FileError(f"{place} is named as a source of data, but is no dataset: write it again")
        if dataset.is_virtual:
            _check_virtual(place, dataset, trail, (*users, place))
        elif dataset.external:
            _check_raw(place, dataset, trail)
        else:
            trail.warnings += _unwritten(place, dataset)
        return tuple(dataset.shape or ())


def raw_folder(place: Place, dataset: Any) -> Path:
    """Where the names of a dataset's raw files start. HDF5 would start them in the working directory."""
    if given := prefixes("HDF5_EXTFILE_PREFIX", place.file):
        return given[0]
    folders = place.file.parent, place.file.resolve().parent, Path.cwd()
    relative = [name for name, _, _ in dataset.external or () if not Path(name).is_absolute()]
    return next((one for one in folders if any((one / name).is_file() for name in relative)), folders[0])


def _check_raw(place: Place, dataset: Any, trail: Trail) -> None:
    folder, left = raw_folder(place, dataset), dataset.nbytes
    if folder not in (place.file.parent, place.file.resolve().parent):
        trail.warnings.append(f"the raw files of {place} are read from {folder}: check that they are its own")
    for name, offset, size in dataset.external:
        if not (used := min(size, left)):
            continue
        file, left = folder / name, left - used
        if not file.is_file():
            raise FileError(f"{place} takes its data from {file}, which is missing: put it back")
        if file.stat().st_size < offset + used:
            raise FileError(f"{file} is truncated: {place} needs {offset + used:,} bytes of it")
        trail.files.append(file)


def _unwritten(place: Place, dataset: Any) -> list[str]:
    if not dataset.chunks:
        blank = dataset.size and not dataset.id.get_storage_size()
        return [f"{place} was never written, and reads as {dataset.fillvalue}"] if blank else []
    expected = math.prod(-(-side // step) for side, step in zip(dataset.shape, dataset.chunks, strict=True))
    if (absent := expected - dataset.id.get_num_chunks()) <= 0:
        return []
    return [
        f"{absent} of {expected} chunks of {place} were never written, and read as {dataset.fillvalue}: "
        "check that it is complete"
    ]


def _check_virtual(place: Place, dataset: Any, trail: Trail, users: tuple[Place, ...]) -> None:
    shapes: dict[tuple[str, str], tuple[int, ...]] = {}  # many mappings may share a source
    mapped = 0
    for mapping in dataset.virtual_sources():
        for names in _sources_of(mapping, dataset.shape):
            if names not in shapes:
                shapes[names] = check_sources(_source(place, *names, trail), trail, users)
            if (count := _supplied(mapping, shapes[names])) is None:
                raise FileError(
                    f"{place} takes more from {':'.join(names)} than its shape {shapes[names]} holds: "
                    "that is incomplete"
                )
            mapped += count
    if mapped < dataset.size:
        trail.warnings.append(
            f"{dataset.size - mapped:,} of {dataset.size:,} values of the virtual dataset {place} have no "
            f"source, and read as {dataset.fillvalue}: check that it is complete"
        )


def _sources_of(mapping: Any, shape: tuple[int, ...]) -> Iterator[tuple[str, str]]:
    """The file and dataset of each source. Names with %b are those of a numbered series."""
    names, blocks = (mapping.file_name, mapping.dset_name), 1
    if any("%b" in name for name in names):
        start, stride, count, _ = mapping.vspace.get_regular_hyperslab()
        axis = count.index(h5py.h5s.UNLIMITED)
        blocks = len(range(start[axis], shape[axis], stride[axis]))
    for block in range(blocks):
        file, dataset = (name.replace("%b", str(block)).replace("%%", "%") for name in names)
        yield file, dataset


def _source(user: Place, file_name: str, name: str, trail: Trail) -> Place:
    file = user.file if file_name == "." else locate(user, file_name, "HDF5_VDS_PREFIX", trail)
    if not (source := follow(file, name, trail)):
        raise FileError(f"{user} takes its data from {file}:{name}, which is missing: put it back")
    return source


def _supplied(mapping: Any, shape: tuple[int, ...]) -> int | None:
    """The number of values that a source of this shape gives, or None if it lacks some that are mapped."""
    taken = mapping.src_space
    if taken.get_select_type() == h5py.h5s.SEL_ALL:
        size = math.prod(shape)
        return size if _endless(mapping.vspace) or size == mapping.vspace.get_select_npoints() else None
    if _endless(taken):
        return math.prod(
            itertools.starmap(_selected, zip(shape, *taken.get_regular_hyperslab(), strict=True))
        )
    last = taken.get_select_bounds()[1]
    fits = len(last) == len(shape) and all(index < side for index, side in zip(last, shape, strict=True))
    return int(taken.get_select_npoints()) if fits else None


def _endless(space: Any) -> bool:
    """Whether a selection grows with its dataset."""
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return False
    _, _, count, block = space.get_regular_hyperslab()
    return h5py.h5s.UNLIMITED in (*count, *block)


def _selected(side: int, start: int, stride: int, count: int, block: int) -> int:
    """How many places a hyperslab selects along an axis of this length."""
    return sum(min(block, side - first) for first in range(start, side, stride)[:count])
