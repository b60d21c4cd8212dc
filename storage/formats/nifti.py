"""NIfTI, a slice at a time and in the order of the file, which keeps a .nii.gz linear in time."""

import gzip
import logging
import math
import os
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from clearstack.storage.formats.arrays.limits import check_limits
from clearstack.storage.formats.arrays.tails import unwritten_tail
from clearstack.storage.formats.assembly.gzips import LEVEL, gzip_in_parts
from clearstack.storage.formats.assembly.rasters import Raster
from clearstack.storage.formats.assembly.skeletons import RECORD_ROOM, skeleton_in_parts
from clearstack.storage.formats.assembly.sparse import SparseFile
from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.choices import Destination, Opening
from clearstack.storage.model.clip import Clip, Frame
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.geometry import Geometry, as_spacing, length_unit, seconds
from clearstack.storage.model.layout import Array, Layout
from clearstack.storage.model.packing import Packing
from clearstack.storage.model.writers import InParts, Writer

nib: Any = nibabel
_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])  # and back
_UNITS = {"meter": "meter", "millimeter": "mm", "micrometer": "micron"}
_SQUARE = 1e-5  # the largest cosine between two axes that is only rounding
_UNPACKING_ERRORS = (EOFError, zlib.error, gzip.BadGzipFile)


@dataclass(frozen=True)
class _Source:
    path: Path  # of the voxels
    header: Any
    offset: int


def open_nifti(asked: Opening) -> Clip:
    path = asked.path
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)
    try:
        image = _load(path)
        header_path = Path(image.file_map.get("header", image.file_map["image"]).filename)
        with _opened(header_path) as file:
            header = type(image.header).from_fileobj(file)  # the image's own has forgotten its scaling
        units = header.get_xyzt_units() if isinstance(header, nib.Nifti1Header) else None
    except Exception as error:  # nibabel's errors share no base
        raise FileError(f"{path} is damaged, or is not NIfTI ({error}): write it again") from error
    if units is None:
        raise FileError(f"{path} is Analyze, which does not say where left and right are: save it as NIfTI")
    space, time = units
    stored, packing = header.get_data_dtype(), _packing(header)
    width, height, slices, volumes, channels, *rest = [*map(int, image.shape), 1, 1, 1, 1]
    if any(side != 1 for side in rest):
        raise FileError(f"{path} has {len(image.shape)} axes: at most x, y, z, time and channels can be read")
    dtype = np.dtype("u1") if stored.names else stored
    dtype = dtype if packing == (1, 0) else np.result_type(dtype, np.float32)
    sides = {"t": volumes, "c": channels, "z": slices, "y": height, "x": width}
    sides = {axis: side for axis, side in sides.items() if side > 1 or axis in "yx"}
    sides |= {"c": len(stored.names)} if stored.names else {}
    layout = array_layout(list(sides.values()), dtype, names=list(sides))
    if stored.names:
        layout = replace(layout, colour="rgb", alpha=len(stored.names) == 4)
    steps = [float(str(step)) for step in header["pixdim"]]  # the decimals that the float32 stands for
    placed = header["sform_code"] or header["qform_code"]
    affine = (_TO_RAS @ image.affine).tolist() if placed else None
    layout = replace(layout, spacing=as_spacing(steps[3:0:-1]) or as_spacing(steps[2:0:-1]))
    source = _Source(Path(image.file_map["image"].filename), header, image.dataobj.offset)
    check_limits(path, layout)
    warnings = _check_length(source, image.shape)
    if affine and layout.spacing:
        warnings += _two_spacings(path, image.affine, steps[1 : 4 if slices > 1 else 3])
    frames = partial(_frames, source, layout)
    geometry = Geometry(length_unit(space) or "millimeter", affine, seconds(volumes > 1 and steps[4], time))
    seek = None if _is_compressed(source.path) else frames
    clip = Clip(layout, frames, seek=seek, geometry=geometry, packing=packing, header=source)
    return replace(clip, files=[header_path, source.path], warnings=warnings)


def _load(path: Path) -> Any:
    """Nibabel goes by the ending, which only a pair needs."""
    with _opened(path) as file:
        head = file.read(348)
        for kind, magic in ((nib.Nifti1Image, head[344:]), (nib.Nifti2Image, head[4:8])):
            if magic == kind.header_class.single_magic + b"\0":
                return kind.from_file_map({"image": nib.FileHolder(str(path), file)})
    return nib.load(path)


def _opened(path: Path) -> Any:
    return gzip.open(path) if _is_compressed(path) else path.open("rb")


