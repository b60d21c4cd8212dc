"""The table of formats, and how each is recognized. A format's module is imported only when it is used."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Literal, NamedTuple

from clearstack.storage.formats import signatures
from clearstack.storage.formats.dicom import DICOM_MAKER
from clearstack.storage.formats.grids import mrc
from clearstack.storage.formats.pictures import foreign, structure
from clearstack.storage.formats.pictures.foreign import Foreign
from clearstack.storage.formats.video import CONTAINERS
from clearstack.storage.model.choices import Destination, Opening
from clearstack.storage.model.errors import FileError
from clearstack.storage.places.paths import HDF5, WORK

if TYPE_CHECKING:
    from clearstack.storage.model.clip import Clip
    from clearstack.storage.model.writers import Writer


class Format(NamedTuple):
    """One line of the table. Functions are named as "module:function", from this folder."""

    name: str
    endings: tuple[str, ...]  # of an output. An input is known by its content, in signatures.py.
    reader: str  # takes an `Opening`, and returns a `Clip`
    writer: str | None = None  # takes a `Clip` and a `Destination`, and returns a `Writer`
    # A "picture" can be one frame of a folder. Only a "store" or a "video" keeps a video's own planes.
    role: Literal["file", "picture", "store", "video"] = "file"
    finds: Callable[[Path], list[Path]] | None = None  # for a format of several files: those at a path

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
    return dicom_files(place) if place.is_dir() else []


def _nifti_pair(path: Path) -> list[Path]:
    """The voxels have no signature, and may start like anything."""
    if path.suffix.lower() not in (".hdr", ".img") or not path.is_file():
        return []
    header, voxels = (path.with_suffix(e.upper() if path.suffix.isupper() else e) for e in (".hdr", ".img"))
    return [path] * (voxels.exists() and signatures.is_pair_header(header))


_TIFF = (".tif", ".tiff", ".btf", ".tf8")
_DICOM = (".dcm", ".ima", ".dicom")
_BARE = (".raw", ".vol", ".img", ".bin", ".yuv")
_VIDEO = tuple(CONTAINERS)

FORMATS = (
    Format("zarr", (".zarr",), "zarrs:open_zarr", "zarrs:store_writer", "store", _zarr),
    Format("dicom", (".dcm",), "dicom.reader:open_dicom", "dicom.writer:dicom_writer", finds=_dicom),
    Format("tiff", _TIFF, "tiff.reader:open_tiff", "tiff.writer:tiff_writer", "picture"),
    Format("png", (".png",), "pictures.plain:open_picture", "pictures.plain:png_writer", "picture"),
    Format("jpeg", (".jpg", ".jpeg"), "pictures.plain:open_picture", "pictures.plain:jpeg_writer", "picture"),
    Format("bitmap", (".bmp", ".webp", ".pgm", ".ppm"), "pictures.plain:open_picture", role="picture"),
    Format("dpx", (".dpx",), "film.dpx.reader:open_dpx", "film.dpx.writer:dpx_writer", "picture"),
    Format("exr", (".exr",), "film.exr.reader:open_exr", "film.exr.writer:exr_writer", "picture"),
    Format("raw", signatures.RAW, "pictures.raw:open_raw", role="picture"),
    Format("npy", (".npy",), "npy:open_npy", "npy:npy_writer"),
    Format("hdf5", HDF5, "hdf5.scans:open_scan_or_dataset", "hdf5.writer:hdf5_writer"),
    Format("nifti", (".nii", ".nii.gz"), "nifti:open_nifti", "nifti:nifti_writer"),
    Format("nifti pair", (), "nifti:open_nifti", finds=_nifti_pair),
    Format("nrrd", (".nrrd",), "grids.nrrd.reader:open_nrrd", "grids.nrrd.writer:nrrd_writer"),
    Format("metaimage", (".mha",), "grids.metaimage.reader:open_mha", "grids.metaimage.writer:mha_writer"),
    Format("mrc", mrc.ENDINGS, "grids.mrc.reader:open_mrc", "grids.mrc.writer:mrc_writer"),
    Format("video", _VIDEO, "video.reader:open_video", "video.output.writer:video_writer", "video"),
)
BY_NAME = {one.name: one for one in FORMATS}
# Headers that name their data files, and the format that has all in one.
DETACHED = {".nhdr": BY_NAME["nrrd"], ".mhd": BY_NAME["metaimage"]}
FOLDER_FORMATS = ("dicom", "tiff", "png", "dpx", "exr")  # that an output folder can have
FILM = (
    "dpx",
    "exr",
)  # whose readers take all files of a sequence, and whose headers have a rate and an aspect
PICTURES = tuple(ending for one in FORMATS if one.role == "picture" for ending in one.endings)
WRITTEN = ", ".join(ending for one in FORMATS if one.writer for ending in one.endings)  # for messages


def recognize(path: Path) -> tuple[Format, list[Path]] | None:
    """The format of an input, and the files that show it. None for a folder that is no format of its own.

    A file that no reader gives exactly is refused, by the name of its format.
    """
    for one in FORMATS:
        if one.finds and (files := one.finds(path)):
            return one, files
    return (_file_format(path), [path]) if path.is_file() else None


def picture_format(path: Path) -> Format:
    """The format of a file that is to be one frame among others. Anything but a picture is refused."""
    found = _identified(path)
    if isinstance(found, Foreign):
        if found.exact:
            raise FileError(f"{path} is {found.name}, which is not read among other files: {found.advice}")
        raise found.refusal(path)
    one = BY_NAME[found] if found else _by_ending(path)
    if one.role != "picture":
        what = "a video or an animation" if one.role == "video" else one.name
        raise FileError(f"{path} is {what}, not one picture: give it alone")
    return one


def holds_picture(path: Path) -> bool:
    """Whether a file in a folder is a picture, of whatever name, and even of a format that is not read."""
    if path.name.startswith(".") or not path.is_file():
        return False
    if is_picture(path) or path.suffix.lower() in (".gif", ".apng"):
        return True
    found = _identified(path)
    return BY_NAME[found].role == "picture" if isinstance(found, str) else found in foreign.PICTURES


def _identified(path: Path) -> str | Foreign | None:
    return signatures.identify(path) or next((one for one in foreign.ALL if one.names(path)), None)


def _file_format(path: Path) -> Format:
    if header := _header_beside(path):  # samples may start like anything
        raise FileError(f"{path} is only the samples of {header.name}: give that instead")
    found = _identified(path) or signatures.as_ffmpeg_sees(path)
    if found is None:
        return _by_ending(path)
    if isinstance(found, Foreign):
        if found.exact and signatures.frames_by_ffmpeg(path) and found.exact(structure.mapped(path)):
            return BY_NAME["video"]
        raise found.refusal(path)
    one = BY_NAME[found]
    streamed = found in ("jpeg", "png", "bitmap", "dpx") and structure.is_stream(structure.mapped(path))
    return BY_NAME["video"] if streamed and signatures.frames_by_ffmpeg(path) > 1 else one


def _by_ending(path: Path) -> Format:
    """For a file whose content shows no format. The reader that its name calls for tells what is wrong."""
    ending = path.suffix.lower()
    named = named_by(path) or DETACHED.get(ending)
    instead = ", not a video" if named and named.role == "video" else ""
    if not path.stat().st_size:
        raise FileError(f"{path} is empty{instead}: copy it again")
    if signatures.is_text(path) and named not in DETACHED.values():
        raise FileError(f"{path} is text{instead}: give the pictures themselves, or save numbers as .npy")
    if ending in _DICOM:
        return BY_NAME["dicom"]
    if named and named.role != "store":
        return named
    if signatures.is_pair_header(path):
        raise FileError(f"{path} is a NIfTI or Analyze header: keep it as a .hdr, beside its .img")
    if ending in _BARE:
        raise FileError(f"{path} is raw samples with no header to give their shape: save them as .npy")
    raise FileError(
        f"{path} is damaged, or of a format that Clearstack does not know: "
        "give a video, a picture, TIFF, DICOM, NIfTI, NRRD, MetaImage, MRC, HDF5, a .npy or a zarr"
    )


def _header_beside(path: Path) -> Path | None:
    if not (data := re.fullmatch(r"(.+)\.z?raw(\.gz|\.bz2)?", path.name, re.IGNORECASE)):
        return None
    return next(filter(Path.is_file, (path.with_name(data[1] + ending) for ending in DETACHED)), None)


def named_by(path: Path) -> Format | None:
    """The format that a path's ending names."""
    return next((one for one in FORMATS if one.names(path)), None)


