"""Which format a path is, for reading and for writing.

The formats are imported as they are needed: PyAV and OpenCV each take a fifth of a second.
"""

import hashlib
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from clearstack.storage.clip import Clip, Encoding
from clearstack.storage.errors import FileError
from clearstack.storage.npy import open_npy, write_npy
from clearstack.storage.store import write_store
from clearstack.storage.workspace import PARTIAL
from clearstack.storage.zarrs import is_zarr, open_zarr

_VIDEO_OUTPUTS = ".mkv, .mp4, .mov, .webm"


@dataclass(frozen=True)
class Writer:
    """A format that has agreed to hold a clip."""

    write: Callable[[Clip, Path], None]
    notes: list[str] = field(default_factory=list)
    memory: int = 0  # the bytes that it needs besides the frames


def open_clip(path: Path, kind: str | None = None) -> Clip:
    """`kind` settles what an array's shape leaves open."""
    if not path.exists():
        raise FileError(f"{path} does not exist: check the name")
    if any(part.endswith(PARTIAL) for part in path.resolve().parts):
        raise FileError(f"{path} is the work of an unfinished run: repeat that run's command to finish it")
    if is_zarr(path):
        return open_zarr(path, kind)
    if path.suffix.lower() == ".npy" and path.is_file():
        return open_npy(path, kind)
    from clearstack.storage import pictures

    if path.is_dir():
        return pictures.open_folder(path)
    if not path.is_file():
        raise FileError(f"{path} is a pipe or a device, and must be read more than once: save it to a file")
    if path.suffix.lower() in pictures.READABLE:
        return pictures.open_picture(path)
    from clearstack.storage.video.reader import open_video

    return open_video(path)


def fingerprint(path: Path) -> str:
    """Changes when any file of an input is written, even if its modification time is put back."""
    digest = hashlib.sha256(os.fsencode(path.resolve()))
    for file in _files(path):
        status = file.stat()
        digest.update(f"{file.name!a} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}\n".encode())
    return digest.hexdigest()


def _files(path: Path) -> Iterable[Path]:
    if not path.is_dir():
        return [path]
    if is_zarr(path):
        return (Path(folder, name) for folder, _, names in sorted(os.walk(path)) for name in sorted(names))
    from clearstack.storage.pictures import is_picture

    return sorted(filter(is_picture, path.iterdir()))


def is_zarr_output(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def choose_writer(clip: Clip, target: Path, asked: Encoding, provenance: dict[str, Any]) -> Writer:
    """The writer for `target`, or an error if it cannot hold the clip. Nothing is written yet."""
    suffix = target.suffix.lower()
    if suffix not in (".zarr", ".npy"):
        from clearstack.storage.video.encoding import CONTAINERS, choose_encoder
        from clearstack.storage.video.writer import try_video, write_video

        if container := CONTAINERS.get(suffix):
            return Writer(
                lambda clip, path: write_video(clip, path, container, asked),
                try_video(clip, container, asked),
                choose_encoder(clip.layout, container, asked).memory,
            )
    notes = ["only the frames are written: sound, subtitles and chapters need a video output"] * bool(
        clip.container
    )
    if suffix == ".zarr":
        writer = Writer(lambda clip, path: write_store(clip, path, provenance), notes)
    elif suffix == ".npy":
        writer = Writer(lambda clip, path: write_npy(_as_shown(clip), path), notes)
    else:
        writer = Writer(_picture_writer(clip, target), notes)
    if asked != Encoding():
        raise FileError(f"--codec, --crf and --fps are for video outputs ({_VIDEO_OUTPUTS}): leave them out")
    return writer


def _picture_writer(clip: Clip, target: Path) -> Callable[[Clip, Path], None]:
    from clearstack.storage import pictures

    suffix = target.suffix.lower()
    if suffix in pictures.WRITABLE:
        if clip.layout.length > 1:
            raise FileError(f"{target} cannot hold {clip.layout.length} frames: give a folder as the output")
        pictures.check_picture(clip.layout, suffix)
        return lambda clip, path: pictures.write_picture(_as_shown(clip), path, suffix)
    if suffix and not target.is_dir():
        raise FileError(
            f"{suffix} cannot be written: use {_VIDEO_OUTPUTS}, .zarr, .npy, .png, .tif or a folder"
        )
    pictures.check_picture(clip.layout, pictures.folder_suffix(clip.layout))
    return lambda clip, path: pictures.write_folder(_as_shown(clip), path)


def _as_shown(clip: Clip) -> Clip:
    if clip.playback is None:
        return clip
    from clearstack.storage.video.pixels import as_shown

    return as_shown(clip)
