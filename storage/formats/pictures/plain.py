"""Single pictures other than TIFF and camera RAW."""

from pathlib import Path
from typing import Any

import cv2
import numpy as np
from PIL import Image

from clearstack.storage.formats.pictures.tags import LONGEST_TAG, depth_notes, tagged_png, upright
from clearstack.storage.model.choices import Destination, Opening
from clearstack.storage.model.clip import Clip, Frame
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Array, Layout, Planes
from clearstack.storage.model.writers import Writer


def open_picture(asked: Opening) -> Clip:
    lossy = asked.path.suffix.lower() in (".jpg", ".jpeg", ".webp")
    return upright(picture_clip(_decode(asked.path), lossy=lossy), asked.path)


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
    _check_one_frame(layout := clip.layout, to.path)
    if not fits_png(layout):
        raise FileError(
            f"a .png cannot hold {layout.channels} {layout.dtype} channels: write a .tif or a .zarr"
        )
    return Writer(_write_png, depth_notes(clip))


def jpeg_writer(clip: Clip, to: Destination) -> Writer:
    _check_one_frame(layout := clip.layout, to.path)
    if layout.dtype != "uint8" or layout.channels not in (1, 3):
        raise FileError(
            f"a JPEG cannot hold {layout.channels} {layout.dtype} channels: write a .png or a .tif"
        )
    return Writer(_write_jpeg, needs_length=True)


def _check_one_frame(layout: Layout, target: Path) -> None:
    if layout.length > 1:
        raise FileError(f"{target} cannot hold {layout.length} frames: give a folder as the output")


def _write_jpeg(clip: Clip, path: Path) -> None:
    (frame,), (exif, profile) = clip.frames(), clip.photo
    picture = Image.fromarray(np.dstack(frame.planes) if len(frame.planes) > 1 else frame.planes[0])
    tags = {"exif": exif or b"", "icc_profile": profile, "comment": clip.stamp[:LONGEST_TAG]}
    picture.save(path, "JPEG", quality=95, subsampling=0, **tags)


def _write_png(clip: Clip, path: Path) -> None:
    for number, frame in enumerate(clip.frames()):
        if number:
            raise FileError("one .png picture cannot hold several frames: give a folder as the output")
        content = cv2.imencode(".png", np.dstack(_swap_red_and_blue(frame.planes)))[1].tobytes()
        path.write_bytes(tagged_png(content, clip.photo, clip.stamp))


def _swap_red_and_blue(planes: Planes) -> Planes:
    return planes[2::-1] + planes[3:]


def _decode(path: Path) -> Planes:
    content = path.read_bytes()
    data = np.frombuffer(content, np.uint8)
    jpeg = content.startswith(b"\xff\xd8")
    # The decoders fill in what a truncated JPEG lacks, and complain of a truncated PNG on the terminal.
    if jpeg:
        whole = content.rfind(b"\xff\xd9") > content.rfind(b"\xff\xda") or content.count(b"\xff\xd8\xff") > 2
    else:
        whole = b"IEND" in content if content.startswith(b"\x89PNG") else bool(content)
    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
    flags = cv2.IMREAD_ANYCOLOR | cv2.IMREAD_IGNORE_ORIENTATION if jpeg else cv2.IMREAD_UNCHANGED
    try:
        pages = cv2.imdecodemulti(data, flags, range=(0, 2))[1] if whole else []
    except cv2.error as error:
        raise FileError(f"{path} claims a size beyond the limit: its header may be damaged") from error
    if not pages:
        raise FileError(f"{path} is truncated, damaged or not a picture: replace or remove it")
    if len(pages) > 1:
        raise FileError(f"{path} has several pages: save each frame as a file of its own")
    picture: Array = pages[0]
    return _swap_red_and_blue(list(np.moveaxis(np.atleast_3d(picture), 2, 0)))
