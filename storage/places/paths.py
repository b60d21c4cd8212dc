"""Paths as users write them: local, in S3, as patterns, or with a dataset inside a file."""

import glob
import os
import re
import shutil
from pathlib import Path, PurePosixPath
from typing import cast

from clearstack.storage.places.s3 import S3Path

PARTIAL = ".clearstack-partial"
STEPS = ".clearstack-steps"
FETCHED = ".clearstack-fetched"
PUBLISHING = ".clearstack-publishing"  # lies in an output while that is filled file by file
WORK = (PARTIAL, STEPS, FETCHED, PUBLISHING)
PIPE = Path("-")  # standard input, or standard output
RECEIPT = ".clearstack"
HDF5 = (".h5", ".hdf5", ".hdf", ".he5", ".nxs", ".nx", ".nx5")  # in which a path may name a dataset


def located(path: os.PathLike[str] | str) -> Path:
    """A path from text. An s3:// address gives an `S3Path`, even if pathlib has dropped one slash."""
    if str(path) != str(PIPE) and Path(str(path)) == PIPE:  # ./- is a file, and pathlib would drop the dot
        return PIPE.absolute()
    scheme, _, key = str(path).partition(":/")
    return cast(Path, S3Path(PurePosixPath(key.lstrip("/")))) if scheme == "s3" else Path(path)


def matching(pattern: str, literal: str) -> list[Path]:
    """The inputs that a pattern names. With no wildcard, or in a missing folder, it is one input."""
    path = located(literal)
    file, dataset = split_dataset(path if is_remote(path) else Path(pattern))
    if remote := as_remote(file):
        names = list(map(str, remote.matches()))
    else:
        names = sorted(glob.glob(str(file), recursive=True))  # noqa: PTH207
    found = [located(name + f":{dataset}" * bool(dataset)) for name in names]
    folder = re.split(r"[*?]", literal)[0].rpartition("/")[0]
    if split_dataset(path)[0].exists() or not (
        found or (re.search(r"[*?]", literal) and located(folder).exists())
    ):
        return [path]
    return [one for one in found if not is_working_file(one)]


def is_working_file(path: Path) -> bool:
    """Whether a path has a name that Clearstack keeps for its own use, or lies in such a folder."""
    receipt = path.name.startswith(".") and path.name.endswith(RECEIPT)
    return receipt or any(name.endswith(WORK) for name in path.parts)


def placeholders(source: Path) -> dict[str, str]:
    """What {stem}, {name} and {parent} stand for. A stem loses .nii.gz or .ome.tif whole."""
    file = split_dataset(source)[0]
    ending = r"(\.ome)?\.zarr$" if file.is_dir() else r"(\.ome|\.nii|\.mrc|\.map)?\.[^.]*$"
    stem = re.sub(ending, "", file.name, flags=re.IGNORECASE)
    return {"stem": stem, "name": file.name, "parent": file.parent.name}


def is_remote(path: object) -> bool:
    return isinstance(path, S3Path)


def names_object(path: Path) -> bool:
    """Whether this is the name of a single file on S3, and not of a store there."""
    return is_remote(path) and path.suffix.lower() != ".zarr"


def as_remote(path: object) -> S3Path | None:
    return path if isinstance(path, S3Path) else None


def resolved(path: Path) -> Path:
    """The one name of a file or a dataset, whatever links and detours this one takes."""
    file, dataset = split_dataset(path)
    real = file if is_remote(file) else Path(os.path.realpath(file))  # which a circle of links does not stop
    return located(f"{real}:/{dataset.strip('/')}") if dataset else real


def remove(path: Path | S3Path) -> None:
    """Delete a file, a folder or a prefix, if it exists."""
    if isinstance(path, S3Path):
        path.remove()
    elif path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def split_dataset(path: Path) -> tuple[Path, str | None]:
    """The file and the dataset of file.h5:/path/to/dataset. Any other path is all file."""
    text = str(path)
    for position in (n for n, letter in enumerate(text) if letter == ":"):
        if text[:position].lower().endswith(HDF5) and not path.exists():
            return located(text[:position]), text[position + 1 :] or None
    return path, None


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
