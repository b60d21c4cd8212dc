"""Reading an NRRD, whose samples follow its header or lie in the files that it names."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from nrrd import NRRDError

from clearstack.storage.formats.grids.clips import grid_clip, grid_layout
from clearstack.storage.formats.grids.codings import Coding
from clearstack.storage.formats.grids.nrrd.axes import kinds_of, letters_of, placing_of
from clearstack.storage.formats.grids.nrrd.header import TYPES, Header
from clearstack.storage.formats.grids.samples import AT_THE_END, Samples, Share
from clearstack.storage.formats.grids.texts import data_files, lines_of, parsing
from clearstack.storage.model.choices import Opening
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.errors import FileError

_CODINGS: dict[str, Coding] = {"raw": "raw", "gzip": "deflate", "gz": "deflate", "bzip2": "bzip2"}
_CODINGS |= {"bz2": "bzip2", "text": "text", "txt": "text", "ascii": "text"}
_COLOURS = {"rgb-color": True, "rgba-color": True, "3-color": True, "4-color": True, "vector": None}


def open_nrrd(asked: Opening) -> Clip:
    path = asked.path
    with parsing(path, "NRRD", NRRDError), path.open("rb") as file:
        header = Header.read(lines := lines_of(file))
        samples, letters = _samples(path, header, file, lines), letters_of(path, header)
        placing = placing_of(path, header, letters)
    rgb = "c" in letters and _COLOURS.get(kinds_of(header)[letters.index("c")], False)
    layout = grid_layout(path, samples, letters[::-1], rgb=rgb)
    return grid_clip(asked, samples, layout, placing, header)


def _samples(path: Path, header: Header, file: BinaryIO, lines: Iterator[str]) -> Samples:
    values = header.values
    shape, encoding = tuple(map(int, values["sizes"][::-1])), values["encoding"]
    if not (coding := _CODINGS.get(encoding)):
        raise FileError(f"{path} has the encoding {encoding}, which is not read: save it as raw or gzip")
    line_skip, skip = values.get("line skip", 0), values.get("byte skip", 0)
    if line_skip < 0 or skip < AT_THE_END:
        raise ValueError("a skip is negative")
    if "data file" in values:
        starts = [(one, 0) for one in data_files(path, values["data file"], lines, shape[0])]
    else:
        starts = [(path, file.tell())]
    # Bytes are skipped after they are unpacked, but before they are parsed.
    before, after = (skip, 0) if coding == "text" and skip > 0 else (0, skip)
    shares = [Share(one, _after_lines(one, start, line_skip) + before, after) for one, start in starts]
    return Samples(shape, _stored(path, values, coding), shares, coding)


def _stored(path: Path, values: dict[str, Any], coding: Coding) -> np.dtype[Any]:
    if not (code := next((code for code, names in TYPES.items() if values["type"] in names), None)):
        raise FileError(f"{path} has the type {values['type']}, which is no number: save integers or floats")
    if coding == "text" or code.endswith("1"):
        return np.dtype(code)
    if values["endian"] not in ("little", "big"):
        raise ValueError(f"endian is {values['endian']!r}")
    return np.dtype(code).newbyteorder(values["endian"])


def _after_lines(path: Path, start: int, count: int) -> int:
    with path.open("rb") as file:
        file.seek(start)
        while count and (piece := file.readline(1 << 20)):
            count -= piece.endswith(b"\n")
        return file.tell()
