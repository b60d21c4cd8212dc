"""A dataset in an HDF5 file, named as file.h5:/path/to/dataset."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.choices import Opening
from clearstack.storage.model.clip import Clip, streamed
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.geometry import Geometry, as_spacing, length_unit
from clearstack.storage.model.layout import Array
from clearstack.storage.model.stack import Stack


@dataclass(frozen=True)
class Origin:
    """The dataset that a clip is read from."""

    path: Path
    name: str
    attributes: dict[str, Any]

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        with opened(self.path) as file:
            values = file[self.name][index]
        return np.asarray(values, values.dtype.newbyteorder("="))


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, KeyError) as error:
        raise FileError(f"{path} cannot be read as HDF5 ({error})") from error


def open_hdf5(asked: Opening) -> Clip:
    path, name, kind = asked.path, asked.dataset, asked.kind
    with opened(path) as file:
        dataset = _dataset(path, file, name)
        plain = {k: v for k, v in dataset.attrs.items() if not k.isupper()}
        layout = array_layout(dataset.shape, dataset.dtype, kind, names=_axis_names(dataset), stacks="volume")
        source = Origin(path, dataset.name, plain)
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