def _is_compressed(path: Path) -> bool:
    """The voxels of a pair may start like anything."""
    if path.suffix.lower() == ".img" and any(path.with_suffix(e).exists() for e in (".hdr", ".HDR")):
        return False
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _check_length(source: _Source, shape: tuple[int, ...]) -> list[str]:
    """Refuse a file that is shorter than its header says. Returns the warnings on one that is not."""
    path, stored = source.path, source.header.get_data_dtype()
    end = source.offset + math.prod(shape) * stored.itemsize
    compressed = _is_compressed(path)
    size = _unpacked_size(path, end) if compressed else path.stat().st_size
    if size < end:
        raise FileError(f"{path} is truncated: it is too small for the shape {shape} of its header")
    if size - end >= math.prod(shape[:2]) * stored.itemsize:
        return [f"{path} has {size - end:,} bytes after the shape {shape} of its header, which are not read"]
    if compressed or len(shape) < 2:
        return []
    voxel = np.dtype(("u1", len(stored.names))) if stored.names else stored
    return unwritten_tail(path, np.memmap(path, voxel, "r", source.offset, shape[::-1]))


def _unpacked_size(path: Path, expected: int) -> int:
    """A gzip file ends with its size, modulo 4 GiB. It is unpacked only if that is not as expected."""
    with path.open("rb") as file:
        file.seek(-4, os.SEEK_END)
        if int.from_bytes(file.read(), "little") == expected % 2**32:
            return expected
    try:
        with _opened(path) as file:
            return sum(map(len, iter(partial(file.read, 1 << 20), b"")))
    except _UNPACKING_ERRORS as error:
        raise FileError(f"{path} is truncated or damaged ({error}): copy it again") from error


def _two_spacings(path: Path, affine: Array, steps: list[float]) -> list[str]:
    """A warning if pixdim, as (x, y, z), is not the affine's. Tilted slices may be measured either way."""
    edges = affine[:3, : len(steps)]
    if not np.isfinite(edges).all():
        return [f"the affine of {path} is not finite: check its header"]
    along, across = np.linalg.norm(edges, axis=0), np.abs(np.diag(np.linalg.qr(edges, "r")))
    if (np.isclose(steps, along, rtol=0.01) | np.isclose(steps, across, rtol=0.01)).all():
        return []
    stated, implied = (" x ".join(f"{step:g}" for step in one) for one in (steps, along))
    return [f"{path} has the spacing {stated} in pixdim, which is taken, but {implied} in its affine"]


def _packing(header: Any) -> Packing:
    slope, intercept = header.get_slope_inter()
    return Packing(float(slope or 1), float(intercept or 0))


def _frames(source: _Source, layout: Layout, first: int = 0) -> Iterator[Frame]:
    """Channels lie one after the other, so each has a stream of its own."""
    stored, packing = source.header.get_data_dtype(), _packing(source.header)
    size, number = layout.height * layout.width * stored.itemsize, first
    try:
        with ExitStack() as resources:
            streams = []
            for channel in range(1 if stored.names else layout.channels):
                streams.append(resources.enter_context(_opened(source.path)))
                streams[-1].seek(source.offset + (channel * layout.length + first) * size)
            for number in range(first, layout.length):
                planes = [np.frombuffer(s.read(size), stored).reshape(layout.shape("yx")) for s in streams]
                planes = [planes[0][name] for name in stored.names] if stored.names else planes
                yield Frame([packing.unpack(plane, layout.dtype) for plane in planes], number)
            streams[-1].read(1)  # gzip compares its checksum only at the end
    except (ValueError, *_UNPACKING_ERRORS) as error:
        raise FileError(
            f"{source.path} is truncated or damaged, at or before slice {number}: copy it again"
        ) from error


def nifti_writer(clip: Clip, to: Destination) -> Writer:
    compressed = to.path.suffix.lower() == ".gz"
    in_parts: InParts | None = partial(skeleton_in_parts, partial(_lay_out, room=RECORD_ROOM))
    if compressed:  # channels lie one after the other, so a part of several would be no one segment
        in_turn = clip.layout.channels == 1 or _header(clip).get_data_dtype().names
        in_parts = partial(gzip_in_parts, _lay_out) if in_turn else None
    return Writer(partial(_write, compressed=compressed), needs_length=True, in_parts=in_parts)


def _write(clip: Clip, path: Path, compressed: bool) -> None:
    with path.open("wb") as raw, gzip.GzipFile("", "wb", LEVEL, raw, mtime=0) if compressed else raw as file:
        raster = _write_header(clip, file)
        apart = raster.axes.startswith("c")
        for channels in [slice(c, c + 1) for c in range(clip.layout.channels)] if apart else [slice(None)]:
            frames = (frame._replace(planes=frame.planes[channels]) for frame in clip.frames())
            for _, content in raster.pieces(enumerate(frames)):
                file.write(content)


def _lay_out(clip: Clip, file: SparseFile, room: int = 0) -> Raster:
    raster = _write_header(clip, file, room)
    file.truncate(raster.stop)
    return raster


