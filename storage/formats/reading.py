"""Opening any input as a clip."""

import glob
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from clearstack.storage.formats.arrays.limits import check_limits
from clearstack.storage.formats.folders import in_order, open_folder, open_pattern, open_shots
from clearstack.storage.formats.patterns import Pattern, unfinished
from clearstack.storage.formats.pictures.counting import numbers_of
from clearstack.storage.formats.pictures.names import Name
from clearstack.storage.formats.table import BY_NAME, DETACHED, is_zarr, picture_format, recognize
from clearstack.storage.model.acquisition import Acquisition, Exposures
from clearstack.storage.model.choices import Opening, Spacing, Spread
from clearstack.storage.model.clip import Clip, Photo, pictures_of
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.geometry import Geometry
from clearstack.storage.places import paths
from clearstack.storage.places.s3 import S3Path
from clearstack.storage.store.fetched import Copies

_UNPLACED = np.eye(4).tolist()  # as ITK and IMOD write a geometry that they do not know


def open_clip(
    path: Path,
    kind: str | None = None,
    series: str | None = None,
    spacing: Spacing | None = None,
    spread: Spread = map,
    copies: Copies | None = None,
    *,
    scan: bool = False,
    companions: Sequence[Path] = (),
    conceal: bool | None = None,
) -> Clip:
    """`kind` settles what the input leaves open, `series` chooses among several, and `spacing` is in mm.

    A file on S3 is read from one of the `copies`. By default that lasts as long as the process.
    A `scan` is its projections, with an acquisition. In a folder, the `companions` are left out.
    With `conceal`, a video is decoded past its damage. If that is False, and not None, errors offer it.
    """
    path, dataset = paths.split_dataset(paths.located(path))
    if not path.exists() and not Pattern.of(path):
        raise FileError(f"{path} does not exist: check the name")
    if _is_unfinished(path):
        raise unfinished(path)
    if path.exists() and not path.is_file() and not path.is_dir():
        raise FileError(
            f"{path} is a pipe or a device, and must be read twice: save it to a file, or give - for Y4M"
        )
    kind = kind or ("volume" if spacing else None)
    asked = Opening(path, kind, series, dataset, (), spread, scan, companions, conceal)
    if (remote := paths.as_remote(path)) and (remote.is_file() or not is_zarr(path)):
        return _open_object(remote, asked, spacing, copies or Copies())
    return _open(asked, spacing)


def _is_unfinished(path: Path) -> bool:
    """A folder may be marked as a whole, or for one pattern in it."""
    if any(name.endswith(paths.PARTIAL) for name in path.resolve().parts):
        return True
    return (
        (path / paths.PUBLISHING).exists()
        if paths.is_remote(path)
        else any(path.glob(f"*{paths.PUBLISHING}"))
    )


def _open_object(source: S3Path, asked: Opening, spacing: Spacing | None, copies: Copies) -> Clip:
    if not source.is_file():
        raise FileError(f"{source} is no zarr, and a folder of frames is not read from S3: copy it to a disk")
    if source.suffix.lower() in (".hdr", *DETACHED):
        raise FileError(f"{source} is half of a pair, which is not read from S3: copy both to a disk")
    with copies.named_by_address():
        copy = copies.fetch(source)
        clip = _open(asked._replace(path=copy), spacing)
    if others := [file for file in clip.files if file.resolve() != copy]:
        raise FileError(f"{source} takes data from {others[0]}, and an object must not: copy it to a disk")
    notes, warnings = (list(map(copies.with_addresses, told)) for told in (clip.notes, clip.warnings))
    return replace(clip, files=(), notes=notes, warnings=warnings)


def _open(asked: Opening, spacing: Spacing | None) -> Clip:
    path, kind, series, dataset = asked.path, asked.kind, asked.series, asked.dataset
    if pattern := Pattern.of(path):
        clip = _as_kind(open_pattern(pattern, series), kind)
    elif found := recognize(path):
        if dataset and found[0] != BY_NAME["hdf5"]:
            raise FileError(f"{path} is {found[0].name}, and only HDF5 has datasets: leave out :{dataset}")
        clip = _as_kind(found[0].open(asked._replace(files=found[1])), kind)
        if found[0].role == "picture" and clip.layout.length == 1:
            clip = _with_number(clip, path)
    else:
        clip = _as_kind(open_folder(path, series, asked.companions), kind)
    check_limits(path, clip.layout)
    if asked.scan and not clip.acquisition:
        clip = replace(clip, acquisition=Acquisition())
    if spacing is None:
        return clip
    if clip.geometry.affine not in (None, _UNPLACED):
        raise FileError(f"{path} has a geometry of its own: leave out --spacing")
    geometry = Geometry("millimeter", interval=clip.geometry.interval)
    return replace(clip, layout=replace(clip.layout, spacing=spacing), geometry=geometry)


