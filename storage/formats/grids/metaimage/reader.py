"""Reading a MetaImage, whose samples follow its header or lie in the files that it names."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from clearstack.storage.formats.arrays.attributes import Placing
from clearstack.storage.formats.grids.clips import grid_clip, grid_layout
from clearstack.storage.formats.grids.codings import Coding
from clearstack.storage.formats.grids.metaimage.header import FRAME_INTERVAL, TYPES, Header
from clearstack.storage.formats.grids.placing import placed
from clearstack.storage.formats.grids.samples import AT_THE_END, Samples, Share
from clearstack.storage.formats.grids.texts import data_files, lines_of, parsing
from clearstack.storage.model.choices import Opening
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.geometry import Geometry, length_unit


def open_mha(asked: Opening) -> Clip:
    path = asked.path
    with parsing(path, "MetaImage"), path.open("rb") as file:
        header = Header.read(lines := lines_of(file))
        axes, shape = _axes(path, header)
        samples = _samples(path, header, shape, file, lines)
        placing = _placing(path, header, len(axes.removesuffix("c")))
    return grid_clip(asked, samples, grid_layout(path, samples, axes), placing, header)


def _axes(path: Path, header: Header) -> tuple[str, tuple[int, ...]]:
    if (kind := header.text("ObjectType", "Image")).lower() != "image":
        raise FileError(f"{path} is a MetaIO {kind}, which has no voxels: give an image")
    if not 2 <= (rank := int(header.text("NDims"))) <= 4:
        raise FileError(f"{path} has {rank} axes: x and y can be read, with at most z, time and channels")
    if len(sizes := tuple(map(int, header.text("DimSize").split()))) != rank:
        raise ValueError(f"DimSize has {len(sizes)} numbers, and not {rank}")
    axes = "tyx" if rank == 3 and FRAME_INTERVAL in header else "tzyx"[-rank:]
    channels = int(header.text("ElementNumberOfChannels", "1"))
    return (axes, sizes[::-1]) if channels == 1 else (axes + "c", (*sizes[::-1], channels))


def _samples(
    path: Path, header: Header, shape: tuple[int, ...], file: BinaryIO, lines: Iterator[str]
) -> Samples:
    element = header.text("ElementType")
    if not (code := TYPES.get(element.upper().removesuffix("_ARRAY"))):
        raise FileError(f"{path} has the type {element}, which is no number: save integers or floats")
    coding: Coding = "raw" if header.flag("BinaryData", default=True) else "text"
    coding = "deflate" if header.flag("CompressedData") else coding
    if (start := int(header.text("HeaderSize", "0"))) < AT_THE_END:
        raise ValueError("HeaderSize is negative")
    if (named := header.text("ElementDataFile")).upper() == "LOCAL":
        shares = [Share(path, start if start > 0 else file.tell())]  # HeaderSize counts the header too
    else:
        shares = [Share(one, max(start, 0)) for one in data_files(path, named, lines, shape[0])]
    if start == AT_THE_END and coding == "raw":
        shares = [share._replace(skip=AT_THE_END) for share in shares]
    elif start == AT_THE_END and (size := int(header.text("CompressedDataSize", "0"))):
        shares = [share._replace(start=max(share.path.stat().st_size - size, 0)) for share in shares]
    return Samples(shape, np.dtype("<>"[header.flag("BinaryDataByteOrderMSB")] + code), shares, coding)


def _placing(path: Path, header: Header, rank: int) -> Placing:
    """Each row of the matrix is the direction of one axis, in LPS. As in ITK, nothing else turns them."""
    steps = header.numbers("ElementSpacing", header.numbers("ElementSize", np.ones(rank)))
    stated = any(key in header for key in ("ElementSpacing", "ElementSize", "Offset", "TransformMatrix"))
    period = steps[3] if rank == 4 and stated else float(header.text(FRAME_INTERVAL, "0"))
    interval = float(period) if 0 < period < np.inf else None
    if not stated:
        return Placing(geometry=Geometry(interval=interval))
    edges = header.numbers("TransformMatrix", np.eye(rank)) * steps[:, None]
    unit = length_unit(header.text("DistanceUnits", "")) or "millimeter"
    return placed(path, edges, header.numbers("Offset", np.zeros(rank)), Geometry(unit, interval=interval))
