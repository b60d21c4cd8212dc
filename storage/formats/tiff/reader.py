"""A TIFF file, a page at a time: plain, BigTIFF, OME, ImageJ or Micro-Manager's."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from clearstack.storage.formats.arrays.mapped import MappedArray
from clearstack.storage.formats.pictures.tags import upright
from clearstack.storage.formats.tiff.calibration import calibration_of
from clearstack.storage.formats.tiff.contents import contents_of, opened
from clearstack.storage.formats.tiff.series import Contents, Series, reopened, sides
from clearstack.storage.formats.tiff.wholeness import check_page, reading
from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.choices import Opening
from clearstack.storage.model.clip import Clip, Frame, stacked
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Array, Layout
from clearstack.storage.model.stack import Stack
from clearstack.storage.places.zeros import tail_warnings

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _YCBCR = 0, 1, 2, 3, 6
_JPEG = (6, 7)
_PLACES = "RPM"  # tifffile's letters for tiles, positions and mosaics
_MOST_LISTED = 20


@dataclass(frozen=True)
class Flavour:
    """What a TIFF output takes over from a TIFF input."""

    imagej: bool = False
    palette: Array | None = None  # through which the values are shown
    inverted: bool = False


class _Pages:
    """A series as an array, of which only the pages that are asked for are read."""

    def __init__(self, path: Path, series: Series) -> None:
        self._path, self._series = path, series
        key, shape = series.key, series.shape
        split = next(n for n in range(len(shape)) if math.prod(shape[n:]) == key.size)
        self._outer, self._inner = shape[:split], shape[split:]
        self._colours = _in_bytes(key.colormap.T) if _shows_colours(series) else None
        self.shape = shape + (3,) * (self._colours is not None)
        self.axes = series.axes + "S" * (self._colours is not None)
        self.count = math.prod(self._outer)

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        numbers = np.arange(self.count).reshape(self._outer)[index[: len(self._outer)]]
        pages = [self._values(int(number))[index[len(self._outer) :]] for number in np.ravel(numbers)]
        return np.reshape(pages, np.shape(numbers) + pages[0].shape)

    def in_place(self) -> MappedArray | None:
        """Where the pages lie one after the other in one file, and hold the values as they are."""
        key, offset = self._series.key, self._series.offset
        if offset is None or self._colours is not None or self.count == 1:
            return None
        stored = key.dtype.newbyteorder(key.parent.byteorder)
        return MappedArray.in_c_order(Path(key.parent.filehandle.path), self.shape, stored, offset)

    def check_end(self) -> None:
        """A file that is cut off is refused as it is opened, and not when a run reaches its end."""
        key, offset = self._series.key, self._series.offset
        if offset is None:
            self._page(self.count - 1)
        elif offset + self.count * key.nbytes > key.parent.filehandle.size:
            raise ValueError(f"it ends before the last of its {self.count} pages")

    def _values(self, number: int) -> Array:
        key, offset = self._series.key, self._series.offset
        with reading(self._path):
            if offset is None:
                page = self._page(number)
                with reading(self._holder(page)), reopened(page.parent):
                    values = page.asarray(maxworkers=1)
            else:
                key.parent.filehandle.seek(offset + number * key.nbytes)
                stored = key.dtype.newbyteorder(key.parent.byteorder)
                values = np.frombuffer(key.parent.filehandle.read(key.nbytes), stored).astype(key.dtype)
            values = values.reshape(self._inner)
            return np.asarray(values if self._colours is None else self._colours[values])

    def _page(self, number: int) -> Any:
        key, page = self._series.key, self._series.page(number)
        with reading(self._holder(page)):
            check_page(page, number)
        if (page.shape, page.dtype) != (key.shape, key.dtype):
            raise FileError(
                f"{self._holder(page)} has a page of {sides(page.shape)} {page.dtype} among those of "
                f"{sides(key.shape)} {key.dtype}: all pages must be alike"
            )
        return page

    def _holder(self, page: Any) -> Path:
        """The file to name in an error, which in a set may not be the one that was opened."""
        alone = page is None or page.parent.filename == self._path.name
        return self._path if alone else Path(page.parent.filehandle.path)


def _in_bytes(palette: Array) -> Array:
    """A palette has 16 bits, though some programs fill only the low ones."""
    return (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)


def _shows_colours(series: Series) -> bool:
    """A palette that is a picture's colours, and not a way of showing measured values."""
    key, measured = series.key, series.kind in ("imagej", "ome", "mmstack")
    return bool(key.photometric == _PALETTE and not measured and np.ptp(key.colormap, 0).any())


