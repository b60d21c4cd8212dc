"""What a photograph carries besides its pixels: EXIF and a colour profile."""

import io
import struct
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image, TiffImagePlugin

from clearstack.storage.formats.pictures.structure import png_chunk
from clearstack.storage.model.clip import Clip, Frame, Photo
from clearstack.storage.model.errors import warnings_ignored

_ORIENTATION, _MAKER_NOTE = ExifTags.Base.Orientation, ExifTags.Base.MakerNote
_DIRECTORIES = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)
_TEXTS = (271, 272, 306, 315, 33432)  # make, model, time, artist, copyright; others describe the old pixels
_OUTDATED = (ExifTags.Base.ExifImageWidth, ExifTags.Base.ExifImageHeight, ExifTags.IFD.Interop)
LONGEST_TAG = 65000  # bytes, that a JPEG can hold


def read_photo(path: Path) -> tuple[Photo, int]:
    """Read a picture's tags and its orientation. Tags that cannot be read are no reason to refuse it."""
    kept = Image.Exif()
    try:
        with warnings_ignored(), path.open("rb") as file:
            exif, profile = _raw_tags(file)
            orientation = exif.get(_ORIENTATION, 1)
            kept.update({tag: exif[tag] for tag in _TEXTS if isinstance(exif.get(tag), str)})
            for tag in filter(exif.get_ifd, _DIRECTORIES):
                kept[tag] = {key: value for key, value in exif.get_ifd(tag).items() if key not in _OUTDATED}
            if len(kept.tobytes()) > LONGEST_TAG:
                kept[ExifTags.IFD.Exif].pop(_MAKER_NOTE, None)
            content = kept.tobytes() if kept else None
    except (OSError, SyntaxError, ValueError, TypeError, struct.error, Image.DecompressionBombError):
        return Photo(), 1
    usable = isinstance(profile, bytes) and profile[16:20] != b"CMYK"
    return Photo(content, profile if usable else None), orientation if orientation in range(1, 9) else 1


def _raw_tags(file: Any) -> tuple[Image.Exif, Any]:
    """A TIFF is its own EXIF, as most RAW files are, whatever its pixels."""
    if file.read(4) in (b"II*\0", b"MM\0*"):
        file.seek(0)
        (exif := Image.Exif()).load_from_fp(file)
        return exif, exif.get(TiffImagePlugin.ICCPROFILE)
    picture = Image.open(file)
    return Image.Image.getexif(picture), picture.info.get("icc_profile")  # a PNG's own would decode it


def upright(clip: Clip, path: Path) -> Clip:
    """One picture with its tags, turned as they say."""
    photo, orientation = read_photo(path)
    if orientation == 1:
        return replace(clip, photo=photo)
    down, across = (-1 if orientation in flipped else 1 for flipped in ((3, 4, 7, 8), (2, 3, 6, 7)))
    (frame,) = clip.frames()
    planes = [np.ascontiguousarray((p.T if orientation > 4 else p)[::down, ::across]) for p in frame.planes]
    layout = replace(clip.layout, height=planes[0].shape[0], width=planes[0].shape[1])
    return replace(
        clip, layout=layout, frames=[Frame(planes, 0)].__iter__, seek=None, index=None, photo=photo
    )


def depth_notes(clip: Clip) -> list[str]:
    """PNG and TIFF have no tag for a depth of 10 or 12 bits."""
    dark = f"the file has 16 bits, of which {clip.layout.bits} are used: it looks dark"
    dark += ", unlike with --bits 16" * bool(clip.gain)
    return [dark] * bool((clip.gain or clip.originals) and clip.layout.bits and clip.layout.dtype == "uint16")


def tagged_png(content: bytes, photo: Photo, stamp: str) -> bytes:
    chunks = [png_chunk(b"iCCP", b"profile\0\0" + zlib.compress(photo.profile))] if photo.profile else []
    chunks += [png_chunk(b"eXIf", photo.exif.removeprefix(b"Exif\0\0"))] if photo.exif else []
    chunks += [png_chunk(b"tEXt", b"Comment\0" + stamp.encode())] if stamp else []
    return content[:33] + b"".join(chunks) + content[33:]  # after the header


def tiff_tags(photo: Photo) -> list[tuple[Any, ...]]:
    """For tifffile. It writes no directories, so each has a stand-in, which `finish_tiff` replaces."""
    exif = _loaded(photo)
    texts = [(tag, "s", 0, exif[tag].encode(), True) for tag in _TEXTS if tag in exif]
    return texts + [(tag - 1, "I", 1, 0, True) for tag in _DIRECTORIES if tag in exif]


def finish_tiff(file: Any, photo: Photo) -> None:
    import tifffile

    exif = _loaded(photo)
    for tag in (tag for tag in _DIRECTORIES if tag in exif):
        file.seek(0)
        with tifffile.TiffFile(file) as written:
            entry, order = written.pages.first.tags[tag - 1].offset, written.byteorder
        directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II" if order == "<" else b"MM", group=tag)
        directory.update(exif.get_ifd(tag))
        file.write(bytes(file.seek(0, io.SEEK_END) % 2))
        start = file.tell()
        file.write(directory.tobytes(start))
        file.seek(entry)
        file.write(struct.pack(order + "HHII", tag, 4, 1, start))


def _loaded(photo: Photo) -> Image.Exif:
    (exif := Image.Exif()).load(photo.exif or b"")
    return exif