def _write_header(clip: Clip, file: Any, room: int = 0) -> Raster:
    """The record is padded to `room` bytes with zeros, as any extension is to a multiple of 16."""
    header = _header(clip)
    if comment := clip.stamp.encode().ljust(room, b"\0"):
        header.extensions.append(nib.nifti1.Nifti1Extension("comment", comment))
        header["vox_offset"] = 0  # which nibabel then works out
    header.write_to(file)
    start, stored = int(header["vox_offset"]), header.get_data_dtype()
    file.write(bytes(start - file.tell()))
    if stored.names:
        return Raster(start, clip.layout, "tzyxc", np.dtype("u1"))
    return Raster(start, clip.layout, "ctzyx", stored, _packing(header))


def _header(clip: Clip) -> Any:
    header = clip.header.header.copy() if isinstance(clip.header, _Source) else _new_header(clip)
    if not header.is_single:
        header = nib.Nifti1Header.from_header(header)
        header["magic"], header["vox_offset"] = b"n+1", 0
    if clip.gain and isinstance(clip.header, _Source):
        _set_depth(header, clip.layout, clip.gain)
    if (factor := clip.layout.width // header["dim"][1]) > 1:
        _enlarge(header, int(factor))
    if clip.geometry.affine is None or not (header["sform_code"] or header["qform_code"]):
        header["pixdim"][1:4] = _spacing(clip)[::-1]
        space, time = header.get_xyzt_units()
        if space != "unknown":  # a given spacing need not be in the input's unit
            header.set_xyzt_units(_UNITS[_unit(clip.geometry)], time)
    if header["sform_code"] and not header["qform_code"] and _is_sheared(header.get_sform()):
        _set_qform(header, header.get_sform())
    return header


def _is_sheared(affine: Array) -> bool:
    edges = affine[:3, :3]
    lengths = np.linalg.norm(edges, axis=0)
    return bool((np.abs(np.triu(edges.T @ edges, 1)) > _SQUARE * np.outer(lengths, lengths)).any())


def _set_qform(header: Any, affine: Array) -> None:
    """ITK refuses a sheared sform, and turns to the qform, which can hold no shear.

    So the qform has the first slice where it lies, and the others straight above it. The spacing stays.
    """
    if not np.isfinite(affine).all() or not np.linalg.det(affine):
        return
    directions, upper = np.linalg.qr(affine[:3, :3])
    upright, spacing = affine.copy(), header["pixdim"][1:4].copy()
    upright[:3, :3] = directions * np.sign(np.diag(upper))
    header.set_qform(upright, int(header["sform_code"]))
    header["pixdim"][1:4] = spacing


def _set_depth(header: Any, layout: Layout, gain: float) -> None:
    """The values are stored as they are. NIfTI's own RGB has 8 bits, so deeper colours become a vector."""
    if header.get_data_dtype().names:
        if layout.dtype == "uint8":
            return
        header["dim"][header["dim"][0] + 1 :] = 1
        header["dim"][[0, 5]] = 5, layout.channels
        header.set_intent("vector")
    header.set_data_dtype(layout.dtype)
    header.set_slope_inter(1, 0)
    header["cal_min"], header["cal_max"] = gain * header["cal_min"], gain * header["cal_max"]


def _enlarge(header: Any, factor: int) -> None:
    """The two forms of the geometry may differ, and each keeps its field of view."""
    forms = (header.get_sform(coded=True), header.set_sform), (header.get_qform(coded=True), header.set_qform)
    header["dim"][1:3] *= factor
    for (affine, code), assign in forms:
        if code:
            assign(np.array(Geometry(affine=affine.tolist()).enlarged(factor).affine), int(code))
    if not header["qform_code"]:
        header["pixdim"][1:3] /= factor


def _spacing(clip: Clip) -> Array:
    return np.asarray(np.multiply(clip.layout.spacing or (1, 1, 1), clip.geometry.per(_unit(clip.geometry))))


def _unit(geometry: Geometry) -> str:
    if geometry.unit in _UNITS:
        return geometry.unit
    return "micrometer" if geometry.per("millimeter") < 1 else "millimeter"


def _new_header(clip: Clip) -> Any:
    layout, geometry = clip.layout, clip.geometry
    coloured = layout.colour == "rgb" and layout.dtype == "uint8"
    shape = [layout.width, layout.height, *layout.shape("zt"), 1 if coloured else layout.channels]
    while len(shape) > 2 and shape[-1] == 1:
        shape.pop()
    header = nib.Nifti1Header() if max(shape) < 2**15 else nib.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(
        "RGBA"[: layout.channels] if coloured else layout.dtype.replace("float16", "float32")
    )
    header.set_xyzt_units(
        _UNITS[_unit(geometry)] if geometry.unit else None, "sec" if geometry.interval else None
    )
    affine = _TO_RAS @ geometry.matrix(layout.spacing)
    affine[:3] *= geometry.per(_unit(geometry))
    header.set_sform(affine, "scanner" if geometry.affine else "aligned")
    _set_qform(header, affine)
    header["pixdim"][1:5] = *_spacing(clip)[::-1], geometry.interval or 1
    if len(shape) == 5:
        header.set_intent("vector")
    return header
