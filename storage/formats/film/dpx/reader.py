"""Reading DPX, with its code values as they are.

FFmpeg passes over fields that change the meaning of the pixels. So the header is judged here, and FFmpeg
is given the rows under a plain one.
"""

from dataclasses import replace
from pathlib import Path

import av
import numpy as np

from clearstack.storage.formats.film.dpx.header import CHANNELS, GENERIC, LUMA, RGB, RGBA, STANDARD, Header
from clearstack.storage.formats.film.dpx.packing import (
    FILLED,
    FILLED_LOW,
    PACKED,
    row_bytes,
    unpack,
    whole_words,
)
from clearstack.storage.formats.film.reels import Facts, exact_rate, reel
from clearstack.storage.formats.film.windows import Window
from clearstack.storage.formats.pictures.structure import DPX, is_stream, mapped, several, truncated
from clearstack.storage.formats.video.pixels import pixel_layout, planar_views
from clearstack.storage.model.choices import Opening
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Array, Planes
from clearstack.storage.places.zeros import tail_warnings

DEPTHS = (8, 10, 12, 16)
DESCRIPTORS = {1: LUMA, 3: RGB, 4: RGBA}  # by the number of channels
_LOGARITHMIC = (1, 3)  # as transfers; the first is printing density
_SCANITY, _LASERGRAPHICS = b"Scanity", b"Lasergraphics Inc."


def open_dpx(asked: Opening) -> Clip:
    clip = reel("dpx", asked.files or [asked.path], _describe, _read)
    return replace(clip, warnings=tail_warnings([asked.path]))


def header_of(path: Path) -> Header:
    """Refuses a file that cannot be read exactly."""
    with path.open("rb") as file:
        header = Header(bytearray(file.read(GENERIC)))
        if not header.content.startswith(DPX):
            raise FileError(f"{path} is damaged, or is not DPX: replace or remove it")
        offset = header["element_offset"] or header["offset"] or 0
        if len(header.content) < GENERIC or offset > path.stat().st_size:
            raise truncated(path)
        if offset < GENERIC or not header["width"] or not header["height"]:
            raise FileError(
                f"{path} has a damaged header, with no size or no place for the pixels: replace it"
            )
        header.content += file.read(offset - GENERIC)
    if obstacle := _obstacle(header):
        raise FileError(
            f"{path} is DPX {obstacle}, which Clearstack does not read: "
            "save it as uncompressed RGB or luma of 8, 10, 12 or 16 bits"
        )
    return header


def _obstacle(header: Header) -> str | None:
    bits, packing = header["bits"], header["packing"]
    obstacles = {
        "of the version V2.0HDR": header["version"] == b"V2.0HDR",
        f"with {header['elements']} image elements": (header["elements"] or 1) > 1,
        f"with the descriptor {header['descriptor']}": header["descriptor"] not in CHANNELS,
        f"of {bits} bits": bits not in DEPTHS,
        "with signed values": header["signed"] == 1,
        "with run-length encoding": header["encoding"],
        f"with the packing {packing}": bits in (10, 12) and packing not in (PACKED, FILLED, FILLED_LOW),
        "with its rows and columns exchanged": (header["orientation"] or 0) > 3,
    }
    return next((cause for cause, applies in obstacles.items() if applies), None)


def _describe(path: Path) -> Facts:
    header = header_of(path)
    stride_of(path, header)  # it may refuse
    if is_stream(mapped(path)):
        raise several(path)
    window, bits = Window(0, 0, header["height"], header["width"]), header["bits"]
    across, down = header["aspect_across"], header["aspect_down"]
    extras = {
        "the tag for log values": header["transfer"] in _LOGARITHMIC,
        "the time code": header["time_code"],
        "the key code": (header["key_code"] or b"").strip(b" 0\0\xff"),
        "the user data": header["user_size"] and len(header.content) > STANDARD,
    }
    return Facts(
        window,
        window,
        header.channels,
        "uint8" if bits == 8 else "uint16",
        None if bits in (8, 16) else bits,
        header["film_rate"] if exact_rate(header["film_rate"]) else header["video_rate"],
        across and down and across / down,
        [name for name, present in extras.items() if present],
    )


def stride_of(path: Path, header: Header) -> int | None:
    """The bytes from one row to the next, or None if a row starts within a word.

    Each row should fill whole words. That a writer did otherwise shows in the size of the file.
    """
    height, samples = header["height"], header["width"] * header.channels
    bits, packing, padding = header["bits"], header["packing"], int(header["line_padding"] or 0)
    held, tight = path.stat().st_size - len(header.content), row_bytes(samples, bits, packing)
    stride = whole_words(tight) + padding
    if held == height * stride:
        return stride
    # Some writers state the size wrongly, so it counts only where it fits another way to end a row.
    stated = header["size"] - len(header.content) if header["size"] else held
    if bits in (10, 12) and packing == PACKED:
        if held == height * whole_words(row_bytes(samples, bits, FILLED)):
            raise FileError(f"{path} is declared as packed, but has the size of filled words: save it anew")
    elif bits == 10 and samples % 3:
        least = row_bytes(height * samples, bits, packing)
        if held >= least and (stated == least or names_scanner(header)):
            return None
    elif not padding and held >= stated and stated in (height * tight, whole_words(height * tight)):
        return tight
    if held < height * stride - padding:
        raise truncated(path)
    return stride


def names_scanner(header: Header) -> bool:
    """Whether it is from one that starts a row of 10 bits within a word. FFmpeg goes by these names."""
    return (header["device"] or b"").startswith(_SCANITY) or header["creator"] == _LASERGRAPHICS


def _read(path: Path, _window: Window) -> Planes:
    header = header_of(path)
    stored, stride = np.fromfile(path, np.uint8, offset=len(header.content)), stride_of(path, header)
    if stride:
        stored = _plain_rows(header, stored, stride)
    if header["bits"] == 10 and header["packing"] == PACKED:  # which FFmpeg lacks
        samples = unpack(stored, header["width"] * header.channels, header["bits"], header.order)
        picture = samples.reshape(len(stored), -1, header.channels)
    else:
        picture = _decoded(path, header, stored, running_on=not stride)
    return list(np.ascontiguousarray(np.moveaxis(picture[header.steps], 2, 0)))


def _plain_rows(header: Header, stored: Array, stride: int) -> Array:
    """Each in whole words, and no more."""
    size = whole_words(row_bytes(header["width"] * header.channels, header["bits"], header["packing"]))
    rows = np.ndarray((header["height"], min(stride, size)), np.uint8, stored, strides=(stride, 1))
    return np.pad(rows, ((0, 0), (0, max(size - stride, 0))))


def _decoded(path: Path, header: Header, stored: Array, *, running_on: bool) -> Array:
    """As (y, x, c), in the order of the file."""
    plain = Header.blank(header.order)
    plain.set(**{name: header[name] for name in ("width", "height", "bits")}, device=_SCANITY * running_on)
    packing = header["packing"] if header["bits"] in (10, 12) else PACKED
    plain.set(descriptor=DESCRIPTORS[header.channels], packing=packing)
    try:
        (frame,) = av.CodecContext.create("dpx", "r").decode(
            av.Packet(b"".join([plain.content, stored.data]))
        )
    except av.FFmpegError as error:
        raise FileError(f"{path} cannot be decoded ({error.strerror}): save it anew") from error
    return np.dstack(planar_views(frame, pixel_layout(frame.format.name, 1, frame.height, frame.width)))
