"""Writing one dataset of an HDF5 file, whose other content is kept."""

import shutil
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from clearstack.storage.formats.hdf5.reader import Origin, opened
from clearstack.storage.model.choices import Destination
from clearstack.storage.model.clip import Clip, batched
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.packing import rescaled_attributes
from clearstack.storage.model.stack import Stack
from clearstack.storage.model.writers import Writer

_CHUNK = {"z": 8, "y": 256, "x": 256}


_OWN = ("spacing", "unit", "affine", "interval", "element_size_um")


def holds(path: Path, name: str | None) -> bool:
    """Whether writing this dataset would replace something. The rest of a file is kept."""
    with opened(path) as file:
        if name and isinstance(file.get(name), h5py.Group):
            raise FileError(f"{path}:{name} is a group, and is never replaced: choose a new name")
        if not name and len(file) > 1:
            raise FileError(f"{path} holds several things: name the dataset to write, as {path}:/clean")
        return not name or name in file


def hdf5_writer(clip: Clip, to: Destination) -> Writer:
    return Writer(partial(_write, target=to.path, name=to.dataset), needs_length=True)


def _write(clip: Clip, path: Path, target: Path, name: str | None) -> None:
    layout, geometry = clip.layout, clip.geometry
    source = clip.header if isinstance(clip.header, Origin) else None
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
