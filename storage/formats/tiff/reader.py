"""A TIFF file, a page at a time: plain, BigTIFF, OME or ImageJ."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from clearstack.storage.formats.pictures.tags import upright
from clearstack.storage.model.axes import array_layout
from clearstack.storage.model.choices import Opening, Spacing
from clearstack.storage.model.clip import Clip, Frame, stacked
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.geometry import Geometry, in_one_unit, seconds
from clearstack.storage.model.layout import Array, Layout
from clearstack.storage.model.stack import Stack

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _YCBCR = 0, 1, 2, 3, 6
_JPEG = (6, 7)
_SCREEN_DPI = (72, 96)


@dataclass(frozen=True)
class Flavour:
    """What a TIFF output takes over from a TIFF input."""

    imagej: bool = False
    palette: Array | None = None  # through which the values are shown
    inverted: bool = False


class _Complaints(logging.Handler):
    """Tifffile logs a broken chain of pages, and goes on without the rest."""

    def __init__(self) -> None:
        super().__init__()
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if any(sign in text for sign in ("invalid page offset", "corrupt", "missing", "failed to read")):
            self.messages.append(text.partition("> ")[2] or text)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    complaints, logger = _Complaints(), logging.getLogger("tifffile")
    logger.addHandler(complaints)
    try:
        with tifffile.TiffFile(path) as file:
            if not file.series or complaints.messages:
                raise ValueError(*complaints.messages[:1] or ["it has no pages"])
            yield file
    except FileError:
        raise
    except Exception as error:  # each codec has errors of its own
        raise FileError(f"{path} is truncated, damaged or not a TIFF ({error}): replace it") from error
    finally:
        logger.removeHandler(complaints)


class _Pages:
    """A series as an array, of which only the pages that are asked for are read."""

    def __init__(self, series: Any) -> None:
        self._series, key = series, series.keyframe
        shape = tuple(series.shape)
        split = next(n for n in range(len(shape)) if math.prod(shape[n:]) == key.size)
        self._outer, self._inner = shape[:split], shape[split:]
        # Past 4 GiB, ImageJ writes one page header and then all the pixels.
        self._offset = series.dataoffset if series.is_truncated else None
        self._colours = key.colormap.T.astype(">u2").view("u1")[:, ::2] if _shows_colours(series) else None
        self.shape = shape + (3,) * (self._colours is not None)
        self.axes = series.axes + "S" * (self._colours is not None)

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        numbers = np.arange(math.prod(self._outer)).reshape(self._outer)[index[: len(self._outer)]]
        pages = [self._page(int(number))[index[len(self._outer) :]] for number in np.ravel(numbers)]
        return np.reshape(pages, np.shape(numbers) + pages[0].shape)

    def _page(self, number: int) -> Array:
        series, key = self._series, self._series.keyframe
        if self._offset is None:
            page = series[number]
            if page is None or not all(page.databytecounts):
                raise ValueError(f"page {number} is missing")
            end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
            if end > page.parent.filehandle.size:
                raise ValueError(f"it ends within page {number}")
            with _reopened(page.parent.filehandle):
                values = page.asarray(maxworkers=1)
        else:
            series.parent.filehandle.seek(self._offset + number * key.nbytes)
            stored = series.dtype.newbyteorder(series.parent.byteorder)
            values = np.frombuffer(series.parent.filehandle.read(key.nbytes), stored).astype(series.dtype)
        values = values.reshape(self._inner)
        return np.asarray(values if self._colours is None else self._colours[values])


@contextmanager
def _reopened(handle: Any) -> Iterator[None]:
    """The other files of an OME set are closed between reads."""
    closed = handle.closed
    handle.open()
    try:
        yield
    finally:
        if closed:
            handle.close()


def _shows_colours(series: Any) -> bool:
    """A palette that is a picture's colours, and not a way of showing measured values."""
    key = series.keyframe
    return bool(
        key.photometric == _PALETTE and series.kind not in ("imagej", "ome") and np.ptp(key.colormap, 0).any()
    )


