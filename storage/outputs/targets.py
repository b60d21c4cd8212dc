"""What an output may replace."""

import os
from pathlib import Path

from clearstack.storage.formats.table import (
    PICTURES,
    dicom_files,
    is_dicom,
    is_our_dicom,
    is_picture,
    is_zarr,
)
from clearstack.storage.model.errors import FileError
from clearstack.storage.places.paths import HDF5, PARTIAL, is_remote, located, split_dataset


def check_target(source: Path, target: Path, overwrite: bool) -> None:
    """Refuse an output that would destroy the input, or anything that the user has not given up."""
    source, (target, dataset) = split_dataset(source)[0], split_dataset(target)
    _check_apart(source, target)
    if is_remote(target):
        _check_remote(target, overwrite)
    else:
        _check_local(target, dataset, overwrite)


def _check_apart(source: Path, target: Path) -> None:
    real_source, real_target = source.resolve(), target.resolve()
    both_here = all(not is_remote(path) and path.exists() for path in (source, target))
    linked = both_here and target.samefile(source)
    if linked or f"{real_source}/".startswith(str(real_target).rstrip("/") + "/"):
        raise FileError(f"{target} is or holds the input, which is never replaced: choose another output")
    if str(real_target).startswith(f"{real_source}/") and (
        is_zarr(source) or _is_frame(real_source, real_target)
    ):
        raise FileError(f"{target} would become part of the input: choose an output outside {source}")


def _check_remote(target: Path, overwrite: bool) -> None:
    if target.suffix.lower() != ".zarr":
        raise FileError(f"{target} is on S3, where only a .zarr can be written")
    if not located(f"s3://{target.parts[0]}").exists():
        raise FileError(f"the bucket {target.parts[0]} does not exist: create it, or choose another output")
    unfinished = target.with_name(target.name + PARTIAL).exists()  # its run may have stopped as it copied
    if is_zarr(target) and not overwrite:
        raise FileError(f"{target} exists: add --overwrite to replace it")
    if target.exists() and not is_zarr(target) and not unfinished:
        raise FileError(f"{target} holds other things, and is never replaced: choose a new name")


def _check_local(target: Path, dataset: str | None, overwrite: bool) -> None:
    if not target.resolve().parent.is_dir():
        raise FileError(f"the folder {target.parent} does not exist: create it, or choose another output")
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return
    if target.is_dir() and not _is_replaceable_folder(target):
        raise FileError(
            f"{target} is a folder that holds other things, and is never replaced: choose a new name"
        )
    if not target.is_dir() and not target.is_file():
        raise FileError(f"{target} is a device or a pipe: write to a file")
    if is_dicom(target) and not is_our_dicom(target):
        raise FileError(f"{target} is DICOM from elsewhere, and is never replaced: choose a new name")
    if _replaces(target, dataset) and not overwrite:
        raise FileError(f"{target} exists: add --overwrite to replace it")
    if not os.access(target, os.W_OK):
        raise FileError(f"{target} is read-only: make it writable, or choose another output")


def _is_frame(source: Path, target: Path) -> bool:
    """Whether the next reading of a folder would take in the target."""
    if target.suffix.lower() in ("", ".dcm"):
        return bool(dicom_files(source))
    return target.parent == source and target.suffix.lower() in PICTURES


def _replaces(target: Path, dataset: str | None) -> bool:
    if target.suffix.lower() not in HDF5 or not target.is_file():
        return True
    from clearstack.storage.formats.hdf5.writer import holds

    return holds(target, dataset)


def _is_replaceable_folder(target: Path) -> bool:
    """Only a zarr gives way to a zarr, and only a folder of nothing but pictures or results to a folder."""
    if target.suffix.lower() == ".zarr":
        return is_zarr(target)
    litter = ".DS_Store", "Thumbs.db"
    return all(is_picture(path) or is_our_dicom(path) or path.name in litter for path in target.iterdir())
