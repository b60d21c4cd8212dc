"""What a path is, as far as can be told without the library that reads it."""

import glob
import os
import re
import shutil
from pathlib import Path, PurePosixPath
from typing import cast

from clearstack.storage.places.s3 import S3Path

PARTIAL = ".clearstack-partial"
STEPS = ".clearstack-steps"
TIFFS = (".tif", ".tiff", ".btf", ".tf8")
RAWS = (".dng", ".cr2", ".cr3", ".nef", ".nrw", ".arw", ".raf", ".orf", ".rw2", ".pef", ".srw")
PICTURES = (".png", ".jpg", ".jpeg", ".bmp", ".webp", ".pgm", ".ppm", *TIFFS, *RAWS)
HDF5 = (".h5", ".hdf5", ".hdf", ".he5", ".nxs")
DICOM_MAKER = "CLEARSTACK"  # in the head of each DICOM file that Clearstack writes


def located(path: Path | str) -> Path:
    """An s3:// address, of which pathlib has kept one slash or both, stands in for a path."""
    scheme, _, key = str(path).partition(":/")
    return cast(Path, S3Path(PurePosixPath(key.lstrip("/")))) if scheme == "s3" else Path(path)


def matching(pattern: str, literal: str) -> list[Path]:
    """The inputs that a pattern names. With no wildcard, or in a missing folder, it is one input."""
    path = located(literal)
    if isinstance(remote := cast(object, path), S3Path):
        found = [cast(Path, one) for one in remote.matches()]
    else:
        file, dataset = split_dataset(Path(pattern))
        names = sorted(glob.glob(str(file), recursive=True))  # noqa: PTH207
        found = [Path(name + f":{dataset}" * bool(dataset)) for name in names]
    folder = re.split(r"[*?]", literal)[0].rpartition("/")[0]
    if split_dataset(path)[0].exists() or not (
        found or (re.search(r"[*?]", literal) and located(folder).exists())
    ):
        return [path]
    return [one for one in found if not any(part.endswith((PARTIAL, STEPS)) for part in one.parts)]


def name_parts(source: Path) -> dict[str, str]:
    """For the template of an output. A stem loses .nii.gz or .ome.tif whole, and a folder's only .zarr."""
    file = split_dataset(source)[0]
    ending = r"(\.ome)?\.zarr$" if file.is_dir() else r"(\.ome|\.nii)?\.[^.]*$"
    return {
        "stem": re.sub(ending, "", file.name, flags=re.IGNORECASE),
        "name": file.name,
        "parent": file.parent.name,
    }


def is_remote(path: object) -> bool:
    return isinstance(path, S3Path)


def remove(path: Path | S3Path) -> None:
    """Whatever is there."""
    if isinstance(path, S3Path):
        path.remove()
    elif path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def split_dataset(path: Path) -> tuple[Path, str | None]:
    """The file and the dataset of file.h5:/path/to/dataset. Any other path is all file."""
    text = str(path)
    for position in (n for n, letter in enumerate(text) if letter == ":"):
        if text[:position].lower().endswith(HDF5) and not path.exists():
            return Path(text[:position]), text[position + 1 :] or None
    return path, None


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def is_picture(path: Path) -> bool:
    return path.suffix.lower() in PICTURES and not path.name.startswith(".") and path.is_file()


def is_nifti(path: Path) -> bool:
    return path.name.lower().endswith((".nii", ".nii.gz"))


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(512)


def is_dicom(path: Path) -> bool:
    """By its content. Old files have no preamble, and start with one of the first tags."""
    if path.name.startswith(".") or path.suffix.lower() in PICTURES or not path.is_file():
        return False
    head = _head(path)
    bare = head[:2] in (b"\2\0", b"\x08\0") and head[3:4] == b"\0" and b"1.2.840.10008" in head
    return head[128:132] == b"DICM" or bare or path.suffix.lower() in (".dcm", ".ima", ".dicom")


def is_our_dicom(path: Path) -> bool:
    return is_dicom(path) and DICOM_MAKER.encode() in _head(path)


def dicom_files(folder: Path) -> list[Path]:
    """At any depth, as on a disc. But beside pictures, a folder of DICOM is another thing."""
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
