"""Which format an input is. Each is imported as it is needed: some take a fifth of a second."""

import glob
import hashlib
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast

from clearstack.storage.formats.folders import in_order, open_folder, open_shots
from clearstack.storage.formats.npy import open_npy
from clearstack.storage.formats.zarrs import open_zarr
from clearstack.storage.model.clip import Clip, Photo
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.geometry import Geometry
from clearstack.storage.model.layout import Spacing
from clearstack.storage.model.limits import check_limits
from clearstack.storage.places import paths
from clearstack.storage.places.s3 import S3Path


def open_clip(
    path: Path, kind: str | None = None, series: str | None = None, spacing: Spacing | None = None
) -> Clip:
    """`kind` settles what a file leaves open, `series` chooses among several, and `spacing` is in mm."""
    path, dataset = paths.split_dataset(paths.located(path))
    if not path.exists():
        raise FileError(f"{path} does not exist: check the name")
    if any(part.endswith(paths.PARTIAL) for part in path.resolve().parts):
        raise FileError(f"{path} is the work of an unfinished run: repeat that run's command to finish it")
    if not path.is_file() and not path.is_dir():
        raise FileError(f"{path} is a pipe or a device, and must be read more than once: save it to a file")
    if paths.is_remote(path) and not paths.is_zarr(path):
        raise FileError(f"{path} is no zarr, and only that is read from S3")
    kind = kind or ("volume" if spacing else None)
    clip = _as_kind(_open(path, dataset, kind, series), kind)
    check_limits(path, clip.layout)
    if spacing is None:
        return clip
    if clip.geometry.affine:
        raise FileError(f"{path} has a geometry of its own: leave out --spacing")
    geometry = Geometry("millimeter", interval=clip.geometry.interval)
    return replace(clip, layout=replace(clip.layout, spacing=spacing), geometry=geometry)


def _open(path: Path, dataset: str | None, kind: str | None, series: str | None) -> Clip:
    suffix, place = path.suffix.lower(), path.parent if path.name.upper() == "DICOMDIR" else path
    if paths.is_zarr(path):
        return open_zarr(path, kind)
    if files := paths.dicom_files(place) if place.is_dir() else [path] * paths.is_dicom(path):
        from clearstack.storage.formats.dicom.reader import open_dicom

        return open_dicom(path, files, series)
    if path.is_dir():
        return open_folder(path, partial(_open_picture, None, series))
    if suffix in paths.PICTURES:
        return _open_picture(kind, series, path)
    if suffix == ".npy":
        return open_npy(path, kind)
    if suffix in paths.HDF5:
        from clearstack.storage.formats.hdf5 import open_hdf5

        return open_hdf5(path, dataset, kind)
    if paths.is_nifti(path) or (suffix in (".hdr", ".img") and path.with_suffix(".img").exists()):
        from clearstack.storage.formats.nifti import open_nifti

        return open_nifti(path)
    from clearstack.storage.formats.video.reader import open_video

    return open_video(path)


def _open_picture(kind: str | None, series: str | None, path: Path) -> Clip:
    from clearstack.storage.formats.pictures import plain, raw, tags

    if path.suffix.lower() in paths.RAWS:
        return raw.open_raw(path)
    if path.suffix.lower() not in paths.TIFFS:
        return tags.upright(plain.open_picture(path), path)
    from clearstack.storage.formats.tiff.reader import open_tiff

    clip = open_tiff(path, kind, series)
    return tags.upright(clip, path) if clip.layout.length == 1 else clip


def photo_of(path: Path) -> Photo:
    from clearstack.storage.formats.pictures.tags import read_photo

    photo, _ = read_photo(path)
    return Photo(photo.exif) if path.suffix.lower() in paths.RAWS else photo


def as_shown(clip: Clip) -> Clip:
    """A video upright and in RGB, for a format with no tags. Any other clip is so already."""
    if clip.playback is None:
        return clip
    from clearstack.storage.formats.video import pixels

    return pixels.as_shown(clip)


def open_burst(sources: Sequence[Path]) -> Clip:
    """The shots that a list, a pattern or a folder names, or the frames of one clip, as they are shown."""
    first = paths.located(sources[0])
    if (
        len(sources) == 1
        and paths.split_dataset(first)[0].exists()
        and (not first.is_dir() or paths.is_zarr(first))
    ):
        clip = open_clip(first)
        return as_shown(clip) if clip.playback else _as_kind(clip, "video")
    shots = []
    for source in sources:
        named = source.iterdir() if source.is_dir() else map(Path, glob.glob(str(source)))  # noqa: PTH207
        if not (found := in_order([source] if source.is_file() else named)):
            cause = "is or holds no picture" if source.exists() else "does not exist, and matches no picture"
            raise FileError(f"{source} {cause}: check the name")
        shots += found
    if len({shot.resolve() for shot in shots}) < len(shots):
        raise FileError("a shot is given twice, and its noise would not average out: give each once")
    return _as_kind(open_shots(shots, partial(_open_picture, None, None)), "video")


def _as_kind(clip: Clip, kind: str | None) -> Clip:
    layout = clip.layout.as_kind(kind)
    if layout == clip.layout:
        return clip
    if clip.playback:
        raise FileError("a video cannot be taken as a volume: convert it to a .npy or a folder first")
    return replace(clip, layout=layout, stack=None)


def fingerprint(path: Path, clip: Clip | None = None, *, strict: bool = True) -> str:
    """Changes when any of its files is written, and if `strict` even with its modification time put back."""
    path, dataset = paths.split_dataset(paths.located(path))
    if isinstance(remote := cast(object, path), S3Path):
        return hashlib.sha256(repr(remote.versions()).encode()).hexdigest()
    digest = hashlib.sha256(os.fsencode(path.resolve() / str(dataset).lstrip("/")))
    for file in (clip and clip.files) or _files(path):
        status = file.stat()
        digest.update(
            f"{file.name!a} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns * strict}\n".encode()
        )
    return digest.hexdigest()


def _files(path: Path) -> Iterable[Path]:
    if not path.is_dir():
        return [path]
    return (Path(folder, name) for folder, _, names in sorted(os.walk(path)) for name in sorted(names))
