"""OME-TIFF, in one file or many: its XML says which page of which file holds each plane.

Tifffile reads no companion file, finds files by their names alone, and takes pages that the XML does not fit
for a plain stack. So the planes are looked up here.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from clearstack.storage.formats.tiff.ome_files import Neighbours, Reference, companion, located
from clearstack.storage.formats.tiff.series import (
    STALE,
    Contents,
    Offer,
    Pile,
    Series,
    fitted,
    pages_like,
    reopened,
    resized,
    sides,
)
from clearstack.storage.formats.tiff.wholeness import check_file, reading
from clearstack.storage.model.errors import FileError

_HERE = Reference("", "")  # the file that holds the XML


class _Run(NamedTuple):
    """Planes that follow each other as pages of one file."""

    reference: Reference
    plane: int
    page: int
    length: int | None  # None for as many as there are


class _Image(NamedTuple):
    element: Element
    sizes: dict[str, str]
    pile: Pile
    runs: list[_Run]

    @property
    def plane(self) -> tuple[int, int]:
        return int(self.sizes["SizeY"]), int(self.sizes["SizeX"])

    @property
    def title(self) -> str:
        stage = self.element.find("{*}StageLabel")
        name = (self.element if stage is None else stage).get("Name")
        return sides(self.pile.squeezed().shape + self.plane) + f" ({name})" * bool(name)


def ome_contents(path: Path, file: Any) -> Contents | None:
    """None if the file has no OME-XML that places any plane."""
    if (root := ome_xml(path, file)) is None:
        return None
    files, source = Neighbours(path, file), path
    if (pointer := root.find("{*}BinaryOnly")) is not None:
        name = pointer.get("MetadataFile", "")
        if not (found := companion(files, name)):
            return _without_companion(path, file, name)
        source, root = found
    described = (_image(element, file.pages.first.samplesperpixel) for element in root.findall("{*}Image"))
    images = [image for image in described if image.runs]
    if not images:
        return None
    references = {run.reference for image in images for run in image.runs}
    paths = {_HERE: source} | (located(files, references - {_HERE}) if references != {_HERE} else {})
    whole = _Set(files, paths, root, images)
    offers = {
        number: Offer(image.title, whole.files_of(image), partial(whole.series, image))
        for number, image in enumerate(images, 1)
    }
    return Contents(offers, {path, *filter(None, paths.values())})


def ome_xml(path: Path, file: Any) -> Element | None:
    """Broken XML is passed over only if the pages can be told apart without it."""
    text = file.pages.first.description
    if not text.startswith("<") or not re.search(r"<(\w+:)?OME\b", text):
        return None
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        sizes = re.findall(r'\bSize([ZCT])="(\d+)"', text)
        long = [(axis, int(size)) for axis, size in sizes if size != "1"]
        if file.is_imagej or len(file.pages) == 1 or long in ([(axis, len(file.pages))] for axis in "ZT"):
            return None
        raise FileError(
            f"{path} has broken OME-XML ({error}), so its axes are unknown: replace it"
        ) from error


def _without_companion(path: Path, file: Any, name: str) -> Contents:
    lack = f"{path} is part of an OME set, and {name}, which describes it, is missing or of another set"
    if len(file.pages) > 1:
        raise FileError(f"{lack}: put that file beside it")
    series = Pile("", ()).series(
        "generic", file.pages.get, warnings=[f"{lack}: its place in the set is unknown"]
    )
    return Contents({1: Offer(sides(series.shape), {path}, lambda: series)}, {path})


def _image(element: Element, page_samples: int) -> _Image:
    (pixels,) = element.findall("{*}Pixels")
    sizes, channel = pixels.attrib, pixels.find("{*}Channel")
    samples = 1 if channel is None else int(channel.get("SamplesPerPixel", 1))
    if page_samples == int(sizes["SizeC"]):  # not every writer declares that a page holds all channels
        samples = page_samples
    axes = sizes["DimensionOrder"][:1:-1]
    shape = (max(int(sizes[f"Size{axis}"]) // (samples if axis == "C" else 1), 1) for axis in axes)
    pile = Pile(axes, tuple(shape))
    return _Image(element, sizes, pile, list(_runs(pixels, pile)))


def _runs(pixels: Element, pile: Pile) -> Iterator[_Run]:
    for data in pixels.findall("{*}TiffData"):
        first = [int(data.get(f"First{axis}", 0)) for axis in pile.axes]
        outside = any(index >= side for index, side in zip(first, pile.shape, strict=True))
        if outside or data.get("PlaneCount") == "0":
            continue
        uuid = data.find("{*}UUID")
        reference = _HERE if uuid is None else Reference((uuid.text or "").strip(), uuid.get("FileName", ""))
        length = int(data.get("PlaneCount") or data.get("NumPlanes") or "IFD" in data.attrib)
        plane = int(np.ravel_multi_index(first, pile.shape))
        yield _Run(reference, plane, int(data.get("IFD", 0)), length or None)


class _Set(NamedTuple):
    files: Neighbours
    paths: dict[Reference, Path | None]
    root: Element
    images: list[_Image]

    def files_of(self, image: _Image) -> set[Path]:
        return set(filter(None, (self.paths[run.reference] for run in image.runs)))

    def series(self, image: _Image) -> Series:
        path = self.files.path
        if lost := sorted({run.reference.name for run in image.runs if not self.paths[run.reference]}):
            raise FileError(
                f"{path} is part of an OME set, of which {lost[0]} is missing or was replaced"
                f"{f', as are {len(lost) - 1} more' * (len(lost) > 1)}: put the whole set in one folder"
            )
        for member in self.files_of(image) - {path}:
            with reading(member), reopened(file := self.files.file(member)):
                check_file(file)
        places, pile, warnings = self._fitted(image)

        def page(number: int) -> Any:
            member, index = places[number]
            with reopened(file := self.files.file(member)):
                return file.pages.get(index)

        key = page(0)
        if (key.imagelength, key.imagewidth) != image.plane:
            warnings.append(resized(path, image.plane, key))
        return self._unfolded(image, pile).series("ome", page, sizes=image.sizes, warnings=warnings)

    def _places(self, image: _Image) -> dict[int, tuple[Path, int]]:
        """The file and the page of each plane."""
        places = {}
        for run in image.runs:
            if member := self.paths[run.reference]:
                with reopened(file := self.files.file(member)):
                    held = len(file.pages) - run.page
                for step in range(min(run.length or held, held, image.pile.pages - run.plane)):
                    places[run.plane + step] = member, run.page + step
        return places

    def _fitted(self, image: _Image) -> tuple[dict[int, tuple[Path, int]], Pile, list[str]]:
        """The planes' places, their pile, and warnings. Each plane needs a page, and each page a plane."""
        places, pile, members = self._places(image), image.pile, self.files_of(image)
        if len(places) < pile.pages:
            raise FileError(
                f"{self.files.path} describes {pile.pages} planes, but has pages for {len(places)}: {STALE}"
            )
        used = defaultdict(set)
        for other in self.images:
            for member, index in self._places(other).values() if members & self.files_of(other) else ():
                used[member].add(index)
        for member, index in dict(places.values()).items():
            with reopened(file := self.files.file(member)):
                spare = len(used[member]) < len(file.pages)
                alike = pages_like(file, file.pages.get(index)) if spare else []
            if not (extra := set(alike) - used[member]):
                continue
            if len(self.images) > 1 or len(members) > 1:
                raise FileError(f"{member} holds {len(extra)} pages that its description lacks: {STALE}")
            added = {plane: (member, index) for plane, index in enumerate(sorted(extra), pile.pages)}
            return places | added, *fitted(member, pile, pile.pages + len(extra))
        return places, pile, []

    def _unfolded(self, image: _Image, pile: Pile) -> Pile:
        """A modulo annotation folds a further axis, such as tiles, into z, time or the channels."""
        notes = {one.get("ID") for one in image.element.findall("{*}AnnotationRef")}
        for note in self.root.findall("{*}StructuredAnnotations/*"):
            for along in note.findall(".//{*}Modulo/*") if note.get("ID") in notes else ():
                length = len(along.findall("{*}Label"))
                if "Start" in along.attrib:
                    span = float(along.attrib["End"]) - float(along.attrib["Start"])
                    length = round(span / float(along.get("Step", 1))) + 1
                axis, folded = along.tag[-1], tifffile.TIFF.AXES_CODES.get(along.get("Type", "other"), "Q")
                at = pile.axes.index(axis)
                shape = *pile.shape[:at], pile.shape[at] // length, length, *pile.shape[at + 1 :]
                pile = Pile(pile.axes.replace(axis, axis + folded), shape)
        return pile