def _with_number(picture: Clip, path: Path) -> Clip:
    """One frame of a sequence keeps its number, and one of a film its name too."""
    numbers = numbers_of([Name.of(path)])
    return replace(picture, numbers=numbers, names=[path.stem] if numbers and picture.originals else ())


def open_exposures(sources: Sequence[Path], *, dark: bool) -> tuple[Exposures, list[Path]]:
    """Flats or darks, and their files: those of the scan in a beamline's file, or else all pictures."""
    path, dataset = paths.split_dataset(sources[0])
    if len(sources) == 1 and not paths.is_remote(path) and path.is_file():
        found = recognize(path)
        if found and found[0] == BY_NAME["hdf5"]:
            from clearstack.storage.formats.hdf5.scans import exposures_in

            if own := exposures_in(Opening(path, dataset=dataset), dark=dark):
                return own
    # Unlike the frames of a clip, these need no order, and so no numbers in their names.
    plain = path.is_dir() and len(sources) == 1 and not recognize(path)
    sources = (plain and in_order(path.iterdir())) or sources
    clips = list(map(open_clip, sources))
    for source, clip in zip(sources, clips, strict=True):
        if clip.layout.channels > 1 or clip.layout.sides[1:] != clips[0].layout.sides[1:]:
            raise FileError(
                f"{source} is in colour, or not of the size of the others: give grey ones, all alike"
            )
    own_files = (
        clip.files or [paths.split_dataset(one)[0]] for one, clip in zip(sources, clips, strict=True)
    )
    return pictures_of(*clips), [file for files in own_files for file in files]


def photo_of(path: Path) -> Photo:
    """The tags of a picture file. A RAW file's profile does not describe its developed pixels."""
    from clearstack.storage.formats.pictures.tags import read_photo

    photo, _ = read_photo(path)
    return Photo(photo.exif) if picture_format(path) == BY_NAME["raw"] else photo


def as_shown(clip: Clip) -> Clip:
    """The clip as a viewer sees it: a video turned upright and in RGB, and any other unchanged."""
    if clip.playback is None:
        return clip
    from clearstack.storage.formats.video import pixels

    return pixels.as_shown(clip)


def open_burst(sources: Sequence[Path], copies: Copies | None = None, *, conceal: bool | None = None) -> Clip:
    """The shots that a list, a pattern or a folder names, or the frames of one clip, as they are shown."""
    first = paths.located(sources[0])
    if (
        len(sources) == 1
        and paths.split_dataset(first)[0].exists()
        and (not first.is_dir() or is_zarr(first))
    ):
        clip = open_clip(first, copies=copies, conceal=conceal)
        return as_shown(clip) if clip.playback else _as_kind(clip, "video")
    shots: list[Path] = []
    for source in sources:
        if paths.is_remote(remote := paths.located(source)):
            raise FileError(f"{remote} is on S3, where a burst must be one file: copy the shots to a disk")
        if pattern := Pattern.of(source):
            shots += pattern.frames().values()
            continue
        if source.is_file():
            picture_format(source)  # it may refuse, by the name of the format
        named = source.iterdir() if source.is_dir() else map(Path, glob.glob(str(source)))  # noqa: PTH207
        if not (found := in_order([source] if source.is_file() else named)):
            cause = "is or holds no picture" if source.exists() else "does not exist, and matches no picture"
            raise FileError(f"{source} {cause}: check the name")
        shots += found
    if len({shot.resolve() for shot in shots}) < len(shots):
        raise FileError("a shot is given twice, and its noise would not average out: give each once")
    return _as_kind(open_shots(shots), "video")


def _as_kind(clip: Clip, kind: str | None) -> Clip:
    layout = clip.layout.as_kind(kind)
    if layout == clip.layout:
        return clip
    if clip.playback:
        raise FileError("a video cannot be taken as a volume: convert it to a .npy or a folder first")
    return replace(clip, layout=layout, stack=None)
