"""Reading an MRC file, plain or compressed as a whole."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile.utils import dtype_from_mode, spacegroup_is_volume_stack

from clearstack.storage.formats.grids.clips import grid_clip, grid_layout
from clearstack.storage.formats.grids.codings import GZIP, Coding, decoded
from clearstack.storage.formats.grids.mrc import HEADER_BYTES, STACKS, byte_order
from clearstack.storage.formats.grids.mrc.cells import placing_of
from clearstack.storage.formats.grids.mrc.header import HALF_BYTES, SIGNED_BYTES, Header
from clearstack.storage.formats.grids.samples import Samples, Share
from clearstack.storage.model.choices import Opening
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.errors import FileError

_READ_MODES = (0, 1, 2, 6, 12)
_OTHER_MODES = {3: "complex integers", 4: "complex floats", 16: "RGB", 101: "4 bits"}
_DELTAVISION = (-16224,)
_LONGEST_EXTENSION = 1 << 28


def open_mrc(asked: Opening) -> Clip:
    path = asked.path
    coding = _coding(path)
    head = _start_of(path, coding, HEADER_BYTES)
    if not (order := byte_order(head)):
        raise FileError(f"{path} is truncated or damaged, or is not MRC (it has no header): write it again")
    header = Header(head, order)
    if header.unpack("h", 96) == _DELTAVISION:
        raise FileError(f"{path} is DeltaVision's kind of MRC, which is not read: export it as OME-TIFF")
    if not 0 <= (extra := int(header.fields["nsymbt"])) <= _LONGEST_EXTENSION:
        raise FileError(f"{path} claims an extended header of {extra:,} bytes: its header may be damaged")
    axes, shape = _axes(path, header)
    samples = Samples(shape, _stored(path, header), [Share(path, 0, HEADER_BYTES + extra)], coding)
    layout, placing = grid_layout(path, samples, axes), placing_of(path, header)
    extension = bytes(_start_of(path, coding, HEADER_BYTES + extra)[HEADER_BYTES:])
    return grid_clip(asked, samples, layout, placing, replace(header, extension=extension))


def _coding(path: Path) -> Coding:
    with path.open("rb") as file:
        head = file.read(4)
    return "deflate" if head.startswith(GZIP + b"\x08") else "bzip2" if head.startswith(b"BZh") else "raw"


def _start_of(path: Path, coding: Coding, size: int) -> bytearray:
    start = bytearray()
    for block in decoded(path, 0, coding, np.dtype("u1")):
        start += block[: size - len(start)]
        if len(start) == size:
            break
    return start


def _axes(path: Path, header: Header) -> tuple[str, tuple[int, ...]]:
    """The space group 0 means pictures. But many tomograms have it too, with a cell as deep as they are."""
    width, height, length, depth, group = header.numbers("nx", "ny", "nz", "mz", "ispg")
    if spacegroup_is_volume_stack(group):
        if depth < 1 or length % depth:
            raise FileError(f"{path} has {length} sections, which make no volumes of {depth}: write it again")
        return "tzyx", (length // depth, depth, height, width)
    if length == 1 and not group:
        return "yx", (height, width)
    pictures = path.name.lower().removesuffix(".gz").endswith(STACKS) or (not group and depth == 1)
    return "tyx" if pictures and length > 1 else "zyx", (length, height, width)


def _stored(path: Path, header: Header) -> np.dtype[Any]:
    mode = int(header.fields["mode"]) or 101 * bool((header.imod_flags or 0) & HALF_BYTES)
    if mode not in _READ_MODES:
        meaning = _OTHER_MODES.get(mode, "unknown")
        raise FileError(f"{path} has MRC mode {mode} ({meaning}), which is not read: save it in mode 2")
    if mode == 0 and _has_unsigned_bytes(header):
        return np.dtype("u1")
    return np.dtype(header.order + str(dtype_from_mode(mode).char))


def _has_unsigned_bytes(header: Header) -> bool:
    """MRC2014 made them signed. In older files only IMOD's flag tells, or the range of the values."""
    if header.imod_flags is not None:
        return not header.imod_flags & SIGNED_BYTES
    return bool(header.fields["dmin"] >= 0 and 127 < header.fields["dmax"] < 256)