def names_folder(output: Path) -> bool:
    """Whether the name of an output has no ending. That of scan.2024 is none."""
    return not output.suffix or output.suffix[1:].isdigit()


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def is_picture(path: Path) -> bool:
    return path.suffix.lower() in PICTURES and not path.name.startswith(".") and path.is_file()


def is_dicom(path: Path) -> bool:
    """Tells by the content. A damaged file is known by its ending, so that it is not passed over."""
    if path.name.startswith(".") or not path.is_file():
        return False
    return path.suffix.lower() in _DICOM or signatures.shows_dicom(path, signatures.head_of(path))


def is_our_dicom(path: Path) -> bool:
    return is_dicom(path) and DICOM_MAKER.encode() in signatures.head_of(path)[:512]


def dicom_files(folder: Path) -> list[Path]:
    """The DICOM files at any depth under a folder. One that holds mostly pictures is not searched."""
    found: list[Path] = []
    for parent, folders, names in os.walk(folder):
        paths = [Path(parent, name) for name in names]
        found += filter(is_dicom, paths)
        if not found and parent == str(folder) and sum(map(is_picture, paths)) > len(paths) / 2 > 1:
            break
        folders[:] = [
            name for name in folders if not name.startswith(".") and not name.endswith((*WORK, ".zarr"))
        ]
    return sorted(found)
