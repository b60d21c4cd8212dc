"""Folders of numbered pictures: the frames of a video, or the slices of a volume."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

from clearstack.storage.formats.table import BY_NAME, is_dicom, is_picture, named_by
from clearstack.storage.model.choices import Destination, Opening
from clearstack.storage.model.clip import Clip, Frame, Photo
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Layout
from clearstack.storage.model.writers import Writer


def open_folder(folder: Path, series: str | None) -> Clip:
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
    first = _open_picture(paths[0], series)
    if len(first.files) > 1:  # one OME-TIFF in many files
        return first
    numbers = [int(re.findall(r"\d+", path.stem)[-1]) for path in paths]
    if len({b - a for a, b in pairwise(numbers)}) > 1:
        notes.append(
            f"the pictures in {folder} are not evenly numbered: they are taken in order, as they are"
        )
    return _joined(paths, first, series, notes)


def open_shots(paths: list[Path]) -> Clip:
    """Any pictures, in the order given."""
    first = _open_picture(paths[0], None)
    if first.layout.length > 1:
        raise FileError(f"{paths[0]} holds several pictures: give it alone")
    return replace(_joined(paths, first, None, []), names=[path.name for path in paths])


def in_order(paths: Iterable[Path]) -> list[Path]:
    return sorted(filter(is_picture, paths), key=_natural_order)


def _open_picture(path: Path, series: str | None) -> Clip:
    picture = named_by(path)
    assert picture
    return picture.open(Opening(path, series=series))


def _joined(paths: list[Path], first: Clip, series: str | None, notes: list[str]) -> Clip:
    one = first.layout
    layout = replace(one, length=len(paths) * one.length, axes="t" + one.axes.replace("t", ""))
    if one.length == 1 and BY_NAME["tiff"].names(paths[0]) and one.colour != "rgb":
        layout = layout.as_kind("volume")
    frames = partial(_frames, paths, series, one)
    names = [path.stem for path in paths] if one.length == 1 else ()
    notes += first.notes
    joined = replace(
        first, layout=layout, frames=frames, seek=frames, photo=Photo(profile=first.photo.profile)
    )
    return replace(joined, names=names, notes=notes, files=paths)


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
    return f"{layout.width}x{layout.height}{pages} with {layout.channels} {layout.dtype} channels"


def folder_writer(clip: Clip, destination: Destination) -> Writer:
    """A file for each frame, which keeps the name of the picture that it came from."""
    chosen = BY_NAME[destination.encoding.format or _usual_format(clip)]
    if chosen.role != "picture":
        return chosen.agree(clip, destination._replace(folder=True))
    if clip.layout.slices and clip.layout.volumes > 1:
        raise FileError("a folder of pictures cannot hold a series of volumes: write a .tif, .zarr or .nii")
    layout = replace(clip.layout, length=1, slices=0, axes=clip.layout.axes.replace("t", "").replace("z", ""))
    ending = chosen.endings[0]
    one = chosen.agree(replace(clip, layout=layout), destination._replace(path=Path(f"frame{ending}")))

    def write(clip: Clip, folder: Path) -> None:
        folder.mkdir()
        for number, frame in enumerate(clip.frames()):
            stem = clip.names[number] if clip.names else f"{number:06d}"
            one.write(replace(clip, layout=layout, frames=[frame].__iter__), folder / (stem + ending))

    return Writer(write, one.notes)


def _usual_format(clip: Clip) -> str:
    """The input's own format where a folder can have it, and else the plainest that keeps everything."""
    from clearstack.storage.formats.pictures.plain import fits_png

    if any(is_dicom(file) or BY_NAME["nifti"].names(file) for file in clip.files[:1]):
        return "dicom"
    scan = clip.layout.spacing or (clip.layout.slices and not clip.names)
    from_tiff = any(map(BY_NAME["tiff"].names, clip.files[:1]))
    return "tiff" if from_tiff or scan or not fits_png(clip.layout) else "png"
