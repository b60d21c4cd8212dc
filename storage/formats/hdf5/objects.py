"""Looking into an HDF5 file on S3, which is replaced whole. Only its headers are read."""

from pathlib import Path

import h5py

from clearstack.storage.formats.hdf5.writer import branches
from clearstack.storage.model.errors import FileError


def holds_more(path: Path, dataset: str | None) -> bool:
    """Whether the object holds anything but this dataset. With none named, any single one may go."""
    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            return not _is_alone(file, dataset) if dataset else branches(file)
    except OSError as error:
        raise FileError(f"{path} cannot be checked ({error}), and so is kept: choose a new name") from error


def _is_alone(node: h5py.Group, dataset: str) -> bool:
    for name in filter(None, dataset.split("/")):
        if not isinstance(node, h5py.Group) or list(node) != [name] or len(node.attrs):
            return False
        node = node.get(name)
    return isinstance(node, h5py.Dataset)
