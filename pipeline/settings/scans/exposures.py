"""Flats and darks as users give them: files, an array, or one level for all pixels."""

import glob
import os
import re
import zlib
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from clearstack.storage.model.acquisition import Exposures
from clearstack.storage.places.fingerprints import digest, fingerprint
from clearstack.storage.places.paths import matching

NONE = "none"
_LEVEL = re.compile(r"\s*\d+\.?\d*(e[-+]?\d+)?\s*", re.IGNORECASE)


@dataclass(frozen=True)
class Fields:
    """The exposures of a scan with no sample, or with no beam."""

    name: str  # for the record of a run: it changes when the values do
    exposures: Exposures | None = field(default=None, compare=False)  # None if the user says there are none
    rows: int = 0  # of each
    files: tuple[Path, ...] = field(default=(), compare=False)

    def __str__(self) -> str:
        return self.name


def is_file(text: str) -> bool:
    return text.strip().lower() != NONE and not _LEVEL.fullmatch(text)


def as_flats(given: Any) -> Fields:
    return _fields(given, "flats")


def as_darks(given: Any) -> Fields:
    return _fields(given, "darks")


def _fields(given: Any, word: str) -> Fields:
    if isinstance(given, os.PathLike) or (isinstance(given, str) and is_file(given)):
        return _from_files(os.fspath(given), word)
    if isinstance(given, str) and not _LEVEL.fullmatch(given):
        return Fields(NONE)
    values = np.asarray(float(given) if isinstance(given, str) else given)
    if values.dtype.kind not in "uif" or values.ndim > 3 or not values.size:
        raise ValueError(
            f"the {word} are {values.dtype} of the shape {values.shape}: give one picture, or a stack of them"
        )
    name = (
        f"{values:g}" if not values.ndim else f"given {digest([values.shape, zlib.crc32(values.tobytes())])}"
    )
    pictures = values.reshape(-1, *(1, 1, *values.shape)[-2:])
    return Fields(name, partial(iter, pictures), pictures.shape[1])


def _from_files(text: str, word: str) -> Fields:
    from clearstack.storage.formats.reading import open_exposures

    folder, name = os.path.split(text)
    pattern = str(Path(glob.escape(folder), name)) if folder and Path(folder).is_dir() else text
    if not text.strip() or not (paths := matching(pattern, text)):
        raise ValueError(f"the {word} {text!r} match no file: give a file, a folder or a pattern")
    exposures, files = open_exposures(paths, dark=word == "darks")
    return Fields(
        f"read {digest([fingerprint(paths[0], files)])}", exposures, len(next(exposures())), tuple(files)
    )