def open_tiff(asked: Opening) -> Clip:
    """Open one series of a TIFF. Its pages are read as its frames are asked for."""
    path, kind, wanted = asked.path, asked.kind, asked.series
    with _opened(path) as file:
        number = _choose(path, file.series, wanted)
        series, key = file.series[number], file.series[number].keyframe
        known = (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, *[_YCBCR] * (key.compression in _JPEG))
        if key.photometric not in known:
            raise FileError(f"{path} holds {key.photometric.name} colours: save it as RGB or grey")
        pages = _Pages(series)
        spacing, geometry = _geometry(file, number)
        palette = key.colormap if key.photometric == _PALETTE and not _shows_colours(series) else None
        flavour = Flavour(series.kind == "imagej", palette, key.photometric == _WHITE_IS_ZERO)
        dtype = "uint8" if _shows_colours(series) else series.dtype
        rgb = key.photometric in (_RGB, _YCBCR) or _shows_colours(series)
        files = {Path(p.parent.filehandle.path) for p in series if p} if series.is_multifile else {path}
        turned = key.tags.valueof("Orientation", 1) != 1 and series.size > key.size
    layout = replace(_layout(path, pages, dtype, kind, rgb), spacing=spacing)
    notes = [f"{path.name} shows its values through a palette, which only a TIFF output keeps"] * (
        palette is not None
    )
    notes += [f"{path.name} shows zero as white, which only a TIFF output keeps"] * flavour.inverted
    notes += [f"{path.name} has an orientation tag, which is not applied"] * turned
    frames = partial(_frames, path, number, layout)
    clip = Clip(
        layout, frames, seek=frames, notes=notes, geometry=geometry, header=flavour, files=sorted(files)
    )
    return upright(clip, path) if layout.length == 1 else clip


def _choose(path: Path, series: list[Any], wanted: str | None) -> int:
    main = [n for n, one in enumerate(series) if not one.keyframe.is_reduced] or [0]
    if wanted is None and len(main) == 1:
        return main[0]
    if wanted in [str(number + 1) for number in main]:
        return int(wanted) - 1
    listed = "; ".join(f"{n + 1}: {'x'.join(map(str, series[n].shape))}" for n in main[:20])
    raise FileError(f"{path} holds these series: {listed}. Choose one with --series")


def _layout(path: Path, pages: _Pages, dtype: Any, kind: str | None, rgb: bool) -> Layout:
    """Pages that the file does not name are slices, and before those come time and channels."""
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


def _geometry(file: Any, number: int) -> tuple[Spacing | None, Geometry]:
    key = file.series[number].keyframe
    steps: list[tuple[Any, Any]]
    if file.series[number].kind == "ome":
        tags = ElementTree.fromstring(file.ome_metadata).findall("{*}Image/{*}Pixels")[number].attrib
        steps = [(tags.get(f"PhysicalSize{a}"), tags.get(f"PhysicalSize{a}Unit", "µm")) for a in "ZYX"]
        interval = seconds(float(tags.get("TimeIncrement", 0)), tags.get("TimeIncrementUnit", "s"))
    else:
        tags = file.imagej_metadata or {}
        unit = tags.get("unit") or {2: "inch", 3: "cm"}.get(key.resolutionunit)
        across, down = key.resolution
        calibrated = "unit" in tags or "spacing" in tags or (unit and across not in (1, *_SCREEN_DPI))
        measured = across and down and calibrated
        steps = [(tags.get("spacing", 1 if "unit" in tags else None), tags.get("zunit", unit))]
        steps += [(1 / side if measured else None, unit) for side in (down, across)]
        interval = seconds(tags.get("finterval"), tags.get("tunit", "s"))
    spacing, unit = in_one_unit(steps[steps[0][0] is None :])
    return spacing, Geometry(unit, interval=interval)


def _frames(path: Path, number: int, layout: Layout, first: int = 0) -> Iterator[Frame]:
    with _opened(path) as file:
        yield from stacked(Stack(layout, [_Pages(file.series[number])], layout.axes)).frames_from(first)
