"""Writing one dataset of an HDF5 file, whose other content is kept."""

import hashlib
import shutil
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import h5py
import numpy as np

from clearstack.storage.formats.assembly.skeletons import skeleton_in_parts
from clearstack.storage.formats.assembly.sparse import SparseFile
from clearstack.storage.formats.hdf5.chunks import Chunks, chunk_shape
from clearstack.storage.formats.hdf5.full_disk import opened_to_write
from clearstack.storage.formats.hdf5.links import opened
from clearstack.storage.formats.hdf5.reader import Origin
from clearstack.storage.model.choices import Destination
from clearstack.storage.model.clip import Clip, batched
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.packing import rescaled_attributes
from clearstack.storage.model.stack import Stack
from clearstack.storage.model.writers import Writer
from clearstack.storage.places.paths import is_remote

_OWN = ("spacing", "unit", "affine", "interval", "element_size_um")


def holds(path: Path, name: str) -> bool:
    """Whether writing this dataset would replace one. The rest of a file is kept."""
    with opened(path) as file:
        for parent in list(PurePosixPath("/", name).parents)[-2::-1]:
            if file.get(str(parent), getlink=True) is None:
                return False
            if not isinstance(group := file.get(str(parent)), h5py.Group):
                raise FileError(f"{path}:{parent} is no group: choose another name")
            if group.file != file:
                raise FileError(f"{path}:{parent} links to {group.file.filename}: name that file itself")
        if isinstance(file.get(name), h5py.Group):
            raise FileError(f"{path}:{name} is a group, and is never replaced: choose a new name")
        return file.get(name, getlink=True) is not None


def holds_several(path: Path) -> bool:
    """Whether a file has more than one dataset, in whatever groups."""
    if not h5py.is_hdf5(path):
        return False
    with opened(path) as file:
        return branches(file)


def branches(node: h5py.Group) -> bool:
    """Whether a group, or one under it, has several members."""
    passed = set()
    while isinstance(node, h5py.Group) and len(node) == 1 and node not in passed:
        passed.add(node)
        node = node.get(*node)
    return isinstance(node, h5py.Group) and len(node) > 1


def dataset_digest(path: Path, name: str) -> str:
    """Of a dataset's values and attributes. Empty if there is no such dataset, or it is damaged."""
    with suppress(FileError), opened(path) as file:
        if isinstance(dataset := file.get(name), h5py.Dataset) and dataset.chunks:
            attributes = sorted(
                (key, str(np.asarray(value).tolist())) for key, value in dataset.attrs.items()
            )
            hashed = hashlib.sha256(ascii((dataset.shape, dataset.dtype.str, attributes)).encode())
            for chunk in dataset.iter_chunks():
                hashed.update(dataset[chunk].tobytes())
            return hashed.hexdigest()[:16]
    return ""


def dataset_stamp(path: Path, name: str) -> str:
    with opened(path) as file:
        return str(file[name].attrs.get("clearstack", ""))


def hdf5_writer(clip: Clip, to: Destination) -> Writer:
    writer = Writer(partial(_write, to=to), needs_length=True)
    if _is_added(to):
        return writer
    memory = chunk_shape(clip.layout, "z")[0] * clip.layout.bytes_per_frame
    return replace(writer, memory=memory, in_parts=partial(skeleton_in_parts, partial(_lay_out, to=to)))


def _is_added(to: Destination) -> bool:
    """Whether the dataset goes into a file whose other content is kept. An object is replaced whole."""
    return bool(to.dataset) and not is_remote(to.path) and to.path.exists()


def _write(clip: Clip, path: Path, to: Destination) -> None:
    if to.dataset and _is_added(to):
        holds(to.path, to.dataset)  # again, since a link that has come meanwhile would lead into another file
        shutil.copyfile(to.path, path)
    with opened_to_write(path) as (file, check_writes):
        stack = Stack(clip.layout, [_new_dataset(clip, file, to.dataset)], clip.layout.axes)
        for span, planes, _ in batched(clip):
            stack.write((span, *clip.layout.box[1:]), planes)
            check_writes()


def _lay_out(clip: Clip, skeleton: SparseFile, to: Destination) -> Chunks:
    """The chunks get their places before the attributes do, so the record does not move them."""
    if _is_added(to):
        raise FileError(f"{to.path} was written by another program meanwhile, and is kept: run this again")
    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    with h5py.File(skeleton, "w") as file:
        return Chunks.of(_new_dataset(clip, file, to.dataset, dcpl=early), clip.layout)


def _new_dataset(clip: Clip, file: h5py.File, name: str | None, **options: Any) -> h5py.Dataset:
    layout, geometry = clip.layout, clip.geometry
    source = clip.header if isinstance(clip.header, Origin) else None
    name = name or (source.name if source else "image")
    if file.get(name, getlink=True) is not None:
        del file[name]
    shape, chunks = layout.shape(layout.axes), chunk_shape(layout, layout.axes)
    dataset = file.create_dataset(name, shape, layout.dtype, chunks=chunks, fletcher32=True, **options)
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
    return dataset
