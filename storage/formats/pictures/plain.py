"""Single pictures other than TIFF and camera RAW."""

from itertools import islice
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from PIL import Image

from clearstack.storage.formats.pictures import damage, structure
from clearstack.storage.formats.pictures.single import check_one_frame, only_frame
from clearstack.storage.formats.pictures.tags import LONGEST_TAG, depth_notes, tagged_png, upright
from clearstack.storage.model.choices import Destination, Opening
from clearstack.storage.model.clip import Clip, Frame
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Array, Layout, Planes
from clearstack.storage.model.writers import Writer

_MOST_ADDED = 8  # pictures after a JPEG's first, that are looked at
_SILENT = 0


def open_picture(asked: Opening) -> Clip:
    path, content = asked.path, asked.path.read_bytes()
    notes, warnings = _other_pictures(path, content)
    try:
        picture = _decode(content) if damage.has_its_end(content) else None
    except cv2.error as error:
        raise FileError(f"{path} claims a size beyond the limit: its header may be damaged") from error
    if picture is None:
        raise FileError(f"{path} is truncated, damaged or not a picture: replace or remove it")
    warnings += damage.check_filled(path, content, picture, _decode)
    planes = _swap_red_and_blue(list(np.moveaxis(picture, 2, 0)))
    lossy = content.startswith((structure.JPEG, b"RIFF"))
    return upright(picture_clip(planes, lossy=lossy, notes=notes, warnings=warnings), path)


def picture_clip(planes: Planes, **description: Any) -> Clip:
    (height, width), count = planes[0].shape, len(planes)
    dtype, grey = planes[0].dtype.name, count == 1
    layout = Layout(
        1, height, width, count, dtype, "grey" if grey else "rgb", "yx" + "c" * (not grey), count == 4
    )
    return Clip(layout, [Frame(planes, 0)].__iter__, **description)


def fits_png(layout: Layout) -> bool:
    return layout.channels in (1, 3, 4) and layout.dtype in ("uint8", "uint16")


def png_writer(clip: Clip, to: Destination) -> Writer:
    check_one_frame(layout := clip.layout, to.path)
    if not fits_png(layout):
        raise FileError(
            f"a .png cannot hold {layout.channels} {layout.dtype} channels: write a .tif or a .zarr"
        )
    return Writer(_write_png, depth_notes(clip))


def jpeg_writer(clip: Clip, to: Destination) -> Writer:
    check_one_frame(layout := clip.layout, to.path)
    if layout.dtype != "uint8" or layout.channels not in (1, 3):
        raise FileError(
            f"a JPEG cannot hold {layout.channels} {layout.dtype} channels: write a .png or a .tif"
        )
    return Writer(_write_jpeg, needs_length=True)


def _write_jpeg(clip: Clip, path: Path) -> None:
    (frame,), (exif, profile) = clip.frames(), clip.photo
    picture = Image.fromarray(np.dstack(frame.planes) if len(frame.planes) > 1 else frame.planes[0])
    tags = {"exif": exif or b"", "icc_profile": profile, "comment": clip.stamp[:LONGEST_TAG]}
    picture.save(path, "JPEG", quality=95, subsampling=0, **tags)


def _write_png(clip: Clip, path: Path) -> None:
    content = cv2.imencode(".png", np.dstack(_swap_red_and_blue(only_frame(clip).planes)))[1].tobytes()
    path.write_bytes(tagged_png(content, clip.photo, clip.stamp))


def _swap_red_and_blue(planes: Planes) -> Planes:
    return planes[2::-1] + planes[3:]


def _other_pictures(path: Path, content: bytes) -> tuple[list[str], list[str]]:
    """Refuse a file of several frames. Returns notes and warnings on what a camera adds to its JPEG."""
    if content.startswith(structure.JPEG):
        first = structure.jpeg_at(content)
        sizes = [one.size for one in islice(structure.later_jpegs(content, first), _MOST_ADDED)]
        if first.size not in sizes:
            added = f"{path.name} also holds a preview or a map, which is left out"
            return [added] * bool(sizes), []
        if sizes.count(first.size) == 1:  # a second view, or a gain map
            return [], [f"{path.name} holds a second picture of the same size: only the first is read"]
    elif not structure.is_stream(content) and not structure.is_animation(content):
        return [], []
    raise structure.several(path)


def _decode(content: bytes) -> Array | None:
    """As (y, x, c), with blue first. None if the decoder gives up."""
    logging: Any = getattr(cv2.utils, "logging", cv2)  # where OpenCV has it depends on the release
    logging.setLogLevel(_SILENT)
    jpeg = content.startswith(structure.JPEG)
    flags = cv2.IMREAD_ANYCOLOR | cv2.IMREAD_IGNORE_ORIENTATION if jpeg else cv2.IMREAD_UNCHANGED
    picture = cv2.imdecode(np.frombuffer(content, np.uint8), flags)
    return None if picture is None else np.atleast_3d(picture)
