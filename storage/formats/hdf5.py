"""A dataset in an HDF5 file, named as file.h5:/path/to/dataset."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.choices import Destination, Opening
from clearstack.storage.model.clip import Clip, batched, streamed
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.geometry import Geometry, as_spacing, length_unit
from clearstack.storage.model.layout import Array
from clearstack.storage.model.packing import rescaled_attributes
from clearstack.storage.model.stack import Stack
from clearstack.storage.model.writers import Writer

_CHUNK = {"z": 8, "y": 256, "x": 256}
_OWN = ("spacing", "unit", "affine", "interval", "element_size_um")


@dataclass(frozen=True)
class _Source:
    path: Path
    name: str
    attributes: dict[str, Any]

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        with _opened(self.path) as file:
            values = file[self.name][index]
        return np.asarray(values, values.dtype.newbyteorder("="))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, KeyError) as error:
        raise FileError(f"{path} cannot be read as HDF5 ({error})") from error


def open_hdf5(asked: Opening) -> Clip:
    path, name, kind = asked.path, asked.dataset, asked.kind
    with _opened(path) as file:
        dataset = _dataset(path, file, name)
        plain = {k: v for k, v in dataset.attrs.items() if not k.isupper()}
        layout = array_layout(dataset.shape, dataset.dtype, kind, names=_axis_names(dataset), stacks="volume")
        source = _Source(path, dataset.name, plain)
        if dataset.is_virtual:
            _check_virtual(path, dataset)
    if spacing := as_spacing(np.ravel(plain.get("spacing", ()))):
        unit = length_unit(plain.get("unit"))
    else:
        spacing, unit = as_spacing(np.ravel(plain.get("element_size_um", ()))), "micrometer"
    affine, interval = np.asarray(plain.get("affine")), plain.get("interval")
    geometry = Geometry(
        unit if spacing else None,
        affine.astype(float).tolist() if "unit" in plain and np.shape(affine) == (4, 4) else None,
        float(interval) if isinstance(interval, float) else None,
    )
    layout = replace(layout, spacing=spacing)
    return streamed(Stack(layout, [source], layout.axes), geometry=geometry, header=source)


def _dataset(path: Path, file: Any, name: str | None) -> Any:
    if name and isinstance(file.get(name), h5py.Dataset):
        return file[name]
    names: list[str] = []
    file.visit(names.append)
    found = [f"/{n}" for n in names if isinstance(file[n], h5py.Dataset) and file[n].ndim >= 2]
    if len(found) == 1 and not name:
        return file[found[0]]
    if not found:
        raise FileError(f"{path} holds no dataset of pictures")
    cause = f"has no dataset {name}" if name else "holds several datasets"
    raise FileError(f"{path} {cause}: give one of {', '.join(found[:20])}, as {path}:{found[0]}")


def _axis_names(dataset: Any) -> list[str] | None:
    if all(labels := [dimension.label for dimension in dataset.dims]):
        return labels
    try:
        return [axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]]  # as ilastik writes
    except (KeyError, TypeError, ValueError):
        return None


def _check_virtual(path: Path, dataset: Any) -> None:
    """HDF5 would read zeros in place of a file that is gone."""
    for source in dataset.virtual_sources():
        if source.file_name != "." and not (path.parent / source.file_name).exists():
            raise FileError(f"{path} takes its data from {source.file_name}, which is missing: put it back")


def holds(path: Path, name: str | None) -> bool:
    """Whether writing this dataset would replace something. The rest of a file is kept."""
    with _opened(path) as file:
        if name and isinstance(file.get(name), h5py.Group):
            raise FileError(f"{path}:{name} is a group, and is never replaced: choose a new name")
        if not name and len(file) > 1:
            raise FileError(f"{path} holds several things: name the dataset to write, as {path}:/clean")
        return not name or name in file


def hdf5_writer(clip: Clip, to: Destination) -> Writer:
    return Writer(partial(_write, target=to.path, name=to.dataset), needs_length=True)


def _write(clip: Clip, path: Path, target: Path, name: str | None) -> None:
    layout, geometry = clip.layout, clip.geometry
    source = clip.header if isinstance(clip.header, _Source) else None
    if name and target.exists():
        shutil.copyfile(target, path)
    name, shape = name or (source.name if source else "image"), layout.shape(layout.axes)
    chunks = tuple(min(side, _CHUNK.get(axis, 1)) for axis, side in zip(layout.axes, shape, strict=True))
    with h5py.File(path, "a") as file:
        file.pop(name, None)
        dataset = file.create_dataset(name, shape, layout.dtype, chunks=chunks, fletcher32=True)
        for dimension, axis in zip(dataset.dims, layout.axes, strict=True):
            dimension.label = axis
        attributes = {k: v for k, v in source.attributes.items() if k not in _OWN} if source else {}
        if clip.gain:
            attributes = rescaled_attributes(attributes, clip.gain, layout.dtype)
        attributes |= {"clearstack": clip.stamp or None, "spacing": layout.spacing, **vars(geometry)}
        if layout.spacing and geometry.unit:
            attributes["element_size_um"] = np.array(layout.spacing) * geometry.per("micrometer")
        for key, value in attributes.items():
            if value is not None and not isinstance(value, h5py.Reference):
                dataset.attrs[key] = value
        stack = Stack(layout, [dataset], layout.axes)
        for span, planes, _ in batched(clip):
            stack.write((span, *layout.box[1:]), planes)
