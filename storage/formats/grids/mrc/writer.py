"""Writing MRC2014. From MRC it keeps the labels, the extended header and all else that still holds."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from mrcfile.utils import machine_stamp_from_byte_order, mode_from_dtype

from clearstack.storage.formats.assembly.skeletons import skeleton_in_parts
from clearstack.storage.formats.assembly.staging import Staging
from clearstack.storage.formats.grids.clips import Source, source_of
from clearstack.storage.formats.grids.mrc import HEADER_BYTES, STACKS
from clearstack.storage.formats.grids.mrc.cells import UNIT, Cell
from clearstack.storage.formats.grids.mrc.header import Header
from clearstack.storage.formats.grids.mrc.labels import label
from clearstack.storage.formats.grids.mrc.statistics import Statistics, Tally
from clearstack.storage.formats.grids.placing import affine_in
from clearstack.storage.formats.grids.writing import Heading, lay_out, write_whole
from clearstack.storage.model.choices import Destination
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Layout
from clearstack.storage.model.writers import Extent, Parts, Writer

# Programs disagree on the sign of a byte, so unsigned ones are widened.
_STORED = {"int8": "i1", "uint8": "u2", "int16": "i2", "uint16": "u2", "float16": "f2", "float32": "f4"}
_EXTENSIONS = (b"CCP4", b"MRCO", b"SERI", b"AGAR", b"FEI1", b"FEI2", b"HDF5")
_PICTURES, _VOLUME, _VOLUMES = 0, 1, 401  # space groups
_SERIALEM_ITEMS = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)  # the bytes that each of its flags stands for


def mrc_writer(clip: Clip, to: Destination) -> Writer:
    layout, source = clip.layout, source_of(clip, Header)
    if layout.channels > 1:
        raise FileError(f"MRC cannot hold {layout.channels} channels: write a .nrrd, a .mha or a .tif")
    if layout.dtype not in _STORED:
        raise FileError(
            f"MRC cannot hold {layout.dtype} without loss: write a .nrrd or a .mha, "
            "or restore with --bits 32, which gives float32"
        )
    notes = ["MRC has no unsigned bytes: the values are written as uint16"] * (layout.dtype == "uint8")
    if (affine := affine_in(clip, UNIT)) is not None and not Cell.with_edges(affine[:, :3].T):
        notes.append("MRC keeps the spacing and the origin, but not the directions of the axes")
    if source and source.header.extension and not _extension_type(source, clip):
        notes.append("the input's extended header is left out: it is of an unknown type, or of another grid")
    stack = to.path.suffix.lower() in STACKS
    return Writer(partial(_write, stack), notes, needs_length=True, in_parts=partial(_in_parts, stack))


def _write(stack: bool, clip: Clip, path: Path) -> None:
    write_whole(partial(_head, stack, Statistics()), (tally := Tally()).watching(clip), path)
    with path.open("r+b") as file:
        file.write(_head(stack, tally.statistics(clip.layout.dtype), clip).content)


def _in_parts(stack: bool, clip: Clip, folder: Path) -> Parts:
    """Each part leaves its tally for the join."""
    staging = Staging(folder)

    def parts(statistics: Statistics, clip: Clip) -> Parts:
        return skeleton_in_parts(partial(lay_out, partial(_head, stack, statistics)), clip, folder)

    write_samples = parts(Statistics(), clip).write

    def write(clip: Clip, numbers: range) -> list[Extent]:
        extents = write_samples((tally := Tally()).watching(clip), numbers)
        return [*extents, staging.keep(f"tally-{numbers.start}", [bytes(tally.content)])]

    def join(clip: Clip, spans: Sequence[range]) -> Path:
        starts = sorted(span.start for span in spans)
        tally = Tally(b"".join(block for start in starts for block in staging.kept(f"tally-{start}")))
        return parts(tally.statistics(clip.layout.dtype), clip).join(clip, spans)

    return Parts(write, join)


def _head(stack: bool, statistics: Statistics, clip: Clip) -> Heading:
    """The input's byte order stays, since its extended header has that too."""
    layout, source = clip.layout, source_of(clip, Header)
    start = source.header if source else Header(bytearray(HEADER_BYTES), "<")
    header = Header(start.content.copy(), start.order)
    fields, stored = header.fields, np.dtype(header.order + _STORED[layout.dtype])
    fields["nx"], fields["ny"], fields["nz"] = layout.width, layout.height, layout.length
    fields["mode"], fields["map"], fields["nversion"] = mode_from_dtype(stored), b"MAP ", 20141
    fields["machst"] = machine_stamp_from_byte_order(header.order)
    for name, value in statistics._asdict().items():
        fields[name] = value
    if not (source and _is_placed_alike(source, clip, stack)):
        _place(header, clip, stack)
    fields["exttyp"] = kind = _extension_type(source, clip) if source else b""
    extension = start.extension if kind else b""
    fields["nsymbt"] = len(extension)
    label(header, clip)
    return Heading(bytes(header.content) + extension, "tzyx", stored)


def _is_placed_alike(source: Source[Header], clip: Clip, stack: bool) -> bool:
    """Whether the input's cell and space group hold for the result as they stand."""
    *axes, group, depth = source.header.numbers("mapc", "mapr", "maps", "ispg", "mz")
    pictures = _space_group(clip.layout, stack) == _PICTURES
    fits = not pictures or (group, depth) == (_PICTURES, 1)
    valid = sorted(axes) == [1, 2, 3] and min(*source.header.fields["cella"].item(), depth) > 0 and group >= 0
    return source.describes(clip) and bool(clip.geometry.affine) and valid and fits


def _space_group(layout: Layout, stack: bool) -> int:
    if layout.slices and layout.volumes > 1:
        return _VOLUMES
    one_slice = layout.length == 1 and "_" in layout.axes
    return _VOLUME if (layout.slices or one_slice) and not stack else _PICTURES


def _place(header: Header, clip: Clip, stack: bool) -> None:
    layout, group = clip.layout, _space_group(clip.layout, stack)
    cell, origin = Cell((0, 0, 0)), np.zeros(3)
    if (affine := affine_in(clip, UNIT)) is not None:
        edges, origin = affine[:, :3].T, affine[:, 3]
        cell = Cell.with_edges(edges) or Cell(np.linalg.norm(edges, axis=1).tolist())
    counts = np.array([layout.width, layout.height, layout.length])[np.argsort(cell.axes)]
    if group != _VOLUME:  # mz then counts the sections of one picture or volume, whichever way they follow
        counts[2] = layout.slices if group else 1
    cell.describe(header, counts, origin)
    header.fields["ispg"] = group


def _extension_type(source: Source[Header], clip: Clip) -> bytes:
    """Empty if the extended header cannot be kept. Before 2014 its type was told by other fields."""
    header = source.header
    before, now = ((one.length, one.height, one.width) for one in (source.layout, clip.layout))
    if not header.extension or before != now:
        return b""
    if (stated := header.fields["exttyp"].item()) in _EXTENSIONS:
        return bytes(stated)
    integers, reals = header.unpack("2h", 128)
    if integers > 0 or reals > 0:
        flagged = sum(size for bit, size in enumerate(_SERIALEM_ITEMS) if reals >> bit & 1)
        return b"SERI" if flagged == integers else b"AGAR"
    symmetry = header.fields["ispg"] > 0 and header.extension.isascii() and b"," in header.extension
    return b"CCP4" if symmetry else b""
