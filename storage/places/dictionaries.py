"""A saved dictionary. docs/formats.md defines it."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Array

FORMAT, SUFFIX = 1, ".npz"
_KIND = "clearstack dictionary"


def save_dictionary(path: Path, atoms: Array) -> None:
    with path.open("wb") as file:
        np.savez_compressed(file, kind=_KIND, format=FORMAT, atoms=atoms)


def load_dictionary(path: Path) -> Array:
    if not path.is_file():
        raise FileError(f"{path} does not exist: check the name")
    try:
        with np.load(path) as content:
            if content["kind"] == _KIND and content["format"] > FORMAT:
                raise FileError(f"{path} has format {content['format']}, from a later Clearstack: upgrade")
            atoms: Array = content["atoms"]
        _, height, width = atoms.shape
        if height == width and height % 2 == 0 and np.isfinite(atoms).all():
            return atoms
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        pass
    raise FileError(f"{path} is no saved dictionary, or is damaged: make it again from its pictures")
