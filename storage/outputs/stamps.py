"""Finding the record of the run in an output of any format, for outputs that have no better proof."""

import gzip
import json
import os
from pathlib import Path
from typing import Any

from clearstack.storage.model.clip import STAMP
from clearstack.storage.model.errors import FileError
from clearstack.storage.outputs.contents import members
from clearstack.storage.places.paths import split_dataset

_END = 4 << 20  # bytes at each end of a file, in which a format keeps its tags


def stamp_in(output: Path) -> dict[str, Any]:
    """The record in a file, a dataset, a store or the first file of a folder. Empty if none is found."""
    path, dataset = split_dataset(output)
    try:
        if (path / "zarr.json").is_file():
            return dict(json.loads((path / "zarr.json").read_text())["attributes"]["clearstack"]["made_by"])
        if dataset:
            from clearstack.storage.formats.hdf5.writer import dataset_stamp

            text = dataset_stamp(path, dataset)
        else:
            text = _ends(path / min(members(path))).decode("latin-1")
        return dict(json.JSONDecoder().raw_decode(text, text.index(STAMP + "{") + len(STAMP))[0])
    except (OSError, EOFError, ValueError, KeyError, TypeError, FileError):
        return {}


def _ends(path: Path) -> bytes:
    if path.suffix.lower() == ".gz":
        with gzip.open(path) as packed:
            return packed.read(_END)
    with path.open("rb") as file:
        head = file.read(_END)
        file.seek(max(file.seek(0, os.SEEK_END) - _END, len(head)))
        return head + file.read()
