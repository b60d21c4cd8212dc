"""Single pictures, and folders of numbered ones, through OpenCV."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import cv2
import numpy as np

from clearstack.storage.clip import Clip, Frame
from clearstack.storage.errors import FileError
from clearstack.storage.layout import Array, Layout, Planes

READABLE = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".webp", ".pgm", ".ppm")
_TIFF_TYPES = ("uint8", "uint16", "int8", "int16", "int32", "uint32", "float32", "float64")
WRITABLE = {".png": ("uint8", "uint16"), ".tif": _TIFF_TYPES, ".tiff": _TIFF_TYPES}


def is_picture(path: Path) -> bool:
    return path.suffix.lower() in READABLE and not path.name.startswith(".") and path.is_file()


def open_picture(path: Path) -> Clip:
    layout = _layout(_decode(path), 1)
    return Clip(
        replace(layout, axes=layout.axes[1:]), partial(_frames, [path], layout), lossy=_is_lossy(path)
    )


def open_folder(folder: Path) -> Clip:
    """Pictures with no number in their name, such as a cover, are not frames."""
    pictures = sorted(filter(is_picture, folder.iterdir()), key=_natural_order)
    paths = [path for path in pictures if re.search(r"\d", path.stem)]
    if not paths:
        raise FileError(f"{folder} holds no numbered pictures: give a video, a .npy, a zarr or such a folder")
    stem, count = Counter(path.stem for path in paths).most_common(1)[0]
    if count > 1:
        raise FileError(f"{folder} holds {count} pictures named {stem}: keep one file for each frame")
    notes = [
        f"{path.name} has no number and is left out" for path in pictures if not re.search(r"\d", path.stem)
    ]
    numbers = [int(re.findall(r"\d+", path.stem)[-1]) for path in paths]
    if len({b - a for a, b in pairwise(numbers)}) > 1:
        notes.append(
            f"the pictures in {folder} are not evenly numbered: they are taken in order, as they are"
        )
    layout = _layout(_decode(paths[0]), len(paths))
    frames = partial(_frames, paths, layout)
    return Clip(
        layout,
        frames,
        names=[path.stem for path in paths],
        notes=notes,
        lossy=_is_lossy(paths[0]),
        seek=frames,
    )


def check_picture(layout: Layout, suffix: str) -> None:
    if layout.channels not in (1, 3, 4):
        raise FileError(f"a picture cannot hold {layout.channels} channels: write a .zarr or a .npy")
    if layout.dtype not in WRITABLE[suffix]:
        raise FileError(f"a {suffix} picture cannot hold {layout.dtype} values: write a .zarr or a .npy")


def folder_suffix(layout: Layout) -> str:
    return ".png" if layout.dtype in WRITABLE[".png"] else ".tif"


def write_picture(clip: Clip, path: Path, suffix: str) -> None:
    for number, frame in enumerate(clip.frames()):
        if number:
            raise FileError(f"one {suffix} picture cannot hold several frames: give a folder as the output")
        _encode(frame.planes, path, suffix)


def write_folder(clip: Clip, folder: Path) -> None:
    folder.mkdir()
    suffix = folder_suffix(clip.layout)
    for number, frame in enumerate(clip.frames()):
        stem = clip.names[number] if clip.names else f"{number:06d}"
        _encode(frame.planes, folder / (stem + suffix), suffix)


def _is_lossy(path: Path) -> bool:
    return path.suffix.lower() in (".jpg", ".jpeg", ".webp")


def _natural_order(path: Path) -> list[str | int]:
    parts = re.split(r"(\d+)", path.stem)
    return [int(part) if position % 2 else part.casefold() for position, part in enumerate(parts)]


def _layout(planes: Planes, length: int) -> Layout:
    grey = len(planes) == 1
    height, width = planes[0].shape
    return Layout(
        length,
        height,
        width,
        len(planes),
        planes[0].dtype.name,
        "grey" if grey else "rgb",
        "tyx" if grey else "tyxc",
        alpha=len(planes) == 4,
    )


def _frames(paths: list[Path], layout: Layout, first: int = 0) -> Iterator[Frame]:
    for number, path in enumerate(paths[first:], first):
        planes = _decode(path)
        if (found := _layout(planes, layout.length)) != layout:
            raise FileError(
                f"{path} is {_describe(found)}, but {paths[0].name} is {_describe(layout)}: "
                "all pictures must be alike"
            )
        yield Frame(planes, number)


def _describe(layout: Layout) -> str:
    return f"{layout.width}x{layout.height} with {layout.channels} {layout.dtype} channels"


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
    flags = cv2.IMREAD_ANYCOLOR if jpeg else cv2.IMREAD_UNCHANGED  # only the first applies EXIF orientation
    pages = cv2.imdecodemulti(data, flags, range=(0, 2))[1] if whole else []
    if not pages:
        raise FileError(f"{path} is truncated, damaged or not a picture: replace or remove it")
    if len(pages) > 1:
        raise FileError(f"{path} has several pages: save each frame as a file of its own")
    picture: Array = pages[0]
    return _swap_red_and_blue(list(np.moveaxis(np.atleast_3d(picture), 2, 0)))


def _encode(planes: Planes, path: Path, suffix: str) -> None:
    # OpenCV would otherwise store three float channels in a lossy code.
    options = (
        [] if suffix == ".png" else [cv2.IMWRITE_TIFF_COMPRESSION, cv2.IMWRITE_TIFF_COMPRESSION_ADOBE_DEFLATE]
    )
    path.write_bytes(cv2.imencode(suffix, np.dstack(_swap_red_and_blue(planes)), options)[1].data)
