"""Reading OpenEXR, with its floats as they are."""

import io
from pathlib import Path

import OpenEXR

from clearstack.storage.formats.film.exr.header import STRUCTURE, Header, Part, checked_header, with_parts
from clearstack.storage.formats.film.exr.layers import picture_in
from clearstack.storage.formats.film.reels import Facts, reel
from clearstack.storage.formats.film.windows import Window
from clearstack.storage.formats.pictures.structure import mapped
from clearstack.storage.model.choices import Opening
from clearstack.storage.model.clip import Clip
from clearstack.storage.model.errors import FileError, some
from clearstack.storage.model.layout import UNIT, Array, Planes

_NEEDED = (*STRUCTURE, "name", "displayWindow", "pixelAspectRatio", "screenWindowCenter", "screenWindowWidth")
_LOSSLESS = ("NO", "RLE", "ZIPS", "ZIP", "PIZ", "HTJ2K256", "HTJ2K32", "ZSTD")
_EXTRAS = {"timeCode": "the time code", "keyCode": "the key code", "chromaticities": "the primaries"}


def open_exr(asked: Opening) -> Clip:
    return reel("exr", asked.files or [asked.path], _describe, read_window)


def header_of(path: Path) -> Header:
    return checked_header(path, mapped(path) if path.stat().st_size else b"")


def compression_of(part: Part) -> str:
    return str(OpenEXR.Compression(part["compression"].value[0]).name).removesuffix("_COMPRESSION")


def is_lossy(part: Part) -> bool:
    halves = all(channel.dtype != "float32" for channel in part.channels.values())
    return compression_of(part) not in (*_LOSSLESS, *["PXR24"] * halves)


def _describe(path: Path) -> Facts:
    parts = header_of(path).parts
    part = parts[(picture := picture_in(path, parts)).part]
    data, display, others = part.window("dataWindow"), part.window("displayWindow"), picture.others(parts)
    extras = [f"the other channels ({some(others)})"] * bool(others)
    extras += ["the display window"] * (data != display)
    extras += [called for name, called in _EXTRAS.items() if name in part]
    rate = part.numbers("framesPerSecond", "rational", "<iI")
    frames, seconds = rate or part.numbers("FramesPerSecond", "rational", "<iI") or (0, 0)  # OpenImageIO's
    (aspect,) = part.numbers("pixelAspectRatio", "float", "<f") or (None,)
    channels, rate = len(picture.channels), seconds and frames / seconds
    return Facts(data, display, channels, picture.dtype, UNIT, rate, aspect, extras, is_lossy(part))


def read_window(path: Path, window: Window) -> Planes:
    header, pixels = read_all(path)
    picture = picture_in(path, header.parts)
    place = header.parts[picture.part].window("dataWindow")
    planes = (pixels[picture.part][name].astype(picture.dtype, copy=False) for name in picture.channels)
    return [window.shows(plane, place) for plane in planes]


def read_all(path: Path) -> tuple[Header, list[dict[str, Array]]]:
    """The header, and the channels of each part."""
    header = checked_header(path, content := path.read_bytes())
    # The library gives up on a file for one text that is not UTF-8, so it sees only what it needs.
    bare = [Part({name: part[name] for name in _NEEDED if name in part}) for part in header.parts]
    damaged = FileError(f"{path} is damaged, and cannot be decoded: replace or remove it")
    try:
        file = OpenEXR.File(io.BytesIO(with_parts(content, bare)), separate_channels=True)
    except (RuntimeError, ValueError) as error:
        raise damaged from error
    if len(file.parts) != len(bare):  # it leaves out a part that it cannot decode
        raise damaged
    return header, [{name: one.pixels for name, one in part.channels.items()} for part in file.parts]
