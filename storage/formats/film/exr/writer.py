"""Writing OpenEXR. A frame that came from EXR keeps its windows, its attributes and its other channels."""

import io
import struct
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import OpenEXR

from clearstack.storage.formats.film.exr.header import STRUCTURE, Attribute, Header, Part, with_parts
from clearstack.storage.formats.film.exr.layers import picture_in
from clearstack.storage.formats.film.exr.reader import compression_of, header_of, is_lossy, read_all
from clearstack.storage.formats.film.reels import exact_rate, original_of
from clearstack.storage.formats.film.windows import Window
from clearstack.storage.formats.pictures.single import check_one_frame, only_frame
from clearstack.storage.model.choices import Destination
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.errors import FileError, some
from clearstack.storage.model.layout import Array, Planes
from clearstack.storage.model.writers import Writer

_NAMES = {1: "Y", 3: "RGB", 4: "RGBA"}
_OUTDATED = ("preview", "oiio:SHA-1", "oiio:AverageColor", "clearstack")  # they describe the old pixels
_COPIES = 4  # of all channels of a frame, while they are read and written


class _Written(NamedTuple):
    """One part of the file to be."""

    attributes: Part
    channels: dict[str, Array]
    tiled: bool = False


def exr_writer(clip: Clip, to: Destination) -> Writer:
    check_one_frame(layout := clip.layout, to.path)
    if layout.channels not in _NAMES or layout.dtype not in ("float16", "float32"):
        raise FileError(f"an EXR cannot hold {layout.channels} {layout.dtype} channels: write TIFF")
    notes, size = list[str](), layout.bytes_per_frame
    if original := original_of(clip, "exr"):
        notes = _notes(clip, original, header := header_of(original), to.provenance.action != "converted")
        size = max(size, sum(map(_bytes_in, header.parts)))
    return Writer(partial(_write, to.encoding.rate), notes, _COPIES * size, needs_length=True)


def _bytes_in(part: Part) -> int:
    height, width = part.window("dataWindow").shape
    return height * width * sum(np.dtype(one.dtype).itemsize for one in part.channels.values())


def _factor(clip: Clip) -> int:
    return clip.originals.factor if clip.originals else 1


def _notes(clip: Clip, original: Path, header: Header, restored: bool) -> list[str]:
    picture, notes = picture_in(original, header.parts), []
    part, others = header.parts[picture.part], picture.others(header.parts)
    if others and _factor(clip) > 1:
        notes.append(f"the other channels ({some(others)}) are not enlarged, and are left out")
    elif others and restored:
        notes.append(f"only {some(picture.channels)} are restored: {some(others)} are copied as they are")
    if is_lossy(part):
        notes.append(f"{compression_of(part)} would lose detail again, so the compression is ZIP")
    if header.is_tiled(part) and part["tiles"].value[8] & 0xF:
        notes.append("only the full resolution is written: the smaller levels are left out")
    return notes


def _write(rate: Fraction | None, clip: Clip, path: Path) -> None:
    planes, original = only_frame(clip).planes, original_of(clip, "exr")
    parts = _like(original, clip, planes) if original else [_new_part(clip, planes)]
    for attributes, *_ in parts:
        if rate := rate or (None if original else exact_rate(clip.interval and 1 / clip.interval)):
            attributes.pop("FramesPerSecond", None)
            attributes["framesPerSecond"] = Attribute(
                "rational", struct.pack("<iI", *rate.as_integer_ratio())
            )
        if clip.stamp:
            attributes["clearstack"] = Attribute("string", clip.stamp.encode())
    path.write_bytes(_encoded(parts))


def _new_part(clip: Clip, planes: Planes) -> _Written:
    part = Part(pixelAspectRatio=Attribute("float", struct.pack("<f", clip.aspect or 1)))
    for name in ("dataWindow", "displayWindow"):
        part.set_window(name, Window.of(clip))
    return _Written(part, dict(zip(_NAMES[len(planes)], planes, strict=True)))


def _like(original: Path, clip: Clip, planes: Planes) -> list[_Written]:
    """The parts of the original, with these planes as its picture. Nothing else can be enlarged."""
    factor, whole = _factor(clip), Window.of(clip)
    header, pixels = read_all(original)
    picture = picture_in(original, header.parts)
    parts = [
        _Written(part, channels if factor == 1 else {}, header.is_tiled(part))
        for part, channels in zip(header.parts, pixels, strict=True)
    ]
    part, channels, _ = parts[picture.part]
    before = part.window("dataWindow").enlarged(factor)
    window = before.shared_with(whole) or whole
    channels |= {name: window.shows(plane, before) for name, plane in channels.items()}
    for name, plane in zip(picture.channels, planes, strict=True):
        old, new = channels.get(name), window.shows(plane, whole)
        # A filter takes NaN and infinity for holes, and fills them.
        channels[name] = new if old is None else np.where(np.isfinite(old), new, old).astype(new.dtype)
    part.set_window("dataWindow", window)
    part.set_window("displayWindow", part.window("displayWindow").enlarged(factor))
    for name in _OUTDATED:
        part.pop(name, None)
    return [one for one in parts if one.channels]


def _encoded(parts: list[_Written]) -> bytes:
    """The library writes the pixels and says how they are stored. All else is put in afterwards."""
    OpenEXR.File(list(map(_for_library, parts, range(len(parts))))).write(file := io.BytesIO())
    stored = Header.of(content := file.getvalue()).parts
    for made, (given, *_) in zip(stored, parts, strict=True):
        del made["name"]
        made |= {name: value for name, value in given.items() if name not in STRUCTURE}
    return with_parts(content, stored)


def _for_library(written: _Written, number: int) -> Any:
    part, channels, tiled = written
    top, left, bottom, right = part.window("dataWindow")
    compression = compression_of(part) if "compression" in part and not is_lossy(part) else "ZIP"
    header = {
        "type": OpenEXR.tiledimage if tiled else OpenEXR.scanlineimage,
        "compression": getattr(OpenEXR, f"{compression}_COMPRESSION"),
        "dataWindow": (np.array([left, top], np.int32), np.array([right - 1, bottom - 1], np.int32)),
        "displayWindow": (np.zeros(2, np.int32), np.zeros(2, np.int32)),  # all parts must share one
    }
    if tiled:
        header["tiles"] = tiles = OpenEXR.TileDescription()
        tiles.xSize, tiles.ySize = struct.unpack_from("<II", part["tiles"].value)
    # It takes the memory of an array as it lies, whatever the strides.
    return OpenEXR.Part(
        header, {name: np.ascontiguousarray(one) for name, one in channels.items()}, str(number)
    )
