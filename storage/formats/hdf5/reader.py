"""A dataset in an HDF5 file, named as file.h5:/path/to/dataset."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from clearstack.storage.formats.arrays.attributes import Placing, packing_notes, stale_names, stated_spacing
from clearstack.storage.formats.arrays.limits import check_limits
from clearstack.storage.formats.arrays.tails import unwritten_tail
from clearstack.storage.formats.hdf5.links import (
    Place,
    Trail,
    follow,
    holds_pictures,
    linked_pictures,
    opened,
)
from clearstack.storage.formats.hdf5.sources import check_sources, raw_folder
from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.choices import Opening
from clearstack.storage.model.clip import Clip, streamed
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.geometry import Geometry, as_spacing
from clearstack.storage.model.layout import Array
from clearstack.storage.model.stack import Stack

_MOST_PICTURES_IN_A_CHUNK = 16  # for a look at single pictures to be cheap


@dataclass(frozen=True)
class Origin:
    """The dataset that a clip is read from. Its paths are absolute, since a worker has its own directory."""

    path: Path
    name: str  # in that file, where it may be a link
    attributes: dict[str, Any]
    place: Place  # where the links lead
    raw_folder: Path

    @contextmanager
    def dataset(self) -> Iterator[Any]:
        access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
        access.set_efile_prefix(os.fsencode(self.raw_folder))
        with opened(self.place.file) as file:
            yield h5py.Dataset(h5py.h5d.open(file.id, self.place.name.encode(), access))

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        with self.dataset() as dataset:
            values = dataset[index]
        return np.asarray(values, values.dtype.newbyteorder("="))


def open_hdf5(asked: Opening) -> Clip:
    path, trail = asked.path.absolute(), Trail()
    name, place = _chosen(path, asked.dataset, trail)
    shape = check_sources(place, trail)
    with opened(place.file) as file:
        dataset = file[place.name]
        plain = {k: v for k, v in dataset.attrs.items() if not k.isupper()}
        names = _axis_names(dataset)
        layout = array_layout(shape, dataset.dtype, asked.kind, names=names, stacks="volume")
        source = Origin(path, name, plain, place, raw_folder(place, dataset))
    check_limits(path, layout)
    placing = _placing(place, plain)
    layout = replace(layout, spacing=placing.spacing)
    gaps = list(dict.fromkeys(trail.warnings)) or _unwritten_tail(source)
    return streamed(
        Stack(layout, [source], layout.axes),
        geometry=placing.geometry,
        header=source,
        files=list(dict.fromkeys([path, *trail.files])) if trail.files else (),
        notes=packing_notes(plain, "an HDF5"),
        warnings=[*gaps, *stale_names(str(place), names, shape), *placing.warnings],
    )


def _chosen(path: Path, name: str | None, trail: Trail) -> tuple[str, Place]:
    """The full name of the dataset that is asked for, or of the only one, and where it lies."""
    name = name or _only_name(path, trail)
    if place := follow(path, name, trail):
        with opened(place.file) as file:
            if isinstance(file[place.name], h5py.Dataset):
                return "/" + name.lstrip("/"), place
    own, linked, _ = _candidates(path)
    raise _choice_needed(path, f"has no dataset {name}", own + linked)


def _only_name(path: Path, trail: Trail) -> str:
    """A link that dangles counts, since it may be the one that led to the pictures."""
    own, linked, dangling = _candidates(path)
    others = linked + dangling
    if len(own or others) != 1:
        cause = "holds several datasets" + f", and {len(dangling)} links that dangle" * bool(dangling)
        raise _choice_needed(path, cause, own + linked or dangling)
    if own and others:
        trail.warnings.append(
            f"{path}:{own[0]} is read, but the file also links to {', '.join(others[:5])}: name the dataset"
        )
    return (own or others)[0]


def _candidates(path: Path) -> tuple[list[str], list[str], list[str]]:
    """The names of a file's own datasets of pictures, of those behind links, and of links that dangle."""
    with opened(path) as file:
        names: list[str] = []
        file.visit(names.append)
        own = [f"/{name}" for name in names if holds_pictures(file[name])]
        linked = list(linked_pictures(file, "", {file["/"], *(file[name] for name in own)}))
        dangling = [name for name in linked if _dangles(file, name)]
    return own, [name for name in linked if name not in dangling], dangling


def _dangles(file: Any, name: str) -> bool:
    try:
        return file.get(name) is None
    except (OSError, RuntimeError):  # a circle of links
        return True


def _choice_needed(path: Path, cause: str, names: list[str]) -> FileError:
    if not names:
        return FileError(f"{path} holds no dataset of pictures")
    return FileError(f"{path} {cause}: give one of {', '.join(names[:20])}, as {path}:{names[0]}")


def _unwritten_tail(source: Origin) -> list[str]:
    with source.dataset() as dataset:
        costly = dataset.chunks and math.prod(dataset.chunks[:-2]) > _MOST_PICTURES_IN_A_CHUNK
        finished = "clearstack" in source.attributes
        return [] if costly or finished else unwritten_tail(str(source.place), dataset)


def _axis_names(dataset: Any) -> list[str] | None:
    if all(labels := [dimension.label for dimension in dataset.dims]):
        return labels
    try:
        return [axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]]  # as ilastik writes
    except (KeyError, TypeError, ValueError):
        return None


def _placing(place: Place, attributes: dict[str, Any]) -> Placing:
    spacing, stated, warnings = stated_spacing(str(place), attributes)
    micrometres = as_spacing(np.ravel(attributes.get("element_size_um", ())))
    unit = stated.unit
    if micrometres and not spacing:
        spacing, unit, warnings = micrometres, "micrometer", []
    elif micrometres and spacing:
        if not unit and np.allclose(spacing, micrometres):
            unit = "micrometer"
        elif not np.allclose(np.multiply(spacing, stated.per("micrometer")), micrometres, rtol=1e-3):
            disagree = f"the attributes spacing and element_size_um of {place} disagree, and spacing is taken"
            warnings = [*warnings, disagree]
    affine, interval = np.asarray(attributes.get("affine")), attributes.get("interval")
    geometry = Geometry(
        unit,
        affine.astype(float).tolist() if "unit" in attributes and np.shape(affine) == (4, 4) else None,
        float(interval) if isinstance(interval, float) else None,
    )
    return Placing(spacing, geometry, warnings)