def open_tiff(asked: Opening) -> Clip:
    """Open one series of a TIFF. Its pages are read as its frames are asked for."""
    path = asked.path
    with opened(path) as file, reading(path):
        contents = contents_of(path, file, joined=asked.series is None)
        number = _choose(asked, contents)
        series = contents.offers[number].open()
        key = series.key
        known = (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, *[_YCBCR] * (key.compression in _JPEG))
        if key.photometric not in known:
            raise FileError(f"{path} holds {key.photometric.name} colours: save it as RGB or grey")
        with reopened(key.parent):
            pages = _Pages(path, series)
            pages.check_end()
            mapped = pages.in_place()
            spacing, geometry, notes, doubts = calibration_of(path, series, file.imagej_metadata or {})
            palette = key.colormap if key.photometric == _PALETTE and not _shows_colours(series) else None
            dtype = "uint8" if _shows_colours(series) else key.dtype
            rgb = key.photometric in (_RGB, _YCBCR) or _shows_colours(series)
            turned = key.tags.valueof("Orientation", 1) != 1 and pages.count > 1
    flavour = Flavour(series.kind == "imagej", palette, key.photometric == _WHITE_IS_ZERO)
    layout = replace(_layout(path, pages, dtype, asked.kind, rgb), spacing=spacing)
    notes += [f"{path.name} shows its values through a palette, which only a TIFF output keeps"] * (
        palette is not None
    )
    notes += [f"{path.name} shows zero as white, which only a TIFF output keeps"] * flavour.inverted
    notes += [f"{path.name} has an orientation tag, which is not applied"] * turned
    if asked.series is None and len(contents.offers) > 1:
        notes.append(
            f"{path.name} holds series {number} of a set of {len(contents.offers)}: only that is read"
        )
    warnings = [*series.warnings, *doubts, *tail_warnings(sorted(contents.offers[number].files))]
    if asked.series is None and (absent := sum(not offer.files for offer in contents.offers.values())):
        warnings.append(f"{path.name} is of a set that lacks the files of {absent} of its series")
    find = contents.offers[number].find or partial(_offered, path, number)
    frames = partial(_frames, path, find, layout)
    files = [path, *sorted(contents.files - {path})]
    clip = Clip(layout, frames, seek=frames, geometry=geometry, header=flavour, files=files)
    stack = mapped.stack(layout) if mapped and layout.length > 1 else None
    clip = replace(clip, stack=stack, notes=[*series.notes, *notes], warnings=warnings)
    return upright(clip, path) if layout.length == 1 else clip


def _choose(asked: Opening, contents: Contents) -> int:
    """The series that is asked for, or else the only one that lies in the files that were named."""
    offers, named = contents.offers, {asked.path, *asked.files}
    if asked.series is None:
        meant = [number for number, offer in offers.items() if offer.files & named] or list(offers)
    else:
        meant = [number for number in offers if str(number) == asked.series]
    if len(meant) == 1:
        return meant[0]
    listed = "; ".join(f"{number}: {offers[number].title}" for number in list(offers)[:_MOST_LISTED])
    raise FileError(f"{asked.path} holds these series: {listed}. Choose one with --series")


def _layout(path: Path, pages: _Pages, dtype: Any, kind: str | None, rgb: bool) -> Layout:
    """Pages that the file does not name are slices, and before those come time and channels."""
    if any(side > 1 and axis in _PLACES for axis, side in zip(pages.axes, pages.shape, strict=True)):
        raise FileError(f"{path} holds several stage positions or tiles in one series: save each on its own")
    axes = pages.axes.replace("S", "Q") if kind in ("volume", "video") and pages.axes == "SYX" else pages.axes
    names = ["c" if axis == "S" else axis.lower() if axis in "TZCYX" else "?" for axis in axes]
    free = [axis for axis in ("tc" if kind == "video" else "ztc") if axis not in names]
    unnamed = [n for n, name in enumerate(names) if name == "?" and pages.shape[n] > 1]
    if len(unnamed) > len(free) or names.count("c") > 1:
        raise FileError(f"{path} has the axes {pages.axes}: only time, channels, z, y and x can be read")
    for position, axis in zip(unnamed, sorted(free[: len(unnamed)], key="tcz".index), strict=True):
        names[position] = axis
    layout = array_layout(pages.shape, dtype, kind, names=names)
    if rgb and "S" in axes and layout.channels in (3, 4):
        return replace(layout, colour="rgb", alpha=layout.channels == 4)
    return replace(layout, colour="other") if layout.channels > 1 else layout


def _offered(path: Path, number: int, file: Any) -> Series:
    return contents_of(path, file).offers[number].open()


def _frames(path: Path, find: Callable[[Any], Series], layout: Layout, first: int = 0) -> Iterator[Frame]:
    with opened(path) as file:
        with reading(path):
            series = find(file)
            with reopened(series.key.parent):
                pages = _Pages(path, series)
        yield from stacked(Stack(layout, [pages], layout.axes)).frames_from(first)
