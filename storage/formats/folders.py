"""Numbered pictures, in a folder or under a pattern: the frames of a video, or the slices of a volume."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from clearstack.storage.formats.assembly.series import FrameFiles
from clearstack.storage.formats.patterns import Pattern
from clearstack.storage.formats.pictures import foreign
from clearstack.storage.formats.pictures.counting import TIME, Run, numbered, numbers_of
from clearstack.storage.formats.pictures.names import Name
from clearstack.storage.formats.pictures.sequences import has_channels, sequences
from clearstack.storage.formats.table import (
    BY_NAME,
    FILM,
    Format,
    holds_picture,
    is_dicom,
    named_by,
    picture_format,
)
from clearstack.storage.model.choices import Destination, Opening
from clearstack.storage.model.clip import Clip, Frame, Photo
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Layout
from clearstack.storage.model.writers import Writer
from clearstack.storage.places.zeros import tail_warnings

_MOST_LISTED = 12
_FIRST = 1  # under a pattern, the number of frames that bring none, as in FFmpeg


def open_folder(folder: Path, series: str | None, companions: Sequence[Path] = ()) -> Clip:
    """Pictures with no number in their name, such as a cover, are not frames, nor are the `companions`.

    Grey TIFFs are slices, as scanners write them. TIFFs that each hold a volume are a series of volumes.
    `series` chooses among the folder's sequences if it has several, and else within each picture.
    """
    others = {path.name for path in companions if path.parent.resolve() == folder.resolve()}
    pictures = in_order(path for path in folder.iterdir() if path.name not in others)
    paths = [path for path in pictures if re.search(r"\d", path.stem)]
    if not paths:
        packed = next((path for path in sorted(folder.iterdir()) if foreign.is_archive(path)), None)
        advice = f"unpack {packed.name} first" if packed else "give a file, a zarr or such a folder"
        raise FileError(f"{folder} holds neither DICOM nor numbered pictures: {advice}")
    stem, count = Counter(path.stem for path in paths).most_common(1)[0]
    if count > 1:
        raise FileError(f"{folder} holds {count} pictures named {stem}: keep one file for each frame")
    notes = [
        f"{path.name} has no number and is left out" for path in pictures if not re.search(r"\d", path.stem)
    ]
    for path in paths:
        picture_format(path)  # it may refuse, and now
    runs = _described_sets(paths) or sequences(paths)
    run = runs[0] if len(runs) == 1 else _choose(folder, runs, series)
    return _open_run(run, series if len(runs) == 1 else None, notes)


def open_pattern(pattern: Pattern, series: str | None) -> Clip:
    """As a folder that held only these pictures."""
    run = numbered(pattern.frames(), pattern.before)
    for path in run.paths:
        picture_format(path)  # it may refuse, and now
    return _open_run(run, series, [])


def _open_run(run: Run, series: str | None, notes: list[str]) -> Clip:
    first = _open_picture(run.paths[0], series, run.paths)
    if len(first.files) > 1:  # one set in many files
        return first
    return _joined(run, first, series, notes)


def open_shots(paths: list[Path]) -> Clip:
    """Any pictures, in the order given."""
    first = _open_picture(paths[0], None, paths if picture_format(paths[0]).name in FILM else ())
    if first.layout.length > 1 and not first.originals:
        raise FileError(f"{paths[0]} holds several pictures: give it alone")
    if has_channels(paths):
        raise FileError(
            f"{paths[0].name} and the other shots have several channels in their names: "
            "give those of one channel, by a pattern"
        )
    runs = [run for run in sequences(in_order(paths)) if len(run.names) > 1]
    warnings = [f"the shots are taken as one burst, though named as several: {_listed(runs)}"] * (
        len(runs) > 1
    )
    burst = Run([Name.of(path) for path in paths], warnings=warnings)
    return replace(_joined(burst, first, None, []), names=[path.name for path in paths])


def in_order(paths: Iterable[Path]) -> list[Path]:
    return sorted(filter(holds_picture, paths), key=_natural_order)


def _open_picture(path: Path, series: str | None, fellows: Sequence[Path] = ()) -> Clip:
    return picture_format(path).open(Opening(path, series=series, files=fellows))


def _described_sets(paths: list[Path]) -> list[Run]:
    """The sets that OME or Micro-Manager make of the pictures, if the first is in one."""
    if picture_format(paths[0]) != BY_NAME["tiff"]:
        return []
    from clearstack.storage.formats.tiff.contents import files_of_set

    runs: list[Run] = []
    while paths and len(members := files_of_set(paths[0])) > 1:
        runs.append(Run([Name.of(path) for path in paths if path in members]))
        paths = [path for path in paths if path not in members]
    return runs + sequences(paths) if runs and paths else runs


def _choose(folder: Path, runs: list[Run], series: str | None) -> Run:
    for number, run in enumerate(runs, 1):
        if series == str(number):
            return run
    if series:
        raise FileError(
            f"{folder} holds {len(runs)} series, and --series {series} is none of them: {_listed(runs)}"
        )
    raise FileError(
        f"{folder} holds {len(runs)} series, since its names tell of channels, positions "
        f"or separate scans: {_listed(runs)}. Choose one with --series; "
        "or, if they are one sequence, number them through"
    )


def _listed(runs: list[Run]) -> str:
    lines = []
    for number, run in enumerate(runs[:_MOST_LISTED], 1):
        first, *rest = run.paths
        lines.append(f"{number}: {first.name}" + (f" to {rest[-1].name} ({len(run.paths)})" if rest else ""))
    return "; ".join(lines) + "; and more" * (len(runs) > _MOST_LISTED)


def _joined(run: Run, first: Clip, series: str | None, notes: list[str]) -> Clip:
    """`first` is the first picture, or for DPX and EXR the whole sequence."""
    paths, one = run.paths, replace(first.layout, length=1) if first.originals else first.layout
    if empty := next((path for path in paths if not path.stat().st_size), None):
        raise FileError(f"{empty} is empty: wait until it is written, or replace or remove it")
    seek = partial(Clip.frames_from, first) if first.originals else partial(_frames, paths, series, one)
    names = [path.stem for path in paths] if one.length == 1 and not run.slices else ()
    # The first picture's end is judged with the others, which show what is usual.
    alone = tail_warnings(paths[:1])
    warnings = [*run.warnings, *(line for line in first.warnings if line not in alone), *tail_warnings(paths)]
    joined = replace(
        first,
        layout=_layout(run, one),
        frames=partial(seek, 0),
        seek=seek,
        stack=None,
        index=None,
        photo=Photo(profile=first.photo.profile),
        numbers=numbers_of(run.names) if names else (),
    )
    return replace(joined, names=names, notes=[*notes, *first.notes], warnings=warnings, files=paths)


def _layout(run: Run, one: Layout) -> Layout:
    path = run.names[0].path
    layout = replace(one, length=len(run.names) * one.length, axes="t" + one.axes.replace("t", ""))
    if run.slices and one.length > 1:
        raise FileError(f"{path} is named as one slice of a volume, but holds several: give it alone")
    if run.slices:
        return replace(layout, axes=layout.axes.replace("t", "tz"), slices=run.slices)
    scanned = one.length == 1 and picture_format(path) == BY_NAME["tiff"] and one.colour != "rgb"
    return layout.as_kind("volume") if scanned and run.label not in TIME else layout


def _natural_order(path: Path) -> list[str | int]:
    words = re.split(r"(\d+)", path.stem)
    return [int(word) if position % 2 else word.casefold() for position, word in enumerate(words)]


def _frames(paths: list[Path], series: str | None, one: Layout, first: int = 0) -> Iterator[Frame]:
    for number in range(first // one.length, len(paths)):
        clip = _open_picture(paths[number], series)
        if _describe(clip.layout) != _describe(one):
            raise FileError(
                f"{paths[number]} is {_describe(clip.layout)}, but {paths[0].name} is {_describe(one)}: "
                "all pictures must be alike"
            )
        start = max(first, number * one.length)
        for t, frame in enumerate(clip.frames_from(start % one.length), start):
            yield Frame(frame.planes, t)


def _describe(layout: Layout) -> str:
    pages = f"x{layout.length}" * (layout.length > 1)
    depth = f"{layout.bits}-bit" if layout.bits and layout.dtype == "uint16" else layout.dtype
    return f"{layout.width}x{layout.height}{pages} with {layout.channels} {depth} channels"


def frame_format(clip: Clip, destination: Destination) -> Format:
    """The format of the files in a folder, or of those that a pattern names."""
    path, asked = destination.path, destination.encoding.format
    if not (named := Pattern.of(path) and named_by(path)):
        return BY_NAME[asked or _usual_format(clip)]
    if asked not in (None, named.name):
        raise FileError(f"{path} names {named.name} files, and --format is {asked}: leave it out")
    if not named.writer:
        raise FileError(f"{path.suffix} cannot be written: use .png, .tif, .dpx, .exr or .jpg")
    return named


def folder_writer(clip: Clip, destination: Destination) -> Writer:
    """A file for each frame. It keeps the name of its picture, or under a pattern the number."""
    chosen = frame_format(clip, destination)
    if chosen.role != "picture":
        return chosen.agree(clip, destination._replace(folder=True))
    if clip.layout.slices and clip.layout.volumes > 1:
        raise FileError("a folder of pictures cannot hold a series of volumes: write a .tif, .zarr or .nii")
    layout = replace(clip.layout, length=1, slices=0, axes=clip.layout.axes.replace("t", "").replace("z", ""))
    ending, pattern = chosen.endings[0], Pattern.of(destination.path)
    one = chosen.agree(replace(clip, layout=layout), destination._replace(path=Path(f"frame{ending}")))

    def name_of(clip: Clip, number: int) -> str:
        if pattern:
            return pattern.name_of(clip.numbers[number] if clip.numbers else number + _FIRST)
        return (clip.names[number] if clip.names else f"{number:06d}") + ending

    def write_frame(clip: Clip, number: int, frame: Frame, path: Path) -> None:
        originals = clip.originals and clip.originals.of_frame(number)
        one.write(replace(clip, layout=layout, frames=[frame].__iter__, originals=originals), path)

    if pattern:
        pattern.check_none_left(set(clip.numbers) or range(_FIRST, clip.layout.length + _FIRST))
    files = FrameFiles(name_of, write_frame)
    return Writer(files.write, one.notes, one.memory, in_parts=files.in_parts)


def _usual_format(clip: Clip) -> str:
    """The input's own format where a folder can have it, and else the plainest that keeps everything."""
    from clearstack.storage.formats.pictures.plain import fits_png

    if clip.originals and (clip.originals.format == "exr" or clip.layout.dtype != "float32"):
        return clip.originals.format
    if any(is_dicom(file) or BY_NAME["nifti"].names(file) for file in clip.files[:1]):
        return "dicom"
    scan = clip.layout.spacing or (clip.layout.slices and not clip.names)
    from_tiff = any(map(BY_NAME["tiff"].names, clip.files[:1]))
    return "tiff" if from_tiff or scan or not fits_png(clip.layout) else "png"
