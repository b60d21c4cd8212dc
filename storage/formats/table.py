"""The table of formats, and how each is recognized. A format's module is imported only when it is used."""

import os
from collections.abc import Callable
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Literal, NamedTuple

from clearstack.storage.formats.dicom import DICOM_MAKER
from clearstack.storage.formats.video import CONTAINERS
from clearstack.storage.model.choices import Destination, Opening
from clearstack.storage.places.paths import HDF5, PARTIAL

if TYPE_CHECKING:
    from clearstack.storage.model.clip import Clip
    from clearstack.storage.model.writers import Writer


class Format(NamedTuple):
    """One line of the table. Functions are named as "module:function", from this folder."""

    name: str
    endings: tuple[str, ...]  # of an output, and of an input unless there is `finds`
    reader: str  # takes an `Opening`, and returns a `Clip`
    writer: str | None = None  # takes a `Clip` and a `Destination`, and returns a `Writer`
    # A "picture" can be one frame of a folder. Only a "store" or a "video" keeps a video's own planes.
    role: Literal["file", "picture", "store", "video"] = "file"
    finds: Callable[[Path], list[Path]] | None = None  # the files at a path whose content is of this format

    def open(self, asked: Opening) -> "Clip":
        clip: Clip = resolve_name(f"{__package__}.{self.reader}")(asked)
        return clip

    def agree(self, clip: "Clip", destination: Destination) -> "Writer":
        """Raises a `FileError` if the format cannot hold the clip. Nothing is written yet."""
        writer: Writer = resolve_name(f"{__package__}.{self.writer}")(clip, destination)
        return writer

    def names(self, path: Path) -> bool:
        return bool(path.suffix) and path.name.lower().endswith(self.endings)


def _zarr(path: Path) -> list[Path]:
    return [path] * is_zarr(path)


def _dicom(path: Path) -> list[Path]:
    place = path.parent if path.name.upper() == "DICOMDIR" else path
    return dicom_files(place) if place.is_dir() else [path] * is_dicom(path)


def _nifti_pair(path: Path) -> list[Path]:
    paired = path.suffix.lower() in (".hdr", ".img") and path.with_suffix(".img").exists()
    return [path] * (paired and path.is_file())


def _any_file(path: Path) -> list[Path]:
    return [path] * path.is_file()


_TIFF = (".tif", ".tiff", ".btf", ".tf8")
_RAW = (".dng", ".cr2", ".cr3", ".nef", ".nrw", ".arw", ".raf", ".orf", ".rw2", ".pef", ".srw")
_VIDEO = tuple(CONTAINERS)

# An input is of the first format that claims it.
FORMATS = (
    Format("zarr", (".zarr",), "zarrs:open_zarr", "zarrs:store_writer", "store", _zarr),
    Format("dicom", (".dcm",), "dicom.reader:open_dicom", "dicom.writer:dicom_writer", finds=_dicom),
    Format("tiff", _TIFF, "tiff.reader:open_tiff", "tiff.writer:tiff_writer", "picture"),
    Format("png", (".png",), "pictures.plain:open_picture", "pictures.plain:png_writer", "picture"),
    Format("jpeg", (".jpg", ".jpeg"), "pictures.plain:open_picture", "pictures.plain:jpeg_writer", "picture"),
    Format("bitmap", (".bmp", ".webp", ".pgm", ".ppm"), "pictures.plain:open_picture", role="picture"),
    Format("raw", _RAW, "pictures.raw:open_raw", role="picture"),
    Format("npy", (".npy",), "npy:open_npy", "npy:npy_writer"),
    Format("hdf5", HDF5, "hdf5.reader:open_hdf5", "hdf5.writer:hdf5_writer"),
    Format("nifti", (".nii", ".nii.gz"), "nifti:open_nifti", "nifti:nifti_writer"),
    Format("nifti pair", (), "nifti:open_nifti", finds=_nifti_pair),
    Format("video", _VIDEO, "video.reader:open_video", "video.writer:video_writer", "video", _any_file),
)
BY_NAME = {one.name: one for one in FORMATS}
FOLDER_FORMATS = ("dicom", "tiff", "png")  # that an output folder can have
PICTURES = tuple(ending for one in FORMATS if one.role == "picture" for ending in one.endings)
WRITTEN = ", ".join(ending for one in FORMATS if one.writer for ending in one.endings)  # for messages


def recognize(path: Path) -> tuple[Format, list[Path]] | None:
    """The format of an input, and the files that show it. None for a folder that is no format of its own."""
    for one in FORMATS:
        if files := one.finds(path) if one.finds else [path] * (one.names(path) and path.is_file()):
            return one, files
    return None


def named_by(path: Path) -> Format | None:
    """The format that a path's ending names."""
    return next((one for one in FORMATS if one.names(path)), None)


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def is_picture(path: Path) -> bool:
    return path.suffix.lower() in PICTURES and not path.name.startswith(".") and path.is_file()


def is_dicom(path: Path) -> bool:
    """Tells by the content. Old files have no preamble, and start with one of the first tags."""
    if path.name.startswith(".") or path.suffix.lower() in PICTURES or not path.is_file():
        return False
    head = _head(path)
    bare = head[:2] in (b"\2\0", b"\x08\0") and head[3:4] == b"\0" and b"1.2.840.10008" in head
    return head[128:132] == b"DICM" or bare or path.suffix.lower() in (".dcm", ".ima", ".dicom")


def is_our_dicom(path: Path) -> bool:
    return is_dicom(path) and DICOM_MAKER.encode() in _head(path)


def dicom_files(folder: Path) -> list[Path]:
    """The DICOM files at any depth under a folder. One that holds mostly pictures is not searched."""
    found: list[Path] = []
    for parent, folders, names in os.walk(folder):
        paths = [Path(parent, name) for name in names]
        found += filter(is_dicom, paths)
        if not found and parent == str(folder) and sum(map(is_picture, paths)) > len(paths) / 2 > 1:
            break
        folders[:] = [
            name for name in folders if not name.startswith(".") and not name.endswith((PARTIAL, ".zarr"))
        ]
    return sorted(found)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(512)
