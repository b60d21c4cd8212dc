"""What an output may replace."""

import os
from pathlib import Path

from clearstack.storage.errors import FileError
from clearstack.storage.zarrs import is_zarr


def check_target(source: Path, target: Path, overwrite: bool) -> None:
    """Refuse an output that would destroy the input, or anything that the user has not given up."""
    real_source, real_target = source.resolve(), target.resolve()
    if real_source.is_relative_to(real_target) or (target.exists() and target.samefile(source)):
        raise FileError(f"{target} is or holds the input, which is never replaced: choose another output")
    if real_target.is_relative_to(real_source) and (is_zarr(source) or _is_frame(real_source, real_target)):
        raise FileError(f"{target} would become part of the input: choose an output outside {source}")
    if not real_target.parent.is_dir():
        raise FileError(f"the folder {target.parent} does not exist: create it, or choose another output")
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return
    if target.is_dir() and not _is_replaceable_folder(target):
        raise FileError(
            f"{target} is a folder that holds other things, and is never replaced: choose a new name"
        )
    if not target.is_dir() and not target.is_file():
        raise FileError(f"{target} is a device or a pipe: write to a file")
    if not overwrite:
        raise FileError(f"{target} exists: add --overwrite to replace it")
    if not os.access(target, os.W_OK):
        raise FileError(f"{target} is read-only: make it writable, or choose another output")


def _is_frame(source: Path, target: Path) -> bool:
    from clearstack.storage.pictures import READABLE

    return target.parent == source and target.suffix.lower() in READABLE


def _is_replaceable_folder(target: Path) -> bool:
    """Only a zarr gives way to a zarr, and only a folder of nothing but pictures to pictures."""
    if target.suffix.lower() == ".zarr":
        return is_zarr(target)
    from clearstack.storage.pictures import is_picture

    return all(is_picture(path) or path.name in (".DS_Store", "Thumbs.db") for path in target.iterdir())
