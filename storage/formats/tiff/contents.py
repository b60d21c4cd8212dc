"""The series that a TIFF offers. Its description is held against its pages, since editors leave it stale."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import tifffile

from clearstack.storage.formats.tiff.appended import appended_stack
from clearstack.storage.formats.tiff.micromanager import micromanager_contents
from clearstack.storage.formats.tiff.ome import ome_contents
from clearstack.storage.formats.tiff.series import (
    STALE,
    Contents,
    Offer,
    Pile,
    Series,
    described,
    described_pile,
    fitted,
    pages_like,
    resized,
    sides,
)
from clearstack.storage.formats.tiff.wholeness import check_file, reading
from clearstack.storage.model.errors import FileError

# Tifffile takes the later pages of these for copies of the first. Here each is read by its own tags.
_CHAINED = ("uniform", "shaped", "imagej")


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    with reading(path):
        file = tifffile.TiffFile(path)
    with file:
        yield file


def contents_of(path: Path, file: Any, *, joined: bool = False) -> Contents:
    """If `joined`, series that were appended to each other are offered as one."""
    check_file(file)
    if contents := _of_a_set(path, file):
        return contents
    file.is_ome = file.is_mmstack = False  # they describe no pages
    if joined and (stack := appended_stack(path, file)):
        return Contents({1: stack}, {path})
    if mended := _mended_shaped(path, file) if file.is_shaped else _mended_imagej(path, file):
        return Contents({1: Offer(sides(mended.shape), {path}, lambda: mended)}, {path})
    main = {n: one for n, one in enumerate(file.series, 1) if not one.keyframe.is_reduced}
    offers = {
        number: Offer(sides(one.shape), _files_of(path, one), partial(_as_found, path, one))
        for number, one in (main or {1: file.series[0]}).items()
    }
    return Contents(offers, {path}.union(*(offer.files for offer in offers.values())))


def files_of_set(path: Path) -> set[Path]:
    """The files that a description joins to this one, with itself. Damage is left for its reader to name."""
    with suppress(FileError), opened(path) as file, reading(path):
        if contents := _of_a_set(path, file):
            return contents.files
    return {path}


def _of_a_set(path: Path, file: Any) -> Contents | None:
    return micromanager_contents(path, file) or ome_contents(path, file)


def _files_of(path: Path, series: Any) -> set[Path]:
    if not series.is_multifile:
        return {path}
    return {path, *(path.with_name(page.parent.filename) for page in series if page)}


def _as_found(path: Path, series: Any) -> Series:
    key, file, shape = series.keyframe, series.parent, tuple(series.shape)
    if series.kind == "shaped" and series.is_truncated and "truncated" not in key.shaped_description:
        fitted(path, Pile("Q", (series.size // key.size,)), len(file.pages) - key.index)
    if series.is_truncated:
        return Series(series.kind, key, series.__getitem__, series.axes, shape, series.dataoffset)
    if series.kind in _CHAINED and not key.is_subifd:
        return Series(series.kind, key, lambda n: file.pages.get(key.index + n), series.axes, shape)
    return Series(series.kind, key, series.__getitem__, series.axes, shape)


def _mended(path: Path, file: Any, kind: str, pile: Pile, warnings: list[str]) -> Series:
    numbers = pages_like(file, file.pages.first)
    pile, more = fitted(path, pile, len(numbers))
    return pile.series(kind, lambda n: file.pages.get(numbers[n]), warnings=warnings + more)


def _mended_imagej(path: Path, file: Any) -> Series | None:
    """The series, if ImageJ's description does not give the number of the pages."""
    if not (tags := file.imagej_metadata):
        return None
    key, held = file.pages.first, len(file.pages)
    frames, slices, channels = (tags.get(name, 1) for name in ("frames", "slices", "channels"))
    if key.samplesperpixel == channels and held != frames * slices * channels:
        channels = 1  # Bio-Formats counts the samples of a pixel as channels
    pile = Pile("TZC", (frames, slices, channels))
    if pile.pages == 1:
        pile = Pile("I", (tags.get("images", held),))
    if held == pile.pages:
        return None
    # Past 4 GiB, ImageJ writes one page header and then all the pixels.
    start = key.dataoffsets[0]
    if held == 1 and key.is_final and start + pile.pages * key.nbytes <= file.filehandle.size:
        return None if "order" in tags else pile.series("imagej", file.pages.get, offset=start)
    return _mended(path, file, "imagej", pile, [])


def _mended_shaped(path: Path, file: Any) -> Series | None:
    """The series, if tifffile's own description does not give the size or the number of the pages."""
    key, held = file.pages.first, len(file.pages)
    if not key.shaped_description.startswith("{"):
        return None
    tags = json.loads(key.shaped_description)
    if pile := described_pile(tags, key):
        next_series = pile.pages < held and file.pages.get(pile.pages).is_shaped
        if pile.pages == held or next_series or tags.get("truncated"):
            return None
        return _mended(path, file, "shaped", pile, [])
    # The pages may have gained or lost their colours, or be cropped to a line.
    shape, (axes, long) = tags["shape"], described(tags)
    for rank in (sum(side > 1 for side in key.shape), 2, *[3] * (shape[-1] <= 4)):
        if math.prod(long[:-rank]) == held:
            pile = Pile(axes[:-rank], long[:-rank])
            return _mended(path, file, "shaped", pile, [resized(path, long[-rank:], key)])
    raise FileError(
        f"{path} holds {held} pages of {sides(key.shape)}, but its description gives {sides(shape)}: {STALE}"
    )
