"""Folders of numbered pictures: the frames of a video, or the slices of a volume."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

from clearstack.storage.model.clip import Clip, Frame, Photo
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Layout
from clearstack.storage.places.paths import TIFFS, is_picture

Opener = Callable[[Path], Clip]


def open_folder(folder: Path, open_one: Opener) -> Clip:
    """Pictures with no number in their name, such as a cover, are not frames.

    Grey TIFFs are slices, as scanners write them. TIFFs that each hold a volume are a series of volumes.
    """
    pictures = in_order(folder.iterdir())
    paths = [path for path in pictures if re.search(r"\d", path.stem)]
    if not paths:
        raise FileError(
            f"{folder} holds neither DICOM nor numbered pictures: give a file, a zarr or such a folder"
        )
    stem, count = Counter(path.stem for path in paths).most_common(1)[0]
    if count > 1:
        raise FileError(f"{folder} holds {count} pictures named {stem}: keep one file for each frame")
    notes = [
        f"{path.name} has no number and is left out" for path in pictures if not re.search(r"\d", path.stem)
    ]
    first = open_one(paths[0])
    if len(first.files) > 1:  # one OME-TIFF in many files
        return first
    numbers = [int(re.findall(r"\d+", path.stem)[-1]) for path in paths]
    if len({b - a for a, b in pairwise(numbers)}) > 1:
        notes.append(
            f"the pictures in {folder} are not evenly numbered: they are taken in order, as they are"
        )
    return _joined(paths, first, open_one, notes)


def open_shots(paths: list[Path], open_one: Opener) -> Clip:
    """Any pictures, in the order given."""
    first = open_one(paths[0])
    if first.layout.length > 1:
        raise FileError(f"{paths[0]} holds several pictures: give it alone")
    return replace(_joined(paths, first, open_one, []), names=[path.name for path in paths])


def in_order(paths: Iterable[Path]) -> list[Path]:
    return sorted(filter(is_picture, paths), key=_natural_order)


def _joined(paths: list[Path], first: Clip, open_one: Opener, notes: list[str]) -> Clip:
    one = first.layout
    layout = replace(one, length=len(paths) * one.length, axes="t" + one.axes.replace("t", ""))
    if one.length == 1 and paths[0].suffix.lower() in TIFFS and one.colour != "rgb":
        layout = layout.as_kind("volume")
    frames = partial(_frames, paths, open_one, one)
    names = [path.stem for path in paths] if one.length == 1 else ()
    notes += first.notes
    return replace(
        first,
        layout=layout,
        frames=frames,
        seek=frames,
        names=names,
        notes=notes,
        files=paths,
        photo=Photo(profile=first.photo.profile),
    )


def write_folder(clip: Clip, folder: Path, write_one: Callable[[Clip, Path], None], suffix: str) -> None:
    folder.mkdir()
    layout = replace(clip.layout, length=1, slices=0, axes=clip.layout.axes.replace("t", "").replace("z", ""))
    for number, frame in enumerate(clip.frames()):
        stem = clip.names[number] if clip.names else f"{number:06d}"
        write_one(replace(clip, layout=layout, frames=[frame].__iter__), folder / (stem + suffix))


def _natural_order(path: Path) -> list[str | int]:
    parts = re.split(r"(\d+)", path.stem)
    return [int(part) if position % 2 else part.casefold() for position, part in enumerate(parts)]


def _frames(paths: list[Path], open_one: Opener, one: Layout, first: int = 0) -> Iterator[Frame]:
    for number in range(first // one.length, len(paths)):
        clip = open_one(paths[number])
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
    return f"{layout.width}x{layout.height}{pages} with {layout.channels} {layout.dtype} channels"
