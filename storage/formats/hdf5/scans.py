"""A beamline's scan as a clip of its projections, with their angles, flats and darks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from clearstack.storage.formats.hdf5.conventions import Parts, member, scans_in, unit_of
from clearstack.storage.formats.hdf5.links import Trail, follow, opened
from clearstack.storage.formats.hdf5.reader import Origin, open_hdf5
from clearstack.storage.model.acquisition import FRAMES, ROWS, Acquisition, Exposures
from clearstack.storage.model.choices import Opening
from clearstack.storage.model.clip import Clip, pictures_of, streamed
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.geometry import Geometry
from clearstack.storage.model.layout import Array
from clearstack.storage.model.stack import Stack

_PROJECTION, _FLAT, _DARK = range(3)  # image keys. Others mark frames that are invalid, or for alignment.


def open_scan_or_dataset(asked: Opening) -> Clip:
    """If a scan is wanted, the one that the file holds, or that its named dataset or entry belongs to."""
    path, trail = asked.path.absolute(), Trail()
    if not (asked.scan and (parts := _chosen(path, asked.dataset))):
        return open_hdf5(asked)
    clip = _open(path, parts.data)
    angles, unit = _numbers(path, parts.angles, trail) if parts.angles else (None, "")
    angle_unit: Any = next((name for name in ("degree", "radian") if name[:3] == unit[:3].lower()), None)
    flats, darks = (_fields(path, name, parts.axis, trail) for name in (parts.flats, parts.darks))
    acquisition = Acquisition(parts.axis, angles, angle_unit, flats, darks)
    if parts.keys:
        keys = _keys(path, parts, clip, trail)
        if not (chosen := keys == _PROJECTION).any():
            raise FileError(
                f"the keys {path}:{parts.keys} mark no frame as a projection: give the scan itself"
            )
        flats, darks = (_keyed(clip, keys == key) for key in (_FLAT, _DARK))
        acquisition, clip = replace(acquisition, flats=flats, darks=darks, chosen=chosen), _only(clip, chosen)
    if spacing := parts.pixel.spacing:
        layout = replace(
            clip.layout, spacing=spacing if parts.axis == FRAMES else (spacing[1], *spacing[::2])
        )
        clip = replace(clip, layout=layout, geometry=Geometry(parts.pixel.unit))
    files = list(dict.fromkeys([path, *clip.files, *trail.files]))
    warnings = list(dict.fromkeys([*clip.warnings, *trail.warnings]))
    return replace(clip, acquisition=acquisition, header=None, files=files, warnings=warnings)


def exposures_in(asked: Opening, *, dark: bool) -> tuple[Exposures, list[Path]] | None:
    """The flats or the darks of the scan in a file, if it has any, and the files that they are read from."""
    path, trail = asked.path.absolute(), Trail()
    if not (parts := _chosen(path, asked.dataset)):
        return None
    if parts.keys:
        trail.files += (clip := _open(path, parts.data)).files
        found = _keyed(clip, _keys(path, parts, clip, trail) == (_DARK if dark else _FLAT))
    else:
        found = (
            None if asked.dataset else _fields(path, parts.darks if dark else parts.flats, parts.axis, trail)
        )
    return found and (found, [path, *trail.files])


def _chosen(path: Path, name: str | None) -> Parts | None:
    with opened(path) as file:
        scans = scans_in(file)
        if name:
            named, inside = member(file, name), f"/{name.strip('/')}/"
            same = [one for one in scans if named is not None and member(file, one.data) == named]
            scans = same or [one for one in scans if one.data.startswith(inside)]
    if len(scans) > 1:
        names = ", ".join(one.data for one in scans[:20])
        raise FileError(f"{path} holds {len(scans)} scans: give one of {names}, as {path}:{scans[0].data}")
    return scans[0] if scans else None


def _open(path: Path, name: str) -> Clip:
    return open_hdf5(Opening(path, "volume", dataset=name))


def _numbers(path: Path, name: str, trail: Trail) -> tuple[Array, str]:
    place = follow(path, name, trail)
    assert place
    with opened(place.file) as file:
        dataset = file[place.name]
        if getattr(dataset, "dtype", np.dtype(object)).kind not in "uif":
            raise FileError(f"{place} is no list of numbers: check the file")
        return np.ravel(dataset[()]), unit_of(dataset)


def _keys(path: Path, parts: Parts, clip: Clip, trail: Trail) -> Array:
    assert parts.keys
    keys, frames = _numbers(path, parts.keys, trail)[0], clip.layout.length
    if len(keys) != frames:
        raise FileError(
            f"{path}:{parts.keys} has {len(keys)} keys for {frames} frames: check that the scan is complete"
        )
    return keys


def _fields(path: Path, name: str | None, axis: int, trail: Trail) -> Exposures | None:
    """Flats or darks in a dataset of their own. Writers that have none leave it empty."""
    if not (name and (place := follow(path, name, trail))):
        return None
    with opened(place.file) as file:
        shape = getattr(file[place.name], "shape", None)
    if not shape or 0 in shape:
        return None
    clip = open_hdf5(Opening(path, "volume" if len(shape) == 3 else None, dataset=name))
    trail.files += clip.files
    return partial(_across, clip.header, shape[1]) if axis == ROWS and len(shape) == 3 else pictures_of(clip)


def _across(origin: Origin, count: int) -> Iterator[Array]:
    """From a dataset in the order of sinograms."""
    return (origin[:, number : number + 1][:, 0] for number in range(count))


def _keyed(clip: Clip, chosen: Array) -> Exposures | None:
    return pictures_of(_only(clip, chosen)) if chosen.any() else None


def _only(clip: Clip, chosen: Array) -> Clip:
    numbers = np.flatnonzero(chosen)
    layout = replace(clip.layout, length=len(numbers), slices=len(numbers), axes="zyx")
    stack = Stack(layout, [_Chosen(clip.header, numbers)], "zyx")
    return streamed(stack, geometry=clip.geometry, files=clip.files, notes=clip.notes, warnings=clip.warnings)


@dataclass(frozen=True, eq=False)
class _Chosen:
    """Some frames of a dataset, as an array."""

    origin: Origin
    numbers: Array

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        wanted = self.numbers[index[0]]
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1)
        return np.concatenate([self.origin[(slice(run[0], run[-1] + 1), *index[1:])] for run in runs])
